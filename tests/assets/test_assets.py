"""Materialization of individual assets, as launched from the UI."""

import dagster as dg
import pandas as pd
import pytest
from enns_pipeline.assets.definitions import defs
from enns_pipeline.assets.partitions import COHORT, add_partitions

from enns_pipeline import load_model
from enns_pipeline.registry.model_registry import ModelRegistry
from enns_pipeline.registry.store.core import open_store

from ..workspace import (
    FAST_SETTINGS,
    TRAINING_ASSETS,
    get_failure_message,
    get_latest_materialization,
    make_table,
)
from .ui_state import get_check_statuses

INGESTION_ASSETS = ["source_files", "validated_matrix"]


def add_cohort_partitions(workspace, *names):
    with workspace.open_instance() as instance:
        add_partitions(instance, COHORT, list(names))


def test_failed_validation_blocks_later_runs(trained_workspace):
    invalid_table = make_table(1)
    invalid_table.loc[4, "g2"] = float("inf")
    trained_workspace.write_cohort("one", invalid_table)
    result = trained_workspace.materialize([*INGESTION_ASSETS, "selection_set"], "one")
    check = trained_workspace.get_last_run_checks()["matrix_is_valid"]
    assert (check.passed, check.blocking) == (False, True)
    assert "g2" in check.description
    assert not any(step.startswith("selection_set") for step in trained_workspace.get_last_run_steps())
    later_result = trained_workspace.materialize(["l1_network"], "one")
    assert (
        get_failure_message(later_result)
        == f"The data of cohort one failed validation: {get_failure_message(result)}"
    )


def run_training_job(workspace, cohort, **settings):
    add_cohort_partitions(workspace, cohort)
    config = {
        "resources": {"settings": {"config": settings}},
        "loggers": {"console": {"config": {"log_level": "CRITICAL"}}},
    }
    with workspace.open_instance() as instance:
        job = defs().resolve_job_def("train_cohort")
        return job.execute_in_process(config, instance, partition_key=cohort, raise_on_error=False)


def list_check_statuses(workspace, cohort):
    with workspace.open_instance() as instance:
        return list(get_check_statuses(instance, cohort).values())


def test_launchpad_settings_register_and_correct_new_cohort(workspace):
    workspace.write_csv("data/new table.csv", make_table(1))
    result = run_training_job(workspace, "new_table")
    assert "'new table.csv' needs a target" in get_failure_message(result)
    assert list_check_statuses(workspace, "new_table") == []
    result = run_training_job(workspace, "study", files=["new table.csv"], target="outcome")
    assert "`target`" in get_failure_message(result)
    assert "--" not in get_failure_message(result)
    assert list_check_statuses(workspace, "study") == ["FAILED"]
    assert "--target" in workspace.invoke_cli("run", "study").stderr
    result = run_training_job(
        workspace, "study", target="label", **FAST_SETTINGS | {"baselines": [], "panel_sizes": []}
    )
    assert list_check_statuses(workspace, "study") == ["SUCCEEDED"] * 8
    assert ModelRegistry(open_store(), "study").get_current_number() == 1
    assert not workspace.evaluate_schedule()


def test_assets_load_as_their_data_outside_a_run(trained_workspace, session_run_result):
    with trained_workspace.open_instance() as instance:
        matrix, votes, model, scores = (
            defs().load_asset_value(dg.AssetKey(name), partition_key="one", instance=instance)
            for name in TRAINING_ASSETS[1:]
        )
    table = make_table(1).set_index("sample")
    pd.testing.assert_frame_equal(
        matrix, table, check_dtype=False, check_index_type=False, check_column_type=False
    )
    assert (len(votes), set(votes.query("confirmed")["feature"])) == (20, {"g3", "g7"})
    assert list(model.predict(table)) == list(load_model("one").predict(table))
    assert scores == session_run_result["metrics"]


def test_findings_become_non_blocking_checks(trained_workspace):
    frame = make_table(1)
    trained_workspace.write_cohort(
        "one", frame.assign(copy_of_label=(frame["label"] == "case") * 5.0 + frame["g0"] / 10)
    )
    assert trained_workspace.materialize(INGESTION_ASSETS, "one").success
    checks = trained_workspace.get_last_run_checks()
    assert [name for name, check in checks.items() if not check.passed] == ["no_label_leak"]
    assert "copy_of_label" in checks["no_label_leak"].description
    assert checks["no_label_leak"].partition == "one"
    assert "have changed since" in get_failure_message(trained_workspace.materialize(["l1_network"], "one"))


