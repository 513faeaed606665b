"""Tests on designs in which a feature is associated with the outcome but has no conditional effect."""

import numpy as np
import pandas as pd
import pytest

from enns_pipeline import ENNSSelector, simulate

SEEDS = range(4)


def find_confirmed_features(X, y, options=None, **design):
    selector = ENNSSelector(n_bootstraps=20, **(options or {})).fit(X, y, **design)
    return set(np.flatnonzero(selector.confirmed_).tolist())


def assert_recovers_support(selections, true_features):
    """Assert that each selection contains ``true_features``, with at most one false positive in total."""
    assert all(true_features <= features for features in selections), selections
    assert sum(len(features - true_features) for features in selections) <= 1, selections


def make_weak_correlates(rng):
    X = rng.normal(size=(1000, 30))
    X[:, 1:11] = 0.17 * X[:, [0]] + (1 - 0.17**2) ** 0.5 * X[:, 1:11]
    return X, X[:, 0] + 0.5 * rng.normal(size=1000)


def make_noisy_square(rng):
    X = rng.uniform(-1, 1, (300, 100))
    X[:, 1] = X[:, 0] ** 2 + 0.3 * rng.normal(size=300)
    return X, 3 * X[:, 0] ** 2 + 0.5 * rng.normal(size=300)


@pytest.mark.parametrize("make_data", [make_weak_correlates, make_noisy_square])
def test_correlate_of_true_feature_is_not_confirmed(make_data):
    assert_recovers_support(
        [find_confirmed_features(*make_data(np.random.default_rng(seed))) for seed in SEEDS], {0}
    )


def test_sites_remove_signals_confounded_with_site():
    sites, unadjusted, adjusted = np.repeat(list("abcd"), 50), [], []
    shifted = np.isin(sites, ["c", "d"])
    for rng in map(np.random.default_rng, SEEDS):
        X = rng.normal(size=(200, 100))
        X[:, :3] += 2 * shifted[:, None]
        y = rng.random(200) < np.where(shifted, 0.8, 0.2)
        for selections, site_labels in ((unadjusted, None), (adjusted, sites)):
            signals = ENNSSelector(n_bootstraps=20).fit(X, y, sites=site_labels).signals_
            selections.append({int(signal[0]) for signal in signals})
    assert sum(bool(features & {0, 1, 2}) for features in unadjusted) >= 3
    assert_recovers_support(adjusted, set())


def test_outlier_label_warns_and_does_not_mask_effects():
    selections = []
    for rng in map(np.random.default_rng, SEEDS):
        X = pd.DataFrame(rng.normal(size=(120, 100)), [f"P{row}" for row in range(120)])
        y = 2 * X[0] - X[1] + 0.5 * rng.normal(size=120)
        y["P17"] = 500
        with pytest.warns(UserWarning, match="sample 'P17' is far from all others"):
            selections.append(find_confirmed_features(X, y))
    assert_recovers_support(selections, {0, 1})


def test_correlates_of_linear_predictor_are_not_confirmed():
    confirmed_features = []
    for rng in map(np.random.default_rng, range(10)):
        X = simulate.make_low_rank_matrix(rng, 80, 600)
        confirmed_features += find_confirmed_features(
            X, (X[:, :4] / X[:, :4].std(0)).sum(1) + 0.4 * rng.normal(size=80)
        )
    assert sum(feature >= 4 for feature in confirmed_features) <= 2
    assert sum(feature < 4 for feature in confirmed_features) >= 20
