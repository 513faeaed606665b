"""Removal of stray cells from the bytes of a workbook.

calamine loads a sheet as a dense rectangle, so one distant cell can exhaust memory. For each format, a
scanner locates the nonempty cells without decoding them.
"""

import math
import re
import struct
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator
from functools import cache
from io import BytesIO
from itertools import batched, product
from pathlib import Path
from typing import IO

import numpy as np

from ..layout.data_offset import parse_column_letters
from ..limits import check_shape, check_size
from .stray_cells import find_last_number

#: The sheet's index within its file part, the row and column numbers, and the start and end byte offsets.
type CellSpan = tuple[int, int, int, int, int]
type Scanner = Callable[[bytes], Iterator[CellSpan]]

_XLSX_DIMENSION = re.compile(rb'<(?:\w+:)?dimension ref="[A-Z]+\d+:([A-Z]{1,3})(\d+)"')
_XLSX_CELL = re.compile(
    rb'(?s)<(?:\w+:)?c\b[^>]*?\br="([A-Z]{1,3})(\d+)"[^>]*(?<!/)>(?!\s*</(?:\w+:)?c>).*?(?:</(?:\w+:)?c>|\Z)'
)
_ODS_ELEMENT = re.compile(
    rb"(?s)<table:(?:(table)(?=[\s>])|(?:(table-row)|((?:covered-)?table-cell))(?=[\s/>])"
    rb'(?:[^>]*?number-(?:rows|columns)-repeated="(\d+)")?[^>]*+>(?(3)(?:(?<=/>)|.*?(?:</table:\3>|\Z))))'
)
_XLSB_DIMENSION = re.compile(rb"(?s)\x94\x01\x10(.{16})")
#: A record's type and size are integers of 7 bits per byte.
_XLSB_RECORD_HEADER = re.compile(rb"([\x80-\xff]?[\x00-\x7f])([\x80-\xff]{0,3}[\x00-\x7f])")
_XLSB_ROW, _XLSB_VALUES = 0, range(2, 12)
#: BOF, and the value records FORMULA, MULRK, RSTRING, LABELSST, NUMBER, LABEL, BOOLERR and RK.
_XLS_BEGIN, _XLS_VALUES = 0x809, frozenset((0x6, 0xBD, 0xD6, 0xFD, 0x203, 0x204, 0x205, 0x27E))
_XLS_MULRK, _XLS_FORMULA_STRING = 0xBD, 0x207
_COMPOUND_FILE_SIGNATURE = b"\xd0\xcf\x11\xe0"
#: A smaller stream of a compound file is not stored in sectors. Spreadsheets pad a workbook to this size.
_MIN_STREAM_BYTES = 4096


def open_pruned_workbook(path: Path) -> tuple[IO[bytes], int]:
    """Check the size limits, and return the workbook without its stray cells, and their number."""
    with path.open("rb") as file:
        is_xls = file.read(4) == _COMPOUND_FILE_SIGNATURE
    if is_xls:
        return _prune_xls(path)
    with zipfile.ZipFile(path) as archive:
        check_size(path.name, sum(member.file_size for member in archive.infolist()), path.stat().st_size)
        pruned_parts, stray_count = {}, 0
        for name in archive.namelist():
            if (scanner := _choose_scanner(archive, name)) is None:
                continue
            data = archive.read(name)
            if spans := _find_stray_spans(data, scanner, path.name):
                bounds = [0, *(offset for span in spans for offset in span), len(data)]
                pruned_parts[name] = b"".join(data[slice(*pair)] for pair in batched(bounds, 2, strict=True))
                stray_count += len(spans)
        if not stray_count:
            return path.open("rb"), 0
        with zipfile.ZipFile(buffer := BytesIO(), "w") as pruned_archive:
            for name in archive.namelist():
                pruned_archive.writestr(name, pruned_parts.get(name) or archive.read(name))
    buffer.seek(0)
    return buffer, stray_count


def _choose_scanner(archive: zipfile.ZipFile, name: str) -> Scanner | None:
    """Return the scanner of the part ``name``, or None if it is no sheet or states a harmless extent."""
    if not name.startswith("xl/worksheets/"):
        return _scan_ods if name == "content.xml" else None
    with archive.open(name) as sheet:
        head = sheet.read(4096)
    area = math.inf
    if name.endswith(".bin") and (match := _XLSB_DIMENSION.search(head)):
        _, last_row, _, last_column = struct.unpack("<4I", match[1])
        area = (last_row + 1) * (last_column + 1)
    elif match := _XLSX_DIMENSION.search(head):
        area = parse_column_letters(match[1]) * int(match[2])
    # With fewer cells than bytes, the memory is proportional to the content.
    if area <= archive.getinfo(name).file_size:
        return None
    return _scan_xlsb if name.endswith(".bin") else _scan_xlsx


