"""Rewriting of advice for the UI, where a setting is a config key and not a command-line flag."""

import re
from typing import Any

from enns_pipeline.config import ComputeSettings, Settings

_CONFIG_KEYS = {
    *Settings.model_fields,
    *ComputeSettings.model_fields,
    *("promote", "version", "impute_missing", "align", "expected_share", "reference_samples"),
}
_FLAG = re.compile(
    r"""
    `[^`]*` | \benns\ [a-z]+\ \S+\ --[a-z-]+ | (?<!\w)'[^'\n]*'(?!\w)  # Commands and quoted names stay.
    | (?<![\w-]) \\? --(?P<flag>[a-z]+(?:-[a-z]+)*) (?![\w-])          # Markdown may escape a leading hyphen.
    """,
    re.VERBOSE,
)


def replace_flags_with_keys(text: str) -> str:
    """Replace each setting's flag in ``text``, such as ``--id-column``, by its key in backticks."""

    def replace_flag(match: re.Match[str]) -> str:
        key = (match["flag"] or "").replace("-", "_")
        return f"`{key}`" if key in _CONFIG_KEYS else match[0]

    return _FLAG.sub(replace_flag, text)


def replace_flags_in_json(value: Any) -> Any:
    """Apply ``replace_flags_with_keys`` to every string value of a JSON document."""
    if isinstance(value, dict):
        return {key: replace_flags_in_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(replace_flags_in_json, value))
    return replace_flags_with_keys(value) if isinstance(value, str) else value
