"""Tests of signals among near-duplicate features and in low-rank data, such as gene expression."""

import numpy as np
import pytest

from enns_pipeline import ENNSRegressor, ENNSSelector, simulate
from enns_pipeline.selection.posterior.signals import HIGH_PROBABILITY


@pytest.fixture(scope="module")
def near_duplicate_selectors():
    """Selectors fitted where features 0 (stronger) and 5 have effects, each with four near-duplicates."""
    selectors = []
    for rng in map(np.random.default_rng, range(10)):
        X = rng.normal(size=(100, 120))
        X[:, :10] = np.repeat(rng.normal(size=(100, 2)), 5, axis=1) + 0.17 * X[:, :10]
        y = 1.2 * X[:, 0] + 0.7 * X[:, 5] + rng.normal(size=100)
        selectors.append(ENNSSelector(n_bootstraps=20).fit(X, y))
    return selectors


def test_signal_contains_true_feature(near_duplicate_selectors):
    signals = [set(signal.tolist()) for selector in near_duplicate_selectors for signal in selector.signals_]
    assert sum(bool(signal & {0, 5}) for signal in signals) >= max(17, 0.85 * len(signals))
    assert sum(len(signal) > 1 for signal in signals) >= 12
    assert (
        sum(signal <= set(range(5)) or signal <= set(range(5, 10)) for signal in signals) >= len(signals) - 1
    )


def test_near_duplicate_is_rarely_confirmed(near_duplicate_selectors):
    assert sum(np.delete(selector.confirmed_, [0, 5]).sum() for selector in near_duplicate_selectors) <= 2


def test_signals_are_disjoint_and_sorted_with_consistent_probabilities(near_duplicate_selectors):
    for selector in near_duplicate_selectors:
        members = np.concatenate(selector.signals_)
        assert len(set(members)) == len(members)
        assert (np.diff(selector.signal_probability_.round(2).clip(max=HIGH_PROBABILITY)) <= 0).all()
        for signal in selector.selection_.signals:
            assert signal.inclusion_probabilities == sorted(signal.inclusion_probabilities, reverse=True)
            assert signal.inclusion_probabilities[0] - 0.02 <= signal.probability <= 1


def test_signals_are_sorted_by_strength(near_duplicate_selectors):
    assert sum(selector.signals_[0][0] < 5 for selector in near_duplicate_selectors) >= 8


def test_regressor_fits_rank_deficient_data():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 3)) @ rng.normal(size=(3, 200))
    assert ENNSRegressor(5, n_bootstraps=20, n_networks=2).fit(X, X[:, 0]).score(X, X[:, 0]) > 0.9


def test_regressor_fits_nonlinear_effect_of_latent_factor():
    scores = []
    for rng in map(np.random.default_rng, range(3)):
        factor = rng.uniform(-2, 2, 600)
        X = factor[:, None] + 0.3 * rng.normal(size=(600, 300))
        y = 3 * factor + factor**2 + 0.5 * rng.normal(size=600)
        model = ENNSRegressor(10, n_bootstraps=20, n_networks=2).fit(X[:150], y[:150])
        scores.append(model.score(X[150:], y[150:]))
    # The best linear fit has R² = 0.88.
    assert np.median(scores) > 0.91


@pytest.mark.parametrize("seed", range(2))
def test_signals_and_panel_are_invariant_to_column_order_and_scale(seed):
    rng = np.random.default_rng(seed)
    X = simulate.make_low_rank_matrix(rng, 150, 400)
    y = (X[:, :4] / X[:, :4].std(0)).sum(1) + 0.4 * rng.normal(size=150)
    order = rng.permutation(400)
    X_transformed = (X * 10 ** rng.uniform(-3, 3, 400) * rng.choice([-1, 1], 400))[:, order]
    expected, actual = (ENNSSelector(8, n_bootstraps=20).fit(table, y) for table in (X, X_transformed))
    assert len(expected.signals_) >= 3
    assert [order[signal].tolist() for signal in actual.signals_] == [
        signal.tolist() for signal in expected.signals_
    ]
    assert order[actual.panel_].tolist() == expected.panel_.tolist()
