"""Tests of the size, content and stability of panels over several seeds."""

import numpy as np
import pandas as pd
import pytest

from enns_pipeline import ENNSClassifier, ENNSRegressor, ENNSSelector, simulate
from enns_pipeline.config import MethodSettings
from enns_pipeline.fitting.fit import fit_enns, refit_with_panel_size
from enns_pipeline.fitting.result import build_panel_table
from enns_pipeline.outcomes import parse_outcome


def test_sparse_effects_give_short_panel_with_oracle_accuracy():
    extra_feature_counts, score_gaps = [], []
    for seed, n in enumerate([60, 80, 110] * 2):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(n + 500, 1000))
        y = 1.2 * X[:, :3].sum(1) + rng.normal(size=len(X))
        model = ENNSRegressor(random_state=seed).fit(X[:n], y[:n])
        oracle = ENNSRegressor(3).fit(X[:n, :3], y[:n])
        assert {0, 1, 2} <= set(model.panel_)
        extra_feature_counts.append(len(model.panel_) - 3)
        score_gaps.append(oracle.score(X[n:, :3], y[n:]) - model.score(X[n:], y[n:]))
    assert np.mean(extra_feature_counts) <= 1
    assert np.mean(score_gaps) < 0.03


@pytest.mark.parametrize("n_columns", [8, 16, 30, 100])
def test_dense_term_does_not_absorb_signals_of_narrow_table(n_columns):
    n_recovered = 0
    for rng in map(np.random.default_rng, range(3)):
        X = rng.normal(size=(60, n_columns))
        selector = ENNSSelector(n_bootstraps=10).fit(X, 2 * (X[:, 1] - X[:, 2]) + rng.normal(size=60) > 0)
        n_recovered += sum(signal[0] in (1, 2) for signal in selector.signals_)
    assert n_recovered >= 5


def make_sparse_plus_dense_data(seed, n):
    rng = np.random.default_rng(seed)
    X = simulate.make_low_rank_matrix(rng, 100, 300)
    background = X @ rng.normal(size=300)
    y = X[:, 0] / X[:, 0].std() + background / background.std() + rng.normal(size=100)
    return X[:n], y[:n]


def test_panel_size_is_stable_between_99_and_100_samples():
    sizes = [
        [len(ENNSRegressor().fit(*make_sparse_plus_dense_data(seed, n)).panel_) for n in (99, 100)]
        for seed in range(5)
    ]
    assert abs(np.diff(sizes).mean()) <= 2.5


def test_larger_panel_tolerance_gives_shorter_prefix():
    X, y = make_sparse_plus_dense_data(0, 100)
    long, medium, short = (ENNSRegressor(panel_tolerance=tolerance).fit(X, y) for tolerance in (0, 0.01, 1))
    assert len(long.panel_) > len(medium.panel_) > len(short.panel_) == len(short.signals_)
    assert long.panel_[: len(medium.panel_)].tolist() == medium.panel_.tolist()


def test_signals_are_stable_across_seeds():
    """Nearly separable classes can cause spurious nonlinear effects in the networks."""
    n_confident = n_unreplicated = 0
    for rng in map(np.random.default_rng, range(4)):
        X, y = simulate.make_low_rank_matrix(rng, 150, 200), np.arange(150) % 3
        X[:, :12] += np.linspace(3, 1, 12) * (np.arange(12) % 3 == y[:, None])
        first, second = (ENNSSelector(random_state=seed).fit(X, y) for seed in (0, 1))
        for selector, replicate in ((first, second), (second, first)):
            leads = [
                signal[0]
                for signal, probability in zip(selector.signals_, selector.signal_probability_, strict=True)
                if probability > 0.99
            ]
            n_confident += len(leads)
            n_unreplicated += sum(not any(lead in signal for signal in replicate.signals_) for lead in leads)
    assert n_confident >= 10
    assert n_unreplicated <= n_confident / 10


