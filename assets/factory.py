"""Construction of the asset graph, for another Dagster project and for ``definitions.py``."""

import re
from collections.abc import Sequence
from typing import Any

import dagster as dg

from enns_pipeline.config.operations import OperationsSettings
from enns_pipeline.pipeline.fold_workers import FoldWorkers
from enns_pipeline.pipeline.table_source import resolve_table_settings
from enns_pipeline.utils.exceptions import EnnsError

from .api_warnings import ignore_api_warnings
from .bootstrap_selection import build_bootstrap_selection
from .checks import build_gate_check, build_matrix_checks
from .evaluation_report import build_evaluation_report
from .external_validation import build_comparability_check, build_external_validation
from .failed_runs import notify_step_failure
from .feature_replication import build_feature_replication
from .graph_spec import GraphSpec, UpstreamTable
from .io_manager import StoreIOManager
from .l1_network import build_l1_network
from .partitions import build_bootstrap_partitions, list_bootstrap_keys
from .resources import ComputeResource, SettingsResource
from .selection_set import build_selection_set
from .source_files import build_source_files
from .validated_matrix import build_validated_matrix

ASSET_BUILDERS = (
    build_source_files,
    build_validated_matrix,
    build_bootstrap_selection,
    build_selection_set,
    build_l1_network,
    build_evaluation_report,
    build_external_validation,
    build_feature_replication,
)
# One run cannot target two partition definitions, so bootstrap_selection is not among them.
TRAINING_ASSETS = ("source_files", "validated_matrix", "selection_set", "l1_network", "evaluation_report")


def build_enns_definitions(
    upstream: dg.AssetKey | str | Sequence[str],
    target: str,
    *,
    key_prefix: str | Sequence[str],
    partitions_def: dg.PartitionsDefinition | None = None,
    **settings: Any,
) -> dg.Definitions:
    """Build the ENNS assets on a DataFrame asset, to be merged into a project's definitions.

    Parameters
    ----------
    upstream : AssetKey, str or sequence of str
        Key of the asset that yields the table. It has one row for each sample, and its index holds the ids.
    target : str
        The column that holds the label.
    key_prefix : str or sequence of str
        Prefix of the asset keys, jobs and resources. It also names the cohort in the store.
    partitions_def : PartitionsDefinition, optional
        The partitions of ``upstream``. Each one is trained as a cohort of its own.
    **settings
        Keys of ``cohort.yaml``, such as ``n_features=10``.

    Returns
    -------
    Definitions
        The assets with their checks, jobs and resources. They set no executor and no default IO manager.

    Raises
    ------
    EnnsError
        If ``key_prefix`` or a setting is invalid.
    """
    prefix = (key_prefix,) if isinstance(key_prefix, str) else tuple(key_prefix)
    if not prefix or not all(re.fullmatch("[A-Za-z0-9_]+", part) for part in prefix):
        raise EnnsError(f"Invalid key_prefix={key_prefix!r}: use ASCII letters, digits and underscores.")
    table_settings = {**settings, "target": target}
    bootstrap_count = resolve_table_settings(table_settings)[0].resolved_bootstraps
    index_partitions = dg.StaticPartitionsDefinition(list_bootstrap_keys(bootstrap_count))
    upstream_key = upstream if isinstance(upstream, dg.AssetKey) else dg.AssetKey(upstream)
    graph = GraphSpec(
        key_prefix=prefix,
        partitions_def=partitions_def,
        bootstrap_partitions_def=build_bootstrap_partitions(partitions_def, index_partitions),
        upstream=UpstreamTable(key=upstream_key, settings=table_settings, bootstrap_count=bootstrap_count),
    )
    return build_graph_definitions(graph, FoldWorkers(max_processes=1))


def build_graph_definitions(graph: GraphSpec, fold_workers: FoldWorkers) -> dg.Definitions:
    """Build the assets, checks, jobs and resources of ``graph``."""
    operations = graph.operations or OperationsSettings()
    with ignore_api_warnings():
        assets = [build_asset(graph) for build_asset in ASSET_BUILDERS]
        checks = [build_matrix_checks(graph), build_gate_check(graph), build_comparability_check(graph)]
        # A hook logs an event for every step, so it is attached only if it has a recipient.
        if operations.notifications.webhook_url:
            assets = [asset.with_hooks({notify_step_failure}) for asset in assets]
    resources = {
        graph.io_manager_key: StoreIOManager(graph=graph),
        graph.get_resource_key("settings"): SettingsResource.configure_at_launch(),
        graph.get_resource_key("compute"): ComputeResource.configure_at_launch(
            operations=operations,
            fold_workers=fold_workers,
            # Another project's process also runs its own assets, and a Celery worker outlives the run.
            owns_process=graph.upstream is None and operations.executor != "celery",
        ),
    }
    return dg.Definitions(assets=assets, asset_checks=checks, jobs=_build_jobs(graph), resources=resources)


def _build_jobs(graph: GraphSpec) -> list[Any]:
    training_assets = dg.AssetSelection.assets(*map(graph.get_asset_key, TRAINING_ASSETS))
    return [
        dg.define_asset_job(
            graph.training_job_name,
            training_assets.without_checks(),  # Its steps report the checks; see checks.py.
            description="Trains and evaluates a cohort. Computes only the results that are missing.",
        ),
        dg.define_asset_job(
            graph.qualify_name("validate_cohort"),
            [graph.get_asset_key("external_validation")],
            description="Applies a cohort's current model to other labelled cohorts.",
        ),
        dg.define_asset_job(
            graph.qualify_name("replicate_features"),
            [graph.get_asset_key("feature_replication")],
            description="Compares the features of cohorts that have the same target.",
        ),
    ]
