"""Detection of the header row below titles, comments and export metadata."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

from ..formats.numbers import is_number
from ..names import clean_text, is_annotation_name, is_id_name, mask_digits
from ..vendors.profiles import VENDOR_PROFILES, match_names

_MAX_SAMPLED_CELLS = 200
_MAX_COMPARED_ROWS = 30
_MAX_LABEL_FILE_COLUMNS = 3
_INDEX_COLUMN_NAME = re.compile(
    r"(?i)#.*|genes?|features?|probes?|proteins?|taxon|taxa|otu|metabolites?|compounds?|x|v1"
)

type Row = Sequence[str]


def is_comment(row: Row) -> bool:
    return bool(row) and row[0].lstrip().startswith(("#", "```"))


def infer_column_count(rows: Sequence[Row]) -> int:
    """Return the row length that accounts for the most cells, ignoring comments and empty rows."""
    data_rows = [row for row in rows if not is_comment(row) and any(row)]
    cell_counts: Counter[int] = Counter()
    for row in reversed(data_rows if len(data_rows) > 1 else rows):
        cell_counts[len(row)] += len(row)
    return cell_counts.most_common(1)[0][0]


def make_column_names(width: int) -> list[str]:
    return [f"column {number + 1}" for number in range(width)]


def find_header_index(rows: Sequence[Row], target: str | None, header_line: int | None) -> int | None:
    """Return the index of the header among the leading ``rows``, or None if the table has no header."""
    if header_line is not None:
        return header_line - 1 if header_line else None
    if (vendor_index := find_vendor_header(rows)) is not None:
        return vendor_index
    index = _infer_header_index(rows, target)
    return None if _is_headerless(rows[index : index + _MAX_COMPARED_ROWS], target) else index


def find_vendor_header(rows: Sequence[Row]) -> int | None:
    """Return the header index of a known vendor export in which other rows also resemble a header."""
    first_cells = [row[0] if row else "" for row in rows[:_MAX_COMPARED_ROWS]]
    for vendor in VENDOR_PROFILES:
        if vendor.header_first_cell and all(
            match_names(name, first_cells) for name in vendor.required_row_names
        ):
            return next(iter(match_names(vendor.header_first_cell, first_cells)), 0)
    return None


def _infer_header_index(rows: Sequence[Row], target: str | None) -> int:
    width = infer_column_count(rows)
    nonempty_cells = [[cell.strip() for cell in row[:_MAX_SAMPLED_CELLS] if cell.strip()] for row in rows]
    # R leaves the first header cell empty or omits it.
    cell_counts = [
        len(cells) + (bool(cells) and (len(row) == width - 1 or not row[0].strip()))
        for cells, row in zip(nonempty_cells, rows, strict=True)
    ]
    max_cell_count = max(
        (count for count, row in zip(cell_counts, rows, strict=True) if len(row) == width), default=0
    )
    wide_rows = [index for index, count in enumerate(cell_counts) if 2 * count > max_cell_count]
    candidates = [index for index in wide_rows if not is_comment(rows[index])]
    comment_rows = [index for index in wide_rows if is_comment(rows[index]) and len(rows[index]) == width]

    for index in (candidates[:10] + comment_rows[-10:]) if target else ():
        row = rows[index]
        names = row if len(row) == width - 1 else row[1:]
        may_be_header = is_mostly_unique(nonempty_cells[index]) and not _is_similar_to_next_rows(rows, index)
        if len(row) >= width - 1 and may_be_header and _contains_once(names, target or ""):
            return index
    if not candidates:
        return wide_rows[0] if wide_rows else 0
    if candidates[0] - 1 in comment_rows and not _are_column_names(nonempty_cells[candidates[0]]):
        return candidates[0] - 1
    for index, next_index in pairwise(candidates[:10]):
        looks_like_title = (
            not is_mostly_unique(nonempty_cells[index])
            or not all(map(any, rows[index + 1 : next_index]))
            or any(map(is_comment, rows[index + 1 : next_index]))
            or len(rows[index]) != width == len(rows[next_index])
        )
        is_data = _has_recurring_values(rows[next_index:]) or _is_similar_to_next_rows(rows, next_index)
        if not looks_like_title or not _are_column_names(nonempty_cells[next_index]) or is_data:
            return index
    return candidates[min(len(candidates), 10) - 1]


def _has_recurring_values(rows: Sequence[Row]) -> bool:
    """Return whether the first row's last cell, or over a third of its cells, recurs in later rows."""
    row, next_rows = rows[0], [next_row for next_row in rows[1:] if len(next_row) == len(rows[0])]
    nonempty_columns = [index for index, cell in enumerate(row[:_MAX_SAMPLED_CELLS]) if cell.strip()]
    n_recurring = sum(
        any(next_row[index] == row[index] for next_row in next_rows) for index in nonempty_columns
    )
    is_last_recurring = row[-1].strip() != "" and any(next_row[-1] == row[-1] for next_row in rows[1:])
    return is_last_recurring or 3 * n_recurring > len(nonempty_columns)


