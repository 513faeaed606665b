"""The garbage collector's settings for a process that executes one command or one run."""

import atexit
import gc

# Exceeds the number of objects that importing all libraries allocates.
GC_THRESHOLD = 2_000_000


def raise_gc_threshold() -> None:
    """Avoid repeated scans of the millions of long-lived objects that Dagster and torch create on import."""
    gc.set_threshold(GC_THRESHOLD)
    atexit.register(gc.freeze)
