"""Reader for AnnData (.h5ad) files."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from ...utils.exceptions import EnnsError
from ...utils.formatting import format_list, quote_name
from ..limits import check_shape
from ..names import clean_text
from ..table import Table
from .frames import build_table_from_frame, format_cell
from .input_file import InputFile
from .optional_dependencies import import_optional


def read_h5ad(file: InputFile) -> Table:
    """Read ``X``, or the layer named by ``settings.sheet_name``, with ``obs`` as the sample sheet."""
    path, settings = file.path, file.settings
    h5py, anndata = import_optional("h5py", path.name), import_optional("anndata", path.name)
    # anndata warns about every file written by an older version.
    with h5py.File(path, "r") as hdf5, warnings.catch_warnings(action="ignore"):
        matrices = {name: hdf5["layers"][name] for name in hdf5.get("layers", ())}
        matrices |= {
            name: hdf5[key] for name, key in (("X", "X"), ("raw", "raw/X"), ("raw", "raw.X")) if key in hdf5
        }
        name = settings.sheet_name or "X"
        if name not in matrices:
            raise EnnsError(
                f"{path.name} has no matrix {quote_name(name)}. Pass --sheet with one of "
                f"{format_list(matrices)}."
            )
        # Before anndata 0.7, 'obs' was a record array with its categories stored elsewhere in the file.
        is_legacy = isinstance(hdf5["obs"], h5py.Dataset)
        for node in matrices.values() if is_legacy else [matrices[name]]:
            n_samples, n_features = _get_shape(node)
            check_shape(path.name, int(n_samples), int(n_features))
        if is_legacy:
            data = anndata.read_h5ad(path)
            obs, var = data.obs, data.raw.var if name == "raw" else data.var
            matrix = data.raw.X if name == "raw" else data.X if name == "X" else data.layers[name]
        else:
            nodes = (matrices[name], hdf5["obs"], hdf5["raw/var" if name == "raw" else "var"])
            matrix, obs, var = map(anndata.io.read_elem, nodes)

    ids = [clean_text(format_cell(sample)) for sample in obs.index]
    annotation = replace(build_table_from_frame(path.name, obs, settings), has_samples_in_rows=True, ids=ids)
    return Table(
        path.name,
        [clean_text(format_cell(feature)) for feature in var.get(settings.id_column, var.index)],
        np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix, dtype=np.float64),
        has_samples_in_rows=True,
        ids=ids,
        annotation=annotation if len(obs.columns) else None,
        feature_sheet=build_table_from_frame(path.name, var, settings) if len(var.columns) else None,
        notes=(f"{path.name}: AnnData, matrix {quote_name(name)}, with 'obs' as the sample sheet.",),
    )


def _get_shape(node: Any) -> Any:
    return node.shape if hasattr(node, "shape") else node.attrs.get("shape", node.attrs.get("h5sparse_shape"))
