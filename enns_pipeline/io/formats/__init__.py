"""File format readers. Each takes an ``InputFile`` and returns a ``Table``."""
