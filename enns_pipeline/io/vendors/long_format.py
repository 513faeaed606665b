"""Detection of long tables (one row per sample and feature) and of their key and value columns."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...config import InputSettings
from ...utils.exceptions import EnnsError
from ...utils.formatting import format_list, format_suggestion, quote_name
from ..names import (
    has_id_suffix,
    is_batch_name,
    is_id_name,
    is_sample_name,
    normalize_ids,
    normalize_label,
    strip_qualifiers,
)
from ..table import Table
from .profiles import (
    CT_COLUMNS,
    FEATURE_COLUMNS,
    MAX_LONG_TABLE_COLUMNS,
    OCCASION_COLUMNS,
    VALUE_COLUMNS,
    match_names,
)
from .replicates import find_well_columns

_SAMPLE_COLUMNS = "sample|*sample id|sample name|*sample barcode|run|file name|raw file|library|specimen|id"
_FEATURE_COLUMNS = "|".join(
    f"{name}{suffix}" for suffix in ("", " name", " id") for name in FEATURE_COLUMNS.split("|")
)
_MAX_CATEGORIES = 1000
_MAX_KEY_CANDIDATES = 12
_SAMPLED_ROWS = 200
#: A table with more value columns is a wide matrix of repeated visits.
_MAX_VALUE_COLUMNS = 10
_MIN_FEATURES = 5
#: The minimum if the features are measured repeatedly, which the factors of an experiment are too.
_MIN_REPLICATED_FEATURES = 12
_MIN_UNIQUE_FRACTION = 0.9
_MIN_BALANCED_FRACTION = 0.8


class LongColumns(NamedTuple):
    sample: list[int]
    feature: list[int]
    value: int


@dataclass
class ColumnEncoder:
    """Lazily computed and cached integer codes of a table's columns."""

    table: Table
    _levels: dict[int, tuple[np.ndarray, list[str]]] = field(default_factory=dict)
    _codes: dict[int, np.ndarray] = field(default_factory=dict)

    def factorize_column(self, column_index: int) -> tuple[np.ndarray, list[str]]:
        if column_index not in self._levels:
            self._levels[column_index] = self.table.factorize_column(column_index)
        return self._levels[column_index]

    def encode_columns(self, *column_indices: int) -> np.ndarray:
        """Return one code per distinct combination of the columns' cells, in order of first appearance."""
        for index in set(column_indices) - set(self._codes):
            self._codes[index] = combine_codes(self.factorize_column(index)[0])
        codes = [self._codes[index] for index in column_indices]
        return codes[0] if len(codes) == 1 else combine_codes(*codes)

    def count_unique(self, *column_indices: int) -> int:
        return int(self.encode_columns(*column_indices).max(initial=-1)) + 1

    def is_constant(self, column_index: int, group_codes: np.ndarray) -> bool:
        """Return whether the column is constant within each group of ``group_codes``."""
        text_cells, numbers = self.table.get_text_cells(column_index), self.table.values[:, column_index]
        cells = self._encode_categories(column_index) if len(text_cells.rows) else numbers
        group_values = np.empty(group_codes.max(initial=0) + 1, cells.dtype)
        group_values[group_codes] = cells
        return np.array_equal(group_values[group_codes], cells, equal_nan=True)

    def _encode_categories(self, column_index: int) -> np.ndarray:
        """Return codes that are equal for labels with the same ``normalize_label`` form."""
        codes, texts = self.factorize_column(column_index)
        if len(texts) > _MAX_CATEGORIES:
            return codes
        return pd.factorize(np.array([*map(normalize_label, texts), ""]))[0][codes]

    @cached_property
    def numeric_columns(self) -> list[int]:
        is_numeric = self.table.flag_numeric_columns()
        # A value column counts as numeric even if most of its cells are text such as "<LOD".
        value_columns = match_columns(VALUE_COLUMNS, self.table)
        is_numeric[value_columns] |= ~np.isnan(self.table.values[:, value_columns]).all(axis=0)
        indices = np.flatnonzero(is_numeric).tolist()
        return [index for index in indices if not is_id_name(self.table.header[index])]


