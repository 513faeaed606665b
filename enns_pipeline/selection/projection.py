"""Projection of the reference model onto a few features (after Piironen, Paasiniemi and Vehtari 2020).

A panel's coefficients b minimize (b - β)'M(b - β), where β are the reference coefficients and M is the
feature correlation matrix shrunk towards the identity. Label noise reaches the panel only through β.
Shrinking M is equivalent to assuming measurement error in the features, as arises in another laboratory.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from ..outcomes import Outcome
from ..stats.linear_algebra import Vectors, normalize_rows, project_out
from .hyperparameters import HYPERPARAMETERS
from .problem import SelectionProblem
from .result import ReferenceModel


def compute_projection_order(
    problem: SelectionProblem, reference: ReferenceModel, initial_features: Sequence[int], max_features: int
) -> list[int]:
    """Return ``initial_features`` and the features that best reproduce the reference, in panel order.

    Forward selection finds up to ``max_features`` features in total, and backward elimination orders them: an
    early selection is often only a proxy for two later ones, and a short panel is better without it.
    """
    features = problem.features
    coefficients = reference.coefficients * features.signs
    moments = _apply_shrinkage(
        features.compute_products(compute_projection_target(reference, problem.outcome)) / features.n_rows,
        coefficients,
    )
    marginal_gains = np.where(problem.get_candidate_mask(initial_features), np.square(moments).sum(0), -1)
    top_indices = np.argsort(-marginal_gains, kind="stable")[
        : max(2 * HYPERPARAMETERS.candidate_pool_size, max_features)
    ]
    pool = np.array([*initial_features, *top_indices[marginal_gains[top_indices] >= 0]], dtype=np.int64)
    values = project_out(features.take_array(pool), problem.covariate_basis)
    selected_indices = _run_forward_selection(
        values, moments[:, pool], len(initial_features), max(max_features, len(initial_features))
    )
    order = _run_backward_elimination(
        _compute_shrunk_correlation(values[selected_indices]),
        moments[:, pool[selected_indices]],
        len(initial_features),
    )
    return pool[selected_indices][order].tolist()


def compute_projected_coefficients(
    reference: ReferenceModel, outcome: Outcome, panel: Sequence[int], values: Vectors, covariates: Vectors
) -> NDArray:
    """Return b = M⁻¹·(Mβ), shape (n_outputs, panel_size), given the panel's standardized ``values``."""
    adjusted = project_out(values, covariates)
    moments = _apply_shrinkage(
        compute_projection_target(reference, outcome) @ adjusted.T / values.shape[1],
        reference.coefficients[:, panel],
    )
    return np.linalg.solve(_compute_shrunk_correlation(adjusted), moments.T).T


def compute_explained_variances(
    problem: SelectionProblem, reference: ReferenceModel, order: Sequence[int]
) -> list[float]:
    """Return the fraction of variance explained by each prefix of ``order``, starting with the empty one.

    This is Cov(s, t)² / Var(s) for the panel's score s and the reference's prediction t. The fitted values of
    the reference contain label noise, which more features always reproduce better, so t consists mostly of
    held-out predictions. The result is scaled by their calibration slope under a N(1, 1) prior, and is
    therefore zero if they are clearly anticorrelated with the response.
    """
    if not order:
        return [0.0]
    features = problem.features
    values = project_out(features.take_array(order), problem.covariate_basis).astype(np.float64)
    reference_coefficients = (reference.coefficients * features.signs)[:, order]
    # Coefficients that were fitted to the held-out predictions would overstate the covariance with them.
    moments = _apply_shrinkage(reference.target @ values.T / features.n_rows, reference_coefficients)
    # With M = LL', each feature adds one term to the score that is independent of later features.
    cholesky_factor = np.linalg.cholesky(_compute_shrunk_correlation(values))
    directions = linalg.solve_triangular(cholesky_factor, values, lower=True)
    coefficients = linalg.solve_triangular(cholesky_factor, moments.T, lower=True)

    response = problem.null_residual
    held_out = reference.out_of_bag
    prediction = (
        HYPERPARAMETERS.held_out_weight * held_out + (1 - HYPERPARAMETERS.held_out_weight) * reference.target
    )
    covariances = (coefficients * (directions @ prediction.T)).sum(1).cumsum()
    term_covariances = (coefficients @ coefficients.T) * (directions @ directions.T)
    variances = term_covariances.cumsum(0).cumsum(1).diagonal()
    explained = np.square(np.maximum(covariances, 0)) / np.maximum(variances, 1e-30) / response.size
    calibration_slope = ((response * held_out).sum() + 1) / (np.square(held_out).sum() + 1)
    return [0.0, *(np.clip(calibration_slope, 0, 1) * explained).tolist()]


