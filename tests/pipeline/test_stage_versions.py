"""A stage's results may change only together with its declared version."""

import pytest

from enns_pipeline.pipeline.stage_versions import STAGE_VERSIONS, get_stage_version

from .stage_results import compute_results, find_differences, load_record, update_record

STAGES = list(STAGE_VERSIONS)


def test_stage_results_match_recorded_version(tmp_path):
    record = load_record()
    assert {stage: entry["version"] for stage, entry in record.items()} == {
        stage: get_stage_version(stage) for stage in STAGES
    }, "A stage version changed. Run `python tests/pipeline/stage_results.py`."
    differences = [
        f"{stage}: {difference}"
        for stage, actual in compute_results(tmp_path).items()
        for difference in find_differences(actual, record[stage]["results"])
    ]
    advice = (
        "If intended, increment STAGE_VERSIONS for the earliest stage whose code changed, and record again."
    )
    assert not differences, "\n".join([*differences, advice])


@pytest.mark.parametrize("changed_stage", STAGES)
def test_increment_changes_version_of_stage_and_downstream_only(changed_stage, monkeypatch):
    old_versions = {stage: get_stage_version(stage) for stage in STAGES}
    monkeypatch.setitem(STAGE_VERSIONS, changed_stage, STAGE_VERSIONS[changed_stage] + 1)
    changed_stages = [stage for stage in STAGES if get_stage_version(stage) != old_versions[stage]]
    assert changed_stages == STAGES[STAGES.index(changed_stage) :]


@pytest.mark.parametrize("incremented_stage", ["selection", "training"])
def test_recorder_accepts_changed_results_only_after_increment(incremented_stage, monkeypatch):
    record = update_record({}, {"training": {"regression/predictions": [1.0]}})
    changed_results = {"training": {"regression/predictions": [1.5]}}
    with pytest.raises(SystemExit, match=r"Increment STAGE_VERSIONS\['training'\]"):
        update_record(record, changed_results)
    monkeypatch.setitem(STAGE_VERSIONS, incremented_stage, STAGE_VERSIONS[incremented_stage] + 1)
    assert update_record(record, changed_results) == {
        "training": {"version": get_stage_version("training"), "results": changed_results["training"]}
    }


def test_recorder_keeps_recorded_values_within_tolerance():
    record = update_record({}, {"training": {"regression/predictions": [1.0]}})
    assert update_record(record, {"training": {"regression/predictions": [1.001]}}) == record
