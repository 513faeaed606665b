"""Assign each column of a matrix its role, from the settings, its name, its values and the other columns."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...config import InputSettings
from ...utils.exceptions import EnnsError
from ...utils.formatting import format_count, format_list, format_suggestion, quote_shell_argument
from ..column_roles import ColumnRole, infer_column_role
from ..findings import Finding
from ..joins.joined_tables import AlignedTable, JoinedTables
from ..names import deduplicate_names, find_glob_matches, is_date
from ..table import CellKind, Table
from ..vendors.analytes import describe_exclusions, find_technical_columns
from .annotations import find_annotations, find_numeric_recodings, find_text_recodings
from .follow_up import find_follow_up_columns

_HEADER_SEARCH_ROWS = 5
_RESTORE_HINT = " To use one as a feature, name it in --covariates."
_EXCLUSION_NOTES = {
    (ColumnRole.DROPPED,): "by --drop: {}.",
    (ColumnRole.FOLLOW_UP,): "as records of follow-up, which would leak the outcome: {}.",
    (ColumnRole.ANNOTATION,): "as annotations: {}." + _RESTORE_HINT,
    (
        ColumnRole.IDENTIFIER,
        ColumnRole.HASH,
        ColumnRole.DATE,
        ColumnRole.TEXT,
    ): "as ids, dates or free text: {}.",
    (ColumnRole.RECODING,): "as recodings or subdivisions of the label: {}." + _RESTORE_HINT,
}


class MatrixColumns(NamedTuple):
    """The role of each column of one matrix."""

    aligned_table: AlignedTable
    source: str
    #: An object array of ``ColumnRole``.
    roles: np.ndarray

    def get_indices(self, *roles: ColumnRole) -> np.ndarray:
        return np.flatnonzero(np.isin(self.roles, np.array(roles, dtype=object)))


def assign_column_roles(
    aligned_table: AlignedTable,
    source: str,
    settings: InputSettings,
    declared_roles: Mapping[str, ColumnRole],
    outcomes: Sequence[np.ndarray],
) -> MatrixColumns:
    """Assign each column its role. The first rule that applies to a column decides.

    ``declared_roles`` holds the columns that the settings name, such as the target. ``outcomes`` holds the
    labels, followed by the event statuses of a survival outcome.
    """
    table, rows = aligned_table
    requested = find_named_columns(table, (*settings.forced, *settings.covariates), source)
    categorical = find_named_columns(table, settings.categorical, source)
    explicit, roles = requested | categorical, dict[int, ColumnRole]()

    def assign(role: ColumnRole, indices: Iterable[int], exempt: set[int] = explicit) -> None:
        roles.update({index: role for index in indices if index not in roles and index not in exempt})

    for name, role in declared_roles.items():
        assign(role, find_named_columns(table, [name], source))
    assign(ColumnRole.SAMPLE_ID, [] if table.id_column_index is None else [table.id_column_index])
    for pattern in settings.drop:
        assign(ColumnRole.DROPPED, _find_dropped_columns(table, pattern, source), exempt=requested)
    if not settings.keep_non_analytes:
        assign(ColumnRole.TECHNICAL, find_technical_columns(table))
    if settings.event:
        assign(ColumnRole.FOLLOW_UP, find_follow_up_columns(aligned_table, *outcomes))
    if not settings.keep_non_analytes:
        assign(ColumnRole.ANNOTATION, find_annotations(table, set(range(len(table.header))) - set(roles)))
    assign(ColumnRole.CATEGORICAL, categorical, exempt=set())

    text_indices = {
        *np.flatnonzero(table.count_text_cells(rows)).tolist(),
        *_find_textual_mark_columns(table),
    }
    for index in (text_indices | set(table.get_edge_columns())) - set(roles):
        role = infer_column_role(table, index, rows, index in text_indices)
        is_text = (
            index in text_indices and not (aligned_table.get_column(index).kinds == CellKind.NUMBER).any()
        )
        if index in requested and role not in (ColumnRole.NUMERIC, ColumnRole.CATEGORICAL):
            role = ColumnRole.CATEGORICAL if is_text else ColumnRole.NUMERIC
        roles[index] = role

    role_list = [roles.get(index, ColumnRole.NUMERIC) for index in range(len(table.header))]
    columns = MatrixColumns(aligned_table, source, np.array(role_list, dtype=object))
    text_features = set(columns.get_indices(ColumnRole.CATEGORICAL).tolist()) - explicit
    recodings = find_text_recodings(aligned_table, text_features, outcomes)
    recodings |= find_numeric_recodings(aligned_table, columns.get_indices(ColumnRole.NUMERIC), outcomes)
    for index in recodings - explicit:
        columns.roles[index] = ColumnRole.RECODING
    return columns


def describe_excluded_columns(columns: MatrixColumns) -> list[str]:
    """Return one note for each reason why columns are not features."""
    table = columns.aligned_table.table
    noun, technical_indices = (
        "row" if table.is_transposed else "column",
        columns.get_indices(ColumnRole.TECHNICAL),
    )
    reasons = find_technical_columns(table) if len(technical_indices) else {}
    notes = describe_exclusions(noun, {index: reasons[index] for index in technical_indices}, table.header)
    for roles, template in _EXCLUSION_NOTES.items():
        if names := [table.header[index] for index in columns.get_indices(*roles)]:
            notes.append(
                f"Left out {format_count(len(names), noun)} {template.format(format_list(names, 10))}"
            )
    for index in columns.get_indices(ColumnRole.IDENTIFIER, ColumnRole.DATE):
        if table.header[index] and not table.count_text_cells()[index]:
            name = quote_shell_argument(table.header[index])
            return [*notes, f"To keep such numbers, name each as in --covariates {name}."]
    return notes


def check_drop_patterns(
    joined: JoinedTables, sources: Sequence[str], patterns: Iterable[str]
) -> list[Finding]:
    """Warn about each ``--drop`` pattern that matches no column."""
    tables, warnings = [aligned_table.table for aligned_table in (*joined.matrices, *joined.sheets)], []
    for pattern in patterns:
        names = [name for table in tables for name in (*table.header, *table.feature_metadata_columns)]
        matches = (
            _find_dropped_columns(table, pattern, source)
            for table, source in zip(tables, sources, strict=False)
        )
        if not any(matches) and not find_glob_matches(pattern, names):
            message = f"--drop {quote_shell_argument(pattern)} matches no column."
            warnings.append(Finding("names_intact", message + format_suggestion(pattern, names)))
    return warnings


def check_secondary_header(columns: MatrixColumns) -> None:
    """Raise ``EnnsError`` if a row of names lies between earlier numbers and the first sample."""
    table, first_sample_row = columns.aligned_table.table, int(columns.aligned_table.rows.min())
    is_numeric = columns.roles == ColumnRole.NUMERIC
    if table.is_transposed or table.line_numbers is None:
        return
    text_cells = table.text_cells.select(
        (table.text_cells.kinds == CellKind.TEXT) & (table.text_cells.rows < first_sample_row)
    )
    text_cells = text_cells.select(is_numeric[text_cells.columns])
    for row in np.unique(text_cells.rows)[::-1][:_HEADER_SEARCH_ROWS].tolist():
        names = list(dict.fromkeys(text_cells.texts[text_cells.rows == row]))
        if 2 * len(names) > max(int(is_numeric.sum()), 2) and (~np.isnan(table.values[:row])).sum() > 1:
            raise EnnsError(
                f"{table.source}, {table.line_label} {table.line_numbers[row]} has the names "
                f"{format_list(names, 3)} above the samples. If it is their header, pass --header-line "
                f"{table.line_numbers[row]}. Otherwise give that flag the {table.line_label} of "
                f"{format_list(np.array(table.header)[is_numeric].tolist(), 3)}."
            )


def make_feature_names(table: Table) -> list[str]:
    return deduplicate_names([name or "unnamed" for name in table.header])


def find_named_columns(table: Table, names: Sequence[str], source: str) -> set[int]:
    """Return the indices of the columns in ``names``, which may carry the ``source`` prefix."""
    return {
        index
        for name in names
        for index in table.find_columns(name) or table.find_columns(name.removeprefix(f"{source}:"))
    }


def _find_dropped_columns(table: Table, pattern: str, source: str) -> list[int]:
    pattern = pattern.removeprefix(f"{source}:")
    return find_glob_matches(pattern, table.header) or find_glob_matches(pattern, make_feature_names(table))


def _find_textual_mark_columns(table: Table) -> set[int]:
    """Return the indices of columns without plain numbers that hold dates or bins like "<40", ">40"."""
    flagged_cells = table.text_cells.select(table.text_cells.kinds == CellKind.FLAGGED)
    texts = [
        text for text in set(flagged_cells.texts.tolist()) if text.startswith((">", "≥")) or is_date(text)
    ]
    indices = np.unique(flagged_cells.columns[np.isin(flagged_cells.texts, texts)]).tolist()
    return {index for index in indices if (table.get_column(index).kinds == CellKind.TEXT).any()}
