"""Storage of the references that steps exchange, as JSON in the store."""

from contextlib import suppress

from enns_pipeline.pipeline.run_spec import Chunk, RunSpec
from enns_pipeline.registry.migrations import upgrade_reference
from enns_pipeline.registry.store import layout
from enns_pipeline.registry.store.core import Store
from enns_pipeline.utils.exceptions import EnnsError


def build_output_key(run_id: str, *output_identifier: str) -> str:
    """Return the store key of a step's output: its step key, its name and any mapping key."""
    return layout.build_run_key(run_id, f"{'.'.join(output_identifier)}.json")


def write_reference(store: Store, key: str, reference: RunSpec | Chunk) -> None:
    kind = "Study" if isinstance(reference, RunSpec) else "Chunk"
    store.write_json(key, {"kind": kind, "value": reference.to_record()})


def read_reference(store: Store, key: str) -> RunSpec | Chunk:
    """Return the reference at ``key``. Raise ``KeyError`` if there is none."""
    reference = upgrade_reference(store.read_json(key))
    reference_type = RunSpec if reference["kind"] == "Study" else Chunk
    return reference_type.from_record(reference["value"])


def read_run_spec(store: Store, key: str) -> RunSpec:
    run_spec = read_reference(store, key)
    assert isinstance(run_spec, RunSpec)
    return run_spec


def write_latest_spec(store: Store, asset_name: str, run_spec: RunSpec) -> None:
    write_reference(store, layout.build_state_key(run_spec.cohort, f"{asset_name}.json"), run_spec)


def find_latest_spec(store: Store, asset_name: str, cohort: str) -> RunSpec | None:
    """Return the reference of the latest materialization of ``asset_name`` for ``cohort``, or None."""
    try:
        return read_run_spec(store, layout.build_state_key(cohort, f"{asset_name}.json"))
    except KeyError:
        return None


def find_readable_spec(store: Store, asset_name: str, cohort: str) -> RunSpec | None:
    """Like ``find_latest_spec``, but return None for a corrupt reference, which the next run replaces."""
    with suppress(EnnsError):
        return find_latest_spec(store, asset_name, cohort)
    return None


def require_latest_spec(store: Store, asset_name: str, cohort: str) -> RunSpec:
    if run_spec := find_latest_spec(store, asset_name, cohort):
        return run_spec
    raise EnnsError(f"Cohort {cohort} has no {asset_name} yet. Materialize that asset first.")
