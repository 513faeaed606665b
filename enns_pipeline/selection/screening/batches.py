"""Choice of the features that enter or leave the active set together, without retraining the networks."""

import numpy as np
from numpy.typing import NDArray

from ...stats.linear_algebra import Vectors, compute_precision_matrix, normalize_rows, project_out
from ..hyperparameters import HYPERPARAMETERS
from .directions import ScoreDirections


def select_jointly_significant(
    values: Vectors, evidence: NDArray, directions: ScoreDirections, max_count: int
) -> list[int]:
    """Return the indices of candidates that stay significant given each other, by forward selection.

    ``evidence`` is each candidate's -log p as a multiple of the threshold. It is scaled by the fraction of
    the candidate's linear score that remains given the earlier selections, or by its tolerance on them if
    that is smaller.
    """
    adjusted = normalize_rows(project_out(values, directions.active_basis))
    gram = adjusted @ adjusted.T
    products = directions.residual @ adjusted.T
    initial_scores = np.maximum(np.square(products).sum(0), 1e-12)
    selected_indices: list[int] = []
    remaining_evidence = evidence
    while len(selected_indices) < max_count and remaining_evidence.max() > 1:
        index = int(remaining_evidence.argmax())
        selected_indices.append(index)
        regression = gram[index] / max(gram[index, index], 1e-6)
        products = products - np.outer(products[:, index], regression)
        gram = gram - np.outer(gram[index], regression)
        tolerance = gram.diagonal().clip(1e-6)
        scores = np.square(products).sum(0) / tolerance
        remaining_evidence = evidence * np.minimum(scores / initial_scores, tolerance)
        remaining_evidence[selected_indices] = 0
    return selected_indices


def select_jointly_removable(values: Vectors, n_redundant: int) -> list[int]:
    """Return the indices, among the first ``n_redundant`` active features, of those to remove in one step.

    A feature stays if those already removed may be what made it redundant. Of several near-duplicates, at
    least one therefore stays.
    """
    # The inner products of these rows are the correlations between the features' estimated coefficients.
    factors = normalize_rows(np.linalg.cholesky(compute_precision_matrix(values))[:n_redundant])
    removed_basis = factors[:0]
    removed_indices: list[int] = []
    for index, factor in enumerate(factors):
        remainder = project_out(factor, removed_basis)
        if not index or remainder @ remainder > HYPERPARAMETERS.min_removal_tolerance:
            removed_basis = np.vstack([removed_basis, normalize_rows(remainder)])
            removed_indices.append(index)
    return removed_indices