@pytest.mark.parametrize("seed", range(2))
def test_pure_interaction_forms_single_signal_and_is_not_split(seed):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(400, 60)))
    outcome = parse_outcome(X[0] * X[1] + X[2] * X[3] + 0.5 * rng.normal(size=400))
    fit_result = fit_enns(X, outcome, MethodSettings(seed=seed, max_epochs=30, n_networks=2))
    assert sorted(sorted(signal.lead_features) for signal in fit_result.selection.signals) == [[0, 1], [2, 3]]
    assert sorted(fit_result.panel[:4]) == [0, 1, 2, 3]
    assert build_panel_table(fit_result)["weight"][:4].isna().all()
    short_panel = refit_with_panel_size(fit_result, X, outcome, 3).panel
    assert len(short_panel) == 3
    assert sorted(short_panel[short_panel < 4]) in ([0, 1], [2, 3])


def test_small_cohort_recovers_only_complete_pairs():
    recovered_signals = []
    for n in (120, 200):
        for rng in map(np.random.default_rng, range(5)):
            X = rng.normal(size=(n, 100))
            y = X[:, 0] * X[:, 1] + X[:, 2] * X[:, 3] + 0.5 * rng.normal(size=n)
            signals = [sorted(signal) for signal in ENNSSelector(n_bootstraps=10).fit(X, y).signals_]
            recovered_signals += [signal for signal in signals if signal[0] < 4]
    assert all(signal in ([0, 1], [2, 3]) for signal in recovered_signals)
    assert len(recovered_signals) >= 8


def test_interacting_features_with_main_effects_are_separate_signals():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 40))
    selector = ENNSSelector().fit(X, X[:, 0] + X[:, 1] + X[:, 0] * X[:, 1] + 0.5 * rng.normal(size=300))
    assert sorted(signal.tolist() for signal in selector.signals_) == [[0], [1]]
    assert len(selector.interactions_) == 1


@pytest.mark.parametrize("distribution", ["skewed", "correlated"])
def test_label_dependent_missingness_gives_no_signal(distribution):
    n_false_positives = 0
    for rng in map(np.random.default_rng, range(4)):
        X, y = rng.normal(size=(300, 100)), np.arange(300) % 2
        X = np.exp(X) - 2 if distribution == "skewed" else X + 2 * rng.normal(size=(300, 1))
        X[(y == 1) & (rng.random(300) < 0.8), :40] = np.nan
        selector = ENNSSelector(n_bootstraps=20).fit(X, y)
        n_false_positives += len(selector.signals_) + selector.markers_.sum() + len(selector.interactions_)
    assert n_false_positives <= 1


def test_matrix_ids_protect_narrow_matrix_from_wide_noise_matrix():
    scores = []
    for rng in map(np.random.default_rng, range(3)):
        X = pd.DataFrame(rng.normal(size=(500, 3000)))
        y = X.iloc[:, :30].sum(axis=1).to_numpy() / 30**0.5 + 0.5 * rng.normal(size=500)
        outcome, X_test = parse_outcome(y[:100]), X[100:].to_numpy()
        for matrix_ids in ((), np.arange(3000) >= 30):
            fit_result = fit_enns(X[:100], outcome, MethodSettings(n_bootstraps=20), matrix_ids=matrix_ids)
            for result in (fit_result, refit_with_panel_size(fit_result, X[:100], outcome, "all")):
                scores.append(1 - np.mean((result.predict(X_test[:, result.panel]) - y[100:]) ** 2) / y.var())
    pooled_scores, separate_scores = np.reshape(scores, (3, 2, 2)).mean(0)
    assert (separate_scores > pooled_scores + 0.25).all()


def test_rare_class_probability_is_calibrated():
    rng = np.random.default_rng(0)
    y = rng.choice(3, 1200, p=[0.6, 0.3, 0.1])
    X = rng.normal(size=(1200, 200))
    X[:, :30] += 0.8 * (np.arange(30) % 3 == y[:, None])
    model = ENNSClassifier(30).fit(X[:300], y[:300])
    rare_probabilities = model.predict_proba(X[300:])[:, 2]
    assert rare_probabilities.mean() == pytest.approx(0.1, abs=0.03)
    assert rare_probabilities[y[300:] == 2].mean() > 0.5
