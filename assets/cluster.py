"""Dagster's Celery executor, extended to resubmit the steps of a lost worker.

The original fails the run when a worker's process dies, and waits an hour when the whole worker does.
"""

import os
import time
from collections.abc import Callable, Mapping
from importlib import metadata
from typing import Any

import dagster as dg
from celery import Celery, Task, signals, states
from celery.exceptions import TaskRevokedError, WorkerLostError
from celery.result import AsyncResult
from kombu.exceptions import ChannelError, OperationalError
from packaging.requirements import Requirement

from enns_pipeline import __version__
from enns_pipeline.pipeline.stage_versions import get_stage_version
from enns_pipeline.utils.exceptions import EnnsError

from .internals import CeleryInternals

POLL_INTERVAL_SECONDS = 5
MAX_MISSED_POLLS = 3
MAX_ATTEMPTS = 3
CODE_HEADER = "enns_code"
# Releases with equal stage versions may still exchange incompatible step outputs.
CODE_IDENTIFIER = f"{__version__}+{get_stage_version('comparison')}"
CELERY_SETTINGS = {
    "task_track_started": True,
    # A busy worker must not hold back a step that an idle one could run.
    "worker_disable_prefetch": True,
}

_internals = CeleryInternals()


def check_dagster_version() -> None:
    """Raise an error if dagster-celery does not support the installed Dagster.

    ``pip install --upgrade dagster`` creates that state. In Dagster 1.13.35 ``ActiveExecution.is_complete``
    is a method, so the executor loop of an older dagster-celery ends before it runs any step.
    """
    installed_version = metadata.version("dagster")
    for requirement in map(Requirement, metadata.requires("dagster-celery") or ()):
        if requirement.name == "dagster" and installed_version not in requirement.specifier:
            raise EnnsError(
                f"dagster-celery {metadata.version('dagster-celery')} requires {requirement}, but dagster "
                f'{installed_version} is installed. Run `pip install ".[cluster]"` in the checkout.'
            )


def build_celery_executor(config: Mapping[str, Any]) -> dg.ExecutorDefinition:
    check_dagster_version()
    arguments = _resolve_config(config)

    def create_executor(context: dg.InitExecutorContext) -> dg.Executor:
        require_broker(build_celery_app(config))
        return _internals.build_executor(context, arguments, _TaskMonitor)

    requirements = dg.multiple_process_executor_requirements()
    definition = dg.executor(
        name="celery", config_schema=_internals.get_config_schema(), requirements=requirements
    )
    return definition(create_executor).configured(dict(config))


def build_celery_app(config: Mapping[str, Any]) -> Celery:
    return _internals.build_app(_resolve_config(config))


def build_worker_app(config: Mapping[str, Any]) -> Celery:
    check_dagster_version()
    app = build_celery_app(config)
    _internals.register_step_task(app, VersionCheckedTask)
    return app


def require_broker(app: Celery) -> None:
    with app.connection_for_write() as connection:
        try:
            connection.ensure_connection(max_retries=1, interval_start=1)
        except OperationalError as error:
            raise EnnsError(
                f"Cannot reach the Celery broker {connection.as_uri()}: {str(error).rstrip('.')}. "
                "Start it, or correct executor_config in operations.yaml."
            ) from None


def _resolve_config(config: Mapping[str, Any]) -> dict[str, Any]:
    if not config.get("broker"):
        raise EnnsError(
            "Celery needs a broker. In operations.yaml, give executor_config a `broker: redis://...`."
        )
    broker = _resolve_url(config["broker"])
    # Dagster's default backend cannot say which steps have started.
    backend = broker if "backend" not in config else _resolve_url(config["backend"])
    return {
        "broker": broker,
        "backend": backend,
        "include": config.get("include"),
        "config_source": {**CELERY_SETTINGS, **(config.get("config_source") or {})},
    }


def _resolve_url(value: str | Mapping[str, str]) -> str:
    if isinstance(value, str):
        return value
    if value.get("env") not in os.environ:
        raise EnnsError(f"operations.yaml takes a Celery URL from {dict(value)}, which is not set. Set it.")
    return os.environ[value["env"]]


@signals.before_task_publish.connect
def _add_code_version_header(headers: dict[str, Any], **_: Any) -> None:
    headers[CODE_HEADER] = CODE_IDENTIFIER


