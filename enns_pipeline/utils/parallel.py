"""CPU limits, and a thread pool whose size does not affect any result.

A caller cancels each task that no pool thread has started and runs it itself. It therefore waits only for
running tasks, and nested calls cannot deadlock as they do with ``Executor.map``. A cancelled task stays in
the pool's queue, so tasks are submitted as weak references, which keep no arrays alive.
"""

import math
import os
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from functools import cache
from pathlib import Path

CGROUP_ROOT = Path("/sys/fs/cgroup")
PROCESS_CGROUP_FILE = Path("/proc/self/cgroup")
SCHEDULER_VARIABLES = (
    "SLURM_CPUS_PER_TASK",
    "SLURM_CPUS_ON_NODE",
    "NCPUS",  # PBS Professional
    "PBS_NUM_PPN",  # Torque
    "LSB_DJOB_NUMPROC",  # LSF
    "NSLOTS",  # Grid Engine
)

_active_pool: ContextVar[ThreadPoolExecutor | None] = ContextVar("active_pool", default=None)


def get_cpu_count() -> int:
    """Return loky's CPU count, capped by the limits it ignores: batch schedulers and nested cgroups."""
    # Importing the loky package replaces the multiprocessing context of joblib's bundled copy, after which a
    # user's `GridSearchCV(n_jobs=2)` leaks shared memory. Imported here to keep `enns predict` fast.
    from joblib import cpu_count

    return min([cpu_count(), *_read_environment_limits(*SCHEDULER_VARIABLES), *_read_cgroup_limits()])


def get_default_thread_count() -> int:
    """Return the CPU count, capped by ``OMP_NUM_THREADS``."""
    return min([get_cpu_count(), *_read_environment_limits("OMP_NUM_THREADS")])


def _read_environment_limits(*names: str) -> list[int]:
    values = (os.environ.get(name, "") for name in names)
    return [int(value) for value in values if value.isdecimal() and int(value) > 0]


def _read_cgroup_limits() -> Iterator[int]:
    """Yield the CPU quotas of the process's cgroup (v2) and its ancestors. loky reads only the root's."""
    with suppress(OSError):
        cgroup = Path(PROCESS_CGROUP_FILE.read_text(encoding="utf-8").partition("0::/")[2].strip())
        for directory in (cgroup, *cgroup.parents)[:-1]:
            with suppress(OSError, ValueError):  # An unlimited quota is "max".
                quota, period = map(int, (CGROUP_ROOT / directory / "cpu.max").read_bytes().split())
                yield math.ceil(quota / period)


@contextmanager
def use_thread_pool(worker_count: int) -> Iterator[None]:
    """Create a pool of ``worker_count`` threads. Does nothing if the count is 0 or a pool is active."""
    if _active_pool.get() or worker_count < 1:
        yield
        return
    pool = ThreadPoolExecutor(worker_count)
    try:
        with _active_pool.set(pool):
            yield
    finally:
        pool.shutdown(cancel_futures=True)


def parallel_map[Item, T](function: Callable[[Item], T], items: Sequence[Item]) -> list[T]:
    """Return ``function(item)`` for each item, in order, using the calling thread and the active pool."""
    pool = _active_pool.get()
    if pool is None or len(items) < 2:
        return [function(item) for item in items]

    def run_item(index: int) -> T:
        return function(items[index])

    futures = [pool.submit(weakref.proxy(run_item), index) for index in range(len(items))]
    try:
        inline_results = {future: run_item(index) for index, future in enumerate(futures) if future.cancel()}
    finally:
        wait([future for future in futures if not future.cancel()])
    return [inline_results[future] if future.cancelled() else future.result() for future in futures]


def submit_task[T](function: Callable[[], T]) -> Callable[[], T]:
    """Submit ``function`` to the active pool, if any, and return a callable that returns its result."""
    pool = _active_pool.get()
    future = pool.submit(copy_context().run, weakref.proxy(function)) if pool else None
    return cache(lambda: function() if future is None or future.cancel() else future.result())
