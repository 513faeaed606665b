"""Detection of the first data row and column in a table with column metadata rows.

Metadata rows are above or below the header. Their cells before the first data column are empty, except for
the row's name::

                             Group    case  control
                             Run day  1     2
    Compound  Pathway        Mass     S01   S02
    alanine   amino acids    89.05    5210  4977

Detection does not depend on whether the columns are samples or features.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ...config.inputs import FileSettings
from ...utils.exceptions import EnnsError
from ...utils.formatting import format_list, format_suggestion, quote_name
from ..formats.numbers import is_measurement, is_number
from ..names import is_annotation_name, is_id_name, is_lab_metadata_name, mask_digits
from ..table import find_name_indices
from ..vendors.profiles import FEATURE_COLUMNS, match_names
from .header import Row, find_header_index, find_vendor_header, is_comment, is_mostly_unique
from .sections import MAX_TITLE_CELLS

MAX_METADATA_ROWS = 100
_MAX_SAMPLED_CELLS = 250
_SAMPLED_DATA_ROWS = 12
PERSEUS_ROW = re.compile(r"#!\{(?:[CN]:)?([^}]*)\}(.*)")
_DETECTION_LIMIT_NAME = re.compile(r"(?i)(l?lo[dq]|uloq|limit of .*|detection limit)\b.*")


@dataclass(frozen=True)
class DataOffset:
    """The location of a table's header, column metadata rows and first data column."""

    #: The header's row index, or None if the table has no header.
    header_index: int | None
    metadata_rows: tuple[int, ...] = ()
    #: The index of the first measurement column, or 0 if it is unknown.
    first_data_column: int = 0
    #: Whether all columns before ``first_data_column`` are certainly annotation. A row of units, for example,
    #: may start after a numeric feature such as age.
    is_certain: bool = False
    #: If the annotation columns are on the right, the column permutation that moves them to the left.
    column_order: tuple[int, ...] = ()

    @property
    def first_data_row(self) -> int:
        """The index of the first data row."""
        return 0 if self.header_index is None else max((self.header_index, *self.metadata_rows)) + 1

    def describe_header(self, line_label: str, line_offset: int) -> str:
        if self.header_index is None:
            return "without a header"
        return f"header on {line_label} {line_offset + self.header_index + 1}"


def find_data_offset(
    rows: Sequence[Row], target: str | None, settings: FileSettings, source: str
) -> DataOffset:
    """Locate the header, metadata rows and first data column in a table's leading ``rows`` of text."""
    if settings.first_column is None and _has_simple_header(_sample_rows(rows[:2], 0)):
        return DataOffset(find_header_index(rows, target, settings.header_line))
    indent = min((_find_nonempty_cells(row)[0] for row in _sample_rows(rows, 0) if any(row)), default=0)
    sampled_rows, header_line = _sample_rows(rows, indent), settings.header_line
    if (
        settings.first_column is None
        and header_line is None
        and (mirrored := _detect_mirrored_layout(rows, sampled_rows))
    ):
        return mirrored
    data_offset = (
        _detect_perseus_layout(sampled_rows)
        or _detect_indented_metadata(sampled_rows)
        or _detect_unindented_metadata(sampled_rows, target)
    )
    is_overridden = data_offset and header_line is not None and data_offset.header_index != header_line - 1
    if data_offset is None or is_overridden:
        header_index = find_header_index(
            [row[indent:] for row in rows] if indent else rows, target, header_line
        )
        data_offset = DataOffset(header_index, _find_spanning_rows(sampled_rows, header_index))
    data_offset = _add_metadata_below_header(sampled_rows, data_offset)
    if settings.first_column is None:
        return replace(
            data_offset,
            first_data_column=data_offset.first_data_column and data_offset.first_data_column + indent,
        )
    first_data_column = _resolve_first_column(settings.first_column, rows, data_offset.header_index, source)
    rows_above = [
        row_index
        for row_index in range(data_offset.header_index or 0)
        if any(cell.strip() for cell in rows[row_index][first_data_column:])
    ]
    return DataOffset(
        data_offset.header_index,
        tuple(sorted({*rows_above, *data_offset.metadata_rows})),
        first_data_column,
        is_certain=True,
    )


