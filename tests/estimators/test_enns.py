"""Tests of the parameters and fitted attributes of the ENNS estimators."""

import json

import numpy as np
import pandas as pd
import pytest

from enns_pipeline import ENNSClassifier, EnnsError, ENNSRegressor, ENNSSelector, simulate
from enns_pipeline.estimators.enns import build_fitted_estimator
from enns_pipeline.registry.schemas import export_fit, restore_fit

DATA = simulate.make_effect_problem("linear", 0, n=200, p=60)
FRAME = pd.DataFrame(DATA.X).add_prefix("gene")


def test_n_features_is_exact_and_confirmed_features_rank_first():
    n_true_positives = n_false_positives = 0
    for seed in range(6):
        data = simulate.make_effect_problem("linear", seed, n=200, p=60)
        selector = ENNSSelector(15, n_bootstraps=20).fit(data.X, data.y)
        confirmed = np.flatnonzero(selector.confirmed_)
        assert selector.get_support().sum() == 15
        assert set(selector.panel_[: len(confirmed)]) == set(confirmed)
        assert selector.ranking_[selector.panel_].tolist() == list(range(1, 16))
        assert ((selector.entry_round_ > 0) == selector.confirmed_).all()
        assert (selector.q_values_[confirmed] <= 0.05).all()
        n_true_positives += data.count_true_features(confirmed)
        n_false_positives += len(confirmed) - data.count_true_features(confirmed)
    assert n_true_positives >= 22
    assert n_false_positives <= 2


def test_smaller_fdr_confirms_fewer_features():
    assert 0 < ENNSSelector(fdr=1e-12).fit(FRAME, DATA.y).confirmed_.sum() < 4


def test_empty_panel_predicts_mean():
    noise = simulate.make_effect_problem("null", 0, n=80, p=200)
    regressor = ENNSRegressor().fit(noise.X, noise.y)
    classifier = ENNSClassifier().fit(noise.X, np.arange(80) < 20)
    assert len(regressor.panel_) == len(classifier.panel_) == 0
    np.testing.assert_allclose(regressor.predict(noise.X), noise.y.mean(), atol=1e-4)
    np.testing.assert_allclose(classifier.predict_proba(noise.X)[:, 1], 0.25, atol=1e-3)


def test_panel_size_adapts_to_number_of_effects():
    panel = ENNSRegressor(max_epochs=20).fit(DATA.X, DATA.y).panel_
    assert set(panel[: len(DATA.true_features)]) == set(DATA.true_features)
    assert len(panel) <= len(DATA.true_features) + 2
    rng = np.random.default_rng(0)
    y = rng.normal(size=100)
    X = rng.normal(size=(100, 200))
    X[:, :40] += 0.35 * y[:, None]
    model = ENNSRegressor(max_epochs=20).fit(X, y)
    assert len(model.panel_) >= 12 > model.confirmed_.sum()


def test_regressor_generalizes_on_xor_effects():
    data = simulate.make_effect_problem("xor", 0, n=700, p=100)
    assert (
        ENNSRegressor(4, max_epochs=60).fit(data.X[:500], data.y[:500]).score(data.X[500:], data.y[500:])
        > 0.6
    )


@pytest.mark.parametrize("method", ["adaptive", "paper"])
@pytest.mark.usefixtures("short_dnp_stages")
def test_fit_handles_missing_values_and_unusable_columns(method):
    X = DATA.X.astype(float)
    X[np.random.default_rng(0).random(X.shape) < 0.05] = np.nan
    mostly_missing = np.where(np.arange(200) < 60, DATA.y, np.nan)
    X = np.column_stack([X, np.full(200, 0.1), np.full(200, np.nan), mostly_missing])
    model = ENNSRegressor(4, method=method, max_epochs=60).fit(X, DATA.y)
    assert set(model.panel_) == set(DATA.true_features)
    assert set(model.ranking_[-3:]) == {61, 62, 63}
    assert model.score(X, DATA.y) > 0.6


@pytest.mark.parametrize("method", ["adaptive", "paper"])
def test_selector_adds_no_feature_without_candidates_or_capacity(method):
    assert not ENNSSelector(method=method).fit(np.ones((20, 3)), np.arange(20.0)).get_support().any()
    assert ENNSSelector(1, method=method, forced=["gene3"]).fit(FRAME, DATA.y).panel_.tolist() == [3]


@pytest.mark.parametrize("method", ["adaptive", "paper"])
def test_constant_response_gives_empty_panel(method):
    assert len(ENNSSelector(method=method, task="regression").fit(FRAME, np.full(200, 3.3)).panel_) == 0


def test_task_overrides_inferred_outcome_type():
    grades = np.digitize(DATA.y, [-1, 0, 1])
    inferred, classification, regression = (
        ENNSSelector(task=task).fit(FRAME, grades).q_values_
        for task in ("auto", "classification", "regression")
    )
    assert (inferred == classification).all()
    assert (inferred != regression).any()


def test_export_round_trip_preserves_predictions():
    labels = np.array(["low", "mid", "high"])[np.digitize(DATA.y, [-0.5, 0.5])]
    model = ENNSClassifier(3, forced=["gene0"], sparsity=20, max_epochs=5).fit(FRAME, labels)
    state, arrays = export_fit(model._fit_result)
    restored = build_fitted_estimator(
        restore_fit(json.loads(json.dumps(state, allow_nan=False)), arrays), model.associations_
    )
    np.testing.assert_array_equal(restored.predict_proba(FRAME), model.predict_proba(FRAME))
    assert restored.predict(FRAME).tolist() == model.predict(FRAME).tolist()
    assert restored.stand_ins_ == model.stand_ins_


@pytest.mark.parametrize(
    ("options", "y", "message"),
    [
        ({"n_features": 61}, DATA.y, "only 60 feature"),
        ({"n_features": 1, "forced": [0, 1]}, DATA.y, "counts the 2 forced"),
        ({"forced": ["Gene12"]}, DATA.y, "Did you mean 'gene12'"),
        ({"fdr": 5}, DATA.y, "fdr=5: Input should be less than 1"),
        ({"task": "ordinal"}, DATA.y, "use 'auto', 'regression', 'classification'"),
        ({"task": "survival"}, DATA.y, "no events and times"),
        ({"task": "count"}, DATA.y, "whole number of zero or more"),
        ({}, ["a"] * 200, "one class, 'a'"),
        ({"task": "regression"}, ["a", "b"] * 100, "needs a numeric y"),
    ],
)
def test_invalid_input_error_messages(options, y, message):
    with pytest.raises(EnnsError, match=message):
        ENNSSelector(**options).fit(FRAME, y)


@pytest.mark.parametrize("n_features", [None, 8, "all"])
def test_predict_clips_outlier_values(n_features):
    data = simulate.make_effect_problem("linear", 0, n=150, p=200)
    model = ENNSRegressor(n_features, max_epochs=5).fit(data.X, data.y)
    X_test = np.zeros((3, 200))
    X_test[:, model.panel_[0]] = 0, 0.9, 10_000
    at_center, at_inlier, at_outlier = model.predict(X_test)
    assert 0.5 < abs(at_inlier - at_center) < abs(at_outlier - at_center) < 3
