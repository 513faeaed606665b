"""Statistical disclosure control: substitutes for the statistics that equal one sample's value.

A minimum, a maximum or a median is the value of a single sample, so a shared model must not store it.
"""

from collections.abc import Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context

import numpy as np
from numpy.typing import NDArray

from .typing import FloatArray

#: A stored statistic must describe at least this many samples.
MIN_GROUP_SIZE = 5
#: A widened bound lies a multiple of this many standard deviations from the mean.
BOUND_STEP = 0.25
_TWO_DIGITS_DOWN = Context(prec=2, rounding=ROUND_FLOOR)
_TWO_DIGITS_UP = Context(prec=2, rounding=ROUND_CEILING)


def floor_to_two_digits(value: float) -> float:
    """Round ``value`` down to two significant digits."""
    return float(_TWO_DIGITS_DOWN.create_decimal(str(value)))


def ceil_to_two_digits(value: float) -> float:
    """Round ``value`` up to two significant digits."""
    return float(_TWO_DIGITS_UP.create_decimal(str(value)))


def compute_smoothed_quantiles(values: NDArray, levels: Sequence[float]) -> FloatArray:
    """Return the quantiles of each row of ``values``, as (levels, rows), ignoring NaN.

    Each is the mean of the ``MIN_GROUP_SIZE`` order statistics around it (microaggregation), or of one more
    if it lies between two. A value that so many share, such as zero, is exact. An empty row gives NaN.
    """
    sorted_values = np.sort(values, axis=1)
    counts = values.shape[1] - _count_true(np.isnan(sorted_values))[:, None]
    offsets = np.arange(MIN_GROUP_SIZE + 1)
    quantiles = []
    for level in levels:
        start = level * (counts - 1) - MIN_GROUP_SIZE // 2
        max_start = np.maximum(counts - MIN_GROUP_SIZE, 0)
        start = start.clip(0, max_start)
        indices = start.astype(np.int64) + offsets
        in_window = (indices < start + MIN_GROUP_SIZE) & (indices < counts)
        window: FloatArray = np.take_along_axis(sorted_values, indices * in_window, axis=1).astype(np.float64)
        differences: FloatArray = window - window[:, :1]
        excess: FloatArray = differences.sum(axis=1, where=in_window)
        window_means = window[:, 0] + excess / in_window.sum(axis=1).clip(1)
        nearest_indices = np.rint(level * (counts - 1)).astype(np.int64)
        nearest = np.take_along_axis(sorted_values, nearest_indices, axis=1)
        is_shared = _count_true(sorted_values == nearest) >= MIN_GROUP_SIZE
        nearest_values = nearest[:, 0]
        quantile = np.where(is_shared, nearest_values, window_means)
        quantiles.append(quantile)
    return np.array(quantiles)


def compute_smoothed_median(values: NDArray) -> float:
    """Return the median of the vector ``values`` as in ``compute_smoothed_quantiles``."""
    return float(compute_smoothed_quantiles(values[None], [0.5])[0, 0])


def compute_widened_bounds(values: NDArray) -> tuple[FloatArray, FloatArray]:
    """Return the minimum and the maximum of each row of ``values``, rounded outwards, ignoring NaN.

    A bound that ``MIN_GROUP_SIZE`` values share, such as a limit of detection, is exact.
    """
    minima, maxima = np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)
    missing = np.isnan(values)
    counts = (values.shape[1] - _count_true(missing)).clip(1)
    deviations = values.astype(np.float64)
    deviations[missing] = 0
    means = deviations.sum(axis=1) / counts
    deviations -= means[:, None]
    deviations[missing] = 0
    steps = BOUND_STEP * np.sqrt(np.vecdot(deviations, deviations) / counts)
    bounds = []
    for sign, extremes in ((-1, minima), (1, maxima)):
        is_exact = (minima == maxima) | (_count_true(values == extremes[:, None]) >= MIN_GROUP_SIZE)
        step_counts = np.ceil(np.abs(extremes - means) / np.where(steps > 0, steps, 1))
        bounds.append(np.where(is_exact, extremes, means + sign * steps * step_counts))
    return bounds[0], bounds[1]


def _count_true(mask: NDArray[np.bool_]) -> NDArray[np.int64]:
    """Count in each row. Packed bits are several times faster than a sum, which casts each value."""
    return np.bitwise_count(np.packbits(mask, axis=1)).sum(axis=1, dtype=np.int64)
