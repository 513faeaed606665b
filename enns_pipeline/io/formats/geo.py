"""Reader for GEO series matrix files, in which sample annotation precedes the probe table."""

import csv
import re
from dataclasses import replace

import numpy as np

from ...config.inputs import FileSettings
from ...utils.exceptions import EnnsError
from ...utils.formatting import format_list
from ..names import deduplicate_names
from ..table import Table
from .delimited import read_delimited
from .frames import build_table
from .input_file import InputFile

_BEGIN, _END = b"!series_matrix_table_begin", b"!series_matrix_table_end"
NO_VALUES_MESSAGE = (
    "holds no values, as is usual for sequencing. Download the series' supplementary table and name that, "
    "with this file as --labels."
)
#: The space after the colon is optional, except in URLs, times and ratios.
_KEY_VALUE = re.compile(r"(?!\d+:\d|\w+://)([^:]{1,80}):\s*(.*)", re.DOTALL)
#: For each key, the list of values of each sample.
type Characteristics = dict[str, list[list[str]]]


def strip_geo_affixes(name: str) -> str:
    """Return ``title`` for ``!Sample_title``, and ``age`` for GEOquery's ``age:ch1``."""
    return re.sub(r"(?i)^!?sample_|:ch1$", "", name)


def read_series(file: InputFile) -> Table:
    """Read a series matrix, or only its annotation if ``file.is_sample_sheet``."""
    read = _read_annotation if file.is_sample_sheet else _read_matrix
    return read(file.text, file.name, file.settings)


def _read_annotation(data: bytes, source: str, settings: FileSettings) -> Table:
    """Read the ``!Sample_`` rows. A ``key: value`` characteristic also gets a column named ``key``."""
    lines = data[: data.find(_BEGIN) if _BEGIN in data else None].decode().split("\n")
    lines = [line.rstrip(" ") for line in lines]
    rows = [
        next(csv.reader([line], delimiter="\t")) for line in lines if line.lstrip('"').startswith("!Sample_")
    ]
    ids = next((row[1:] for row in rows if row[0] == "!Sample_geo_accession"), None)
    if ids is None:
        ids = _read_table_ids(data, source)
    ids = [name for name in ids if name]
    return build_geo_annotation(rows, ids, source, settings)


def build_geo_annotation(rows: list[list[str]], ids: list[str], source: str, settings: FileSettings) -> Table:
    """Build the sample sheet from ``rows``, each an attribute name followed by one value per sample."""
    channels: dict[str, Characteristics] = {}
    columns = []
    for name, *cells in rows:
        if len(cells) < len(ids) or any(cells[len(ids) :]):
            raise EnnsError(
                f"{source}: {name} has {len(cells)} values for {len(ids)} samples. Download the file again."
            )
        cells = cells[: len(ids)]
        is_characteristic = "characteristics" in name
        columns.append(
            _extract_characteristics(cells, channels.setdefault(name[-3:], {}))
            if is_characteristic
            else cells
        )
    characteristics, notes = _merge_channels(
        {channel: _join_repeated_values(values_by_key) for channel, values_by_key in channels.items()}
    )
    header = deduplicate_names([*(strip_geo_affixes(row[0]) for row in rows), *characteristics])
    table = build_table(source, header, [*columns, *characteristics.values()], settings)
    return replace(
        table, has_samples_in_rows=True, ids=ids, notes=(f"{source}: GEO sample annotation.", *notes)
    )


def _join_repeated_values(values_by_key: Characteristics) -> dict[str, list[str]]:
    """Join each sample's values of a key with ";", as GEOquery does, unless they are equal in all samples."""
    columns = {}
    for key, sample_values in values_by_key.items():
        max_value_count = None if any(len(set(values)) > 1 for values in sample_values) else 1
        columns[key] = [";".join(values[:max_value_count]) for values in sample_values]
    return columns


def _merge_channels(channels: dict[str, dict[str, list[str]]]) -> tuple[dict[str, list[str]], list[str]]:
    """Return the characteristic columns of all channels, and notes.

    With two channels, columns are named ``key:channel``. A bare key refers to the only channel in which it
    varies, because the other channel is the reference.
    """
    if len(channels) < 2:
        return next(iter(channels.values()), {}), []
    columns = {
        f"{key}:{channel}": cells
        for channel, characteristics in channels.items()
        for key, cells in characteristics.items()
    }
    resolved_names = []
    for key in dict.fromkeys(key for characteristics in channels.values() for key in characteristics):
        names = [name for channel in channels if (name := f"{key}:{channel}") in columns]
        varying = [name for name in names if len(set(columns[name]) - {""}) > 1] or names
        if len(varying) == 1:
            columns[key] = columns[varying[0]]
            resolved_names += varying if len(names) > 1 else []
    note = (
        "The series has two channels. A key without a channel suffix refers to the channel in which it "
        f"varies: {format_list(resolved_names)}."
    )
    return columns, [note] if resolved_names else []


def _read_matrix(data: bytes, source: str, settings: FileSettings) -> Table:
    begin, end = data.find(_BEGIN), data.rfind(_END)
    if begin < 0 or end < begin:
        missing_marker = _END if begin >= 0 else _BEGIN
        raise EnnsError(
            f"{source} is truncated: it has no line {missing_marker.decode()}. Download it again."
        )
    begin, end = data.index(b"\n", begin) + 1, data.rindex(b"\n", 0, end) + 1
    if data.count(b"\n", begin, end) < 2:
        raise EnnsError(f"{source} {NO_VALUES_MESSAGE}")
    tab_settings = settings.model_copy(update={"header_line": 1, "delimiter": "tab"})
    table = read_delimited(data[begin:end], source, tab_settings, data.count(b"\n", 0, begin))
    sample_columns = np.flatnonzero([bool(name) for name in table.header[1:]]) + 1
    matrix = table.select_cells(np.flatnonzero(table.get_column(0).raw_texts != "")).transpose(
        0, sample_columns
    )
    annotation = _read_annotation(data, source, settings)
    row_by_id = {name: row for row, name in enumerate(annotation.ids or ())}
    if set(matrix.ids or ()) - set(row_by_id):
        raise EnnsError(
            f"{source}: the table's samples are not those of !Sample_geo_accession. Download it again."
        )
    return replace(
        matrix,
        annotation=annotation.select_cells(np.array([row_by_id[name] for name in matrix.ids or ()])),
        notes=(f"{source}: GEO series matrix, with samples in columns.", *annotation.notes[1:]),
    )


def _read_table_ids(data: bytes, source: str) -> list[str]:
    header = re.search(_BEGIN + rb".*\n(.*)\n", data)
    if header is None:
        raise EnnsError(f"{source} is truncated: it names no samples. Download it again.")
    return next(csv.reader([header[1].decode()], delimiter="\t"))[1:]


def _extract_characteristics(cells: list[str], values_by_key: Characteristics) -> list[str]:
    """Add each ``key: value`` cell to ``values_by_key``, and return ``cells`` without a common key.

    Cells are grouped by key and not by row, because GEO shifts a sample's later characteristics up when it
    lacks one.
    """
    pairs = [_KEY_VALUE.fullmatch(cell) for cell in cells]
    keys = set()
    for sample, pair in enumerate(pairs):
        if pair:
            keys.add(key := pair[1].strip())
            if key not in values_by_key:
                values_by_key[key] = [[] for _ in cells]
            if value := pair[2].strip():
                values_by_key[key][sample].append(value)
    if len(keys) != 1:
        return cells
    return [pair[2] if pair else cell for pair, cell in zip(pairs, cells, strict=True)]
