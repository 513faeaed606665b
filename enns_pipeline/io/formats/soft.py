"""Reader for GEO SOFT files: a curated data set (GDS), or a series with one table per sample (GSE)."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from ...config.inputs import FileSettings
from ...utils.exceptions import EnnsError
from ..table import Table
from .delimited import read_rows
from .frames import build_metadata_table, stack_samples
from .geo import NO_VALUES_MESSAGE, build_geo_annotation
from .input_file import InputFile

_ENTITY = re.compile(rb"(?m)^\^(\w+) *= *(.*)\n")
_TABLE_BEGIN = re.compile(rb"(?m)^!\w+_table_begin.*\n")


class _Entity(NamedTuple):
    kind: str
    name: str
    attributes: dict[str, list[str]]
    #: The start and end byte offsets of the entity's table.
    table_span: tuple[int, int] | None


def read_soft(file: InputFile) -> Table:
    data, source, settings = file.text, file.name, file.settings
    entities = list(_iter_entities(data, source))
    if dataset_span := next(
        (entity.table_span for entity in entities if entity.kind == "DATASET" and entity.table_span), None
    ):
        return _build_dataset_table(_read_table(data, dataset_span, source, settings), entities, settings)
    samples = [entity for entity in entities if entity.kind == "SAMPLE"]
    if file.is_sample_sheet and samples:
        return _build_annotation(samples, source, settings)
    sample_values = [(sample, _read_sample_values(data, sample, source, settings)) for sample in samples]
    sample_values = [(sample, values) for sample, values in sample_values if values[0]]
    if not sample_values:
        raise EnnsError(f"{source} is a SOFT file that {NO_VALUES_MESSAGE}")
    samples = [sample for sample, _ in sample_values]
    table = replace(
        stack_samples(source, [sample.name for sample in samples], [values for _, values in sample_values]),
        annotation=_build_annotation(samples, source, settings),
        notes=(f"{source}: GEO SOFT, with each sample's column 'VALUE'.",),
    )
    platforms = sorted({name for sample in samples for name in sample.attributes.get("platform_id", ())})
    if len(platforms) > 1:
        table = table.add_warning(
            "no_confounding",
            f"{source} mixes the platforms {', '.join(platforms)}, whose values cannot be compared. Pass "
            f"--keep-samples 'platform_id={platforms[0]}', or another of them.",
        )
    return table


def _iter_entities(data: bytes, source: str) -> Iterator[_Entity]:
    starts = list(_ENTITY.finditer(data))
    for start, stop in zip(starts, [*(start.start() for start in starts[1:]), len(data)], strict=True):
        begin, span = _TABLE_BEGIN.search(data, start.end(), stop), None
        if begin:
            end = data.rfind(b"_table_end", begin.end(), stop)
            if end < 0:
                raise EnnsError(f"{source} is a truncated SOFT file: a table has no end. Download it again.")
            span = begin.end(), data.rindex(b"\n", 0, end) + 1
        attributes: dict[str, list[str]] = {}
        text = data[start.end() : begin.start() if begin else stop].decode()
        for key, value in re.findall(r"(?m)^![A-Za-z]+_(\w+) *= *(.*)", text):
            attributes.setdefault(key, []).append(value)
        yield _Entity(start[1].decode().upper(), start[2].decode().strip(), attributes, span)


def _read_table(data: bytes, span: tuple[int, int], source: str, settings: FileSettings) -> Table:
    header, *rows = data[span[0] : span[1]].decode().split("\n")
    return read_rows(header.split("\t"), rows, source, settings, data.count(b"\n", 0, span[0]) + 1)


def _build_dataset_table(table: Table, entities: list[_Entity], settings: FileSettings) -> Table:
    is_sample = np.array([re.fullmatch(r"GSM\d+", name) is not None for name in table.header])
    matrix = table.transpose(0, np.flatnonzero(is_sample))
    columns: dict[str, list[str]] = {}
    for attributes in (entity.attributes for entity in entities if entity.kind == "SUBSET"):
        members = set(re.findall(r"GSM\d+", ",".join(attributes["sample_id"])))
        column = columns.setdefault(attributes["type"][0], [""] * matrix.n_rows)
        for row in np.flatnonzero([sample in members for sample in matrix.ids or ()]):
            column[row] = attributes["description"][0]
    return replace(
        matrix,
        annotation=build_metadata_table(table.source, columns, settings, matrix.ids),
        feature_sheet=table.select_cells(columns=np.flatnonzero(~is_sample)),
        notes=(f"{table.source}: GEO SOFT data set, with its subsets as the sample sheet.",),
    )


def _read_sample_values(
    data: bytes, sample: _Entity, source: str, settings: FileSettings
) -> tuple[list[str], np.ndarray]:
    if sample.table_span is None or data.count(b"\n", *sample.table_span) < 2:
        return [], np.empty(0)
    text = data[sample.table_span[0] : sample.table_span[1]]
    table = _read_table(text, (0, len(text)), f"{source} ({sample.name})", settings)
    if not (value_columns := table.find_columns("VALUE")):
        raise EnnsError(
            f"{table.source} has no column 'VALUE'. Name the series matrix or supplementary table."
        )
    return table.get_column(0).raw_texts.tolist(), table.values[:, value_columns[0]].copy()


def _build_annotation(samples: list[_Entity], source: str, settings: FileSettings) -> Table:
    """Build the sample sheet from the samples' attributes, arranged as the rows of a series matrix."""
    rows = [
        [key, *cells]
        for key in dict.fromkeys(key for sample in samples for key in sample.attributes)
        for cells in zip_longest(*(sample.attributes.get(key, ()) for sample in samples), fillvalue="")
    ]
    return build_geo_annotation(rows, [sample.name for sample in samples], source, settings)
