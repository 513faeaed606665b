"""Redis and Postgres from Debian's packages, on loopback, with their data in a temporary directory."""

import os
import pwd
import secrets
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .processes import find_free_port, start_process, wait_until


def list_missing_programs() -> list[str]:
    return [name for name in ("redis-server", "initdb", "postgres", "setpriv") if _find_program(name) is None]


@contextmanager
def start_redis() -> Iterator[str]:
    port, password = find_free_port(), secrets.token_hex(16)
    with tempfile.TemporaryDirectory(prefix="enns-redis-") as directory:
        config_path, log_path = Path(directory, "redis.conf"), Path(directory, "redis.log")
        config_path.write_text(f'bind 127.0.0.1\nport {port}\nrequirepass {password}\nsave ""\n')
        with start_process([_find_program("redis-server"), config_path], log_path, cwd=directory) as server:
            wait_until(lambda: b"Ready to accept connections" in log_path.read_bytes(), server, log_path)
            yield f"redis://:{password}@127.0.0.1:{port}/0"


@contextmanager
def start_postgres() -> Iterator[str]:
    port, password, account = find_free_port(), secrets.token_hex(16), _get_unprivileged_options()
    with tempfile.TemporaryDirectory(prefix="enns-postgres-") as directory:
        data_directory, log_path = Path(directory, "data"), Path(directory, "postgres.log")
        password_path = Path(directory, "password")
        password_path.write_text(password)
        if account:
            for path in (directory, password_path):
                os.chown(path, account["user"], account["group"])
        options = {"cwd": directory, "env": {**os.environ, "LC_ALL": "C"}, **account}
        initdb_flags = [
            "--username=enns",
            f"--pwfile={password_path}",
            "--auth=md5",
            "--encoding=UTF8",
            "--no-sync",
        ]
        subprocess.run(
            [str(_find_program("initdb")), *initdb_flags, data_directory],
            check=True,
            stdout=subprocess.DEVNULL,
            **options,
        )
        listen_flags = ["-h", "127.0.0.1", "-p", port, "-k", ""]
        command = [_find_program("postgres"), "-D", data_directory, *listen_flags, "-F"]
        with start_process(command, log_path, signal.SIGQUIT, **options) as server:
            wait_until(lambda: b"ready to accept connections" in log_path.read_bytes(), server, log_path)
            yield f"postgresql+psycopg2://enns:{password}@127.0.0.1:{port}/postgres"


def _find_program(name: str) -> str | None:
    """Return the path of ``name``, or None. Debian installs the Postgres server programs outside PATH."""
    candidates = sorted(Path("/usr/lib/postgresql").glob(f"*/bin/{name}"))
    return str(candidates[-1]) if candidates else shutil.which(name)


def _get_unprivileged_options() -> dict[str, Any]:
    """Return the ``subprocess`` options for a non-root user, since Postgres does not run as root."""
    if os.geteuid() != 0:
        return {}
    account = pwd.getpwnam("nobody")
    return {"user": account.pw_uid, "group": account.pw_gid, "extra_groups": []}
