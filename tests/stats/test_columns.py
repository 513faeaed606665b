"""Per-column statistics."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import rankdata

from enns_pipeline.stats.columns import compute_column_medians, compute_midranks, find_top_indices


@pytest.mark.parametrize("n_rows", [1, 2, 7, 8])
@pytest.mark.parametrize("missing_fraction", [0, 0.3])
def test_compute_column_medians_matches_pandas(n_rows, missing_fraction):
    rng = np.random.default_rng(n_rows)
    values = np.where(rng.random((n_rows, 50)) < missing_fraction, np.nan, rng.integers(5, size=(n_rows, 50)))
    np.testing.assert_array_equal(compute_column_medians(values), pd.DataFrame(values).median().fillna(0))


@pytest.mark.parametrize("decimals", [0, 9])
def test_midranks_match_scipy_and_rank_nan_last(decimals):
    values = np.random.default_rng(0).standard_normal((6, 40)).round(decimals)
    values[0, :5], values[1] = np.nan, values[0, -1]
    is_observed = ~np.isnan(values)
    expected = rankdata(values, axis=1, nan_policy="omit") - 1
    np.testing.assert_array_equal(compute_midranks(values)[is_observed], expected[is_observed])


def test_top_indices_break_ties_by_index_and_exclude_threshold():
    scores = np.array([2.0, 5.0, 2.0, 1.0, 2.0])
    assert find_top_indices(scores, 3).tolist() == [1, 0, 2]
    assert find_top_indices(scores, 9, threshold=1).tolist() == [1, 0, 2, 4]
    assert find_top_indices(scores, 0).tolist() == []
