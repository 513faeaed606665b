"""Tests of how the report presents batch effects and missing values."""

import re

import numpy as np
import pytest

from benchmarks.study_designs import simulate_artifact_study, simulate_missing_values


@pytest.fixture(scope="module")
def batch_reports(make_report):
    """Reports of a study confounded by batch: unadjusted, and with the batch as the site."""
    study = simulate_artifact_study("batch", 0, n_features=100)
    sheet = study.sheet.astype(str)
    design = {"descriptors": {name: sheet[name].tolist() for name in ("sex", "batch", "bmi")}}
    X, y = study.features.to_numpy(), sheet["y"].to_numpy(str)

    def build_batch_report(**extra_design):
        return make_report(X, y, None, design | extra_design, baselines=(), panel_sizes=())

    return build_batch_report(), build_batch_report(sites=sheet["batch"].to_numpy())


def test_confounding_batch_appears_in_headline_table_and_plot(batch_reports):
    result = batch_reports[0]
    assert re.search(
        r"but [0-2] of the \d\d associations remains? after adjusting for “batch”\.$",
        result.contents["verdict"]["headline"],
    )
    top_candidate = result.read_table("explanations.csv").iloc[0]
    assert (top_candidate["candidate"], top_candidate["can_explain"]) == ("batch", True)
    assert top_candidate["associations_surviving"] <= 2 < 20 < top_candidate["n_associations"]
    assert top_candidate["score_alone"] == pytest.approx(0.7, abs=0.06)
    assert b"By batch" in result.report.files["figure-components.svg"]
    assert "Other explanations" in result.page


def test_batch_as_site_removes_findings(batch_reports):
    contents = batch_reports[1].contents
    assert contents["n_associated"] <= 2
    assert not contents["evaluation"]["predicts"]
    assert "after adjusting" not in contents["verdict"]["headline"]


def test_detection_counts_and_censored_effects_are_reported(make_report):
    study = simulate_missing_values("below a limit", 0.4, 0, n_features=200)
    X, y = study.features.to_numpy(copy=True), study.sheet["y"].to_numpy(str)
    X[:, -1] = np.where((y == "case") & (np.arange(60) > 5), 2.0**20 + 1e4 * np.arange(60), np.nan)
    result = make_report(X, y, None, {"positive_class": "case"}, baselines=(), panel_sizes=())
    assert "detected in 27 of 30 case and 0 of 30 control" in result.page
    assert "below the limit of detection" in result.page
    assert "g199" in result.contents["selected"]
    assert "score test of detection" in result.contents["methods"]
    table = result.read_table("associations.csv").set_index("feature")
    assert table["n_measured"]["g199"] == 27
    assert set(result.contents["preprocessing"]["dropped_missing"]) & set(table.index)
