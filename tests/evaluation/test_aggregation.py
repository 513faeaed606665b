import numpy as np
import pytest

from enns_pipeline.evaluation.aggregation import compute_nogueira_index


def test_nogueira_index_of_identical_random_and_empty_selections():
    rng = np.random.default_rng(0)
    random_selections = [set(rng.choice(100, 20, replace=False)) for _ in range(40)]
    assert compute_nogueira_index([{"a", "b"}] * 3, 100) == 1
    assert abs(compute_nogueira_index(random_selections, 100)) < 0.02
    assert compute_nogueira_index([set(), set()], 100) is None


def test_nogueira_index_equals_kuncheva_index_for_equal_sizes():
    shared, size, n_features = 2, 3, 10
    kuncheva = (shared * n_features - size**2) / (size * (n_features - size))
    assert compute_nogueira_index([set("abc"), set("abd")], n_features) == pytest.approx(kuncheva)
