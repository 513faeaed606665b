"""Test reading survival, count and ordinal outcomes, and subgroups."""

import json

import numpy as np
import pandas as pd
import pytest

from enns_pipeline import EnnsError
from enns_pipeline.config import InputSettings
from enns_pipeline.io.cohort import Cohort, CohortLayout
from enns_pipeline.io.new_samples import read_new_samples
from enns_pipeline.validation.checks import collect_findings

DIED = np.array([True, True, False] * 8)


@pytest.fixture
def survival_table(genes):
    return genes.assign(months=np.arange(24) * 1.5, status=DIED.astype(int))


@pytest.fixture
def read_survival(read_table):
    return lambda frame, event="status", **flags: read_table(frame, target="months", event=event, **flags)


def format_findings(cohort):
    return " ".join(finding.message for finding in collect_findings(cohort))


@pytest.mark.parametrize(
    ("censored", "event"),
    [
        (0, 1),
        (1, 2),
        (False, True),
        ("Alive", "Dead"),
        ("0:LIVING", "1:DECEASED"),
        ("no", "yes"),
        ("no relapse", "relapse"),
        ("DiseaseFree", "Recurred/Progressed"),
        ("alive with disease", "dead, tumour free"),
    ],
)
def test_conventional_event_codes_are_recognized(censored, event, survival_table, read_survival):
    cohort = read_survival(survival_table.assign(status=[event if died else censored for died in DIED]))
    assert (cohort.task, cohort.events.tolist(), cohort.labels.iloc[0]) == ("survival", DIED.tolist(), 0)
    assert f"the event is '{event}' (16 samples)" in " ".join(cohort.notes)
    assert cohort.digest == read_survival(survival_table).digest
    assert cohort.features.shape == (24, 30)


def test_event_value_overrides_inference_and_is_required_if_ambiguous(survival_table, read_survival):
    inverted = read_survival(survival_table, event_value=("0",))
    assert inverted.events.tolist() == (~DIED).tolist()
    assert inverted.digest != read_survival(survival_table).digest
    for frame, event in [
        (survival_table.assign(status=[0, 1, 2] * 8), "status"),
        (survival_table.assign(cens=DIED), "cens"),
    ]:
        with pytest.raises(EnnsError, match=r"not clear which.*--event-value"):
            read_survival(frame, event)
    assert (
        read_survival(survival_table.assign(status=[1, 2, 0] * 8), event_value=("1", "2")).events.sum() == 16
    )


@pytest.mark.parametrize(
    ("columns", "settings", "message"),
    [
        ({"months": np.arange(24) - 2}, {}, r"line 2.*cannot be negative.*--drop-samples 'months=-2,-1'"),
        ({"status": 0}, {}, "no events in 24 samples"),
        ({"status": [1] * 3 + [0] * 21}, {}, "3 events in 24 samples, and at least 5"),
        ({}, {"event": None, "task": "survival"}, "Pass --event"),
        ({}, {"task": "regression"}, "makes the task survival"),
        ({}, {"event_value": ("dead",)}, "holds '0', '1'"),
        ({}, {"forced": ("status",)}, "cannot also be a feature"),
        ({}, {"event": None, "task": "count"}, r"line 3.*1\.5.*a count is a whole number"),
    ],
)
def test_invalid_labels_raise(columns, settings, message, survival_table, read_survival):
    with pytest.raises(EnnsError, match=message):
        read_survival(survival_table.assign(**columns), **settings)


def test_follow_up_columns_are_excluded_by_name_or_reported_by_value(survival_table, read_survival):
    death_days = survival_table.months.where(DIED) * 30
    follow_up_columns = {
        "vital_status": np.where(DIED, "Dead", "Alive"),
        "days_to_death": death_days,
        "PFI.time": 1.5,
    }
    cohort = read_survival(
        survival_table.assign(
            **follow_up_columns, a=death_days, b=DIED + survival_table.g1 / 20, EFS=survival_table.g2
        )
    )
    assert "leak the outcome: 'vital_status', 'days_to_death', 'PFI.time'" in " ".join(cohort.notes)
    assert "EFS" in cohort.features
    assert "a" not in cohort.features
    assert "'b' nearly equals the label" in format_findings(cohort)


def test_unused_status_column_and_missing_times_raise(survival_table, read_table, read_survival):
    frame = survival_table.rename(columns={"months": "OS_MONTHS", "status": "OS_STATUS"})
    with pytest.raises(EnnsError, match=r"Pass --event 'OS_STATUS'.*--task 'regression'"):
        read_table(frame, target="OS_MONTHS")
    assert read_table(frame, target="OS_MONTHS", task="regression").task == "regression"
    frame = survival_table.assign(months=survival_table.months.where(DIED))
    with pytest.raises(EnnsError, match=r"All 8 samples with '0'.*--drop-samples 'status=0'"):
        read_survival(frame)
    assert read_survival(frame, drop_samples=("status=0",)).events.all()


def test_integer_target_note_reports_inferred_task(table, read_table):
    few_levels, many_levels = table.assign(label=[0, 1, 2] * 8), table.assign(label=range(0, 48, 2))
    assert "as classes. Pass --task regression for a quantity, or --task count" in str(
        read_table(few_levels).notes
    )
    assert "as a quantity. Pass --task count" in str(read_table(many_levels).notes)
    counts = read_table(few_levels, task="count")
    assert (counts.outcome.task, counts.classes, format_findings(counts)) == ("count", {}, "")


