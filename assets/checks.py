"""The checks of ``validated_matrix`` and ``evaluation_report``.

Dagster shows every check that a failed run planned as failed, even if the run ended before the check's asset.
The training job therefore plans none, and its steps report each evaluation as it becomes known. In any other
job the checks are steps of their own, which read the stored results and skip a check that has none. The
sensor ``failed_runs`` repeats those steps after a failed run, since a check counts as skipped only in a run
that does not fail.
"""

from collections.abc import Iterable, Iterator, Sequence

import dagster as dg

from enns_pipeline.io.findings import CHECK_DESCRIPTIONS
from enns_pipeline.pipeline.ingestion import load_findings
from enns_pipeline.pipeline.run_spec import RunSpec
from enns_pipeline.pipeline.status import read_validation_failure
from enns_pipeline.registry.store.core import open_store

from .api_warnings import ignore_api_warnings
from .failures import raise_as_dagster_failure
from .graph_spec import GraphSpec, StepContext
from .internals import build_check_target
from .partitions import find_latest_materialization
from .references import find_latest_spec
from .setting_keys import replace_flags_with_keys

#: The id of the failed run whose checks a run updates.
FAILED_RUN_TAG = "enns/failed_run"
SCHEMA_CHECK = "matrix_is_valid"
GATE_CHECK = "promotion_gate"
MATRIX_CHECK_DESCRIPTIONS = {
    SCHEMA_CHECK: "The files can be read, and the matrix passes its pandera schema.",
    **CHECK_DESCRIPTIONS,
}


def build_schema_result(error_message: str | None) -> dg.AssetCheckResult:
    description = error_message and replace_flags_with_keys(error_message)
    return dg.AssetCheckResult(check_name=SCHEMA_CHECK, passed=not error_message, description=description)


def iter_finding_results(findings: Sequence[Sequence[str]]) -> Iterator[dg.AssetCheckResult]:
    """Yield a result for each warning check. ``findings`` are pairs of a check's name and a message."""
    for name in CHECK_DESCRIPTIONS:
        description = " ".join(message for check_name, message in findings if check_name == name)
        yield dg.AssetCheckResult(
            check_name=name,
            passed=not description,
            severity=dg.AssetCheckSeverity.WARN,
            description=replace_flags_with_keys(description) or None,
        )


def build_gate_result(run_spec: RunSpec) -> dg.AssetCheckResult:
    assert run_spec.gate is not None
    return dg.AssetCheckResult(
        check_name=GATE_CHECK,
        passed=run_spec.gate.get("status", "promoted" if run_spec.gate["passed"] else "refused") != "refused",
        severity=dg.AssetCheckSeverity.WARN,
        description=replace_flags_with_keys(run_spec.gate["reason"]),
        metadata={"version": run_spec.model},
    )


def report_check_results(
    context: StepContext, graph: GraphSpec, asset_name: str, results: Iterable[dg.AssetCheckResult]
) -> None:
    """Report ``results`` for the latest materialization of ``asset_name``, unless a check step will.

    A check step does not run after its asset has failed, so a failed schema check is always reported.
    """
    asset_key, partition_key = graph.get_asset_key(asset_name), graph.get_partition_key(context)
    record = find_latest_materialization(context.instance, asset_key, partition_key)
    for result in results:
        is_blocking = result.check_name == SCHEMA_CHECK
        if context.run.job_name == graph.training_job_name or (is_blocking and not result.passed):
            evaluation = dg.AssetCheckEvaluation(
                asset_key=asset_key,
                check_name=str(result.check_name),
                passed=result.passed,
                metadata=result.metadata,
                target_materialization_data=build_check_target(record) if record else None,
                severity=result.severity,
                description=result.description,
                blocking=is_blocking,
                partition=partition_key,
            )
            with ignore_api_warnings():
                context.log_event(evaluation)  # type: ignore[arg-type]


def build_matrix_checks(graph: GraphSpec) -> dg.AssetsDefinition:
    specs = [
        dg.AssetCheckSpec(
            name,
            asset=graph.get_asset_key("validated_matrix"),
            description=description,
            blocking=name == SCHEMA_CHECK,
            partitions_def=graph.partitions_def,
        )
        for name, description in MATRIX_CHECK_DESCRIPTIONS.items()
    ]

    @dg.multi_asset_check(name=graph.qualify_name("matrix_checks"), specs=specs, can_subset=True)
    @raise_as_dagster_failure
    def matrix_checks(context: dg.AssetCheckExecutionContext) -> Iterator[dg.AssetCheckResult]:
        store, cohort = open_store(), graph.get_cohort_name(graph.get_partition_key(context))
        matrix = find_latest_spec(store, "validated_matrix", cohort)
        findings = load_findings(store, matrix) if matrix else None
        if findings is None:
            context.log.info("Skipped: the cohort has no validated_matrix for its files and settings.")
            return
        failure = read_validation_failure(store, cohort)
        results = list(iter_finding_results(findings))
        # A failed blocking check would fail the update too.
        if not (failure and FAILED_RUN_TAG in context.run.tags):
            results.insert(0, build_schema_result(failure.problem if failure else None))
        selected_names = {key.name for key in context.selected_asset_check_keys}
        yield from (result for result in results if result.check_name in selected_names)

    return matrix_checks


def build_gate_check(graph: GraphSpec) -> dg.AssetsDefinition:
    spec = dg.AssetCheckSpec(
        GATE_CHECK,
        asset=graph.get_asset_key("evaluation_report"),
        description="The gate did not refuse the new version, which is now current unless it is a trial.",
        partitions_def=graph.partitions_def,
    )

    @dg.multi_asset_check(name=graph.qualify_name(GATE_CHECK), specs=[spec], can_subset=True)
    @raise_as_dagster_failure
    def promotion_gate(context: dg.AssetCheckExecutionContext) -> Iterator[dg.AssetCheckResult]:
        cohort = graph.get_cohort_name(graph.get_partition_key(context))
        if report := find_latest_spec(open_store(), "evaluation_report", cohort):
            yield build_gate_result(report)

    return promotion_gate
