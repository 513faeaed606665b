"""``enns backfill``."""

import json

import dagster as dg

from ..workspace import make_table


def test_backfill_isolates_failing_cohort(trained_workspace):
    for number in range(2, 5):
        trained_workspace.write_cohort(f"site{number}", make_table(number))
    trained_workspace.write_cohort("broken", make_table(0).assign(label="case"))
    result = trained_workspace.invoke_cli("backfill", "--json")
    results = json.loads(result.stdout)
    assert result.exit_code == 1
    assert "1 of 5 cohorts failed: broken" in result.stderr
    assert list(results["failed"]) == ["broken"]
    assert "one class" in results["failed"]["broken"]
    assert len(results["succeeded"]) == 4
    with trained_workspace.open_instance() as instance:
        assert instance.get_materialized_partitions(dg.AssetKey("evaluation_report")) == set(
            results["succeeded"]
        )

    replication = trained_workspace.materialize(["feature_replication"])
    features = (
        replication.asset_materializations_for_node("feature_replication")[0].metadata["features"].value
    )
    assert "g3" in features
    assert "site4" in features


def test_backfill_rejects_unknown_cohort_before_running(workspace):
    workspace.write_cohort("first", make_table())
    result = workspace.invoke_cli("backfill", "first", "frist")
    assert result.exit_code == 1
    assert "There is no cohort 'frist'. Did you mean 'first'?" in result.stderr
    assert not workspace.glob_store("cohorts/*")


def test_backfill_without_cohorts_names_data_directory(workspace):
    assert f"into {workspace.data_directory}" in workspace.invoke_cli("backfill").stderr
