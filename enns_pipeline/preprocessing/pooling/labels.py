"""Merging of the members' labels into the outcome of a pool."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...config import InputSettings
from ...io.cohort import Cohort
from ...io.names import normalize_label
from ...outcomes import OUTCOMES
from ...utils.exceptions import EnnsError
from ...utils.formatting import format_list, quote_name, quote_shell_argument

#: Numeric labels whose interdecile ranges differ by more than this factor are in different units.
MAX_LABEL_SPREAD_RATIO = 8


def merge_member_labels(members: Mapping[str, Cohort], settings: InputSettings, index: pd.Index) -> Cohort:
    """Return a ``Cohort`` with the pooled outcome and no features."""
    first_name, first_member = next(iter(members.items()))
    _check_same_task(members)
    pooled = Cohort(features=pd.DataFrame(index=index), task=first_member.task, target=first_member.target)
    if first_member.task != "classification":
        if settings.map_label:
            raise EnnsError(f"--map-label renames classes, and {first_name} has none. Leave it out.")
        _check_same_units(members)
        labels = np.concatenate([_get_labels(cohort) for cohort in members.values()]).astype(np.float64)
        return _merge_events(
            members, replace(pooled, labels=pd.Series(labels, index, name=first_member.target))
        )
    _check_label_mappings(members, settings)
    spellings: dict[str, str] = {}

    def rename_class(member: str, label: str) -> str:
        new_label = settings.rename_label(label, member)
        return spellings.setdefault(normalize_label(new_label), new_label)

    label_maps = {
        name: {old_label: rename_class(name, old_label) for old_label in cohort.classes}
        for name, cohort in members.items()
    }
    _check_same_classes({name: set(label_map.values()) for name, label_map in label_maps.items()})
    labels = np.array(
        [
            label_maps[name][old_label]
            for name, member in members.items()
            for old_label in _get_labels(member)
        ],
        object,
    )

    def resolve_class(label: str, flag: str) -> str:
        if normalize_label(label) not in spellings:
            raise EnnsError(
                f"{flag} names {quote_name(label)}, but the classes are {format_list(spellings.values())}."
            )
        return spellings[normalize_label(label)]

    class_order = tuple(resolve_class(label, "--class-order") for label in settings.class_order)
    class_order = class_order or tuple(
        dict.fromkeys(label_maps[first_name][label] for label in first_member.class_order)
    )
    if class_order and len(class_order) != len(spellings):
        raise EnnsError(f"--class-order must name each class once: {format_list(spellings.values(), 20)}.")
    positive_class = None
    if len(spellings) == 2:
        member_positive = first_member.positive_class and label_maps[first_name][first_member.positive_class]
        positive_class = resolve_class(
            settings.positive_class or member_positive or max(spellings.values()), "--positive-class"
        )
    series = pd.Series(labels, index, name=first_member.target)
    return replace(pooled, labels=series, positive_class=positive_class, class_order=class_order)


def _get_labels(cohort: Cohort) -> np.ndarray:
    assert cohort.labels is not None
    return cohort.labels.to_numpy()


def _check_same_task(members: Mapping[str, Cohort]) -> None:
    (first_name, first_member), *other_members = members.items()
    for name, cohort in other_members:
        if cohort.task != first_member.task:
            raise EnnsError(
                f"The members have different outcomes: {quote_name(first_member.target)} of {first_name} "
                f"is {OUTCOMES[first_member.task].prediction_noun} ({first_member.task}), and "
                f"{quote_name(cohort.target)} of {name} is {OUTCOMES[cohort.task].prediction_noun} "
                f"({cohort.task}). Leave {name} out, or run it with another --target or --task."
            )


def _check_same_units(members: Mapping[str, Cohort]) -> None:
    ranges = {
        name: np.subtract(*np.quantile(_get_labels(member), [0.9, 0.1])) for name, member in members.items()
    }
    narrowest = min(ranges, key=ranges.__getitem__)
    widest = max(ranges, key=ranges.__getitem__)
    if ranges[widest] > MAX_LABEL_SPREAD_RATIO * ranges[narrowest] > 0:
        raise EnnsError(
            f"The labels of {widest} spread {ranges[widest] / ranges[narrowest]:,.0f} times as widely as "
            f"those of {narrowest}, as if they were in other units (such as days and years). Use the same "
            "unit in all members."
        )


def _check_label_mappings(members: Mapping[str, Cohort], settings: InputSettings) -> None:
    for rule in settings.map_label:
        rule_settings = settings.model_copy(update={"map_label": (rule,)})
        labels = [(name, label) for name, cohort in members.items() for label in cohort.classes]
        if not any(rule_settings.rename_label(label, name, default="") for name, label in labels):
            classes = format_list(dict.fromkeys(label for _, label in labels), 12)
            raise EnnsError(
                f"--map-label {quote_shell_argument(rule)} matches no member's class. They are {classes}."
            )


def _check_same_classes(classes: Mapping[str, set[str]]) -> None:
    """Check that each member has at least two classes, all from the largest class set of any member."""
    reference = max(classes, key=lambda name: len(classes[name]))
    for name, member_classes in classes.items():
        if len(member_classes) < 2:
            raise EnnsError(
                f"--map-label leaves {name} one class, {format_list(member_classes)}. Keep at least two "
                "distinct classes."
            )
        if unmatched := sorted(member_classes - classes[reference]):
            candidates = sorted(classes[reference] - member_classes) or sorted(classes[reference])
            example_rule = quote_shell_argument(f"{name}:{unmatched[0]}={candidates[0]}")
            raise EnnsError(
                f"The members' labels differ: {reference} has {format_list(sorted(classes[reference]), 10)}, "
                f"and {name} has {format_list(sorted(member_classes), 10)}. Say which are the same, with one "
                f"flag for each label, as in --map-label {example_rule} if those two are."
            )


def _merge_events(members: Mapping[str, Cohort], pooled: Cohort) -> Cohort:
    """Add the members' events to ``pooled``. New samples are read with the first member's spellings."""
    first_member = next(iter(members.values()))
    if first_member.events is None:
        return pooled

    def concatenate_columns(columns: list[Any]) -> pd.Series | None:
        if all(column is None for column in columns):
            return None
        # A member in which no competing event occurred has no such column.
        parts = [
            np.zeros(len(member.features), dtype=bool) if column is None else column
            for member, column in zip(members.values(), columns, strict=True)
        ]
        name = next(column.name for column in columns if column is not None)
        return pd.Series(np.concatenate(parts), pooled.features.index, name=name)

    return replace(
        pooled,
        events=concatenate_columns([member.events for member in members.values()]),
        competing=concatenate_columns([member.competing for member in members.values()]),
        event_values=first_member.event_values,
        censored_values=first_member.censored_values,
        competing_values=tuple(
            dict.fromkeys(value for member in members.values() for value in member.competing_values)
        ),
    )
