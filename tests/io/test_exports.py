"""Vendor exports, tested on small files with synthetic values in each tool's layout."""

import shlex
from glob import glob
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from enns_pipeline import EnnsError
from enns_pipeline.config import InputSettings, Settings
from enns_pipeline.io.cohort import CohortLayout
from enns_pipeline.io.new_samples import read_new_samples
from enns_pipeline.io.reader import read_cohort
from enns_pipeline.io.spec import resolve_cohort
from enns_pipeline.validation.subjects import group_subjects

EXPORTS = Path(__file__).with_name("exports")


@pytest.fixture(autouse=True)
def _chdir_to_exports(isolated_working_directory, monkeypatch):
    monkeypatch.chdir(EXPORTS)


@pytest.fixture
def run_check(enns):
    def run_check(command):
        arguments = [
            path
            for argument in shlex.split(command)
            for path in sorted(glob(argument)) or [argument]  # noqa: PTH207
        ]
        return enns("check", *arguments)

    return run_check


def format_group_arguments(matrix, sheet="sheet.csv"):
    return f"{matrix} --labels {matrix.partition('/')[0]}/{sheet} --target group"


def read_export(*files, **flags):
    spec = resolve_cohort(files, flags)
    return read_cohort(spec.settings, spec.base_directory)


SIX_EACH = "'case' 6, 'control' 6"
FOUR_EACH = "'case' 4, 'control' 4"
THREE_EACH = "'case' 3, 'control' 3"
TWO_EACH = "'case' 2, 'control' 2"

