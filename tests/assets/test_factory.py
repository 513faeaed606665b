"""``build_enns_definitions`` in another Dagster project."""

import runpy
import warnings
from pathlib import Path

import dagster as dg
import pandas as pd
import pytest
from enns_pipeline.assets import build_enns_definitions

from enns_pipeline import EnnsError
from enns_pipeline.pipeline.table_source import derive_partition_cohort_name

from ..workspace import FAST_SETTINGS, get_failure_message, make_table

EXAMPLE_DIRECTORY = Path(__file__).parents[2] / "examples" / "dagster_project"
SETTINGS = FAST_SETTINGS | {"baselines": [], "panel_sizes": []}
QUIET_CONFIG = {"loggers": {"console": {"config": {"log_level": "CRITICAL"}}}}


@pytest.fixture
def instance(workspace):
    with dg.DagsterInstance.ephemeral() as instance:
        yield instance


def materialize(definitions, instance, keys, **options):
    job = definitions.resolve_implicit_global_asset_job_def()
    keys = {dg.AssetKey(key.split("/")) for key in keys}
    return job.get_subset(asset_selection=keys).execute_in_process(QUIET_CONFIG, instance, **options)


def build_project(table, partitions_def=None, **settings):
    upstream = dg.asset(name="table", partitions_def=partitions_def)(lambda: table)
    return dg.Definitions.merge(
        dg.Definitions(assets=[upstream]),
        build_enns_definitions(
            "table", "label", key_prefix="a", partitions_def=partitions_def, **SETTINGS | settings
        ),
    )


def test_example_project_trains_and_scores_new_rows(instance, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    patients = runpy.run_path(str(EXAMPLE_DIRECTORY / "create_database.py"))["patients"]
    job = runpy.run_path(str(EXAMPLE_DIRECTORY / "definitions.py"))["defs"].resolve_job_def("train_and_score")
    config = {"resources": {"enns_biomarkers_settings": {"config": SETTINGS | {"promote": True}}}}
    result = job.execute_in_process(QUIET_CONFIG | config, instance)
    predicted = result.output_for_node("predicted_diagnoses").idxmax(axis="columns")
    assert (predicted == patients["diagnosis"][100:]).mean() >= 0.75
    assert [check.passed for check in result.get_asset_check_evaluations()] == [True] * 8
    bootstrap_key = dg.AssetKey(["biomarkers", "bootstrap_selection"])
    assert instance.get_materialized_partitions(bootstrap_key) == set(map(str, range(10)))


def test_two_instances_share_project_without_taking_defaults():
    filters = list(warnings.filters)
    with warnings.catch_warnings(record=True) as caught_warnings:
        first, second = (
            build_enns_definitions("table", "label", key_prefix=key) for key in ("a", ["a", "b"])
        )
    assert (warnings.filters, caught_warnings, first.executor) == (filters, [], None)
    assert set(first.resources) == {"enns_a_io_manager", "enns_a_settings", "enns_a_compute"}
    project = dg.Definitions(
        assets=[dg.AssetSpec("table")],
        resources={"io_manager": dg.InMemoryIOManager()},
        executor=dg.in_process_executor,
    )
    dg.Definitions.validate_loadable(dg.Definitions.merge(project, first, second))


@pytest.mark.parametrize(
    ("partitions_def", "partition_key", "bootstrap_key"),
    [
        (dg.DailyPartitionsDefinition("2026-01-01"), "2026-01-02", "3|2026-01-02"),
        (
            dg.MultiPartitionsDefinition(
                {name: dg.StaticPartitionsDefinition(["x/1", "y"]) for name in "ab"}
            ),
            "x/1|y",
            "x/1|y",
        ),
    ],
)
def test_selection_reuses_bootstrap_partition_and_feeds_downstream_asset(
    workspace, instance, partitions_def, partition_key, bootstrap_key
):
    ins = {"matrix": dg.AssetIn(["a", "validated_matrix"]), "votes": dg.AssetIn(["a", "selection_set"])}

    @dg.asset(ins=ins, partitions_def=partitions_def)
    def confirmed_columns(matrix: pd.DataFrame, votes: pd.DataFrame):
        return matrix[sorted(votes.query("confirmed")["feature"])]

    table = make_table(1).set_index("sample")
    project = dg.Definitions.merge(build_project(table, partitions_def), dg.Definitions([confirmed_columns]))
    materialize(
        project, instance, ["table", "a/source_files", "a/validated_matrix"], partition_key=partition_key
    )
    materialize(project, instance, ["a/bootstrap_selection"], partition_key=bootstrap_key)
    modification_times = {path: path.stat().st_mtime_ns for path in workspace.glob_store("**/round-0-*.json")}
    result = materialize(
        project, instance, ["a/selection_set", "confirmed_columns"], partition_key=partition_key
    )
    assert result.output_for_node("confirmed_columns").to_dict() == table[["g3", "g7"]].to_dict()
    assert modification_times
    assert modification_times == {path: path.stat().st_mtime_ns for path in modification_times}


def test_index_holds_sample_ids_whatever_the_columns(instance):
    table = make_table(1).drop(columns="sample").rename(columns={"g0": "sample", "g1": 1})
    table = table.assign(g2=[1, "2.5"] * 30).set_axis(range(200, 140, -1))
    project = build_project(table)
    materialize(project, instance, ["table", "a/source_files", "a/validated_matrix"])
    matrix = project.load_asset_value(dg.AssetKey(["a", "validated_matrix"]), instance=instance)
    assert list(matrix.index) == list(map(str, table.index))
    assert (list(matrix.columns), matrix["g2"].sum()) == (list(map(str, table.columns)), 105)


@pytest.mark.parametrize(
    ("table", "message"),
    [([1], "must load as a pandas DataFrame, not as list"), (pd.DataFrame(columns=["a", "a"]), "named 'a'")],
)
def test_invalid_upstream_value_is_rejected(instance, table, message):
    result = materialize(build_project(table), instance, ["table", "a/source_files"], raise_on_error=False)
    assert message in get_failure_message(result)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n_features": "five"}, "n_features"),
        ({"files": ["a.csv"]}, "files"),
        ({"key_prefix": "a b"}, "key_prefix"),
    ],
)
def test_invalid_argument_is_rejected_at_definition(arguments, message):
    with pytest.raises(EnnsError, match=message):
        build_enns_definitions("table", "label", **{"key_prefix": "a", **arguments})


def test_distinct_partitions_get_distinct_cohort_names():
    names = [derive_partition_cohort_name(["a"], key) for key in (None, "x_y", "x/y", "x y", "..")]
    assert (names[:2], len(set(names))) == (["a", "a.x_y"], 5)
