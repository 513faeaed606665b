"""Catalog entries of a pool's members and the settings that the pool overrides in them."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from ..config import InputSettings, PreprocessSettings, Settings
from ..config.inputs import PoolSettings
from ..registry.store.core import Store, open_store
from ..utils.exceptions import EnnsError
from . import catalog
from .catalog import CatalogEntry

# These apply to the pooled labels or values, not to individual members.
_POOL_ONLY_SETTINGS = {*PoolSettings.model_fields, "positive_class", "class_order", "adjust", "max_missing"}


def find_member_entries(settings: Settings) -> dict[str, CatalogEntry]:
    """Return the catalog entry of each member in ``settings.pool``, by name."""
    if settings.pool and (settings.files or settings.labels or settings.site):
        raise EnnsError(
            "A pool takes its files and labels from its members, and each member is a site. Remove the "
            "settings files, labels and site."
        )
    entries = {}
    for name in settings.pool:
        with wrap_member_errors(name):
            entries[name] = catalog.require_entry(open_store(), name)
            if entries[name].load_settings().pool:
                raise EnnsError("It is a pool itself. Name its members instead.")
    return entries


def write_entry_with_members(store: Store, name: str, entry: CatalogEntry) -> None:
    """Store ``entry`` and, for a pool, its members, so that workers and other directories resolve them."""
    catalog.write_entry(store, name, entry)
    with suppress(EnnsError):  # An invalid pool is reported by its run.
        for member, member_entry in find_member_entries(entry.load_settings()).items():
            catalog.write_entry(store, member, member_entry)


def get_member_overrides(settings: Settings) -> dict[str, Any]:
    """Return the pool's non-default input and preprocessing settings, which override each member's."""
    names = {*InputSettings.model_fields, *PreprocessSettings.model_fields} - _POOL_ONLY_SETTINGS
    return settings.model_dump(mode="json", include=names, exclude_defaults=True)


@contextmanager
def wrap_member_errors(member: str) -> Iterator[None]:
    """Prefix any ``EnnsError`` raised in the block with the name of ``member``."""
    try:
        yield
    except EnnsError as error:
        raise EnnsError(f"The pool's member {member} cannot be used. {error}") from None
