"""The asset ``selection_set``: the vote, which first fans out over the missing bootstraps."""

from collections.abc import Iterator
from typing import Any

import dagster as dg

from enns_pipeline.pipeline.asset_values import ensure_table_schemas
from enns_pipeline.pipeline.run_spec import Chunk, RunSpec
from enns_pipeline.pipeline.selection import compute_selection_version
from enns_pipeline.pipeline.stage_versions import get_stage_version
from enns_pipeline.registry.store.core import open_store
from enns_pipeline.utils.escaping import format_markdown_table
from enns_pipeline.utils.typing import Record

from .bootstrap_selection import build_mapping, report_bootstraps
from .failures import raise_as_dagster_failure
from .graph_spec import GraphSpec
from .metadata import build_column_schema, build_output

VOTES_TYPE = dg.PythonObjectDagsterType(RunSpec, name="EnnsVotes", description="Loads as a DataFrame.")


def build_selection_set(graph: GraphSpec) -> dg.AssetsDefinition:
    op_options, io_manager_key = graph.build_op_options("selection"), graph.io_manager_key

    @dg.op(
        name=graph.qualify_name("plan_bootstraps"),
        ins={"bootstrap_selection": dg.In(dg.Nothing)},
        out={
            "run_spec": dg.Out(RunSpec, io_manager_key=io_manager_key),
            "chunks": dg.DynamicOut(Chunk, io_manager_key=io_manager_key),
        },
        **op_options,
    )
    @raise_as_dagster_failure
    def plan_bootstraps(
        context: dg.OpExecutionContext, source_files: RunSpec, validated_matrix: RunSpec
    ) -> Iterator[Any]:
        """Output one chunk for each batch of missing bootstraps in the first incomplete round."""
        store, compute = open_store(), graph.get_compute(context)
        run_spec = graph.get_settings(context).resolve_run_spec(store, source_files, validated_matrix)
        stage = compute.get_selection_stage(store, run_spec)
        selected_keys = context.run.asset_selection
        is_evaluated = not selected_keys or graph.get_asset_key("evaluation_report") in selected_keys
        if is_evaluated and not stage.is_finished:
            compute.fold_workers.start(store, run_spec, compute.resolve_settings("evaluation", run_spec))
        round_index, batches = stage.list_pending_chunks()
        yield dg.Output(run_spec, "run_spec")
        for indices in batches:
            chunk = Chunk(run_spec=run_spec, round=round_index, bootstraps=indices)
            yield dg.DynamicOutput(chunk, f"{indices[0]}_to_{indices[-1]}", "chunks")

    @dg.op(
        name=graph.qualify_name("run_bootstraps"),
        # The default IO manager stores nothing here, but a subset job fails to load if no op requires it.
        out=dg.Out(dg.Nothing),
        **op_options,
    )
    @raise_as_dagster_failure
    def run_bootstraps(context: dg.OpExecutionContext, chunk: Chunk) -> None:
        """Compute one batch of bootstraps, and record those of the first round on their partitions."""
        stage = graph.get_compute(context).get_selection_stage(open_store(), chunk.run_spec)
        selections = stage.ensure_bootstraps(chunk.round, chunk.bootstraps)
        if chunk.round == 0:
            report_bootstraps(context, graph, graph.get_partition_key(context), chunk.run_spec, selections)

    @dg.op(
        name=graph.qualify_name("count_votes"),
        ins={"bootstraps": dg.In(dg.Nothing)},
        out=dg.Out(VOTES_TYPE, io_manager_key=io_manager_key),
        **op_options,
    )
    @raise_as_dagster_failure
    def count_votes(context: dg.OpExecutionContext, run_spec: RunSpec) -> dg.Output:
        """Compute any further voting rounds, and the selection."""
        store = open_store()
        overview = graph.get_compute(context).get_selection_stage(store, run_spec).ensure_overview()
        schema = build_column_schema(ensure_table_schemas(store, run_spec)["votes"])
        return build_output(
            run_spec,
            metadata={
                "dagster/column_schema": schema,
                "bootstraps": run_spec.settings.resolved_bootstraps,
                **_build_metadata(overview),
            },
            data_version=compute_selection_version(run_spec),
        )

    bootstrap_input = dg.AssetIn(
        graph.get_asset_key("bootstrap_selection"),
        partition_mapping=build_mapping(graph),
        dagster_type=dg.Nothing,
    )

    @dg.graph_asset(
        key=graph.get_asset_key("selection_set"),
        ins={
            **graph.build_inputs("source_files", "validated_matrix"),
            "bootstrap_selection": bootstrap_input,
        },
        partitions_def=graph.partitions_def,
        group_name=graph.group_name,
        code_version=get_stage_version("selection"),
        kinds={"pytorch"},
        description="The vote over the bootstraps. Loads as a DataFrame with one row for each feature.",
    )
    def selection_set(source_files: Any, validated_matrix: Any, bootstrap_selection: Any) -> Any:
        run_spec, chunks = plan_bootstraps(
            source_files, validated_matrix, bootstrap_selection=bootstrap_selection
        )
        return count_votes(run_spec, bootstraps=chunks.map(run_bootstraps).collect())

    return selection_set


def _build_metadata(overview: Record) -> dict[str, Any]:
    rows = [
        [
            vote["feature"],
            f"{vote['vote_share']:.0%}",
            "" if vote["q_value"] is None else f"{vote['q_value']:.2g}",
            _format_status(vote),
        ]
        for vote in overview["votes"]
    ]
    table = format_markdown_table(["Feature", "Vote share", "q-value given all others", "Status"], rows)
    return {
        "dagster/row_count": overview["candidates"],
        "confirmed": len(overview["confirmed"]),
        "votes": dg.MetadataValue.md(
            table if overview["confirmed"] else f"No feature is confirmed.\n\n{table}"
        ),
        "associations and signals": "See evaluation_report.",
        "vote threshold": overview["vote_threshold"],
        "candidate features": overview["candidates"],
        "device": overview["device"],
    }


def _format_status(vote: Record) -> str:
    if vote["forced"]:
        return "forced"
    return f"confirmed in round {vote['round']}" if vote["confirmed"] else ""