def find_min_panel_size(explained_variances: Sequence[float], tolerance: float) -> int:
    """Return the smallest size whose explained variance is within ``tolerance`` of the maximum.

    The tolerance is absolute, so weak evidence gives a short panel and no evidence gives an empty one.
    """
    return int(np.argmax(np.array(explained_variances) >= max(explained_variances) - tolerance))


def compute_projection_target(reference: ReferenceModel, outcome: Outcome) -> NDArray:
    """Return the predictions from which Cβ is estimated.

    Fitted values contain label noise, which the panel would reproduce. For survival, where the signal is
    weakest, held-out predictions replace them to the extent that the two disagree. For other outcomes that
    lowered the scores on real cohorts.
    """
    if outcome.task != "survival":
        return reference.target
    fitted, held_out = normalize_rows(np.stack([reference.target.ravel(), reference.out_of_bag.ravel()]))
    weight = min(1 - max(float(fitted @ held_out), 0) ** 2, HYPERPARAMETERS.max_projection_held_out_weight)
    return weight * reference.out_of_bag + (1 - weight) * reference.target


def _apply_shrinkage(correlation_term: NDArray, identity_term: NDArray) -> NDArray:
    """Return M·v, given C·v for the correlation matrix C, and v."""
    return (
        HYPERPARAMETERS.correlation_weight * correlation_term
        + (1 - HYPERPARAMETERS.correlation_weight) * identity_term
    )


def _compute_shrunk_correlation(values: Vectors) -> NDArray[np.float64]:
    return _apply_shrinkage(values @ values.T / values.shape[1], np.eye(len(values)))


def _run_forward_selection(values: Vectors, moments: NDArray, n_initial: int, max_features: int) -> list[int]:
    """Return row indices of ``values``: the first ``n_initial``, then greedily those that maximize b'Mb.

    ``moments`` is Mβ. Only the selected rows of the Cholesky factor of M are computed.
    """
    n_candidates, n_rows = values.shape
    unexplained = _apply_shrinkage(np.square(values).mean(1), np.ones(n_candidates))
    cholesky_factor = np.zeros((min(max_features, n_candidates), n_candidates))
    selected_indices: list[int] = []
    for step in range(len(cholesky_factor)):
        gains = np.square(moments).sum(0) / np.maximum(unexplained, 1e-9)
        gains[selected_indices] = -1
        index = step if step < n_initial else int(gains.argmax())
        metric_row = _apply_shrinkage(values @ values[index] / n_rows, np.arange(n_candidates) == index)
        pivot = unexplained[index] ** 0.5
        explained_row = cholesky_factor[:step, index] @ cholesky_factor[:step]
        factor_row = (metric_row - explained_row) / pivot
        cholesky_factor[step] = factor_row
        moments = moments - moments[:, [index]] / pivot * cholesky_factor[step]
        unexplained = unexplained - cholesky_factor[step] ** 2
        selected_indices.append(index)
    return selected_indices


def _run_backward_elimination(metric: NDArray, moments: NDArray, n_initial: int) -> list[int]:
    """Return the first ``n_initial`` indices, followed by the others in reverse order of elimination."""
    inverse = np.linalg.inv(metric)
    coefficients = moments @ inverse
    remaining = list(range(n_initial, len(metric)))
    dropped = []
    while remaining:
        losses = np.square(coefficients[:, remaining]).sum(0) / inverse[remaining, remaining]
        index = remaining.pop(int(losses.argmin()))
        regression = inverse[index] / inverse[index, index]
        coefficients = coefficients - np.outer(coefficients[:, index], regression)
        inverse = inverse - np.outer(inverse[index], regression)
        dropped.append(index)
    return [*range(n_initial), *reversed(dropped)]