def test_bootstrap_range_spans_cohorts_and_isolates_failure(trained_workspace):
    add_cohort_partitions(trained_workspace, "unread")
    record_path = trained_workspace.glob_store("**/bootstraps/*/round-0-3.json")[0]
    expected_bytes = record_path.read_bytes()
    record_path.unlink()
    range_tags = {
        "dagster/asset_partition_range_start": "3|one",
        "dagster/asset_partition_range_end": "4|unread",
    }
    result = trained_workspace.materialize(["bootstrap_selection"], tags=range_tags)
    with trained_workspace.open_instance() as instance:
        entries = instance.all_logs(result.run_id, of_type=dg.DagsterEventType.ASSET_MATERIALIZATION)
    assert {entry.dagster_event.partition for entry in entries} == {"3|one", "4|one"}
    assert "Cohort unread has no source_files yet" in get_failure_message(result)
    assert record_path.read_bytes() == expected_bytes


@pytest.mark.parametrize(
    ("asset", "settings", "message"),
    [
        ("selection_set", {"target": "g0"}, "target changes how the files are read"),
        ("evaluation_report", {"folds": 3}, "Include l1_network in the run"),
    ],
)
def test_override_of_upstream_setting_is_rejected(trained_workspace, asset, settings, message):
    result = trained_workspace.materialize([asset], "one", {"resources": {"settings": {"config": settings}}})
    assert message in get_failure_message(result)


def test_stage_uses_its_compute_settings(trained_workspace, monkeypatch):
    # Imported here, so that collecting this module does not load torch.
    from enns_pipeline.fitting.fit import fit_enns

    compute_settings = []

    def record_compute(*args, **kwargs):
        compute_settings.append(kwargs["compute"])
        return fit_enns(*args, **kwargs)

    monkeypatch.setattr("enns_pipeline.fitting.fit.fit_enns", record_compute)
    trained_workspace.write_operations_yaml(
        selection={"memory_mb": 11}, training={"memory_mb": 22, "threads": 5}
    )
    config = {"settings": {"config": {"max_epochs": 5}}, "compute": {"config": {"training": {"threads": 1}}}}
    assert trained_workspace.materialize(["l1_network"], "one", {"resources": config}).success
    assert [(compute.memory_mb, compute.threads) for compute in compute_settings] == [(22, 1)]
    with trained_workspace.open_instance() as instance:
        metadata = get_latest_materialization(instance, "l1_network", "one").metadata
    assert (metadata["version"].value, metadata["device"].value in ("cpu", "cuda", "mps")) == (2, True)


def test_external_validation_selects_cohorts_with_same_target(trained_workspace):
    trained_workspace.write_cohort("two", make_table(2))
    trained_workspace.write_cohort("narrow", make_table(3).drop(columns="g3"))
    trained_workspace.write_cohort("unrelated", make_table(4), target="g0")
    result = trained_workspace.materialize(["external_validation"], "one")
    metadata = result.asset_materializations_for_node("external_validation")[0].metadata
    assert list(metadata["scores"].value) == ["two"]
    assert metadata["scores"].value["two"]["auc"] > 0.8
    check = trained_workspace.get_last_run_checks()["new_samples_are_comparable"]
    assert not check.passed
    assert "narrow" in check.description
    assert "g3" in check.description


def test_external_validation_fails_if_every_sample_is_refused(trained_workspace):
    table = make_table(2)
    trained_workspace.write_cohort("two", table.assign(**table.filter(like="g") * 1000 + 1e6))
    message = get_failure_message(trained_workspace.materialize(["external_validation"], "one"))
    assert "two: No sample can be scored." in message


def test_external_validation_of_file_flags_training_samples(trained_workspace):
    config = {"ops": {"external_validation": {"config": {"file": "one/matrix.csv"}}}}
    assert trained_workspace.materialize(["external_validation"], "one", config).success
    assert "training" in trained_workspace.get_last_run_checks()["new_samples_are_comparable"].description
