"""Individual ticks of the sensor and the schedule. test_ui.py runs the sensor under a real daemon."""

import os
import shutil
from functools import cache

import dagster as dg
import pytest
from enns_pipeline.assets.definitions import defs

from enns_pipeline.pipeline.cohort_registration import register_cohort
from enns_pipeline.pipeline.file_debounce import FileDebouncer
from enns_pipeline.pipeline.sources import FileSnapshot
from enns_pipeline.registry.store.core import open_store

from ..workspace import get_latest_materialization, get_partition_keys, make_table
from .ui_state import get_stale_status


@pytest.fixture
def workspace(trained_workspace):
    """The trained workspace, with no settle time for the sensor."""
    trained_workspace.write_operations_yaml(sensor={"settle_seconds": 0})
    return trained_workspace


@pytest.fixture
def instance(workspace):
    with workspace.open_instance() as instance:
        yield instance


@pytest.fixture
def run_tick(instance):
    """A function that evaluates one sensor tick and, like the daemon, stores its cursor and events."""
    cursor = None
    # A test may edit operations.yaml before its first tick.
    load_repository = cache(lambda: defs().get_repository_def())

    def evaluate_tick():
        nonlocal cursor
        repository = load_repository()
        with dg.build_sensor_context(
            instance, cursor, repository_def=repository, instance_ref=instance.get_ref()
        ) as context:
            result = repository.get_sensor_def("cohort_files").evaluate_tick(context)
        for event in result.asset_events:
            instance.report_runless_asset_event(event)
        cursor = result.cursor
        return result

    return evaluate_tick


def run_until_settled(run_tick):
    """Run the tick that first sees a change, and return the result of the next one."""
    assert not run_tick().run_requests
    return run_tick()


def test_sensor_registers_and_runs_new_cohort_once(workspace, instance, run_tick):
    workspace.write_cohort("two", make_table(2), n_bootstraps=12)
    workspace.write_cohort("not a name", make_table(3))
    assert get_partition_keys(run_until_settled(run_tick).run_requests) == ["two"]
    assert not run_tick().run_requests
    assert instance.get_dynamic_partitions("cohort") == ["one", "two"]
    assert len(instance.get_dynamic_partitions("bootstrap")) == 12


def test_sensor_waits_while_file_grows(workspace, run_tick):
    for row_count in (20, 40, 60):
        workspace.write_cohort("two", make_table(2).head(row_count))
        result = run_tick()
        assert not result.run_requests
        assert "two to stop changing" in result.skip_message
    assert get_partition_keys(run_tick().run_requests) == ["two"]


def test_debouncer_waits_settle_seconds_even_with_future_modification_time():
    for last_modified, expected_time in ((100, 120), (10, 101), (9999, 120)):
        state, settled_times = {}, []
        for now in (100, 101, 119, 120, 500):
            debouncer = FileDebouncer(state, settle_seconds=20, now=now)
            settled_times += [now] * debouncer.detect_settled_change(
                "one", FileSnapshot("same", last_modified)
            )
            state = debouncer.state
        assert settled_times == [expected_time]


def test_sensor_reruns_changed_but_not_touched_cohort(workspace, run_tick):
    run_until_settled(run_tick)
    os.utime(workspace.data_directory / "one" / "matrix.csv")
    result = run_until_settled(run_tick)
    assert (result.run_requests, result.asset_events) == ([], [])
    workspace.write_cohort("one", make_table(8))
    result = run_until_settled(run_tick)
    assert get_partition_keys(result.run_requests) == ["one"]
    assert result.run_requests[0].asset_selection is None


def test_sensor_only_marks_cohort_stale_without_rerun_changed(workspace, instance, run_tick):
    workspace.write_operations_yaml(sensor={"settle_seconds": 0, "rerun_changed": False})
    workspace.write_cohort("one", make_table(8))
    (request,) = run_until_settled(run_tick).run_requests
    assert (request.partition_key, request.asset_selection) == ("one", [dg.AssetKey("source_files")])
    assert get_stale_status(instance, "evaluation_report", "one") == "FRESH"
    assert workspace.materialize(["source_files"], "one").success
    assert get_stale_status(instance, "evaluation_report", "one") == "STALE"
    assert get_partition_keys(workspace.evaluate_schedule()) == ["one"]


