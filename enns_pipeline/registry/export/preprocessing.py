"""The nodes that compute ``Preprocessor.transform`` and ``Scaler.transform`` for a model's panel."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ...preprocessing.adjustment import PropertyModel
from ...preprocessing.normalization import SATURATED, UNDETECTED, Normalization
from ...preprocessing.preprocessor import Preprocessor
from ...stats.scaling import Scaler
from ...utils.typing import FloatArray, IntArray
from .graph import Tensor, concatenate
from .inputs import FeatureTensor
from .normalization import add_normalization, get_scaling_mask


class PanelPreprocessor:
    """A fitted ``Preprocessor``, restricted to the steps on which the values of ``panel`` depend.

    Indices refer to the preprocessor's input features.
    """

    def __init__(self, preprocessor: Preprocessor, panel: Sequence[str]) -> None:
        self._preprocessor = preprocessor
        names = pd.Index(preprocessor.feature_names_in_)
        self._panel_indices = names.get_indexer(panel)
        self._in_panel = names.isin(panel)
        self._is_measurement = ~pd.Index(panel).isin(preprocessor.covariates)
        output_indices = pd.Index(preprocessor.feature_names_out_).get_indexer(panel)
        self._imputer = preprocessor.imputer_.take(output_indices)
        self._normalizations = [
            matrix
            for matrix in preprocessor.normalizations_
            if matrix.has_steps and self._in_panel[matrix.columns].any()
        ]
        self._adjustment = None
        if (adjustment := preprocessor.adjustment_) and adjustment.coefficients[:, output_indices].any():
            self._adjustment = replace(adjustment, coefficients=adjustment.coefficients[:, output_indices])
        censored_indices = self._panel_indices[self._imputer.missing_is_undetected]
        # In these matrices, a missing panel value is undetected unless the sample lacks the whole matrix.
        self._censored_matrices = [
            np.flatnonzero(columns)
            for source, columns in preprocessor.get_matrix_masks().items()
            if source and columns[censored_indices].any()
        ]

    def find_input_features(self, checked_groups: Sequence[IntArray]) -> IntArray:
        """Return the sorted indices of the features that ``add_nodes`` needs.

        They also suffice to tell whether a sample has any value in each of ``checked_groups``.
        """
        is_input = self._in_panel.copy()
        for normalization in self._normalizations:
            is_input[normalization.columns] |= get_scaling_mask(normalization)
        if self._adjustment is not None:
            is_input[self._adjustment.columns] = True
        # Reference features show that a matrix was assayed. Without any, only all of its features can.
        for indices in (*self._censored_matrices, *checked_groups):
            if not (is_input & ~self._in_panel)[indices].any():
                is_input[indices] = True
        return np.flatnonzero(is_input)

    def add_nodes(self, features: FeatureTensor, undecoded: FeatureTensor, scaler: Scaler) -> Tensor:
        """Return the panel's normalized, imputed and scaled values.

        ``undecoded`` holds the same features before ``add_decoding``, which may replace NaN by zero.
        """
        raw = replace(features, values=features.values.masked_fill(features.values.equals(SATURATED), np.nan))
        values = self._normalize(raw, undecoded)
        undetected = values.equals(UNDETECTED)
        if self._imputer.missing_is_undetected.any():
            undetected |= values.is_nan() & self._add_censoring_mask(raw)
        fills = [
            (undetected, self._imputer.undetected_fill_values),
            (features.take(self._panel_indices).equals(SATURATED), self._imputer.saturated_fill_values),
        ]
        if self._adjustment is not None:
            for mask, fill_values in fills:
                values = values.masked_fill(mask, fill_values)
            properties = [_add_property(raw, model) for model in self._adjustment.properties]
            deviations = concatenate(properties) - self._adjustment.centers
            values -= self._adjustment.coefficients.T @ deviations
            fills = []
        # A raw median or maximum can be one sample's value, so the fill values are stored clipped and scaled.
        scaled = _add_scaling(values, scaler)
        for mask, fill_values in [(values.is_nan(), self._imputer.medians), *fills]:
            scaled = scaled.masked_fill(mask, _scale_row(fill_values, scaler))
        return scaled

    def _normalize(self, raw: FeatureTensor, undecoded: FeatureTensor) -> Tensor:
        """Return the panel's values after each matrix's normalization and ``zero_as_missing``."""
        values = panel_values = raw.take(self._panel_indices)
        for normalization in self._normalizations:
            matrix_indices = np.flatnonzero(normalization.columns)
            subset = self._in_panel[matrix_indices] | get_scaling_mask(normalization)
            indices = matrix_indices[subset]
            unscaled_mask = self._add_unscaled_mask(normalization, undecoded)
            normalized = add_normalization(raw.take(indices), normalization, subset, unscaled_mask)
            # The mask discards the arbitrary values that panel features of other matrices get here.
            panel_positions = indices.searchsorted(self._panel_indices).clip(max=len(indices) - 1)
            in_matrix = normalization.columns[self._panel_indices]
            values = values.masked_fill(in_matrix, normalized.take(panel_positions))
        if self._preprocessor.get_settings().zero_as_missing:
            values = values.masked_fill(panel_values.equals(0.0) & self._is_measurement, np.nan)
        return values

    def _add_unscaled_mask(self, normalization: Normalization, undecoded: FeatureTensor) -> Tensor | None:
        """Return the mask of the samples that have only the panel, if such samples skip the size factor."""
        scaler = normalization.size_scaler
        if scaler is None or normalization.levels is not None or not normalization.sizes_optional:
            return None
        if scaler.describe_missing_references(self._in_panel[normalization.columns]) is None:
            return None
        has_panel, has_others = (
            undecoded.add_measured_mask(np.flatnonzero(normalization.columns & mask))
            for mask in (self._in_panel, ~self._in_panel)
        )
        return has_panel & ~has_others

    def _add_censoring_mask(self, raw: FeatureTensor) -> Tensor:
        """Return the mask of the panel's cells in which missing means undetected."""
        is_censored = raw.values.graph.broadcast_to_samples(self._imputer.missing_is_undetected)
        for indices in self._censored_matrices:
            is_censored &= raw.add_measured_mask(indices) | ~np.isin(self._panel_indices, indices)
        return is_censored


