"""Locate the target in tables of either orientation, and suggest candidates if it is missing."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from ...utils.formatting import format_list, format_suggestion, quote_name
from ..preview import format_layout_hint
from ..table import Table, find_name_indices
from .joined_tables import find_column_indices
from .sample_ids import find_id_candidates

_MAX_CLASSES = 10
_MAX_CANDIDATES = 12
_MAX_SHEET_VARIABLES = 100


def has_variable(table: Table, name: str) -> bool:
    """Return whether ``name`` is a column, or a row of a table whose orientation is undetermined."""
    return bool(
        name and (find_column_indices(table, name) or find_name_indices(name, _list_row_names(table)))
    )


def format_missing_target_error(target: str | None, tables: Sequence[Table]) -> str:
    """Format the error for a missing or unspecified target, listing candidate variables."""
    sources = " or ".join(dict.fromkeys(table.source for table in tables))
    if target is None:
        message = f"No target is named for {sources}."
    else:
        names = [name for table in tables for name in (*table.header, *_list_row_names(table))]
        message = f"The target {quote_name(target)} is not in {sources}.{format_suggestion(target, names)}"
    candidates = [
        f"{quote_name(name)} ({class_counts})"
        for table in tables
        for name, cells in _iter_candidate_variables(table)
        if (class_counts := _format_class_counts(cells))
    ]
    if candidates:
        message += f" Candidates: {'; '.join(candidates[:_MAX_CANDIDATES])}."
    else:
        message += f" The header of {tables[0].source} starts with {format_list(tables[0].header)}."
    message += " Pass --target with the label's column or row, and --labels if it is in another file."
    return message if candidates or target is None else f"{message} {format_layout_hint(tables[-1])}"


def _list_row_names(table: Table) -> list[str]:
    if table.has_samples_in_rows:
        return []
    metadata_names = (
        table.column_metadata.sheet.header if table.column_metadata and table.column_metadata.sheet else []
    )
    return [*metadata_names, *(name for column in find_id_candidates(table) for name in column.raw_texts)]


def _iter_candidate_variables(table: Table) -> Iterator[tuple[str, list[str]]]:
    """Yield ``(name, cells)`` for variables that may hold classes: text, and numbers next to the features."""
    orientations = [table]
    if not table.has_samples_in_rows:
        orientations.append(table.transpose(0, np.arange(1, len(table.header))))
        # A variable has one data type, so the correct orientation has fewer mixed-type columns.
        orientations.sort(key=_compute_mixed_column_fraction)
    oriented, width = orientations[0], len(orientations[0].header)
    edge_indices = range(width) if width <= _MAX_SHEET_VARIABLES else (0, 1, width - 1)
    text_indices = np.flatnonzero(oriented.count_text_cells())[:_MAX_SHEET_VARIABLES].tolist()
    for index in dict.fromkeys([*text_indices, *edge_indices]):
        yield oriented.header[index], oriented.get_column(index).texts


def _compute_mixed_column_fraction(table: Table) -> float:
    is_mixed = (table.count_text_cells() > 0) & ~np.isnan(table.values).all(axis=0)
    return float(is_mixed.mean()) if len(is_mixed) else 1.0


def _format_class_counts(cells: list[str]) -> str | None:
    counts = Counter(cell for cell in cells if cell)
    if not 2 <= len(counts) <= min(_MAX_CLASSES, counts.total() / 2):
        return None
    return ", ".join(f"{count:,} {quote_name(value)}" for value, count in counts.most_common(4)) + (
        ", ..." if len(counts) > 4 else ""
    )
