"""Locate the table in a file: sections, header, data offset and column metadata."""