def test_sensor_reports_each_input_that_is_not_a_cohort(workspace, instance, run_tick):
    workspace.write_cohort("not a name", make_table(3))
    for name in ("new table.csv", "one.csv", "bare/matrix.csv", "README.txt", ".hidden/matrix.csv"):
        workspace.write_csv(f"data/{name}", make_table(3))
    result = run_tick()
    expected_messages = [
        ("bare", "'bare' has no cohort.yaml"),
        ("new_table", "'new table.csv' needs a target"),
        (None, "'not a name' cannot name a cohort"),
        (None, "'one.csv' is ignored: the name one is in use"),
    ]
    for event, (partition, message) in zip(result.asset_events, expected_messages, strict=True):
        assert (event.partition, message in event.description) == (partition, True)
    result = run_tick()
    assert (result.run_requests, result.asset_events) == ([], [])
    assert all(message in result.skip_message for _, message in expected_messages)
    assert set(instance.get_dynamic_partitions("cohort")) == {"one", "bare", "new_table"}
    assert "needs a target" in get_latest_materialization(instance, "source_files", "new_table").metadata


def test_sensor_trains_directory_that_gets_its_settings_later(workspace, run_tick):
    workspace.write_operations_yaml(sensor={"settle_seconds": 0, "rerun_changed": False})
    workspace.write_csv("data/two/matrix.csv", make_table(2))
    assert run_tick().asset_events
    workspace.write_cohort_yaml("two")
    assert get_partition_keys(run_until_settled(run_tick).run_requests) == ["two"]


@pytest.mark.parametrize(("seed", "expected_status"), [(1, "FRESH"), (8, "STALE")])
def test_bootstraps_are_stale_only_if_matrix_changed(workspace, instance, run_tick, seed, expected_status):
    workspace.write_cohort("one", make_table(seed))
    assert workspace.materialize(["source_files", "validated_matrix"], "one").success
    run_tick()
    partition_key = dg.MultiPartitionKey({"cohort": "one", "bootstrap": "9"})
    assert get_stale_status(instance, "bootstrap_selection", partition_key) == expected_status
    assert get_stale_status(instance, "selection_set", "one") == expected_status
    assert not run_tick().asset_events


def test_invalid_cohort_is_not_retried_until_changed(workspace, run_tick):
    workspace.write_cohort("two", make_table(2), tagret="label")
    assert get_partition_keys(run_until_settled(run_tick).run_requests) == ["two"]
    assert not workspace.materialize(["source_files"], "two").success
    assert not run_tick().run_requests
    assert not workspace.evaluate_schedule()
    workspace.write_cohort_yaml("two")
    assert get_partition_keys(run_until_settled(run_tick).run_requests) == ["two"]


@pytest.mark.parametrize("change", ["data", "settings", "code"])
def test_schedule_retrains_only_after_change(workspace, monkeypatch, change):
    assert not workspace.evaluate_schedule()
    if change == "data":
        workspace.write_cohort("one", make_table(8))
    elif change == "settings":
        workspace.write_cohort_yaml("one", folds=3)
    else:
        monkeypatch.setattr("enns_pipeline.pipeline.sources.get_stage_version", lambda: "next")
    assert get_partition_keys(workspace.evaluate_schedule()) == ["one"]


def test_cohort_registered_as_file_is_scheduled_but_not_sensed(workspace, run_tick):
    with register_cohort(
        open_store(), [str(workspace.write_csv("loose.csv", make_table(3)))], {"target": "label"}, None
    ):
        pass
    assert not run_until_settled(run_tick).run_requests
    assert get_partition_keys(workspace.evaluate_schedule()) == ["loose"]


def test_schedule_skips_running_or_repeatedly_failing_cohort(workspace, instance):
    workspace.write_cohort_yaml("one", folds=3)
    repository = defs().get_repository_def()
    job = repository.get_job("replicate_features")  # Any job works, and this one is fast to plan.

    def evaluate_schedule():
        with dg.build_schedule_context(instance, repository_def=repository) as context:
            return repository.get_schedule_def("retrain_changed").evaluate_tick(context).run_requests

    for _ in range(3):
        (request,) = evaluate_schedule()
        run = instance.create_run_for_job(job, tags=request.tags)
        assert not evaluate_schedule()
        instance.report_run_failed(run)
    assert not evaluate_schedule()


def test_schedule_skips_cohort_that_a_manual_run_is_training(workspace, instance):
    workspace.write_cohort_yaml("one", folds=3)
    assert workspace.materialize(["source_files"], "one").success
    assert workspace.evaluate_schedule()
    instance.add_run(dg.DagsterRun("train_cohort", tags={"dagster/partition": "one"}))
    assert not workspace.evaluate_schedule()


def test_removed_cohort_is_skipped(workspace, run_tick):
    shutil.rmtree(workspace.data_directory / "one")
    assert not run_until_settled(run_tick).run_requests
    assert not workspace.evaluate_schedule()
