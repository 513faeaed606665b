"""Selection of the intermediate files that no model needs, for ``enns prune``."""

import time
from collections.abc import Iterator
from datetime import datetime
from typing import NamedTuple

from .model_registry import ModelRegistry
from .store import layout
from .store.core import Store
from .store.envelope import CorruptArtifactError

SECONDS_PER_DAY = 86_400


class PrunableEntry(NamedTuple):
    key: str
    n_files: int
    n_bytes: int


def find_prunable_entries(
    store: Store, cohort: str | None, older_than_days: float, include_current: bool
) -> list[PrunableEntry]:
    """Return the intermediate files of data versions that a later model has superseded.

    With ``include_current``, also return the checkpoints of the current data version.
    """
    now = time.time()
    cutoff = now - older_than_days * SECONDS_PER_DAY
    names = store.list_names(layout.INTERMEDIATE_PREFIX) if cohort is None else [cohort]
    candidates = [
        entry
        for name in names
        for entry in _iter_cohort_candidates(ModelRegistry(store, name), cutoff, include_current)
    ]
    if cohort is None:
        # References passed between steps. A grace period of one day protects active runs.
        candidates += [
            (f"{layout.RUNS_PREFIX}/{run_id}", min(cutoff, now - SECONDS_PER_DAY))
            for run_id in store.list_names(layout.RUNS_PREFIX)
        ]
    entries = []
    for key, max_modified_time in candidates:
        file_stats = store.list_file_stats(key)
        if file_stats and max(modified_time for _, modified_time in file_stats) <= max_modified_time:
            entries.append(PrunableEntry(key, len(file_stats), sum(size for size, _ in file_stats)))
    return entries


def _iter_cohort_candidates(
    registry: ModelRegistry, cutoff: float, include_current: bool
) -> Iterator[tuple[str, float]]:
    """Yield each candidate key with the latest modification time at which it may be pruned."""
    store, in_use, newest_model_time = registry.store, set(), 0.0
    for number in {*registry.list_version_numbers()[-1:], *_find_last_gated_version(registry)}:
        try:
            version = registry.get_version(number)
        except CorruptArtifactError:
            return  # Keep the checkpoints, from which the next run retrains this version quickly.
        in_use.add(version.lineage.data_version)
        newest_model_time = max(newest_model_time, datetime.fromisoformat(version.created).timestamp())
    # Files newer than the newest model belong to an unfinished run.
    superseded_cutoff = min(cutoff, newest_model_time)
    matrices_key, records_key = (
        layout.build_matrices_key(registry.cohort),
        layout.build_records_key(registry.cohort),
    )
    for data_version in set(store.list_names(matrices_key)) - in_use:
        yield f"{matrices_key}/{data_version}", superseded_cutoff
    for data_version in store.list_names(records_key):
        if include_current:
            yield f"{records_key}/{data_version}", cutoff
        elif data_version not in in_use:
            yield f"{records_key}/{data_version}", superseded_cutoff


def _find_last_gated_version(registry: ModelRegistry) -> list[int]:
    """Return the number of the version that the gate last evaluated, as a list of at most one.

    After a return to earlier input files, that version and not the newest has the current data.
    """
    decision = next((entry for entry in registry.decisions.iter_newest_first() if entry.by == "gate"), None)
    return [decision.version] if decision and decision.version in registry.list_version_numbers() else []