def _has_simple_header(rows: list[list[str]]) -> bool:
    """Return whether a row of names directly precedes a row of numbers, the common case needing no search."""
    if len(rows) < 2 or min(map(len, rows)) < 2 or PERSEUS_ROW.match(rows[1][0]):
        return False
    header, first_row = rows
    has_no_gap = all(header[1:3]) and all(first_row[:2])
    return (
        has_no_gap
        and _is_name_row(header)
        and is_measurement(first_row[-1])
        and is_measurement(first_row[len(first_row) // 2])
    )


def _detect_mirrored_layout(rows: Sequence[Row], sampled_rows: list[list[str]]) -> DataOffset | None:
    """Detect a table that starts with measurement columns and has its annotation columns on the right."""
    if 0 not in _find_numeric_columns([row[:1] for row in sampled_rows[-_SAMPLED_DATA_ROWS:]], 0):
        return None
    leading_rows = [list(row) for row in rows[: len(sampled_rows)]]
    width = max(max(_find_nonempty_cells(row), default=0) for row in leading_rows) + 1
    mirrored_rows = _sample_rows([(row + [""] * width)[width - 1 :: -1] for row in leading_rows], 0)
    data_offset = _detect_indented_metadata(mirrored_rows)
    if data_offset is None or not data_offset.is_certain:
        return None
    n_data_columns = width - data_offset.first_data_column
    return replace(
        data_offset, column_order=(*reversed(range(n_data_columns, width)), *range(n_data_columns))
    )


def _detect_perseus_layout(rows: list[list[str]]) -> DataOffset | None:
    """Detect Perseus metadata rows, which start with a ``#!{...}`` marker."""
    metadata_rows = tuple(
        row_index for row_index, row in enumerate(rows) if row and PERSEUS_ROW.match(row[0])
    )
    header_index = _find_last_nonempty_row(rows, metadata_rows[0]) if metadata_rows else None
    return None if header_index is None else DataOffset(header_index, metadata_rows, is_certain=True)


def _detect_indented_metadata(rows: list[list[str]]) -> DataOffset | None:
    """Detect metadata rows above the header that start with empty cells."""
    first_row = _find_first_non_title_row(rows)
    if first_row is None or not (start := _find_start_after_gap(rows[first_row])):
        return None
    header_index = first_row + 1
    while header_index < len(rows) and not _has_leading_cells(rows[header_index], start):
        # A missing value among a row's first cells makes its start appear too far right.
        start = min(start, _find_start_after_gap(rows[header_index]) or start)
        header_index += 1
    data_rows = _sample_data_rows(rows, header_index + 1)
    if not data_rows or not _is_annotation_header(rows[header_index], data_rows, start):
        return None
    metadata_rows = tuple(row_index for row_index in range(header_index) if any(rows[row_index][start + 1 :]))
    has_names = _has_metadata_row_names(rows, metadata_rows, header_index, start)
    if start == 1 and not (has_names and _is_annotation_column(rows[header_index], data_rows, start)):
        # R leaves the first cell of an ordinary header empty.
        return None
    is_certain = has_names or all(any(rows[row_index][:start]) for row_index in metadata_rows)
    return DataOffset(header_index, metadata_rows, start + has_names, is_certain)


def _detect_unindented_metadata(rows: list[list[str]], target: str | None) -> DataOffset | None:
    """Detect metadata rows without leading empty cells: rows of repeated values above a row of names."""
    first_row = _find_first_non_title_row(rows)
    if first_row is None or find_vendor_header(rows) is not None or _is_name_row(rows[first_row]):
        return None
    metadata_rows: list[int] = []
    for row_index in (row_index for row_index in range(first_row, len(rows)) if any(rows[row_index])):
        row = rows[row_index]
        if metadata_rows and _is_name_row(row) and len(row) >= len(rows[first_row]):
            data_rows = _sample_data_rows(rows, row_index + 1)
            has_repeats = any(not is_mostly_unique(rows[index][1:]) for index in metadata_rows)
            is_target_above = any(
                find_name_indices(target or "\n", rows[index][:1]) for index in metadata_rows
            )
            is_numeric = 2 * len(_find_numeric_columns(data_rows, 1)) >= len(row) - 1
            return (
                DataOffset(row_index, tuple(metadata_rows))
                if data_rows and is_numeric and (has_repeats or is_target_above)
                else None
            )
        if not row[0] or is_comment(row) or 2 * len(_find_nonempty_cells(row)) <= len(rows[first_row]):
            return None
        metadata_rows.append(row_index)
    return None


def _find_spanning_rows(rows: list[list[str]], header: int | None) -> tuple[int, ...]:
    """Return the sparse rows directly above ``header`` whose cells span several columns, as if merged."""
    spanning_rows: list[int] = []
    for row_index in reversed(range(min(header or 0, len(rows)))):
        nonempty_columns = _find_nonempty_cells(rows[row_index])
        if (
            len(nonempty_columns) < 2
            or nonempty_columns[0] == 0
            or 2 * len(nonempty_columns) > len(rows[row_index]) - nonempty_columns[0]
        ):
            break
        spanning_rows.insert(0, row_index)
    return tuple(spanning_rows)


def _add_metadata_below_header(rows: list[list[str]], data_offset: DataOffset) -> DataOffset:
    """Extend ``data_offset`` with metadata rows below the header.

    Data rows may also start with empty cells, so a metadata row must contain text or detection limits.
    """
    following_rows = [
        row_index for row_index in range(data_offset.first_data_row, len(rows)) if any(rows[row_index])
    ]
    if (
        data_offset.header_index is None
        or not following_rows
        or not (start := _find_start_after_gap(rows[following_rows[0]]))
    ):
        return data_offset
    is_indented, candidates = not rows[following_rows[0]][0], []
    for row_index in following_rows:
        if any(rows[row_index][not is_indented : start]) or not any(rows[row_index][: start + 1]):
            break
        candidates.append(row_index)
    data_rows = _sample_data_rows(
        rows, candidates[-1] + 1 if is_indented and candidates else following_rows[0] + 1
    )
    numeric_columns = _find_numeric_columns(data_rows, start)
    confirmed_rows = [
        row_index for row_index in candidates if _is_metadata_row(rows[row_index], start, numeric_columns)
    ]
    if not confirmed_rows or (not is_indented and start < 3):
        return data_offset
    metadata_rows = tuple(
        row_index
        for row_index in candidates
        if row_index <= confirmed_rows[-1] or (is_indented and start > 1)
    )
    has_names = is_indented and _has_metadata_row_names(rows, metadata_rows, data_offset.header_index, start)
    first_data_column = data_offset.first_data_column or start + has_names
    is_certain = data_offset.is_certain or has_names or not is_indented
    return DataOffset(
        data_offset.header_index, (*data_offset.metadata_rows, *metadata_rows), first_data_column, is_certain
    )


def _is_metadata_row(row: list[str], start: int, numeric_columns: list[int]) -> bool:
    cells = [row[index] for index in numeric_columns if index < len(row) and row[index]]
    has_text = 2 * sum(not is_measurement(cell) for cell in cells) > max(len(cells), 2)
    return has_text or any(
        is_lab_metadata_name(name) or _DETECTION_LIMIT_NAME.fullmatch(name) for name in (row[0], row[start])
    )


def _has_metadata_row_names(
    rows: list[list[str]], metadata_rows: Sequence[int], header: int, column_index: int
) -> bool:
    """Return whether column ``column_index`` of the metadata rows contains row names and not values."""
    row_tails = [
        rows[row_index][column_index:]
        for row_index in metadata_rows
        if any(rows[row_index][column_index : column_index + 1])
    ]
    are_named_before = all(rows[row_index][0] for row_index in metadata_rows)
    if are_named_before or all(cells[0] in cells[1:] or is_number(cells[0]) for cells in row_tails):
        return False
    if _is_annotation_column(
        rows[header], _sample_data_rows(rows, max(header, *metadata_rows) + 1), column_index
    ):
        return True
    is_outlier = []
    for cells in filter(None, (*row_tails, rows[header][column_index:])):
        patterns = Counter(_get_cell_pattern(cell) for cell in cells[1:] if cell)
        if patterns and 2 * len(patterns) <= patterns.total():
            is_outlier.append(_get_cell_pattern(cells[0]) not in patterns)
    return 2 * sum(is_outlier) > len(is_outlier)


def _get_cell_pattern(cell: str) -> str:
    return "0" if is_number(cell) else mask_digits(cell)


def _is_annotation_column(header: list[str], data_rows: list[list[str]], column_index: int) -> bool:
    """Return whether the column is annotation, because it is not numeric or has an annotation name."""
    name = header[column_index] if column_index < len(header) else ""
    is_numeric = column_index in _find_numeric_columns(
        [row[: column_index + 1] for row in data_rows], column_index
    )
    return not is_numeric or bool(name and (is_annotation_name(name) or is_lab_metadata_name(name)))


def _is_annotation_header(row: list[str], data_rows: list[list[str]], start: int) -> bool:
    """Return whether ``row`` is the header of the annotation columns, and not the first data row."""
    leading_cells = {index: cell for index, cell in enumerate(row[:start]) if cell}
    numeric_columns = _find_numeric_columns(data_rows, 0)
    for index, cell in leading_cells.items():
        column_cells = [data_row[index] for data_row in data_rows if index < len(data_row)]
        if is_number(cell) or mask_digits(cell) in map(mask_digits, column_cells):
            return False
    data_cells = [row[index] for index in numeric_columns if start < index < len(row) and row[index]]
    names = list(leading_cells.values())
    return bool(numeric_columns and numeric_columns[-1] > start) and (
        2 * sum(not is_measurement(cell) for cell in data_cells) > len(data_cells)
        or any(index in numeric_columns and not is_measurement(cell) for index, cell in leading_cells.items())
        or any(is_annotation_name(name) or is_id_name(name) for name in names)
        or bool(match_names(FEATURE_COLUMNS, names))
    )


def _find_start_after_gap(row: list[str]) -> int | None:
    """Return the column where a run of values starts after leading empty cells, or None.

    The leading cells may include a row name or a title.
    """
    nonempty_columns = _find_nonempty_cells(row)
    for n_before, index in enumerate(nonempty_columns[: MAX_TITLE_CELLS + 1]):
        follows_gap = index > 0 and not row[index - 1] and 2 * n_before <= index
        n_cells = len(nonempty_columns) - n_before
        if follows_gap and n_cells > 1 and row[index + 1] and 2 * n_cells > nonempty_columns[-1] + 1 - index:
            return index
    return None


def _has_leading_cells(row: list[str], start: int) -> bool:
    return 2 * len(_find_nonempty_cells(row[:start])) > start


def _is_name_row(row: list[str]) -> bool:
    names = [cell for cell in row[1:] if cell]
    are_text = 2 * sum(map(is_measurement, names)) < len(names)
    return are_text and 2 * len(names) >= len(row) and 10 * len(set(names)) > 9 * len(names)


def _find_first_non_title_row(rows: list[list[str]]) -> int | None:
    """Return the index of the first row that is neither a title nor a comment."""
    cell_counts = [0 if is_comment(row) else len(_find_nonempty_cells(row)) for row in rows]
    max_title_cells = max(MAX_TITLE_CELLS, max(cell_counts, default=0) // 10)
    return next(
        (row_index for row_index, cell_count in enumerate(cell_counts) if cell_count > max_title_cells), None
    )


def _sample_data_rows(rows: list[list[str]], start: int) -> list[list[str]]:
    return [row for row in rows[start:] if any(row)][:_SAMPLED_DATA_ROWS]


def _find_numeric_columns(data_rows: list[list[str]], start: int) -> list[int]:
    numeric_columns = []
    for index in range(start, max(map(len, data_rows), default=0)):
        cells = [row[index] for row in data_rows if index < len(row)]
        if sum(map(is_number, cells)) > sum(not is_measurement(cell) for cell in cells):
            numeric_columns.append(index)
    return numeric_columns


def _resolve_first_column(first_column: str, rows: Sequence[Row], header: int | None, source: str) -> int:
    """Resolve ``--first-column``: a name in or above the header, a 1-based number, or spreadsheet letters."""
    width = max(map(len, rows))
    for row in reversed(rows[: header + 1] if header is not None else []):
        if matches := find_name_indices(first_column, [cell.strip() for cell in row]):
            return matches[0]
    number = (
        int(first_column) if first_column.isdecimal() else parse_column_letters(first_column.upper().encode())
    )
    if re.fullmatch(r"\d+|[A-Za-z]{1,3}", first_column) and 1 <= number <= width:
        return number - 1
    names = [cell for cell in rows[header or 0] if cell]
    raise EnnsError(
        f"--first-column names {quote_name(first_column)}, which is not a column of "
        f"{source}.{format_suggestion(first_column, names)} Its header has {format_list(names, 12)}. Give a "
        "name, a number from 1, or the letters of a spreadsheet."
    )


def parse_column_letters(letters: bytes) -> int:
    """Return the 1-based number of a spreadsheet column: 1 for ``A``, 27 for ``AA``."""
    return sum((letter - 64) * 26**power for power, letter in enumerate(letters[::-1]))


def _sample_rows(rows: Sequence[Row], indent: int) -> list[list[str]]:
    leading_rows = rows[: MAX_METADATA_ROWS + _SAMPLED_DATA_ROWS]
    return [[cell.strip() for cell in row[indent : indent + _MAX_SAMPLED_CELLS]] for row in leading_rows]


def _find_nonempty_cells(row: list[str]) -> list[int]:
    return [index for index, cell in enumerate(row) if cell]


def _find_last_nonempty_row(rows: list[list[str]], before: int) -> int | None:
    return next((row_index for row_index in reversed(range(before)) if any(rows[row_index])), None)