def match_columns(pattern: str, table: Table) -> list[int]:
    """Return the indices of the columns that match ``pattern``, with or without their qualifiers."""
    indices = (*match_names(pattern, table.header), *match_names(pattern, strip_qualifiers(table.header)))
    return list(dict.fromkeys(indices))


def combine_codes(*codes: np.ndarray) -> np.ndarray:
    """Return one code per distinct combination of ``codes``, in order of first appearance."""
    combined = np.zeros(len(codes[0]), dtype=np.int64)
    for column in codes:
        combined = pd.factorize(combined * (column.max(initial=0) + 2) + column + 1)[0]
    return combined


def detect_long_columns(
    table: Table,
    settings: InputSettings,
    get_sheet_ids: Callable[[], Collection[str]],
    model_features: Collection[str],
) -> LongColumns | None:
    """Return the sample, feature and value columns of a long table, or None for a wide matrix.

    ``get_sheet_ids`` returns the normalized ids of the sample sheet. For new samples, ``model_features``
    shows whether the model was trained on the table's columns, or on the cells of one.
    """
    model_columns = {name.partition("=")[0].rpartition(":")[2] for name in model_features}
    vendor = table.vendor if table.vendor and table.vendor.shape == "long" else None
    is_declared_long = settings.shape == "long" or bool(table.find_columns(*settings.sample_column))
    is_matrix = (
        table.sample_axis
        or (table.column_metadata and table.column_metadata.is_certain)
        or settings.samples_in == "columns"
        or 2 * len(model_columns.intersection(table.header)) > len(model_columns)
        or len(table.header) > MAX_LONG_TABLE_COLUMNS
    )
    if (
        table.has_samples_in_rows
        or settings.shape in ("wide", "per-sample")
        or (is_matrix and not is_declared_long)
    ):
        return None
    encoder = ColumnEncoder(table)
    roles, groups = table.find_columns(settings.target, settings.event), table.find_columns(settings.group)
    vendor_columns = (
        [
            table.match_column(vendor.sample_column),
            table.match_column(vendor.feature_column),
        ]
        if vendor
        else [None, None]
    )
    inferred_columns = (
        None
        if vendor
        else _infer_key_columns(encoder, roles, groups, get_sheet_ids, is_declared_long, model_features)
    )
    if not (vendor or is_declared_long or inferred_columns):
        return None
    sample, feature = (
        [_resolve_column(table, name, flag) for name in names] or ([] if index is None else [index])
        for names, flag, index in zip(
            (settings.sample_column, settings.feature_column),
            ("--sample-column", "--feature-column"),
            inferred_columns or vendor_columns,
            strict=True,
        )
    )
    if not sample or not feature or set(sample) & set(feature):
        raise EnnsError(
            f"{table.source} is to be read as a long table, but the sample and feature columns cannot be "
            f"inferred from {format_list(table.header, 12)}. Pass --sample-column and --feature-column."
        )
    if settings.value_column:
        return LongColumns(sample, feature, _resolve_column(table, settings.value_column, "--value-column"))
    candidates = _find_value_columns(encoder, sample, feature, roles) or [
        index for index in encoder.numeric_columns if index not in (*sample, *feature, *roles)
    ]
    value_column = (
        table.match_column(vendor.value_columns) if vendor else _select_value_column(table, candidates)
    )
    if value_column is None:
        raise EnnsError(
            f"{table.source} is a long table, with a row for each {quote_name(table.header[sample[0]])} and "
            f"{quote_name(table.header[feature[0]])}. Name its measurement with --value-column: one of "
            f"{format_list((table.header[index] for index in candidates), 12)}. If it is a matrix, pass "
            "--shape 'wide'."
        )
    return LongColumns(sample, feature, value_column)


def _resolve_column(table: Table, name: str, flag: str) -> int:
    if not (matches := table.find_columns(name)):
        hint = format_suggestion(name, table.header) or f" Its columns are {format_list(table.header, 12)}."
        raise EnnsError(f"{flag} names {quote_name(name)}, which is not a column of {table.source}.{hint}")
    return matches[0]


