import os
from pathlib import Path

import pytest

from enns_pipeline.registry.store import layout
from enns_pipeline.registry.store.checkpoints import CheckpointStore
from enns_pipeline.registry.store.cohorts import has_cohort, load_cohort, save_cohort
from enns_pipeline.utils.exceptions import EnnsError


def save_intermediates(store, cohort):
    CheckpointStore(store, "study", save_cohort(store, "study", cohort), "code")["bootstrap"] = {}
    return cohort


def has_intermediates(store, cohort):
    checkpoints = CheckpointStore(store, "study", cohort.fingerprint, "code")
    return has_cohort(store, "study", cohort.fingerprint), "bootstrap" in checkpoints


@pytest.fixture
def cohorts(store, train_version, simulate_cohort):
    """Return a superseded cohort, the latest model's cohort, and a cohort whose run has not finished."""
    old, latest = simulate_cohort(), simulate_cohort(task="regression")
    train_version(save_intermediates(store, old))
    train_version(save_intermediates(store, latest))
    return old, latest, save_intermediates(store, simulate_cohort(seed=5))


def test_prune_removes_superseded_files_and_keeps_models(store, cohorts, enns):
    def read_model_files():
        return {path: path.read_bytes() for path in Path(store.get_path(layout.COHORTS_PREFIX)).rglob("*.*")}

    before = read_model_files()
    assert "Removed 5 files" in enns("prune").stdout
    assert [has_intermediates(store, cohort) for cohort in cohorts] == [
        (False, False),
        (True, True),
        (True, True),
    ]
    enns("prune", "study", "--all")
    assert [has_intermediates(store, cohort) for cohort in cohorts] == [
        (False, False),
        (True, False),
        (True, False),
    ]
    assert read_model_files() == before
    with pytest.raises(EnnsError, match="no longer holds this matrix"):
        load_cohort(store, "study", cohorts[0].fingerprint)


@pytest.mark.parametrize(
    ("flags", "expected_message"), [(["--dry-run"], "Would remove"), (["--older-than", "1"], "Nothing")]
)
def test_prune_dry_run_and_age_limit_remove_nothing(store, cohorts, enns, flags, expected_message):
    assert expected_message in enns("prune", "--all", *flags).stdout
    assert all(has_intermediates(store, cohort) == (True, True) for cohort in cohorts)


def test_prune_removes_references_of_old_runs_only(store, enns):
    old_key, active_key = (
        layout.build_run_key("old", "step.json"),
        layout.build_run_key("running", "step.json"),
    )
    store.write_json(old_key, 1)
    store.write_json(active_key, 1)
    os.utime(store.get_path(old_key), (0, 0))
    enns("prune")
    assert (store.exists(old_key), store.exists(active_key)) == (False, True)


def test_prune_rejects_unknown_cohort(enns):
    assert "No cohort 'nope'" in enns("prune", "nope", fails=True).stderr


def test_corrupt_matrix_is_reported_and_replaced_on_save(store, simulate_cohort, corrupt_file):
    cohort = save_intermediates(store, simulate_cohort())
    path = corrupt_file(
        store.get_path(f"{layout.build_matrices_key('study')}/{cohort.fingerprint}/values.parquet")
    )
    with pytest.raises(EnnsError, match=f"{path} is damaged.*Read its files again"):
        load_cohort(store, "study", cohort.fingerprint)
    assert load_cohort(store, "study", save_cohort(store, "study", cohort)).fingerprint == cohort.fingerprint
