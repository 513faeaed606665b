"""Test messages that name a flag and leave its value to the user.

``test_advice`` covers suggested flags that can be pasted verbatim.
"""

import re
import shlex
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
import rdata
from scipy import io

from enns_pipeline import EnnsError
from enns_pipeline.config import InputSettings
from enns_pipeline.io import limits, reader
from enns_pipeline.io.new_samples import read_new_samples

TEST_DIRECTORY = Path(__file__).parent
LABELED = "a.csv --target label"
JOINED = "a.csv --labels y.csv"
SURVIVAL = "a.csv --target months --event end"
FILES = " ".join(f"s{number}.txt" for number in range(1, 25))
PERSEUS = f"{TEST_DIRECTORY}/exports/perseus/matrix.txt --target Group"
MAXQUANT = f"{TEST_DIRECTORY}/exports/maxquant/proteinGroups.txt --labels {TEST_DIRECTORY}/exports/maxquant"
BRACKEN = f"{TEST_DIRECTORY}/exports/bracken --labels {TEST_DIRECTORY}/exports/bracken/sheet.csv"
EXPERIMENT = f"{TEST_DIRECTORY}/r_files/experiment.rds --target group"
CASES = []


def register_advice(
    message, flags, command=LABELED, rerun_command=None, expected_output=None, message_persists=False
):
    """Register a case in which ``command`` prints ``message``, followed by the names of ``flags``.

    The rerun appends ``flags`` to ``rerun_command`` (default: ``command``). Its output must match
    ``expected_output`` (default: the reference digest), and omit ``message`` unless ``message_persists``.
    """

    def register_case(write_input):
        case = (
            write_input,
            command,
            message,
            flags,
            rerun_command or command,
            expected_output,
            message_persists,
        )
        CASES.append(pytest.param(*case, id=f"{write_input.__name__}: {flags or message}"))
        return write_input

    return register_case


def get_genes(table):
    return table.drop(columns="label")


def make_counts(table):
    return (50 * np.exp(get_genes(table))).round().assign(label=table.label)


def make_intensities(table):
    return (1e4 * np.exp(get_genes(table))).assign(label=table.label)


def melt_table(table):
    return table.reset_index().melt(["sample", "label"], var_name="gene")


def write_survival_table(table, statuses):
    get_genes(table).assign(months=np.arange(24) * 7 % 24 + 1.5, end=statuses).to_csv("a.csv")


# Target and samples


@register_advice("No target is named", "--target label", "a.csv")
@register_advice("would be a sample", "--samples-in rows", f"{LABELED} --samples-in columns", LABELED)
@register_advice("--task says whether", "--task classification", f"{LABELED} --categorical label", LABELED)
@register_advice("Leave it out, or pass", "", f"{LABELED} --adjust ancestry", LABELED)
def write_plain_table(table):
    table.to_csv("a.csv")


@register_advice("is not in a.csv", "--labels y.csv")
def write_unlabeled_matrix(table):
    get_genes(table).to_csv("a.csv")


@register_advice("Pass --task", "--task regression", expected_output="Target.*regression")
@register_advice("Pass --task", "--task count", expected_output="Target.*count")
@register_advice(
    "needs two classes",
    "--keep-samples label=0,1",
    f"{LABELED} --positive-class 1",
    expected_output="Samples 16",
)
@register_advice(
    "must name each", "--drop-samples label=2", f"{LABELED} --class-order 0,1", expected_output="Samples 16"
)
def write_three_integer_labels(table):
    table.assign(label=[0, 1, 2] * 8).to_csv("a.csv")


@register_advice("is the same for all", "", f"{LABELED} --group ward", LABELED)
def write_constant_group(table):
    table.assign(ward="A").to_csv("a.csv")


@register_advice(
    "the limit is", "--keep-samples ward=w*", f"{LABELED} --subgroups ward", expected_output="Samples 24"
)
def write_too_many_subgroups(table):
    extra_samples = table.rename(index="x{}".format).assign(
        ward=[f"v{number}" for number in range(24)], g1=1, g2=2
    )
    pd.concat([table.assign(ward="w" + table.index), extra_samples]).to_csv("a.csv")


