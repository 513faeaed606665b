"""Imputation of missing values, which are either below a limit of detection or missing at random."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy
from numpy.typing import NDArray

from ..io.value_type import ValueType
from ..stats.associations.design import AssociationDesign
from ..stats.associations.detection import DetectionResult
from ..stats.columns import ColumnStatistics, make_column_blocks
from ..stats.scaling import CACHE_BLOCK_ELEMENTS
from ..utils.disclosure import MIN_GROUP_SIZE, compute_smoothed_quantiles, compute_widened_bounds
from ..utils.parallel import parallel_map
from ..utils.typing import FloatArray
from .normalization import UNDETECTED

TREND_ALPHA = 1e-3
DETECTION_FDR = 0.05

type Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Imputer(ColumnStatistics):
    """Per-feature fill values and missingness mechanisms, fitted on the training rows."""

    medians: FloatArray
    undetected_fill_values: FloatArray
    """One standard deviation beyond the lowest measured amount."""
    missing_is_undetected: Mask
    """Whether the feature's empty cells also count as undetected."""
    detection_is_informative: Mask
    """Whether detection is associated with the outcome."""
    saturated_fill_values: FloatArray
    """The upper bound of the measured values, for cells above the range of the assay."""

    @classmethod
    def fit(
        cls,
        values: NDArray,
        matrix_masks: Mapping[str, Mask],
        value_types: Mapping[str, ValueType],
        inverted: Mask,
        uncensored: Mask,
        design: AssociationDesign | None,
    ) -> Self:
        """Fit on normalized ``values`` in which undetected cells are marked.

        ``inverted`` masks the features whose values decrease as the amount increases. ``uncensored``
        masks those without a limit of detection, whose empty cells never count as undetected.

        Empty cells count as undetected if the value type says so, if they are concentrated in the matrix's
        low-abundance features, or if they are associated with the outcome. A feature that is missing
        together with a block of others is exempt, since that pattern indicates a batch.
        """
        medians, minima, maxima, stds = _summarize_columns(values)
        missing = ~np.isfinite(values)
        missing_is_undetected = np.zeros(values.shape[1], dtype=bool)
        is_informative = missing_is_undetected
        inverted = inverted.copy()
        if missing.any():
            measured = np.any([*matrix_masks.values(), missing_is_undetected], axis=0)
            detection = DetectionResult.from_missing_mask(missing & measured, design)
            has_limit = ~uncensored | (values == UNDETECTED).any(axis=0)
            is_informative = (detection.q_values <= DETECTION_FDR) & has_limit
            empty_fractions = np.isnan(values).mean(axis=0)
            for source, columns in matrix_masks.items():
                eligible = columns & has_limit & ~detection.in_block
                direction = _infer_censoring_direction(empty_fractions[eligible], medians[eligible])
                value_type = value_types.get(source, ValueType())
                if value_type.kind is None and direction > 0:
                    inverted |= columns
                missing_is_undetected = missing_is_undetected | eligible & (
                    value_type.missing_is_undetected or direction != 0
                )
            missing_is_undetected |= is_informative
        fill_values = np.where(inverted, maxima + stds, minima - stds)
        return cls(
            np.nan_to_num(medians),
            np.nan_to_num(fill_values),
            missing_is_undetected,
            is_informative,
            np.nan_to_num(maxima),
        )

    def fill_undetected(self, values: NDArray, present: Mask | bool = True) -> None:
        """Fill undetected cells in place. A feature that is not ``present`` was not assayed and stays NaN."""
        undetected = values == UNDETECTED
        if self.missing_is_undetected.any():
            undetected |= np.isnan(values) & (self.missing_is_undetected & present)
        np.copyto(values, self.undetected_fill_values, where=undetected, casting="same_kind")


def _summarize_columns(values: NDArray) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
    """Return the median, bounds and standard deviation of each column's measured values.

    A model stores them, so the median is smoothed and the bounds are widened.
    """

    def summarize_block(columns: slice) -> list[NDArray]:
        block = np.array(values[:, columns].T, order="C")
        block[block == UNDETECTED] = np.nan
        missing = np.isnan(block)
        n_measured = len(values) - missing.sum(axis=1, dtype=np.int32)
        median = compute_smoothed_quantiles(block, [0.5])[0]
        deviations = block.astype(np.float64)
        deviations -= median[:, None]
        deviations[missing] = 0
        std = np.sqrt(np.vecdot(deviations, deviations) / np.maximum(n_measured - 1, 1))
        return [median, *compute_widened_bounds(block), std, n_measured]

    block_statistics = parallel_map(
        summarize_block, make_column_blocks(len(values), values.shape[1], CACHE_BLOCK_ELEMENTS)
    )
    medians, minima, maxima, stds, counts = np.concatenate(block_statistics, axis=1)
    # A feature without variation, such as one observed only once, gets the median standard deviation.
    median_std = np.median(stds[stds > 0]) if (stds > 0).any() else 1.0
    stds = np.where(stds > 0, stds, median_std)
    # The mean of very few values discloses them, so round to the power of two below the standard deviation.
    is_rare = counts < MIN_GROUP_SIZE
    exponents = np.floor(np.log2(stds[is_rare]))
    steps = np.exp2(exponents)
    stds[is_rare] = steps
    for statistic, round_function in ((medians, np.round), (minima, np.floor), (maxima, np.ceil)):
        statistic[is_rare] = round_function(statistic[is_rare] / steps) * steps
    return medians, minima, maxima, stds


def _infer_censoring_direction(missing_fractions: FloatArray, feature_medians: FloatArray) -> int:
    """Return -1 if low-valued features are missing more often, 1 if high-valued ones are (Ct), else 0."""
    observed = np.isfinite(feature_medians)
    if observed.sum() < 3 or not np.ptp(missing_fractions[observed]) or not np.ptp(feature_medians[observed]):
        return 0
    trend = scipy.stats.kendalltau(feature_medians[observed], missing_fractions[observed])
    return int(np.sign(trend.statistic)) if trend.pvalue < TREND_ALPHA else 0
