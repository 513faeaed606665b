"""Resolve the value type of each matrix from its vendor format, or else from ``--values``."""

import re
from collections.abc import Sequence

import numpy as np

from ...config import InputSettings
from ...config.inputs import VALUE_KIND_LABELS, ValueKind
from ...utils.exceptions import EnnsError
from ...utils.formatting import format_list, format_suggestion, quote_name
from ..column_roles import ColumnRole
from ..findings import Finding
from ..formats.numbers import UNDETERMINED_CT, is_undetected
from ..table import Table, take_submatrix
from ..value_type import MAX_LOG_VALUE, ValueType
from ..vendors.analytes import find_matching_rows
from ..vendors.profiles import VALUE_COLUMN_KINDS, match_names
from .roles import MatrixColumns, make_feature_names

_NON_NEGATIVE_KINDS = ("counts", "estimated-counts", "intensities", "ratios", "abundances")
_DEFAULT_HOUSEKEEPING = re.compile(
    r"(?i)(gapdh|actb|b2m|hprt1?|rplp0|rpl13a|tbp|gusb|ppia|pgk1|ubc|ywhaz|(rn)?18s( ?rrna)?|u6( ?snrna)?"
    r"|rnu6b?|rnu4[48]|snord4[48])([-_ ](hs|mm|rn)?\d{6,}\w*)?"
)


def resolve_value_type(
    matrix_columns: MatrixColumns,
    names: Sequence[str],
    settings: InputSettings,
    warnings: list[Finding],
    is_single_matrix: bool,
) -> ValueType:
    """Return the value type of one matrix, appending to ``warnings`` if ``--values`` contradicts the file.

    ``names`` are the feature names of the matrix's numeric columns.
    """
    table = matrix_columns.aligned_table.table
    values = take_submatrix(
        table.values, matrix_columns.aligned_table.rows, matrix_columns.get_indices(ColumnRole.NUMERIC)
    )
    kind, reason = _read_declared_kind(table)
    if kind and _is_already_transformed(kind, values):
        kind = None
    specified_kind = settings.get_declared_kind(matrix_columns.source)
    if kind is None and specified_kind:
        kind, reason = specified_kind, "as --values says"
    elif (
        kind
        and specified_kind
        and specified_kind != kind
        and (is_single_matrix or not _is_kind_unqualified(settings))
    ):
        message = (
            f"--values says {specified_kind}, but {table.source} holds {VALUE_KIND_LABELS[kind]}, {reason}, "
            "and was read so. To use the numbers as they stand, pass --transform 'none'."
        )
        warnings.append(Finding("values_ready", message))
    omits_undetected = bool(table.vendor and table.vendor.omits_undetected) and kind == "intensities"
    return ValueType(
        kind=kind,
        reason=reason if kind else "",
        missing_is_undetected=omits_undetected or (kind == "ct" and not _has_undetected_marks(table)),
        housekeeping=_find_housekeeping_features(matrix_columns, names, kind, settings),
    )


def validate_value_settings(
    settings: InputSettings, sources: Sequence[str], value_types: Sequence[ValueType]
) -> None:
    """Raise ``EnnsError`` for an unknown matrix in ``--values`` or feature in ``--housekeeping``."""
    for entry in settings.values:
        source = entry.rpartition("=")[0]
        if source and source not in sources:
            raise EnnsError(
                f"--values names the matrix {quote_name(source)}, but the matrices are "
                f"{format_list(sources, 10)}.{format_suggestion(source, sources)}"
            )
    housekeeping_features = [name for value_type in value_types for name in value_type.housekeeping]
    for name in settings.housekeeping:
        if not any(_matches_feature_name(feature, name) for feature in housekeeping_features):
            raise EnnsError(
                f"--housekeeping names {quote_name(name)}, which is not a measured feature. Check its "
                "spelling."
            )


def _read_declared_kind(table: Table) -> tuple[ValueKind | None, str]:
    """Return the value kind that the file declares, and the evidence for it."""
    vendor, value_name = table.vendor, table.value_name
    for pattern, kind in VALUE_COLUMN_KINDS:
        if match_names(pattern, [value_name]):
            return kind, f"as the name {quote_name(value_name.strip('* .'))} says"
    is_default_column = vendor and (
        not value_name or not vendor.value_columns or match_names(vendor.value_columns, [value_name])
    )
    if vendor and vendor.value_kind and is_default_column:
        return vendor.value_kind, f"as {vendor.name} writes them"
    for text in sorted(set(table.text_cells.texts.tolist())):
        if text.casefold() in UNDETERMINED_CT and _is_in_numeric_column(table, text):
            return "ct", f"as the cells {quote_name(text)} show"
    return None, ""


def _is_in_numeric_column(table: Table, text: str) -> bool:
    """Return whether ``text`` occurs among non-integer numbers, since a label may be "undetermined" too."""
    columns = np.unique(table.text_cells.columns[table.text_cells.texts == text])
    cycles = table.values[:, columns]
    return bool((cycles % 1 > 0).any())


def _has_undetected_marks(table: Table) -> bool:
    return any(map(is_undetected, set(table.text_cells.texts.tolist())))


def _is_already_transformed(kind: ValueKind, values: np.ndarray) -> bool:
    """Return whether ``values`` were log-transformed or centered after export, contradicting ``kind``."""
    if not values.size:
        return False
    if kind in _NON_NEGATIVE_KINDS and np.fmin.reduce(values, axis=None) < 0:
        return True
    is_log_scale = np.fmax.reduce(values, axis=None) < MAX_LOG_VALUE
    has_fractions = kind == "counts" and is_log_scale and (values % 1 > 0).any()
    return bool(has_fractions or (kind == "intensities" and is_log_scale))


def _is_kind_unqualified(settings: InputSettings) -> bool:
    """Return whether ``--values`` names no matrix, and so applies only to those without a declared kind."""
    return not any("=" in entry for entry in settings.values)


def _find_housekeeping_features(
    matrix_columns: MatrixColumns, names: Sequence[str], kind: ValueKind | None, settings: InputSettings
) -> tuple[str, ...]:
    table = matrix_columns.aligned_table.table
    if settings.housekeeping:
        return tuple(
            feature
            for feature in names
            if any(_matches_feature_name(feature, name) for name in settings.housekeeping)
        )
    indices = matrix_columns.get_indices(ColumnRole.NUMERIC).tolist()
    housekeeping_indices: set[int] = set()
    if table.vendor and table.vendor.housekeeping and table.feature_sheet:
        housekeeping_indices = set(
            find_matching_rows(table.feature_sheet, table.vendor.housekeeping).tolist()
        )
    if kind == "ct" and not housekeeping_indices:
        unprefixed_names = make_feature_names(table)
        housekeeping_indices = {
            index for index in indices if _DEFAULT_HOUSEKEEPING.fullmatch(unprefixed_names[index])
        }
    return tuple(name for name, index in zip(names, indices, strict=True) if index in housekeeping_indices)


def _matches_feature_name(feature: str, name: str) -> bool:
    """Compare case-insensitively, with or without the feature's source prefix."""
    return name.casefold() in (feature.casefold(), feature.casefold().partition(":")[2])
