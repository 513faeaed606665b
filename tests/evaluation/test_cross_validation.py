import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from enns_pipeline.config import Settings
from enns_pipeline.evaluation.cross_validation import CrossValidation
from enns_pipeline.evaluation.importance import compute_loss_increases
from enns_pipeline.evaluation.predictions import build_held_out_frame, extract_predictions
from enns_pipeline.metrics import build_scorer
from enns_pipeline.preprocessing import training_set
from enns_pipeline.utils.exceptions import EnnsError

FAST_SETTINGS = {"n_bootstraps": 10, "max_epochs": 40, "n_networks": 1, "n_features": 2, "folds": 2}


def make_fast_settings(**overrides):
    return Settings(**{**FAST_SETTINGS, "baselines": (), "panel_sizes": (), **overrides})


@pytest.fixture(scope="module")
def cohort(make_cohort):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 20))
    return make_cohort(3 * X[:, 4] + rng.normal(size=60), X)


@pytest.fixture(scope="module")
def completed_run(cohort):
    """Return the fold records and the result of a complete cross-validation of ``cohort``."""
    records = {}
    return records, CrossValidation(cohort, make_fast_settings(), records=records).compute_result()


def test_held_out_samples_do_not_leak_into_models(make_cohort):
    X = np.random.default_rng(1).normal(size=(45, 30))
    y, sites = 2 * X[:, 0] + X[:, 1], np.repeat(["a", "b", "c"], 15)
    X[::4, 0] = np.nan
    X[15:, 2] = 0
    settings = make_fast_settings(
        n_features=None, baselines=("lasso", "ridge", "forest", "dnp"), panel_sizes=(3,)
    )
    # Modify all labels of the held-out site, and the features of all but its first five samples.
    modified_X, modified_y = X.copy(), y.copy()
    modified_y[:15] = 100 - 50 * y[:15]
    modified_X[5:15] = 30 + 10 * modified_y[5:15, None]

    (original,), (modified,) = (
        CrossValidation(make_cohort(labels, values, sites=sites), settings).ensure_folds(["fold_1"])
        for labels, values in ((y, X), (modified_y, modified_X))
    )

    assert set(original["outputs"]) == {"enns", "constant", "all", "lasso", "ridge", "forest", "dnp"}
    assert original["panel"] == modified["panel"] != []
    for section in ("outputs", "by_size"):
        for model, outputs in original[section].items():
            assert outputs[:5] == pytest.approx(modified[section][model][:5], abs=1e-5), model
    assert original["outputs"]["enns"][5:] != pytest.approx(modified["outputs"]["enns"][5:], abs=0.1)


def test_cross_validation_detects_true_effect(cohort, completed_run):
    _, result = completed_run
    assert result["predicts"]
    assert result["metrics"]["r2"] > 0.5
    assert result["features"]["g4"]["in_panel"] == 2
    assert result["features"]["g4"]["importance"]["low"] > 0
    assert result["stability"]["confirmed"] == 1
    errors = build_held_out_frame(result)["prediction"] - cohort.labels
    assert result["metrics"]["mae"] == pytest.approx(errors.abs().mean())


def test_cross_validation_resumes_from_json_records(cohort, completed_run):
    records = {}
    CrossValidation(cohort, make_fast_settings(), records=records).ensure_folds(["fold_2"])
    resumed = CrossValidation(
        cohort, make_fast_settings(), records=json.loads(json.dumps(records, sort_keys=True))
    )

    assert resumed.chunk_missing_folds() == [["fold_1"]]
    assert resumed.compute_result() == json.loads(json.dumps(completed_run[1], allow_nan=False))


@pytest.mark.parametrize(
    ("overrides", "expected"),
    [
        ({"target": "renamed"}, []),
        ({"repeats": 2}, ["repeat_2_fold_1", "repeat_2_fold_2"]),
        ({"permutations": 1}, ["permutation_1_fold_1", "permutation_1_fold_2"]),
        ({"seed": 1}, ["fold_1", "fold_2"]),
        ({"max_epochs": 41}, ["fold_1", "fold_2"]),
        ({"zero_as_missing": True}, ["fold_1", "fold_2"]),
        ({"baselines": ("lasso",)}, ["fold_1", "fold_2"]),
    ],
)
def test_setting_change_invalidates_only_affected_folds(cohort, completed_run, overrides, expected):
    assert (
        CrossValidation(
            cohort, make_fast_settings(**overrides), records=completed_run[0]
        ).list_missing_folds()
        == expected
    )


def test_float32_table_gives_same_score(cohort, completed_run, monkeypatch):
    monkeypatch.setattr(training_set, "MAX_FLOAT64_CELLS", 100)
    monkeypatch.setattr(training_set, "BLOCK_VALUES", 100)
    assert set(training_set.prepare_training_set(cohort, make_fast_settings()).X.dtypes) == {
        np.dtype(np.float32)
    }
    rmse = CrossValidation(cohort, make_fast_settings()).compute_result()["metrics"]["rmse"]
    assert rmse == pytest.approx(completed_run[1]["metrics"]["rmse"], rel=0.01)


def test_data_change_invalidates_all_folds(cohort, completed_run):
    modified_cohort = replace(cohort, features=cohort.features + 1)
    assert CrossValidation(
        modified_cohort, make_fast_settings(), records=completed_run[0]
    ).list_missing_folds() == ["fold_1", "fold_2"]


