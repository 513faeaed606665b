"""Convert the columns of joined tables to features, labels, events and groups."""
