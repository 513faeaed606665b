"""Test what reading does without flags: annotations, competing events, missing-value codes and errors."""

import json

import numpy as np
import pandas as pd
import pytest

from enns_pipeline import EnnsError
from enns_pipeline.config import InputSettings, Settings
from enns_pipeline.io.cohort import Cohort, CohortLayout
from enns_pipeline.io.missing_codes import find_missing_codes
from enns_pipeline.io.new_samples import read_new_samples
from enns_pipeline.io.reader import read_cohort

SAMPLE_COUNT = 60
CLASS_CODES = np.arange(SAMPLE_COUNT) % 3
QUANTITIES = np.random.default_rng(1).uniform(20, 80, SAMPLE_COUNT).round(2)


def make_frame(values=None, **columns):
    if values is None:
        values = np.random.default_rng(0).lognormal(8, 1, (SAMPLE_COUNT, 30)).round(2)
    samples = pd.Index([f"s{index}" for index in range(len(values))], name="sample")
    label = np.resize(["a", "b", "c"], len(values))
    return pd.DataFrame(values, samples).add_prefix("g").assign(**{"label": label, **columns})


def replace_cells(values, replacement, rows=(3, 17, 40)):
    values = np.array(values, dtype=float)
    values[list(rows)] = replacement
    return values


@pytest.fixture
def read_new_features(tmp_path):
    def read_features(frame, cohort, omitted_keys=()):
        frame.to_csv("new.csv")
        record = json.loads(json.dumps(Cohort.from_frames(*cohort.to_frames()).layout.to_record()))
        layout = CohortLayout.from_record({key: record[key] for key in record.keys() - set(omitted_keys)})
        return read_new_samples(InputSettings(files=("new.csv",)), tmp_path, layout, False).features

    return read_features


@pytest.mark.parametrize("name", ["_tau", "csf:_tau", "T1_diagnostics_Mean", "ADC_general_info_VoxelNum"])
def test_prefixed_column_is_a_descriptor_unless_requested(name, read_table, read_new_features):
    frame = make_frame(**{name: QUANTITIES, "_3_methylhistidine": QUANTITIES[::-1]})
    cohort = read_table(frame)
    assert list(cohort.features)[30:] == ["_3_methylhistidine"]
    assert name in cohort.descriptors
    assert name in read_new_features(frame, read_table(frame, covariates=(name,)))


def test_prefixed_majority_remains(read_table):
    assert read_table(make_frame().add_prefix("_"), target="_label").features.shape[1] == 30


@pytest.mark.parametrize(
    "columns",
    [
        {"copy": 10.5 * CLASS_CODES},
        {"copy": replace_cells(CLASS_CODES == 1, np.nan)},
        {"copy": replace_cells(CLASS_CODES == 1, 1, rows=[0])},
        {"copy": np.where(CLASS_CODES > 0, "ill", "well")},
        {"label": QUANTITIES, "copy": replace_cells(-np.log(QUANTITIES).round(2), np.nan)},
        {"label": QUANTITIES.round(), "copy": QUANTITIES},
        {"label": QUANTITIES, "copy": QUANTITIES > 50},
        {"label": QUANTITIES, "copy": pd.cut(QUANTITIES, 3, labels=["young", "middle", "old"])},
    ],
)
def test_label_recoding_is_a_descriptor_unless_requested(columns, read_table):
    cohort = read_table(make_frame(**columns))
    assert cohort.features.shape[1] == 30
    assert "copy" in cohort.descriptors
    assert read_table(make_frame(**columns), covariates=("copy",)).features.shape[1] > 30


def test_separating_measurement_remains(read_table):
    frame = make_frame(XIST=np.where(CLASS_CODES == 1, 100 * QUANTITIES, 0).round())
    assert "XIST" in read_table(frame).features


def test_chance_match_among_genotypes_remains(read_table):
    genotypes = np.random.default_rng(0).integers(0, 2, (12, 3000))
    genotypes[:, 500] = [0, 1] * 6
    assert read_table(make_frame(genotypes, label=["a", "b"] * 6)).features.shape[1] == 3000


@pytest.mark.parametrize(
    ("statuses", "settings", "expected_competing"),
    [
        (["relapse", "died without relapse", "censored"], {}, ("died without relapse",)),
        (["relapse", "non-relapse death", "alive", "withdrew"], {}, ("non-relapse death",)),
        (["relapse", "transplant", "none"], {}, ("transplant",)),
        (["relapse", "death"], {}, ("death",)),
        (["relapse", "other"], {}, ()),
        (["1", "2", "0"], {}, ("2",)),
        (["no", "yes"], {}, ()),
        (["1", "2", "3"], {"competing_event": ("3",)}, ("3",)),
        (["1", "2", "3"], {"no_adjust": ("end",)}, ()),
    ],
)
def test_other_events_compete(statuses, settings, expected_competing, tmp_path):
    make_frame(label=QUANTITIES, end=np.resize(statuses, SAMPLE_COUNT)).to_csv("a.csv")
    settings = Settings(files=("a.csv",), target="label", event="end", event_value=statuses[:1], **settings)
    assert read_cohort(settings, tmp_path).competing_values == expected_competing


