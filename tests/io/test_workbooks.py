"""Test several sheets of one workbook, and stray cells far from its table."""

import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from enns_pipeline.config import InputSettings
from enns_pipeline.io.new_samples import build_new_sample_settings, read_new_samples
from enns_pipeline.io.spec import load_settings
from enns_pipeline.utils.exceptions import EnnsError

from .sheet_writers import WRITERS


def write_workbook(**sheets):
    with pd.ExcelWriter("a.xlsx") as writer:
        for name, frame in sheets.items():
            frame.to_excel(writer, sheet_name=name)


def test_sheets_are_joined_by_sample_id(table, genes, check_json):
    write_workbook(Left=genes, Right=2 * genes[::-1], Unused=genes)
    table[["label"]].to_csv("labels.csv")
    arguments = ("--labels", "labels.csv", "--target", "label", "--sheet", "Left", "--sheet", "Right")
    summary = check_json("a.xlsx", *arguments)
    assert (summary["n_samples"], summary["n_features"]) == (24, 60)


def test_sheets_with_different_samples_are_concatenated(table, read_input, reference_cohort):
    write_workbook(First=table[:12], Second=table[12:])
    assert read_input("a.xlsx", sheet=("First", "Second")).digest == reference_cohort.digest


def test_text_file_beside_several_sheets_is_read_once(table, genes, read_input):
    write_workbook(Left=genes, Right=2 * genes)
    table.to_csv("b.csv")
    assert read_input("a.xlsx", "b.csv", sheet=("Left", "Right")).sources == ("Left", "Right", "b")


@pytest.mark.parametrize("flags", [{}, {"sheet": ["right", "left"]}])
def test_new_samples_match_sheets_by_name(flags, table, genes, read_input):
    write_workbook(Left=table, Right=2 * genes)
    cohort = read_input("a.xlsx", sheet=("Left", "Right"))
    settings = build_new_sample_settings(InputSettings(sheet=("Left", "Right")), ["a.xlsx"], flags)
    new_samples = read_new_samples(settings, Path.cwd(), cohort.layout, labeled=False)
    pd.testing.assert_frame_equal(new_samples.features, cohort.features)
    np.testing.assert_allclose(new_samples.features["Right:g1"], 2 * genes["g1"])


@pytest.mark.parametrize(("text", "expected"), [("Left", "Left"), ("[Left]", "Left"), ("[A, B]", ["A", "B"])])
def test_single_sheet_is_stored_as_a_string(text, expected):
    Path("cohort.yaml").write_text(f"files: a.xlsx\nsheet: {text}\n")
    assert load_settings(Path.cwd()).model_dump(mode="json")["sheet"] == expected


def test_sheet_named_twice_is_rejected():
    with pytest.raises(EnnsError, match="name each sheet once"):
        InputSettings.from_values(sheet=["Left", "left"])


@pytest.mark.parametrize(
    ("name", "stray_cells"),
    [
        *((f"a.{suffix}", {(2**20 - 1, 2**14 - 1): " "}) for suffix in ("xlsx", "xlsb", "ods")),
        *((f"a.{suffix}", {(0, 255): "checked", (65535, 0): 7.5}) for suffix in WRITERS if suffix != "csv"),
        *((f"a.{suffix}", {(2, 77): 7.5, (59, 1): "x", (59, 2): 1.5}) for suffix in WRITERS),
        ("a.csv", {(9000, 1): 7.5}),
        ("a.csv", {(0, 16383): "checked"}),
    ],
)
def test_stray_cells_cost_no_memory(name, stray_cells, table, read_input, reference_cohort):
    frame = table.reset_index()
    rows = [frame.columns, *frame.to_numpy().tolist()]
    cells = {(row, column): cell for row, line in enumerate(rows) for column, cell in enumerate(line)}
    WRITERS[name.partition(".")[2]](name, dict(sorted((cells | stray_cells).items())))
    tracemalloc.start()
    cohort = read_input(name)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert cohort.digest == reference_cohort.digest
    assert f"Left out {len(stray_cells)} stray cell" in " ".join(cohort.notes)
    assert peak_bytes < 20 * 2**20


def test_stray_cells_in_lines_of_uneven_length_are_ignored(table, read_input, reference_cohort):
    lines = table.to_csv(sep="\t").splitlines()
    lines[20] += "\t" * 50 + "checked"
    Path("a.tsv").write_text("\n".join(lines))
    assert read_input("a.tsv").digest == reference_cohort.digest


def test_samples_below_a_gap_are_not_stray_cells(table, read_input, reference_cohort):
    with pd.ExcelWriter("a.xlsx") as writer:
        table[:-1].to_excel(writer)
        table[-1:].to_excel(writer, startrow=60, header=False)
    assert read_input("a.xlsx").digest == reference_cohort.digest
