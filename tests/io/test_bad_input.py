"""Test the error messages for malformed files, invalid settings and oversized input."""

import gzip
import re
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from enns_pipeline import EnnsError
from enns_pipeline.io import limits
from enns_pipeline.io.cohort import Cohort
from enns_pipeline.validation.schema import validate_matrix


def replace_cell(table, value, column="g2"):
    return table.assign(**{column: [*table[column][:2], value, *table[column][3:]]})


def edit_line(table, number, edit):
    lines = table.to_csv().splitlines()
    lines[number - 1] = edit(lines[number - 1])
    return "\n".join(lines)


MALFORMED_INPUTS = {
    r"'label' is not in a.csv. Did you mean 'Labels'": lambda t: t.rename(
        columns={"label": "Labels"}
    ).to_csv(),
    r"only one class or value, 'x'": lambda t: t.assign(label="x").to_csv(),
    r"24 different values.*too many to be classes": lambda t: t.assign(label="x" + t.index).to_csv(),
    r"line 4, column 'g2', sample 's3': the value -inf is infinite": lambda t: replace_cell(
        t, -np.inf
    ).to_csv(),
    r"line 4, 'g2', sample 's3': the value 1e\+300 is too large": lambda t: replace_cell(t, 1e300).T.to_csv(),
    r"line 4, column 'g2', sample 's3': '1.2.3' is text.*--missing": lambda t: replace_cell(
        t, "1.2.3"
    ).to_csv(),
    r"line 4, 'g2', sample 's3': 'oops' is text": lambda t: replace_cell(t, "oops").T.to_csv(),
    r"column 'g2'.*'failed' is text": lambda t: replace_cell(t.assign(g2="failed"), 0.5).to_csv(),
    r"column 'g2'.*%' is text": lambda t: t.assign(g2=t.g2.astype(str) + "%").to_csv(),
    r"column 'label'.*'high' is text": lambda t: replace_cell(t.assign(label=t.g1), "high", "label").to_csv(),
    r"line 5 has 33 cells where the table has 32": lambda t: edit_line(t, 5, lambda line: line + ",1"),
    r"line 2 has 31 cells where the table has 32": lambda t: edit_line(
        t, 2, lambda line: line.rpartition(",")[0]
    ),
    r"line 25 has \d+ cells.*truncated": lambda t: t.to_csv()[:-50],
    r"line 2 has 62 cells": lambda t: t.to_csv().replace(".", ","),
    r"cannot be read.*truncated, damaged": lambda t: gzip.compress(t.to_csv().encode())[:-100],
    r"duplicate sample id 's1', in line 2 and line 3": lambda t: t.rename(index={"s2": "s1"}).to_csv(),
    r"duplicate sample id 's1', in sample column 1 and": lambda t: t.rename(index={"s2": "s1"}).T.to_csv(),
    r"line 3 has no sample id": lambda t: t.rename(index={"s2": ""}).to_csv(),
    r"has 'label' 2 times": lambda t: t.rename(columns={"g1": "label"}).to_csv(),
    r"no feature is left": lambda t: t[["label"]].to_csv(),
    r"header but no rows": lambda t: t.iloc[:0].to_csv(),
    r"is empty": lambda t: " \n",
    r"is not text": lambda t: np.random.default_rng(0).bytes(5000),
    r"is a web page": lambda t: "<!DOCTYPE html><title>Not found</title>",
}


