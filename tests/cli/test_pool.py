"""``enns pool`` on three cohorts: counts, log values, and intensities with different class labels."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from enns_pipeline import load_model
from enns_pipeline.pipeline import catalog
from enns_pipeline.pipeline.sources import build_run_spec
from enns_pipeline.registry.store.core import open_store

from ..workspace import FAST_SETTINGS, Workspace, get_latest_materialization, get_partition_keys

LABEL_MAPPING = ["c:ill=case", "c:well=control"]
MEAN_LOG_LEVELS = np.linspace(6, 12, 40)


def make_member_table(seed, value_type, row_count=50):
    """Return a table in which g3 and g7 predict the label. With seed 1 only, g9 does so far more strongly."""
    rng = np.random.default_rng(seed)
    is_case = np.arange(row_count) % 2 == 1
    effects = np.zeros(40)
    effects[[3, 7, 9]] = 0.9, -0.9, 3 * (seed == 1)
    log_values = (
        MEAN_LOG_LEVELS
        + rng.normal(0, 0.7, 40)
        + np.outer(is_case, effects)
        + rng.normal(0, 0.5, (row_count, 40))
    )
    values = {
        "counts": rng.poisson(2**log_values),
        "logged": 0.6 * log_values - 5,
        "intensities": 900 * 2**log_values,
    }[value_type]
    frame = pd.DataFrame(values).add_prefix("g")
    frame.insert(0, "sample", [f"s{row}" for row in range(row_count)])
    return frame.assign(label=np.where(is_case, "case", "control"))


@pytest.fixture(scope="module")
def pool_run(tmp_path_factory):
    with pytest.MonkeyPatch.context() as monkeypatch:
        workspace = Workspace(tmp_path_factory.mktemp("pool")).activate(monkeypatch)
        first, second = make_member_table(1, "counts"), make_member_table(2, "logged")
        second.iloc[:4, 1:41] = np.log2(first.iloc[10:14, 1:41] + 1).to_numpy() * 0.6 - 5
        workspace.write_cohort("a", first)
        workspace.write_cohort("b", second.drop(columns="g20").rename(columns={"g21": "G21"}))
        workspace.write_cohort(
            "c", make_member_table(3, "intensities").replace({"case": "ill", "control": "well"})
        )
        (workspace.data_directory / "all").mkdir()
        workspace.write_cohort_yaml("all", pool=["a", "b", "c"], map_label=LABEL_MAPPING)
        result = workspace.invoke_cli("pool", "all", "a", "b", "c", "--json")
        assert result.exit_code == 0, result.stderr
        yield workspace, json.loads(result.stdout)


def read_report_table(result, name):
    return pd.read_csv(Path(result["report"]).with_name(name))


def test_pool_selects_shared_features_and_scores_each_member_held_out(pool_run):
    _, result = pool_run
    assert set(result["selected"]) == {"g3", "g7"}
    assert (result["n_samples"], result["n_features"], result["classes"]) == (
        150,
        39,
        {"case": 75, "control": 75},
    )
    for member in result["pool"]["members"]:
        assert member["scores"]["auc"]["value"] > 0.85
        assert member["scores"]["brier"]["value"] < 0.2
    transfer = result["pool"]["transfer"]
    assert {name: set(scores) for name, scores in transfer.items()} == {
        "a": {"b", "c"},
        "b": {"a", "c"},
        "c": {"a", "b"},
    }
    assert transfer["c"]["b"]["auc"] > 0.85
    assert read_report_table(result, "lost-features.csv").to_numpy().tolist() == [["g20", "b"]]
    assert "The leading features in each cohort" in Path(result["report"]).read_text()


def test_single_member_effect_is_heterogeneous_and_not_associated(pool_run):
    associations = read_report_table(pool_run[1], "associations.csv").set_index("feature")
    assert associations["associated"][["g3", "g7", "g9"]].tolist() == [True, True, False]
    assert associations["i_squared"]["g9"] > 0.8
    assert associations["effect in a"]["g9"] > 3 * abs(associations["effect in c"]["g9"])


def test_overlapping_samples_are_excluded_from_training_folds(pool_run):
    _, result = pool_run
    assert any(
        text.startswith("b shares 4 samples with a: 's0' (there 's10')") for text in result["warnings"]
    )
    folds = json.loads(Path(result["report"]).with_name("report.json").read_text())["evaluation"]["folds"]
    assert [fold["n_training"] for fold in folds] == [96, 96, 100]


def test_new_cohort_gets_constant_predictions_until_aligned(pool_run):
    workspace, result = pool_run
    new_table = make_member_table(4, "logged")
    new_path = workspace.write_csv("fourth.csv", new_table)
    unaligned = workspace.invoke_cli("validate", "all", new_path)
    assert unaligned.stdout.startswith("Every sample is predicted as")
    assert "pass --align" in unaligned.stderr
    aligned = json.loads(workspace.invoke_cli("validate", "all", new_path, "--align", "--json").stdout)
    assert aligned["metrics"]["brier"] < 0.15
    assert "without their labels" in Path(aligned["report"]).read_text()
    values = new_table.set_index("sample").drop(columns="label")
    probabilities = load_model("all", align=values).predict_proba(values)
    np.testing.assert_allclose(probabilities, aligned["held_out"]["repeats"][0]["outputs"], atol=1e-6)
    config = {"ops": {"external_validation": {"config": {"file": str(new_path), "align": True}}}}
    assert workspace.materialize(["external_validation"], "all", config).success
    with workspace.open_instance() as instance:
        scores = get_latest_materialization(instance, "external_validation", "all").metadata["scores"].value
    assert scores[str(new_path)]["brier"] == pytest.approx(aligned["metrics"]["brier"])
    assert len(result["selected"]) + len(result["reference_features"]) <= 17


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("other", "a", "nobody"), "member nobody cannot be used. There is no cohort 'nobody'"),
        (("other", "a", "c"), "a has 'case', 'control', and c has 'ill', 'well'"),
        (("other", "a", "c", "--map-label", "sick=case"), "matches no member's class"),
        (("other", "a", "dose"), "different outcomes"),
        (("other", "a", "broken"), "member broken cannot be used"),
        (("other", "a", "all"), "It is a pool itself"),
        (("other", "a", "twin"), "no sample that a lacks"),
        (("other", "a"), "two or more members"),
        (("a", "b", "c"), "a is a cohort, not a pool"),
    ],
)
def test_invalid_pool_is_rejected_and_models_are_preserved(arguments, message, pool_run):
    workspace, _ = pool_run
    workspace.write_cohort("dose", make_member_table(5, "logged").assign(label=np.arange(50) / 7))
    workspace.write_cohort("broken", make_member_table(6, "logged"), target="absent")
    workspace.write_cohort("twin", make_member_table(1, "counts"))
    result = workspace.invoke_cli("pool", *arguments)
    assert (result.exit_code, message in result.stderr) == (1, True), result.stderr
    assert catalog.find_entry(open_store(), "other") is None
    assert workspace.glob_store("cohorts/all/models/v1")


def test_pool_links_members_and_is_scheduled_after_member_change(pool_run):
    workspace, _ = pool_run
    with workspace.open_instance() as instance:
        members = get_latest_materialization(instance, "source_files", "all").metadata["members"].value
    assert "[b](/assets/source_files?view=partitions&partition=b)" in members
    assert "all" not in get_partition_keys(workspace.evaluate_schedule())
    previous_version = build_run_spec("all", catalog.require_entry(open_store(), "all")).source_version
    workspace.write_cohort_yaml("c", zero_as_missing=True)
    assert (
        build_run_spec("all", catalog.require_entry(open_store(), "all")).source_version != previous_version
    )
    assert "all" in get_partition_keys(workspace.evaluate_schedule())
    workspace.write_cohort("d", make_member_table(7, "logged"))
    workspace.write_cohort_yaml(
        "all", pool=["a", "b", "c", "d"], map_label=LABEL_MAPPING, n_bootstraps=FAST_SETTINGS["n_bootstraps"]
    )
    result = workspace.run("all")
    assert (result["n_samples"], result["version"]) == (200, 2)
    assert "held out from both" in result["gate"]["reason"]


def test_panel_size_limit_includes_reference_features(workspace):
    rng = np.random.default_rng(0)
    log_values = rng.normal(8, 0.5, (300, 120))
    counts = pd.DataFrame(rng.poisson(2**log_values)).add_prefix("g").rename(index="s{}".format)
    frame = counts.assign(label=log_values[:, :60].sum(axis=1)).reset_index(names="sample")
    workspace.write_cohort("counts", frame, n_features=None, panel_tolerance=0.0)
    result = workspace.run("counts")
    assert 45 <= len(result["selected"]) + len(result["reference_features"]) <= 50
    folds = json.loads(Path(result["report"]).with_name("report.json").read_text())["evaluation"]["folds"]
    assert max(fold["n_panel"] for fold in folds) <= 35
