"""The key layout of the store.

Only ``intermediate/`` and ``references/runs/`` are ever pruned.
"""

from ...utils.exceptions import EnnsError
from .core import Store

COHORTS_PREFIX = "cohorts"
INTERMEDIATE_PREFIX = "intermediate"
RUNS_PREFIX = "references/runs"
MAX_NAME_BYTES = 255


def list_cohort_names(store: Store) -> list[str]:
    """Return the names of the cohorts that have at least one model version."""
    return [
        name
        for name in store.list_names(COHORTS_PREFIX)
        if store.list_artifact_numbers(f"{COHORTS_PREFIX}/{name}/models", "v")
    ]


def build_models_key(cohort: str) -> str:
    return _build_key(COHORTS_PREFIX, cohort, "models")


def build_samples_key(cohort: str, digest: str) -> str:
    return _build_key(COHORTS_PREFIX, cohort, "samples", digest)


def build_decisions_key(cohort: str) -> str:
    return _build_key(COHORTS_PREFIX, cohort, "decisions")


def build_held_out_key(cohort: str, number: int | None = None) -> str:
    return _append_version(_build_key(COHORTS_PREFIX, cohort, "held-out"), number)


def build_report_key(cohort: str, number: int | None = None) -> str:
    return _append_version(_build_key(COHORTS_PREFIX, cohort, "reports"), number)


def build_validation_key(cohort: str, digest: str) -> str:
    return _build_key(COHORTS_PREFIX, cohort, "validations", digest)


def build_state_key(cohort: str, name: str) -> str:
    return _build_key(COHORTS_PREFIX, cohort, "state", name)


def build_matrices_key(cohort: str) -> str:
    return _build_key(INTERMEDIATE_PREFIX, cohort, "matrices")


def build_records_key(cohort: str) -> str:
    return _build_key(INTERMEDIATE_PREFIX, cohort, "records")


def build_run_key(run_id: str, name: str) -> str:
    return f"{RUNS_PREFIX}/{run_id}/{name}"


def _append_version(key: str, number: int | None) -> str:
    return key if number is None else f"{key}/v{number}"


def _build_key(prefix: str, cohort: str, *parts: str) -> str:
    is_plain_name = cohort.isprintable() and cohort not in ("", ".", "..") and not set(cohort) & set("/\\")
    if not is_plain_name or len(cohort.encode()) > MAX_NAME_BYTES:
        raise EnnsError(f"{cohort!r} cannot be a cohort's name. Give a short name, not a path.")
    return "/".join((prefix, cohort, *parts))
