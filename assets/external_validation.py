"""The asset ``external_validation``: the current model's scores on other cohorts."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import dagster as dg
from pydantic import Field

from enns_pipeline.io.spec import get_data_directory
from enns_pipeline.pipeline import cohort_comparison
from enns_pipeline.pipeline.ingestion import load_run_cohort
from enns_pipeline.pipeline.stage_versions import get_stage_version
from enns_pipeline.registry.model_registry import ModelRegistry
from enns_pipeline.registry.store.core import Artifact, Store, open_store
from enns_pipeline.registry.versions import ModelVersion
from enns_pipeline.utils.escaping import escape_markdown
from enns_pipeline.utils.exceptions import EnnsError
from enns_pipeline.utils.hashing import compute_digest

from .failures import raise_as_dagster_failure
from .graph_spec import GraphSpec
from .metadata import build_markdown, build_score_metadata
from .partitions import find_latest_materialization, get_metadata
from .references import require_latest_spec
from .setting_keys import replace_flags_with_keys

if TYPE_CHECKING:
    from enns_pipeline.registry.alignment import AlignmentSpec

COMPARABILITY_CHECK = "new_samples_are_comparable"
NO_COHORT_MESSAGE = "There is no other cohort to validate on. Set `file` or `cohorts` in the launchpad."


class ValidationConfig(dg.Config):
    cohorts: list[str] = Field(
        default=[],
        description="Partitions to validate on. Default: the data directory's cohorts with the same target.",
    )
    file: str | None = Field(
        default=None, description="Labelled file to validate on, absolute or in the data directory."
    )
    labels: str | None = Field(default=None, description="Sample sheet of `file`.")
    target: str | None = Field(default=None, description="Label column of `file`, if its name differs.")
    version: int | None = Field(default=None, description="Model version. Default: the current one.")
    impute_missing: bool = Field(default=False, description="Impute features of the model that are absent.")
    align: bool = Field(
        default=False, description="Align each whole cohort to the training scale, without using its labels."
    )
    expected_share: float | None = Field(
        default=None, description="With `align`: the expected fraction of the positive class."
    )
    reference_samples: list[str] = Field(
        default=[], description="With `align`: the ids of samples of the negative class."
    )


def build_external_validation(graph: GraphSpec) -> dg.AssetsDefinition:
    @dg.asset(
        deps=[graph.get_asset_key("evaluation_report")],
        code_version=get_stage_version("comparison"),
        **graph.build_asset_options("external_validation"),
    )
    @raise_as_dagster_failure
    def external_validation(
        context: dg.AssetExecutionContext, config: ValidationConfig
    ) -> dg.MaterializeResult:
        """The cohort's current model, scored on other labelled cohorts with features matched by name."""
        store, cohort = open_store(), graph.get_cohort_name(graph.get_partition_key(context))
        version = ModelRegistry(store, cohort).get_version(config.version)
        results, refusals = _run_validations(store, graph, version, config)
        refusal_messages = [f"{name}: {cause}" for name, cause in refusals.items()]
        if refusals and not results:
            raise EnnsError(" ".join(["No cohort can be scored by this model.", *refusal_messages]))
        warnings = [
            f"{name}: {text}" for name, result in results.items() for text in result.metadata["warnings"]
        ]
        warnings = list(map(replace_flags_with_keys, [*warnings, *refusal_messages]))
        digests = {name: result.metadata["digest"] for name, result in results.items()}
        return dg.MaterializeResult(
            metadata={
                "version": version.number,
                **_build_metadata(results, refusals),
                "warnings": dg.MetadataValue.json(warnings),
            },
            data_version=dg.DataVersion(compute_digest(version.number, digests)),
        )

    return external_validation


