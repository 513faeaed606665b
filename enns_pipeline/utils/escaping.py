"""Escaping of user-supplied names and labels for Markdown and for CSV files opened in spreadsheets."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from .formatting import to_single_line

if TYPE_CHECKING:
    import pandas as pd

_MARKDOWN_SYNTAX = re.compile(
    r"[\\`*_\[\]<>|#&~$!@]|:(?=\S)|(?<=www)\.|^[-+=]|(?<=\d)[.)](?= )", re.IGNORECASE
)
_PLAIN_NUMBER = r"[-+]?\d+(\.\d+)?"
_FORMULA = r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r\n]"
# Spreadsheets convert genes such as SEPT2 and MARCH1 to dates, and clones such as 2310009E13 to numbers.
_AUTO_CONVERTED = r"(jan|feb|mar|march|apr|april|may|jun|jul|aug|sep|sept|oct|nov|dec)[- ]?\d{1,2}|\d+e\d+"
#: Matches, ignoring case, a cell that needs a leading apostrophe. The report's JavaScript uses it too.
UNSAFE_CELL_PATTERN = rf"^(?!{_PLAIN_NUMBER}$)(?:{_FORMULA}|(?:{_AUTO_CONVERTED})$)"
_UNSAFE_CELL = re.compile(UNSAFE_CELL_PATTERN, re.IGNORECASE)
_NEEDS_ESCAPING = rf'^[^a-z0-9]|[^ -~]|[,;"]|^(?:{_AUTO_CONVERTED})$'


def escape_markdown(text: object) -> str:
    """Return ``text`` on one line, with Markdown syntax escaped."""
    return _MARKDOWN_SYNTAX.sub(lambda match: "\\" + match[0], to_single_line(text).strip())


def format_markdown_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    lines = [[escape_markdown(cell) for cell in row] for row in (header, *rows)]
    lines.insert(1, ["---"] * len(header))
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def encode_csv(frame: pd.DataFrame) -> bytes:
    """Encode ``frame`` as CSV, without its index.

    Text that a spreadsheet would evaluate or convert is prefixed with an apostrophe.
    """
    lines, escape_indices = _format_unescaped_lines(frame)
    rows = frame.iloc[escape_indices]
    cells = rows.astype(object).where(rows.notna(), "")
    for index, row in zip(escape_indices, cells.itertuples(index=False), strict=True):
        lines[index] = _format_escaped_line(row)
    text = "\r\n".join([_format_escaped_line(frame.columns), *lines, ""])
    # Excel needs the byte-order mark to read anything but ASCII.
    return text.encode("ascii" if text.isascii() else "utf-8-sig", errors="replace")


def _format_unescaped_lines(frame: pd.DataFrame) -> tuple[list[str], list[int]]:
    """Return each row's unescaped line, and the indices of the rows that must be escaped instead.

    Joining whole columns with Arrow is ten times as fast as the ``csv`` module.
    """
    # Imported here to keep start-up fast for commands that write no CSV.
    import numpy as np
    import pyarrow as pa
    import pyarrow.compute as pc

    escape_mask, columns = np.zeros(len(frame), dtype=bool), []
    for _, column in frame.items():
        if column.dtype.kind == "b":
            cells = pc.if_else(pa.array(column), "True", "False")
        elif column.dtype.kind in "iuf":
            cells = pa.array(column).cast(pa.string())
        else:
            try:
                cells = pa.array(column).cast(pa.string()) if _is_text(column) else None
            except UnicodeError:
                cells = None
            if cells is None:
                return [""] * len(frame), list(range(len(frame)))
            needs_escaping = pc.match_substring_regex(cells, _NEEDS_ESCAPING, ignore_case=True)
            escape_mask |= np.asarray(needs_escaping.fill_null(False))
        columns.append(cells.fill_null(""))
    if len(columns) < 2:
        # In a single-column table, an empty cell must be quoted.
        return [""] * len(frame), list(range(len(frame)))
    return pc.binary_join_element_wise(*columns, ",").to_pylist(), np.flatnonzero(escape_mask).tolist()


def _is_text(column: pd.Series) -> bool:
    from pandas.api.types import infer_dtype

    return infer_dtype(column) in ("string", "empty")


def _format_escaped_line(row: Iterable[object]) -> str:
    cells, stream = [_escape_cell(cell) for cell in row], io.StringIO()
    # Some spreadsheets split at semicolons or tabs, so cells that contain one are quoted.
    has_delimiter = any(isinstance(cell, str) and re.search("[;\t]", cell) for cell in cells)
    csv.writer(stream, quoting=csv.QUOTE_NONNUMERIC if has_delimiter else csv.QUOTE_MINIMAL).writerow(cells)
    return stream.getvalue().removesuffix("\r\n")


def _escape_cell(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and _UNSAFE_CELL.match(cell) else cell
