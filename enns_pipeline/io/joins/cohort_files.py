"""Read a cohort's files, determine their orientation and join them."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from ...config import InputSettings
from ...utils.exceptions import EnnsError
from ...utils.formatting import format_list, format_suggestion, quote_name
from ..formats.dispatch import read_matrix, read_sample_sheet
from ..formats.file_names import get_format_suffix, get_stem
from ..formats.registry import BINARY_FORMATS
from ..names import deduplicate_names
from ..spec import find_labels_path, list_matrix_paths
from ..table import CellKind, Table, find_name_indices
from ..vendors.analytes import select_analytes
from ..vendors.detection import apply_vendor_profile
from ..vendors.long_format import detect_long_columns
from ..vendors.pivot import pivot_long_table
from ..vendors.replicates import average_replicate_samples
from ..vendors.sample_blocks import find_sample_blocks
from ..vendors.sample_files import SampleFileMerger
from .base_ids import add_base_id_column
from .id_matching import is_row_numbering
from .joined_tables import JoinedTables
from .orientation import OrientationHints, orient_matrix, orient_sheet
from .plates import stack_plates
from .sample_ids import (
    ReferenceIds,
    assign_sample_ids,
    find_id_candidates,
    has_only_row_numbers,
    list_candidate_key_sets,
    to_id_key_set,
)
from .target_lookup import format_missing_target_error, has_variable


class CohortFiles:
    """The tables of one cohort, with long tables pivoted and per-sample files merged."""

    def __init__(
        self, settings: InputSettings, base_directory: Path, model_features: Collection[str] = ()
    ) -> None:
        """Read the files. ``model_features`` are the features of the model that new samples are read for."""
        self.settings = settings
        paths = list_matrix_paths(settings, base_directory)
        if not paths:
            raise EnnsError("No matrix is named. Give a file, or list it under 'files' in cohort.yaml.")
        if len(set(paths)) < len(paths):
            raise EnnsError("The same matrix is named twice. Name each file once.")
        labels_path = find_labels_path(settings, base_directory)
        self.sheet = (
            apply_vendor_profile(read_sample_sheet(labels_path, settings, settings.target))
            if labels_path
            else None
        )
        self.has_positional_labels = labels_path is not None and get_format_suffix(labels_path) == ".cls"
        self.matrices: list[Table] = []
        #: Tables that only map sample IDs to the patient IDs of the sample sheet.
        self.link_tables: list[Table] = []
        #: Column names of the matrices before pivoting or merging.
        self._original_columns: list[str] = []
        #: Path of each matrix.
        self._paths: list[Path] = []
        self.sources = deduplicate_names(self._read_matrices(paths, model_features))

    def _read_matrices(self, paths: list[Path], model_features: Collection[str]) -> list[str]:
        """Read ``paths`` into ``matrices`` and ``link_tables``, and return the matrix names."""
        settings, sheet, names = self.settings, self.sheet, []
        merger = SampleFileMerger(settings, paths)
        get_sheet_ids = cache(lambda: set().union(*list_candidate_key_sets(sheet)) if sheet else set())
        for path, table in _iter_tables(paths, settings, len(model_features) or None):
            table, name = apply_vendor_profile(table), table.sheet_name or get_stem(path)
            if table.vendor and table.vendor.shape == "link" and sheet and len(paths) > 1:
                self.link_tables.append(assign_sample_ids(table, settings, ReferenceIds()))
            elif merger.try_add_file(path, table, get_sheet_ids):
                self._original_columns = table.header
            else:
                if columns := detect_long_columns(table, settings, get_sheet_ids, model_features):
                    self._original_columns = [*self._original_columns, *table.header]
                    table = _fill_sample_name(table, columns.sample, name)
                    table = pivot_long_table(table, columns, settings, get_sheet_ids)
                self.matrices.append(table)
                self._paths.append(path)
                names.append(name)
        if merger.paths:
            self.matrices.insert(0, merger.merge_samples())
            self._paths.insert(0, merger.paths[0])
            names.insert(0, merger.name)
        if not self.matrices:
            raise EnnsError(f"{self.link_tables[0].source} only describes samples. Name a matrix too.")
        return names

    @property
    def tables(self) -> list[Table]:
        annotations = [
            matrix.column_metadata.sheet if matrix.column_metadata else matrix.annotation
            for matrix in self.matrices
        ]
        return [
            table
            for table in (self.sheet, *self.link_tables, *annotations, *self.matrices)
            if table is not None
        ]

    def resolve_target(self) -> str:
        """Return ``settings.target``, or else the target that the file format or the sample sheet implies."""
        target = self.settings.target
        if target and any(has_variable(table, target) for table in self.tables):
            return target
        default_target = next((table.default_target for table in self.tables if table.default_target), None)
        if default_target and (target is None or self.has_positional_labels):
            return default_target
        if target is None and self.sheet and (variable := _find_single_variable(self.sheet)):
            return variable
        raise EnnsError(format_missing_target_error(target, self.tables))

    def check_id_columns(self) -> None:
        """Raise ``EnnsError`` if ``--id-column`` or ``--labels-id-column`` names an unknown column."""
        for flag, name, tables in (
            ("--id-column", self.settings.id_column, self.tables),
            ("--labels-id-column", self.settings.labels_id_column, [self.sheet] if self.sheet else []),
        ):
            if (
                name
                and tables
                and not any(table.has_samples_in_rows or table.find_columns(name) for table in tables)
            ):
                source = self.matrices[0].source if flag == "--id-column" else tables[0].source
                _raise_unknown_column(
                    flag, name, source, [header for table in tables for header in table.header]
                )

    def check_export_flags(self) -> None:
        """Raise ``EnnsError`` if a sample, feature or value column flag matches no matrix.

        Not called for new samples, which inherit these flags but may lack the columns.
        """
        settings, all_columns = self.settings, list(self._original_columns)
        for matrix in self.matrices:
            all_columns += (matrix.feature_sheet or matrix).header
        value_column = settings.value_column
        is_block = value_column and any(find_sample_blocks(matrix, value_column) for matrix in self.matrices)
        for flag, names, valid_columns in (
            ("--sample-column", settings.sample_column, self._original_columns),
            ("--feature-column", settings.feature_column, all_columns),
            (
                "--value-column",
                [value_column] if value_column and not is_block else [],
                self._original_columns,
            ),
        ):
            for name in (name for name in names if not find_name_indices(name, valid_columns)):
                _raise_unknown_column(flag, name, self.matrices[0].source, all_columns)

    def join_tables(self, target: str | None, feature_names: Collection[str] = ()) -> JoinedTables:
        """Orient and join all tables. ``feature_names`` are a trained model's case-folded feature names."""
        settings = self.settings.model_copy(update={"target": target})
        sheet, hints = self.sheet, OrientationHints(feature_names=feature_names)
        if sheet and self.has_positional_labels:
            hints = replace(hints, n_samples=sheet.n_rows)
        elif sheet:
            sheet = orient_sheet(sheet, settings, self.matrices[0])
            hints = replace(
                hints,
                reference_ids=self._build_reference_ids(sheet),
                example_ids=_format_example_ids(assign_sample_ids(sheet, settings, ReferenceIds(), True)),
            )
        required_names = {*feature_names, *(name.casefold() for name in settings.forced)}
        oriented = self._orient_matrices(settings, hints, sheet is None)
        analytes = [select_analytes(matrix, settings, required_names) for matrix in oriented]
        stacks = stack_plates(analytes, self._paths, settings)
        self.sources = [self.sources[index] for index in stacks]
        matrices = [
            average_replicate_samples(add_base_id_column(stack, settings), settings)
            for stack in stacks.values()
        ]
        joined = JoinedTables.from_matrix(matrices[0], settings.exact_ids)
        for matrix in matrices[1:]:
            joined.add_matrix(matrix, outer_join=settings.join == "any")
        for link in self.link_tables:
            joined.add_sheet(link)
        if sheet and self.has_positional_labels:
            joined.add_positional_labels(sheet)
        elif sheet:
            _join_sample_sheet(joined, sheet, settings)
        if target and self.settings.samples_in != "auto" and joined.find_column(target) is None:
            raise EnnsError(
                f"{joined.source_description}: with --samples-in {self.settings.samples_in}, the target "
                f"{quote_name(target)} would be a sample. Correct --samples-in, or leave it out."
            )
        return joined

    def _build_reference_ids(self, sheet: Table) -> ReferenceIds:
        indices = sheet.find_columns(self.settings.labels_id_column)
        specified_key_sets = [to_id_key_set(sheet.get_column(index).raw_texts) for index in indices]
        key_sets = specified_key_sets or list_candidate_key_sets(sheet)
        if not any(key_sets):
            raise EnnsError(
                f"{sheet.source} has no sample ids, and a sample sheet is never joined by position. Add "
                "a column with the matrix's ids, or name it with --labels-id-column."
            )
        key_sets += [to_id_key_set(link.ids or ()) for link in self.link_tables]
        return ReferenceIds(key_sets, {name.casefold() for name in sheet.header}, self.settings.exact_ids)

    def _orient_matrices(
        self, settings: InputSettings, hints: OrientationHints, use_target: bool
    ) -> list[Table]:
        """Orient the matrix that contains the target, then use its IDs to orient the others."""
        target = settings.target or ""
        if not use_target and self.sheet and has_variable(self.sheet, target):
            settings = settings.model_copy(update={"target": None})
        order = sorted(
            range(len(self.matrices)), key=lambda index: not has_variable(self.matrices[index], target)
        )
        first = orient_matrix(self.matrices[order[0]], settings, hints)
        oriented = {order[0]: first}
        if len(order) > 1:
            _check_has_sample_ids(first)
        id_column_names = (
            [] if first.id_column_index is None else [first.header[first.id_column_index].casefold()]
        )
        reference_ids = ReferenceIds([to_id_key_set(first.ids or ())], id_column_names, settings.exact_ids)
        for index in order[1:]:
            matrix = self.matrices[index]
            if _has_same_layout(matrix, self.matrices[order[0]], first):
                # This may be another plate that shares no samples with the first matrix.
                combined_ids = replace(
                    reference_ids,
                    key_sets=[*reference_ids.key_sets, *hints.reference_ids.key_sets],
                    column_names=[*id_column_names, *hints.reference_ids.column_names],
                )
                orientation = {"samples_in": "columns" if first.is_transposed else "rows"}
                oriented[index] = orient_matrix(
                    matrix,
                    settings.model_copy(update=orientation),
                    replace(hints, reference_ids=combined_ids),
                )
            else:
                oriented[index] = orient_matrix(
                    matrix,
                    settings,
                    OrientationHints(reference_ids, _format_example_ids(first), None, hints.feature_names),
                )
        return [oriented[index] for index in sorted(oriented)]