# Each case: the arguments, the class counts, the feature count and first feature, and expected output text.
CASES = [
    ("spectronaut/report.tsv --target R.Condition", FOUR_EACH, "3: 'ZP001'", "long table of Spectronaut"),
    ("spectronaut/noise.tsv --target R.Condition", SIX_EACH, "25: 'ZP000'", "values of 'PG.Quantity'"),
    (
        format_group_arguments("spectronaut/report.tsv") + " --group R.FileName",
        FOUR_EACH,
        "3: 'ZP001'",
        "8 values of",
    ),
    (format_group_arguments("cbioportal/data_cna_long.txt"), FOUR_EACH, "3: 'GN0'", "is a long table"),
    (format_group_arguments("fragpipe/combined_protein.tsv"), SIX_EACH, "20: 'ZP001'", "'* Razor Intensity'"),
    (
        format_group_arguments("fragpipe/combined_protein.tsv", "sheet_full.csv"),
        SIX_EACH,
        "20: 'ZP001'",
        "'Protein ID'",
    ),
    (
        format_group_arguments("maxquant/proteinGroups.txt", "sheet_lfq.csv"),
        SIX_EACH,
        "8: 'ZP001'",
        "1 feature as decoys",
    ),
    (
        format_group_arguments("maxquant/proteinGroups.txt"),
        SIX_EACH,
        "8: 'ZP001'",
        "columns 'LFQ intensity *'",
    ),
    (format_group_arguments("nanostring/counts.csv"), SIX_EACH, "8: 'GN0'", "2 features as control probes"),
    (
        format_group_arguments("nanostring/collector.csv"),
        SIX_EACH,
        "8: 'GN0'",
        "2 features as control probes",
    ),
    ("somascan/study.adat --target SampleGroup", SIX_EACH, "6: 'PR0'", "SomaScan ADAT"),
    ("somascan/wide.adat --target SampleGroup", SIX_EACH, "40: 'PR0'", "SomaScan ADAT"),
    (format_group_arguments("olink_wide/npx.csv"), SIX_EACH, "5: 'PR0'", "'QC Warning'"),
    ("pyradiomics/features.csv --target label", SIX_EACH, "5: 'original", "4 columns as annotations"),
    (
        "pyradiomics/features.csv --target label --drop '*_Spacing' --drop '*_Size'",
        SIX_EACH,
        "5: 'original",
        "2 columns as annotations",
    ),
    ("plink/missing_pheno.raw --target PHENOTYPE", "'1' 9, '2' 9", "6: 'rs90000_A'", "-9 is missing"),
    ("plink/families.raw", "'1' 12, '2' 12", "6: 'rs90000_A'", "PHENOTYPE"),
    ("lefse/table.tsv --target label", SIX_EACH, "8: 'taxon0'", "'stage' are the sample sheet"),
    ("lefse/table.tsv --target stage --keep-samples stage=0,1", "'0' 6, '1' 3", "8: 'taxon0'", "in columns"),
    (format_group_arguments("blank_counts/taxa.tsv"), SIX_EACH, "15: 'taxon0'", "pass --blank-as-zero"),
    (
        format_group_arguments("blank_counts/taxa.tsv") + " --blank-as-zero",
        SIX_EACH,
        "15: ",
        "measurements as zero",
    ),
    (
        "metabolights/m_maf.tsv --labels metabolights/s_study.txt --target 'Factor Value[Disease]'",
        SIX_EACH,
        "8: 'met0'",
        "s_study.txt: tab-separated text, header on line 1.",
    ),
    (
        format_group_arguments("sparse_sheet/matrix.csv"),
        SIX_EACH,
        "8: 'GN0'",
        "sheet.csv: comma-separated text, header on line 1.",
    ),
    (
        "sparse_sheet/long.txt --labels cbioportal/sheet.csv --target group",
        FOUR_EACH,
        "3: 'GN0'",
        "long.txt: tab-separated text, header on line 1.",
    ),
    ("siamcat/features.tsv --labels siamcat/label.tsv", SIX_EACH, "8: 'taxon0'", "a line of sample ids"),
    (format_group_arguments("featurecounts/counts.txt"), SIX_EACH, "8: 'GN1'", "'bam/K01.bam' is 'K01'"),
    (format_group_arguments("metaphlan/merged.txt"), SIX_EACH, "8: 'k__Bacteria", "'K01_profile' is 'K01'"),
    (
        "cbioportal/data_mrna.txt --labels cbioportal/data_clinical_patient.txt --target OS_STATUS",
        "'0:LIVING' 6, '1:DECEASED' 6",
        "8: 'GN0'",
        "TCGA barcodes",
    ),
    (
        "cbioportal/data_mrna.txt cbioportal/data_clinical_sample.txt --target OS_STATUS "
        "--labels cbioportal/data_clinical_patient.txt",
        "'0:LIVING' 6, '1:DECEASED' 6",
        "8: 'GN0'",
        "by 'PATIENT_ID' of data_clinical_sample.txt",
    ),
    (format_group_arguments("xena/matrix.tsv", "clinical.tsv"), SIX_EACH, "8: 'GN0'", "TCGA barcodes"),
    (format_group_arguments("star/*.tab"), TWO_EACH, "8: 'GN0'", "Merged 4 STAR files"),
    (format_group_arguments("star/*"), TWO_EACH, "8: 'GN0'", "4 rows as summaries of the alignment"),
    (format_group_arguments("gdc/*.tsv"), TWO_EACH, "8: 'GN0'", "values of 'unstranded'"),
    (format_group_arguments("gdc/"), TWO_EACH, "8: 'GN0'", "Merged 4 GDC files"),
    ("geo_soft/GDS0.soft --target 'disease state'", SIX_EACH, "8: 'p0_at'", "GEO SOFT"),
    ("workbench/study.txt --target Factors", SIX_EACH, "8: 'met0'", "mwTab"),
    ("workbench/study.txt --target Group", SIX_EACH, "8: 'met0'", "mwTab"),
    (format_group_arguments("tenx/matrix.mtx"), TWO_EACH, "3: 'GN0'", "Matrix Market"),
    (format_group_arguments("tenx/"), TWO_EACH, "3: 'GN0'", "features.tsv and barcodes.tsv"),
    ("arff/data.arff --target class", SIX_EACH, "5: 'g0'", "ARFF"),
    ("libsvm/data.txt", "'-1' 6, '1' 6", "5: 'x1'", "libsvm"),
    (
        format_group_arguments("luminex/plate.csv"),
        THREE_EACH,
        "4: 'IL6'",
        "several tables, and 'Median' was read",
    ),
    ("qpcr/results.csv --target Description", TWO_EACH, "5: 'miR-a'", "Averaged 12 technical replicates"),
    ("qpcr/holes.csv --target group", THREE_EACH, "3: 'GENEA'", "Averaged 12 technical replicates"),
    ("biocrates/export.xlsx --target Group", SIX_EACH, "12: 'C0'", "'Sample Volume'"),
    (
        "metabolon/origscale.xlsx --target GROUP_DESC",
        SIX_EACH,
        "16: 'compound a'",
        "as Metabolon writes them",
    ),
    (
        format_group_arguments("humann/pathabundance.tsv"),
        SIX_EACH,
        "6: 'PWY-900",
        "12 rows as strata of a total",
    ),
    ("msdial/Height.txt --target Class", FOUR_EACH, "12: 'Unknown_0'", "are the sample sheet"),
    ("perseus/matrix.txt --target Group", SIX_EACH, "12: 'GEN0'", "'Weight', 'Group' are the sample sheet"),
    (format_group_arguments("perseus/matrix.txt"), SIX_EACH, "12: 'GEN0'", "Matched 12 samples"),
    ("starred/supplement.xlsx --target Diagnosis", "'case' 11, 'control' 11", "5: 'Marker0", "56 marked"),
    (format_group_arguments("date_formatted_count/counts.xlsx"), SIX_EACH, "12: 'GEN0'", "shows as a date"),
    (format_group_arguments("nfcore/gene_counts.rds"), SIX_EACH, "14: 'ENSG", "SummarizedExperiment"),
    (
        format_group_arguments("bracken/S0?.bracken.tsv"),
        THREE_EACH,
        "4: 'Genus0",
        "values of 'new_est_reads'",
    ),
    ("stata/ends.dta --target group", "'case' 30, 'control' 30", "6: 'age'", "label in 'pain'"),
    ("stata/ends.sav --target group", "'case' 30, 'control' 30", "6: 'age'", "label in 'pain'"),
    ("stata/twice.dta --target group", "'case' 30, 'control' 30", "8: 'age'", "('high', 'low', 'mid')"),
    ("metaboanalyst/paired.csv --target Label", "'negative' 12, 'positive' 12", "12: 'g0'", "as 12 pairs"),
]


