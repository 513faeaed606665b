"""Convert columns to labels, groups or sites, and infer the task."""

import re
from collections.abc import Callable, Sequence, Sized
from dataclasses import replace

import numpy as np

from ...config import InputSettings
from ...outcomes import Task, infer_task
from ...utils.exceptions import EnnsError
from ...utils.formatting import format_count, format_list, format_suggestion, quote_name, quote_shell_argument
from ..names import map_to_common_spellings, normalize_label
from ..table import CellKind, Column
from .numeric import check_numeric_columns
from .positive_class import infer_positive_class

MAX_CLASSES = 100
MIN_LABELED_SAMPLES = 4
_MAX_REPORTED_VALUES = 20
_TASK_DESCRIPTIONS = {"classification": "classes", "regression": "a quantity"}
_LABEL_DOMAINS: dict[Task, tuple[Callable[[np.ndarray], np.ndarray], str]] = {
    "count": (lambda counts: (counts < 0) | (counts % 1 > 0), "a count is a whole number of zero or more"),
    "survival": (lambda times: times < 0, "a time cannot be negative"),
}
_MISSING_LIKE_CLASS_NAMES = ("none", "nil", "nd")
# Words for a diagnosis that was made, such as "indeterminate" or "unclassified", are classes.
_PLACEHOLDER = re.compile(
    r"(\w+ )?(pending|awaited)|pending .*|tb[acd]|t b [ad]|to ?do|n a|n k|unkn?|unknown|unavailable"
    r"|unlabell?ed|unreported|missing|no (data|results?|label|info|information)|in progress|under review"
    r"|(\w+ )?(results?|status|data|diagnosis) (unknown|missing|not available)"
    r"|awaiting(( \w+)? (results?|review|report|confirmation|diagnosis|adjudication|pathology|histology"
    r"|biopsy|labs?|tests?|testing|data|follow up))?|to be (determined|confirmed|announced|decided|done)"
    r"|not (yet )?(available|applicable|known|reported|recorded|provided|collected|done|tested|assessed"
    r"|evaluated|determined)( yet)?"
)


def read_categories(column: Column) -> list[str]:
    """Return each cell in the most frequent spelling of its category, or an empty string if missing."""
    texts = column.texts
    distinct_texts = set(texts)
    is_mostly_text = 2 * (column.kinds == CellKind.TEXT).sum() >= (column.kinds == CellKind.NUMBER).sum()
    for index in np.flatnonzero(column.kinds == CellKind.AMBIGUOUS):
        word = texts[index].casefold()
        if not (
            (is_mostly_text and word in _MISSING_LIKE_CLASS_NAMES) or (word == "-" and "+" in distinct_texts)
        ):
            texts[index] = ""
    spellings = map_to_common_spellings(texts)
    return [spellings[text] for text in texts]


def read_outcome_cells(column: Column) -> list[str]:
    """Return ``read_categories(column)`` with an empty string for each placeholder, such as "pending"."""
    cells = read_categories(column)
    placeholders = set(filter(_is_placeholder, set(cells)))
    return ["" if cell in placeholders else cell for cell in cells]


def _is_placeholder(cell: str) -> bool:
    words = re.findall(r"[^\W_]+|\+", cell.casefold())
    return set(cell) == {"?"} or bool(_PLACEHOLDER.fullmatch(" ".join(words)))


def choose_task(column: Column, settings: InputSettings) -> Task:
    """Return the task from ``settings``, or infer it from ``column``, which must have no missing cells."""
    if settings.event or settings.event_value or settings.competing_event or settings.task == "survival":
        if not settings.event:
            raise EnnsError("Survival needs a column that tells events from censored times. Pass --event.")
        if settings.task not in ("auto", "survival"):
            raise EnnsError(
                f"--event makes the task survival, not {settings.task}. Leave out one of the two."
            )
        return "survival"
    if settings.task != "auto":
        return settings.task
    if settings.class_order:
        return "classification"
    numbers = column.numbers[column.kinds == CellKind.NUMBER]
    if len(numbers) == len(column.numbers):
        return infer_task(numbers)
    # A few text cells in a continuous target do not imply classification.
    is_mostly_continuous = 2 * len(numbers) > len(column.numbers) and infer_task(numbers) == "regression"
    return "regression" if is_mostly_continuous else "classification"


def describe_integer_target(column: Column, task: Task) -> list[str]:
    """Return a note on the task inferred for an integer target, which is valid for several tasks."""
    levels = np.unique(column.numbers)
    if np.isnan(levels).any() or (levels % 1).any() or len(levels) <= 2 or task not in _TASK_DESCRIPTIONS:
        return []
    other_tasks = [other_task for other_task in _TASK_DESCRIPTIONS if other_task != task]
    other_tasks = [
        other_task
        for other_task in other_tasks
        if other_task != "classification" or _can_be_classes(levels, column.numbers)
    ]
    choices = [f"--task {other_task} for {_TASK_DESCRIPTIONS[other_task]}" for other_task in other_tasks]
    choices += ["--task count for counts"] if levels[0] >= 0 else []
    return [
        f"{quote_name(column.name)} holds {len(levels):,} different whole numbers, taken as "
        f"{_TASK_DESCRIPTIONS[task]}." + (f" Pass {', or '.join(choices)}." if choices else "")
    ]


