"""Time a run that ``enns ui`` launches, from its creation to its end."""

import json
import os
import signal
import socket
import subprocess
import time
import urllib.request
from contextlib import suppress
from pathlib import Path
from typing import Any

from .commands import ENNS_COMMAND

RUNS_QUERY = "{ runsOrError { ... on Runs { results { status creationTime endTime } } } }"
POLL_SECONDS = 3
TIMEOUT_SECONDS = 1800


def measure_ui_run(directory: Path) -> float:
    """Return the seconds of the run of the only cohort in ``directory / "data"``.

    The sensor submits it to the same queue as the launchpad does. The server's start is not timed.
    """
    with socket.create_server(("127.0.0.1", 0)) as probe_socket:
        port = probe_socket.getsockname()[1]
    environment = {**os.environ, "ENNS_HOME": str(directory / "home"), "ENNS_STORE": ""}
    command = [*ENNS_COMMAND, "ui", "--port", str(port)]
    with subprocess.Popen(command, cwd=directory, env=environment, stderr=subprocess.DEVNULL) as server:
        try:
            run = _wait_for_finished_run(server, port)
        finally:
            server.send_signal(signal.SIGINT)
    if run["status"] != "SUCCESS":
        raise SystemExit(f"The UI's run in {directory} ended with the status {run['status']}.")
    return run["endTime"] - run["creationTime"]


def _wait_for_finished_run(server: subprocess.Popen, port: int) -> dict[str, Any]:
    request = urllib.request.Request(
        f"http://127.0.0.1:{port}/graphql",
        json.dumps({"query": RUNS_QUERY}).encode(),
        {"Content-Type": "application/json"},
    )
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while server.poll() is None and time.monotonic() < deadline:
        time.sleep(POLL_SECONDS)
        # The server refuses requests while it starts.
        with suppress(OSError), urllib.request.urlopen(request, timeout=TIMEOUT_SECONDS) as response:
            for run in json.load(response)["data"]["runsOrError"]["results"]:
                if run["endTime"]:
                    return run
    raise SystemExit(f"`enns ui` exited, or finished no run in {TIMEOUT_SECONDS} s.")
