"""``enns export``: the ONNX file predicts as ``enns predict`` does, and holds no sample."""

import io
import json
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pandas as pd
import pytest

from enns_pipeline import load_model
from enns_pipeline.config import Settings
from enns_pipeline.io.cohort import CohortLayout
from enns_pipeline.io.reader import read_cohort
from enns_pipeline.registry.model_registry import ModelRegistry, resolve_version
from enns_pipeline.stats.sample_check import NOT_MEASURED

from ..docs.pages import find_code_blocks
from .make_format_sample import simulate_outcomes, simulate_raw_tables, simulate_table

SAMPLES = Path(__file__).parent / "formats"
# One stored model for each outcome, kind of model and normalization.
STORED_MODELS = {
    "1": ["level"],
    "2-normalised": ["counts", "sparse"],
    "3-normalised": ["abundances", "cpm", "levelled", "pooled", "sparse"],
    "3-outcomes": ["ordered", "network", "count", "survival", "competing", "paper"],
    "4-outcomes": ["network", "all-regression"],
}
# The weights are arbitrary here, so the fit can be as short as possible.
MINIMAL_FIT = {"n_bootstraps": 2, "n_dropouts": 1, "max_epochs": 5, "n_networks": 2, "hidden_sizes": (6, 4)}
# The cells of a file that the graph takes as infinities.
CELL_TEXTS = {-np.inf: "<LOD", np.inf: "> ULOQ"}


def get_stored_path(sample, cohort):
    return SAMPLES / sample / "store" / "cohorts" / cohort / "models" / "v1"


class ExportedModel:
    def __init__(self, path="model.onnx"):
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        self.session = onnxruntime.InferenceSession(path, options)
        properties = self.session.get_modelmeta().custom_metadata_map
        self.metadata = {key: json.loads(text) for key, text in properties.items()}

    def encode_table(self, table):
        indices = {
            name: table[name].map({level: index for index, level in enumerate(levels)})
            for name, levels in self.metadata["categories"].items()
        }
        return table.assign(**indices)[self.metadata["feature_names"]].to_numpy(np.float32)

    def predict(self, features):
        """Return all outputs as the columns of one array."""
        return np.column_stack(self.session.run(None, {"features": features}))

    def assert_matches(self, table, predict_output):
        """Compare the predictions for ``table`` with the CSV text that ``enns predict`` wrote."""
        expected = pd.read_csv(io.StringIO(predict_output))
        if classes := self.metadata["classes"]:
            expected = expected.filter(like="probability_")
            assert list(expected) == [f"probability_{name}" for name in classes]
        else:
            expected = expected.filter(regex="^(prediction$|risk$|survival_at_|incidence_at_)")
            expected = expected.assign(**(1 - expected.filter(like="survival_at_")))
        features = self.encode_table(table)
        actual = self.predict(features)
        np.testing.assert_allclose(actual, expected, atol=2e-5, rtol=0)
        np.testing.assert_allclose(
            np.vstack([self.predict(row[None]) for row in features]), actual, atol=1e-12
        )
        assert self.predict(features[:0]).shape == (0, actual.shape[1])
        return actual


@pytest.fixture
def export(enns):
    def export_model(*arguments):
        enns("export", *arguments, "--output", "model.onnx")
        return ExportedModel()

    return export_model


@pytest.fixture
def store_model(store, fit_cached_model):
    """Return a function that trains on the named ``tables``, and returns the stored model's path."""

    def train(tables, target="status", **settings):
        settings = {"files": write_tables(tables), "target": target, **MINIMAL_FIT, **settings}
        cohort = read_cohort(Settings.from_values(**settings), Path.cwd())
        model, lineage, _ = fit_cached_model(cohort, **settings)
        return ModelRegistry(store, "study").add_version(model, lineage).path

    return train


def write_tables(tables):
    for name, table in tables.items():
        table.astype(object).replace(CELL_TEXTS).to_csv(f"{name}.csv")
    return [f"{name}.csv" for name in tables]


def add_edge_rows(table, seed=0):
    """Return ``table`` with missing and marked cells, a blank row, an outlier, and rows in other units."""
    rng = np.random.default_rng(seed)
    numbers = table.select_dtypes("number").astype(float)
    for value, fraction in ((np.nan, 0.1), (0, 0.03), (-np.inf, 0.03), (np.inf, 0.03)):
        numbers = numbers.mask(rng.random(numbers.shape) < fraction, value)
    numbers.iloc[2] *= 1e4
    numbers.iloc[3] = np.log2(table[numbers.columns].iloc[3].abs().astype(float) + 1.5)
    numbers.iloc[4, ::3] *= 8
    numbers.iloc[0] /= 1e4
    table = table.assign(**numbers)
    table.iloc[1] = np.nan
    return table


