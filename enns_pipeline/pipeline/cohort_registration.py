"""Resolution of the arguments of ``enns run`` and ``enns pool`` to a named catalog entry."""

import os.path
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

from ..config import Settings
from ..io import spec
from ..registry.model_registry import ModelRegistry
from ..registry.store import layout
from ..registry.store.core import Store
from ..utils.exceptions import EnnsError
from . import catalog
from .catalog import CatalogEntry
from .ingestion import ensure_matrix
from .locks import acquire_home_lock
from .notifications import notify_on_failure
from .pool_members import write_entry_with_members
from .run_spec import RunSpec
from .sources import build_run_spec

MAX_SUFFIX_LENGTH = 4

#: Cohort name, catalog entry and settings overrides.
type ResolvedCohort = tuple[str, CatalogEntry, dict[str, Any]]


class RegisteredCohort(NamedTuple):
    name: str
    overrides: dict[str, Any]
    """Settings that override the entry's for this run."""
    naming_note: str | None
    """Message for the user if the name was changed or reassigned."""
    run_spec: RunSpec | None
    """Set if registration has already ingested the files."""


def register_cohort(
    store: Store, sources: Sequence[str], flags: Mapping[str, Any], name: str | None, promote: bool = False
) -> AbstractContextManager[RegisteredCohort]:
    """Register ``sources`` as a cohort. An ``EnnsError`` in the block restores the previous entry.

    If the same files and target already have a current model, other ``flags`` are a trial, and replace the
    stored ones only with ``promote``.
    """
    return _register_with_rollback(
        store,
        lambda: _resolve_sources(store, sources, flags, name),
        is_explicit_name=name is not None,
        promote=promote,
    )


def register_pool(
    store: Store, name: str, members: Sequence[str], flags: Mapping[str, Any], promote: bool = False
) -> AbstractContextManager[RegisteredCohort]:
    """Register ``members`` as the pool ``name``, with the same rollback and trials as ``register_cohort``."""
    return _register_with_rollback(
        store, lambda: _resolve_pool(store, name, members, flags), is_explicit_name=True, promote=promote
    )


@contextmanager
def _register_with_rollback(
    store: Store, resolve: Callable[[], ResolvedCohort], is_explicit_name: bool, promote: bool
) -> Iterator[RegisteredCohort]:
    with ExitStack() as stack:
        with acquire_home_lock("catalog"):
            requested_name, entry, overrides = resolve()
            name, naming_note = _choose_name(store, requested_name, entry, is_explicit_name)
            stack.enter_context(notify_on_failure(name))
            previous_entry = catalog.read_entry(store, name)
            if previous_entry and not promote and _is_trial(store, name, previous_entry, entry):
                overrides = entry.load_settings(overrides).model_dump(mode="json")
                entry = previous_entry
                naming_note = (
                    f"Cohort {name} is stored with other settings, so this run is a trial. "
                    "Pass --promote to store these settings."
                )
            run_spec = None
            if entry.flags is not None:
                # Ingest now, so that an invalid file leaves no partition or failed run in Dagster.
                run_spec = build_run_spec(name, entry, overrides)
                run_spec = ensure_matrix(store, run_spec).update_run_spec(run_spec)
            write_entry_with_members(store, name, entry)
        try:
            yield RegisteredCohort(name, overrides, naming_note, run_spec)
        except EnnsError:
            with suppress(EnnsError):
                if previous_entry != entry and catalog.read_entry(store, name) == entry:
                    catalog.write_entry(store, name, previous_entry)
            raise


def _is_trial(store: Store, name: str, stored_entry: CatalogEntry, entry: CatalogEntry) -> bool:
    """Return whether ``entry`` changes only the settings of a cohort that has a current model."""
    return (
        None not in (entry.flags, stored_entry.flags)
        and entry.load_settings() != stored_entry.load_settings()
        and _get_identity(entry) == _get_identity(stored_entry)
        and ModelRegistry(store, name).get_current_number() is not None
    )


def _resolve_pool(
    store: Store, name: str, members: Sequence[str], flags: Mapping[str, Any]
) -> ResolvedCohort:
    flags = spec.resolve_path_flags(flags)
    existing_entry = catalog.find_entry(store, spec.check_cohort_name(name))
    if name in members or (existing_entry is not None and not existing_entry.load_settings().pool):
        raise EnnsError(
            f"{name} is a cohort, not a pool. Pass a new name for the pool, followed by its members: "
            "enns pool NAME COHORT COHORT..."
        )
    if existing_entry is not None:
        matches_cohort_yaml = (
            existing_entry.flags is None and tuple(members) == existing_entry.load_settings().pool
        )
        if matches_cohort_yaml or not members:
            return (
                name,
                existing_entry,
                existing_entry.load_settings(flags).model_dump(mode="json", include=set(flags)),
            )
    if len(members) < 2:
        raise EnnsError("A pool needs two or more members: enns pool NAME COHORT COHORT...")
    settings = Settings.from_values(**flags, pool=members)
    entry = CatalogEntry(directory=Path.cwd(), flags=settings.model_dump(mode="json", exclude_defaults=True))
    return name, entry, settings.model_dump(mode="json")


