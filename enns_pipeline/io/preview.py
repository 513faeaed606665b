"""Format table previews and suggested flags for messages about a file's layout."""

from collections.abc import Iterable

import numpy as np

from ..utils.formatting import escape_control_characters, quote_shell_argument, truncate_middle
from .table import Table

_PREVIEW_ROW_COUNT, _PREVIEW_COLUMN_COUNT, _MAX_CELL_LENGTH = 3, 6, 20


def format_table_preview(table: Table) -> str:
    """Format the header and the first rows, with their line numbers if available."""
    rows = np.arange(min(_PREVIEW_ROW_COUNT, table.n_rows))
    column_count = min(_PREVIEW_COLUMN_COUNT, len(table.header))
    columns = [table.get_column(index, rows).raw_texts for index in range(column_count)]
    line_numbers = (
        table.line_numbers[rows] if table.line_numbers is not None and not table.is_transposed else None
    )
    descriptions = [f"the header {_format_cells(table.header[:column_count])}"]
    for row in rows:
        location = "then" if line_numbers is None else f"{table.line_label} {line_numbers[row]}"
        descriptions.append(f"{location} {_format_cells([column[row] for column in columns])}")
    return f"{table.source} was read as {'; '.join(descriptions)}."


def format_layout_hint(table: Table) -> str:
    """Format a preview followed by the flags that override layout detection."""
    return (
        f"{format_table_preview(table)} If this is wrong, locate the table with --sheet, --header-line and "
        "--first-column (the first column of measurements)."
    )


def format_flags(flag: str, values: Iterable[str]) -> str:
    """Repeat ``flag`` for each of ``values``, quoted for a shell."""
    return " ".join(f"{flag} {quote_shell_argument(value)}" for value in values)


def _format_cells(cells: list[str]) -> str:
    texts = (escape_control_characters(truncate_middle(cell, _MAX_CELL_LENGTH)) for cell in cells)
    return f"[{' | '.join(texts)}]"
