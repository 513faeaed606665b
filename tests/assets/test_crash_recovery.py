"""Recovery from killed and concurrent runs. The processes are forked to avoid repeating the imports."""

import json
import multiprocessing
import os
import resource
import signal
import socket
import sys
import time
from contextlib import contextmanager

import dagster as dg
import pytest
from enns_pipeline.assets.dead_runs import LAUNCH_TAG, PROCESS_TAG, clear_dead_runs
from enns_pipeline.assets.definitions import defs
from sqlalchemy import Table, event

from enns_pipeline.cli.progress import RunProgress
from enns_pipeline.pipeline.locks import acquire_liveness_lock
from enns_pipeline.pipeline.selection import SelectionStage
from enns_pipeline.registry.store import local

from ..workspace import make_table, wait_until

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="forks a process that has loaded torch")


def start_run(workspace, *arguments, setup=lambda: None):
    """Fork ``enns run``, calling ``setup`` in the child first. Return the process and its output path."""
    output_path = workspace.root / f"output-{time.monotonic_ns()}.json"

    def run_in_child():
        setup()
        result = workspace.invoke_cli("run", *arguments, "--json")
        output_path.write_text(json.dumps([result.exit_code, result.stdout, result.stderr]))

    process = multiprocessing.get_context("fork").Process(target=run_in_child)
    process.start()
    return process, output_path


def wait_for_run(process, output_path):
    """Return the exit code, standard output and standard error of a forked run."""
    process.join(300)
    process.kill()
    return json.loads(output_path.read_text())


def make_kill_on_write(marker, skip_count=0):
    """Return a setup function that kills the process halfway through writing a file containing ``marker``.

    The first ``skip_count`` such files are written normally.
    """
    write, skipped_writes = local._write_and_sync, iter(range(skip_count))

    def write_or_kill(path, data, key):
        if marker in data and next(skipped_writes, None) is None:
            write(path, data[: len(data) // 2], key)
            os.kill(os.getpid(), signal.SIGKILL)
        write(path, data, key)

    return lambda: setattr(local, "_write_and_sync", write_or_kill)


def assert_no_leaked_state(workspace):
    with workspace.open_instance() as instance:
        assert all(run.is_finished for run in instance.get_runs())
        assert not instance.event_log_storage.get_concurrency_run_ids()
    assert not workspace.glob_store(".staging/*")


def test_run_killed_in_each_stage_recomputes_only_missing_records(workspace, session_run_result):
    workspace.write_cohort("one", make_table(1))
    # With one slot, a slot leaked by a killed run would block the next run forever.
    workspace.write_operations_yaml(
        **{stage: {"slots": 1} for stage in ("selection", "training", "evaluation")}
    )
    modification_times = {}
    for marker, skip_count in [
        (b"PAR1", 0),
        (b'"picks"', 4),
        (b'"lineage"', 0),
        (b'"outputs"', 1),
        (b"<html", 0),
    ]:
        process, _ = start_run(workspace, "one", setup=make_kill_on_write(marker, skip_count))
        process.join(300)
        assert process.exitcode == -signal.SIGKILL, marker
        for path in workspace.glob_store("intermediate/**/*.json"):
            modification_times.setdefault(path, path.stat().st_mtime_ns)
    result = workspace.run("one")
    for key in ("selected", "confirmed", "metrics", "version"):
        assert result[key] == session_run_result[key]
    assert modification_times == {path: path.stat().st_mtime_ns for path in modification_times}
    assert_no_leaked_state(workspace)
    with workspace.open_instance() as instance:
        assert [run.status.value for run in instance.get_runs()] == ["SUCCESS", *["FAILURE"] * 5]


def test_kill_during_instance_creation_leaves_usable_instance(workspace):
    def kill_after_first_table():
        event.listen(Table, "after_create", lambda *_, **__: os.kill(os.getpid(), signal.SIGKILL))

    workspace.write_cohort("one", make_table(1))
    process, _ = start_run(workspace, "one", setup=kill_after_first_table)
    process.join(300)
    assert process.exitcode == -signal.SIGKILL
    with workspace.open_instance() as instance:
        instance.add_dynamic_partitions("cohort", ["one"])
    assert workspace.materialize(["source_files"], "one").success


def test_full_disk_gives_one_error_and_next_run_succeeds(trained_workspace, session_run_result):
    def limit_file_size():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, 300_000))

    exit_code, stdout, stderr = wait_for_run(
        *start_run(trained_workspace, "one", "--patience", 9, setup=limit_file_size)
    )
    assert (exit_code, stdout, stderr.count("Error:")) == (1, "", 1)
    assert "space" in stderr
    assert "Traceback" not in stderr
    assert trained_workspace.run("one")["metrics"] == session_run_result["metrics"]
    assert_no_leaked_state(trained_workspace)


