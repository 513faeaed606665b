"""The asset ``source_files``: the checksums and settings of a cohort's input."""

from typing import Any
from urllib.parse import quote

import dagster as dg

from enns_pipeline.pipeline import catalog, data_directory, sources, table_source
from enns_pipeline.pipeline.run_spec import RunSpec
from enns_pipeline.pipeline.status import ValidationFailure, record_validation_failure
from enns_pipeline.registry.store.core import open_store
from enns_pipeline.utils.escaping import escape_markdown, format_markdown_table
from enns_pipeline.utils.exceptions import EnnsError

from .dead_runs import is_command_run
from .failures import raise_as_dagster_failure
from .graph_spec import GraphSpec, UpstreamTable
from .metadata import build_output
from .partitions import BOOTSTRAP, add_partitions, list_bootstrap_keys

CODE_VERSION = "1"


def build_source_files(graph: GraphSpec) -> dg.AssetsDefinition:
    return _build_from_table(graph, graph.upstream) if graph.upstream else _build_from_catalog(graph)


def _build_from_table(graph: GraphSpec, upstream: UpstreamTable) -> dg.AssetsDefinition:
    @dg.asset(
        ins={"table": dg.AssetIn(upstream.key)},
        code_version=CODE_VERSION,
        **graph.build_asset_options("source_files"),
    )
    @raise_as_dagster_failure
    def source_files(context: dg.AssetExecutionContext, table: Any) -> dg.Output[RunSpec]:
        """A snapshot of the upstream table, with the settings. Its data version changes with either."""
        cohort = graph.get_cohort_name(graph.get_partition_key(context))
        overrides = graph.get_settings(context).overrides
        return _build_source_output(
            table_source.save_table(open_store(), cohort, table, upstream.settings, overrides)
        )

    return source_files


def _build_from_catalog(graph: GraphSpec) -> dg.AssetsDefinition:
    @dg.asset(code_version=CODE_VERSION, **graph.build_asset_options("source_files"))
    @raise_as_dagster_failure
    def source_files(context: dg.AssetExecutionContext) -> dg.Output[RunSpec]:
        """A cohort's files and settings. Its data version changes with either, which marks the rest stale.

        A new table in the data directory appears as a partition that asks for its target: launch
        `train_cohort` on it with `resources: {settings: {config: {target: COLUMN}}}`. The Events tab says why
        a table or directory is ignored.
        """
        if not context.has_partition_key:
            raise EnnsError("The run has no partition. Select a cohort, or create a partition with its name.")
        store, cohort, overrides = open_store(), context.partition_key, graph.get_settings(context).overrides
        if not is_command_run(context.run):
            overrides = data_directory.register_from_settings(store, cohort, overrides)
        entry = catalog.require_entry(store, cohort)
        try:
            run_spec = sources.build_run_spec(cohort, entry, overrides)
        except EnnsError as error:
            if not overrides:
                failure = ValidationFailure(
                    sources.compute_declared_version(entry), str(error), unreadable=True
                )
                record_validation_failure(store, cohort, failure)
            raise
        add_partitions(
            context.instance, BOOTSTRAP, list_bootstrap_keys(run_spec.settings.resolved_bootstraps)
        )
        return _build_source_output(run_spec)

    return source_files


def _build_source_output(run_spec: RunSpec) -> dg.Output[RunSpec]:
    files = format_markdown_table(["File", "SHA-256"], list(run_spec.checksums.items()))
    members = "\n".join(
        f"- [{escape_markdown(name)}](/assets/source_files?view=partitions&partition={quote(name)}) {version}"
        for name, version in run_spec.members.items()
    )
    metadata = {
        **({"members": dg.MetadataValue.md(members)} if members else {}),
        "cohort": run_spec.cohort,
        "files": dg.MetadataValue.md(files),
        "settings": dg.MetadataValue.json(run_spec.settings.model_dump(mode="json", exclude_defaults=True)),
    }
    return build_output(run_spec, metadata=metadata, data_version=run_spec.source_version)
