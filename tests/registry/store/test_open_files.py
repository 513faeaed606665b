"""Retries for Windows, which cannot rename, replace or sometimes read a file open in another process."""

import errno
from itertools import count
from pathlib import Path

import pytest
from fsspec.implementations.local import LocalFileSystem

from enns_pipeline.registry.store import local
from enns_pipeline.utils.exceptions import EnnsError


@pytest.fixture
def lock_files(monkeypatch):
    monkeypatch.setattr(local, "OPEN_FILES_ARE_LOCKED", True)
    monkeypatch.setattr(local, "RETRY_DELAYS_SECONDS", (0, 0, 0))

    def patch_method(method, attempts):
        owner = LocalFileSystem if method == "cat_file" else Path
        original, calls = getattr(owner, method), count(1)

        def raise_or_call(*arguments):
            if next(calls) % (attempts + 1):
                raise PermissionError(errno.EACCES, "Access is denied")
            return original(*arguments)

        monkeypatch.setattr(owner, method, raise_or_call)

    return patch_method


def test_temporarily_locked_file_is_retried(local_store, lock_files):
    for method in ("replace", "rename", "cat_file"):
        lock_files(method, attempts=2)
    local_store.write_json("a.json", "new")
    assert local_store.read_json("a.json") == "new"
    assert local_store.write_artifact("b", {"page": b"1"})
    local_store.remove("b")
    assert not local_store.exists("b")


def test_permanently_locked_file_is_reported_and_unchanged(local_store, lock_files):
    local_store.write_json("a.json", "old")
    lock_files("replace", attempts=99)
    with pytest.raises(EnnsError, match=r"a\.json: Access is denied; another program may have it open"):
        local_store.write_json("a.json", "new")
    assert local_store.read_json("a.json") == "old"
    assert not local_store.list_names(local.STAGING_DIRECTORY)
