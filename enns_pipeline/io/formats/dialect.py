"""Delimiter detection and quote handling for delimited text."""

import re

from .numbers import is_number

DELIMITERS = {"tab": "\t", "semicolon": ";", "comma": ",", "pipe": "|", "space": " "}
#: Placeholders for a delimiter and a newline inside quotes, used while cells are split.
ESCAPED_DELIMITER, ESCAPED_NEWLINE = b"\x1f", b"\x1e"

_QUOTED = re.compile(r'"([^"]*)"')
_NON_SPACE_DELIMITER = re.compile(r"[\t;,|]")
_SPACED_NUMBER = re.compile(r" -?\d+[.,]\d+(e[-+]?\d+)?( |$)")
_MAX_SAMPLED_CHARACTERS = 1000
_INDENTED = re.compile(rb"[\t;,]{2}")
_MAX_INDENTED_ROWS = 100
_MIN_SAMPLED_LINES = 6
# A multiline quoted cell with more delimiters than this is treated as an unclosed quote.
_MAX_MULTILINE_CELL_DELIMITERS = 20


def get_leading_lines(data: bytes, min_lines: int = 0) -> list[bytes]:
    """Return just enough lines to get past titles and comments, since one line can be a megabyte long."""
    lines: list[bytes] = []
    start = n_rows = byte_count = n_rows_over_budget = 0
    while start < len(data) and len(lines) < min_lines + 10_000:
        if len(lines) > min_lines + _MIN_SAMPLED_LINES and (
            n_rows >= 200 or n_rows_over_budget >= _MIN_SAMPLED_LINES
        ):
            break
        end = data.index(b"\n", start)
        lines.append(data[start:end])
        if lines[-1].strip() and not lines[-1].startswith(b"#"):
            n_rows += 1
            # Indented column metadata rows say nothing about the data rows, so they do not count.
            byte_count += 0 if _INDENTED.match(lines[-1]) and n_rows < _MAX_INDENTED_ROWS else end - start
            n_rows_over_budget += byte_count > 200_000
        start = end + 1
    return lines


def detect_delimiter(lines: list[bytes]) -> str:
    """Return the delimiter that occurs in most ``lines`` and separates the most numeric cells."""
    if sep_directive := re.fullmatch(rb'"?sep=([\t;,| ])"?', lines[0]):
        return sep_directive[1].decode()
    texts = [line[:_MAX_SAMPLED_CHARACTERS].decode(errors="ignore") for line in lines if line.strip()]
    texts = [text for text in texts if not text.startswith("#")] or texts
    # Ignore notes and titles after the table, which contain no delimiter other than spaces.
    delimited_texts = [text for text in texts if _NON_SPACE_DELIMITER.search(text.strip("\t;,| "))]
    if len(delimited_texts) > 2 and not any(map(_has_space_separated_numbers, texts[-8:])):
        texts = delimited_texts
    sampled_lines = [
        _QUOTED.sub(lambda cell: "0" if is_number(cell[1]) else "x", text) for text in texts[-8:]
    ]
    candidates = [
        delimiter
        for delimiter in DELIMITERS.values()
        if 2 * sum(delimiter in text for text in sampled_lines) >= len(sampled_lines)
    ]
    if "\t" in candidates or len(candidates) < 2:
        return candidates[0] if candidates else ","

    # A constant space count with a varying comma count indicates space-separated decimal commas.
    n_spaces, n_commas = ({text.count(delimiter) for text in sampled_lines} for delimiter in " ,")
    if (
        len(n_spaces) == 1 < len(n_commas)
        and ";" not in candidates
        and any(map(_has_space_separated_numbers, sampled_lines))
    ):
        return " "

    def count_numeric_cells(delimiter: str) -> int:
        cells = [cell.strip() for text in sampled_lines for cell in text.split(delimiter)]
        count = sum(is_number(cell) and " " not in cell and not cell.endswith(",") for cell in cells)
        # Spaces also occur inside names, so they must separate about two numbers per line.
        return count if delimiter != " " or count >= 2 * len(sampled_lines) - 2 else -1

    # Splitting at decimal commas also yields many numeric cells, so semicolons take precedence.
    in_all_lines = [
        delimiter
        for delimiter in candidates
        if delimiter != " " and all(delimiter in text for text in sampled_lines)
    ]
    if ";" in in_all_lines and count_numeric_cells(";") >= len(sampled_lines) - 1:
        return ";"
    scores = {delimiter: count_numeric_cells(delimiter) for delimiter in candidates}
    return max(
        candidates,
        key=lambda delimiter: (
            scores[delimiter] + len(sampled_lines) * (delimiter in in_all_lines),
            delimiter == ";",
        ),
    )


def _has_space_separated_numbers(text: str) -> bool:
    return _SPACED_NUMBER.search(text) is not None and not re.search(
        r"[\t;|]|[^\d],|,[^\d]", text.partition(" ")[2]
    )


def unquote_cells(data: bytes, delimiter: bytes) -> bytes:
    """Remove the quotes around cells, and escape the delimiters and newlines inside them."""
    if b'"' not in data:
        return data
    delimiter_pattern = re.escape(delimiter)
    quoted_cell = rb'"(?:(?<![^%b\n]")|(?<=%b "))([^"]*+(?:""[^"]*+)*+)"(?= *[%b\n])' % (
        delimiter_pattern,
        delimiter_pattern,
        delimiter_pattern,
    )
    escape_table = bytes.maketrans(delimiter + b"\n", ESCAPED_DELIMITER + ESCAPED_NEWLINE)
    # In space-separated text, an empty cell needs a placeholder.
    empty_cell = ESCAPED_DELIMITER if delimiter == b" " else b""

    def unquote_match(match: re.Match[bytes]) -> bytes:
        content = match[1]
        if b"\n" in content and content.count(delimiter) > _MAX_MULTILINE_CELL_DELIMITERS:
            return match[0]
        return content.translate(escape_table).replace(b'""', b'"') or empty_cell

    return re.sub(quoted_cell, unquote_match, data)


def unescape_delimiters(data: bytes, delimiter: bytes) -> bytes:
    """Restore escaped delimiters, and replace escaped newlines with spaces."""
    return data.translate(bytes.maketrans(ESCAPED_DELIMITER + ESCAPED_NEWLINE, delimiter + b" "))
