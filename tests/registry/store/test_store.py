import json
import re
import time
from concurrent.futures import ThreadPoolExecutor

import fsspec
import pytest

from enns_pipeline.registry.store import layout
from enns_pipeline.registry.store.checkpoints import CheckpointStore
from enns_pipeline.registry.store.core import ensure_home_directory, open_store
from enns_pipeline.registry.store.envelope import STORE_FORMAT_VERSION, CorruptArtifactError
from enns_pipeline.utils.exceptions import EnnsError


def replace_bytes(path, old, new):
    filesystem, stripped_path = fsspec.url_to_fs(path, use_listings_cache=False)
    data = filesystem.cat_file(stripped_path)
    assert old in data
    filesystem.pipe_file(stripped_path, data.replace(old, new))


def test_json_write_replace_list_and_remove(store):
    store.write_json("a/b.json", {"x": 1})
    store.write_json("a/b.json", {"x": [0.1, "é", None]})
    store.write_json("ab/c.json", 1)
    assert store.read_json("a/b.json") == {"x": [0.1, "é", None]}
    assert store.list_names("a") == ["b.json"]
    store.remove("a")
    store.remove("a")
    assert store.list_names("a") == []
    assert store.read_json("ab/c.json") == 1
    with pytest.raises(KeyError):
        store.read_json("a/b.json")


def test_concurrent_artifact_writes_have_one_complete_winner(store):
    def write(writer):
        return store.write_artifact("b", dict.fromkeys("xyz", b"%d" % writer), {"writer": writer})

    with ThreadPoolExecutor(4) as pool:
        wins = list(pool.map(write, range(4)))
    assert not write(9)
    artifact = store.read_artifact("b")
    assert wins == [writer == artifact.metadata["writer"] for writer in range(4)]
    assert {artifact.read_file(name) for name in "xyz"} == {b"%d" % artifact.metadata["writer"]}
    assert len(store.list_file_stats("b")) == 4


def test_corrupt_file_error_has_path_and_recovery_hint(store):
    store.write_artifact("b", {"weights": b"12345"})
    artifact = store.read_artifact("b", recovery_hint="Train again.")
    replace_bytes(artifact.get_path("weights"), b"3", b"0")
    message = f"{artifact.get_path('weights')} is damaged: its checksum does not match. Train again."
    with pytest.raises(CorruptArtifactError, match=re.escape(message)):
        artifact.read_file("weights")


@pytest.mark.parametrize("missing_file", ["weights", "manifest.json"])
def test_missing_file_error_has_path(local_store, missing_file):
    local_store.write_artifact("b", {"weights": b"1"})
    local_store.remove(f"b/{missing_file}")
    with pytest.raises(CorruptArtifactError, match=f"{missing_file} is damaged: it is missing"):
        local_store.read_artifact("b").verify_checksums()


def test_ensure_artifact_rebuilds_only_if_corrupt(store, caplog):
    path = store.ensure_artifact("b", lambda: ({"page": b"first"}, {})).get_path("page")
    assert store.ensure_artifact("b", lambda: ({"page": b"second"}, {})).read_file("page") == b"first"
    replace_bytes(path, b"first", b"fir")
    assert store.ensure_artifact("b", lambda: ({"page": b"third"}, {})).read_file("page") == b"third"
    assert f"{path} is damaged" in caplog.text


@pytest.mark.parametrize("replacement", [(b"[7]", b"[8]"), (b"[7]}}", b"[")], ids=["changed", "truncated"])
def test_corrupt_checkpoint_is_logged_and_rewritable(store, caplog, replacement):
    CheckpointStore(store, "c", "data", "code")["round/0"] = {"selected": [7]}
    path = store.get_path(f"{layout.build_records_key('c')}/data/code/round/0.json")
    replace_bytes(path, *replacement)
    checkpoints = CheckpointStore(store, "c", "data", "code")
    assert "round/0" not in checkpoints
    assert f"{path} is damaged" in caplog.text
    checkpoints["round/0"] = {"selected": [7]}
    assert checkpoints["round/0"] == {"selected": [7]}


@pytest.mark.parametrize("scope", [("d", "data", "code"), ("c", "new", "code"), ("c", "data", "new")])
def test_checkpoints_are_scoped_by_cohort_data_and_code(local_store, scope):
    CheckpointStore(local_store, "c", "data", "code")["k"] = {}
    assert "k" in CheckpointStore(local_store, "c", "data", "code")
    assert "k" not in CheckpointStore(local_store, *scope)


def test_open_store_rejects_newer_format(store):
    replace_bytes(store.get_path("format.json"), b"%d" % STORE_FORMAT_VERSION, b"99")
    with pytest.raises(EnnsError, match=r"newer enns-pipeline, in store format 99.*Upgrade"):
        open_store(store.url)


