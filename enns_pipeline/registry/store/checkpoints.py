"""Checkpoints of completed bootstraps and folds, from which a run resumes."""

from ...utils.typing import Record
from . import layout
from .core import Store, log_corrupt_artifact
from .envelope import CorruptArtifactError


class CheckpointStore:
    """The checkpoints of one cohort, data version and code version.

    A corrupt record counts as missing, so that it is recomputed.
    """

    def __init__(self, store: Store, cohort: str, data_version: str, code_version: str) -> None:
        self._store = store
        self._prefix = f"{layout.build_records_key(cohort)}/{data_version}/{code_version}"
        self._cache: dict[str, Record] = {}
        self.corrupt_paths: list[str] = []

    def __contains__(self, key: str, /) -> bool:
        try:
            self[key]
        except KeyError:
            return False
        return True

    def __getitem__(self, key: str, /) -> Record:
        if key not in self._cache:
            try:
                self._cache[key] = self._store.read_json(self._build_file_key(key))
            except CorruptArtifactError as error:
                if error.path not in self.corrupt_paths:
                    self.corrupt_paths.append(error.path)
                    log_corrupt_artifact(error)
                raise KeyError(key) from error
        return self._cache[key]

    def __setitem__(self, key: str, record: Record, /) -> None:
        self._cache.pop(key, None)
        self._store.write_json(self._build_file_key(key), record)

    def __delitem__(self, key: str, /) -> None:
        self._cache.pop(key, None)
        self._store.remove(self._build_file_key(key))

    def _build_file_key(self, key: str) -> str:
        return f"{self._prefix}/{key}.json"
