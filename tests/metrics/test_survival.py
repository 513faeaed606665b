import numpy as np
import pandas as pd
import pytest

from enns_pipeline.evaluation.intervals import BootstrapScorer, compute_weighted_scores
from enns_pipeline.metrics import Prediction, build_scorer, ranking
from enns_pipeline.metrics.survival_curves import KaplanMeier
from enns_pipeline.outcomes import parse_outcome
from enns_pipeline.outcomes.baseline_hazard import BaselineHazard
from enns_pipeline.utils.exceptions import EnnsError


def simulate_survival(n_rows=120, digits=12, seed=0):
    """Return a survival outcome and its true risks, which contain ties."""
    rng = np.random.default_rng(seed)
    risk = rng.normal(size=n_rows).round(1)
    times, censoring_times = np.exp(-risk) * rng.exponential(size=n_rows), rng.exponential(2, n_rows)
    return parse_outcome(
        pd.DataFrame(
            {"event": times < censoring_times, "time": np.minimum(times, censoring_times).round(digits)}
        )
    ), risk


def make_prediction(outcome, risk, folds=None):
    return Prediction(build_scorer(outcome).compute_outputs(risk, outcome, lambda: risk), folds)


def compute_point_scores(outcome, prediction):
    return {
        name: score["value"] for name, score in BootstrapScorer(outcome).estimate_scores(prediction).items()
    }


def test_scores_match_scikit_survival(monkeypatch, peer_results):
    monkeypatch.setattr(ranking, "EVENT_BLOCK_SIZE", 16)
    outcome, risk = simulate_survival()
    assert compute_point_scores(outcome, make_prediction(outcome, risk)) == pytest.approx(
        peer_results["survival_scores"]
    )


def test_tied_and_zero_times_match_scikit_survival(peer_results):
    outcome, risk = simulate_survival(digits=0)
    expected = peer_results["tied_times"]
    assert compute_point_scores(outcome, make_prediction(outcome, risk))["c_index"] == pytest.approx(
        expected["c_index"]
    )
    actual = BaselineHazard.fit(outcome, risk).predict_survival(risk[:3], [0, 1.5, 2])
    assert actual == pytest.approx(np.array(expected["survival"]))


def test_kaplan_meier_matches_scikit_survival(peer_results):
    outcome, _ = simulate_survival(digits=1)
    expected = peer_results["kaplan_meier"]
    times = np.array(expected["times"])
    curve = KaplanMeier.fit(outcome.values, outcome.events)
    assert curve.predict_survival(times) == pytest.approx(expected["survival"])
    assert curve.compute_confidence_interval(times[5]) == pytest.approx(expected["interval"])
    uncensored = KaplanMeier.fit(outcome.values, outcome.events, reverse=True).predict_survival(times)
    assert uncensored == pytest.approx(expected["censoring"])


def test_integer_weights_equal_repeated_rows(peer_results):
    outcome, risk = simulate_survival(40)
    counts = np.random.default_rng(1).integers(1, 4, 40)
    scores = compute_weighted_scores(outcome, make_prediction(outcome, risk), counts[None] / counts.sum())
    assert scores["c_index"] == pytest.approx(peer_results["repeated_rows_c_index"])


def test_risks_are_ranked_within_folds():
    outcome, risk = simulate_survival()
    folds = np.arange(120) % 3
    unshifted, shifted = (
        compute_point_scores(outcome, make_prediction(outcome, risk + 5 * shift * folds, folds))
        for shift in (0, 1)
    )
    assert all(unshifted[name] == pytest.approx(shifted[name]) for name in ("c_index", "uno_c", "time_auc"))


def test_c_index_interval_covers_chance_on_noise():
    intervals = []
    for seed in range(60):
        outcome, risk = simulate_survival(50, seed=seed)
        intervals.append(
            BootstrapScorer(outcome).estimate_scores(make_prediction(outcome, risk[::-1]))["c_index"]
        )
    assert np.mean([interval["low"] <= 0.5 <= interval["high"] for interval in intervals]) >= 0.88
    assert np.mean([interval["high"] - interval["low"] for interval in intervals]) < 0.3


def test_diagnostics_use_training_risk_quantiles_and_show_calibration():
    (train_outcome, train_risk), (test_outcome, risk) = simulate_survival(900), simulate_survival(900, seed=1)
    diagnostics = build_scorer(test_outcome).compute_diagnostics(
        Prediction(build_scorer(test_outcome).compute_outputs(risk, train_outcome, lambda: train_risk))
    )
    assert all(abs(row["predicted"] - row["observed"]) < 0.1 for row in diagnostics["calibration"])
    assert [group["at_risk"][0] for group in diagnostics["risk_groups"]] == pytest.approx([300] * 3, abs=50)

    (group,) = build_scorer(test_outcome).compute_diagnostics(
        Prediction(build_scorer(test_outcome).compute_outputs(risk + 9, train_outcome, lambda: train_risk))
    )["risk_groups"]

    assert (group["name"], group["n"]) == ("High risk", 900)


def test_configure_scoring_rejects_horizon_beyond_follow_up():
    outcome, _ = simulate_survival()
    assert outcome.configure_scoring(0.5, 2.5).horizons == (2.5,)
    with pytest.raises(EnnsError, match="no sample was followed beyond"):
        outcome.configure_scoring(0.5, 365)
