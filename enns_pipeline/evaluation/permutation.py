"""Label permutations that preserve groups and sites, for testing the null of no association."""

from collections import defaultdict

import numpy as np

from ..outcomes import Outcome
from ..utils.typing import IntArray


def permute_label_rows(outcome: Outcome, rng: np.random.Generator) -> IntArray:
    """Return, for each row, the index of the row whose label it receives. Labels stay within sites.

    If each group has a single label, labels are permuted between whole groups. Otherwise they are exchanged
    between groups of equal size and then shuffled within each group.
    """
    unit_rows = [np.flatnonzero(outcome.unit_codes == unit) for unit in range(outcome.n_units)]
    labels = np.unique(outcome.labels, return_inverse=True)[1]
    has_constant_unit_labels = all(np.ptp(labels[rows]) == 0 for rows in unit_rows)
    exchangeable_units = defaultdict(list)
    for rows in unit_rows:
        sites = tuple(np.unique(outcome.site_codes[rows]))
        exchangeable_units[sites, None if has_constant_unit_labels else len(rows)].append(rows)
    source_rows = np.empty(outcome.n_rows, dtype=np.int64)
    for units in exchangeable_units.values():
        for rows, source_unit in zip(units, rng.permutation(len(units)), strict=True):
            source_rows[rows] = (
                units[source_unit][0] if has_constant_unit_labels else rng.permutation(units[source_unit])
            )
    return source_rows


def compute_permutation_p_value(
    observed: float, permuted_scores: list[float], higher_is_better: bool
) -> float:
    """Return the fraction of labelings, including the observed one, that score at least as well as it."""
    sign = 1 if higher_is_better else -1
    n_worse = sum(
        sign * score < sign * observed and not np.isclose(score, observed, atol=0)
        for score in permuted_scores
    )
    return (len(permuted_scores) + 1 - n_worse) / (len(permuted_scores) + 1)