@pytest.mark.parametrize(
    ("statuses", "event_value", "message"),
    [
        (["relapse", "death", "alive"], (), "--event-value 'death' or --event-value 'relapse'"),
        ([1, 2, 3], ("1",), r"means censored.*--competing-event.*--no-adjust 'end'"),
    ],
)
def test_ambiguous_events_raise(statuses, event_value, message, read_table):
    with pytest.raises(EnnsError, match=message):
        read_table(make_frame(label=QUANTITIES, end=statuses * 20), event="end", event_value=event_value)


@pytest.mark.parametrize("code", [-9999, -999, -99, -9, -1, 999, 9999])
def test_missing_code_is_missing_in_training_and_new_samples(code, read_table, read_new_features):
    frame = make_frame(
        age=replace_cells(QUANTITIES.round(), code), label=replace_cells(QUANTITIES[::-1], code, (5, 6))
    )
    cohort = read_table(frame)
    assert (len(cohort.labels), cohort.features["age"].isna().sum()) == (58, 3)
    assert read_new_features(frame[3:4], cohort)["age"].isna().all()
    assert read_new_features(frame[3:4], cohort, ["missing_codes"])["age"].tolist() == [code]


def test_code_absent_from_training_is_missing_in_new_samples(read_table, read_new_features):
    new_features = read_new_features(make_frame(g0=-999, g1=999)[:1], read_table(make_frame()))
    assert new_features.columns[new_features.isna().any()].tolist() == ["g0"]


@pytest.mark.parametrize(
    "draw_values",
    [
        lambda rng, shape: rng.lognormal(rng.normal(4, 2, shape[1]), 2, shape).round(),
        lambda rng, shape: rng.normal(rng.normal(0, 2, shape[1]), 1, shape).round(1),
        lambda rng, shape: rng.normal(rng.normal(100, 200, shape[1]), 80, shape).round(),
        lambda rng, shape: np.log2(rng.poisson(rng.lognormal(1, 1, shape[1]), shape) + 0.5),
        lambda rng, shape: rng.integers(-1, 2, shape).astype(float),
        lambda rng, shape: rng.normal(0, 0.6, shape).round(),
    ],
)
def test_real_values_are_not_codes(draw_values):
    assert not find_missing_codes(draw_values(np.random.default_rng(0), (SAMPLE_COUNT, 3000)))


def test_zeros_among_logged_intensities_are_missing(read_table, read_new_features):
    frame = make_frame(replace_cells(np.random.default_rng(0).normal(24, 2, (SAMPLE_COUNT, 30)), 0))
    cohort = read_table(frame)
    assert (
        cohort.features.isna().sum(axis=None) == read_new_features(frame, cohort).isna().sum(axis=None) == 90
    )
    assert read_table(frame, values=("measurements",)).features.notna().all(axis=None)


def test_blank_counts_are_zeros(read_table, read_new_features):
    counts = np.random.default_rng(0).poisson(np.geomspace(0.2, 60, 30), (SAMPLE_COUNT, 30))
    frame = make_frame(np.where(counts > 0, counts, np.nan))
    cohort = read_table(frame)
    np.testing.assert_array_equal(cohort.features, counts)
    np.testing.assert_array_equal(read_new_features(frame[:1], cohort), counts[:1])
    assert read_table(frame, values=("measurements",)).features.isna().any(axis=None)


def test_normal_tissue_is_excluded_unless_it_is_a_class(read_table):
    is_normal = np.arange(SAMPLE_COUNT) % 10 == 0
    barcodes = [f"TCGA-AB-{index:04}-{'11' if flag else '01'}A" for index, flag in enumerate(is_normal)]
    frame = make_frame().set_axis(pd.Index(barcodes, name="sample"))
    assert len(read_table(frame).labels) == 54
    assert len(read_table(frame, keep_samples=("sample=*",)).labels) == SAMPLE_COUNT
    assert len(read_table(frame.assign(label=is_normal)).labels) == SAMPLE_COUNT


def test_second_header_raises_unless_a_header_line_is_given(read_input, tmp_path):
    frame = make_frame()
    standards = frame[:3].assign(label=None).rename(index="standard_{}".format)
    second_header = ",".join(["", *(f"protein{index}" for index in range(30)), ""])
    (tmp_path / "a.csv").write_text(f"{standards.to_csv()}{second_header}\n{frame.to_csv(header=False)}")
    with pytest.raises(EnnsError, match="pass --header-line 5"):
        read_input("a.csv")
    assert read_input("a.csv", header_line=1).features.shape == (SAMPLE_COUNT, 30)


def test_code_outside_the_features_does_not_apply_to_new_counts(read_table, read_new_features):
    cohort = read_table(make_frame(g0=QUANTITIES.round(), _bmi=replace_cells(QUANTITIES, 999)))
    assert cohort.descriptors["_bmi"].count(None) == 3
    assert read_new_features(make_frame(g0=999)[:1], cohort)["g0"].tolist() == [999]
