"""Reader for Weka ARFF files, dense or sparse."""

import re
from dataclasses import replace

from ...utils.exceptions import EnnsError
from ..limits import check_shape
from ..table import Table
from .delimited import read_rows
from .input_file import InputFile

_QUOTED_CELL = r"""(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
_CELL = rf"{_QUOTED_CELL}|[^,\s{{}}%]+"
_COMMA_SEPARATED_CELL = re.compile(rf"{_QUOTED_CELL}|[^,\s][^,\t]*")
#: The text of a row before any comment.
_UNCOMMENTED_TEXT = re.compile(rf"(?:{_CELL}|[^%])*+")
_INSTANCE_WEIGHT = re.compile(r",\s*\{\s*[\d.eE+-]+\s*\}\s*$")
_ATTRIBUTE = re.compile(rf"(?i)\s*@attribute\s+({_CELL})\s*(.*)")
_DATA = re.compile(r"(?i)\s*@data\s*(%.*)?")


def read_arff(file: InputFile) -> Table:
    """Read an ARFF file. A nominal last attribute, or one named class or target, is the default target."""
    data, source, settings = file.text, file.name, file.settings
    lines = data.decode().split("\n")
    data_start = next((index + 1 for index, line in enumerate(lines) if _DATA.fullmatch(line)), None)
    attributes = [match for line in lines[:data_start] if (match := _ATTRIBUTE.match(line))]
    if data_start is None or not attributes:
        raise EnnsError(f"{source} is an ARFF file without attributes or a line @data. Copy it again.")
    if any(attribute[2].lower().startswith("relational") for attribute in attributes):
        raise EnnsError(f"{source} has a relational attribute. Export one row of numbers for each sample.")
    header = [_unquote_cell(attribute[1]) for attribute in attributes]
    # A value omitted from a sparse row is 0, or the first level of a nominal attribute.
    sparse_defaults = [_split_cells(match[2])[0] if match[2].startswith("{") else "0" for match in attributes]
    check_shape(source, len(lines) - data_start, len(header))
    rows = (_convert_row(line.strip(), sparse_defaults) for line in lines[data_start:])
    table = read_rows(header, rows, source, settings, data_start)
    has_class_attribute = attributes[-1][2].startswith("{") or header[-1].casefold() in ("class", "target")
    return replace(
        table,
        sample_axis="rows",
        default_target=header[-1] if has_class_attribute else None,
        notes=(f"{source}: ARFF.",),
    )


def _convert_row(line: str, sparse_defaults: list[str]) -> str:
    """Convert a dense or sparse ARFF row to a tab-separated line, without its comment and weight."""
    if "%" in line and (match := _UNCOMMENTED_TEXT.match(line)):
        line = match[0]
    line = _INSTANCE_WEIGHT.sub("", line) if "{" in line else line
    if line.startswith("{"):
        row, pairs = list(sparse_defaults), _split_cells(line[: line.rindex("}")])
        for index, cell in zip(pairs[::2], pairs[1::2], strict=True):
            row[int(index)] = cell
        return "\t".join(row)
    if re.fullmatch(r"""[^\s'"]*""", line):
        return line.replace(",", "\t")
    # Some writers leave a value with spaces unquoted, although spaces may separate values too.
    cells = [_unquote_cell(cell.strip()) for cell in _COMMA_SEPARATED_CELL.findall(line)]
    return "\t".join(cells if len(cells) == len(sparse_defaults) else _split_cells(line))


def _split_cells(text: str) -> list[str]:
    return [_unquote_cell(cell) for cell in re.findall(_CELL, text)]


def _unquote_cell(cell: str) -> str:
    return re.sub(r"\\(.)", r"\1", cell[1:-1]).replace("\t", " ") if cell[0] in "'\"" else cell