@register_advice(
    "Survival needs", "--event end", "a.csv --target months --task survival", expected_output="survival"
)
@register_advice(
    "both name", "--target months", "a.csv --target end --event end", "a.csv --event end", "survival"
)
def write_time_and_event(table):
    write_survival_table(table, [0, 1] * 12)


@register_advice(
    "it is not clear which", "--event-value A", SURVIVAL, expected_output=r"event is 'A' \(12 samples"
)
def write_unrecognized_event_codes(table):
    write_survival_table(table, ["A", "B"] * 12)


@register_advice(
    "does not mean censored", "--event-value 0", SURVIVAL, expected_output=r"event is '0' \(21 samples"
)
def write_inverted_event_codes(table):
    write_survival_table(table, [1] * 3 + [0] * 21)


@register_advice(
    "means censored", "--competing-event 2", f"{SURVIVAL} --event-value 1", expected_output="'2' competes"
)
def write_competing_event(table):
    write_survival_table(table, [3, 1, 2] * 8)


@register_advice("The barcodes show", "--exact-ids")
def write_barcode_ids(table):
    table.set_axis([f"TCGA-AB-{number // 2:04}-0{number % 2 + 1}A" for number in range(24)]).to_csv("a.csv")


# Sample IDs


@register_advice(
    "no sample ids in common",
    "--labels-id-column tube",
    f"{JOINED} --target label --labels-id-column x",
    f"{JOINED} --target label",
)
def write_sheet_with_unrelated_ids(table):
    get_genes(table).to_csv("a.csv")
    table[["label"]].rename_axis("tube").assign(x="k" + table.g1.astype(str)).to_csv("y.csv")


@register_advice("has no sample ids", "--labels-id-column x", f"{JOINED} --target label")
def write_sheet_with_float_ids(table):
    ids = pd.Index(np.arange(24) + 10.5, name="x")
    get_genes(table).set_axis(ids.rename(None)).to_csv("a.csv")
    table[["label"]].set_axis(ids).reset_index().iloc[:, ::-1].to_csv("y.csv", index=False)


@register_advice(
    "If the numbers in the header are samples", "--samples-in columns", JOINED, expected_output="Samples 4 "
)
def write_numeric_header_ids(table):
    get_genes(table)[:4].set_axis(range(1, 5)).T.rename_axis("x").to_csv("a.csv")
    pd.DataFrame({"sample": range(1, 49), "label": [*table.label] * 2}).to_csv("y.csv", index=False)


@register_advice("duplicate sample id", "--group sample", expected_output="Samples 24")
def write_duplicate_patient(table):
    table.rename(index={"s3": "s1"}).to_csv("a.csv")


@register_advice(
    "Name ids that tell them apart",
    "--labels-id-column tube",
    f"{JOINED} --target label --labels-id-column sample",
    f"{JOINED} --target label",
)
def write_sheet_with_duplicate_id(table):
    get_genes(table).assign(tube=table.index + "t").to_csv("a.csv")
    table[["label"]].assign(tube=table.index + "t").rename(index={"s2": "s1"}).to_csv("y.csv")


# Table layout


@register_advice("cells where the table", "--header-line 6")
def write_ragged_preamble(table):
    Path("a.csv").write_text(f"{table[:3].to_csv().replace('g', 'h')}1,2\n{table.to_csv()}", encoding="utf-8")


@register_advice(
    "Set --delimiter", "--delimiter semicolon", f"{LABELED} --delimiter comma", LABELED, "Samples 24"
)
def write_comma_in_id(table):
    ids = [f"{name},left" if number == 7 else name for number, name in enumerate(table.index)]
    table.set_axis(pd.Index(ids, name="sample")).to_csv("a.csv", sep=";")


@register_advice("has no header at line", "--header-line 1", f"{LABELED} --header-line 99", LABELED)
@register_advice(
    "has no row 99", "--header-line 1", "a.xlsx --target label --header-line 99", "a.xlsx --target label"
)
@register_advice(
    "has no header at line", "--labels-header-line 1", f"{JOINED} --labels-header-line 99", JOINED
)
def write_csv_and_workbook(table):
    table.to_csv("a.csv")
    table.to_excel("a.xlsx")


