import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.metrics import roc_auc_score

from enns_pipeline.evaluation.calibration import compute_calibration
from enns_pipeline.evaluation.decision_analysis import (
    RISK_THRESHOLDS,
    compute_decision_curve,
    compute_predictive_values,
    estimate_validation_size,
)
from enns_pipeline.evaluation.intervals import BootstrapScorer
from enns_pipeline.evaluation.subgroups import score_subgroups
from enns_pipeline.metrics import SCORERS, Prediction, build_scorer
from enns_pipeline.outcomes import parse_outcome

FAMILIES = {
    "classification": sm.families.Binomial(),
    "regression": sm.families.Gaussian(),
    "count": sm.families.Poisson(),
}


def simulate_glm_prediction(task, linear_predictor, true_predictor, seed=0):
    """Return labels drawn from ``true_predictor`` and the prediction given by ``linear_predictor``."""
    rng, link = np.random.default_rng(seed), SCORERS[task].link
    samplers = {"classification": lambda p: rng.random(len(p)) < p, "count": rng.poisson}
    outcome = parse_outcome(samplers.get(task, rng.normal)(link.inverse(true_predictor)) * 1, task)
    means = link.inverse(linear_predictor)
    return outcome, Prediction(np.c_[1 - means, means] if task == "classification" else means)


def simulate_survival_prediction(n_rows, competing=False):
    """Return a survival outcome and the prediction of the true model."""
    rng = np.random.default_rng(0)
    risk = rng.normal(size=n_rows)
    times = rng.exponential([np.full(n_rows, 3.0), np.exp(-risk), np.full(n_rows, 2.0 if competing else 1e9)])
    outcome = parse_outcome(pd.DataFrame({"event": times.argmin(0) == 1, "time": times.min(0)}))
    outcome = outcome.from_observed(outcome.values, times.argmin(0), {"horizon": 0.5})
    return outcome, Prediction(build_scorer(outcome).compute_outputs(risk, outcome, lambda: risk))


def compute_width(interval):
    return interval["high"] - interval["low"]


@pytest.mark.parametrize("task", FAMILIES)
def test_calibration_matches_statsmodels(task):
    predictor = np.random.default_rng(1).normal(size=300)
    outcome, prediction = simulate_glm_prediction(task, predictor, 0.4 + 0.6 * predictor)

    actual = compute_calibration(outcome, [prediction], BootstrapScorer(outcome))

    reference_models = {
        "slope": sm.GLM(outcome.values, sm.add_constant(predictor), FAMILIES[task]),
        "intercept": sm.GLM(outcome.values, np.ones(300), FAMILIES[task], offset=predictor),
    }
    for name, model in reference_models.items():
        expected = model.fit(cov_type="HC0")
        assert actual[name]["value"] == pytest.approx(expected.params[-1], abs=1e-6)
        assert compute_width(actual[name]) == pytest.approx(np.ptp(expected.conf_int()[-1]), rel=0.08)


@pytest.mark.parametrize("competing", [False, True])
def test_survival_calibration_slope_halves_when_log_odds_double(competing):
    outcome, true_prediction = simulate_survival_prediction(3000, competing)
    outputs, odds = (
        true_prediction.outputs.copy(),
        true_prediction.outputs[:, 2:] / (1 - true_prediction.outputs[:, 2:]).clip(1e-9),
    )
    outputs[:, 2:] = odds**2 / (1 + odds**2)

    calibrated, extreme = (
        compute_calibration(outcome, [prediction], BootstrapScorer(outcome))
        for prediction in (true_prediction, Prediction(outputs))
    )

    assert (calibrated["slope"]["value"], calibrated["intercept"]["value"]) == pytest.approx((1, 0), abs=0.12)
    assert extreme["slope"]["value"] == pytest.approx(0.5, abs=0.06)


