"""Align a cohort's matrices and sample sheets by sample ID."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ...utils.exceptions import EnnsError
from ...utils.formatting import format_count, format_list, format_suggestion, quote_name, quote_shell_argument
from ..findings import Finding
from ..formats.geo import strip_geo_affixes
from ..names import deduplicate_names, find_glob_matches, normalize_ids, normalize_label
from ..table import Column, Table
from .base_ids import BASE_ID_COLUMN, extract_base_ids
from .id_matching import SUBSTRING_MATCH, find_inexact_matches
from .sample_ids import check_unique_ids, has_only_row_numbers, match_ids, to_id_key_set


class AlignedTable(NamedTuple):
    """A table and its row index for each sample of the cohort."""

    table: Table
    rows: np.ndarray

    def get_column(self, index: int) -> Column:
        return self.table.get_column(index, self.rows)

    @property
    def absent_mask(self) -> np.ndarray:
        """Mask of the samples that are absent from the table's file."""
        return self.rows >= self.table.n_rows - self.table.padded_row_count

    def pad_absent_samples(self, ids: list[str]) -> AlignedTable:
        """Add empty rows for ``ids``, assigned first to the -1 entries of ``rows`` and then appended."""
        rows = np.pad(self.rows, (0, len(ids) - int((self.rows < 0).sum())), constant_values=-1)
        rows[rows < 0] = self.table.n_rows + np.arange(len(ids))
        return AlignedTable(self.table.pad_samples(ids), rows) if ids else self


def find_column_indices(table: Table, name: str) -> list[int]:
    """Return the indices of the columns named ``name``, ignoring GEO affixes in GEO tables."""
    is_geo = "geo_accession" in table.header[:5] or "characteristics_ch1" in table.header[:50]
    return table.find_columns(name) or (table.find_columns(strip_geo_affixes(name)) if is_geo else [])


def _coalesce_columns(column: Column, other: Column, mask: np.ndarray) -> Column:
    """Return ``column`` with the cells of ``other`` where ``mask`` is true."""
    return replace(
        column,
        numbers=np.where(mask, other.numbers, column.numbers),
        raw_texts=np.where(mask, other.raw_texts, column.raw_texts),
        kinds=np.where(mask, other.kinds, column.kinds),
    )


