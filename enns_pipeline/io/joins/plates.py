"""Concatenate matrices that measure the same features in different samples, such as assay plates."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...config import InputSettings
from ...utils.formatting import format_count, format_list
from ..formats.frames import build_metadata_table, unify_names
from ..limits import check_shape
from ..names import normalize_ids
from ..table import Table, TextCells
from ..vendors.sample_files import FILE_NAME_COLUMN, derive_sample_names
from .id_matching import find_inexact_matches
from .sample_ids import to_id_key_set

#: Plates share controls and bridging samples. Files that share more are joined column-wise instead.
_MAX_SHARED_SAMPLE_FRACTION = 0.2


def stack_plates(
    matrices: Sequence[Table], paths: Sequence[Path], settings: InputSettings
) -> dict[int, Table]:
    """Concatenate compatible matrices row-wise, keyed by the index of each stack's first matrix.

    ``matrices`` must have samples in rows.
    """
    stacks: dict[int, list[int]] = {}
    for index, matrix in enumerate(matrices):
        compatible_stacks = (
            first_index
            for first_index, members in stacks.items()
            if _have_same_features(matrices[first_index], matrix)
            and _has_distinct_samples(matrix, [matrices[member] for member in members])
        )
        stacks.setdefault(next(compatible_stacks, index), []).append(index)
    return {
        first_index: matrices[first_index]
        if len(members) == 1
        else _concatenate_plates(
            [matrices[member] for member in members], [paths[member] for member in members], settings
        )
        for first_index, members in stacks.items()
    }


def _have_same_features(first: Table, second: Table) -> bool:
    first_names, second_names = (
        {
            name
            for name, text_count in zip(table.header, table.count_text_cells(), strict=True)
            if not text_count
        }
        for table in (first, second)
    )
    return 2 * len(first_names & second_names) > max(len(first_names), len(second_names))


def _has_distinct_samples(matrix: Table, others: list[Table]) -> bool:
    if not matrix.ids or not all(other.ids for other in others):
        return False
    if matrix.n_rows == 1 and others[0].n_rows == 1:
        return True
    keys = to_id_key_set(matrix.ids)
    other_keys = to_id_key_set([name for other in others for name in other.ids or ()])
    shared_keys = keys & other_keys
    if not shared_keys and find_inexact_matches(normalize_ids(matrix.ids), other_keys):
        return False
    return len(shared_keys) <= _MAX_SHARED_SAMPLE_FRACTION * min(len(keys), len(other_keys))


def _concatenate_plates(plates: list[Table], paths: list[Path], settings: InputSettings) -> Table:
    first, source = plates[0], f"{paths[0].name} and {format_count(len(paths) - 1, 'other file')}"
    header, column_indices = unify_names([plate.header for plate in plates])
    starts = np.cumsum([0, *(plate.n_rows for plate in plates)])
    check_shape(source, int(starts[-1]), len(header))
    values, text_cells = np.full((starts[-1], len(header)), np.nan), []
    for plate, start, indices in zip(plates, starts, column_indices, strict=False):
        values[start : start + plate.n_rows, indices] = plate.values
        text_cells.append(
            plate.text_cells._replace(
                rows=plate.text_cells.rows + start, columns=indices[plate.text_cells.columns]
            )
        )

    ids = [name for plate in plates for name in plate.ids or ()]
    if len(ids) == len(plates) and 2 * max(map(ids.count, ids)) > len(ids):
        # Instruments give the same default name to the sample of every single-sample card.
        ids = derive_sample_names(paths)
    row_indices = [
        np.arange(start, start + plate.n_rows) for plate, start in zip(plates, starts, strict=False)
    ]
    sample_metadata = _merge_sheets([plate.annotation for plate in plates], row_indices, len(ids))
    sample_metadata[FILE_NAME_COLUMN] = [
        path.name for plate, path in zip(plates, paths, strict=True) for _ in range(plate.n_rows)
    ]
    feature_metadata = _merge_sheets([plate.feature_sheet for plate in plates], column_indices, len(header))
    table = replace(
        first,
        source=source,
        header=header,
        values=values,
        text_cells=TextCells.concatenate(text_cells),
        line_numbers=None,
        ids=ids,
        annotation=build_metadata_table(source, sample_metadata, settings, ids),
        feature_sheet=build_metadata_table(source, feature_metadata, settings),
        warnings=tuple(warning for plate in plates for warning in plate.warnings),
    ).add_notes(
        f"{format_list((path.name for path in paths), 3)} have the same features in different samples, and "
        f"were concatenated: {format_count(len(ids), 'row')}. The others were read like the first."
    )
    if incomplete_files := [
        path.name for plate, path in zip(plates, paths, strict=True) if len(plate.header) < len(header)
    ]:
        table = table.add_warning(
            "values_ready",
            f"{format_list(incomplete_files, 3)} lack some of the {len(header):,} columns, which are "
            "read as missing.",
        )
    return table


def _merge_sheets(
    sheets: list[Table | None], row_indices: list[np.ndarray], row_count: int
) -> dict[str, list[str]]:
    """Merge the columns of ``sheets``, writing each sheet's rows at its ``row_indices``."""
    merged: dict[str, np.ndarray] = {}
    for sheet, rows in zip(sheets, row_indices, strict=True):
        for index, name in enumerate(sheet.header if sheet else ()):
            cells = merged.setdefault(name, np.full(row_count, "", dtype=object))
            cells[rows] = sheet.get_column(index).raw_texts if sheet else ""
    return {name: cells.tolist() for name, cells in merged.items()}
