"""A process pool for one parallel call that computes the folds of a small cohort.

A small fit consists mostly of short calls, so it scales with processes but not with threads. Workers need
seconds to import torch, so they are started early. They only write cache records, so the calling process can
recompute any fold whose worker fails.
"""

import gc
import logging
import os
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from functools import partial
from importlib import import_module
from typing import Any, Self

import psutil
from loky import ProcessPoolExecutor
from loky.backend.context import LokyContext

from ..config import ComputeSettings
from ..config.operations import OperationsSettings
from ..registry.store.core import Store
from ..utils.exceptions import EnnsError
from ..utils.parallel import get_default_thread_count
from .evaluation import ensure_fold
from .ingestion import load_run_cohort, table_size_callback
from .run_spec import RunSpec

# Each process holds several copies of the table, and a larger table saturates all threads in one process.
MAX_VALUE_COUNT = 12_000_000
# The timeout for the workers' last folds is twice the time that the caller's own took, or this minimum.
MIN_TIMEOUT_SECONDS = 30.0
WORKER_ENVIRONMENT = {
    # Keeps the working directory off the import path.
    "PYTHONSAFEPATH": "1",
    # Otherwise loky treats the loaded table as a memory leak and restarts the worker.
    "LOKY_MAX_MEMORY_LEAK_SIZE": "1e15",
}

logger = logging.getLogger("enns_pipeline.fold_workers")