def _add_property(raw: FeatureTensor, model: PropertyModel) -> Tensor:
    """Return ``model.transform``."""
    values = raw.take(model.columns)
    missing = ~values.is_finite()
    if model.name == "depth":
        return (values.masked_fill(missing | (values < 0.0), 0.0).sum_features() + 1.0).log2()
    if model.name == "missing":
        missing = missing | values.equals(0.0) if model.zeros_undetected else missing
        return missing.to_float().sum_features() / float(len(model.columns))
    return model.loadings.T @ (values - model.means).masked_fill(missing, 0.0)


def _add_scaling(values: Tensor, scaler: Scaler) -> Tensor:
    """Return ``scaler.transform`` in the cells of ``values`` that are finite."""
    has_offset = ~np.isnan(scaler.log_offset)
    if has_offset.any():
        logs = (values.clip(low=0.0) + np.nan_to_num(scaler.log_offset)).log2()
        values = values.masked_fill(has_offset, logs)
    # A constant feature has an infinite scale, and transforms to zero.
    is_varying = np.isfinite(scaler.scale)
    scale = np.where(is_varying, scaler.scale, 1.0)
    low = np.where(is_varying, (scaler.low - scaler.center) / scale, 0.0)
    high = np.where(is_varying, (scaler.high - scaler.center) / scale, 0.0)
    return ((values - scaler.center) / scale).clip(low, high)


def _scale_row(values: FloatArray, scaler: Scaler) -> FloatArray:
    return scaler.transform(values[None].astype(np.float64))[:, 0]