def test_ensure_folds_rejects_unknown_fold_id(cohort):
    with pytest.raises(EnnsError, match="no fold 'fold_3'"):
        CrossValidation(cohort, make_fast_settings()).ensure_folds(["fold_3"])


def test_permuted_labels_score_worse_than_observed(cohort, completed_run):
    result = CrossValidation(
        cohort, make_fast_settings(permutations=3), records=dict(completed_run[0])
    ).compute_result()
    permutation_test = result["permutation_test"]
    assert min(permutation_test["shuffled"]) > 1.5 * permutation_test["observed"]
    assert (permutation_test["p_value"], permutation_test["decisive"], result["predicts"]) == (
        0.25,
        False,
        True,
    )


def test_sites_with_missing_classes_are_scored(make_cohort):
    labels = np.array(["a", "b"] * 10 + ["a"] * 8 + ["a", "b", "c"] * 6)
    X = np.random.default_rng(0).normal(size=(46, 10)) + 3 * (labels == "b")[:, None] * np.eye(10)[0]
    cohort = make_cohort(labels, X, sites=np.repeat(["x", "y", "z"], [20, 8, 18]))

    result = CrossValidation(cohort, make_fast_settings(baselines=("lasso",))).compute_result()

    assert [fold["scores"]["auc"] is None for fold in result["folds"]] == [False, True, False]
    assert result["scores"]["constant"]["auc"]["value"] == 0.5
    assert (build_held_out_frame(result)["c"].iloc[28:] < 0.05).all()
    assert any("“c” occurs only in site “z”" in note for note in result["notes"])


def test_forced_features_are_in_every_panel_and_form_a_baseline(cohort):
    result = CrossValidation(replace(cohort, forced=("g7",)), make_fast_settings()).compute_result()
    assert [fold["panel"] for fold in result["folds"]] == [["g7", "g4"]] * 2
    assert result["scores"]["forced"]["r2"]["value"] < 0.1
    assert result["gains"]["forced"]["rmse"]["low"] > 0


def test_undersized_panel_scores_worse_than_all_features(make_cohort):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(120, 20))
    cohort = make_cohort(X[:, :8].sum(axis=1) + rng.normal(size=120), X)

    small_panel, all_features = (
        CrossValidation(cohort, make_fast_settings(n_features=size)).compute_result() for size in (2, "all")
    )

    assert small_panel["gains"]["all"]["rmse"]["high"] < 0
    assert small_panel["scores"]["all"]["r2"]["value"] == pytest.approx(
        all_features["metrics"]["r2"], abs=0.05
    )
    assert "all" not in all_features["scores"]
    assert [fold["n_panel"] for fold in all_features["folds"]] == [20, 20]
    assert small_panel["hidden_layers"] == {"used": 0, "of": 2}


def test_survival_cross_validation_by_site(make_cohort):
    rng, sites = np.random.default_rng(0), np.arange(150) % 3
    X = rng.normal(size=(150, 15))
    times, censoring_times = (
        np.exp(sites / 2 - 1.5 * X[:, 3]) * rng.exponential(size=150),
        rng.exponential(4, 150),
    )
    regression_cohort = make_cohort(np.minimum(times, censoring_times), X, sites=sites, forced=("g0",))
    cohort = replace(
        regression_cohort,
        task="survival",
        events=pd.Series(times < censoring_times, regression_cohort.labels.index),
    )

    result = CrossValidation(
        cohort, make_fast_settings(baselines=("lasso", "ridge", "forest"), permutations=1, horizon=1.5)
    ).compute_result()

    assert set(result["scores"]) == {"enns", "all", "lasso", "ridge", "forced", "constant"}
    assert result["better_than_chance"] == ["all", "enns", "lasso", "ridge"]
    assert result["gains"]["constant"]["integrated_brier"]["value"] > 0.02
    assert result["permutation_test"]["shuffled"][0] < 0.6 < result["metrics"]["c_index"]
    assert result["features"]["g3"]["importance"]["low"] > 0
    assert result["diagnostics"]["horizon"] == 1.5
    outcome, (prediction,) = extract_predictions(json.loads(json.dumps(result, allow_nan=False)))
    brier = build_scorer(outcome).compute_losses(prediction.outputs).mean()
    assert brier == pytest.approx(result["metrics"]["integrated_brier"])


def test_compute_loss_increases_matches_analytic_importance():
    """The increase is twice the explained variance for a used column, and zero for an unused one."""
    X_train, X_test = np.random.default_rng(0).normal(size=(2, 2000, 2))
    used, unused = compute_loss_increases(
        lambda copies: (3 * copies[:, 0].reshape(-1, 2000) - 3 * X_test[:, 0]) ** 2, X_train, X_test
    )
    assert used.mean() == pytest.approx(2 * 9, rel=0.12)
    assert not unused.any()


def test_separate_matrices_preserve_signal_of_small_matrix(make_cohort):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 2030))
    single_matrix = make_cohort(X[:, :30].sum(axis=1) + 3 * rng.normal(size=200), X)
    names = [f"{'small' if column < 30 else 'wide'}:{column}" for column in range(2030)]
    two_matrices = replace(
        single_matrix, features=single_matrix.features.set_axis(names, axis=1), sources=("small", "wide")
    )
    settings = make_fast_settings(n_features=None, compare_matrices=False, pair_budget=0)

    single_matrix_r2, two_matrices_r2 = (
        CrossValidation(cohort, settings).compute_result()["metrics"]["r2"]
        for cohort in (single_matrix, two_matrices)
    )

    assert two_matrices_r2 > single_matrix_r2 + 0.15
