"""Reader for SomaScan ADAT files, in which analyte metadata rows precede the sample rows."""

from dataclasses import replace

import numpy as np

from ...utils.exceptions import EnnsError
from ..table import Table
from .delimited import read_rows
from .frames import build_metadata_table
from .input_file import InputFile

_TABLE_BEGIN = "^TABLE_BEGIN"


def read_adat(file: InputFile) -> Table:
    """Read an ADAT file, with its sample columns as ``annotation`` and analyte rows as ``feature_sheet``."""
    data, source, settings = file.text, file.name, file.settings
    lines = data.decode().split("\n")
    table_start = next((i + 1 for i, line in enumerate(lines) if line.startswith(_TABLE_BEGIN)), len(lines))
    header_index = next(
        (i for i in range(table_start, len(lines)) if lines[i].partition("\t")[0].strip()), table_start
    )
    metadata_rows = [line.split("\t") for line in lines[table_start:header_index] if line.strip()]
    if not metadata_rows:
        raise EnnsError(f"{source} is an ADAT file without a table below {_TABLE_BEGIN}. Copy it again.")
    label_column = next(index for index, cell in enumerate(metadata_rows[0]) if cell)
    analytes = [cell for cell in metadata_rows[0][label_column + 1 :] if cell.strip()]
    analyte_metadata = {
        row[label_column]: (row[label_column + 1 :] + [""] * len(analytes))[: len(analytes)]
        for row in metadata_rows
    }
    header = [*lines[header_index].split("\t")[:label_column], "-", *analyte_metadata.get("SeqId", analytes)]
    table = read_rows(header, lines[header_index + 1 :], source, settings, header_index + 1)
    sample_metadata = table.select_cells(columns=np.arange(label_column))
    ids = next(
        (
            sample_metadata.get_column(index).raw_texts.tolist()
            for index in sample_metadata.find_columns("SampleId")
        ),
        None,
    )
    return replace(
        table.select_cells(columns=np.arange(label_column + 1, len(header))),
        has_samples_in_rows=True,
        ids=ids,
        annotation=replace(sample_metadata, has_samples_in_rows=True, ids=ids, notes=()),
        feature_sheet=build_metadata_table(source, analyte_metadata, settings),
        notes=(f"{source}: SomaScan ADAT, with its sample columns as the sample sheet.",),
    )
