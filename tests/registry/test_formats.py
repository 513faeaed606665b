"""Compatibility with stores written by earlier releases. make_format_sample.py writes the samples."""

import io
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from enns_pipeline.io.cohort import Cohort
from enns_pipeline.registry.held_out_predictions import HeldOutPredictions
from enns_pipeline.registry.model_registry import ModelRegistry

from .make_format_sample import (
    ALIGNED_MODELS,
    EXPLAINED_MODELS,
    OUTCOME_ROW_COUNT,
    simulate_raw_tables,
    simulate_table,
)

SAMPLES = Path(__file__).parent / "formats"
MODELS = [
    (path.parent.name, path.stem)
    for path in sorted(SAMPLES.glob("*/*.csv"))
    if not path.stem.startswith("new")
]


@pytest.fixture
def sample(sample_name, store):
    shutil.copytree(SAMPLES / str(sample_name) / "store", store.url, dirs_exist_ok=True)
    return SAMPLES / str(sample_name)


@pytest.mark.parametrize(("sample_name", "cohort"), MODELS)
def test_stored_model_reproduces_predictions(sample, store, enns, cohort):
    new_path = next(path for path in (sample / f"new-{cohort}.csv", sample / "new.csv") if path.exists())
    actual = pd.read_csv(io.StringIO(enns("predict", cohort, new_path).stdout))
    pd.testing.assert_frame_equal(actual, pd.read_csv(sample / f"{cohort}.csv"), atol=1e-4)
    listing = json.loads(enns("models", cohort, "--json").stdout)
    assert (listing["current"], listing["damaged"]) == (1, [])
    row_count = OUTCOME_ROW_COUNT if sample.name.endswith("-outcomes") else 50
    version = ModelRegistry(store, cohort).get_version()
    assert len(HeldOutPredictions.load(store, version).outputs) == row_count
    assert len(version.load_model().training_samples.samples) == row_count


@pytest.mark.parametrize("cohort", ALIGNED_MODELS)
@pytest.mark.parametrize("sample_name", [path.parent.name for path in sorted(SAMPLES.glob("*/aligned"))])
def test_stored_model_reproduces_aligned_predictions(sample, enns, cohort):
    output = enns("predict", cohort, sample / "aligned" / "new.csv", "--align").stdout
    expected = pd.read_csv(sample / "aligned" / f"{cohort}.csv")
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(output)), expected, atol=1e-4)


@pytest.mark.parametrize("cohort", EXPLAINED_MODELS)
@pytest.mark.parametrize("sample_name", [path.parent.name for path in sorted(SAMPLES.glob("*/explained"))])
def test_stored_model_reproduces_explanations(sample, enns, cohort):
    output = enns("predict", cohort, sample / "new.csv", "--explain").stdout
    expected = pd.read_csv(sample / "explained" / f"{cohort}.csv")
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(output)), expected, atol=1e-4)


@pytest.mark.parametrize("sample_name", [1])
def test_format_1_model_supports_validation_and_gate(sample, enns, train_version):
    validation = json.loads(enns("validate", "status", sample / "new.csv", "--json").stdout)
    assert validation["positive_class"] == "well"
    assert {row["feature"]: row["direction"] for row in validation["panel"]} == {"g0": -1, "g1": 1}

    table = simulate_table(0, 50)
    decision = train_version(
        Cohort(table.filter(like="g"), table["level"], "regression", "level"), name="level"
    )

    assert decision.figures["n_samples"] == 50
    assert decision.figures["current_loss"] == pytest.approx(0.203**2, rel=0.01)
    assert json.loads(enns("models", "level", "--json").stdout)["versions"][1]["changes"]["n_samples"] == 0


@pytest.mark.parametrize("sample_name", [path.name for path in sorted(SAMPLES.glob("[2-9]"))])
def test_gate_compares_stored_model_on_its_samples(sample, train_version):
    table = simulate_table(0, 50)
    cohort = Cohort(table.filter(like="g"), table["level"], "regression", "level")
    assert train_version(cohort, name="level").figures["n_samples"] == 50


@pytest.mark.parametrize(
    ("sample_name", "cohort"), [("2-normalised", "counts"), ("2-normalised", "intensities")]
)
def test_format_2_model_supports_alignment(sample, cohort, enns):
    table = dict(simulate_raw_tables(5, 41))[cohort][1:]
    np.log2(table.drop(columns="status") + 1).assign(status=table["status"]).to_csv("logged.csv")
    validation = json.loads(enns("validate", cohort, "logged.csv", "--align", "--json").stdout)
    assert validation["metrics"]["accuracy"] > 0.7


@pytest.mark.parametrize("sample_name", [1])
def test_load_model_does_not_import_dagster(sample):
    code = (
        "import sys, enns_pipeline; print(*enns_pipeline.load_model('status').classes_);"
        "assert 'dagster' not in sys.modules"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "ill well\n"


@pytest.mark.parametrize("sample_name", [1, 2])
def test_predict_does_not_import_slow_libraries(sample):
    code = f"""
import sys
from pathlib import Path
from enns_pipeline.cli.main import main
for expected in Path({str(sample)!r}).glob("*.csv"):
    if expected.stem != "new":
        main(["predict", expected.stem, str(expected.with_stem("new"))], standalone_mode=False)
slow = ("torch", "sklearn", "matplotlib", "dagster", "scipy.stats")
print([name for name in slow if name in sys.modules])
"""
    output = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert output.count("sample,") >= 2
    assert output.endswith("[]\n")
