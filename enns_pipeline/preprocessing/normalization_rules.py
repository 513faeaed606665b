"""The conventional normalization of each value kind, fitted on the training rows."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..config.inputs import VALUE_KIND_LABELS, ValueKind
from ..io.value_type import ValueType
from ..stats.columns import make_column_blocks
from ..utils.disclosure import compute_smoothed_median, floor_to_two_digits
from ..utils.exceptions import EnnsError
from ..utils.formatting import quote_name
from .kind_inference import (
    MAX_EXCEPTION_FRACTION,
    compute_row_totals,
    has_smooth_rows,
    infer_value_kind,
    subsample_columns,
)
from .normalization import UNDETECTED, Normalization, mask_to_indexer
from .size_factors import (
    MIN_LEVEL_FEATURES,
    MIN_PREVALENT_FEATURES,
    STABILITY_SAMPLE_ROWS,
    LevelModel,
    MedianRatioScaler,
    TotalCountScaler,
)

COUNT_KINDS = ("counts", "estimated-counts")
# Scaling is optional for relative abundances, so it is applied only where it is nearly exact.
MIN_ABUNDANCE_COVERAGE = 0.99
#: A measurement is skewed if var(x) exceeds var(log x) · (geometric mean)² by this factor. A log-normal
#: feature reaches it at a coefficient of variation of 55%, where a test of x has lost 12% of its efficiency.
MIN_LOG_VARIANCE_RATIO = 1.5

type Mask = NDArray[np.bool_]


def fit_normalization(
    values: NDArray,
    names: NDArray,
    source: str,
    columns: Mask,
    value_type: ValueType,
    equalize_levels: bool,
    keep_levels: bool = False,
) -> Normalization:
    """Fit the normalization of the matrix whose ``columns`` are part of the training ``values``.

    With ``equalize_levels``, sample levels are subtracted even if the value kind does not require it. With
    ``keep_levels``, counts and intensities keep their levels unless they have housekeeping features.
    """
    matrix = _mask_undetected(values[:, mask_to_indexer(columns)])
    kind, reason = (
        (value_type.kind, value_type.reason) if value_type.kind else infer_value_kind(matrix, names[columns])
    )
    normalization = Normalization(source, columns, kind, reason=reason)
    signed = np.fmin.reduce(matrix) < 0
    if kind in _FIT_BY_KIND and kind not in ("ct", "measurements") and signed.any():
        if value_type.kind is None:
            unsigned = columns.copy()
            unsigned[columns] = ~signed
            normalization = replace(normalization, columns=unsigned, n_signed=int(signed.sum()))
            matrix = matrix[:, ~signed]
        elif kind != "intensities":
            raise EnnsError(
                f"{quote_name(names[columns][signed][0])} has negative values, so it cannot hold "
                f"{VALUE_KIND_LABELS[kind]}. Pass --values 'logged' if the values were transformed, or "
                "name that column with --covariates or --drop."
            )
    housekeeping = np.isin(names[normalization.columns], value_type.housekeeping)
    if kind in _FIT_BY_KIND:
        normalization = _FIT_BY_KIND[kind](normalization, matrix, housekeeping)
    is_requested = equalize_levels or housekeeping.any()
    if kind in COUNT_KINDS:
        return replace(normalization, size_scaler=None) if keep_levels and not is_requested else normalization
    if is_requested or (kind == "intensities" and not keep_levels):
        logs = _mask_undetected(normalization.apply(matrix.copy()))
        levels = LevelModel.fit(logs, None if equalize_levels else housekeeping)
        if levels and (is_requested or levels.reference_mask.sum() >= MIN_LEVEL_FEATURES):
            return replace(normalization, levels=levels.drop_coregulated_references(logs))
    return normalization


def reduce_reference_features(normalization: Normalization, values: NDArray) -> Normalization:
    """Restrict ``normalization`` to a few stable reference features that can be measured with a panel."""
    subsample = values[:: len(values) // STABILITY_SAMPLE_ROWS + 1, mask_to_indexer(normalization.columns)]
    if normalization.levels is not None:
        logs = _mask_undetected(replace(normalization, levels=None).apply(subsample.copy()))
        return replace(
            normalization,
            levels=normalization.levels.reduce_references(logs[:, normalization.levels.reference_mask]),
        )
    if normalization.size_scaler is not None and normalization.kind in COUNT_KINDS:
        return replace(
            normalization, size_scaler=normalization.size_scaler.reduce_references(np.maximum(subsample, 0))
        )
    return normalization


def _fit_measurements(normalization: Normalization, values: NDArray, housekeeping: Mask) -> Normalization:
    """Take logarithms of the skewed, strictly positive features.

    Spectra are exempt as linear mixtures, and tables with many negative features as already transformed.
    """
    minima = np.fmin.reduce(values).astype(np.float64)
    if np.mean(minima < 0) > MAX_EXCEPTION_FRACTION:
        return normalization
    candidates = np.flatnonzero(minima > 0)
    log_floors = np.full(len(minima), np.nan)
    for block in make_column_blocks(len(values), len(candidates)):
        indices = candidates[block]
        positive = values[:, indices].astype(np.float64)
        logs = np.log(positive)
        log_variances = np.nanvar(logs, axis=0) * np.exp(2 * np.nanmean(logs, axis=0))
        is_skewed = np.nanvar(positive, axis=0) > MIN_LOG_VARIANCE_RATIO * log_variances
        # The logarithm of a feature with few distinct values, such as a code, only relabels them.
        is_skewed &= (np.diff(np.sort(positive, axis=0), axis=0) > 0).sum(axis=0) >= 3
        log_floors[indices[is_skewed]] = [
            floor_to_two_digits(value / 2) for value in minima[indices[is_skewed]]
        ]
    if np.isnan(log_floors).all() or has_smooth_rows(values):
        return normalization
    return replace(normalization, log_floors=log_floors)


def _fit_counts(normalization: Normalization, counts: NDArray, housekeeping: Mask) -> Normalization:
    size_scaler: TotalCountScaler | MedianRatioScaler | None = MedianRatioScaler.fit(counts, housekeeping)
    totals = compute_row_totals(counts)
    # With few features, a change in one of them would be mistaken for a change in depth.
    if size_scaler is None and counts.shape[1] >= MIN_PREVALENT_FEATURES and totals.any():
        size_scaler = TotalCountScaler.fit(counts, compute_smoothed_median(totals[totals > 0]))
    return replace(normalization, floor=0.0, size_scaler=size_scaler, offset=1.0)


def _fit_intensities(normalization: Normalization, values: NDArray, housekeeping: Mask) -> Normalization:
    floor = floor_to_two_digits(_find_min_positive(values))
    return replace(normalization, floor=floor, offset=0.0, zeros_undetected=True)


def _fit_abundances(normalization: Normalization, abundances: NDArray, housekeeping: Mask) -> Normalization:
    # The pseudocount approximates the limit of detection. The percentile guards against a tiny outlier.
    sample = subsample_columns(abundances)
    positive = sample[sample > 0]
    first_percentile = np.quantile(positive, 0.01) if len(positive) else 0
    detection_limit = max(_find_min_positive(abundances), first_percentile / 20)
    normalization = replace(normalization, floor=0.0, offset=float(f"{detection_limit:.1e}"))
    totals = compute_row_totals(abundances)
    low, high = np.quantile(totals, [0.1, 0.9])
    if high < 1.1 * low:
        return replace(
            normalization,
            size_scaler=TotalCountScaler.fit(
                abundances, compute_smoothed_median(totals), MIN_ABUNDANCE_COVERAGE
            ),
            sizes_optional=True,
        )
    return normalization


def _fit_ct_values(normalization: Normalization, cycles: NDArray, housekeeping: Mask) -> Normalization:
    return replace(normalization, negated=True)


#: The kinds "shares", "genotypes" and "logged" are not transformed.
_FIT_BY_KIND: dict[ValueKind, Callable[[Normalization, NDArray, Mask], Normalization]] = {
    "measurements": _fit_measurements,
    "counts": _fit_counts,
    "estimated-counts": _fit_counts,
    "intensities": _fit_intensities,
    "ratios": _fit_intensities,
    "abundances": _fit_abundances,
    "ct": _fit_ct_values,
}


def _find_min_positive(values: NDArray) -> float:
    min_value = float(values.min(where=values > 0, initial=np.inf))
    return min_value if np.isfinite(min_value) else 1.0


def _mask_undetected(values: NDArray) -> NDArray:
    if np.fmin.reduce(values, axis=None) > UNDETECTED:
        return values
    return np.where(values == UNDETECTED, np.nan, values)
