"""Tests of selection, prediction and coefficients for each outcome type."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import special
from sklearn.linear_model import LinearRegression

from enns_pipeline import DNPSelector, ENNSClassifier, ENNSRegressor, ENNSSelector, ENNSSurvival
from enns_pipeline.estimators.enns import build_fitted_estimator
from enns_pipeline.registry.schemas import export_fit, restore_fit

FAST_PARAMS = {"n_bootstraps": 20, "max_epochs": 20, "n_networks": 2}
N_SAMPLES = 400
rng = np.random.default_rng(0)
Z = rng.uniform(-(3**0.5), 3**0.5, (N_SAMPLES, 40))
SCALES = 10 ** rng.uniform(-2, 2, 40)
X = pd.DataFrame((Z + rng.normal(size=40)) * SCALES).add_prefix("g")
LINK = Z[:, 3] - 0.7 * Z[:, 7]
EVENT_TIME, CENSORING_TIME = rng.exponential(np.exp(-LINK)), rng.exponential(2, N_SAMPLES)
LABELS = {
    "numbers": 50 + 10 * LINK + 5 * rng.normal(size=N_SAMPLES),
    "two classes": np.where(rng.logistic(size=N_SAMPLES) < 2 * LINK, "tumour", "normal"),
    "three classes": np.array(list("abc"))[
        (np.outer(LINK, [-2, 0, 2]) + rng.gumbel(size=(N_SAMPLES, 3))).argmax(1)
    ],
    "counts": rng.poisson(np.exp(1 + LINK) * rng.gamma(5, 0.2, N_SAMPLES)),
    "survival": pd.DataFrame(
        {"event": EVENT_TIME < CENSORING_TIME, "time": np.minimum(EVENT_TIME, CENSORING_TIME)}
    ),
}
TRUE_COEFFICIENTS = {"numbers": 10, "two classes": 2, "counts": 1, "survival": 1}


@cache
def fit_estimator(outcome_type, n_features=None, **options):
    options |= {"task": "count"} if outcome_type == "counts" else {}
    estimator_class = (
        ENNSSurvival
        if outcome_type == "survival"
        else ENNSClassifier
        if "classes" in outcome_type
        else ENNSRegressor
    )
    return estimator_class(n_features, **FAST_PARAMS, **options).fit(X, LABELS[outcome_type])


def predict_outputs(model, table=X):
    return getattr(model, "predict_proba", model.predict)(table)


@pytest.mark.parametrize("n_features", [None, 8])
@pytest.mark.parametrize("outcome_type", LABELS)
def test_coef_and_intercept_reproduce_predictions(outcome_type, n_features):
    model = fit_estimator(outcome_type, n_features)
    link = X.to_numpy() @ model.coef_.T + model.intercept_
    inverse_link = {
        "two classes": lambda link: special.expit(link * [-1, 1]),
        "three classes": lambda link: special.softmax(link, axis=1),
        "counts": np.exp,
    }.get(outcome_type, np.asarray)
    np.testing.assert_allclose(inverse_link(link), predict_outputs(model), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("n_features", [None, 8, "all"])
@pytest.mark.parametrize("outcome_type", TRUE_COEFFICIENTS)
def test_predictions_recover_true_coefficients(outcome_type, n_features):
    link = {"two classes": lambda probabilities: special.logit(probabilities[:, 1]), "counts": np.log}.get(
        outcome_type, np.asarray
    )
    coefficients = (
        LinearRegression().fit(Z, link(predict_outputs(fit_estimator(outcome_type, n_features)))).coef_
    )
    np.testing.assert_allclose(coefficients[[3, 7]] / TRUE_COEFFICIENTS[outcome_type], [1, -0.7], atol=0.25)


@pytest.mark.parametrize("outcome_type", TRUE_COEFFICIENTS)
def test_summary_matches_fitted_attributes(outcome_type):
    model = fit_estimator(outcome_type, 8)
    table, top_rows = model.summary(), model.summary().iloc[:2]
    assert table.index.tolist() == X.columns[model.panel_].tolist()
    assert top_rows.index.tolist() == ["g3", "g7"]
    assert (top_rows["direction"].tolist(), top_rows["signal"].tolist()) == ([1, -1], [1, 2])
    assert table["confirmed"].tolist() == model.confirmed_[model.panel_].tolist()
    assert (top_rows["q_value"] < 1e-4).all()
    np.testing.assert_allclose(table["coefficient"], model.coef_.ravel()[model.panel_])
    np.testing.assert_allclose(table["coefficient"] * X[table.index].std(), table["weight"], rtol=0.01)
    np.testing.assert_allclose(table["importance"], model.feature_importances_[model.panel_])
    assert table["importance"].sum() == pytest.approx(model.feature_importances_.sum()) == 1


def test_nonlinear_model_has_importances_but_no_coef():
    model = ENNSRegressor(2, **FAST_PARAMS | {"max_epochs": 60}).fit(
        X, 2 * Z[:, 3] ** 2 + Z[:, 7] + 0.3 * Z[:, 8]
    )
    assert not hasattr(model, "coef_")
    assert model.summary()["direction"].to_dict() == {"g3": 0, "g7": 1}
    assert model.feature_importances_[3] > model.feature_importances_[7] > 0.2


@pytest.mark.parametrize("n_features", [None, "all"])
@pytest.mark.parametrize("outcome_type", LABELS)
def test_export_round_trip_preserves_model(outcome_type, n_features):
    model = fit_estimator(outcome_type, n_features)
    state, arrays = export_fit(model._fit_result)
    restored = build_fitted_estimator(
        restore_fit(json.loads(json.dumps(state, allow_nan=False)), arrays), model.associations_
    )
    np.testing.assert_array_equal(predict_outputs(restored), predict_outputs(model))
    pd.testing.assert_frame_equal(restored.summary(), model.summary())
    if outcome_type == "survival":
        assert (restored.predict_survival_function(X) == model.predict_survival_function(X)).all()


def test_survival_function_matches_true_curves():
    model, times = fit_estimator("survival"), np.array([0, 0.3, 1])
    curves = model.predict_survival_function(X, times)
    assert np.abs(curves - np.exp(-np.outer(np.exp(LINK), times))).mean() < 0.04
    assert (np.diff(model.predict_survival_function(X), axis=1) <= 0).all()
    assert model.score(X, LABELS["survival"]) > 0.72


@pytest.mark.parametrize("outcome_type", ["counts", "survival"])
@pytest.mark.usefixtures("short_dnp_stages")
def test_all_methods_support_counts_and_survival(outcome_type):
    y, task = LABELS[outcome_type], "count" if outcome_type == "counts" else "auto"
    if outcome_type == "survival":
        y = np.rec.fromarrays([y["event"], y["time"]], names="status,days")
    for selector in (ENNSSelector(), ENNSSelector(2, method="paper"), DNPSelector(2)):
        assert set(selector.set_params(task=task).fit(X, y).panel_) == {3, 7}, selector
    paper_predictions = fit_estimator(outcome_type, 2, method="paper").predict(X)
    assert (
        np.corrcoef(np.log(paper_predictions) if outcome_type == "counts" else paper_predictions, LINK)[0, 1]
        > 0.9
    )


@pytest.mark.parametrize(
    ("estimator", "y", "message"),
    [
        (ENNSSurvival(), LABELS["numbers"], "no events and times"),
        (ENNSSurvival(), LABELS["survival"].assign(time=-EVENT_TIME), "negative"),
        (ENNSSurvival(), LABELS["survival"].assign(event=False), "event"),
        (ENNSRegressor(), LABELS["survival"], "ENNSSurvival|survival"),
        (ENNSClassifier(), LABELS["survival"], "ENNSSurvival|survival"),
        (ENNSRegressor(task="count"), -LABELS["counts"], "whole number of zero or more"),
        (ENNSSelector(), Z[:, :3], "y "),
        (ENNSSelector(), [f"patient {row}" for row in range(N_SAMPLES)], "class"),
        (ENNSSelector(), pd.date_range("2020", periods=N_SAMPLES), "y "),
    ],
)
def test_fit_rejects_invalid_y(estimator, y, message):
    with pytest.raises(ValueError, match=message):
        estimator.fit(X[:30], y[:30])
