"""Exclude laboratory control samples: blanks, standards and quality control pools.

Study samples that failed the vendor's quality control are retained, with a warning.
"""

import re
from collections.abc import Collection, Iterator

import numpy as np

from ..utils.formatting import format_count, format_list, quote_name, quote_shell_argument
from .findings import Finding
from .joins.joined_tables import JoinedTables
from .names import normalize_label, normalize_name

_CONTROL = (
    r"(pool(ed)? ?|sample |inter ?plate )?qcs?( ?(level|pool|sample|low|medium|mid|high|l))?|quality control"
    r"|(solvent |process |procedural |extraction |method |media )?blank|ntc|pooled sample"
)
#: Matched only in sample type columns: as a class or an ID, "standard" may mean standard care.
_SAMPLE_TYPE = (
    rf"{_CONTROL}|(standard|std|calibrator|calibration|cal)( ?l)?|zero sample|buffer|background|pool"
)
_TYPE_COLUMNS = "sample type|file type|well type|injection type"
_CLASS_COLUMNS = "type|class|sample class|group|sample group|qc"


def drop_control_samples(joined: JoinedTables, target: str | None, filter_columns: Collection[str]) -> None:
    """Remove control samples from ``joined`` in place, ignoring the columns in ``filter_columns``."""
    filtered_names = {normalize_label(name) for name in filter_columns}
    is_control = np.zeros(len(joined.ids), dtype=bool)
    for name, cells, pattern in _iter_sample_type_columns(joined, target):
        match_control = re.compile(rf"(?:{pattern})( ?\d+)*").fullmatch
        controls = {cell for cell in set(cells) if match_control(normalize_name(cell))}
        other_level_count = len(set(cells) - controls - {""})
        # Controls versus study samples may be the intended classification task.
        is_contrast = (
            target is not None and normalize_label(name) == normalize_label(target) and other_level_count < 2
        )
        is_class_name = name == "sample" and len(controls) >= other_level_count
        if normalize_label(name) not in filtered_names and not is_contrast and not is_class_name:
            is_control |= np.array([cell in controls for cell in cells])
    if not is_control.all():
        joined.keep_samples(
            ~is_control, "as blanks, standards or QC samples (--keep-non-analytes keeps them)"
        )
    joined.warnings += _iter_failed_qc_warnings(joined)


def _iter_failed_qc_warnings(joined: JoinedTables) -> Iterator[Finding]:
    vendors = dict.fromkeys(matrix.table.vendor for matrix in joined.matrices)
    for vendor in filter(None, vendors):
        rule = vendor.failed_qc_rule
        if rule is None or (column := joined.find_column(rule.column or "")) is None:
            continue
        flags = {row: text for row, text in enumerate(column.texts) if re.fullmatch(rule.pattern, text)}
        if flags:
            sample_filter = f"{column.name}={','.join(sorted(set(flags.values())))}"
            yield Finding(
                "values_ready",
                f"{vendor.name} flags {format_count(len(flags), 'sample')} in {quote_name(column.name)} for "
                f"{rule.description}: {format_list((joined.ids[row] for row in flags), 5)}. To exclude such "
                f"samples, pass --drop-samples {quote_shell_argument(sample_filter)}.",
            )


def _iter_sample_type_columns(
    joined: JoinedTables, target: str | None
) -> Iterator[tuple[str, list[str], str]]:
    """Yield ``(name, cells, control_pattern)`` for each column that may identify control samples.

    The sample IDs are yielded too if there is no sample type column.
    """
    has_type_column = False
    for aligned_table in (*joined.sheets, *joined.matrices):
        for column_pattern, control_pattern in ((_TYPE_COLUMNS, _SAMPLE_TYPE), (_CLASS_COLUMNS, _CONTROL)):
            for index in aligned_table.table.match_columns(column_pattern):
                has_type_column |= control_pattern == _SAMPLE_TYPE
                yield (
                    aligned_table.table.header[index],
                    aligned_table.get_column(index).texts,
                    control_pattern,
                )
    if target and (column := joined.find_column(target)):
        yield column.name, column.texts, _CONTROL
    if not has_type_column:
        yield "sample", joined.ids, _CONTROL