def build_comparability_check(graph: GraphSpec) -> dg.AssetsDefinition:
    """Build the check as a step of its own, which can run without the asset; see ``checks.py``."""
    asset_key = graph.get_asset_key("external_validation")
    spec = dg.AssetCheckSpec(
        COMPARABILITY_CHECK,
        asset=asset_key,
        description="No feature is absent, no scale has shifted, and no sample was also in training.",
        partitions_def=graph.partitions_def,
    )

    @dg.multi_asset_check(name=graph.qualify_name(COMPARABILITY_CHECK), specs=[spec], can_subset=True)
    def comparability_check(context: dg.AssetCheckExecutionContext) -> Iterator[dg.AssetCheckResult]:
        record = find_latest_materialization(context.instance, asset_key, graph.get_partition_key(context))
        metadata: Mapping[str, Any] = get_metadata(record) if record else {}
        if "warnings" in metadata:
            description = " ".join(metadata["warnings"].value)
            yield dg.AssetCheckResult(
                passed=not description,
                severity=dg.AssetCheckSeverity.WARN,
                description=description or (None if metadata["scores"].value else NO_COHORT_MESSAGE),
            )

    return comparability_check


def _run_validations(
    store: Store, graph: GraphSpec, version: ModelVersion, config: ValidationConfig
) -> tuple[dict[str, Artifact], dict[str, str]]:
    """Return the results and the refusals by name. A cohort or file that ``config`` names must succeed."""
    from enns_pipeline.registry.external_validation import validate_model

    options = config.impute_missing, _build_alignment(config)
    results, refusals = {}, {}
    for name in config.cohorts:
        if graph.upstream:
            matrix = require_latest_spec(store, "validated_matrix", graph.get_cohort_name(name))
            validation = validate_model(version, load_run_cohort(store, matrix), *options)
            results[name] = cohort_comparison.save_validation(store, validation)
        else:
            results[name] = cohort_comparison.validate_on_cohort(store, version, name, *options)
    if config.file:
        flags = {"labels": config.labels and str(_resolve_path(config.labels)), "target": config.target}
        overrides = {name: value for name, value in flags.items() if value}
        path = _resolve_path(config.file)
        results[config.file] = cohort_comparison.validate_on_file(store, version, path, overrides, *options)
    if not results and graph.upstream is None:
        for name in cohort_comparison.iter_cohorts_with_same_target(store, version):
            try:
                results[name] = cohort_comparison.validate_on_cohort(store, version, name, *options)
            except EnnsError as error:
                refusals[name] = str(error)
    return results, refusals


def _build_alignment(config: ValidationConfig) -> AlignmentSpec | None:
    from enns_pipeline.registry.alignment import AlignmentSpec

    if config.align:
        return AlignmentSpec(config.expected_share, tuple(config.reference_samples))
    if config.expected_share is not None or config.reference_samples:
        raise EnnsError("`expected_share` and `reference_samples` need `align: true`.")
    return None


def _resolve_path(file: str) -> Path:
    return get_data_directory() / Path(file).expanduser()


def _build_metadata(results: Mapping[str, Artifact], refusals: Mapping[str, str]) -> dict[str, Any]:
    sections = {name: result.metadata["markdown"] for name, result in results.items()}
    sections |= {name: f"Not validated: {escape_markdown(cause)}" for name, cause in refusals.items()}
    text = "\n\n".join(f"### {escape_markdown(name)}\n\n{body}" for name, body in sections.items())
    scores = {name: result.metadata["metrics"] for name, result in results.items()}
    metadata: dict[str, Any] = {
        "validation": build_markdown(text or NO_COHORT_MESSAGE),
        "scores": dg.MetadataValue.json(scores),
    }
    for name, metrics in scores.items():
        metadata |= build_score_metadata(metrics, f"{name}: ")
    files = {"pages": cohort_comparison.VALIDATION_PAGE_FILE, "files": cohort_comparison.VALIDATION_JSON_FILE}
    for key, file_name in files.items():
        metadata[key] = dg.MetadataValue.json({name: results[name].get_path(file_name) for name in results})
    return metadata
