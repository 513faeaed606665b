"""Serializable references that are passed between pipeline stages."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

from ..config import InputSettings, PreprocessSettings, Settings
from ..config.base import SettingsGroup
from ..registry.store.checkpoints import CheckpointStore
from ..registry.store.core import Store
from ..utils.exceptions import EnnsError
from ..utils.hashing import compute_digest
from ..utils.typing import Record, RecordStore
from .stage_versions import StageName, get_stage_version


@dataclass(frozen=True, kw_only=True)
class RunSpec:
    """A cohort and its settings, with the identifiers that locate its data in the store."""

    cohort: str
    directory: Path
    settings: Settings
    compute: dict[str, Any]
    """Device, thread and memory settings from ``cohort.yaml``."""
    checksums: dict[str, str]
    """SHA-256 of each source file, by path."""
    source_version: str
    """Digest of the source files and the run's initial settings."""
    declared_version: str
    """Digest of the files, declared settings and stage versions. Overrides do not trigger retraining."""
    members: dict[str, str] = field(default_factory=dict)
    """For a pool, the source version of each member."""
    is_trial: bool = False
    """Whether flags or the launchpad changed any of the cohort's stored settings for this run."""
    data_version: str = ""
    input_digest: str = ""
    model: int | None = None
    gate: dict[str, Any] | None = None

    def to_record(self) -> Record:
        """Return the stored JSON record."""
        return {
            "cohort": self.cohort,
            "folder": str(self.directory),
            "settings": self.settings.model_dump(mode="json"),
            "compute": self.compute,
            "checksums": self.checksums,
            "source_version": self.source_version,
            "declared_version": self.declared_version,
            "members": self.members,
            "data_version": self.data_version,
            "input_digest": self.input_digest,
            "model": self.model,
            "gate": self.gate,
            **({"trial": True} if self.is_trial else {}),
        }

    @classmethod
    def from_record(cls, record: Record) -> Self:
        """Invert ``to_record``."""
        return cls(
            cohort=record["cohort"],
            directory=Path(record["folder"]),
            settings=Settings.model_validate(record["settings"]),
            compute=record["compute"],
            checksums=record["checksums"],
            source_version=record["source_version"],
            declared_version=record["declared_version"],
            members=record["members"],
            is_trial=record.get("trial", False),
            data_version=record["data_version"],
            input_digest=record["input_digest"],
            model=record["model"],
            gate=record["gate"],
        )

    def apply_overrides(self, overrides: Mapping[str, Any]) -> Self:
        """Return a copy with ``overrides`` applied, which must not change any input setting."""
        settings = Settings.from_values(**{**self.settings.model_dump(), **overrides})
        for name in InputSettings.model_fields:
            if getattr(settings, name) != getattr(self.settings, name):
                raise EnnsError(
                    f"The setting {name} changes how the files are read. "
                    "Include source_files and validated_matrix in the run."
                )
        return replace(self, settings=settings, is_trial=self.is_trial or settings != self.settings)

    def compute_settings_digest(self, *groups: type[SettingsGroup]) -> str:
        """Return the digest of the settings that belong to ``groups``."""
        names = {name for group in groups for name in group.model_fields}
        return compute_digest(self.settings.model_dump(mode="json", include=names))

    def open_records(self, store: Store, stage: StageName) -> CheckpointStore:
        """Open the cached records of ``stage`` for this data version and these preprocessing settings."""
        version = f"{get_stage_version(stage)}-{self.compute_settings_digest(PreprocessSettings)}"
        return CheckpointStore(store, self.cohort, self.data_version, version)


@dataclass(frozen=True, kw_only=True)
class Chunk:
    """The work of one step in a fan-out: some bootstraps of a round, or some folds."""

    run_spec: RunSpec
    round: int = 0
    bootstraps: list[int] = field(default_factory=list)
    folds: list[str] = field(default_factory=list)

    def to_record(self) -> Record:
        """Return the stored JSON record."""
        return {
            "study": self.run_spec.to_record(),
            "round": self.round,
            "bootstraps": self.bootstraps,
            "folds": self.folds,
        }

    @classmethod
    def from_record(cls, record: Record) -> Self:
        """Invert ``to_record``."""
        return cls(
            run_spec=RunSpec.from_record(record["study"]),
            round=record["round"],
            bootstraps=record["bootstraps"],
            folds=record["folds"],
        )


def get_or_create_record(records: RecordStore, key: str, create_record: Callable[[], Record]) -> Record:
    if key not in records:
        records[key] = create_record()
    return records[key]