@register_advice(
    "are the sample sheet",
    "--covariates Weight",
    PERSEUS,
    expected_output="Features 13",
    message_persists=True,
)
@register_advice(
    "chooses among",
    "--value-column Intensity",
    f"{MAXQUANT}/sheet.csv",
    expected_output="columns 'Intensity",
    message_persists=True,
)
@register_advice(
    "another block",
    "",
    f"{MAXQUANT}/sheet_lfq.csv --value-column Intensity",
    f"{MAXQUANT}/sheet_lfq.csv",
    "Samples 12",
)
@register_advice(
    "chooses another",
    "--value-column added_reads",
    BRACKEN,
    expected_output="of 'added_reads'",
    message_persists=True,
)
@register_advice("has no assay", "--sheet twice", f"{EXPERIMENT} --sheet x", EXPERIMENT, "'twice'")
@register_advice(
    "--values says",
    "--transform none",
    f"{BRACKEN} --values logged",
    expected_output="control.{0,40} Preprocessing",
    message_persists=True,
)
def use_vendor_export(table):
    pass


@register_advice(
    "cannot be inferred from",
    "--sample-column a --feature-column b",
    f"{LABELED} --shape long --sample-column a --feature-column a",
    f"{LABELED} --shape long",
)
def write_long_table_with_generic_names(table):
    melt_table(table).rename(columns={"sample": "a", "gene": "b"}).to_csv("a.csv", index=False)


@register_advice("Name its measurement", "--value-column left")
def write_two_value_columns(table):
    melt_table(table).rename(columns={"value": "left"}).assign(right=np.arange(720) ** 0.5).to_csv(
        "a.csv", index=False
    )


@register_advice("constant or empty", "--value-column left")
def write_empty_value_column(table):
    long_table = melt_table(table).rename(columns={"value": "left"})
    blank = long_table[:30].assign(
        sample="blank", label=None, gene=get_genes(table).columns, value=np.arange(30) + 0.5
    )
    pd.concat([long_table, blank]).to_csv("a.csv", index=False)


@register_advice(
    "Few samples have",
    "--feature-column gene",
    f"{LABELED} --sample-column sample --feature-column gene --feature-column tube",
    f"{LABELED} --sample-column sample",
)
def write_features_split_by_tube(table):
    long_table = melt_table(table)
    long_table.assign(tube=[f"t{row % 24 // 2}" for row in range(720)]).to_csv("a.csv", index=False)


@register_advice(
    "'failed' is text where", "--missing failed", f"{FILES} --labels y.csv", expected_output="Features 30"
)
def write_text_in_sample_file(table):
    for sample, values in get_genes(table).assign(g1=["failed", *table.g1[1:]]).iterrows():
        values.rename("value").to_csv(f"{sample}.txt")


# Formats


@register_advice("not UTF-8 throughout", "--encoding cp1251", expected_output="'норма' 12")
def write_cp1251_table(table):
    table.assign(label=["норма", "опухоль"] * 12).to_csv("a.csv", encoding="cp1251")


@register_advice("If letters look wrong", "--encoding mac_roman")
@register_advice("is not valid", "--encoding mac_roman", f"{LABELED} --encoding ascii", LABELED)
def write_mac_roman_table(table):
    table.to_csv("a.csv", encoding="mac_roman")


@register_advice("holds the matrices", "--sheet raw", "a.mat --target Y", expected_output="matrix 'raw'")
def write_mat_with_two_matrices(table):
    io.savemat("a.mat", {"raw": get_genes(table).to_numpy(), "other": np.eye(3), "Y": [0, 1] * 12})


@register_advice(
    "no vector of labels identifies", "--samples-in rows", "a.mat --target Y", expected_output="Samples 24"
)
def write_square_matrix(table):
    io.savemat("a.mat", {"X": get_genes(table).to_numpy()[:, :24], "Y": [0, 1] * 12})


@register_advice(
    "has no matrix", "--sheet raw_counts", "a.h5ad --target label --sheet x", "a.h5ad --target label"
)
def write_anndata_layer(table):
    data = anndata.AnnData(
        0 * get_genes(table), obs=table[["label"]], layers={"raw_counts": get_genes(table)}
    )
    data.write_h5ad("a.h5ad")


@register_advice("holds only labels", "--labels a.cls", "a.cls", "a.csv")
def write_cls_labels(table):
    get_genes(table).to_csv("a.csv")
    Path("a.cls").write_text("24 2 1\n# normal tumör\n" + " ".join("01" * 12), encoding="utf-8")


