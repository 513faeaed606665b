"""Assignment of feature display names, and exclusion of non-analyte features and control samples."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ...config.inputs import FileSettings
from ...utils.exceptions import EnnsError
from ...utils.formatting import format_count, format_list
from ..names import is_lab_metadata_name
from ..table import CellKind, Table
from .profiles import NON_ANALYTE_RULES, MatchRule, VendorProfile, match_names
from .replicates import find_well_columns

KEEP_NON_ANALYTES_HINT = "--keep-non-analytes keeps them."
_STATUS = re.compile(r"(?i)(.+)[ _.](?:status|flag)")
_PEAK_METADATA = re.compile(r"(?i)(.+)[ _.](?:rt|retention time|s/n)")
_PEAK_SIZE = re.compile(r"(?i)(.+?)[ _.](?:(?:peak )?(?:area|height)|resp\.?|response|(?:final )?conc.*)")
_MIN_STATUS_COLUMNS = 4
#: The columns that identify unnamed peaks.
_MASS_AND_RETENTION_TIME = "m/z*|mass|*mz+rt*|retention time*|*rt min"
_BACKGROUND_FACTOR = re.compile(r"(.+)\|(0(?:\.\d+)?)")
_TAXON = re.compile(r"[a-z]__")
_GENERIC_VENDOR = VendorProfile("")


def select_analytes(table: Table, settings: FileSettings, required_features: Collection[str]) -> Table:
    """Rename the features of ``table`` (samples in rows), and drop non-analytes and control samples.

    Features in ``required_features``, which is case-folded, keep their names and are not dropped.
    """
    vendor = table.vendor or _GENERIC_VENDOR
    if vendor.background_probe:
        table = _subtract_background(table, vendor.background_probe, required_features)
    table = _rename_features(table, vendor, settings, required_features)
    if settings.keep_non_analytes:
        return table
    exclusions = dict(iter_rule_matches(table.feature_sheet, vendor.non_analyte_rules))
    if exclusions:
        retained_names = {name for index, name in enumerate(table.header) if index not in exclusions}
        required_names = {
            name
            for name in table.header
            if name.casefold() in required_features and name not in retained_names
        }
        exclusions = {
            index: reason for index, reason in exclusions.items() if table.header[index] not in required_names
        }
        table = table.add_notes(*describe_exclusions("feature", exclusions, table.header))
        table = table.select_with_metadata(
            features=np.setdiff1d(np.arange(len(table.header)), list(exclusions))
        )
    # The control samples of a long table were dropped before the pivot.
    rules = () if vendor.shape == "long" else vendor.non_sample_rules
    exclusions = dict(iter_rule_matches(table.annotation or table, rules)) | match_name_rules(
        table.ids or [], rules
    )
    if exclusions:
        table = table.add_notes(
            *describe_exclusions("sample" if table.annotation else "row", exclusions, table.ids)
        )
        table = table.select_with_metadata(samples=np.setdiff1d(np.arange(table.n_rows), list(exclusions)))
    if not table.values.size:
        raise EnnsError(f"{table.source} holds only controls or other non-analytes. {KEEP_NON_ANALYTES_HINT}")
    return table


def find_technical_columns(table: Table) -> dict[int, str]:
    """Return, by column index, the reason for each column whose name marks it as a non-analyte."""
    n_texts, well_columns = table.count_text_cells(), find_well_columns(table)
    lab_metadata = {
        index: "the laboratory's records"
        for index in table.get_edge_columns()
        if index in well_columns or (not n_texts[index] and is_lab_metadata_name(table.header[index]))
    }
    rules = (*NON_ANALYTE_RULES, *(table.vendor or _GENERIC_VENDOR).non_analyte_rules)
    statuses = dict.fromkeys(find_status_columns(table).values(), "the status of a measurement")
    return (
        lab_metadata
        | statuses
        | _find_peak_metadata(table)
        | _find_strata(table.header)
        | match_name_rules(table.header, rules)
    )


def find_status_columns(table: Table) -> dict[int, int]:
    """Map each measurement column's index to that of its status column, as ``Ala`` to ``Ala Status``."""
    candidates = [
        (match[1], index)
        for index in np.unique(table.text_cells.columns).tolist()
        if (match := _STATUS.fullmatch(table.header[index]))
    ]
    index_by_name = {name: index for index, name in enumerate(table.header)} if len(candidates) > 1 else {}
    statuses = {index_by_name[name]: index for name, index in candidates if name in index_by_name}
    # A few such pairs may be clinical variables, such as 'HER2' and 'HER2 status'.
    return statuses if len(statuses) >= _MIN_STATUS_COLUMNS else {}


