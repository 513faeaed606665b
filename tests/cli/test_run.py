"""``enns run``, end to end."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from enns_pipeline import ENNSSelector, load_model
from enns_pipeline.pipeline import catalog
from enns_pipeline.registry.store.core import open_store

from ..workspace import TRAINING_ASSETS, build_flags, get_latest_materialization, make_table


def test_json_output_describes_cohort_selection_and_artifacts(session_run_result):
    assert session_run_result["task"] == "classification"
    assert (session_run_result["n_samples"], session_run_result["n_features"]) == (60, 20)
    assert session_run_result["classes"] == {"case": 30, "control": 30}
    assert sorted(session_run_result["selected"]) == sorted(session_run_result["confirmed"]) == ["g3", "g7"]
    assert session_run_result["metrics"]["auc"] > 0.8
    assert {"accuracy", "f1"} <= set(session_run_result["metrics"])
    assert "g3" in Path(session_run_result["report"]).read_text()
    features = make_table(9).drop(columns=["sample", "label"])
    assert (load_model(session_run_result["model"]).predict(features) == make_table(9)["label"]).mean() > 0.75


def test_class_threshold_applies_to_positive_class_that_sorts_first(workspace):
    flags = build_flags(class_threshold=0.2, positive_class="case")
    result = workspace.run(
        workspace.write_csv("study.csv", make_table(1, signal=1)), "--target", "label", *flags
    )
    X_new = make_table(9).drop(columns=["sample", "label"])
    model = load_model(result["model"])
    held_out = pd.read_csv(f"{Path(result['report']).parent}-samples/predictions.csv")
    for predicted, probability in (
        (model.predict(X_new), np.asarray(model.predict_proba(X_new))[:, 0]),
        (held_out["predicted"], held_out.filter(like="case").squeeze()),
    ):
        assert ((probability > 0.2) & (probability < 0.8)).any()
        np.testing.assert_array_equal(predicted == "case", probability > 0.2)


def test_run_records_versions_and_metadata_in_instance(trained_workspace, session_run_result):
    with trained_workspace.open_instance() as instance:
        materializations = {
            name: get_latest_materialization(instance, name, "one") for name in TRAINING_ASSETS
        }
        bootstrap = get_latest_materialization(instance, "bootstrap_selection", "9|one")
    for materialization in materializations.values():
        assert materialization.tags["dagster/data_version_is_user_provided"] == "true"
        assert materialization.tags["dagster/code_version"]
    assert materializations["validated_matrix"].metadata["features"].value == 20
    assert "g3" in bootstrap.metadata["picks"].value
    assert "| g3 |" in materializations["selection_set"].metadata["votes"].value
    network = materializations["l1_network"].metadata
    assert ("sparsity" in network) == (network["hidden layers"].value == "used")
    report = materializations["evaluation_report"].metadata
    assert "associated" in report["verdict"].value
    assert report["open the page with"].value == "enns report one --version 1"
    assert "AUC" in report["scores"].value
    assert (report["report"].value, report["summary"].value) == (
        "/reports/one/v1",
        session_run_result["verdict"],
    )
    assert report["auc"].value == round(session_run_result["metrics"]["auc"], 3)
    assert [record.data["feature"] for record in report["panel"].records] == session_run_result["selected"]
    for name, column in (("validated_matrix", "label"), ("selection_set", "feature")):
        assert materializations[name].metadata["dagster/column_schema"].schema.columns[0].name == column
    assert "data:image/png" in report["plot"].value


def test_unchanged_run_computes_nothing_and_does_not_import_torch(trained_workspace, session_run_result):
    script = (
        "import sys; from enns_pipeline.cli.main import main; "
        "main(['run', 'one', '--json'], standalone_mode=False); "
        "print('loaded:', [name for name in ('torch', 'sklearn') if name in sys.modules], file=sys.stderr)"
    )
    process = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    rerun_result = json.loads(process.stdout)
    assert (rerun_result["version"], rerun_result["metrics"]) == (1, session_run_result["metrics"])
    assert "Selecting features" in process.stderr
    assert "DEBUG" not in process.stderr
    assert process.stderr.endswith("loaded: []\n")
    assert not [step for step in trained_workspace.get_last_run_steps() if step.endswith("]")]


def test_increasing_n_bootstraps_computes_only_missing_bootstraps(trained_workspace):
    modification_times = {
        path: path.stat().st_mtime_ns for path in trained_workspace.glob_store("**/bootstraps/*/*.json")
    }
    summary = trained_workspace.invoke_cli("run", "one", "--n-bootstraps", 12).stdout
    assert [step for step in trained_workspace.get_last_run_steps() if "run_bootstraps" in step] == [
        "selection_set.run_bootstraps[10_to_11]"
    ]
    assert len(modification_times) == 10
    assert modification_times == {path: path.stat().st_mtime_ns for path in modification_times}
    for expected in ("\n  g3 ", "Held-out scores", "AUC", "positive class is case", "v2/report.html"):
        assert expected in summary


@pytest.mark.usefixtures("short_dnp_stages")
def test_further_voting_rounds_match_selector(workspace):
    frame, paper_settings = make_table(4), {"method": "paper", "n_features": 6, "vote_threshold": 0.9}
    result = workspace.run(
        workspace.write_csv("a.csv", frame), "--target", "label", *build_flags(**paper_settings)
    )
    selector = ENNSSelector(**paper_settings, n_bootstraps=10, random_state=0)
    selector.fit(frame.drop(columns=["sample", "label"]), frame["label"])
    assert workspace.glob_store("**/bootstraps/*/round-1-*.json"), "the vote should need a second round"
    assert result["selected"] == [f"g{column}" for column in selector.selection_.ranking[:6]]


def test_empty_selection_is_reported_and_file_is_registered(workspace):
    noise = make_table(5).assign(label=make_table(6)["g0"])
    path = workspace.write_csv("[red]noise.csv", noise)
    result = workspace.invoke_cli(
        "run", path, "--target", "label", *build_flags(n_features=None, max_features=3)
    )
    assert result.exit_code == 0
    assert "No feature was selected" in result.stdout
    rerun_result = workspace.run("red_noise")
    assert (rerun_result["selected"], rerun_result["confirmed"], rerun_result["version"]) == ([], [], 1)
    assert {"rmse", "mae", "mape", "r2"} <= set(rerun_result["metrics"])
    assert catalog.list_present_cohorts(open_store()) == ["red_noise"]


def test_invalid_input_gives_one_error_and_preserves_results(trained_workspace):
    expected_contents = {
        path: path.read_bytes() for path in trained_workspace.glob_store("cohorts/one/[mrd]*/*/*")
    }
    result = trained_workspace.invoke_cli("run", "one", "--target", "lable", "--json")
    assert (result.exit_code, result.stdout) == (1, "")
    assert result.stderr.count("Error:") == 1
    assert "Did you mean 'label'?" in result.stderr
    assert expected_contents
    assert expected_contents == {
        path: path.read_bytes() for path in trained_workspace.glob_store("cohorts/one/[mrd]*/*/*")
    }


def test_unavailable_cuda_device_is_rejected(trained_workspace):
    if pytest.importorskip("torch").cuda.is_available():
        pytest.skip("this machine has a GPU")
    result = trained_workspace.invoke_cli("run", "one", "--device", "cuda")
    assert result.exit_code == 1
    assert "cuda" in result.stderr.partition("Error:")[2].lower()


def test_corrupt_artifacts_are_reported_and_recomputed(trained_workspace, session_run_result):
    corrupt_paths = [
        *trained_workspace.glob_store("cohorts/one/reports/v1/report.html"),
        trained_workspace.glob_store("**/folds/*.json")[0],
    ]
    for path in corrupt_paths:
        path.write_bytes(path.read_bytes().replace(b"0", b"1"))
    result = trained_workspace.invoke_cli("run", "one", "--json")
    assert json.loads(result.stdout)["metrics"] == session_run_result["metrics"]
    for path in corrupt_paths:
        assert f"{path} is damaged" in result.stderr
    assert len([step for step in trained_workspace.get_last_run_steps() if "run_folds" in step]) == 1


def test_large_table_is_stored_as_float32_and_overlap_is_still_detected(
    workspace, session_run_result, monkeypatch
):
    monkeypatch.setattr("enns_pipeline.io.cohort.MAX_FLOAT64_CELLS", 0)
    workspace.write_cohort("one", make_table(1))
    result = workspace.run("one")
    (matrix_path,) = workspace.glob_store("**/matrices/*/values.parquet")
    assert set(pd.read_parquet(matrix_path).dtypes) == {np.dtype(np.float32)}
    assert (result["digest"], result["selected"]) == (
        session_run_result["digest"],
        session_run_result["selected"],
    )
    assert result["metrics"] == pytest.approx(session_run_result["metrics"], abs=1e-3)
    overlapping_table = pd.concat([make_table(1)[:10].assign(sample=list("abcdefghij")), make_table(2)])
    validation = json.loads(
        workspace.invoke_cli(
            "validate", "one", workspace.write_csv("new.csv", overlapping_table), "--json"
        ).stdout
    )
    assert list(validation["shared_samples"]) == list("abcdefghij")
