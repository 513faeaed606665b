"""Infer whether a table has samples in rows or in columns, and transpose it to samples in rows."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace

import numpy as np

from ...config import InputSettings
from ...utils.exceptions import EnnsError
from ...utils.formatting import format_count, format_list, quote_name, quote_shell_argument
from ..column_roles import is_row_number
from ..formats.frames import build_table
from ..formats.numbers import is_number
from ..names import find_glob_matches, is_annotation_name, is_id_name, is_sample_name, normalize_ids
from ..preview import format_layout_hint, format_table_preview
from ..table import CellKind, Column, Table, find_name_indices
from ..vendors.profiles import match_names
from ..vendors.sample_blocks import SampleBlock, find_sample_blocks
from .sample_ids import (
    ReferenceIds,
    assign_sample_ids,
    find_id_candidates,
    is_unnamed_row_number,
    to_id_key_set,
)

_MAX_HEADER_CLASSES = 5
_SAMPLES_IN_ADVICE = "Pass --samples-in rows or --samples-in columns."


@dataclass(frozen=True)
class OrientationHints:
    """Information about the samples and features from other files or from a trained model."""

    reference_ids: ReferenceIds = field(default_factory=ReferenceIds)
    #: A few reference IDs in their original spelling, for messages.
    example_ids: str = ""
    n_samples: int | None = None
    #: Case-folded names of a trained model's features.
    feature_names: Collection[str] = ()


def orient_matrix(table: Table, settings: InputSettings, hints: OrientationHints) -> Table:
    """Return ``table`` with samples in rows, sample IDs assigned and metadata separated."""
    if table.has_samples_in_rows:
        return _apply_id_column_setting(table, settings)
    name_column = _choose_feature_name_column(table, settings, hints)
    if settings.samples_in != "auto":
        samples_in, reason = str(settings.samples_in), "as stated"
    elif table.sample_axis and not (table.sample_axis == "columns" and settings.target in table.header):
        samples_in = table.sample_axis
        reason = f"as {table.vendor.name if table.vendor else 'its format'} has them"
    else:
        samples_in, reason = _infer_orientation(table, name_column, settings, hints)
    table = table.add_notes(f"{table.source} has samples in {samples_in} ({reason}).")
    if samples_in == "columns":
        return _transpose_matrix(table, name_column, settings, hints)
    table = assign_sample_ids(table, settings, hints.reference_ids)
    if table.id_column_index is None:
        note = f"{table.source} has no column of sample ids, so samples are numbered."
    else:
        name = table.header[table.id_column_index]
        note = f"Sample ids are in {f'column {quote_name(name)}' if name else 'the unnamed column'}."
    return _split_metadata(table.add_notes(note))


def orient_sheet(sheet: Table, settings: InputSettings, matrix: Table) -> Table:
    """Return ``sheet`` with samples in rows. Its ID column is chosen later, by matching the matrix's IDs."""
    if sheet.has_samples_in_rows:
        return sheet
    first_column = sheet.get_column(0)
    in_header, in_first_column = _locate_target(sheet, first_column, settings.target)
    if settings.labels_samples_in != "auto":
        in_first_column = settings.labels_samples_in == "columns"
    elif in_header == in_first_column:
        key_sets = [to_id_key_set(matrix.ids or ())]
        if not matrix.has_samples_in_rows:
            key_sets = [
                to_id_key_set(matrix.header),
                *(to_id_key_set(column.raw_texts) for column in find_id_candidates(matrix)),
            ]
        row_score, column_score = _score_id_axes(
            sheet, ReferenceIds(key_sets, is_exact=settings.exact_ids), is_sheet=True
        )
        in_first_column = column_score > row_score
    if not in_first_column:
        return replace(sheet, has_samples_in_rows=True)
    transposed = sheet.transpose(0, np.arange(1, len(sheet.header)))
    return transposed.add_notes(f"{sheet.source} has samples in columns.")


def _split_metadata(table: Table) -> Table:
    """Move extra header rows to ``feature_sheet`` and annotation columns to ``annotation``.

    ``table`` must have samples in rows.
    """
    column_metadata, table = table.column_metadata, replace(table, column_metadata=None)
    if column_metadata is None:
        return table
    if column_metadata.sheet:
        table = replace(table, feature_sheet=column_metadata.sheet).add_notes(
            f"The rows {format_list(column_metadata.sheet.header)} describe the features and are not samples."
        )
    if not column_metadata.is_certain or not column_metadata.is_annotation.any():
        return table
    sheet = table.select_cells(columns=np.flatnonzero(column_metadata.is_annotation))
    sheet = replace(sheet, feature_sheet=None, notes=(), warnings=())
    measurements = table.select_with_metadata(features=np.flatnonzero(~column_metadata.is_annotation))
    return replace(measurements, annotation=sheet, id_column_index=None).add_notes(
        _format_sheet_note("columns", sheet)
    )


