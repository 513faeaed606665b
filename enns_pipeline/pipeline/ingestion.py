"""Ingestion stage: read a cohort's files, validate the matrix and store it."""

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import replace
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from ..config import InputSettings, PreprocessSettings, Settings
from ..io.findings import Finding
from ..registry.store.cohorts import has_cohort, load_cohort, save_cohort
from ..registry.store.core import Store
from ..utils.exceptions import EnnsError
from ..utils.hashing import compute_digest
from ..utils.typing import Record
from .memory import release_memory
from .pool_members import wrap_member_errors
from .run_spec import RunSpec
from .sources import build_member_run_specs, checksum_sources
from .stage_versions import get_stage_version
from .status import read_state, write_state

if TYPE_CHECKING:
    from ..io.cohort import Cohort

INGESTION_STATE_FILE = "reading.json"

#: Called with the table's value count after reading, before validation allocates its memory.
table_size_callback: ContextVar[Callable[[int], None] | None] = ContextVar(
    "table_size_callback", default=None
)


class IngestionResult(NamedTuple):
    key: str
    data_version: str
    summary: dict[str, Any]
    """The cohort summary, as printed by ``enns check --json``."""
    findings: list[list[str]]
    """Pairs of a check's name and its message."""

    def to_record(self) -> Record:
        """Return the stored JSON record."""
        return {
            "key": self.key,
            "data_version": self.data_version,
            "summary": self.summary,
            "findings": self.findings,
        }

    @classmethod
    def from_record(cls, record: Record) -> Self:
        """Invert ``to_record``."""
        return cls(
            key=record["key"],
            data_version=record["data_version"],
            summary=record["summary"],
            findings=record["findings"],
        )

    def update_run_spec(self, run_spec: RunSpec) -> RunSpec:
        return replace(run_spec, data_version=self.data_version, input_digest=self.summary["digest"])


def ensure_matrix(store: Store, run_spec: RunSpec) -> IngestionResult:
    """Read, validate and store the cohort, unless the last ingestion had the same files and settings."""
    _require_unchanged_sources(run_spec)
    key = _compute_ingestion_key(run_spec)
    state = read_state(store, run_spec.cohort, INGESTION_STATE_FILE)
    if state and state["key"] == key and has_cohort(store, run_spec.cohort, state["data_version"]):
        result = IngestionResult.from_record(state)
    else:
        result = _ingest_cohort(store, run_spec, key)
        write_state(store, run_spec.cohort, INGESTION_STATE_FILE, result.to_record())
        release_memory(result.summary["n_samples"] * result.summary["n_features"])
    run_spec.settings.check_class_count(len(result.summary["classes"]))
    return result


def read_pool(store: Store, settings: Settings) -> Cohort:
    """Assemble a pool from its members' stored matrices, ingesting those that are missing or stale."""
    from ..preprocessing.pooling.assembly import assemble_pool

    member_specs = build_member_run_specs(settings)
    member_cohorts = {}
    for name, run_spec in member_specs.items():
        with wrap_member_errors(name):
            member_cohorts[name] = load_cohort(store, name, ensure_matrix(store, run_spec).data_version)
    member_settings = {name: run_spec.settings for name, run_spec in member_specs.items()}
    return assemble_pool(member_cohorts, member_settings, settings)


def load_run_cohort(store: Store, run_spec: RunSpec) -> Cohort:
    return _load_cached_cohort(store.url, run_spec.cohort, run_spec.data_version)


def load_findings(store: Store, run_spec: RunSpec) -> list[Finding] | None:
    """Return the findings of the last ingestion, or None if it had other files or settings."""
    state = read_state(store, run_spec.cohort, INGESTION_STATE_FILE)
    if state and state["key"] == _compute_ingestion_key(run_spec):
        return [Finding(*pair) for pair in state["findings"]]
    return None


def _compute_ingestion_key(run_spec: RunSpec) -> str:
    settings_digest = run_spec.compute_settings_digest(InputSettings, PreprocessSettings)
    return compute_digest(
        [*run_spec.checksums.values(), *run_spec.members.values()],
        settings_digest,
        get_stage_version("reading"),
    )


def _ingest_cohort(store: Store, run_spec: RunSpec, key: str) -> IngestionResult:
    from ..io.reader import read_cohort
    from ..validation.summary import summarize_cohort
    from .preparation import prepare_cohort

    settings = run_spec.settings
    cohort = read_pool(store, settings) if settings.pool else read_cohort(settings, run_spec.directory)
    if callback := table_size_callback.get():
        callback(cohort.features.size)
    _require_unchanged_sources(run_spec)
    cohort, findings = prepare_cohort(cohort, settings)[:2]
    finding_pairs = [[finding.check, finding.message] for finding in findings]
    summary, cohort = summarize_cohort(cohort), cohort.downcast_features()
    return IngestionResult(key, save_cohort(store, run_spec.cohort, cohort), summary, finding_pairs)


def _require_unchanged_sources(run_spec: RunSpec) -> None:
    for path, checksum in checksum_sources(run_spec.settings, run_spec.directory)[0].items():
        if run_spec.checksums.get(path) != checksum:
            raise EnnsError(
                f"{path} has changed since source_files computed its checksum. "
                "Once it is fully written, run the cohort again from the start."
            )


@lru_cache(maxsize=1)
def _load_cached_cohort(store_url: str, name: str, data_version: str) -> Cohort:
    """Load the cohort once for all steps that run in this process."""
    return load_cohort(Store(store_url), name, data_version)
