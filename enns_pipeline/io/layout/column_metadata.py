"""Conversion of column metadata rows to a sheet with one row per table column."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...config.inputs import FileSettings
from ..formats.frames import build_metadata_table
from ..formats.numbers import is_number
from ..names import clean_text, deduplicate_names, is_id_name
from ..table import ColumnMetadata, Table
from ..vendors.profiles import FEATURE_COLUMNS, VALUE_COLUMNS, match_names
from .data_offset import PERSEUS_ROW, DataOffset
from .header import Row, is_mostly_unique

#: The sheet's column names for the header row, used when the header does not contain the column names.
HEADER_COLUMN, HEADER_ID_COLUMN = "header", "header id"
_MAX_CLASSES = 5
#: Metabolon's header cell "Group   HMDB_ID" names both its row and its column.
_HEADER_ROW_NAME = re.compile(r"(?i)(group|class|condition|treatment|label)\b")


def attach_column_metadata(
    table: Table, rows: Sequence[Row], data_offset: DataOffset, settings: FileSettings, row_offset: int = 0
) -> Table:
    """Return ``table`` with the metadata rows of ``data_offset`` as its ``column_metadata``.

    ``table`` was parsed from the header and data rows of ``data_offset``. ``rows`` are the leading rows as
    text, and ``row_offset`` is the number of file rows before them.
    """
    if joined_header := _join_two_row_header(table.header, rows, data_offset):
        note = f"{table.source}: the row above the header is part of the columns' names."
        return replace(table, header=joined_header).add_notes(note)
    if not data_offset.metadata_rows and not data_offset.is_certain:
        return table
    if data_offset.column_order:
        order = [index for index in data_offset.column_order if index < len(table.header)]
        table = table.select_cells(columns=np.array(order))
        rows = [[row[index] if index < len(row) else "" for index in order] for row in rows]
    header = list(table.header)
    is_annotation = np.arange(len(header)) < data_offset.first_data_column
    row_names, metadata_rows = [], []
    for row_index in data_offset.metadata_rows:
        name, cells = _split_metadata_row(rows[row_index], len(header), data_offset.first_data_column)
        if PERSEUS_ROW.match(rows[row_index][0]) and name == "Type":
            is_annotation = np.array(cells) != "E"
        else:
            row_names.append(name or f"{table.line_label} {row_offset + row_index + 1}")
            metadata_rows.append(cells)

    # If the first data column is unknown, assume that only column 0 contains row names.
    data_columns = np.flatnonzero(~is_annotation) if is_annotation.any() else np.arange(1, len(header))
    header_names = [header[index] for index in data_columns]
    data_metadata = [[row[index] for index in data_columns] for row in metadata_rows]
    header_row_name = _HEADER_ROW_NAME.match(header[max(data_offset.first_data_column - 1, 0)])
    # Names repeat for replicate measurements, but less often than class labels do.
    has_many_names = (
        len(set(header_names)) > _MAX_CLASSES and not header_row_name and header_names not in data_metadata
    )
    header_has_names = is_mostly_unique(header_names) or has_many_names
    identifier_row = _find_identifier_row(header_names, row_names, data_metadata)
    if any(header_names) and (identifier_row is not None or not header_has_names):
        row_names.append(
            header_row_name[0] if header_row_name else HEADER_ID_COLUMN if header_has_names else HEADER_COLUMN
        )
        metadata_rows.append(
            ["" if is_excluded else name for name, is_excluded in zip(header, is_annotation, strict=True)]
        )
    if identifier_row is not None:
        for index in data_columns:
            header[index] = metadata_rows[identifier_row][index]
    sheet = build_metadata_table(
        table.source, dict(zip(deduplicate_names(row_names), metadata_rows, strict=True)), settings
    )
    metadata = ColumnMetadata(
        sheet, is_annotation, data_offset.is_certain, has_names=header_has_names or identifier_row is not None
    )
    return replace(table, header=header, column_metadata=metadata)


def _join_two_row_header(header: list[str], rows: Sequence[Row], data_offset: DataOffset) -> list[str] | None:
    """Join a header of repeated names with the row above it, or return None if that does not apply.

    For example, ``RT`` and ``Area`` below the analyte name ``Ala`` become ``Ala RT`` and ``Ala Area``.
    """
    if not data_offset.header_index or data_offset.is_certain or len(data_offset.metadata_rows) > 1:
        return None
    repeated = [name for name, count in Counter(header).items() if name and count > 1]
    if len(repeated) < 2 or not match_names(VALUE_COLUMNS, header):
        return None
    group_names = _forward_fill([*map(clean_text, rows[data_offset.header_index - 1]), *[""] * len(header)])
    first_repeated = min(map(header.index, repeated))
    names = [
        f"{group_name.removesuffix(' Results')} {name}".strip()
        for group_name, name in zip(group_names, header, strict=False)
    ]
    names = header[:first_repeated] + names[first_repeated:]
    return names if len(set(names)) == len(names) else None


def _split_metadata_row(row: Row, width: int, first_data_column: int) -> tuple[str, list[str]]:
    """Return the name of a metadata row ("" if it has none) and its ``width`` cells."""
    cells = [*map(clean_text, row[:width]), *[""] * (width - len(row))]
    if match := PERSEUS_ROW.match(cells[0]):
        return match[1], [match[2], *cells[1:]]
    if not first_data_column and not cells[0]:
        return "", _forward_fill(cells)
    start = first_data_column or 1
    return next((cell for cell in reversed(cells[:start]) if cell), ""), [""] * start + cells[start:]


def _find_identifier_row(
    header_names: list[str], row_names: list[str], metadata_rows: list[list[str]]
) -> int | None:
    """Return the index of the metadata row that identifies the columns better than the header, if any."""
    n_header_names = len(set(header_names) - {""})
    candidates = []
    for index, (name, cells) in enumerate(zip(row_names, metadata_rows, strict=True)):
        distinct = set(cells) - {""}
        has_id_name = is_id_name(name) or bool(
            match_names(f"*identifier|biochemical|{FEATURE_COLUMNS}", [name])
        )
        are_numbers = 2 * sum(map(is_number, distinct)) > len(distinct)
        if (has_id_name or not are_numbers) and len(distinct) > n_header_names and is_mostly_unique(cells):
            candidates.append((-len(distinct), are_numbers, not has_id_name, index))
    return min(candidates)[-1] if candidates else None


def _forward_fill(cells: list[str]) -> list[str]:
    """Fill each empty cell from its left neighbor. A merged cell stores its text in its first column only."""
    filled = cells[:1]
    for cell in cells[1:]:
        filled.append(cell or filled[-1])
    return filled
