"""Estimators of each sample's overall level (log scale) and sequencing depth, relative to training."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ..stats.columns import compute_column_medians, make_column_blocks
from ..utils.disclosure import compute_smoothed_median
from ..utils.typing import FloatArray

# A reference feature must be measured in at least this fraction of the samples.
MIN_PREVALENCE = 0.8
MIN_PREVALENT_FEATURES = 10
#: The level of intensities is removed by default only if this many features are prevalent. With fewer, a
#: few differential features shift the median, which creates false associations in the others.
MIN_LEVEL_FEATURES = 30
#: Number of reference features that are measured in addition to a panel.
REFERENCE_FEATURE_COUNT = 15
# Larger than any panel, so that the median is not dominated by features selected for their effect.
MAX_REQUIRED_REFERENCES = 100
STABILITY_SAMPLE_ROWS = 300
#: Number of principal components by which coregulated features are excluded from the references.
COMPONENT_COUNT = 8
# With fewer prevalent features, the zeros of a sparse table would bias the median ratio.
MIN_DENSE_FEATURES = 50


@dataclass(frozen=True, eq=False)
class LevelModel:
    """A sample's level: the median of its differences from the training means, on a log scale.

    The median is robust to a few differential features. With housekeeping features the mean is used, as is
    conventional. ``profile`` holds the training means, with NaN for features that are not references.
    """

    profile: FloatArray
    uses_housekeeping: bool = False

    @classmethod
    def fit(cls, logs: NDArray, housekeeping: NDArray[np.bool_] | None = None) -> Self | None:
        """Fit the training means. Return None if there are too few prevalent features."""
        measured = ~np.isnan(logs)
        n_measured = measured.sum(axis=0)
        means = logs.sum(axis=0, where=measured, dtype=np.float64) / np.maximum(n_measured, 1)
        prevalent = n_measured >= MIN_PREVALENCE * len(logs)
        if housekeeping is not None and (housekeeping & prevalent).any():
            return cls(np.where(housekeeping & prevalent, means, np.nan), uses_housekeeping=True)
        if prevalent.sum() < MIN_PREVALENT_FEATURES:
            return None
        return cls(np.where(prevalent, means, np.nan))

    @property
    def reference_mask(self) -> NDArray[np.bool_]:
        return ~np.isnan(self.profile)

    def compute_levels(self, reference_logs: NDArray) -> FloatArray:
        """Return each row's level from the ``reference_mask`` columns, or NaN if all of them are missing."""
        profile = self.profile[self.reference_mask].astype(reference_logs.dtype)
        blocks = make_column_blocks(*reference_logs.T.shape)
        return np.concatenate(
            [[], *(self._aggregate_differences(reference_logs[rows] - profile) for rows in blocks)]
        )

    def _aggregate_differences(self, differences: NDArray) -> FloatArray:
        n_measured = (~np.isnan(differences)).sum(axis=1)
        if self.uses_housekeeping:
            levels = np.nansum(differences, axis=1, dtype=np.float64) / np.maximum(n_measured, 1)
        else:
            levels = compute_column_medians(differences.T)
        return np.where(n_measured > 0, levels, np.nan)

    def drop_coregulated_references(self, logs: NDArray) -> Self:
        """Keep the half of the references that follow the leading principal components least.

        ``logs`` has all columns. Features that change together in one direction, as with a disease, shift the
        median, which creates false associations in all other features. They form a component of the
        deviations from the level, so they can be found without labels.
        """
        indices = np.flatnonzero(self.reference_mask)
        reference_count = max(len(indices) // 2, REFERENCE_FEATURE_COUNT)
        if self.uses_housekeeping or reference_count >= len(indices):
            return self
        reference_logs = logs[:: len(logs) // STABILITY_SAMPLE_ROWS + 1, indices].astype(np.float64)
        deviations = reference_logs - self.profile[indices] - self.compute_levels(reference_logs)[:, None]
        deviations = np.nan_to_num(deviations)
        norms = np.linalg.norm(deviations, axis=0)
        standardized = deviations / np.where(norms > 0, norms, 1)
        eigenvalues, scores = np.linalg.eigh(standardized @ standardized.T)
        weighted_scores = scores[:, -COMPONENT_COUNT:] * eigenvalues[-COMPONENT_COUNT:]
        loadings = weighted_scores.T @ deviations
        distances = np.square(loadings - np.median(loadings, axis=1, keepdims=True)).sum(axis=0)
        profile = self.profile.copy()
        profile[indices[np.argsort(distances, kind="stable")[reference_count:]]] = np.nan
        return replace(self, profile=profile)

    def reduce_references(
        self, reference_logs: NDArray, reference_count: int = REFERENCE_FEATURE_COUNT
    ) -> Self:
        """Keep ``reference_count`` references, ranked by missing count, then by variance about the level."""
        if self.uses_housekeeping:
            return self
        deviations = reference_logs - self.compute_levels(reference_logs)[:, None].astype(
            reference_logs.dtype
        )
        order = np.lexsort((np.nanvar(deviations, axis=0), np.isnan(deviations).sum(axis=0)))
        selected_indices = np.flatnonzero(self.reference_mask)[order[:reference_count]]
        profile = np.full(len(self.profile), np.nan)
        profile[selected_indices] = self.profile[selected_indices]
        return replace(self, profile=profile)

    def describe_missing_references(self, present: NDArray[np.bool_]) -> str | None:
        """Return a clause on the missing references if too few are ``present``, otherwise None."""
        n_references = int(self.reference_mask.sum())
        n_required = min(MAX_REQUIRED_REFERENCES, max(int(0.75 * n_references), 1))
        n_present = int(self.reference_mask[present].sum())
        if n_present < n_required:
            return (
                f"only {n_present} of its {n_references:,} reference features, where {n_required} are needed"
            )
        return None


@dataclass(frozen=True, eq=False)
class TotalCountScaler:
    """Scales each sample by its total count.

    ``profile`` holds each feature's fraction of the training counts, which corrects the total for missing
    values. Features whose fraction is NaN are excluded from the total.
    """

    profile: FloatArray
    target_total: float
    min_count_fraction: float = 0.5
    #: Below 1 if the total over a few reference features is only a noisy estimate of the depth.
    exponent: float = 1.0

    @classmethod
    def fit(cls, counts: NDArray, target_total: float, min_count_fraction: float = 0.5) -> Self:
        observed = ~np.isnan(counts)
        means = counts.sum(axis=0, where=observed, dtype=np.float64) / np.maximum(observed.sum(axis=0), 1)
        return cls(means / (means.sum() or 1.0), target_total, min_count_fraction)

    @property
    def reference_mask(self) -> NDArray[np.bool_]:
        return ~np.isnan(self.profile)

    def compute_multipliers(self, counts: NDArray) -> FloatArray:
        """Return the reciprocal size factor of each row, or NaN for a row without counts."""
        fractions = self.profile
        if not self.reference_mask.all():
            counts = counts.compress(self.reference_mask, axis=1)
            fractions = fractions[self.reference_mask]
        missing = np.isnan(counts)
        totals = counts.sum(axis=1, where=~missing, dtype=np.float64)
        measured_fraction = 1 - missing @ fractions if missing.any() else 1.0
        return (self.target_total * measured_fraction / np.where(totals > 0, totals, np.nan)) ** self.exponent

    def reduce_references(self, counts: NDArray) -> Self:
        """Greedily select the reference features whose sum best approximates every sample's total."""
        counts = np.nan_to_num(counts[np.nansum(counts, axis=1) > 0])
        fractions = counts / counts.sum(axis=1, keepdims=True)
        candidates = np.argsort(-fractions.mean(axis=0), kind="stable")[: 20 * REFERENCE_FEATURE_COUNT]
        fractions = fractions[:, candidates]
        coverage = np.full((len(fractions), 1), 0.01)
        selected_indices: list[int] = []
        for _ in range(min(REFERENCE_FEATURE_COUNT, len(candidates))):
            losses = np.square(np.log(coverage + fractions)).mean(axis=0)
            losses[selected_indices] = np.inf
            selected_indices.append(int(losses.argmin()))
            coverage = coverage + fractions[:, selected_indices[-1:]]
        columns = candidates[selected_indices]
        profile = np.full(len(self.profile), np.nan)
        profile[columns] = self.profile[columns] / self.profile[columns].sum()
        reference_totals = counts[:, columns].sum(axis=1)
        log_reference_totals = np.log(reference_totals[reference_totals > 0])
        log_totals = np.log(counts.sum(axis=1)[reference_totals > 0])
        # Least-squares slope of the log total on the log reference total.
        slope = np.cov(log_totals, log_reference_totals, bias=True)[0, 1] / (
            log_reference_totals.var() or 1.0
        )
        target_total = float(np.exp(compute_smoothed_median(log_reference_totals)))
        return replace(
            self, profile=profile, target_total=target_total, exponent=round(float(np.clip(slope, 0, 1)), 3)
        )

    def describe_missing_references(self, present: NDArray[np.bool_]) -> str | None:
        """Return a clause on the ``present`` features if they cover too few counts, otherwise None."""
        present_fraction = 1 - np.nansum(self.profile[~present])
        if present_fraction < self.min_count_fraction:
            description = (
                "training counts" if self.reference_mask.all() else "counts of its reference features"
            )
            return f"only features that held {max(present_fraction, 0):.0%} of the {description}"
        return None


@dataclass(frozen=True, eq=False)
class MedianRatioScaler:
    """Scales by the median ratio to the geometric means of the training samples (Anders and Huber 2010).

    This is a ``LevelModel`` of the logs of the positive counts, over the more stable half of the features.
    """

    levels: LevelModel

    @classmethod
    def fit(cls, counts: NDArray, housekeeping: NDArray[np.bool_] | None = None) -> Self | None:
        """Fit the geometric means. Return None if ``counts`` is too sparse."""
        levels = LevelModel.fit(_compute_positive_logs(counts), housekeeping)
        if levels is None:
            return None
        is_dense = levels.reference_mask.sum() >= min(MIN_DENSE_FEATURES, counts.shape[1] / 2)
        if not (is_dense or levels.uses_housekeeping):
            return None
        # Differential features bias the median if they mostly change in one direction.
        stable_count = max(int(levels.reference_mask.sum()) // 2, REFERENCE_FEATURE_COUNT)
        subsample = counts[:: len(counts) // STABILITY_SAMPLE_ROWS + 1]
        return cls(levels).reduce_references(subsample, stable_count)

    @property
    def profile(self) -> FloatArray:
        return self.levels.profile

    @property
    def reference_mask(self) -> NDArray[np.bool_]:
        return self.levels.reference_mask

    def compute_multipliers(self, counts: NDArray) -> FloatArray:
        """Return the reciprocal size factor of each row, or NaN for a row without counts."""
        return np.exp2(
            -self.levels.compute_levels(_compute_positive_logs(counts.compress(self.reference_mask, axis=1)))
        )

    def reduce_references(self, counts: NDArray, reference_count: int = REFERENCE_FEATURE_COUNT) -> Self:
        logs = _compute_positive_logs(counts.compress(self.reference_mask, axis=1))
        return replace(self, levels=self.levels.reduce_references(logs, reference_count))

    def describe_missing_references(self, present: NDArray[np.bool_]) -> str | None:
        return self.levels.describe_missing_references(present)


def _compute_positive_logs(counts: NDArray) -> NDArray:
    logs = np.where(counts > 0, counts, np.nan)
    return np.log2(logs, out=logs)
