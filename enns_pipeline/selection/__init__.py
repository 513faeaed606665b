"""Bagged stage-wise feature selection."""
