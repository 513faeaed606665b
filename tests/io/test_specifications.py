"""Values that a format's specification or its maker's parser prescribes. Each entry names its source."""

import shutil
import struct
import subprocess
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from enns_pipeline import EnnsError
from enns_pipeline.config import InputSettings
from enns_pipeline.io.cohort import CohortLayout
from enns_pipeline.io.new_samples import read_new_samples

IDS = [f"K{number:02}" for number in range(1, 7)]
LABELS = ["case", "control"] * 3
#: 4 features by 6 samples.
VALUES = np.random.default_rng(0).integers(100, 9000, (4, 6))
NAMES = ["alpha", "beta", "gamma", "delta"]


@pytest.fixture(autouse=True)
def _write_sample_sheet(isolated_working_directory):
    pd.DataFrame({"sample": IDS, "label": LABELS}).to_csv("y.csv", index=False)


def write_rows(name, rows, delimiter="\t"):
    Path(name).write_text("".join(delimiter.join(map(str, row)) + "\n" for row in rows))
    return name


def read_for_model(files, features):
    layout = CohortLayout(features=features, task="classification")
    return read_new_samples(InputSettings(files=files), Path.cwd(), layout, labeled=False).features


def assert_features(cohort, expected):
    pd.testing.assert_frame_equal(
        cohort.features, pd.DataFrame(expected, IDS, dtype=float), check_names=False, check_like=True
    )


def write_rcc_files(factors=(0.014,) * 6, control_probe="POS_A(128)"):
    for index, (sample, factor) in enumerate(zip(IDS, factors, strict=True)):
        rows = [
            ["<Header>\n</Header>\n<Code_Summary>\nCodeClass,Name,Accession,Count"],
            ["Positive", control_probe, "ERCC_00117.1", 10_000 * (index + 1)],
            ["Housekeeping", "ACTB|0", "NM_1", 500 + index],
            ["Endogenous1", f"miR-451a|{factor}", "n1", 600],
            ["Endogenous1", "miR-1|0", "n2", 300 + index],
            ["</Code_Summary>"],
        ]
        write_rows(f"{sample}.RCC", rows, ",")
    return tuple(f"{sample}.RCC" for sample in IDS)


@pytest.mark.parametrize(("first_factor", "first_count"), [(0.014, 460), (0.02, 400)])
def test_rcc_subtracts_background_factor_times_positive_control(first_factor, first_count, read_input):
    cohort = read_input(*write_rcc_files([first_factor, *[0.014] * 5]), labels="y.csv")
    expected = {"ACTB": range(500, 506), "miR-451a": [first_count, 320, 180, 40, 0, 0]}
    assert_features(cohort, expected | {"miR-1": range(300, 306)})
    assert cohort.value_types[""].housekeeping == ("ACTB",)


def test_rcc_counts_match_those_that_model_was_trained_on():
    files = write_rcc_files()
    assert read_for_model(files, ("miR-451a|0.014", "miR-1|0")).iloc[0].tolist() == [600, 300]
    assert read_for_model(files[:1], ("miR-451a", "miR-1")).iloc[0].tolist() == [460, 300]


def test_rcc_background_factor_without_positive_control_is_rejected(read_input):
    with pytest.raises(EnnsError, match="'miR-451a' needs the control probe POS_A"):
        read_input(*write_rcc_files(control_probe="POS_B(32)"), labels="y.csv")


