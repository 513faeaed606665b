"""The Dagster instance under ``ENNS_HOME``."""

import logging
import os
import re
import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import dagster as dg
import yaml
from sqlalchemy.exc import DBAPIError

from enns_pipeline.config.operations import OperationsSettings
from enns_pipeline.pipeline.local_disk import get_local_home, is_on_network_file_system
from enns_pipeline.pipeline.locks import acquire_home_lock
from enns_pipeline.registry.store.core import ensure_home_directory
from enns_pipeline.utils.exceptions import EnnsError

from .dead_runs import clear_dead_runs
from .internals import create_tables, load_instance, set_pool_limits

DEFAULT_CONFIG = Path(__file__).with_name("dagster.yaml")
DATABASE_DIRECTORIES = ("history", "schedules")
STORAGE_KEYS = {"storage", "run_storage", "event_log_storage", "schedule_storage"}
#: A run's event log is named by its UUID. A ``base_dir`` may hold other programs' files too.
_DATABASE_NAME = re.compile(r"runs|index|schedules|[\da-f-]{36}")

logger = logging.getLogger("enns_pipeline.instance")


def get_dagster_home() -> Path:
    """Return the instance's directory, which is on a local disk since SQLite's log needs shared memory."""
    on_network = is_on_network_file_system(ensure_home_directory()) and not _read_storage_config()
    return (get_local_home() if on_network else ensure_home_directory()) / "dagster"


def _get_config_path() -> Path:
    return ensure_home_directory() / "dagster" / "dagster.yaml"


def _read_storage_config() -> dict[str, Any]:
    try:
        config = yaml.safe_load(_get_config_path().read_bytes())
        return {key: config[key] for key in STORAGE_KEYS.intersection(config)}
    except OSError, TypeError, yaml.YAMLError:  # Loading the instance reports the error.
        return {}


@contextmanager
def open_instance(operations: OperationsSettings) -> Iterator[dg.DagsterInstance]:
    """Open the instance, apply the pool limits and clear dead runs."""
    directory = get_dagster_home()
    with _translate_storage_errors(directory):
        # Two processes that create the SQLite tables at once crash.
        with acquire_home_lock("instance"):
            _prepare_directory(directory)
            instance = _load_instance(directory)
            set_pool_limits(instance, operations)
            clear_dead_runs(instance)
        with instance, keep_event_log_open("index"):
            yield instance


@contextmanager
def keep_event_log_open(name: str) -> Iterator[None]:
    """Hold an idle connection to the SQLite event log ``name``, a run id or "index", if the instance has it.

    Dagster opens several connections for each event, and closing a database's last one checkpoints its log.
    """
    path = get_dagster_home() / "history" / "runs" / f"{name}.db"
    with closing(sqlite3.connect(path if path.exists() else ":memory:")) as connection:
        connection.execute("PRAGMA schema_version")
        yield


def _prepare_directory(directory: Path) -> None:
    config = _get_config_path()
    if not config.exists():
        # The run logs name samples in their warnings.
        config.parent.mkdir(mode=0o700, exist_ok=True)
        _copy_atomically(DEFAULT_CONFIG, config)
    if directory == config.parent:
        return
    if not directory.exists():
        # Start from a copy of the history that an earlier release stored on the network.
        staged = directory.with_suffix(".new")
        shutil.rmtree(staged, ignore_errors=True)
        shutil.copytree(config.parent, staged, ignore=shutil.ignore_patterns("*-shm"))
        staged.rename(directory)
        logger.warning(
            f"{ensure_home_directory()} is on a network file system, so this machine keeps its run "
            f"history in {directory}. Models and reports are not affected."
        )
    _copy_atomically(config, directory / config.name)


def _copy_atomically(source: Path, target: Path) -> None:
    if not target.exists() or target.read_bytes() != source.read_bytes():
        shutil.copyfile(source, target.with_suffix(".new")).replace(target)


def _load_instance(directory: Path) -> dg.DagsterInstance:
    config = _get_config_path()
    creation_marker = directory / "being-created"
    if creation_marker.exists():  # A process was killed while creating the tables, which are empty.
        for name in DATABASE_DIRECTORIES:
            shutil.rmtree(directory / name, ignore_errors=True)
    if not (directory / DATABASE_DIRECTORIES[0]).exists():
        creation_marker.touch()
    try:
        instance = load_instance(directory)
    except (dg.DagsterInvalidConfigError, yaml.YAMLError) as error:
        raise EnnsError(
            f"Cannot use {config}: {error} Correct it, or delete it to get the default."
        ) from None
    create_tables(instance)
    creation_marker.unlink(missing_ok=True)
    return instance


@contextmanager
def _translate_storage_errors(directory: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, sqlite3.Error, DBAPIError, EnnsError) as error:
        # A step that reads a corrupt page fails with SQLite's message.
        if isinstance(error, EnnsError) and "database disk image is malformed" not in str(error):
            raise
        if corrupt_paths := [str(path) for path in _list_databases(directory) if _is_corrupt(path)]:
            raise EnnsError(
                f"Corrupt database in Dagster's run history: {', '.join(corrupt_paths)}. Stop `enns ui`, "
                "delete each such file with its -wal and -shm files, and run again. Only the UI's history "
                "and its sensor and schedule settings can be lost: models, reports and cached results are "
                "in the store."
            ) from None
        cause = getattr(error, "orig", None) or getattr(error, "strerror", None) or error
        raise EnnsError(
            f"Cannot store the run history in {directory}: {str(cause).strip()}. Check that the disk has "
            "space and that the database can be reached, then run again; completed work is kept."
        ) from None


def _list_databases(directory: Path) -> list[Path]:
    """Return Dagster's SQLite files in ``directory`` and under each configured ``base_dir``."""
    base_directories = {directory, *_iter_base_directories(_read_storage_config())}
    patterns = (f"{subdirectory}*.db" for subdirectory in ("", "history/", "history/runs/", "schedules/"))
    paths = {path for pattern in patterns for base in base_directories for path in base.glob(pattern)}
    return sorted(path for path in paths if _DATABASE_NAME.fullmatch(path.stem))


def _iter_base_directories(config: dict[str, Any]) -> Iterator[Path]:
    for key, value in config.items():
        if key == "base_dir":
            yield Path(os.environ[value["env"]] if isinstance(value, dict) else value).absolute()
        elif isinstance(value, dict):
            yield from _iter_base_directories(value)


def _is_corrupt(database_path: Path) -> bool:
    try:
        with closing(sqlite3.connect(database_path)) as connection:
            return connection.execute("PRAGMA quick_check").fetchall() != [("ok",)]
    except sqlite3.DatabaseError as error:
        return error.sqlite_errorname.startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB"))
