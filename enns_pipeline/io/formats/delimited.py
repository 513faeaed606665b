"""Reader for delimited text, which parses blocks of lines in parallel threads."""

import re
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa

from ...config.inputs import FileSettings
from ...utils.exceptions import EnnsError
from ...utils.formatting import format_count
from ..layout.column_metadata import attach_column_metadata
from ..layout.data_offset import DataOffset, find_data_offset
from ..layout.header import find_header_index, infer_column_count, is_comment, make_column_names
from ..layout.sections import MAX_REPORT_ROWS, MAX_SAMPLED_CELLS, RowSource, SectionQuery, select_table_rows
from ..limits import check_shape
from ..names import clean_text, is_footnote, is_id_name
from ..table import Table, TextCells
from ..vendors.profiles import is_long_export
from .cells import parse_cells
from .dialect import (
    DELIMITERS,
    ESCAPED_DELIMITER,
    ESCAPED_NEWLINE,
    detect_delimiter,
    get_leading_lines,
    unescape_delimiters,
    unquote_cells,
)
from .input_file import FileTail, InputFile, count_newlines
from .label_row import convert_label_row
from .numbers import NumberFormat
from .stray_cells import MAX_STRAY_CELLS, MIN_STRAY_GAP, describe_stray_cells, drop_stray_text_cells

_BLOCK_BYTES = 2**19
_TABLE_SEARCH_BYTES = 2**23
_MAX_REPORT_BYTES = 2**20
_MAX_THREADS = 8
_NUMBER_FORMAT_SAMPLE_SIZE = 5000
_NEWLINE = ord("\n")


def read_text_table(file: InputFile) -> Table:
    """Read delimited text, which may contain several tables and column metadata rows."""
    source, settings = file.name, file.settings
    skip_count = (settings.header_line or 1) - 1
    delimiter = _resolve_delimiter(file.text, source, settings)
    data, line_offset = unquote_cells(file.text, delimiter.encode()), 0
    stray_count = 0
    if file.tail is None and delimiter != " ":
        data, stray_count = drop_stray_text_cells(data, delimiter, get_leading_lines(data))
    notes = describe_stray_cells(stray_count, source)
    if file.is_sample_sheet:
        return convert_label_row(_parse_table(data, delimiter, file), file.text, settings).add_notes(*notes)
    if file.tail is None and (extracted := _extract_table_lines(data, delimiter.encode(), file)):
        data, line_offset, section_notes = extracted
        notes += section_notes
        if settings.header_line:
            settings = settings.model_copy(update={"header_line": skip_count + 1 - line_offset})
    return _parse_table(
        data, delimiter, replace(file, settings=settings), line_offset, detect_column_metadata=True
    ).add_notes(*notes)


def read_delimited(data: bytes, source: str, settings: FileSettings, line_offset: int = 0) -> Table:
    """Parse a table embedded in another format. ``data`` is UTF-8 with every line ending in LF."""
    delimiter = _resolve_delimiter(data, source, settings)
    return _parse_table(
        unquote_cells(data, delimiter.encode()), delimiter, InputFile(Path(source), settings), line_offset
    )


def _resolve_delimiter(data: bytes, source: str, settings: FileSettings) -> str:
    skip_count = (settings.header_line or 1) - 1
    return DELIMITERS.get(settings.delimiter) or detect_delimiter(
        _get_header_lines(data, source, skip_count)[skip_count:]
    )