def _is_similar_to_next_rows(rows: Sequence[Row], row_index: int) -> bool:
    """Return whether the row has a first cell similar to those below it, and shares a value with one."""
    row, next_rows = rows[row_index], [row for row in rows[row_index + 1 :][:_MAX_COMPARED_ROWS] if any(row)]
    has_shared_value = any(
        a == b != ""
        for next_row in next_rows
        for a, b in zip(row[:_MAX_SAMPLED_CELLS], next_row, strict=False)
    )
    return has_shared_value and _has_similar_first_cell(row, next_rows)


def _has_similar_first_cell(row: Row, next_rows: Sequence[Row]) -> bool:
    """Return whether the first cell equals, apart from digits, that of over a fifth of ``next_rows``."""
    pattern = mask_digits(row[0])
    n_similar = sum(mask_digits(next_row[0]) == pattern for next_row in next_rows)
    return bool(pattern) and n_similar > max(1, len(next_rows) / 5)


def _is_headerless(rows: Sequence[Row], target: str | None) -> bool:
    """Return whether the first row resembles the data rows below it."""
    row = [cell.strip() for cell in rows[0][:_MAX_SAMPLED_CELLS]]
    next_rows = [
        next_row for next_row in rows[1:] if len(next_row) == len(rows[0]) and not is_comment(next_row)
    ]
    is_index_name = is_id_name(row[0]) or is_annotation_name(row[0]) or _INDEX_COLUMN_NAME.fullmatch(row[0])
    if len(row) < 2 or len(next_rows) < 3 or is_index_name or (target and _contains_once(row, target)):
        return False
    # Monotonic numbers are a header of wavelengths, masses or column numbers.
    numbers = [float(cell) for cell in row if re.fullmatch(r"-?\d+\.?\d*", cell)]
    if len(set(numbers)) == len(numbers) > 5 and len({b > a for a, b in pairwise(numbers)}) == 1:
        return False
    cells = [(cell, [next_row[index].strip() for next_row in next_rows]) for index, cell in enumerate(row)][
        1:
    ]
    is_numeric = [is_number(cell) for cell, column in cells if 2 * sum(map(is_number, column)) > len(column)]
    is_recurring = [cell in column for cell, column in cells]
    if _has_similar_first_cell(row, next_rows) or match_names("N_unmapped", row[:1]):
        return all(is_numeric) and bool(is_numeric or any(is_recurring))
    return len(row) <= _MAX_LABEL_FILE_COLUMNS and (
        all(is_recurring) or (len(row) == 2 and is_numeric == [True])
    )


def _contains_once(row: Row, name: str) -> bool:
    key = clean_text(name).casefold()
    candidates = (cell for cell in row if key in cell.casefold() or not cell.isascii())
    return sum(clean_text(cell).casefold() == key for cell in candidates) == 1


def is_mostly_unique(cells: Row) -> bool:
    return 3 * len(set(cells)) > 2 * len(cells)


def _are_column_names(cells: Row) -> bool:
    return is_mostly_unique(cells) and 4 * sum(map(is_number, cells)) < len(cells)
