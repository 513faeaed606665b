"""Evaluation of the score tests on features, with corrections for underestimated null variance."""

from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import special
from torch import Tensor

from ...stats.columns import find_top_indices
from ...stats.linear_algebra import Vectors, project_out, sum_by_unit
from ...utils.typing import FloatArray
from ..hyperparameters import HYPERPARAMETERS
from ..problem import SelectionProblem
from .directions import ScoreDirections, build_cosine_basis
from .score_tests import ScoreTest, ScoreTestBatch, TestKind


@dataclass(frozen=True)
class ScoreTestResult:
    """Score test results by feature. The p-value is min pₜ / wₜ over tests t with alpha fractions wₜ."""

    minus_log_p_by_test: NDArray
    """-log(p / alpha_fraction), with shape (n_tests, n_features). The linear test is first."""
    tolerance: NDArray
    """1 - R² of each feature on the active set."""
    group_minus_log_p: FloatArray | float = 0.0
    """-log p of the feature group that a feature represents."""

    @cached_property
    def minus_log_p(self) -> FloatArray:
        """-log p of the most significant test."""
        return np.maximum(self.individual_minus_log_p, self.group_minus_log_p)

    @cached_property
    def individual_minus_log_p(self) -> FloatArray:
        """-log p excluding the group test. Zero for a feature that is a function of the active set."""
        return np.where(
            self.tolerance > HYPERPARAMETERS.min_tolerance, np.maximum(self.minus_log_p_by_test.max(0), 0), 0
        )

    @property
    def linear_minus_log_p(self) -> FloatArray:
        """-log p of the linear test."""
        return np.maximum(self.minus_log_p_by_test[0], 0)

    @cached_property
    def is_nonlinear(self) -> NDArray[np.bool_]:
        """Whether the best test is far more significant than the linear test."""
        return (
            self.individual_minus_log_p
            > self.linear_minus_log_p * HYPERPARAMETERS.nonlinear_factor + HYPERPARAMETERS.nonlinear_offset
        )


