"""Child processes that never outlive their parent."""

import os
import signal
import socket
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

WAIT_TIMEOUT_SECONDS = 300
TERMINATE_TIMEOUT_SECONDS = 10


def find_free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextmanager
def start_process(
    command: Sequence[object], log_path: Path, stop_signal: signal.Signals = signal.SIGKILL, **options: Any
) -> Iterator[subprocess.Popen[bytes]]:
    """Run ``command`` in a new process group, and terminate the group on exit."""
    # If this process is killed, the kernel sends stop_signal to the child.
    wrapped_command = ["setpriv", "--pdeathsig", stop_signal.name, *map(str, command)]
    with log_path.open("wb") as output:
        streams = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": output}
        process = subprocess.Popen(wrapped_command, start_new_session=True, **{**streams, **options})
    try:
        yield process
    finally:
        terminate_process_group(process, stop_signal)


def terminate_process_group(
    process: subprocess.Popen[bytes], stop_signal: signal.Signals = signal.SIGKILL
) -> None:
    if process.poll() is not None:
        return
    children = psutil.Process(process.pid).children(recursive=True)
    os.killpg(process.pid, stop_signal)
    with suppress(subprocess.TimeoutExpired):
        process.wait(TERMINATE_TIMEOUT_SECONDS)
    process.kill()
    process.wait()
    for child in children:
        with suppress(psutil.NoSuchProcess):
            child.kill()


def wait_until(condition: Callable[[], object], process: subprocess.Popen[bytes], log_path: Path) -> None:
    """Poll ``condition``. If ``process`` exits or the timeout expires first, fail with the end of its log."""
    deadline = time.monotonic() + WAIT_TIMEOUT_SECONDS
    while not condition():
        if process.poll() is not None or time.monotonic() > deadline:
            raise RuntimeError(
                f"{log_path.stem} exited or timed out:\n{log_path.read_text(errors='replace')[-3000:]}"
            )
        time.sleep(0.05)
