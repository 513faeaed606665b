"""Removal of sample ids and per-sample data from what a report shares.

Messages quote every name. A sample that was left out is in no list of ids, so a message about samples keeps
only the names that are known to be something else: features, columns, classes and the values of flags.
"""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any, Self

import numpy as np

from ..io.cohort import Cohort
from ..io.names import is_id_name, is_person_name, normalize_label
from ..utils.formatting import quote_name
from ..utils.typing import Record

PLACEHOLDER = "[withheld]"
PREDICTIONS_FILE = "predictions.csv"
#: A column with more distinct values than this may identify subjects.
MAX_PUBLIC_LEVELS = 10
MIN_NUMERIC_ID_LENGTH = 5
#: The keys of the records that hold one entry for each sample, by the key of the record.
_PER_SAMPLE_KEYS = {
    "held_out": {"samples", "observed", "event", "sites", "repeats"},
    "risk_groups": {"times", "survival", "censored_times"},
}
_RULE_SETTINGS = ("keep_samples", "drop_samples")
# The number in parentheses after a name is that sample's value.
_QUOTED_NAME = re.compile(
    r"(?P<prefix>--[a-z-]+ |\b(?:[Cc]olumn|[Cc]lass|[Ss]heet|matrix|assay) "
    r"|(?:values of|event is|the name|the cells) |features? \(|rows give [\d,]+ samples \()?"
    r"(?<![^\s(])'(?P<name>.*?)'(?![^\s.,;:)])(?: \([-+.\de]+\))?"
)
_SAMPLE_TERMS = re.compile(r"sample|subject|patient|participant|replicate|\bids?\b", re.IGNORECASE)
_WORD = re.compile(r"[^\s,;()']+")
_FILE_SUFFIX = re.compile(r"\.[A-Za-z]\w*[.:]?$")
_REPEATED_PLACEHOLDER = re.compile(
    rf"((?:--[a-z-]+ )?{re.escape(PLACEHOLDER)})(?:,? \1)*(?: and [\d,]+ more)?"
)


