"""Inter-process file locks for one ``ENNS_HOME``. The operating system releases them if a process dies."""

import errno
import shutil
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

from ..registry.store.core import ensure_home_directory
from ..utils.exceptions import EnnsError
from ..utils.hashing import compute_digest
from .local_disk import ensure_scratch_home, get_local_home

LOCK_UNSUPPORTED_ERRNOS = (errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP)


def acquire_home_lock(name: str) -> AbstractContextManager[None]:
    return _hold_lock(ensure_home_directory() / "locks" / f"{name}.lock")


@contextmanager
def acquire_liveness_lock(name: str) -> Iterator[None]:
    """Hold a lock that shows this process to be alive.

    Unlike a host name and a PID, a lock stays valid after the host is renamed and across containers.
    """
    directory = _get_liveness_directory(name)
    with _hold_lock(directory / "held.lock"):
        # The lock file cannot be the marker: it exists before acquisition, and Windows deletes it on release.
        (directory / "began").touch()
        yield


def is_process_dead(name: str) -> bool:
    """Return whether a local process acquired the liveness lock ``name`` and no longer holds it."""
    directory = _get_liveness_directory(name)
    with suppress(Timeout, OSError):
        if (directory / "began").exists():
            with _create_file_lock(directory / "held.lock").acquire(timeout=0):
                return True
    return False


def remove_liveness_lock(name: str) -> None:
    shutil.rmtree(_get_liveness_directory(name), ignore_errors=True)


def _get_liveness_directory(name: str) -> Path:
    # A network file system may scope locks to each host, which would make a live process appear dead.
    return get_local_home() / "locks" / f"alive-{compute_digest(name)}"


@contextmanager
def _hold_lock(path: Path) -> Iterator[None]:
    try:
        lock = _acquire_lock(path)
    except OSError as error:
        raise EnnsError(
            f"Cannot write {path}: {error.strerror}. Free some space, or set ENNS_HOME to a writable "
            "directory."
        ) from None
    try:
        yield
    finally:
        lock.release()


def _acquire_lock(path: Path) -> BaseFileLock:
    try:
        return _create_file_lock(path).acquire().lock
    except OSError as error:
        if error.errno not in LOCK_UNSUPPORTED_ERRNOS:
            raise
    # NFS and Lustre can be mounted without lock support. A local lock still covers this host's processes.
    return _create_file_lock(ensure_scratch_home() / "locks" / path.parent.name / path.name).acquire().lock


def _create_file_lock(path: Path) -> BaseFileLock:
    """Create a lock without filelock's fallback to a marker file, which would outlive a killed process."""
    return FileLock(path, fallback_to_soft=False, thread_local=False)