def read_new_table(sample, cohort):
    paths = (SAMPLES / sample / f"new-{cohort}.csv", SAMPLES / sample / "new.csv")
    return pd.read_csv(next(path for path in paths if path.exists()), index_col=0)


@pytest.mark.parametrize(
    ("sample", "cohort"), [(sample, name) for sample, names in STORED_MODELS.items() for name in names]
)
def test_stored_model_matches_predict(enns, export, sample, cohort):
    path, table = get_stored_path(sample, cohort), read_new_table(sample, cohort)
    edge_rows = add_edge_rows(pd.concat([table, table], ignore_index=True))
    table = pd.concat([table, edge_rows.rename(index="edge{}".format)]).rename_axis("sample")
    output = enns("predict", path, *write_tables({"new": table})).stdout
    assert np.isfinite(export(path).assert_matches(table, output)[1:8]).all()


@pytest.mark.parametrize(("sample", "cohort"), [("2", "everything"), ("3-outcomes", "all-survival")])
def test_kernel_of_training_rows_is_refused(enns, sample, cohort):
    result = enns("export", get_stored_path(sample, cohort), "-o", "model.onnx", fails=True)
    assert "Retrain the cohort" in result.stderr
    assert not Path("model.onnx").exists()


def simulate_kind(kind, seed, row_count):
    """Return a table of one value kind, with its label ``status``."""
    tables = {name: table[1:] for name, table in simulate_raw_tables(seed, row_count + 1)}
    if kind in tables:
        return tables[kind]
    counts = tables["counts"].drop(columns="status")
    values = {
        "ct": lambda: 35 - np.log2(counts + 1),
        "genotypes": lambda: counts % 3,
        "skewed": lambda: (counts + 0.5) ** 1.5 / 1e3,
        "censored": lambda: np.log2(counts.mask(counts < 60)),
    }[kind]()
    return values.round(3).assign(status=tables["counts"]["status"])


PREPROCESSING_CASES = {
    "level of abundances": ("abundances", {"transform": "median"}),
    "one housekeeping count": ("counts", {"housekeeping": ["g0"], "forced": ["g1"]}),
    "housekeeping ct": ("ct", {"values": ["ct"], "housekeeping": ["g0", "g1", "g2"]}),
    "logged measurements": ("skewed", {"values": ["measurements"]}),
    "logging scaler": ("skewed", {"transform": "none", "method": "adaptive"}),
    "depth and zero as missing": ("sparse", {"adjust": ["depth"], "zero_as_missing": True}),
    "ancestry": ("genotypes", {"adjust": ["ancestry"]}),
    "censored": ("censored", {"forced": ["g45", "g46", "g47"]}),
}


@pytest.mark.parametrize(("kind", "settings"), PREPROCESSING_CASES.values(), ids=PREPROCESSING_CASES)
def test_preprocessing_matches_predict(enns, export, store_model, kind, settings):
    path = store_model({"training": simulate_kind(kind, 0, 40)}, **settings)
    table = add_edge_rows(simulate_kind(kind, 1, 30))
    output = enns("predict", path, *write_tables({"new": table})).stdout
    assert np.nanstd(export(path).assert_matches(table, output)) > 0


@pytest.mark.parametrize("is_in_layout", [True, False], ids=["current", "only in lineage"])
def test_blank_as_zero_fills_cells_but_not_blank_row(enns, export, store_model, monkeypatch, is_in_layout):
    if not is_in_layout:
        to_record = CohortLayout.to_record
        monkeypatch.setattr(
            CohortLayout, "to_record", lambda layout: to_record(replace(layout, blank_as_zero=False))
        )
    path = store_model({"training": simulate_kind("abundances", 0, 40)}, blank_as_zero=True)
    table = add_edge_rows(simulate_kind("abundances", 1, 30))
    output = enns("predict", path, *write_tables({"new": table})).stdout
    probabilities = export(path).assert_matches(table, output)
    assert pd.read_csv(io.StringIO(output))["reason"][1] == NOT_MEASURED
    with pytest.warns(UserWarning, match="No prediction"):
        np.testing.assert_allclose(load_model(path).predict_proba(table), probabilities, atol=2e-5)
    np.testing.assert_allclose(
        load_model(path).predict_proba(table[5:].fillna(0)), probabilities[5:], atol=2e-5
    )