@pytest.mark.parametrize(
    ("command", "classes", "features", "expected_text"), CASES, ids=[case[0] for case in CASES]
)
def test_check_reads_vendor_export(command, classes, features, expected_text, run_check):
    result = run_check(command)
    assert result.exit_code == 0, result.stderr
    for expected in (f"Classes         {classes}\n", f"Features        {features}", expected_text):
        assert expected in result.stdout


@pytest.mark.parametrize(
    ("command", "expected_text"),
    [
        (
            "sparse_sheet/matrix.csv --labels sparse_sheet/sheet.csv",
            "Candidates: 'group' (6 'case', 6 'control')",
        ),
        (
            "qpcr/holes.csv --target group --feature-column assay --feature-column hole",
            "12 are missing in over 50% of the samples. Few samples have 'GENEA_h00'",
        ),
        (format_group_arguments("nanostring/*.RCC"), "only 2 samples of the NanoString RCC files"),
        (
            format_group_arguments("maxquant/proteinGroups.txt") + " --value-column iBAQ",
            "'LFQ intensity', 'Intensity'",
        ),
        (
            format_group_arguments("maxquant/proteinGroups.txt", "sheet_lfq.csv")
            + " --value-column Intensity",
            "another block",
        ),
        (format_group_arguments("featurecounts/counts.txt") + " --exact-ids", "no sample ids in common"),
        (
            format_group_arguments("featurecounts/counts.txt") + " --value-column TPM",
            "--value-column names 'TPM'",
        ),
    ],
)
def test_check_error_names_detected_content(command, expected_text, run_check):
    assert expected_text in run_check(command).stderr


def test_long_table_matches_pandas_pivot():
    long = pd.read_csv("spectronaut/noise.tsv", sep="\t")
    expected = long.pivot(index="R.FileName", columns="PG.ProteinGroups", values="PG.Quantity")
    cohort = read_export("spectronaut/noise.tsv", target="R.Condition")
    pd.testing.assert_frame_equal(cohort.features, expected, check_names=False)


@pytest.mark.parametrize(
    ("flags", "block"), [({}, "LFQ intensity"), ({"value_column": "intensity"}, "Intensity")]
)
def test_value_column_selects_sample_block(flags, block):
    cohort = read_export("maxquant/proteinGroups.txt", labels="maxquant/sheet.csv", target="group", **flags)
    source_frame = pd.read_csv("maxquant/proteinGroups.txt", sep="\t")
    assert cohort.features.loc["K02"].tolist() == source_frame[f"{block} K02"][:8].tolist()


@pytest.mark.parametrize(("flags", "column"), [({}, 1), ({"value_column": "stranded_second"}, 3)])
def test_value_column_selects_column_of_sample_files(flags, column):
    cohort = read_export("star", labels="star/sheet.csv", target="group", **flags)
    source_frame = pd.read_csv("star/K03.ReadsPerGene.out.tab", sep="\t", header=None)
    assert cohort.features.loc["K03"].tolist() == source_frame[column][4:].tolist()