def _format_sheet_note(axis_name: str, sheet: Table) -> str:
    return (
        f"The {axis_name} {format_list(sheet.header, 10)} are the sample sheet, not features. --covariates "
        "makes one a feature."
    )


def _infer_orientation(
    table: Table, name_column: Column, settings: InputSettings, hints: OrientationHints
) -> tuple[str, str]:
    """Return ``(samples_in, reason)`` from the first hint that favors one axis by more than a factor of 4."""
    target, column_count = settings.target, len(table.header)

    def count_feature_matches() -> tuple[int, int]:
        return _count_model_features(table.header, hints), _count_model_features(name_column.raw_texts, hints)

    def compare_sample_counts() -> tuple[int, int]:
        sample_count = column_count - 1 - len(_find_annotation_columns(table, name_column, settings))
        return table.n_rows == hints.n_samples, sample_count == hints.n_samples

    evidence: list[tuple[object, str, Callable[[], tuple[float, float]]]] = [
        (hints.feature_names, "the model's features", count_feature_matches),
        (target, f"the target {quote_name(target)}", lambda: _locate_target(table, name_column, target)),
        (hints.reference_ids, "the sample ids", lambda: _score_id_axes(table, hints.reference_ids)),
        (hints.n_samples, "the number of labels", compare_sample_counts),
    ]
    tied_hint = None
    for hint, description, score_axes in evidence:
        row_score, column_score = score_axes() if hint else (0, 0)
        if row_score > 4 * column_score or column_score > 4 * row_score:
            return "rows" if row_score > column_score else "columns", f"judged by {description}"
        tied_hint = tied_hint or (description if row_score else None)
    if tied_hint:
        raise EnnsError(
            f"{table.source}: it is ambiguous where the samples are, since both its rows and its columns "
            f"fit {tied_hint}. {_SAMPLES_IN_ADVICE}"
        )
    raise EnnsError(_format_orientation_error(table, name_column, hints))


def _format_orientation_error(table: Table, name_column: Column, hints: OrientationHints) -> str:
    summary = (
        f"Its header has {format_list(table.header, 3)}, and its rows are "
        f"{format_list(name_column.raw_texts, 3)}."
    )
    if hints.feature_names:
        return (
            f"{table.source} has none of the model's features. {summary} Name them as in the training file."
        )
    if hints.reference_ids:
        advice = (
            "If the ids are elsewhere, name the sample sheet's column with --labels-id-column, or this "
            f"file's header with --header-line. {format_table_preview(table)}"
        )
        if numeric_id_columns := [
            column
            for column in find_id_candidates(table)
            if hints.reference_ids.count_overlap(column.raw_texts) > 2 and column.name
        ]:
            name = quote_shell_argument(numeric_id_columns[0].name)
            advice += f" If the numbers in {name} are samples, pass --samples-in 'rows' --id-column {name}."
        elif hints.reference_ids.count_overlap(table.header) > 2:
            advice += " If the numbers in the header are samples, pass --samples-in 'columns'."
        elif any(is_row_number(column.numbers) for column in find_id_candidates(table)):
            advice += " Row numbers are not ids, since tables are never joined by position."
        return f"{table.source} has no sample ids in common with {hints.example_ids}. {summary} {advice}"
    if hints.n_samples:
        return (
            f"{table.source} has {format_count(table.n_rows, 'row')} and "
            f"{format_count(len(table.header), 'column')}, but the CLS file has "
            f"{format_count(hints.n_samples, 'label')}. Use the labels of this matrix."
        )
    return (
        f"{table.source}: the sample axis cannot be inferred. {_SAMPLES_IN_ADVICE} "
        f"{format_layout_hint(table)}"
    )


def _locate_target(table: Table, name_column: Column, target: str | None) -> tuple[bool, bool]:
    """Return whether ``target`` is a column name, and whether it is a row name."""
    if target is None:
        return False, False
    if table.find_columns(target) == [name_column.index] and _has_class_header(table):
        return False, True
    row_names = [*name_column.raw_texts.tolist(), *(column.name for column in _get_metadata_rows(table))]
    return bool(table.find_columns(target)), bool(find_name_indices(target, row_names))


def _get_metadata_rows(table: Table) -> list[Column]:
    sheet = table.column_metadata.sheet if table.column_metadata else None
    return [sheet.get_column(index) for index in range(len(sheet.header))] if sheet else []


def _has_class_header(table: Table) -> bool:
    return 2 * len(set(table.header[1:])) < len(table.header) - 1