def _find_value_columns(
    encoder: ColumnEncoder, sample: Sequence[int], feature: Sequence[int], roles: Sequence[int]
) -> list[int]:
    """Return the numeric columns that vary both within samples and within features."""
    key_codes, well_columns = (
        (encoder.encode_columns(*sample), encoder.encode_columns(*feature)),
        find_well_columns(encoder.table),
    )
    return [
        index
        for index in encoder.numeric_columns
        if index not in (*sample, *feature, *roles, *well_columns)
        and not any(encoder.is_constant(index, codes) for codes in key_codes)
        and not (np.diff(encoder.table.values[:, index]) == 1).all()
    ]


def _select_value_column(table: Table, candidates: list[int]) -> int | None:
    matches = [index for index in match_columns(VALUE_COLUMNS, table) if index in candidates]
    return matches[0] if matches else candidates[0] if len(candidates) == 1 else None


def _infer_key_columns(
    encoder: ColumnEncoder,
    roles: list[int],
    groups: list[int],
    get_sheet_ids: Callable[[], Collection[str]],
    is_declared_long: bool,
    model_features: Collection[str],
) -> list[int] | None:
    """Return the most likely [sample, feature] columns, a crossed pair with few value columns, or None."""
    table = encoder.table
    header, is_text = table.header, table.flag_text_columns()
    feature_columns, sample_columns, occasion_columns = (
        match_columns(pattern, table) for pattern in (_FEATURE_COLUMNS, _SAMPLE_COLUMNS, OCCASION_COLUMNS)
    )
    for index in range(len(header)) if model_features else ():
        if 2 * len(set(encoder.factorize_column(index)[1]).intersection(model_features)) > len(
            model_features
        ):
            feature_columns.append(index)
    sample_columns += [index for index, name in enumerate(header) if is_sample_name(name)]
    id_columns = [index for index, name in enumerate(header) if is_id_name(name) or has_id_suffix(name)]
    excluded_columns = [*roles, *find_well_columns(table)]
    text_keys = [
        index
        for index in dict.fromkeys(
            [*sample_columns, *feature_columns, *np.flatnonzero(is_text).tolist(), *id_columns]
        )
        if index not in excluded_columns
    ]
    # A unique text column indicates a wide matrix, unless other names or the label show that it names wells.
    has_long_names = sample_columns and feature_columns and match_columns(VALUE_COLUMNS, table)
    row_id_columns = [
        index
        for index in ([] if has_long_names or match_columns(CT_COLUMNS, table) else text_keys)
        if is_text[index] and encoder.count_unique(index) > _MIN_UNIQUE_FRACTION * table.n_rows
    ]
    if row_id_columns and (not roles or set(row_id_columns) & set(sample_columns)):
        return None
    # Numbers, such as masses or catalog numbers, may identify the features and the samples.
    is_narrow = len(encoder.numeric_columns) <= _MAX_VALUE_COLUMNS
    leading_values = table.values[:_SAMPLED_ROWS]
    has_fractions = (np.floor(leading_values) < leading_values).any(axis=0)
    numeric_keys = [
        index
        for index in encoder.numeric_columns
        if (is_narrow or not has_fractions[index]) and index not in (*text_keys, *excluded_columns)
    ]
    text_keys, numeric_keys = (
        [index for index in indices if 2 <= encoder.count_unique(index) <= table.n_rows / 2][
            :_MAX_KEY_CANDIDATES
        ]
        for indices in (text_keys, numeric_keys)
    )
    keys = [*text_keys, *numeric_keys]
    sample_columns = _find_sheet_id_columns(encoder, keys, get_sheet_ids()) + sample_columns
    label_keys = {
        key for key in keys if all(encoder.is_constant(role, encoder.encode_columns(key)) for role in roles)
    }
    candidates = []
    for sample, feature in product(keys, repeat=2):
        has_named_sample, has_named_feature = sample in sample_columns, feature in feature_columns
        has_constant_labels = sample in label_keys
        is_numbered = sample in numeric_keys and not has_named_sample
        if (
            feature in (sample, *sample_columns, *occasion_columns)
            or sample in feature_columns
            or is_batch_name(header[feature])
            or (is_numbered and not (has_constant_labels and (roles or has_named_feature)))
        ):
            continue
        n_pairs, n_name_matches = encoder.count_unique(sample, feature), has_named_sample + has_named_feature
        is_unique = n_pairs > _MIN_UNIQUE_FRACTION * table.n_rows
        sample_count, feature_count = encoder.count_unique(sample), encoder.count_unique(feature)
        is_grid = feature_count >= _MIN_FEATURES and 2 * n_pairs > sample_count * feature_count
        is_assay_grid = is_grid and has_constant_labels
        if is_assay_grid and not has_named_feature:
            is_assay_grid = feature_count >= _MIN_REPLICATED_FEATURES and (
                (is_text[feature] and not is_numbered) or _is_assay_design(encoder, sample, feature, roles)
            )
        has_distinct_pairs = (is_unique or n_name_matches == 2) and not row_id_columns
        if n_pairs < 1.5 * max(sample_count, feature_count) or not (is_assay_grid or has_distinct_pairs):
            continue
        value_columns = _find_value_columns(encoder, [sample], [feature], roles)
        has_plain_keys = sample in text_keys and (is_narrow or feature in text_keys)
        if not (is_assay_grid or has_plain_keys or (is_grid and len(value_columns) == 1)):
            continue
        is_long = is_declared_long or len(value_columns) <= _MAX_VALUE_COLUMNS
        if has_named_feature:
            is_long = is_long or _select_value_column(table, value_columns) is not None
        elif not is_declared_long:
            # Without a known feature column name, require many features, most of which occur in each sample.
            is_long = is_long and is_grid and has_constant_labels and (has_named_sample or bool(roles))
            # If this column is --group, the user treats each row as a sample.
            is_long = is_long and sample not in groups
        if is_long and value_columns:
            ranks = [
                _get_preference_rank(sample, sample_columns),
                _get_preference_rank(feature, feature_columns),
            ]
            candidates.append(
                (is_numbered, not is_unique, -n_name_matches, ranks, -n_pairs, [sample, feature])
            )
    return min(candidates)[-1] if candidates else None


