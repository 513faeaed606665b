"""Orient tables, match their sample IDs and join them."""
