"""Feature scaling: log transform of skewed tables, median imputation, clipping, standardization."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ..utils.disclosure import compute_smoothed_quantiles, compute_widened_bounds
from ..utils.parallel import parallel_map
from ..utils.typing import FloatArray
from .columns import ColumnStatistics

MAX_MISSING_FRACTION = 0.5
# In standard deviations.
CLIP_Z_SCORE = 4.5
# A bounded column may exceed its training range by this fraction of the range.
MAX_EXTRAPOLATION_FRACTION = 0.75
# Blocks of this size stay in the CPU cache between passes.
CACHE_BLOCK_ELEMENTS = 2**17
# A table is log-transformed if this fraction of its columns is non-negative, with this median skewness.
MIN_NON_NEGATIVE_FRACTION = 0.9
LOG_SKEWNESS_THRESHOLD = 1.0


@dataclass(frozen=True)
class Scaler(ColumnStatistics):
    """Per-column scaling parameters, fitted on the training rows. None is the value of a single row."""

    median: FloatArray
    center: FloatArray
    scale: FloatArray
    """Infinite for a column that is constant in training, so that it transforms to zero."""
    low: FloatArray
    high: FloatArray
    log_offset: FloatArray
    """The other fields apply to log2(x + offset), or to x where this is NaN."""

    @classmethod
    def fit(cls, X: NDArray, n_unclipped: int | None = None, bounded: bool = False) -> Self:
        """Fit the parameters of each column of ``X``.

        Columns after the first ``n_unclipped`` are clipped at ``CLIP_Z_SCORE``, so that an outlier cannot
        dominate a fit. ``bounded`` also keeps new values near the training range, which prevents extreme
        predictions.
        """
        clip = np.full(X.shape[1], CLIP_Z_SCORE)
        clip[:n_unclipped] = np.inf
        block_scalers = parallel_map(
            lambda block: cls.fit_block(X[:, block], clip[block], bounded)[0], _make_cache_blocks(X)
        )
        return cls(
            *(
                np.concatenate([[], *(getattr(scaler, field.name) for scaler in block_scalers)])
                for field in fields(cls)
            )
        )

    @classmethod
    def fit_block(cls, X: NDArray, clip: FloatArray | float, bounded: bool = False) -> tuple[Self, NDArray]:
        """Return the scaler of a block of columns, and the scaled values as (n_columns, n_rows)."""
        values = np.array(X.T, dtype=np.result_type(X.dtype, np.float32), order="C")
        low = values.min(1)
        median = np.full(len(values), np.nan)
        if bounded or np.isnan(low).any():
            median = np.nan_to_num(compute_smoothed_quantiles(values, [0.5])[0])
        if np.isnan(low).any():
            np.copyto(values, median[:, None], where=np.isnan(values), casting="same_kind")
            low = values.min(1)
        low = low.astype(np.float64)
        high = values.max(1).astype(np.float64)
        is_varying = high > low
        slack_below = slack_above = np.full(len(values), np.inf)
        if bounded:
            # Ties at the minimum or maximum indicate a limit of detection, so do not extrapolate there.
            wide_low, wide_high = compute_widened_bounds(values)
            slack_below, slack_above = (
                np.abs(bound - extreme)
                + MAX_EXTRAPOLATION_FRACTION
                * (wide_high - wide_low)
                * ((values == extreme[:, None]).sum(1) == 1)
                for extreme, bound in ((low, wide_low), (high, wide_high))
            )
        # Dividing by the range first keeps the squares within single precision.
        span = np.where(is_varying, high - low, 1)
        values -= low.astype(values.dtype)[:, None]
        values /= span.astype(values.dtype)[:, None]
        center, scale = _standardize_rows_inplace(values, is_varying)
        center = low + center * span
        scale = scale * span
        # A clipping limit that training never reached would only prevent extrapolation to new samples.
        floor = center - clip * scale
        ceiling = center + clip * scale
        low = np.where(low < floor, floor, low - slack_below if bounded else floor)
        high = np.where(high > ceiling, ceiling, high + slack_above if bounded else ceiling)
        if np.isfinite(clip).any():
            limit = np.expand_dims(clip, -1).astype(values.dtype)
            np.maximum(values, -limit, out=values)
            np.minimum(values, limit, out=values)
            shift, shrinkage = _standardize_rows_inplace(values, is_varying)
            center = center + shift * scale
            scale = scale * shrinkage
        scale = np.where(is_varying, scale, np.inf)
        median = np.where(np.isnan(median), center, median)
        return cls(median, center, scale, low, high, np.full(len(values), np.nan)), values

    def transform(self, X: NDArray, dtype: type = np.float64) -> NDArray:
        """Return the scaled values, transposed to (n_features, n_samples)."""
        scaled: NDArray = np.empty(X.shape[::-1], dtype)
        compute_dtype = np.result_type(X.dtype, dtype)

        def transform_block(block: slice) -> None:
            values = apply_log_transform(
                np.array(X[:, block].T, compute_dtype, order="C").T, self.log_offset[block]
            ).T
            median, center, scale, low, high = (
                parameter[block, None].astype(compute_dtype)
                for parameter in (self.median, self.center, self.scale, self.low, self.high)
            )
            if np.isnan(values.min(initial=0)):
                np.copyto(values, median, where=np.isnan(values))
            values.clip(low, high, out=values)
            values -= center
            np.divide(values, scale, out=scaled[block], casting="same_kind")

        parallel_map(transform_block, _make_cache_blocks(X))
        return scaled

    def replace_leading_columns(self, other: Self) -> Self:
        """Return a copy whose first columns have the parameters of all columns of ``other``."""
        pairs = zip(vars(other).values(), vars(self).values(), strict=True)
        return type(self)(
            *(np.concatenate([leading, original[len(leading) :]]) for leading, original in pairs)
        )


def compute_log_offsets(X: NDArray, excluded_columns: Sequence[int] = ()) -> FloatArray:
    """Return half of each column's smallest positive value if ``X`` is skewed and non-negative, else NaN.

    The decision is made for the whole table, since a few skewed columns among others may well have a linear
    effect. Columns with at most three distinct values, such as indicators and genotypes, and
    ``excluded_columns`` get NaN.
    """
    offsets = np.full(X.shape[1], np.nan)
    minima = np.fmin.reduce(X, axis=0)
    if np.mean(minima < 0) > 1 - MIN_NON_NEGATIVE_FRACTION:
        return offsets
    skewness = []
    for block in _make_cache_blocks(X):
        sorted_values = np.sort(X[:, block].T, axis=1)
        is_continuous = ((sorted_values[:, 1:] > sorted_values[:, :-1]).sum(1) >= 3) & (minima[block] >= 0)
        offsets[block] = np.where(
            is_continuous, np.where(sorted_values > 0, sorted_values, np.inf).min(1) / 2, np.nan
        )
        if is_continuous.any():
            values = Scaler.fit_block(X[:, block][:, is_continuous], np.inf)[1]
            skewness.append(np.vecdot(values * values, values) / len(X))
    offsets[list(excluded_columns)] = np.nan
    return (
        offsets
        if skewness and np.median(np.concatenate(skewness)) > LOG_SKEWNESS_THRESHOLD
        else offsets * np.nan
    )


def apply_log_transform(X: NDArray, offsets: FloatArray) -> NDArray:
    """Return log2(max(x, 0) + offset) in the columns that have an offset, or ``X`` itself if none has."""
    has_offset = ~np.isnan(offsets)
    if not has_offset.any():
        return X
    values = np.maximum(X, 0, where=has_offset, out=X.copy())
    np.add(values, offsets.astype(values.dtype), where=has_offset, out=values)
    return np.log2(values, where=has_offset, out=values)


def _standardize_rows_inplace(
    values: NDArray, is_varying: NDArray[np.bool_]
) -> tuple[FloatArray, FloatArray]:
    """Standardize the rows of ``values`` in place, and return their means and standard deviations."""
    mean = values.mean(1)
    values -= mean[:, None]
    std = np.where(is_varying, np.sqrt(np.vecdot(values, values) / values.shape[1]), 1)
    values *= (is_varying / std).astype(values.dtype)[:, None]
    return mean.astype(np.float64), std.astype(np.float64)


def _make_cache_blocks(X: NDArray) -> list[slice]:
    width = max(CACHE_BLOCK_ELEMENTS // max(len(X), 1), 32)
    return [slice(start, start + width) for start in range(0, X.shape[1], width)]
