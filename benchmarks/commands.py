"""Write input tables, and measure the time and memory of ``enns`` commands in a subprocess."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

from .harness import Scores

ENNS_COMMAND = (str(Path(sys.executable).with_name("enns")),)
GIGA = 1e9
# Reading the process tree takes several milliseconds, for which it competes with the measured command.
MEMORY_POLL_SECONDS = 0.2


def write_cohort(X: np.ndarray, y: np.ndarray, directory: Path) -> None:
    """Write the cohort as Feather, with samples in columns to keep the column count small."""
    samples = [f"s{row}" for row in range(len(X))]
    matrix = pd.DataFrame(X.T, columns=samples)
    matrix.insert(0, "feature", [f"g{column}" for column in range(X.shape[1])])
    matrix.to_feather(directory / "matrix.feather", compression="uncompressed")
    pd.DataFrame({"sample": samples, "y": y}).to_csv(directory / "labels.csv", index=False)


def measure_run(command: Sequence[str], directory: Path) -> Scores:
    """Measure a default ``enns run`` on the cohort that ``write_cohort`` wrote to ``directory``."""
    arguments = [
        "run",
        "matrix.feather",
        "--labels",
        "labels.csv",
        "--target",
        "y",
        "--samples-in",
        "columns",
    ]
    return measure_command([*command, *arguments], directory)


def measure_command(command: Sequence[str], directory: Path, home: str | None = None) -> Scores:
    """Return wall time, CPU time and peak memory. ``home=None`` uses an empty ``ENNS_HOME`` (no cache)."""
    with tempfile.TemporaryDirectory() as new_home, tempfile.TemporaryFile("w+") as output:
        environment = {**os.environ, "ENNS_HOME": home or new_home, "ENNS_STORE": ""}
        start, peak = time.perf_counter(), 0
        before = os.times()
        process = psutil.Popen(
            command, cwd=directory, env=environment, stdout=output, stderr=subprocess.STDOUT
        )
        while process.poll() is None:
            peak = max(peak, _measure_memory(process))
            with suppress(psutil.TimeoutExpired):
                process.wait(MEMORY_POLL_SECONDS)
        seconds = time.perf_counter() - start
        if process.returncode:
            output.seek(0)
            raise SystemExit(f"{' '.join(command)} exited with code {process.returncode}:\n{output.read()}")
    after = os.times()
    cpu_seconds = after.children_user + after.children_system - before.children_user - before.children_system
    return {"seconds": seconds, "cpu_seconds": cpu_seconds, "gigabytes": peak / GIGA}


def _measure_memory(process: psutil.Process) -> int:
    """Return the resident bytes of the process tree, or the parent's peak (VmHWM on Linux) if larger."""
    resident = 0
    with suppress(psutil.Error, OSError, IndexError):
        resident = sum(member.memory_info().rss for member in (process, *process.children(recursive=True)))
        status = Path(f"/proc/{process.pid}/status").read_text()
        return max(resident, 1024 * int(status.split("VmHWM:")[1].split()[0]))
    return resident
