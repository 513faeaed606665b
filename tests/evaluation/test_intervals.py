import numpy as np
import pytest

from enns_pipeline.evaluation.intervals import BootstrapScorer
from enns_pipeline.metrics import Prediction
from enns_pipeline.outcomes import parse_outcome


def compute_width(interval):
    return interval["high"] - interval["low"]


def test_perfect_score_on_few_samples_has_wide_interval():
    labels = np.array([0, 1] * 3)
    perfect = Prediction(np.eye(2)[labels], np.zeros(6))
    scores = BootstrapScorer(parse_outcome(labels, "classification"), n_folds=3).estimate_scores(perfect)
    assert scores["auc"]["value"] == 1
    assert scores["auc"]["low"] < 0.5


def test_perfect_sensitivity_interval_depends_on_case_count():
    labels = np.array([1] * 5 + [0] * 200)
    scores = BootstrapScorer(parse_outcome(labels, "classification")).estimate_scores(
        Prediction(np.eye(2)[labels])
    )
    assert scores["sensitivity"]["low"] == scores["ppv"]["low"] == pytest.approx(5 / (5 + 1.97**2), abs=0.01)
    assert scores["specificity"]["low"] > 0.97


def test_duplicated_rows_within_groups_do_not_narrow_interval():
    errors = np.random.default_rng(0).normal(size=30)
    rows = np.repeat(np.arange(30), 9)
    observed, predicted = np.arange(30.0), np.arange(30.0) + errors

    original = BootstrapScorer(parse_outcome(observed, "regression")).estimate_scores(Prediction(predicted))
    grouped = BootstrapScorer(
        parse_outcome(observed[rows], "regression").replace_design(rows)
    ).estimate_scores(Prediction(predicted[rows]))
    ungrouped = BootstrapScorer(parse_outcome(observed[rows], "regression")).estimate_scores(
        Prediction(predicted[rows])
    )

    assert compute_width(grouped["rmse"]) == pytest.approx(compute_width(original["rmse"]), rel=0.1)
    assert compute_width(ungrouped["rmse"]) < 0.5 * compute_width(original["rmse"])


def test_repeats_do_not_narrow_interval():
    observed = np.arange(40.0)
    prediction = Prediction(observed + np.random.default_rng(0).normal(size=40))
    scorer = BootstrapScorer(parse_outcome(observed, "regression"), n_folds=5)
    assert scorer.estimate_scores([prediction] * 10)["mae"] == pytest.approx(
        scorer.estimate_scores(prediction)["mae"]
    )


def test_paired_interval_detects_small_consistent_gain():
    observed, errors = np.arange(60.0), np.random.default_rng(0).normal(size=60)
    better, worse = Prediction(observed + 0.95 * errors), Prediction(observed + errors)
    scorer = BootstrapScorer(parse_outcome(observed, "regression"))

    assert scorer.estimate_scores(better)["rmse"]["high"] > scorer.estimate_scores(worse)["rmse"]["value"]
    assert all(scorer.estimate_gains(better, worse)[metric]["low"] > 0 for metric in ("rmse", "mae", "r2"))
    assert scorer.estimate_gains(worse, better)["rmse"]["high"] < 0


def test_gain_interval_widens_with_fold_disagreement():
    rng, folds = np.random.default_rng(0), np.arange(100) % 5
    signal, extra, noise = rng.normal(size=(3, 100))
    outcome = parse_outcome(signal + extra + noise, "regression")
    baseline = Prediction(signal, folds, probe_outputs=np.zeros((5, 500)))

    def compute_gain_width(probes, n_folds=5):
        candidate = Prediction(signal + extra, folds, probe_outputs=probes)
        return compute_width(
            BootstrapScorer(outcome, n_folds=n_folds).estimate_gains(candidate, baseline)["r2"]
        )

    identical_probes, independent_probes = np.tile(rng.normal(size=500), (5, 1)), rng.normal(size=(5, 500))
    assert compute_gain_width(identical_probes) == pytest.approx(compute_gain_width(identical_probes, None))
    assert compute_gain_width(independent_probes) == pytest.approx(
        1.5 * compute_gain_width(identical_probes), rel=0.03
    )


def test_variance_inflation_restores_coverage_on_noise():
    rng, folds, labels = np.random.default_rng(0), np.arange(100) % 5, np.arange(100) % 2
    outcome, misses = parse_outcome(labels, "classification"), {5: 0, None: 0}
    scorers = {n_folds: BootstrapScorer(outcome, n_folds=n_folds) for n_folds in misses}
    for _ in range(150):
        X = rng.normal(size=(100, 200))
        score = (X @ X.T * (folds[:, None] != folds)) @ (labels - 0.5)
        for n_folds, scorer in scorers.items():
            auc = scorer.estimate_scores(Prediction(np.c_[-score, score], folds))["auc"]
            misses[n_folds] += not auc["low"] <= 0.5 <= auc["high"]

    assert misses[5] / 150 <= 0.06
    assert misses[None] / 150 > 0.08
