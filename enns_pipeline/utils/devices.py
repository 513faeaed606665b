"""Device selection, CPU thread limits, and blockwise computation within the device's memory."""

import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np
import torch
from threadpoolctl import ThreadpoolController
from torch import Tensor

from .exceptions import EnnsError
from .parallel import get_cpu_count, parallel_map, use_thread_pool

# A core needs several seconds for these operations, and CUDA about two seconds to initialize.
MIN_GPU_FLOPS_PER_CORE = 3e11

logger = logging.getLogger(__name__)


def resolve_device(name: str, flop_count: float = 0) -> torch.device:
    """Return the torch device for ``name``, or raise ``EnnsError`` if it is not usable.

    "auto" is a working CUDA GPU if the work of ``flop_count`` operations repays its initialization, or else
    the CPU. It never selects MPS, which lacks many kernels.
    """
    if name == "auto":
        return torch.device(
            _detect_device() if flop_count >= MIN_GPU_FLOPS_PER_CORE * get_cpu_count() else "cpu"
        )
    if name == "cpu":
        return torch.device(name)
    if not (torch.cuda if name == "cuda" else torch.backends.mps).is_available():
        problem = "finds none on this machine"
    elif failure := _probe_device(name):
        problem = f"cannot compute on it ({failure})"
    else:
        return torch.device(name)
    raise EnnsError(
        f"The device '{name}' was asked for, but torch {torch.__version__} {problem}. "
        "Set the device to 'auto' or 'cpu', or install a build of torch that supports it."
    )


@cache
def _detect_device() -> str:
    if not torch.cuda.is_available():
        return "cpu"
    if failure := _probe_device("cuda"):
        logger.warning(
            f"torch {torch.__version__} cannot compute on this machine's CUDA GPU ({failure}), so the CPU "
            "is used. To use the GPU, install a build of torch that supports it."
        )
        return "cpu"
    return "cuda"


def _probe_device(name: str) -> str | None:
    """Run a small computation on the device, and return the error message if it fails.

    ``is_available`` is also true for GPUs for which torch has no kernels.
    """
    try:
        with warnings.catch_warnings(action="ignore"):
            ones = torch.ones(2, 2, device=name)
            # Kernels fail asynchronously, so the result is copied to the host.
            (ones @ ones).relu().sum().item()
    except RuntimeError as error:
        return str(error).strip().partition("\n")[0] or type(error).__name__
    return None


@contextmanager
def limit_cpu_threads(thread_count: int | None) -> Iterator[None]:
    """Run blocks of work on ``thread_count`` threads, and limit torch and BLAS to one thread each.

    The default is torch's thread count, capped by the available cores. The pools of torch and BLAS would
    busy-wait against each other, and neither parallelizes NumPy's elementwise operations.
    """
    torch_thread_count = torch.get_num_threads()
    if torch_thread_count > 1:
        torch.set_num_threads(1)
    try:
        with (
            _get_blas_controller().limit(limits=1),
            use_thread_pool((thread_count or min(torch_thread_count, get_cpu_count())) - 1),
        ):
            yield
    finally:
        if torch_thread_count > 1:
            torch.set_num_threads(torch_thread_count)


@cache
def _get_blas_controller() -> ThreadpoolController:
    # SciPy bundles a second BLAS, which threadpoolctl detects only after it is loaded.
    import scipy.linalg  # noqa: F401

    return ThreadpoolController().select(user_api="blas")


def allocate_host_tensor(row_count: int, column_count: int, dtype: torch.dtype = torch.float32) -> Tensor:
    """Allocate an uninitialized CPU tensor through NumPy.

    Unlike torch, NumPy requests huge pages, which avoids most page faults in a large array.
    """
    return torch.from_numpy(np.empty((row_count, column_count * dtype.itemsize), np.uint8)).view(dtype)


def compute_gram_matrix(columns: Tensor) -> Tensor:
    """Return ``columns.T @ columns`` on the device of ``columns``."""
    if columns.device.type != "cpu":
        return columns.T @ columns
    # NumPy computes only half of a symmetric product.
    return torch.from_numpy(columns.numpy().T @ columns.numpy())


def map_blocks[T](
    item_count: int, block_size: int, function: Callable[[slice], T], device: torch.device | None = None
) -> list[T]:
    """Apply ``function`` to consecutive slices of ``range(item_count)``, and return the results in order.

    Blocks run in parallel on the CPU, and sequentially on any other ``device``.
    """
    block_size = max(block_size, 1)
    if device is not None and device.type != "cpu":
        return _map_with_memory_backoff(0, item_count, block_size, function)
    parts = parallel_map(
        lambda start: _map_with_memory_backoff(
            start, min(start + block_size, item_count), block_size, function
        ),
        range(0, item_count, block_size),
    )
    return [result for part in parts for result in part]


def _map_with_memory_backoff[T](
    start: int, end: int, block_size: int, function: Callable[[slice], T]
) -> list[T]:
    """Apply ``function`` to consecutive slices, halving ``block_size`` after each out-of-memory error."""
    results = []
    while start < end:
        stop = min(start + block_size, end)
        try:
            results.append(function(slice(start, stop)))
        except RuntimeError as error:
            # Only CUDA has a dedicated exception class. MPS and the CPU raise a plain RuntimeError.
            if "out of memory" not in str(error) and "can't allocate memory" not in str(error):
                raise
            if stop - start == 1:
                raise EnnsError(
                    "Out of memory at block_size=1. Free memory on the device, or set device='cpu'."
                ) from error
            block_size = (stop - start) // 2
        else:
            start = stop
    return results
