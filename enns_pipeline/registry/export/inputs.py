"""The graph's input columns, and the nodes that decode them as ``read_new_samples`` decodes a file."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ...io.blanks import list_matrix_masks
from ...io.cohort import CohortLayout
from ...io.columns.encoding import make_indicator_names
from ...io.formats.dispatch import parse_numeric_codes
from ...preprocessing.normalization import UNDETECTED
from ...utils.typing import FloatArray, IntArray, Record
from .graph import Tensor


@dataclass(frozen=True)
class FeatureTensor:
    """A tensor with a subset of the training features."""

    values: Tensor
    feature_indices: IntArray
    """The sorted indices of its features among the training features."""

    def take(self, feature_indices: IntArray) -> Tensor:
        """Return the training features at ``feature_indices``, which must be in the subset."""
        return self.values.take(self.feature_indices.searchsorted(feature_indices))

    def add_measured_mask(self, feature_indices: IntArray) -> Tensor:
        """Return whether each sample has a value in any of the ``feature_indices`` that are in the subset."""
        is_missing = self.take(np.intersect1d(feature_indices, self.feature_indices)).is_nan()
        return (~is_missing).any_feature()


@dataclass(frozen=True)
class InputColumns:
    """The raw columns from which ``features``, a subset of the training features, are decoded."""

    features: pd.Index
    names: list[str]
    categories: dict[str, list[str]]
    """The levels of each categorical column in ``names``."""
    column_indices: IntArray
    """For each feature, the index of its column in ``names``."""
    level_indices: FloatArray
    """For each indicator feature, the index of its level. NaN for the numeric features."""

    @classmethod
    def from_features(cls, features: pd.Index, layout: CohortLayout) -> Self:
        indicators = {}
        for column, levels in layout.encodings.items():
            indicator_names = make_indicator_names(column, levels)
            for level_index, name in enumerate(indicator_names, len(levels) - len(indicator_names)):
                indicators[name] = column, float(level_index)
        origins = [indicators.get(name, (name, np.nan)) for name in features]
        columns = [column for column, _ in origins]
        names = list(dict.fromkeys(columns))
        return cls(
            features,
            names,
            {name: list(layout.encodings[name]) for name in names if name in layout.encodings},
            pd.Index(names).get_indexer(columns),
            np.array([level_index for _, level_index in origins]),
        )


def add_decoding(values: Tensor, columns: InputColumns, layout: CohortLayout, settings: Record) -> Tensor:
    """Return ``columns.features``, with categories as indicators and NaN for missing-value codes.

    ``values`` holds each feature's raw column, and ``settings`` are those of the training run.
    """
    is_indicator = ~np.isnan(columns.level_indices)
    for code in parse_numeric_codes(settings.get("missing", ())):
        values = _mask_code(values, code, is_indicator)
    if is_indicator.any():
        level_counts = np.array([len(columns.categories.get(name, ())) for name in columns.names], np.float64)
        nearest_level = values.apply("Floor").clip(0.0, level_counts[columns.column_indices] - 1)
        indicators = values.equals(columns.level_indices).to_float()
        indicators = indicators.masked_fill(~values.equals(nearest_level), np.nan)
        values = values.masked_fill(is_indicator, indicators)
    for in_matrix in list_matrix_masks(columns.features, layout) if layout.blank_as_zero else ():
        is_assayed = (~values.is_nan() & in_matrix).any_feature()
        is_blank = values.is_nan() | values.equals(UNDETECTED)
        values = values.masked_fill(is_blank & in_matrix & is_assayed, 0.0)
    for code_text, exempt_names in layout.missing_codes.items():
        values = _mask_code(values, float(code_text), columns.features.isin(exempt_names))
    return values


def _mask_code(values: Tensor, code: float, exempt_mask: NDArray[np.bool_]) -> Tensor:
    # The input is float32, in which a code such as -999.9 is rounded.
    codes = np.where(exempt_mask, np.nan, np.float32(code))
    return values.masked_fill(values.equals(codes), np.nan)
