"""Reader for MATLAB files that contain one matrix, with labels and names in separate vectors."""

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ...utils.exceptions import EnnsError
from ...utils.formatting import format_list, quote_name
from ..limits import check_shape
from ..table import Table, find_name_indices
from .frames import format_cell
from .input_file import InputFile
from .optional_dependencies import import_optional
from .workspace import build_table_from_variables


def read_mat(file: InputFile) -> Table:
    path, settings, target, n_features = file.path, file.settings, file.target, file.n_features
    with path.open("rb") as stream:
        is_hdf5 = stream.read(10) == b"MATLAB 7.3"
    variables = _shorten_field_names(_load_hdf5_variables(path) if is_hdf5 else _load_variables(path))
    name = _select_matrix(variables, path.name, settings.sheet_name)
    values = np.asarray(variables[name], dtype=np.float64)
    vectors = {key: value.tolist() for key, value in variables.items() if value.ndim == 1}
    table = build_table_from_variables(path.name, name, values, vectors, settings, target, n_features)
    return table.add_notes(
        f"{path.name}: MATLAB, matrix {quote_name(name)}, with its vectors as the sample sheet."
    )


def _shorten_field_names(variables: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Rename ``struct.field`` to ``field``, unless another variable or field has that name."""
    fields = {name: name.rpartition(".")[2] for name in variables}
    counts = Counter(fields.values())
    return {field if counts[field] == 1 else name: variables[name] for name, field in fields.items()}


def _select_matrix(variables: dict[str, np.ndarray], source: str, requested: str | None) -> str:
    matrices = [name for name, value in variables.items() if value.ndim == 2 and value.dtype.kind in "biuf"]
    if matches := find_name_indices(requested or "X", matrices):
        return matrices[matches[0]]
    if len(matrices) == 1 and requested is None:
        return matrices[0]
    if not matrices:
        raise EnnsError(f"{source} holds no numeric matrix. Save one as X, with the labels as Y.")
    raise EnnsError(
        f"{source} holds the matrices {format_list(matrices, 20)}. Name one of them with --sheet."
    )


def _load_variables(path: Path) -> dict[str, np.ndarray]:
    # Deferred so that other formats do not pay for the import.
    from scipy.io import loadmat, whosmat

    # whosmat raises TypeError on a MATLAB object, which loadmat skips.
    with suppress(TypeError):
        for _, shape, _ in whosmat(path):
            check_shape(path.name, shape[0], math.prod(shape[1:]))
    variables = {}
    for name, value in loadmat(path, simplify_cells=True, spmatrix=False).items():
        for key, member in value.items() if isinstance(value, dict) else [(name, value)]:
            if hasattr(member, "toarray"):
                check_shape(path.name, *member.shape)
                member = member.toarray().squeeze()
            if isinstance(member, np.ndarray) and member.size and not (key[:2] == "__" or member.dtype.names):
                check_shape(path.name, len(np.atleast_1d(member)), math.prod(member.shape[1:]))
                variables[f"{name}.{key}" if isinstance(value, dict) else name] = member
    return variables


def _load_hdf5_variables(path: Path) -> dict[str, np.ndarray]:
    """Load a version 7.3 file.

    That version stores arrays transposed, text as UTF-16 code units and cells as references."""
    # Deferred so that other formats do not pay for the import.
    from scipy.sparse import csc_array

    h5py, variables = import_optional("h5py", path.name), {}
    with h5py.File(path, "r") as file:
        for name, node in _iter_members(file):
            if "MATLAB_sparse" in node.attrs:
                shape = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
                check_shape(path.name, *shape)
                parts = (node["data"][()], node["ir"][()], node["jc"][()])
                variables[name] = csc_array(parts, shape).toarray().squeeze()
            elif isinstance(node, h5py.Dataset) and node.ndim == 2:
                check_shape(path.name, *node.shape[::-1])
                array = node[()].T
                if array.dtype == object:
                    array = np.array([_read_hdf5_cell(file[cell]) for cell in array.ravel()], dtype=object)
                elif _is_text(node):
                    array = np.array([_decode_text(row) for row in array])
                variables[name] = array.squeeze()
    return variables


def _iter_members(group: Any) -> Iterator[tuple[str, Any]]:
    """Yield (name, node) for each variable, expanding structs to their fields and skipping objects."""
    for name, node in group.items():
        if format_cell(node.attrs.get("MATLAB_class")) == "struct" and hasattr(node, "items"):
            yield from ((f"{name}.{key}", member) for key, member in node.items())
        elif "MATLAB_object_decode" not in node.attrs:
            yield name, node


def _is_text(node: Any) -> bool:
    return format_cell(node.attrs.get("MATLAB_class")) == "char"


def _decode_text(code_units: np.ndarray) -> str:
    return code_units.astype("<u2").tobytes().decode("utf-16-le", errors="replace")


def _read_hdf5_cell(node: Any) -> Any:
    if "MATLAB_empty" in node.attrs or not hasattr(node, "shape"):
        return ""
    content = node[()].ravel()
    return _decode_text(content) if _is_text(node) else content[0].item()