def _extract_table_lines(
    data: bytes, delimiter: bytes, file: InputFile
) -> tuple[bytes, int, list[str]] | None:
    """Return the selected table's text, its line offset and notes, or None if ``data`` is a single table."""
    empty_line = re.compile(rb"\n[%b ]*+\n(?=[%b \n]*+.)" % (re.escape(delimiter), re.escape(delimiter)))
    is_report = len(data) < _MAX_REPORT_BYTES and data.count(b"\n") < MAX_REPORT_ROWS
    if delimiter == b" " or not (is_report or empty_line.search(data, 0, _TABLE_SEARCH_BYTES)):
        return None
    lines = data.split(b"\n")

    def get_row(index: int) -> list[str]:
        cells = lines[index].split(delimiter, MAX_SAMPLED_CELLS)[:MAX_SAMPLED_CELLS]
        return [unescape_delimiters(cell, delimiter).decode().strip() for cell in cells]

    nonempty_mask = [bool(line.strip(delimiter + b" ")) for line in lines]
    search_number = re.compile(
        rb"%b[ <>*-]*\d[\d.,eE+-]*%b" % (re.escape(delimiter), re.escape(delimiter))
    ).search
    text_row_indices = [
        index
        for index, line in enumerate(lines if is_report else ())
        if nonempty_mask[index] and not search_number(line)
    ]
    query = SectionQuery(file.settings.table, file.settings.header_line, file.target)
    if (
        selection := select_table_rows(RowSource(nonempty_mask, text_row_indices, get_row), query, file.name)
    ) is None:
        return None
    rows = selection.extract_rows(
        lambda index: lines[index].split(delimiter),
        lambda name: name.encode().replace(delimiter, ESCAPED_DELIMITER),
    )
    return b"\n".join([*map(delimiter.join, rows), b""]), selection.row_indices[0], selection.notes


