"""External validation of stored models and feature replication across cohorts."""

import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..registry.store import layout
from ..registry.store.core import Artifact, ArtifactContents, Store
from ..registry.versions import ModelVersion
from ..utils.escaping import escape_markdown
from ..utils.exceptions import EnnsError
from ..utils.hashing import compute_digest
from . import catalog, report_store
from .ingestion import ensure_matrix, load_run_cohort
from .sources import build_run_spec
from .stage_versions import get_stage_version

if TYPE_CHECKING:
    from ..registry.alignment import AlignmentSpec
    from ..registry.external_validation import ValidationResult

VALIDATION_JSON_FILE = "validation.json"
VALIDATION_PAGE_FILE = "validation.html"
REPLICATION_FILE = "replication.csv"


def iter_cohorts_with_same_target(store: Store, version: ModelVersion) -> Iterator[str]:
    """Yield the other cohorts with the target name of ``version``, excluding pools and its own members."""
    model_settings = version.lineage.settings
    members = model_settings.get("pool") or ()
    target = ((version.target_spec[0] if members else model_settings.get("target")) or "").casefold()
    for name in catalog.list_present_cohorts(store):
        with suppress(EnnsError):  # An invalid cohort is reported by its own run.
            settings = catalog.require_entry(store, name).load_settings()
            is_candidate = name not in (version.cohort, *members) and not settings.pool
            if is_candidate and (settings.target or "").casefold() == target:
                yield name


def validate_on_cohort(
    store: Store,
    version: ModelVersion,
    cohort_name: str,
    impute_missing: bool,
    alignment: AlignmentSpec | None = None,
) -> Artifact:
    """Validate ``version`` on the registered cohort ``cohort_name`` and store the result."""
    from ..registry.external_validation import validate_model

    run_spec = build_run_spec(cohort_name, catalog.require_entry(store, cohort_name))
    if run_spec.settings.pool:
        raise EnnsError(
            f"{cohort_name} is a pool. Validate on its members: {', '.join(run_spec.settings.pool)}."
        )
    cohort = load_run_cohort(store, ensure_matrix(store, run_spec).update_run_spec(run_spec))
    return save_validation(store, validate_model(version, cohort, impute_missing, alignment))


def validate_on_file(
    store: Store,
    version: ModelVersion,
    path: Path,
    flags: Mapping[str, Any],
    impute_missing: bool,
    alignment: AlignmentSpec | None = None,
) -> Artifact:
    """Validate ``version`` on the file at ``path``, read with ``flags``, and store the result."""
    from ..registry.external_validation import validate_file

    return save_validation(
        store, validate_file(version, path, dict(flags), impute_missing, alignment=alignment)
    )


def ensure_replication(store: Store) -> Artifact:
    """Assess feature replication across the stored cohorts and store the result under its digest."""
    from ..registry.replication import assess_replication

    result = assess_replication(store)
    files = {REPLICATION_FILE: result.to_csv(), "replication.json": json.dumps(result.to_json()).encode()}
    metadata = {"markdown": result.to_markdown(), "digest": compute_digest(result.to_json())}
    return store.ensure_artifact(f"replication/{metadata['digest']}", lambda: (files, metadata))


def save_validation(store: Store, validation: ValidationResult) -> Artifact:
    """Store the page, checklist and JSON record of ``validation``, and apart from them its sample data."""
    from ..report.privacy import SampleRedactor
    from ..report.validation import build_validation_files

    record = validation.to_json()

    def build_contents() -> tuple[ArtifactContents, ArtifactContents]:
        feature_names = [*record["missing_features"], *(row["feature"] for row in record["panel"])]
        redactor, markdown = (
            SampleRedactor.from_cohort(validation.cohort, feature_names),
            validation.to_markdown(),
        )
        warnings = {
            finding.message: redactor.redact_message(finding.message) for finding in validation.warnings
        }
        for message, redacted_message in warnings.items():
            markdown = markdown.replace(escape_markdown(message), escape_markdown(redacted_message))
        metadata = {
            "digest": compute_digest(record),
            "markdown": markdown,
            "metrics": validation.metrics,
            "warnings": list(warnings.values()),
        }
        sample_files = {VALIDATION_JSON_FILE: json.dumps(record, indent=1).encode()}
        return (build_validation_files(record, redactor, validation.version.created), metadata), (
            sample_files,
            {},
        )

    key = layout.build_validation_key(
        validation.version.cohort, compute_digest(record, get_stage_version("comparison"))
    )
    return report_store.ensure_report(store, key, build_contents)
