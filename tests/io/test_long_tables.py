"""Detection and pivoting of long tables."""

import numpy as np
import pandas as pd
import pytest

from enns_pipeline import EnnsError
from enns_pipeline.config import InputSettings
from enns_pipeline.io import limits
from enns_pipeline.io.new_samples import build_new_sample_settings, read_new_samples


@pytest.fixture
def long_table(table):
    return table.reset_index().melt(["sample", "label"], var_name="gene").sample(frac=1, random_state=0)


@pytest.mark.parametrize(
    "transform",
    [
        lambda t: t,
        lambda t: t.set_axis(["who", "label", "what", "how much"], axis=1),
        lambda t: t.assign(sample=t["sample"].str[1:].astype(int) + 100).iloc[:, ::-1],
        lambda t: t.assign(p_value=t.value.abs() / 9, age=t["sample"].str[1:], unit="ng"),
        lambda t: pd.concat([t.assign(peptide="a"), t.assign(peptide="b")]),
        lambda t: t.assign(label=t.label.where(t.gene != "g1", t.label.str.upper())),
    ],
    ids=[
        "tidy",
        "no known names",
        "numbered samples",
        "more columns",
        "repeated equal values",
        "labels in other case",
    ],
)
@pytest.mark.parametrize("numbered", [False, True])
def test_long_table_has_reference_digest(transform, numbered, long_table, reference_cohort, read_input):
    transform(long_table).reset_index(drop=True).to_csv("a.csv", index=numbered)
    assert read_input("a.csv").digest == reference_cohort.digest