def _resolve_sources(
    store: Store, sources: Sequence[str], flags: Mapping[str, Any], name: str | None
) -> ResolvedCohort:
    if entry := _find_registered_entry(store, sources):
        requested_name = spec.check_cohort_name(name or sources[0])
        settings = entry.load_settings(spec.resolve_path_flags(flags))
        if requested_name != sources[0] and entry.flags is not None:
            entry = CatalogEntry(
                directory=entry.directory, flags=settings.model_dump(mode="json", exclude_defaults=True)
            )
        return requested_name, entry, settings.model_dump(mode="json", include=set(flags))
    cohort_spec = _resolve_cohort_spec(store, sources, flags, name)
    if cohort_spec.directory and catalog.is_cohort_directory(cohort_spec.directory):
        return (
            cohort_spec.name,
            CatalogEntry(directory=cohort_spec.directory),
            cohort_spec.settings.model_dump(mode="json", include=set(flags)),
        )
    directory = cohort_spec.directory or Path(cohort_spec.settings.files[0]).parent
    entry = CatalogEntry(
        directory=directory, flags=cohort_spec.settings.model_dump(mode="json", exclude_defaults=True)
    )
    # Override every setting, since a concurrent run may replace the entry under this name.
    return cohort_spec.name, entry, cohort_spec.settings.model_dump(mode="json")


def _resolve_cohort_spec(
    store: Store, sources: Sequence[str], flags: Mapping[str, Any], name: str | None
) -> spec.CohortSpec:
    try:
        return spec.resolve_cohort(sources, flags, name)
    except EnnsError:
        # Prefer the catalog's error, which suggests names from outside the data directory too.
        is_bare_name = len(sources) == 1 and not {".", os.sep} & set(sources[0])
        if is_bare_name and not any(
            map(os.path.exists, (Path(sources[0]), spec.get_data_directory() / sources[0]))
        ):
            catalog.require_entry(store, sources[0])
        raise


def _find_registered_entry(store: Store, sources: Sequence[str]) -> CatalogEntry | None:
    """Return the stored entry for a bare name, unless a file or cohort directory has that name."""
    source = sources[0]
    if len(sources) > 1 or f"{source}.json" not in store.list_names(catalog.CATALOG_PREFIX):
        return None
    if (
        os.path.isfile(source)  # noqa: PTH113 (see catalog.is_cohort_directory)
        or catalog.is_cohort_directory(Path(source))
        or catalog.find_in_data_directory(source)
    ):
        return None
    return catalog.read_entry(store, source)


def _choose_name(
    store: Store, requested_name: str, entry: CatalogEntry, is_explicit_name: bool
) -> tuple[str, str | None]:
    """Return the cohort name, with a numeric suffix if a derived name is taken, and a note for the user."""
    if _is_name_available(store, requested_name, entry):
        return requested_name, None
    if is_explicit_name:
        if existing_entry := catalog.find_in_data_directory(requested_name):
            raise EnnsError(
                f"The name {requested_name} is used by the directory {existing_entry.directory}. "
                "Pass a different --name."
            )
        return (
            requested_name,
            f"Cohort {requested_name} now refers to this input; its earlier models are kept as versions.",
        )
    stem = requested_name.encode()[: spec.MAX_COHORT_NAME_BYTES - MAX_SUFFIX_LENGTH].decode(errors="ignore")
    unique_name = next(
        f"{stem}-{suffix}" for suffix in count(2) if _is_name_available(store, f"{stem}-{suffix}", entry)
    )
    return unique_name, (
        f"The name {requested_name} is used for other files or another target, so this cohort is "
        f"{unique_name}. Pass --name to choose a name."
    )


def _is_name_available(store: Store, name: str, entry: CatalogEntry) -> bool:
    existing_entry = catalog.find_entry(store, name)
    if existing_entry is None:
        return not store.list_names(layout.build_models_key(name))
    return _get_identity(existing_entry) == _get_identity(entry)


def _get_identity(entry: CatalogEntry) -> tuple[object, ...]:
    """Return a key that is equal for entries that describe the same cohort."""
    if entry.flags is None:
        return (entry.directory.resolve(),)
    # feature_groups configures the method, so its file is not part of the cohort's identity.
    settings = entry.load_settings({"feature_groups": None})
    return (
        *(path.resolve() for path in spec.list_source_paths(settings, entry.directory)),
        settings.target,
        settings.pool,
    )
