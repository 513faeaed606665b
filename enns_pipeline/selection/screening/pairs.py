"""Search for pairs of features with a pure interaction effect."""

import math
from dataclasses import replace
from itertools import combinations

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from ...outcomes.glm import add_intercept, fit_glm
from ...stats.columns import compute_midranks
from ...stats.linear_algebra import (
    Vectors,
    compute_orthonormal_basis,
    normalize_rows,
    project_out,
    sum_by_unit,
)
from ...utils.devices import map_blocks
from ..hyperparameters import HYPERPARAMETERS
from ..problem import SelectionProblem
from ..result import InteractionPair
from .directions import ScoreDirections, compute_rank_cosines, compute_score_directions
from .score_tests import compute_chi2_minus_log_p, convert_to_z_score

MAX_TILE_SIZE = 1024
ROW_ALIGNMENT = 8


def count_pairs(n_features: int) -> int:
    """Return the number of unordered pairs, p(p - 1) / 2."""
    return n_features * (n_features - 1) // 2


class PairSearch:
    """A single scan of up to ``pair_budget`` pairs, whose shortlist is retested at every stage."""

    def __init__(self, problem: SelectionProblem, residual: Vectors, priority: NDArray[np.float64]) -> None:
        """If all pairs would exceed ``pair_budget``, pair only the features of highest ``priority``."""
        self._problem = problem
        residual = residual[: HYPERPARAMETERS.max_scanned_outputs]
        max_features = (1 + math.isqrt(1 + 8 * (problem.settings.pair_budget // max(len(residual), 1)))) // 2
        pool = np.flatnonzero(problem.get_candidate_mask())
        pool = np.sort(pool[np.argsort(-priority[pool], kind="stable")[:max_features]])
        # A self-normalized score is at most sqrt(n), so no pair can be significant in a tiny cohort.
        is_detectable = problem.outcome.units.n_units > 2 * math.log(max(count_pairs(len(pool)), 1))
        self.n_searched = count_pairs(len(pool)) if is_detectable and len(residual) else 0
        scanned_pairs = [_scan_pairs(problem, direction, pool) for direction in residual if self.n_searched]
        pairs = np.unique(
            np.sort(pool[np.concatenate([np.empty((0, 2), dtype=int), *scanned_pairs])], axis=1), axis=0
        )
        self._shortlist = pairs[pairs[:, 0] != pairs[:, 1]]

    def find_significant_pairs(
        self, directions: ScoreDirections, false_positives: float
    ) -> list[tuple[list[int], float, Vectors]]:
        """Return the pairs above the threshold that ``false_positives`` null pairs are expected to reach.

        Each item is (pair, -log p adjusted for all searched pairs, row contributions), most significant
        first.
        """
        if not len(self._shortlist):
            return []
        minus_log_p, row_contributions = run_product_test(self._problem, directions, self._shortlist)
        minus_log_p -= math.log(self.n_searched)
        significant_indices = [
            index
            for index in np.argsort(-minus_log_p, kind="stable")
            if minus_log_p[index] > -math.log(false_positives)
        ]
        return [
            (self._shortlist[index].tolist(), minus_log_p[index], row_contributions[index])
            for index in significant_indices
        ]


def find_interacting_pairs(problem: SelectionProblem, features: list[int]) -> list[InteractionPair]:
    """Return the pairs of ``features`` that interact beyond an additive fit, most significant first."""
    if len(features) < 2:
        return []
    datafit = problem.datafit
    inputs = problem.features.take_array(features)
    additive_terms = np.concatenate(
        [problem.site_contrasts, inputs, compute_rank_cosines(compute_midranks(inputs)) * datafit.n_rows**0.5]
    )
    terms = datafit.to_tensor(additive_terms)
    weights = torch.ones_like(datafit.sample_weight[None])
    output = fit_glm(terms, datafit, weights, HYPERPARAMETERS.linear_ridge) @ add_intercept(terms)
    residual = datafit.compute_gradient(output, weights)[0].cpu().numpy()
    directions = compute_score_directions(residual, inputs, problem.site_contrasts)
    # The residual of a penalized fit retains part of the fitted pattern, which products of correlated
    # features resemble. Therefore adjust for the fitted means, as in Tukey's test of additivity.
    fitted_means = residual - datafit.compute_null_gradient()
    adjustment_basis = np.concatenate(
        [directions.active_basis, compute_orthonormal_basis(fitted_means, directions.active_basis)]
    )
    pairs = np.array(list(combinations(features, 2)))
    minus_log_p, _ = run_product_test(problem, replace(directions, active_basis=adjustment_basis), pairs)
    threshold = math.log(len(pairs) / HYPERPARAMETERS.interaction_alpha)
    return [
        InteractionPair(
            int(pairs[index, 0]), int(pairs[index, 1]), float(convert_to_z_score(minus_log_p[index]))
        )
        for index in np.argsort(-minus_log_p)
        if minus_log_p[index] > threshold
    ]


def run_product_test(
    problem: SelectionProblem, directions: ScoreDirections, pairs: NDArray[np.int64]
) -> tuple[NDArray[np.float64], Vectors]:
    """Test E[x·x'·r] = 0 for each pair. Return -log p, unadjusted for the search, and row contributions.

    The statistic is (Σ t)² / Σ t² over the independent units, with t = tanh(x)·tanh(x')·r. Because it is
    self-normalized, it is chi-squared even for correlated and heavy-tailed features (de la Peña, Lai and Shao
    2009). Without tanh, the largest products of a true effect would inflate Σ t² and halve the statistic.
    """
    features = problem.features
    first = _apply_centered_tanh(features.take_array(pairs[:, 0]))
    second = _apply_centered_tanh(features.take_array(pairs[:, 1]))
    product: Vectors = first * second
    if features.incomplete_mask[pairs].any():
        # Impute missing products with their mean, which is nonzero for correlated features.
        missing_mask = features.get_missing_mask(pairs[:, 0]) | features.get_missing_mask(pairs[:, 1])
        means = product.sum(1, keepdims=True) / np.maximum((~missing_mask).sum(1, keepdims=True), 1)
        product = np.where(missing_mask, means.astype(np.float32), product)
    product = project_out(product, directions.active_basis)
    # Remove the main effects of both features.
    for main_effect in (first, second):
        main_effect = normalize_rows(project_out(main_effect, directions.active_basis), 1e-2)
        product -= (product * main_effect).sum(1, keepdims=True) * main_effect
    residuals, units = directions.residual, problem.outcome.units
    if not len(residuals):
        return np.zeros(len(pairs)), np.zeros_like(product)
    totals = residuals @ product.T
    if units.is_grouped:
        unit_terms = (sum_by_unit(product * residual, units.unit_codes) for residual in residuals)
        variances = np.stack([np.vecdot(terms, terms) for terms in unit_terms])
    else:
        variances = np.square(residuals) @ np.square(product).T
    statistics = totals**2 / np.maximum(variances, 1e-6)
    best_outputs = statistics.argmax(0)
    best_totals = totals[best_outputs, range(len(pairs)), None]
    row_contributions = product * residuals[best_outputs] / np.where(best_totals == 0, np.inf, best_totals)
    return compute_chi2_minus_log_p(statistics.max(0), 1) - math.log(len(residuals)), row_contributions


def _apply_centered_tanh(values: Vectors) -> Vectors:
    transformed = np.tanh(values)
    return transformed - transformed.mean(1, keepdims=True)


def _select_scanned_rows(residual: Vectors) -> tuple[NDArray[np.int64], Vectors]:
    """Return the rows with the largest values of the unit vector ``residual``, and those values centered."""
    rows_by_magnitude = np.argsort(-np.square(residual), kind="stable")
    cumulative_squares = np.square(residual[rows_by_magnitude]).cumsum()
    row_count = int((cumulative_squares < HYPERPARAMETERS.scanned_residual_fraction).sum()) + 1
    row_indices = np.sort(rows_by_magnitude[: -(-row_count // ROW_ALIGNMENT) * ROW_ALIGNMENT])
    centered = residual[row_indices] - residual[row_indices].mean()
    if np.square(centered).sum() < 0.5:
        # The large residuals have the same sign, as for a rare class, so use all rows for contrast.
        return np.arange(len(residual)), residual
    return row_indices, centered


def _scan_pairs(
    problem: SelectionProblem, residual: Vectors, candidates: NDArray[np.int64]
) -> NDArray[np.int64]:
    """Score all pairs by ``tanh(X)' diag(r) tanh(X)``, and return the best as indices into ``candidates``.

    For each tile of features, the rows with the largest residuals identify the most promising partners, which
    are then scored on all rows.
    """
    features = problem.features
    device = features.device
    row_indices, scanned_residual = _select_scanned_rows(residual)
    rows = torch.as_tensor(row_indices, device=device)
    weights, scanned_weights = features.to_tensor(residual), features.to_tensor(scanned_residual)
    feature_indices = torch.as_tensor(candidates, device=device)
    max_elements = features.max_block_elements // 4
    tile_size = max(1, min(MAX_TILE_SIZE, math.isqrt(max_elements), max_elements // len(residual)))
    scanned_values = weights.new_empty(
        len(candidates), len(rows), device=features.storage_device, dtype=features.low_precision_dtype
    )

    def load_values(indices: slice | Tensor) -> Tensor:
        values = features.take(feature_indices[indices]).tanh_()
        return functional.normalize(values.sub_(values.mean(1, keepdim=True)), out=values)

    def store_scanned_values(tile: slice) -> None:
        scanned_values[tile] = load_values(tile).index_select(1, rows)

    def find_best_pairs(tile: slice) -> tuple[Tensor, Tensor]:
        weighted = (scanned_values[tile].to(device) * scanned_weights).to(scanned_values.dtype).T
        buffer = weighted.new_empty(tile_size, weighted.shape[1])
        max_scores = []
        for start in range(tile.start, len(candidates), tile_size):
            partner_values = scanned_values[start : start + tile_size].to(device)
            scores = torch.mm(partner_values, weighted, out=buffer[: len(partner_values)]).abs_()
            if start == tile.start:
                scores.diagonal().zero_()
            max_scores.append(_compute_row_maxima(scores))
        offsets = _find_top_scores(torch.cat(max_scores))
        scores = (load_values(tile.start + offsets) * weights) @ load_values(tile).T
        scores.abs_().masked_fill_(offsets[:, None] == torch.arange(scores.shape[1], device=device), 0)
        best = scores.max(1)
        return best.values, tile.start + torch.stack([offsets, best.indices], dim=1)

    map_blocks(len(candidates), tile_size, store_scanned_values, device)
    scores, pairs = zip(*map_blocks(len(candidates), tile_size, find_best_pairs, device), strict=True)
    return torch.cat(pairs)[_find_top_scores(torch.cat(scores))].cpu().numpy()


def _find_top_scores(scores: Tensor) -> Tensor:
    return scores.topk(min(HYPERPARAMETERS.max_shortlisted_pairs, len(scores))).indices


def _compute_row_maxima(scores: Tensor) -> Tensor:
    """Return the row maxima. Non-negative floats order like their bit patterns, which compare faster."""
    return (
        scores.view(torch.int16 if scores.dtype == torch.bfloat16 else torch.int32).amax(1).view(scores.dtype)
    )