@register_advice("holds no values", "--labels series.txt", "series.txt --target label", LABELED)
@register_advice("without a whole block", "--labels study.txt", "study.txt --target label", LABELED)
def write_metadata_only_studies(table):
    get_genes(table).to_csv("a.csv")
    rows = [
        ["!Sample_geo_accession", *table.index],
        ["!Sample_characteristics_ch1", *("label: " + table.label)],
    ]
    rows += [["!series_matrix_table_begin"], ["ID_REF", *table.index], ["!series_matrix_table_end"]]
    Path("series.txt").write_text("\n".join(map("\t".join, rows)), encoding="utf-8")
    factors = "SUBJECT_SAMPLE_FACTORS\t-\t" + table.index + "\tlabel:" + table.label
    Path("study.txt").write_text("\n".join(["#METABOLOMICS WORKBENCH", *factors, "#END"]), encoding="utf-8")


# Value types


@register_advice(
    "If zero means",
    "--zero-as-missing",
    f"{LABELED} --transform log",
    expected_output="Zeros were read as missing",
)
def write_zeros_as_missing(table):
    make_intensities(table).assign(g1=[0, 500, 600] * 8, g2=[0, 700, 0, 900, 800, 0] * 4).to_csv("a.csv")


@register_advice(
    "If a blank means", "--blank-as-zero", expected_output="Read 24 missing measurements as zero"
)
def write_blanks_as_zeros(table):
    make_counts(table).assign(g1=[None, 5, None, 6, 4, None] * 4, g2=[None, 7, None, 9, 8, None] * 4).to_csv(
        "a.csv"
    )


@register_advice(
    "look like raw counts", "--transform log-cpm", f"{LABELED} --transform none", LABELED, "per million"
)
@register_advice(
    "--values corrects this", "--values intensities", expected_output="are intensities, as --values says"
)
@register_advice(
    "Leave it out, or pass",
    "--values genotypes",
    f"{LABELED} --adjust ancestry",
    expected_output="for ancestry",
)
def write_counts(table):
    make_counts(table).to_csv("a.csv")


@register_advice(
    "skewed like raw", "--transform log", f"{LABELED} --transform none", LABELED, r"log2\(x \+ 1"
)
def write_skewed_values(table):
    (get_genes(make_intensities(table)) ** 2 / 1e4).assign(label=table.label).to_csv("a.csv")


@register_advice(
    "has negative values", "--values logged", f"{LABELED} --values counts", LABELED, "as they are"
)
@register_advice(
    "has negative values", "--covariates g1", f"{LABELED} --values counts", expected_output="Features 30"
)
@register_advice(
    "has negative values", "--drop g1", f"{LABELED} --values counts", expected_output="Features 29"
)
@register_advice(
    "needs values of zero or more",
    "--covariates g1",
    f"{LABELED} --transform log",
    expected_output="Features 30",
)
def write_signed_column(table):
    make_counts(table).assign(g1=table.g1).to_csv("a.csv")


@register_advice("Tests and fits leave", "--keep-bad-samples", expected_output="used like the others")
def write_empty_sample(table):
    get_genes(make_counts(table)).mul([0, *[1] * 23], axis=0).assign(label=table.label).to_csv("a.csv")


@register_advice("lies far from all", "--missing -777", expected_output="Samples 23")
def write_sentinel_in_target(table):
    table.assign(label=[-777, *np.arange(23) / 7]).to_csv("a.csv")


@register_advice(
    "no sample ids in common",
    "--labels-id-column sample",
    f"{JOINED} --target label --labels-id-column label",
    f"{JOINED} --target label",
)
@register_advice(
    "no sample ids in common",
    "--id-column sample",
    f"{JOINED} --target label --id-column g1",
    f"{JOINED} --target label",
)
def write_ids_in_sample_column(table):
    get_genes(table).to_csv("a.csv")


@register_advice("Pass --cls-order gsea", "--cls-order genepattern", "a.gct", expected_output="Samples 24")
def write_ambiguous_cls_order(table):
    rows = get_genes(table).T.rename_axis("Name")
    rows.insert(0, "Description", "na")
    Path("a.gct").write_text("#1.2\n30\t24\n" + rows.to_csv(sep="\t"))
    Path("a.cls").write_text("24 2 1\n# normal tumour\n" + " ".join("10" * 12) + "\n")


