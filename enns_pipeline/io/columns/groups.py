"""Read the study design from columns and sample IDs: pairs, groups, sites and subgroups."""

import re
from collections.abc import Collection, Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from ...config import InputSettings
from ...utils.exceptions import EnnsError
from ...utils.formatting import format_count, quote_name
from ..findings import Finding
from ..formats.frames import build_table
from ..joins.id_matching import extract_patient_ids, flag_normal_tissue
from ..joins.joined_tables import AlignedTable, JoinedTables
from ..layout.column_metadata import HEADER_ID_COLUMN
from ..names import is_family_name, is_person_name, is_sample_name, normalize_name
from ..table import Column
from .labels import read_categories, read_group_values

PAIR_COLUMN = "pair of the label"
PAIRED_CLASSES = ("negative", "positive")
_MIN_PAIRS = 3
PATIENT_COLUMN = "TCGA patient"
MAX_SUBGROUP_LEVELS = 30
MAX_NUMERIC_SUBGROUP_LEVELS = 10
MISSING_SUBGROUP_LEVEL = "not recorded"


def read_paired_labels(
    joined: JoinedTables, target: str, settings: InputSettings, assume_paired: bool = False
) -> None:
    """Decode MetaboAnalyst's paired labels, where -1 and 1 are the first pair and -2 and 2 the second.

    If the target has this form, prepend a sheet to ``joined`` with the signs as the target and the absolute
    values as ``PAIR_COLUMN``. Set ``assume_paired`` if the model was trained on paired labels.
    """
    column = joined.require_column(target, "--target")
    codes = column.numbers
    present_codes = codes[~np.isnan(codes)]
    pair_count = int(np.isin(present_codes[present_codes > 0], -present_codes).sum())
    # Tolerate a few unpaired samples.
    are_codes = (
        len(set(present_codes)) == len(present_codes)
        and np.isin(np.abs(present_codes), np.arange(1, len(present_codes) + 1)).all()
    )
    are_pairs = are_codes and pair_count >= max(_MIN_PAIRS, 0.4 * len(present_codes))
    if not (are_pairs or (assume_paired and len(present_codes) and present_codes.all())):
        return
    # Samples without a code keep their text, such as "QC".
    signs = [
        text if np.isnan(code) else PAIRED_CLASSES[int(code > 0)]
        for code, text in zip(codes, column.texts, strict=True)
    ]
    cells = [signs, np.abs(codes)]
    sheet = build_table(column.table.source, [column.name, PAIR_COLUMN], cells, settings)
    joined.sheets.insert(
        0, AlignedTable(replace(sheet, has_samples_in_rows=True, ids=joined.ids), np.arange(len(codes)))
    )
    joined.notes.append(
        f"{quote_name(column.name)} holds -1, 1, -2, 2 and so on, and was read as "
        f"{format_count(pair_count, 'pair')}: the sign is the class, and each pair is a group. For a "
        "quantity, pass --task 'regression'."
    )


def read_grouping_column(
    joined: JoinedTables, name: str | None, flag: str, index: pd.Index
) -> pd.Series | None:
    """Return the group or site column ``name``, which must have at least two levels."""
    if name is None:
        return None
    column = joined.require_column(name, flag)
    groups = pd.Series(read_group_values(column, flag), index, name=column.name)
    if groups.nunique() < 2:
        raise EnnsError(
            f"{column.table.source}: {quote_name(column.name)} is the same for all samples, so none could be "
            f"held out. Name another column, or leave {flag} out."
        )
    return groups


def resolve_groups(joined: JoinedTables, settings: InputSettings, index: pd.Index) -> pd.Series | None:
    """Return the ``--group`` column, else the pairs of paired labels, else the patients of TCGA barcodes."""
    if settings.group is not None:
        return read_grouping_column(joined, settings.group, "--group", index)
    if joined.find_column(PAIR_COLUMN):
        return read_grouping_column(joined, PAIR_COLUMN, "--group", index)
    if settings.exact_ids or (patients := extract_patient_ids(joined.ids)) is None:
        return None
    joined.notes.append(
        f"The barcodes show {format_count(len(set(patients)), 'patient')}, and each one's samples stay "
        "together as a group. --group names another, and --exact-ids none."
    )
    return pd.Series(patients, index, name=PATIENT_COLUMN)


