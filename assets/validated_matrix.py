"""The asset ``validated_matrix``: the features and labels as read from the input."""

from collections.abc import Iterator
from contextlib import nullcontext
from typing import Any

import dagster as dg

from enns_pipeline.pipeline.asset_values import ensure_table_schemas
from enns_pipeline.pipeline.ingestion import ensure_matrix
from enns_pipeline.pipeline.run_spec import RunSpec
from enns_pipeline.pipeline.sources import combine_with_code_version
from enns_pipeline.pipeline.stage_versions import get_stage_version
from enns_pipeline.pipeline.status import (
    ValidationFailure,
    clear_validation_failure,
    record_validation_failure,
)
from enns_pipeline.pipeline.table_source import extract_table
from enns_pipeline.registry.store.core import open_store
from enns_pipeline.utils.exceptions import EnnsError

from .checks import build_schema_result, iter_finding_results, report_check_results
from .failures import raise_as_dagster_failure
from .graph_spec import GraphSpec
from .metadata import build_column_schema, build_output
from .setting_keys import replace_flags_in_json

MATRIX_TYPE = dg.PythonObjectDagsterType(RunSpec, name="EnnsMatrix", description="Loads as a DataFrame.")


def build_validated_matrix(graph: GraphSpec) -> dg.AssetsDefinition:
    @dg.asset(
        ins=graph.build_inputs("source_files"),
        code_version=get_stage_version("reading"),
        kinds={"pandas", "parquet"},
        dagster_type=MATRIX_TYPE,
        **graph.build_asset_options("validated_matrix"),
    )
    @raise_as_dagster_failure
    def validated_matrix(context: dg.AssetExecutionContext, source_files: RunSpec) -> Iterator[Any]:
        """Samples by features, with the labels, as read and validated by pandera. Loads as a DataFrame."""
        store = open_store()
        with (
            extract_table(store, source_files) if graph.upstream else nullcontext(source_files) as local_spec
        ):
            try:
                ingestion = ensure_matrix(store, local_spec)
            except EnnsError as error:
                version = combine_with_code_version(source_files.source_version)
                failure = ValidationFailure(version, str(error), unreadable=False)
                record_validation_failure(store, source_files.cohort, failure)
                report_check_results(context, graph, "validated_matrix", [build_schema_result(str(error))])
                raise
        clear_validation_failure(store, source_files.cohort)
        run_spec, summary = ingestion.update_run_spec(source_files), ingestion.summary
        yield build_output(
            run_spec,
            metadata={
                "dagster/row_count": summary["n_samples"],
                "dagster/column_schema": build_column_schema(ensure_table_schemas(store, run_spec)["matrix"]),
                "samples": summary["n_samples"],
                "features": summary["n_features"],
                "task": summary["task"],
                "digest": summary["digest"],
                "how it was read": dg.MetadataValue.json(replace_flags_in_json(summary)),
            },
            data_version=f"{ingestion.data_version}-{source_files.source_version}",
        )
        results = [build_schema_result(None), *iter_finding_results(ingestion.findings)]
        report_check_results(context, graph, "validated_matrix", results)

    return validated_matrix
