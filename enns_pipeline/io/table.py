"""The ``Table`` that every format reader returns, with its column and text cell types."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from ..utils.formatting import quote_name
from .findings import Finding
from .names import clean_text, is_date, number_to_text
from .vendors.profiles import VendorProfile, match_names

EDGE_COLUMN_COUNT = 100


class CellKind(IntEnum):
    NUMBER = 0
    TEXT = 1
    MISSING = 2
    #: Such as "none" or "-": missing in a numeric column, but possibly a class in a label column.
    AMBIGUOUS = 3
    #: Such as "<LOD": missing because the value is below the detection limit.
    UNDETECTED = 4
    #: Such as "*6.3", "<0.5" or "> ULOQ": a measurement, with a value if it includes a number. In a text
    #: column it is treated as text.
    FLAGGED = 5


class TextCells(NamedTuple):
    """Sparse storage, in coordinate format, of non-numeric cells and all cells of possible id columns."""

    rows: np.ndarray
    columns: np.ndarray
    texts: np.ndarray
    kinds: np.ndarray

    @classmethod
    def concatenate(cls, parts: Sequence[TextCells] = ()) -> TextCells:
        empty = cls(np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0, object), np.empty(0, np.int8))
        return cls(*(np.concatenate(arrays) for arrays in zip(empty, *parts, strict=True)))

    def select(self, indexer: np.ndarray) -> TextCells:
        return TextCells(*(array[indexer] for array in self))


class ColumnMetadata(NamedTuple):
    """Per-column metadata from the rows around the header, held until the sample axis is known."""

    #: One row per table column, or None if only the first data column is known.
    sheet: Table | None
    #: True for the columns that annotate the rows.
    is_annotation: np.ndarray
    #: False if some of the ``is_annotation`` columns may be measurements.
    is_certain: bool
    #: False if no row identifies the columns.
    has_names: bool

    def select_columns(self, columns: np.ndarray) -> ColumnMetadata:
        sheet = self.sheet and self.sheet.select_cells(columns)
        return self._replace(sheet=sheet, is_annotation=self.is_annotation[columns])


@dataclass(frozen=True, eq=False)
class Column:
    """One column of a table, restricted to ``rows``."""

    table: Table
    index: int
    rows: np.ndarray
    numbers: np.ndarray
    raw_texts: np.ndarray
    kinds: np.ndarray

    @property
    def name(self) -> str:
        return self.table.header[self.index]

    @property
    def texts(self) -> list[str]:
        """The cells as text in a format-independent form, with "" for unambiguously missing cells."""
        cells = zip(self.numbers.tolist(), self.raw_texts, self.kinds.tolist(), strict=True)
        return [
            raw_text
            if kind in (CellKind.TEXT, CellKind.AMBIGUOUS, CellKind.FLAGGED)
            else number_to_text(number)
            for number, raw_text, kind in cells
        ]

    def format_location(self, index: int) -> str:
        return self.table.format_location(int(self.rows[index]), self.index)


@dataclass(frozen=True, eq=False)
class Table:
    """A header and a matrix of cells. ``values`` is NaN wherever a cell is not a number."""

    source: str
    header: list[str]
    values: np.ndarray
    text_cells: TextCells = field(default_factory=TextCells.concatenate)
    #: The file line number of each row, or of each column if ``is_transposed``.
    line_numbers: np.ndarray | None = None
    line_label: str = "row"
    is_transposed: bool = False
    #: Whether the rows are known to be samples. If so, ``ids`` holds their names, if the file has any.
    has_samples_in_rows: bool = False
    ids: list[str] | None = None
    #: The index of the column that ``ids`` came from, if any.
    id_column_index: int | None = None
    #: Sample metadata stored with the matrix, aligned with its rows.
    annotation: Table | None = None
    #: Feature metadata stored with the matrix, with one row per column.
    feature_sheet: Table | None = None
    column_metadata: ColumnMetadata | None = None
    #: The ids that repeat with the same label, which ``--average-replicates`` would merge into one sample
    #: each.
    replicated_ids: frozenset[str] = frozenset()
    #: The number of trailing empty rows added for samples that occur only in another matrix.
    padded_row_count: int = 0
    #: The workbook sheet or the object that was read, if ``--sheet`` names several.
    sheet_name: str = ""
    default_target: str | None = None
    #: "rows" or "columns", if the format defines the sample axis.
    sample_axis: str | None = None
    #: The profile of the tool that exported the file.
    vendor: VendorProfile | None = None
    #: The name of the values: a long table's value column, or the pattern of a block of sample columns.
    value_name: str = ""
    #: The names of the feature metadata columns that were dropped when the table was transposed.
    feature_metadata_columns: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[Finding, ...] = ()

    @property
    def n_rows(self) -> int:
        return len(self.values)

    def add_notes(self, *notes: str) -> Self:
        return replace(self, notes=(*self.notes, *notes))

    def add_warning(self, check: str, message: str) -> Self:
        return replace(self, warnings=(*self.warnings, Finding(check, message)))

    def get_text_cells(self, column_index: int) -> TextCells:
        order, bounds = self._text_cells_by_column
        start, stop = bounds[column_index], bounds[column_index + 1]
        return self.text_cells.select(order[start:stop])

    def get_column(self, column_index: int, rows: np.ndarray | None = None) -> Column:
        """Return the values, raw texts and cell kinds of a column, for ``rows`` (default: all)."""
        numbers, text_cells = self.values[:, column_index], self.get_text_cells(column_index)
        kinds = np.where(np.isnan(numbers), CellKind.MISSING, CellKind.NUMBER)
        kinds[text_cells.rows] = text_cells.kinds
        raw_texts = np.full(self.n_rows, "", dtype=object)
        raw_texts[text_cells.rows] = text_cells.texts
        if _are_flags_categorical(kinds, raw_texts):
            numbers = np.full(self.n_rows, np.nan)
            kinds[kinds == CellKind.FLAGGED] = CellKind.TEXT
        lacks_text = (kinds == CellKind.NUMBER) & (raw_texts == "")
        raw_texts[lacks_text] = [number_to_text(number) for number in numbers[lacks_text].tolist()]
        rows = np.arange(self.n_rows) if rows is None else rows
        return Column(self, column_index, rows, numbers[rows], raw_texts[rows], kinds[rows])

    def factorize_column(self, column_index: int) -> tuple[np.ndarray, list[str]]:
        """Return each row's code (-1 if missing) and the distinct cells of the column as text."""
        text_cells = self.get_text_cells(column_index)
        text_cells = text_cells.select(~np.isin(text_cells.kinds, (CellKind.MISSING, CellKind.UNDETECTED)))
        numbers = self.values[:, column_index].copy()
        numbers[text_cells.rows] = np.nan
        codes, unique_numbers = pd.factorize(numbers)
        text_codes, unique_texts = pd.factorize(text_cells.texts)
        codes[text_cells.rows] = text_codes + len(unique_numbers)
        return codes, [*map(number_to_text, unique_numbers.tolist()), *unique_texts]

    def count_text_cells(self, rows: np.ndarray | None = None) -> np.ndarray:
        """Return the number of ``CellKind.TEXT`` cells per column, within ``rows`` (default: all)."""
        mask = self.text_cells.kinds == CellKind.TEXT
        if rows is not None:
            mask &= np.isin(self.text_cells.rows, rows, kind="table")
        return np.bincount(self.text_cells.columns[mask], minlength=len(self.header))

    def flag_numeric_columns(self) -> np.ndarray:
        """Return the mask of the columns with more numbers than texts."""
        return np.asarray((~np.isnan(self.values)).sum(axis=0) > self.count_text_cells())

    def flag_text_columns(self) -> np.ndarray:
        """Return the mask of the columns with text in most rows."""
        return 2 * self.count_text_cells() > self.n_rows

    def find_nonempty_rows(self) -> np.ndarray:
        # Checking a few columns first resolves most rows.
        is_nonempty = ~np.isnan(self.values[:, :: len(self.header) // 8 + 1]).all(axis=1)
        is_nonempty[self.text_cells.rows[self.text_cells.texts != ""]] = True
        is_nonempty[~is_nonempty] = ~np.isnan(self.values[~is_nonempty]).all(axis=1)
        return np.flatnonzero(is_nonempty)

    def get_edge_columns(self) -> list[int]:
        """Return the first and last ``EDGE_COLUMN_COUNT`` column indices, where ids and annotation occur."""
        width = len(self.header)
        return [
            *range(min(EDGE_COLUMN_COUNT, width)),
            *range(max(EDGE_COLUMN_COUNT, width - EDGE_COLUMN_COUNT), width),
        ]

    def find_columns(self, *names: str | None) -> list[int]:
        """Return the indices of the columns with any of ``names``, skipping the names that are unset."""
        return [index for name in names if name for index in find_name_indices(name, self.header)]

    def match_columns(self, pattern: str) -> list[int]:
        """Return the indices of the edge columns that match the ``match_names`` pattern, best first."""
        indices = self.get_edge_columns()
        return [indices[i] for i in match_names(pattern, [self.header[index] for index in indices])]

    def match_column(self, pattern: str) -> int | None:
        return next(iter(self.match_columns(pattern)), None)

    def format_location(self, row: int, column: int) -> str:
        """Format a cell's location in the source file for a message."""
        name, sample = quote_name(self.header[column]), quote_name(self.ids[row]) if self.ids else None
        if self.is_transposed:
            line = "" if self.line_numbers is None else f"{self.line_label} {self.line_numbers[column]:,}, "
            return f"{self.source}, {line}{name}, " + (f"sample {sample}" if sample else f"sample {row + 1}")
        location = f"{self.source}, {self.format_row_location(row)}, column {name}"
        return location + (f", sample {sample}" if sample else "")

    def format_row_location(self, row: int) -> str:
        if self.is_transposed:
            return f"sample column {row + 1:,}"
        if self.line_numbers is None:
            return f"row {row + 1:,}"
        return f"{self.line_label} {self.line_numbers[row]:,}"

    def select_cells(self, rows: np.ndarray | None = None, columns: np.ndarray | None = None) -> Self:
        """Return the subtable of ``rows`` and ``columns`` (default: all), given in file order."""
        rows = np.arange(self.n_rows) if rows is None else rows
        columns = np.arange(len(self.header)) if columns is None else columns
        new_rows = invert_indices(rows, self.n_rows)[self.text_cells.rows]
        new_columns = invert_indices(columns, len(self.header))[self.text_cells.columns]
        text_cells = TextCells(new_rows, new_columns, self.text_cells.texts, self.text_cells.kinds)
        return replace(
            self,
            header=[self.header[column] for column in columns.tolist()],
            values=take_submatrix(self.values, rows, columns),
            text_cells=text_cells.select((new_rows >= 0) & (new_columns >= 0)),
            line_numbers=None
            if self.line_numbers is None
            else self.line_numbers[columns if self.is_transposed else rows],
            ids=None if self.ids is None else [self.ids[row] for row in rows],
            column_metadata=self.column_metadata and self.column_metadata.select_columns(columns),
        )

    def select_with_metadata(
        self, samples: np.ndarray | None = None, features: np.ndarray | None = None
    ) -> Self:
        """Apply ``select_cells`` to a table with samples in rows, and to its sample and feature metadata."""
        return replace(
            self.select_cells(samples, features),
            annotation=self.annotation and self.annotation.select_cells(samples),
            feature_sheet=self.feature_sheet and self.feature_sheet.select_cells(features),
        )

    def fill_text_cells(self, rows: np.ndarray, column_index: int, text: str, kind: CellKind) -> Self:
        """Return the table with ``text`` in ``rows`` of a column."""
        cells = self.text_cells
        other_cells = cells.select((cells.columns != column_index) | ~np.isin(cells.rows, rows))
        fields = (np.full(len(rows), cell) for cell in (column_index, np.array(text, object), kind))
        return replace(self, text_cells=TextCells.concatenate([other_cells, TextCells(rows, *fields)]))

    def pad_samples(self, ids: list[str]) -> Self:
        """Return the table with an all-NaN row appended for each of ``ids``."""
        values = np.pad(self.values, ((0, len(ids)), (0, 0)), constant_values=np.nan)
        line_numbers = (
            self.line_numbers
            if self.line_numbers is None or self.is_transposed
            else np.pad(self.line_numbers, (0, len(ids)))
        )
        all_ids = None if self.ids is None else [*self.ids, *ids]
        return replace(
            self,
            values=values,
            line_numbers=line_numbers,
            ids=all_ids,
            padded_row_count=self.padded_row_count + len(ids),
        )

    def transpose(self, name_column: int, sample_columns: np.ndarray) -> Self:
        """Return the table with ``sample_columns`` as rows and the cells of ``name_column`` as the header."""
        selected = self.select_cells(columns=sample_columns)
        return replace(
            selected,
            header=self.get_column(name_column).raw_texts.tolist(),
            values=selected.values.T,
            text_cells=selected.text_cells._replace(
                rows=selected.text_cells.columns, columns=selected.text_cells.rows
            ),
            is_transposed=True,
            has_samples_in_rows=True,
            ids=selected.header,
            column_metadata=None,
        )

    @cached_property
    def _text_cells_by_column(self) -> tuple[np.ndarray, np.ndarray]:
        order = np.argsort(self.text_cells.columns, kind="stable")
        return order, np.searchsorted(self.text_cells.columns[order], np.arange(len(self.header) + 1))


def _are_flags_categorical(kinds: np.ndarray, raw_texts: np.ndarray) -> bool:
    """Return whether the flagged cells of a column without plain numbers are categories.

    Examples are "not detected" with "detected", and "<40" with ">40".
    """
    flags = set(raw_texts[kinds == CellKind.FLAGGED])
    if not flags or (kinds == CellKind.NUMBER).any():
        return False
    are_bands = len(flags) > 1 and any(flag.startswith((">", "≥")) for flag in flags)
    return are_bands or any(map(is_date, flags)) or bool((kinds == CellKind.TEXT).any())


def find_name_indices(name: str, names: list[str]) -> list[int]:
    """Return the indices of ``name`` in ``names``, ignoring case only if there is no exact match."""
    key = clean_text(name)
    if key in names:
        return [index for index, candidate in enumerate(names) if candidate == key]
    key = key.casefold()
    if key not in "\n".join(names).casefold():
        return []
    return [index for index, candidate in enumerate(names) if candidate.casefold() == key]


def take_submatrix(values: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return ``values[rows][:, columns]``, without a copy if the indices are consecutive."""
    row_index, column_index = _to_slice(rows), _to_slice(columns)
    if isinstance(row_index, slice) or isinstance(column_index, slice):
        return values[row_index, column_index]
    if values.strides[0] < values.strides[1]:
        return values.T[np.ix_(columns, rows)].T
    return values[np.ix_(rows, columns)]


def _to_slice(indices: np.ndarray) -> slice | np.ndarray:
    if len(indices) and (np.diff(indices) == 1).all():
        return slice(indices[0], indices[-1] + 1)
    return indices


def invert_indices(selected_indices: np.ndarray, size: int) -> np.ndarray:
    """Map each index in ``range(size)`` to its index in ``selected_indices``, or to -1 if it is absent."""
    inverse = np.full(size, -1)
    inverse[selected_indices] = np.arange(len(selected_indices))
    return inverse
