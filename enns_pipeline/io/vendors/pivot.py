"""Pivoting of a long table to a matrix. Columns constant within a sample form the sample sheet."""

from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from ...config import InputSettings
from ...utils.exceptions import EnnsError
from ...utils.formatting import format_count, format_list, quote_name
from ..limits import check_shape
from ..names import normalize_ids, strip_qualifiers
from ..preview import format_flags
from ..table import CellKind, Table, TextCells
from .analytes import KEEP_NON_ANALYTES_HINT, describe_exclusions, find_matching_rows, iter_rule_matches
from .long_format import ColumnEncoder, LongColumns, combine_codes, match_columns
from .profiles import CT_COLUMNS, match_names
from .replicates import average_rows, describe_averaging, find_well_columns, group_replicates

#: A key column is not suggested if its matrix is larger than the smallest one by more than this factor.
_MAX_MATRIX_SIZE_RATIO = 1.25
#: The Ct that some instruments write for a well that never crossed the threshold.
_UNDETERMINED_CT_CODE = 999


def pivot_long_table(
    table: Table, columns: LongColumns, settings: InputSettings, get_sheet_ids: Callable[[], Collection[str]]
) -> Table:
    """Pivot ``table`` to one row per sample and one column per feature.

    ``get_sheet_ids`` returns the normalized ids of the sample sheet.
    """
    table = _filter_rows(table, columns, settings, get_sheet_ids)
    table = table if settings.keep_non_analytes else _mask_invalid_values(table, columns)
    table = _mask_undetermined_ct(table, columns.value)
    table = _average_replicates(table, columns, settings)
    encoder, numbers = ColumnEncoder(table), table.values[:, columns.value]
    samples, features = encoder.encode_columns(*columns.sample), encoder.encode_columns(*columns.feature)
    roles = table.find_columns(settings.target, settings.event)
    samples = combine_codes(samples, _enumerate_duplicates(encoder, columns, samples, features, roles))
    sample_rows, feature_rows = (np.unique(codes, return_index=True)[1] for codes in (samples, features))
    check_shape(table.source, len(sample_rows), len(feature_rows))
    values = np.full((len(sample_rows), len(feature_rows)), np.nan)
    has_value = ~np.isnan(numbers)
    values[samples[has_value], features[has_value]] = numbers[has_value]
    text_cells = table.get_text_cells(columns.value)

    def build_sheet(codes: np.ndarray, rows: np.ndarray) -> Table:
        other_columns = (index for index in range(len(table.header)) if index != columns.value)
        constant_columns = np.array([index for index in other_columns if encoder.is_constant(index, codes)])
        return replace(
            table.select_cells(rows, constant_columns), has_samples_in_rows=True, notes=(), warnings=()
        )

    ids, annotation = _join_key_names(encoder, columns.sample, sample_rows), build_sheet(samples, sample_rows)
    _check_constant_roles(table, annotation, columns, settings)
    sample_description, feature_description, value_description = (
        format_list(table.header[index] for index in indices)
        for indices in (columns.sample, columns.feature, [columns.value])
    )
    return Table(
        table.source,
        _join_key_names(encoder, columns.feature, feature_rows),
        values,
        TextCells(samples[text_cells.rows], features[text_cells.rows], text_cells.texts, text_cells.kinds),
        is_transposed=True,
        has_samples_in_rows=True,
        ids=ids,
        annotation=replace(annotation, ids=ids),
        feature_sheet=build_sheet(features, feature_rows),
        vendor=table.vendor,
        sheet_name=table.sheet_name,
        value_name=strip_qualifiers(table.header)[columns.value],
        notes=table.notes,
    ).add_notes(
        f"{table.source} is a long table{f' of {table.vendor.name}' if table.vendor else ''}: its "
        f"{format_count(table.n_rows, 'row')} give {format_count(len(ids), 'sample')} "
        f"({sample_description}) by {format_count(len(feature_rows), 'feature')} ({feature_description}), "
        f"with the values of {value_description}. --sample-column, --feature-column and --value-column "
        "choose others; --shape wide disables pivoting."
    )


