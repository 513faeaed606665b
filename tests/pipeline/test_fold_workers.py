"""Worker processes that compute folds in parallel with the step's own process."""

import os
import subprocess
import sys
import time

import psutil
import pytest
import torch
from enns_pipeline.assets import launch
from enns_pipeline.assets.references import find_latest_spec

from enns_pipeline.config import ComputeSettings
from enns_pipeline.config.operations import OperationsSettings
from enns_pipeline.pipeline import fold_workers
from enns_pipeline.pipeline.cohort_registration import register_cohort
from enns_pipeline.registry.store.core import open_store
from enns_pipeline.utils.exceptions import EnnsError

from ..workspace import make_table, wait_until

FOLD_RECORD_PATTERN = "intermediate/**/folds/*.json"


def list_workers(parent_pid=None):
    children = [
        child for child in psutil.Process(parent_pid).children() if child.status() != psutil.STATUS_ZOMBIE
    ]
    return [child for child in children if "LokyProcess" in " ".join(child.cmdline())]


@pytest.fixture
def skip_worker_imports(monkeypatch):
    """Make the worker processes skip the slow import of torch."""
    monkeypatch.setattr(fold_workers, "_load_libraries", lambda: None)


@pytest.fixture
def run_with_worker(trained_workspace, skip_worker_imports, monkeypatch, tmp_path):
    """A function that runs three folds, and returns the thread count of each fold of the main process.

    ``action`` replaces the worker's computation. The main process waits until the worker has taken a fold.
    """

    def run_folds(action, device="cpu"):
        started_path, thread_counts = tmp_path / "started", {}

        def run_in_worker(url, run_spec, compute, fold):
            started_path.touch()
            action()

        def run_in_main_process(store, run_spec, compute, fold):
            if device == "cpu":
                wait_until(started_path.exists, "the worker")
            thread_counts[fold] = compute.threads

        monkeypatch.setattr(fold_workers, "_run_fold", run_in_worker)
        monkeypatch.setattr(fold_workers, "ensure_fold", run_in_main_process)
        store, pool = open_store(), fold_workers.FoldWorkers(2)
        try:
            compute = ComputeSettings(threads=2, device=device)
            pool.run_folds(store, find_latest_spec(store, "l1_network", "one"), compute, ["a", "b", "c"])
        finally:
            assert not list_workers()
        return thread_counts

    return run_folds


def test_worker_computes_folds_only_during_their_step_with_same_result(
    workspace, session_run_result, monkeypatch
):
    run_folds, ensure_fold, local_folds = fold_workers.FoldWorkers.run_folds, fold_workers.ensure_fold, []

    def check_then_run_folds(*args):
        assert (len(list_workers()), workspace.glob_store(FOLD_RECORD_PATTERN)) == (1, [])
        run_folds(*args)

    def wait_then_ensure_fold(*args):
        wait_until(lambda: workspace.glob_store(FOLD_RECORD_PATTERN), "the worker's fold")
        local_folds.append(args[-1])
        ensure_fold(*args)

    monkeypatch.setattr(fold_workers.FoldWorkers, "run_folds", check_then_run_folds)
    monkeypatch.setattr(fold_workers, "ensure_fold", wait_then_ensure_fold)
    workspace.write_cohort("one", make_table(1))
    result = workspace.run("one", "--threads", 2)
    assert all(result[key] == session_run_result[key] for key in ("selected", "metrics"))
    assert len(local_folds) < 2
    assert not list_workers()


def test_worker_starts_before_dagster_opens(workspace, skip_worker_imports, monkeypatch):
    def abort_before_dagster(*_):
        wait_until(list_workers, "the worker")
        raise EnnsError("Aborted by the test.")

    monkeypatch.setattr(launch, "open_launcher", abort_before_dagster)
    workspace.write_cohort("one", make_table(1))
    assert "Aborted by the test" in workspace.invoke_cli("run", "one", "--threads", 2).output
    assert not list_workers()


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: os._exit(1), "TerminatedWorkerError"),
        (lambda: 1 / 0, "ZeroDivisionError: division by zero"),
        (lambda: time.sleep(3600), "timed out"),
    ],
    ids=["dies", "raises", "hangs"],
)
def test_worker_failure_is_logged_and_its_fold_is_recomputed(
    run_with_worker, monkeypatch, caplog, action, message
):
    monkeypatch.setattr(fold_workers, "MIN_TIMEOUT_SECONDS", 1 if message == "timed out" else 240)
    # The first fold shares the threads. The last in the queue and the recomputed one get all of them.
    assert list(run_with_worker(action).values()) == [1, 2, 2]
    assert message in caplog.text


def test_enns_error_in_worker_is_reraised(run_with_worker):
    def raise_enns_error():
        raise EnnsError("Too few samples.")

    with pytest.raises(EnnsError, match="Too few samples"):
        run_with_worker(raise_enns_error)


def test_worker_takes_no_fold_if_gpu_is_used(run_with_worker, monkeypatch, caplog):
    monkeypatch.setattr("enns_pipeline.selection.problem.resolve_device", lambda *_: torch.device("cuda"))
    assert list(run_with_worker(lambda: 1 / 0, device="auto")) == ["a", "b", "c"]
    assert not caplog.text


def test_workers_stop_before_large_table_is_validated(workspace, skip_worker_imports, monkeypatch):
    monkeypatch.setattr(fold_workers, "MAX_VALUE_COUNT", 1199)
    source = str(workspace.write_csv("large.csv", make_table(1)))
    with fold_workers.open_fold_workers(OperationsSettings(), {"threads": 2}):
        wait_until(list_workers, "the worker")
        with register_cohort(open_store(), [source], {"target": "label"}, None):
            assert not list_workers()


def test_main_process_stages_do_not_import_sklearn():
    stages = "validation.checks fitting.fit registry.promotion evaluation.cross_validation report.build"
    imports = "; ".join(f"import enns_pipeline.{stage}" for stage in stages.split())
    script = f"import sys; {imports}; print([*{{'sklearn', 'scipy.stats'}} & set(sys.modules)])"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"


def test_worker_exits_when_parent_is_killed():
    script = (
        "from enns_pipeline.pipeline import fold_workers as module; module._load_libraries = lambda: None; "
        "worker = module._Worker(); worker.import_future.result(); print(flush=True); input()"
    )
    with subprocess.Popen(
        [sys.executable, "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as process:
        process.stdout.readline()
        (worker,) = list_workers(process.pid)
        process.kill()

    def has_exited():
        try:
            return worker.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_until(has_exited, "the worker to exit", timeout=60)


@pytest.mark.parametrize(
    ("slots", "threads", "max_value_count", "expected_worker_count"),
    [(2, 1, 1200, 0), (1, 4, 1200, 0), (2, 4, 1199, 0), (2, 4, 1200, 1), (8, 3, 1200, 2)],
)
def test_worker_count_is_limited_by_slots_threads_and_table_size(
    trained_workspace,
    skip_worker_imports,
    monkeypatch,
    slots,
    threads,
    max_value_count,
    expected_worker_count,
):
    monkeypatch.setattr(fold_workers, "MAX_VALUE_COUNT", max_value_count)
    store, pool = open_store(), fold_workers.FoldWorkers(slots)
    try:
        pool.start(store, find_latest_spec(store, "l1_network", "one"), ComputeSettings(threads=threads))
        assert len(list_workers()) == expected_worker_count
    finally:
        pool.stop()
