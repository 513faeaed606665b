import json
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from enns_pipeline.registry.store import layout


def read_files(directory):
    return {path: path.read_bytes() for path in Path(directory).rglob("*") if path.is_file()}


@pytest.fixture
def two_versions(train_version, simulate_large_cohort):
    train_version(simulate_large_cohort(), n_features=2)
    train_version(simulate_large_cohort())


@pytest.mark.parametrize("task", ["classification", "regression"])
def test_stored_model_predicts_identically_to_trained_model(
    registry, fit_cached_model, simulate_cohort, task
):
    model, lineage, _ = fit_cached_model(simulate_cohort(task=task))
    new = simulate_cohort(seed=1).features.mask(np.eye(80, 40, dtype=bool))
    stored = registry.add_version(model, lineage)
    np.testing.assert_equal(
        stored.load_model().predict_outputs(new, model.outcome), model.predict_outputs(new, model.outcome)
    )
    assert {path.suffix for path in read_files(stored.path)} == {".json", ".parquet", ".safetensors"}


def test_retraining_does_not_modify_earlier_versions(train_version, simulate_cohort, registry):
    train_version(simulate_cohort(), n_features=2)
    before = read_files(registry.get_version(1).path)
    train_version(simulate_cohort())
    train_version(simulate_cohort(), n_features=2)
    assert read_files(registry.get_version(1).path) == before


def test_concurrent_add_version_deduplicates_by_lineage(registry, fit_cached_model, simulate_cohort):
    jobs = [
        fit_cached_model(simulate_cohort())[:2],
        fit_cached_model(simulate_cohort(), n_features=2)[:2],
    ] * 3
    with ThreadPoolExecutor(6) as pool:
        numbers = [version.number for version in pool.map(lambda job: registry.add_version(*job), jobs)]
    assert numbers in ([1, 2] * 3, [2, 1] * 3)


@pytest.mark.usefixtures("two_versions")
def test_models_lists_versions_with_their_lineage(enns, simulate_large_cohort):
    first, second = enns("models", "study").stdout.splitlines()[1:3]
    assert first.split()[:3] == ["study", "1", "replaced"]
    assert second.split()[:3] == ["study", "2", "current"]
    assert second.endswith("n_features")
    version = json.loads(enns("models", "--json").stdout)["cohorts"][0]["versions"][1]
    assert version["lineage"]["input_digest"] == simulate_large_cohort().digest
    assert version["lineage"]["settings"]["n_features"] == 3
    assert version["metrics"]["auc"] > 0.8


@pytest.mark.usefixtures("two_versions")
def test_rollback_and_promote_change_current_version(enns, registry):
    enns("models", "study", "--rollback")
    assert registry.get_current_number() == 1
    assert "no earlier version" in enns("models", "study", "--rollback", fails=True).stderr
    enns("models", "study", "--promote", "v2")
    assert registry.get_current_number() == 2
    enns("models", "study", "--rollback", "1")
    assert "has no version 7. It has 1, 2" in enns("models", "study", "--promote", "7", fails=True).stderr
    assert registry.get_current_number() == 1


@pytest.mark.usefixtures("two_versions")
def test_models_suggests_name_for_unknown_cohort(enns):
    assert "Did you mean 'study'?" in enns("models", "stdy", fails=True).stderr
    assert "cannot be a cohort's name" in enns("models", "../study", fails=True).stderr


def test_models_reports_empty_store(enns):
    assert "There is no model" in enns("models").stdout


def test_corruption_of_any_model_file_is_reported(
    train_version, simulate_cohort, registry, enns, write_cohort_csv, corrupt_file
):
    train_version(simulate_cohort())
    new = write_cohort_csv(simulate_cohort(seed=1))
    for path, data in read_files(registry.get_version().path).items():
        corrupt_file(path)
        message = enns("predict", "study", new, fails=True).stderr
        assert f"{path} is damaged" in message
        assert "Run the cohort again" in message
        assert f"{path} is damaged" in enns("models").stderr
        path.write_bytes(data)


def test_rerun_replaces_corrupt_model(train_version, simulate_cohort, registry, corrupt_file, enns):
    train_version(simulate_cohort())
    corrupt_file(registry.get_version().artifact.get_path("estimator.safetensors"))
    assert train_version(simulate_cohort()).current == 2
    assert "is damaged" in enns("models", "study", "--rollback", fails=True).stderr


def test_deleted_version_number_is_not_reused(train_version, simulate_cohort, registry):
    train_version(simulate_cohort())
    shutil.rmtree(registry.get_version().path)
    assert train_version(simulate_cohort(), n_features=2).current == 2


@pytest.mark.usefixtures("two_versions")
def test_promote_recovers_from_corrupt_decision_log(store, registry, enns, corrupt_file):
    corrupt_file(store.get_path(f"{layout.build_decisions_key('study')}/2/manifest.json"))
    assert "enns models study --promote N" in enns("predict", "study", "any.csv", fails=True).stderr
    enns("models", "study", "--promote", "2")
    assert registry.get_current_number() == 2


@pytest.mark.usefixtures("two_versions")
def test_models_imports_neither_torch_nor_dagster():
    code = (
        "import sys; from enns_pipeline.cli.main import main; main(['models'], standalone_mode=False);"
        "assert not {'torch', 'dagster'} & set(sys.modules)"
    )
    assert b"current" in subprocess.run([sys.executable, "-c", code], check=True, capture_output=True).stdout
