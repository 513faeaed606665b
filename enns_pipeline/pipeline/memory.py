"""Release of unused memory to the operating system between stages."""

import ctypes
import gc
import sys

# For a smaller table, the memory freed does not justify the time.
MIN_VALUE_COUNT = 20_000_000


def release_memory(value_count: int) -> None:
    """Free leftover copies of a table with ``value_count`` values.

    pandera and tracebacks inside libraries keep copies in reference cycles, and the command line rarely runs
    the garbage collector. glibc also retains freed memory in per-thread arenas.
    """
    if value_count < MIN_VALUE_COUNT:
        return
    gc.collect(generation=1)
    if sys.platform == "linux" and (malloc_trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        malloc_trim(0)
