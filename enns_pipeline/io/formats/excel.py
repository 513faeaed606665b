"""Reader for Excel and OpenDocument workbooks."""

from dataclasses import replace
from datetime import date, datetime, time, timedelta
from itertools import compress
from typing import Any

import numpy as np
from python_calamine import CalamineWorkbook

from ...utils.exceptions import EnnsError
from ...utils.formatting import format_count, format_list, format_suggestion, quote_name, quote_shell_argument
from ..layout.column_metadata import attach_column_metadata
from ..layout.data_offset import MAX_METADATA_ROWS, DataOffset, find_data_offset
from ..layout.header import find_header_index, make_column_names
from ..layout.sections import MAX_REPORT_ROWS, MAX_SAMPLED_CELLS, RowSource, SectionQuery, select_table_rows
from ..table import Table, find_name_indices
from ..vendors.profiles import INSTRUMENT_TABLES, RESULT_TABLES, match_names
from .frames import build_table, format_cell
from .input_file import InputFile
from .numbers import is_number, to_serial_date
from .stray_cells import describe_stray_cells, find_table_extent
from .workbook_pruning import open_pruned_workbook

_SAMPLED_DATA_ROWS = 50
_DATE_TYPES = (date, datetime, time, timedelta)
_MIN_PLAUSIBLE_YEAR = 1915

type Rows = list[list[Any]]


def read_excel(file: InputFile) -> Table:
    """Read the sheet named by ``settings.sheet_name``, or else the one inferred to contain the data."""
    path, settings = file.path, file.settings
    stream, stray_count = open_pruned_workbook(path)
    # With a stream, calamine detects the format from the content. Many .xls files are really .xlsx.
    with stream:
        workbook = CalamineWorkbook.from_filelike(stream)
    names = workbook.sheet_names
    if settings.sheet_name is not None:
        names = [_resolve_sheet_name(settings.sheet_name, names, path.name)]
    elif not file.is_sample_sheet and settings.labels_sheet and len(names) > 1:
        names = [name for name in names if name.casefold() != settings.labels_sheet.casefold()]
    sheets = {}
    for name in names:
        rows = workbook.get_sheet_by_name(name, load_merged_cells=False).to_python(skip_empty_area=False)
        extent = find_table_extent(rows)
        sheets[name] = [row[: extent.width] for row in rows[: extent.height]]
        stray_count += extent.stray_count
    nonempty_sheets = {name: rows for name, rows in sheets.items() if rows}
    name = _select_sheet(nonempty_sheets, file)
    source = path.name if len(workbook.sheet_names) == 1 else f"{path.name} (sheet {quote_name(name)})"
    table, header_description = _read_sheet(sheets[name], source, file)
    notes = [f"{path.name}: workbook, sheet {quote_name(name)}, {header_description}."]
    notes += describe_stray_cells(stray_count, path.name)
    alternatives = [
        sheet_name
        for sheet_name, rows in nonempty_sheets.items()
        if sheet_name != name and 2 * _count_cells(rows) > _count_cells(nonempty_sheets[name])
    ]
    if alternatives and not file.is_sample_sheet:
        notes.append(
            f"For another sheet of {format_list(alternatives, 12)}, pass its name as in --sheet "
            f"{quote_shell_argument(alternatives[0])}."
        )
    return replace(table, notes=(*notes, *table.notes))


