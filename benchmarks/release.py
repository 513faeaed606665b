"""Run an earlier release as a baseline, in the interpreter given by ``--release``."""

import pickle
import subprocess
from functools import cache
from pathlib import Path
from typing import Any

WORKER = Path(__file__).with_name("release_worker.py")


@cache
def _start_worker(python: Path) -> subprocess.Popen[bytes]:
    """Start the worker, which exits when stdin closes. ``-I`` excludes this checkout from ``sys.path``."""
    return subprocess.Popen([python, "-I", WORKER], stdin=subprocess.PIPE, stdout=subprocess.PIPE)


def send_request(python: Path, request: str, *arguments: Any) -> Any:
    worker = _start_worker(python)
    pickle.dump((request, arguments), worker.stdin)
    worker.stdin.flush()
    try:
        return pickle.load(worker.stdout)
    except EOFError:
        raise SystemExit(f"--release: {python} exited. It must have release bc5fb80 installed.") from None