def _score_id_axes(table: Table, reference_ids: ReferenceIds, is_sheet: bool = False) -> tuple[float, float]:
    """Return the scores of ``reference_ids`` against the table's row names and against its column names."""
    columns = find_id_candidates(table)
    allow_numeric_header = is_sheet or reference_ids.allows_numeric_header(table)
    # If both axes are numbered, score both, so that the header is not preferred by default.
    is_tie = (
        allow_numeric_header
        and reference_ids.count_overlap([name for name in table.header if name.isdecimal()]) > 0
    )
    allow_row_numbers = [
        is_sheet
        or (is_tie and not is_annotation_name(column.name))
        or reference_ids.allows_row_numbers(column)
        for column in columns
    ]
    metadata_rows = _get_metadata_rows(table)
    scores = reference_ids.score_candidates(
        [*(column.raw_texts for column in columns), table.header, *(row.raw_texts for row in metadata_rows)],
        [*allow_row_numbers, allow_numeric_header, *(is_sample_name(row.name) for row in metadata_rows)],
    )
    return max(scores[: len(columns)], default=0), max(scores[len(columns) :])


def _apply_id_column_setting(table: Table, settings: InputSettings) -> Table:
    """Take the sample IDs from ``--id-column`` if the format's embedded sample sheet has that column."""
    sheet, name = table.annotation, settings.id_column
    if not (sheet and sheet.find_columns(name)) or (
        table.feature_sheet and table.feature_sheet.find_columns(name)
    ):
        return table
    ids = sheet.get_column(sheet.find_columns(name)[0]).raw_texts.tolist()
    return replace(table, ids=ids, annotation=replace(sheet, ids=ids))


def _count_model_features(names: Collection[str] | np.ndarray, hints: OrientationHints) -> int:
    return sum(name.casefold() in hints.feature_names for name in names)


def _choose_feature_name_column(table: Table, settings: InputSettings, hints: OrientationHints) -> Column:
    """Return the column that holds the feature names, assuming that samples are in columns."""
    if specified_indices := table.find_columns(settings.id_column):
        return table.get_column(specified_indices[0])
    candidates = find_id_candidates(table) or [table.get_column(0)]
    if table.column_metadata and table.column_metadata.is_certain:
        candidates = [
            column for column in candidates if table.column_metadata.is_annotation[column.index]
        ] or candidates
    if hints.feature_names:
        match_counts = [_count_model_features(column.raw_texts, hints) for column in candidates]
        if max(match_counts):
            return candidates[match_counts.index(max(match_counts))]
    if table.vendor and (vendor_index := table.match_column(table.vendor.feature_column)) is not None:
        return table.get_column(vendor_index)

    def compute_sort_key(column: Column) -> tuple[bool, ...]:
        has_target = bool(settings.target and find_name_indices(settings.target, column.raw_texts.tolist()))
        # A repeated class label that equals the target's name is not a target row.
        has_target = has_target and 2 * len(set(column.raw_texts)) > table.n_rows
        has_repeats = 2 * len(set(column.raw_texts)) <= table.n_rows
        return not has_target, is_unnamed_row_number(column), has_repeats, is_row_number(column.numbers)

    return min(candidates, key=compute_sort_key)


