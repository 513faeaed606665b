"""Parsing of numbers, missing-value tokens and out-of-range flags in text cells."""

import math
import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Self

from ...config.inputs import FileSettings
from ..table import CellKind

_MISSING_SPELLINGS = (
    r"na|n/a|n.a.|n.a|nan|-nan|+nan|null|<na>|\n|[]|na_real_|na_integer_|na_character_|1.#qnan|-1.#ind"
)
_SPREADSHEET_ERRORS = "#n/a|#n/a n/a|#na|#nv|#div/0!|#value!|#wert!|#ref!|#name?|#num!|#null!"
_TCGA_MISSING_SPELLINGS = "[not available]|[not applicable]|[not evaluated]|[unknown]|'--"
_AMBIGUOUS_SPELLINGS = (
    "-|--|---|\u2013|\u2014|.|?|none|nil|nd|n.d.|n/d|missing|unknown|filtered|invalid|n/f|***"
)
MISSING_TOKENS = frozenset(
    ["", *_MISSING_SPELLINGS.split("|"), *_SPREADSHEET_ERRORS.split("|"), *_TCGA_MISSING_SPELLINGS.split("|")]
)
AMBIGUOUS_TOKENS = frozenset(_AMBIGUOUS_SPELLINGS.split("|"))
#: Tokens that qPCR instruments write for a well that never crossed the threshold.
UNDETERMINED_CT = frozenset(("undetermined", "undet.", "undet", "no ct", "no cq", "no amp"))
_LOWER_LIMIT = r"l?l\.?o\.?[dq]\.?|[lm]?d[dl]|min|range|limit"
_UPPER_LIMIT = r"u?lo[dq]|ul|max|range|limit"
_UNDETECTED = re.compile(
    r"n[./]?[dq]\.?|u\.d\.|not (detect(ed|able)|found)|undetect(ed|able)|no peak|bdl|bl[doq]q?|bql|oor ?<"
    rf"|(<|below) ?({_LOWER_LIMIT})|below (the )?(limit of )?(detection|quantification)( limit| range)?"
)
_ABOVE_RANGE = re.compile(rf"(>|above) ?({_UPPER_LIMIT})|oor ?>|alo?q|saturated")
#: Matches a limit (``<0.5``, ``<0.5 pg/ml``, ``<LOD (0.5)``) or a number starred as extrapolated.
_FLAGGED_NUMBER = re.compile(
    rf"(?:[<>≤≥]=? ?(?:(?:{_LOWER_LIMIT}|{_UPPER_LIMIT}) ?[(=:]? ?)?|\*{{1,3}} ?)?"
    r"(?P<number>[-+\u2212]?[\d.,]*\d(e[-+]?\d+)?)( ?[a-zμ]{1,4}/[a-zμ]{1,2})?\)? ?(\*{0,3}|[↓↑])"
)

#: A spreadsheet error in any language, or a program's error message of at least three words.
_ERROR_MESSAGE = re.compile(
    r"(?i)#\D\S*[!?]|#n/[a-z]|#{3,}|err:\d+|(?=\S+ \S+ \S).*(error|exception|failed|cannot|could not"
    r"|unable to|invalid|undefined|overflow|by zero|no such|timed out"
    r"|(be|not) (calculated|computed|defined)).*"
)

_SPREADSHEET_EPOCH = datetime(1899, 12, 30)
_EARLY_DATE = re.compile(r"19[0-4]\d[-/]\d\d?[-/]\d\d?|\d\d?[/.]\d\d?[/.]19[0-4]\d")
_DATE_FORMATS = ("%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y")

