"""Property tests: tables written by pandas in any dialect and orientation are read back exactly."""

import csv
import io
import json

import numpy as np
import pandas as pd
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from enns_pipeline import EnnsError
from enns_pipeline.io.cohort import Cohort
from enns_pipeline.io.missing_codes import MISSING_CODES

DETERMINISTIC = settings(
    max_examples=25, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
NAMES = st.text("abXY09_-.,;|'\"/(é晃 ", max_size=6).map(lambda middle: f"f{' '.join(middle.split())}z")
NUMBERS = st.one_of(st.floats(-1e30, 1e30), st.integers(-5, 5000).map(float), st.just(np.nan)).filter(
    lambda number: number not in MISSING_CODES
)


@st.composite
def draw_table(draw):
    columns = draw(st.lists(NAMES, min_size=2, max_size=6, unique=True))
    n_samples = 2 * draw(st.integers(2, 5))
    values = draw(arrays(np.float64, (n_samples, len(columns)), elements=NUMBERS))
    # Include one value that determines the decimal mark; some tables are otherwise ambiguous.
    values[0, 0] = 0.5
    frame = pd.DataFrame(values, pd.Index([f"s {n}" for n in range(n_samples)], name="sample"), columns)
    frame.insert(draw(st.integers(0, len(columns))), "label", ["wild type", "KO"] * (n_samples // 2))
    return frame


def assert_cohort_matches(cohort, frame):
    pd.testing.assert_frame_equal(cohort.features, frame.drop(columns="label"), check_exact=True)
    assert cohort.labels.tolist() == frame.label.tolist()


@settings(DETERMINISTIC, max_examples=100)
@given(
    frame=draw_table(),
    transposed=st.booleans(),
    sep=st.sampled_from(",\t; "),
    decimal=st.sampled_from(".,"),
    missing=st.sampled_from(["NA", "NaN", ""]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    line_end=st.sampled_from(["\n", "\r\n"]),
)
def test_text_round_trips(frame, transposed, sep, decimal, missing, quoting, encoding, line_end, read_input):
    cells = frame.map(lambda cell: missing if pd.isna(cell) else str(cell).replace(".", decimal))
    (cells.T if transposed else cells).to_csv(
        "a.txt", sep=sep, quoting=quoting, encoding=encoding, lineterminator=line_end
    )
    assert_cohort_matches(read_input("a.txt"), frame)


@DETERMINISTIC
@given(frame=draw_table(), suffix=st.sampled_from(["parquet", "feather"]))
def test_columnar_formats_round_trip(frame, suffix, read_input):
    getattr(frame, f"to_{suffix}")(f"a.{suffix}")
    assert_cohort_matches(read_input(f"a.{suffix}"), frame)


@settings(DETERMINISTIC, max_examples=12)
@given(frame=draw_table(), transposed=st.booleans())
def test_workbooks_round_trip(frame, transposed, read_input):
    # A workbook stores about 15 significant digits.
    frame = frame.map(lambda cell: cell if isinstance(cell, str) else float(f"{cell:.12g}"))
    (frame.T if transposed else frame).to_excel("a.xlsx")
    assert_cohort_matches(read_input("a.xlsx"), frame)


@settings(DETERMINISTIC, max_examples=12)
@given(frame=draw_table())
def test_cohort_frames_round_trip(frame, read_table):
    cohort = read_table(
        frame.assign(sex=["f", "m"] * (len(frame) // 2), ward=frame.label), group="ward", forced=("sex",)
    )
    frames, metadata = cohort.to_frames()
    stored = {
        name: pd.read_parquet(io.BytesIO(part.to_parquet(index=False))) for name, part in frames.items()
    }
    restored = Cohort.from_frames(stored, json.loads(json.dumps(metadata)))
    assert (restored.fingerprint, restored.notes) == (cohort.fingerprint, cohort.notes)


@settings(DETERMINISTIC, max_examples=100)
@given(
    start=st.integers(0, 300),
    length=st.integers(0, 40),
    inserted_text=st.text('a1,;"\n\t #.', max_size=4),
    transposed=st.booleans(),
)
def test_corrupted_file_is_read_or_raises_specific_error(
    start, length, inserted_text, transposed, table, read_input, tmp_path
):
    small = table.iloc[:8, :5]
    text = (small.T if transposed else small).to_csv()
    (tmp_path / "a.csv").write_text(text[:start] + inserted_text + text[start + length :], encoding="utf-8")
    try:
        result = read_input("a.csv")
    except EnnsError as error:
        result = error
    if isinstance(result, EnnsError):
        assert "a.csv" in str(result)
        assert result.__cause__ is None
    else:
        assert result.features.index.is_unique
