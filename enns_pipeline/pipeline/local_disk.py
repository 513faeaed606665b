"""A directory on local disk for state that is unsafe on a network file system."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from ..registry.store.core import ensure_home_directory
from ..utils.exceptions import EnnsError
from ..utils.hashing import compute_digest

NETWORK_FILE_SYSTEMS = frozenset(
    """9p afpfs afs beegfs ceph cifs dvs glusterfs gpfs lustre nfs nfs4 panfs pvfs2 smb3 smbfs webdav wekafs
    fuse.ceph-fuse fuse.gcsfuse fuse.glusterfs fuse.juicefs fuse.rclone fuse.s3fs fuse.sshfs""".split()  # noqa: SIM905
)


def is_on_network_file_system(path: Path) -> bool:
    path = path.resolve()
    if path.drive.startswith("\\\\"):  # Windows resolves a mapped drive to its \\server\share.
        return True
    mounts = [mount for mount in psutil.disk_partitions(all=True) if path.is_relative_to(mount.mountpoint)]
    # If two mounts have the same mount point, as with an automounter, the later one is in effect.
    innermost = max(reversed(mounts), key=lambda mount: len(mount.mountpoint), default=None)
    return innermost is not None and innermost.fstype in NETWORK_FILE_SYSTEMS


def get_local_home() -> Path:
    """Return ``ENNS_HOME``, or its local scratch directory if it is on a network file system."""
    home = ensure_home_directory()
    return ensure_scratch_home() if is_on_network_file_system(home) else home


def ensure_scratch_home() -> Path:
    """Create and return a private directory on local disk, specific to ``ENNS_HOME`` and the user."""
    home = ensure_home_directory()
    for parent in _iter_scratch_directories():
        directory = parent / f"enns-{compute_digest(str(home.resolve()), _get_user_id())[:12]}"
        with suppress(OSError):
            if not is_on_network_file_system(parent):
                directory.mkdir(mode=0o700, exist_ok=True)
                # Check the owner: the parent is world-writable, and Dagster runs code named in its config.
                if not directory.is_symlink() and directory.stat().st_uid == _get_user_id():
                    return directory
    raise EnnsError(
        f"{home} is on a network file system, where the run history cannot be kept safely, and no local "
        "directory is writable. Set TMPDIR to a writable local directory."
    )


def _iter_scratch_directories() -> Iterator[Path]:
    """Yield the candidate parent directories, the most persistent first."""
    yield Path(os.environ.get("LOCALAPPDATA", "/var/tmp"))
    yield Path(tempfile.gettempdir())


def _get_user_id() -> int:
    return os.getuid() if hasattr(os, "getuid") else 0