_FLOAT_LITERAL = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?|[-+]?inf(inity)?", re.ASCII)
_COMMA_DECIMAL = re.compile(r"[-+]?\d*,\d+([eE][-+]?\d+)?")
_POINT_DECIMAL = re.compile(r"[-+]?\d*\.\d+([eE][-+]?\d+)?")
#: In 1,234 and 1.234, the separator is a decimal mark or a thousands separator, depending on the locale.
_AMBIGUOUS_SEPARATOR = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED_BY_COMMAS = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?")
_GROUPED_BY_POINTS = re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d+)?")
_GROUPED_BY_SPACES = re.compile(r"[-+]?[1-9]\d{0,2}([ '\u2019]\d{3})+([.,]\d+)?")
_NUMBER_LIKE = re.compile(r"[<>=~≤≥($€£* ]*[-+]?\d[\d.,'\s]*([eE][-+]?\d+)?[-%)*€ ]*")


@dataclass(frozen=True)
class NumberFormat:
    """A file's decimal mark and additional missing-value tokens."""

    #: None if the decimal mark is ambiguous, in which case both 1.234 and 1,234 are rejected.
    decimal: str | None = "."
    #: Whether the non-decimal mark is known to be a thousands separator.
    has_thousands_separator: bool = False
    missing_tokens: frozenset[str] = frozenset()

    @classmethod
    def from_cells(cls, cells: Iterable[str], settings: FileSettings, delimiter: str = "") -> Self:
        """Return the format set by ``settings.decimal``, or infer it from ``cells`` if that is "auto"."""
        missing_tokens = frozenset(token.strip().casefold() for token in settings.missing)
        if settings.decimal != "auto":
            return cls("." if settings.decimal == "point" else ",", True, missing_tokens)
        return cls(*_infer_separators([cell.strip(" \t<>*") for cell in cells], delimiter), missing_tokens)

    def parse_cell(self, text: str) -> tuple[float, CellKind]:
        """Return the value of ``text`` (NaN if it has none) and its ``CellKind``."""
        key = text.casefold()
        if key in self.missing_tokens and is_undetected(key):
            return math.nan, CellKind.UNDETECTED
        if key in MISSING_TOKENS or key in self.missing_tokens:
            return math.nan, CellKind.MISSING
        if key in AMBIGUOUS_TOKENS:
            return math.nan, CellKind.AMBIGUOUS
        if is_undetected(key) or is_above_range(key):
            return math.nan, CellKind.FLAGGED
        if key[0].isalpha() and not key.startswith("inf"):
            return math.nan, CellKind.TEXT
        if (count := _parse_date_formatted_count(key)) is not None:
            return count, CellKind.FLAGGED
        kind = CellKind.NUMBER
        if (key[0] in "<>≤≥*" or key[-1] == "*") and (match := _FLAGGED_NUMBER.fullmatch(key)):
            key, kind = match["number"], CellKind.FLAGGED
        literal = self._normalize_separators(
            unicodedata.normalize("NFKC", key).replace("\u2212", "-").replace("\u2013", "-")
        )
        return (float(literal), kind) if _FLOAT_LITERAL.fullmatch(literal) else (math.nan, CellKind.TEXT)

    def _normalize_separators(self, text: str) -> str:
        """Remove thousands separators and use a decimal point. Return "" if ``text`` is ambiguous."""
        if _AMBIGUOUS_SEPARATOR.fullmatch(text):
            if text[-4] == self.decimal:
                return text.replace(",", ".")
            return text[:-4] + text[-3:] if self.has_thousands_separator else ""
        if _GROUPED_BY_COMMAS.fullmatch(text):
            return text.replace(",", "")
        if _GROUPED_BY_POINTS.fullmatch(text) or _GROUPED_BY_SPACES.fullmatch(text):
            text = re.sub(r"[ '\u2019]|\.(?=.*[.,])|(?<=\.\d{3})\.", "", text)
        return text.replace(",", ".")


def to_serial_date(timestamp: datetime) -> float:
    """Return the spreadsheet serial number of ``timestamp``, in days."""
    days = (timestamp - _SPREADSHEET_EPOCH) / timedelta(days=1)
    # Spreadsheets count the nonexistent 29 February 1900.
    return days - 1 if days < 61 else days


