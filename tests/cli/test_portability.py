"""``enns run`` with other output encodings, executors and Dagster releases."""

import io
import json
import signal
import subprocess
import sys
from importlib import import_module

import pytest

from enns_pipeline.cli.main import main
from enns_pipeline.pipeline import evaluation

from ..workspace import ENNS_EXECUTABLE


def test_output_in_windows_code_page_replaces_unencodable_characters(trained_workspace, monkeypatch):
    build_run_result = evaluation.build_run_result
    conclusion = "\N{MINUS SIGN}0.1 for IFN-\N{GREEK SMALL LETTER GAMMA} in Zürich"
    monkeypatch.setattr(
        evaluation, "build_run_result", lambda *args: {**build_run_result(*args), "verdict": conclusion}
    )
    redirected_stdout = io.TextIOWrapper(io.BytesIO(), encoding="cp1252")
    monkeypatch.setattr(sys, "stdout", redirected_stdout)
    main(["run", "one"], standalone_mode=False)
    assert "-0.1 for IFN-\\u03b3 in Zürich" in redirected_stdout.buffer.getvalue().decode("cp1252")


def test_run_restores_sigterm_handler(trained_workspace, session_run_result):
    previous_handler = signal.signal(signal.SIGTERM, signal.SIG_DFL)
    assert trained_workspace.run("one")["metrics"] == session_run_result["metrics"]
    assert signal.signal(signal.SIGTERM, previous_handler) is signal.SIG_DFL


@pytest.mark.cluster
def test_missing_dagster_celery_function_is_reported(trained_workspace, monkeypatch):
    monkeypatch.delattr(import_module("dagster_celery.executor"), "_submit_task")
    monkeypatch.delitem(sys.modules, "enns_pipeline.assets.cluster", raising=False)
    trained_workspace.write_operations_yaml(executor="celery", executor_config={"broker": "memory://"})
    result = trained_workspace.invoke_cli("run", "one")
    assert result.exit_code == 1
    assert (
        "dagster-celery lacks a part that enns-pipeline needs (cannot import name '_submit_task'"
        in result.stderr
    )


def test_spawned_steps_give_same_result(trained_workspace, session_run_result):
    """Windows supports only spawn. Each step starts an interpreter, so most records are left cached."""
    bootstrap_path = trained_workspace.glob_store("**/bootstraps/*/*.json")[0]
    expected_selections = json.loads(bootstrap_path.read_text())["content"]["picks"]
    bootstrap_path.unlink()
    for stage_path in trained_workspace.glob_store("intermediate/**/stages/*"):
        stage_path.unlink()
    trained_workspace.write_operations_yaml(
        executor="multiprocess", executor_config={"start_method": {"spawn": {}}}
    )
    process = subprocess.run([ENNS_EXECUTABLE, "run", "one", "--json"], capture_output=True, text=True)
    assert process.returncode == 0, process.stderr
    for key in ("selected", "metrics"):
        assert json.loads(process.stdout)[key] == session_run_result[key]
    assert "Waiting" not in process.stderr
    assert json.loads(bootstrap_path.read_text())["content"]["picks"] == expected_selections
