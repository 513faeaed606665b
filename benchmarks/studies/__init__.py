"""Benchmarks of selection and prediction quality, with one module per family."""
