"""Tests that the selection recovers each type of effect and rejects noise."""

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import make_classification

from enns_pipeline import ENNSSelector, simulate


def select_features(X, y, groups=None, **options):
    return set(ENNSSelector(**options).fit(X, y, groups).panel_.tolist())


@pytest.mark.parametrize(
    "effect_type", [effect_type for effect_type in simulate.EFFECTS if effect_type != "null"]
)
def test_selector_recovers_each_effect_type(effect_type):
    cohorts = [simulate.make_effect_problem(effect_type, seed, n=600, p=300) for seed in (0, 1)]
    selected = [select_features(data.X, data.y) for data in cohorts]
    assert all(set(data.true_features) <= features for data, features in zip(cohorts, selected, strict=True))
    assert sum(map(len, selected)) <= 9


@pytest.mark.usefixtures("short_dnp_stages")
def test_paper_method_misses_xor_effects():
    data = simulate.make_effect_problem("xor", 0, n=600, p=300)
    assert data.count_true_features(list(select_features(data.X, data.y, method="paper", n_features=4))) <= 2


def test_interactions_lists_interacting_pairs():
    data = simulate.make_effect_problem("xor", 2, n=500, p=300)
    selector = ENNSSelector().fit(pd.DataFrame(data.X).add_prefix("g"), data.y)
    names = [f"g{feature}" for feature in data.true_features]
    assert set(map(frozenset, selector.interactions_)) == {frozenset(names[:2]), frozenset(names[2:])}
    assert selector.pair_search_exhaustive_


@pytest.mark.parametrize("effect_type", ["linear", "even"])
def test_interactions_is_empty_for_additive_effects(effect_type):
    data = simulate.make_effect_problem(effect_type, 2, n=500, p=100)
    assert ENNSSelector().fit(data.X, data.y).interactions_ == []


def test_pair_budget_limits_pair_search():
    data = simulate.make_effect_problem("linear", 0, n=200, p=300)
    selector = ENNSSelector(pair_budget=1000).fit(data.X, data.y)
    assert not selector.pair_search_exhaustive_
    assert 900 < selector.selection_.pairs_searched <= 1000
    assert selector.selection_.pairs_total == 300 * 299 // 2


def test_selector_recovers_multiclass_even_and_interaction_effects():
    rng = np.random.default_rng(0)
    X = simulate.make_design_matrix(rng, 600, 200)
    y = np.where(np.abs(X[:, 5]) < 0.3, "mid", np.where(X[:, 9] * X[:, 70] > 0, "same", "opposite"))
    assert select_features(X, y) == {5, 9, 70}


def test_selector_lists_near_duplicates_as_proxies():
    data = simulate.make_near_duplicate_problem(0, n=400, p=300)
    selector = ENNSSelector().fit(data.X, data.y)
    for group in data.true_features:
        selected = [feature for feature in selector.panel_ if feature in group]
        assert selected
        assert {selected[0], *selector.stand_ins_[selected[0]]} == set(group)


def test_selector_drops_exact_duplicates():
    data = simulate.make_effect_problem("linear", 0, n=300, p=50)
    assert len(select_features(np.hstack([data.X, data.X]), data.y)) == 4


def test_selector_fills_fixed_panel_with_redundant_features():
    X, y = make_classification(
        800,
        150,
        n_informative=4,
        n_redundant=6,
        n_clusters_per_class=4,
        class_sep=2,
        shuffle=False,
        random_state=0,
    )
    assert select_features(X, y, n_features=10) == set(range(10))


def test_selector_rejects_correlated_null_features():
    n_true = n_selected = 0
    for seed in range(5):
        data = simulate.make_teacher_problem(seed, 3, n=500, p=100, rho=0.7)
        selected = list(select_features(data.X, data.y, n_bootstraps=20))
        n_true, n_selected = n_true + data.count_true_features(selected), n_selected + len(selected)
    assert n_true >= 12
    assert n_selected - n_true <= 1


@pytest.mark.parametrize("distribution", ["normal", "heavy-tailed", "sparse", "many classes"])
def test_selector_rejects_noise(distribution):
    n_selected = 0
    for seed in range(8):
        rng = np.random.default_rng(seed)
        X, y = rng.normal(size=(100, 500)), rng.normal(size=100)
        if distribution == "heavy-tailed":
            X, y = np.exp(2 * X), np.exp(y)
        if distribution == "sparse":
            X, y = (X > 1.7).astype(float), np.arange(100) < 20
        if distribution == "many classes":
            X, y = X[:60, :50], np.array(list("abcdefghijkl") * 5)
        n_selected += len(select_features(X, y, n_bootstraps=20))
    assert n_selected <= 1


def test_groups_correct_for_repeated_samples():
    rng = np.random.default_rng(0)
    patients = np.repeat(np.arange(30), 6)
    X = rng.normal(size=(30, 300))[patients] + 0.3 * rng.normal(size=(180, 300))
    y = rng.normal(size=30)[patients]
    assert select_features(X, y, np.arange(180), max_features=3)
    assert not select_features(X, y)
    assert not select_features(X, y, patients)
    assert select_features(X, 0.3 * y + X[:, 7], patients) == {7}


def test_forced_feature_excludes_its_correlates():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 100))
    X[:, 1] = 0.8 * X[:, 0] + 0.6 * X[:, 1]
    y = X[:, 0] + X[:, 2] + 0.5 * rng.normal(size=200)
    assert select_features(X[:, 1:], y) == {0, 1}
    assert ENNSSelector(forced=[0]).fit(X, y).panel_.tolist() == [0, 2]


@pytest.mark.parametrize("method", ["adaptive", "paper"])
@pytest.mark.usefixtures("short_dnp_stages")
def test_selection_is_invariant_to_column_order_and_scale(method):
    data = simulate.make_effect_problem("even", 3, n=300, p=200)
    rng = np.random.default_rng(0)
    order = rng.permutation(200)
    X_transformed = (
        data.X * (10 ** rng.uniform(-3, 3, 200) * rng.choice([-1, 1], 200)) + rng.normal(size=200)
    )[:, order]
    expected = ENNSSelector(8, method=method).fit(data.X.astype(float), data.y).panel_
    assert (
        order[ENNSSelector(8, method=method).fit(X_transformed, data.y).panel_].tolist() == expected.tolist()
    )


def test_single_outlier_causes_no_false_positive():
    n_false_positives = 0
    for seed in range(6):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(200, 1000)) * (rng.random((200, 1000)) < 0.1)
        X[:, 0] = rng.normal(size=200)
        y = X[:, 0] + 0.5 * rng.normal(size=200)
        X[0, 0], y[0] = 3, -3
        n_false_positives += len(select_features(X, y, n_bootstraps=20) - {0})
    assert n_false_positives == 0


def test_multiclass_interactions_are_reported_only_if_present():
    rng = np.random.default_rng(0)
    for n_classes in (5, 12):
        y = np.arange(180) % n_classes
        X = y[:, None] + rng.normal(size=(180, 8))
        assert ENNSSelector(task="classification", n_bootstraps=10).fit(X, y).interactions_ == []
    X = simulate.make_design_matrix(rng, 500, 30)
    y = np.where(np.abs(X[:, 5]) < 0.3, "mid", np.where(X[:, 9] * X[:, 20] > 0, "same", "opposite"))
    assert {9, 20} in map(set, ENNSSelector(n_bootstraps=10).fit(X, y).interactions_)