def _find_peak_metadata(table: Table) -> dict[int, str]:
    """Find peak metadata columns, such as ``Ala RT`` when there is an ``Ala Area``."""
    if not any(_PEAK_METADATA.fullmatch(table.header[index]) for index in table.get_edge_columns()):
        return {}
    analytes = {match[1] for match in map(_PEAK_SIZE.fullmatch, table.header) if match}
    metadata_columns = (
        index
        for index, match in enumerate(map(_PEAK_METADATA.fullmatch, table.header))
        if match and match[1] in analytes
    )
    return dict.fromkeys(metadata_columns, "the time or quality of a peak")


def _find_strata(names: Sequence[str]) -> dict[int, str]:
    """Find strata, such as ``PWY-1|g__Aus`` when their total ``PWY-1`` exists. Lineage ranks are excluded."""
    parts = {index: name.split("|") for index, name in enumerate(names) if name.count("|") == 1}
    totals = {name for name in names if not _TAXON.match(name)} if parts else set()
    strata = {index: taxon for index, (total, taxon) in parts.items() if total in totals}
    return dict.fromkeys(strata, "strata of a total") if any(map(_TAXON.match, strata.values())) else {}


def match_name_rules(names: Sequence[str], rules: Sequence[MatchRule]) -> dict[int, str]:
    """Return, by index, the description of the first name-based rule that each of ``names`` matches."""
    rules = [rule for rule in rules if rule.column is None]
    match = re.compile("|".join(f"(?:{rule.pattern})" for rule in rules)).fullmatch
    return {
        index: next(rule.description for rule in rules if re.fullmatch(rule.pattern, name))
        for index, name in enumerate(names if rules else ())
        if match(name)
    }


def describe_exclusions(noun: str, reasons: dict[int, str], names: Sequence[str] | None) -> list[str]:
    """Return one note that counts the exclusions per reason, or no note if ``reasons`` is empty."""
    summaries = []
    for reason, count in Counter(reasons.values()).items():
        examples = (
            dict.fromkeys(names[index] for index in reasons if reasons[index] == reason) if names else {}
        )
        summaries.append(
            f"{format_count(count, noun)} as {reason}"
            + (f" ({format_list(examples, 3)})" if examples else "")
        )
    return [f"Left out {'; '.join(summaries)}. {KEEP_NON_ANALYTES_HINT}"] if summaries else []


def find_matching_rows(sheet: Table, rule: MatchRule) -> np.ndarray:
    """Return the indices of the rows of ``sheet`` that match the column-based ``rule``."""
    index = sheet.match_column(rule.column or "")
    if index is None or sheet.match_column(rule.overriding_column) is not None:
        return np.empty(0, dtype=np.intp)
    if rule.threshold is not None:
        return np.flatnonzero(sheet.values[:, index] > rule.threshold)
    codes, texts = sheet.factorize_column(index)
    return np.flatnonzero(
        np.isin(codes, [code for code, text in enumerate(texts) if re.fullmatch(rule.pattern, text)])
    )


def iter_rule_matches(sheet: Table | None, rules: Sequence[MatchRule]) -> Iterator[tuple[int, str]]:
    """Yield (row index, description) for each match of a column-based rule in ``sheet``."""
    for rule in rules:
        yield from (
            (row, rule.description) for row in (find_matching_rows(sheet, rule).tolist() if sheet else ())
        )


