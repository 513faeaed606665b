"""The reactions to a failed run: the webhook, and the update of the checks that the run did not reach."""

from typing import Any

import dagster as dg

from enns_pipeline.config.operations import OperationsSettings

from .checks import FAILED_RUN_TAG
from .dead_runs import is_command_run
from .failures import notify_run_failure


@dg.failure_hook
def notify_step_failure(context: dg.HookContext) -> None:
    """Post the failure at once, even without a daemon. A command posts its own failures."""
    run = context.instance.get_run_by_id(context.run_id)
    if run and not is_command_run(run):
        notify_run_failure(run)


def build_failed_run_sensor(operations: OperationsSettings) -> dg.SensorDefinition:
    check_job = dg.define_asset_job(
        "update_checks",
        dg.AssetSelection.all_asset_checks(),
        description="Evaluates a cohort's checks from its stored results, and skips those that have none.",
    )

    @dg.run_failure_sensor(
        request_job=check_job,
        minimum_interval_seconds=operations.sensor.interval_seconds,
        default_status=dg.DefaultSensorStatus.RUNNING,
    )
    def failed_runs(context: dg.RunFailureSensorContext) -> dg.RunRequest | None:
        """Posts failed runs to the webhook, and updates the checks that they planned but did not reach."""
        run = context.dagster_run
        notify_run_failure(run)
        check_keys = _list_unevaluated_checks(context.instance, run.run_id)
        if not check_keys or not context.partition_key or FAILED_RUN_TAG in run.tags:
            return None
        tags = {FAILED_RUN_TAG: run.run_id, "dagster/partition": context.partition_key}
        return dg.RunRequest(run_key=run.run_id, tags=tags, asset_selection=[], asset_check_keys=check_keys)

    return failed_runs


def _list_unevaluated_checks(instance: dg.DagsterInstance, run_id: str) -> list[dg.AssetCheckKey]:
    planned_keys = _fetch_check_keys(instance, run_id, dg.DagsterEventType.ASSET_CHECK_EVALUATION_PLANNED)
    evaluated_keys = _fetch_check_keys(instance, run_id, dg.DagsterEventType.ASSET_CHECK_EVALUATION)
    return list(planned_keys - evaluated_keys)


def _fetch_check_keys(
    instance: dg.DagsterInstance, run_id: str, event_type: dg.DagsterEventType
) -> set[dg.AssetCheckKey]:
    records = instance.get_records_for_run(run_id, of_type=event_type).records
    payloads: list[Any] = [
        event.event_specific_data for record in records if (event := record.event_log_entry.dagster_event)
    ]
    return {dg.AssetCheckKey(payload.asset_key, payload.check_name) for payload in payloads}