@dataclass
class JoinedTables:
    """Matrices and sample sheets aligned to the same samples. Methods modify the object in place."""

    matrices: list[AlignedTable]
    #: Searched in this order, and before the matrices.
    sheets: list[AlignedTable] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[Finding] = field(default_factory=list)
    exact_ids: bool = False

    @classmethod
    def from_matrix(cls, matrix: Table, exact_ids: bool) -> JoinedTables:
        rows = np.arange(matrix.n_rows)
        sheets = [AlignedTable(matrix.annotation, rows)] if matrix.annotation else []
        return cls([AlignedTable(matrix, rows)], sheets, list(matrix.notes), list(matrix.warnings), exact_ids)

    @property
    def ids(self) -> list[str]:
        table, rows = self.matrices[0]
        return [table.ids[row] if table.ids else str(row + 1) for row in rows]

    @property
    def source_description(self) -> str:
        return " and ".join(
            dict.fromkeys(aligned_table.table.source for aligned_table in (*self.sheets, *self.matrices))
        )

    @property
    def id_column_name(self) -> str:
        """The column name that refers to the sample IDs in a sample filter."""
        column = self.find_column("sample")
        return "sample" if column is None or column.texts == self.ids else "id"

    def rename_samples(self, ids: list[str]) -> None:
        table, rows = self.matrices[0]
        id_by_row = dict(zip(rows.tolist(), ids, strict=True))
        renamed_ids = [id_by_row.get(row, name) for row, name in enumerate(table.ids or ())]
        self.matrices[0] = AlignedTable(replace(table, ids=renamed_ids), rows)

    def deduplicate_group_ids(self, group: str) -> None:
        """Make the sample IDs unique if they equal the ``group`` column, where repeats are valid."""
        column = self.find_column(group)
        if column and column.raw_texts.tolist() == self.ids and "" not in self.ids:
            self.rename_samples(deduplicate_names(self.ids))

    def add_matrix(self, matrix: Table, outer_join: bool = False) -> None:
        """Join ``matrix``. With ``outer_join``, samples absent from either side get missing values there."""
        rows = self._join_outer(matrix) if outer_join else self._join_inner(matrix)
        absent_ids = [name for name, row in zip(self.ids, rows, strict=True) if row < 0]
        self.matrices.append(AlignedTable(matrix, rows).pad_absent_samples(absent_ids))
        if matrix.annotation:
            self.sheets.append(AlignedTable(matrix.annotation, rows).pad_absent_samples(absent_ids))

    def add_sheet(self, sheet: Table, key_column: Column | None = None) -> None:
        """Inner-join ``sheet``, matching its IDs to ``key_column`` if given, or else to the sample IDs."""
        rows = self._join_inner(sheet, key_column)
        self.sheets.insert(0, AlignedTable(sheet, rows))

    def add_positional_labels(self, labels: Table) -> None:
        matrix, rows = self.matrices[0]
        if labels.n_rows != matrix.n_rows:
            raise EnnsError(
                f"{labels.source} has {format_count(labels.n_rows, 'label')}, but {matrix.source} has "
                f"{format_count(matrix.n_rows, 'sample')}. CLS labels go by position: use the file made for "
                "this matrix."
            )
        self.notes += labels.notes
        self.warnings += labels.warnings
        self.sheets.insert(0, AlignedTable(labels, rows))

    def keep_samples(self, keep_mask: np.ndarray, reason: str) -> None:
        """Drop the samples where ``keep_mask`` is false, and add a note that gives ``reason``."""
        dropped_ids = [name for name, keep in zip(self.ids, keep_mask, strict=True) if not keep]
        if dropped_ids:
            self.notes.append(
                f"Left out {format_count(len(dropped_ids), 'sample')} {reason}: {format_list(dropped_ids)}."
            )
            self.matrices = [AlignedTable(table, rows[keep_mask]) for table, rows in self.matrices]
            self.sheets = [AlignedTable(table, rows[keep_mask]) for table, rows in self.sheets]

    def apply_filter(self, rule: str, keep: bool) -> str:
        """Apply ``COLUMN=VALUE,VALUE``, and return the column's name."""
        flag = "--keep-samples" if keep else "--drop-samples"
        name, _, value_list = rule.partition("=")
        matrix = self.matrices[0].table
        if self.find_column(name) is None and normalize_label(name) in ("id", "sample"):
            texts, source = self.ids, matrix.source
        else:
            column = self.require_column(name, flag)
            texts, source = column.texts, column.table.source
        levels = sorted({normalize_label(text) for text in texts})
        matched_levels: set[str] = set()
        for value in [value_list] if normalize_label(value_list) in levels else value_list.split(","):
            level_indices = find_glob_matches(normalize_label(value), levels)
            if not level_indices and keep:
                raise EnnsError(
                    f"{source}: {flag} names {quote_name(value)}, which no sample has in {quote_name(name)}."
                    f"{format_suggestion(value, texts)} Its values are {format_list(sorted(set(texts)), 10)}."
                )
            if not level_indices:
                self.notes.append(
                    f"No sample has {quote_name(value)} in "
                    f"{quote_name(name)}.{format_suggestion(value, texts)}"
                )
            matched_levels.update(levels[index] for index in level_indices)
        keep_mask = np.array([(normalize_label(text) in matched_levels) == keep for text in texts])
        if not keep_mask.any():
            raise EnnsError(f"{source}: {flag} {quote_name(rule)} leaves no sample. Loosen it.")
        self.keep_samples(keep_mask, f"by {flag} {quote_name(rule)}")
        return name

    def find_column(self, name: str) -> Column | None:
        """Return the first column named ``name``, filling in absent samples from later tables, or None."""
        column, absent_mask = None, np.ones(0, dtype=bool)
        for aligned_table in (*self.sheets, *self.matrices):
            indices = find_column_indices(aligned_table.table, name)
            if any(
                aligned_table.get_column(index).texts != aligned_table.get_column(indices[0]).texts
                for index in indices[1:]
            ):
                raise EnnsError(
                    f"{aligned_table.table.source} has {quote_name(name)} {len(indices)} times, with "
                    "different values. Export it again with only one."
                )
            if not indices:
                continue
            if column is None:
                column, absent_mask = aligned_table.get_column(indices[0]), aligned_table.absent_mask
            else:
                column = _coalesce_columns(column, aligned_table.get_column(indices[0]), absent_mask)
                absent_mask = absent_mask & aligned_table.absent_mask
            if not absent_mask.any():
                break
        return column

    def require_column(self, name: str, flag: str) -> Column:
        """Return the column named ``name``, or raise an ``EnnsError`` that names ``flag``."""
        if (column := self.find_column(name)) is None:
            available_names = [
                header
                for aligned_table in (*self.sheets, *self.matrices)
                for header in aligned_table.table.header
            ]
            advice = (
                format_suggestion(name, available_names)
                or f" The first columns are {format_list(available_names, 8)}."
            )
            raise EnnsError(
                f"{flag} names {quote_name(name)}, which is not in {self.source_description}.{advice}"
            )
        return column

    def _join_inner(self, other: Table, key_column: Column | None = None) -> np.ndarray:
        """Keep the samples that are also in ``other``, and return their row indices in ``other``."""
        rows, other_ids = self._match_rows(other, key_column), other.ids or []
        self.keep_samples(rows >= 0, f"not in {other.source}")
        if unmatched_rows := sorted(set(range(other.n_rows)) - set(rows.tolist())):
            self.notes.append(
                f"Left out {format_count(len(unmatched_rows), 'sample')} of {other.source} not in "
                f"{' and '.join(aligned_table.table.source for aligned_table in self.matrices)}: "
                f"{format_list(other_ids[row] for row in unmatched_rows)}."
            )
        return rows[rows >= 0]

    def _join_outer(self, other: Table) -> np.ndarray:
        """Append the samples that are only in ``other``, and return each sample's row index in it, or -1."""
        rows, other_ids = self._match_rows(other), other.ids or []
        new_rows = [row for row in np.setdiff1d(np.arange(other.n_rows), rows).tolist() if other_ids[row]]
        check_unique_ids(other, np.array(new_rows, dtype=np.intp))
        new_ids = [other_ids[row] for row in new_rows]
        self.matrices = [aligned_table.pad_absent_samples(new_ids) for aligned_table in self.matrices]
        self.sheets = [aligned_table.pad_absent_samples(new_ids) for aligned_table in self.sheets]
        return np.concatenate([rows, np.array(new_rows, dtype=np.intp)])

    def _match_rows(self, other: Table, key_column: Column | None = None) -> np.ndarray:
        """Return each sample's row index in ``other``, or -1."""
        matrix = self.matrices[0].table
        # Row numbers are valid IDs only if both tables have the same set.
        same_ids = to_id_key_set(matrix.ids or ()) == to_id_key_set(other.ids or ())
        for table in (other,) if key_column else (matrix, other):
            if table.ids is None or (has_only_row_numbers(table) and not same_ids):
                raise EnnsError(
                    f"{table.source} has no sample ids, and tables are never joined by position. Add a "
                    "column of ids, or name it with --id-column."
                )
        ids, other_ids = key_column.raw_texts.tolist() if key_column else self.ids, other.ids or []
        rows, normalized_count = match_ids(ids, other)
        method_note = (
            f" ({normalized_count:,} apart from letter case, punctuation or leading zeros)"
            if normalized_count
            else ""
        )
        if rows.max() < 0 and not self.exact_ids:
            rows, method_note = self._match_inexact_ids(ids, other, allow_rename=key_column is None)
        is_matched = rows >= 0
        if not is_matched.any():
            raise EnnsError(
                f"{matrix.source} and {other.source} have no sample ids in common: one has "
                f"{format_list(ids, 3)}, the other {format_list(other_ids, 3)}. If other columns hold the "
                "ids, name them with --id-column and --labels-id-column."
            )
        self.warnings += other.warnings
        key_description = (
            f"{quote_name(key_column.name)} of {key_column.table.source}" if key_column else "id"
        )
        self.notes += [
            *other.notes,
            f"Matched {format_count(int(is_matched.sum()), 'sample')} by {key_description} in "
            f"{other.source}{method_note}.",
        ]
        return rows

    def _match_inexact_ids(self, ids: list[str], other: Table, allow_rename: bool) -> tuple[np.ndarray, str]:
        """Return each ID's row index in ``other`` by inexact matching, and a note on the method."""
        other_ids, rows = other.ids or [], np.full(len(ids), -1)
        other_keys = normalize_ids(other_ids)
        row_by_key = {key: row for row, key in enumerate(other_keys) if key}
        if not (candidates := find_inexact_matches(normalize_ids(ids), row_by_key)):
            return rows, ""
        matrix, (matches, *_) = self.matrices[0].table, candidates
        if len(candidates) > 1:
            advice = (
                f" To read one kind, pass --value-column {quote_shell_argument(matches.pattern)}."
                * matrix.is_transposed
            )
            if set(normalize_ids(extract_base_ids(ids))) & set(other_keys):
                advice += (
                    " If they are repeats of one sample, pass --group "
                    f"{quote_shell_argument(BASE_ID_COLUMN)}."
                )
            raise EnnsError(
                f"{matrix.source} has several entries for each sample of {other.source}, such as "
                f"{format_list(ids[min(candidate.ids)] for candidate in candidates)}.{advice} A sample "
                "sheet may also list each by its full name."
            )
        matched_keys = set(matches.ids.values())
        check_unique_ids(
            replace(other, ids=other_keys), np.flatnonzero([key in matched_keys for key in other_keys])
        )
        rows[list(matches.ids)] = [row_by_key[key] for key in matches.ids.values()]
        first_index = min(matches.ids)
        example = f"{quote_name(ids[first_index])} is {quote_name(other_ids[rows[first_index]])}"
        method_note = f", {matches.method} ({example}; --exact-ids forbids this)"
        if (
            allow_rename
            and matches.method == SUBSTRING_MATCH
            and len(other_ids[rows[first_index]]) < len(ids[first_index])
        ):
            self.rename_samples(
                [name if row < 0 else other_ids[row] for name, row in zip(ids, rows, strict=True)]
            )
        return rows, method_note