@pytest.mark.parametrize(
    ("rows", "target", "expected"),
    [
        ([["drug: a", "drug: b"], ["drug: c", "drug: b"]], "drug", ["a;c", "b;b"]),
        ([["drug: a", "drug: b"], ["drug: a", "drug: b"]], "drug", ["a", "b"]),
        ([["status:case", "status: control"]], "status", ["case", "control"]),
        ([["ratio:a:b", "ratio : a:c"]], "ratio", ["a:b", "a:c"]),
        ([["1:10 fold", "1:20 fold"]], "characteristics_ch1", ["1:10 fold", "1:20 fold"]),
    ],
)
def test_geo_characteristics_are_split_at_first_colon_and_joined_by_key(rows, target, expected, read_input):
    lines = [
        ["!Sample_geo_accession", *IDS[:-1], f"{IDS[-1]} "],
        *(["!Sample_characteristics_ch1", *row * 3] for row in rows),
        ["!series_matrix_table_begin\nID_REF", *IDS],
        *([name, *row] for name, row in zip(NAMES, VALUES, strict=True)),
        ["!series_matrix_table_end"],
    ]
    assert read_input(write_rows("a.txt", lines), target=target).labels.tolist() == expected * 3


def build_long_table(sample_column, feature_column, value_column, **constants):
    matrix = pd.DataFrame(VALUES, pd.Index(NAMES, name=feature_column), pd.Index(IDS, name=sample_column))
    return matrix.stack().rename(value_column).reset_index().assign(**constants)


def build_diann_report():
    columns = [
        "Q.Value",
        "Global.Q.Value",
        "Lib.Q.Value",
        "PG.Q.Value",
        "Global.PG.Q.Value",
        "Lib.PG.Q.Value",
    ]
    q_values = dict.fromkeys(columns, 0.001)
    return build_long_table("Run", "Protein.Group", "PG.MaxLFQ", **q_values, **{"Precursor.Charge": 2})


@pytest.mark.parametrize(
    ("column", "threshold"),
    [
        ("Q.Value", 0.01),
        ("Global.Q.Value", 0.01),
        ("Lib.Q.Value", 0.01),
        ("PG.Q.Value", 0.05),
        ("Lib.PG.Q.Value", 0.01),
    ],
)
def test_diann_quantity_needs_one_precursor_within_q_value_threshold(column, threshold, read_input):
    report = build_diann_report()
    report.loc[:2, column] = [threshold * 1.1, threshold, threshold * 1.1]
    pd.concat([report, build_diann_report().loc[[2]]]).to_csv("report.tsv", sep="\t", index=False)
    expected = dict(zip(NAMES, VALUES, strict=True))
    assert_features(read_input("report.tsv", labels="y.csv"), expected | {"alpha": [np.nan, *VALUES[0, 1:]]})
    assert_features(read_input("report.tsv", labels="y.csv", keep_non_analytes=True), expected)


@pytest.mark.parametrize("column", ["Global.PG.Q.Value", "Lib.PG.Q.Value"])
def test_diann_protein_above_global_q_value_is_kept_only_for_model(column, read_input):
    report = build_diann_report()
    report.loc[report["Protein.Group"] == "alpha", column] = 0.02
    report.to_csv("report.tsv", sep="\t", index=False)
    assert list(read_input("report.tsv", labels="y.csv").features) == NAMES[1:]
    assert read_for_model(("report.tsv",), tuple(NAMES))["alpha"].tolist() == VALUES[0].tolist()


def test_olink_value_that_failed_sample_qc_is_missing(read_input):
    report = build_long_table("SampleID", "Assay", "NPX", SampleQC="PASS")
    report.loc[:1, "SampleQC"] = ["FAIL", "WARN"]
    report.to_csv("npx.csv", index=False)
    features = read_input("npx.csv", labels="y.csv").features
    np.testing.assert_array_equal(features["alpha"], [np.nan, *VALUES[0, 1:]])


def write_vcf(*records):
    header = [
        "##fileformat=VCFv4.3\n##contig=<ID=1>",
        '##FORMAT=<ID=GT,Number=1,Type=String,Description="">',
        '##FORMAT=<ID=DS,Number=A,Type=Float,Description="">',
        '##FORMAT=<ID=FT,Number=1,Type=String,Description="">',
        "\t".join(["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT", *IDS]),
    ]
    return write_rows("a.vcf", [*([line] for line in header), *map(str.split, records)])


