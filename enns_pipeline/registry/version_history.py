"""The history of a cohort's model versions: scores, decisions, and the changes between versions."""

import json
from typing import Any

from ..utils.typing import Record
from .model_registry import ModelRegistry
from .store import layout
from .store.core import Artifact, Store
from .store.envelope import CorruptArtifactError
from .versions import ModelVersion


def describe_versions(registry: ModelRegistry) -> dict[str, Any]:
    """Return every version's lineage, held-out scores, changes and decisions, verifying all checksums."""
    numbers = registry.require_version_numbers()
    decisions = list(registry.decisions.iter_newest_first())[::-1]
    corruption_messages: list[str] = []
    try:
        current = registry.get_current_number()
    except CorruptArtifactError as error:
        current = None
        corruption_messages.append(str(error))
    entries = []
    previous_version = None
    for number in numbers:
        entry = {
            "version": number,
            "current": number == current,
            "intact": False,
            "decisions": [decision.to_record() for decision in decisions if decision.version == number],
        }
        try:
            version = registry.get_version(number)
            entry |= _describe_model(version)
            entry["changes"] = _compare_versions(previous_version, version) if previous_version else None
            previous_version = version
            entry |= _describe_evaluation(registry, number)
        except CorruptArtifactError as error:
            corruption_messages.append(str(error))
        entries.append(entry)
    return {
        "cohort": registry.cohort,
        "current": current,
        "versions": entries,
        "damaged": corruption_messages,
    }


def _describe_model(version: ModelVersion) -> Record:
    version.verify_checksums()
    metadata = version.artifact.metadata
    return {
        "intact": True,
        "model": version.path,
        "selected": version.panel,
        "panel_size": len(version.panel),
        "signals": metadata["signals"],
        "n_associated": metadata["n_associated"],
        **{
            name: metadata[name]
            for name in ("created", "release", "target", "task", "n_samples", "confirmed")
        },
        "lineage": version.lineage.to_record(),
    }


def _describe_evaluation(registry: ModelRegistry, number: int) -> Record:
    description: Record = {}
    store, cohort = registry.store, registry.cohort
    if held_out := _read_verified_artifact(store, layout.build_held_out_key(cohort, number)):
        description["metrics"] = held_out.metadata["metrics"]
    if report := _read_verified_artifact(store, layout.build_report_key(cohort, number)):
        description["report"] = report.get_path("report.html")
        description["classes"] = report.metadata["cohort"]["classes"]
        # The report counts the levels of a category once. Earlier releases did not store that count.
        if (panel_size := report.metadata["summary"].get("panel_size")) is not None:
            description["panel_size"] = panel_size
        description["intervals"] = {
            name: [score["low"], score["high"]] for name, score in report.metadata["scores"].items()
        }
    return description


def _compare_versions(previous: ModelVersion, version: ModelVersion) -> Record:
    """Return what changed in the panel, the data, the settings and the code since ``previous``."""
    old_lineage, lineage = previous.lineage, version.lineage
    return {
        "since": previous.number,
        "panel": _compare_names(previous.panel, version.panel),
        "data": lineage.data_version != old_lineage.data_version,
        "n_samples": version.artifact.metadata["n_samples"] - previous.artifact.metadata["n_samples"],
        "features": _compare_names(_read_feature_names(previous), _read_feature_names(version)),
        "settings": {
            name: [old_lineage.settings[name], value]
            for name, value in lineage.settings.items()
            if old_lineage.settings.get(name, value) != value
        },
        "code": lineage.code_version != old_lineage.code_version,
    }


def _compare_names(old_names: list[str], new_names: list[str]) -> dict[str, list[str]]:
    old_set, new_set = set(old_names), set(new_names)
    return {
        "added": [name for name in new_names if name not in old_set],
        "removed": [name for name in old_names if name not in new_set],
    }


def _read_feature_names(version: ModelVersion) -> list[str]:
    return json.loads(version.artifact.read_file("layout.json"))["features"]


def _read_verified_artifact(store: Store, key: str) -> Artifact | None:
    if not store.has_artifact(key):
        return None
    recovery_hint = "Run the cohort again with this version's data and settings to recompute it."
    artifact = store.read_artifact(key, recovery_hint)
    artifact.verify_checksums()
    return artifact
