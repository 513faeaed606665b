"""Collect sample metadata columns, which confounding checks compare with the label and the features."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..joins.joined_tables import AlignedTable, JoinedTables
from ..names import is_batch_name, normalize_label
from ..table import Column
from .features import FeatureMatrixBuilder
from .labels import read_categories

_MAX_INTEGER_COLUMNS = 20


def collect_descriptors(
    joined: JoinedTables, features: FeatureMatrixBuilder, outcome_columns: Sequence[str]
) -> dict[str, list[str | None]]:
    """Return the cells of each non-constant metadata column as text, with None for missing values."""
    seen_keys = {
        normalize_label(column.name) for column in map(joined.find_column, outcome_columns) if column
    }
    descriptors = {}
    for column in _iter_descriptor_columns(joined, features):
        key = normalize_label(column.name)
        if not key or key in seen_keys or column.index == column.table.id_column_index:
            continue
        seen_keys.add(key)
        cells = [cell or None for cell in read_categories(column)]
        if len(set(cells) - {None}) > 1 and column.raw_texts.tolist() != joined.ids:
            descriptors[column.name] = cells
    return descriptors


def _iter_descriptor_columns(joined: JoinedTables, features: FeatureMatrixBuilder) -> Iterator[Column]:
    """Yield all sample sheet columns, and the matrix columns that look like metadata."""
    for sheet in joined.sheets:
        yield from map(sheet.get_column, range(len(sheet.table.header)))
    measured_names = set(features.names) - set(features.covariates)
    prefixes = [f"{source}:" for source in features.sources] or [""]
    for matrix in joined.matrices:
        integer_indices = _find_integer_edge_columns(matrix)
        for index in matrix.table.get_edge_columns():
            name = matrix.table.header[index]
            is_measured = any(prefix + name in measured_names for prefix in prefixes)
            if not is_measured or is_batch_name(name) or index in integer_indices:
                yield matrix.get_column(index)


def _find_integer_edge_columns(matrix: AlignedTable) -> set[int]:
    """Return the indices of the few integer columns (codes, ages) next to non-integer measurements."""
    if matrix.table.value_name:
        # The file declares all of these columns to be measurements.
        return set()
    edge_indices = np.array(matrix.table.get_edge_columns())
    values = matrix.table.values[np.ix_(matrix.rows, edge_indices)]
    is_integer = ~(np.floor(values) < values).any(axis=0)
    # Only leading and trailing runs count: an integer column between measurements is a measurement.
    is_integer = np.logical_and.accumulate(is_integer) | np.logical_and.accumulate(is_integer[::-1])[::-1]
    is_minority = is_integer.sum() <= min(_MAX_INTEGER_COLUMNS, len(edge_indices) / 2)
    return set(edge_indices[is_integer].tolist()) if is_minority else set()
