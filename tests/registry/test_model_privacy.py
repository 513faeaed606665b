"""A model's directory holds no sample, and works without the store that does."""

import json
import os
import shutil
import stat
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from enns_pipeline.config import Settings
from enns_pipeline.config.inputs import VALUE_KINDS
from enns_pipeline.fitting.fit import fit_enns
from enns_pipeline.io.reader import read_cohort
from enns_pipeline.io.value_type import ValueType
from enns_pipeline.outcomes.baseline_hazard import BaselineHazard
from enns_pipeline.outcomes.survival import SurvivalOutcome
from enns_pipeline.preprocessing.pooling.assembly import assemble_pool
from enns_pipeline.preprocessing.preprocessor import Preprocessor
from enns_pipeline.preprocessing.training_set import adapt_to_cohort, prepare_training_set
from enns_pipeline.registry.model_registry import resolve_version
from enns_pipeline.registry.schemas import export_preprocessor
from enns_pipeline.registry.store.serialization import from_parquet, from_safetensors
from enns_pipeline.registry.trained_model import TrainedModel
from enns_pipeline.registry.versions import Lineage
from enns_pipeline.stats.scaling import Scaler

# Odd, so that a median is a sample's value, and unlike the length of any array that is not by sample.
ROW_COUNT = 67
MARKER = "MARKED"
LABEL_COLUMNS = {"status", "grade", "level", "lesions", "years", "cause", "patient", "clinic"}
FAST_SETTINGS = {"n_bootstraps": 4, "hidden_sizes": (4,), "n_networks": 2, "max_epochs": 10}
MODELS = {
    "paper": {
        "target": "status",
        "method": "paper",
        "n_features": 4,
        "n_dropouts": 1,
        "group": "patient",
        "site": "clinic",
        "forced": ("ancestry",),
    },
    "competing": {
        "target": "years",
        "event": "cause",
        "event_value": ("relapse",),
        "competing_event": ("death",),
        "values": ("intensities",),
        "forced": ("g5",),
    },
    "small-class": {"target": "grade", "n_features": 2},
    "count": {"target": "lesions", "task": "count", "n_features": 2},
    "pool": {"target": "status", "n_features": 2},
    "all": {"target": "level", "n_features": "all"},
}


def simulate_table(seed, row_count):
    """Return samples with marked ids, groups and sites, whose values are unique in all their digits."""
    rng = np.random.default_rng(seed)
    logs = rng.standard_normal((row_count, 14))
    logs[:, 2] += logs[:, 0]
    level = logs[:, 0] - logs[:, 1] + 0.3 * rng.standard_normal(row_count)
    times = rng.exponential(np.c_[np.full(row_count, 3), np.exp(-level), np.full(row_count, 4)])
    rows = np.arange(row_count)
    table = pd.DataFrame(np.exp(5 + logs)).add_prefix("g").mask(rng.random(logs.shape) < 0.01)
    return table.assign(
        sample=[f"{MARKER}{seed}x{row}" for row in rows],
        patient=[f"{MARKER}{seed}p{row // 2}" for row in rows],
        clinic=[f"{MARKER}{seed}c{row // 2 % 3}" for row in rows],
        ancestry=np.where(rows == 0, "rare", "common"),
        status=np.where(level > 0, "ill", "well"),
        grade=np.where(rows < 3, "odd", np.where(level > 0, "high", "low")),
        level=level,
        lesions=rng.poisson(np.exp(1 + level / 2)),
        years=times.min(axis=1),
        cause=np.array(["censored", "relapse", "death"])[times.argmin(axis=1)],
    ).set_index("sample")


def write_table(path, name, seed, row_count):
    unused_columns = LABEL_COLUMNS - {value for value in MODELS[name].values() if isinstance(value, str)}
    simulate_table(seed, row_count).drop(columns=list(unused_columns)).to_csv(path)
    return path


@pytest.fixture(scope="module")
def train_model(tmp_path_factory):
    """Return a cached function that gives a model of ``MODELS``, its lineage and its cohort."""

    @cache
    def train(name):
        path = write_table(tmp_path_factory.mktemp(MARKER) / "data.csv", name, 0, ROW_COUNT + 1)
        settings = Settings.from_values(
            files=(str(path),),
            drop_samples=(f"sample={MARKER}0x{ROW_COUNT}",),
            **FAST_SETTINGS,
            **MODELS[name],
        )
        cohort = read_cohort(settings, path.parent)
        if name == "pool":
            halves = {
                member: replace(cohort, features=cohort.features[index::2], labels=cohort.labels[index::2])
                for index, member in enumerate(("north", "south"))
            }
            cohort = assemble_pool(halves, dict.fromkeys(halves, settings), settings)
        training_set = prepare_training_set(cohort, settings)
        fit = fit_enns(training_set.X, training_set.outcome, settings, forced=training_set.forced)
        lineage = Lineage(
            data_version=cohort.fingerprint,
            code_version="test",
            settings=settings.model_dump(mode="json"),
            input_digest=cohort.digest,
        )
        model = TrainedModel.from_fit(cohort, training_set, fit)
        return model, lineage.replace_sources({str(path): "0"}), cohort

    return train