def _find_sheet_id_columns(
    encoder: ColumnEncoder, indices: list[int], sheet_ids: Collection[str]
) -> list[int]:
    """Return those of ``indices`` that hold ``sheet_ids``; of numeric columns, only the best match."""
    matches, similarities = [], {}
    for index in indices if sheet_ids else ():
        keys = set(normalize_ids(encoder.factorize_column(index)[1]))
        shared_count = len(keys.intersection(sheet_ids))
        if shared_count > 1 and not all(map(str.isdecimal, keys)):
            matches.append(index)
        elif shared_count > 1:
            similarities[index] = shared_count / len(keys.union(sheet_ids))
    return matches or sorted(similarities, key=lambda index: -similarities[index])[:1]


def _is_assay_design(encoder: ColumnEncoder, sample: int, feature: int, roles: list[int]) -> bool:
    """Return whether the numbers in two columns identify samples and assays, not measurements or visits.

    Either the assays explain most of a value column, each at a level unrelated to that of the next, or there
    is an evident value column and each assay occurs equally often in all samples.
    """
    table, value_columns = encoder.table, _find_value_columns(encoder, [sample], [feature], roles)
    samples, features = encoder.encode_columns(sample), encoder.encode_columns(feature)
    ranks, numbers = pd.DataFrame(table.values[:, value_columns]).rank(), table.values[:, feature]
    assays = ranks.groupby(features if np.isnan(numbers).any() else numbers)
    means = assays.mean()
    if ((2 * assays.var().mean() < ranks.var()) & (means.diff().var() > means.var())).any():
        return True
    counts = np.zeros((samples.max() + 1, features.max() + 1), dtype=np.intp)
    np.add.at(counts, (samples, features), 1)
    is_balanced = np.mean(counts == np.median(counts, axis=0).round().clip(min=1)) >= _MIN_BALANCED_FRACTION
    return bool(is_balanced) and _select_value_column(table, value_columns) is not None


def _get_preference_rank(column_index: int, preferred: list[int]) -> int:
    return [*preferred, column_index].index(column_index)
