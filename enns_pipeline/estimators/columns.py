"""Encoding of categorical columns, and resolution of column specifications to indices."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from difflib import get_close_matches
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..io.names import clean_text, map_to_common_spellings
from ..utils.exceptions import EnnsError
from ..utils.formatting import format_count, format_list, quote_name
from .parameters import ColumnSpec, FeatureGroupSpec
from .tables import convert_to_numbers, encode_levels, read_level_texts

MAX_LEVELS = 20


@dataclass(frozen=True)
class CategoricalEncoding:
    """Indicator encoding of categorical columns, as in the pipeline.

    A column with two levels gets one indicator, and any other gets one per level. The first indicator
    replaces the column and the others are appended, so that the original column indices remain valid.
    """

    n_columns: int
    levels: dict[int, list[str]] = field(default_factory=dict)

    @classmethod
    def fit(cls, X: Any) -> Self:
        """Learn the levels of the text and categorical columns of ``X``, ignoring letter case and spaces."""
        levels = {}
        for column_index in _find_text_columns(X) if isinstance(X, pd.DataFrame) else ():
            texts = pd.Series(map(clean_text, read_level_texts(X.iloc[:, column_index])), dtype=str)
            strings = texts[texts != ""]
            column_levels = sorted(set(map_to_common_spellings(strings).values()))
            name = quote_name(X.columns[column_index])
            non_numeric = strings[pd.to_numeric(strings, errors="coerce").isna()]
            if not isinstance(X.dtypes.iloc[column_index], pd.CategoricalDtype):
                if non_numeric.empty:
                    continue
                if len(non_numeric) < len(strings) / 2:
                    raise EnnsError(
                        f"Column {name} contains numbers, but also {format_list(non_numeric.unique(), 3)}. "
                        "Replace these values with NaN."
                    )
            if len(column_levels) > min(MAX_LEVELS, max(len(X) / 2, 2)):
                raise EnnsError(
                    f"Column {name} has {format_count(len(column_levels), 'distinct value')} "
                    f"({format_list(column_levels, 3)}), too many for categories. "
                    "Drop it, or set it as the index if it contains sample ids."
                )
            levels[column_index] = column_levels or [""]
        return cls(np.shape(X)[1] if isinstance(X, pd.DataFrame) else 0, levels)

    @property
    def indicators(self) -> dict[int, tuple[int, str]]:
        """Mapping from the encoded index of each indicator to its source column index and level."""
        encoded_levels = {
            column_index: levels[1:] if len(levels) == 2 else levels
            for column_index, levels in self.levels.items()
        }
        appended = [
            (column_index, level) for column_index, levels in encoded_levels.items() for level in levels[1:]
        ]
        replacing = {index: (index, levels[0]) for index, levels in encoded_levels.items()}
        return replacing | dict(enumerate(appended, self.n_columns))

    def get_source_indices(self, n_columns: int) -> NDArray[np.int64]:
        """Return the source column index of each encoded column."""
        appended = [
            column_index
            for encoded_index, (column_index, _) in self.indicators.items()
            if encoded_index >= n_columns
        ]
        return np.concatenate([np.arange(n_columns), np.array(appended, dtype=np.int64)])

    def transform(self, X: Any) -> Any:
        """Return ``X`` as numbers, with indicators for categorical columns. An unseen level becomes NaN."""
        if not self.levels:
            return convert_to_numbers(X) if isinstance(X, pd.DataFrame) else X
        table = pd.DataFrame(X)
        codes = {index: encode_levels(table.iloc[:, index], levels) for index, levels in self.levels.items()}
        encoded = {
            encoded_index: np.where(codes[index] < 0, np.nan, codes[index] == self.levels[index].index(level))
            for encoded_index, (index, level) in self.indicators.items()
        }
        numeric_indices = np.setdiff1d(np.arange(self.n_columns), list(self.levels))
        numeric = convert_to_numbers(table.iloc[:, numeric_indices]).set_axis(numeric_indices, axis=1)
        return pd.concat([numeric, pd.DataFrame(encoded, table.index)], axis=1).sort_index(axis=1)


def check_index_alignment(X: Any, **arrays: Any) -> None:
    """Raise if an array's index is a permutation of that of ``X``, because rows are matched by position."""
    X_index = X.index if isinstance(X, pd.DataFrame) else getattr(X, "obs_names", None)
    for name, array in arrays.items():
        if X_index is not None and isinstance(array, pd.Series | pd.DataFrame):
            array_index = array.index
            if (
                len(X_index) == len(array_index)
                and not X_index.equals(array_index)
                and set(X_index) == set(array_index)
            ):
                raise EnnsError(
                    f"X and {name} have the same index in different orders, but rows are matched by "
                    f"position. Pass {name}.loc[X.index], or {name}.to_numpy() if the order is correct."
                )


