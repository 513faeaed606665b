"""Conversion of instrument and data portal exports to a sample-by-analyte matrix."""
