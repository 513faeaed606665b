"""The statuses that the UI shows, resolved in this process as Dagster's web server resolves them."""

import asyncio
import warnings
from concurrent.futures import ThreadPoolExecutor

import dagster as dg
from dagster._core.definitions.data_version import CachingStaleStatusResolver
from dagster._core.event_api import PartitionKeyFilter
from dagster._core.loader import LoadingContextForTest
from enns_pipeline.assets.definitions import defs


def _ignore_loader_warning():
    """Dagster's data loader calls the deprecated ``asyncio.iscoroutinefunction``."""
    return warnings.catch_warnings(action="ignore", category=DeprecationWarning)


def get_check_statuses(instance, partition_key):
    """Return the status of the latest execution of each check that has one."""
    keys = list(defs().resolve_asset_graph().asset_check_keys)
    records = instance.event_log_storage.get_latest_asset_check_execution_by_key(
        keys, PartitionKeyFilter(key=partition_key)
    )
    # Playwright occupies the main thread with an event loop of its own.
    with _ignore_loader_warning(), ThreadPoolExecutor(1) as executor:
        return {
            key.name: executor.submit(asyncio.run, record.resolve_status(LoadingContextForTest(instance)))
            .result()
            .value
            for key, record in records.items()
        }


def get_stale_status(instance, asset_name, partition_key):
    graph = defs().resolve_asset_graph()
    resolver = CachingStaleStatusResolver(instance, graph, LoadingContextForTest(instance))
    with _ignore_loader_warning(), dg.partition_loading_context(dynamic_partitions_store=instance):
        return resolver.get_status(dg.AssetKey(asset_name), partition_key).value
