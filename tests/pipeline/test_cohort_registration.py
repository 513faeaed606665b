"""Resolution of the arguments of ``enns run`` to named cohorts."""

import pytest

from enns_pipeline.pipeline import catalog
from enns_pipeline.pipeline.cohort_registration import register_cohort
from enns_pipeline.registry.decision_log import DecisionLog, PromotionDecision
from enns_pipeline.registry.store.core import open_store
from enns_pipeline.utils.exceptions import EnnsError

from ..workspace import make_table


def register_source(source, name=None, **flags):
    with register_cohort(open_store(), [str(source)], flags, name) as cohort:
        return cohort


def test_derived_name_collision_gets_numeric_suffix(workspace):
    first_path, second_path = (
        workspace.write_csv("a/counts.csv", make_table(1)),
        workspace.write_csv("b/counts.csv", make_table(2)),
    )
    assert register_source(first_path, target="label").name == "counts"
    second_cohort = register_source(second_path, target="label")
    assert second_cohort.name == "counts-2"
    assert "The name counts is used for other files" in second_cohort.naming_note
    assert [register_source(path, target="label").name for path in (first_path, second_path)] == [
        "counts",
        "counts-2",
    ]


def test_different_target_in_same_file_is_new_cohort(workspace):
    path = workspace.write_csv("counts.csv", make_table())
    assert [register_source(path, target=target).name for target in ("label", "g0")] == ["counts", "counts-2"]


def test_explicit_name_is_reassigned_with_note(workspace):
    register_source(workspace.write_csv("old.csv", make_table(1)), "study", target="label")
    cohort = register_source(workspace.write_csv("new.csv", make_table(2)), "study", target="label")
    assert "earlier models are kept" in cohort.naming_note
    assert catalog.require_entry(open_store(), "study").load_settings().files == (
        str(workspace.root / "new.csv"),
    )


def test_file_cannot_use_name_of_cohort_directory(workspace):
    workspace.write_cohort("study", make_table(1))
    path = workspace.write_csv("study.csv", make_table(2))
    assert register_source(path, target="label").name == "study-2"
    with pytest.raises(EnnsError, match="The name study is used by the directory"):
        register_source(path, "study", target="label")


def test_name_resolves_from_any_working_directory(workspace, monkeypatch):
    workspace.write_csv("here/counts.csv", make_table())
    monkeypatch.chdir(workspace.root / "here")
    register_source("counts.csv", target="label", folds=3)
    monkeypatch.chdir(workspace.root)
    assert register_source("counts", seed="7").overrides == {"seed": 7}
    settings = catalog.require_entry(open_store(), "counts").load_settings()
    assert (settings.files, settings.folds, settings.seed) == (
        (str(workspace.root / "here/counts.csv"),),
        3,
        0,
    )


def test_other_flags_replace_stored_settings_only_with_promote(workspace):
    path, store = workspace.write_csv("counts.csv", make_table()), open_store()
    register_source(path, target="label", folds=3)
    decision = PromotionDecision(version=1, by="gate", passed=True, reason="first", current=1)
    DecisionLog(store, "counts").append(decision, last_index=0)
    trial = register_source(path, target="label", seed=7)
    assert (trial.run_spec.is_trial, trial.run_spec.settings.folds, trial.run_spec.settings.seed) == (
        True,
        5,
        7,
    )
    assert catalog.require_entry(store, "counts").load_settings().seed == 0
    assert not register_source("counts", folds="3").run_spec.is_trial
    with register_cohort(store, [str(path)], {"target": "label", "seed": 7}, None, promote=True):
        assert catalog.require_entry(store, "counts").load_settings().seed == 7


def test_invalid_file_or_failed_run_restores_entry(workspace):
    valid_path = workspace.write_csv("good.csv", make_table(1))
    register_source(valid_path, "study", target="label")
    with pytest.raises(EnnsError, match="outcome"):
        register_source(workspace.write_csv("bad.csv", make_table(2)), "study", target="outcome")
    registration = register_cohort(
        open_store(), [str(valid_path)], {"target": "label", "folds": 999}, "study"
    )
    with pytest.raises(EnnsError, match="too many folds"), registration:
        raise EnnsError("too many folds")
    settings = catalog.require_entry(open_store(), "study").load_settings()
    assert (settings.files, settings.folds) == ((str(valid_path),), 5)


def test_name_with_parent_path_is_rejected(workspace):
    with pytest.raises(EnnsError, match="cannot name a cohort"):
        register_source(workspace.write_csv("counts.csv", make_table()), "../outside", target="label")


def test_misspelled_name_gets_suggestion(workspace):
    register_source(workspace.write_csv("far/riboflavin.csv", make_table()), target="label")
    with pytest.raises(EnnsError, match="Did you mean 'riboflavin'"):
        register_source("riboflavine")


def test_cohort_with_removed_files_is_not_present(workspace):
    path = workspace.write_csv("counts.csv", make_table())
    register_source(path, target="label")
    path.unlink()
    assert catalog.list_present_cohorts(open_store()) == []
