"""The rule that refuses to predict a sample: none of the panel is measured, or its scale is wrong.

The rule is a function of one sample's raw values and of training aggregates, so the commands, the estimators
and the ONNX export refuse the same samples, whatever else the table contains.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..utils.formatting import format_count, format_list
from ..utils.typing import FloatArray, IntArray

NOT_MEASURED = "none of the panel is measured"
DIFFERENT_SCALE = "the values are on a different scale than in training (units or logarithm)"

# A value on another scale differs from the training center both in standard deviations and by a factor. The
# factor spares the batch shifts of features with a small variance.
MIN_FACTOR = 4
MIN_LOG2_FACTOR = 4
# A value near the logarithm of the center needs only this factor.
MIN_LOGARITHM_FACTOR = 2.2
# Below this log2 value, a count cannot be told from its logarithm.
MIN_LOG2_CENTER = 7
MIN_FEATURES_FOR_LOGARITHM = 3
# Centered values in a unit that is 1,000 times larger are within this many standard deviations of zero.
MAX_ZERO_BAND = 0.006


@dataclass(frozen=True)
class ScaleLimits:
    """Per-feature limits on raw values. A sample fails if too many of its finite values in ``columns`` do.

    A value fails if it is below ``lower`` or above ``upper``, unless it is zero, which is the same in every
    unit. It also fails between ``gap_lower`` and ``gap_upper``, unless it is an integer, such as a low count.
    Any nonzero value fails within ``zero_band`` of zero, if one such value of the sample is negative and none
    is beyond its band. That spares skewed features, which are often near zero, and correlated centered ones,
    which are near zero together.
    """

    columns: IntArray
    lower: FloatArray
    upper: FloatArray
    gap_lower: FloatArray
    gap_upper: FloatArray
    zero_band: FloatArray | float = 0.0
    max_failure_fraction: float = 0.5

    @classmethod
    def from_moments(
        cls,
        columns: IntArray,
        center: FloatArray,
        scale: FloatArray,
        log_offset: FloatArray,
        min_log2_rise: float = MIN_LOG2_FACTOR,
    ) -> Self:
        """Derive the limits from each feature's training ``center`` and ``scale``.

        These refer to log2(x + ``log_offset``), or to x where ``log_offset`` is NaN. Fewer features get wider
        limits, since a majority of few is more often extreme by chance.
        """
        widening = 1 / max(len(columns), 1)
        linear_limits = _compute_linear_limits(center, scale, widening)
        # The limits of the features that are not logged overflow here, and are not used.
        with np.errstate(over="ignore"):
            log_limits = _compute_log_limits(center, scale, log_offset, widening, min_log2_rise)
        lower, upper, gap_lower, gap_upper = np.where(np.isnan(log_offset), linear_limits, log_limits)
        zero_band = MAX_ZERO_BAND * (1 - 2 * widening) * scale * np.isnan(log_offset)
        return cls(columns, lower, upper, gap_lower, gap_upper, zero_band)

    @classmethod
    def from_log2_centers(cls, columns: IntArray, center: FloatArray) -> Self:
        """Return limits that fail the logarithms, in base 2 to 10, of values near 2 ** ``center``.

        These are for samples that are normalized by a size factor, where any unit is valid.
        """
        is_large = center >= MIN_LOG2_CENTER
        is_large &= is_large.sum() >= MIN_FEATURES_FOR_LOGARITHM
        center = center[is_large]
        unlimited = np.full(len(center), np.inf)
        return cls(columns[is_large], -unlimited, unlimited, center / 4, center + 3)

    def flag_samples(self, values: NDArray) -> NDArray[np.bool_]:
        """Return the mask of the rows of ``values`` that fail."""
        values = values[:, self.columns]
        is_finite = np.isfinite(values)
        is_outside = ((values < self.lower) | (values > self.upper)) & (values != 0) & is_finite
        in_gap = (values > self.gap_lower) & (values < self.gap_upper) & (values != np.floor(values))
        in_band = (np.abs(values) < self.zero_band) & (values != 0)
        in_band &= (in_band & (values < 0)).any(axis=1, keepdims=True)
        beyond_band = (np.abs(values) > self.zero_band) & np.greater(self.zero_band, 0)
        in_band &= ~beyond_band.any(axis=1, keepdims=True)
        fails = is_outside | in_gap | in_band
        return fails.sum(axis=1) > self.max_failure_fraction * is_finite.sum(axis=1)


@dataclass(frozen=True)
class SampleCheck:
    """The conditions under which a model predicts a sample. All indices are columns of its raw input."""

    required_columns: IntArray
    """A sample needs a value other than NaN in one of these columns, unless there are none."""
    scale_limits: tuple[ScaleLimits, ...]
    """A sample must pass each of these."""

    def find_refusal_reasons(self, values: NDArray) -> NDArray[np.object_]:
        """Return, for each row of ``values``, the reason why it gets no prediction, or an empty string."""
        reasons = np.full(len(values), "", dtype=object)
        for limits in self.scale_limits:
            reasons[limits.flag_samples(values)] = DIFFERENT_SCALE
        if len(self.required_columns):
            is_missing = np.isnan(values[:, self.required_columns])
            reasons[is_missing.all(axis=1)] = NOT_MEASURED
        return reasons


def format_refusals(reasons: pd.Series) -> str:
    """Describe the refused samples. ``reasons`` is indexed by sample, and is empty for the others."""
    refused = reasons[reasons != ""]
    clauses = [
        f"in {format_list(group.index)}, {reason}" for reason, group in refused.groupby(refused.to_numpy())
    ]
    return (
        f"No prediction for {len(refused):,} of {format_count(len(reasons), 'sample')}: {'; '.join(clauses)}."
    )


def _compute_linear_limits(center: FloatArray, scale: FloatArray, widening: float) -> list[FloatArray]:
    magnitude = np.abs(center)
    distance = np.maximum((10 + 20 * widening) * scale, (MIN_FACTOR - 1) * magnitude)
    # Smaller units and logarithms move values towards zero, which may be few standard deviations away.
    logarithm = np.log2(1 + magnitude + 2 * scale)
    gap = logarithm.clip(magnitude / MIN_FACTOR, magnitude / MIN_LOGARITHM_FACTOR)
    gap = np.minimum(gap, magnitude - (3 + 2 * widening) * scale)
    # Even where zero is within the spread, a value is rarely within a few percent of it.
    is_nonzero = magnitude > (1.5 + widening) * scale
    gap = np.maximum(gap, (0.07 - 0.06 * widening) * magnitude) * is_nonzero
    return [center - distance, center + distance, -gap, gap]


def _compute_log_limits(
    center: FloatArray, scale: FloatArray, log_offset: FloatArray, widening: float, min_log2_rise: float
) -> list[FloatArray]:
    drop = np.maximum((2 + 3 * widening) * scale, MIN_LOG2_FACTOR)
    rise = np.maximum((3.5 + 3 * widening) * scale, min_log2_rise)
    logarithm_drop = np.maximum((1.5 + 3 * widening) * scale, np.log2(MIN_FACTOR))
    typical_value = np.exp2(center) - log_offset
    lower, gap_upper = typical_value / np.exp2([drop, logarithm_drop])
    upper = np.exp2(center + rise) - log_offset
    # The gap holds the logarithms, in base 2 to 10, of typical values.
    return [lower, upper, center / 4, np.minimum(gap_upper, center + 2 * scale)]
