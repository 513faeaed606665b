"""The asset ``l1_network``: the final model."""

from dataclasses import replace

import dagster as dg

from enns_pipeline.pipeline.model_training import ensure_model, ensure_network_metadata
from enns_pipeline.pipeline.run_spec import RunSpec
from enns_pipeline.pipeline.stage_versions import get_stage_version
from enns_pipeline.registry.store.core import open_store

from .failures import raise_as_dagster_failure
from .graph_spec import GraphSpec
from .metadata import build_output

MAX_PANEL_NAMES = 200
MODEL_TYPE = dg.PythonObjectDagsterType(
    RunSpec, name="EnnsModel", description="Loads as a fitted scikit-learn pipeline."
)


def build_l1_network(graph: GraphSpec) -> dg.AssetsDefinition:
    @dg.asset(
        ins=graph.build_inputs("source_files", "selection_set"),
        code_version=get_stage_version(),
        kinds={"pytorch"},
        dagster_type=MODEL_TYPE,
        **graph.build_asset_options("l1_network", "training"),
    )
    @raise_as_dagster_failure
    def l1_network(
        context: dg.AssetExecutionContext, source_files: RunSpec, selection_set: RunSpec
    ) -> dg.Output:
        """The sparse network on the selected features, fitted on all samples. Loads as an estimator."""
        store, compute = open_store(), graph.get_compute(context)
        run_spec = graph.get_settings(context).resolve_run_spec(store, source_files, selection_set)
        version = ensure_model(
            store,
            run_spec,
            compute.get_selection_stage(store, run_spec, "training"),
            compute.resolve_settings("training", run_spec),
            context.run.run_id,
        )
        compute.selection_cache.clear()
        network_metadata = ensure_network_metadata(store, run_spec, version)
        hidden_layer_metadata = {
            "sparsity": network_metadata["sparsity"],
            "sparsity by layer": dg.MetadataValue.json(network_metadata["layer_sparsity"]),
            "l1 penalty": network_metadata["l1_penalty"],
        }
        return build_output(
            replace(run_spec, model=version.number),
            data_version=version.lineage.fingerprint,
            metadata={
                "version": version.number,
                "features": len(version.panel),
                "panel": dg.MetadataValue.json(list(version.panel[:MAX_PANEL_NAMES])),
                "hidden layers": "used" if network_metadata["hidden_layers"] else "not used",
                **(hidden_layer_metadata if network_metadata["hidden_layers"] else {}),
                "device": network_metadata["device"],
                "model": dg.MetadataValue.path(version.path),
            },
        )

    return l1_network
