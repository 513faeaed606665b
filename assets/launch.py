"""Execution of the training job by a command, on the instance that the UI shows."""

import signal
import sqlite3
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, Protocol

import dagster as dg
from sqlalchemy.exc import DBAPIError

from enns_pipeline.config.operations import STAGES, OperationsSettings
from enns_pipeline.pipeline.fold_workers import FoldWorkers
from enns_pipeline.pipeline.locks import acquire_home_lock, acquire_liveness_lock, remove_liveness_lock
from enns_pipeline.pipeline.run_spec import RunSpec
from enns_pipeline.registry.store.core import Store
from enns_pipeline.utils.exceptions import EnnsError

from . import definitions
from .automation import TRAINING_JOB
from .dead_runs import ACTIVE_STATUSES, LAUNCH_TAG, clear_dead_runs, is_command_run
from .failures import find_command_line_message
from .instance import open_instance
from .internals import build_code_location_tags
from .partitions import COHORT, add_partitions, get_run_cohort
from .references import build_output_key, read_run_spec

LAST_STEP_KEY = "evaluation_report.write_report"
RUNNING_STATUSES = (dg.DagsterRunStatus.STARTED, dg.DagsterRunStatus.CANCELING)
SQLITE_ERROR_PREFIX = "sqlite3.OperationalError: "
POLL_INTERVAL_SECONDS = 1.0
CLEANUP_INTERVAL_SECONDS = 5


class RunListener(Protocol):
    def handle_event(self, entry: dg.EventLogEntry) -> None: ...

    def complete_fold(self, fold: str) -> None: ...

    def print_once(self, message: str) -> None: ...


class Launcher:
    """Runs the training job for one cohort at a time."""

    def __init__(
        self,
        instance: dg.DagsterInstance,
        store: Store,
        operations: OperationsSettings,
        fold_workers: FoldWorkers,
    ) -> None:
        self._instance, self._store = instance, store
        self._operations, self._fold_workers = operations, fold_workers
        self._job = definitions.build_definitions(operations, fold_workers).resolve_job_def(TRAINING_JOB)

    def train(
        self,
        cohort: str,
        listener: RunListener,
        *,
        settings: Mapping[str, Any],
        compute: Mapping[str, Any],
        promote: bool = False,
    ) -> RunSpec:
        """Execute the job and report its progress to ``listener``. Raise the cause of a failed run."""
        add_partitions(self._instance, COHORT, [cohort])
        run_config = {
            "resources": {
                "settings": {"config": {**settings, "promote": promote}},
                "compute": {"config": {stage: dict(compute) for stage in STAGES}},
            },
            "loggers": {"console": {"config": {"log_level": "CRITICAL"}}},
        }
        launch_id = uuid.uuid4().hex
        tags = {
            LAUNCH_TAG: launch_id,
            "dagster/partition": cohort,
            **build_code_location_tags(definitions.__name__),
        }
        self._fold_workers.on_fold_finished = listener.complete_fold
        with ExitStack() as queue_lock:
            self._wait_for_capacity(queue_lock, listener)
            with (
                acquire_liveness_lock(launch_id),
                _restore_sigterm_handler(),
                _EventFollower(self._instance, launch_id, listener, queue_lock.close).follow_in_thread(),
            ):
                run_id = self._execute_job(cohort, run_config, tags)
        clear_dead_runs(self._instance)  # An interrupted run does not free its slots.
        remove_liveness_lock(launch_id)
        self._raise_if_failed(run_id)
        return read_run_spec(self._store, build_output_key(run_id, LAST_STEP_KEY, "result"))

    def _wait_for_capacity(self, queue_lock: ExitStack, listener: RunListener) -> None:
        """Wait until fewer runs are active than the smallest pool has slots, as a run queue would.

        Dagster's in-process executor busy-waits for a slot and defers signals meanwhile. It holds one slot at
        a time, so after this wait it needs no other. ``queue_lock`` holds off other commands until it is
        closed, once the new run counts as active.
        """
        if self._operations.executor != "in_process":
            return
        slot_count, stage = min((self._operations.resolve_slots(stage) or 1, stage) for stage in STAGES)
        while True:
            queue_lock.enter_context(acquire_home_lock("launch"))
            runs = self._instance.get_runs(dg.RunsFilter(statuses=ACTIVE_STATUSES))
            # A daemon that is stopped while it launches a run leaves that run unstarted indefinitely.
            active_runs = [run for run in runs if run.status in RUNNING_STATUSES or is_command_run(run)]
            if len(active_runs) < slot_count:
                return
            queue_lock.close()
            holders = " and ".join(
                f"run {run.run_id[:8]} of {get_run_cohort(run) or run.job_name}" for run in active_runs
            )
            listener.print_once(f"Waiting for a slot of the pool '{stage}', held by {holders}.")
            time.sleep(POLL_INTERVAL_SECONDS)
            clear_dead_runs(self._instance)

    def _execute_job(self, cohort: str, run_config: dict[str, Any], tags: dict[str, str]) -> str:
        if self._operations.executor == "in_process":
            return self._job.execute_in_process(
                run_config, self._instance, partition_key=cohort, tags=tags, raise_on_error=False
            ).run_id
        job = dg.reconstructable(definitions.load_training_job)
        try:
            return dg.execute_job(job, self._instance, run_config=run_config, tags=tags).run_id
        except dg.DagsterInvalidConfigError as error:
            causes = " ".join(config_error.message for config_error in error.errors)
            raise EnnsError(f"Invalid executor_config in operations.yaml: {causes}") from None

    def _raise_if_failed(self, run_id: str) -> None:
        run = self._instance.get_run_by_id(run_id)
        if run and run.is_success:
            return
        if message := find_command_line_message(self._store, run_id):
            raise EnnsError(message)
        event_types = {dg.DagsterEventType.STEP_FAILURE, dg.DagsterEventType.RUN_FAILURE}
        records = self._instance.get_records_for_run(run_id, of_type=event_types).records
        if not records:
            raise KeyboardInterrupt
        raise _convert_failure_event(records[0].event_log_entry.get_dagster_event(), run_id)