def check_normal_tissue_labels(joined: JoinedTables, labels: np.ndarray) -> list[Finding]:
    """Warn if TCGA normal tissue samples share labels with tumor samples."""
    is_normal = np.array(flag_normal_tissue(joined.ids))
    if not is_normal.any() or set(labels[is_normal]).isdisjoint(labels[~is_normal]):
        return []
    example = joined.ids[int(is_normal.argmax())]
    pattern = re.sub(
        r"^([^\W_]+.)(..)(.)([^\W_]+)(.).*",
        lambda match: f"{match[1]}??{match[3]}{'?' * len(match[4])}{match[5]}1*",
        example,
    )
    message = (
        f"By their barcodes, {int(is_normal.sum()):,} of the samples are normal tissue, such as "
        f"{quote_name(example)}, and share labels with tumours. To study the tumours alone, pass "
        f"--drop-samples '{joined.id_column_name}={pattern}'."
    )
    return [Finding("no_confounding", message)]


def get_subject_name_priority(name: str) -> int:
    """Return 0 unless ``name`` denotes subjects. Coarser units, such as families, have higher priorities."""
    name = name.removesuffix(":ch1")
    predicates = (_is_sample_id_name, _is_generic_id_name, is_person_name, is_family_name)
    return max((priority for priority, matches in enumerate(predicates, 1) if matches(name)), default=0)


def read_subgroups(
    joined: JoinedTables, names: Iterable[str], outcome_columns: Collection[str]
) -> dict[str, list[str]]:
    """Return each sample's level for each column in ``names``, rejecting ``outcome_columns``."""
    subgroups = {}
    for name in names:
        column = joined.require_column(name, "--subgroups")
        message_prefix = f"{column.table.source}: --subgroups names {quote_name(column.name)}"
        if column.name in outcome_columns:
            raise EnnsError(
                f"{message_prefix}, which is the outcome, so no score is defined within it. Name another."
            )
        levels = _assign_subgroup_levels(column)
        if len(set(levels)) > MAX_SUBGROUP_LEVELS:
            raise EnnsError(
                f"{message_prefix}, which has {len(set(levels)):,} values; the limit is "
                f"{MAX_SUBGROUP_LEVELS}. Name another column, or keep some of its values with "
                "--keep-samples."
            )
        subgroups[column.name] = levels
    return subgroups


def _is_sample_id_name(name: str) -> bool:
    """Return whether ``name`` denotes sample IDs, which repeat if rows are wells or injections."""
    return is_sample_name(name) or normalize_name(name) in (
        HEADER_ID_COLUMN,
        "client identifier",
        "client sample id",
        "parent sample id",
    )


def _is_generic_id_name(name: str) -> bool:
    return name.casefold() == "id"


def _assign_subgroup_levels(column: Column) -> list[str]:
    """Return each sample's level, binning a continuous column such as age into tertiles."""
    cells = read_categories(column)
    is_present = np.array([bool(cell) for cell in cells])
    numbers = column.numbers[is_present]
    if not np.isfinite(numbers).all() or len(np.unique(numbers)) <= MAX_NUMERIC_SUBGROUP_LEVELS:
        return [cell or MISSING_SUBGROUP_LEVEL for cell in cells]
    tertiles = np.quantile(numbers, [1 / 3, 2 / 3]).searchsorted(numbers)
    levels = np.full(len(cells), MISSING_SUBGROUP_LEVEL, dtype=object)
    for tertile in np.unique(tertiles):
        members = numbers[tertiles == tertile]
        levels[np.flatnonzero(is_present)[tertiles == tertile]] = f"{members.min():g} to {members.max():g}"
    return levels.tolist()
