"""Device selection and thread limits on simulated hardware."""

import os
import threading
from functools import partial
from types import SimpleNamespace

import pytest
import torch
from joblib.externals.loky.backend import context as loky_context
from threadpoolctl import threadpool_info, threadpool_limits

from enns_pipeline import EnnsError
from enns_pipeline.config import ComputeSettings, SelectionSettings
from enns_pipeline.selection.problem import resolve_selection_device
from enns_pipeline.utils import devices
from enns_pipeline.utils.devices import limit_cpu_threads, resolve_device
from enns_pipeline.utils.parallel import (
    SCHEDULER_VARIABLES,
    get_cpu_count,
    get_default_thread_count,
    parallel_map,
)

LARGE_FLOP_COUNT = 1e16
NO_KERNEL = "CUDA error: no kernel image is available for execution on the device"


@pytest.fixture
def simulate_gpus(monkeypatch):
    def patch_torch(cuda=False, mps=False, failure=None):
        def make_ones(*shape, device):
            if failure:
                raise RuntimeError(f"{failure}\nCUDA kernel errors might be asynchronously reported")
            return torch.full(shape, 1.0)

        monkeypatch.setattr(torch.cuda, "is_available", lambda: cuda)
        monkeypatch.setattr(torch.backends.mps, "is_available", lambda: mps)
        monkeypatch.setattr(torch, "ones", make_ones)

    devices._detect_device.cache_clear()
    yield patch_torch
    devices._detect_device.cache_clear()


def test_auto_does_not_select_mps(simulate_gpus):
    simulate_gpus(mps=True)
    assert (resolve_device("auto", LARGE_FLOP_COUNT).type, resolve_device("mps").type) == ("cpu", "mps")


def test_auto_selects_working_gpu(simulate_gpus, caplog):
    simulate_gpus(cuda=True)
    assert (resolve_device("auto", LARGE_FLOP_COUNT).type, caplog.text) == ("cuda", "")


@pytest.mark.parametrize(
    ("shape", "settings", "expected"),
    [
        ((102, 5966), {}, "cpu"),
        ((1000, 10_000), {}, "cpu"),
        ((2000, 50_000), {}, "cuda"),
        ((102, 5966), {"method": "paper"}, "cpu"),
        ((1000, 10_000), {"method": "paper", "n_bootstraps": 100, "n_features": 10}, "cuda"),
    ],
)
def test_auto_selects_gpu_only_for_large_selection(simulate_gpus, monkeypatch, shape, settings, expected):
    simulate_gpus(cuda=True)
    monkeypatch.setattr(devices, "get_cpu_count", lambda: 2)
    assert resolve_selection_device(*shape, SelectionSettings(**settings), ComputeSettings()).type == expected


def test_auto_skips_gpu_without_kernels_and_warns_once(simulate_gpus, caplog):
    simulate_gpus(cuda=True, failure=NO_KERNEL)
    assert [resolve_device("auto", LARGE_FLOP_COUNT).type for _ in range(2)] == ["cpu", "cpu"]
    assert caplog.text.count(f"({NO_KERNEL}), so the CPU is used") == 1
    with pytest.raises(EnnsError, match=f"'cuda' was asked for.*{NO_KERNEL}.*'auto' or 'cpu'"):
        resolve_device("cuda")


@pytest.fixture
def cgroup_root(tmp_path, monkeypatch):
    """Simulate a machine with 64 cores and no CPU limit, and return its cgroup directory."""

    def redirect_path(path):
        return tmp_path / os.path.relpath(path, "/sys/fs/cgroup")

    # loky hard-codes its cgroup paths, so its module gets an `os` and an `open` that redirect them.
    simulated_os = SimpleNamespace(
        cpu_count=lambda: 128,
        sched_getaffinity=lambda _: set(range(64)),
        environ={},
        path=SimpleNamespace(exists=lambda path: redirect_path(path).exists()),
    )
    monkeypatch.setattr(loky_context, "os", simulated_os)
    monkeypatch.setattr(loky_context, "open", lambda path: redirect_path(path).open(), raising=False)
    monkeypatch.setattr("enns_pipeline.utils.parallel.CGROUP_ROOT", tmp_path)
    monkeypatch.setattr("enns_pipeline.utils.parallel.PROCESS_CGROUP_FILE", tmp_path / "cgroup")
    for name in SCHEDULER_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    return tmp_path


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({}, 64),
        ({"SLURM_CPUS_PER_TASK": "4", "SLURM_CPUS_ON_NODE": "16"}, 4),
        ({"SLURM_CPUS_ON_NODE": "16"}, 16),
        ({"NCPUS": "3"}, 3),
        ({"PBS_NUM_PPN": "5"}, 5),
        ({"LSB_DJOB_NUMPROC": "128"}, 64),
        ({"LSB_DJOB_NUMPROC": "6"}, 6),
        ({"NSLOTS": "2"}, 2),
        ({"NSLOTS": "0", "NCPUS": "many"}, 64),
    ],
)
def test_cpu_count_respects_scheduler_allocation(cgroup_root, monkeypatch, variables, expected):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert get_cpu_count() == expected


@pytest.mark.parametrize(
    ("process_cgroup", "files", "expected"),
    [
        ("0::/", {"cpu.max": "250000 100000"}, 3),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/user/job", {"user/cpu.max": "50000 100000", "user/job/cpu.max": "max 100000"}, 1),
        ("3:cpu:/docker/a", {"cpu/cpu.cfs_quota_us": "200000", "cpu/cpu.cfs_period_us": "100000"}, 2),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
    ],
)
def test_cpu_count_respects_cgroup_quota(cgroup_root, process_cgroup, files, expected):
    for name, text in {"cgroup": process_cgroup, **files}.items():
        (cgroup_root / name).parent.mkdir(parents=True, exist_ok=True)
        (cgroup_root / name).write_text(f"{text}\n")
    assert get_cpu_count() == expected


def get_library_thread_counts():
    blas = max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")
    return torch.get_num_threads(), blas


@pytest.mark.parametrize(
    ("torch_threads", "allocated", "requested", "expected"),
    [(4, 2, None, 2), (2, 4, None, 2), (1, 4, None, 1), (2, 2, 3, 3)],
)
def test_limit_cpu_threads_respects_cpu_and_torch_limits_unless_overridden(
    cgroup_root, monkeypatch, request, torch_threads, allocated, requested, expected
):
    monkeypatch.setenv("NSLOTS", str(allocated))
    request.addfinalizer(partial(torch.set_num_threads, torch.get_num_threads()))
    torch.set_num_threads(torch_threads)
    barrier = threading.Barrier(expected, timeout=60)

    def record_thread(_):
        barrier.wait()
        return threading.get_ident(), get_library_thread_counts()

    with threadpool_limits(2, "blas"):
        with limit_cpu_threads(requested):
            records = set(parallel_map(record_thread, range(12)))
        assert get_library_thread_counts() == (torch_threads, 2)
    assert [thread_counts for _, thread_counts in records] == [(1, 1)] * expected


@pytest.mark.parametrize(
    ("omp_num_threads", "expected"), [("2", 2), ("128", 64), ("0", 64), ("4,2", 64), ("", 64)]
)
def test_default_thread_count_respects_omp_num_threads(cgroup_root, monkeypatch, omp_num_threads, expected):
    monkeypatch.setenv("OMP_NUM_THREADS", omp_num_threads)
    assert get_default_thread_count() == expected
