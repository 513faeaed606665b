"""Test that public data sets are read with their published shapes and class counts."""

import shlex

import pytest

ALZHEIMER = "alzheimer/Alzheimer.xlsx --target '_primary biochemical AD classification' --drop '_*'"
OVARIAN = "ovarian/mirna.txt --labels ovarian/clinical.txt --target Platinum_status"
PARKINSON = "parkinson/GSE7621_series_matrix.txt.gz --target !Sample_characteristics_ch1"


@pytest.mark.parametrize(
    ("arguments", "expected_shape", "expected_class_counts", "expected_checks"),
    [
        ("riboflavin.csv.gz --target log_production", (71, 4088), [], []),
        ("prostate.csv.gz --target label", (102, 5966), [50, 52], []),
        ("colon.csv.gz --target label", (62, 2000), [40, 22], []),
        # In both Golub cohorts a gene does separate the classes perfectly.
        ("golub/all_aml_train.gct", (38, 5857), [27, 11], ["no_label_leak"]),
        ("golub/all_aml_test.gct golub/all_aml_test.cls", (35, 7129), [21, 14], ["no_label_leak"]),
        (ALZHEIMER, (197, 1542), [88, 109], ["no_confounding", "values_ready"]),
        (OVARIAN, (109, 588), [28, 81], []),
        (f"{OVARIAN} ovarian/rppa.txt", (105, 588 + 159), [26, 79], ["values_ready"]),
        (PARKINSON, (25, 54339), [9, 16], []),
    ],
)
def test_public_cohort_matches_published_shape_and_classes(
    arguments,
    expected_shape,
    expected_class_counts,
    expected_checks,
    public_data_directory,
    check_json,
    monkeypatch,
):
    monkeypatch.chdir(public_data_directory)
    summary = check_json(*shlex.split(arguments))
    assert (summary["n_samples"], summary["n_features"]) == expected_shape
    assert list(summary["classes"].values()) == expected_class_counts
    assert sorted({warning["check"] for warning in summary["warnings"]}) == expected_checks
