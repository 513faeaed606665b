"""Detection of killed runs, which report nothing and would keep their status and pool slots."""

import socket

import dagster as dg
import psutil

from enns_pipeline.pipeline.locks import is_process_dead, remove_liveness_lock

from . import internals
from .failures import notify_run_failure

#: The name of the liveness lock of the command that executes the run.
LAUNCH_TAG = "enns/launch"
#: Release 0.1 set HOST:PID:TIME instead.
PROCESS_TAG = "enns/process"
# Process start times are derived from the boot time, which shifts when the clock is set.
CLOCK_TOLERANCE_SECONDS = 5
ACTIVE_STATUSES = [
    dg.DagsterRunStatus.NOT_STARTED,
    dg.DagsterRunStatus.STARTING,
    dg.DagsterRunStatus.STARTED,
    dg.DagsterRunStatus.CANCELING,
]


def is_command_run(run: dg.DagsterRun) -> bool:
    """Return whether an ``enns`` command executes ``run`` in its own process."""
    return LAUNCH_TAG in run.tags and not internals.has_code_location(run)


def clear_dead_runs(instance: dg.DagsterInstance, *, in_daemon: bool = False) -> list[str]:
    """Fail the runs whose process on this machine is dead, free their slots, and return their ids."""
    dead_run_ids = []
    for run in instance.get_runs(dg.RunsFilter(statuses=ACTIVE_STATUSES)):
        if not _is_run_process_dead(instance, run, in_daemon):
            continue
        # The process may have finished the run and exited since the query.
        if instance.get_runs(dg.RunsFilter(run_ids=[run.run_id], statuses=ACTIVE_STATUSES)):
            internals.mark_run_failed(instance, run, "The run's process died. A new run resumes its work.")
            notify_run_failure(run)
            dead_run_ids.append(run.run_id)
            if is_command_run(run):
                remove_liveness_lock(run.tags[LAUNCH_TAG])
    internals.free_slots_of_finished_runs(instance)
    return dead_run_ids


def _is_run_process_dead(instance: dg.DagsterInstance, run: dg.DagsterRun, in_daemon: bool) -> bool:
    if is_command_run(run):
        return is_process_dead(run.tags[LAUNCH_TAG])
    is_history_local = internals.is_history_local(instance)
    if not internals.has_code_location(run):
        if PROCESS_TAG not in run.tags:
            return False
        host, pid, timestamp = run.tags[PROCESS_TAG].rsplit(":", 2)
        is_local = is_history_local or host == socket.gethostname()
        return is_local and not _is_process_alive(int(pid), float(timestamp))
    # A run of the daemon names no host. It is local if the daemon or the database is.
    if not (in_daemon or is_history_local) or not internals.has_local_launcher(instance):
        return False
    for record in instance.get_records_for_run(run.run_id, of_type=dg.DagsterEventType.RUN_START).records:
        if pid_number := record.event_log_entry.get_dagster_event().pid:
            return not _is_process_alive(pid_number, record.timestamp)
    return False


def _is_process_alive(pid: int, timestamp: float) -> bool:
    """Return whether the process that had ``pid`` at ``timestamp`` is running. A newer one reuses the id."""
    try:
        process = psutil.Process(pid)
        is_same_process = process.create_time() <= timestamp + CLOCK_TOLERANCE_SECONDS
        return is_same_process and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
    except psutil.AccessDenied:
        return True
