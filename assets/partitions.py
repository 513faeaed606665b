"""One partition for each cohort, and one for each of a cohort's bootstraps."""

from collections.abc import Mapping
from contextlib import suppress

import dagster as dg

from enns_pipeline.pipeline import catalog
from enns_pipeline.pipeline.locks import acquire_home_lock
from enns_pipeline.registry.store.core import Store
from enns_pipeline.utils.exceptions import EnnsError

COHORT = "cohort"
BOOTSTRAP = "bootstrap"


def build_bootstrap_partitions(
    cohort_partitions: dg.PartitionsDefinition | None, index_partitions: dg.PartitionsDefinition
) -> dg.PartitionsDefinition:
    """Add the bootstrap dimension to ``cohort_partitions``, unless they have Dagster's maximum of two."""
    if cohort_partitions is None:
        return index_partitions
    if isinstance(cohort_partitions, dg.MultiPartitionsDefinition):
        return cohort_partitions
    return dg.MultiPartitionsDefinition({COHORT: cohort_partitions, BOOTSTRAP: index_partitions})


def list_bootstrap_keys(bootstrap_count: int) -> list[str]:
    return [str(index) for index in range(bootstrap_count)]


def get_run_cohort(run: dg.DagsterRun) -> str | None:
    return run.tags.get(f"dagster/partition/{COHORT}") or run.tags.get("dagster/partition")


def find_latest_materialization(
    instance: dg.DagsterInstance, asset_key: dg.AssetKey, partition_key: str | None
) -> dg.EventLogRecord | None:
    partition_keys = [partition_key] if partition_key else None
    records_filter = dg.AssetRecordsFilter(asset_key, asset_partitions=partition_keys)
    return next(iter(instance.fetch_materializations(records_filter, limit=1).records), None)


def get_metadata(record: dg.EventLogRecord) -> Mapping[str, dg.MetadataValue]:
    assert record.asset_materialization is not None
    return record.asset_materialization.metadata


def add_cohort_partitions(instance: dg.DagsterInstance, name: str, entry: catalog.CatalogEntry) -> None:
    add_partitions(instance, COHORT, [name])
    with suppress(EnnsError):  # The cohort's run reports invalid settings.
        add_partitions(instance, BOOTSTRAP, list_bootstrap_keys(entry.load_settings().resolved_bootstraps))


def add_catalog_partitions(instance: dg.DagsterInstance, store: Store) -> None:
    for name in catalog.list_present_cohorts(store):
        with suppress(EnnsError):  # The sensor reports a directory with an invalid name.
            add_cohort_partitions(instance, name, catalog.require_entry(store, name))


def add_partitions(instance: dg.DagsterInstance, dimension: str, keys: list[str]) -> None:
    # Dagster queries and then inserts, so two processes that add the same key would conflict.
    with acquire_home_lock("partitions"):
        instance.add_dynamic_partitions(dimension, keys)