class VersionCheckedTask(Task):
    """Rejects a step from another code version, whose records would mix with this version's."""

    def before_start(self, task_id: str, args: Any, kwargs: Any) -> None:
        if (expected_code := self.request.get(CODE_HEADER)) != CODE_IDENTIFIER:
            raise EnnsError(
                f"Worker {self.request.hostname} has code {CODE_IDENTIFIER}, and the run has "
                f"{expected_code}. Install the same enns-pipeline on every machine, and restart the workers."
            )


class _TaskMonitor:
    """Polls the workers for their tasks, and counts the consecutive polls in which none reports a task."""

    def __init__(self, warn: Callable[[str], None]) -> None:
        self.warn = warn
        self.missed_polls: dict[str, int] = {}
        self._last_poll_time = time.monotonic()

    def submit_step(self, key: str, queue: str, submit: Callable[[], AsyncResult]) -> _MonitoredResult:
        return _MonitoredResult(key, queue, submit, self)

    def poll_if_due(self, app: Celery) -> None:
        if time.monotonic() - self._last_poll_time < POLL_INTERVAL_SECONDS:
            return
        replies = app.control.inspect(timeout=1).query_task(*self.missed_polls) or {}
        active_tasks = {task for tasks in replies.values() for task in tasks}
        self.missed_polls = {
            task: 0 if task in active_tasks else count + 1 for task, count in self.missed_polls.items()
        }
        self._last_poll_time = time.monotonic()


class _MonitoredResult:
    """Wraps a step's Celery result, and resubmits the step if no worker has it.

    Steps are idempotent and write atomically, so a step may run twice.
    """

    def __init__(
        self, key: str, queue: str, submit: Callable[[], AsyncResult], monitor: _TaskMonitor
    ) -> None:
        self._key, self._queue, self._submit, self._monitor = key, queue, submit, monitor
        self._attempts, self._has_warned_waiting, self._revoked = 0, False, False
        self._start_attempt()

    def ready(self) -> bool:
        # Only a worker confirms a revocation, and there may be none.
        if self._revoked:
            return True
        self._monitor.poll_if_due(self._result.app)
        if self._was_lost():
            self._resubmit_or_fail()
        elif self._result.ready() and not isinstance(self._result.result, WorkerLostError):
            self._monitor.missed_polls.pop(self._result.id, None)
            if isinstance(self._result.result, EnnsError):
                raise self._result.result
            return True
        return False

    def get(self) -> list[str]:
        if self._revoked and not self._result.successful():
            raise TaskRevokedError
        return self._result.get()

    def revoke(self) -> None:
        self._revoked = True
        self._result.revoke()

    def _start_attempt(self) -> None:
        self._attempts += 1
        self._result = self._submit()
        self._monitor.missed_polls[self._result.id] = 0

    def _was_lost(self) -> bool:
        if self._result.ready():
            return isinstance(self._result.result, WorkerLostError)
        if self._monitor.missed_polls[self._result.id] < MAX_MISSED_POLLS:
            return False
        if self._result.state == states.PENDING and self._get_queue_length():
            self._monitor.missed_polls[self._result.id] = 0
            self._warn_waiting()
            return False
        return not self._result.ready()

    def _get_queue_length(self) -> int:
        with self._result.app.connection_for_read() as connection:
            try:
                return connection.default_channel.queue_declare(self._queue, passive=True).message_count
            except ChannelError:  # Redis keeps no empty queue.
                return 0

    def _warn_waiting(self) -> None:
        if not self._has_warned_waiting:
            self._has_warned_waiting = True
            queues = self._result.app.control.inspect(timeout=1).active_queues() or {}
            if not any(queue["name"] == self._queue for served in queues.values() for queue in served):
                self._monitor.warn(
                    f"No Celery worker serves the queue '{self._queue}'. The run waits for one."
                )

    def _resubmit_or_fail(self) -> None:
        del self._monitor.missed_polls[self._result.id]
        self._result.revoke()
        if self._attempts >= MAX_ATTEMPTS:
            raise EnnsError(
                f"Step {self._key} lost its worker {MAX_ATTEMPTS} times. Check the workers' logs and memory, "
                "then run again; completed work is kept."
            )
        self._monitor.warn(f"The worker of step {self._key} was lost. The step is resubmitted.")
        self._start_attempt()
