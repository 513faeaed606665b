"""Tests of prediction with all features, skewed values and weak signal."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import RepeatedStratifiedKFold, cross_validate

from enns_pipeline import ENNSClassifier, ENNSRegressor, simulate
from enns_pipeline.estimators.enns import build_fitted_estimator
from enns_pipeline.registry.schemas import export_fit, restore_fit

FAST_PARAMS = {"n_bootstraps": 20, "max_epochs": 40, "n_networks": 2}


def test_all_features_model_matches_ridge_on_dense_effects():
    scores = []
    for rng in map(np.random.default_rng, range(3)):
        X = simulate.make_low_rank_matrix(rng, 500, 150)
        signal = X @ rng.normal(size=150)
        y = signal / signal.std() + 0.4 * rng.normal(size=500)
        models = (
            ENNSRegressor("all", **FAST_PARAMS),
            ENNSRegressor(4, **FAST_PARAMS),
            RidgeCV(np.logspace(0, 4, 9)),
        )
        scores.append([model.fit(X[:100], y[:100]).score(X[100:], y[100:]) for model in models])
        assert sorted(models[0].panel_) == list(range(150))
    all_features_score, panel_score, ridge_score = np.mean(scores, axis=0)
    assert all_features_score > max(ridge_score - 0.03, panel_score + 0.03)


def test_all_features_model_fits_and_exports_nonlinear_and_forced_effects():
    data = simulate.make_effect_problem("xor", 0, n=700, p=60)
    X, forced = pd.DataFrame(data.X).add_prefix("g"), min(set(range(60)) - set(data.true_features))
    y = data.y + data.X[:, forced]
    model = ENNSRegressor("all", forced=[forced], **FAST_PARAMS).fit(X[:500], y[:500])
    assert model.panel_[0] == forced
    assert model.summary()["weight"].iloc[0] == pytest.approx(data.X[:, forced].std(), abs=0.12)
    assert not model.linear_
    assert model.score(X[500:], y[500:]) > 0.6
    np.testing.assert_array_equal(
        build_fitted_estimator(restore_fit(*export_fit(model._fit_result))).predict(X), model.predict(X)
    )


def test_log_skewed_controls_log_transform():
    rng = np.random.default_rng(0)
    X_log = 8 + 2 * rng.normal(size=(400, 40))
    X, y = 2**X_log, X_log[:, 3] - X_log[:, 7] + rng.normal(size=400)
    model, log_input_model, untransformed_model = (
        ENNSRegressor(3, forced=[0], log_skewed=log_skewed, **FAST_PARAMS).fit(table[:150], y[:150])
        for log_skewed, table in ((True, X), (True, X_log), (False, X))
    )
    assert model.score(X[150:], y[150:]) > log_input_model.score(X_log[150:], y[150:]) - 0.02
    assert untransformed_model.summary()["log_offset"].isna().all()
    assert log_input_model.summary()["log_offset"].isna().all()
    offsets = model.summary()["log_offset"]
    assert offsets.isna().tolist() == [True, False, False]
    X_transformed = X[:150].copy()
    X_transformed[:, model.panel_[1:]] = np.log2(X_transformed[:, model.panel_[1:]] + offsets.to_numpy()[1:])
    X_transformed[:, model.panel_] = X_transformed[:, model.panel_].clip(
        *model.summary()[["clip_low", "clip_high"]].to_numpy().T
    )
    np.testing.assert_allclose(
        X_transformed @ model.coef_ + model.intercept_, model.predict(X[:150]), atol=1e-3
    )


def test_small_cohort_with_diffuse_signal_gives_nonempty_panel(public_data_directory):
    table = pd.read_parquet(public_data_directory / "cohorts" / "ssi_multiomics.parquet")
    result = cross_validate(
        ENNSClassifier(),
        table.drop(columns=["sample", "y"]),
        table["y"],
        cv=RepeatedStratifiedKFold(n_splits=5, n_repeats=3, random_state=0),
        scoring="roc_auc",
        return_estimator=True,
    )
    assert sum(len(model.panel_) > 0 for model in result["estimator"]) >= 14
    assert result["test_score"].mean() > 0.6
