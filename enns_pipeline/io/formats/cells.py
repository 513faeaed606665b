"""Vectorized conversion of text cells to numbers.

CSV parsers convert column by column, which is slow for 60,000 columns. Here all cells of a block pass through
Arrow's cast as one array, whatever the table's shape. Only cells that are not plain numbers are parsed
individually.
"""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..names import clean_text
from ..table import CellKind, TextCells
from .numbers import NumberFormat

_NUMBER = r"^-?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"
_SPACE, _ZERO, _NINE, _MINUS = b" 09-"
# Maps "," to "." and "." to "x", so that a cell with a point falls back to NumberFormat.parse_cell.
_DECIMAL_COMMA = bytes.maketrans(b",.", b".x")


def parse_cells(
    data: bytes | memoryview,
    bounds: np.ndarray,
    width: int,
    number_format: NumberFormat,
    raw_text_columns: Sequence[int] = (),
) -> tuple[np.ndarray, TextCells]:
    """Parse a block of rows into a value array of shape (n_rows, width) and its text cells.

    Cell ``i`` is ``data[bounds[2 * i] : bounds[2 * i + 1]]``. The original text of every cell in
    ``raw_text_columns`` is retained.
    """
    byte_values = np.frombuffer(data, np.uint8)
    starts, ends = bounds[:-1:2], bounds[1::2]
    first_bytes = _skip_spaces(byte_values, starts, ends)
    nonempty_mask = ends > starts
    last_bytes = byte_values.take(ends - 1, mode="clip")
    numeric_mask = (
        nonempty_mask
        & (last_bytes - _ZERO <= 9)
        & (first_bytes >= _MINUS)
        & (first_bytes <= _NINE)
        & (number_format.decimal is not None)
    )
    numeric_mask.reshape(-1, width)[:, raw_text_columns] = False

    numeric_data = bytes(data).translate(_DECIMAL_COMMA) if number_format.decimal == "," else data
    try:
        values = _cast_to_float(numeric_data, bounds, numeric_mask)
    except pa.ArrowInvalid:
        matches = pc.match_substring_regex(_to_string_array(numeric_data, bounds), _NUMBER)
        numeric_mask &= matches.to_numpy(zero_copy_only=False)[::2]
        values = _cast_to_float(numeric_data, bounds, numeric_mask)

    fallback_indices = np.flatnonzero(nonempty_mask & ~numeric_mask)
    texts, values[fallback_indices], kinds = _parse_unique_cells(
        _to_string_array(data, bounds).take(2 * fallback_indices), number_format
    )
    text_cells = TextCells(fallback_indices // width, fallback_indices % width, texts, kinds)
    keep_mask = ((kinds != CellKind.NUMBER) & (kinds != CellKind.MISSING)) | np.isin(
        text_cells.columns, raw_text_columns
    )
    return values.reshape(-1, width), text_cells.select(keep_mask)


def parse_texts(
    texts: Sequence[str], number_format: NumberFormat, keep_raw_text: bool
) -> tuple[np.ndarray, TextCells]:
    """Parse one column of already split cells, like ``parse_cells``."""
    cells = pa.array([*texts, " "], pa.large_string())
    offsets = np.frombuffer(cells.buffers()[1], np.int64, len(texts) + 1)
    values, text_cells = parse_cells(
        cells.buffers()[2].to_pybytes(),
        np.repeat(offsets, 2)[1:],
        1,
        number_format,
        [0] if keep_raw_text else [],
    )
    return values[:, 0], text_cells


def _skip_spaces(byte_values: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Advance ``starts`` in place past leading spaces, and return the first byte of each cell."""
    first_bytes = byte_values.take(starts, mode="clip")
    padded_indices = np.flatnonzero(first_bytes == _SPACE)
    for _ in range(32):
        is_space = first_bytes[padded_indices] == _SPACE
        is_nonempty = starts[padded_indices] < ends[padded_indices]
        padded_indices = padded_indices[is_space & is_nonempty]
        if not len(padded_indices):
            break
        starts[padded_indices] += 1
        first_bytes[padded_indices] = byte_values.take(starts[padded_indices], mode="clip")
    return first_bytes


def _to_string_array(
    data: bytes | memoryview, bounds: np.ndarray, valid: pa.Buffer | None = None
) -> pa.Array:
    """Return a zero-copy Arrow array in which cells alternate with the separators between them."""
    buffers = [valid, pa.py_buffer(bounds), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.large_string(), len(bounds) - 1, buffers)


def _cast_to_float(data: bytes | memoryview, bounds: np.ndarray, numeric_mask: np.ndarray) -> np.ndarray:
    # Viewed as little-endian uint16, each flag is followed by a zero byte, which masks the separator.
    valid = np.packbits(numeric_mask.astype("<u2").view(np.uint8), bitorder="little")
    converted = pc.cast(_to_string_array(data, bounds, pa.py_buffer(valid)), pa.float64())
    return np.where(
        numeric_mask, np.frombuffer(converted.buffers()[1], np.float64, 2 * len(numeric_mask))[::2], np.nan
    )


def _parse_unique_cells(
    cells: pa.Array, number_format: NumberFormat
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the text, value and ``CellKind`` of each cell, parsing each distinct text once."""
    encoded = cells.dictionary_encode()
    texts = [clean_text(text) for text in encoded.dictionary.to_pylist()]
    parsed = np.array([number_format.parse_cell(text) for text in texts], dtype=np.float64).reshape(-1, 2)
    codes = encoded.indices.to_numpy()
    return np.array(texts, dtype=object)[codes], parsed[codes, 0], parsed[codes, 1].astype(np.int8)
