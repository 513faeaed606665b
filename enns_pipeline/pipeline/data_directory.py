"""Tables and directories in the data directory that are not cohorts yet, and their registration."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from ..config import Settings
from ..config.inputs import PATH_SETTINGS
from ..io import spec
from ..io.formats.file_names import find_companion_files, is_data_file
from ..io.formats.registry import get_matrix_suffixes
from ..registry.model_registry import ModelRegistry
from ..registry.store.core import Store
from ..utils.exceptions import EnnsError
from ..utils.formatting import quote_name
from . import catalog
from .catalog import CatalogEntry
from .locks import acquire_home_lock


class UnregisteredInput(NamedTuple):
    path: Path
    cohort: str | None
    """The name that a run with a target would register. None if the input is ignored."""
    message: str
    """The reason why it is not a cohort, and the remedy."""


def list_unregistered_inputs(store: Store) -> list[UnregisteredInput]:
    """Return the tables and directories of the data directory that no cohort reads."""
    paths = sorted(path for path in spec.get_data_directory().glob("[!.]*"))
    suffixes = [*get_matrix_suffixes(True), *get_matrix_suffixes(False)]
    companions = {companion for path in paths for companion in find_companion_files(path)}
    used_paths, taken_names = _list_used_paths(store), set(catalog.list_cohort_names(store))
    inputs = []
    for path in paths:
        is_candidate = path.is_dir() or (is_data_file(path, suffixes) and path not in companions)
        if is_candidate and path.resolve() not in used_paths:
            inputs.append(_describe_input(path, taken_names))
            taken_names.add(inputs[-1].cohort or "")
    return inputs


def register_from_settings(store: Store, name: str, values: Mapping[str, Any]) -> Mapping[str, Any]:
    """Register the cohort ``name`` from a run's settings, unless it exists. Return the remaining overrides.

    Relative paths start from the data directory. Without ``files``, the input is the table or directory of
    that name. Until the cohort has a current model, a new ``target`` or ``files`` corrects its registration.
    """
    with acquire_home_lock("catalog"):
        entry = catalog.find_entry(store, name)
        if entry is not None and not _is_correction(store, name, entry, values):
            return values
        stored_values = (entry.flags if entry else None) or {}
        if not (values.get("files") or values.get("pool") or stored_values):
            unregistered = next(
                (item for item in list_unregistered_inputs(store) if item.cohort == name), None
            )
            if unregistered is None:
                raise EnnsError(
                    f"There is no cohort {quote_name(name)}. To create it, set `files` and `target` in the "
                    "launchpad."
                )
            if not (values.get("target") or values.get("labels")):
                raise EnnsError(unregistered.message)
            values = {**values, "files": [str(unregistered.path)]}
        directory = spec.get_data_directory()
        settings = Settings.from_values(**{**stored_values, **_resolve_paths(values, directory)})
        flags = settings.model_dump(mode="json", exclude_defaults=True)
        catalog.write_entry(
            store, name, CatalogEntry(directory=entry.directory if entry else directory, flags=flags)
        )
    return {}


def _is_correction(store: Store, name: str, entry: CatalogEntry, values: Mapping[str, Any]) -> bool:
    return (
        entry.flags is not None
        and not {"files", "target"}.isdisjoint(values)
        and ModelRegistry(store, name).get_current_number() is None
    )


def _resolve_paths(values: Mapping[str, Any], directory: Path) -> dict[str, Any]:
    paths: dict[str, Any] = {
        name: str(directory / Path(values[name]).expanduser()) for name in PATH_SETTINGS if values.get(name)
    }
    if values.get("files"):
        paths["files"] = [str(directory / Path(file).expanduser()) for file in values["files"]]
    return {**values, **paths}


def _list_used_paths(store: Store) -> set[Path]:
    """Return the resolved source files and directories of all cohorts, with their parent directories."""
    paths = set()
    for name in catalog.list_cohort_names(store):
        with suppress(EnnsError):  # An invalid name is reported by the caller, and invalid settings by a run.
            entry = catalog.require_entry(store, name)
            paths.add(entry.directory.resolve())
            paths.update(
                path.resolve() for path in spec.list_source_paths(entry.load_settings(), entry.directory)
            )
    return paths | {parent for path in paths for parent in path.parents}


def _describe_input(path: Path, taken_names: set[str]) -> UnregisteredInput:
    description = f"The {'directory' if path.is_dir() else 'table'} {quote_name(path.name)}"
    try:
        name = spec.check_cohort_name(path.name) if path.is_dir() else spec.derive_cohort_name(path)
    except EnnsError as error:
        return UnregisteredInput(path, None, f"{description} is ignored: {error} Rename it.")
    if name in taken_names:
        return UnregisteredInput(
            path, None, f"{description} is ignored: the name {name} is in use. Rename it."
        )
    reason = f"has no {spec.SPEC_FILE}. Add one, or" if path.is_dir() else "needs a target. To train it,"
    return UnregisteredInput(
        path,
        name,
        f"{description} {reason} launch train_cohort on the partition {name} with "
        "`resources: {settings: {config: {target: COLUMN}}}`.",
    )
