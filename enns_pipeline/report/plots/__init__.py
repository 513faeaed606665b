"""Matplotlib figures for the report."""