def test_vcf_call_that_failed_its_filter_is_missing(read_input):
    name = write_vcf(
        "1 1 rs1 A G . PASS . GT:FT 1/1:LowGQ 1/1:PASS 0/1:. 0/1 0/0:q10;s50 0/0:PASS",
        "1 2 rs2 A G . PASS . GT:DS:FT 1/1:1.5:LowGQ 1/1:1.5:PASS 0/1:1 0/1:1 0/0:0 0/0:0",
    )
    expected = {"rs1_G": [np.nan, 2, 1, 1, np.nan, 0], "rs2_G": [np.nan, 1.5, 1, 1, 0, 0]}
    assert_features(read_input(name, labels="y.csv"), expected)


def test_vcf_trailing_blank_line_is_ignored(read_input):
    name = write_vcf("1 1 rs1 A G . PASS . GT 0/0 0/1 1/1 0/0 0/1 1/1", "")
    assert_features(read_input(name, labels="y.csv"), {"rs1_G": [0, 1, 2] * 2})


@pytest.mark.parametrize("allele", ["*", "<*>", "<NON_REF>"])
def test_vcf_placeholder_allele_is_kept_only_for_model(allele, read_input):
    name = write_vcf(f"1 1 rs1 A {allele},G . PASS . GT 1/2 0/1 2/2 0/0 0/2 1/1")
    assert_features(read_input(name, labels="y.csv"), {"rs1_G": [1, 0, 2, 0, 1, 0]})
    assert read_for_model((name,), (f"rs1_{allele}",)).iloc[:, 0].tolist() == [1, 1, 0, 0, 0, 2]


@pytest.mark.skipif(not shutil.which("plink2"), reason="needs plink2")
def test_plink_exports_give_its_allele_counts_and_missing_phenotypes(read_input):
    name = write_vcf("1 1 rs1 A G . PASS . GT 0/0 0/1 1/1 ./. 1/1 0/0")
    write_rows("p.txt", [["#IID", "dx"], *zip(IDS, [1, 2, 1, 2, 2, 0], strict=True)])
    arguments = ["--vcf", name, "--pheno", "p.txt", "--export", "A", "--make-bed", "--out", "a"]
    subprocess.run(["plink2", "--memory", "640", *arguments], check=True, capture_output=True)
    raw, bed = (read_input(path, target=None) for path in ("a.raw", "a.bed"))
    np.testing.assert_array_equal(raw.features["rs1_A"], [2, 1, 0, np.nan, 0])
    np.testing.assert_array_equal(bed.features["rs1_G"], [0, 1, 2, np.nan, 2])
    assert raw.labels.tolist() == bed.labels.tolist() == ["1", "2", "1", "2", "2"]


def write_adat():
    analyte_rows = {
        "SeqId": [f"{9000 + number}-1" for number in range(6)],
        "Target": [*NAMES, "Fc_MOUSE", "HCE"],
        "TargetFullName": ["a", "b", "c", "Internal Use Only", "e", "f"],
        "Organism": ["Human"] * 4 + ["Mouse", "Human"],
        "Type": ["Protein", "Protein", "Deprecated", "Protein", "Protein", "Hybridization Control Elution"],
    }
    samples = zip(IDS, ["FLAG"] + ["PASS"] * 5, VALUES.T, strict=True)
    rows = [
        ["^HEADER\n^TABLE_BEGIN"],
        *(["", "", "", key, *cells] for key, cells in analyte_rows.items()),
        ["SampleId", "SampleType", "RowCheck"],
        *([sample, "Sample", flag, "", *values, 70, 80] for sample, flag, values in samples),
    ]
    return write_rows("a.adat", rows)


