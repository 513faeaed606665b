"""The stored schema is pinned: these tests fail if a file, JSON key, array or table column is renamed."""

import json
from pathlib import Path

import numpy as np
import pytest

from enns_pipeline.config import Settings
from enns_pipeline.fitting.fit import fit_enns
from enns_pipeline.io.findings import Finding
from enns_pipeline.io.reader import read_cohort
from enns_pipeline.pipeline.catalog import CatalogEntry
from enns_pipeline.pipeline.ingestion import IngestionResult
from enns_pipeline.pipeline.run_spec import Chunk, RunSpec
from enns_pipeline.pipeline.status import ValidationFailure
from enns_pipeline.preprocessing.training_set import prepare_training_set
from enns_pipeline.registry import migrations
from enns_pipeline.registry.decision_log import PromotionDecision
from enns_pipeline.registry.schemas import export_model, export_samples
from enns_pipeline.registry.store.core import Store
from enns_pipeline.registry.store.envelope import STORE_FORMAT_VERSION
from enns_pipeline.registry.store.serialization import from_parquet, from_safetensors
from enns_pipeline.registry.trained_model import TrainedModel
from enns_pipeline.registry.versions import Lineage, ModelVersion
from enns_pipeline.selection.result import InteractionPair

from .make_format_sample import OUTCOME_MODELS, OUTCOME_ROW_COUNT, simulate_outcomes

SAMPLES = Path(__file__).parent / "formats"
CURRENT_MODELS = [
    (path.parents[2].name, path.name)
    for path in sorted(SAMPLES.glob(f"{STORE_FORMAT_VERSION}*/store/cohorts/*"))
]
RETRAINED_COHORTS = ("binary", "ordered", "regression", "count", "competing", "paper", "all-binary")
REGISTRY_KEYS = {"cohort", "lineage", "samples", "release", "number", "created"}
# Whether these lists have entries depends on the fit, and so on the processor.
FIT_DEPENDENT_PREFIXES = tuple(f"estimator.json/selection/{key}/" for key in ("stand_ins", "pairs"))


def list_key_paths(value, prefix):
    paths = {prefix}
    if isinstance(value, dict) and not prefix.endswith("/settings"):
        paths = paths.union(*(list_key_paths(item, f"{prefix}/{key}") for key, item in value.items()))
    elif isinstance(value, list):
        paths = paths.union(*(list_key_paths(item, prefix) for item in value))
    return paths


def get_schema(files, metadata):
    """Return the file names, JSON key paths, array names and column names, without settings."""
    schema = list_key_paths({key: metadata[key] for key in metadata.keys() - REGISTRY_KEYS}, "manifest")
    for name, data in files.items():
        if name.endswith(".json"):
            schema |= list_key_paths(json.loads(data), name)
        else:
            entries = from_parquet(data) if name.endswith(".parquet") else from_safetensors(data)
            schema |= {name, *(f"{name}/{entry}" for entry in entries)}
    return schema


def read_sample(sample, cohort):
    return ModelVersion.from_store(Store(str(SAMPLES / sample / "store")), f"cohorts/{cohort}/models/v1")


def read_contents(artifact):
    return {name: artifact.read_file(name) for name in artifact.file_names}, artifact.metadata


@pytest.mark.parametrize(("sample", "cohort"), CURRENT_MODELS)
def test_export_of_loaded_model_has_stored_schema_and_values(sample, cohort):
    version = read_sample(sample, cohort)
    model = version.load_model()
    expected_files, expected_metadata = read_contents(version.artifact)
    files, metadata = export_model(model)
    assert get_schema(files, metadata) == get_schema(expected_files, expected_metadata)
    assert get_schema(*export_samples(model)) == get_schema(*read_contents(version.samples_artifact))
    assert files["layout.json"] == expected_files["layout.json"]
    for name in ("estimator.safetensors", "preprocessor.safetensors", "summary.safetensors"):
        arrays = from_safetensors(files[name])
        for key, expected in from_safetensors(expected_files[name]).items():
            np.testing.assert_array_equal(arrays[key], expected, strict=True)


@pytest.mark.parametrize(
    ("sample", "cohort_name"),
    [(sample, name) for sample, name in CURRENT_MODELS if name in RETRAINED_COHORTS],
)
def test_newly_trained_model_has_stored_schema(sample, cohort_name, tmp_path):
    version = read_sample(sample, cohort_name)
    settings = Settings.from_values(**version.lineage.settings)
    features, labels = simulate_outcomes(0, OUTCOME_ROW_COUNT)
    label_columns = [column for column in labels if column in OUTCOME_MODELS[cohort_name].split()]
    features.join(labels[label_columns]).to_csv(tmp_path / f"{cohort_name}.csv")
    cohort = read_cohort(settings, tmp_path)
    training_set = prepare_training_set(cohort, settings)
    outcome = training_set.outcome.configure_scoring(settings.class_threshold, settings.horizon)
    result = fit_enns(training_set.X, outcome, settings)

    schema = get_schema(
        *export_model(TrainedModel.from_fit(cohort, training_set._replace(outcome=outcome), result))
    )

    differences = schema ^ get_schema(*read_contents(version.artifact))
    assert not [path for path in differences if not path.startswith(FIT_DEPENDENT_PREFIXES)]


RUN_SPEC = {
    "cohort": "study",
    "folder": "data",
    "settings": Settings.from_values().model_dump(mode="json"),
    "compute": {"threads": 1},
    "checksums": {"a.csv": "1"},
    "source_version": "2",
    "declared_version": "3",
    "members": {"north": "4"},
    "data_version": "5",
    "input_digest": "6",
    "model": 7,
    "gate": {"passed": True, "reason": "first"},
}
RECORDS = {
    RunSpec: RUN_SPEC,
    Chunk: {"study": RUN_SPEC, "round": 1, "bootstraps": [2], "folds": ["3"]},
    CatalogEntry: {"folder": "data", "flags": {"target": "y"}},
    ValidationFailure: {"version": "1", "problem": "empty", "unreadable": True},
    IngestionResult: {
        "key": "1",
        "data_version": "2",
        "summary": {"digest": "3"},
        "findings": [["check", "text"]],
    },
    InteractionPair: {"first": 1, "second": 2, "z": 3.0},
    PromotionDecision: {
        "version": 1,
        "by": "gate",
        "passed": False,
        "reason": "worse",
        "current": 2,
        "figures": {"skill": 0.5},
        "time": "2026-01-01T00:00:00.000+00:00",
    },
    Lineage: {
        "data_version": "1",
        "code_version": "2",
        "settings": {"target": "y"},
        "input_digest": "3",
        "sources": ["a.csv"],
        "checksums": ["4"],
        "run_id": "5",
    },
}


@pytest.mark.parametrize("record_type", RECORDS)
def test_record_round_trips_with_stored_keys(record_type):
    expected = RECORDS[record_type]
    assert json.dumps(record_type.from_record(expected).to_record()) == json.dumps(expected)


def test_finding_has_documented_json_keys():
    assert Finding("names_intact", "text").to_record() == {"check": "names_intact", "message": "text"}


def test_upgrade_reference_adds_pool_members():
    old_record = {key: value for key, value in RUN_SPEC.items() if key != "members"}
    record = migrations.upgrade_reference({"kind": "Study", "value": old_record})["value"]
    chunk = migrations.upgrade_reference({"kind": "Chunk", "value": RECORDS[Chunk] | {"study": old_record}})
    assert Chunk.from_record(chunk["value"]).run_spec == RunSpec.from_record(record)
    assert record == RUN_SPEC | {"members": {}}