def _find_annotation_columns(table: Table, name_column: Column, settings: InputSettings) -> list[int]:
    """Return the indices of feature annotation columns: mostly text, or recognized or dropped by name."""
    text_cells = table.text_cells.select(table.text_cells.kinds == CellKind.TEXT)
    has_numbers = ~np.isnan(table.values[:, -1]) | ~np.isnan(table.values[:, len(table.header) // 2])
    rows = np.flatnonzero(
        has_numbers | (2 * np.bincount(text_cells.rows, minlength=table.n_rows) < len(table.header))
    )
    annotation_indices = set()
    for index in np.flatnonzero(table.count_text_cells(rows)).tolist():
        column = table.get_column(index, rows)
        texts = column.raw_texts[column.kinds == CellKind.TEXT]
        if len(texts) > (column.kinds == CellKind.NUMBER).sum() and not all(map(is_number, texts[:20])):
            annotation_indices.add(index)
    for index in table.get_edge_columns():
        name = table.header[index]
        is_unnamed = not name and (table.column_metadata is None or table.column_metadata.has_names)
        if is_annotation_name(name) or is_unnamed or (is_id_name(name) and name.casefold().endswith("id")):
            annotation_indices.add(index)
    if table.column_metadata:
        annotation_indices.update(np.flatnonzero(table.column_metadata.is_annotation).tolist())
    for pattern in settings.drop:
        if not find_glob_matches(pattern, name_column.raw_texts.tolist()):
            annotation_indices.update(find_glob_matches(pattern, table.header))
    annotation_indices.update(
        match_names(table.vendor.annotation_columns, table.header) if table.vendor else ()
    )
    return sorted(annotation_indices - {name_column.index})


def _find_sample_columns(
    table: Table, name_column: Column, settings: InputSettings, hints: OrientationHints
) -> tuple[SampleBlock, list[str]]:
    """Return the sample IDs by column index, and a note if they form one of several column blocks."""
    sheet_keys = set().union(*hints.reference_ids.key_sets)
    is_in_sheet = [key in sheet_keys for key in normalize_ids(table.header)]
    blocks = find_sample_blocks(table, settings.value_column)
    # A sample sheet that lists full column names determines the block.
    full_name_indices = (
        index for block in blocks.values() for index, sample in block.items() if sample != table.header[index]
    )
    if blocks and not any(is_in_sheet[index] for index in full_name_indices):
        (pattern, block), *other_blocks = blocks.items()
        advice = (
            " --value-column chooses among "
            f"{format_list((name.strip('* .') for name, _ in other_blocks), 12)}."
            if other_blocks
            else ""
        )
        return block, [f"The samples are the columns {quote_name(pattern)}.{advice}"]
    if (
        settings.value_column
        and blocks
        and not any(is_in_sheet[index] for index in next(iter(blocks.values())))
    ):
        raise EnnsError(
            f"{table.source}: the sample sheet names the columns of another block than --value-column "
            f"{quote_shell_argument(settings.value_column)}. Leave the flag out, or give a sheet of plain "
            "ids."
        )
    annotation_indices = set(_find_annotation_columns(table, name_column, settings))
    if blocks:
        annotation_indices = set(range(len(table.header))).difference(*blocks.values())
    dropped_indices = {
        index for pattern in settings.drop for index in find_glob_matches(pattern, table.header)
    }
    # A column listed in the sample sheet is a sample, regardless of its name and content.
    return {
        index: name
        for index, name in enumerate(table.header)
        if index != name_column.index
        and (index not in annotation_indices or (is_in_sheet[index] and index not in dropped_indices))
    }, []


def _find_block_pattern(table: Table, samples: SampleBlock, settings: InputSettings) -> str:
    """Return the pattern of the column block that contains ``samples``, or an empty string."""
    blocks = find_sample_blocks(table, settings.value_column)
    return next((pattern for pattern, block in blocks.items() if not block.keys().isdisjoint(samples)), "")


def _transpose_matrix(
    table: Table, name_column: Column, settings: InputSettings, hints: OrientationHints
) -> Table:
    block, notes = _find_sample_columns(table, name_column, settings, hints)
    if not block:
        raise EnnsError(f"{table.source} has no column of numbers. {format_layout_hint(table)}")
    sample_indices, ids = np.array(list(block)), list(block.values())
    sheet = (
        table.column_metadata.sheet.select_cells(sample_indices)
        if table.column_metadata and table.column_metadata.sheet
        else None
    )
    annotation_indices = np.setdiff1d(np.arange(len(table.header)), sample_indices)
    transposed = replace(
        table.transpose(name_column.index, sample_indices),
        ids=ids,
        value_name=_find_block_pattern(table, block, settings),
        annotation=sheet and replace(sheet, ids=ids),
        feature_sheet=replace(table.select_cells(columns=annotation_indices), column_metadata=None),
        feature_metadata_columns=tuple(
            table.header[index] for index in annotation_indices if index != name_column.index
        ),
    )
    # In LEfSe files the header holds the first class variable, whichever row is the target.
    is_class_header = name_column.name and len(set(ids)) <= _MAX_HEADER_CLASSES and _has_class_header(table)
    if table.column_metadata and sheet:
        notes.append(_format_sheet_note("rows", sheet))
        if not table.column_metadata.has_names:
            transposed = replace(transposed, ids=None, annotation=sheet)
            notes.append(f"{table.source} has no row of sample ids, so samples are numbered.")
        transposed = _apply_id_column_setting(transposed, settings)
    elif (is_class_header and not hints.reference_ids) or table.find_columns(settings.target) == [
        name_column.index
    ]:
        labels = build_table(table.source, [name_column.name], [transposed.ids], settings)
        transposed = replace(transposed, ids=None, annotation=labels)
    column_label = quote_name(name_column.name) if name_column.name else "the unnamed column"
    transposed = transposed.add_notes(*notes, f"Features are named by {column_label}.")
    if transposed.feature_metadata_columns:
        transposed = transposed.add_notes(
            f"Left out as annotation of the features: {format_list(transposed.feature_metadata_columns, 10)}."
        )
    return transposed
