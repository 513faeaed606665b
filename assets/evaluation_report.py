"""The asset ``evaluation_report``: the missing folds, then the report and the promotion gate."""

import shlex
from collections.abc import Iterator
from itertools import chain
from typing import Any

import dagster as dg

from enns_pipeline.pipeline.evaluation import REPORT_PAGE_FILE, EvaluationResult, EvaluationStage
from enns_pipeline.pipeline.model_training import get_model_version
from enns_pipeline.pipeline.report_links import build_report_url
from enns_pipeline.pipeline.run_spec import Chunk, RunSpec
from enns_pipeline.pipeline.stage_versions import get_stage_version
from enns_pipeline.registry.store.core import open_store
from enns_pipeline.utils.exceptions import EnnsError

from .checks import build_gate_result, report_check_results
from .failures import raise_as_dagster_failure
from .graph_spec import GraphSpec
from .metadata import build_markdown, build_output, build_score_metadata, build_table
from .setting_keys import replace_flags_with_keys

SCORES_TYPE = dg.PythonObjectDagsterType(
    RunSpec, name="EnnsScores", description="Loads as a dictionary of held-out scores."
)
PANEL_COLUMN_TYPES = {"feature": "string", "weight": "float", "signal": "int", "q_value": "float"}


def build_evaluation_report(graph: GraphSpec) -> dg.AssetsDefinition:
    io_manager_key = graph.io_manager_key

    @dg.op(
        name=graph.qualify_name("plan_folds"),
        out={
            "run_spec": dg.Out(RunSpec, io_manager_key=io_manager_key),
            "chunks": dg.DynamicOut(Chunk, io_manager_key=io_manager_key),
        },
        **graph.build_op_options(),
    )
    @raise_as_dagster_failure
    def plan_folds(
        context: dg.OpExecutionContext, source_files: RunSpec, l1_network: RunSpec
    ) -> Iterator[Any]:
        """Output the missing folds in chunks, which the executor can run in parallel."""
        store, settings = open_store(), graph.get_settings(context)
        run_spec = settings.resolve_run_spec(store, source_files, l1_network)
        code_version = get_model_version(store, run_spec).lineage.code_version
        if run_spec.settings != l1_network.settings or code_version != get_stage_version():
            raise EnnsError(
                "A report describes one model version, and this cohort's has other settings or another code "
                "version. Include l1_network in the run."
            )
        chunks = EvaluationStage(store, run_spec, promote=settings.promote).list_pending_chunks()
        if chunks and graph.operations and graph.operations.executor == "in_process":
            # This executor runs its steps in sequence, so one step computes all folds in parallel.
            chunks = [list(chain.from_iterable(chunks))]
        yield dg.Output(run_spec, "run_spec")
        for folds in chunks:
            mapping_key = folds[0] if len(folds) == 1 else f"{folds[0]}_to_{folds[-1]}"
            metadata = {"folds": dg.MetadataValue.json(folds)}
            yield dg.DynamicOutput(Chunk(run_spec=run_spec, folds=folds), mapping_key, "chunks", metadata)

    @dg.op(
        name=graph.qualify_name("run_folds"),
        # The default IO manager stores nothing here, but a subset job fails to load if no op requires it.
        out=dg.Out(dg.Nothing),
        **graph.build_op_options("evaluation"),
    )
    @raise_as_dagster_failure
    def run_folds(context: dg.OpExecutionContext, chunk: Chunk) -> None:
        """Repeat preprocessing, selection and training in each fold of one chunk."""
        compute = graph.get_compute(context)
        compute_settings = compute.require_settings("evaluation", chunk.run_spec)
        compute.fold_workers.run_folds(open_store(), chunk.run_spec, compute_settings, chunk.folds)

    @dg.op(
        name=graph.qualify_name("write_report"),
        ins={"folds": dg.In(dg.Nothing)},
        out=dg.Out(SCORES_TYPE, io_manager_key=io_manager_key),
        **graph.build_op_options(),
    )
    @raise_as_dagster_failure
    def write_report(context: dg.OpExecutionContext, run_spec: RunSpec) -> Iterator[Any]:
        """Aggregate the folds, apply the promotion gate and write the report."""
        store, threads = (
            open_store(),
            graph.get_compute(context).resolve_settings("evaluation", run_spec).threads,
        )
        result = EvaluationStage(
            store, run_spec, threads, promote=graph.get_settings(context).promote
        ).finish()
        yield build_output(
            result.run_spec,
            metadata=_build_metadata(result, has_report_server=graph.upstream is None),
            data_version=get_model_version(store, run_spec).lineage.fingerprint,
        )
        report_check_results(context, graph, "evaluation_report", [build_gate_result(result.run_spec)])

    @dg.graph_asset(
        key=graph.get_asset_key("evaluation_report"),
        ins=graph.build_inputs("source_files", "l1_network"),
        partitions_def=graph.partitions_def,
        group_name=graph.group_name,
        code_version=get_stage_version(),
        kinds={"scikitlearn", "pytorch"},
        description="The report, with scores from folds that each repeat every step. Loads as those scores.",
    )
    def evaluation_report(source_files: Any, l1_network: Any) -> Any:
        run_spec, chunks = plan_folds(source_files, l1_network)
        return write_report(run_spec, folds=chunks.map(run_folds).collect())

    return evaluation_report


def _build_metadata(result: EvaluationResult, has_report_server: bool) -> dict[str, Any]:
    run_spec, report, decision = result
    summary, page_path = report.metadata["summary"], dg.MetadataValue.path(report.get_path(REPORT_PAGE_FILE))
    page_url = dg.MetadataValue.url(build_report_url(run_spec.cohort, decision.version))
    panel = [dict.fromkeys(PANEL_COLUMN_TYPES) | row for row in summary["panel"]]
    counts = {"associated features": summary["n_associated"], "panel size": summary["panel_size"]}
    return {
        **({"report": page_url, "report file": page_path} if has_report_server else {"report": page_path}),
        "summary": replace_flags_with_keys(report.metadata["verdict"]),
        "panel": build_table(panel, PANEL_COLUMN_TYPES) if panel else "The panel is empty.",
        "promotion": decision.status,
        "promotion reason": replace_flags_with_keys(decision.reason),
        "promotion figures": dg.MetadataValue.json(decision.figures),
        **build_score_metadata(summary["metrics"]),
        **{name: count for name, count in counts.items() if count is not None},
        **{name: build_markdown(text) for name, text in report.metadata["markdown"].items()},
        "open the page with": f"enns report {shlex.quote(run_spec.cohort)} --version {run_spec.model}",
    }
