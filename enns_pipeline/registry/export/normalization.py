"""The nodes that compute ``Normalization.apply``, with its size factors and levels."""

import numpy as np
from numpy.typing import NDArray

from ...preprocessing.normalization import UNDETECTED, Normalization
from ...preprocessing.size_factors import LevelModel, MedianRatioScaler, TotalCountScaler
from .graph import Tensor

type Mask = NDArray[np.bool_]


def get_scaling_mask(normalization: Normalization) -> Mask:
    """Return the mask, over the matrix's columns, of the inputs of its size factor and its level.

    Unlike ``reference_mask``, it includes the inputs of an optional size factor.
    """
    scaling_mask = np.zeros(normalization.columns.sum(), dtype=bool)
    for scaling in filter(None, (normalization.size_scaler, normalization.levels)):
        scaling_mask |= scaling.reference_mask
    return scaling_mask


def add_normalization(
    values: Tensor, normalization: Normalization, subset: Mask, unscaled_mask: Tensor | None
) -> Tensor:
    """Normalize ``values``, which hold the ``subset`` of the matrix's columns.

    ``subset`` must include ``get_scaling_mask``. The mask ``unscaled_mask`` skips the size factor.
    """
    undetected = values <= 0.0 if normalization.zeros_undetected else values.equals(UNDETECTED)
    offset = normalization.offset
    undetected_as_zero = offset is not None and offset > 0 and normalization.empty_is_missing
    values = values.masked_fill(undetected, 0.0 if undetected_as_zero else np.nan)
    if normalization.size_scaler is not None:
        counts = values.clip(low=0.0)
        multipliers = _add_multipliers(counts, normalization, subset)
        if unscaled_mask is not None:
            multipliers = multipliers.masked_fill(unscaled_mask, 1.0)
        values = counts * multipliers
    if normalization.floor is not None:
        values = values.clip(low=float(normalization.floor))
    if offset is not None:
        values = (values + float(offset)).log2()
    if normalization.log_floors is not None:
        logs = values.clip(low=np.nan_to_num(normalization.log_floors[subset])).log2()
        values = values.masked_fill(normalization.log2_mask[subset], logs)
    if normalization.negated:
        values = -values
    if normalization.levels is not None:
        values -= _add_levels(values, normalization.levels, subset)
    if (constant_mask := normalization.sole_housekeeping_mask) is not None:
        values = values.masked_fill(constant_mask[subset], 0.0)
    if normalization.affine is not None:
        scale, shift = normalization.affine.take(subset)
        values = values * scale + shift
    return values if undetected_as_zero else values.masked_fill(undetected, UNDETECTED)


def _add_multipliers(counts: Tensor, normalization: Normalization, subset: Mask) -> Tensor:
    """Return the reciprocal size factor of each sample, of shape (1, n_samples)."""
    scaler = normalization.size_scaler
    if isinstance(scaler, MedianRatioScaler):
        logs = counts.masked_fill(counts <= 0.0, np.nan).log2()
        multipliers = (_add_levels(logs, scaler.levels, subset) * -np.log(2.0)).apply("Exp")
    else:
        assert isinstance(scaler, TotalCountScaler)
        references = counts.take(np.flatnonzero(scaler.reference_mask[subset]))
        missing = references.is_nan()
        totals = references.masked_fill(missing, 0.0).sum_features()
        measured_fraction = -(scaler.profile[None, scaler.reference_mask] @ missing.to_float()) + 1.0
        ratios = measured_fraction * float(scaler.target_total) / totals
        multipliers = ratios.masked_fill(totals <= 0.0, np.nan).apply("Pow", float(scaler.exponent))
    if normalization.empty_is_missing:
        return multipliers.masked_fill(multipliers.is_nan() & (counts > 0.0).any_feature(), 1.0)
    return multipliers.masked_fill(multipliers.is_nan(), float(isinstance(scaler, MedianRatioScaler)))


def _add_levels(logs: Tensor, levels: LevelModel, subset: Mask) -> Tensor:
    """Return the level of each sample, of shape (1, n_samples), or NaN if all its references are missing."""
    profile = levels.profile[levels.reference_mask]
    differences = logs.take(np.flatnonzero(levels.reference_mask[subset])) - profile
    missing = differences.is_nan()
    measured_counts = (~missing).to_float().sum_features()
    if levels.uses_housekeeping:
        return differences.masked_fill(missing, 0.0).sum_features() / measured_counts
    sorted_differences = _add_sorting(differences.masked_fill(missing, np.inf), len(profile))
    middle_indices = ((measured_counts - np.array([1.0, 0.0])) / 2.0).to_index()
    medians = sorted_differences.apply("GatherElements", middle_indices, axis=0).sum_features() / 2.0
    return medians.masked_fill(measured_counts.equals(0.0), np.nan)


def _add_sorting(values: Tensor, feature_count: int) -> Tensor:
    """Sort each sample's values in ascending order."""
    # TopK is the only sort in ONNX. In onnxruntime 1.20 it crashes without samples, so one is appended.
    padded = values.apply("Pad", [0, 0, 0, 1])
    top, _ = values.graph.add_node("TopK", padded, [feature_count], axis=0, largest=0, output_count=2)
    return top.apply("Slice", [0], [-1], [1])
