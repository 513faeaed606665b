import numpy as np
import pytest

from enns_pipeline.evaluation.intervals import BootstrapScorer
from enns_pipeline.metrics import Prediction, build_scorer
from enns_pipeline.metrics.survival_curves import AalenJohansen
from enns_pipeline.outcomes import OUTCOMES

HORIZON = 1.0


def simulate_competing_risks(n_rows, seed, censoring_scale=3.0):
    """Return the outcome, the true risks and the true incidences. Both hazards increase with the risk."""
    rng = np.random.default_rng(seed)
    risk = rng.normal(size=n_rows)
    event_hazard, competing_hazard = np.exp(risk), np.exp(risk / 2)
    times = rng.exponential([np.full(n_rows, censoring_scale), 1 / event_hazard, 1 / competing_hazard])
    outcome = OUTCOMES["survival"].from_observed(
        times.min(axis=0), times.argmin(axis=0), {"horizon": HORIZON}
    )
    return (
        outcome,
        risk,
        event_hazard
        / (event_hazard + competing_hazard)
        * (1 - np.exp(-(event_hazard + competing_hazard) * HORIZON)),
    )


def test_aalen_johansen_matches_scikit_survival(peer_results):
    outcome, _, _ = simulate_competing_risks(300, 0)
    expected = peer_results["cumulative_incidence"]
    times = np.array(expected["times"])
    curve = AalenJohansen.fit(outcome.values.round(2), outcome.events, outcome.competing)
    assert 1 - curve.predict_survival(times) == pytest.approx(expected["incidence"])
    assert 1 - np.array(curve.compute_confidence_interval(times[50]))[::-1] == pytest.approx(
        expected["interval"], abs=0.005
    )


def test_predicted_incidence_matches_true_incidence():
    outcome, risk, expected = simulate_competing_risks(3000, 0)
    outputs = build_scorer(outcome).compute_outputs(risk[:200], outcome, lambda: risk)
    columns = build_scorer(outcome).build_prediction_columns(Prediction(outputs))
    assert columns["incidence_at_1"] == pytest.approx(expected[:200], abs=0.05)


def test_censored_scores_match_uncensored_scores():
    censored, risk, _ = simulate_competing_risks(1500, 0, censoring_scale=2.0)
    complete, _, _ = simulate_competing_risks(1500, 0, censoring_scale=1e9)
    complete = OUTCOMES["survival"].from_observed(
        complete.values, complete.to_observed_columns()["event"], censored.label_encoding
    )
    outputs = build_scorer(censored).compute_outputs(risk, complete, lambda: risk)
    cases = complete.events & (complete.values <= HORIZON)
    incidence = build_scorer(censored).compute_calibration_data(outputs).predicted
    event_times = np.where(complete.events, complete.values, np.inf)
    is_comparable = (event_times[:, None] < event_times) & (event_times[:, None] <= censored.times[-1])

    scores = BootstrapScorer(censored).estimate_scores(Prediction(outputs))

    expected = {
        "time_auc": (incidence[cases, None] > incidence[~cases]).mean(),
        "uno_c": (incidence[:, None] > incidence)[is_comparable].mean(),
        "integrated_brier": build_scorer(complete).compute_losses(outputs).mean(),
    }
    assert {name: scores[name]["value"] for name in expected} == pytest.approx(expected, abs=0.015)
    calibration_bins = build_scorer(censored).compute_diagnostics(Prediction(outputs))["calibration"]
    assert all(abs(row["predicted"] - row["observed"]) < 0.08 for row in calibration_bins)
