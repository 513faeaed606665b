"""The IO manager of the ENNS assets."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import dagster as dg

from enns_pipeline.pipeline import asset_values
from enns_pipeline.pipeline.run_spec import Chunk, RunSpec
from enns_pipeline.registry.store.core import Store, open_store
from enns_pipeline.utils.exceptions import EnnsError

from . import references
from .failures import build_failure
from .graph_spec import GraphSpec

LOADERS: dict[str, Callable[[Store, RunSpec], Any]] = {
    "source_files": lambda _, run_spec: run_spec.checksums,
    "validated_matrix": asset_values.load_matrix,
    "selection_set": asset_values.load_votes,
    "l1_network": asset_values.load_estimator,
    "evaluation_report": asset_values.load_scores,
}


class StoreIOManager(dg.ConfigurableIOManager):
    """Loads the matrix, the votes, the model and the scores from the ENNS store. Nothing is pickled.

    A stage writes its own result, so that it can resume, and outputs the `RunSpec` that locates it. An input
    of that type receives the `RunSpec`, and any other input the data.
    """

    graph: dg.ResourceDependency[GraphSpec]

    def handle_output(self, context: dg.OutputContext, obj: RunSpec | Chunk) -> None:
        try:
            store = open_store()
            references.write_reference(store, references.build_output_key(*context.get_identifier()), obj)
            if context.has_asset_key and isinstance(obj, RunSpec):
                references.write_latest_spec(store, context.asset_key.path[-1], obj)
        except EnnsError as error:
            raise build_failure(error) from None

    def load_input(self, context: dg.InputContext) -> Any:
        """Return the input's value, or a dictionary by partition key if it spans several partitions."""
        try:
            store = open_store()
            if not context.has_asset_key:
                return _require_step_output(store, context)
            partition_keys = context.asset_partition_keys if context.has_asset_partitions else [None]
            values = {key: self._load_partition(store, context, key) for key in partition_keys}
        except EnnsError as error:
            raise build_failure(error) from None
        return values[partition_keys[0]] if len(values) == 1 else values

    def _load_partition(self, store: Store, context: dg.InputContext, partition_key: str | None) -> Any:
        asset_name, cohort = context.asset_key.path[-1], self.graph.get_cohort_name(partition_key)
        # The run's own output takes precedence, so that concurrent runs of one cohort do not mix.
        run_spec = _find_step_output(store, context)
        if not isinstance(run_spec, RunSpec) or run_spec.cohort != cohort:
            run_spec = references.require_latest_spec(store, asset_name, cohort)
        return (
            run_spec if context.dagster_type.typing_type is RunSpec else LOADERS[asset_name](store, run_spec)
        )


def _find_step_output(store: Store, context: dg.InputContext) -> RunSpec | Chunk | None:
    assert context.upstream_output is not None
    # An asset that this run does not materialize has no stored output, and outside a run no identifier.
    with suppress(KeyError, dg.DagsterInvariantViolationError):
        key = references.build_output_key(*context.upstream_output.get_identifier())
        return references.read_reference(store, key)
    return None


def _require_step_output(store: Store, context: dg.InputContext) -> RunSpec | Chunk:
    if reference := _find_step_output(store, context):
        return reference
    raise EnnsError("The outputs of this run's earlier steps were pruned. Run all steps again.")
