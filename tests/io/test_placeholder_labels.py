"""Placeholders in the target and event columns are missing labels."""

import numpy as np
import pytest

PLACEHOLDERS = [
    "pending",
    "PENDING",
    "T.B.D.",
    "Awaiting results",
    "[not reported]",
    "result_pending",
    "??",
    "N/A",
]


@pytest.mark.parametrize(
    ("task", "labels"),
    [("classification", ["ill", "well"] * 12), ("regression", np.arange(24) / 7), ("count", np.arange(24))],
)
def test_placeholders_in_target_are_missing(table, read_table, task, labels):
    cohort = read_table(table.assign(label=[*PLACEHOLDERS, *labels[8:]]), task=task)
    assert cohort.labels.tolist() == pytest.approx(list(labels[8:]))
    assert any("Left out 8 samples" in note and "'??'" in note for note in cohort.notes)


def test_placeholders_in_time_and_event_are_missing(table, read_table):
    times = ["tbd", *[""] * 6, *range(1, 18)]
    statuses = ["alive", *["pending"] * 7, *["dead", "alive"] * 8]
    cohort = read_table(table.assign(label=times, status=statuses), event="status")
    assert (len(cohort.labels), cohort.censored_values) == (16, ("alive",))


@pytest.mark.parametrize("label", ["indeterminate", "unknown primary", "awaiting transplant", "NK", "TB"])
def test_diagnosis_that_resembles_placeholder_is_class(table, read_table, label):
    assert read_table(table.assign(label=["well", label] * 12)).classes == {label: 12, "well": 12}