def _read_sheet(rows: Rows, source: str, file: InputFile) -> tuple[Table, str]:
    """Return the table in ``rows`` and a description of its header location."""
    settings, row_offset = file.settings, 0
    notes: list[str] = []
    if (settings.header_line or 1) > len(rows):
        raise EnnsError(f"{source} has no row {settings.header_line}. Correct --header-line.")
    if not file.is_sample_sheet and (extracted := _extract_table_rows(rows, source, file)):
        rows, row_offset, notes = extracted
        if settings.header_line:
            settings = settings.model_copy(update={"header_line": settings.header_line - row_offset})
    leading_rows = _get_leading_rows(rows, settings.header_line or 0)
    indent = min(
        (next(i for i, cell in enumerate(row) if cell) for row in leading_rows if any(row)), default=0
    )
    if file.is_sample_sheet:
        data_offset = DataOffset(
            find_header_index([row[indent:] for row in leading_rows], file.target, settings.header_line)
        )
    else:
        data_offset = find_data_offset(leading_rows, file.target, settings, source)
    if data_offset.header_index is None:
        header = [""] * indent + make_column_names(len(rows[0]) - indent)
        start = next(index for index, row in enumerate(rows) if any(cell != "" for cell in row))
    else:
        header, start = leading_rows[data_offset.header_index], data_offset.first_data_row
    columns = [list(column) for column in zip(*rows[start:], strict=True)] or [[] for _ in header]
    if n_dates := _undo_date_formats(columns, rows[start:]):
        notes.append(
            f"Read {format_count(n_dates, 'measurement')} that {source} shows as a date as its number."
        )
    table = build_table(source, header, columns, settings)
    table = replace(table, line_numbers=np.arange(start, len(rows)) + row_offset + 1)
    table = attach_column_metadata(table, leading_rows, data_offset, settings, row_offset)
    return table.add_notes(*notes), data_offset.describe_header("row", row_offset)


def _get_leading_rows(rows: Rows, min_rows: int) -> list[list[str]]:
    """Return just enough rows, as text, to get past the titles and column metadata rows."""
    leading_rows: list[list[str]] = []
    n_numeric_rows = 0
    for row in rows[: min_rows + 2 * MAX_METADATA_ROWS]:
        leading_rows.append(list(map(format_cell, row)))
        n_numeric_rows += any(cell != "" for cell in row[:2]) and any(isinstance(cell, float) for cell in row)
        if n_numeric_rows >= _SAMPLED_DATA_ROWS and len(leading_rows) > min_rows + _SAMPLED_DATA_ROWS:
            break
    return leading_rows


def _extract_table_rows(rows: Rows, source: str, file: InputFile) -> tuple[Rows, int, list[str]] | None:
    """Return the selected table's rows, its row offset and notes, or None if the sheet is a single table."""
    nonempty_mask = [any(cell != "" for cell in row) for row in rows]
    indent = min(next(i for i, cell in enumerate(row) if cell != "") for row in compress(rows, nonempty_mask))

    def get_row(index: int) -> list[str]:
        return [format_cell(cell).strip() for cell in rows[index][indent : indent + MAX_SAMPLED_CELLS]]

    report_rows = rows if len(rows) < MAX_REPORT_ROWS else []
    text_row_indices = [
        index
        for index, row in enumerate(report_rows)
        if nonempty_mask[index] and float not in map(type, row[1:-1])
    ]
    query = SectionQuery(file.settings.table, file.settings.header_line, file.target)
    if (
        selection := select_table_rows(RowSource(nonempty_mask, text_row_indices, get_row), query, source)
    ) is None:
        return None
    table_rows = selection.extract_rows(lambda index: rows[index][indent:], str)
    return (
        [[""] * indent + (row or [""] * len(table_rows[0])) for row in table_rows],
        selection.row_indices[0],
        selection.notes,
    )


def _undo_date_formats(columns: Rows, rows: Rows) -> int:
    """Convert date-formatted cells among numbers to their serial numbers in place, and return their count."""
    n_converted = 0
    for column in columns:
        cell_types = set(map(type, column))
        if cell_types.isdisjoint(_DATE_TYPES) or not _is_mostly_numeric(column):
            continue
        for row_index, cell in enumerate(column):
            if isinstance(cell, _DATE_TYPES) and _is_mostly_numeric(rows[row_index]):
                column[row_index] = _to_serial_number(cell)
                n_converted += 1
    return n_converted


