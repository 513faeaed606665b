"""Reader for Metabolomics Workbench mwTab files."""

import re
from dataclasses import replace

import numpy as np

from ...config.inputs import FileSettings
from ...utils.exceptions import EnnsError
from ..names import clean_text
from ..table import Table
from .delimited import read_rows
from .frames import build_metadata_table, transpose_records
from .input_file import InputFile

_DATA_BLOCK = re.compile(r"(?m)^((?:MS_METABOLITE|NMR_METABOLITE|NMR_BINNED)_DATA)_START.*\n")
FACTORS_COLUMN = "Factors"


def read_mwtab(file: InputFile) -> Table:
    """Read the metabolite data block, with the sample factors as the sample sheet."""
    data, source, settings = file.text, file.name, file.settings
    text = data.decode()
    metadata_by_sample = _parse_subject_sample_factors(text)
    block = _DATA_BLOCK.search(text)
    end = text.find(f"{block[1]}_END", block.end()) if block else -1
    lines = text[block.end() : end].rstrip().split("\n") if block and end > 0 else []
    if len(lines) < 2:
        if file.is_sample_sheet and (
            sheet := _build_annotation(list(metadata_by_sample), metadata_by_sample, source, settings)
        ):
            return sheet
        raise EnnsError(
            f"{source} is an mwTab file without a whole block of values. If the study has a separate table "
            "of results, name that, with this file as --labels; otherwise download it again."
        )
    header, width = lines[0].rstrip().split("\t"), lines[0].rstrip().count("\t")
    ids = [clean_text(name) for name in header[1:]]
    if lines[1].startswith(f"{FACTORS_COLUMN}\t"):
        for sample, factors in zip(ids, lines[1].split("\t")[1:], strict=False):
            metadata_by_sample.setdefault(sample, _parse_factors(factors))
        lines[1] = ""
    # Lines omit trailing empty cells, so pad them to the header's width.
    rows = [line + "\t" * (width - line.count("\t")) for line in lines[1:]]
    table = read_rows(header, rows, source, settings, text.count("\n", 0, end) - len(rows))
    return replace(
        table.transpose(0, np.arange(1, len(header))),
        annotation=_build_annotation(ids, metadata_by_sample, source, settings),
        notes=(f"{source}: mwTab, with the samples' factors as the sample sheet.",),
    )


def _parse_subject_sample_factors(text: str) -> dict[str, dict[str, str]]:
    metadata_by_sample = {}
    for line in re.findall(r"(?m)^SUBJECT_SAMPLE_FACTORS *\t(.*)", text):
        subject, sample, factors, additional_data = f"{line}\t\t\t".split("\t")[:4]
        metadata = _parse_factors(factors)
        # A factor takes precedence over another field of the same name.
        for key, value in {"Subject": subject, **_parse_pairs(additional_data, ";", "=")}.items():
            metadata.setdefault(key, value)
        metadata_by_sample[clean_text(sample)] = metadata
    return metadata_by_sample


def _parse_factors(text: str) -> dict[str, str]:
    factors = _parse_pairs(text, "|", ":")
    return {**factors, FACTORS_COLUMN: next(iter(factors.values())) if len(factors) == 1 else text}


def _parse_pairs(text: str, pair_separator: str, key_separator: str) -> dict[str, str]:
    pairs = (part.partition(key_separator) for part in text.split(pair_separator))
    return {key.strip(): value for key, separator, value in pairs if separator}


def _build_annotation(
    ids: list[str], metadata_by_sample: dict[str, dict[str, str]], source: str, settings: FileSettings
) -> Table | None:
    columns = transpose_records([metadata_by_sample.get(sample, {}) for sample in ids])
    return build_metadata_table(source, columns, settings, ids)
