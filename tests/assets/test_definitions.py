"""The asset graph and its configuration by ``operations.yaml``."""

from itertools import pairwise
from pathlib import Path

import dagster as dg
import pytest
import yaml
from enns_pipeline.assets.definitions import defs
from enns_pipeline.assets.instance import DEFAULT_CONFIG
from enns_pipeline.assets.resources import SettingsResource
from enns_pipeline.assets.setting_keys import replace_flags_with_keys

from enns_pipeline.config import Settings
from enns_pipeline.utils.exceptions import EnnsError

ASSET_CHAIN = [
    "source_files",
    "validated_matrix",
    "bootstrap_selection",
    "selection_set",
    "l1_network",
    "evaluation_report",
]


def get_ops_by_name():
    job = defs().resolve_implicit_global_asset_job_def()
    return {op.name: op for op in job.graph.iterate_op_defs()}


def test_assets_form_chain_with_descriptions_and_code_versions(workspace):
    dg.Definitions.validate_loadable(defs())
    specs = {spec.key.to_user_string(): spec for spec in defs().resolve_all_asset_specs()}
    assert set(specs) == {*ASSET_CHAIN, "external_validation", "feature_replication"}
    for upstream, name in pairwise(ASSET_CHAIN):
        assert dg.AssetKey(upstream) in {dep.asset_key for dep in specs[name].deps}
    assert all(spec.description and spec.code_version for spec in specs.values())
    assert specs["bootstrap_selection"].partitions_def.partition_dimension_names == ["bootstrap", "cohort"]


def test_run_config_accepts_all_settings_and_rejects_invalid(workspace):
    job = defs().resolve_job_def("train_cohort")
    dg.validate_run_config(job, {"resources": {"settings": {"config": Settings().model_dump(mode="json")}}})
    for size in (10, "all"):
        dg.validate_run_config(job, {"resources": {"settings": {"config": {"n_features": size}}}})
    for name, value in [("n_bootstrap", 5), ("n_features", "five"), ("folds", "two"), ("baselines", ["svm"])]:
        with pytest.raises(dg.DagsterInvalidConfigError, match=name):
            dg.validate_run_config(job, {"resources": {"settings": {"config": {name: value}}}})


def test_every_setting_has_help_without_flags():
    fields = SettingsResource.to_fields_dict()
    assert set(fields) == {*Settings.model_fields, "promote"}
    assert all(field.description and "--" not in field.description for field in fields.values())


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("To use it anyway: enns models a --promote 2", "To use it anyway: enns models a --promote 2"),
        ("Pass --id-column or --promote.", "Pass `id_column` or `promote`."),
        ("\\--group names it", "`group` names it"),
        (
            "The model's `enns models a --promote 2`, or --drop",
            "The model's `enns models a --promote 2`, or `drop`",
        ),
        ("The column '--target', plink --maf or a--drop", "The column '--target', plink --maf or a--drop"),
    ],
)
def test_flags_are_replaced_with_keys(text, expected):
    assert replace_flags_with_keys(text) == expected


def test_only_ops_of_gpu_stage_request_gpu(workspace):
    workspace.write_operations_yaml(
        selection={"device": "cuda"}, evaluation={"device": "cpu", "queue": "big"}
    )
    ops = get_ops_by_name()
    gpu_op_names = {
        name for name, op in ops.items() if "nvidia.com/gpu" in op.tags.get("dagster-k8s/config", "")
    }
    assert gpu_op_names == {"bootstrap_selection", "plan_bootstraps", "run_bootstraps", "count_votes"}
    queues = {name: op.tags["dagster-celery/queue"] for name, op in ops.items() if op.tags}
    assert queues == {**dict.fromkeys(gpu_op_names, "gpu"), "run_folds": "big"}
    pools = {name: op.pool for name, op in ops.items() if op.pool}
    assert pools == {
        **dict.fromkeys(gpu_op_names, "selection"),
        "l1_network": "training",
        "run_folds": "evaluation",
    }


def test_ops_have_no_gpu_or_queue_tags_by_default(workspace):
    assert not any(op.tags for op in get_ops_by_name().values())


def test_pool_limits_follow_operations_settings(trained_workspace):
    trained_workspace.write_operations_yaml(selection={"device": "cuda"}, evaluation={"slots": 7})
    with trained_workspace.open_instance() as instance:
        limits = {pool.name: pool.limit for pool in instance.event_log_storage.get_pool_limits()}
    assert limits == {"selection": 1, "training": 2, "evaluation": 7}


@pytest.mark.cluster
def test_celery_uses_pools_only_with_explicit_slots(workspace):
    broker = {"broker": "memory://", "backend": "cache+memory://"}
    workspace.write_operations_yaml(
        executor="celery", executor_config=broker, selection={"device": "cuda"}, training={"slots": 3}
    )
    assert {name: op.pool for name, op in get_ops_by_name().items() if op.pool} == {"l1_network": "training"}


def test_schedule_uses_configured_cron_and_timezone(workspace):
    workspace.write_operations_yaml(schedule={"cron": "30 4 * * 1", "timezone": "Europe/Zurich"})
    schedule = defs().resolve_schedule_def("retrain_changed")
    assert (schedule.cron_schedule, schedule.execution_timezone) == ("30 4 * * 1", "Europe/Zurich")


@pytest.mark.parametrize(
    ("operations", "message"),
    [
        ({"schedule": {"cron": "nightly"}}, "schedule.cron='nightly'"),
        ({"schedule": {"timezone": "Mars/Olympus"}}, "schedule.timezone: not a time zone"),
        ({"selection": {"devise": "cuda"}}, "selection.devise: no such setting"),
        ({"executor_config": {"max_concurrent": 2}}, "executor_config needs executor"),
    ],
)
def test_invalid_operations_error_names_setting(workspace, operations, message):
    workspace.write_operations_yaml(**operations)
    with pytest.raises(EnnsError, match=message):
        defs()


def test_invalid_executor_config_is_reported(trained_workspace):
    trained_workspace.write_operations_yaml(executor="multiprocess", executor_config={"workers": 2})
    assert "Invalid executor_config in operations.yaml" in trained_workspace.invoke_cli("run", "one").stderr


def test_telemetry_is_disabled_in_new_home_and_checkout(trained_workspace):
    with trained_workspace.open_instance() as instance:
        assert not instance.telemetry_enabled
    checkout_config = Path(__file__).parents[2] / "dagster.yaml"
    assert yaml.safe_load(checkout_config.read_text()) == yaml.safe_load(DEFAULT_CONFIG.read_text())


@pytest.mark.parametrize("check_keys", [None, set()])
@pytest.mark.parametrize("names", [["selection_set"], ["evaluation_report"], ASSET_CHAIN[3:]])
def test_asset_subset_of_backfill_has_valid_run_config(workspace, names, check_keys):
    job = defs().resolve_implicit_global_asset_job_def()
    subset = job.get_subset(asset_selection=set(map(dg.AssetKey, names)), asset_check_selection=check_keys)
    assert "enns_io_manager" in dg.validate_run_config(subset, {})["resources"]
