"""The asset ``feature_replication``: the features that several cohorts share."""

from typing import Any

import dagster as dg

from enns_pipeline.pipeline.cohort_comparison import REPLICATION_FILE, ensure_replication
from enns_pipeline.pipeline.stage_versions import get_stage_version
from enns_pipeline.registry.store.core import open_store

from .failures import raise_as_dagster_failure
from .graph_spec import GraphSpec
from .metadata import build_markdown


def build_feature_replication(graph: GraphSpec) -> dg.AssetsDefinition:
    options: dict[str, Any] = graph.build_asset_options("feature_replication") | {"partitions_def": None}

    @dg.asset(
        deps=[graph.get_asset_key("evaluation_report")],
        code_version=get_stage_version("comparison"),
        **options,
    )
    @raise_as_dagster_failure
    def feature_replication(context: dg.AssetExecutionContext) -> dg.MaterializeResult:
        """The features on which the current models of the store's cohorts with the same target agree."""
        result = ensure_replication(open_store())
        return dg.MaterializeResult(
            metadata={
                "features": build_markdown(result.metadata["markdown"]),
                "table": dg.MetadataValue.path(result.get_path(REPLICATION_FILE)),
            },
            data_version=dg.DataVersion(result.metadata["digest"]),
        )

    return feature_replication
