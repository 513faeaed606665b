"""The asset ``bootstrap_selection``: one partition for each first-round bootstrap of a cohort."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import dagster as dg

from enns_pipeline.pipeline.run_spec import RunSpec
from enns_pipeline.pipeline.selection import BootstrapSelections, compute_selection_version
from enns_pipeline.pipeline.stage_versions import get_stage_version
from enns_pipeline.registry.store.core import Store, open_store
from enns_pipeline.utils.exceptions import EnnsError

from .failures import raise_as_dagster_failure
from .graph_spec import GraphSpec, StepContext
from .partitions import BOOTSTRAP, COHORT, find_latest_materialization, get_metadata, list_bootstrap_keys
from .references import find_readable_spec, require_latest_spec

NAME = "bootstrap_selection"
VERSION_KEY = "selection version"


def build_bootstrap_selection(graph: GraphSpec) -> dg.AssetsDefinition:
    options = graph.build_asset_options(NAME, "selection")
    options["partitions_def"] = graph.bootstrap_partitions_def

    @dg.asset(
        deps=[dg.AssetDep(graph.get_asset_key("validated_matrix"), partition_mapping=build_mapping(graph))],
        backfill_policy=dg.BackfillPolicy.single_run(),
        code_version=get_stage_version("selection"),
        kinds={"pytorch"},
        dagster_type=dg.Nothing,
        **options,
    )
    @raise_as_dagster_failure
    def bootstrap_selection(context: dg.AssetExecutionContext) -> None:
        """The features that one bootstrap selects, in order. selection_set computes any that are missing."""
        selections, error_messages = {}, []
        for partition_key, indices in _group_requested_indices(context, graph).items():
            try:
                selections[partition_key] = _ensure_bootstraps(context, graph, partition_key, indices)
            except EnnsError as error:  # A range can span cohorts, and an invalid one must not stop the rest.
                error_messages.append(f"{graph.get_cohort_name(partition_key)}: {error}")
        for partition_key, (run_spec, cohort_selections) in selections.items():
            if error_messages or not _has_partitions(context):
                report_bootstraps(context, graph, partition_key, run_spec, cohort_selections)
            else:
                for key, metadata in _iter_metadata(graph, partition_key, cohort_selections):
                    context.add_asset_metadata(metadata, partition_key=key)
        if error_messages:
            raise EnnsError("\n".join(error_messages))

    assert isinstance(bootstrap_selection, dg.AssetsDefinition)
    return bootstrap_selection


def build_mapping(graph: GraphSpec) -> dg.PartitionMapping | None:
    """Return the mapping between a cohort's partition and those of its bootstraps, in either direction."""
    if graph.partitions_def is None:
        return dg.AllPartitionMapping()
    if graph.bootstrap_partitions_def is graph.partitions_def:
        return dg.IdentityPartitionMapping()
    return dg.MultiToSingleDimensionPartitionMapping(COHORT)


def report_bootstraps(
    context: StepContext,
    graph: GraphSpec,
    partition_key: str | None,
    run_spec: RunSpec,
    selections: BootstrapSelections,
) -> None:
    """Record bootstraps that are not the step's output. One run cannot target two partition definitions."""
    # A run's n_bootstraps can exceed the number of static partitions.
    defined_count = graph.upstream.bootstrap_count if graph.upstream else None
    selections = {
        index: names for index, names in selections.items() if not defined_count or index < defined_count
    }
    version_metadata = {VERSION_KEY: compute_selection_version(run_spec)}
    for key, metadata in _iter_metadata(graph, partition_key, selections):
        context.log_event(
            dg.AssetMaterialization(
                graph.get_asset_key(NAME), partition=key, metadata=metadata | version_metadata
            )
        )


def list_renewed_bootstraps(
    instance: dg.DagsterInstance, store: Store, cohort: str, matrix_record: dg.EventLogRecord
) -> list[dg.AssetMaterialization]:
    """Return a copy of each event of ``report_bootstraps`` that predates ``matrix_record`` but still holds.

    Those events have no provenance, so Dagster marks them stale whenever the matrix is materialized, even
    unchanged. The sensor stores the copies, which would otherwise slow down every cached run.
    """
    matrix = find_readable_spec(store, "validated_matrix", cohort)
    if matrix is None:
        return []
    indices = list_bootstrap_keys(matrix.settings.resolved_bootstraps)
    partition_keys = [dg.MultiPartitionKey({COHORT: cohort, BOOTSTRAP: index}) for index in indices]
    version, events = dg.MetadataValue.text(compute_selection_version(matrix)), []
    for key in partition_keys:
        record = find_latest_materialization(instance, dg.AssetKey(NAME), key)
        if record and record.storage_id < matrix_record.storage_id:
            metadata = get_metadata(record)
            if metadata.get(VERSION_KEY) == version:
                events.append(dg.AssetMaterialization(NAME, partition=key, metadata=metadata))
    return events


def _iter_metadata(
    graph: GraphSpec, partition_key: str | None, selections: BootstrapSelections
) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield the key and the metadata of each partition that holds one of ``selections``."""
    if partition_key is not None and graph.bootstrap_partitions_def is graph.partitions_def:
        yield (
            partition_key,
            {"picks": dg.MetadataValue.json({str(index): selections[index] for index in selections})},
        )
        return
    for index, names in selections.items():
        key = str(index)
        if partition_key is not None:
            key = dg.MultiPartitionKey({COHORT: partition_key, BOOTSTRAP: key})
        yield key, {"picked": len(names), "picks": dg.MetadataValue.json(names)}


def _has_partitions(context: dg.AssetExecutionContext) -> bool:
    """False for ``dg.materialize`` of a whole unpartitioned graph, which computes every bootstrap."""
    return context.has_partition_key or context.has_partition_key_range


def _group_requested_indices(
    context: dg.AssetExecutionContext, graph: GraphSpec
) -> dict[str | None, list[int]]:
    """Return the run's bootstrap indices by the partition key of their cohort."""
    if graph.upstream and graph.partitions_def is None and not _has_partitions(context):
        return {None: list(range(graph.upstream.bootstrap_count))}
    if graph.upstream and graph.bootstrap_partitions_def is graph.partitions_def:
        return {key: list(range(graph.upstream.bootstrap_count)) for key in context.partition_keys}
    indices: dict[str | None, list[int]] = defaultdict(list)
    for key in context.partition_keys:
        partition_key, index = None, key
        if isinstance(key, dg.MultiPartitionKey):
            partition_key, index = key.keys_by_dimension[COHORT], key.keys_by_dimension[BOOTSTRAP]
        if not index.isdecimal():
            raise EnnsError(f"The bootstrap partition {index!r} is not a number. Delete it.")
        indices[partition_key].append(int(index))
    return indices


def _ensure_bootstraps(
    context: dg.AssetExecutionContext, graph: GraphSpec, partition_key: str | None, indices: list[int]
) -> tuple[RunSpec, BootstrapSelections]:
    store, cohort, compute = open_store(), graph.get_cohort_name(partition_key), graph.get_compute(context)
    source, matrix = (
        require_latest_spec(store, name, cohort) for name in ("source_files", "validated_matrix")
    )
    run_spec = graph.get_settings(context).resolve_run_spec(store, source, matrix)
    return run_spec, compute.get_selection_stage(store, run_spec).ensure_bootstraps(0, indices)
