"""Checksums, versions and change detection for a cohort's source files, without parsing them."""

import hashlib
from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from ..config import Settings
from ..io.spec import list_source_paths
from ..utils.exceptions import EnnsError
from ..utils.hashing import compute_digest
from .catalog import CatalogEntry
from .pool_members import find_member_entries, get_member_overrides, wrap_member_errors
from .run_spec import RunSpec
from .stage_versions import get_stage_version


class FileSnapshot(NamedTuple):
    """File system metadata that changes whenever a source file does. No file content is read."""

    signature: str
    last_modified: float


def build_run_spec(name: str, entry: CatalogEntry, overrides: Mapping[str, Any] | None = None) -> RunSpec:
    """Build the ``RunSpec`` of cohort ``name`` from the current contents of its files."""
    settings = entry.load_settings(overrides)
    checksums, members = checksum_sources(settings, entry.directory)
    return RunSpec(
        cohort=name,
        directory=entry.directory,
        settings=settings,
        compute=entry.load_compute(),
        checksums=checksums,
        members=members,
        source_version=_compute_source_version(settings, checksums, members),
        declared_version=compute_declared_version(entry),
        is_trial=settings != entry.load_settings(),
    )


def compute_declared_version(entry: CatalogEntry) -> str:
    """Return the digest of the files, declared settings and stage versions.

    If the cohort cannot be read, its file snapshot replaces the checksums and settings.
    """
    try:
        settings = entry.load_settings()
        return combine_with_code_version(
            _compute_source_version(settings, *checksum_sources(settings, entry.directory))
        )
    except EnnsError:
        return combine_with_code_version(take_file_snapshot(entry).signature)


def combine_with_code_version(source_version: str) -> str:
    return compute_digest(source_version, get_stage_version())


def checksum_sources(settings: Settings, directory: Path) -> tuple[dict[str, str], dict[str, str]]:
    """Return the checksums by path and the source versions by pool member.

    The files of a pool are those of its members.
    """
    if not settings.pool:
        return {str(path): _compute_checksum(path) for path in list_source_paths(settings, directory)}, {}
    members = build_member_run_specs(settings)
    checksums = {path: checksum for member in members.values() for path, checksum in member.checksums.items()}
    return checksums, {name: member.source_version for name, member in members.items()}


def build_member_run_specs(settings: Settings) -> dict[str, RunSpec]:
    members = {}
    for name, entry in find_member_entries(settings).items():
        with wrap_member_errors(name):
            members[name] = build_run_spec(name, entry, get_member_overrides(settings))
    return members


def take_file_snapshot(catalog_entry: CatalogEntry) -> FileSnapshot:
    """Summarize the sizes and timestamps of the files of a cohort and, for a pool, of its members."""
    members: list[CatalogEntry] = []
    with suppress(EnnsError):
        members += find_member_entries(catalog_entry.load_settings()).values()
    paths = {path for entry in (catalog_entry, *members) for path in _list_watched_paths(entry)}
    file_stats = []
    for path in sorted(paths):
        with suppress(OSError):
            if path.is_file():
                stat = path.stat()
                file_stats.append((str(path), stat.st_size, stat.st_mtime, stat.st_ctime))
    # A cohort registered as files has its settings in the catalog, so no watched file reflects them.
    flags = [entry.flags for entry in (catalog_entry, *members)] if members else []
    last_modified = max((modified for _, _, modified, _ in file_stats), default=0.0)
    return FileSnapshot(compute_digest(file_stats, *flags), last_modified)


def _list_watched_paths(entry: CatalogEntry) -> set[Path]:
    # Watch the whole cohort directory, since a file being copied may have a temporary name.
    paths = set(entry.directory.rglob("*")) if entry.flags is None else set()
    with suppress(EnnsError):
        paths.update(list_source_paths(entry.load_settings(), entry.directory))
    return paths


def _compute_source_version(
    settings: Settings, checksums: Mapping[str, str], members: Mapping[str, str]
) -> str:
    return compute_digest([*checksums.values(), *members.values()], settings.model_dump(mode="json"))


def _compute_checksum(path: Path) -> str:
    try:
        stat = path.stat()
        if not path.is_file():
            raise EnnsError(f"{path} is not a regular file. Save the table to a file and pass its path.")
        return _hash_file(path, (stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns))
    except OSError as error:
        raise EnnsError(
            f"Cannot read {path}: {error.strerror}. Check the path and its permissions."
        ) from None


@lru_cache(maxsize=256)
def _hash_file(path: Path, _stat_signature: tuple[int, ...]) -> str:
    """Return the SHA-256 of ``path``. ``_stat_signature`` only serves to invalidate the cache."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