def _find_stray_spans(data: bytes, scanner: Scanner, source: str) -> list[tuple[int, int]]:
    """Return the byte spans of the stray cells in ``data``. Raise if a table exceeds the limits."""
    cells = np.fromiter(scanner(data), np.dtype((np.int64, 5)))
    spans: set[tuple[int, int]] = set()
    for sheet in np.unique(cells[:, 0]):
        _, rows, columns, starts, ends = cells[cells[:, 0] == sheet].T
        height, width = (find_last_number(Counter(numbers.tolist())) for numbers in (rows, columns))
        check_shape(source, height, width)
        is_stray = (rows > height) | (columns > width)
        spans.update(zip(starts[is_stray].tolist(), ends[is_stray].tolist(), strict=True))
    return sorted(spans)


def _scan_xlsx(data: bytes) -> Iterator[CellSpan]:
    parse_letters = cache(parse_column_letters)
    for cell in _XLSX_CELL.finditer(data):
        yield 0, int(cell[2]), parse_letters(cell[1]), *cell.span()


def _scan_ods(data: bytes) -> Iterator[CellSpan]:
    sheet = row = column = cell_count = 0
    row_repeats = 1
    for element in _ODS_ELEMENT.finditer(data):
        repeats = int(element[4] or 1)
        if element[1]:
            sheet, row, row_repeats = sheet + 1, 0, 1
        elif element[2]:
            row, column, row_repeats = row + row_repeats, 0, repeats
        else:
            if b"value-type" in element[0]:
                cell_count += row_repeats * repeats
                check_size("The workbook", 8 * cell_count, len(data))
                for row_number, offset in product(range(row, row + row_repeats), range(1, repeats + 1)):
                    yield sheet, row_number, column + offset, *element.span()
            column += repeats


def _scan_xlsb(data: bytes) -> Iterator[CellSpan]:
    row = start = 0
    while header := _XLSB_RECORD_HEADER.match(data, start):
        end = header.end() + sum((byte & 0x7F) << 7 * index for index, byte in enumerate(header[2]))
        number = int.from_bytes(data[header.end() : header.end() + 4], "little") + 1
        if header[1][0] == _XLSB_ROW:
            row = number
        elif header[1][0] in _XLSB_VALUES:
            yield 0, row, number, start, end
        start = end


def _scan_xls(data: bytes) -> Iterator[CellSpan]:
    sheet = start = 0
    while start + 8 <= len(data):
        record_type, size, row, column = struct.unpack_from("<4H", data, start)
        sheet += record_type == _XLS_BEGIN
        if record_type in _XLS_VALUES:
            for offset in range((size - 6) // 6 if record_type == _XLS_MULRK else 1):
                yield sheet, row + 1, column + offset + 1, start, start + 4 + size
        start += 4 + size


def _prune_xls(path: Path) -> tuple[IO[bytes], int]:
    """Disable the records of stray cells in place, since other records refer to byte offsets."""
    check_size(path.name, path.stat().st_size)
    content = bytearray(path.read_bytes())
    sector_size = 1 << content[30]
    content += bytes(-len(content) % sector_size)
    sectors = np.frombuffer(content, np.uint8).reshape(-1, sector_size)[1:]
    chain = _find_workbook_sectors(content, sectors)
    stream = bytearray(sectors[chain])
    spans = _find_stray_spans(bytes(stream), _scan_xls, path.name)
    for start, end in spans:
        # Type 0 is undefined, and is skipped. A formula's text result would go to the previous formula.
        has_text = int.from_bytes(stream[end : end + 2], "little") == _XLS_FORMULA_STRING
        for offset in (start, end) if has_text else (start,):
            stream[offset : offset + 2] = b"\0\0"
    sectors[chain] = np.frombuffer(stream, np.uint8).reshape(-1, sector_size)
    return BytesIO(content), len(spans)


def _find_workbook_sectors(content: bytearray, sectors: np.ndarray) -> list[int]:
    """Return the indices of the sectors that hold the workbook stream of a compound file, in order."""
    words = sectors.view("<i4")
    directory_start, *_, extension, extension_count = struct.unpack_from("<7i", content, 48)
    table_sectors = list(struct.unpack_from("<109i", content, 76))
    for _ in range(min(extension_count, len(sectors))):
        *indices, extension = words[extension].tolist()
        table_sectors += indices
    next_sectors = words[[index for index in table_sectors if index >= 0]].ravel().tolist()

    def follow_chain(index: int) -> list[int]:
        chain: list[int] = []
        while 0 <= index < len(sectors) > len(chain):
            chain.append(index)
            index = next_sectors[index]
        return chain

    for name, start, size in struct.iter_unpack("<64s52xiI4x", sectors[follow_chain(directory_start)]):
        if name.decode("utf-16-le", "ignore").casefold().startswith(("workbook\0", "book\0")):
            return follow_chain(start) if size >= _MIN_STREAM_BYTES else []
    return []