def _mask_invalid_values(table: Table, columns: LongColumns) -> Table:
    """Set the values that fail the vendor's filters to NaN."""
    if table.vendor is None:
        return table
    encoder, rules = ColumnEncoder(table), list(table.vendor.invalid_row_rules)
    for rule in table.vendor.non_analyte_rules:
        # A threshold can exclude a whole feature only if its column is constant within each feature.
        index = table.match_column(rule.column or "") if rule.threshold else None
        if index is not None and not encoder.is_constant(index, encoder.encode_columns(*columns.feature)):
            rules.append(rule)
    reasons = dict(iter_rule_matches(table, rules))
    if not reasons:
        return table
    values = table.values.copy()
    values[list(reasons), columns.value] = np.nan
    return replace(table, values=values).add_notes(*describe_exclusions("value", reasons, None))


def _mask_undetermined_ct(table: Table, column_index: int) -> Table:
    rows = np.flatnonzero(table.values[:, column_index] == _UNDETERMINED_CT_CODE)
    if not len(rows) or column_index not in match_columns(CT_COLUMNS, table):
        return table
    values = table.values.copy()
    values[rows, column_index] = np.nan
    table = replace(table, values=values).fill_text_cells(
        rows, column_index, "Undetermined", CellKind.FLAGGED
    )
    return table.add_notes(f"A Ct of {_UNDETERMINED_CT_CODE} was read as 'Undetermined'.")


def _average_replicates(table: Table, columns: LongColumns, settings: InputSettings) -> Table:
    assume_replicates = columns.value in match_columns(CT_COLUMNS, table)
    if not (assume_replicates or settings.average_replicates or find_well_columns(table)):
        return table
    encoder, key_columns = ColumnEncoder(table), [*columns.sample, *columns.feature]
    cell_codes = encoder.encode_columns(*key_columns)
    if cell_codes.max() + 1 == table.n_rows:
        return table
    group_codes = group_replicates(table, cell_codes, settings, assume_replicates)
    if group_codes.max() + 1 == table.n_rows:
        return table
    names = _join_key_names(encoder, key_columns, np.unique(group_codes, return_index=True)[1])
    return average_rows(table, group_codes).add_notes(describe_averaging(table.source, group_codes, names))


def _filter_rows(
    table: Table, columns: LongColumns, settings: InputSettings, get_sheet_ids: Callable[[], Collection[str]]
) -> Table:
    """Drop the rows of non-analytes and control samples, and rows without a sample or feature name."""
    reasons = np.full(table.n_rows, "", dtype=object)
    if table.vendor and not settings.keep_non_analytes:
        for rule in (*table.vendor.non_analyte_rules, *table.vendor.non_sample_rules):
            # Threshold rules apply after the pivot, so that a stored model can retain its features.
            if rule.threshold is None:
                rows = find_matching_rows(table, rule)
                if rule.overriding_column:
                    # This rule is a name heuristic, so the sample sheet overrides it too.
                    sample_ids = (
                        normalize_ids(table.get_column(columns.sample[0], rows).raw_texts)
                        if len(rows)
                        else []
                    )
                    rows = rows[
                        np.array([sample_id not in get_sheet_ids() for sample_id in sample_ids], dtype=bool)
                    ]
                reasons[rows] = rule.description
    if counts := Counter(reasons[reasons != ""]):
        summary = "; ".join(f"{format_count(count, 'row')} as {reason}" for reason, count in counts.items())
        table = table.add_notes(f"Left out {summary}. {KEEP_NON_ANALYTES_HINT}")
    keep_mask = reasons == ""
    for indices in (columns.sample, columns.feature):
        is_unnamed = keep_mask & np.all([table.factorize_column(index)[0] < 0 for index in indices], axis=0)
        if is_unnamed.any():
            table = table.add_notes(
                f"Left out {format_count(int(is_unnamed.sum()), 'row')} without "
                f"{quote_name(table.header[indices[0]])}."
            )
        keep_mask &= ~is_unnamed
    if not keep_mask.any():
        raise EnnsError(
            f"{table.source} is a long table without any row of a sample and an analyte. Export it again."
        )
    return table if keep_mask.all() else table.select_cells(np.flatnonzero(keep_mask))


def _join_key_names(encoder: ColumnEncoder, column_indices: list[int], rows: np.ndarray) -> list[str]:
    parts = [
        [texts[code] if code >= 0 else "" for code in codes[rows]]
        for codes, texts in map(encoder.factorize_column, column_indices)
    ]
    return ["_".join(filter(None, cells)) for cells in zip(*parts, strict=True)]


