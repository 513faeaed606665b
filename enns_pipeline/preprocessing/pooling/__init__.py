"""Pooling of several cohorts into one study."""
