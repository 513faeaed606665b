"""The sensor ``failed_runs``. test_ui.py runs it under a real daemon."""

import dagster as dg
import pytest
from enns_pipeline.assets import failures
from enns_pipeline.assets.definitions import defs
from enns_pipeline.assets.partitions import COHORT, add_partitions

from ..workspace import TRAINING_ASSETS, make_table
from .ui_state import get_check_statuses

QUIET_CONFIG = {"loggers": {"console": {"config": {"log_level": "CRITICAL"}}}}


def evaluate_sensor(instance, run_id):
    (entry,) = instance.all_logs(run_id, of_type=dg.DagsterEventType.RUN_FAILURE)
    run = instance.get_run_by_id(run_id)
    context = dg.build_run_status_sensor_context(
        "failed_runs", entry.dagster_event, instance, run, partition_key=run.tags.get("dagster/partition")
    )
    return defs().resolve_sensor_def("failed_runs")(context.for_run_failure())


@pytest.mark.parametrize(
    ("cohort", "settings", "expected_statuses"),
    [
        ("two", {"tagret": "label"}, ["SKIPPED"] * 9),
        ("two", {"target": "outcome"}, ["FAILED", *["SKIPPED"] * 8]),
        # The earlier matrix and report are still the latest materializations.
        ("one", {"tagret": "label"}, [*["SKIPPED"] * 2, *["SUCCEEDED"] * 7]),
    ],
)
def test_checks_that_a_failed_run_did_not_reach_are_not_failed(
    trained_workspace, cohort, settings, expected_statuses
):
    trained_workspace.write_cohort(cohort, make_table(1), **settings)
    with trained_workspace.open_instance() as instance:
        add_partitions(instance, COHORT, [cohort])
        result = trained_workspace.materialize([*TRAINING_ASSETS, "external_validation"], cohort)
        request = evaluate_sensor(instance, result.run_id)
        job = defs().resolve_job_def("update_checks")
        job.get_subset(asset_check_selection=set(request.asset_check_keys)).execute_in_process(
            QUIET_CONFIG, instance, tags=request.tags
        )
        assert sorted(get_check_statuses(instance, cohort).values()) == expected_statuses


def test_failure_outside_a_step_is_posted_once_and_requests_no_run(trained_workspace, monkeypatch):
    notifications = []
    monkeypatch.setattr(failures, "notify_failure", lambda *arguments: notifications.append(arguments))
    with trained_workspace.open_instance() as instance:
        run = instance.add_run(dg.DagsterRun("train_cohort", tags={"dagster/partition": "one"}))
        instance.report_run_failed(run)
        assert [evaluate_sensor(instance, run.run_id) for _ in range(2)] == [None, None]
    assert notifications == [("one", run.run_id)]
