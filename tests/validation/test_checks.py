"""The findings that ``collect_findings`` reports for a cohort."""

import numpy as np
import pytest

from enns_pipeline.config import PreprocessSettings, Settings
from enns_pipeline.validation.checks import collect_findings
from enns_pipeline.validation.subjects import group_subjects


@pytest.fixture
def get_findings(read_table):
    return lambda frame, **settings: dict(collect_findings(read_table(frame, **settings)))


def test_clean_cohort_has_no_findings(table, get_findings):
    assert get_findings(table) == {}
    assert get_findings(table.assign(label=table.g1 + table.g2 + table.g3)) == {}


@pytest.mark.parametrize(
    "add_leak",
    [
        lambda frame: frame.assign(leak=((frame.label == "normal") + frame.g1 / 10).where(frame.g2 > -1)),
        lambda frame: frame.assign(label=list("abc") * 8, leak=[1, 2, 3] * 8 + frame.g1 / 10),
        lambda frame: frame.assign(label=frame.g1, leak=np.exp(3 * frame.g1 + frame.g2 / 3)).drop(
            columns="g1"
        ),
    ],
)
def test_label_leak_is_reported(add_leak, table, get_findings):
    assert get_findings(add_leak(table))["no_label_leak"].startswith("'leak")


def test_confounding_with_dropped_batch_or_site_is_reported(table, get_findings):
    batches = ["b", "a", *"ab" * 11]
    findings = get_findings(table.assign(batch=batches), drop=("batch",))
    assert "confounded with 'batch'" in findings["no_confounding"]
    assert "within a site" in get_findings(table.assign(batch=batches), site="batch")["no_confounding"]
    assert get_findings(table.assign(batch=list("aabb") * 6), site="batch") == {}


def test_small_class_is_reported_by_sample_or_group_count(table, get_findings):
    assert (
        "'rare' has only 2 samples"
        in get_findings(table.assign(label=["rare"] * 2 + ["a"] * 22))["enough_samples"]
    )
    table["patient"] = [number if number % 2 else 100 + number % 4 for number in range(24)]
    assert "12 samples from 2 groups" in get_findings(table, group="patient")["enough_samples"]


def test_untransformed_counts_suggest_transform(table, genes, read_table):
    cohort = read_table(np.exp(genes + 4).round().assign(label=table.label))
    [finding] = collect_findings(cohort, PreprocessSettings(transform="none"))
    assert "raw counts" in finding.message
    assert "--transform log-cpm" in finding.message
    assert collect_findings(cohort, PreprocessSettings(transform="log-cpm")) == []


def test_zeros_far_below_all_other_values_suggest_zero_as_missing(table, genes, get_findings):
    intensities = (genes + 200).where(genes > -1, 0).assign(label=table.label)
    assert "--zero-as-missing" in get_findings(intensities)["values_ready"]


@pytest.mark.parametrize("name", ["2-Sep", "Mar-01", "01/03/2020", "44076"])
def test_date_like_feature_name_is_reported(name, table, get_findings):
    assert (
        f"date: '{name}'" in get_findings(table.rename(columns={"g1": name, "g2": "SEPT2"}))["names_intact"]
    )


def test_text_column_determining_label_is_dropped_unless_categorical(table, reference_cohort, read_table):
    table["tube"] = [f"t{number % 6}" for number in range(24)]
    cohort = read_table(table)
    assert cohort.digest == reference_cohort.digest
    assert any("subdivisions of the label: 'tube'" in note for note in cohort.notes)
    assert "tube=t0" in read_table(table, categorical=("tube",)).features


@pytest.mark.parametrize("name", ["subject#", "id", "host_subject_id", "Family ID"])
def test_repeated_subject_column_is_excluded_and_grouped(name, table, reference_cohort, read_table):
    cohort = read_table(table.assign(**{name: [number // 3 for number in range(24)]}))
    assert cohort.digest == reference_cohort.digest
    assert group_subjects(cohort, Settings.from_values(files=("a.csv",))).groups.nunique() == 8


def test_serial_dates_and_spike_ins_are_excluded_from_features(table, reference_cohort, read_table):
    extra_columns = {
        "visit": range(44000, 44048, 2),
        "Date of birth": np.arange(24) * 300.5 + 20000,
        "ERCC-00002": table.g1,
    }
    assert read_table(table.assign(**extra_columns)).digest == reference_cohort.digest


def test_non_numeric_error_lists_all_columns_and_both_suggestions_work(table, follow_advice):
    columns_with_text = {"g2": ["failed", *table.g2[1:]], "g5": [*table.g5[:-1], "clot"]}
    table.assign(**columns_with_text).to_csv("a.csv")
    assert follow_advice("a.csv", "--target", "label", after="measured', pass")["n_features"] == 30
    assert follow_advice("a.csv", "--target", "label", after="out, pass")["n_features"] == 28