def test_concurrent_runs_in_new_home_give_same_result(workspace, session_run_result):
    workspace.write_cohort("one", make_table(1))
    for exit_code, stdout, stderr in [
        wait_for_run(*child) for child in [start_run(workspace, "one"), start_run(workspace, "one")]
    ]:
        assert exit_code == 0, stderr
        assert (json.loads(stdout)["version"], json.loads(stdout)["metrics"]) == (
            1,
            session_run_result["metrics"],
        )
    assert_no_leaked_state(workspace)


@contextmanager
def hold_selection_slot(workspace, setup=lambda: None):
    workspace.write_operations_yaml(selection={"slots": 1})
    marker_path = workspace.root / "holding"

    def block_in_selection():
        setup()
        SelectionStage.list_pending_chunks = lambda _: (marker_path.touch(), time.sleep(300))

    holder, _ = start_run(workspace, "one", setup=block_in_selection)
    try:
        wait_until(marker_path.exists, "the first run to take the slot")
        yield holder
    finally:
        holder.kill()
        holder.join()


def start_waiting_run(workspace):
    """Fork a run, and return once it has printed that it waits for a slot."""
    marker_path, print_once = workspace.root / f"waiting-{time.monotonic_ns()}", RunProgress.print_once

    def print_and_mark(progress, message):
        print_once(progress, message)
        if "held by" in message:
            marker_path.touch()

    def set_up_child():
        # The handlers of a new process. Earlier Dagster runs, or a shell's `&`, have changed this one's.
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.signal(signal.SIGINT, signal.default_int_handler)
        RunProgress.print_once = print_and_mark

    waiter = start_run(workspace, "one", setup=set_up_child)
    wait_until(marker_path.exists, "the second run to wait")
    return waiter


def test_waiting_run_acquires_slot_of_dead_run_after_host_rename(trained_workspace):
    with hold_selection_slot(
        trained_workspace, lambda: setattr(socket, "gethostname", lambda: "yesterday.local")
    ):
        waiter = start_waiting_run(trained_workspace)
    exit_code, _, stderr = wait_for_run(*waiter)
    assert exit_code == 0, stderr
    assert_no_leaked_state(trained_workspace)
    assert not list(trained_workspace.home.glob("locks/alive-*"))


def test_waiting_run_reports_slot_holder_and_stops_on_signal(trained_workspace):
    with hold_selection_slot(trained_workspace), trained_workspace.open_instance() as instance:
        holder_id = instance.get_runs(limit=1)[0].run_id
        waiter, _ = start_waiting_run(trained_workspace)
        waiter.terminate()
        waiter.join(60)
        assert waiter.exitcode == -signal.SIGTERM
        waiter, output_path = start_waiting_run(trained_workspace)
        os.kill(waiter.pid, signal.SIGINT)
        exit_code, _, stderr = wait_for_run(waiter, output_path)
        assert (exit_code, "Traceback" in stderr) == (1, False)
        assert f"pool 'selection', held by run {holder_id[:8]} of one." in stderr
        assert instance.get_runs(limit=1)[0].run_id == holder_id


def test_clear_dead_runs_skips_live_and_remote_runs(trained_workspace):
    tags = {
        "alive": {LAUNCH_TAG: "held"},
        "elsewhere": {LAUNCH_TAG: "unknown"},
        "version 0.1, alive": {PROCESS_TAG: f"renamed:{os.getpid()}:{time.time():.0f}"},
        "version 0.1, id reused": {PROCESS_TAG: f"renamed:{os.getpid()}:0"},
    }
    job = defs().resolve_job_def("replicate_features")
    with trained_workspace.open_instance() as instance, acquire_liveness_lock("held"):
        runs = {
            instance.create_run_for_job(job, tags=tag, status=dg.DagsterRunStatus.STARTED).run_id: case
            for case, tag in tags.items()
        }
        assert [runs[run_id] for run_id in clear_dead_runs(instance)] == ["version 0.1, id reused"]
