"""Removal of the stray cells that lie far from the table of a worksheet or of delimited text."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import compress, count, pairwise, repeat
from operator import ne
from typing import Any, NamedTuple

from ...utils.formatting import format_count

#: Stray cells lie beyond this many empty rows or columns, in rows or columns of at most this many cells.
MIN_STRAY_GAP, MAX_STRAY_CELLS = 10, 3
_GAP_SEARCH_BYTES = 2**21


class TableExtent(NamedTuple):
    """The numbers of a table's last row and column, and the count of the stray cells beyond them."""

    height: int
    width: int
    stray_count: int


def find_last_number(cell_counts: Mapping[int, int]) -> int:
    """Return the number of the last row or column before the stray cells, given the cell count by number."""
    numbers = sorted(cell_counts)
    last_number = max(numbers, default=0)
    max_count = min(MAX_STRAY_CELLS, max(cell_counts.values(), default=0) // 10) or 1
    for number, previous_number in pairwise(reversed(numbers)):
        if cell_counts[number] > max_count:
            break
        if number - previous_number > MIN_STRAY_GAP:
            last_number = previous_number
    return last_number


def find_table_extent(rows: Sequence[list[Any]]) -> TableExtent:
    """Locate the table in ``rows``, which may differ in length. An empty cell is an empty string."""
    row_counts = +Counter({number: len(row) - row.count("") for number, row in enumerate(rows, 1)})
    height = find_last_number(row_counts)
    table_counts = [cell_count for number, cell_count in row_counts.items() if number <= height]
    width, table_count = max(map(len, rows[:height]), default=0), sum(table_counts)
    if width - max(table_counts, default=0) >= MIN_STRAY_GAP:
        column_counts: Counter[int] = Counter()
        for row in rows[:height]:
            column_counts.update(compress(count(1), map(ne, row, repeat(""))))
        width = find_last_number(column_counts)
        table_count = sum(cell_count for number, cell_count in column_counts.items() if number <= width)
    return TableExtent(height, width, row_counts.total() - table_count)


def drop_stray_text_cells(data: bytes, delimiter: str, leading_lines: Iterable[bytes]) -> tuple[bytes, int]:
    """Return unquoted delimited ``data`` cut to the extent of its table, and the number of cells dropped."""
    separator = delimiter.encode()
    empty_lines = re.compile(rb"\n(?:%b*+\n){%d}" % (re.escape(separator), MIN_STRAY_GAP))
    has_gap = all(separator * MIN_STRAY_GAP in line for line in leading_lines if line)
    if not (has_gap or empty_lines.search(data, len(data) - _GAP_SEARCH_BYTES)):
        return data, 0
    lines = data.decode().split("\n")
    empty_row: list[str] = []
    rows = [text.split(delimiter) if (text := line.rstrip(delimiter)) else empty_row for line in lines]
    height, width, stray_count = find_table_extent(rows)
    table_lines = data.split(b"\n", height)[:height]
    cut_lines = [separator.join(line.split(separator, width)[:width]) for line in table_lines]
    return b"\n".join([*cut_lines, b""]) if height else data, stray_count


def describe_stray_cells(stray_count: int, source: str) -> list[str]:
    note = f"Left out {format_count(stray_count, 'stray cell')} far from a table of {source}."
    return [note] if stray_count else []