def _parse_table(
    data: bytes, delimiter: str, file: InputFile, line_offset: int = 0, detect_column_metadata: bool = False
) -> Table:
    """Parse ``data``, which has passed through ``unquote_cells``, into a ``Table``."""
    source, settings, tail = file.name, file.settings, file.tail
    delimiter_bytes, skip_count = delimiter.encode(), (settings.header_line or 1) - 1
    lines = _get_header_lines(data, source, skip_count)
    check_shape(source, 1, max(line.count(delimiter_bytes) for line in lines) + 1)
    rows = [_split_line(line, delimiter_bytes) for line in lines]
    if delimiter == " " and _is_aligned(lines[skip_count:]):
        rows = [[cell for cell in row if cell] or [""] for row in rows]
    if detect_column_metadata:
        data_offset = find_data_offset(rows, file.target, settings, source)
    else:
        data_offset = DataOffset(find_header_index(rows, file.target, settings.header_line))
    if data_offset.header_index is None:
        names = make_column_names(infer_column_count(rows))
        start = next(
            index for index, row in enumerate(rows) if len(row) == len(names) and not is_comment(row)
        )
    else:
        names, start = rows[data_offset.header_index], data_offset.first_data_row
        if data_offset.first_data_column and data_offset.metadata_rows:
            names = names + [""] * (infer_column_count(rows[start:] or rows) - len(names))
    header, data_rows = [clean_text(name) for name in names], rows[start:]
    if len(header) > 1 and header[0].startswith("#"):
        header[0] = header[0].lstrip("# ")
    while len(header) > 1 and not header[-1]:
        header.pop()

    width = max(infer_column_count(data_rows), len(header)) if any(map(any, data_rows)) else len(header)
    if width > max(len(names), len(header) + 1):
        width = len(header)
    is_header_short = width == len(header) + 1 and len(names) < width
    header += [""] * (width - len(header))
    cells_per_row = _NUMBER_FORMAT_SAMPLE_SIZE // max(len(data_rows), 1)
    sampled_cells = [cell for row in data_rows for cell in row[1 :: len(row) // max(cells_per_row, 1) + 1]]
    number_format = NumberFormat.from_cells(sampled_cells, settings, delimiter)

    is_long = settings.shape == "long" or is_long_export(header)
    n_rows = count_newlines(data) - start + (tail.line_count if tail else 0)
    check_shape(source, n_rows, width, is_long)
    parser = _BodyParser(
        data,
        source,
        delimiter_bytes,
        *_index_lines(data, start, line_offset),
        width,
        number_format,
        _find_id_candidates(header, settings),
    )
    values, text_cells, line_numbers = _parse_body_and_tail(parser, tail, n_rows)
    table = Table(source, header, values, text_cells, line_numbers=line_numbers, line_label="line")
    if is_header_short and table.get_column(width - 1).raw_texts.any():
        # An empty last column would only mean that each line ends in a delimiter.
        table = replace(table, header=["", *header[:-1]])
        table = table.add_notes(f"{source}: the header is one name short, as R writes it above row names.")
    table = attach_column_metadata(table, rows, data_offset, settings, line_offset)
    delimiter_name = next(name for name, character in DELIMITERS.items() if character == delimiter)
    decimal_description = ", with decimal commas" if number_format.decimal == "," else ""
    header_description = data_offset.describe_header("line", line_offset)
    return table.add_notes(
        f"{source}: {delimiter_name}-separated text{decimal_description}, {header_description}."
    )


def read_rows(
    header: list[str], rows: Iterable[str], source: str, settings: FileSettings, line_offset: int
) -> Table:
    """Parse tab-separated ``rows`` extracted by another format's reader, dropping empty rows."""
    data = "\n".join(["\t".join(header), *rows, ""]).encode()
    tab_settings = settings.model_copy(update={"header_line": 1, "delimiter": "tab"})
    table = read_delimited(data, source, tab_settings, line_offset - 1)
    return table.select_cells(table.find_nonempty_rows(), np.arange(min(len(header), len(table.header))))


@dataclass(frozen=True)
class _BodyParser:
    """Parser for the lines below the header."""

    data: bytes
    source: str
    delimiter: bytes
    line_starts: np.ndarray
    line_numbers: np.ndarray
    last_line_number: int
    width: int
    number_format: NumberFormat
    raw_text_columns: list[int]

    def read_into(self, values: np.ndarray) -> TextCells:
        """Parse all lines into ``values``, of shape (n_lines, width), and return the text cells."""
        block_bounds = np.searchsorted(
            self.line_starts, np.arange(self.line_starts[0], self.line_starts[-1], _BLOCK_BYTES)
        )
        block_bounds = np.unique(np.append(block_bounds, len(self.line_numbers)))
        has_escapes = ESCAPED_DELIMITER in self.data or ESCAPED_NEWLINE in self.data

        def read_block(start: int, stop: int) -> TextCells:
            block, bounds = self._split_cells(start, stop)
            block = unescape_delimiters(bytes(block), self.delimiter) if has_escapes else block
            values[start:stop], text_cells = parse_cells(
                block, bounds, self.width, self.number_format, self.raw_text_columns
            )
            return text_cells._replace(rows=text_cells.rows + start)

        with ThreadPoolExecutor(min(pa.cpu_count(), _MAX_THREADS)) as executor:
            return TextCells.concatenate(list(executor.map(read_block, block_bounds[:-1], block_bounds[1:])))

    def _split_cells(self, start: int, stop: int) -> tuple[bytes | memoryview, np.ndarray]:
        """Return the bytes of lines ``start:stop`` and their cell bounds, as ``parse_cells`` takes them."""
        block: bytes | memoryview = memoryview(self.data)[self.line_starts[start] : self.line_starts[stop]]
        ends = self._find_cell_ends(block)
        line_ends = self.line_starts[start + 1 : stop + 1] - self.line_starts[start] - 1
        if not np.array_equal(ends[self.width - 1 :: self.width], line_ends):
            block = b"".join(self._repair_line(row) + b"\n" for row in range(start, stop))
            ends = self._find_cell_ends(block)
        bounds = np.empty(2 * len(ends) + 1, np.int64)
        bounds[0], bounds[1::2] = 0, ends
        np.add(ends, 1, out=bounds[2::2])
        return block, bounds

    def _find_cell_ends(self, block: bytes | memoryview) -> np.ndarray:
        byte_values = np.frombuffer(block, np.uint8)
        return np.flatnonzero((byte_values == self.delimiter[0]) | (byte_values == _NEWLINE))

    def _repair_line(self, row: int) -> bytes:
        """Return line ``row`` with exactly ``width`` cells.

        Blank lines, comments, footnotes and trailing empty or stray cells are repaired, and nothing else.
        """
        line = self.data[self.line_starts[row] : self.line_starts[row + 1] - 1]
        if line.count(self.delimiter) == self.width - 1:
            return line
        if not line.strip(self.delimiter + b" \t\x1a") or line.lstrip().startswith((b"#", b"```")):
            return self.delimiter * (self.width - 1)
        cells = line.split() if self.delimiter == b" " else line.split(self.delimiter)
        if not b"".join(cells[1:]).strip() and is_footnote(cells[0].decode()):
            return cells[0] + self.delimiter * (self.width - 1)
        gaps = [gap for gap, cell in enumerate(cells[self.width :]) if cell.strip()]
        if len(cells) >= self.width and (
            not gaps or (gaps[0] >= MIN_STRAY_GAP and len(gaps) <= MAX_STRAY_CELLS)
        ):
            return self.delimiter.join(cells[: self.width])
        if len(cells) > self.width:
            hint = "Set --delimiter or --header-line, or export it again with quotes around its text."
        elif row == len(self.line_numbers) - 1:
            hint = "The file looks truncated: copy it again."
        else:
            hint = "Set --header-line if the table starts lower down, or export it again."
        raise EnnsError(
            f"{self.source}, line {self.line_numbers[row]:,} has {format_count(len(cells), 'cell')} where "
            f"the table has {format_count(self.width, 'column')}. {hint}"
        )


def _parse_body_and_tail(
    parser: _BodyParser, tail: FileTail | None, max_rows: int
) -> tuple[np.ndarray, TextCells, np.ndarray]:
    """Return the values, text cells and line numbers of ``parser``'s lines followed by those of ``tail``."""
    values, text_parts, line_number_parts, row_count = np.empty((max_rows, parser.width)), [], [], 0
    for chunk in chain([None], tail or ()):
        if chunk is not None:
            chunk = unquote_cells(chunk, parser.delimiter)
            starts, line_numbers, last_line_number = _index_lines(chunk, 0, parser.last_line_number)
            parser = replace(
                parser,
                data=chunk,
                line_starts=starts,
                line_numbers=line_numbers,
                last_line_number=last_line_number,
            )
        text_cells = parser.read_into(values[row_count : row_count + len(parser.line_numbers)])
        text_parts.append(text_cells._replace(rows=text_cells.rows + row_count))
        line_number_parts.append(parser.line_numbers)
        row_count += len(parser.line_numbers)
    return values[:row_count], TextCells.concatenate(text_parts), np.concatenate(line_number_parts)


def _get_header_lines(data: bytes, source: str, skip_count: int) -> list[bytes]:
    lines = get_leading_lines(data, skip_count)
    if not any(line.strip() for line in lines[skip_count:]):
        raise EnnsError(
            f"{source} has no header at line {skip_count + 1} or soon after. Correct --header-line."
        )
    return lines


def _split_line(line: bytes, delimiter: bytes) -> list[str]:
    text, separator = line.decode(), delimiter.decode()
    cells = text.split(separator)
    if ESCAPED_DELIMITER in line:
        cells = [cell.replace(ESCAPED_DELIMITER.decode(), separator) for cell in cells]
    return cells


def _is_aligned(lines: list[bytes]) -> bool:
    """Return whether runs of spaces align the columns. Otherwise two spaces enclose an empty cell."""
    rows = [line for line in lines if line.strip() and not line.startswith(b"#")]
    return len({line.count(b" ") for line in rows}) != 1 or b"  " in rows[0]


def _index_lines(data: bytes, skip_count: int, line_offset: int) -> tuple[np.ndarray, np.ndarray, int]:
    """Return the offsets and numbers of the lines after the first ``skip_count``, and the last line number.

    The byte offsets have one extra entry, the end of the last line. Line numbers count escaped newlines.
    """
    byte_values = np.frombuffer(data, np.uint8)
    block_offsets = range(0, len(byte_values), _BLOCK_BYTES)
    starts = np.concatenate(
        [
            [0],
            *(
                np.flatnonzero(byte_values[offset : offset + _BLOCK_BYTES] == _NEWLINE) + offset + 1
                for offset in block_offsets
            ),
        ]
    )
    line_numbers = np.arange(1, len(starts) + 1) + line_offset
    if ESCAPED_NEWLINE in data:
        line_numbers += np.searchsorted(np.flatnonzero(byte_values == ESCAPED_NEWLINE[0]), starts)
    return starts[skip_count:], line_numbers[skip_count:-1], int(line_numbers[-1]) - 1


def _find_id_candidates(header: list[str], settings: FileSettings) -> list[int]:
    """Return the indices of possible id columns, whose raw text is retained so that 007 does not become 7."""
    id_columns = [index for index, name in enumerate(header[:20]) if name and is_id_name(name)]
    return [0, *id_columns, *([header.index(settings.id_column)] if settings.id_column in header else [])]