def test_flags_retain_non_analytes_and_select_feature_names():
    settings = {"labels": "nanostring/sheet.csv", "target": "group"}
    assert read_export("nanostring/counts.csv", keep_non_analytes=True, **settings).features.shape == (12, 10)
    assert read_export("nanostring/counts.csv", forced=["POS_A"], **settings).features.shape == (12, 9)
    assert read_export("plink/families.raw", covariates=["SEX"]).covariates == ("SEX",)
    by_id = read_export("somascan/study.adat", target="SampleGroup", feature_column=["SeqId"])
    assert by_id.features.loc["K02", "90001-1"] == 6260.813


def test_sparse_formats_preserve_value_indices():
    cells = read_export("tenx/matrix.mtx", labels="tenx/sheet.csv").features
    np.testing.assert_array_equal(cells["GN0"], [5, 4, 2, 3])
    assert read_export("libsvm/data.txt").features.iloc[1].tolist() == [6.67, 5.445, 6.356, 4.791, 2.253]


def test_plink_families_are_grouped():
    cohort = group_subjects(read_export("plink/families.raw"), Settings.from_values(files=("a.csv",)))
    assert cohort.groups.name == "FID"


def test_new_samples_retain_control_probe_required_by_model():
    settings = InputSettings(files=("nanostring/counts.csv",))
    layout = CohortLayout(features=("POS_A", "GN0"), task="classification")
    assert list(read_new_samples(settings, EXPORTS, layout, labeled=False).features) == ["POS_A", "GN0"]


def test_somascan_drops_calibrators_and_control_reagents(tmp_path):
    text = Path("somascan/study.adat").read_text().replace("K01\tSample", "K01\tCalibrator")
    type_row = "\t" * 8 + "Type\tHybridization Control Elution" + "\tProtein" * 5
    (tmp_path / "a.adat").write_text(text.replace("PR5\n", f"PR4\n{type_row}\n"))
    features = read_export(str(tmp_path / "a.adat"), target="SampleGroup").features
    assert (features.index[0], list(features)) == ("K02", ["PR1", "PR2", "PR3", "PR4_90004-1", "PR4_90005-1"])


def test_unnamed_or_numbered_features_are_named_from_metadata(table, genes, tmp_path):
    table[["label"]].to_csv(tmp_path / "y.csv")
    peaks = genes.T.reset_index(drop=True).assign(mz=np.arange(30) + 100.5, rt=7, mzmin=1, mzmax=2, npeaks=3)
    peaks.to_csv(tmp_path / "peaks.csv")
    named = genes.T.rename(index={"g1": ""}).rename_axis("Hugo_Symbol").assign(Entrez_Gene_Id=range(70, 100))
    named.to_csv(tmp_path / "genes.csv")
    for file, expected_name in (("peaks.csv", "100.5_7"), ("genes.csv", "Entrez_Gene_Id 70")):
        assert (
            read_export(str(tmp_path / file), labels=str(tmp_path / "y.csv")).features.columns[0]
            == expected_name
        )


def test_data_frame_assay_matches_matrix_assay():
    sheet = {"labels": "nfcore/sheet.csv", "target": "group"}
    assert (
        read_export("nfcore/gene_counts.rds", **sheet).digest
        == read_export("nfcore/same_as_matrix.rds", **sheet).digest
    )


def test_metadata_rows_are_descriptors_and_available_to_models():
    cohort = read_export("metabolon/origscale.xlsx", target="GROUP_DESC")
    assert cohort.descriptors["RUN_DAY"] == ["1"] * 6 + ["2"] * 6
    layout = CohortLayout(features=("compound a", "RUN_DAY"), task="classification")
    new_samples = read_new_samples(
        InputSettings(files=("metabolon/origscale.xlsx",)), EXPORTS, layout, labeled=False
    )
    assert new_samples.features.loc["S07"].tolist() == [5317, 2]


def test_nanostring_plexset_is_rejected(tmp_path):
    rows = "".join(f"Endogenous{number}s,G0,NM_0,50\n" for number in (1, 2))
    text = f"<Header>\n</Header>\n<Code_Summary>\nCodeClass,Name,Accession,Count\n{rows}</Code_Summary>\n"
    (tmp_path / "a.RCC").write_text(text)
    with pytest.raises(EnnsError, match="is a NanoString PlexSet file"):
        read_export(str(tmp_path / "a.RCC"))
