"""The registry of a cohort's model versions: adding, promoting and resolving them."""

import os
import re
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from .. import __version__
from ..utils.exceptions import EnnsError
from ..utils.formatting import format_list, format_suggestion, quote_name
from .decision_log import DecisionLog, PromotionDecision, get_utc_timestamp
from .store import layout
from .store.backend import MANIFEST
from .store.core import ArtifactContents, Store, logger, open_store
from .store.envelope import CorruptArtifactError
from .versions import Lineage, ModelVersion

if TYPE_CHECKING:
    from .trained_model import TrainedModel


class ModelRegistry:
    """The model versions of one cohort, and the log that records which is current."""

    def __init__(self, store: Store, cohort: str) -> None:
        self.store, self.cohort = store, cohort
        self.decisions = DecisionLog(store, cohort)
        self._key = layout.build_models_key(cohort)

    def list_version_numbers(self) -> list[int]:
        return self.store.list_artifact_numbers(self._key, "v")

    def get_current_number(self) -> int | None:
        last_index = self.decisions.get_last_index()
        return self.decisions.read_entry(last_index).current if last_index else None

    def get_version(self, number: int | None = None) -> ModelVersion:
        """Return version ``number``, or the current version if ``number`` is None.

        A cohort that has only trials has no current version, and defaults to its newest trial.
        """
        numbers = self.require_version_numbers()
        number = self.get_current_number() if number is None else number
        if number is None and (trial := next(self.decisions.iter_newest_first(), None)):
            number = trial.version
            logger.warning("Cohort %s has no current model. Using version %d, a trial.", self.cohort, number)
        if number is None:
            raise EnnsError(
                f"No model of cohort {self.cohort} is current yet, as none has been evaluated. "
                f"Finish its run, or name a version with --version {numbers[-1]}."
            )
        if number not in numbers:
            raise EnnsError(
                f"Cohort {self.cohort} has no version {number}. It has {', '.join(map(str, numbers))}; "
                f"see `enns models {self.cohort}`."
            )
        return ModelVersion.from_store(self.store, f"{self._key}/v{number}")

    def require_version_numbers(self) -> list[int]:
        """Return the version numbers, or raise ``EnnsError`` if the cohort has none."""
        if numbers := self.list_version_numbers():
            return numbers
        cohort_names = layout.list_cohort_names(self.store)
        suggestion = format_suggestion(self.cohort, cohort_names) or (
            f" There are {format_list(cohort_names)}." if cohort_names else ""
        )
        raise EnnsError(
            f"No cohort {quote_name(self.cohort)} has a model in {self.store.url}.{suggestion} "
            "Train one with `enns run`, or check ENNS_HOME."
        )

    def find_by_lineage(self, lineage: Lineage) -> ModelVersion | None:
        """Return the newest valid version trained from the same data, settings and code, if any.

        A version without its samples is skipped, so that the next run trains it again and restores them.
        """
        for number in reversed(self.list_version_numbers()):
            try:
                version = ModelVersion.from_store(self.store, f"{self._key}/v{number}")
                if version.lineage.fingerprint == lineage.fingerprint and version.samples_artifact:
                    version.verify_checksums()
                    return version
            except CorruptArtifactError as error:
                logger.warning("%s is damaged: %s. Skipping that version.", error.path, error.cause)
        return None

    def add_version(self, model: TrainedModel, lineage: Lineage) -> ModelVersion:
        """Store ``model`` as a new version, or return the existing version with the same ``lineage``."""
        # Imported here, so that listing versions does not load the model classes.
        from .schemas import export_model, export_samples

        def build_samples() -> ArtifactContents:
            sample_files, sample_metadata = export_samples(model)
            return sample_files, {**sample_metadata, "lineage": lineage.to_record()}

        # The samples are committed first, so that no version is ever visible without them.
        self.store.ensure_artifact(layout.build_samples_key(self.cohort, lineage.fingerprint), build_samples)
        files, metadata = export_model(model)
        metadata = {
            **metadata,
            "cohort": self.cohort,
            "lineage": lineage.redact().to_record(),
            "samples": lineage.fingerprint,
            "release": __version__,
        }
        while True:
            # Choose the number before the lookup: a concurrent duplicate is then either found or takes
            # this number, which makes the write fail.
            number = self._get_next_number()
            if existing := self.find_by_lineage(lineage):
                return existing
            if self.store.write_artifact(
                f"{self._key}/v{number}",
                files,
                {**metadata, "number": number, "created": get_utc_timestamp()},
            ):
                return self.get_version(number)

    def get_gate_decision(self, number: int) -> PromotionDecision | None:
        """Return the gate's decision on version ``number``, or None if the gate must evaluate it."""
        held_out = self.store.find_valid_artifact(layout.build_held_out_key(self.cohort, number))
        decision = next((entry for entry in self.decisions.iter_newest_first() if entry.by == "gate"), None)
        if held_out is None or decision is None or decision.version != number:
            return None
        current = self.get_current_number()
        if current is None or current == decision.current:
            return decision
        reason = (
            f"Version {current} is current: it was chosen by hand after the gate judged version {number}."
        )
        return replace(decision, current=current, passed=decision.passed or current == number, reason=reason)

    def promote_version(self, number: int) -> PromotionDecision:
        """Make version ``number`` current, bypassing the gate."""
        self.get_version(number).verify_checksums()
        reason = f"Version {number} was made current by hand."
        decision = PromotionDecision(version=number, by="hand", passed=True, reason=reason, current=number)
        while not self.decisions.append(decision, last_index=self.decisions.get_last_index()):
            pass
        return decision

    def roll_back(self) -> PromotionDecision:
        """Promote the newest earlier version that has been current."""
        self.require_version_numbers()
        current = self.get_current_number() or 0
        numbers = [entry.current for entry in self.decisions.iter_newest_first()]
        earlier = [number for number in numbers if number is not None and number < current]
        if not earlier:
            raise EnnsError(
                f"Cohort {self.cohort} has no earlier version that was current. "
                f"Choose any version with `enns models {self.cohort} --promote N`."
            )
        return self.promote_version(max(earlier))

    def _get_next_number(self) -> int:
        # A deleted version leaves its scores and report behind, which a new version must not inherit.
        keys = (self._key, layout.build_held_out_key(self.cohort), layout.build_report_key(self.cohort))
        return 1 + max(
            (number for key in keys for number in self.store.list_artifact_numbers(key, "v")), default=0
        )


