"""The ``SampleCheck`` of a stored model, derived from its scaler and its preprocessor's aggregates."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..io.value_type import MAX_LOG_VALUE, ValueType
from ..preprocessing.normalization import Normalization
from ..preprocessing.preprocessor import Preprocessor
from ..stats.sample_check import MIN_LOG2_FACTOR, SampleCheck, ScaleLimits
from ..utils.membership import compute_membership_mask
from ..utils.typing import FloatArray, IntArray
from .alignment import AlignmentSpec, align_model
from .trained_model import TrainedModel

# Subtracting a sample's level corrects its loading, so a higher level must be this large to mean other units.
MIN_LOG2_LEVEL = 7
# The distance between the first and the last decile of a normal distribution, in standard deviations.
INTERDECILE_RANGE = 2.563
MAX_UNLOGGED_FRACTION = 0.1


def build_sample_check(model: TrainedModel) -> SampleCheck:
    """Return the check of raw samples whose columns are ``model.preprocessor.feature_names_in_``.

    Each matrix has its own limits. They cover only the panel and its reference features. Covariates have
    none, since they keep their units when the measurements change theirs.
    """
    preprocessor, scaler = model.preprocessor, model.fit_result.model.scaler
    panel_columns = preprocessor.get_output_indices()[model.fit_result.panel]
    scale_limits: list[ScaleLimits] = []
    for matrix in preprocessor.get_matrix_normalizations():
        in_matrix = matrix.columns[panel_columns] & np.isfinite(scaler.scale)
        if not in_matrix.any():
            continue
        columns = panel_columns[in_matrix]
        if matrix.size_scaler is not None or (matrix.levels is not None and matrix.offset is not None):
            scale_limits += _build_logarithm_limits(preprocessor, matrix, columns)
        if matrix.size_scaler is None:
            center, scale, low = scaler.center[in_matrix], scaler.scale[in_matrix], scaler.low[in_matrix]
            limits = _build_unit_limits(matrix, columns, center, scale, low)
            scale_limits.append(limits)
            if matrix.kind == "logged":
                scale_limits.append(_build_unlogged_limits(limits))
    return SampleCheck(_get_required_columns(model, panel_columns), tuple(scale_limits))


def find_refusal_reasons(
    check: SampleCheck, preprocessor: Preprocessor, features: pd.DataFrame
) -> NDArray[np.object_]:
    """Apply a model's ``check`` to raw ``features``, which are matched by name."""
    return check.find_refusal_reasons(features.reindex(columns=preprocessor.feature_names_in_).to_numpy())


def align_valid_samples(
    model: TrainedModel,
    features: pd.DataFrame,
    alignment: AlignmentSpec,
    value_types: Mapping[str, ValueType],
) -> tuple[TrainedModel, NDArray[np.object_]]:
    """Return the aligned model, and each sample's reason for a refusal.

    The cohort may be on any scale. Samples that are empty or off the cohort's own scale are left out of the
    alignment, since they would change the predictions of the others.
    """
    preprocessor = model.preprocessor
    cohort_check = replace(build_sample_check(model), scale_limits=_build_cohort_limits(model, features))
    reasons = find_refusal_reasons(cohort_check, preprocessor, features)
    is_valid = reasons == ""
    aligned = align_model(model, features[is_valid], alignment, value_types)
    aligned_reasons = find_refusal_reasons(build_sample_check(aligned), preprocessor, features)
    return aligned, np.where(is_valid, aligned_reasons, reasons)


def _build_cohort_limits(model: TrainedModel, features: pd.DataFrame) -> tuple[ScaleLimits, ...]:
    """Return limits around the medians of the panel in ``features``, for matrices without size factors."""
    names = pd.Index(model.preprocessor.feature_names_in_)
    scale_limits = []
    for matrix in model.preprocessor.get_matrix_normalizations():
        columns = np.flatnonzero(matrix.columns & names.isin(model.panel) & (matrix.size_scaler is None))
        values = features.reindex(columns=names[columns]).replace([-np.inf, np.inf], np.nan)
        low, median, high = values.quantile([0.1, 0.5, 0.9]).to_numpy()
        is_varying = high > low
        columns, low, median, high = (array[is_varying] for array in (columns, low, median, high))
        # A positive feature that spans over a factor of two is compared on the log scale.
        is_log = (low > 0) & (high > 2 * low)
        for array in (low, median, high):
            np.log2(array, out=array, where=is_log)
        scale = (high - low) / INTERDECILE_RANGE
        scale_limits.append(ScaleLimits.from_moments(columns, median, scale, np.where(is_log, 0, np.nan)))
    return tuple(scale_limits)


