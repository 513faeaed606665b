"""Unsupervised alignment of one cohort to the scale of another, as in ComBat (Johnson et al. 2007).

Per-feature estimates of shift and scale are noisy, especially for features that are mostly zero. Both are
therefore shrunk towards the trend across features, in proportion to their sampling variance.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ..stats.affine import AffineTransform
from ..stats.columns import ColumnStatistics, make_column_blocks
from ..utils.parallel import parallel_map
from ..utils.typing import FloatArray

#: Minimum sample count for estimating the scale of a cohort.
MIN_ALIGNMENT_SAMPLES = 10
#: Minimum feature count for estimating a prior across features.
MIN_SHRINKAGE_FEATURES = 10
NORMAL_KURTOSIS = 3.0


@dataclass(frozen=True)
class FeatureMoments(ColumnStatistics):
    """Count, mean, variance and kurtosis of the finite values of each feature."""

    counts: FloatArray
    means: FloatArray
    variances: FloatArray
    kurtoses: FloatArray

    @classmethod
    def from_values(cls, values: NDArray) -> Self:
        """Compute the moments of each column of ``values``, ignoring non-finite entries."""

        def compute_block_moments(columns: slice) -> list[NDArray]:
            block = values[:, columns].astype(np.float64)
            measured = np.isfinite(block)
            counts = measured.sum(axis=0)
            means = block.sum(axis=0, where=measured) / counts.clip(1)
            squares = np.square(np.where(measured, block - means, 0))
            second_moments = squares.sum(axis=0) / counts.clip(1)
            # Rounding error gives a constant feature a tiny positive variance.
            second_moments[second_moments <= 1e-12 * means**2] = 0
            fourth_moments = np.square(squares).sum(axis=0) / counts.clip(1)
            kurtoses = np.divide(
                fourth_moments,
                second_moments**2,
                out=np.full(len(counts), NORMAL_KURTOSIS),
                where=second_moments > 0,
            )
            return [counts, means, second_moments * counts / (counts - 1).clip(1), kurtoses]

        block_moments = parallel_map(compute_block_moments, make_column_blocks(*values.shape))
        return cls(*np.concatenate(block_moments, axis=1))

    @classmethod
    def from_cohorts(cls, cohorts: Sequence[FeatureMoments]) -> Self:
        """Average the moments of ``cohorts``, weighted by count. The variance is within cohorts."""
        weights = np.array([moments.counts for moments in cohorts])
        counts = weights.sum(axis=0)
        weights /= counts.clip(1)
        return cls(
            counts=counts,
            means=(weights * [moments.means for moments in cohorts]).sum(axis=0),
            variances=(weights * [moments.variances for moments in cohorts]).sum(axis=0),
            kurtoses=(weights * [moments.kurtoses for moments in cohorts]).sum(axis=0),
        )

    def mix_with(self, other: FeatureMoments, fraction: float) -> Self:
        """Return the moments of a mixture in which ``fraction`` of the samples come from ``other``."""
        means = (1 - fraction) * self.means + fraction * other.means
        within = (1 - fraction) * self.variances + fraction * other.variances
        between = fraction * (1 - fraction) * (other.means - self.means) ** 2
        counts = 1 / ((1 - fraction) ** 2 / self.counts.clip(1) + fraction**2 / other.counts.clip(1))
        kurtoses = np.maximum(self.kurtoses, other.kurtoses)
        return replace(self, counts=counts, means=means, variances=within + between, kurtoses=kurtoses)

    def apply_affine(self, affine: AffineTransform) -> Self:
        return replace(self, means=affine.apply(self.means), variances=self.variances * affine.scale**2)


def align_matrices(
    source: FeatureMoments, target: FeatureMoments, matrix_masks: Sequence[NDArray[np.bool_]]
) -> AffineTransform:
    """Align each matrix separately. Columns in none of ``matrix_masks``, such as age, are unchanged."""
    scale = np.ones(len(source.means))
    shift = np.zeros(len(source.means))
    for columns in matrix_masks:
        scale[columns], shift[columns] = align_moments(source.take(columns), target.take(columns))
    return AffineTransform(scale, shift)


def align_moments(source: FeatureMoments, target: FeatureMoments) -> AffineTransform:
    """Estimate the transform that gives one matrix the means and variances of ``target``, with shrinkage."""
    estimable = (source.counts > 0) & (target.counts > 0)
    scale = np.ones(len(estimable))
    shift = np.zeros(len(estimable))
    if estimable.any():
        source, target = source.take(estimable), target.take(estimable)
        scale[estimable] = _estimate_scales(source, target)
        shift[estimable] = target.means - scale[estimable] * _estimate_centers(
            source, target, scale[estimable]
        )
    return AffineTransform(scale, shift)


def _estimate_scales(source: FeatureMoments, target: FeatureMoments) -> FloatArray:
    """Return the shrunken ratios of target to source standard deviation.

    The log of a standard deviation has the sampling variance (kurtosis - 1) / 4n.
    """
    is_varying = (source.variances > 0) & (target.variances > 0)
    if not is_varying.any():
        return np.ones(len(is_varying))
    log_ratios = np.log(target.variances[is_varying] / source.variances[is_varying]) / 2
    kurtoses = np.maximum(source.kurtoses, target.kurtoses).clip(NORMAL_KURTOSIS)[is_varying]
    sampling_variances = (kurtoses - 1) / 4 * (1 / source.counts + 1 / target.counts)[is_varying]
    mean_log_ratio = np.average(log_ratios, weights=1 / sampling_variances)
    weights = _compute_shrinkage_weights(log_ratios - mean_log_ratio, sampling_variances)
    # Average the variances, not their logs, so that a near-zero variance cannot give an extreme scale.
    relative_variances = np.ones(len(is_varying))
    relative_variances[is_varying] = weights * np.exp(2 * (mean_log_ratio - log_ratios)) + 1 - weights
    return np.exp(mean_log_ratio) / np.sqrt(relative_variances)


def _estimate_centers(source: FeatureMoments, target: FeatureMoments, scales: FloatArray) -> FloatArray:
    """Return the source means, shrunk towards their regression on the target means across features."""
    if len(scales) < MIN_SHRINKAGE_FEATURES:
        return source.means
    design = np.column_stack([np.ones(len(scales)), target.means])
    expected = design @ np.linalg.lstsq(design, source.means, rcond=None)[0]
    pooled_stds = np.sqrt((source.variances + target.variances / scales**2) / 2)
    is_varying = pooled_stds > 0
    centers = source.means.copy()
    differences = (source.means - expected)[is_varying] / pooled_stds[is_varying]
    sampling_variances = (1 / source.counts + 1 / target.counts)[is_varying]
    centers[is_varying] = expected[is_varying] + pooled_stds[
        is_varying
    ] * differences * _compute_shrinkage_weights(differences, sampling_variances)
    return centers


def _compute_shrinkage_weights(estimates: FloatArray, sampling_variances: FloatArray) -> FloatArray:
    """Return each estimate's weight against a zero-mean normal prior with the DerSimonian-Laird variance."""
    if len(estimates) < MIN_SHRINKAGE_FEATURES:
        return np.ones(len(estimates))
    prior_variance = max(
        (np.sum(estimates**2 / sampling_variances) - len(estimates)) / np.sum(1 / sampling_variances), 0.0
    )
    return prior_variance / (prior_variance + sampling_variances)
