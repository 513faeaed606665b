"""Outcome types (regression, classification, count, survival) behind the common ``Outcome`` interface.

Code outside this package uses the interface and does not branch on the type.
"""

from typing import Any

import numpy as np

from ..utils.exceptions import EnnsError
from .base import Outcome, Task
from .classification import ClassificationOutcome
from .counts import CountOutcome
from .regression import RegressionOutcome
from .survival import SurvivalOutcome

__all__ = ["OUTCOMES", "Outcome", "Task", "infer_task", "parse_outcome"]

OUTCOMES: dict[str, type[Outcome]] = {
    outcome_type.task: outcome_type
    for outcome_type in (RegressionOutcome, ClassificationOutcome, CountOutcome, SurvivalOutcome)
}

MAX_NUMERIC_CLASSES = 10
MIN_SAMPLES_PER_NUMERIC_CLASS = 4


def infer_task(y: Any) -> Task:
    """Infer the task from the labels ``y``.

    Strings, at most two distinct values, or a few frequently repeated integers mean classification.
    ``"count"`` is never inferred.
    """
    if SurvivalOutcome.extract_fields(y) is not None:
        return "survival"
    try:
        values = np.asarray(y, dtype=np.float64)
    except TypeError, ValueError:
        return "classification"
    levels = np.unique(values)
    has_few_levels = len(levels) <= min(MAX_NUMERIC_CLASSES, len(values) / MIN_SAMPLES_PER_NUMERIC_CLASS)
    if len(levels) <= 2 or (has_few_levels and np.array_equal(levels, np.round(levels))):
        return "classification"
    return "regression"


def parse_outcome(y: Any, task: str = "auto") -> Outcome:
    """Validate ``y`` and return the ``Outcome`` for ``task``, which is inferred if it is ``"auto"``."""
    if task != "auto" and task not in OUTCOMES:
        raise EnnsError(f"task is {task!r}; use 'auto', {', '.join(map(repr, OUTCOMES))}.")
    if task not in ("auto", "survival") and SurvivalOutcome.extract_fields(y) is not None:
        raise EnnsError(f"y contains events and times, which {task} cannot fit. Use ENNSSurvival.")
    return OUTCOMES[infer_task(y) if task == "auto" else task].from_labels(y)
