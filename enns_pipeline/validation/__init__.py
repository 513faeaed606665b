"""Validation of a parsed cohort: schema, sample quality control, label leakage and confounding."""
