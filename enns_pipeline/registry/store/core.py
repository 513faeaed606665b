"""The store: checksummed JSON files and artifacts, written atomically."""

import errno
import json
import logging
import os
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fsspec.core import strip_protocol

from ...utils.exceptions import EnnsError
from .backend import MANIFEST
from .envelope import (
    RERUN_HINT,
    STORE_FORMAT_VERSION,
    CorruptArtifactError,
    compute_checksum,
    decode_envelope,
    encode_envelope,
    parse_versioned_json,
    verify_checksum,
)
from .local import LocalBackend
from .object_storage import ObjectStorageBackend

DEFAULT_HOME = "~/.enns"
FORMAT_MARKER_FILE = "format.json"

logger = logging.getLogger("enns_pipeline.registry.store")

type ArtifactContents = tuple[Mapping[str, bytes], Mapping[str, Any]]


@dataclass(frozen=True)
class Artifact:
    """Files that were committed together, with a manifest of their checksums."""

    store: Store
    directory: str
    checksums: dict[str, str]
    metadata: dict[str, Any]
    recovery_hint: str

    @property
    def file_names(self) -> list[str]:
        return list(self.checksums)

    def get_path(self, name: str) -> str:
        return self.store.get_path(f"{self.directory}/{name}")

    def read_file(self, name: str) -> bytes:
        try:
            data = self.store.read_bytes(f"{self.directory}/{name}")
        except KeyError:
            raise CorruptArtifactError(self.get_path(name), "it is missing", self.recovery_hint) from None
        verify_checksum(data, self.checksums[name], self.get_path(name), self.recovery_hint)
        return data

    def verify_checksums(self) -> None:
        for name in self.checksums:
            self.read_file(name)