def _enumerate_duplicates(
    encoder: ColumnEncoder, columns: LongColumns, samples: np.ndarray, features: np.ndarray, roles: list[int]
) -> np.ndarray:
    """Return, per row, the index of its value among the distinct values of its sample and feature.

    Equal values, such as a protein quantity repeated for each peptide, do not conflict. If few samples have
    conflicting values, each becomes several samples with one id, to be dropped or rejected later. If most do,
    raise an ``EnnsError``.
    """
    table, cell_codes = encoder.table, combine_codes(samples, features)
    numbers, duplicate_indices = table.values[:, columns.value], np.zeros(table.n_rows, dtype=np.int64)
    rows = np.flatnonzero(~np.isnan(numbers))
    value_codes = combine_codes(cell_codes[rows], pd.factorize(numbers[rows])[0])
    first_rows = rows[np.unique(value_codes, return_index=True)[1]]
    duplicate_indices[rows] = (
        pd.Series(cell_codes[first_rows]).groupby(cell_codes[first_rows]).cumcount().to_numpy()[value_codes]
    )
    duplicate_rows = np.flatnonzero(duplicate_indices)
    if 2 * len(np.unique(samples[duplicate_rows])) <= samples.max(initial=0):
        return duplicate_indices

    def is_distinguishing(index: int) -> bool:
        # A rank is derived from the values, so it does not identify what was measured.
        if index == columns.value or match_names("*rank", [table.header[index]]):
            return False
        refined_codes = combine_codes(cell_codes[rows], encoder.factorize_column(index)[0][rows])
        return (
            2 * encoder.count_unique(index) <= table.n_rows
            and refined_codes.max() == combine_codes(refined_codes, value_codes).max()
        )

    row = int(duplicate_rows[0])
    sample, feature = (_join_key_names(encoder, indices, duplicate_rows[:1])[0] for indices in columns[:2])
    candidates = list(filter(is_distinguishing, range(len(table.header))))
    if label_columns := [index for index in roles if index in candidates]:
        # Splitting features by the label would leak it, so suggest splitting samples.
        flags = _format_column_flags(table, "sample", [*columns.sample, label_columns[0]])
        hint = f"The label distinguishes them, so pass {flags}."
    else:
        hint = _suggest_key_columns(encoder, columns, candidates)
    raise EnnsError(
        f"{table.format_location(row, columns.value)}: this long table has several values for "
        f"{quote_name(feature)} in {quote_name(sample)}, and likewise in most samples. {hint}"
    )


def _suggest_key_columns(encoder: ColumnEncoder, columns: LongColumns, candidates: list[int]) -> str:
    """Suggest flags that add one of ``candidates`` to the sample or feature key and give a dense matrix."""
    header, hints = encoder.table.header, []
    sizes = {
        (noun, index): encoder.count_unique(*key_columns, index) * encoder.count_unique(*other_key_columns)
        for noun, key_columns, other_key_columns in (
            ("sample", columns.sample, columns.feature),
            ("feature", columns.feature, columns.sample),
        )
        for index in candidates
    }
    for noun, key_columns in (("sample", columns.sample), ("feature", columns.feature)):
        index = min(candidates, key=lambda index: sizes[noun, index], default=None)
        if index is None or sizes[noun, index] > _MAX_MATRIX_SIZE_RATIO * min(sizes.values()):
            continue
        if encoder.count_unique(*columns.sample, *columns.feature, index) > sizes[noun, index] / 2:
            flags = _format_column_flags(encoder.table, noun, [*key_columns, index])
            hints.append(f"If {quote_name(header[index])} distinguishes {noun}s, pass {flags}.")
    hints.append("If they are technical replicates, pass --average-replicates.")
    return " ".join([*hints, "If each row is a sample, pass --shape 'wide'."])


def _format_column_flags(table: Table, noun: str, column_indices: list[int]) -> str:
    return format_flags(f"--{noun}-column", (table.header[index] for index in column_indices))


def _check_constant_roles(
    table: Table, annotation: Table, columns: LongColumns, settings: InputSettings
) -> None:
    for name in (settings.target, settings.event, settings.group, settings.site):
        if name and table.find_columns(name) and not annotation.find_columns(name) and not settings.labels:
            raise EnnsError(
                f"{table.source} is a long table in which {quote_name(name)} varies within one "
                f"{quote_name(table.header[columns.sample[0]])}. If it distinguishes samples, pass "
                f"{format_flags('--sample-column', [table.header[columns.sample[0]], name])}. If each row "
                "is a sample, pass --shape 'wide'."
            )
