"""Orientation, sample sheet joins, column roles and sample filters."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from enns_pipeline import EnnsError


def join_notes(cohort):
    return " ".join(cohort.notes)


@pytest.mark.parametrize("transpose_matrix", [False, True])
@pytest.mark.parametrize("transpose_sheet", [False, True])
def test_shuffled_sample_sheet_joins_by_id_in_any_orientation(
    transpose_matrix, transpose_sheet, table, genes, reference_cohort, read_input
):
    sheet = table[["label"]].assign(age=range(24)).sample(frac=1, random_state=1)
    (genes.T if transpose_matrix else genes).to_csv("x.csv")
    (sheet.T if transpose_sheet else sheet).to_csv("y.csv")
    cohort = read_input("x.csv", labels="y.csv")
    assert cohort.descriptors == {"age": [str(age) for age in range(24)]}
    assert replace(cohort, descriptors={}).fingerprint == reference_cohort.fingerprint


def test_notes_report_matched_and_excluded_samples(table, genes, read_input):
    genes.drop("s1").to_csv("x.csv")
    table.loc["s3", "label"] = None
    table[["label"]].drop("s2").to_csv("y.csv")
    cohort = read_input("x.csv", labels="y.csv", target=None)
    assert list(cohort.features.index) == list(table.index[3:])
    for expected in (
        "Matched 22 samples",
        "not in y.csv: 's2'",
        "not in x.csv: 's1'",
        "value for 'label': 's3'",
    ):
        assert expected in join_notes(cohort)


@pytest.mark.parametrize(
    ("matrix_format", "sheet_format"), [("TCGA.A.{}", "tcga-a-{}"), ("X{}", "{}"), ("{:03}", "{}")]
)
def test_ids_mangled_by_r_or_excel_match(
    matrix_format, sheet_format, table, genes, reference_cohort, read_input
):
    genes.set_axis([matrix_format.format(n) for n in range(5, 29)]).T.to_csv("x.csv")
    pd.DataFrame({"label": table.label, "mouse": [sheet_format.format(n) for n in range(5, 29)]}).to_csv(
        "y.csv", index=False
    )
    cohort = read_input("x.csv", labels="y.csv")
    assert cohort.digest == reference_cohort.digest
    assert "24 apart from letter case" in join_notes(cohort)


def test_tables_are_never_joined_by_position(table, genes, read_input):
    genes.reset_index(drop=True).to_csv("x.csv")
    table[["label"]].reset_index(drop=True).to_csv("numbered.csv")
    table[["label"]].set_axis(pd.RangeIndex(1, 25, name="id")).to_csv("from_one.csv")
    for sheet in ("numbered.csv", "from_one.csv"):
        with pytest.raises(EnnsError, match="never joined by position"):
            read_input("x.csv", labels=sheet)


def test_ambiguous_orientation_requires_samples_in(table, genes, read_input):
    numbers = pd.Index(range(101, 125), name="id")
    genes.iloc[:, :24].set_axis(numbers).set_axis(numbers, axis=1).to_csv("x.csv")
    table[["label"]].set_axis(numbers).to_csv("y.csv")
    with pytest.raises(EnnsError, match=r"ambiguous.*--samples-in"):
        read_input("x.csv", labels="y.csv")
    assert (
        read_input("x.csv", labels="y.csv", samples_in="columns").features.iloc[1].tolist()
        == genes.g2.tolist()
    )


def test_header_of_class_names_is_read_as_label(table, reference_cohort, read_input):
    table.set_index("label").T.rename_axis("label").to_csv("a.csv")
    assert read_input("a.csv").digest == reference_cohort.digest


def test_count_table_annotation_columns_are_not_samples(table, genes, reference_cohort, read_input):
    counts = genes.T.rename_axis("Geneid")
    counts.insert(0, "Length", range(1000, 1030))
    counts.insert(0, "Chr", ["1", "X", "2"] * 10)
    counts["Symbol"] = [f"SYM{number}" for number in range(30)]
    counts.loc["__no_feature"] = ["1", 5, *[7.0] * 24, "none"]
    Path("x.txt").write_text('# Program:featureCounts; Command:"a" "b"\n' + counts.to_csv(sep="\t"))
    table[["label"]].to_csv("y.csv")
    cohort = read_input("x.txt", labels="y.csv")
    assert cohort.digest == reference_cohort.digest
    assert "annotation of the features: 'Chr', 'Length', 'Symbol'" in join_notes(cohort)
    assert read_input("x.txt", labels="y.csv", id_column="Symbol").features.columns[0] == "SYM0"


def test_id_date_and_text_columns_are_dropped_with_note(table, reference_cohort, read_table):
    extras = {"PatientID": range(700, 724), "drawn": "2020-01-05", "remark": [f"r {n}" for n in range(24)]}
    cohort = read_table(table.assign(**extras))
    assert cohort.digest == reference_cohort.digest
    assert "free text: 'PatientID', 'drawn', 'remark'" in join_notes(cohort)


@pytest.mark.parametrize("name", ["", "No", "sample_id"])
def test_row_numbers_are_not_a_feature(name, table, reference_cohort, read_table):
    assert read_table(table.set_axis(pd.RangeIndex(1, 25, name=name))).digest == reference_cohort.digest


def test_numeric_looking_ids_and_feature_names_are_preserved(table, read_table):
    table = table.set_axis([f"{n:03}" for n in range(3, 27)]).rename(columns={"g1": "NAN", "g2": "1E5"})
    for cohort in (read_table(table), read_table(table.T)):
        assert (cohort.features.index[0], *cohort.features.columns[:2]) == ("003", "NAN", "1E5")


def test_drop_accepts_patterns_and_retains_role_columns(table, read_table):
    table = table.rename(columns={"label": "_label", "g1": "_tau [ng/L]", "g2": "_age", "g3": "x [1]"})
    table["_site"] = list("ab" * 6 + "ba" * 6)
    cohort = read_table(
        table, target="_label", site="_site", forced=("_age",), drop=("_*", "x [1]", "g?", "zz*")
    )
    assert list(cohort.features.columns) == ["_age", *(f"g{number}" for number in range(10, 31))]
    assert cohort.warnings[0].message == "--drop 'zz*' matches no column."


def test_sample_filters_apply_before_validation(table, reference_cohort, read_table):
    pools = table.iloc[:3].assign(label=["QC 1", "QC 2", "other"], g1="failed").set_axis(["QC"] * 3)
    table = pd.concat([table, pools]).rename_axis("sample")
    assert read_table(table, keep_samples=("label=Normal,tumör",)).digest == reference_cohort.digest
    assert read_table(table, drop_samples=("label=QC*,other",)).digest == reference_cohort.digest
    assert read_table(table, drop_samples=("sample=QC",)).digest == reference_cohort.digest
    with pytest.raises(EnnsError, match=r"'nromal', which no sample has in 'label'. Did you mean 'normal'"):
        read_table(table, keep_samples=("label=nromal",))


def test_matrices_join_by_id_with_prefixed_feature_names(table, genes, read_input):
    genes.iloc[:0:-1, :2].T.to_csv("protein.csv")
    table.iloc[:, :3].to_csv("mirna.csv")
    cohort = read_input("protein.csv", "mirna.csv")
    assert list(cohort.features.columns) == ["protein:g1", "protein:g2", "mirna:g1", "mirna:g2"]
    assert cohort.features["protein:g1"].equals(cohort.features["mirna:g1"])
    assert cohort.labels.to_dict() == table.label[1:].to_dict()
    filtered = read_input("protein.csv", "mirna.csv", drop=("mirna:g2",), forced=("protein:g2",))
    assert (filtered.features.shape[1], filtered.forced) == (3, ("protein:g2",))


def test_categorical_columns_are_one_hot_encoded(table, read_table):
    table = table.assign(sex=["f", "M", "m", None] * 6, stage=["I", "II", "III"] * 8, arm=[1, 2, 3] * 8)
    cohort = read_table(table, categorical=("arm",), forced=("sex",))
    assert list(cohort.features.columns[30:]) == [
        "sex=M",
        *(f"stage={s}" for s in ("I", "II", "III")),
        "arm=1",
        "arm=2",
        "arm=3",
    ]
    np.testing.assert_array_equal(cohort.features["sex=M"][:4], [0, 1, 1, np.nan])
    assert cohort.forced == ("sex=M",)


def test_only_requested_sheet_columns_become_features(table, genes, read_input):
    genes.to_csv("x.csv")
    sheet = table[["label"]].assign(
        age=range(30, 54), sex=list("fmm") * 8, survival=1.5, patient=list("abcdef") * 4
    )
    sheet.to_csv("y.csv")
    cohort = read_input("x.csv", labels="y.csv", forced=("age",), covariates=("sex",), group="patient")
    assert set(cohort.features.columns) - set(genes) == set(cohort.covariates) == {"age", "sex=m"}
    assert cohort.groups.tolist() == sheet.patient.tolist()


def test_group_column_may_be_the_only_id(table, read_table):
    table = table.set_axis(pd.Index([f"p{min(number, 20)}" for number in range(24)], name="patient_id"))
    with pytest.raises(EnnsError, match=r"duplicate sample id 'p20'.*--group 'patient_id'"):
        read_table(table)
    assert read_table(table, group="patient_id").groups.nunique() == 21


def test_duplicate_feature_names_are_numbered_with_warning(table, read_table):
    cohort = read_table(table.rename(columns={"g2": "g1", "g3": "g1.1", "g4": "g1"}))
    assert list(cohort.features.columns[:4]) == ["g1", "g1.2", "g1.1", "g1.3"]
    assert "repeats 1 feature name: 'g1'" in cohort.warnings[0].message


@pytest.mark.parametrize(
    ("labels", "positive"),
    [
        (("AD", "control"), "AD"),
        (("AD", "non-AD"), "AD"),
        ((0, 1), "1"),
        (("+", "-"), "+"),
        (("None", "Mild"), "Mild"),
    ],
)
def test_positive_class_defaults_to_non_control_label(labels, positive, table, read_table):
    cohort = read_table(table.assign(label=labels * 12))
    assert (cohort.positive_class, list(cohort.classes.values())) == (positive, [12, 12])


def test_positive_class_and_task_override_inference(table, read_table):
    assert read_table(table, positive_class="NORMAL").positive_class == "normal"
    graded = table.assign(label=[1, 2, 3] * 8)
    assert read_table(graded).classes == {"1": 8, "2": 8, "3": 8}
    assert read_table(graded, task="regression").labels.sum() == 48


def test_label_row_above_sample_ids_is_detected(table, genes, reference_cohort, read_input):
    Path("a.csv").write_text(",".join(["label", *table.label]) + "\n" + genes.T.to_csv(), encoding="utf-8")
    assert read_input("a.csv").fingerprint == reference_cohort.fingerprint


def test_r_short_header_in_one_column_sheet_retains_all_samples(table, genes, reference_cohort, read_input):
    genes.to_csv("x.csv")
    table[["label"]].to_csv("y.txt", sep=" ", index_label=False)
    assert read_input("x.csv", labels="y.txt", target=None).digest == reference_cohort.digest


def test_listed_sample_with_text_values_is_rejected(table, genes, read_input):
    genes.T.assign(s3="failed").to_csv("x.csv")
    table[["label"]].to_csv("y.csv")
    with pytest.raises(EnnsError, match="sample 's3': 'failed' is text"):
        read_input("x.csv", labels="y.csv")
