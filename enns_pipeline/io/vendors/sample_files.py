"""Merging of per-sample files into one matrix."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from ...config import InputSettings
from ...utils.exceptions import EnnsError
from ...utils.formatting import format_count, format_list, quote_name, quote_shell_argument
from ..formats.frames import build_metadata_table, stack_samples, transpose_records
from ..names import (
    deduplicate_names,
    get_common_affix_lengths,
    is_annotation_name,
    is_id_name,
    is_sample_name,
    normalize_ids,
)
from ..table import Table, TextCells
from .profiles import CT_COLUMNS, FEATURE_COLUMNS, VALUE_COLUMNS, VendorProfile, match_names
from .replicates import average_rows, find_well_columns

#: Fewer files with one value column each could also be matrices of a single sample.
_MIN_GENERIC_FILES = 4
_MAX_COLUMNS = 20
FILE_NAME_COLUMN = "file name"
_GENERIC_VENDOR = VendorProfile("", shape="per-sample")


@dataclass
class SampleFileMerger:
    """Accumulator of per-sample files. It retains only their values, so that 1,000 files fit in memory."""

    settings: InputSettings
    #: All input files, including those that are not per-sample files.
    input_paths: Sequence[Path]
    paths: list[Path] = field(default_factory=list)
    _samples: list[tuple[list[str], np.ndarray]] = field(default_factory=list)
    _text_cells: list[tuple[int, list[str], TextCells]] = field(default_factory=list)
    _sample_metadata: list[dict[str, str]] = field(default_factory=list)
    #: For each column that names or flags features, its value by feature name.
    _feature_metadata: dict[str, dict[str, str]] = field(default_factory=dict)
    _vendor: VendorProfile = _GENERIC_VENDOR
    _value_name: str = ""

    @property
    def name(self) -> str:
        """The prefix of the feature names when this matrix is joined with others."""
        return self._vendor.name.partition(" ")[0] or "samples"

    def try_add_file(self, path: Path, table: Table, get_sheet_ids: Callable[[], Collection[str]]) -> bool:
        """Add ``table`` and return True if it contains a single sample; otherwise return False.

        ``get_sheet_ids`` returns the normalized ids of the sample sheet.
        """
        vendor = table.vendor or _GENERIC_VENDOR
        if not self._is_single_sample(table, vendor, get_sheet_ids):
            return False
        if self.paths and vendor != self._vendor:
            raise EnnsError(
                f"{self.paths[0].name} and {path.name} are the files of different tools. Name those of one."
            )
        value_column, name_column = self._find_value_column(table, vendor), _find_name_column(table, vendor)
        if match_names(CT_COLUMNS, [table.header[value_column]]) or self.settings.average_replicates:
            table = average_rows(table, pd.factorize(table.factorize_column(name_column)[0])[0])
        text_cells = table.get_text_cells(value_column)
        names = table.get_column(name_column).raw_texts.tolist()
        if self._samples and names == self._samples[-1][0]:
            names = self._samples[-1][0]
        else:
            self._collect_feature_metadata(table, vendor, names)
        annotation = table.annotation
        self._sample_metadata.append(
            {name: annotation.get_column(index).texts[0] for index, name in enumerate(annotation.header)}
            if annotation
            else {}
        )
        if len(text_cells.rows):
            self._text_cells.append((len(self.paths), deduplicate_names(names), text_cells))
        self._samples.append((names, table.values[:, value_column].copy()))
        self.paths.append(path)
        self._vendor, self._value_name = vendor, table.header[value_column]
        return True

    def merge_samples(self) -> Table:
        """Return the added files as one table with samples in rows."""
        vendor, ids = self._vendor, derive_sample_names(self.paths)
        source = f"the {vendor.name or 'sample'} files" if len(ids) > 1 else self.paths[0].name
        table = stack_samples(source, ids, self._samples)
        sample_metadata = {
            FILE_NAME_COLUMN: [path.name for path in self.paths],
            "folder": [path.parent.name for path in self.paths],
        }
        sample_metadata |= transpose_records(self._sample_metadata)
        feature_metadata = {
            key: [cells.get(name, "") for name in table.header]
            for key, cells in self._feature_metadata.items()
        }
        table = replace(
            table,
            text_cells=self._merge_text_cells(table.header),
            vendor=vendor,
            value_name=self._value_name,
            annotation=build_metadata_table(source, sample_metadata, self.settings, ids),
            feature_sheet=build_metadata_table(source, feature_metadata, self.settings),
        ).add_notes(
            f"Merged {format_count(len(ids), f'{vendor.name} file'.strip())} of one sample each "
            f"({format_list(ids, 3)}), with the values of {quote_name(self._value_name)}. --value-column "
            "chooses another column."
        )
        if vendor.omits_undetected and vendor.value_kind == "counts":
            table.values[np.isnan(table.values)] = 0
            return table.add_notes(
                f"Features absent from a file were read as zero counts, by {vendor.name} convention."
            )
        sizes = [len(names) for names, _ in self._samples]
        if incomplete_files := [
            path.name for path, size in zip(self.paths, sizes, strict=True) if size < len(table.header)
        ]:
            table = table.add_warning(
                "values_ready",
                f"{format_list(incomplete_files, 3)} lack some of the {len(table.header):,} features, which "
                "are read as missing. Such a file may be truncated, or made with another reference. If it "
                "leaves out what it did not find, pass --blank-as-zero.",
            )
        return table

    def _merge_text_cells(self, features: list[str]) -> TextCells:
        feature_indices = {name: index for index, name in enumerate(features)}
        return TextCells.concatenate(
            [
                text_cells._replace(
                    rows=np.full(len(text_cells.rows), sample),
                    columns=np.array([feature_indices[names[row]] for row in text_cells.rows]),
                )
                for sample, names, text_cells in self._text_cells
            ]
        )

    def _is_single_sample(
        self, table: Table, vendor: VendorProfile, get_sheet_ids: Callable[[], Collection[str]]
    ) -> bool:
        shape, target = self.settings.shape, self.settings.target
        if table.has_samples_in_rows or shape != "auto":
            return shape == "per-sample" and not table.has_samples_in_rows
        if vendor.shape != "per-sample" or len(table.header) > _MAX_COLUMNS or table.find_columns(target):
            return False
        if vendor is _GENERIC_VENDOR and len(self.input_paths) < 2:
            return False
        # Concatenated per-sample files form a long table. Replicate wells also repeat feature names.
        names = table.factorize_column(_find_name_column(table, vendor))[1]
        has_wells = match_names(CT_COLUMNS, table.header) and not any(map(is_sample_name, table.header))
        if 2 * len(names) <= table.n_rows and not has_wells:
            return False
        if vendor is not _GENERIC_VENDOR:
            return True
        sheet_ids, numeric_names = (
            set(get_sheet_ids()),
            [table.header[index] for index in _find_numeric_columns(table)],
        )
        if is_sample_name(table.header[0]) or 2 * len(sheet_ids.intersection(normalize_ids(names))) > len(
            names
        ):
            return False
        if len(sheet_ids.intersection(normalize_ids(table.header))) > 1:
            return False
        requested_columns = table.find_columns(self.settings.value_column)
        has_values = bool(
            requested_columns or len(numeric_names) == 1 or match_names(VALUE_COLUMNS, numeric_names)
        )
        return self._are_files_in_sheet(sheet_ids) or (
            has_values and len(self.input_paths) >= _MIN_GENERIC_FILES
        )

    def _are_files_in_sheet(self, sheet_ids: set[str]) -> bool:
        """Return whether ``sheet_ids`` includes more than half of the input files."""
        return any(2 * len(sheet_ids & keys) > len(self.input_paths) for keys in self._file_keys)

    @cached_property
    def _file_keys(self) -> list[set[str]]:
        return [
            set(normalize_ids(names))
            for names in (derive_sample_names(self.input_paths), [path.name for path in self.input_paths])
        ]

    def _find_value_column(self, table: Table, vendor: VendorProfile) -> int:
        numeric_columns, requested_name = _find_numeric_columns(table), self.settings.value_column
        names = [table.header[index] for index in numeric_columns]
        if requested_name:
            candidates = table.find_columns(requested_name)
        elif (default_column := table.match_column(vendor.value_columns or CT_COLUMNS)) is not None:
            candidates = [default_column]
        else:
            candidates = [
                numeric_columns[i] for i in match_names(VALUE_COLUMNS, names)[:1]
            ] or numeric_columns
        if len(candidates) != 1:
            example = f", as in --value-column {quote_shell_argument(names[0])}" if names else ""
            raise EnnsError(
                f"{table.source} holds one sample, in the columns {format_list(names or table.header, 12)}. "
                f"Name the value column{example}."
            )
        return candidates[0]

    def _collect_feature_metadata(self, table: Table, vendor: VendorProfile, names: list[str]) -> None:
        rules = filter(None, (*vendor.non_analyte_rules, vendor.housekeeping))
        patterns = [vendor.display_name_column, *(rule.column or "" for rule in rules)]
        requested_columns = table.find_columns(*self.settings.feature_column)
        for index in {*requested_columns, *(table.match_column(pattern) for pattern in patterns)}:
            if index is not None:
                cells = zip(deduplicate_names(names), table.get_column(index).texts, strict=True)
                self._feature_metadata.setdefault(table.header[index], {}).update(cells)


def derive_sample_names(paths: Sequence[Path]) -> list[str]:
    """Return the file names without their common suffix, or the nearest unique directories if they repeat."""
    names = [path.name for path in paths]
    if len(paths) == 1:
        has_fixed_name = re.match(r"(quant|abundance)\.|ReadsPerGene", names[0])
        return [paths[0].parent.name if has_fixed_name else names[0].partition(".")[0]]
    if len(set(names)) < len(names):
        directories = [path.absolute().parent.parts for path in paths]
        levels = (list(level) for level in zip(*map(reversed, directories), strict=False))
        full_paths = ["/".join(path.parts) for path in paths]
        return next((level for level in levels if len(set(level)) == len(paths)), full_paths)
    common_suffix = names[0][len(names[0]) - get_common_affix_lengths(names)[1] :]
    ending = re.search(r"[._-]?ReadsPerGene.*|[._-](?!\d).*", common_suffix)
    return [name.removesuffix(ending[0] if ending else "") or name for name in names]


def _find_name_column(table: Table, vendor: VendorProfile) -> int:
    """Return the vendor's feature column, or else column 0 unless it has values or the rows are wells."""
    if (vendor_column := table.match_column(vendor.feature_column)) is not None:
        return vendor_column
    well_columns, first_column = find_well_columns(table), table.values[:, 0]
    if not well_columns and not (first_column % 1 > 0).any():
        return 0
    text_columns = [
        index for index in np.flatnonzero(table.flag_text_columns()).tolist() if index not in well_columns
    ]
    matches = match_names(f"{FEATURE_COLUMNS}|target", [table.header[index] for index in text_columns])
    return (
        text_columns[matches[0]]
        if matches
        else max(text_columns, key=lambda index: len(table.factorize_column(index)[1]), default=0)
    )


def _find_numeric_columns(table: Table) -> list[int]:
    is_numeric = table.flag_numeric_columns()
    names = {index: table.header[index] for index in np.flatnonzero(is_numeric).tolist() if index}
    return [index for index, name in names.items() if not (is_annotation_name(name) or is_id_name(name))]
