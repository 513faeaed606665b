"""Tests of the null distribution and the power of the score tests."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from enns_pipeline.config import ComputeSettings, SelectionSettings
from enns_pipeline.outcomes import parse_outcome
from enns_pipeline.selection.hyperparameters import HYPERPARAMETERS
from enns_pipeline.selection.problem import SelectionProblem
from enns_pipeline.selection.screening import feature_tester, score_tests
from enns_pipeline.selection.screening.directions import compute_score_directions

N_SAMPLES, N_FEATURES = 300, 2000
LABELS = {
    "numbers": lambda rng: rng.normal(size=N_SAMPLES),
    "two classes": lambda rng: rng.random(N_SAMPLES) < 0.3,
    "three classes": lambda rng: rng.choice(list("abc"), N_SAMPLES),
    "survival": lambda rng: np.rec.fromarrays(
        [rng.random(N_SAMPLES) < 0.6, rng.exponential(size=N_SAMPLES)], names="event,time"
    ),
}


@pytest.fixture(autouse=True)
def _disable_variance_corrections(monkeypatch):
    """Disable genomic control and the influential-row check, which would mask an anticonservative null."""
    monkeypatch.setattr(
        feature_tester,
        "HYPERPARAMETERS",
        replace(HYPERPARAMETERS, min_features_for_calibration=N_FEATURES + 1, max_shortlisted_features=1),
    )


def compute_p_values(X, y):
    """Return each test's p-values for all features except the first two, which are active."""
    problem = SelectionProblem.from_data(
        X, parse_outcome(y, "auto"), SelectionSettings(), compute=ComputeSettings(device="cpu")
    )
    active = problem.features.take_array([0, 1])
    directions = compute_score_directions(problem.null_residual, active, problem.site_contrasts)
    minus_log_p = (
        feature_tester.FeatureTester(problem).score_all_features(directions).minus_log_p_by_test[:, 2:]
    )
    tests = score_tests.build_score_tests(directions)
    return {test: np.exp(-row) * test.alpha_fraction for test, row in zip(tests, minus_log_p, strict=True)}


@pytest.mark.parametrize("outcome_type", LABELS)
def test_p_values_are_uniform_under_null(outcome_type):
    runs = [
        compute_p_values(rng.normal(size=(N_SAMPLES, N_FEATURES)), LABELS[outcome_type](rng))
        for rng in map(np.random.default_rng, range(3))
    ]
    assert len({test.kind for test in runs[0]}) == 4
    for test in runs[0]:
        pooled = np.concatenate([run[test] for run in runs])
        # The sandwich correction only inflates the variance, so p-values may be slightly conservative.
        assert stats.kstest(pooled, "uniform", alternative="greater").statistic < 0.02, test
        assert stats.kstest(pooled, "uniform").statistic < 0.06, test
        assert 0.004 < (pooled < 0.01).mean() < 0.015, test


def test_alpha_fractions_sum_to_1():
    rng = np.random.default_rng(0)
    tests = compute_p_values(rng.normal(size=(N_SAMPLES, 10)), rng.normal(size=N_SAMPLES))
    assert sum(test.alpha_fraction for test in tests) == pytest.approx(1)


@pytest.mark.parametrize(
    ("effect", "kind"),
    [
        (lambda active, x: x, "linear"),
        (lambda active, x: 2 * x * ((active > 0.5) - 0.3), "interaction"),
        (lambda active, x: x * active, "interaction"),
        (lambda active, x: x * (active**2 - 1), "product"),
        (lambda active, x: 1.5 * np.cos(3 * x), "shape"),
    ],
)
def test_score_test_detects_its_alternative(effect, kind):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(N_SAMPLES, 10))
    p_values_by_test = compute_p_values(X, effect(X[:, 0], X[:, 2]) + rng.normal(size=N_SAMPLES))
    assert min(p[0] for test, p in p_values_by_test.items() if test.kind == kind) < 1e-4
    linear_p_value = next(iter(p_values_by_test.values()))[0]
    assert (linear_p_value < 0.01) == (kind == "linear")
