"""Simulated worker and launcher machines that share only Redis, Postgres, the store and the cohort files."""

import os
import subprocess
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path

from .processes import start_process, wait_until
from .services import start_postgres, start_redis

ASSET_FILES = files("enns_pipeline.assets")
BIN_DIRECTORY = Path(sys.executable).parent
WORKER_COMMAND = [
    BIN_DIRECTORY / "celery",
    "--app",
    "enns_pipeline.assets.worker",
    "worker",
    "--concurrency",
    "1",
]
# The child processes must not inherit the caller's store, broker or account configuration.
EXCLUDED_VARIABLE_PREFIXES = ("AWS_", "CELERY_", "DAGSTER_", "ENNS_", "FSSPEC_")


def build_environment(home: Path, **variables: str) -> dict[str, str]:
    inherited = {
        name: value for name, value in os.environ.items() if not name.startswith(EXCLUDED_VARIABLE_PREFIXES)
    }
    return {
        **inherited,
        "OMP_NUM_THREADS": "1",
        "OPENBLAS_NUM_THREADS": "1",
        "ENNS_HOME": str(home),
        **variables,
    }


@dataclass(frozen=True)
class Cluster:
    directory: Path
    variables: Mapping[str, str]
    workers: dict[str, subprocess.Popen[bytes]]

    def set_up_machine(self, name: str) -> dict[str, str]:
        """Create a separate ``ENNS_HOME`` as in docs/cluster.md, and return the machine's environment."""
        home = self.directory / name
        if not home.exists():
            (home / "dagster").mkdir(parents=True)
            operations = (ASSET_FILES / "templates/operations.yaml").read_text()
            # Limit one pool, to test that its slots are released.
            (home / "operations.yaml").write_text(f"{operations}\ntraining: {{slots: 1}}\n")
            parts = [(ASSET_FILES / name).read_text() for name in ("dagster.yaml", "templates/storage.yaml")]
            (home / "dagster/dagster.yaml").write_text("\n".join(parts))
        return build_environment(home, **self.variables)

    def get_log_path(self, name: str) -> Path:
        return self.directory / f"{name}.log"


@contextmanager
def start_local_cluster(directory: Path, store_variables: Mapping[str, str]) -> Iterator[Cluster]:
    """Start Redis, Postgres and two workers. ``store_variables`` has ENNS_STORE and its access settings."""
    with ExitStack() as stack:
        urls = {
            "ENNS_REDIS_URL": stack.enter_context(start_redis()),
            "ENNS_POSTGRES_URL": stack.enter_context(start_postgres()),
        }
        cluster = Cluster(directory, {**store_variables, **urls}, {})
        for name in ("first", "second"):
            command = [*WORKER_COMMAND, "--hostname", f"{name}@localhost", "--loglevel", "INFO"]
            worker = start_process(
                command, cluster.get_log_path(name), env=cluster.set_up_machine(name), cwd=directory
            )
            cluster.workers[name] = stack.enter_context(worker)
        for name, process in cluster.workers.items():
            log_path = cluster.get_log_path(name)
            wait_until(lambda log_path=log_path: b" ready." in log_path.read_bytes(), process, log_path)  # type: ignore[misc]
        yield cluster
