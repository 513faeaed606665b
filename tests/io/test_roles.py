"""Test the role of each column, the positive class, and invalid cells among numbers."""

import hashlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from enns_pipeline.config import InputSettings
from enns_pipeline.io.columns.positive_class import infer_positive_class
from enns_pipeline.io.new_samples import build_new_sample_settings, read_new_samples
from enns_pipeline.utils.exceptions import EnnsError

ROW_COUNT = 120
ROWS = np.random.default_rng(1).permutation(ROW_COUNT)
HASHES = [hashlib.sha256(bytes([row])).hexdigest() for row in range(ROW_COUNT)]


@pytest.fixture
def study():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(ROW_COUNT, 12)).round(3)).add_prefix("m")
    return frame.assign(label=rng.choice(["case", "control"], ROW_COUNT))


def read_new_file(name, cohort, **settings):
    new_settings = build_new_sample_settings(InputSettings(**settings), [name], {})
    return read_new_samples(new_settings, Path.cwd(), cohort.layout, labeled=False)


@pytest.mark.parametrize(
    ("name", "cells", "expected_role"),
    [
        ("district", [f"Zone {chr(65 + row % 25)}" for row in ROWS], "categorical"),
        ("children", [("0", "1", "2", "3+")[row % 4] for row in ROWS], "categorical"),
        ("comment", [f"seen on ward {row // 2}" for row in ROWS], "text"),
        ("plate", [f"P{row % 25}" for row in ROWS], "identifier"),
        ("checksum", HASHES, "hash"),
        ("RID", 7 * (ROWS // 2), "identifier"),
        ("HOSTNO", 10**7 + 654_321 * (ROWS // 3), "identifier"),
        ("FeNO", 3 * ROWS, "numeric"),
        ("uric_acid", 200 + 3 * ROWS, "numeric"),
        ("platelets", 150_000 + 1000 * ROWS, "numeric"),
        ("scan_date", 20240100 + ROWS % 28, "date"),
        ("fold", ROWS % 5, "annotation"),
        ("set", [("train", "test")[row % 2] for row in ROWS], "annotation"),
    ],
)
def test_role_follows_name_and_values(name, cells, expected_role, study, read_table):
    cohort = read_table(study.assign(**{name: cells}).rename_axis("sample"))
    assert cohort.column_roles[name] == expected_role
    assert cohort.get_column_mask(name).any() == (expected_role in ("numeric", "categorical"))


def test_sorted_integers_that_number_a_text_column_are_identifiers(study, read_table):
    codes = np.arange(ROW_COUNT) // 4
    frame = study[["m0", "label"]].assign(
        region=[f"r {code}" for code in codes], fips=3 * codes, dose=codes // 2
    )
    roles = read_table(
        frame.assign(pidnum=10_000 + 3 * np.arange(ROW_COUNT)).rename_axis("sample")
    ).column_roles
    assert [roles[name] for name in ("fips", "pidnum", "dose")] == ["identifier", "identifier", "numeric"]


def test_other_records_of_follow_up_are_not_features_or_descriptors(study, read_table):
    days, is_event = 10 + 7 * ROWS, study["label"] == "case"
    start = pd.Timestamp("2010-01-01") + pd.to_timedelta(np.arange(ROW_COUNT) * 11, "D")
    follow_up = {
        "t2": days + 90 * is_event,
        "censdead": is_event & (ROWS % 2 > 0),
        "chapter": np.where(is_event, np.where(ROWS % 2, "Mental", "Nervous"), ""),
        "seen": start + pd.to_timedelta(days, "D"),
    }
    frame = study.assign(label=is_event.astype(int), months=days, entered=start, **follow_up)
    cohort = read_table(frame.rename_axis("sample"), target="months", event="label")
    assert {name for name, role in cohort.column_roles.items() if role == "follow-up"} == set(follow_up)
    assert ("entered" in cohort.descriptors, "seen" in cohort.descriptors) == (True, False)


def test_numeric_id_is_preferred_to_a_hash(study, read_input):
    study.insert(0, "PID", 6 + 5 * ROWS)
    study.assign(image=HASHES).to_csv("a.csv", index=False)
    cohort = read_input("a.csv")
    assert cohort.features.index.tolist() == study["PID"].astype(str).tolist()
    assert cohort.features.shape == (ROW_COUNT, 12)


def test_numbers_beside_a_spectrum_are_annotations(study, read_table):
    spectra = pd.DataFrame(np.random.default_rng(2).random((ROW_COUNT, 60)), columns=range(1100, 1220, 2))
    frame = spectra.assign(moisture=study["m0"], age=study["m1"], label=study["label"])
    roles = read_table(frame).column_roles
    assert [roles[name] for name in ("1100", "moisture", "age")] == ["numeric", "annotation", "numeric"]
    assert read_table(frame, covariates=("moisture",)).column_roles["moisture"] == "numeric"


def test_check_shows_roles_with_the_inferred_design(study, check_json, enns):
    study = study[:48].assign(label=np.repeat(["case", "control"] * 8, 3), note="none given")
    study.assign(HOSTNO=np.repeat(10**7 + 654_321 * ROWS[:16], 3)).rename_axis("sample").to_csv("a.csv")
    assert check_json("a.csv", "--target", "label", "--drop", "m1*")["roles"] == {
        "sample id": ["sample"],
        "target": ["label"],
        "group": ["HOSTNO"],
        "numeric": ["m0", *(f"m{index}" for index in range(2, 10))],
        "text": ["note"],
        "dropped": ["m1", "m10", "m11"],
    }
    assert "  - group: 'HOSTNO'\n" in enns("check", "a.csv", "--target", "label").stdout


@pytest.mark.parametrize(
    "pair",
    (  # noqa: SIM905
        "gout/notgout|auto/noauto|AD/nonAD|Cancer/NoCancer|glioma/notumor|tumor/tumor-free|ER+/ER-|+/-|R/NR"
        "|active/inactive|symptomatic/asymptomatic|abnormal/normal|unhealthy/healthy|not healthy/healthy"
        "|benign/normal|non-small cell/control|low grade/normal|high/low|H/L|AD/CN|ASD/TD|MS/NC|D/H|AD/N|C/N"
        "|HD/control|CRC/HealthyControl|Fall/Kontrolle|Diabetes/gesund|ja/nein|cas/témoin|enfermo/sano"
        "|avec diabète/sans diabète|diabète/sans diabète|да/нет|рак/контроль|肿瘤/正常|癌/非癌|KO/WT"
        "|ever/never|HIV/uninfected|ER neg tumor/ER neg control|malignant/benign|deceased/living"
    ).split("|"),
)
def test_control_or_negated_class_is_never_positive(pair):
    case, control = pair.split("/")
    assert infer_positive_class(case, control) == infer_positive_class(control, case) == case


@pytest.mark.parametrize("classes", [("0", "1"), ("ALL", "AML"), ("nodular", "sclerosing"), ("F", "M")])
def test_last_class_is_positive_by_default(classes):
    assert infer_positive_class(*classes) == classes[1]


def test_error_messages_are_missing_values(study, read_table):
    frame = study.astype(object).assign(m1="max() arg is an empty sequence (m1)")
    frame.loc[2:, "m2"] = "cannot divide by zero"
    frame.loc[:3, "m3"] = ["#¡VALOR!", "Err:502", "#NOMBRE!", "#N/D"]
    cohort = read_table(frame)
    assert cohort.features.isna().sum().tolist() == [0, ROW_COUNT, ROW_COUNT - 2, 4, *[0] * 8]
    frame[3:4].to_csv("new.csv")
    assert read_new_file("new.csv", cohort).features.isna().sum(axis=1).tolist() == [3]


@pytest.mark.parametrize("count", [2, 30])
def test_one_advice_covers_all_invalid_cells(count, study, follow_advice):
    frame = study.astype(object)
    frame.loc[: count - 1, "m1"] = [10.0 ** (40 + row) for row in range(count)]
    frame.loc[:1, "m5"] = ["-inf", "lost"]
    frame.to_csv("a.csv")
    summary = follow_advice("a.csv", "--target", "label", after="pass")
    assert (summary["n_samples"], summary["n_features"]) == (ROW_COUNT, 12)


def test_invalid_as_missing_applies_to_new_samples_but_not_to_labels(study, read_table):
    frame = study.astype(object)
    frame.loc[0, ["m1", "m2"]] = [1e300, "lost"]
    cohort = read_table(frame, invalid_as_missing=True)
    assert cohort.features.isna().to_numpy().sum() == 2
    assert read_new_file("table.csv", cohort, invalid_as_missing=True).features.equals(cohort.features)
    with pytest.raises(EnnsError, match="'lost' is text"):
        read_table(frame, target="m2", invalid_as_missing=True)


def build_wells(header):
    """Return a long table of 6 samples and 40 assays, 12 of which are measured twice."""
    assays = [*range(40), *range(12)]
    rows = [
        (
            f"K{sample}",
            f"a{assay}",
            20 + assay / 7 + sample * (assay % 5) / 3,
            ("case", "control")[sample % 2],
        )
        for sample in range(6)
        for assay in assays
    ]
    return pd.DataFrame(rows, columns=header)


def test_long_table_with_qualified_names_averages_repeated_assays(read_input):
    wells = build_wells(["Info.SampleID", "Assay.Assay ID", "Well.Ct", "Info.Description"])
    wells.loc[40, "Well.Ct"] += 1
    wells.assign(**{"Well.Confidence": np.sin(wells.index)}).to_csv("a.csv", index=False)
    cohort = read_input("a.csv", target="Info.Description")
    assert cohort.features.shape == (6, 40)
    assert cohort.features.loc["K0", "a0"] == 20.5
    assert cohort.value_types[""].kind == "ct"


@pytest.mark.parametrize("has_row_ids", [False, True])
def test_long_table_with_unknown_names_is_refused_with_flags(has_row_ids, follow_advice):
    wells = build_wells(["Probenname", "Test", "Wert", "label"])
    if has_row_ids:
        wells["Messung"] = "w" + wells.index.astype(str)
    wells.assign(Wert=wells["Wert"] + np.sin(wells.index)).to_csv("a.csv", index=False)
    summary = follow_advice("a.csv", "--target", "label", after="technical replicates, pass")
    assert (summary["n_samples"], summary["n_features"]) == (6, 40)


@pytest.mark.parametrize("shape", ["auto", "wide"])
def test_new_samples_have_the_shape_of_the_training_table(shape, read_input):
    build_wells(["specimen", "Test", "Wert", "label"]).to_csv("a.csv", index=False)
    cohort = read_input("a.csv", shape=shape)
    assert len(cohort.features) == (6 if shape == "auto" else 312)
    assert read_new_file("a.csv", cohort).features.equals(cohort.features)