def test_several_matrices_match_predict_with_an_absent_matrix(enns, export, store_model):
    def simulate_matrices(seed):
        proteins = simulate_kind("censored", seed, 40).drop(columns="status")
        return {"rna": simulate_kind("counts", seed, 40), "protein": proteins}

    path = store_model(simulate_matrices(0), forced=["rna:g5", "protein:g45"], join="any")
    tables = simulate_matrices(1)
    tables["protein"] = tables["protein"][4:]
    tables["rna"] = tables["rna"][:-3]
    output = enns("predict", path, *write_tables(tables)).stdout
    table = pd.concat([matrix.add_prefix(f"{name}:") for name, matrix in tables.items()], axis=1)
    exported = export(path)
    exported.assert_matches(table.loc[pd.read_csv(io.StringIO(output))["sample"]], output)
    assert 15 < sum(name.startswith("rna:") for name in exported.metadata["feature_names"]) < 20


def simulate_clinic(seed):
    features, labels = simulate_outcomes(seed, 60)
    site = np.random.default_rng(seed).choice(["arm", "back", "leg"], len(features))
    return features.assign(region=site, status=labels["status"])


def test_categories_and_missing_codes_match_predict(enns, export, store_model):
    forced = ["sex", "region", "x0"]
    path = store_model({"training": simulate_clinic(0)}, forced=forced, n_features=5, missing=["7.7"])
    table = simulate_clinic(1)
    table.iloc[:3, 0] = [-999.9, -9999, 7.7]
    table.loc[table.index[3:5], ["sex", "region"]] = [["other", "head"], [None, None]]
    table.loc[table.index[5], "region"] = None
    exported, result = export(path), enns("predict", path, *write_tables({"new": table}))
    expected = exported.assert_matches(table, result.stdout)
    assert "Most of the panel was imputed in 2 samples" in result.stderr

    assert exported.metadata["categories"] == {"sex": ["female", "male"], "region": ["arm", "back", "leg"]}
    is_category = np.isin(exported.metadata["feature_names"], ["sex", "region"])
    for invalid_index in (-1, 3, 0.5, np.inf):
        features = exported.encode_table(table[4:5])
        features[:, is_category] = invalid_index
        np.testing.assert_allclose(exported.predict(features), expected[4:5])


@pytest.mark.parametrize("n_features", [2, "all"])
def test_nonlinear_model_matches_predict(enns, export, store_model, n_features):
    features, labels = simulate_outcomes(0, 120)
    training = features.assign(curved=labels["curved"])
    settings = {"method": "adaptive", "n_features": n_features, "max_epochs": 60, "forced": ["x3"]}
    path = store_model({"training": training}, target="curved", **settings)
    table = add_edge_rows(simulate_outcomes(1, 20)[0])
    exported = export(path)
    exported.assert_matches(table, enns("predict", path, *write_tables({"new": table})).stdout)
    assert len(exported.metadata["feature_names"]) == (features.shape[1] if n_features == "all" else 2)
    assert not resolve_version(path, None).load_model().fit_result.model.linear


def test_empty_panel_has_no_input_columns(enns, export, store_model):
    table = simulate_outcomes(0, 40)[0].assign(status=["ill", "well"] * 20)
    path = store_model({"training": table}, method="adaptive", n_features=None)
    exported = export(path)
    assert exported.metadata["feature_names"] == []
    exported.assert_matches(table, enns("predict", path, "training.csv").stdout)


@pytest.mark.parametrize(("cohort", "column_count"), [("counts", 17), ("abundances", 60)])
def test_panel_and_references_alone_match_predict(enns, export, cohort, column_count):
    path, table = get_stored_path("3-normalised", cohort), read_new_table("3-normalised", cohort)
    model = resolve_version(str(path), None).load_model()
    assayed = table[[*model.panel, *model.preprocessor.get_reference_features(model.panel)]]
    exported = export(path)
    assert len(exported.metadata["feature_names"]) == column_count
    output = enns("predict", path, *write_tables({"new": assayed})).stdout
    exported.assert_matches(assayed.reindex(columns=table.columns), output)


def test_threshold_reproduces_predicted_classes(enns, export):
    path, table = get_stored_path("3-outcomes", "threshold"), simulate_outcomes(1, 200)[0]
    exported = export(path)
    metadata = exported.metadata
    probabilities = exported.predict(exported.encode_table(table))
    is_positive = (
        probabilities[:, metadata["classes"].index(metadata["positive_class"])] > metadata["threshold"]
    )
    expected = pd.read_csv(io.StringIO(enns("predict", path, *write_tables({"new": table})).stdout))
    assert metadata["threshold"] != 0.5
    assert list(is_positive) == list(expected["prediction"] == metadata["positive_class"])


