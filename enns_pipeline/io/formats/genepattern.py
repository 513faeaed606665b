"""Readers for GenePattern GCT matrices and CLS label files."""

import re
from dataclasses import replace

import numpy as np

from ...config.inputs import FileSettings
from ...utils.exceptions import EnnsError
from ...utils.formatting import format_count, format_list, quote_name
from ..table import Table
from .delimited import read_delimited
from .frames import build_table
from .input_file import InputFile

CLS_TARGET = "class"
_MISSING_IN_GCT_1_3 = -666


def read_gct(file: InputFile) -> Table:
    """Read a GCT 1.2 or 1.3 matrix, checking its shape against the counts on line 2."""
    data, source, settings = file.text, file.name, file.settings
    start = data.index(b"\n") + 1
    sizes = [int(size) for size in re.findall(rb"\d+", data[start : data.index(b"\n", start)])]
    if len(sizes) not in (2, 4):
        raise EnnsError(f"{source}, line 2 must give the numbers of features and samples. Correct it.")
    n_features, n_samples, n_descriptions, n_annotations = [*sizes, 1, 0][:4]
    table = read_delimited(data, source, settings.model_copy(update={"header_line": 3}))
    table = table.select_cells(np.flatnonzero(table.get_column(0).raw_texts != ""))
    if len(sizes) == 4:
        table.values[table.values == _MISSING_IN_GCT_1_3] = np.nan
    named_columns = np.flatnonzero([bool(name) for name in table.header])
    sample_columns = named_columns[named_columns > n_descriptions]
    if (table.n_rows - n_annotations, len(sample_columns)) != (n_features, n_samples):
        raise EnnsError(
            f"{source}, line 2 announces {format_count(n_features, 'feature')} and "
            f"{format_count(n_samples, 'sample')}, but the file has {table.n_rows - n_annotations:,} and "
            f"{len(sample_columns):,}. It may be truncated: copy it again, or correct that line."
        )
    name_column = next(iter(table.find_columns(settings.id_column or table.header[0])), 0)
    matrix = table.transpose(name_column, sample_columns).select_cells(
        columns=np.arange(n_annotations, table.n_rows)
    )
    annotation = table.select_cells(np.arange(n_annotations)).transpose(0, sample_columns)
    return replace(
        matrix,
        annotation=annotation if n_annotations else None,
        feature_sheet=table.select_cells(
            np.arange(n_annotations, table.n_rows), np.arange(n_descriptions + 1)
        ),
        notes=(
            f"{source}: GCT, with samples in columns and features named by "
            f"{format_list([table.header[name_column]])}.",
        ),
    )


def read_cls(file: InputFile) -> Table:
    """Read CLS labels as a table without ids, to be matched to the samples by position."""
    data, source, order = file.text, file.name, file.settings.cls_order
    lines = [line.strip() for line in data.decode().splitlines() if line.strip()]
    if lines[0].lower().startswith("#numeric"):
        return _read_numeric_cls(lines, source)
    counts = lines[0].split()
    if len(lines) < 2 or len(counts) < 2 or not all(count.isdecimal() for count in counts[:2]):
        raise EnnsError(f"{source}, line 1 must give the numbers of samples and classes, such as '38 2 1'.")
    names = _split_tokens(lines[1].lstrip("# \t"), int(counts[1])) if lines[1].startswith("#") else []
    codes = _split_tokens("\t".join(lines[1 + lines[1].startswith("#") :]), int(counts[0]))
    if len(codes) != int(counts[0]):
        raise EnnsError(
            f"{source}, line 1 announces {counts[0]} samples, but the file has "
            f"{format_count(len(codes), 'label')}. It may be truncated: copy it again, or correct that line."
        )
    class_by_code = _map_codes_to_classes(codes, names, source)
    # GSEA assigns the class names to the codes in order of first appearance.
    gsea_class_by_code = dict(zip(dict.fromkeys(codes), names, strict=False))
    is_ambiguous = (
        not set(codes) <= set(names) and len(set(codes)) == len(names) and class_by_code != gsea_class_by_code
    )
    class_by_code = gsea_class_by_code if is_ambiguous and order == "gsea" else class_by_code
    table = build_table(source, [CLS_TARGET], [[class_by_code[code] for code in codes]], FileSettings())
    legend = ", ".join(f"{code} = {name}" for code, name in sorted(class_by_code.items()) if code != name)
    note = f"{source}: CLS labels, matched by position" + (f" ({legend})." if legend else ".")
    if is_ambiguous and order == "auto":
        table = table.add_warning(
            "names_intact",
            f"{source} starts with code {codes[0]}, which GenePattern reads as "
            f"{quote_name(class_by_code[codes[0]])} and GSEA as {quote_name(names[0])}. GenePattern's "
            "reading was taken. Pass --cls-order gsea for the other, or --cls-order genepattern to confirm "
            "it.",
        )
    return replace(table, has_samples_in_rows=True, default_target=CLS_TARGET, notes=(note,))


def _split_tokens(line: str, expected_count: int) -> list[str]:
    tab_tokens = [token.strip() for token in line.split("\t") if token.strip()]
    return tab_tokens if len(tab_tokens) == expected_count else line.split()


def _map_codes_to_classes(codes: list[str], names: list[str], source: str) -> dict[str, str]:
    """Map ``codes`` to class ``names``: by identity, by 0- or 1-based number, or by first appearance."""
    unique_codes = list(dict.fromkeys(codes))
    if not names or set(unique_codes) <= set(names):
        return {code: code for code in unique_codes}
    for start in (0, 1):
        class_by_number = {str(number): name for number, name in enumerate(names, start)}
        if set(unique_codes) <= set(class_by_number):
            return class_by_number
    if len(unique_codes) != len(names):
        raise EnnsError(
            f"{source}, line 2 names the classes {format_list(names)}, but line 3 uses "
            f"{format_list(unique_codes)}. Give one name without spaces for each class."
        )
    return dict(zip(unique_codes, names, strict=True))


def _read_numeric_cls(lines: list[str], source: str) -> Table:
    blocks = [block.split("\n", 1) for block in ("\n" + "\n".join(lines[1:])).split("\n#")[1:]]
    columns = [block[-1].split() for block in blocks]
    if not blocks or any(len(block) < 2 for block in blocks) or len(set(map(len, columns))) > 1:
        raise EnnsError(
            f"{source}: after '#numeric', each '#name' line needs a line with one value per sample."
        )
    table = build_table(source, [block[0] for block in blocks], columns, FileSettings())
    return replace(
        table,
        has_samples_in_rows=True,
        default_target=table.header[0] if len(blocks) == 1 else None,
        notes=(f"{source}: numeric CLS labels, matched by position.",),
    )