def test_adat_keeps_only_human_protein_reagents(read_input):
    assert_features(read_input(write_adat(), labels="y.csv"), {"alpha": VALUES[0], "beta": VALUES[1]})
    assert read_for_model(("a.adat",), ("alpha", "Fc_MOUSE"))["Fc_MOUSE"].tolist() == [70] * 6


def test_adat_row_check_warning_names_samples_and_filter(read_input):
    (warning,) = read_input(write_adat(), labels="y.csv").warnings
    assert "flags 1 sample in 'RowCheck'" in warning.message
    assert "'K01'. To exclude such samples, pass --drop-samples 'RowCheck=FLAG'" in warning.message
    cohort = read_input("a.adat", labels="y.csv", drop_samples=["RowCheck=FLAG"])
    assert (list(cohort.features.index), cohort.warnings) == (IDS[1:], ())


def build_block(pattern, values=VALUES):
    return {pattern.format(sample): column for sample, column in zip(IDS, values.T, strict=True)}


OTHER_VALUES = VALUES // 50
#: Each case: the columns, the value kind and the number of leading rows that are analytes.
MATRIX_EXPORTS = {
    "Bracken": (
        {"name": NAMES, "taxonomy_id": [9, 11, 15, 30], "taxonomy_lvl": "S"}
        | build_block("{}_frac", VALUES / VALUES.sum(axis=0))
        | build_block("{}_num"),
        "counts",
        4,
    ),
    "DIA-NN": (
        {"Protein.Group": NAMES, "Protein.Names": "x", "Genes": "y", "N.Sequences": 3} | build_block("{}"),
        "intensities",
        4,
    ),
    "FragPipe": (
        {"Peptide Sequence": NAMES, "Protein": "sp|P1|A", "Protein ID": "P1"}
        | build_block("{} Spectral Count", OTHER_VALUES)
        | build_block("{} Intensity"),
        "intensities",
        4,
    ),
    "Proteome Discoverer": (
        {"Master": ["IsMasterProtein", "Master Protein", "IsMasterProteinCandidate", "None"]}
        | {"Accession": NAMES}
        | build_block("Abundance: F1: {}", OTHER_VALUES)
        | build_block("Abundances (Normalized): F1: {}"),
        "intensities",
        2,
    ),
    "MZmine": (
        {"row ID": NAMES, "row m/z": 100.5, "row retention time": 2.5}
        | build_block("{}.mzML Peak height", OTHER_VALUES)
        | build_block("{}.mzML Peak area"),
        "intensities",
        4,
    ),
    "MetaboLights": (
        {"database_identifier": "CHEBI:1", "metabolite_identification": NAMES, "mass_to_charge": 100.5}
        | {"charge": 1, "taxid": 9606, "database_version": 3, "smallmolecule_abundance_std_error_sub": 0.5}
        | build_block("{}"),
        None,
        4,
    ),
    "MetaboLights, version 1": (
        {"identifier": [f"CHEBI:{number}" for number in range(4)], "unit_id": 1, "description": NAMES}
        | {"chemical_shift": 1.5, "reliability": 2, "smallmolecule_abundance_sub": 0.5}
        | build_block("{}"),
        None,
        4,
    ),
    "Spectronaut": (
        {"PG.ProteinGroups": NAMES, "PG.Genes": list("abcd")}
        | build_block("[1] {}.raw.PG.NrOfPrecursorsIdentified", OTHER_VALUES)
        | build_block("[1] {}.raw.PG.MS2Quantity"),
        "intensities",
        4,
    ),
    "XCMS": (
        {
            "name": NAMES,
            "mz": 100.5,
            "mzmin": 100,
            "mzmax": 101,
            "rt": 7,
            "npeaks": 6,
            "case": 3,
            "control": 3,
        }
        | build_block("{}"),
        "intensities",
        4,
    ),
}