def read_labels(column: Column, task: Task) -> np.ndarray:
    """Return class labels as strings, or numeric labels validated for ``task``."""
    if task == "classification":
        return np.array(read_categories(column), dtype=object)
    # A bound such as ">60" is not a valid numeric label.
    column = replace(column, kinds=np.where(column.kinds == CellKind.FLAGGED, CellKind.TEXT, column.kinds))
    check_numeric_columns(
        [column],
        "Or name a column of times."
        if task == "survival"
        else "If it holds classes, pass --task classification.",
    )
    if task in _LABEL_DOMAINS:
        is_invalid, rule = _LABEL_DOMAINS[task]
        if len(invalid_rows := np.flatnonzero(is_invalid(column.numbers))):
            values = ",".join(
                dict.fromkeys(column.texts[index] for index in invalid_rows[:_MAX_REPORTED_VALUES])
            )
            count_note = f" ({len(invalid_rows) - 1:,} more there)" if len(invalid_rows) > 1 else ""
            drop_rule = quote_shell_argument(f"{column.name}={values}")
            advice = f"To leave such samples out, pass --drop-samples {drop_rule}."
            first_row = int(invalid_rows[0])
            raise EnnsError(
                f"{column.format_location(first_row)}: the value is "
                f"{column.numbers[first_row]:g}{count_note}, but {rule}. "
                + (advice if len(invalid_rows) <= _MAX_REPORTED_VALUES else "Choose another target or task.")
            )
    return column.numbers


def _can_be_classes(levels: Sized, labels: Sized) -> bool:
    return len(levels) <= min(MAX_CLASSES, 2 * len(labels) / 3)


def validate_labels(column: Column, labels: np.ndarray, task: Task, matrix_source: str) -> None:
    """Raise ``EnnsError`` if the labels are constant, too few, or have too many levels to be classes."""
    levels = np.unique(labels).tolist()
    message_prefix = f"{column.table.source}: the target {quote_name(column.name)}"
    if len(levels) < 2:
        raise EnnsError(
            f"{message_prefix} has only one class or value, {quote_name(levels[0])}, in "
            f"{format_count(len(labels), 'sample')}. Two or more are needed: choose another target, or keep "
            "more samples."
        )
    if len(labels) < MIN_LABELED_SAMPLES:
        raise EnnsError(
            f"{message_prefix} is known for only {len(labels)} samples of {matrix_source}, too few to learn "
            "from. Add more."
        )
    if task == "classification" and not _can_be_classes(levels, labels):
        raise EnnsError(
            f"{message_prefix} has {len(levels):,} different values in {format_count(len(labels), 'sample')} "
            f"({format_list(levels, 3)}), too many to be classes. Choose another target"
            + (", or pass --task 'regression'." if (column.kinds == CellKind.NUMBER).all() else ".")
        )


def resolve_positive_class(column: Column, classes: Sequence[str], settings: InputSettings) -> str | None:
    """Return the positive class of a binary target, or None for other targets.

    ``classes`` is sorted, and empty unless the task is classification.
    """
    specified_class = settings.positive_class
    if specified_class is None and len(order := resolve_class_order(column, classes, settings)) == 2:
        return order[-1]
    if specified_class is None:
        return infer_positive_class(*classes) if len(classes) == 2 else None
    message_prefix = f"{column.table.source}: --positive-class"
    if len(classes) != 2:
        description = format_count(len(classes), "class") if classes else "quantities"
        raise EnnsError(
            f"{message_prefix} needs two classes, but {quote_name(column.name)} holds {description}. Leave "
            "it out, or choose two classes with --keep-samples."
        )
    for label in classes:
        if normalize_label(label) == normalize_label(specified_class):
            return label
    raise EnnsError(
        f"{message_prefix} names {quote_name(specified_class)}, but the classes are "
        f"{format_list(classes)}.{format_suggestion(specified_class, classes)}"
    )


def resolve_class_order(column: Column, classes: Sequence[str], settings: InputSettings) -> tuple[str, ...]:
    """Return the classes in the ascending order of ``--class-order``, or an empty tuple if it is unset."""
    if not settings.class_order:
        return ()
    message_prefix = f"{column.table.source}: --class-order"
    if not classes:
        raise EnnsError(
            f"{message_prefix} needs classes, but {quote_name(column.name)} is not read as such. Leave it "
            "out."
        )
    class_by_key = {normalize_label(label): label for label in classes}
    order = []
    for entry in settings.class_order:
        for name in [entry] if normalize_label(entry) in class_by_key else entry.split(","):
            if normalize_label(name) not in class_by_key:
                raise EnnsError(
                    f"{message_prefix} names {quote_name(name)}, but the classes are "
                    f"{format_list(classes, 20)}.{format_suggestion(name, classes)}"
                )
            order.append(class_by_key[normalize_label(name)])
    if sorted(order) != list(classes):
        raise EnnsError(
            f"{message_prefix} must name each of {format_list(classes, 20)} once, but it has "
            f"{format_list(order, 20)}. Complete it, or leave a class out with --drop-samples."
        )
    return tuple(order)


def read_group_values(column: Column, flag: str) -> list[str]:
    """Return the group or site of each sample, raising ``EnnsError`` if any is missing."""
    groups = read_categories(column)
    if "" in groups:
        raise EnnsError(
            f"{column.format_location(groups.index(''))} is empty, but {flag} needs a value for every "
            "sample. To leave such samples out, pass --drop-samples "
            f"{quote_shell_argument(column.name + '=')}."
        )
    return groups