@contextmanager
def open_launcher(
    store: Store, operations: OperationsSettings, fold_workers: FoldWorkers | None = None
) -> Iterator[Launcher]:
    with open_instance(operations) as instance:
        yield Launcher(instance, store, operations, fold_workers or FoldWorkers.from_operations(operations))


@contextmanager
def _restore_sigterm_handler() -> Iterator[None]:
    """Dagster leaves SIGTERM with the handler of SIGINT, which a background job ignores."""
    previous_handler = signal.getsignal(signal.SIGTERM)
    try:
        yield
    finally:
        if signal.getsignal(signal.SIGTERM) is not previous_handler:
            signal.signal(signal.SIGTERM, previous_handler)


class _EventFollower:
    """Polls the instance for a run's events, which steps on any machine write to it."""

    def __init__(
        self,
        instance: dg.DagsterInstance,
        launch_id: str,
        listener: RunListener,
        on_run_created: Callable[[], None],
    ) -> None:
        self._instance, self._runs_filter = instance, dg.RunsFilter(tags={LAUNCH_TAG: launch_id})
        self._listener, self._on_run_created = listener, on_run_created
        self._run_id: str | None = None
        self._cursor: str | None = None
        self._last_cleanup_time = time.monotonic()

    @contextmanager
    def follow_in_thread(self) -> Iterator[None]:
        stop_event = threading.Event()
        thread = threading.Thread(target=self._poll_until_stopped, args=(stop_event,), daemon=True)
        thread.start()
        try:
            yield
        finally:
            stop_event.set()
            thread.join()

    def _poll_until_stopped(self, stop_event: threading.Event) -> None:
        is_stopped = False
        while not is_stopped:
            is_stopped = stop_event.wait(POLL_INTERVAL_SECONDS)
            # A database error also fails the run, which reports it.
            with suppress(DBAPIError, sqlite3.Error):
                self._poll_events()

    def _poll_events(self) -> None:
        if self._run_id is None and (runs := self._instance.get_runs(self._runs_filter)):
            self._run_id = runs[0].run_id
            self._on_run_created()
        if self._run_id:
            page = self._instance.get_records_for_run(self._run_id, self._cursor)
            self._cursor = page.cursor
            for record in page.records:
                self._listener.handle_event(record.event_log_entry)
        # A step may be waiting for the slot of a run that has since died.
        if time.monotonic() - self._last_cleanup_time > CLEANUP_INTERVAL_SECONDS:
            self._last_cleanup_time = time.monotonic()
            clear_dead_runs(self._instance)


def _convert_failure_event(event: dg.DagsterEvent, run_id: str) -> BaseException:
    user_failure = getattr(event.event_specific_data, "user_failure_data", None)
    if user_failure and user_failure.description:
        return EnnsError(user_failure.description)
    error, detail = getattr(event.event_specific_data, "error", None), event.message
    while error:
        if error.cls_name in ("DagsterExecutionInterruptedError", "KeyboardInterrupt"):
            return KeyboardInterrupt()
        detail = error.message.strip()
        if error.cls_name == EnnsError.__name__:  # From the executor, outside any step.
            return EnnsError(detail.removeprefix(f"{EnnsError.__module__}.{EnnsError.__name__}: "))
        if detail.startswith(SQLITE_ERROR_PREFIX):  # open_instance explains it.
            return sqlite3.OperationalError(detail.removeprefix(SQLITE_ERROR_PREFIX))
        error = error.cause
    return EnnsError(
        f"{f'Step {event.step_key}' if event.step_key else 'The run'} failed: {detail}\n"
        f"A new run resumes from there. `enns ui` has the details, under run {run_id[:8]}."
    )