def _subtract_background(table: Table, probe_pattern: str, required_features: Collection[str]) -> Table:
    """Rename each ``name|factor`` to ``name``, and subtract ``factor`` times the background probe's count.

    A model whose ``required_features`` have the suffix was trained on uncorrected counts, and gets those.
    """
    matches = [_BACKGROUND_FACTOR.fullmatch(name) for name in table.header]
    if not any(matches):
        return table
    if required_names := [
        match[0] for match in matches if match and match[0].casefold() in required_features
    ]:
        return table.add_notes(
            "The counts were not corrected for background, because the model or --forced names probes with "
            f"their factor: {format_list(required_names, 3)}."
        )
    names = [match[1] if match else name for match, name in zip(matches, table.header, strict=True)]
    factors = np.array([float(match[2]) if match else 0 for match in matches])
    values, corrected_indices = table.values.copy(), np.flatnonzero(factors)
    if len(corrected_indices):
        corrected_names = format_list(dict.fromkeys(names[index] for index in corrected_indices), 3)
        if not (probe_indices := match_names(probe_pattern, names)):
            raise EnnsError(
                f"{table.source}: the background correction of {corrected_names} needs the control probe "
                f"{probe_pattern.strip('*')}. Export the raw counts with the control probes."
            )
        probe_counts = np.fmax.reduce(values[:, probe_indices], axis=1)
        values[:, corrected_indices] -= np.outer(probe_counts, factors[corrected_indices])
        table = table.add_notes(
            f"Subtracted each probe's background factor times {names[probe_indices[0]]} from "
            f"{corrected_names}, to a minimum of zero."
        )
        values[:, corrected_indices] = values[:, corrected_indices].clip(min=0)
    # Files from different versions of a panel give one probe different factors, and so several columns.
    codes = pd.factorize(np.array([match[1] if match else i for i, match in enumerate(matches)], object))[0]
    first_indices = np.unique(codes, return_index=True)[1]
    return replace(
        replace(table, header=names).select_with_metadata(features=first_indices),
        values=pd.DataFrame(values.T).groupby(codes).first().to_numpy(copy=True).T,
    )


def _rename_features(
    table: Table, vendor: VendorProfile, settings: FileSettings, required_features: Collection[str]
) -> Table:
    if (sheet := table.feature_sheet) is None:
        return table
    is_named = vendor.shape == "columns" and not all(name.isdecimal() for name in table.header)
    default_pattern = "" if is_named else vendor.display_name_column
    if not default_pattern and 2 * len(set(table.header)) < len(table.header) and _is_peak_table(sheet):
        default_pattern = _MASS_AND_RETENTION_TIME
    requested_columns = [
        sheet.find_columns(name) for name in settings.feature_column or [settings.id_column] if name
    ]
    column_indices: list[int | None] = [matches[0] for matches in requested_columns if matches] or [
        sheet.match_column(part) for part in default_pattern.split("+")
    ]
    columns = [sheet.get_column(index) for index in column_indices if index is not None]
    labels = [
        "_".join(filter(None, cells)) for cells in zip(*(column.texts for column in columns), strict=True)
    ]
    names = _build_display_names(labels, table.header, required_features) if labels else table.header
    if names != table.header:
        table = table.add_notes(f"Features are known by {format_list(column.name for column in columns)}.")
    if "" in names and "unnamed" not in required_features:
        names = _fill_missing_names(names, sheet)
    return replace(table, header=names)


def _is_peak_table(sheet: Table) -> bool:
    return all(sheet.match_column(part) is not None for part in _MASS_AND_RETENTION_TIME.split("+"))


def _build_display_names(labels: list[str], keys: list[str], required_features: Collection[str]) -> list[str]:
    """Return each label, suffixed with its key if it repeats. Prefer variants in ``required_features``."""
    counts, names = Counter(labels), []
    for label, key in zip(labels, keys, strict=True):
        qualified = f"{label}_{key}" if label and key and label != key else label or key
        variants = (qualified, key, label) if counts[label] > 1 else (label or key, qualified, key)
        required_variants = (
            name for name in variants[: 3 - (counts[label] > 1)] if name.casefold() in required_features
        )
        names.append(next(required_variants, variants[0]))
    return names


def _fill_missing_names(names: list[str], sheet: Table) -> list[str]:
    """Fill empty ``names`` from the first column of ``sheet`` that distinguishes those features."""
    names = list(names)
    for index in sheet.get_edge_columns():
        unnamed_rows = np.array([row for row, name in enumerate(names) if not name], dtype=np.intp)
        column = sheet.get_column(index, unnamed_rows)
        texts = column.texts
        if 2 * len(set(texts) - {""}) > len(unnamed_rows):
            for row, text, kind in zip(unnamed_rows, texts, column.kinds, strict=True):
                names[row] = f"{column.name} {text}" if kind == CellKind.NUMBER else text
    return names
