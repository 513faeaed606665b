"""The file operations that all storage back ends share, on fsspec."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping

from fsspec import AbstractFileSystem

MANIFEST = "manifest.json"


class Backend(ABC):
    """Files under slash-separated keys. Subclasses add the atomic commit, which fsspec does not provide."""

    error_types: tuple[type[Exception], ...]

    def __init__(self, url: str, filesystem: AbstractFileSystem, root_path: str) -> None:
        self.url = url
        self._filesystem = filesystem
        self._root_path = root_path.rstrip("/")

    def get_path(self, key: str) -> str:
        return f"{self.url}/{key}"

    def read(self, key: str) -> bytes:
        return self._filesystem.cat_file(self._resolve_key(key))

    def exists(self, key: str) -> bool:
        return self._filesystem.exists(self._resolve_key(key))

    def list_names(self, key: str) -> list[str]:
        directory = self._resolve_key(key)
        try:
            paths = [path.rstrip("/") for path in self._filesystem.ls(directory, detail=False)]
        except FileNotFoundError, NotADirectoryError:
            return []
        return [path.rpartition("/")[2] for path in paths if path != directory]

    def iter_file_stats(self, key: str) -> Iterator[tuple[int, float]]:
        """Yield the size and modification time of each file below ``key``."""
        for path, info in self._filesystem.find(self._resolve_key(key), detail=True).items():
            try:
                # S3 listings include the time, which saves one request per file.
                modified_time = info.get("LastModified") or self._filesystem.modified(path)
            except FileNotFoundError:  # Removed by another process since the listing.
                continue
            yield info["size"], modified_time.timestamp()

    @abstractmethod
    def has_artifact(self, key: str) -> bool:
        """Return whether an artifact was committed at ``key``."""

    @abstractmethod
    def write(self, key: str, data: bytes) -> None:
        """Create or replace one file atomically."""

    @abstractmethod
    def create_artifact(
        self, key: str, files: Mapping[str, bytes], build_manifest: Callable[[str], bytes]
    ) -> bool:
        """Commit ``files`` atomically, or return False if ``key`` exists.

        ``build_manifest`` encodes the manifest, given the subdirectory of ``key`` that holds the files.
        """

    @abstractmethod
    def remove(self, key: str) -> None:
        """Remove ``key`` recursively, without exposing a partial artifact. A missing key is ignored."""

    @abstractmethod
    def remove_stale_files(self) -> None:
        """Remove the temporary files of killed writers."""

    def _resolve_key(self, key: str) -> str:
        return f"{self._root_path}/{key}"
