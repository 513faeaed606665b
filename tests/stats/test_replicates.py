"""The detection of replicates from the values."""

import numpy as np
import pytest

from enns_pipeline.outcomes import parse_outcome
from enns_pipeline.stats import replicates
from enns_pipeline.stats.replicates import find_replicates, merge_groups


def find_codes(values):
    outcome = parse_outcome(np.linspace(0, 1, len(values)), "regression")
    return find_replicates(values.astype(float), outcome).tolist()


def simulate_replicates(subjects, correlation, feature_count=200):
    rng = np.random.default_rng(0)
    means = rng.normal(size=(subjects.max() + 1, feature_count))[subjects]
    return np.sqrt(correlation) * means + np.sqrt(1 - correlation) * rng.normal(size=means.shape)


@pytest.mark.parametrize(
    ("set_count", "set_size", "correlation"),
    [(40, 2, 0.9), (40, 2, 1.0), (6, 3, 0.9), (12, 10, 0.95), (8, 20, 1.0)],
)
def test_replicates_are_grouped(set_count, set_size, correlation):
    subjects = np.repeat(np.arange(set_count), set_size)
    assert find_codes(simulate_replicates(subjects, correlation)) == subjects.tolist()


def test_replicates_are_grouped_despite_missing_values():
    subjects = np.array([*range(50), 3, 7, 7])
    values = simulate_replicates(subjects, 0.95)
    values[np.random.default_rng(1).random(values.shape) < 0.1] = np.nan
    values[:, 0] = np.nan
    assert find_codes(values) == subjects.tolist()


def test_large_table_is_searched_in_blocks(monkeypatch):
    monkeypatch.setattr(replicates, "_MAX_BLOCK_ROWS", 100)
    subjects = np.repeat(np.arange(150), 2)
    assert find_codes(simulate_replicates(subjects, 0.99)) == subjects.tolist()


@pytest.mark.parametrize(
    "simulate",
    [
        lambda rng: rng.random((100, 3)) @ np.cos(np.outer([1, 2, 3], np.linspace(0, 3, 100))),
        lambda rng: rng.integers(2, size=(200, 8)),
        lambda rng: rng.random((200, 30)) < 0.05,
        lambda rng: rng.integers(5, size=(200, 4)).repeat(25, axis=1),
        lambda rng: rng.normal(size=(24, 30)) - 30 * (np.arange(24) < 2)[:, None],
        lambda rng: np.ones((20, 10)),
    ],
    ids=["spectra", "binary", "rare", "correlated grades", "dilute", "constant"],
)
def test_independent_samples_are_not_grouped(simulate):
    values = simulate(np.random.default_rng(0))
    assert find_codes(values) == list(range(len(values)))


def test_small_distinct_class_is_not_grouped():
    subjects = np.array([*range(40), 0, 0, 0])
    outcome = parse_outcome(subjects == 0, "classification")
    assert find_replicates(simulate_replicates(subjects, 0.9), outcome).tolist() == list(range(43))


def test_merge_groups_returns_connected_components():
    assert merge_groups(np.array([0, 0, 1, 1, 2]), np.array([4, 3, 3, 2, 1])).tolist() == [0, 0, 0, 0, 1]
