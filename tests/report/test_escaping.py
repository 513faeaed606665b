"""Tests of CSV encoding and its protection against spreadsheet conversions."""

import csv
import io

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from enns_pipeline.utils.escaping import _format_escaped_line, encode_csv

NAMES = st.text('ab1E =+-@,;"\t\n\r\u00a0é\ud800', max_size=4) | st.sampled_from(["SEPT2", "dec-1", "12e3"])


def test_encode_csv_escapes_gene_names_but_not_numbers():
    frame = pd.DataFrame({"=name": ["SEPT2", "2310009E13", "-1", "-a", "TP53", "a;=1"], "value": -0.5})
    assert encode_csv(frame).decode().splitlines() == [
        "'=name,value",
        "'SEPT2,-0.5",
        "'2310009E13,-0.5",
        "-1,-0.5",
        "'-a,-0.5",
        "TP53,-0.5",
        '"a;=1",-0.5',
    ]


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(NAMES, max_size=5))
def test_encode_csv_matches_row_wise_escaping(names):
    frame = pd.DataFrame({"name": pd.Series(names, dtype=object), "kept": True})
    expected = "".join(
        f"{_format_escaped_line(row)}\r\n" for row in [("name", "kept"), *((name, True) for name in names)]
    )
    assert encode_csv(frame).decode("utf-8-sig") == expected.encode(errors="replace").decode()


def test_encode_csv_round_trips_numbers_and_leaves_missing_values_empty():
    values = [0.1 + 0.2, 1e-300, -2.5e17, np.nan]
    frame = pd.DataFrame(
        {"value": values, "signal": pd.array([1, None, 2, 3]), "name": ["a", None, "c", "d"]}
    )
    _, *rows = csv.reader(io.StringIO(encode_csv(frame).decode()))
    assert [float(row[0]) for row in rows[:3]] == values[:3]
    assert (rows[1][1:], rows[3]) == (["", ""], ["", "3", "d"])
