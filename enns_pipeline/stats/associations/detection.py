"""Tests of whether a feature's detection is associated with the outcome.

The tests are adjusted for missingness patterns that many features share, since these reflect a sample or a
batch and not an individual feature.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy
from numpy.typing import NDArray
from scipy import linalg, special

from ...utils.typing import FloatArray
from ..columns import make_column_blocks
from ..linear_algebra import compute_truncated_svd
from .design import EPSILON, AssociationDesign, RegressionDesign
from .inference import MIN_P_VALUE, apply_tail_correction

MAX_PATTERNS = 10
MAX_PATTERN_FEATURES = 1000
N_PERMUTATIONS = 3
# A singular value must exceed the largest one under permutation by this factor.
MIN_SINGULAR_VALUE_RATIO = 1.1
SAMPLE_MISSINGNESS_ALPHA = 1e-3
# Up to this factor times √n_features outcome-related features count as individual effects, not as a pattern.
TOP_FEATURE_COUNT_FACTOR = 1.5
# A feature belongs to a missing block if shared patterns explain this fraction of its detection variance.
MIN_BLOCK_VARIANCE_FRACTION = 0.5


@dataclass(frozen=True)
class DetectionResult:
    """The detection test of each feature of a table."""

    z: FloatArray
    """Positive if detection increases with the contrast. NaN if all values or none are missing."""
    in_block: NDArray[np.bool_]
    patterns: FloatArray
    """The patterns that the tests were adjusted for, of shape (n_samples, n_patterns)."""

    @classmethod
    def from_missing_mask(
        cls,
        missing_mask: NDArray[np.bool_],
        association_design: AssociationDesign | None,
        feature_mask: NDArray[np.bool_] | None = None,
        adjust_for_patterns: bool = True,
    ) -> Self:
        """Test the features in ``feature_mask`` (default: all). Patterns are estimated from all features.

        If ``association_design`` is None, only ``in_block`` and ``patterns`` are computed.
        """
        n_rows, n_features = missing_mask.shape
        z = np.full(n_features, np.nan)
        in_block = np.zeros(n_features, dtype=bool)
        partly_missing = np.flatnonzero(missing_mask.any(axis=0) & ~missing_mask.all(axis=0))
        if not len(partly_missing):
            return cls(z, in_block, np.empty((n_rows, 0)))
        patterns = np.empty((n_rows, 0))
        if adjust_for_patterns:
            patterns = find_missingness_patterns(
                missing_mask[:, partly_missing], association_design, n_features
            )
        basis = linalg.orth(patterns - patterns.mean(axis=0), rcond=1e-6) if patterns.size else patterns
        if feature_mask is not None:
            partly_missing = partly_missing[feature_mask[partly_missing]]
        for block in make_column_blocks(n_rows, len(partly_missing)):
            columns = partly_missing[block]
            detected = ~missing_mask[:, columns].T
            detection_rates = detected.mean(axis=1, keepdims=True)
            stds = np.sqrt(detection_rates * (1 - detection_rates))
            features = (detected - detection_rates) / stds
            in_block[columns] = np.square(features @ basis).sum(axis=1) > MIN_BLOCK_VARIANCE_FRACTION * n_rows
            if association_design is not None:
                regression = association_design.add_nuisance_variables(patterns)
                z[columns] = _compute_detection_z_scores(
                    features, stds[:, 0], association_design, regression, in_block[columns]
                )
        return cls(z, in_block, patterns)

    @property
    def p_values(self) -> FloatArray:
        return 2 * special.ndtr(-np.abs(self.z))

    @property
    def q_values(self) -> FloatArray:
        """Benjamini-Hochberg q-values among the features with missing values."""
        tested = np.isfinite(self.z)
        q_values = np.full(len(tested), np.nan)
        if tested.any():
            q_values[tested] = scipy.stats.false_discovery_control(self.p_values[tested])
        return q_values


def find_missingness_patterns(
    missing_mask: NDArray[np.bool_], association_design: AssociationDesign | None, n_features: int
) -> FloatArray:
    """Return the shared missingness patterns, of shape (n_samples, n_patterns).

    ``missing_mask`` holds the partly missing columns of a table with ``n_features`` columns. One pattern is
    each sample's missing count, if samples differ significantly in it. The others are surrogate variables
    (Leek and Storey 2007): sets of features that are missing together *within* the outcome's levels.
    """
    design = np.ones((len(missing_mask), 1))
    if association_design is not None:
        design = np.column_stack([design, association_design.regression.contrast.T])
    basis = np.linalg.qr(design)[0].astype(np.float32)
    top_mask = _select_outcome_related_features(missing_mask, basis, n_features)
    patterns = [
        _compute_sample_missingness(missing_mask, ~top_mask),
        _compute_surrogate_variables(missing_mask, basis),
        # A small outcome-related batch is detectable among the top features, but not in the whole table.
        _compute_surrogate_variables(missing_mask[:, top_mask], basis),
    ]
    stacked = np.column_stack(patterns).astype(np.float64)
    return stacked[:, stacked.std(axis=0) > 0]


def format_detection_counts(detected: NDArray[np.bool_], design: AssociationDesign) -> list[str]:
    """Describe how often each column of ``detected`` was detected, by class if there are classes."""
    outcome = design.outcome
    subsets = {"samples": np.ones(outcome.n_rows, dtype=bool)}
    if outcome.class_names:
        labels = outcome.labels.astype(str)
        names = design.contrast.levels
        if not names and outcome.trend is not None:
            names = tuple(dict.fromkeys(labels[np.argsort(outcome.trend)].tolist()))
        subsets = {name: labels == name for name in (names[::-1] if len(names) == 2 else names)}
    counts_by_subset = [
        [f"{count:,} of {rows.sum():,} {name}" for count in detected[rows].sum(axis=0).tolist()]
        for name, rows in subsets.items()
    ]
    separator = " and " if len(counts_by_subset) == 2 else ", "
    return [
        f"detected in {separator.join(feature_counts)}"
        for feature_counts in zip(*counts_by_subset, strict=True)
    ]


def _select_outcome_related_features(
    missing_mask: NDArray[np.bool_], basis: NDArray, n_features: int
) -> NDArray[np.bool_]:
    """Return the mask of the few features whose missingness is most associated with the outcome."""
    top_mask = np.zeros(missing_mask.shape[1], dtype=bool)
    if basis.shape[1] > 1:
        fractions = missing_mask.mean(axis=0)
        products = np.einsum("rk,rf->kf", basis[:, 1:], missing_mask)
        explained = np.square(products).sum(axis=0) / (fractions * (1 - fractions))
        top_count = int(np.ceil(TOP_FEATURE_COUNT_FACTOR * np.sqrt(n_features)))
        top_mask[np.argsort(-explained, kind="stable")[:top_count]] = True
    return top_mask


def _compute_sample_missingness(missing_mask: NDArray[np.bool_], feature_mask: NDArray[np.bool_]) -> NDArray:
    """Return each sample's missing count as a column, or no column if samples do not differ in it.

    ``feature_mask`` excludes the top features, which would otherwise be adjusted for themselves.
    """
    fractions = missing_mask.mean(axis=0)
    variances = fractions * (1 - fractions)
    totals = missing_mask.sum(axis=1, where=feature_mask)
    chi_square = len(totals) * totals.var() / (variances[feature_mask].sum() or np.inf)
    is_significant = special.chdtrc(len(totals) - 1, chi_square) < SAMPLE_MISSINGNESS_ALPHA
    return totals[:, None] if is_significant else np.empty((len(totals), 0))


def _compute_surrogate_variables(missing_mask: NDArray[np.bool_], basis: NDArray) -> NDArray:
    """Return the scores of the residual principal components that exceed those of permuted columns."""
    order = np.argsort(missing_mask.sum(axis=0), kind="stable")
    indicators = missing_mask[:, order[:: len(order) // MAX_PATTERN_FEATURES + 1]].astype(np.float32)
    residuals = indicators - basis @ (basis.T @ indicators)
    # A pattern needs at least two features, and each pattern costs the tests a degree of freedom.
    max_patterns = min(MAX_PATTERNS, residuals.shape[1] // 2, len(residuals) // 4)
    if not max_patterns:
        return np.empty((len(missing_mask), 0))
    singular_values, loadings = compute_truncated_svd(residuals, max_patterns)
    rng = np.random.default_rng(0)
    null_singular_value = 0.0
    for _ in range(N_PERMUTATIONS):
        permuted = rng.permuted(residuals, axis=0)
        permuted -= basis @ (basis.T @ permuted)
        # Compensate for the degrees of freedom that the second projection removes.
        permuted *= np.sqrt(len(basis) / max(len(basis) - basis.shape[1] + 1, 1))
        null_singular_value = max(null_singular_value, compute_truncated_svd(permuted, 1)[0][0])
    # The loadings are fitted without the outcome, so the scores keep the outcome-related part of a batch.
    return indicators @ loadings[singular_values > MIN_SINGULAR_VALUE_RATIO * null_singular_value + 1e-3].T


def _compute_detection_z_scores(
    features: FloatArray,
    stds: FloatArray,
    design: AssociationDesign,
    adjusted_regression: RegressionDesign,
    in_block: NDArray[np.bool_],
) -> FloatArray:
    """Return the score test of standardized detection indicators as normal deviates.

    A feature in a block keeps its variance from before the adjustment for patterns. The patterns are
    estimated with error, so a small batch effect always remains, and would be significant against a tiny
    residual variance.
    """
    observed = np.ones((1, features.shape[1]), dtype=bool)
    fits = adjusted_regression.fit(features, observed)
    precisions = []
    for fit, unadjusted_fit in zip(fits, design.regression.fit(features, observed), strict=True):
        total_squares = np.where(in_block, unadjusted_fit.total_squares, fit.total_squares)
        n_independent = np.where(in_block, unadjusted_fit.df, fit.df) + np.linalg.matrix_rank(fit.gram[0])
        is_varying = total_squares > EPSILON * features.shape[1]
        precisions.append(np.where(is_varying, n_independent / np.maximum(total_squares, EPSILON), 0))
    information = np.array([fit.gram for fit in fits]) * np.array(precisions)[..., None, None]
    score = (np.array([fit.cross_products for fit in fits]) * np.array(precisions)[..., None]).sum(axis=0)
    covariance = np.linalg.pinv(information.sum(axis=0), rcond=1e-10, hermitian=True)
    chi_square = np.einsum("fi,fij,fj->f", score, covariance, score).clip(0)
    stratum_weights = np.einsum("fij,sfji->sf", covariance, information).clip(0)
    rank = stratum_weights.sum(axis=0).round().clip(1)
    stratum_weights /= rank
    skewness = (stratum_weights**1.5 * [fit.skewness for fit in fits]).sum(axis=0)
    kurtosis = (stratum_weights**2 * [fit.kurtosis for fit in fits]).sum(axis=0)
    sqrt_chi_square = np.sqrt(chi_square)
    sqrt_chi_square = apply_tail_correction(sqrt_chi_square, sqrt_chi_square, skewness, kurtosis)
    sqrt_chi_square = _apply_continuity_correction(
        sqrt_chi_square, stds, features.shape[1], design.outcome.units.n_units
    )
    z = -special.ndtri(special.chdtrc(rank, sqrt_chi_square**2).clip(MIN_P_VALUE) / 2)
    likelihood = design.contrast.fit_likelihood(features, observed, adjusted_regression.groups, False)
    if likelihood is not None:
        z = np.minimum(z, np.abs(likelihood.score_z))
    return np.copysign(z, score[:, 0]) if score.shape[1] == 1 else z


def _apply_continuity_correction(z: FloatArray, stds: FloatArray, n_rows: int, n_units: int) -> FloatArray:
    """Correct the normal approximation of a sum of indicators towards Fisher's exact test.

    Yates's correction subtracts half a step. The remaining correlation r has the large-deviation rate
    z² = n·((1 + r)·ln(1 + r) + (1 - r)·ln(1 - r)) of a sum of signs.
    """
    half_step = 1 / (np.sqrt(n_units) * stds)
    correlation = ((z - half_step) / np.sqrt(n_rows)).clip(0, 1)
    rate = special.xlog1py(1 + correlation, correlation) + special.xlog1py(1 - correlation, -correlation)
    return np.sqrt(n_rows * rate.clip(0))