class FoldWorkers:
    """Pool of fold workers. ``max_processes`` includes the calling process, which also computes folds."""

    def __init__(self, max_processes: int) -> None:
        self._max_processes = max_processes
        self._workers: list[_Worker] = []
        self.on_fold_finished: Callable[[str], None] = lambda fold: None

    @classmethod
    def from_operations(cls, operations: OperationsSettings) -> Self:
        # The other executors run folds in parallel themselves.
        slots = operations.resolve_slots("evaluation") if operations.executor == "in_process" else None
        return cls(slots or 1)

    def spawn_workers(self, compute: ComputeSettings) -> None:
        """Resize the pool to the worker count that ``compute`` allows. Workers import asynchronously."""
        worker_count = min(self._max_processes, compute.threads or get_default_thread_count()) - 1
        if compute.device not in ("auto", "cpu"):
            worker_count = 0
        self._stop_surplus_workers(worker_count)
        try:
            while len(self._workers) < worker_count:
                self._workers.append(_Worker())
        except (OSError, NotImplementedError) as error:
            logger.warning(f"Cannot start a fold worker ({error}), so the folds will take longer.")

    def stop_if_table_too_large(self, value_count: int) -> None:
        """Stop the workers to free their memory if ``value_count`` exceeds ``MAX_VALUE_COUNT``."""
        if value_count > MAX_VALUE_COUNT:
            self.stop()

    def start(self, store: Store, run_spec: RunSpec, compute: ComputeSettings) -> None:
        """Resize the pool for the table of ``run_spec``."""
        if self._max_processes > 1 and _suits_workers(store, run_spec, compute):
            self.spawn_workers(compute)
        else:
            self.stop()

    def run_folds(
        self, store: Store, run_spec: RunSpec, compute: ComputeSettings, folds: Sequence[str]
    ) -> None:
        """Compute and store ``folds`` in parallel, and then stop the workers."""
        unfinished_folds = dict.fromkeys(folds)
        if len(folds) > 1:
            self.start(store, run_spec, compute)
        self._stop_surplus_workers(len(folds) - 1)
        if self._workers:
            self._run_with_workers(store, run_spec, compute, unfinished_folds)
        for fold in unfinished_folds:
            ensure_fold(store, run_spec, compute, fold)
            self.on_fold_finished(fold)

    def stop(self) -> None:
        self._stop_surplus_workers(0)

    def _stop_surplus_workers(self, worker_count: int) -> None:
        while len(self._workers) > worker_count:
            self._workers.pop().kill()

    def _run_with_workers(
        self, store: Store, run_spec: RunSpec, compute: ComputeSettings, unfinished_folds: dict[str, None]
    ) -> None:
        """Compute folds from one shared queue. A failed worker's fold stays in ``unfinished_folds``."""
        queue, start_time = deque(unfinished_folds), time.monotonic()
        thread_count = max((compute.threads or get_default_thread_count()) // (len(self._workers) + 1), 1)
        shared_compute = compute.model_copy(update={"threads": thread_count})
        # A last fold that starts after the others gets all threads, as their processes will soon be idle.
        last_compute = compute if len(queue) > len(self._workers) + 1 else shared_compute

        def consume_queue(run_fold: Callable[[ComputeSettings, str], None]) -> None:
            while fold := _pop_left(queue):
                run_fold(shared_compute if queue else last_compute, fold)
                del unfinished_folds[fold]
                self.on_fold_finished(fold)

        def dispatch_folds(worker: _Worker) -> None:
            worker.import_future.result()
            consume_queue(
                lambda *arguments: worker.executor.submit(_run_fold, store.url, run_spec, *arguments).result()
            )

        with ThreadPoolExecutor(len(self._workers)) as dispatcher:
            try:
                futures = {worker: dispatcher.submit(dispatch_folds, worker) for worker in self._workers}
                # The report is the next step. Importing its libraries now leaves an odd fold to a worker.
                import_module("..report.build", __package__)
                consume_queue(partial(ensure_fold, store, run_spec))
                timeout = max(2 * (time.monotonic() - start_time), MIN_TIMEOUT_SECONDS)
                _wait_for_workers(
                    [futures[worker] for worker in futures if worker.import_future.done()], timeout
                )
            finally:
                queue.clear()
                self.stop()


@contextmanager
def open_fold_workers(operations: OperationsSettings, overrides: Mapping[str, Any]) -> Iterator[FoldWorkers]:
    """Spawn workers that import while the command reads its files. ``overrides`` are compute flags."""
    workers = FoldWorkers.from_operations(operations)
    token = table_size_callback.set(workers.stop_if_table_too_large)
    try:
        workers.spawn_workers(operations.resolve_compute("evaluation", overrides))
        yield workers
    finally:
        table_size_callback.reset(token)
        workers.stop()


def _suits_workers(store: Store, run_spec: RunSpec, compute: ComputeSettings) -> bool:
    """Return whether the table is small and is fitted on the CPU. A GPU serves only the step's process."""
    from ..selection.problem import resolve_selection_device

    n_rows, n_features = load_run_cohort(store, run_spec).features.shape
    return (
        n_rows * n_features <= MAX_VALUE_COUNT
        and resolve_selection_device(n_rows, n_features, run_spec.settings, compute).type == "cpu"
    )


def _pop_left(queue: deque[str]) -> str | None:
    with suppress(IndexError):
        return queue.popleft()
    return None


def _wait_for_workers(futures: list[Future[None]], timeout: float) -> None:
    """Log each worker that fails or exceeds ``timeout``. Raise an ``EnnsError``, which is due to the data."""
    wait(futures, timeout)
    for future in futures:
        if not future.done():
            cause = f"timed out after {timeout:.0f} s"
        elif (error := future.exception()) is None:
            continue
        elif isinstance(error, EnnsError):
            raise error
        else:
            cause = f"failed ({type(error).__name__}: {' '.join(str(error).split())})"
        logger.warning(f"A fold worker {cause}. The main process computes its fold.")


class _Worker:
    def __init__(self) -> None:
        # The default context is looked up by the name "loky", which joblib's bundled copy also registers.
        self.executor = ProcessPoolExecutor(
            1,
            context=LokyContext(),
            initializer=_exit_with_parent,
            initargs=(os.getpid(),),
            env=WORKER_ENVIRONMENT,
        )
        self.import_future = self.executor.submit(_load_libraries)

    def kill(self) -> None:
        self.executor.shutdown(kill_workers=True)


def _exit_with_parent(parent_pid: int) -> None:
    """Ignore SIGINT, which the parent handles, and exit when the parent does, even if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch_parent() -> None:
        with suppress(psutil.NoSuchProcess):
            parent = psutil.Process(parent_pid)
            while parent.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        os._exit(0)

    threading.Thread(target=watch_parent, daemon=True).start()


def _load_libraries() -> None:
    """Import the modules that a fold needs."""
    # Imports create many long-lived objects, which the garbage collector would scan repeatedly.
    gc.disable()
    import_module("..evaluation.fold", __package__)
    gc.freeze()
    gc.enable()


def _run_fold(store_url: str, run_spec: RunSpec, compute: ComputeSettings, fold: str) -> None:
    ensure_fold(Store(store_url), run_spec, compute, fold)
