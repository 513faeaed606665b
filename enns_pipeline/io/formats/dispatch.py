"""Format detection, dispatch to the format's reader, and removal of non-data rows and columns."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np

from ...config.inputs import FileSettings
from ...utils.exceptions import EnnsError
from ...utils.formatting import (
    escape_control_characters,
    format_count,
    format_list,
    format_suggestion,
    quote_name,
)
from ..names import is_footnote
from ..preview import format_flags
from ..table import Table, TextCells
from .decoding import normalize_text, read_decompressed, read_head
from .file_names import get_format_suffix
from .input_file import InputFile, split_large_file
from .registry import (
    BINARY_FORMATS,
    CLS,
    DELIMITED,
    EXCEL,
    TEXT_FORMATS,
    UNSUPPORTED_FORMATS,
    FileFormat,
    UnsupportedFormat,
)

_SUMMARY_ROW = re.compile(r"(?i)(grand )?totals?:?|sum|mean|average")
_NUMERIC_MISSING_CODE = re.compile(r"(?i)[-+]?(\d+(\.\d*)?(e[-+]?\d+)?|inf)")
_SIGNATURE_SEARCH_BYTES = 2**20


def read_matrix(
    path: Path, settings: FileSettings, target: str | None, n_features: int | None = None
) -> Table:
    """Read a matrix file in any supported format.

    ``target`` helps to locate the header, and ``n_features`` to orient a matrix without names.
    """
    if _has_suffix(CLS, path):
        raise EnnsError(f"{path.name} holds only labels. Name the matrix, with this file as --labels.")
    with _translate_read_errors(path):
        return _clean_table(_read_file(InputFile(path, settings, target, n_features)), settings, target)


def read_sample_sheet(path: Path, settings: FileSettings, target: str | None) -> Table:
    """Read a sample sheet, using the ``labels_*`` fields of ``settings``."""
    sheet_settings = FileSettings(
        sheet=settings.labels_sheet,
        id_column=settings.labels_id_column or settings.id_column,
        header_line=settings.labels_header_line,
        delimiter=settings.labels_delimiter,
        cls_order=settings.cls_order,
        encoding=settings.encoding,
        decimal=settings.decimal,
        missing=settings.missing,
    )
    try:
        with _translate_read_errors(path):
            table = _read_file(InputFile(path, sheet_settings, target, is_sample_sheet=True))
            return _clean_table(table.annotation or table, sheet_settings, target)
    except EnnsError as error:
        # The readers' messages name the matrix flags, so substitute their --labels-* equivalents.
        raise EnnsError(re.sub(r"--(?=header-line|delimiter|sheet)", "--labels-", str(error))) from None


def read_plain_text(path: Path, encoding: str | None) -> tuple[str, list[str]]:
    """Return the decoded content of a text file, and a note if a code page was assumed."""
    with _translate_read_errors(path):
        if _has_suffix(EXCEL, path):
            raise EnnsError(f"{path.name} is a workbook, but text is needed here. Save it as CSV.")
        data, notes = normalize_text(read_decompressed(path), path.name, encoding)
        return data.decode(), notes


def parse_numeric_codes(missing_tokens: Iterable[str]) -> list[float]:
    """Return the numbers among the values of ``--missing``."""
    return [float(token) for token in missing_tokens if _NUMERIC_MISSING_CODE.fullmatch(token)]


def _read_file(file: InputFile) -> Table:
    path = file.path
    if not path.stat().st_size:
        raise EnnsError(f"{file.name} is empty. Export or copy it again.")
    head = read_head(path)
    if file_format := _detect_binary_format(path, head):
        if get_format_suffix(path) != path.suffix.lower() and not file_format.may_be_compressed:
            raise EnnsError(f"{file.name}: only text is read compressed. Decompress the file first.")
        return _call_reader(file_format, file)
    _reject_unsupported_format(path, head)
    data, tail = split_large_file(path) or (read_decompressed(path), None)
    _reject_unsupported_format(path, data[: len(head)])
    text, notes = normalize_text(data, file.name, file.settings.encoding)
    if re.match(rb"(?i)\s*<(!doctype|html|\?xml)", text[:100]):
        raise EnnsError(f"{file.name} is a web page or XML, not a table. Download or export it again.")
    default_format = CLS if _has_suffix(CLS, path) else DELIMITED
    file_format = next(
        (candidate for candidate in TEXT_FORMATS if _has_signature(candidate, text)), default_format
    )
    if tail and file_format is not DELIMITED:
        text, tail = b"".join([text, *tail]), None
    return _call_reader(file_format, replace(file, text=text, tail=tail)).add_notes(*notes)


def _detect_binary_format(path: Path, head: bytes) -> FileFormat | None:
    for file_format in BINARY_FORMATS:
        if _has_signature(file_format, head) or (
            _has_suffix(file_format, path) and re.match(file_format.suffix_signature, head)
        ):
            return file_format
    return None


def _reject_unsupported_format(path: Path, head: bytes) -> None:
    is_binary = b"\0" in head and not head.startswith((b"\xff\xfe", b"\xfe\xff", b"PK\x03\x04"))
    is_binary |= head.startswith(b"PK\x03\x04") and path.suffix.lower() != ".zip"
    for file_format in UNSUPPORTED_FORMATS:
        if (is_binary and _has_suffix(file_format, path)) or _has_signature(file_format, head):
            raise EnnsError(
                f"{path.name} is {file_format.name}, a format that is not read. {file_format.advice}."
            )


def _has_suffix(file_format: FileFormat | UnsupportedFormat, path: Path) -> bool:
    return get_format_suffix(path) in file_format.suffixes.split()


def _has_signature(file_format: FileFormat | UnsupportedFormat, data: bytes) -> bool:
    return bool(
        file_format.signature and re.compile(file_format.signature).match(data, 0, _SIGNATURE_SEARCH_BYTES)
    )


def _call_reader(file_format: FileFormat, file: InputFile) -> Table:
    module, _, function = file_format.reader.partition(".")
    table: Table = getattr(import_module(f".{module}", __package__), function)(file)
    return table


@contextmanager
def _translate_read_errors(path: Path) -> Iterator[None]:
    """Convert the library-specific exceptions raised while reading ``path`` to ``EnnsError``."""
    try:
        if not path.exists():
            sibling_names = [entry.name for entry in path.parent.iterdir()] if path.parent.is_dir() else []
            raise EnnsError(
                f"There is no file {path}."
                + (format_suggestion(path.name, sibling_names) or " Check the path.")
            )
        if not path.is_file():
            raise EnnsError(f"{path} is not a regular file. Name the file that holds the table.")
        yield
    except EnnsError:
        raise
    except PermissionError:
        raise EnnsError(f"{path} cannot be opened. Check its permissions, and close it elsewhere.") from None
    except MemoryError:
        raise EnnsError(f"{path.name} does not fit in memory. Keep fewer features or samples.") from None
    except Exception as error:
        cause = escape_control_characters(str(error).partition("\n")[0][:200]) or type(error).__name__
        raise EnnsError(
            f"{path.name} cannot be read ({cause}). It may be truncated, damaged or not what its suffix "
            "says: copy or export it again."
        ) from error


def _clean_table(table: Table, settings: FileSettings, target: str | None) -> Table:
    """Mask numeric ``--missing`` codes in place and drop non-data cells. Raise if no data remains."""
    missing_codes = parse_numeric_codes(settings.missing)
    for part in (
        (table, table.annotation, table.column_metadata and table.column_metadata.sheet)
        if missing_codes
        else ()
    ):
        if part:
            part.values[np.isin(part.values, missing_codes)] = np.nan
    if not table.has_samples_in_rows and table.header:
        table = _drop_non_data_cells(table, target)
    if not table.n_rows or not table.header:
        raise EnnsError(f"{table.source} has a header but no rows of data. Export or copy it again.")
    return table


def _drop_non_data_cells(table: Table, target: str | None) -> Table:
    """Drop empty rows, trailing footnotes, a final summary row and unnamed empty columns."""
    text_cells = table.text_cells.select(table.text_cells.texts != "")
    rows = table.find_nonempty_rows()
    n_footnotes = 0
    while len(rows) > 2 and _is_footnote_row(table, text_cells, rows[-1]):
        rows, n_footnotes = rows[:-1], n_footnotes + 1
    if n_footnotes:
        table = table.add_notes(
            f"Left out {format_count(n_footnotes, 'row')} of notes below the table in {table.source}."
        )
    last_row_name = (
        text_cells.texts[(text_cells.columns == 0) & (text_cells.rows == rows[-1])] if len(rows) > 2 else []
    )
    if len(last_row_name) and _SUMMARY_ROW.fullmatch(last_row_name[0]) and last_row_name[0] != target:
        table, rows = (
            table.add_notes(f"Left out the last row, {quote_name(last_row_name[0])}, as a summary."),
            rows[:-1],
        )
    text_columns = set(text_cells.columns.tolist()) if "" in table.header else set()
    columns = [
        index
        for index, name in enumerate(table.header)
        if name or index in text_columns or not np.isnan(table.values[:, index]).all()
    ]
    if (len(rows), len(columns)) == table.values.shape:
        return table
    table = _warn_about_adjacent_table(table, rows, columns)
    return table.select_cells(rows, np.array(columns, dtype=np.intp))


def _warn_about_adjacent_table(table: Table, rows: np.ndarray, columns: list[int]) -> Table:
    """Warn if a few named columns after an empty column end early, as a second table would."""
    adjacent_columns = next(
        (columns[i:] for i in range(1, len(columns)) if columns[i] > columns[i - 1] + 1), []
    )
    if not 1 < len(adjacent_columns) < len(columns) / 2 or not table.count_text_cells()[adjacent_columns[0]]:
        return table
    adjacent_table = table.select_cells(rows, np.array(adjacent_columns))
    is_numeric = ~np.isnan(adjacent_table.values).all(axis=0)
    names = [
        name for name, numeric in zip(adjacent_table.header, is_numeric, strict=True) if numeric and name
    ]
    if not names or (row_count := int(adjacent_table.find_nonempty_rows()[-1]) + 1) >= len(rows):
        return table
    flags = format_flags("--drop", names)
    return table.add_warning(
        "values_ready",
        f"In {table.source}, the columns {format_list(adjacent_table.header)} follow an empty one and end "
        f"after {format_count(row_count, 'row')}. If they are another table, pass {flags}.",
    )


def _is_footnote_row(table: Table, text_cells: TextCells, row: int) -> bool:
    texts = text_cells.texts[text_cells.rows == row]
    return len(texts) == 1 and is_footnote(texts[0]) and bool(np.isnan(table.values[row]).all())