def _iter_tables(
    paths: list[Path], settings: InputSettings, n_features: int | None
) -> Iterator[tuple[Path, Table]]:
    """Yield the table of each file. Each of several sheets counts as a file inside its workbook."""
    suffixes = " ".join(entry.suffixes for entry in BINARY_FORMATS if entry.has_sheets).split()
    for path in paths:
        if isinstance(settings.sheet, tuple) and get_format_suffix(path) in suffixes:
            for name in settings.sheet:
                sheet_settings = settings.model_copy(update={"sheet": name})
                table = read_matrix(path, sheet_settings, settings.target, n_features)
                yield path / name, replace(table, sheet_name=name)
        else:
            yield path, read_matrix(path, settings, settings.target, n_features)


def _has_same_layout(matrix: Table, first: Table, oriented: Table) -> bool:
    """Return whether ``matrix`` shares most feature names with ``first``, along the same axis."""
    if matrix.has_samples_in_rows or first.has_samples_in_rows:
        return False
    name_lists = (
        [column.raw_texts for column in find_id_candidates(matrix)]
        if oriented.is_transposed
        else [matrix.header]
    )
    features = set(oriented.header)
    return any(2 * len(features.intersection(names)) > max(len(features), len(names)) for names in name_lists)


def _fill_sample_name(table: Table, sample_columns: list[int], name: str) -> Table:
    """Fill an empty sample column with ``name``, for a qPCR card that was run without a sample name."""
    if len(table.get_text_cells(sample_columns[0]).rows) and table.factorize_column(sample_columns[0])[1]:
        return table
    if len(sample_columns) > 1 or not np.isnan(table.values[:, sample_columns[0]]).all():
        return table
    return table.fill_text_cells(np.arange(table.n_rows), sample_columns[0], name, CellKind.TEXT)