@pytest.mark.parametrize("vendor", MATRIX_EXPORTS)
def test_matrix_export_gives_documented_values(vendor, read_input):
    columns, kind, feature_count = MATRIX_EXPORTS[vendor]
    pd.DataFrame(columns).to_csv("a.tsv", sep="\t", index=False)
    cohort = read_input("a.tsv", labels="y.csv")
    assert_features(cohort, dict(zip(NAMES[:feature_count], VALUES, strict=False)))
    assert cohort.value_types[""].kind == kind


def test_olink_wide_export_has_only_assays_and_study_samples():
    footer_names = ["LOD", "MaxLOD", "Max LOD", "PlateLOD", "Plate LOD", "Lowest quantifiable level", "ULOQ"]
    rows = [
        ["study", "NPX Signature 1.0", *[""] * 7],
        ["NPX data", *[""] * 8],
        ["Panel", *["Olink Target 96"] * 8],
        ["Assay", *NAMES, "Inc Ctrl 1", "Plate ID", "QC Warning", "QC Deviation from median"],
        ["Uniprot ID", *(f"P0{number}" for number in range(4)), "", "", "", "Det Ctrl"],
        ["OlinkID", *(f"OID0{number}" for number in range(4)), *[""] * 4],
        [""] * 9,
        *(
            [sample, *values / 1000, 7.5, "p1", "Pass", 0.1]
            for sample, values in zip(IDS, VALUES.T, strict=True)
        ),
        [""] * 9,
        *([name, *[0.5] * 4, *[""] * 4] for name in footer_names),
        ["Missing Data freq.", *["5%"] * 4, *[""] * 4],
        ["Normalization", *["IPC Normalized"] * 4, *[""] * 4],
    ]
    features = read_for_model((write_rows("a.csv", rows, ";"),), tuple(NAMES))
    assert features.index.tolist() == IDS
    np.testing.assert_allclose(features, VALUES.T / 1000)


@pytest.mark.parametrize("kind", ["mirnas", "isoforms"])
def test_gdc_mirna_files_give_read_counts(kind, read_input):
    """The first sample lacks the last isoform, which is a count of zero."""
    counts = VALUES.copy()
    counts[3, 0] = 0
    for sample, values in zip(IDS, counts.T, strict=True):
        frame = pd.DataFrame({"miRNA_ID": NAMES, "read_count": values, "cross-mapped": list("NYNN")})
        frame.insert(2, "reads_per_million_miRNA_mapped", 1e6 * values / values.sum())
        if kind == "isoforms":
            frame = frame.assign(miRNA_ID="hsa-mir-21", isoform_coords=NAMES)[values > 0]
        frame.to_csv(f"{sample}.{kind}.quantification.txt", sep="\t", index=False)
    cohort = read_input(*(f"{sample}.{kind}.quantification.txt" for sample in IDS), labels="y.csv")
    assert_features(cohort, dict(zip(NAMES, counts, strict=True)))
    assert cohort.value_types[""].kind == "counts"


