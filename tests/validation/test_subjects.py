"""The groups that ``group_subjects`` infers from columns, sample ids and values."""

import numpy as np
import pandas as pd
import pytest

from enns_pipeline.config import Settings
from enns_pipeline.io.reader import read_cohort
from enns_pipeline.preprocessing.measurements import Measurements
from enns_pipeline.validation.subjects import group_subjects

SUBJECTS = np.repeat(np.arange(20), 3)
CODES = [f"K{subject:02}" for subject in SUBJECTS]


@pytest.fixture
def group_table(tmp_path):
    def read_and_group(frame, **flags):
        frame.to_csv(tmp_path / "a.csv")
        settings = Settings.from_values(files=("a.csv",), target="y", **flags)
        return group_subjects(read_cohort(settings, tmp_path), settings)

    return read_and_group


def simulate_table(correlation=0.0, classes=SUBJECTS % 2, subjects=SUBJECTS, **columns):
    rng = np.random.default_rng(0)
    values = np.sqrt(correlation) * rng.normal(size=(subjects.max() + 1, 60))[subjects]
    values += np.sqrt(1 - correlation) * rng.normal(size=values.shape)
    metadata = pd.DataFrame({"y": np.where(classes, "case", "control"), **columns})
    frame = metadata.join(pd.DataFrame(values).add_prefix("g"))
    return frame.rename(index="s{}".format).rename_axis("sample")


def get_codes(cohort):
    return pd.factorize(cohort.groups)[0].tolist()


def get_factor_names(cohort):
    return [factor.name for factor in cohort.design]


@pytest.mark.parametrize(
    ("name", "cells", "correlation", "classes", "evidence"),
    [
        ("patient", CODES, 0, np.arange(60) % 2, "its name"),
        ("xq", CODES, 0, SUBJECTS % 2, "single label"),
        ("xq", CODES, 0.3, np.arange(60) % 2, "more similar"),
        ("xq", SUBJECTS * 7 % 61, 0.3, np.arange(60) % 2, "more similar"),
        ("xq", SUBJECTS**2 * 911, 0, SUBJECTS < 10, "single label"),
    ],
)
def test_subject_column_is_grouped_and_dropped(name, cells, correlation, classes, evidence, group_table):
    cohort = group_table(simulate_table(correlation, classes, **{name: cells}))
    assert get_codes(cohort) == SUBJECTS.tolist()
    assert cohort.features.shape == (60, 60)
    assert get_factor_names(cohort) == [name]
    assert evidence in cohort.design[0].description


def test_second_name_of_the_subjects_is_dropped_too(group_table):
    cohort = group_table(simulate_table(patient=CODES, surname=[f"Family {code}" for code in CODES]))
    assert get_factor_names(cohort) == ["patient"]
    assert cohort.features.shape == (60, 60)


def test_pair_number_among_counts_is_grouped(group_table):
    pairs = np.tile(np.arange(30), 2)
    frame = simulate_table(0, np.arange(60) < 30, group=pairs * 3)
    counts = np.exp(frame.iloc[:, 2:] + 4).round()
    cohort = group_table(frame.iloc[:, :2].join(counts))
    assert get_codes(cohort) == pairs.tolist()
    assert "group" not in cohort.features


def test_subject_column_takes_precedence_over_subject_attributes(group_table):
    cohort = group_table(simulate_table(0.4, years=SUBJECTS * 7 % 16 + 40, xq=CODES))
    assert get_factor_names(cohort) == ["xq"]
    assert "years" in cohort.features


@pytest.mark.parametrize("template", ["m{subject}_{visit}", "m{subject} rep {visit}", "m{subject}_{row}"])
def test_repeats_in_sample_ids_are_grouped(template, group_table):
    ids = [template.format(subject=row // 3, visit=row % 3 + 1, row=row) for row in range(60)]
    cohort = group_table(simulate_table().set_axis(pd.Index(ids, name="sample")))
    assert get_codes(cohort) == SUBJECTS.tolist()


def test_base_id_group_averages_replicates(group_table):
    ids = pd.Index([f"m{row // 3}_{row % 3 + 1}" for row in range(60)], name="sample")
    cohort = group_table(simulate_table().set_axis(ids), group="base id", average_replicates=True)
    assert cohort.features.shape == (20, 60)


def test_blank_subjects_are_separate_groups(group_table):
    cohort = group_table(simulate_table(patient=["", "", "", *CODES[3:]]))
    assert cohort.groups.tolist() == ["s0", "s1", "s2", *CODES[3:]]


def test_independent_columns_create_no_groups(group_table):
    rng = np.random.default_rng(1)
    classes = np.arange(60) % 2
    columns = {
        "years": rng.integers(45, 65, 60) + 8 * classes,
        "score": rng.integers(10, size=60) + 10 * classes,
        "nurse": rng.integers(7, size=60),
        "plate": [f"P{row // 12}{row % 2}" for row in range(60)],
        "district": rng.choice(list("ABCDEFGHIJKLMNOP"), 60),
    }
    frame = simulate_table(0, classes, **columns)
    frame.iloc[:, -30:] += np.outer(columns["years"] / 5, rng.normal(size=30))
    cohort = group_table(frame)
    assert cohort.groups is None
    assert cohort.design == ()


def test_grouped_replicates_have_no_associations(group_table):
    frame, settings = simulate_table(0.95), Settings.from_values(files=("a.csv",))
    grouped, ungrouped = group_table(frame), group_table(frame, no_adjust=("replicates",))
    assert get_codes(grouped) == SUBJECTS.tolist()
    assert ungrouped.groups is None
    minimum_q_values = [
        Measurements.from_cohort(cohort, settings).compute_associations(0.05)["q_value"].min()
        for cohort in (ungrouped, grouped)
    ]
    assert minimum_q_values[0] < 0.05 < minimum_q_values[1]


def test_copied_counts_keep_all_features(group_table):
    frame = simulate_table(1.0)
    cohort = group_table(frame[["y"]].join(np.exp(frame.iloc[:, 1:] + 7).round()))
    assert get_factor_names(cohort) == ["replicates"]
    assert cohort.features.shape == (60, 60)


def test_copies_merge_given_groups(group_table):
    frame = simulate_table(patient=CODES)
    frame.iloc[6, 2:] = frame.iloc[0, 2:]
    assert group_table(frame, group="patient").groups.tolist()[:9] == ["K00"] * 3 + ["K01"] * 3 + ["K00"] * 3
    assert group_table(frame, group="patient", no_adjust=("replicates",)).groups.tolist() == CODES


def test_flags_override_the_inferred_column(group_table):
    frame = simulate_table(xq=SUBJECTS**2 * 911, ward=np.arange(60) // 6)
    assert group_table(frame, no_adjust=("XQ",)).groups is None
    assert group_table(frame, group="ward").groups.nunique() == 10
    cohort = group_table(frame, covariates=("xq",))
    assert get_factor_names(cohort) == ["xq"]
    assert "xq" in cohort.features


def test_groups_never_prevent_cross_validation(group_table):
    cohort = group_table(simulate_table(0, SUBJECTS == 0, patient=CODES))
    assert get_codes(cohort) == [0, 1, 2, *(SUBJECTS[3:] + 2)]
    assert "holds a whole class" in cohort.design[0].description
    spanning_cohort = group_table(simulate_table(patient=CODES, lab=list("abc") * 20), site="lab")
    assert spanning_cohort.groups.nunique() == 20