class Store:
    """A directory or an object store that holds JSON files and artifacts under slash-separated keys.

    It takes no locks, so a killed process cannot leave one held.
    """

    def __init__(self, url: str) -> None:
        if url.startswith(("file://", "local://")):
            url = strip_protocol(url)
        self._backend = (
            ObjectStorageBackend(url) if "://" in url else LocalBackend(Path(url).expanduser().absolute())
        )
        self.url = self._backend.url

    def initialize(self) -> None:
        """Write the format marker of a new store, reject a newer format, and remove stale staging files."""
        try:
            marker = self.read_bytes(FORMAT_MARKER_FILE)
        except KeyError:
            self._write_bytes(FORMAT_MARKER_FILE, json.dumps({"format": STORE_FORMAT_VERSION}).encode())
        else:
            parse_versioned_json(
                marker, self.get_path(FORMAT_MARKER_FILE), "Delete it, and it will be written again."
            )
        with self._translate_errors("read", FORMAT_MARKER_FILE):
            self._backend.remove_stale_files()

    def get_path(self, key: str) -> str:
        return self._backend.get_path(_validate_key(key))

    def exists(self, key: str) -> bool:
        with self._translate_errors("read", key):
            return self._backend.exists(key)

    def has_artifact(self, key: str) -> bool:
        with self._translate_errors("read", key):
            return self._backend.has_artifact(key)

    def list_names(self, key: str) -> list[str]:
        with self._translate_errors("list", key):
            return sorted(self._backend.list_names(key))

    def list_artifact_numbers(self, key: str, prefix: str = "") -> list[int]:
        """Return the sorted numbers of the committed artifacts named ``<prefix><number>`` under ``key``."""
        names = [name for name in self.list_names(key) if re.fullmatch(f"{prefix}[1-9][0-9]*", name)]
        return sorted(int(name.removeprefix(prefix)) for name in names if self.has_artifact(f"{key}/{name}"))

    def list_file_stats(self, key: str) -> list[tuple[int, float]]:
        """Return the size and modification time of each file below ``key``."""
        with self._translate_errors("list", key):
            return list(self._backend.iter_file_stats(key))

    def remove(self, key: str) -> None:
        with self._translate_errors("remove", key):
            self._backend.remove(key)

    def read_bytes(self, key: str) -> bytes:
        with self._translate_errors("read", key):
            try:
                return self._backend.read(key)
            except FileNotFoundError:
                pass
        raise KeyError(key)

    def read_json(self, key: str, recovery_hint: str = RERUN_HINT) -> Any:
        return decode_envelope(self.read_bytes(key), self.get_path(key), recovery_hint)

    def write_json(self, key: str, value: Any) -> None:
        self._write_bytes(key, encode_envelope(value))

    def write_artifact(
        self, key: str, files: Mapping[str, bytes], metadata: Mapping[str, Any] | None = None
    ) -> bool:
        """Commit ``files`` atomically. Return False, and change nothing, if ``key`` exists."""
        checksums = {_validate_key(name): compute_checksum(data) for name, data in files.items()}

        def build_manifest(subdirectory: str) -> bytes:
            return encode_envelope({"folder": subdirectory, "files": checksums, "meta": dict(metadata or {})})

        with self._translate_errors("write", key):
            return self._backend.create_artifact(key, files, build_manifest)

    def read_artifact(self, key: str, recovery_hint: str = RERUN_HINT) -> Artifact:
        """Read the manifest of the artifact at ``key``. Raise ``KeyError`` if there is no artifact."""
        if not self.has_artifact(key):
            raise KeyError(key)
        try:
            manifest = self.read_json(f"{key}/{MANIFEST}", recovery_hint)
        except KeyError:
            raise CorruptArtifactError(
                self.get_path(f"{key}/{MANIFEST}"), "it is missing", recovery_hint
            ) from None
        directory = f"{key}/{manifest['folder']}".rstrip("/")
        return Artifact(self, directory, manifest["files"], manifest["meta"], recovery_hint)

    def find_valid_artifact(self, key: str) -> Artifact | None:
        """Return the artifact at ``key``, or None if it is missing or corrupt.

        A corrupt artifact is logged and removed, so use this only for artifacts that can be recomputed.
        """
        try:
            artifact = self.read_artifact(key)
            artifact.verify_checksums()
        except KeyError:
            return None
        except CorruptArtifactError as error:
            log_corrupt_artifact(error)
            self.remove(key)
            return None
        return artifact

    def ensure_artifact(self, key: str, build_contents: Callable[[], ArtifactContents]) -> Artifact:
        """Return the artifact at ``key``, writing it from ``build_contents`` unless a valid one exists."""
        if artifact := self.find_valid_artifact(key):
            return artifact
        self.write_artifact(key, *build_contents())
        return self.read_artifact(key)

    def _write_bytes(self, key: str, data: bytes) -> None:
        with self._translate_errors("write", key):
            self._backend.write(key, data)

    @contextmanager
    def _translate_errors(self, action: str, key: str) -> Iterator[None]:
        path = self.get_path(key)
        try:
            yield
        except EnnsError:
            raise
        except self._backend.error_types as error:
            is_out_of_space = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
            recovery_hint = (
                "Free some space (`enns prune` helps) and run again; completed work is kept."
                if is_out_of_space
                else f"Check that the store {self.url} exists and that you have access to it."
            )
            cause = getattr(error, "strerror", None) or error
            raise EnnsError(f"Cannot {action} {path}: {cause}. {recovery_hint}") from error


def log_corrupt_artifact(error: CorruptArtifactError) -> None:
    logger.warning("%s is damaged: %s. Recomputing it.", error.path, error.cause)


def ensure_home_directory() -> Path:
    """Return the directory that holds all state (``ENNS_HOME``), creating it if necessary."""
    home = Path(os.environ.get("ENNS_HOME") or DEFAULT_HOME).expanduser().absolute()
    try:
        home.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise EnnsError(
            f"Cannot create the directory {home}: {error.strerror}. Set ENNS_HOME to a writable directory."
        ) from None
    return home


def open_store(url: str | None = None) -> Store:
    """Open and initialize the store at ``url``, or else at ``$ENNS_STORE`` or ``$ENNS_HOME/store``."""
    store = Store(url or os.environ.get("ENNS_STORE") or str(ensure_home_directory() / "store"))
    store.initialize()
    return store


def _validate_key(key: str) -> str:
    if "\\" in key or "\0" in key or {"", ".", ".."} & set(key.split("/")):
        raise EnnsError(f"Invalid store key {key!r}: it could resolve to a path outside the store.")
    return key
