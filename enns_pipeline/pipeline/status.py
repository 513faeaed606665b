"""Stored outcome of a cohort's last runs, which determines whether it needs training."""

from typing import Any, NamedTuple, Self

from ..registry.store import layout
from ..registry.store.core import Store, log_corrupt_artifact
from ..registry.store.envelope import CorruptArtifactError
from ..utils.exceptions import EnnsError
from ..utils.typing import Record
from .run_spec import RunSpec
from .sources import combine_with_code_version

TRAINED_STATE_FILE = "trained.json"
FAILURE_STATE_FILE = "refused.json"


class ValidationFailure(NamedTuple):
    version: str
    problem: str
    unreadable: bool
    """Whether listing the files failed, in which case no stored ``RunSpec`` reflects their change."""

    def to_record(self) -> Record:
        """Return the stored JSON record."""
        return {
            "version": self.version,
            "problem": self.problem,
            "unreadable": self.unreadable,
        }

    @classmethod
    def from_record(cls, record: Record) -> Self:
        """Invert ``to_record``."""
        return cls(
            version=record["version"],
            problem=record["problem"],
            unreadable=record["unreadable"],
        )


def mark_trained(store: Store, run_spec: RunSpec) -> None:
    write_state(store, run_spec.cohort, TRAINED_STATE_FILE, run_spec.declared_version)


def record_validation_failure(store: Store, cohort: str, failure: ValidationFailure) -> None:
    write_state(store, cohort, FAILURE_STATE_FILE, failure.to_record())


def clear_validation_failure(store: Store, cohort: str) -> None:
    store.remove(layout.build_state_key(cohort, FAILURE_STATE_FILE))


def get_skip_reason(store: Store, cohort: str, declared_version: str) -> str | None:
    """Return the reason to skip training at ``declared_version``, or None if training is needed."""
    failure = read_validation_failure(store, cohort)
    if failure and failure.version == declared_version:
        return "failed validation and unchanged since"
    if read_state(store, cohort, TRAINED_STATE_FILE) == declared_version:
        return "up to date"
    return None


def require_current_upstream(store: Store, source: RunSpec, upstream: RunSpec) -> None:
    """Raise an ``EnnsError`` if ``source`` failed validation or changed after ``upstream`` was built.

    A blocking asset check stops only its own run. This keeps later runs from using stale data.
    """
    failure = read_validation_failure(store, source.cohort)
    if failure and (
        failure.unreadable or failure.version == combine_with_code_version(source.source_version)
    ):
        raise EnnsError(f"The data of cohort {source.cohort} failed validation: {failure.problem}")
    if upstream.source_version != source.source_version:
        raise EnnsError(
            f"The files or settings of cohort {source.cohort} have changed since the upstream assets were "
            "materialized. Materialize validated_matrix and its downstream assets, or use `enns run`."
        )


def read_state(store: Store, cohort: str, name: str) -> Any:
    """Return the state file ``name``, or None if it is missing or corrupt. The next run rewrites it."""
    try:
        return store.read_json(layout.build_state_key(cohort, name))
    except CorruptArtifactError as error:
        log_corrupt_artifact(error)
    except KeyError:
        pass
    return None


def write_state(store: Store, cohort: str, name: str, value: Any) -> None:
    store.write_json(layout.build_state_key(cohort, name), value)


def read_validation_failure(store: Store, cohort: str) -> ValidationFailure | None:
    state = read_state(store, cohort, FAILURE_STATE_FILE)
    return ValidationFailure.from_record(state) if state else None
