import numpy as np
import pandas as pd

from benchmarks.harness import FIRST_SEED, BenchmarkRunner, format_results_table
from benchmarks.split_half import find_replicated_features, split_in_half
from enns_pipeline.outcomes import parse_outcome


def test_run_trials_reuses_cached_seeds_and_skips_excluded_methods(tmp_path):
    calls = []

    def run_trial(method, seed):
        calls.append((method, seed - FIRST_SEED))
        return {"seed": seed}

    assert (
        len(BenchmarkRunner(20, None, True, tmp_path, max_seeds=2).run_trials(run_trial, "lasso", count=50))
        == 2
    )
    enns_runner = BenchmarkRunner(20, None, True, tmp_path, max_seeds=1, methods=["enns"])
    assert [len(enns_runner.run_trials(run_trial, method)) for method in ("enns", "lasso", "ridge")] == [
        1,
        1,
        0,
    ]
    assert calls == [("lasso", 0), ("lasso", 1), ("enns", 0)]
    assert format_results_table("Found", ["Problem"], [], enns_runner.get_seeds(50)).startswith(
        "### Found, on 1 seed\n"
    )


def test_split_in_half_returns_disjoint_groups():
    groups = np.arange(40) // 2
    first, second = split_in_half(parse_outcome(groups % 2).replace_design(groups=groups), 0)
    assert len(first) == len(second) == 20
    assert set(groups[first]).isdisjoint(groups[second])


def test_find_replicated_features_requires_feature_or_proxy_in_both_halves():
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(100, 4)))
    X[3] = 0.2 * X[3] - X[0]
    assert find_replicated_features(X, [0, 1, 2], [[0, 1], [3, 2]]) == [0]
    assert find_replicated_features(X, [0], [[0], []]) == []
