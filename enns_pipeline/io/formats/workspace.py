"""Construction of a table from workspace variables: a matrix, and separate label and name vectors."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from ...config.inputs import FileSettings
from ...utils.exceptions import EnnsError
from ...utils.formatting import quote_name
from ..names import clean_text, is_id_name
from ..table import Table, find_name_indices
from .frames import build_table, format_cell, make_default_feature_names

_LABEL_NAME = re.compile(r"(?i)y|labels?|gnd|class(es)?|targets?")
_FEATURE_NAMES = re.compile(r"(?i).*(feat|gene|var|probe|protein).*")

type Vectors = dict[str, list[Any]]


def find_label_vector(vectors: Vectors, target: str | None) -> str | None:
    """Return the name of the vector matching ``target``, or else of one with a conventional label name."""
    matches = (key for key in vectors if target and find_name_indices(target, [key]))
    return next(matches, None) or next((key for key in vectors if _LABEL_NAME.fullmatch(key)), None)


def build_table_from_variables(
    source: str,
    name: str,
    values: np.ndarray,
    vectors: Vectors,
    settings: FileSettings,
    target: str | None,
    n_features: int | None,
    dimnames: tuple[list[str] | None, list[str] | None] = (None, None),
) -> Table:
    """Build a table from the matrix ``values``, with the per-sample ``vectors`` as its sample sheet.

    ``dimnames`` holds the matrix's row and column names, if it has any.
    """
    label_name = find_label_vector(vectors, target)
    id_name = next((key for key in vectors if key == settings.id_column), None) or next(
        (key for key in vectors if is_id_name(key) and not _FEATURE_NAMES.fullmatch(key)), None
    )
    n_samples = len(vectors[label_name or id_name or ""]) if label_name or id_name else None
    ids, features = dimnames
    if _has_samples_in_columns(
        values.shape, settings, n_samples, n_features, f"{source}: {quote_name(name)}"
    ):
        values, ids, features = values.T, features, ids

    sample_vectors = {key: cells for key, cells in vectors.items() if len(cells) == len(values)}
    ids = _format_names(sample_vectors[id_name]) if id_name in sample_vectors else ids
    annotation = build_table(source, list(sample_vectors), list(sample_vectors.values()), settings)
    annotation = replace(
        annotation, has_samples_in_rows=True, ids=ids, default_target=find_label_vector(vectors, None)
    )
    other_vectors = {key: cells for key, cells in vectors.items() if key not in (label_name, id_name)}
    return Table(
        source,
        features or _find_feature_names(other_vectors, values),
        values,
        has_samples_in_rows=True,
        ids=ids,
        annotation=annotation if sample_vectors else None,
    )


def _format_names(cells: list[Any]) -> list[str]:
    return [clean_text(format_cell(cell)) for cell in cells]


def _find_feature_names(vectors: dict[str, list[Any]], values: np.ndarray) -> list[str]:
    candidates = [
        key for key, cells in vectors.items() if len(cells) == values.shape[1] and isinstance(cells[0], str)
    ]
    candidates = [
        key for key in candidates if _FEATURE_NAMES.fullmatch(key) or values.shape[0] != values.shape[1]
    ]
    return (
        _format_names(vectors[candidates[0]]) if candidates else make_default_feature_names(values.shape[1])
    )


def _has_samples_in_columns(
    shape: tuple[int, ...],
    settings: FileSettings,
    n_samples: int | None,
    n_features: int | None,
    description: str,
) -> bool:
    if settings.samples_in != "auto":
        return settings.samples_in == "columns"
    if shape[0] != shape[1] and n_samples in shape:
        return shape[1] == n_samples
    if shape[0] != shape[1] and n_features in shape:
        return shape[0] == n_features
    raise EnnsError(
        f"{description} is {shape[0]:,} x {shape[1]:,}, and no vector of labels identifies the sample axis. "
        "Name the vector with --target, or pass --samples-in rows or --samples-in columns."
    )
