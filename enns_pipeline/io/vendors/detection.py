"""Detection of the tool that exported a table, and application of its header and missing-code conventions."""

from dataclasses import replace
from fnmatch import fnmatch

import numpy as np

from ...utils.formatting import quote_name
from ..layout.header import make_column_names
from ..table import Table
from .profiles import VENDOR_PROFILES, VendorProfile, match_names

_EDGE_CELL_COUNT = 30


def apply_vendor_profile(table: Table) -> Table:
    """Detect the vendor of ``table`` and apply its column names, sample axis, target and missing codes."""
    vendor = table.vendor or detect_vendor(table)
    if vendor is None:
        return table
    table = replace(table, vendor=vendor, header=list(vendor.column_names) or table.header)
    if vendor.shape in ("rows", "columns"):
        table = replace(table, sample_axis=vendor.shape)
    if vendor.target and (table.annotation or table).find_columns(vendor.target):
        table = replace(table, default_target=vendor.target)
    return _mask_missing_codes(table, vendor)


def detect_vendor(table: Table) -> VendorProfile | None:
    """Return the first of ``VENDOR_PROFILES`` that matches ``table``, or None."""
    sheets = [sheet for sheet in (table.annotation, table.feature_sheet) if sheet]
    header_tables = [] if table.has_samples_in_rows else [table]
    names = [part.header[index] for part in (*header_tables, *sheets) for index in part.get_edge_columns()]
    row_names = _get_edge_row_names(table)
    for vendor in VENDOR_PROFILES:
        if (
            all(match_names(name, names) for name in vendor.required_columns)
            and all(match_names(name, row_names) for name in vendor.required_row_names)
            and (not vendor.column_names or table.header == make_column_names(len(vendor.column_names)))
            and (
                vendor.shape == "per-sample"
                or not vendor.file_pattern
                or fnmatch(table.source, vendor.file_pattern)
            )
            and (vendor.shape == "rows" or not table.has_samples_in_rows)
        ):
            return vendor
    return None


def _get_edge_row_names(table: Table) -> list[str]:
    text_cells = table.get_text_cells(0)
    is_edge_row = (text_cells.rows < _EDGE_CELL_COUNT) | (text_cells.rows >= table.n_rows - _EDGE_CELL_COUNT)
    return [table.header[0], *text_cells.texts[is_edge_row]]


def _mask_missing_codes(table: Table, vendor: VendorProfile) -> Table:
    sheet = table.annotation or table
    for index in sheet.match_columns(vendor.missing_code_columns):
        numbers = sheet.values[:, index]
        is_case_control_coded = 2 in numbers and np.isin(numbers[~np.isnan(numbers)], (-9, 0, 1, 2)).all()
        if (is_missing := np.isin(numbers, (-9, 0) if is_case_control_coded else -9)).any():
            codes = " and ".join(f"{code:g}" for code in np.unique(numbers[is_missing]))
            table = table.add_notes(
                f"In {quote_name(sheet.header[index])}, {codes} is missing, by {vendor.name} convention."
            )
            numbers[is_missing] = np.nan
    return table