@pytest.fixture
def add_version(registry, train_model):
    return lambda name: registry.add_version(*train_model(name)[:2])


def iter_json_arrays(value):
    """Yield every list and scalar in ``value`` as an array."""
    if isinstance(value, dict | list):
        items = list(value.values()) if isinstance(value, dict) else value
        yield np.zeros(len(items))
        for item in items:
            yield from iter_json_arrays(item)
    else:
        yield np.array([value])


def iter_stored_arrays(directory):
    for path in Path(directory).iterdir():
        data = path.read_bytes()
        if path.suffix == ".json":
            yield from iter_json_arrays(json.loads(data))
        elif path.suffix == ".parquet":
            yield from (column.to_numpy() for _, column in from_parquet(data).items())
        else:
            yield from from_safetensors(data).values()


def find_disclosed_values(arrays, tables):
    """Return the stored numbers that are, in either precision, the value of exactly one cell of a table."""
    stored = np.concatenate([array.ravel().astype(np.float64) for array in arrays if array.dtype.kind == "f"])
    disclosed = []
    for table in tables:
        values, counts = np.unique(np.asarray(table, np.float64), return_counts=True)
        values = values[(counts == 1) & np.isfinite(values) & (values != values.round(2))]
        disclosed += stored[np.isin(stored, [values, values.astype(np.float32)])].tolist()
    return disclosed


@pytest.mark.parametrize("name", list(MODELS))
def test_model_directory_holds_no_sample(name, add_version, train_model):
    version, (model, _, cohort) = add_version(name), train_model(name)
    arrays = list(iter_stored_arrays(version.path))
    assert not [array.shape for array in arrays if ROW_COUNT in array.shape]
    assert not [text for array in arrays if array.dtype.kind in "OU" for text in array if MARKER in str(text)]
    preprocessor = adapt_to_cohort(model.preprocessor, cohort)
    measured = preprocessor.transform_without_imputation(cohort.marked_features)
    predictions = model.fit_result.predict(preprocessor.transform(cohort.marked_features)[model.panel])
    tables = [cohort.features, measured, predictions, cohort.outcome.values]
    assert not find_disclosed_values(arrays, tables)

    # The same search finds the samples where they are stored.
    private_arrays = list(iter_stored_arrays(Path(version.samples_artifact.get_path("any")).parent))
    assert len(find_disclosed_values(private_arrays, tables)) > 10 * ROW_COUNT
    assert version.lineage.settings["drop_samples"] == [f"sample={MARKER}0x{ROW_COUNT}"]


@pytest.mark.parametrize("kind", VALUE_KINDS)
def test_preprocessor_stores_no_single_value(kind):
    table = pd.DataFrame(np.random.default_rng(0).lognormal(5, 1, (ROW_COUNT, 40))).add_prefix("g")
    table = table.div(table.sum(axis=1) if kind == "abundances" else 1, axis=0)
    table.iloc[1:, 0] = np.nan
    table.iloc[:6, 1] = np.inf
    table.iloc[:6, 2] = -np.inf
    preprocessor = Preprocessor(forced=["g0"], value_types={"": ValueType(kind)}).fit(table)
    record, arrays = export_preprocessor(preprocessor)
    # The reference feature that defines a sample's level is normalized to its training mean.
    references = preprocessor.get_reference_features(["g0"])
    normalized = preprocessor.transform_without_imputation(table).drop(columns=references)
    tables = [table, table / 2, normalized]
    assert not find_disclosed_values([*iter_json_arrays(record), *arrays.values()], tables)


def test_scaler_limits_do_not_determine_extreme_values():
    X = np.random.default_rng(0).uniform(size=(ROW_COUNT, 20))
    scaler = Scaler.fit(X, bounded=True)
    # The limits extend the range by 0.75 of its width on each side.
    recovered_minima = scaler.low + 0.75 * (scaler.high - scaler.low) / 2.5
    assert (recovered_minima < X.min(axis=0) - 1e-6).all()
    assert recovered_minima == pytest.approx(X.min(axis=0), abs=0.1)


