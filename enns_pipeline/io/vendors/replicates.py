"""Averaging of technical replicates: one sample measured in several wells or injections."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd

from ...config import InputSettings
from ...utils.formatting import format_count, quote_name
from ..names import is_person_name
from ..table import CellKind, Table, TextCells
from .profiles import OCCASION_COLUMNS

_WELL_COLUMNS = "well|well position|well id|well number|hole"
#: These names may also denote an anatomical site, so the cells must match ``_WELL``.
_LOCATION_COLUMNS = "location|position|pos|address"
_INJECTION_COLUMNS = "injection order|injection number|injection id|technical replicate|tech rep"
#: Acquisition metadata, which differs between any two replicates.
_ACQUISITION_COLUMNS = "measurement time|acquisition *|*retention time|run time|*timestamp|replicate|rep"
_WELL = re.compile(r"\b[A-Pa-p]\d\d?\b")


def find_well_columns(table: Table) -> list[int]:
    """Return the indices of the columns that identify each row's well or injection."""
    locations = table.match_columns(_LOCATION_COLUMNS)
    well_columns = [index for index in locations if _are_wells(table.factorize_column(index)[1][:50])]
    return [*table.match_columns(f"{_WELL_COLUMNS}|{_INJECTION_COLUMNS}"), *well_columns]


def _are_wells(cells: list[str]) -> bool:
    return len(cells) > 2 and all(map(_WELL.search, cells))


def group_replicates(
    sheet: Table, id_codes: np.ndarray, settings: InputSettings, assume_replicates: bool
) -> np.ndarray:
    """Return one code per group of rows to average, among rows with equal ``id_codes``.

    Rows are grouped only if ``assume_replicates`` or ``settings.average_replicates`` is set or ``sheet`` has
    a well column. Rows whose label differs are never grouped, and those whose visit differs only with
    ``settings.average_replicates``.
    """
    row_indices = np.arange(sheet.n_rows)
    if not (assume_replicates or settings.average_replicates or find_well_columns(sheet)):
        return row_indices
    distinguishing_columns = sheet.find_columns(
        settings.target, settings.event, settings.group, "sample type"
    )
    if not settings.average_replicates:
        occasions = set(sheet.match_columns(OCCASION_COLUMNS)) - set(
            sheet.match_columns(_ACQUISITION_COLUMNS)
        )
        distinguishing_columns += occasions
    codes = pd.DataFrame(
        {index: sheet.factorize_column(index)[0] for index in distinguishing_columns}, index=row_indices
    )
    has_conflict = (
        (codes.groupby(id_codes).transform("nunique") > 1).any(axis=1).to_numpy()
        if distinguishing_columns
        else False
    )
    return np.asarray(pd.factorize(np.where(has_conflict, -1 - row_indices, id_codes))[0])


def average_replicate_samples(table: Table, settings: InputSettings) -> Table:
    """Average the technical replicates of ``table`` (samples in rows), which are rows with the same id."""
    ids = table.ids or []
    if len(set(ids) - {""}) == len(ids) - ids.count(""):
        return table
    id_codes = pd.factorize(np.array([name or row for row, name in enumerate(ids)], dtype=object))[0]
    sheet = table.annotation if table.annotation and table.id_column_index is None else table
    forced_codes = group_replicates(
        sheet, id_codes, settings.model_copy(update={"average_replicates": True}), True
    )
    table = replace(
        table, replicated_ids=frozenset(compress(ids, np.bincount(forced_codes)[forced_codes] > 1))
    )
    id_name = "" if table.id_column_index is None else table.header[table.id_column_index]
    if not settings.average_replicates and (is_person_name(id_name) or id_name == settings.group):
        return table
    group_codes = group_replicates(
        sheet, id_codes, settings, bool(table.vendor and table.vendor.has_replicates)
    )
    if group_codes.max() + 1 == len(ids):
        return table
    first_rows = np.unique(group_codes, return_index=True)[1]
    averaged = replace(
        average_rows(table, group_codes),
        annotation=table.annotation and table.annotation.select_cells(first_rows),
    )
    return averaged.add_notes(describe_averaging(table.source, group_codes, [ids[row] for row in first_rows]))


def describe_averaging(source: str, group_codes: np.ndarray, names: Sequence[str]) -> str:
    sizes = np.bincount(group_codes)
    return (
        f"Averaged {format_count(int(sizes[sizes > 1].sum()), 'technical replicate')} in {source}, in "
        f"{format_count(int((sizes > 1).sum()), 'set')} such as the {sizes.max()} of "
        f"{quote_name(names[int(sizes.argmax())])}."
    )


def average_rows(table: Table, group_codes: np.ndarray) -> Table:
    """Return one row per group. ``group_codes`` are numbered in order of first appearance.

    Each cell is the mean of the replicates with an unflagged number. If there is none, it is the first
    non-missing cell, so a feature is undetected only if no replicate detected it.
    """
    first_rows, text_cells = np.unique(group_codes, return_index=True)[1], table.text_cells
    unflagged = table.values.copy()
    flagged = text_cells.select(text_cells.kinds == CellKind.FLAGGED)
    unflagged[flagged.rows, flagged.columns] = np.nan
    order = np.argsort(group_codes, kind="stable")
    starts, unflagged = np.searchsorted(group_codes[order], np.arange(len(first_rows))), unflagged[order]
    minima, maxima = np.fmin.reduceat(unflagged, starts), np.fmax.reduceat(unflagged, starts)
    counts = np.add.reduceat(~np.isnan(unflagged), starts, dtype=np.intp)
    means = np.add.reduceat(np.where(np.isnan(unflagged), 0, unflagged), starts) / np.maximum(counts, 1)
    # Rounding can make the mean of equal numbers differ from them, and some numbers are ids.
    values = np.where(maxima > minima, means, minima)

    lacks_number = np.isnan(values[group_codes[text_cells.rows], text_cells.columns])
    text_cells = text_cells.select(
        np.where(text_cells.kinds == CellKind.NUMBER, np.isin(text_cells.rows, first_rows), lacks_number)
    )
    text_cells = text_cells.select(np.lexsort((text_cells.rows, text_cells.kinds == CellKind.MISSING)))
    text_cells = text_cells.select(
        np.unique(group_codes[text_cells.rows] * len(table.header) + text_cells.columns, return_index=True)[1]
    )
    values[group_codes[text_cells.rows], text_cells.columns] = table.values[
        text_cells.rows, text_cells.columns
    ]
    return replace(
        table.select_cells(first_rows),
        values=values,
        text_cells=TextCells(group_codes[text_cells.rows], *text_cells[1:]),
    )