@dataclass(frozen=True)
class SampleRedactor:
    """Replaces the ids of samples and subjects in messages and JSON records with ``PLACEHOLDER``."""

    sample_ids: frozenset[str]
    public_names: frozenset[str]
    level_counts: Mapping[str, int]
    """The number of distinct values in each known column, by normalized name."""

    @classmethod
    def from_cohort(cls, cohort: Cohort, other_names: Iterable[str] = ()) -> Self:
        """Create the redactor for messages about ``cohort``, which may also quote ``other_names``."""
        sample_ids = [*cohort.features.index, *(() if cohort.groups is None else cohort.groups)]
        if cohort.pool is not None:
            sample_ids += [str(name).partition(":")[2] for name in sample_ids]
        columns: dict[Any, Iterable[Any]] = {**cohort.encodings, **cohort.descriptors, **cohort.subgroups}
        columns |= {series.name: series for series in (cohort.sites, cohort.events) if series is not None}
        levels = {str(name): set(cells) for name, cells in columns.items()}
        levels[str(cohort.target)] = set(cohort.classes or ())
        level_counts = {normalize_label(name): len(values) for name, values in levels.items()}
        names = [*cohort.features.columns.tolist(), *levels, *cohort.sources, *other_names]
        names += [*(cohort.classes or ()), *(factor.name for factor in cohort.design)]
        names += [*cohort.event_values, *cohort.censored_values, *cohort.competing_values]
        if cohort.groups is not None:
            names.append(cohort.groups.name)
            level_counts[normalize_label(str(cohort.groups.name))] = MAX_PUBLIC_LEVELS + 1
        names += [
            level
            for name, values in levels.items()
            if level_counts[normalize_label(name)] <= MAX_PUBLIC_LEVELS
            for level in values
        ]
        return cls(frozenset(map(str, sample_ids)), frozenset(map(str, names)), level_counts)

    def redact_record(self, value: Any, key: str = "") -> Any:
        """Return the JSON ``value``, found under ``key``, without sample ids and per-sample entries."""
        if isinstance(value, dict):
            return {
                name: self.redact_record(item, name)
                for name, item in value.items()
                if name not in _PER_SAMPLE_KEYS.get(key, ())
            }
        if isinstance(value, str):
            return value if value in self.public_names else self.redact_message(value)
        if not isinstance(value, list):
            return value
        if key in _RULE_SETTINGS:
            return [
                f"{rule.partition('=')[0]}={PLACEHOLDER}" if self._is_private_rule(rule, key) else rule
                for rule in value
            ]
        if key == "effects":
            return [curve | {"values": _round_to_range(curve["values"])} for curve in value]
        items = [self.redact_record(item, key) for item in value]
        # If one file is named after its sample, so are those of the samples that were left out.
        return [PLACEHOLDER] if key == "files" and items != value else items

    def redact_message(self, message: str) -> str:
        """Return ``message`` without the ids of samples and subjects."""
        is_about_samples = bool(_SAMPLE_TERMS.search(message))

        def redact_quoted_name(match: re.Match[str]) -> str:
            prefix = match["prefix"] or ""
            is_private = self._is_private_name(match["name"], prefix.strip(), is_about_samples)
            return prefix + PLACEHOLDER if is_private else match[0]

        # An id that contains a quote would end a match early.
        for sample_id in self.sample_ids if "'" in message else ():
            if "'" in sample_id:
                message = message.replace(quote_name(sample_id), PLACEHOLDER)
        message = _WORD.sub(self._redact_file_name, _QUOTED_NAME.sub(redact_quoted_name, message))
        return _REPEATED_PLACEHOLDER.sub(r"\1", message)

    def _is_private_name(self, name: str, prefix: str, is_about_samples: bool) -> bool:
        if (setting := prefix.removeprefix("--").replace("-", "_")) in _RULE_SETTINGS:
            return self._is_private_rule(name, setting)
        if setting == "reference_samples" or (is_about_samples and not prefix):
            return name in self.sample_ids or not self._is_public_name(name)
        return name in self.sample_ids and name not in self.public_names

    def _is_public_name(self, name: str) -> bool:
        if name.endswith("..."):
            return any(public_name.startswith(name[:-3]) for public_name in self.public_names)
        return name in self.public_names

    def _is_private_rule(self, rule: str, setting: str) -> bool:
        """Return whether ``rule``, as in ``COLUMN=VALUE,VALUE``, may select samples by their ids."""
        column, _, values = rule.partition("=")
        if not values.strip("*"):
            return False
        if level_count := self.level_counts.get(normalize_label(column.rpartition(":")[2])):
            return level_count > MAX_PUBLIC_LEVELS
        # The column is the id column, or one that the rule made constant.
        if setting == "keep_samples":
            sample_keys = set(map(normalize_label, self.sample_ids))
            return not sample_keys.isdisjoint(map(normalize_label, [values, *values.split(",")]))
        return is_id_name(column) or is_person_name(column) or bool(re.search(r"[\d,]", values))

    def _redact_file_name(self, match: re.Match[str]) -> str:
        """Replace a word that is the name of a file and contains a sample id."""
        word = match[0]
        if not (suffix := _FILE_SUFFIX.search(word)):
            return word
        stem = word[: suffix.start()]
        boundaries = [boundary.start() for boundary in re.finditer(r"(?<![^\W_])|(?![^\W_])", word)]
        parts = {word[start:end] for start, end in combinations(boundaries, 2)} & self.sample_ids
        is_private = any(
            part == stem or not part.isdigit() or len(part) >= MIN_NUMERIC_ID_LENGTH for part in parts
        )
        return PLACEHOLDER + word[len(word.rstrip(".:")) :] if is_private else word


def _round_to_range(values: list[float]) -> list[float]:
    """Round the grid of a partial dependence curve, whose quantiles are the values of single samples."""
    exponent = np.log10(float(np.ptp(values)) or 1.0)
    decimals = 2 - int(np.floor(exponent))
    return [round(value, decimals) for value in values]


def redact_validation_record(record: Record, redactor: SampleRedactor) -> Record:
    """Return the JSON record of a validation without its samples and the model's local path."""
    shared_record = {key: value for key, value in record.items() if key not in ("model", "shared_samples")}
    return redactor.redact_record(shared_record) | {"n_shared_samples": len(record["shared_samples"])}
