"""Benchmarks of selection quality, speed and memory."""