def resolve_version(model: str | os.PathLike[str], number: int | None = None) -> ModelVersion:
    """Return the version that ``model`` names: a cohort name, or the path or URL of a stored model.

    For a cohort name, return version ``number``, or the current version if ``number`` is None.
    """
    text = os.fspath(model)
    if isinstance(model, str) and not {"/", os.sep} & set(text):
        registry = ModelRegistry(open_store(), text)
        if registry.list_version_numbers() or not (Path(text) / MANIFEST).is_file():
            return registry.get_version(number)
    version = _read_version_at_path(text)
    if number not in (None, version.number):
        raise EnnsError(
            f"{text} is version {version.number}, not {number}. Give the cohort's name to choose a version."
        )
    return version


def _read_version_at_path(path: str) -> ModelVersion:
    location = path.rstrip("/") if "://" in path else Path(path).expanduser().resolve().as_posix()
    # A model inside a store is opened through that store, which also holds its samples.
    match = re.fullmatch(rf"(.*)/({layout.COHORTS_PREFIX}/[^/\\]+/models/v\d+)", location)
    root, key = match.groups() if match else location.rpartition("/")[::2]
    store = Store(root or "/")
    if key and store.exists(f"{key}/{MANIFEST}"):
        version = ModelVersion.from_store(store, key)
        if "panel" in version.artifact.metadata:
            return version
    raise EnnsError(
        f"{path} is not a stored model. Give a cohort's name (see `enns models`), or the model's path as "
        "`enns run` printed it."
    )
