"""Catalog of cohorts: subdirectories of the data directory and inputs registered by ``enns run``."""

import os.path
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from ..config import Settings
from ..io import spec
from ..registry.store.core import Store
from ..utils.exceptions import EnnsError
from ..utils.formatting import format_suggestion, quote_name
from ..utils.typing import Record

CATALOG_PREFIX = "catalog"


@dataclass(frozen=True, kw_only=True)
class CatalogEntry:
    """Location of a cohort's files and settings."""

    directory: Path
    flags: dict[str, Any] | None = None
    """Settings of a cohort registered as files. None for a cohort directory, which has ``cohort.yaml``."""

    def to_record(self) -> Record:
        """Return the stored JSON record."""
        return {
            "folder": str(self.directory),
            "flags": self.flags,
        }

    @classmethod
    def from_record(cls, record: Record) -> Self:
        """Invert ``to_record``."""
        return cls(
            directory=Path(record["folder"]),
            flags=record["flags"],
        )

    def load_settings(self, overrides: Mapping[str, Any] | None = None) -> Settings:
        """Return the cohort's settings with ``overrides`` applied."""
        if self.flags is None:
            return spec.load_settings(self.directory, overrides)
        return Settings.from_values(**{**self.flags, **(overrides or {})})

    def load_compute(self) -> dict[str, Any]:
        """Return the compute settings in ``cohort.yaml``, or none for a cohort registered as files."""
        return spec.load_compute_settings(self.directory) if self.flags is None else {}

    def is_present(self) -> bool:
        """Return whether the cohort's directory, or all of its source files, still exist."""
        if self.flags is None:
            return is_cohort_directory(self.directory)
        return all(map(os.path.exists, spec.list_source_paths(self.load_settings(), self.directory)))


def is_cohort_directory(path: Path) -> bool:
    # Path.is_file raises if the directory is not accessible.
    return os.path.isfile(path / spec.SPEC_FILE)  # noqa: PTH113


def list_cohort_names(store: Store) -> list[str]:
    """Return the sorted cohort names, including invalid directory names so that they get reported."""
    paths = (path for path in spec.get_data_directory().glob("*") if not path.name.startswith("."))
    registered_names = (name.removesuffix(".json") for name in store.list_names(CATALOG_PREFIX))
    directory_names = (path.name for path in paths if is_cohort_directory(path))
    return sorted({*directory_names, *registered_names})


def list_present_cohorts(store: Store) -> list[str]:
    """Return the names of the cohorts whose source files still exist."""
    names = []
    for name in list_cohort_names(store):
        with suppress(EnnsError):  # An invalid cohort is listed, so that its run reports the error.
            if not require_entry(store, name).is_present():
                continue
        names.append(name)
    return names


def find_in_data_directory(name: str) -> CatalogEntry | None:
    directory = spec.get_data_directory() / spec.check_cohort_name(name)
    return CatalogEntry(directory=directory) if is_cohort_directory(directory) else None


def find_entry(store: Store, name: str) -> CatalogEntry | None:
    """Look up ``name`` in the data directory, then in the stored catalog."""
    return find_in_data_directory(name) or read_entry(store, name)


def require_entry(store: Store, name: str) -> CatalogEntry:
    """Return the entry for ``name``, or raise an ``EnnsError`` that suggests a similar name."""
    if entry := find_entry(store, name):
        return entry
    suggestion = format_suggestion(name, list_cohort_names(store)) or ""
    raise EnnsError(
        f"There is no cohort {quote_name(name)}.{suggestion} A cohort is a directory with a "
        f"{spec.SPEC_FILE} in {spec.get_data_directory()}, or a file previously passed to `enns run`."
    )


def read_entry(store: Store, name: str) -> CatalogEntry | None:
    """Return the entry stored for ``name``, or None."""
    recovery_hint = "Delete it, and pass the cohort's file to `enns run` again."
    try:
        return CatalogEntry.from_record(store.read_json(_get_entry_key(name), recovery_hint))
    except KeyError:
        return None


def write_entry(store: Store, name: str, entry: CatalogEntry | None) -> None:
    """Store ``entry``, making ``name`` usable from any working directory. None removes it; models remain."""
    if entry is None:
        store.remove(_get_entry_key(name))
    else:
        store.write_json(_get_entry_key(name), entry.to_record())


def _get_entry_key(name: str) -> str:
    return f"{CATALOG_PREFIX}/{name}.json"
