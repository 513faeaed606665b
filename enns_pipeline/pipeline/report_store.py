"""Storage of a report as two artifacts: the files that can be shared, and those with sample data."""

from collections.abc import Callable

from ..registry.store.core import Artifact, ArtifactContents, Store
from ..registry.store.envelope import RERUN_HINT

PREDICTIONS_FILE = "predictions.csv"


def build_sample_files_key(report_key: str) -> str:
    return f"{report_key}-samples"


def is_legacy_report(report: Artifact) -> bool:
    """Return whether ``report`` was stored by a release up to 0.4, in one artifact with its samples."""
    return PREDICTIONS_FILE in report.file_names


def find_report(store: Store, key: str) -> Artifact | None:
    """Return the shareable artifact at ``key``, or None if it or its sample files are missing or corrupt."""
    report = store.find_valid_artifact(key)
    if report and (is_legacy_report(report) or store.find_valid_artifact(build_sample_files_key(key))):
        return report
    return None


def ensure_report(
    store: Store, key: str, build_contents: Callable[[], tuple[ArtifactContents, ArtifactContents]]
) -> Artifact:
    """Return the shareable artifact at ``key``. ``build_contents`` returns it and the sample files."""
    if report := find_report(store, key):
        return report
    shareable_contents, sample_contents = build_contents()
    store.ensure_artifact(build_sample_files_key(key), lambda: sample_contents)
    return store.ensure_artifact(key, lambda: shareable_contents)


def remove_report(store: Store, key: str) -> None:
    store.remove(build_sample_files_key(key))
    store.remove(key)


def read_sample_files(store: Store, key: str, recovery_hint: str = RERUN_HINT) -> Artifact:
    """Return the artifact with the sample data of the report at ``key``. Raise ``KeyError`` if it is gone."""
    report = store.read_artifact(key, recovery_hint)
    return (
        report
        if is_legacy_report(report)
        else store.read_artifact(build_sample_files_key(key), recovery_hint)
    )