def test_ensure_artifact_rejects_and_keeps_newer_format(local_store):
    local_store.write_artifact("b", {"page": b"new"})
    replace_bytes(
        local_store.get_path("b/manifest.json"), b'"format": %d' % STORE_FORMAT_VERSION, b'"format": 99'
    )
    with pytest.raises(EnnsError, match="newer enns-pipeline"):
        local_store.ensure_artifact("b", lambda: ({"page": b"old"}, {}))
    assert local_store.read_bytes("b/page") == b"new"


@pytest.mark.parametrize("name", ["..", "../x", "/etc", "a/b", "a\\b", "", ".", "a\0b", "x" * 300])
def test_layout_rejects_invalid_cohort_name(name):
    with pytest.raises(EnnsError, match="cannot be a cohort's name"):
        layout.build_models_key(name)


@pytest.mark.parametrize("key", ["../x.json", "a/../../x.json", "a//x.json"])
def test_store_rejects_key_outside_root(local_store, tmp_path, key):
    with pytest.raises(EnnsError, match="could resolve to a path outside"):
        local_store.write_json(key, 1)
    assert not list(tmp_path.rglob("x.json"))


def test_open_store_creates_home_directory(tmp_path, monkeypatch):
    monkeypatch.delenv("ENNS_HOME")
    monkeypatch.setenv("HOME", str(tmp_path))
    open_store()
    assert json.loads((tmp_path / ".enns/store/format.json").read_text()) == {"format": STORE_FORMAT_VERSION}


def test_enns_store_overrides_home_directory(tmp_path, monkeypatch):
    monkeypatch.setenv("ENNS_STORE", str(tmp_path / "shared"))
    assert open_store().url == str(tmp_path / "shared")


def test_ensure_home_directory_reports_unwritable_path(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("ENNS_HOME", str(tmp_path / "file"))
    with pytest.raises(EnnsError, match="Set ENNS_HOME to a writable directory"):
        ensure_home_directory()


@pytest.mark.parametrize("scheme", ["nonsense", "sftp", "smb", "hdfs", "zip", "simplecache::memory"])
def test_open_store_rejects_unsupported_protocol(scheme, monkeypatch):
    monkeypatch.setattr(fsspec, "url_to_fs", lambda *_, **__: pytest.fail("it should not be opened"))
    with pytest.raises(EnnsError, match=f"Cannot keep a store on {scheme}://.*Mount it"):
        open_store(f"{scheme}:///x")


@pytest.mark.parametrize("scheme", ["file", "local"])
def test_local_url_opens_directory(scheme, tmp_path):
    assert open_store(f"{scheme}://{tmp_path.as_posix()}").write_artifact("a/b", {"page": b"1"})
    assert (tmp_path / "a/b/page").read_bytes() == b"1"


@pytest.mark.parametrize("protocol", ["oci", "oss", "memory"])
def test_backend_without_atomic_create_reads_artifacts_but_rejects_writes(protocol, local_store, monkeypatch):
    local_store.write_artifact("old", {"page": b"first"})
    # The local file system inherits fsspec's non-atomic pipe_file(mode="create").
    monkeypatch.setattr(fsspec, "url_to_fs", lambda *_, **__: (fsspec.filesystem("file"), local_store.url))
    store = open_store(f"{protocol}://bucket")
    with pytest.raises(EnnsError, match=f"{protocol}:// is not known to have atomic conditional writes.*s3"):
        store.write_artifact("new", {"page": b"second"})
    assert store.list_names("new") == []
    assert store.read_artifact("old").read_file("page") == b"first"


def test_listing_handles_glob_characters_files_and_missing_keys(store):
    store.write_json("a[1]/b.json", 1)
    store.write_json("a1/c.json", 22)
    assert store.list_names("a[1]") == ["b.json"]
    assert (
        store.list_names("a[1]/b.json") == store.list_names("absent") == store.list_file_stats("absent") == []
    )
    [(size, modified_time)] = store.list_file_stats("a[1]")
    assert size == len(store.read_bytes("a[1]/b.json"))
    assert modified_time == pytest.approx(time.time(), abs=600)


def test_open_store_reports_missing_bucket(bucket):
    with pytest.raises(EnnsError, match="Check that the store s3://absent/x exists"):
        open_store("s3://absent/x")


def test_interrupted_upload_is_invisible_and_removed_on_next_write(bucket):
    store = open_store(f"{bucket}/interrupted")
    store.write_json("b/0123456789ab/page", "uploaded without a manifest")
    assert not store.has_artifact("b")
    store.write_artifact("b", {"page": b"whole"})
    assert store.read_artifact("b").read_file("page") == b"whole"
    assert len(store.list_file_stats("b")) == 2
