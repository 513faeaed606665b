"""Detect the sample ID column and match IDs between tables."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...config import InputSettings
from ...utils.exceptions import EnnsError
from ...utils.formatting import format_list, quote_name, quote_shell_argument
from ..column_roles import ColumnRole, infer_column_role, is_row_number
from ..formats.numbers import is_number
from ..names import (
    find_glob_matches,
    has_id_suffix,
    is_annotation_name,
    is_date,
    is_id_name,
    is_person_name,
    is_sample_name,
    normalize_ids,
)
from ..table import CellKind, Column, Table
from ..vendors.profiles import FEATURE_COLUMNS, match_names
from ..vendors.replicates import find_well_columns
from .id_matching import find_inexact_matches, is_row_numbering

_MAX_ID_CANDIDATES = 40
_MIN_SAMPLES = 4
_MAX_AMBIGUOUS_COLUMNS = 5
_ROW_NUMBER_WEIGHT = 0.2
_UNNAMED_HEADERS = ("", "unnamed: 0", "x", "index", "rownames", "row.names", "...1")


def find_id_candidates(table: Table) -> list[Column]:
    """Return the text columns, and the integer columns that come first or have an ID-like name."""
    text_indices = np.flatnonzero(table.flag_text_columns())[:_MAX_ID_CANDIDATES].tolist()
    id_name_indices = [
        index
        for index in table.get_edge_columns()
        if is_id_name(table.header[index]) or _has_suffixed_ids(table, index)
    ]
    columns = [table.get_column(index) for index in sorted({0, *text_indices, *id_name_indices})]
    return [column for column in columns if column.index in text_indices or _has_integer_ids(column)]


def is_unnamed_row_number(column: Column) -> bool:
    return column.name.casefold() in _UNNAMED_HEADERS and is_row_number(column.numbers)


def has_only_row_numbers(table: Table) -> bool:
    return table.id_column_index is not None and is_unnamed_row_number(
        table.get_column(table.id_column_index)
    )


def to_id_key_set(ids: Collection[str] | np.ndarray) -> set[str]:
    return set(normalize_ids(ids)) - {""}


def list_candidate_key_sets(table: Table) -> list[set[str]]:
    """Return the normalized IDs of each candidate ID column of a table with samples in rows."""
    columns = [column for column in find_id_candidates(table) if not is_unnamed_row_number(column)]
    key_sets = [to_id_key_set(table.ids or ()), *(to_id_key_set(column.raw_texts) for column in columns)]
    return [keys for keys in key_sets if 3 * len(keys) > table.n_rows]


@dataclass(frozen=True)
class ReferenceIds:
    """Sample IDs from another table, against which candidate IDs are scored."""

    #: Normalized IDs of each candidate ID column, and the case-folded column names of that table.
    key_sets: Sequence[set[str]] = ()
    column_names: Collection[str] = ()
    is_exact: bool = False

    def __bool__(self) -> bool:
        return any(self.key_sets)

    def count_overlap(self, names: Collection[str] | np.ndarray) -> int:
        keys = to_id_key_set(names)
        return max((len(keys & reference_keys) for reference_keys in self.key_sets), default=0)

    def score_candidates(
        self, candidates: Sequence[Collection[str] | np.ndarray], allow_row_numbers: Sequence[bool]
    ) -> list[float]:
        """Return the number of reference IDs that each candidate list matches.

        Matches between row numbers count ``_ROW_NUMBER_WEIGHT`` each where ``allow_row_numbers`` is true, and
        zero otherwise.
        """
        key_lists = [normalize_ids(names) for names in candidates]
        id_scores, row_number_scores = np.zeros(len(candidates)), np.zeros(len(candidates))
        for index, keys in enumerate(set(keys) - {""} for keys in key_lists):
            for reference_keys in self.key_sets:
                shared_keys = keys & reference_keys
                scores = (
                    row_number_scores if _are_row_numbers(shared_keys, keys, reference_keys) else id_scores
                )
                scores[index] = max(scores[index], len(shared_keys))
        if id_scores.max(initial=0) < 2 and not self.is_exact:
            for index, key_list in enumerate(key_lists):
                disjoint_sets = [
                    reference_keys
                    for reference_keys in self.key_sets
                    if reference_keys and reference_keys.isdisjoint(key_list)
                ]
                matches = [
                    match
                    for reference_keys in disjoint_sets
                    for match in find_inexact_matches(key_list, reference_keys)
                ]
                id_scores[index] = max(
                    [id_scores[index], *(len(set(match.ids.values())) for match in matches)]
                )
        weighted_scores = _ROW_NUMBER_WEIGHT * row_number_scores * np.array(allow_row_numbers, dtype=bool)
        scores = np.maximum(id_scores, weighted_scores)
        return list(scores)

    def allows_row_numbers(self, column: Column) -> bool:
        """Return whether a matrix column may hold sample IDs that are, or match, plain row numbers."""
        name, (height, width) = column.name, column.table.values.shape
        if is_sample_name(name) or is_annotation_name(name):
            return is_sample_name(name)
        if list(self.key_sets) == [to_id_key_set(column.raw_texts)] or not (
            name or is_row_number(column.numbers)
        ):
            return True
        overlap_count = self.count_overlap(column.raw_texts)
        if not is_id_name(name):
            return name.casefold() in self.column_names
        # An "ID" column may also enumerate features, unless there are too few columns for the samples.
        return not is_unnamed_row_number(column) and (
            height < width or overlap_count >= min(width, height / 2)
        )

    def allows_numeric_header(self, table: Table) -> bool:
        """Return whether the numbers in the header may be sample IDs rather than feature numbers."""
        keys, (height, width) = to_id_key_set(table.header), table.values.shape
        numbers = [int(name) for name in table.header if name.isdecimal()]
        covers_reference = any(
            5 * len(keys & reference_keys) > 4 * len(reference_keys) for reference_keys in self.key_sets
        )
        overlap_count = self.count_overlap(table.header)
        if numbers != sorted(numbers) or overlap_count == len(numbers) > _MAX_AMBIGUOUS_COLUMNS:
            return True
        has_feature_column = is_annotation_name(table.header[0]) or bool(
            match_names(FEATURE_COLUMNS, table.header[:1])
        )
        return covers_reference and (
            has_feature_column or width < height or 2 * overlap_count >= len(numbers)
        )


def assign_sample_ids(
    table: Table, settings: InputSettings, reference_ids: ReferenceIds, is_sheet: bool = False
) -> Table:
    """Return ``table``, which has samples in rows, with its sample IDs set.

    The ID column is the one named in ``settings``, else the best match for ``reference_ids``, else the most
    likely candidate.
    """
    specified_indices = table.find_columns(
        (settings.labels_id_column if is_sheet else None) or settings.id_column
    )
    target_indices = table.find_columns(settings.target)
    candidates = [column for column in find_id_candidates(table) if column.index not in target_indices]
    vendor_index = table.match_column(table.vendor.sample_column) if table.vendor else None
    column = table.get_column(specified_indices[0]) if specified_indices else None
    if column is None and reference_ids:
        ranked = sorted(
            candidates,
            key=lambda candidate: (
                candidate.index != vendor_index,
                is_unnamed_row_number(candidate),
                is_row_number(candidate.numbers) and not is_sample_name(candidate.name),
            ),
        )
        allow_row_numbers = [
            not is_unnamed_row_number(candidate) if is_sheet else reference_ids.allows_row_numbers(candidate)
            for candidate in ranked
        ]
        scores = reference_ids.score_candidates(
            [table.ids or (), *(candidate.raw_texts for candidate in ranked)], [True, *allow_row_numbers]
        )
        column = [None, *ranked][scores.index(max(scores))]
    if column is None and not table.ids:
        column = (
            _choose_id_column(candidates, settings)
            if vendor_index is None
            else table.get_column(vendor_index)
        )
    if column is None:
        return replace(table, has_samples_in_rows=True)
    return replace(
        table, has_samples_in_rows=True, ids=column.raw_texts.tolist(), id_column_index=column.index
    )


def match_ids(ids: list[str], other: Table) -> tuple[np.ndarray, int]:
    """Return each ID's row index in ``other`` (or -1), and how many matched only after ``normalize_ids``."""
    other_ids = other.ids or []
    row_by_id = {name: row for row, name in enumerate(other_ids) if name}
    id_set = set(ids)
    check_unique_ids(other, np.flatnonzero([name in id_set for name in other_ids]))
    # A normalized key must be unique in both tables to match.
    other_key_by_row = {
        row: key for row, key in enumerate(normalize_ids(other_ids)) if key and other_ids[row] not in id_set
    }
    key_by_id = {
        name: key for name, key in zip(ids, normalize_ids(ids), strict=True) if key and name not in row_by_id
    }
    other_key_counts, key_counts = Counter(other_key_by_row.values()), Counter(key_by_id.values())
    row_by_key = {
        key: row for row, key in other_key_by_row.items() if other_key_counts[key] == key_counts[key] == 1
    }
    normalized_matches = {name: row_by_key[key] for name, key in key_by_id.items() if key in row_by_key}
    return np.array(
        [row_by_id.get(name, normalized_matches.get(name, -1)) for name in ids], dtype=np.intp
    ), len(normalized_matches)