def test_aggregates_of_rare_level_and_small_class_stay_in_store(add_version, train_model, tmp_path):
    for name, feature in (("paper", "ancestry=rare"), ("small-class", "g0")):
        version, (trained, _, _) = add_version(name), train_model(name)
        copied = resolve_version(shutil.copytree(version.path, tmp_path / name)).load_model()
        pd.testing.assert_frame_equal(version.load_model().associations, trained.associations)
        assert copied.associations.loc[feature, ["effect", "statistic", "sd"]].isna().all()
    assert trained.associations["effect"].notna().any()

    model = train_model("paper")[0]
    covariances = model.summary.covariances.mix_strata(None)[0]
    assert np.count_nonzero(covariances[model.panel.index("ancestry=rare")]) == 0
    assert np.count_nonzero(covariances[len(model.panel) - 1]) > 1


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("paper", ["--align", "--expected-share", "0.3"]),
        ("competing", ["--times", "0.25,1"]),
        ("small-class", ["--align"]),
        ("count", []),
        ("pool", []),
        ("all", []),
    ],
)
def test_copied_model_predicts_identically(name, flags, add_version, enns, tmp_path, monkeypatch):
    version = add_version(name)
    arguments = [write_table(tmp_path / "new.csv", name, 1, 12), "--explain", *flags]
    expected = enns("predict", "study", "--version", 1, *arguments)
    copy = shutil.copytree(version.path, tmp_path / "copy")
    shutil.rmtree(tmp_path / "home")
    monkeypatch.setenv("ENNS_HOME", str(tmp_path / "other"))
    actual = enns("predict", copy, *arguments)
    assert (actual.stdout, actual.stderr) == (expected.stdout, expected.stderr)


def test_copied_model_validates_without_search_for_shared_samples(add_version, enns, tmp_path):
    version, path = add_version("competing"), write_table(tmp_path / "new.csv", "competing", 1, 30)
    copy = shutil.copytree(version.path, tmp_path / "copy")
    expected, actual = (
        json.loads(enns("validate", model, path, "--json").stdout) for model in (version.path, copy)
    )
    for key in ("scores", "guess_metrics", "over_forced", "panel", "held_out"):
        assert actual[key] == expected[key]
    assert (expected["shared_samples_searched"], actual["shared_samples_searched"]) == (True, False)
    (warning,) = [warning for warning in actual["warnings"] if warning not in expected["warnings"]]
    assert "could not be searched for" in warning["message"]


def test_stored_hazard_approximates_breslow_estimate():
    rng = np.random.default_rng(0)
    risks = rng.standard_normal(300)
    outcome = SurvivalOutcome.from_observed(rng.exponential(np.exp(-risks)), rng.choice(3, 300), {})
    exact = BaselineHazard.fit(outcome, risks)
    coarse, times = exact.coarsen(outcome), [0, 0.05, 0.25, 1, 2]
    assert not np.isin(coarse.times, outcome.values).any()
    assert coarse.evaluate(outcome.horizons) == pytest.approx(exact.evaluate(outcome.horizons))
    assert coarse.predict_survival(risks, times) == pytest.approx(
        exact.predict_survival(risks, times), abs=0.03
    )


def test_rerun_restores_deleted_samples(add_version, train_model, registry, store):
    version = add_version("count")
    shutil.rmtree(store.get_path("cohorts/study/samples"))
    assert registry.find_by_lineage(train_model("count")[1]) is None
    assert add_version("count").number == version.number
    assert len(registry.get_version(1).load_model().training_samples.samples) == ROW_COUNT


def test_gate_keeps_current_model_whose_samples_were_deleted(train_version, simulate_cohort, store):
    train_version(simulate_cohort(), n_features=2)
    store.remove("cohorts/study/samples")
    decision = train_version(simulate_cohort())
    assert (decision.passed, decision.current) == (False, 1)
    assert "no training samples" in decision.reason


def test_lineage_of_one_file_per_sample_is_redacted():
    paths = {f"/data/{MARKER}{index}.RCC": str(index) for index in range(20)}
    lineage = Lineage(data_version="1", code_version="2", settings={"files": list(paths)}, input_digest="3")
    redacted = lineage.replace_sources(paths).redact()
    assert MARKER not in json.dumps(redacted.to_record())
    assert redacted.fingerprint == lineage.fingerprint


@pytest.mark.skipif(os.name == "nt", reason="Windows has no POSIX modes.")
def test_only_models_and_decisions_follow_umask(train_version, simulate_cohort, store):
    previous_umask = os.umask(0)
    try:
        train_version(simulate_cohort())
        store.write_json("intermediate/study/records/fold.json", {})
    finally:
        os.umask(previous_umask)
    root = Path(store.url)
    for directory in (
        "intermediate",
        "cohorts/study/samples",
        "cohorts/study/held-out",
        "cohorts/study/models",
    ):
        paths = [root / directory, *(root / directory).rglob("*")]
        expected = {0o777, 0o666} if directory.endswith("models") else {0o700, 0o600}
        assert {stat.S_IMODE(path.stat().st_mode) for path in paths} == expected
