"""The sensor of the data directory, the retraining schedule, and the sensor that clears dead runs."""

import json
import time
from collections.abc import Iterator

import dagster as dg

from enns_pipeline.config.operations import OperationsSettings
from enns_pipeline.io.spec import get_data_directory
from enns_pipeline.pipeline import catalog, sources
from enns_pipeline.pipeline.catalog import CatalogEntry
from enns_pipeline.pipeline.data_directory import UnregisteredInput, list_unregistered_inputs
from enns_pipeline.pipeline.file_debounce import FileDebouncer
from enns_pipeline.pipeline.status import get_skip_reason
from enns_pipeline.registry.store.core import Store, open_store
from enns_pipeline.utils.exceptions import EnnsError

from .bootstrap_selection import list_renewed_bootstraps
from .dead_runs import ACTIVE_STATUSES, clear_dead_runs
from .internals import set_pool_limits
from .partitions import (
    COHORT,
    add_cohort_partitions,
    add_partitions,
    find_latest_materialization,
    get_metadata,
)
from .references import find_readable_spec

TRAINING_JOB = "train_cohort"
SOURCE_FILES = dg.AssetKey("source_files")
MATRIX = dg.AssetKey("validated_matrix")
TARGET_PROMPT_KEY = "needs a target"
VERSION_TAG = "enns/declared_version"
PENDING_STATUSES = [dg.DagsterRunStatus.QUEUED, *ACTIVE_STATUSES]
CRASH_RETRY_COUNT = 2
MAX_CONSECUTIVE_FAILURES = 3

type TickContext = dg.SensorEvaluationContext | dg.ScheduleEvaluationContext


def build_cohort_sensor(operations: OperationsSettings) -> dg.SensorDefinition:
    settings = operations.sensor

    @dg.sensor(
        job_name=TRAINING_JOB,
        minimum_interval_seconds=settings.interval_seconds,
        default_status=dg.DefaultSensorStatus.RUNNING,
    )
    def cohort_files(context: dg.SensorEvaluationContext) -> dg.SensorResult:
        """Runs new and changed cohorts of the data directory, and reports inputs that it cannot run."""
        store, cursor = open_store(), json.loads(context.cursor or "{}")
        debouncer = FileDebouncer(cursor.get("/files", {}), settings.settle_seconds, time.time())
        requests, bootstrap_events, matrix_ids = [], [], {}
        for name, entry in _iter_cohorts(context, store):
            if matrix_record := find_latest_materialization(context.instance, MATRIX, name):
                matrix_ids[name] = matrix_record.storage_id
                if matrix_record.storage_id != cursor.get("/matrices", {}).get(name):
                    bootstrap_events += list_renewed_bootstraps(context.instance, store, name, matrix_record)
            snapshot = sources.take_file_snapshot(entry)
            if debouncer.detect_settled_change(name, snapshot):
                add_cohort_partitions(context.instance, name, entry)
                run_key = f"{name}:{snapshot.signature}"
                if request := _request_run_for_change(
                    context, store, name, entry, run_key, settings.rerun_changed
                ):
                    requests.append(request)
        inputs = list_unregistered_inputs(store)
        new_inputs = [item for item in inputs if item.message not in cursor.get("/messages", [])]
        if cohort_names := [item.cohort for item in new_inputs if item.cohort]:
            add_partitions(context.instance, COHORT, cohort_names)
        messages = [item.message for item in inputs]
        pending_names = ", ".join(debouncer.pending_names)
        waiting_messages = [f"Waiting for the files of {pending_names} to stop changing."] * bool(
            pending_names
        )
        skip_reason = " ".join([*messages, *waiting_messages]) or "No cohort is new or changed."
        return dg.SensorResult(
            run_requests=requests,
            asset_events=[*map(_build_input_event, new_inputs), *bootstrap_events],
            skip_reason=None if requests else skip_reason,
            # Cursors up to release 0.4 have cohort names as their keys, which cannot contain a slash.
            cursor=json.dumps({"/files": debouncer.state, "/messages": messages, "/matrices": matrix_ids}),
        )

    return cohort_files


def build_retraining_schedule(operations: OperationsSettings) -> dg.ScheduleDefinition:
    def retrain_changed(context: dg.ScheduleEvaluationContext) -> list[dg.RunRequest] | dg.SkipReason:
        """Retrains the cohorts whose data, settings or code version changed, and skips the rest."""
        store, requests = open_store(), []
        for name, entry in _iter_cohorts(context, store):
            version = sources.compute_declared_version(entry)
            if _is_training_due(context, store, name, version):
                add_cohort_partitions(context.instance, name, entry)
                requests.append(_request_training(name, version, run_key=name))
        return requests or dg.SkipReason("No cohort is due for retraining.")

    cron = operations.schedule.cron
    try:
        return dg.schedule(
            cron,
            job_name=TRAINING_JOB,
            execution_timezone=operations.schedule.timezone,
            default_status=dg.DefaultScheduleStatus.RUNNING,
        )(retrain_changed)
    except dg.DagsterInvalidDefinitionError:
        raise EnnsError(
            f"Invalid setting in operations.yaml: schedule.cron={cron!r}. "
            "Give five fields, such as '0 2 * * *' for 02:00 every day."
        ) from None


