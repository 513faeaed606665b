"""``ENNS_HOME`` on a network file system, as on a cluster. The mount table is simulated."""

import errno
import os
from types import SimpleNamespace

import psutil
import pytest

from enns_pipeline.pipeline import local_disk, locks
from enns_pipeline.utils.exceptions import EnnsError


@pytest.fixture
def add_mount(tmp_path, monkeypatch):
    mounts = [SimpleNamespace(mountpoint=tmp_path.anchor, fstype="ext4")]
    monkeypatch.setattr(psutil, "disk_partitions", lambda all: mounts)
    return lambda directory, fstype: mounts.append(SimpleNamespace(mountpoint=str(directory), fstype=fstype))


@pytest.fixture
def scratch_directory(tmp_path, add_mount, monkeypatch):
    add_mount(tmp_path / "home", "nfs4")
    (tmp_path / "scratch").mkdir()
    monkeypatch.setattr(
        local_disk, "_iter_scratch_directories", lambda: [tmp_path / "absent", tmp_path / "scratch"]
    )
    return tmp_path / "scratch"


def read_databases(directory):
    return {path: path.read_bytes() for path in directory.rglob("*.db*")}


def test_network_detection_uses_innermost_mount_and_follows_symlinks(tmp_path, add_mount):
    for directory, fstype in (("users", "autofs"), ("users", "lustre"), ("users/disk", "xfs")):
        add_mount(tmp_path / directory, fstype)
    (tmp_path / "link").symlink_to(tmp_path / "users/ada")
    names = ("users/ada", "link", "users/disk/a", "users2")
    assert [name for name in names if local_disk.is_on_network_file_system(tmp_path / name)] == [
        "users/ada",
        "link",
    ]


def test_run_keeps_databases_on_local_disk_and_retains_history(trained_workspace, scratch_directory, caplog):
    expected_databases = read_databases(trained_workspace.home)
    assert trained_workspace.run("one")["report"].startswith(str(trained_workspace.home))
    assert expected_databases
    assert read_databases(trained_workspace.home) == expected_databases
    with trained_workspace.open_instance() as instance:
        assert [run.is_success for run in instance.get_runs()] == [True, True]
        assert instance.root_directory.startswith(str(scratch_directory))
    assert caplog.text.count("is on a network file system") == 1


def test_dagster_config_stays_in_home_and_can_set_storage(trained_workspace, scratch_directory):
    config_path = trained_workspace.home / "dagster/dagster.yaml"
    with trained_workspace.open_instance() as instance:
        assert instance.run_retries_enabled
    config_path.write_text("telemetry: {enabled: false}")
    with trained_workspace.open_instance() as instance:
        assert not instance.run_retries_enabled
    config_path.write_text(f"storage: {{sqlite: {{base_dir: '{trained_workspace.root / 'custom'}'}}}}")
    with trained_workspace.open_instance() as instance:
        assert instance.root_directory == str(config_path.parent)
    assert read_databases(trained_workspace.root / "custom")


def test_scratch_directory_must_be_private_and_local(workspace, scratch_directory, add_mount, monkeypatch):
    assert local_disk.get_local_home().stat().st_mode & 0o077 == 0
    with monkeypatch.context() as patch:
        patch.setattr(local_disk, "_get_user_id", lambda: os.getuid() + 1)
        with pytest.raises(EnnsError, match="Set TMPDIR"):
            local_disk.get_local_home()
    add_mount(scratch_directory, "gpfs")
    with pytest.raises(EnnsError, match="Set TMPDIR"):
        local_disk.get_local_home()


@pytest.mark.parametrize("error_number", [errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP])
@pytest.mark.filterwarnings("error")
def test_lock_falls_back_to_local_disk_if_unsupported(
    workspace, scratch_directory, monkeypatch, error_number
):
    fcntl = pytest.importorskip("fcntl")
    flock = fcntl.flock

    def flock_unless_in_home(descriptor, operation):
        file_stat = os.fstat(descriptor)
        if any(os.path.samestat(file_stat, path.stat()) for path in workspace.home.rglob("*")):
            raise OSError(error_number, os.strerror(error_number))
        flock(descriptor, operation)

    monkeypatch.setattr(fcntl, "flock", flock_unless_in_home)
    with locks.acquire_home_lock("catalog"):
        (lock_path,) = scratch_directory.rglob("catalog.lock")
        with lock_path.open() as lock_file, pytest.raises(BlockingIOError):
            flock(lock_file, fcntl.LOCK_EX | fcntl.LOCK_NB)
