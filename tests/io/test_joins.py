"""Test joining matrices, sample sheets and per-sample files by sample ID."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from enns_pipeline import EnnsError
from enns_pipeline.config import PreprocessSettings
from enns_pipeline.preprocessing.training_set import prepare_training_set
from enns_pipeline.utils.disclosure import compute_smoothed_median


@pytest.fixture
def sheet_file(table):
    table[["label"]].iloc[::-1].to_csv("y.csv")


@pytest.mark.parametrize(
    ("matrix_template", "sheet_template"),
    [
        (r"D:\runs\2024 s1\{id}.raw", "{id}"),
        ("star/{id}/{id}_Aligned.out.bam", "{id}"),
        ("{id}_S{n}_L001", "{id}"),
        ("[{n}] {id}.raw.PG.Quantity", "{id}"),
        ("{id}A", "{id}"),
        ("{id}", "GSM{n}_{id}.CEL.gz"),
        ("/data/{id}.mzML", r"C:\x\{id}.raw"),
        ("Sample_{n}", "{n}"),
        ("P{n}", "{n}"),
    ],
)
@pytest.mark.parametrize("transposed", [False, True])
def test_join_matches_ids_inside_longer_names(
    matrix_template, sheet_template, transposed, table, genes, reference_cohort, read_input
):
    def format_ids(frame, pattern):
        return frame.set_axis([pattern.format(id=name, n=n) for n, name in enumerate(frame.index, 101)])

    matrix = format_ids(genes, matrix_template)
    (matrix.T if transposed else matrix).to_csv("x.csv")
    format_ids(table[["label"]], sheet_template).iloc[::-1].to_csv("y.csv")
    assert read_input("x.csv", labels="y.csv").digest == reference_cohort.digest


def test_ambiguous_column_blocks_require_value_column(genes, reference_cohort, sheet_file, follow_advice):
    pd.concat([genes.T.add_suffix(" area"), (genes.T + 1).add_suffix(" height")], axis=1).to_csv("x.csv")
    assert (
        follow_advice("x.csv", "--labels", "y.csv", after="one kind, pass")["digest"]
        == reference_cohort.digest
    )


@pytest.mark.parametrize(
    "features", [range(1, 31), [f"gene_{n}" for n in range(1, 31)], [1, 2, *range(9, 37)]]
)
def test_numbered_features_do_not_match_numbered_subjects(
    features, table, genes, reference_cohort, read_input
):
    genes.T.set_axis(pd.Index(features, name="Group")).to_csv("x.csv")
    subjects = table[["label"]].assign(subject=range(1, 25))
    subjects.to_csv("y.csv", index=False)
    with pytest.raises(EnnsError, match="no sample ids in common"):
        read_input("x.csv", labels="y.csv")
    subjects.to_csv("y.csv")
    np.testing.assert_array_equal(read_input("x.csv", labels="y.csv").features, genes)


def test_orientation_prefers_numbered_samples_to_numbered_columns(table, genes, read_input):
    numbers = pd.RangeIndex(1, 25, name="sample")
    genes.set_axis(numbers).set_axis(range(30), axis=1).to_csv("x.csv")
    table[["label"]].set_axis(numbers)[3:15].to_csv("y.csv")
    np.testing.assert_array_equal(read_input("x.csv", labels="y.csv").features, genes[3:15])


def test_numbered_samples_join_on_named_id_column(table, genes, reference_cohort, read_input):
    numbers = pd.RangeIndex(1, 25, name="sample")
    genes.set_axis(numbers).to_csv("x.csv")
    shuffled = table[["label"]].set_axis(numbers).sample(frac=1, random_state=0).reset_index()
    shuffled.set_axis(numbers.rename("No")).to_csv("y.csv")
    assert read_input("x.csv", labels="y.csv").digest == reference_cohort.digest


@pytest.mark.parametrize("transposed", [False, True])
def test_ambiguous_numeric_ids_join_with_suggested_flags(transposed, table, genes, follow_advice):
    numbers = pd.RangeIndex(1, 25, name="tube")
    matrix = genes.iloc[:, :20].set_axis(numbers)
    (matrix.T if transposed else matrix).to_csv("x.csv")
    table[["label"]].set_axis(numbers.rename("vial"))[:10].to_csv("y.csv")
    assert follow_advice("x.csv", "--labels", "y.csv", after="are samples, pass")["n_samples"] == 10


def test_barcodes_group_by_patient_and_exclude_normal_tissue(genes, read_input):
    patients = [f"TCGA-AB-{1000 + number}" for number in range(20)]
    barcodes = [f"{patient}-01A-11R" for patient in patients] + [
        f"{patient}-11A-01R" for patient in patients[:4]
    ]
    genes.set_axis(barcodes).T.to_csv("rna.csv")
    (genes[:20] + 1).set_axis([f"{patient}-01A-21" for patient in patients]).T.to_csv("rppa.csv")
    pd.DataFrame({"label": ["a", "b"] * 10}, patients).to_csv("y.csv")
    assert list(read_input("rna.csv", labels="y.csv").features.index) == barcodes[:20]
    all_tissues = read_input("rna.csv", labels="y.csv", keep_samples=("sample=*",))
    assert all_tissues.groups.tolist() == patients + patients[:4]
    joined_features = read_input("rna.csv", "rppa.csv", labels="y.csv").features
    np.testing.assert_allclose(joined_features["rppa:g1"], genes.g1[:20] + 1)


def test_patient_sheet_joins_matrix_with_repeated_patients(genes, follow_advice):
    genes.assign(patient=[f"p{number // 2}" for number in range(24)]).to_csv("x.csv")
    pd.DataFrame({"label": ["a", "b"] * 6}, [f"p{number}" for number in range(12)]).to_csv("y.csv")
    assert follow_advice("x.csv", "--labels", "y.csv", after="samples, pass")["classes"] == {"a": 12, "b": 12}


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
@pytest.mark.parametrize("ids", [{}, {"s1": "Anna"}])
def test_headerless_label_file_keeps_all_samples(suffix, ids, table, genes, reference_cohort, read_input):
    table = table.rename(index=ids)
    genes.rename(index=ids).to_csv("x.csv")
    getattr(table.label, "to_csv" if suffix == "csv" else "to_excel")(f"y.{suffix}", header=False)
    assert read_input("x.csv", labels=f"y.{suffix}", target=None).digest == reference_cohort.digest


@pytest.mark.parametrize("legend", ["", "#BINARY:1=tumör;-1=normal\n"])
def test_two_row_label_file_keeps_all_samples(legend, table, genes, reference_cohort, read_input):
    genes.to_csv("x.csv")
    labels = ["-1.0", "+1"] * 12 if legend else table.label
    Path("y.csv").write_text(f"{legend}{','.join(table.index)}\n{','.join(labels)}\n", encoding="utf-8")
    assert read_input("x.csv", labels="y.csv", target=None).digest == reference_cohort.digest


def test_plink_fam_file_is_read_as_sample_sheet(genes, read_input):
    genes.to_csv("x.csv")
    codes = [-9, 0, *[1, 2] * 11]
    Path("y.fam").write_text(
        "".join(f"0 {name} 0 0 1 {code}\n" for name, code in zip(genes.index, codes, strict=True))
    )
    assert read_input("x.csv", labels="y.fam", target=None).classes == {"1": 11, "2": 11}


def test_labels_layout_flags_apply_to_sample_sheet(table, genes, reference_cohort, read_input):
    genes.to_csv("x.csv")
    sample_sheet = table[["label"]].assign(twin=table.index[::-1]).rename_axis("tube")
    Path("y.txt").write_text(
        "a;b;label\nc;d;e\n" + sample_sheet.iloc[:, ::-1].to_csv(sep="|"), encoding="utf-8"
    )
    flags = {
        "labels": "y.txt",
        "labels_header_line": 3,
        "labels_delimiter": "pipe",
        "labels_samples_in": "rows",
    }
    assert read_input("x.csv", **flags).digest == reference_cohort.digest
    assert read_input("x.csv", labels_id_column="twin", **flags).labels.tolist() == table.label.tolist()[::-1]
    with pytest.raises(EnnsError, match="Correct --labels-header-line"):
        read_input("x.csv", labels="y.txt", labels_header_line=99)


RCC = "<Header>\n</Header>\n<Sample_Attributes>\nID,{id}\n</Sample_Attributes>\n"
RCC += "<Code_Summary>\n{table}</Code_Summary>\n"
SAMPLE_FILES = {
    "out/{id}/quant.sf": lambda values: (
        pd.DataFrame({"Length": 9, "EffectiveLength": 8, "TPM": 1, "NumReads": values})
        .rename_axis("Name")
        .to_csv(sep="\t")
    ),
    "out/{id}/k/abundance.tsv": lambda values: (
        pd.DataFrame({"length": 9, "est_counts": values, "tpm": 1}).rename_axis("target_id").to_csv(sep="\t")
    ),
    "out/{id}.genes.results": lambda values: (
        pd.DataFrame({"transcript_id(s)": "t", "expected_count": values, "TPM": 1})
        .rename_axis("gene_id")
        .to_csv(sep="\t")
    ),
    "out/{id}_counts.txt": lambda values: values.to_csv(sep="\t", header=False) + "__no_feature\t5\n",
    "out/GSM1_{id}.txt": lambda values: values.rename_axis("gene").to_csv(sep="\t"),
    "out/lane{n}.RCC": lambda values: RCC.format(
        id=values.name,
        table=pd.DataFrame({"CodeClass": "Endogenous", "Name": values.index, "Count": values}).to_csv(
            index=False
        )
        + "Positive,POS_A(128),9\n",
    ),
}


@pytest.mark.parametrize("path_template", SAMPLE_FILES)
def test_per_sample_files_merge_into_matrix(path_template, genes, reference_cohort, sheet_file, check_json):
    for index, (sample, values) in enumerate(genes.iterrows()):
        path = Path(path_template.format(id=sample, n=index + 50))
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(SAMPLE_FILES[path_template](values))
    assert check_json("out", "--labels", "y.csv")["digest"] == reference_cohort.digest


def test_per_sample_file_with_missing_features_warns(genes, sheet_file, read_input):
    for sample, values in genes.iterrows():
        values[: 20 if sample == "s3" else None].to_csv(f"{sample}.txt", header=False)
    [warning] = read_input(*(genes.index + ".txt"), labels="y.csv").warnings
    assert warning.message.startswith("'s3.txt' lack some of the 30 features")


def test_outer_join_keeps_absent_samples_as_missing(table, read_input):
    rng = np.random.default_rng(0)
    counts = pd.DataFrame(rng.poisson(50, (24, 40)), table.index).add_prefix("m")
    table.iloc[:20].to_csv("prot.csv")
    counts.assign(label=table["label"]).iloc[15:].to_csv("rna.csv")
    assert len(read_input("prot.csv", "rna.csv").features) == 5

    cohort = read_input("prot.csv", "rna.csv", join="any", blank_as_zero=True)

    assert cohort.labels.to_dict() == table["label"].to_dict()
    lacks_rna = cohort.features.filter(like="rna:").isna()
    assert lacks_rna.all(axis=1).tolist() == lacks_rna.any(axis=1).tolist() == [True] * 15 + [False] * 9
    preprocessor, X, _, _ = prepare_training_set(cohort, PreprocessSettings())
    assert X.shape == cohort.features.shape
    imputed = preprocessor.transform(cohort.features).filter(like="rna:")
    medians = [compute_smoothed_median(column.to_numpy()) for _, column in imputed.iloc[15:].items()]
    assert imputed.iloc[0].tolist() == pytest.approx(medians)


@pytest.mark.parametrize(
    ("matrix_template", "sheet_template"),
    [
        ("FS_Site{site}_{number:07}", "{number}"),
        ("{site}/sub-{number:04}_T1w", "{number}"),
        ("P{number:03}", "P{number}"),
        ("scan_P{number}.nii", "P{number:04}"),
    ],
)
def test_ids_match_apart_from_zero_padding(
    matrix_template, sheet_template, table, genes, read_input, reference_cohort
):
    fields = [{"site": "ABC"[index % 3], "number": 80 + 3 * index} for index in range(len(table))]
    genes.set_axis([matrix_template.format(**values) for values in fields]).to_csv("x.csv")
    labels = table[["label"]].set_axis([sheet_template.format(**values) for values in fields])
    labels[::-1].rename_axis("subject").to_csv("sheet.csv")
    assert read_input("x.csv", labels="sheet.csv").digest == reference_cohort.digest


def test_ambiguous_zero_padding_is_not_matched(table, genes, read_input):
    genes.rename({"s1": "s01", "s2": "s001"}).to_csv("x.csv")
    table[["label"]].to_csv("sheet.csv")
    assert read_input("x.csv", labels="sheet.csv").features.index.tolist() == table.index[2:].tolist()
