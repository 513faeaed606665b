"""Reader for BIOM tables in JSON (version 1) or HDF5 (version 2)."""

import io
import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..limits import check_shape
from ..names import clean_text
from ..table import Table
from .decoding import read_decompressed
from .frames import build_metadata_table, format_cell, transpose_records
from .input_file import InputFile
from .optional_dependencies import import_optional


def read_biom(file: InputFile) -> Table:
    """Read a BIOM table, with its sample metadata as the sample sheet."""
    data = read_decompressed(file.path)
    is_hdf5 = data.startswith(b"\x89HDF")
    biom = import_optional("biom", file.name)
    if is_hdf5:
        with import_optional("h5py", file.name).File(io.BytesIO(data), "r") as hdf5_file:
            n_features, n_samples = map(int, hdf5_file.attrs["shape"])
            check_shape(file.name, n_features, n_samples)
            table = biom.Table.from_hdf5(hdf5_file)
    else:
        document = json.loads(data)
        n_features, n_samples = document["shape"]
        check_shape(file.name, n_features, n_samples)
        table = biom.Table.from_json(document)
    ids, features = (
        [clean_text(str(name)) for name in table.ids(axis)] for axis in ("sample", "observation")
    )
    return Table(
        file.name,
        features,
        table.matrix_data.T.toarray().astype(np.float64, copy=False),
        is_transposed=True,
        has_samples_in_rows=True,
        ids=ids,
        annotation=build_metadata_table(
            file.name, _transpose_records(table.metadata(axis="sample")), file.settings, ids
        ),
        feature_sheet=build_metadata_table(
            file.name, _transpose_records(table.metadata(axis="observation")), file.settings
        ),
        notes=(f"{file.name}: BIOM ({'HDF5' if is_hdf5 else 'JSON'}).",),
    )


def _transpose_records(records: Sequence[Mapping[str, Any] | None] | None) -> dict[str, list[str]]:
    columns = transpose_records([record or {} for record in records or ()])
    return {key: list(map(_format_value, values)) for key, values in columns.items()}


def _format_value(value: Any) -> str:
    """Format a metadata value, joining a list (the ranks of a lineage) with semicolons."""
    return ";".join(map(format_cell, value)) if isinstance(value, list | tuple) else format_cell(value)
