"""Every use of a private interface of Dagster or dagster-celery, each with the guarantee that needs it.

``tests/assets/test_internals.py`` fails if an upgrade changes one.
"""

import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import dagster as dg
from dagster._core.definitions.asset_checks.asset_check_evaluation import (
    AssetCheckEvaluationTargetMaterializationData,
)
from pydantic import TypeAdapter, ValidationError
from pydantic_core import CoreSchema, core_schema

from enns_pipeline.config.operations import STAGES, OperationsSettings
from enns_pipeline.utils.exceptions import EnnsError


def load_instance(directory: Path) -> dg.DagsterInstance:
    """Load the instance in ``directory``. The public way reads ``DAGSTER_HOME``, which is the user's own."""
    return dg.DagsterInstance.from_config(str(directory))


def create_tables(instance: dg.DagsterInstance) -> None:
    """Query each storage, which creates its tables. The schedule storage has no public query."""
    instance.get_runs(limit=1)
    instance.get_asset_keys(limit=1)
    instance.all_instigator_state()


def set_pool_limits(instance: dg.DagsterInstance, operations: OperationsSettings) -> None:
    """Apply the ``slots`` of ``operations.yaml``. Dagster offers that only in its UI and its command line."""
    storage = instance.event_log_storage
    if not storage.supports_global_concurrency_limits:
        return
    limits = {pool.name: pool.limit for pool in storage.get_pool_limits()}
    for stage in STAGES:
        slots = operations.resolve_slots(stage)
        if slots and limits.get(stage) != slots:
            storage.set_concurrency_slots(stage, slots)


def free_slots_of_finished_runs(instance: dg.DagsterInstance) -> None:
    """Free the pool slots of killed and interrupted runs. Only the daemon would, and commands have none."""
    storage = instance.event_log_storage
    if not storage.supports_global_concurrency_limits:
        return
    for run_id in storage.get_concurrency_run_ids():
        run = instance.get_run_by_id(run_id)
        if run is None or run.is_finished:
            storage.free_concurrency_slots_for_run(run_id)


def mark_run_failed(instance: dg.DagsterInstance, run: dg.DagsterRun, message: str) -> None:
    """End a run whose process is dead. Dagster's run monitoring cannot detect that on the local machine."""
    instance.report_run_failed(run, message)


def has_code_location(run: dg.DagsterRun) -> bool:
    """Return whether the UI or the daemon launched ``run``. Tags cannot tell: a re-execution copies them."""
    return run.remote_job_origin is not None


def is_history_local(instance: dg.DagsterInstance) -> bool:
    """Return whether the run history is in SQLite, so that all of its runs are on this machine."""
    return "sqlite" in type(instance.run_storage).__name__.lower()


def has_local_launcher(instance: dg.DagsterInstance) -> bool:
    """Return whether the daemon starts runs as processes on its own machine."""
    return isinstance(instance.run_launcher, dg.DefaultRunLauncher)


def build_code_location_tags(module_name: str) -> dict[str, str]:
    """Return the tag without which the UI does not list a command's run under its job."""
    return {".dagster/repository": f"__repository__@{module_name}"}


def build_check_target(record: dg.EventLogRecord) -> AssetCheckEvaluationTargetMaterializationData:
    """Link an unplanned check evaluation to its materialization, so that the UI counts it as current."""
    return AssetCheckEvaluationTargetMaterializationData(
        storage_id=record.storage_id, run_id=record.run_id, timestamp=record.timestamp
    )


class UnionConfigType(dg.Noneable):
    """The config type of a setting such as ``n_features``, which is an integer or "all".

    Dagster's schemas have no such union. This type accepts any value, and validates it in ``post_process``,
    which Dagster calls before it creates a run.
    """

    def __init__(self, name: str, annotation: Any) -> None:
        super().__init__(dg.Any)
        self._setting_name = name
        self._adapter: TypeAdapter[Any] = TypeAdapter(annotation)

    def __get_pydantic_core_schema__(self, *_: object) -> CoreSchema:
        return core_schema.any_schema()

    def post_process(self, value: Any) -> Any:
        try:
            self._adapter.validate_python(value)
        except ValidationError as error:
            causes = "; ".join(detail["msg"] for detail in error.errors())
            message = f"Invalid setting {self._setting_name}={value!r}: {causes}."
            raise dg.DagsterInvalidConfigError(message, [], value) from None
        return value


class CeleryInternals:
    """Recovery from a lost worker. dagster-celery has no public way to submit one step or to build an app.

    The constructor imports dagster-celery, which only the cluster extra installs.
    """

    def __init__(self) -> None:
        try:
            from dagster_celery.core_execution_loop import core_celery_execution_loop
            from dagster_celery.executor import CeleryExecutor, _submit_task, celery_executor
            from dagster_celery.make_app import make_app
            from dagster_celery.tasks import create_task
        except ImportError as error:
            raise EnnsError(
                f"This release of dagster-celery lacks a part that enns-pipeline needs ({error}). Install "
                'the one that was tested: `pip install --constraint constraints-cluster.txt ".[cluster]"` in '
                "the checkout."
            ) from None
        self._run_loop, self._submit_task = core_celery_execution_loop, _submit_task
        self._make_app, self._create_task = make_app, create_task
        self._executor_class: Any = CeleryExecutor
        self._executor_definition: Any = celery_executor

    def get_config_schema(self) -> dg.Field:
        return self._executor_definition.config_schema.as_field()

    def build_app(self, arguments: Mapping[str, Any]) -> Any:
        return self._make_app(self._executor_class.for_cli(**arguments).app_args())

    def register_step_task(self, app: Any, base_class: type) -> None:
        self._create_task(app, base=base_class)

    def build_executor(
        self,
        context: dg.InitExecutorContext,
        arguments: Mapping[str, Any],
        create_monitor: Callable[..., Any],
    ) -> dg.Executor:
        """Return a Celery executor that submits each step through the ``submit_step`` of a monitor.

        ``create_monitor`` receives a function that logs a warning to the run.
        """
        retry_mode = self._executor_definition.executor_creation_fn(context).retries

        def execute_plan(_: Any, plan_context: Any, execution_plan: Any) -> Iterator[dg.DagsterEvent]:
            # dagster-celery registers its task again for every step.
            warnings.filterwarnings("ignore", "Task name 'execute_plan' is already registered")
            monitor = create_monitor(plan_context.log.warning)

            def submit_step(app: Any, step_context: Any, step: Any, queue: str, *rest: Any) -> Any:
                submit = partial(self._submit_task, app, step_context, step, queue, *rest)
                return monitor.submit_step(step.key, queue, submit)

            return self._run_loop(plan_context, execution_plan, step_execution_fn=submit_step)

        executor_class = type("ResubmittingExecutor", (self._executor_class,), {"execute": execute_plan})
        return executor_class(retry_mode, **arguments)