class FeatureTester:
    """Compute the score tests, inflating their null variances where necessary.

    The variance of a score Σ xᵢrᵢ exceeds its nominal value if large values coincide with large residuals
    (White 1980), if rows are grouped (Kish 1965), or if a model misfit affects all features (Devlin and
    Roeder 1999).
    """

    def __init__(self, problem: SelectionProblem) -> None:
        self._features = problem.features
        self._units = problem.outcome.units
        n_rows = self._features.n_rows
        n_cosines = min(
            HYPERPARAMETERS.max_cosines, max(2, n_rows // HYPERPARAMETERS.rows_per_direction), n_rows - 1
        )
        self._cosine_basis = build_cosine_basis(n_cosines, n_rows)
        self._inflation: dict[tuple[TestKind, int], float] = {}

    def score_all_features(self, directions: ScoreDirections) -> ScoreTestResult:
        """Test every feature, and update the inflation factors that ``score_feature_subset`` also uses."""
        features = self._features
        if not len(directions.residual):
            return ScoreTestResult(np.zeros((1, features.n_features)), np.ones(features.n_features))
        batch = ScoreTestBatch(directions, len(self._cosine_basis), features.device)
        row_order = self._row_order
        shuffled_residual = directions.residual[:, features.tie_break_order] * features.n_rows**0.5
        design_effects = self._compute_kish_effect(self._intraclass_correlation, directions.residual)
        stacked, leverage, cosine_basis, residual = map(
            features.to_tensor,
            (directions.stacked, directions.leverage, self._cosine_basis, shuffled_residual),
        )

        def compute_block_squares(values: Tensor, block: slice) -> Tensor:
            order = torch.from_numpy(row_order[block]).to(values.device).int().flatten()
            cosine_products = [
                cosine_basis @ output.index_select(0, order).view_as(values).T for output in residual
            ]
            cosine_squares = torch.stack(cosine_products).square_().sum(0)
            return torch.cat([(stacked @ values.T).square_(), cosine_squares, leverage @ values.square().T])

        squares, cosine_squares, sandwich_variances = features.map_blocks(compute_block_squares).split(
            [len(stacked), len(cosine_basis), 2]
        )
        statistics, tolerance = _compute_statistics(
            squares, cosine_squares, sandwich_variances, features.to_tensor(design_effects), directions, batch
        )
        if features.usable_mask.sum() >= HYPERPARAMETERS.min_features_for_calibration:
            medians = features.compute_usable_medians(statistics)
            ratios = (medians / special.chdtri(batch.df, 0.5)).clip(1, HYPERPARAMETERS.max_inflation)
            self._inflation.update(zip(_number_tests(batch.tests), ratios.tolist(), strict=True))
        if len(directions.active_basis) == 1:
            # With an empty active set, widespread linear association is signal rather than misfit.
            self._inflation["linear", 0] = 1.0
        results = torch.vstack([self._compute_minus_log_p(statistics, batch), tolerance]).cpu().numpy()
        minus_log_p_by_test = results[:-1]
        # The check for influential rows is slow, so apply it only to the shortlist.
        best_minus_log_p = minus_log_p_by_test.max(0)
        shortlist = find_top_indices(
            best_minus_log_p,
            HYPERPARAMETERS.max_shortlisted_features,
            np.log(features.n_features / HYPERPARAMETERS.shortlist_false_positives),
        )
        if len(shortlist):
            shortlist_result, _ = self.score_feature_subset(shortlist, directions)
            minus_log_p_by_test[:, shortlist] = shortlist_result.minus_log_p_by_test
        return ScoreTestResult(minus_log_p_by_test, results[-1])

    def score_feature_subset(
        self, feature_indices: NDArray[np.int64] | list[int], directions: ScoreDirections
    ) -> tuple[ScoreTestResult, Vectors]:
        """Test a few features, penalizing scores that depend on a few influential rows.

        Also return each row's contribution to the best test, with shape (len(feature_indices), n_rows).
        """
        values = self._impute_by_regression(feature_indices, directions.active_basis)
        if not len(directions.residual):
            return ScoreTestResult(np.zeros((1, len(values))), np.ones(len(values))), np.zeros_like(values)
        n_rows = values.shape[1]
        batch = ScoreTestBatch(directions, len(self._cosine_basis), "cpu")
        ranks = np.empty(values.shape, dtype=np.int64)
        rows = self._features.tie_break_order[self._row_order[feature_indices]]
        np.put_along_axis(ranks, rows, np.arange(n_rows), axis=1)
        cosines = self._orthonormalize_rank_cosines(ranks, directions)
        residual = directions.residual * n_rows**0.5
        cosine_products = cosines @ residual.T
        inputs = (
            np.square(directions.stacked @ values.T),
            np.square(cosine_products).sum(2).T,
            directions.leverage @ np.square(values).T,
            self._compute_kish_effect(self._intraclass_correlation[feature_indices], directions.residual),
        )
        squares, cosine_squares, sandwich_variances, design_effects = (
            torch.as_tensor(array, dtype=torch.float32, device="cpu") for array in inputs
        )
        statistics, tolerance = _compute_statistics(
            squares, cosine_squares, sandwich_variances, design_effects, directions, batch
        )

        # A squared product is the product times the sum of its terms, one for each row.
        adjusted = project_out(values, directions.active_basis)
        direction_weights = (adjusted @ directions.stacked.T)[:, None] * batch.direction_mask.numpy()
        row_contributions = direction_weights @ directions.stacked
        row_contributions *= adjusted[:, None]
        row_contributions += batch.cosine_mask.numpy() @ (cosines * (cosine_products @ residual))
        row_contributions /= np.maximum(row_contributions.sum(2, keepdims=True), 1e-20)
        concentration = np.vecdot(row_contributions, row_contributions).T
        concentration -= HYPERPARAMETERS.expected_concentration / n_rows
        variance_ratios = statistics * torch.from_numpy(concentration) / HYPERPARAMETERS.max_variance_ratio
        minus_log_p_by_test = self._compute_minus_log_p(
            statistics / variance_ratios.clamp_min(1), batch
        ).numpy()
        best_contributions = row_contributions[range(len(values)), minus_log_p_by_test.argmax(0)]
        return ScoreTestResult(minus_log_p_by_test, tolerance.numpy()), best_contributions

    def _orthonormalize_rank_cosines(self, ranks: NDArray[np.int64], directions: ScoreDirections) -> Vectors:
        """Return rank cosines that are orthonormal and orthogonal to ``active_basis``.

        The shape is (n_features, n_cosines, n_rows). Without this adjustment, a nonlinear effect would be
        undetectable when a noisy copy of it is active.
        """
        cosines = self._cosine_basis.T[ranks].mT
        projections = cosines @ directions.active_basis.T
        gram = (1 + HYPERPARAMETERS.min_tolerance) * np.eye(
            len(self._cosine_basis)
        ) - projections @ projections.mT
        whitening = np.linalg.inv(np.linalg.cholesky(gram)).astype(np.float32)
        return whitening @ (cosines - projections @ directions.active_basis)

    def estimate_design_effects(self, feature_indices: NDArray[np.int64], residual: Vectors) -> FloatArray:
        """Return the factor by which row groups inflate the variance of each feature's linear score."""
        return self._compute_kish_effect(self._intraclass_correlation[feature_indices], residual)

    def _impute_by_regression(
        self, feature_indices: NDArray[np.int64] | list[int], active_basis: Vectors
    ) -> Vectors:
        """Return the feature values, imputing missing ones by regression on ``active_basis``.

        Mean imputation would weaken a feature's correlation with an active feature, which looks like an
        effect if missingness depends on the label.
        """
        values = self._features.take_array(feature_indices)
        for index in np.flatnonzero(self._features.incomplete_mask[feature_indices]):
            (missing_mask,) = self._features.get_missing_mask([feature_indices[index]])
            coefficients, *_ = np.linalg.lstsq(
                active_basis[:, ~missing_mask].T, values[index, ~missing_mask], rcond=1e-3
            )
            values[index, missing_mask] = coefficients @ active_basis[:, missing_mask]
            values[index] -= values[index].mean()
            values[index] /= max(values[index].std(), 1e-6)
        return values

    def _compute_minus_log_p(self, statistics: Tensor, batch: ScoreTestBatch) -> Tensor:
        inflation = statistics.new_tensor(
            [self._inflation.get(key, 1.0) for key in _number_tests(batch.tests)]
        )
        return batch.compute_minus_log_p(statistics / inflation[:, None])

    def _compute_kish_effect(self, intraclass_correlation: FloatArray, residual: Vectors) -> FloatArray:
        """Return Kish's design effect, which accounts for correlated samples from the same unit."""
        return 1 + intraclass_correlation * self._compute_excess_variance(residual).max(initial=0)

    @cached_property
    def _row_order(self) -> NDArray[np.integer]:
        """Sorted row indices of each feature. Cached here, not on the matrix, as it is half the size."""
        return self._features.argsort_rows()

    @cached_property
    def _intraclass_correlation(self) -> FloatArray:
        """Correlation of each feature within row groups."""
        if not self._units.is_grouped:
            return np.zeros(self._features.n_features)
        unit_sizes = np.bincount(self._units.unit_codes)
        excess_variance = self._features.map_host_blocks(self._compute_excess_variance)
        return np.minimum(excess_variance / ((unit_sizes * (unit_sizes - 1)).sum() / unit_sizes.sum()), 1.0)

    def _compute_excess_variance(self, values: Vectors) -> Vectors:
        totals = np.square(sum_by_unit(values, self._units.unit_codes)).sum(1)
        return np.maximum(totals / np.maximum(np.square(values).sum(1), 1e-12) - 1, 0)


def _number_tests(tests: list[ScoreTest]) -> list[tuple[TestKind, int]]:
    """Return each test's kind and its index within that kind, which identify it for any active set."""
    return [
        (kind, index)
        for kind, members in groupby(test.kind for test in tests)
        for index, _ in enumerate(members)
    ]


def _compute_statistics(
    squares: Tensor,
    cosine_squares: Tensor,
    sandwich_variances: Tensor,
    design_effects: Tensor,
    directions: ScoreDirections,
    batch: ScoreTestBatch,
) -> tuple[Tensor, Tensor]:
    """Return chi-squared statistics of shape (n_tests, n_features), and each feature's tolerance.

    ``squares`` holds the squared products with ``directions.stacked``, and is rescaled in place.
    ``cosine_squares`` holds those of the rank cosines with the residual, summed over its outputs.
    """
    n_outputs, n_rows = directions.residual.shape
    n_active = len(directions.active_basis)
    linear = squares[n_active : n_active + n_outputs]
    tolerance = 1 - squares[:n_active].sum(0) / n_rows
    unexplained = tolerance.clamp_min(HYPERPARAMETERS.min_tolerance)
    # White's sandwich variance of the linear score, without the part that a true linear effect causes.
    variance_ratio = (sandwich_variances[0] - 2 * linear.sum(0) / (n_rows * n_outputs)).clamp_min(1)
    linear /= variance_ratio * unexplained
    if len(squares) > n_active + n_outputs:
        squares[n_active + n_outputs :] /= sandwich_variances[1].clamp_min(1) * unexplained
    total_squares = n_rows * design_effects

    def compute_bartlett_statistics(mask: Tensor, explained_fraction: Tensor) -> Tensor:
        """Return the likelihood-ratio statistics, with Bartlett's correction."""
        factors = (n_rows - n_active - 1 - mask.sum(1, keepdim=True) / 2).clamp_min(0)
        return explained_fraction.clamp_max_(1 - 1e-6).neg_().log1p_().mul_(-factors)

    # The linear test is divided by its variance ratio after the transform. Otherwise a strong linear effect
    # is understated and appears nonlinear.
    explained_fraction = (batch.direction_mask @ squares).div_(total_squares)
    explained_fraction[0] *= variance_ratio
    statistics = compute_bartlett_statistics(batch.direction_mask, explained_fraction)
    statistics[0] /= variance_ratio
    cosine_fraction = (batch.cosine_mask @ cosine_squares).div_(total_squares * n_outputs)
    return statistics.add_(
        compute_bartlett_statistics(batch.cosine_mask, cosine_fraction), alpha=n_outputs
    ), tolerance