@register_advice("every feature is constant", "--drop g0", f"{LABELED} --drop g*", LABELED, "Samples 24")
def write_constant_columns(table):
    table.assign(p1=0.5, p2=1.5, p3=2.5).to_csv("a.csv")


@register_advice(
    "holds the tables",
    "--sheet genes",
    "a.rda --target label --labels-sheet sheet",
    expected_output="Samples 24",
)
def write_rda_with_two_matrices(table):
    tables = {"genes": get_genes(table), "twice": 2 * get_genes(table), "sheet": table[["label"]]}
    # rdata cannot write the str dtype of pandas 3.
    tables["sheet"] = tables["sheet"].astype(object)
    for frame in tables.values():
        frame.index, frame.columns = frame.index.astype(object), frame.columns.astype(object)
    rdata.write_rda("a.rda", tables)


@pytest.mark.parametrize(
    ("write_input", "command", "message", "flags", "rerun_command", "expected_output", "message_persists"),
    CASES,
)
def test_named_flag_reads_input_correctly(
    write_input,
    command,
    message,
    flags,
    rerun_command,
    expected_output,
    message_persists,
    table,
    reference_cohort,
    enns,
):
    table[["label"]].to_csv("y.csv")
    write_input(table)
    first_output = " ".join(enns("check", *command.split()).output.split())
    assert message in first_output
    for flag in re.findall(r"--[a-z-]+", flags):
        assert flag in first_output[max(first_output.index(message) - 20, 0) :][:700]
    result = enns("check", *rerun_command.split(), *shlex.split(flags))
    assert result.exit_code == 0, result.output
    output = " ".join(result.output.split())
    assert message_persists or message not in output
    assert re.search(expected_output or reference_cohort.digest[:8], output), output


def test_row_limit_error_suggests_long_shape(table, reference_cohort, follow_advice, monkeypatch):
    monkeypatch.setattr(limits, "MAX_ROWS_OR_COLUMNS", 100)
    melt_table(table).to_csv("a.csv", index=False)
    assert follow_advice(*LABELED.split(), after="long table, pass")["digest"] == reference_cohort.digest


def test_sample_limit_error_suggests_keep_samples(table, enns, check_json, monkeypatch):
    monkeypatch.setattr(reader, "MAX_SAMPLES", 20)
    table.to_csv("a.csv")
    assert "keep fewer with --keep-samples" in enns("check", *LABELED.split()).stderr
    assert check_json(*LABELED.split(), "--keep-samples", "sample=s1*")["n_samples"] == 11


def read_labeled_samples(cohort, **flags):
    return read_new_samples(InputSettings(files=("a.csv",), **flags), Path(), cohort.layout, labeled=True)


def test_unknown_class_error_suggests_drop_samples_and_map_label(table, reference_cohort):
    table.assign(label=["it's, new", *table.label[1:]]).to_csv("a.csv")
    with pytest.raises(EnnsError, match="pass --drop-samples") as error_info:
        read_labeled_samples(reference_cohort)
    rule = shlex.split(re.search(r"--drop-samples ('.*?')\. ", str(error_info.value))[1])
    assert (
        read_labeled_samples(reference_cohort, drop_samples=rule).labels.tolist() == table.label[1:].tolist()
    )
    table.assign(label=["well", *table.label[1:]]).to_csv("a.csv")
    with pytest.raises(EnnsError, match="--map-label OLD=NEW"):
        read_labeled_samples(reference_cohort)
    assert (
        read_labeled_samples(reference_cohort, map_label=["well=normal"]).labels.tolist()
        == table.label.tolist()
    )


def test_missing_event_column_error_suggests_event_flag(table, read_input):
    write_survival_table(table, [0, 1] * 12)
    cohort = read_input("a.csv", target="months", event="end")
    pd.read_csv("a.csv").rename(columns={"end": "vital"}).to_csv("a.csv", index=False)
    with pytest.raises(EnnsError, match="Name it with --event"):
        read_labeled_samples(cohort)
    assert read_labeled_samples(cohort, event="vital").events.tolist() == cohort.events.tolist()
