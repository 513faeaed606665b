"""Storage of the validated cohort, so that later steps and other machines need not read the input files."""

from typing import TYPE_CHECKING

from ...utils.exceptions import EnnsError
from . import layout
from .core import ArtifactContents, Store

# Modules that load pandas are imported lazily, since an up-to-date run calls only `has_cohort`.
if TYPE_CHECKING:
    from ...io.cohort import Cohort


def save_cohort(store: Store, name: str, cohort: Cohort) -> str:
    """Store ``cohort`` unless a valid copy exists, and return its data version."""

    def build_contents() -> ArtifactContents:
        from .serialization import to_parquet

        frames, metadata = cohort.to_frames()
        return {f"{part}.parquet": to_parquet(frame) for part, frame in frames.items()}, metadata

    store.ensure_artifact(_build_cohort_key(name, cohort.fingerprint), build_contents)
    return cohort.fingerprint


def has_cohort(store: Store, name: str, data_version: str) -> bool:
    return store.find_valid_artifact(_build_cohort_key(name, data_version)) is not None


def load_cohort(store: Store, name: str, data_version: str) -> Cohort:
    from ...io.cohort import Cohort
    from .serialization import from_parquet

    recovery_hint = "Read its files again: use `enns run`, or materialize validated_matrix."
    try:
        artifact = store.read_artifact(_build_cohort_key(name, data_version), recovery_hint)
    except KeyError:
        raise EnnsError(f"The store no longer holds this matrix of cohort {name}. {recovery_hint}") from None
    frames = {
        file_name.removesuffix(".parquet"): from_parquet(artifact.read_file(file_name))
        for file_name in artifact.file_names
    }
    return Cohort.from_frames(frames, artifact.metadata)


def _build_cohort_key(name: str, data_version: str) -> str:
    return f"{layout.build_matrices_key(name)}/{data_version}"
