"""Construction of tables from typed columns, and the Parquet and Feather readers."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime, time
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ...config.inputs import FileSettings
from ..limits import check_shape, check_size
from ..names import clean_text, deduplicate_names, is_id_name, number_to_text
from ..table import Table, TextCells
from ..vendors.profiles import is_long_export
from .cells import parse_texts
from .input_file import InputFile
from .numbers import NumberFormat

#: String columns with more rows, as in a long table, are dictionary-encoded to parse each text once.
_DICTIONARY_ENCODING_THRESHOLD = 500
_MAX_FOOTER_BYTES = 2**31 - 1


def format_cell(cell: Any) -> str:
    """Format a typed cell as it would appear in a text file."""
    if isinstance(cell, float):
        return number_to_text(float(cell))
    if isinstance(cell, bytes):
        return cell.decode(errors="replace")
    if isinstance(cell, datetime) and cell.time() == time():
        return cell.date().isoformat()
    return "" if cell is None else str(cell)


def build_table(source: str, header: Sequence[str], columns: Sequence[Any], settings: FileSettings) -> Table:
    """Build a ``Table`` from columns that are numeric arrays, lists of any type, or ``pd.Categorical``."""
    names = [clean_text(name) for name in header]
    values = np.empty((len(columns), len(columns[0]) if columns else 0))
    non_numeric_columns = [
        index for index, column in enumerate(columns) if not isinstance(column, np.ndarray)
    ]
    sampled_cells = [
        cell for index in non_numeric_columns[:200] for cell in columns[index][:25] if isinstance(cell, str)
    ]
    number_format, text_parts = NumberFormat.from_cells(sampled_cells, settings), []
    for index, column in enumerate(columns):
        keep_raw_text = index == 0 or is_id_name(names[index]) or names[index] == settings.id_column
        if isinstance(column, pd.Categorical):
            numbers, text_cells = parse_texts([*column.categories, ""], number_format, keep_raw_text)
            values[index] = numbers[column.codes]
            text_indices = np.full(len(numbers), -1)
            text_indices[text_cells.rows] = np.arange(len(text_cells.rows))
            rows = np.flatnonzero(text_indices[column.codes] >= 0)
            text_cells = text_cells.select(text_indices[column.codes[rows]])
            text_parts.append(text_cells._replace(rows=rows, columns=text_cells.columns + index))
            continue
        if not isinstance(column, list):
            values[index] = column
            continue
        values[index] = [cell if isinstance(cell, float) else np.nan for cell in column]
        rows = np.array(
            [row for row, cell in enumerate(column) if not isinstance(cell, float) and cell != ""]
        )
        if len(rows):
            values[index, rows], text_cells = parse_texts(
                [format_cell(column[row]) for row in rows], number_format, keep_raw_text
            )
            text_parts.append(
                text_cells._replace(rows=rows[text_cells.rows], columns=text_cells.columns + index)
            )
    return Table(source, names, values.T, TextCells.concatenate(text_parts))


def build_table_from_frame(source: str, frame: pd.DataFrame, settings: FileSettings) -> Table:
    columns = [
        column.to_numpy(np.float64, na_value=np.nan)
        if column.dtype.kind in "fiu"
        else column.astype(object).where(column.notna(), None).tolist()
        for _, column in frame.items()
    ]
    return build_table(source, [format_cell(name) for name in frame.columns], columns, settings)


def build_metadata_table(
    source: str, columns: Mapping[str, Any], settings: FileSettings, ids: list[str] | None = None
) -> Table | None:
    """Build a table with one row per sample or feature, or return None if ``columns`` is empty."""
    table = build_table(source, list(columns), list(columns.values()), settings)
    return replace(table, has_samples_in_rows=True, ids=ids) if columns else None


def transpose_records(records: Sequence[Mapping[str, Any]]) -> dict[str, list[Any]]:
    """Return one column for each key of ``records``, with "" where a record lacks it."""
    keys = dict.fromkeys(key for record in records for key in record)
    return {key: [record.get(key, "") for record in records] for key in keys}


def make_default_feature_names(count: int) -> list[str]:
    return [f"x{number + 1}" for number in range(count)]


def unify_names(name_lists: Sequence[list[str]]) -> tuple[list[str], list[np.ndarray]]:
    """Return the union of ``name_lists``, with repeats numbered, and the indices of each list in it."""
    index_by_name: dict[str, int] = {}
    indices: list[np.ndarray] = []
    for number, names in enumerate(name_lists):
        if number and names == name_lists[number - 1]:
            indices.append(indices[-1])
        else:
            unique_names = deduplicate_names(names)
            indices.append(
                np.array([index_by_name.setdefault(name, len(index_by_name)) for name in unique_names])
            )
    return list(index_by_name), indices


def stack_samples(source: str, ids: list[str], samples: Sequence[tuple[list[str], np.ndarray]]) -> Table:
    """Stack per-sample (feature names, values) pairs into a table. Absent features are NaN."""
    features, columns = unify_names([names for names, _ in samples])
    check_shape(source, len(ids), len(features))
    values = np.full((len(ids), len(features)), np.nan)
    for row, (_, numbers) in enumerate(samples):
        values[row, columns[row]] = numbers
    return Table(source, features, values, is_transposed=True, has_samples_in_rows=True, ids=ids)


def read_parquet(file: InputFile) -> Table:
    # Deferred so that other formats do not pay for the import.
    from pyarrow import parquet

    path, settings = file.path, file.settings
    limits = {"thrift_string_size_limit": _MAX_FOOTER_BYTES, "thrift_container_size_limit": _MAX_FOOTER_BYTES}
    with parquet.ParquetFile(path, **limits) as parquet_file:
        metadata = parquet_file.metadata
        is_long = settings.shape == "long" or is_long_export(parquet_file.schema_arrow.names)
        check_shape(path.name, metadata.num_rows, metadata.num_columns, is_long)
        check_size(
            path.name,
            sum(metadata.row_group(group).total_byte_size for group in range(metadata.num_row_groups)),
        )
        return _build_table_from_arrow(parquet_file.read(), path.name, settings).add_notes(
            f"{path.name}: Parquet."
        )


def read_feather(file: InputFile) -> Table:
    # Deferred so that other formats do not pay for the import.
    from pyarrow import dataset, feather

    path, settings = file.path, file.settings
    with path.open("rb") as stream:
        may_be_compressed = stream.read(6) == b"ARROW1"
    if may_be_compressed:
        arrow_dataset = dataset.dataset(path, format="feather")
        check_shape(path.name, arrow_dataset.count_rows(), len(arrow_dataset.schema))
    return _build_table_from_arrow(feather.read_table(path), path.name, settings).add_notes(
        f"{path.name}: Feather."
    )


def _build_table_from_arrow(frame: pa.Table, source: str, settings: FileSettings) -> Table:
    index_columns = []
    for level in (frame.schema.pandas_metadata or {}).get("index_columns", ()):
        if isinstance(level, str):
            index_columns.append(level)
        elif level["name"] is not None and str(level["name"]) not in frame.column_names:
            # pandas stores evenly spaced integer ids only as a range in the metadata.
            ids = range(level["start"], level["stop"], level["step"])
            if len(ids) == frame.num_rows:
                frame = frame.add_column(0, str(level["name"]), pa.array(ids))
    # pandas stores its index columns last. Move them first, as in text files.
    names = frame.column_names
    order = sorted(range(len(names)), key=lambda index: names[index] not in index_columns)
    header = ["" if names[index] == "__index_level_0__" else names[index] for index in order]
    return build_table(
        source, header, [_convert_arrow_column(frame.column(index)) for index in order], settings
    )


def _convert_arrow_column(column: pa.ChunkedArray) -> Any:
    if pa.types.is_floating(column.type):
        return column.to_numpy()
    if pa.types.is_integer(column.type):
        numbers = column.to_numpy()
        # Integers above 2**53 are barcodes, whose last digits float64 would lose.
        return column.to_pylist() if (numbers > 2**53).any() else numbers
    if len(column) > _DICTIONARY_ENCODING_THRESHOLD and (
        pa.types.is_string(column.type) or pa.types.is_large_string(column.type)
    ):
        return column.dictionary_encode().to_pandas().array
    return column.to_pylist()