def _join_sample_sheet(joined: JoinedTables, sheet: Table, settings: InputSettings) -> None:
    """Join ``sheet`` on the sample IDs, or else on the best-matching column of an already joined sheet."""
    columns = [
        aligned_table.get_column(column.index)
        for aligned_table in joined.sheets
        for column in find_id_candidates(aligned_table.table)
    ]
    key_columns = [column for column in columns if not is_row_numbering(to_id_key_set(column.raw_texts))]
    sheet_ids = ReferenceIds(list_candidate_key_sets(sheet), is_exact=settings.exact_ids)
    id_lists = [joined.ids, *(column.raw_texts.tolist() for column in key_columns)]
    scores = sheet_ids.score_candidates(id_lists, [True] * len(id_lists))
    is_direct = sheet_ids.count_overlap(joined.ids) > 1 and not is_row_numbering(to_id_key_set(joined.ids))
    best_index = 0 if is_direct else scores.index(max(scores))
    reference_ids = ReferenceIds([to_id_key_set(id_lists[best_index])], is_exact=settings.exact_ids)
    sheet = average_replicate_samples(
        assign_sample_ids(sheet, settings, reference_ids, is_sheet=True), settings
    )
    joined.add_sheet(sheet, [None, *key_columns][best_index])


def _raise_unknown_column(flag: str, name: str, source: str, available_names: list[str]) -> None:
    advice = format_suggestion(name, available_names) or " Check its header."
    raise EnnsError(f"{flag} names {quote_name(name)}, which is not such a column of {source}.{advice}")


def _format_example_ids(table: Table) -> str:
    return table.source + (f", whose ids are {format_list(table.ids, 3)}" if table.ids else "")


def _find_single_variable(sheet: Table) -> str | None:
    if len(sheet.header) == 2 and sheet.n_rows > 2 and sheet.ids is None:
        return sheet.header[1]
    if sheet.n_rows == 1 and not sheet.has_samples_in_rows:
        return str(sheet.get_column(0, np.array([0])).raw_texts[0])
    return None


def _check_has_sample_ids(matrix: Table) -> None:
    if matrix.ids is None or has_only_row_numbers(matrix):
        raise EnnsError(
            f"{matrix.source} has no sample ids, and matrices are never joined by position. Add a named "
            "column of ids to each."
        )
