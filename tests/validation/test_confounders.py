"""Biological confounders, which are reported but not adjusted for, and ``--adjust``."""

import numpy as np
import pytest

from benchmarks.studies.artefacts import prepare_study
from benchmarks.study_designs import simulate_artifact_study
from enns_pipeline import EnnsError
from enns_pipeline.preprocessing.measurements import Measurements
from enns_pipeline.preprocessing.training_set import prepare_training_set
from enns_pipeline.registry.schemas import export_preprocessor, restore_preprocessor
from enns_pipeline.validation.confounders.analysis import analyze_confounders
from enns_pipeline.validation.confounders.messages import format_adjustment_flags, format_confounder_clause

STUDY_ARGUMENTS = ("features.csv", "--labels", "samples.csv", "--target", "y")


def test_biological_confounder_is_reported_without_adjustment(tmp_path, check_json):
    simulate_artifact_study("age", 0, n_samples=160).write(tmp_path)
    result = check_json(*STUDY_ARGUMENTS)
    [warning] = result["warnings"]
    assert result["design"] == []
    assert warning["message"].startswith("The label is confounded with 'years'")
    assert "--forced" not in warning["message"]
    assert not check_json(*STUDY_ARGUMENTS, "--forced", "years")["warnings"]


@pytest.mark.parametrize(("drop_patterns", "is_in_headline"), [((), True), (("sc*",), False)])
def test_column_that_defines_the_label_is_never_suggested(drop_patterns, is_in_headline):
    study = simulate_artifact_study("age", 0, n_features=200)
    study.sheet["score"] = study.sheet.pop("years")
    study.sheet["y"] = np.where(study.sheet["score"] > 60, "case", "control")
    cohort, settings = prepare_study(study)
    confounders = analyze_confounders(cohort, Measurements.from_cohort(cohort, settings), settings.fdr)
    assert (confounders[0].candidate.name, confounders[0].is_explanatory) == ("score", True)
    assert format_adjustment_flags(confounders[0], drop_patterns) == ""
    assert ("“score”" in format_confounder_clause(confounders, drop_patterns)) is is_in_headline


def test_label_alias_is_ignored_but_identical_batch_is_reported(tmp_path, check_json):
    study = simulate_artifact_study(None, 0)
    study.sheet["tissue"] = "blood of a " + study.sheet["y"]
    study.write(tmp_path)
    assert not check_json(*STUDY_ARGUMENTS)["warnings"]
    study.sheet["tissue"] = np.where(study.sheet["y"] == "case", "frozen", "fresh")
    study.write(tmp_path)
    [warning] = check_json(*STUDY_ARGUMENTS)["warnings"]
    assert "too close to the label" in warning["message"]


@pytest.mark.parametrize("artifact", ["ancestry", "depth"])
def test_adjustment_is_fitted_on_training_rows_and_round_trips(artifact, tmp_path):
    cohort, settings = simulate_artifact_study(artifact, 0).read(tmp_path, adjust=(artifact,))
    is_case = (cohort.labels == "case").to_numpy()

    def compute_mean_squared_z(X):
        z = (X[is_case[:60]].mean() - X[~is_case[:60]].mean()) / X.std() * np.sqrt(60 / 4)
        return np.square(z).mean()

    preprocessor, X, _, _ = prepare_training_set(cohort, settings, np.arange(60))
    unadjusted = prepare_training_set(cohort, settings.model_copy(update={"adjust": ()}), np.arange(60)).X
    assert compute_mean_squared_z(X) < 1 < compute_mean_squared_z(unadjusted)
    restored = restore_preprocessor(*export_preprocessor(preprocessor))
    np.testing.assert_allclose(restored.transform(cohort.features[:60]), X, atol=1e-6)
    with pytest.raises(EnnsError, match="needs"):
        restored.transform(cohort.features.iloc[:, :50])


def test_check_rejects_adjustment_unsupported_by_value_kind(tmp_path, enns):
    simulate_artifact_study(None, 0, n_features=30).write(tmp_path)
    result = enns("check", *STUDY_ARGUMENTS, "--adjust", "ancestry")
    assert (result.exit_code, "needs genotypes" in result.stderr) == (1, True)