def _parse_date_formatted_count(text: str) -> float | None:
    """Return the serial number of a date before 1950, or None if it is no such date or is ambiguous.

    Such a date predates any study, so it is a count that a spreadsheet formatted as a date.
    """
    counts = set()
    for date_format in _DATE_FORMATS if _EARLY_DATE.fullmatch(text) else ():
        with suppress(ValueError):
            counts.add(to_serial_date(datetime.strptime(text, date_format)))
    return counts.pop() if len(counts) == 1 else None


def is_undetected(text: str) -> bool:
    """Return whether ``text`` denotes a value below the detection limit."""
    key = text.casefold()
    return key in UNDETERMINED_CT or _UNDETECTED.fullmatch(key) is not None


def is_above_range(text: str) -> bool:
    """Return whether ``text`` denotes a value above the assay's range, without giving a number."""
    return _ABOVE_RANGE.fullmatch(text.casefold()) is not None


def is_error_message(text: str, column_name: str) -> bool:
    """Return whether a program wrote ``text`` instead of a value. Mordred appends the descriptor's name."""
    message, separator, _ = text.rpartition(f" ({column_name}")
    return bool(separator and message.count(" ") >= 2 and text.endswith(")")) or bool(
        _ERROR_MESSAGE.fullmatch(text)
    )


def is_measurement(text: str) -> bool:
    """Return whether ``text`` is a number, a missing-value token or an out-of-range flag."""
    key = text.strip().casefold()
    return key in MISSING_TOKENS or key in AMBIGUOUS_TOKENS or is_number(key) or _is_range_flag(key)


def _is_range_flag(key: str) -> bool:
    has_limit = key[0] in "<>≤≥" and _FLAGGED_NUMBER.fullmatch(key) is not None
    return has_limit or is_undetected(key) or is_above_range(key)


def is_number(text: str) -> bool:
    """Return whether ``text`` is a number in any supported format."""
    return (
        _NUMBER_LIKE.fullmatch(text.strip()) is not None or _FLOAT_LITERAL.fullmatch(text.lower()) is not None
    )


def has_ambiguous_separator(text: str) -> bool:
    return _AMBIGUOUS_SEPARATOR.fullmatch(text) is not None


def _infer_separators(cells: list[str], delimiter: str) -> tuple[str | None, bool]:
    """Return the decimal mark (None if ambiguous) and whether ``cells`` use a thousands separator."""
    separated_cells = [cell for cell in cells if "." in cell or "," in cell]
    ambiguous_cells = [cell for cell in separated_cells if _AMBIGUOUS_SEPARATOR.fullmatch(cell)]
    unambiguous_cells = [cell for cell in separated_cells if not _AMBIGUOUS_SEPARATOR.fullmatch(cell)]

    def count_matches(pattern: re.Pattern[str]) -> int:
        return sum(pattern.fullmatch(cell) is not None for cell in unambiguous_cells)

    n_comma_grouped, n_point_grouped = count_matches(_GROUPED_BY_COMMAS), count_matches(_GROUPED_BY_POINTS)
    point_votes, comma_votes = (
        count_matches(_POINT_DECIMAL) + n_comma_grouped,
        count_matches(_COMMA_DECIMAL) + n_point_grouped,
    )
    if point_votes or comma_votes:
        return (",", n_point_grouped > 0) if comma_votes > 4 * point_votes else (".", n_comma_grouped > 0)
    n_ambiguous_commas = sum("," in cell for cell in ambiguous_cells)
    if (
        ambiguous_cells
        and _are_grouped_counts(cells, len(ambiguous_cells))
        and (n_ambiguous_commas or delimiter == ";")
    ):
        return None, False
    return ("," if delimiter == ";" and 2 * n_ambiguous_commas > len(ambiguous_cells) else "."), False


def _are_grouped_counts(cells: list[str], ambiguous_count: int) -> bool:
    """Return whether the plain integers reach three digits but never four, which suggests digit grouping."""
    lengths = [len(cell) for cell in cells if cell.isdigit()]
    return max(lengths, default=0) == 3 and lengths.count(3) > ambiguous_count / 10
