"""SIAMCAT label files: one line of sample ids followed by one line of labels."""

import re
from dataclasses import replace

from ...config.inputs import FileSettings
from ..table import Table
from .frames import build_table

LABEL_ROW_TARGET = "label"
#: Matches a legend such as ``#BINARY:1=case;-1=control``.
_CLASS_LEGEND = re.compile(rb"#BINARY:([^\t\n]*)")


def convert_label_row(sheet: Table, data: bytes, settings: FileSettings) -> Table:
    """Convert a single row of labels to a one-column sheet.

    Any other ``sheet`` is returned unchanged, as is a label row that starts with its own name.
    """
    rows = sheet.find_nonempty_rows()
    if len(rows) != 1 or not sheet.header[0]:
        return sheet
    codes = [sheet.get_column(index, rows).texts[0] for index in range(len(sheet.header))]
    legend = _CLASS_LEGEND.search(data[:4096])
    if not legend and codes[0] not in codes[1:]:
        return sheet
    class_by_code = dict(
        re.findall(r'\+?(-?\d+)=([^;,"]+)', legend[1].decode(errors="ignore") if legend else "")
    )
    return replace(
        build_table(
            sheet.source, [LABEL_ROW_TARGET], [[class_by_code.get(code, code) for code in codes]], settings
        ),
        has_samples_in_rows=True,
        ids=sheet.header,
        default_target=LABEL_ROW_TARGET,
        notes=(f"{sheet.source}: a line of sample ids over a line of labels.",),
    )