def check_unique_ids(table: Table, rows: np.ndarray, filter_column: str | None = None) -> None:
    """Raise ``EnnsError`` if a sample ID is duplicated among ``rows``.

    ``filter_column`` is the name of the ID column in ``--drop-samples``. If it is given, empty IDs are errors
    too, and the message suggests a filter.
    """
    rows_by_id: dict[str, list[int]] = {}
    for row in rows.tolist() if table.ids else ():
        rows_by_id.setdefault((table.ids or [])[row], []).append(row)
    if (blank_rows := rows_by_id.pop("", None)) and filter_column:
        raise EnnsError(
            f"{table.source}, {table.format_row_location(blank_rows[0])} has no sample id. To leave it "
            f"out, pass --drop-samples '{filter_column}='."
        )
    if not (duplicate_ids := [name for name, id_rows in rows_by_id.items() if len(id_rows) > 1]):
        return
    first, second = (table.format_row_location(row) for row in rows_by_id[duplicate_ids[0]][:2])
    others_note = f" (and likewise {format_list(duplicate_ids[1:], 10)})" if duplicate_ids[1:] else ""
    suggestions = []
    if duplicate_ids[0] in table.replicated_ids:
        suggestions.append("If they are technical replicates, pass --average-replicates.")
    if filter_column and table.id_column_index is not None and table.header[table.id_column_index]:
        id_column = quote_shell_argument(table.header[table.id_column_index])
        suggestions.append(f"If they are one patient's samples, pass --group {id_column}.")
    if (
        filter_column
        and 2 * len(duplicate_ids) < len(rows_by_id)
        and len(duplicate_ids) <= _MAX_ID_CANDIDATES
    ):
        rule = quote_shell_argument(f"{filter_column}={','.join(duplicate_ids)}")
        suggestions.append(f"To leave out both, pass --drop-samples {rule}.")
    advice = " ".join(suggestions) or "Name ids that tell them apart, with --id-column or --labels-id-column."
    raise EnnsError(
        f"{table.source}: duplicate sample id {quote_name(duplicate_ids[0])}, in {first} and "
        f"{second}{others_note}. {advice}"
    )


