"""An immutable version of a cohort's model, and its lineage."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from ..config.inputs import PATH_SETTINGS
from ..utils.hashing import compute_digest
from ..utils.typing import Record
from .migrations import has_embedded_samples, upgrade_model_metadata
from .store import layout
from .store.core import Artifact, Store, logger
from .store.envelope import CorruptArtifactError

if TYPE_CHECKING:
    from .trained_model import TrainedModel

RETRAIN_HINT = "Run the cohort again to train a new version, or choose another with `enns models`."
#: Settings whose values can be sample ids. The data version covers their effect.
SAMPLE_SETTINGS = ("keep_samples", "drop_samples", "first_column")
#: More input files than this can be one file per sample, named after its id.
MAX_SHARED_SOURCES = 5


@dataclass(frozen=True, kw_only=True)
class Lineage:
    data_version: str
    code_version: str
    settings: dict[str, Any]
    input_digest: str
    sources: list[str] = field(default_factory=list)
    """The names of the input files."""
    checksums: list[str] = field(default_factory=list)
    """The SHA-256 digest of each input file."""
    run_id: str | None = None

    def to_record(self) -> Record:
        """Return the stored JSON record."""
        return {
            "data_version": self.data_version,
            "code_version": self.code_version,
            "settings": self.settings,
            "input_digest": self.input_digest,
            "sources": self.sources,
            "checksums": self.checksums,
            "run_id": self.run_id,
        }

    @classmethod
    def from_record(cls, record: Record) -> Self:
        """Invert ``to_record``."""
        return cls(
            data_version=record["data_version"],
            code_version=record["code_version"],
            settings=record["settings"],
            input_digest=record["input_digest"],
            sources=record["sources"],
            checksums=record["checksums"],
            run_id=record["run_id"],
        )

    def replace_sources(self, checksums: Mapping[str, str]) -> Self:
        """Return a copy whose sources are the files in ``checksums``, which maps paths to digests.

        Directories are removed from all paths, since a model may be shared.
        """
        settings = dict(self.settings)
        if settings.get("files"):
            settings["files"] = [Path(file).name for file in settings["files"]]
        settings |= {name: Path(settings[name]).name for name in PATH_SETTINGS if settings.get(name)}
        names = [Path(path).name for path in checksums]
        return replace(self, settings=settings, sources=names, checksums=list(checksums.values()))

    def redact(self) -> Self:
        """Return a copy without the settings and file names that can be sample ids."""
        settings = {name: value for name, value in self.settings.items() if name not in SAMPLE_SETTINGS}
        if len(self.sources) <= MAX_SHARED_SOURCES:
            return replace(self, settings=settings)
        return replace(self, settings=settings | {"files": []}, sources=[], checksums=[])

    def has_source(self, path: Path) -> bool:
        """Return whether ``path`` is a file with the name or the contents of a training file."""
        if not path.is_file():
            return False
        if path.resolve().name in self.sources:
            return True
        try:
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest() in self.checksums
        except OSError:
            return False

    @property
    def fingerprint(self) -> str:
        """A digest of everything that determines the trained model. It ignores file paths and sample ids."""
        ignored_names = ("files", *PATH_SETTINGS, *SAMPLE_SETTINGS)
        settings = {name: value for name, value in self.settings.items() if name not in ignored_names}
        return compute_digest(self.data_version, self.code_version, settings)


@dataclass(frozen=True)
class ModelVersion:
    path: str
    artifact: Artifact

    @classmethod
    def from_store(cls, store: Store, key: str) -> Self:
        artifact = store.read_artifact(key, RETRAIN_HINT)
        # A path that the user gives may hold another kind of artifact, which has no panel.
        if "panel" in artifact.metadata:
            artifact = replace(artifact, metadata=upgrade_model_metadata(artifact.metadata))
        return cls(store.get_path(key), artifact)

    @property
    def cohort(self) -> str:
        return self.artifact.metadata["cohort"]

    @property
    def number(self) -> int:
        return self.artifact.metadata["number"]

    @property
    def created(self) -> str:
        """The creation time in ISO 8601, UTC."""
        return self.artifact.metadata["created"]

    @property
    def lineage(self) -> Lineage:
        """The full lineage if the store has the version's samples, or else the redacted one."""
        lineage = Lineage.from_record((self.samples_artifact or self.artifact).metadata["lineage"])
        return replace(lineage, run_id=self.artifact.metadata["lineage"]["run_id"])

    @cached_property
    def samples_artifact(self) -> Artifact | None:
        """The private artifact with the training samples. None for a copied model, or if it is corrupt."""
        if has_embedded_samples(self.artifact):
            return self.artifact
        key = layout.build_samples_key(self.cohort, self.artifact.metadata["samples"])
        try:
            return self.artifact.store.read_artifact(key)
        except KeyError:
            return None
        except CorruptArtifactError as error:
            logger.warning("%s", error)
            return None

    @property
    def panel(self) -> list[str]:
        return self.artifact.metadata["panel"]

    @property
    def confirmed(self) -> list[str]:
        return self.artifact.metadata["confirmed"]

    @property
    def target_spec(self) -> tuple[str, str, list[str]]:
        """The target name, the task and the classes."""
        metadata = self.artifact.metadata
        return metadata["target"] or "", metadata["task"], metadata["classes"]

    def verify_checksums(self) -> None:
        """Raise ``CorruptArtifactError`` if a file of the model or of its samples is damaged."""
        self.artifact.verify_checksums()
        if self.samples_artifact and self.samples_artifact is not self.artifact:
            self.samples_artifact.verify_checksums()

    def load_model(self) -> TrainedModel:
        # Imported here, so that listing versions does not load the model classes.
        from .schemas import read_model

        return read_model(self.artifact, self.samples_artifact)