def test_repeated_visits_with_many_measurements_are_not_pivoted(table, read_input):
    visits = table.assign(subject=[f"p{n // 2}" for n in range(24)], tube=["a", "a", "b"] * 8)
    visits.to_csv("a.csv", index=False)
    assert read_input("a.csv", group="subject").features.shape == (24, 31)
    slices = table.iloc[:, :3].assign(label=list("ab") * 12, subject=list("wxyz") * 6, z=np.arange(24) // 4)
    slices.to_csv("a.csv", index=False)
    assert read_input("a.csv", group="subject").features.shape == (24, 3)


def test_absent_pair_is_nan_and_text_value_suggests_missing_flag(long_table, read_input, follow_advice):
    long_table.iloc[1:].to_csv("a.csv", index=False)
    assert np.isnan(read_input("a.csv").features.loc[long_table["sample"].iloc[0], long_table.gene.iloc[0]])
    long_table.assign(value=["failed"] * 100 + [*long_table.value[100:]]).to_csv("a.csv", index=False)
    assert follow_advice("a.csv", "--target", "label", after="measured', pass")["n_features"] == 30


def test_ambiguous_key_or_value_columns_suggest_flags(long_table, follow_advice, read_input):
    pd.concat([long_table.assign(visit=1), long_table.assign(visit=2, value=long_table.value + 1)]).to_csv(
        "a.csv", index=False
    )
    assert follow_advice("a.csv", "--target", "label", after="distinguishes samples, pass")["n_samples"] == 48
    assert (
        follow_advice("a.csv", "--target", "label", after="distinguishes features, pass")["n_features"] == 60
    )
    long_table.assign(raw=long_table.value * 2).rename(columns={"value": "scaled"}).to_csv(
        "a.csv", index=False
    )
    with pytest.raises(EnnsError, match=r"long table.*--value-column: one of 'scaled', 'raw'"):
        read_input("a.csv")


def test_new_samples_may_be_long_or_wide(long_table, genes, read_input, tmp_path):
    long_table.assign(raw=long_table.value * 2).to_csv("long.csv", index=False)
    (2 * genes).to_csv("wide.csv")
    layout = read_input("long.csv", value_column="raw").layout
    for file in ("long.csv", "wide.csv"):
        settings = build_new_sample_settings(InputSettings(value_column="raw"), [file], {})
        new_samples = read_new_samples(settings, tmp_path, layout, labeled=False)
        np.testing.assert_allclose(new_samples.features.loc[genes.index, genes.columns], 2 * genes)


def test_olink_drops_controls_and_separates_assay_in_two_panels(long_table, table, read_input, follow_advice):
    olink = long_table.rename(columns={"sample": "SampleID", "value": "NPX"}).drop(columns=["gene", "label"])
    olink = olink.assign(
        OlinkID="OID" + long_table.gene.str[1:],
        Assay=long_table.gene.replace({"g2": "g1", "g3": "Extension control 1"}),
    )
    first_sample = olink[olink.SampleID == "s1"]
    controls = [first_sample.assign(SampleID="CONTROL_SAMPLE_1", NPX=plate) for plate in (1, 2)]
    pd.concat([olink, *controls]).to_csv("a.csv", sep=";", index=False)
    table[["label"]].to_csv("y.csv")
    cohort = read_input("a.csv", labels="y.csv")
    assert cohort.features.shape == (24, 29)
    assert cohort.features.g1_OID2[table.index].tolist() == table.g2.tolist()
    assert "24 rows as control assays; 60 rows as controls" in " ".join(cohort.notes)
    pd.concat([olink, first_sample.assign(NPX=1)]).to_csv("a.csv", index=False)
    assert follow_advice("a.csv", "--labels", "y.csv", after="both, pass")["n_samples"] == 23


def test_dia_nn_collapses_precursors_to_protein_quantity(long_table, table, reference_cohort, read_input):
    report = pd.DataFrame(
        {"File.Name": "D:\\raw\\" + long_table["sample"] + ".d", "Run": "2024_" + long_table["sample"]}
    )
    report = report.assign(
        **{"Protein.Group": "P" + long_table.gene, "Genes": long_table.gene, "PG.MaxLFQ": long_table.value}
    )
    parts = [
        report.assign(**{"Precursor.Id": long_table.gene + suffix, "Precursor.Quantity": len(suffix)})
        for suffix in ("K", "KR")
    ]
    pd.concat(parts).to_parquet("report.parquet", index=False)
    table[["label"]].to_csv("y.csv")
    assert read_input("report.parquet", labels="y.csv").digest == reference_cohort.digest


def test_shape_long_raises_row_limit(long_table, reference_cohort, read_input, monkeypatch):
    monkeypatch.setattr(limits, "MAX_ROWS_OR_COLUMNS", 100)
    long_table.to_csv("a.csv", index=False)
    with pytest.raises(EnnsError, match="pass --shape long"):
        read_input("a.csv")
    assert read_input("a.csv", shape="long").digest == reference_cohort.digest


def test_numeric_mass_column_identifies_features(long_table, genes, read_input):
    long_table.assign(gene=long_table.gene.str[1:].astype(int) + 0.5).rename(columns={"gene": "mass"}).to_csv(
        "a.csv", index=False
    )
    assert read_input("a.csv").features.loc[genes.index, "7.5"].tolist() == genes.g7.tolist()


def build_numbered_table(repeat_count=12):
    """Return 8 samples by 40 assays with numbers for both ids, and ``repeat_count`` assays measured twice."""
    rng = np.random.default_rng(0)
    assays, levels = np.tile([*range(40), *range(repeat_count)], 8), rng.normal(25, 3, 40)
    samples = np.repeat(range(8), 40 + repeat_count)
    values = levels[assays] + rng.normal(size=len(assays))
    return pd.DataFrame({"Probe": samples + 1, "Test": assays + 1, "Wert": values, "label": samples % 2})


@pytest.mark.parametrize("prefix", ["", "K"])
@pytest.mark.parametrize("flags", [(), ("--labels", "y.csv")])
def test_long_table_with_numeric_ids_is_refused_with_flags(prefix, flags, follow_advice):
    frame = build_numbered_table().rename(columns={"Probe": "Tier"})
    frame["Tier"] = prefix + frame["Tier"].astype(str)
    frame[["Tier", "label"]].drop_duplicates().set_axis(["id", "label"], axis=1).to_csv("y.csv", index=False)
    frame.drop(columns=["label"] if flags else []).to_csv("a.csv", index=False)
    summary = follow_advice("a.csv", "--target", "label", *flags, after="technical replicates, pass")
    assert (summary["n_samples"], summary["n_features"]) == (8, 40)


def test_long_table_with_numeric_ids_is_pivoted_for_training_and_prediction(read_input, tmp_path):
    frame = build_numbered_table(0).rename(columns={"Probe": "Tier"})
    frame = frame.assign(**{f"baseline{index}": np.sin(index * frame["Tier"]) for index in range(1, 12)})
    frame.to_csv("a.csv", index=False)
    cohort = read_input("a.csv")
    np.testing.assert_allclose(cohort.features, frame["Wert"].to_numpy().reshape(8, 40))
    frame.drop(columns="label").to_csv("new.csv", index=False)
    new_samples = read_new_samples(InputSettings(files=["new.csv"]), tmp_path, cohort.layout, labeled=False)
    assert new_samples.features.equals(cohort.features)
    frame.assign(Gute=np.sin(frame.index)).to_csv("a.csv", index=False)
    with pytest.raises(EnnsError, match="--value-column: one of 'Wert', 'Gute'"):
        read_input("a.csv")


@pytest.mark.parametrize("repeat_count", [0, 40])
def test_incomplete_long_table_with_numeric_ids_is_pivoted(repeat_count, read_input):
    frame = build_numbered_table(repeat_count).rename(columns={"Probe": "Tier"})
    frame.sample(frac=0.7, random_state=0).to_csv("a.csv", index=False)
    assert read_input("a.csv", average_replicates=True).features.shape == (8, 40)


def test_integer_measurement_of_many_cells_per_subject_is_not_an_assay(read_input):
    frame = build_numbered_table(40).rename(columns={"Probe": "Tier"})
    frame.assign(Test=np.random.default_rng(1).integers(15, size=len(frame))).to_csv("a.csv", index=False)
    assert len(read_input("a.csv").features) == len(frame)


@pytest.mark.parametrize("repeat_count", [0, 12])
def test_numbered_visits_with_several_measurements_are_not_pivoted(repeat_count, read_input):
    frame = build_numbered_table(repeat_count).set_axis(["Tier", "Alter", "Puls", "label"], axis=1)
    frame.assign(Puls=np.sin(frame.index), Gewicht=frame["Alter"] + frame["Puls"] / 9).to_csv(
        "a.csv", index=False
    )
    assert len(read_input("a.csv").features) == len(frame)


def test_undetected_long_table_is_grouped_by_sample(long_table, check_json):
    long_table.rename(columns={"sample": "tube", "gene": "timepoint"}).to_csv("a.csv", index=False)
    result = check_json("a.csv", "--target", "label")
    assert (result["n_samples"], result["design"][0]["role"], result["design"][0]["name"]) == (
        720,
        "groups",
        "tube",
    )
