"""Vote counts over bootstraps, proxies of selected features, and the feature ranking."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .hyperparameters import HYPERPARAMETERS
from .problem import SelectionProblem
from .result import Proxy


class SelectionCounts:
    """Vote counts of one round. ``selected_indices`` lists each bootstrap's features in order of entry."""

    def __init__(self, selected_indices: Sequence[Sequence[int]], n_features: int) -> None:
        self.selected_indices = np.array(selected_indices, dtype=np.int64).reshape(len(selected_indices), -1)
        self.counts = np.bincount(self.selected_indices.ravel(), minlength=n_features)
        self.vote_fraction = self.counts / len(selected_indices)
        order_weights = np.broadcast_to(
            np.linspace(1, 0, self.selected_indices.shape[1] + 2)[1:-1], self.selected_indices.shape
        )
        self.entry_order_score = np.bincount(
            self.selected_indices.ravel(), order_weights.ravel(), n_features
        ) / len(selected_indices)
        """Vote fraction in which early selections weigh more than late ones."""

    def compute_union_fraction(self, features: Sequence[int] | NDArray) -> float:
        """Return the fraction of bootstraps that selected at least one of ``features``."""
        return float(np.isin(self.selected_indices, features).any(axis=1).mean())


def find_proxies(
    problem: SelectionProblem, features: Sequence[int], vote_fraction: NDArray[np.float64]
) -> list[Proxy]:
    """Return the highly correlated candidates of each feature, ordered by correlation and then by votes."""
    proxies = []
    for feature, correlation in zip(features, problem.features.compute_correlations(features), strict=True):
        abs_correlation = np.where(problem.get_candidate_mask([feature]), np.abs(correlation), 0)
        correlates = np.flatnonzero(
            abs_correlation
            >= np.where(
                vote_fraction > 0,
                HYPERPARAMETERS.proxy_correlation,
                HYPERPARAMETERS.near_duplicate_correlation,
            )
        )
        top_correlates = correlates[np.lexsort((-vote_fraction[correlates], -abs_correlation[correlates]))][
            : HYPERPARAMETERS.max_credible_set_size
        ]
        proxies += [
            Proxy(int(proxy), feature, float(correlation[proxy]), float(vote_fraction[proxy]))
            for proxy in top_correlates
        ]
    return proxies


def get_feature_with_proxies(feature: int, proxies: Sequence[Proxy]) -> list[int]:
    """Return ``feature`` followed by its proxies."""
    return [feature, *(proxy.feature for proxy in proxies if proxy.selected_feature == feature)]


def rank_features(top_features: Sequence[int], problem: SelectionProblem, *scores: NDArray) -> list[int]:
    """Rank the forced features, then ``top_features``, then the rest by ``scores`` in lexicographic order."""
    leading = list(dict.fromkeys([*problem.forced, *top_features]))
    order = np.lexsort([-score for score in (*reversed(scores), problem.features.usable_mask.astype(int))])
    return [*leading, *order[~np.isin(order, leading)].tolist()]
