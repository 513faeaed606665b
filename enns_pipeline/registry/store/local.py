"""Storage in a local or mounted directory. A commit writes to a staging path, syncs and renames.

fsspec's ``mv`` and transactions use ``shutil.move``, which is not atomic, and neither calls ``fsync``.
"""

import os
import re
import shutil
import socket
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path, PurePosixPath

import psutil
from fsspec.implementations.local import LocalFileSystem

from ...utils.hashing import compute_digest
from .backend import MANIFEST, Backend

STAGING_DIRECTORY = ".staging"
# The liveness of a writer on another host cannot be checked, so its staging files expire by age.
STALE_AFTER_SECONDS = 3600
# Windows neither renames nor replaces a file that another process, such as a virus scanner, has open.
OPEN_FILES_ARE_LOCKED = os.name == "nt"
RETRY_DELAYS_SECONDS = (0.01, 0.05, 0.2, 0.5, 1, 2, 4)
# These keys hold no sample data and follow the umask. All other files and directories are private.
SHAREABLE_KEY_PATTERN = re.compile(r"format\.json|\.staging|cohorts(/[^/]+(/(models|decisions)(/.*)?)?)?")
PRIVATE_DIRECTORY_MODE = 0o700


class LocalBackend(Backend):
    error_types = (OSError,)

    def __init__(self, root: Path) -> None:
        super().__init__(str(root), LocalFileSystem(), root.as_posix())
        self.root = root

    def get_path(self, key: str) -> str:
        return str(self.root / key)

    def read(self, key: str) -> bytes:
        return _retry_on_permission_error(partial(super().read, key))

    def has_artifact(self, key: str) -> bool:
        return self.exists(key)

    def write(self, key: str, data: bytes) -> None:
        with self._reserve_staging_path() as staging_path:
            _write_and_sync(staging_path, data, key)
            _retry_on_permission_error(lambda: staging_path.replace(self._prepare_path(key)))

    def create_artifact(
        self, key: str, files: Mapping[str, bytes], build_manifest: Callable[[str], bytes]
    ) -> bool:
        with self._reserve_staging_path() as staging_path:
            staging_path.mkdir(_get_directory_mode(key))
            for name, data in {**files, MANIFEST: build_manifest("")}.items():
                _write_and_sync(staging_path / name, data, key)
            try:
                # Renaming onto a non-empty directory fails, so the first writer wins.
                _retry_on_permission_error(lambda: staging_path.rename(self._prepare_path(key)))
            except OSError:
                if self.exists(key):
                    return False
                raise
        return True

    def remove(self, key: str) -> None:
        with self._reserve_staging_path() as staging_path, suppress(FileNotFoundError):
            _retry_on_permission_error(lambda: (self.root / key).rename(staging_path))

    def remove_stale_files(self) -> None:
        for name in self.list_names(STAGING_DIRECTORY):
            with suppress(OSError):
                if _is_stale(self.root / STAGING_DIRECTORY / name):
                    _delete_path(self.root / STAGING_DIRECTORY / name)

    def _prepare_path(self, key: str) -> Path:
        """Create the parent directories of ``key``, each with its own mode, and return its path."""
        path = self.root / key
        if not path.parent.is_dir():
            self.root.mkdir(parents=True, exist_ok=True)
            for parent in reversed(PurePosixPath(key).parents[:-1]):
                (self.root / parent).mkdir(_get_directory_mode(str(parent)), exist_ok=True)
        return path

    @contextmanager
    def _reserve_staging_path(self) -> Iterator[Path]:
        staging_path = self._prepare_path(
            f"{STAGING_DIRECTORY}/{_compute_host_id()}-{os.getpid()}-{uuid.uuid4().hex}"
        )
        try:
            yield staging_path
        finally:
            _delete_path(staging_path)


def _retry_on_permission_error[T](action: Callable[[], T]) -> T:
    if not OPEN_FILES_ARE_LOCKED:
        return action()
    for delay in RETRY_DELAYS_SECONDS:
        with suppress(PermissionError):
            return action()
        time.sleep(delay)
    try:
        return action()
    except PermissionError as error:
        raise PermissionError(error.errno, f"{error.strerror}; another program may have it open") from error


def _get_directory_mode(key: str) -> int:
    return 0o777 if SHAREABLE_KEY_PATTERN.fullmatch(key) else PRIVATE_DIRECTORY_MODE


def _write_and_sync(path: Path, data: bytes, key: str) -> None:
    """Create ``path`` with the file mode of ``key``."""
    with open(path, "wb", opener=partial(os.open, mode=_get_directory_mode(key) & 0o666)) as file:
        file.write(data)
        file.flush()
        # Some file systems report a full disk only here.
        os.fsync(file.fileno())


def _delete_path(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def _compute_host_id() -> str:
    return compute_digest(socket.gethostname())[:8]


def _is_stale(staging_path: Path) -> bool:
    host_id, _, suffix = staging_path.name.partition("-")
    pid = suffix.partition("-")[0]
    if host_id == _compute_host_id() and pid.isdecimal() and not _is_process_alive(int(pid)):
        return True
    return time.time() - staging_path.stat().st_mtime > STALE_AFTER_SECONDS


def _is_process_alive(pid: int) -> bool:
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
    except psutil.AccessDenied:
        return True
