"""Test replicates, marked values, control samples, numeric metadata columns and multi-plate input."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from enns_pipeline import EnnsError
from enns_pipeline.config import InputSettings, PreprocessSettings
from enns_pipeline.io.cohort import Cohort
from enns_pipeline.io.joins.base_ids import has_replicate_suffixes
from enns_pipeline.io.new_samples import read_new_samples
from enns_pipeline.preprocessing.measurements import Measurements
from enns_pipeline.preprocessing.training_set import prepare_training_set
from enns_pipeline.registry.schemas import export_preprocessor, restore_preprocessor


@pytest.fixture
def sheet_file(table):
    table[["label"]].to_csv("y.csv")
    return "y.csv"


@pytest.mark.parametrize("decimal", ".,")
@pytest.mark.parametrize("transposed", [False, True])
def test_marked_values_give_numbers_and_masks(decimal, transposed, table, read_input):
    marks = ["*0.25", "**99.5", "<0.5", "< LOD", "> ULOQ", ">120.5", "Undetermined", "ND"]
    cells = table.assign(g1=[*marks, *np.arange(16) + 1.5]).astype(str)
    cells = cells.map(lambda cell: cell.replace(".", decimal))
    (cells.T if transposed else cells).to_csv("a.csv", sep=";")
    cohort = read_input("a.csv")
    np.testing.assert_array_equal(
        cohort.features.g1[:8], [0.25, 99.5, 0.5, np.nan, np.nan, 120.5, np.nan, np.nan]
    )
    assert np.argwhere(cohort.undetected).tolist() == [[row, 0] for row in (2, 3, 6, 7)]
    assert np.argwhere(cohort.out_of_range).tolist() == [[row, 0] for row in (0, 1, 4)]


def test_undetected_number_is_used_for_training_but_masked_for_tests(table, read_table):
    cohort = read_table(table.assign(g1=[*["*0.25", "<0.5"] * 8, "*99", *np.arange(7) + 1.5]))
    settings = PreprocessSettings(transform="none")
    assert prepare_training_set(cohort, settings).X.g1[14:18].tolist() == [0.25, 0.5, 99, 1.5]
    measurements = Measurements.from_cohort(cohort, settings)
    np.testing.assert_array_equal(measurements.values.g1[14:18], [np.nan, np.nan, 99, 1.5])
    assert measurements.censored[0]


@pytest.mark.parametrize(("transform", "expected_max"), [("none", 15), ("log", 4)])
def test_above_range_value_is_imputed_with_widened_maximum(transform, expected_max, table, read_table):
    cells = table.assign(**table.drop(columns="label").abs()).assign(
        g1=["> ULOQ", *range(1, 16), "> ULOQ", *range(9001, 9008)]
    )
    cohort = read_table(cells)
    cohort = Cohort.from_frames(*cohort.to_frames())
    training = prepare_training_set(cohort, PreprocessSettings(transform=transform), np.arange(16))
    assert expected_max < training.X.g1.s1 < expected_max + training.X.g1.std() / 4
    cells[16:17].to_csv("new.csv")
    single_sample = read_new_samples(InputSettings(files=("new.csv",)), Path(), cohort.layout, labeled=False)
    restored = restore_preprocessor(*export_preprocessor(training.preprocessor))
    for samples in (cohort, single_sample):
        assert restored.transform(samples.marked_features).g1.s17 == training.X.g1.s1


def test_limit_is_parsed_with_name_or_unit(table, read_table):
    marks = ["<LOD (0.5)", "<0.5 pg/ml", "<0.5↓", "<0.5 µg/L", ">ULOQ (500)", ">500↑", "n.q.", "No Peak"]
    cohort = read_table(table.assign(g1=[*marks, *np.arange(16) + 1.5]))
    np.testing.assert_array_equal(cohort.features.g1[:8], [0.5, 0.5, 0.5, 0.5, 500, 500, np.nan, np.nan])
    assert np.flatnonzero(cohort.undetected[:, 0]).tolist() == [0, 1, 2, 3, 6, 7]


def test_calculated_concentration_is_preferred_to_nominal(table, reference_cohort, read_input):
    long_table = table.reset_index().melt(
        ["sample", "label"], var_name="Assay", value_name="Calc. Concentration"
    )
    long_table.assign(Concentration=[*range(100), *[None] * 620]).to_csv("a.csv", index=False)
    assert read_input("a.csv").digest == reference_cohort.digest


@pytest.mark.parametrize("levels", [("detected", "not detected"), ("<40", ">40"), ("ill", "Undetermined")])
def test_mark_in_text_column_is_category(levels, table, read_table):
    cohort = read_table(table.assign(label=levels * 12, band=sorted(levels * 12)))
    assert cohort.classes == dict.fromkeys(levels, 12)
    assert sorted(cohort.encodings["band"]) == sorted(levels)


def test_limit_in_regression_target_raises(table, read_table):
    with pytest.raises(EnnsError, match="'>60' is text"):
        read_table(table.assign(label=[">60", *np.arange(23) + 0.5]))


def make_well_table(table):
    long_table = table.reset_index().melt(["sample", "label"], var_name="Target Name", value_name="CT")
    wells = pd.concat([long_table.assign(CT=long_table.CT + offset) for offset in (-1, 1)], ignore_index=True)
    return wells.rename(columns={"sample": "Sample Name"}).assign(Well=wells.index + 1, Omit="false")


def test_target_is_undetected_only_if_all_wells_are(table, read_input):
    wells = make_well_table(table).astype({"CT": object})
    wells.loc[[0, 1, 721], "CT"] = "Undetermined"
    wells.loc[2, "Omit"] = "true"
    wells.to_csv("a.csv", index=False)
    cohort = read_input("a.csv")
    expected = [table.g1.s1 + 1, np.nan, table.g1.s3 + 1, table.g1.s4]
    np.testing.assert_allclose(cohort.features.g1[["s1", "s2", "s3", "s4"]], expected)
    assert np.argwhere(cohort.undetected).tolist() == [[1, 0]]


def test_wells_from_different_visits_are_not_averaged(table, read_input):
    make_well_table(table).assign(visit=[1] * 720 + [2] * 720).to_csv("a.csv", index=False)
    with pytest.raises(EnnsError, match="If 'visit' distinguishes samples"):
        read_input("a.csv")


def test_instrument_report_reads_results_section(table, reference_cohort, sheet_file, read_input):
    wells = make_well_table(table).drop(columns="label")
    curves = pd.DataFrame({"Well": np.arange(9000) // 40, "Cycle": np.arange(9000) % 40, "Rn": 0.5})
    parts = [
        f"[{title}]\n" + part.to_csv(sep="\t", index=False)
        for title, part in (("Amplification Data", curves), ("Results", wells))
    ]
    notes = "Analysis Type = Singleplex\nReference Sample = s1\nConfidence = 95\nControl = g1\nRQ = no\n"
    Path("a.txt").write_text("\n".join(["* Block Type = 96-Well\n* User Name = NA\n", *parts, notes]))
    assert read_input("a.txt", labels=sheet_file).digest == reference_cohort.digest
    with pd.ExcelWriter("a.xlsx") as book:
        curves[:200].to_excel(book, sheet_name="Amplification Data", index=False)
        wells[wells["Target Name"] == "g1"].to_excel(book, sheet_name="Results", index=False, startrow=3)
    np.testing.assert_allclose(read_input("a.xlsx", labels=sheet_file).features.g1, table.g1)


@pytest.mark.parametrize("sample_name", ["sample id", "Sample 1", "", None])
@pytest.mark.parametrize("by_file_name", [False, True])
def test_single_sample_cards_join_by_sample_or_file_name(sample_name, by_file_name, table, read_input):
    table, names = table[:6], []
    for number, (sample, card) in enumerate(
        make_well_table(table).drop(columns="label").groupby("Sample Name")
    ):
        card["Sample Name"] = sample if sample_name == "sample id" else sample_name
        names.append(f"card{'abcdef'[number]}.txt" if by_file_name else f"{sample}.txt")
        card.drop(columns=["Sample Name"] * (sample_name is None)).iloc[:, ::-1].to_csv(
            names[-1], sep="\t", index=False
        )
    table[["label"]].assign(**{"file": names} if by_file_name else {}).to_csv("y.csv")
    cohort = read_input(*names, labels="y.csv")
    np.testing.assert_allclose(cohort.features, table.drop(columns="label"))
    assert cohort.labels.tolist() == table.label.tolist()


@pytest.mark.parametrize("layout", ["rows", "columns", "long"])
@pytest.mark.parametrize("has_sheet", [False, True])
def test_plates_are_concatenated_row_wise(
    layout, has_sheet, table, genes, reference_cohort, sheet_file, read_input
):
    for number in range(3):
        plate = (genes if has_sheet else table)[8 * number : 8 * number + 8].iloc[:, :: -1 if number else 1]
        if layout == "long":
            plate = plate.melt([] if has_sheet else ["label"], var_name="gene", ignore_index=False)
        (plate.T if layout == "columns" else plate).to_csv(f"p{number}.csv")
    cohort = read_input("p0.csv", "p1.csv", "p2.csv", labels=sheet_file if has_sheet else None)
    assert cohort.digest == reference_cohort.digest
    assert cohort.descriptors["file name"] == ["p0.csv"] * 8 + ["p1.csv"] * 8 + ["p2.csv"] * 8


def test_matrices_with_same_samples_are_joined_column_wise(genes, sheet_file, read_input):
    genes.T.to_csv("rna.csv")
    genes.T.add_suffix("_copies").to_csv("cna.csv")
    assert read_input("rna.csv", "cna.csv", labels=sheet_file).features.shape == (24, 60)


def test_unlisted_bracken_taxa_are_zero(table, sheet_file, read_input):
    for number, sample in enumerate(table.index[:4]):
        taxa = {
            "name": ["a", "b", "c", f"own{number}"],
            "taxonomy_id": range(4),
            "new_est_reads": 10 + number,
        }
        pd.DataFrame(taxa).to_csv(f"{sample}.bracken", sep="\t", index=False)
    assert read_input(".", labels=sheet_file).features.own1.tolist() == [0, 11, 0, 0]


@pytest.mark.parametrize(
    "column",
    [
        {"Run day": [1, 2, 3] * 8},
        {"Sample Volume (uL)": [10.5, 20] * 12},
        {"Plate Bar Code": [7001, 7002] * 12},
        {"Pat. No.": np.arange(24) * 37 % 101},
        {"who": np.arange(24) % 12 + 700},
        {"slot": np.arange(24) * 7 % 24 + 1},
        {"tag": np.arange(24) * 917 % 1009 + 2_000_500_000},
    ],
    ids=lambda column: next(iter(column)),
)
def test_numeric_metadata_is_descriptor_unless_named_as_covariate(
    column, table, reference_cohort, read_table
):
    name = next(iter(column))
    cohort = read_table(table.assign(**column))
    assert cohort.digest == reference_cohort.digest
    assert name in cohort.descriptors
    assert repr(name) in " ".join(cohort.notes)
    assert name in read_table(table.assign(**column), covariates=(name,)).features


def test_integer_measurements_remain_features(table, read_table):
    measurements = {
        "age": range(40, 64),
        "dose": [1, 2, 3] * 8,
        "score": np.arange(24) ** 2 % 11,
        "Volume": 5,
    }
    assert read_table(table.assign(**measurements)).features.shape == (24, 34)


@pytest.mark.parametrize(
    "controls",
    [
        {"label": ["QC", "Blank", "pooled QC"]},
        {"Sample Type": ["QC Level 2", "Standard L1", "Zero Sample"]},
        {"sample": ["QC_01", "QC_02", "blank"]},
    ],
    ids=lambda controls: next(iter(controls)),
)
def test_control_samples_are_dropped_unless_keep_non_analytes(controls, table, reference_cohort, read_input):
    table = table.reset_index().assign(**{"Sample Type": "Sample"} if "Sample Type" in controls else {})
    control_rows = table[:3].assign(sample=["x", "y", "z"]).assign(**controls)
    pd.concat([table, control_rows]).to_csv("a.csv", index=False)
    assert read_input("a.csv").digest == reference_cohort.digest
    assert len(read_input("a.csv", keep_non_analytes=True).features) == 27


@pytest.mark.parametrize("classes", [("QC", "Sample"), ("standard", "intensive", "none")])
def test_target_classes_with_control_names_are_not_dropped(classes, table, read_table):
    assert len(read_table(table.assign(label=classes * (24 // len(classes)))).features) == 24


@pytest.mark.parametrize("has_types", [False, True])
def test_olink_keeps_study_sample_with_control_name(has_types, table, read_input):
    table = table.rename(index={"s1": "Control_Sample_1"}).rename_axis("SampleID")
    long_table = table.melt(["label"], var_name="Assay", value_name="NPX", ignore_index=False)
    (long_table.assign(SampleType="SAMPLE") if has_types else long_table).to_csv("a.csv")
    table[["label"]].to_csv("y.csv")
    assert len(read_input("a.csv", labels=None if has_types else "y.csv").features) == 24


@pytest.mark.parametrize(
    ("template", "group_size", "expected"),
    [
        ("{base}_{count}", 4, True),
        ("m{base}{letter}", 3, True),
        ("m{base} rep {count}", 8, True),
        ("m{base}_{count}_pos.raw", 3, True),
        ("m{base} ({count})", 3, True),
        ("{label}_{number}.raw", 4, False),
        ("{label}_{number}", 4, False),
        ("run{base}_{count}", 12, False),
        ("2024-{number}", 4, False),
    ],
)
def test_replicate_suffixes_are_detected(template, group_size, expected):
    numbers = np.arange(24)
    labels = np.array(["a", "b"], dtype=object)[numbers // group_size % 2]
    parts = zip(numbers, numbers // group_size + 700, numbers % group_size, labels, strict=True)
    ids = [
        template.format(number=n, base=b, count=c + 1, letter=chr(97 + c), label=y) for n, b, c, y in parts
    ]
    assert has_replicate_suffixes(ids) == expected


def test_paired_labels_are_decoded_in_training_and_new_samples(table, read_table, tmp_path):
    cohort = read_table(table.assign(label=[sign * pair for pair in range(1, 13) for sign in (-1, 1)]))
    assert cohort.labels.tolist() == ["negative", "positive"] * 12
    assert cohort.groups.tolist() == [str(number // 2 + 1) for number in range(24)]
    table[:4].assign(label=[20, -20, -21, 21]).to_csv("new.csv")
    new_cohort = read_new_samples(InputSettings(files=("new.csv",)), tmp_path, cohort.layout, labeled=True)
    assert new_cohort.labels.tolist() == ["positive", "negative", "negative", "positive"]


def test_stata_partial_value_labels_give_missing_value_or_class_name(table, read_input):
    frame = table.assign(label=[0, 1] * 12, age=[99, *range(30, 53)])
    frame.to_stata("a.dta", value_labels={"label": {1: "ill"}, "age": {99: "Refused"}})
    cohort = read_input("a.dta")
    assert cohort.classes == {"0": 12, "ill": 12}
    np.testing.assert_array_equal(cohort.features.age[:2], [np.nan, 30])


def test_status_column_marks_its_measurement(table, reference_cohort, read_table):
    statuses = {f"g{number} Status": ["Valid"] * 22 + ["> ULOQ", "< LOD"] for number in range(1, 6)}
    cohort = read_table(table.assign(**statuses))
    assert cohort.digest == reference_cohort.digest
    assert np.argwhere(cohort.undetected).tolist() == [[23, column] for column in range(5)]
