"""One extreme sample creates no association, and effects that several samples share are kept."""

import numpy as np
import pandas as pd
import pytest

from enns_pipeline.outcomes import parse_outcome
from enns_pipeline.stats.associations import compute_associations, describe_association_method, value_tests
from enns_pipeline.stats.associations.counts import CountMatrix

N_ROWS, N_FEATURES = 80, 300


def simulate_outcome(rng, task):
    """Return labels in which row 0 is extreme, or in a small class."""
    rows = np.arange(N_ROWS)
    if task == "survival":
        return parse_outcome(
            pd.DataFrame({"event": rows > 0, "time": np.r_[99, rng.exponential(size=N_ROWS - 1)]})
        )
    if task == "count":
        return parse_outcome(np.r_[500, rng.poisson(5, N_ROWS - 1)], "count")
    if task == "small class":
        return parse_outcome(rows < 5)
    return parse_outcome(np.r_[{"quantity": 6, "mistyped quantity": 90}[task], rng.normal(size=N_ROWS - 1)])


@pytest.mark.parametrize("kind", ["normal", "missing", "counts"])
@pytest.mark.parametrize("task", ["quantity", "mistyped quantity", "count", "survival", "small class"])
def test_extreme_sample_does_not_shift_statistics(task, kind):
    rng = np.random.default_rng(0)
    outcome, X, counts = simulate_outcome(rng, task), rng.normal(size=(N_ROWS, 1000)), []
    X[0, :300] += 6
    if kind == "missing":
        X[1:][rng.random(X[1:].shape) < 0.02] = np.nan
    if kind == "counts":
        X = rng.poisson(np.exp(4 + 0.5 * X)).astype(np.float64)
        counts = [CountMatrix(np.arange(1000), X, np.ones(N_ROWS))]
    associations = compute_associations(X, outcome, counts=counts)
    assert not (associations["q_value"] <= 0.05).any()
    assert (associations["p_value"][:300] < 0.01).mean() < 0.03


def test_single_extreme_value_is_retested_but_included_in_effect():
    rng = np.random.default_rng(1)
    y, x = np.r_[2.5, rng.normal(size=39)], np.r_[5.0, 0.8 * rng.normal(size=39)]
    x[1:] += 0.25 * y[1:]
    row = compute_associations(x[:, None], parse_outcome(y)).loc[0]
    expected = compute_associations(x[1:, None], parse_outcome(y[1:])).loc[0]
    assert abs(row["statistic"]) == pytest.approx(abs(expected["statistic"]), abs=1e-3)
    assert row["effect"] > expected["effect"] + 0.05


def test_extreme_subject_is_excluded_with_all_replicates():
    rng = np.random.default_rng(2)
    groups = np.arange(N_ROWS) // 2
    X = rng.normal(size=(40, 1000))[groups] + 0.3 * rng.normal(size=(N_ROWS, 1000))
    X[:2] *= 4
    outcome = parse_outcome(np.r_[4, rng.normal(size=39)][groups]).replace_design(groups)
    assert (compute_associations(X, outcome)["p_value"] < 0.01).mean() < 0.02


@pytest.mark.parametrize("design", ["quantity", "small class", "subset of class"])
def test_retest_keeps_true_effects(design, monkeypatch):
    rng = np.random.default_rng(3)
    X = rng.normal(size=(N_ROWS, N_FEATURES))
    y = rng.normal(size=N_ROWS) if design == "quantity" else np.arange(N_ROWS) < 6
    if design == "subset of class":
        X[:4, :40] += 6
    else:
        X[:, :40] += 0.5 * (y / y.std())[:, None]
    discovery_count = (compute_associations(X, parse_outcome(y))["q_value"][:40] <= 0.05).sum()
    monkeypatch.setattr(value_tests, "_build_diagnostics", lambda *arguments: None)
    assert discovery_count == (compute_associations(X, parse_outcome(y))["q_value"][:40] <= 0.05).sum() > 30


def test_description_states_retest_only_if_it_applies():
    assert "repeated without it" in describe_association_method(parse_outcome(np.arange(10) % 2), 50)
    assert "repeated without it" not in describe_association_method(parse_outcome(np.arange(8) % 2), 50)
