"""Assemble a cohort's features into one matrix."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ...config import InputSettings
from ...utils.exceptions import EnnsError
from ...utils.formatting import format_count, format_list, format_suggestion, quote_name
from ..column_roles import ColumnRole
from ..findings import Finding
from ..joins.joined_tables import AlignedTable, JoinedTables, find_column_indices
from ..names import deduplicate_names, is_covariate_name
from ..preview import format_layout_hint
from ..table import CellKind, Column, find_name_indices
from ..value_type import ValueType
from .encoding import encode_indicators, list_levels, make_indicator_names, parse_dates_as_days
from .numeric import MarkedValues, read_numeric_values
from .roles import (
    MatrixColumns,
    assign_column_roles,
    check_drop_patterns,
    check_secondary_header,
    describe_excluded_columns,
    find_named_columns,
    make_feature_names,
)
from .value_types import resolve_value_type, validate_value_settings


@dataclass
class FeatureMatrixBuilder:
    """Accumulate blocks of feature columns, each of shape (n_samples, n_block_features)."""

    invalid_as_missing: bool = False
    names: list[str] = field(default_factory=list)
    #: The role of each input column, by name.
    column_roles: dict[str, ColumnRole] = field(default_factory=dict)
    blocks: list[np.ndarray] = field(default_factory=list)
    sources: list[str] = field(default_factory=list)
    encodings: dict[str, tuple[str, ...]] = field(default_factory=dict)
    covariates: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[Finding] = field(default_factory=list)
    #: Keyed by matrix name, which is empty if there is only one matrix.
    value_types: dict[str, ValueType] = field(default_factory=dict)
    #: Marked values of each numeric block, keyed by the index of its first feature.
    _marked_blocks: dict[int, MarkedValues] = field(default_factory=dict)
    #: For each matrix that lacks samples: the mask of those samples and the slice of its features.
    _absent_blocks: list[tuple[np.ndarray, slice]] = field(default_factory=list)

    @property
    def undetected_mask(self) -> np.ndarray | None:
        return self._build_mask({start: marked.undetected for start, marked in self._marked_blocks.items()})

    @property
    def out_of_range_mask(self) -> np.ndarray | None:
        return self._build_mask({start: marked.out_of_range for start, marked in self._marked_blocks.items()})

    def _build_mask(self, masks: dict[int, np.ndarray | None]) -> np.ndarray | None:
        """Combine block masks into one of shape (n_samples, n_features), or return None if there are none."""
        blocks = {start: block for start, block in masks.items() if block is not None}
        if not blocks:
            return None
        mask = np.zeros((len(self.blocks[0]), len(self.names)), dtype=bool)
        for start, block in blocks.items():
            mask[:, start : start + block.shape[1]] = block
        return mask

    def build_frame(self, index: pd.Index, blank_as_zero: bool = False) -> pd.DataFrame:
        """Concatenate the blocks. With ``blank_as_zero``, fill missing measurements with zero.

        Covariates, absent samples and out-of-range cells are never filled.
        """
        values = self.blocks[0] if len(self.blocks) == 1 else np.hstack(self.blocks)
        if blank_as_zero:
            is_blank = np.isnan(values) & ~np.isin(self.names, self.covariates)
            for rows, columns in self._absent_blocks:
                is_blank[rows, columns] = False
            if (out_of_range := self.out_of_range_mask) is not None:
                is_blank &= ~out_of_range
            values = np.where(is_blank, 0.0, values)
            self.notes.append(f"Read {format_count(int(is_blank.sum()), 'missing measurement')} as zero.")
        return pd.DataFrame(values, index, self.names, copy=False)

    def add_numeric_columns(
        self, aligned_table: AlignedTable, indices: np.ndarray, names: Sequence[str]
    ) -> None:
        """Validate the columns at ``indices`` and append them as the features ``names``."""
        marked = read_numeric_values(aligned_table, indices, self.invalid_as_missing)
        self.notes += marked.notes
        if len(indices) and aligned_table.absent_mask.any():
            self._absent_blocks.append(
                (aligned_table.absent_mask, slice(len(self.names), len(self.names) + len(names)))
            )
            self.notes.append(
                f"Kept {format_count(int(aligned_table.absent_mask.sum()), 'sample')} that "
                f"{aligned_table.table.source} lacks."
            )
        if len(indices):
            self._marked_blocks[len(self.names)] = marked
            self.names += names
            self.blocks.append(marked.values)

    def add_date_column(self, days: np.ndarray, name: str) -> None:
        self.names.append(name)
        self.covariates.append(name)
        self.blocks.append(days[:, None])

    def add_categorical_column(self, column: Column, name: str, levels: tuple[str, ...]) -> None:
        self.encodings[name] = levels
        self.names += make_indicator_names(name, levels)
        self.covariates += make_indicator_names(name, levels)
        self.blocks.append(encode_indicators(column, levels))

    def resolve_name(self, name: str) -> list[str]:
        """Return the features that ``name`` refers to, with or without its source prefix."""
        available_names = [*self.names, *self.encodings]
        spellings = (name, *(f"{source}:{name}" for source in self.sources))
        matches = [
            available_names[index]
            for spelling in spellings
            for index in find_name_indices(spelling, available_names)
        ]
        return [
            feature
            for match in matches
            for feature in (
                make_indicator_names(match, self.encodings[match]) if match in self.encodings else [match]
            )
        ]


def collect_features(
    joined: JoinedTables,
    settings: InputSettings,
    sources: Sequence[str],
    declared_roles: Mapping[str, ColumnRole],
    outcomes: Sequence[np.ndarray],
) -> FeatureMatrixBuilder:
    """Collect the features of all matrices and the requested covariates.

    ``declared_roles`` has the target and other columns that are not features unless requested explicitly.
    Columns that recode one of ``outcomes``, the labels and event statuses, are treated likewise.
    """
    features = FeatureMatrixBuilder(settings.invalid_as_missing)
    for flag, names in (("--covariates", settings.covariates), ("--categorical", settings.categorical)):
        for name in names:
            joined.require_column(name, flag)
    selections = []
    for aligned_table, source in zip(joined.matrices, sources, strict=True):
        columns = assign_column_roles(aligned_table, source, settings, declared_roles, outcomes)
        if not settings.header_line:
            check_secondary_header(columns)
        features.notes += describe_excluded_columns(columns)
        if len(columns.get_indices(ColumnRole.NUMERIC, ColumnRole.CATEGORICAL)):
            selections.append(columns)
    for sheet, _ in joined.sheets:
        for index, name in enumerate(sheet.header):
            holds_ids = sheet.get_column(index).raw_texts.tolist() == sheet.ids
            features.column_roles[name] = ColumnRole.SAMPLE_ID if holds_ids else ColumnRole.ANNOTATION
        for name, role in reversed(list(declared_roles.items())):
            features.column_roles |= {sheet.header[index]: role for index in find_column_indices(sheet, name)}
    features.sources = [selection.source for selection in selections] if len(selections) > 1 else []
    for selection in selections:
        _add_matrix(features, selection, settings, f"{selection.source}:" if features.sources else "")
    validate_value_settings(settings, sources, list(features.value_types.values()))
    if not features.names:
        raise EnnsError(
            f"{joined.source_description}: no feature is left once ids, text and dropped columns are "
            f"excluded. {format_layout_hint(joined.matrices[0].table)}"
        )
    for name in dict.fromkeys((*settings.covariates, *settings.categorical, *settings.forced)):
        if not features.resolve_name(name) and (column := joined.find_column(name)):
            _add_covariate(features, column, settings)
    if features.encodings:
        encoding_summary = "; ".join(
            f"{quote_name(name)} ({format_list(levels)})"
            for name, levels in list(features.encodings.items())[:10]
        )
        features.notes.append(
            f"Encoded {format_count(len(features.encodings), 'categorical column')} as 0/1: "
            f"{encoding_summary}."
        )
    features.warnings += check_drop_patterns(joined, sources, settings.drop)
    features.names = deduplicate_names(features.names)
    return features


def resolve_forced_features(
    features: FeatureMatrixBuilder, settings: InputSettings, source_description: str
) -> tuple[str, ...]:
    """Return the feature names that ``--forced`` refers to, without duplicates."""
    forced = []
    for name in settings.forced:
        if not (matches := features.resolve_name(name)):
            advice = format_suggestion(name, features.names) or " Check its spelling."
            raise EnnsError(
                f"--forced names {quote_name(name)}, which is not a feature of {source_description}.{advice}"
            )
        forced += matches
    return tuple(dict.fromkeys(forced))


def _add_matrix(
    features: FeatureMatrixBuilder, columns: MatrixColumns, settings: InputSettings, prefix: str
) -> None:
    table = columns.aligned_table.table
    unique_names, numeric_indices = make_feature_names(table), columns.get_indices(ColumnRole.NUMERIC)
    features.column_roles |= {
        prefix + name: role for name, role in zip(unique_names, columns.roles, strict=True)
    }
    names = [prefix + unique_names[index] for index in numeric_indices.tolist()]
    features.add_numeric_columns(columns.aligned_table, numeric_indices, names)
    features.value_types[prefix[:-1]] = resolve_value_type(
        columns, names, settings, features.warnings, not prefix
    )
    covariate_indices = find_named_columns(table, settings.covariates, columns.source)
    covariate_indices.update(
        index for index in table.get_edge_columns() if is_covariate_name(table.header[index])
    )
    features.covariates += [
        prefix + unique_names[covariate_index]
        for covariate_index in np.intersect1d(list(covariate_indices), numeric_indices).astype(int)
    ]
    for index in columns.get_indices(ColumnRole.CATEGORICAL).tolist():
        column = columns.aligned_table.get_column(index)
        _add_text_column(features, column, prefix + unique_names[index], settings)
    if unique_names != table.header:
        counts = Counter(table.header[index] or "unnamed" for index in numeric_indices.tolist())
        if duplicate_names := [name for name, count in counts.items() if count > 1]:
            message = (
                f"{table.source} repeats {format_count(len(duplicate_names), 'feature name')}: "
                f"{format_list(duplicate_names)}. All are kept, with the repeats numbered like "
                f"{quote_name(duplicate_names[0] + '.1')}."
            )
            features.warnings.append(Finding("names_intact", message))


def _add_covariate(features: FeatureMatrixBuilder, column: Column, settings: InputSettings) -> None:
    features.notes.append(f"Added {quote_name(column.name)} from {column.table.source} as a covariate.")
    if _is_declared_categorical(column, settings) or not (column.kinds == CellKind.NUMBER).any():
        _add_text_column(features, column, column.name, settings)
    else:
        features.add_numeric_columns(
            AlignedTable(column.table, column.rows), np.array([column.index]), [column.name]
        )
        features.covariates.append(column.name)
    is_categorical = column.name in features.encodings
    features.column_roles[column.name] = ColumnRole.CATEGORICAL if is_categorical else ColumnRole.NUMERIC


def _add_text_column(
    features: FeatureMatrixBuilder, column: Column, name: str, settings: InputSettings
) -> None:
    """Add a date column as days, so that a model can fit drift, and any other text as categorical."""
    days = None if _is_declared_categorical(column, settings) else parse_dates_as_days(column.texts)
    if days is None:
        features.add_categorical_column(column, name, list_levels(column))
    else:
        features.add_date_column(days, name)


def _is_declared_categorical(column: Column, settings: InputSettings) -> bool:
    return any(find_name_indices(name, [column.name]) for name in settings.categorical)
