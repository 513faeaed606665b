"""Formatting of names, lists and numbers for messages, reports, plots and Markdown."""

import math
import re
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from typing import Any

MAX_QUOTE_LENGTH = 60
UNDEFINED_TEXT = "undefined"
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def escape_control_characters(text: str) -> str:
    """Replace unprintable characters with escape sequences, so that ``text`` cannot control a terminal."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def quote_name(text: object) -> str:
    """Quote ``text`` for a message, truncated to ``MAX_QUOTE_LENGTH`` and with control characters escaped."""
    name = str(text)
    if len(name) > MAX_QUOTE_LENGTH:
        name = name[: MAX_QUOTE_LENGTH - 3] + "..."
    return f"'{escape_control_characters(name)}'"


def quote_shell_argument(text: object) -> str:
    """Quote ``text`` for pasting into a shell, without truncation and with apostrophes escaped."""
    return "'" + escape_control_characters(str(text)).replace("'", "'\\''") + "'"


def format_list(items: Iterable[object], max_items: int = 5) -> str:
    """Quote and join up to ``max_items`` items, as in ``'a', 'b' and 3 more``."""
    all_items = list(items)
    text = ", ".join(quote_name(item) for item in all_items[:max_items])
    return f"{text} and {len(all_items) - max_items:,} more" if len(all_items) > max_items else text


def format_count(count: int, noun: str) -> str:
    """Format a count with its noun, as in ``1 sample`` or ``2 classes``."""
    plural = "" if count == 1 else "es" if noun.endswith("s") else "s"
    return f"{count:,} {noun}{plural}"


def format_duration(seconds: float) -> str:
    """Format ``seconds`` as in ``40 s``, ``12 min`` or ``2.5 h``."""
    if seconds < 90:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 90 * 60 else f"{seconds / 3600:.1f} h"


def format_suggestion(name: str, candidates: Iterable[str]) -> str:
    """Return `` Did you mean 'label'?`` for the closest candidate, or "" if none is close to ``name``."""
    spellings = {candidate.casefold(): candidate for candidate in candidates}
    query = name.casefold()
    matches = get_close_matches(query, spellings, n=1, cutoff=0.65)
    matches = matches or [candidate for candidate in spellings if len(query) > 2 and query in candidate]
    return f" Did you mean {quote_name(spellings[matches[0]])}?" if matches else ""


def to_single_line(text: object) -> str:
    """Replace line breaks, control characters and bidirectional overrides with spaces."""
    return _UNPRINTABLE.sub(" ", str(text))


def truncate_middle(text: object, max_length: int) -> str:
    """Return ``text`` as one line of at most ``max_length`` characters.

    The middle is removed, since long names often differ at the end.
    """
    line = to_single_line(text)
    tail_length = max_length // 3
    return (
        line if len(line) <= max_length else f"{line[: max_length - tail_length - 1]}…{line[-tail_length:]}"
    )


def format_number(value: float | None, metric: str = "", signed: bool = False) -> str:
    """Format a dimensionless metric with three decimals, and other values with three significant digits.

    ``metric`` is a metric name, or a format spec from ``infer_format_spec``.
    """
    if value is None:
        return UNDEFINED_TEXT
    sign = "+" if signed else ""
    if metric.startswith("."):
        text = f"{value:{sign}z,{metric}}"
    elif metric == "mape":
        text = f"{value:{sign}z.1%}"
    elif metric.removesuffix("_within_sites") not in ("", "rmse", "mae", "deviance") or value == 0:
        text = f"{value:{sign}z.3f}"
    elif 1e-4 <= abs(value) < 1e9:
        text = f"{value:{sign},.{max(2 - math.floor(math.log10(abs(value))), 0)}f}"
    else:
        text = f"{value:{sign}.2e}"
    return text.replace("-", "\N{MINUS SIGN}")


def infer_format_spec(interval: Mapping[str, Any]) -> str:
    """Return a format spec with enough decimals to show the standard error to two digits."""
    if interval["low"] is None or interval["high"] <= interval["low"]:
        return ""
    return f".{max(1 - math.floor(math.log10((interval['high'] - interval['low']) / 4)), 0)}f"


def format_bounds(interval: Mapping[str, Any], metric: str = "") -> str:
    if interval["low"] is None:
        return ""
    return f"{format_number(interval['low'], metric)} to {format_number(interval['high'], metric)}"


def format_interval(interval: Mapping[str, Any], metric: str = "", signed: bool = False) -> str:
    value, bounds = format_number(interval["value"], metric, signed), format_bounds(interval, metric)
    return f"{value} ({bounds})" if bounds else value


def format_percent_interval(interval: Mapping[str, Any], digits: int = 0) -> str:
    """Format ``interval`` as in ``83% (74% to 90%)``."""
    spec = f".{digits}%"
    bounds = "" if interval["low"] is None else f" ({interval['low']:{spec}} to {interval['high']:{spec}})"
    return f"{interval['value']:{spec}}{bounds}"


def format_probability(probability: float | None) -> str:
    """Format a percentage, capped at ``> 99%`` since a Monte Carlo estimate is never certain."""
    return "" if probability is None else "> 99%" if probability > 0.99 else f"{probability:.0%}"


def format_p_value(p_value: float | None) -> str:
    return "not tested" if p_value is None else f"{p_value:.2g}"


def format_q_value(q_value: float | None) -> str:
    if q_value is None:
        return "not tested"
    if q_value < 1e-99:
        return "< 1e-99"
    return f"{q_value:.0e}".replace("e-0", "e-") if q_value < 0.001 else f"{q_value:.3f}"


def quote_in_prose(name: object) -> str:
    """Quote ``name`` typographically. Messages use ``quote_name``, since users may have to type the name."""
    return f"“{truncate_middle(name, MAX_QUOTE_LENGTH)}”"


def join_words(words: list[str], conjunction: str = "and") -> str:
    return f" {conjunction} ".join([", ".join(words[:-1]), words[-1]]) if len(words) > 1 else "".join(words)


def format_direction(feature: Mapping[str, Any]) -> str:
    """Describe the effect of an increase in ``feature``: its sign, or the class that it favours."""
    if "favours" in feature:
        return f"favours {truncate_middle(feature['favours'], 24)}"
    return {1: "raises", -1: "lowers", 0: "depends", None: ""}[feature["direction"]]