def resolve_column_indices(
    columns: ColumnSpec, feature_names: list[str], n_columns: int, role: str = "forced"
) -> list[int]:
    """Return the indices of ``columns``, given as names, indices or a boolean mask."""
    entries = [columns] if isinstance(columns, str) else [] if columns is None else list(columns)
    if not entries:
        return []
    if all(isinstance(column, bool | np.bool_) for column in entries):
        if len(entries) != n_columns:
            raise EnnsError(f"The {role} mask has {len(entries)} entries, but X has {n_columns} columns.")
        return np.flatnonzero(entries).tolist()
    index_by_name = {name: index for index, name in enumerate(feature_names)}
    indices = []
    for column in entries:
        if isinstance(column, Integral) and 0 <= int(column) < n_columns:
            indices.append(int(column))
        elif column in index_by_name:
            indices.append(index_by_name[str(column)])
        else:
            matches = get_close_matches(str(column), feature_names, n=1)
            hint = f"Did you mean {matches[0]!r}?" if matches else "Pass a column name or index."
            raise EnnsError(
                f"The {role} feature {column!r} is not among the {n_columns} columns of X. {hint}"
            )
    return list(dict.fromkeys(indices))


def resolve_feature_groups(
    groups: FeatureGroupSpec, feature_names: list[str], n_columns: int
) -> list[list[int]]:
    """Return the column indices of each group in the ``feature_groups`` parameter."""
    if groups is None:
        return []
    if isinstance(groups, pd.Series) and feature_names and set(groups.index) <= set(feature_names):
        groups = groups.to_dict()
    entries = list(groups.values() if isinstance(groups, Mapping) else groups)
    if entries and all(pd.api.types.is_list_like(entry) for entry in entries):
        group_indices = [
            resolve_column_indices(entry, feature_names, n_columns, "grouped") for entry in entries
        ]
        counts = np.bincount([index for group in group_indices for index in group])
        if len(overlap := np.flatnonzero(counts > 1)):
            overlap_names = format_list(feature_names[index] if feature_names else index for index in overlap)
            raise EnnsError(f"feature_groups overlap in {overlap_names}. Put each feature in one group.")
        return group_indices
    column_indices = (
        resolve_column_indices(list(groups), feature_names, n_columns, "grouped")
        if isinstance(groups, Mapping)
        else range(n_columns)
    )
    if len(entries) != len(column_indices):
        raise EnnsError(f"feature_groups has {len(entries)} labels, but X has {n_columns} columns.")
    indices_by_label: dict[Any, list[int]] = {}
    for index, label in zip(column_indices, entries, strict=True):
        if not pd.isna(label):
            indices_by_label.setdefault(label, []).append(index)
    return list(indices_by_label.values())


def _find_text_columns(X: pd.DataFrame) -> list[int]:
    text_dtypes = {
        dtype
        for dtype in set(X.dtypes)
        if isinstance(dtype, pd.CategoricalDtype) or pd.api.types.is_string_dtype(dtype)
    }
    return [index for index, dtype in enumerate(X.dtypes) if dtype in text_dtypes] if text_dtypes else []