def _is_mostly_numeric(cells: list[Any]) -> bool:
    """Return whether at least half of the nonempty cells are numbers or implausibly early dates."""
    n_early_dates = sum(isinstance(cell, date) and cell.year < _MIN_PLAUSIBLE_YEAR for cell in cells)
    n_numbers = n_early_dates + sum(isinstance(cell, float | str) and is_number(str(cell)) for cell in cells)
    return 2 * n_numbers >= sum(cell != "" for cell in cells)


def _to_serial_number(cell: date | time | timedelta) -> float:
    """Return the serial number, in days, that a spreadsheet displays as this date or time."""
    if isinstance(cell, timedelta):
        return cell / timedelta(days=1)
    if isinstance(cell, time):
        return (datetime.combine(date.min, cell) - datetime.min) / timedelta(days=1)
    return to_serial_date(cell if isinstance(cell, datetime) else datetime.combine(cell, time()))


def _resolve_sheet_name(requested: str, names: list[str], source: str) -> str:
    if matches := find_name_indices(requested, [name.strip() for name in names]):
        return names[matches[0]]
    if requested.isdecimal() and 1 <= int(requested) <= len(names):
        return names[int(requested) - 1]
    raise EnnsError(
        f"{source} has no sheet {quote_name(requested)}.{format_suggestion(requested, names)} Its sheets are "
        f"{format_list(names, 20)}."
    )


def _select_sheet(sheets: dict[str, Rows], file: InputFile) -> str:
    """Return the only plausible sheet, or else an instrument's results sheet. Raise if it is ambiguous."""
    if not sheets:
        raise EnnsError(f"{file.name} is empty. Export or copy it again.")
    names = list(sheets)
    result_sheets = [names[index] for index in match_names(RESULT_TABLES, names)]
    if len(names) == 1 or (
        result_sheets and match_names(INSTRUMENT_TABLES, names) and not file.is_sample_sheet
    ):
        return (result_sheets or names)[0]
    sizes = {name: _count_cells(rows) for name, rows in sheets.items()}
    largest = max(sizes, key=sizes.__getitem__)
    large_sheets = [name for name in names if 10 * sizes[name] > sizes[largest]]
    target_sheets = [name for name in names if file.target and _contains_target(sheets[name], file.target)]
    candidates = (
        target_sheets
        if file.is_sample_sheet
        else [name for name in large_sheets if name in target_sheets or not target_sheets]
    )
    if len(candidates) == 1 and (file.is_sample_sheet or candidates == [largest]):
        return candidates[0]
    if not file.is_sample_sheet and (
        result_candidates := [name for name in result_sheets if name in candidates]
    ):
        return result_candidates[0]
    shapes = ", ".join(
        f"{quote_name(name)} ({len(rows):,} x {len(rows[0]):,})" for name, rows in sheets.items()
    )
    matrix_sheet = next((name for name in result_sheets if name in large_sheets), largest)
    if file.is_sample_sheet:
        flags = f"--labels-sheet {quote_shell_argument((target_sheets or names)[0])}"
    elif target_sheets and matrix_sheet not in target_sheets and not file.settings.labels_sheet:
        flags = (
            f"--sheet {quote_shell_argument(matrix_sheet)} "
            f"--labels-sheet {quote_shell_argument(target_sheets[0])}"
        )
    else:
        flags = f"--sheet {quote_shell_argument(matrix_sheet)}"
    raise EnnsError(f"{file.name} has several sheets: {shapes}. Name what to read, as in {flags}.")


def _count_cells(rows: Rows) -> int:
    return len(rows) * len(rows[0])


def _contains_target(rows: Rows, target: str) -> bool:
    cells = [cell for row in rows[:10] for cell in row]
    cells += [cell for row in rows[10:MAX_METADATA_ROWS] for cell in row[:MAX_SAMPLED_CELLS]] + [
        row[0] for row in rows
    ]
    return bool(find_name_indices(target, [cell.strip() for cell in cells if isinstance(cell, str)]))
