"""Test that the flags suggested by a message, pasted verbatim, make the input read correctly."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

EXPORTS = Path(__file__).with_name("exports")
LABELED = "a.csv --target label"
JOINED = "a.csv --labels y.csv"
FILES = " ".join(f"s{number}.txt" for number in range(1, 25))
CASES = []


def register_advice(prefix, command=LABELED, **expected):
    """Register a case whose suggested flags follow the pattern ``prefix`` in the output of ``command``.

    ``expected`` holds JSON fields of the rerun, and defaults to the digest of the reference cohort.
    """

    def register_case(write_input):
        CASES.append(
            pytest.param(write_input, command, prefix, expected, id=f"{write_input.__name__}: {prefix}")
        )
        return write_input

    return register_case


def append_rows(table, **columns):
    extra_rows = table[: len(next(iter(columns.values())))].rename(index="x{}".format)
    return pd.concat([table, extra_rows.assign(**columns)])


def melt_table(table):
    return table.reset_index().melt(["sample", "label"], var_name="gene")


def duplicate_samples(table, id_templates):
    genes = table.drop(columns="label")
    return pd.concat(
        (genes + offset).rename(index=template.format)
        for offset, template in zip((-1, 1), id_templates, strict=True)
    )


@register_advice("To leave it out, pass")
def write_singleton_class(table):
    append_rows(table, label=["Crohn's disease, " + "very " * 12 + "rare"]).to_csv("a.csv")


@register_advice("To leave it out, pass")
def write_small_class(table):
    append_rows(table, label=["other"] * 2).to_csv("a.csv")


@register_advice("To leave it out, pass")
def write_missing_sample_id(table):
    append_rows(table, label=["normal"]).rename(index={"xs1": ""}).to_csv("a.csv")


@register_advice("such samples out, pass", f"{LABELED} --group ward")
def write_missing_group(table):
    append_rows(table.assign(ward=np.arange(24) // 2), ward=[None]).to_csv("a.csv")


@register_advice("such samples out, pass", "a.csv --target n --task count", n_samples=24)
def write_negative_count(table):
    append_rows(table.assign(n=np.arange(24) % 5), n=[-1]).to_csv("a.csv")


@register_advice("If it holds classes, pass", f"{LABELED} --task regression")
def write_class_labels(table):
    table.to_csv("a.csv")


@register_advice("For a quantity, pass", task="regression")
def write_paired_labels(table):
    table.assign(label=[sign * pair for pair in range(1, 13) for sign in (-1, 1)]).to_csv("a.csv")


@register_advice("Choose another target, or pass", f"{LABELED} --task classification", task="regression")
def write_continuous_target(table):
    table.assign(label=np.arange(24) / 7).to_csv("a.csv")


@register_advice("If it means 'not measured', pass", n_samples=24, n_features=30)
def write_infinite_value(table):
    table.assign(g1=[-np.inf, *table.g1[1:]]).to_csv("a.csv")


@register_advice("If it means 'not measured', pass", n_samples=24, n_features=30)
def write_float32_overflow(table):
    table.assign(g1=[1.25e300, *table.g1[1:]]).to_csv("a.csv")


@register_advice("'not measured', pass", n_features=30)
@register_advice("To leave it out, pass", n_features=29)
def write_text_in_numeric_column(table):
    table.assign(g1=["didn't run", *table.g1[1:]]).to_csv("a.csv")


@register_advice("technical replicates, pass")
def write_duplicate_row_ids(table):
    duplicate_samples(table, ["{}", "{}"]).join(table.label).to_csv("a.csv")


@register_advice("technical replicates, pass", JOINED)
def write_duplicate_column_ids(table):
    duplicate_samples(table, ["{}", "{}"]).T.to_csv("a.csv")


@register_advice("technical replicates, pass", JOINED)
def write_sheet_with_duplicate_id(table):
    table.drop(columns="label").to_csv("a.csv")
    table[["label"]].iloc[[*range(24), 0]].to_csv("y.csv")


@register_advice(
    "If it distinguishes samples, pass",
    f"{LABELED} --sample-column sample --feature-column gene",
    n_samples=48,
)
@register_advice("each row is a sample, pass", f"{LABELED} --shape long --group sample", n_samples=720)
def write_label_varying_by_feature(table):
    long_table = melt_table(table)
    long_table.assign(label=np.where(long_table.index < 360, "early", "late")).to_csv("a.csv", index=False)


@register_advice("technical replicates, pass")
def write_long_table_with_replicates(table):
    long_table = melt_table(table)
    pd.concat(long_table.assign(value=long_table.value + step) for step in (-1, 1)).to_csv(
        "a.csv", index=False
    )


@register_advice("repeats of one sample, pass", JOINED, n_samples=48, warnings=[])
def write_replicates_of_sheet_samples(table):
    duplicate_samples(table, ["{}_a", "{}_b"]).T.to_csv("a.csv")


@register_advice("distinguishes them, so pass", f"{LABELED} --sample-column who --feature-column gene")
def write_label_varying_within_subject(table):
    long_table = melt_table(table)
    long_table["who"] = "p" + ((long_table.pop("sample").str[1:].astype(int) - 1) // 2).astype(str)
    long_table.to_csv("a.csv", index=False)


@register_advice(
    "distinguishes features, pass",
    f"{EXPORTS}/skyline/transitions.csv --labels {EXPORTS}/skyline/sheet.csv",
    n_samples=6,
    n_features=4,
)
@register_advice(
    "strata of a total .*?\\. ",
    f"{EXPORTS}/humann/pathabundance.tsv --labels {EXPORTS}/humann/sheet.csv",
    n_features=21,
)
def use_vendor_export(table):
    pass


@register_advice("pass its name as in")
def write_multiple_tables(table):
    uncorrected = table.assign(g1=0.5)
    Path("a.csv").write_text(
        f"Results\n{uncorrected.to_csv()}\nCorrected\n{table.to_csv()}", encoding="utf-8"
    )


def write_workbook(**sheets):
    with pd.ExcelWriter("a.xlsx") as book:
        for name, frame in sheets.items():
            frame.to_excel(book, sheet_name=name)


@register_advice("pass its name as in", "a.xlsx --target label")
def write_alternative_worksheet(table):
    write_workbook(OrigScale=table.assign(g1=0.5), Scaled=table)


@register_advice("what to read, as in", "a.xlsx --target label")
def write_two_matrix_worksheets(table):
    write_workbook(one=table, two=table[:20])


@register_advice("what to read, as in", "a.xlsx --target label")
def write_separate_label_worksheet(table):
    write_workbook(samples=table[["label"]], values=table.drop(columns="label"))


@register_advice("what to read, as in", "a.csv --labels a.xlsx --target label")
def write_two_sample_sheets(table):
    table.drop(columns="label").to_csv("a.csv")
    write_workbook(one=table[["label"]], two=table[["label"]])


@register_advice("the value column, as in", f"{FILES} --labels y.csv")
def write_unknown_vendor_files(table):
    for sample, values in table.drop(columns="label").iterrows():
        pd.DataFrame({"score": values, "error": 0.5}).to_csv(f"{sample}.txt")


@register_advice("name each as in", n_features=31)
def write_feature_with_id_name(table):
    table.assign(index=np.arange(24) ** 2 % 7).to_csv("a.csv")


@register_advice("Pass", f"{LABELED} --n-features 31")
@register_advice("Pass", f"{LABELED} --n-features 1 --forced g1 --forced g2")
def write_table_for_invalid_panel_size(table):
    table.to_csv("a.csv")


@register_advice("did not find, pass", f"{FILES} --labels y.csv", n_features=30)
def write_files_omitting_undetected_features(table):
    table.loc["s1", "g1"] = 0
    for sample, values in table.drop(columns="label").iterrows():
        values[values != 0].rename("count").to_csv(f"{sample}.txt")


@register_advice("If it is a matrix, pass", n_samples=720)
def write_long_table_with_two_value_columns(table):
    long_table = melt_table(table).rename(columns={"value": "left"})
    long_table.assign(right=long_table.left * 2).rename(columns={"sample": "specimen name"}).to_csv(
        "a.csv", index=False
    )


@register_advice("Pass", "a.csv --target os_months", task="survival")
def write_time_and_status(table):
    table.drop(columns="label").assign(os_months=np.arange(24) * 1.5 + 1, dead=[0, 1] * 12).to_csv("a.csv")


@register_advice("blanks, standards or QC samples \\(", n_samples=26)
def write_control_samples(table):
    append_rows(table, label=["QC"] * 2).to_csv("a.csv")


@register_advice("Pass", JOINED, n_samples=24, n_features=24)
def write_ids_on_both_axes(table):
    numbers = pd.Index(range(101, 125), name="id")
    table.iloc[:, 1:25].set_axis(numbers).set_axis(numbers, axis=1).to_csv("a.csv")
    table[["label"]].set_axis(numbers).to_csv("y.csv")


@register_advice("Pass", n_features=30)
def write_ambiguous_decimal_separator(table):
    counts = (table.drop(columns="label").abs() * 900).round().map("{:,.0f}".format)
    counts.assign(label=table.label).to_csv("a.csv", sep="\t")


@register_advice("[Pp]ass", "a.soft --target group", n_samples=12)
def write_series_with_two_platforms(table):
    lines = ["^SERIES = GSE1"]
    for number, (sample, row) in enumerate(table.iterrows()):
        lines += [f"^SAMPLE = {sample}", f"!Sample_platform_id = GPL{number // 12}"]
        lines += [f"!Sample_characteristics_ch1 = group: {row.label}", "!sample_table_begin", "ID_REF\tVALUE"]
        lines += [*(f"{gene}\t{value}" for gene, value in row[1:].items()), "!sample_table_end"]
    Path("a.soft").write_text("\n".join(lines), encoding="utf-8")


@register_advice("leave it out with")
def write_separating_column(table):
    table.assign(stage=np.arange(24) % 2 * (1 + np.arange(24) ** 4 / 100)).to_csv("a.csv")


@register_advice("learn from them, or", n_samples=23)
@register_advice("like the others. Pass", f"{LABELED} --keep-bad-samples", n_samples=23)
def write_empty_sample(table):
    table.iloc[0, 1:] = np.nan
    table.to_csv("a.csv")


@register_advice("such samples out with", n_samples=23)
def write_target_outlier(table):
    table.assign(label=[999, *np.arange(23) / 7]).to_csv("a.csv")


@register_advice("To leave it out, pass", f"{LABELED} --group ward", n_samples=24)
def write_single_group_class(table):
    append_rows(table.assign(ward=np.arange(24) // 2), label=["other"] * 2, ward=[50] * 2).to_csv("a.csv")


@register_advice("the others compete, pass", "a.csv --target months --event end", n_events=8)
def write_competing_event(table):
    statuses = ["alive", "relapse", "died at home"] * 8
    table.drop(columns="label").assign(months=np.arange(24) + 1.5, end=statuses).to_csv("a.csv")


@register_advice("another table, pass")
def write_adjacent_standard_curve(table):
    curve = pd.DataFrame({"": "", "Standard": list("ABC"), "Conc": [1.5, 3, 6], "OD": 0.2}, table.index[:3])
    table.join(curve).to_csv("a.csv")


@register_advice("their header, pass", JOINED)
def write_stacked_tables(table):
    genes = table.drop(columns="label")
    calibration = genes[:2].rename(index="lot{}".format, columns="volt{}".format)
    Path("a.csv").write_text(calibration.to_csv() + genes.to_csv(), encoding="utf-8")


@pytest.mark.parametrize(("write_input", "command", "prefix", "expected"), CASES)
def test_suggested_flags_read_input_correctly(
    write_input, command, prefix, expected, table, reference_cohort, enns
):
    table[["label"]].to_csv("y.csv")
    write_input(table)
    output = enns("check", *command.split()).output
    flags = re.search(
        rf"{prefix}((?: ?--[a-z-]+(?: '(?:[^']|'\\'')*'(?!\\)| \d+| (?:classification|rows|comma))?)+)",
        output,
    )
    assert flags, output
    # The advice replaces the value of a single-valued flag that was given.
    for flag in {"--task", "--shape", "--n-features"}.intersection(flags[1].split()):
        command = re.sub(rf"{flag} \S+", "", command)
    result = enns("check", *command.split(), *shlex.split(flags[1]), "--json")
    assert result.exit_code == 0, result.stderr
    actual = json.loads(result.stdout)
    actual["warnings"] = [
        warning for warning in actual["warnings"] if warning["check"] == "no_duplicate_samples"
    ]
    expected = expected or {"digest": reference_cohort.digest}
    assert {key: actual[key] for key in expected} == expected, result.stderr


def test_layout_error_shows_table_preview(table, reference_cohort, enns, check_json):
    keys = [",".join(f"key{32 * row + number}" for number in range(32)) for row in range(6)]
    preamble = "".join(f"{row}\n{','.join(['1'] * 32)}\n" for row in keys)
    Path("a.csv").write_text(preamble + table.to_csv(), encoding="utf-8")
    message = enns("check", "a.csv", "--target", "label").stderr
    assert "the header [key0 | key1 | key2 | key3 | key4 | key5]; line 2 [1 | 1" in message
    assert "--header-line" in message
    assert (
        check_json("a.csv", "--target", "label", "--header-line", "13")["digest"] == reference_cohort.digest
    )


@pytest.mark.parametrize(
    ("modify_table", "flags", "message"),
    [
        (lambda table: table.assign(label=["a"] * 23 + ["b"]), "", "Class 'b' has a single sample"),
        (lambda table: table.assign(ward=table.label), "--site ward", "is confounded with the site"),
        (lambda table: table, "--horizon 5", "needs --event"),
        (
            lambda table: table[["label"]].assign(g=[1, *[0] * 23]),
            "",
            r"outside fold \d\. No feature is left",
        ),
    ],
)
def test_check_rejects_input_that_run_rejects(modify_table, flags, message, table, enns):
    modify_table(table).to_csv("a.csv")
    result = enns("check", *LABELED.split(), *flags.split())
    assert result.exit_code == 1
    assert re.search(message, result.stderr), result.stderr
