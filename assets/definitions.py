"""The code location of ``enns ui`` and ``workspace.yaml``: the asset graph on the catalog's cohorts."""

import dagster as dg

from enns_pipeline.config.operations import OperationsSettings
from enns_pipeline.pipeline.fold_workers import FoldWorkers
from enns_pipeline.pipeline.operations import load_operations

from .automation import TRAINING_JOB, build_cohort_sensor, build_dead_run_sensor, build_retraining_schedule
from .execution import build_executor
from .factory import build_graph_definitions
from .failed_runs import build_failed_run_sensor
from .graph_spec import GraphSpec
from .partitions import BOOTSTRAP, COHORT, build_bootstrap_partitions


def build_definitions(
    operations: OperationsSettings, fold_workers: FoldWorkers | None = None
) -> dg.Definitions:
    """Build the graph with its automation. A command passes the ``fold_workers`` that it has started."""
    cohort_partitions = dg.DynamicPartitionsDefinition(name=COHORT)
    index_partitions = dg.DynamicPartitionsDefinition(name=BOOTSTRAP)
    graph = GraphSpec(
        partitions_def=cohort_partitions,
        bootstrap_partitions_def=build_bootstrap_partitions(cohort_partitions, index_partitions),
        operations=operations,
    )
    return dg.Definitions.merge(
        build_graph_definitions(graph, fold_workers or FoldWorkers.from_operations(operations)),
        dg.Definitions(
            sensors=[
                build_cohort_sensor(operations),
                build_dead_run_sensor(operations),
                build_failed_run_sensor(operations),
            ],
            schedules=[build_retraining_schedule(operations)],
            executor=build_executor(operations),
        ),
    )


@dg.definitions
def defs() -> dg.Definitions:
    """Pools, tags and the schedule follow ``operations.yaml``, which is read on loading, not on import."""
    return build_definitions(load_operations())


def load_training_job() -> dg.JobDefinition:
    """Load the training job in the process of a step."""
    return defs().resolve_job_def(TRAINING_JOB)
