"""Versioned, checksummed and atomically written state."""