def test_calibration_slope_is_undefined_for_separation_and_null_model():
    outcome = parse_outcome(np.arange(20) % 2)
    for risks, folds in (
        (0.2 + 0.6 * outcome.values, None),
        (np.repeat([0.4, 0.6], 10), np.arange(20) // 10),
    ):
        result = compute_calibration(
            outcome, [Prediction(np.c_[1 - risks, risks], folds)], BootstrapScorer(outcome)
        )
        assert (result["slope"]["value"], result["intercept"]["value"]) == (None, pytest.approx(0, abs=1e-6))


def simulate_decision_case(task):
    predictor = np.random.default_rng(1).normal(size=400)
    return (
        simulate_survival_prediction(400)
        if task == "survival"
        else simulate_glm_prediction(task, predictor, predictor)
    )


@pytest.mark.parametrize("task", ["classification", "survival"])
def test_net_benefit_matches_dcurves(task, peer_results):
    outcome, prediction = simulate_decision_case(task)
    curve = compute_decision_curve(outcome, {"enns": [prediction]})
    expected = peer_results["net_benefit"][task]
    assert RISK_THRESHOLDS[4:60:10] == pytest.approx(expected["thresholds"])
    for strategy in ("enns", "treat_all"):
        assert curve[strategy][4:60:10] == pytest.approx(expected[strategy])


def test_subgroup_test_has_power_and_controls_false_positives():
    sex = np.array(["f", "m"] * 150)

    def list_differing_measures(seed, male_effect):
        predictor = 1.5 * np.random.default_rng([1, seed]).normal(size=300)
        true_predictor = np.where(sex == "m", male_effect, 1) * predictor
        outcome, prediction = simulate_glm_prediction("classification", predictor, true_predictor, seed)
        (column,) = score_subgroups(
            outcome, [prediction], BootstrapScorer(outcome, n_folds=5), "auc", {"sex": sex}
        )
        return column["differ"]

    assert sum(bool(list_differing_measures(seed, 1.0)) for seed in range(40)) <= 5
    assert sum({"score", "slope"} <= set(list_differing_measures(seed, 0.0)) for seed in range(8)) >= 7


def test_subgroup_with_few_cases_is_too_small():
    labels, stage = np.r_[np.arange(100) % 2, np.arange(200) < 4], ["10"] * 100 + ["9"] * 200
    risks, outcome = np.random.default_rng(0).random(300), parse_outcome(labels)
    (column,) = score_subgroups(
        outcome, [Prediction(np.c_[1 - risks, risks])], BootstrapScorer(outcome), "auc", {"s": stage}
    )
    assert [(group["level"], group["too_small"]) for group in column["groups"]] == [
        ("9", True),
        ("10", False),
    ]
    assert column["groups"][1]["score"]["value"] == pytest.approx(roc_auc_score(labels[:100], risks[:100]))
    assert set(column["p_values"].values()) == {None}


def test_predictive_values_follow_bayes_rule_with_intervals():
    sensitivity = {"value": 0.8, "low": 0.7, "high": 0.9}
    values = compute_predictive_values(
        {"sensitivity": sensitivity, "specificity": dict.fromkeys(sensitivity, 0.9)}, 0.01
    )
    assert values["ppv"] == pytest.approx({key: value / (value + 9.9) for key, value in sensitivity.items()})
    assert values["npv"]["value"] == pytest.approx(0.891 / 0.893)

    perfect = {"value": 1.0, "low": 0.95, "high": 1.0}
    ppv = compute_predictive_values({"sensitivity": sensitivity, "specificity": perfect}, 0.01)["ppv"]
    assert ppv == pytest.approx({"value": 1, "low": 0.14, "high": 1}, abs=0.01)


@pytest.mark.parametrize(
    ("task", "metric", "score"), [("classification", "auc", 0.8), ("regression", "r2", 0.5)]
)
def test_validation_size_achieves_target_interval_width(task, metric, score):
    def simulate_study(n_rows):
        predictor = np.random.default_rng(1).normal(size=n_rows)
        return simulate_glm_prediction(
            task, *[1.3 * predictor - 1.5 if task == "classification" else predictor] * 2
        )

    size = estimate_validation_size(simulate_study(500)[0], metric, score)["sizes"][1]
    outcome, prediction = simulate_study(size["n"])
    assert compute_width(BootstrapScorer(outcome).estimate_scores(prediction)[metric]) == pytest.approx(
        size["width"], rel=0.25
    )
