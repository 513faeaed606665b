"""Interpret missing-value codes and blank counts in a cohort's tables."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ...config import InputSettings
from ...utils.formatting import format_count, format_list
from ..joins.joined_tables import AlignedTable, JoinedTables, find_column_indices
from ..missing_codes import (
    MAX_ORDINAL_VALUE,
    find_missing_codes,
    find_unmeasured_zero_columns,
    flag_code_cells,
)
from ..names import number_to_text
from ..table import CellKind, Table, take_submatrix
from .features import FeatureMatrixBuilder

_MIN_BLANK_FRACTION = 0.02
_MIN_COUNT_FEATURES = 10
_MIN_LARGEST_COUNT = 20
#: Upper bound on the rank correlation of a feature's blank fraction with its mean count.
_MAX_BLANK_CORRELATION = -0.5
_MAX_SAMPLED_CELLS = 1_000_000


def mask_missing_codes(
    joined: JoinedTables, settings: InputSettings, outcome_columns: Sequence[str], outcomes_only: bool = False
) -> dict[float, set[str]]:
    """Replace the missing-value codes in ``joined`` by NaN in place, and return each code's columns."""
    names_by_code: dict[float, set[str]] = {}
    infers_zeros = not outcomes_only and not settings.blank_as_zero and not _declares_measurements(settings)
    for tables in (joined.matrices, joined.sheets):
        for table_index, (table, rows) in enumerate(tables):
            outcome_indices = _find_indices(table, outcome_columns)
            indices = np.array(outcome_indices, np.intp) if outcomes_only else np.arange(len(table.header))
            values = take_submatrix(table.values, rows, indices)
            columns_by_code = find_missing_codes(values)
            if infers_zeros and tables is joined.matrices:
                columns_by_code[0.0] = find_unmeasured_zero_columns(values)
            # Every sample needs a group and a site, so a code there is one more level.
            level_indices = _find_indices(table, (settings.group, settings.site))
            for code, columns in columns_by_code.items():
                # Classes may be numbered from -1, and 0 is a valid label.
                exempt_indices = level_indices + [
                    index
                    for index in outcome_indices
                    if code == 0
                    or (code == -1 and np.fmax.reduce(table.values[rows, index]) < MAX_ORDINAL_VALUE)
                ]
                if len(code_indices := np.setdiff1d(indices[columns], exempt_indices).astype(np.intp)):
                    names_by_code.setdefault(code, set()).update(
                        table.header[index] for index in code_indices
                    )
                    joined.notes.append(_describe_code(tables[table_index], code, code_indices))
                    masked_table = _mask_code(tables[table_index].table, code, code_indices)
                    tables[table_index] = AlignedTable(masked_table, rows)
    return names_by_code


def list_feature_codes(
    names_by_code: Mapping[float, set[str]], features: FeatureMatrixBuilder
) -> tuple[float, ...]:
    """Return the codes that occurred in a feature, since only those concern the features of new samples."""
    prefixes = ["", *(f"{source}:" for source in features.sources)]
    return tuple(
        code
        for code, names in sorted(names_by_code.items())
        if not {prefix + name for prefix in prefixes for name in names}.isdisjoint(features.names)
    )


def mask_training_codes(
    frame: pd.DataFrame, exemptions: Mapping[str, Collection[str]], notes: list[str]
) -> pd.DataFrame:
    """Return the new samples ``frame`` with NaN for the codes that the training cohort rules out."""
    values = frame.to_numpy()
    is_code = flag_code_cells(values, list(frame.columns), exemptions)
    if not is_code.any():
        return frame
    codes = format_list(map(number_to_text, np.unique(values[is_code]).tolist()))
    notes.append(
        f"Read {format_count(int(is_code.sum()), 'cell')} of {codes} as missing, since the training values "
        f"rule that out: {format_list(frame.columns[is_code.any(axis=0)])}."
    )
    return frame.mask(is_code)


def are_blanks_zero_counts(features: FeatureMatrixBuilder, settings: InputSettings) -> bool:
    """Return whether the measurements are counts that leave each zero blank.

    Such counts reach 1 but never 0, and the rarer a feature is, the more blanks it has.
    """
    if features.sources or _declares_measurements(settings):
        return False
    block = features.blocks[0]
    indices = np.flatnonzero(~pd.Index(features.names[: block.shape[1]]).isin(features.covariates))
    counts = pd.DataFrame(block[:, indices[:: block.size // _MAX_SAMPLED_CELLS + 1]])
    blank_fractions = counts.isna().mean()
    if len(indices) < _MIN_COUNT_FEATURES or blank_fractions.mean() <= _MIN_BLANK_FRACTION:
        return False
    if counts.min().min() != 1 or counts.max().max() < _MIN_LARGEST_COUNT or (counts % 1 > 0).any(axis=None):
        return False
    summary = pd.DataFrame({"blank": blank_fractions, "mean": counts.mean()}).dropna()
    return bool(summary.rank().corr().to_numpy()[0, 1] < _MAX_BLANK_CORRELATION)


def _declares_measurements(settings: InputSettings) -> bool:
    return any(entry.rpartition("=")[2] == "measurements" for entry in settings.values)


def _find_indices(table: Table, names: Sequence[str | None]) -> list[int]:
    return [index for name in names if name for index in find_column_indices(table, name)]


def _describe_code(aligned_table: AlignedTable, code: float, indices: np.ndarray) -> str:
    table, rows = aligned_table
    cell_count = int((take_submatrix(table.values, rows, indices) == code).sum())
    return (
        f"{table.source}: read {format_count(cell_count, 'cell')} of {number_to_text(code)} as missing, "
        f"given the other values of {format_list(table.header[index] for index in indices)}."
    )


def _mask_code(table: Table, code: float, indices: np.ndarray) -> Table:
    is_code = (table.values == code) & np.isin(np.arange(len(table.header)), indices)
    cells = table.text_cells
    kinds = np.where(is_code[cells.rows, cells.columns], CellKind.MISSING, cells.kinds)
    return replace(
        table,
        values=np.where(is_code, np.nan, table.values),
        text_cells=cells._replace(kinds=kinds.astype(cells.kinds.dtype)),
    )