def _are_row_numbers(shared_keys: set[str], *key_sets: set[str]) -> bool:
    """Return whether ``shared_keys`` are all numeric and the numeric keys of one set are row numbers.

    Non-numeric keys are ignored, since a header also contains other names.
    """
    are_numbers = bool(shared_keys) and all(map(str.isdecimal, shared_keys))
    return are_numbers and any(
        is_row_numbering([key for key in keys if key.isdecimal()]) for keys in key_sets
    )


def _has_suffixed_ids(table: Table, index: int) -> bool:
    """Return whether a column of numbers has a name such as PID, and the values of IDs."""
    rows = np.arange(table.n_rows)
    return (
        has_id_suffix(table.header[index])
        and infer_column_role(table, index, rows, False) is ColumnRole.IDENTIFIER
    )


def _has_integer_ids(column: Column) -> bool:
    numbers = column.numbers[column.kinds == CellKind.NUMBER]
    if not column.name:
        return True
    if not len(numbers) or (numbers != np.round(numbers)).any():
        return False
    return is_id_name(column.name) or len(set(column.raw_texts)) == len(column.raw_texts)


def _is_well_sample_column(column: Column) -> bool:
    """Return whether ``column`` names the samples of a table with one row per well, where IDs may repeat."""
    has_sample_name = is_sample_name(column.name) and not is_person_name(column.name)
    return (
        has_sample_name
        and len(set(column.raw_texts)) >= _MIN_SAMPLES
        and bool(find_well_columns(column.table))
    )


def _choose_id_column(candidates: list[Column], settings: InputSettings) -> Column | None:
    """Return the most likely ID column; a lower rank is preferred."""
    ranked = []
    for column in candidates:
        names = [name for name in column.raw_texts if name]
        distinct_count, row_count = len(set(names)), len(column.raw_texts)
        is_unique = distinct_count == len(names) and 2 * distinct_count > row_count
        is_text = 2 * (column.kinds == CellKind.TEXT).sum() > row_count
        is_text = is_text and not all(is_number(name) or is_date(name) for name in names[:20])
        excluded_patterns = [*settings.drop, *([settings.group] if settings.group else [])]
        if not is_unique and any(find_glob_matches(pattern, [column.name]) for pattern in excluded_patterns):
            continue
        if _is_well_sample_column(column):
            ranked.append((0, column))
        elif is_unnamed_row_number(column):
            ranked.append((6, column))
        elif is_person_name(column.name):
            ranked += [(2 if is_unique else 5, column)] if 2 * distinct_count > row_count else []
        elif is_id_name(column.name) and 2 * distinct_count >= row_count:
            ranked.append(
                (0 if is_unique or column.name.casefold().startswith(("sample", "id")) else 5, column)
            )
        elif is_unique and _has_suffixed_ids(column.table, column.index):
            ranked.append((1 if column.index == 0 else 3, column))
        elif is_text and infer_column_role(column.table, column.index, column.rows, True) is ColumnRole.HASH:
            ranked += [(4, column)] if is_unique else []
        elif is_text and column.index == 0 and 4 * distinct_count > 3 * row_count:
            ranked.append((1, column))
        elif is_text and is_unique:
            ranked.append((3, column))
    return min(ranked, key=lambda entry: entry[0])[1] if ranked else None
