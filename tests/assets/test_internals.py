"""The private Dagster interfaces that ``assets/internals.py`` uses. An upgrade that changes one fails."""

import hashlib
import inspect
import re
from importlib import import_module
from pathlib import Path

import dagster as dg
import pytest
from dagster._core.storage.event_log.base import EventLogStorage
from dagster._core.storage.tags import REPOSITORY_LABEL_TAG
from enns_pipeline.assets import internals


@pytest.mark.parametrize(
    ("function", "expected_parameters"),
    [
        (EventLogStorage.get_pool_limits, []),
        (EventLogStorage.set_concurrency_slots, ["concurrency_key", "num"]),
        (EventLogStorage.get_concurrency_run_ids, []),
        (EventLogStorage.free_concurrency_slots_for_run, ["run_id"]),
        (dg.DagsterInstance.report_run_failed, ["dagster_run", "message", "job_failure_data"]),
        (dg.DagsterInstance.from_config, ["config_filename"]),
        (dg.Noneable.post_process, ["value"]),
    ],
)
def test_private_method_has_expected_parameters(function, expected_parameters):
    assert list(inspect.signature(function).parameters)[1:] == expected_parameters


def test_code_location_tag_is_the_one_that_dagster_reads():
    assert list(internals.build_code_location_tags("module")) == [REPOSITORY_LABEL_TAG]


@pytest.mark.cluster
@pytest.mark.parametrize(
    ("module_name", "expected_digest"),
    [
        ("core_execution_loop", "524602252384"),
        ("executor", "db33edf7c58a"),
        ("make_app", "7236663af264"),
        ("tasks", "cb352323aa08"),
    ],
)
def test_private_modules_of_dagster_celery_are_unchanged(module_name, expected_digest):
    """After an upgrade, compare the module with its use in CeleryInternals, then update the digest."""
    source = inspect.getsource(import_module(f"dagster_celery.{module_name}"))
    assert hashlib.sha256(source.encode()).hexdigest()[:12] == expected_digest


def test_default_history_is_local_and_command_run_has_no_code_location(trained_workspace):
    with trained_workspace.open_instance() as instance:
        assert internals.is_history_local(instance)
        assert internals.has_local_launcher(instance)
        assert not internals.has_code_location(instance.get_runs()[0])


def test_no_other_module_imports_private_dagster_modules():
    paths = Path(internals.__file__).parent.glob("*.py")
    pattern = re.compile(r"dagster\._|dagster_celery|\.(event_log_storage|run_storage|run_launcher)\b")
    assert [path.name for path in paths if pattern.search(path.read_text())] == ["internals.py"]
