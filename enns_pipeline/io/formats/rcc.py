"""Reader for NanoString RCC files, each of which contains the counts of one sample."""

import re
from dataclasses import replace

from ...utils.exceptions import EnnsError
from ..table import Table
from .delimited import read_rows
from .frames import build_metadata_table
from .input_file import InputFile


def read_rcc(file: InputFile) -> Table:
    """Read the ``Code_Summary`` section, with the sample and lane attributes as ``annotation``."""
    data, source, settings = file.text, file.name, file.settings
    text = data.decode()
    sections = {match[1]: match for match in re.finditer(r"(?ms)^<(\w+)>[^\n]*\n(.*?)^</\1>", text)}
    if (counts := sections.get("Code_Summary")) is None:
        raise EnnsError(f"{source} is a NanoString RCC file without a complete Code_Summary. Copy it again.")
    if len(set(re.findall(r"(?m)^Endogenous(\d)s,", counts[2]))) > 1:
        raise EnnsError(
            f"{source} is a NanoString PlexSet file, with up to eight samples whose probe sets must first be "
            "calibrated against each other. Export the calibrated table from nSolver, and name that."
        )
    header, *rows = counts[2].replace(",", "\t").split("\n")
    table = read_rows(header.split(), rows, source, settings, text.count("\n", 0, counts.start(2)) + 1)
    sample_metadata = {}
    for section_name in ("Sample", "Lane"):
        attributes = sections.get(f"{section_name}_Attributes")
        for key, value in re.findall(r"(?m)^(\w+),([^,\n]*)", attributes[2] if attributes else ""):
            sample_metadata[f"{section_name} ID" if key == "ID" else key] = [value]
    return replace(table, annotation=build_metadata_table(source, sample_metadata, settings), notes=())
