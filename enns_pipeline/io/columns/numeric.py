"""Extract and validate numeric values, including those marked as outside the assay's range."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...utils.exceptions import EnnsError
from ...utils.formatting import format_count, format_list, quote_name
from ..formats.numbers import has_ambiguous_separator, is_above_range, is_error_message, is_undetected
from ..joins.joined_tables import AlignedTable
from ..names import get_common_affix_lengths, is_date
from ..preview import format_flags, format_layout_hint
from ..table import CellKind, Column, Table, TextCells, invert_indices, take_submatrix
from ..vendors.analytes import find_status_columns

#: The networks compute in single precision.
MAX_ABS_VALUE = float(np.finfo(np.float32).max)
_MAX_SUGGESTED_FLAGS, _MAX_SUGGESTED_TOKENS = 20, 5


class MarkedValues(NamedTuple):
    """Numeric values with the masks of their detection limit marks."""

    #: Shape (n_samples, n_features). A cell marked only as above range holds the file's upper limit.
    values: np.ndarray
    #: Masks as in ``Cohort``; None if no cell is marked.
    undetected: np.ndarray | None
    out_of_range: np.ndarray | None
    notes: list[str]


def check_numeric_columns(columns: Sequence[Column], advice: str | None = None) -> None:
    """Raise a single ``EnnsError`` for all cells of ``columns`` that are text or exceed the float32 range."""
    rows_by_column = {column: np.flatnonzero(_flag_invalid_cells(column)) for column in columns}
    if not (columns := [column for column in columns if len(rows_by_column[column])]):
        return
    first_column, (row, *other_rows) = columns[0], rows_by_column[columns[0]].tolist()
    text, location = first_column.raw_texts[row], first_column.format_location(row)
    if has_ambiguous_separator(text):
        raise EnnsError(
            f"{location}: {quote_name(text)} is ambiguous, since its separator may mark decimals or "
            "thousands. Pass --decimal comma or --decimal point."
        )
    value, problem = first_column.numbers[row], f"{quote_name(text)} is text where a number is expected"
    if abs(value) > MAX_ABS_VALUE:
        problem = f"the value {value:g} is {'infinite' if np.isinf(value) else 'too large to compute with'}"
    problem += f" ({len(other_rows):,} more there)" if other_rows else ""
    if other_names := [column.name for column in columns[1:]]:
        problem += f", and there are invalid cells in {format_list(other_names, _MAX_SUGGESTED_FLAGS)}"
    tokens = dict.fromkeys(cell for column in columns for cell in column.raw_texts[rows_by_column[column]])
    suggestions = ["If it is the log of zero, the raw values are better."] if value == -np.inf else []
    has_numbers = [bool((column.kinds == CellKind.NUMBER).any()) for column in columns]
    if any(has_numbers) and len(tokens) <= (_MAX_SUGGESTED_FLAGS if advice else _MAX_SUGGESTED_TOKENS):
        suggestions.append(f"If it means 'not measured', pass {format_flags('--missing', tokens)}.")
    elif 2 * sum(has_numbers) > len(columns) and not advice:
        suggestions.append("To read all such cells as missing, pass --invalid-as-missing.")
    if advice or (drop_patterns := _suggest_drop_patterns(columns)):
        suggestions.append(advice or f"To leave it out, pass {format_flags('--drop', drop_patterns)}.")
    raise EnnsError(
        f"{location}: {problem}. {' '.join(suggestions) or format_layout_hint(first_column.table)}"
    )


def read_numeric_values(
    aligned_table: AlignedTable, indices: np.ndarray, invalid_as_missing: bool
) -> MarkedValues:
    """Return the values of the columns at ``indices``, with NaN for error messages.

    Other invalid cells raise ``EnnsError``, unless ``invalid_as_missing`` is set.
    """
    marked = _read_marked_values(aligned_table, indices)
    magnitudes = np.fmax(np.fmax.reduce(marked.values, initial=0), -np.fmin.reduce(marked.values, initial=0))
    is_too_large = magnitudes > MAX_ABS_VALUE
    has_text = aligned_table.table.count_text_cells(aligned_table.rows)[indices] > 0
    columns, missing_texts = [], list[str]()
    for column in map(aligned_table.get_column, indices[has_text | is_too_large]):
        is_missing = _flag_invalid_cells(column)
        is_missing[is_missing] = [
            not has_ambiguous_separator(text) if invalid_as_missing else is_error_message(text, column.name)
            for text in column.raw_texts[is_missing]
        ]
        missing_texts += column.raw_texts[is_missing].tolist()
        numbers = np.where(is_missing, np.nan, column.numbers)
        columns.append(
            replace(column, numbers=numbers, kinds=np.where(is_missing, CellKind.MISSING, column.kinds))
        )
    check_numeric_columns(columns)
    if missing_texts:
        count, examples = format_count(len(missing_texts), "invalid cell"), dict.fromkeys(missing_texts)
        marked.notes.append(f"Read {count} ({format_list(examples, 2)}) as missing.")
    if is_too_large.any():
        return marked._replace(values=np.where(np.abs(marked.values) > MAX_ABS_VALUE, np.nan, marked.values))
    return marked


def _flag_invalid_cells(column: Column) -> np.ndarray:
    return np.asarray((column.kinds == CellKind.TEXT) | (np.abs(column.numbers) > MAX_ABS_VALUE))


def _read_marked_values(aligned_table: AlignedTable, indices: np.ndarray) -> MarkedValues:
    """Return the values and marks of the columns at ``indices``. Each cell is interpreted independently."""
    table = aligned_table.table
    values = take_submatrix(table.values, aligned_table.rows, indices)
    marked_cells = _find_marked_cells(table)
    rows = invert_indices(aligned_table.rows, table.n_rows)[marked_cells.rows]
    columns = invert_indices(indices, len(table.header))[marked_cells.columns]
    is_selected = (rows >= 0) & (columns >= 0)
    if not is_selected.any():
        return MarkedValues(values, None, None, [])
    rows, columns, texts = rows[is_selected], columns[is_selected], marked_cells.texts[is_selected]
    spellings, spelling_codes = np.unique(texts, return_inverse=True)
    is_low = np.array([is_undetected(text) or text.startswith(("<", "≤")) for text in spellings])[
        spelling_codes
    ]
    is_high = np.array([is_above_range(text) for text in spellings])[spelling_codes]
    has_number = ~np.isnan(values[rows, columns])
    is_high &= ~has_number
    is_starred = has_number & ~is_low & np.array(["*" in text for text in spellings])[spelling_codes]
    limits = _read_upper_limits(table)[indices[columns]]
    has_limit = is_high & (limits > 0)
    if has_limit.any():
        values = values.copy()
        values[rows[has_limit], columns[has_limit]] = limits[has_limit]

    is_date_cell = np.array([is_date(text) for text in spellings])[spelling_codes]
    interpretations = {
        "as undetected": is_low & ~has_number,
        "as undetected, and for the model as the number that is given": is_low & has_number,
        "as the number that is given, and in tests as undetected if it is low": is_starred,
        "as the number that is given": has_number & ~is_low & ~is_starred & ~is_date_cell,
        "as the number that a spreadsheet shows as this date": is_date_cell,
        "as the upper limit that the file states": has_limit,
        "as the feature's largest value among the training samples": is_high & ~has_limit,
    }
    notes = [
        f"Read {format_count(int(is_marked.sum()), 'marked value')} "
        f"({format_list(dict.fromkeys(texts[is_marked]), 2)}) {interpretation}."
        for interpretation, is_marked in interpretations.items()
        if is_marked.any()
    ]

    def build_mask(is_marked: np.ndarray) -> np.ndarray | None:
        mask = np.zeros(values.shape, dtype=bool)
        mask[rows[is_marked], columns[is_marked]] = True
        return mask if is_marked.any() else None

    return MarkedValues(values, build_mask(is_low), build_mask(is_starred | (is_high & ~has_limit)), notes)


def _suggest_drop_patterns(columns: Sequence[Column]) -> list[str]:
    """Return ``--drop`` patterns that match ``columns`` and few others, or none if too many are needed."""
    names, header = [column.name for column in columns], columns[0].table.header
    if len(names) <= _MAX_SUGGESTED_FLAGS:
        return names
    common_prefix = names[0][: get_common_affix_lengths(names)[0]]
    return (
        [f"{common_prefix}*"]
        if 2 * sum(name.startswith(common_prefix) for name in header) < len(header)
        else []
    )


def _find_marked_cells(table: Table) -> TextCells:
    """Return the cells that may be marks, assigning those of a status column to its measurement column."""
    marked_cells = table.text_cells.select(
        ~np.isin(table.text_cells.kinds, (CellKind.NUMBER, CellKind.TEXT, CellKind.MISSING))
    )
    measurement_indices = np.arange(len(table.header))
    for measurement, status in find_status_columns(table).items():
        measurement_indices[status] = measurement
    return marked_cells._replace(columns=measurement_indices[marked_cells.columns])


def _read_upper_limits(table: Table) -> np.ndarray:
    sheet = table.feature_sheet
    limit_index = sheet.match_column("ULOQ*") if sheet else None
    return (
        sheet.values[:, limit_index]
        if sheet and limit_index is not None
        else np.full(len(table.header), np.nan)
    )
