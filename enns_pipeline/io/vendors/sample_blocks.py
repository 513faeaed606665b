"""Detection of blocks of sample columns, such as MaxQuant's ``Intensity K01`` and ``LFQ intensity K01``."""

import re

from ...utils.exceptions import EnnsError
from ...utils.formatting import format_list, quote_name
from ..table import Table
from .profiles import match_names

_SEPARATOR = r"[\W_]+"

#: Maps each column index to the sample id within the column's name.
type SampleBlock = dict[int, str]


def find_sample_blocks(table: Table, value_column: str | None = None) -> dict[str, SampleBlock]:
    """Return the blocks of ``table`` by pattern: ``value_column`` first, then in the vendor's order."""
    patterns = (
        table.vendor.value_columns.split("|") if table.vendor and "*" in table.vendor.value_columns else []
    )
    if value_column:
        vendor_patterns = [patterns[index] for index in match_names(value_column.replace("*", ""), patterns)]
        patterns = [
            *(
                vendor_patterns
                or ([value_column] if "*" in value_column else [f"{value_column} *", f"* {value_column}"])
            ),
            *patterns,
        ]
    # Match longer patterns first: "K01 Razor Intensity" is "* Razor Intensity", not "* Intensity".
    matchers = {
        pattern: _compile_block_pattern(pattern) for pattern in sorted(patterns, key=len, reverse=True)
    }
    annotation_columns = (
        set(match_names(table.vendor.annotation_columns, table.header)) if table.vendor else set()
    )
    blocks: dict[str, SampleBlock] = {pattern: {} for pattern in patterns}
    for index, name in enumerate(table.header if patterns else ()):
        for pattern, matcher in matchers.items():
            if index not in annotation_columns and (match := matcher.fullmatch(name)):
                blocks[pattern][index] = match[1]
                break
    blocks = {pattern: block for pattern, block in blocks.items() if block} or _find_spanned_blocks(
        table, value_column
    )
    if value_column and blocks and not match_names(value_column.replace("*", ""), list(blocks)[:1]):
        raise EnnsError(
            f"--value-column names {quote_name(value_column)}, but the blocks of sample columns in "
            f"{table.source} are {format_list((pattern.strip('* .') for pattern in blocks), 12)}."
        )
    return blocks


def _find_spanned_blocks(table: Table, value_column: str | None) -> dict[str, SampleBlock]:
    """Return the blocks named by a spanning row above the header, if all contain the same samples."""
    sheet = (
        table.column_metadata.sheet
        if table.column_metadata and not table.column_metadata.is_certain
        else None
    )
    for row in (sheet.get_column(index) for index in range(len(sheet.header))) if sheet else ():
        blocks: dict[str, SampleBlock] = {}
        for index, block_name in enumerate(row.texts):
            if block_name:
                blocks.setdefault(block_name, {})[index] = table.header[index]
        # The last block's name is also forward-filled over any trailing non-sample columns.
        shared_samples = (
            set.intersection(*(set(block.values()) for block in blocks.values())) if blocks else set()
        )
        if len(blocks) > 1 and len(shared_samples) == len(next(iter(blocks.values()))) > 1:
            names = list(blocks)
            requested = match_names(value_column or "", names)[:1]
            order = [*(names[i] for i in requested), *names]
            return {
                name: {index: sample for index, sample in blocks[name].items() if sample in shared_samples}
                for name in order
            }
    return {}


def _compile_block_pattern(pattern: str) -> re.Pattern[str]:
    """Compile a block pattern, in which punctuation matches any punctuation and ``#`` a number."""
    sides = [re.findall(r"[^\W_]+|#|(?:[^\w#]|_)+", side) for side in pattern.split("*", 1)]
    prefix, suffix = (
        "".join(r"\d+" if part == "#" else part if part.isalnum() else _SEPARATOR for part in side)
        for side in sides
    )
    return re.compile(f"{prefix}(.+?){suffix}", re.IGNORECASE)