def build_dead_run_sensor(operations: OperationsSettings) -> dg.SensorDefinition:
    @dg.sensor(
        minimum_interval_seconds=operations.sensor.interval_seconds,
        default_status=dg.DefaultSensorStatus.RUNNING,
    )
    def dead_runs(context: dg.SensorEvaluationContext) -> dg.SkipReason:
        """Marks runs whose process was killed as failed, and frees their pool slots."""
        set_pool_limits(context.instance, operations)
        run_ids = clear_dead_runs(context.instance, in_daemon=True)
        return dg.SkipReason(f"Cleared {', '.join(run_ids)}." if run_ids else "No run has died.")

    return dead_runs


def _iter_cohorts(context: TickContext, store: Store) -> Iterator[tuple[str, CatalogEntry]]:
    for name in catalog.list_present_cohorts(store):
        try:
            yield name, catalog.require_entry(store, name)
        except EnnsError as error:
            # The sensor's result reports a directory with an invalid name.
            if not catalog.is_cohort_directory(get_data_directory() / name):
                context.log.warning(f"Skipped {name!r}: {error}")


def _build_input_event(item: UnregisteredInput) -> dg.AssetMaterialization | dg.AssetObservation:
    if item.cohort is None:
        return dg.AssetObservation(SOURCE_FILES, item.message, metadata={"ignored": item.message})
    # The page of a partition shows no observation unless the partition has a materialization.
    metadata = {TARGET_PROMPT_KEY: item.message}
    return dg.AssetMaterialization(SOURCE_FILES, item.message, metadata, partition=item.cohort)


def _request_run_for_change(
    context: TickContext, store: Store, name: str, entry: CatalogEntry, run_key: str, rerun_changed: bool
) -> dg.RunRequest | None:
    """Request training if it is due. Otherwise update ``source_files``, to mark the later assets stale."""
    version = sources.compute_declared_version(entry)
    record = find_latest_materialization(context.instance, SOURCE_FILES, name)
    is_new = record is None or TARGET_PROMPT_KEY in get_metadata(record)
    # A file elsewhere may be open in an editor, so the schedule retrains it, and not each save.
    is_watched = entry.directory.is_relative_to(get_data_directory())
    if is_watched and (is_new or rerun_changed) and _is_training_due(context, store, name, version, is_new):
        return _request_training(name, version, run_key)
    source = None if is_new else find_readable_spec(store, "source_files", name)
    if source is None or source.declared_version == version:
        return None
    return dg.RunRequest(run_key=run_key, partition_key=name, asset_selection=[SOURCE_FILES])


def _is_training_due(
    context: TickContext, store: Store, name: str, version: str, is_new: bool = False
) -> bool:
    runs_filter = dg.RunsFilter(tags={"dagster/partition": name, VERSION_TAG: version})
    statuses = [run.status for run in context.instance.get_runs(runs_filter)]
    skip_reason = None if is_new else get_skip_reason(store, name, version)
    if set(statuses) & set(PENDING_STATUSES) or _is_training_manually(context, store, name, version):
        skip_reason = "already running"
    elif statuses[:MAX_CONSECUTIVE_FAILURES].count(dg.DagsterRunStatus.FAILURE) == MAX_CONSECUTIVE_FAILURES:
        skip_reason = f"failed {MAX_CONSECUTIVE_FAILURES} times, and unchanged since"
    if skip_reason:
        context.log.info(f"Skipped {name}: {skip_reason}.")
    return skip_reason is None


def _is_training_manually(context: TickContext, store: Store, name: str, version: str) -> bool:
    """Return whether a run without ``VERSION_TAG``, from a command or the UI, has read ``version``."""
    source = find_readable_spec(store, "source_files", name)
    if source is None or source.is_trial or source.declared_version != version:
        return False
    runs_filter = dg.RunsFilter(
        job_name=TRAINING_JOB, statuses=ACTIVE_STATUSES, tags={"dagster/partition": name}
    )
    return any(
        not run.asset_selection or dg.AssetKey("evaluation_report") in run.asset_selection
        for run in context.instance.get_runs(runs_filter)
    )


def _request_training(name: str, version: str, run_key: str) -> dg.RunRequest:
    tags = {
        VERSION_TAG: version,
        "dagster/max_retries": str(CRASH_RETRY_COUNT),
        "dagster/retry_strategy": "ALL_STEPS",
    }
    return dg.RunRequest(run_key=run_key, partition_key=name, tags=tags)