def test_mat_7_3_text_is_utf_16_and_empty_array_is_skipped(read_input):
    names = ["a\N{MATHEMATICAL BOLD SMALL ALPHA}", "bcd", "c  ", "d  "]
    with h5py.File("a.mat", "w", userblock_size=512) as file:
        file["X"], file["Y"], file["unused"] = VALUES.astype(float), [[0.0, 1.0] * 3], np.uint64([0, 0])
        file["genes"] = np.array([np.frombuffer(name.encode("utf-16-le"), "<u2") for name in names]).T
        file["genes"].attrs["MATLAB_class"], file["unused"].attrs["MATLAB_empty"] = np.bytes_("char"), 1
    with Path("a.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    features = read_input("a.mat", target=None).features
    assert features.to_dict("list") == dict(zip(map(str.strip, names), VALUES.tolist(), strict=True))


def test_progenesis_gives_normalized_abundance(read_input):
    rows = [
        ["", "", "", "Normalised abundance", *[""] * 5, "Raw abundance", *[""] * 5],
        ["", "", "", *["case", "", "", "control", "", ""] * 2],
        ["Compound", "m/z", "Chromatographic peak width (min)", *IDS, *IDS],
        *([name, 100.5, 0.2, *row, *row * 2] for name, row in zip(NAMES, VALUES, strict=True)),
    ]
    cohort = read_input(write_rows("a.csv", rows, ","), labels="y.csv")
    assert_features(cohort, dict(zip(NAMES, VALUES, strict=True)))


def test_mothur_metadata_columns_are_not_features(read_input):
    rows = [[0.03, sample, 4, *values] for sample, values in zip(IDS, VALUES.T, strict=True)]
    name = write_rows("a.shared", [["label", "Group", "numOtus", *NAMES], *rows])
    assert_features(read_input(name, labels="y.csv", target="label"), dict(zip(NAMES, VALUES, strict=True)))


@pytest.mark.parametrize(
    ("header", "value_index"),
    [
        ("Name Length EffectiveLength TPM NumReads", 4),
        ("target_id length eff_length est_counts tpm", 3),
        ("gene_id gene_name est_counts tpm", 2),
        ("gene_id transcript_id(s) length effective_length expected_count TPM FPKM", 4),
        ("transcript_id gene_id length effective_length expected_count TPM FPKM IsoPct", 4),
    ],
)
def test_quantifier_files_give_estimated_counts(header, value_index, read_input):
    columns = header.split()
    for sample, values in zip(IDS, VALUES.T, strict=True):
        frame = pd.DataFrame(7.5, range(4), columns).assign(
            **{columns[0]: NAMES, columns[value_index]: values}
        )
        frame.to_csv(f"{sample}.tsv", sep="\t", index=False)
    cohort = read_input(*(f"{sample}.tsv" for sample in IDS), labels="y.csv")
    assert_features(cohort, dict(zip(NAMES, VALUES, strict=True)))
    assert cohort.value_types[""].kind == "estimated-counts"


@pytest.mark.parametrize("prefix", ["__", ""])
def test_htseq_special_counters_are_not_features(prefix, read_input):
    counters = ["no_feature", "ambiguous", "too_low_aQual", "not_aligned", "alignment_not_unique"]
    files = [
        write_rows(f"{sample}.txt", [*zip(NAMES, values, strict=True), *((prefix + n, 9) for n in counters)])
        for sample, values in zip(IDS, VALUES.T, strict=True)
    ]
    assert_features(read_input(*files, labels="y.csv"), dict(zip(NAMES, VALUES, strict=True)))


def test_cell_ranger_sample_tags_are_not_features(read_input):
    write_rows("matrix.mtx", [["%%MatrixMarket matrix array integer general\n4 6"], *VALUES.T.reshape(-1, 1)])
    write_rows("barcodes.tsv", zip(IDS, strict=True))
    feature_types = ["Gene Expression", "Gene Expression", "Antibody Capture", "Multiplexing Capture"]
    write_rows("features.tsv", zip("abcd", NAMES, feature_types, strict=True))
    assert_features(read_input("matrix.mtx", labels="y.csv"), dict(zip(NAMES[:3], VALUES, strict=False)))


def test_arff_comments_and_instance_weights_are_not_values(read_input):
    header = (
        "@relation r\n@attribute a numeric\n@attribute b real\n@attribute class {x,'5%'} % c\n@data % d\n"
    )
    rows = "1,2,x% note\n3,4,'5%' % it's\n5,6,x, {5}\n{0 7, 2 '5%'}, {0.5}\n{1 8} % {1 9}\n9,1,'5%',{2}\n"
    Path("a.arff").write_text(header + rows)
    cohort = read_input("a.arff", target=None)
    assert cohort.features.to_numpy().tolist() == [[1, 2], [3, 4], [5, 6], [7, 0], [0, 8], [9, 1]]
    assert cohort.labels.tolist() == ["x", "5%"] * 3
    Path("a.arff").write_text(header.replace("real", "relational") + rows)
    with pytest.raises(EnnsError, match="has a relational attribute"):
        read_input("a.arff", target=None)


@pytest.mark.parametrize("row", ["1,low grade,'a, b'", "1 'low grade' 'a, b'", " 1 , low grade , 'a, b' "])
def test_arff_value_with_spaces_needs_no_quotes_between_commas(row, read_input):
    header = (
        "@relation r\n@attribute a real\n@attribute g {low grade,high}\n@attribute class {x,'a, b'}\n@data\n"
    )
    Path("a.arff").write_text(header + f"{row}\n2,high,x\n3,low grade,x\n" * 2)
    cohort = read_input("a.arff", target=None, categorical=("g",))
    assert cohort.features.to_numpy()[:3].tolist() == [[1, 1], [2, 0], [3, 1]]
    assert cohort.labels.tolist() == ["a, b", "x", "x"] * 2


def test_mwtab_factor_takes_precedence_over_additional_data(read_input):
    rows = [
        ["#METABOLOMICS WORKBENCH"],
        *(
            ["SUBJECT_SAMPLE_FACTORS", "-", sample, f"Subject:{label} | Diet:{label}", "Diet=x"]
            for sample, label in zip(IDS, LABELS, strict=True)
        ),
        ["MS_METABOLITE_DATA_START\nSamples", *IDS],
        *([name, *row] for name, row in zip(NAMES, VALUES, strict=True)),
        ["MS_METABOLITE_DATA_END"],
    ]
    for target in ("Subject", "Diet"):
        assert read_input(write_rows("a.txt", rows), target=target).labels.tolist() == LABELS


def test_parquet_range_index_gives_sample_ids(read_input):
    frame = pd.DataFrame(VALUES.T, pd.RangeIndex(101, 113, 2, name="sample"), NAMES)
    frame.assign(label=LABELS).to_parquet("a.parquet")
    features = read_input("a.parquet").features
    assert (list(features.index), list(features)) == (list(map(str, frame.index)), NAMES)


def test_r_integer64_is_read_as_integers(read_input):
    def encode_integers(*numbers):
        return struct.pack(f">{len(numbers)}i", *numbers)

    def encode_string(text):
        return encode_integers(0x40009, len(text)) + text.encode()

    integers = VALUES.T * 10**7
    integers[0, 0] = np.iinfo(np.int64).min
    # An XDR double vector with the attributes dim, dimnames and class.
    content = b"X\n" + encode_integers(2, 0x40000, 0x20300, 0x30E, integers.size)
    content += integers.astype(">i8").tobytes("F")
    names = (encode_integers(16, len(axis)) + b"".join(map(encode_string, axis)) for axis in (IDS, NAMES))
    for name, value in {
        "dim": encode_integers(13, 2, *integers.shape),
        "dimnames": encode_integers(19, 2) + b"".join(names),
        "class": encode_integers(16, 1) + encode_string("integer64"),
    }.items():
        content += encode_integers(0x402, 1) + encode_string(name) + value
    Path("a.rds").write_bytes(content + encode_integers(254))
    expected = np.where(integers < 0, np.nan, integers)
    np.testing.assert_array_equal(read_input("a.rds", labels="y.csv").features, expected)


def test_mat_structs_with_same_fields_must_be_selected(read_input):
    structs = {"train": {"X": VALUES.T, "Y": [0, 1] * 3}, "test": {"X": OTHER_VALUES.T, "Y": [1, 0] * 3}}
    savemat("a.mat", structs)
    with pytest.raises(EnnsError, match=r"matrices 'train\.X', 'test\.X'"):
        read_input("a.mat", target=None)
    cohort = read_input("a.mat", target="train.Y", sheet="train.X")
    np.testing.assert_array_equal(cohort.features, VALUES.T)
    assert cohort.labels.tolist() == ["0", "1"] * 3