def test_survival_uses_format_2_and_classification_format_1(survival_table, read_survival, reference_cohort):
    cohort = read_survival(survival_table)
    frames, metadata = cohort.to_frames()
    restored = Cohort.from_frames(frames, json.loads(json.dumps(metadata)))
    assert (metadata["format"], restored.fingerprint, restored.layout) == (
        2,
        cohort.fingerprint,
        cohort.layout,
    )
    assert restored.outcome.events.tolist() == DIED.tolist()
    assert reference_cohort.to_frames()[1]["format"] == reference_cohort.layout.format == 1
    assert "event" not in reference_cohort.layout.to_record()
    assert reference_cohort.fingerprint == "6a291d7f00bdb111587e"  # as release 0.1.0 computed it


def test_outcome_includes_sites_and_positive_class(table, read_table):
    outcome = read_table(table.assign(ward=list("aabb") * 6), site="ward", positive_class="normal").outcome
    assert (outcome.classes[outcome.positive_index], outcome.sites.tolist()) == ("normal", list("aabb") * 6)


def test_new_samples_use_training_event_coding(survival_table, read_survival, tmp_path):
    def read_new_events(training, status):
        survival_table.assign(status=status).to_csv("new.csv")
        layout = CohortLayout.from_record(training.layout.to_record())
        return read_new_samples(InputSettings(files=("new.csv",)), tmp_path, layout, True).events

    coded_1_2, inverted = (
        read_survival(survival_table.assign(status=DIED + 1)),
        read_survival(survival_table, event_value=("0",)),
    )
    assert not read_new_events(coded_1_2, 1).any()
    assert read_new_events(coded_1_2, DIED + 0).tolist() == DIED.tolist()
    assert read_new_events(inverted, DIED + 0).tolist() == (~DIED).tolist()
    with pytest.raises(EnnsError, match="--event-value"):
        read_new_events(inverted, DIED)


def test_check_json_reports_event_count(survival_table, check_json):
    pd.concat([survival_table, survival_table.iloc[:1].set_axis(["s0"]).assign(status=None)]).to_csv("a.csv")
    summary = check_json("a.csv", "--target", "months", "--event", "status")
    assert (summary["task"], summary["n_samples"], summary["event"], summary["n_events"]) == (
        "survival",
        24,
        "status",
        16,
    )
    assert [warning["check"] for warning in summary["warnings"]] == ["enough_samples"]


def test_target_outlier_warning_names_sample(table, read_table):
    cohort = read_table(table.assign(label=[*(table.g1 + table.g2)[:-1], 999]))
    assert "far from all other values in 1 sample: 's24' (999)" in format_findings(cohort)


def test_competing_events_round_trip(survival_table, read_survival, tmp_path):
    frame = survival_table.assign(status=["relapse", "death", "alive"] * 8)
    cohort = read_survival(frame, competing_event=("Death",))

    restored = Cohort.from_frames(*cohort.to_frames())
    assert restored.outcome.to_observed_columns()["event"] == [1, 2, 0] * 8
    frame.to_csv(tmp_path / "new.csv")
    layout = CohortLayout.from_record(restored.layout.to_record())
    new_cohort = read_new_samples(InputSettings(files=("new.csv",)), tmp_path, layout, True)
    assert new_cohort.event_codes.tolist() == [1, 2, 0] * 8


@pytest.mark.parametrize(
    ("statuses", "flags", "message"),
    [
        ([0, 1, 2], {"event_value": ("1",), "competing_event": ("1",)}, "cannot be both"),
        ([0, 1, 2], {"competing_event": ("7",)}, "--competing-event names '7'"),
        ([1, 2, 3], {"competing_event": ("3",)}, "not clear which"),
    ],
)
def test_invalid_competing_event_raises(survival_table, read_survival, statuses, flags, message):
    with pytest.raises(EnnsError, match=message):
        read_survival(survival_table.assign(status=statuses * 8), **flags)


def test_multiple_censoring_codes_do_not_compete(survival_table, read_survival):
    assert read_survival(survival_table.assign(status=["dead", "alive", "lost"] * 8)).competing is None


@pytest.mark.parametrize("order", [("low,Medium,high",), ("low", "medium", "high")])
def test_class_order_round_trips_and_defines_trend(genes, read_table, order):
    cohort = read_table(genes.assign(grade=["high", "low", "medium"] * 8), target="grade", class_order=order)
    restored = Cohort.from_frames(*cohort.to_frames())
    assert list(restored.classes) == ["low", "medium", "high"]
    assert restored.outcome.trend.tolist() == [2, 0, 1] * 8


@pytest.mark.parametrize(
    ("order", "message"), [("low,high", "must name each"), ("low,mid,high", "names 'mid'")]
)
def test_class_order_must_list_every_class(genes, read_table, order, message):
    with pytest.raises(EnnsError, match=message):
        read_table(genes.assign(grade=["high", "low", "medium"] * 8), target="grade", class_order=(order,))


def test_subgroups_use_levels_or_tertiles_and_reject_outcome(genes, read_table):
    frame = genes.assign(y=["a", "b"] * 12, age=np.arange(24.0), sex=["f", "m", None] * 8)
    cohort = Cohort.from_frames(*read_table(frame, target="y", subgroups=("Age", "sex")).to_frames())
    assert cohort.subgroups["age"][::8] == ["0 to 7", "8 to 15", "16 to 23"]
    assert cohort.subgroups["sex"][:3] == ["f", "m", "not recorded"]
    for name, message in (("y", "is the outcome"), ("sx", "which is not in")):
        with pytest.raises(EnnsError, match=message):
            read_table(frame, target="y", subgroups=(name,))
