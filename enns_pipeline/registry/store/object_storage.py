"""Storage in an object store, such as S3. It has no rename, so a conditional write commits an artifact."""

import uuid
from collections.abc import Callable, Mapping
from contextlib import suppress

import fsspec

from ...utils.exceptions import EnnsError
from .backend import MANIFEST, Backend

# s3fs, gcsfs and adlfs send ``pipe_file(mode="create")`` as one conditional request. fsspec's default calls
# ``exists`` and then writes, so two concurrent writers can both succeed. No sequential probe detects that.
ATOMIC_CREATE_PROTOCOLS = ("s3", "s3a", "gs", "gcs", "az", "abfs", "abfss")
# Other protocols, such as SFTP and SMB, expose partially written files even to readers.
OBJECT_STORE_SCHEMES = (*ATOMIC_CREATE_PROTOCOLS, "oci", "oss", "memory")


class ObjectStorageBackend(Backend):
    # The client libraries have no common exception class.
    error_types = (Exception,)

    def __init__(self, url: str) -> None:
        self._protocol = url.partition("://")[0]
        if self._protocol not in OBJECT_STORE_SCHEMES:
            raise EnnsError(
                f"Cannot keep a store on {self._protocol}://, which is not an object store. Mount it and "
                "give the directory, or give a URL such as s3://BUCKET/PREFIX."
            )
        try:
            # Other machines write to the store, so cached listings would be stale.
            filesystem, root_path = fsspec.url_to_fs(url.rstrip("/"), use_listings_cache=False)
        except (ImportError, ValueError) as error:
            raise EnnsError(
                f"Cannot open the store {url}: {error}. Install its fsspec package; for s3://, "
                'install the extra with `pip install ".[s3]"` in the checkout.'
            ) from None
        super().__init__(url.rstrip("/"), filesystem, root_path)

    def has_artifact(self, key: str) -> bool:
        return self.exists(f"{key}/{MANIFEST}")

    def write(self, key: str, data: bytes) -> None:
        self._filesystem.pipe_file(self._resolve_key(key), data)

    def create_artifact(
        self, key: str, files: Mapping[str, bytes], build_manifest: Callable[[str], bytes]
    ) -> bool:
        """Upload to a unique subdirectory, then create the manifest that names it, unless one exists."""
        if self._protocol not in ATOMIC_CREATE_PROTOCOLS:
            raise EnnsError(
                f"Cannot write to the store {self.url}: {self._protocol}:// is not known to have atomic "
                "conditional writes, so concurrent runs could overwrite each other's models. Set ENNS_STORE "
                f"to a directory, or to a URL with one of the protocols {', '.join(ATOMIC_CREATE_PROTOCOLS)}."
            )
        subdirectory = uuid.uuid4().hex[:12]
        try:
            for name, data in files.items():
                self.write(f"{key}/{subdirectory}/{name}", data)
        except Exception:
            with suppress(Exception):
                self.remove(f"{key}/{subdirectory}")
            raise
        if not self._create_if_absent(f"{key}/{MANIFEST}", build_manifest(subdirectory)):
            self.remove(f"{key}/{subdirectory}")
            return False
        for stale_name in set(self.list_names(key)) - {subdirectory, MANIFEST}:
            self.remove(f"{key}/{stale_name}")
        return True

    def remove(self, key: str) -> None:
        # Manifests first. ``rm(recursive=True)`` would also interpret brackets in a name as a glob pattern.
        paths = self._filesystem.find(self._resolve_key(key))
        for path in sorted(paths, key=lambda path: not path.endswith(MANIFEST)):
            with suppress(FileNotFoundError):
                self._filesystem.rm_file(path)

    def remove_stale_files(self) -> None:
        """Do nothing: ``create_artifact`` removes the interrupted uploads under its key."""

    def _create_if_absent(self, key: str, data: bytes) -> bool:
        try:
            self._filesystem.pipe_file(self._resolve_key(key), data, mode="create")
        except OSError:
            if not self.exists(key):
                raise
            # A retried request conflicts with its own first attempt.
            return self.read(key) == data
        return True
