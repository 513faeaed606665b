"""Read the event indicator column of a survival outcome."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...config import InputSettings, PreprocessSettings
from ...utils.exceptions import EnnsError
from ...utils.formatting import format_count, format_list, format_suggestion, quote_name, quote_shell_argument
from ..cohort import Cohort, CohortLayout
from ..findings import Finding
from ..joins.joined_tables import JoinedTables
from ..names import is_status_name, is_time_name, normalize_label, normalize_name
from ..table import Column
from .labels import read_categories, read_outcome_cells

#: Minimum for one event in each of five folds.
MIN_EVENTS = 5
_CENSORED = re.compile(
    r"\b(false|no|non|not|none|alive|living|live|survived|survivor|censor(ed)?|free|ned|awd|lost|remission)\b"
    r"|^[fn]$|diseasefree"
    r"|\b(cens|ltfu?|withdr[ae]wn?|withdrawal|drop(ped)? ?out|ongoing|administrative|moved|emigrated"
    r"|transferred|completed|end of (study|follow ?up)|study end(ed)?|at risk|stable)\b"
)
# A death is an event despite a negation of something else, as in "non-relapse mortality".
_DEATH = re.compile(r"^(dead|died|deceased)|(?<!no )(?<!not )\b(death|mortality|nrm|trm)\b(?! free)")
_DEATH_SYNONYMS = {"dead", "death", "died", "deceased", "expired"}
_UNSPECIFIC_EVENTS = {"true", "yes", "t", "y", "event"}
_EVENT = re.compile(
    r"\b(true|yes|dead|death|died|deceased|dod|expired|event|failed|failure|relapsed?|recurred|recurrence"
    r"|progressed|progression|metastasis)\b|^[ty]$"
)
_CODED_STATUS = re.compile(r"([01]):.*")
_BOOLEAN_VALUE = re.compile(r"\d|true|false|yes|no|[tfyn]")
# In columns with these names, 1 means an event in some studies and censoring in others.
_AMBIGUOUS_STATUS_NAME = re.compile(r"\b(cens(or(ed|ing)?)?|cnsr|alive|living|survived)\b")


class EventColumn(NamedTuple):
    """A status column with its values classified as events, censoring or competing events."""

    column: Column
    observed: np.ndarray
    event_values: tuple[str, ...]
    censored_values: tuple[str, ...]
    competing_values: tuple[str, ...]

    @property
    def competing(self) -> np.ndarray:
        return np.isin(read_categories(self.column), self.competing_values)

    def attach_to(self, cohort: Cohort) -> Cohort:
        """Return a copy of ``cohort`` with these events."""
        index = cohort.features.index
        return replace(
            cohort,
            events=pd.Series(self.observed, index, name=self.column.name),
            event_values=self.event_values,
            censored_values=self.censored_values,
            competing=pd.Series(self.competing, index) if self.competing_values else None,
            competing_values=self.competing_values,
        )

    @property
    def note(self) -> str:
        event_count, competing_count = int(self.observed.sum()), int(self.competing.sum())
        competing_clause = (
            f"{format_list(self.competing_values)} competes with it "
            f"({format_count(competing_count, 'sample')}), "
        )
        return (
            f"In {quote_name(self.column.name)}, the event is {format_list(self.event_values) or 'absent'} "
            f"({format_count(event_count, 'sample')}), {competing_clause if competing_count else ''}and "
            f"{format_count(len(self.observed) - event_count - competing_count, 'sample')} are censored. "
            "--event-value names another value."
        )


def read_events(column: Column, settings: InputSettings, layout: CohortLayout | None = None) -> EventColumn:
    """Classify the values of ``column``, which must have no missing cells.

    If ``layout`` is given, values are interpreted as in training.
    """
    cells = read_categories(column)
    levels = sorted(set(cells))
    competing_levels = _match_specified_levels(column, levels, settings.competing_event, "--competing-event")
    if layout is not None and not competing_levels:
        competing_levels = [
            level
            for level in levels
            if normalize_label(level) in map(normalize_label, layout.competing_values)
        ]
    remaining_levels = [level for level in levels if level not in competing_levels]
    event_levels: list[str] | None
    if settings.event_value:
        event_levels = _match_specified_levels(column, levels, settings.event_value, "--event-value")
    elif layout is not None and layout.event:
        event_levels = _match_training_levels(column.name, remaining_levels, layout)
    elif competing_levels and "2" in remaining_levels:
        # With numbered causes, the convention 1 = censored, 2 = event does not apply.
        event_levels = None
    else:
        event_levels = _infer_event_levels(column.name, remaining_levels)
    if event_levels is None:
        raise EnnsError(
            f"{column.table.source}: it is not clear which of {format_list(remaining_levels, 10)} in "
            f"{quote_name(column.name)} is the event. Name it with --event-value, and any other kind of "
            "event with --competing-event."
        )
    if layout is None and not settings.event_value and _count_event_kinds(event_levels) > 1:
        flags = [f"--event-value {quote_shell_argument(level)}" for level in event_levels]
        raise EnnsError(
            f"{column.table.source}: {quote_name(column.name)} holds several kinds of event. To study one, "
            f"with which the others compete, pass {' or '.join(flags)}. For the time to any of them, pass "
            f"{' '.join(flags)}."
        )
    if conflicting_levels := [level for level in event_levels if level in competing_levels]:
        raise EnnsError(
            f"{column.table.source}: {format_list(conflicting_levels)} cannot be both the event and a "
            "competing event. Name it with only one of --event-value and --competing-event."
        )
    other_levels = [level for level in remaining_levels if level not in event_levels]
    if layout is None and not competing_levels and not _is_cause_specific(column, settings):
        competing_levels = _infer_competing_levels(column, event_levels, other_levels)
    censored_levels = tuple(level for level in other_levels if level not in competing_levels)
    return EventColumn(
        column, np.isin(cells, event_levels), tuple(event_levels), censored_levels, tuple(competing_levels)
    )


def check_event_count(events: EventColumn) -> None:
    """Raise ``EnnsError`` if there are fewer than ``MIN_EVENTS`` events."""
    if (event_count := int(events.observed.sum())) < MIN_EVENTS:
        raise EnnsError(
            f"{events.column.table.source}: {quote_name(events.column.name)} has "
            f"{format_count(event_count, 'event') if event_count else 'no events'} in "
            f"{format_count(len(events.observed), 'sample')}, and at least {MIN_EVENTS} are needed. If "
            f"{format_list(events.censored_values)} does not mean censored, name the event with "
            "--event-value; otherwise choose a more frequent endpoint."
        )


def check_missing_times(times: Column, statuses: Column) -> list[Finding]:
    """Return a finding if all samples with some status lack a time.

    TCGA has separate time columns for dead and living patients, so using only one drops a whole status.
    """
    pairs = list(zip(read_outcome_cells(statuses), read_outcome_cells(times), strict=True))
    dropped_statuses = {status for status, _ in pairs if status} - {status for status, time in pairs if time}
    dropped_samples = [status for status, _ in pairs if status in dropped_statuses]
    if len(dropped_samples) < MIN_EVENTS:
        return []
    drop_rule = f"{statuses.name}={','.join(sorted(dropped_statuses))}"
    message = (
        f"All {len(dropped_samples):,} samples with {format_list(sorted(dropped_statuses))} in "
        f"{quote_name(statuses.name)} lack {quote_name(times.name)}, and leaving them out biases every "
        "estimate. Give one column that holds the time to the event, or else to the last follow-up. To "
        f"study the other samples alone, pass --drop-samples {quote_shell_argument(drop_rule)}."
    )
    return [Finding("enough_samples", message)]


def check_unused_status_column(joined: JoinedTables, target: Column) -> None:
    """Raise ``EnnsError`` if ``target`` looks like a follow-up time and another column like its status."""
    has_survival_name = is_time_name(target.name) or is_status_name(target.name)
    if not has_survival_name or len(set(target.numbers.tolist())) < 5 or not (target.numbers >= 0).all():
        return
    status_names = [
        name
        for aligned_table in (*joined.sheets, *joined.matrices)
        for index in aligned_table.table.get_edge_columns()
        if is_status_name(name := aligned_table.table.header[index])
        and _holds_statuses(aligned_table.get_column(index))
    ]
    if not status_names:
        return
    endpoint = normalize_name(target.name).split()[0]
    status = min(status_names, key=lambda name: normalize_name(name).split()[0] != endpoint)
    raise EnnsError(
        f"{target.table.source}: {quote_name(target.name)} looks like a follow-up time, and "
        f"{quote_name(status)} like its status. Pass --event {quote_shell_argument(status)}, or a censored "
        "time counts as if the event had happened then. If no time is censored, pass --task 'regression'."
    )


def _holds_statuses(column: Column) -> bool:
    """Return whether ``column`` has two or three levels, of which one is a status code or word."""
    keys = {normalize_label(level) for level in read_categories(column)} - {""}
    return len(keys) in (2, 3) and any(key == "1" or _is_event(key) is not None for key in keys)


def _is_cause_specific(column: Column, settings: InputSettings) -> bool:
    """Return whether ``--no-adjust`` names the event column, so that other events are censored."""
    names = settings.no_adjust if isinstance(settings, PreprocessSettings) else ()
    return normalize_label(column.name) in map(normalize_label, names)


def _count_event_kinds(levels: Sequence[str]) -> int:
    keys = {normalize_name(level.rpartition(":")[2]) for level in levels} - _UNSPECIFIC_EVENTS
    return len({"death" if key in _DEATH_SYNONYMS else key for key in keys})


def _infer_competing_levels(
    column: Column, event_levels: Sequence[str], other_levels: list[str]
) -> list[str]:
    """Return those of ``other_levels`` that are events, or raise ``EnnsError`` if none is known censoring."""
    is_event = {
        level: False if (key := normalize_label(level)) == "0" else _is_event(key)
        for level in (*event_levels, *other_levels)
    }
    if False in (is_event[level] for level in other_levels):
        return [level for level in other_levels if is_event[level] is not False]
    is_inverted = False in (is_event[level] for level in event_levels)
    if not is_inverted and all(is_event[level] for level in other_levels):
        return other_levels
    # In a censoring indicator such as CDISC's CNSR, 0 is the event and other codes are reasons for censoring.
    if len(other_levels) < 2 or (is_inverted and _AMBIGUOUS_STATUS_NAME.search(normalize_name(column.name))):
        return []
    raise EnnsError(
        f"{column.table.source}: it is not clear which of {format_list(other_levels, 10)} in "
        f"{quote_name(column.name)} means censored. Name each other kind of event with --competing-event; "
        f"the remaining values are then censored. To censor them all, pass --no-adjust "
        f"{quote_shell_argument(column.name)}."
    )


def _match_specified_levels(
    column: Column, levels: list[str], specified_values: Sequence[str], flag: str
) -> list[str]:
    matched_levels: list[str] = []
    for value in specified_values:
        # "1:DECEASED" is also matched by "1" and by "DECEASED".
        matches = [
            level
            for level in levels
            if normalize_label(value) in map(normalize_label, (level, *level.split(":")))
        ]
        if not matches:
            raise EnnsError(
                f"{column.table.source}: {flag} names {quote_name(value)}, but {quote_name(column.name)} "
                f"holds {format_list(levels, 10)}.{format_suggestion(value, levels)}"
            )
        matched_levels += matches
    return sorted(set(matched_levels))


def _infer_event_levels(name: str, levels: Sequence[str]) -> list[str] | None:
    """Return the levels that conventionally denote an event, or None if the coding is ambiguous."""
    keys = [normalize_label(level) for level in levels]
    if _AMBIGUOUS_STATUS_NAME.search(normalize_name(name)) and any(map(_BOOLEAN_VALUE.fullmatch, keys)):
        return None
    for censored, event in ("01", "12"):
        if set(keys) <= {censored, event}:
            return [level for level, key in zip(levels, keys, strict=True) if key == event]
    event_flags = [_is_event(key) for key in keys]
    if None in event_flags:
        return None
    return [level for level, is_event in zip(levels, event_flags, strict=True) if is_event]


def _is_event(key: str) -> bool | None:
    """Return whether a normalized status denotes an event, or None if it is unrecognized."""
    if match := _CODED_STATUS.fullmatch(key):
        return match[1] == "1"
    words = normalize_name(key)
    if _DEATH.search(words) and not words.startswith(("censor", "alive")):
        return True
    return False if _CENSORED.search(words) else True if _EVENT.search(words) else None


def _match_training_levels(name: str, levels: list[str], layout: CohortLayout) -> list[str] | None:
    training_levels = (*layout.event_values, *layout.censored_values)
    if set(map(normalize_label, levels)) <= set(map(normalize_label, training_levels)):
        return [
            level for level in levels if normalize_label(level) in map(normalize_label, layout.event_values)
        ]
    # Unseen values can be inferred only if the training data used the conventional coding too.
    is_conventional = _infer_event_levels(layout.event or "", training_levels) == list(layout.event_values)
    return _infer_event_levels(name, levels) if is_conventional else None