def _get_required_columns(model: TrainedModel, panel_columns: IntArray) -> IntArray:
    """Return the panel, or its whole matrices if an assayed sample can have the whole panel undetected."""
    preprocessor = model.preprocessor
    is_censored = preprocessor.imputer_.missing_is_undetected[model.fit_result.panel]
    if not (is_censored & compute_membership_mask(model.panel, preprocessor.imputed_features_)).all():
        return panel_columns
    is_required = np.zeros(len(preprocessor.feature_names_in_), dtype=bool)
    is_required[panel_columns] = True
    for matrix_mask in preprocessor.get_matrix_masks().values():
        is_required |= matrix_mask & matrix_mask[panel_columns].any()
    return np.flatnonzero(is_required)


def _build_unit_limits(
    matrix: Normalization, columns: IntArray, center: FloatArray, scale: FloatArray, low: FloatArray
) -> ScaleLimits:
    """Return the limits that fail values in other units, given the scaler's parameters of ``columns``."""
    matrix_indices = np.cumsum(matrix.columns)[columns] - 1
    offset = matrix.offset or 0.0
    log_offset = np.where(matrix.log2_mask[matrix_indices] & (not matrix.negated), offset, np.nan)
    if matrix.affine is not None:
        with np.errstate(divide="ignore", invalid="ignore"):
            scale = scale / np.abs(matrix.affine.scale[matrix_indices])
    center, low = (_restore_log_scale(matrix, columns, values) for values in (center, low))
    min_log2_rise = MIN_LOG2_FACTOR if matrix.levels is None else MIN_LOG2_LEVEL
    limits = ScaleLimits.from_moments(columns, center, scale, log_offset, min_log2_rise)
    if not matrix.floor:
        return limits
    # Where training values were tied at the floor, every lower value means the same.
    is_floored = np.isclose(low, np.log2(matrix.floor + offset), atol=1e-4)
    lower, gap_upper = np.where(is_floored, -np.inf, [limits.lower, limits.gap_upper])
    return replace(limits, lower=lower, gap_upper=gap_upper)


def _build_unlogged_limits(limits: ScaleLimits) -> ScaleLimits:
    """Return the limits that fail a sample with several values that are too large to be logarithms.

    Small logarithms stay small when exponentiated, so a majority of such values cannot be required.
    """
    zeros = np.zeros(len(limits.columns))
    upper = np.maximum(limits.upper, MAX_LOG_VALUE)
    # One such value is a typing error.
    fraction = max(MAX_UNLOGGED_FRACTION, 1.5 / len(zeros))
    return ScaleLimits(limits.columns, zeros - np.inf, upper, zeros, zeros, max_failure_fraction=fraction)


def _build_logarithm_limits(
    preprocessor: Preprocessor, matrix: Normalization, columns: IntArray
) -> list[ScaleLimits]:
    """Return the limits that fail logarithms, whose scale a size factor or level would conceal."""
    output_columns = preprocessor.get_output_indices()
    reference_columns = np.flatnonzero(matrix.columns)[matrix.reference_mask]
    is_checked = np.isin(output_columns, columns) | np.isin(output_columns, reference_columns)
    checked_columns = output_columns[is_checked]
    center = _restore_log_scale(matrix, checked_columns, preprocessor.imputer_.medians[is_checked])
    if matrix.offset is None:
        center = np.log2(center.clip(min=1))
    zeros = np.zeros(len(checked_columns))
    non_negative = ScaleLimits(checked_columns, zeros, zeros + np.inf, zeros, zeros)
    return [non_negative, ScaleLimits.from_log2_centers(checked_columns, center)]


def _restore_log_scale(matrix: Normalization, columns: IntArray, values: FloatArray) -> FloatArray:
    """Invert the steps of ``matrix`` that follow its logarithm, for one value in each of ``columns``."""
    if matrix.affine is not None:
        matrix_indices = np.cumsum(matrix.columns)[columns] - 1
        with np.errstate(divide="ignore", invalid="ignore"):
            values = matrix.affine.take(matrix_indices).invert().apply(values)
    return -values if matrix.negated else values