def assert_holds_no_sample(table):
    """Search model.onnx for the ids and the numbers of ``table``, as text and in both precisions."""
    assert not [name for name in table.index if name.encode() in Path("model.onnx").read_bytes()]
    numbers = table.select_dtypes("number").to_numpy(np.float32).ravel()
    # Short binary fractions, such as 1 and 0.5, are constants of the graph.
    numbers = numbers[numbers * 256 % 1 > 0]
    model = onnx.load("model.onnx")
    constants = np.concatenate([onnx.numpy_helper.to_array(item).ravel() for item in model.graph.initializer])
    assert len(numbers) > len(table)
    assert not np.intersect1d(constants[np.abs(constants) < 1e30].astype(np.float32), numbers).size
    assert not [item for item in model.graph.initializer if len(table) in item.dims]


def test_copied_model_matches_predict_and_holds_no_marked_sample(enns, export, store_model):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(700, 20, (41, 12))).add_prefix("g").rename(index="MARKED-{}".format)
    table = table.assign(
        years=rng.uniform(100, 200, 41), cause=rng.choice(["censored", "relapse", "death"], 41)
    ).rename_axis("sample")
    events = {"event": "cause", "event_value": ["relapse"], "competing_event": ["death"]}
    shutil.copytree(store_model({"training": table}, target="years", **events), "copy")
    export("./copy").assert_matches(table, enns("predict", "./copy", "training.csv").stdout)
    assert_holds_no_sample(table)


@pytest.mark.parametrize(("sample", "cohort"), [("1", "status"), ("2", "years"), ("3", "years")])
def test_file_of_old_model_holds_no_sample(export, sample, cohort):
    export(get_stored_path(sample, cohort))
    assert_holds_no_sample(simulate_table(0, 50))


def test_version_option_selects_the_version(enns, export, store, fit_cached_model, simulate_cohort):
    shutil.copytree(SAMPLES / "3" / "store", store.url, dirs_exist_ok=True)
    model, lineage, _ = fit_cached_model(simulate_cohort(task="regression"), **MINIMAL_FIT)
    ModelRegistry(store, "status").add_version(model, lineage)
    assert export("status").metadata["task"] == "classification"
    assert export("status", "--version", 2).metadata["task"] == "regression"
    assert "3" in enns("export", "status", "--version", 3, "-o", "model.onnx", fails=True).stderr


@pytest.mark.parametrize(
    ("output", "message"),
    [
        (".", "is a directory"),
        ("absent/", "is a directory"),
        ("-", "is binary"),
        ("copy/manifest.json", "inside the stored model"),
        ("training.csv", "would overwrite an input file"),
        ("training.csv/model.onnx", "Cannot write"),
    ],
)
def test_bad_output_path_changes_no_file(enns, output, message):
    shutil.copytree(get_stored_path("3", "status"), "copy")
    Path("training.csv").write_text("sample")

    def read_files():
        return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}

    before = read_files()
    assert message in enns("export", "./copy", "--output", output, fails=True).stderr
    assert read_files() == before


def test_documented_commands_run_without_heavy_libraries(store):
    """Export without torch and Dagster, and then score without this package too."""
    command, program = (block["code"] for block in find_code_blocks("docs/deployment.md"))
    path = get_stored_path("3-outcomes", "threshold")
    arguments = command.replace("ad_data", str(path)).split()[1:]
    shutil.copy(SAMPLES / "3-outcomes" / "new.csv", "new.csv")
    # An import raises ImportError if its entry in sys.modules is None.
    code = f"""
import sys
sys.modules.update(torch=None, dagster=None, sklearn=None)
from enns_pipeline.cli.main import main
main({arguments}, standalone_mode=False)
"""
    subprocess.run([sys.executable, "-c", code], check=True)
    blocked = "import sys; sys.modules.update(torch=None, dagster=None, enns_pipeline=None, onnx=None)\n"
    output = subprocess.check_output([sys.executable, "-c", blocked + program], text=True)

    expected = pd.read_csv(SAMPLES / "3-outcomes" / "threshold.csv", index_col=0).filter(like="probability_")
    actual = pd.read_csv(io.StringIO(output), index_col=0).add_prefix("probability_")
    pd.testing.assert_frame_equal(actual, expected, atol=1e-5)
    assert len(program.splitlines()) <= 10
