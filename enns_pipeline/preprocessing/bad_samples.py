"""Detection of bad samples: empty, very shallow, mostly missing, or distant from all others.

Thresholds are relative to the sample at the worst decile, so a uniformly variable cohort loses no samples.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..stats.columns import compute_column_medians
from .kind_inference import MIN_INFERENCE_FEATURES, subsample_columns
from .normalization import Normalization, mask_to_indexer
from .normalization_rules import COUNT_KINDS

REFERENCE_QUANTILE = 0.1
MIN_QC_SAMPLES = 8
# A bad sample is worse than the sample at the worst decile by these factors.
LOW_DEPTH_RATIO = 10
LOW_COMPLETENESS_RATIO = 1.5
OUTLIER_DISTANCE_RATIO = 2
# Z-scores are clipped, so that a single extreme value cannot make a sample an outlier.
MAX_Z_SCORE = 6
BLOCK_ROWS = 128


def detect_bad_samples(
    raw: NDArray, values: NDArray, normalizations: Sequence[Normalization]
) -> dict[int, str]:
    """Map each bad sample's row to a diagnosis. ``values`` is ``raw`` after normalization, not imputed."""
    diagnoses: dict[int, str] = {}
    for matrix in normalizations:
        columns = mask_to_indexer(matrix.columns)
        if matrix.columns.sum() < MIN_INFERENCE_FEATURES:
            continue
        # With several matrices, a sample may be absent from one of them.
        rows = np.flatnonzero(~np.isnan(raw[:, columns]).all(axis=1) | (len(normalizations) == 1))
        if len(rows) < MIN_QC_SAMPLES:
            continue
        location = f" in {matrix.source}" if matrix.source else ""
        for row, diagnosis in _diagnose_samples(
            raw[:, columns], values[:, columns], rows, matrix.kind
        ).items():
            diagnoses.setdefault(row, diagnosis + location)
    return dict(sorted(diagnoses.items()))


def exclude_rows(
    excluded_rows: list[int], row_count: int, classes: NDArray[np.int64] | None
) -> NDArray[np.int64]:
    """Return the row indices without ``excluded_rows``.

    Nothing is excluded if that would reduce a class to fewer than two rows.
    """
    all_rows = np.arange(row_count)
    rows = np.delete(all_rows, excluded_rows)
    if classes is not None:
        sizes_before = np.bincount(classes)
        sizes_after = np.bincount(classes[rows], minlength=len(sizes_before))
        if (sizes_after < np.minimum(sizes_before, 2)).any():
            return all_rows
    return rows


def _diagnose_samples(raw: NDArray, values: NDArray, rows: NDArray[np.int64], kind: str) -> dict[int, str]:
    diagnoses = {}
    measured = np.isfinite(values)
    prevalent = measured.mean(axis=0) >= 0.5
    completeness = np.count_nonzero(measured & prevalent, axis=1)[rows] / max(prevalent.sum(), 1)
    is_nonzero = raw != 0
    # Among measurements with many zeros, such as grades, a row of zeros is a valid sample.
    zeros_are_common = kind == "measurements" and is_nonzero.mean() < 1 - 2 * REFERENCE_QUANTILE
    has_values = (np.isfinite(raw) & (is_nonzero | zeros_are_common)).any(axis=1)[rows]
    distances = _compute_nearest_distances(values, rows[has_values])
    max_distance = (
        OUTLIER_DISTANCE_RATIO * np.quantile(distances, 1 - REFERENCE_QUANTILE, method="lower")
        if len(distances)
        else 0
    )
    for row, distance in zip(rows[has_values].tolist(), distances, strict=True):
        if distance > max_distance > 0:
            positive_distances = distances[distances > 0]
            ratio = distance / np.median(positive_distances)
            diagnoses[row] = f"is {ratio:.1f} times as far from others"
    for index in np.flatnonzero(
        (completeness < 0.5)
        & (LOW_COMPLETENESS_RATIO * completeness < _compute_reference_quantile(completeness))
    ):
        missing_fraction = 1 - completeness[index]
        diagnoses[int(rows[index])] = f"lacks {missing_fraction:.0%} of the values that most samples have"
    if kind in COUNT_KINDS:
        depths = np.fmax(raw, 0).sum(axis=1, dtype=np.float64)[rows]
        for index in np.flatnonzero(LOW_DEPTH_RATIO * depths < _compute_reference_quantile(depths)):
            depth, median_depth = depths[index], np.median(depths)
            diagnoses[int(rows[index])] = f"has {depth:,.0f} counts, where the median is {median_depth:,.0f}"
    # An all-zero row is normal for rare variants and indicator features.
    if kind != "genotypes" and np.mean(has_values) > 1 - 2 * REFERENCE_QUANTILE:
        diagnoses |= dict.fromkeys(rows[~has_values].tolist(), "is empty")
    return diagnoses


def _compute_reference_quantile(quality_scores: NDArray) -> float:
    return float(np.quantile(quality_scores, REFERENCE_QUANTILE, method="higher"))


def _compute_nearest_distances(values: NDArray, rows: NDArray[np.int64]) -> NDArray:
    """Return each row's nearest-neighbor distance over the standardized, mostly observed features."""
    sample = subsample_columns(values)[rows].astype(np.float64)
    measured = np.isfinite(sample)
    sample = np.where(measured, sample, np.nan)[:, measured.sum(axis=0) > len(rows) / 2]
    if len(rows) < MIN_QC_SAMPLES or sample.shape[1] < MIN_INFERENCE_FEATURES:
        return np.zeros(len(rows))
    deviations = sample - compute_column_medians(sample)
    # The mean absolute deviation is less sensitive to a single sample than the standard deviation.
    scales = np.sqrt(np.pi / 2) * np.nanmean(np.abs(deviations), axis=0)
    z_scores = np.nan_to_num(deviations / np.where(scales > 0, scales, 1)).clip(-MAX_Z_SCORE, MAX_Z_SCORE)
    squared_norms = np.square(z_scores).sum(axis=1)
    min_squared_distances = np.empty(len(z_scores))
    for start in range(0, len(z_scores), BLOCK_ROWS):
        block = slice(start, start + BLOCK_ROWS)
        distances = squared_norms[block, None] + squared_norms - 2 * (z_scores[block] @ z_scores.T)
        np.fill_diagonal(distances[:, block], np.inf)
        min_squared_distances[block] = distances.min(axis=1)
    return np.sqrt(min_squared_distances.clip(0).round(6))
