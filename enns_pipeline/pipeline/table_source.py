"""A DataFrame as a cohort's source. It is stored as Parquet, and then read like any other file."""

import hashlib
import re
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..config import ComputeSettings, Settings
from ..io import spec
from ..registry.store import layout
from ..registry.store.core import Store
from ..utils.exceptions import EnnsError
from ..utils.hashing import compute_digest
from .run_spec import RunSpec
from .sources import checksum_sources, combine_with_code_version

if TYPE_CHECKING:
    import pandas as pd

TABLE_FILE = "table.parquet"
DEFAULT_ID_COLUMN = "sample"
_FILE_SETTINGS = ("files", "pool", "id_column", "samples_in")
_MAX_NAME_STEM_LENGTH = 80


def derive_partition_cohort_name(key_prefix: Sequence[str], partition_key: str | None) -> str:
    """Return ``PREFIX`` or ``PREFIX.PARTITION``. A digest keeps it unique if characters must be replaced."""
    name = ".".join([*key_prefix, *([] if partition_key is None else [partition_key])])
    stem = re.sub(r"\.{2,}|[^A-Za-z0-9_.-]+", "_", name)[:_MAX_NAME_STEM_LENGTH].lstrip("_").rstrip(".")
    return name if stem == name else f"{stem or 'cohort'}-{compute_digest(name)[:8]}"


def resolve_table_settings(values: Mapping[str, Any]) -> tuple[Settings, dict[str, Any]]:
    """Validate the keys of ``cohort.yaml`` for a DataFrame. Return its settings and its compute settings."""
    if names := [name for name in _FILE_SETTINGS if name in values]:
        raise EnnsError(
            f"The setting {names[0]} does not apply to an upstream DataFrame, which has one row for each "
            "sample and the sample ids as its index."
        )
    compute = {name: value for name, value in values.items() if name in ComputeSettings.model_fields}
    settings = {name: value for name, value in spec.resolve_path_flags(values).items() if name not in compute}
    return (
        Settings.from_values(**{"shape": "wide", **settings}, files=[TABLE_FILE], samples_in="rows"),
        ComputeSettings.from_values(**compute).model_dump(exclude_unset=True),
    )


def save_table(
    store: Store, cohort: str, table: object, declared_values: Mapping[str, Any], overrides: Mapping[str, Any]
) -> RunSpec:
    """Store ``table`` under its checksum, and return the ``RunSpec`` that ``extract_table`` takes."""
    content, id_column = _serialize_table(table)
    checksum = hashlib.sha256(content).hexdigest()
    store.ensure_artifact(_build_table_key(cohort, checksum), lambda: ({TABLE_FILE: content}, {}))
    declared_settings, compute = resolve_table_settings(declared_values)
    settings = resolve_table_settings({**declared_values, **overrides})[0]
    # The sample sheet and the feature groups, whose paths are absolute.
    file_checksums = checksum_sources(settings.model_copy(update={"files": ()}), Path())[0]
    checksums = {TABLE_FILE: checksum, **file_checksums}
    source_version, declared_source_version = (
        compute_digest(list(checksums.values()), item.model_dump(mode="json"))
        for item in (settings, declared_settings)
    )
    return RunSpec(
        cohort=cohort,
        directory=Path(),
        settings=settings.model_copy(update={"id_column": id_column}),
        compute=compute,
        checksums=checksums,
        source_version=source_version,
        declared_version=combine_with_code_version(declared_source_version),
        is_trial=settings != declared_settings,
    )


@contextmanager
def extract_table(store: Store, run_spec: RunSpec) -> Iterator[RunSpec]:
    """Copy the stored table to a private temporary directory, and yield a ``RunSpec`` that reads it there."""
    recovery_hint = "Materialize source_files again."
    try:
        key = _build_table_key(run_spec.cohort, run_spec.checksums[TABLE_FILE])
        artifact = store.read_artifact(key, recovery_hint)
    except KeyError:
        raise EnnsError(
            f"The store no longer holds the table of {run_spec.cohort}. {recovery_hint}"
        ) from None
    with tempfile.TemporaryDirectory(prefix="enns-table-") as directory_name:
        directory = Path(directory_name)
        (directory / TABLE_FILE).write_bytes(artifact.read_file(TABLE_FILE))
        checksums = {str(directory / path): checksum for path, checksum in run_spec.checksums.items()}
        yield replace(run_spec, directory=directory, checksums=checksums)


def _build_table_key(cohort: str, checksum: str) -> str:
    # `enns prune` removes it like a superseded matrix.
    return f"{layout.build_matrices_key(cohort)}/table-{checksum}"


def _serialize_table(table: object) -> tuple[bytes, str]:
    """Return ``table`` as Parquet, and the name of its first column, which holds the index."""
    import pandas as pd

    from ..registry.store.serialization import to_parquet

    if not isinstance(table, pd.DataFrame):
        raise EnnsError(
            f"The upstream asset must load as a pandas DataFrame, not as {type(table).__name__}. If it is "
            "partitioned, pass its partitions_def to build_enns_definitions."
        )
    frame = table.rename(columns=str)
    if not frame.columns.is_unique:
        name = frame.columns[frame.columns.duplicated()][0]
        raise EnnsError(f"The upstream table has several columns named {name!r}. Make the names unique.")
    id_column = _choose_id_column(frame)
    ids = [" ".join(map(str, key)) if isinstance(key, tuple) else key for key in frame.index]
    frame = frame.drop(columns=id_column, errors="ignore").reset_index(drop=True)
    # Parquet cannot hold a column of mixed types. The reader parses numbers from text.
    frame = frame.astype(dict.fromkeys(frame.columns[frame.dtypes == "object"], "str"))
    id_frame = pd.DataFrame({id_column: pd.Series(ids, dtype=object).astype("str")})
    return to_parquet(pd.concat([id_frame, frame], axis="columns")), id_column


def _choose_id_column(frame: pd.DataFrame) -> str:
    """Return the index's name, unless it has none or a column of that name holds other values."""
    name = DEFAULT_ID_COLUMN if frame.index.name is None else str(frame.index.name)
    while name in frame.columns and frame[name].tolist() != frame.index.tolist():
        name += "_id"
    return name
