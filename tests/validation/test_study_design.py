"""The study design that is inferred without flags: technical factors and the sample level."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from benchmarks.studies.artefacts import find_associated_features, prepare_study
from benchmarks.study_designs import OUTCOME_TYPES, simulate_artifact_study
from enns_pipeline import EnnsError
from enns_pipeline.evaluation.splits import SplitPlan
from enns_pipeline.io.cohort import Cohort
from enns_pipeline.io.names import is_technical_name
from enns_pipeline.preprocessing.training_set import prepare_training_set

STUDY_ARGUMENTS = ("features.csv", "--labels", "samples.csv", "--target", "y")


def list_factors(cohort):
    return [(factor.role, factor.name) for factor in cohort.design]


def compute_mean_squared_z(X, is_case):
    z = (X[is_case].mean() - X[~is_case].mean()) / X.std() * np.sqrt(len(X) / 4)
    return np.square(z).mean()


@pytest.mark.parametrize(
    ("artifact", "outcome_type", "expected_factor"),
    [
        *(("batch", outcome_type, ("site", "batch")) for outcome_type in OUTCOME_TYPES),
        ("loading", "classes", ("level", "level")),
        ("ancestry", "classes", ("ancestry", "ancestry")),
    ],
)
def test_artifact_creates_associations_only_when_its_factor_is_disabled(
    artifact, outcome_type, expected_factor
):
    study = simulate_artifact_study(artifact, 1, outcome_type, n_samples=160)
    cohort, settings = prepare_study(study)
    assert list_factors(cohort) == [expected_factor]
    assert find_associated_features(cohort, settings).sum() <= 1
    assert find_associated_features(*prepare_study(study, no_adjust=(expected_factor[1],))).sum() > 10


def test_harmless_columns_rarely_enter_the_design():
    cohorts = [prepare_study(simulate_artifact_study(None, seed, n_features=200))[0] for seed in range(15)]
    assert sum(bool(cohort.design) for cohort in cohorts) <= 1


@pytest.mark.parametrize(
    ("name", "make_column", "expected_role"),
    [
        ("Flowcell", lambda in_batch: in_batch * 2 + np.arange(100) // 50, "site"),
        ("when", lambda in_batch: np.where(in_batch, "2021-03-04", "2022-05-06"), "site"),
        ("scanner", lambda in_batch: np.where(np.arange(100) < 3, "", np.where(in_batch, "A", "B")), "site"),
        ("run_order", lambda in_batch: 1000 * in_batch + np.arange(100), "covariate"),
    ],
)
def test_technical_column_is_adjusted_for_in_any_encoding(name, make_column, expected_role):
    study = simulate_artifact_study("batch", 0, n_features=100)
    study.sheet[name] = make_column((study.sheet.pop("batch") == "b1").to_numpy())
    cohort, settings = prepare_study(study)
    assert list_factors(cohort)[0] == (expected_role, name)
    assert find_associated_features(cohort, settings).sum() <= 1


@pytest.mark.parametrize("flags", [{}, {"drop": ("batch",)}])
def test_batch_among_the_features_becomes_the_site(flags):
    study = simulate_artifact_study("batch", 0, n_features=100)
    study.features.insert(0, "batch", study.sheet.pop("batch"))
    cohort, _ = prepare_study(study, **flags)
    assert (cohort.sites.name, cohort.features.shape[1], cohort.encodings) == ("batch", 100, {})
    assert Cohort.from_frames(*cohort.to_frames()).design == cohort.design


def test_batch_beside_a_given_site_is_made_independent_of_the_training_labels():
    study = simulate_artifact_study("batch", 0, n_features=100)
    cohort, settings = prepare_study(study, site="smoker")
    assert (cohort.sites.name, list_factors(cohort)) == ("smoker", [("covariate", "batch")])
    preprocessor, X, _, _ = prepare_training_set(cohort, settings)
    is_case = (cohort.labels == "case").to_numpy()
    unadjusted = preprocessor.transform(cohort.features)
    assert compute_mean_squared_z(X, is_case) < 2 < 5 < compute_mean_squared_z(unadjusted, is_case)
    # New samples have the batch effect, so the training features keep its variance.
    assert X.var().mean() == pytest.approx(unadjusted.var().mean(), rel=0.1)
    assert len(preprocessor.get_reference_features(X.columns[:3])) <= 15


def test_forced_gene_has_one_scale_in_thinned_training_and_prediction():
    study = simulate_artifact_study("depth", 0, effect_size=1.0)
    cohort, settings = prepare_study(study)
    gene = cohort.features.median().idxmax()
    preprocessor, X, _, _ = prepare_training_set(replace(cohort, forced=(gene,)), settings)
    predicted_values = preprocessor.transform(cohort.features.loc[X.index])[gene]
    assert (X[gene] - predicted_values).abs().mean() < 0.2


def test_depth_is_removed_by_thinning_which_keeps_true_effects():
    study = simulate_artifact_study("depth", 0, effect_size=1.0)
    cohort, settings = prepare_study(study)
    assert list_factors(cohort) == [("thinning", "depth")]
    assert find_associated_features(cohort, settings)[study.effects != 0].mean() > 0.5
    is_case = (cohort.labels == "case").to_numpy()

    def compute_zero_gap(cohort):
        X = prepare_training_set(cohort, settings).X
        zero_fractions = (X == 0).mean(axis=1)
        return abs(zero_fractions[is_case].mean() - zero_fractions[~is_case].mean())

    assert (
        compute_zero_gap(cohort)
        < 0.02
        < 0.05
        < compute_zero_gap(prepare_study(study, no_adjust=("depth",))[0])
    )


def test_depth_with_effects_beyond_sampling_becomes_a_covariate():
    study = simulate_artifact_study("depth", 0)
    depths = study.features.sum(axis=1)
    study.features.iloc[:, :100] = study.features.iloc[:, :100].mul(depths / depths.min(), axis=0).astype(int)
    assert list_factors(prepare_study(study)[0]) == [("depth", "depth")]


@pytest.mark.parametrize(("affected_count", "expected_factors"), [(200, [("missing", "missing")]), (4, [])])
def test_missing_fraction_is_a_factor_only_if_it_varies_materially(affected_count, expected_factors):
    study, rng = simulate_artifact_study("loading", 0, n_features=400), np.random.default_rng(0)
    quality = rng.normal(size=(100, 1)) + (study.sheet[["y"]] == "case").to_numpy()
    values = study.features.to_numpy() * 2 ** (quality * rng.normal(0, 0.3, 400))
    values[:, :affected_count][quality + rng.normal(size=(100, affected_count)) > 1.5] = np.nan
    study.features[:] = values
    assert [
        factor for factor in list_factors(prepare_study(study)[0]) if factor[0] != "level"
    ] == expected_factors


def test_batch_that_equals_the_label_stops_before_training():
    study = simulate_artifact_study(None, 0, n_features=100)
    study.sheet["batch"] = np.where(study.sheet["y"] == "case", "b1", "b2")
    with pytest.raises(EnnsError, match=r"Nothing can be concluded.*'batch'.*--no-adjust '?batch"):
        prepare_study(study)
    assert prepare_study(study, no_adjust=("batch",))[0].sites is None


def test_single_class_site_is_named_and_folds_remain_trainable(tmp_path, check_json):
    study = simulate_artifact_study(None, 0, n_features=100)
    is_remote = (study.sheet["y"] == "control") & (np.arange(100) < 40)
    study.sheet["centre"] = np.where(is_remote, "remote", "main")
    study.features[is_remote] *= np.random.default_rng(0).lognormal(0, 0.7, 100)
    study.write(tmp_path)
    messages = [warning["message"] for warning in check_json(*STUDY_ARGUMENTS)["warnings"]]
    assert any("'remote' have one class only" in message for message in messages)
    cohort, settings = prepare_study(study)
    assert (cohort.sites.name, SplitPlan(cohort.outcome, settings).is_by_site) == ("centre", False)


def test_subjects_that_span_all_sites_are_grouped_in_stratified_folds():
    study = simulate_artifact_study("visits", 0, n_features=100)
    study.sheet["visit day"] = np.where(np.arange(100) % 4 < 2, "first", "second")
    cohort, settings = prepare_study(study, site="visit day")
    assert (cohort.groups.nunique(), SplitPlan(cohort.outcome, settings).is_by_site) == (50, False)


def test_many_effects_in_one_direction_are_not_a_sample_level():
    study = simulate_artifact_study(None, 0)
    values = np.random.default_rng(0).normal(50, 5, study.features.shape)
    values[:, :125] += 5 * (study.sheet[["y"]] == "case").to_numpy()
    study.features[:] = values
    assert prepare_study(study, values=("measurements",))[0].design == ()


def test_run_reports_body_size_as_the_only_finding_and_still_predicts(tmp_path, enns):
    rng = np.random.default_rng(0)
    is_case = np.arange(80) % 2 == 1
    sizes = rng.lognormal(-0.15 * is_case, 0.06)
    volumes = pd.DataFrame(
        np.outer(sizes, rng.lognormal(8, 1, 50)) * rng.lognormal(0, 0.08, (80, 50))
    ).round()
    volumes.add_prefix("volume_").assign(y=np.where(is_case, "case", "control")).to_csv(
        "volumes.csv", index=False
    )
    output = enns("run", "volumes.csv", "--target", "y", "--repeats", 1, "--folds", 3, "--json").stdout
    result = json.loads(output)
    assert ([factor["role"] for factor in result["design"]], result["n_associated"]) == (["level"], 0)
    assert result["verdict"].startswith("The samples' overall level (AUC 0.9")
    assert result["metrics"]["auc"] > 0.85


def test_unknown_no_adjust_name_is_rejected():
    with pytest.raises(EnnsError, match=r"--no-adjust '?bacth.*'batch'"):
        prepare_study(simulate_artifact_study("batch", 0, n_features=30), no_adjust=("bacth",))


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        *((name, True) for name in ("_collection site", "Batch_ID", "LC-MS run", "scanner", "Sentrix_ID")),
        *(
            (name, False)
            for name in ("tumor_site", "study_group", "lab_glucose", "hospital stay", "platelet")
        ),
    ],
)
def test_is_technical_name(name, expected):
    assert is_technical_name(name) is expected