@pytest.mark.parametrize("message", MALFORMED_INPUTS)
def test_malformed_input_reports_file_and_location(message, table, enns):
    content = MALFORMED_INPUTS[message](table)
    Path("a.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    result = enns("check", "a.csv", "--target", "label", "--json")
    assert (result.exit_code, result.stdout, result.stderr.count("\n")) == (1, "", 1)
    assert "a.csv" in result.stderr
    assert re.search(message, result.stderr), result.stderr


@pytest.mark.parametrize("suffix", ["parquet", "feather", "xlsx", "h5ad", "mat"])
def test_corrupt_binary_file_error_names_file(suffix, read_input):
    Path(f"a.{suffix}").write_bytes(b"PK\x03\x04 not what it claims to be" * 20)
    with pytest.raises(EnnsError, match=rf"a.{suffix} cannot be read.*copy or export it again"):
        read_input(f"a.{suffix}")


def test_disjoint_ids_error_shows_ids_of_both_files(table, genes, read_input):
    genes.to_csv("x.csv")
    table[["label"]].set_axis(table.index.str.replace("s", "p")).to_csv("y.csv")
    with pytest.raises(EnnsError, match=r"x.csv has no sample ids in common with y.csv.*'p1'.*'s1'"):
        read_input("x.csv", labels="y.csv")


def test_duplicate_sheet_id_raises(table, genes, read_input):
    genes.to_csv("x.csv")
    table[["label"]].iloc[[*range(24), 0]].to_csv("y.csv")
    with pytest.raises(EnnsError, match=r"y.csv: duplicate sample id 's1', in line 2 and line 26"):
        read_input("x.csv", labels="y.csv")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"group": "patent"}, "--group names 'patent'.*Did you mean 'patient'"),
        ({"group": "patient"}, "line 2, column 'patient'.* is empty, but --group"),
        ({"forced": ("g100",)}, "--forced names 'g100'.*Did you mean 'g10'"),
        ({"forced": ("Label",)}, "cannot also be a feature"),
        ({"id_column": "smaple"}, "Did you mean 'sample'"),
        ({"positive_class": "tumor"}, "Did you mean 'tumör'"),
        ({"labels": "tabel.csv"}, "no file .*tabel.csv. Did you mean 'table.csv'"),
        ({"samples_in": "columns"}, "Correct --samples-in"),
        ({"task": "regression"}, "'normal' is text.*--task classification"),
    ],
)
def test_invalid_setting_error_includes_suggestion(settings, message, table, read_table):
    with pytest.raises(EnnsError, match=message):
        read_table(table.assign(patient=[None, *"ab" * 11, "c"]), **settings)


def test_column_limit_is_checked_before_parsing(read_input):
    Path("a.csv").write_text("label" + ",1" * limits.MAX_ROWS_OR_COLUMNS)
    with pytest.raises(EnnsError, match="2,000,001 columns; the limit is 2,000,000"):
        read_input("a.csv")


def test_row_limit_raises(read_input, monkeypatch):
    monkeypatch.setattr(limits, "MAX_ROWS_OR_COLUMNS", 1000)
    Path("a.csv").write_text("label,x\n" + "a,1\n" * 1001)
    with pytest.raises(EnnsError, match="at least 1,001 rows"):
        read_input("a.csv")


def test_decompression_limit_raises(read_input, monkeypatch):
    monkeypatch.setattr(limits, "RATIO_CHECK_MIN_BYTES", 2**20)
    Path("a.csv.gz").write_bytes(gzip.compress(b"0" * 2**22))
    with pytest.raises(EnnsError, match="decompresses to more than the limit"):
        read_input("a.csv.gz")


def test_workbook_dimensions_are_checked_before_loading(read_input):
    with zipfile.ZipFile("a.xlsx", "w") as book:
        references = ("A1", "A1048576", "XFD1", "XFD1048576")
        cells = "".join(f'<c r="{reference}"><v>1</v></c>' for reference in references)
        book.writestr("xl/worksheets/sheet1.xml", f'<dimension ref="A1:XFD1048576"/>{cells}')
    with pytest.raises(EnnsError, match="1,048,576 rows and 16,384 columns"):
        read_input("a.xlsx")


@pytest.mark.parametrize(
    ("corrupt", "message"),
    [
        (lambda X, y: (X.assign(g1=np.inf), y), "infinite"),
        (lambda X, y: (X.assign(g1="text"), y), "not numeric"),
        (lambda X, y: (X.rename(columns={"g1": "g2"}), y), "feature names are empty or repeated"),
        (lambda X, y: (X.rename(index={"s1": "s2"}), y), "sample ids are empty or repeated"),
        (lambda X, y: (X * 0, y), "every feature is constant"),
        (lambda X, y: (X, y[1:]), "label, group or site is missing"),
        (lambda X, y: (X, pd.Series("a", X.index)), "all samples have one value"),
    ],
)
def test_validate_matrix_rejects_invalid_cohort(corrupt, message, table, genes):
    validate_matrix(Cohort(genes, table.label, "classification"))
    with pytest.raises(EnnsError, match=message):
        validate_matrix(Cohort(*corrupt(genes, table.label), "classification"))
