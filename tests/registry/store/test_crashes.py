import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from enns_pipeline.registry.store.core import open_store

OPEN_STORE_SCRIPT = """
import os, resource, signal, sys
from enns_pipeline.registry.store.core import open_store
store = open_store(sys.argv[1])
"""
WRITE_STATEMENTS = {
    "json": "store.write_json('data.json', 'x' * 100_000)",
    "artifact": "store.write_artifact('b', {'small': b'x', 'large': b'x' * 100_000})",
}
parametrize_writes = pytest.mark.parametrize("write", WRITE_STATEMENTS.values(), ids=WRITE_STATEMENTS)


def start_writer(store, *lines):
    command = [sys.executable, "-c", OPEN_STORE_SCRIPT + "\n".join(lines), store.url]
    return subprocess.Popen(command, stderr=subprocess.PIPE, text=True)


def suspend_during_write(store, write):
    writer = start_writer(store, "os.fsync = lambda _: os.kill(os.getpid(), signal.SIGSTOP)", write)
    os.waitpid(writer.pid, os.WUNTRACED)
    return writer


def list_file_names(store):
    return sorted(path.name for path in Path(store.url).rglob("*") if path.is_file())


@parametrize_writes
def test_staging_files_are_removed_only_after_writer_dies(local_store, write):
    local_store.write_json("data.json", "before")
    writer = suspend_during_write(local_store, write)
    try:
        assert len(list_file_names(open_store(local_store.url))) == 3
    finally:
        writer.send_signal(signal.SIGKILL)
        writer.communicate()
    assert list_file_names(open_store(local_store.url)) == ["data.json", "format.json"]
    assert local_store.read_json("data.json") == "before"


@parametrize_writes
def test_failed_write_reports_lack_of_space_and_cleans_up(local_store, write):
    local_store.write_json("data.json", "before")
    writer = start_writer(local_store, "resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))", write)
    assert "Free some space" in writer.communicate()[1]
    assert list_file_names(local_store) == ["data.json", "format.json"]
    assert local_store.read_json("data.json") == "before"


def test_staging_file_of_other_host_expires_by_age(local_store):
    staging_path = Path(local_store.url, ".staging", "elsewhere-999999999-0")
    staging_path.touch()
    open_store(local_store.url)
    assert staging_path.exists()
    os.utime(staging_path, (0, 0))
    open_store(local_store.url)
    assert not staging_path.exists()
