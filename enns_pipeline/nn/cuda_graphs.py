"""Replay of training steps as a CUDA graph. Launching their small kernels takes longer than running them."""

import threading
from collections.abc import Callable
from functools import cache

import torch


def repeat_in_cuda_graph(function: Callable[[], None], count: int) -> None:
    """Run ``function`` ``count`` times, all but the first as a replay of its kernels without Python.

    It must keep its state in CUDA tensors that it updates in place, and must not wait for the device.
    """
    graph = _get_recorder(torch.cuda.current_device()).run_and_capture(function)
    for _ in range(count - 1):
        graph.replay()


class _GraphRecorder:
    """The stream and the memory pool of one device's captures, which are made one at a time."""

    def __init__(self) -> None:
        self._stream = torch.cuda.Stream()
        self._lock = threading.Lock()
        # A pool lives as long as a graph uses it. Separate pools would each keep their memory reserved.
        self._last_graph: torch.cuda.CUDAGraph | None = None

    def run_and_capture(self, function: Callable[[], None]) -> torch.cuda.CUDAGraph:
        """Run ``function`` once, to allocate what a capture cannot, and return a graph of its kernels."""
        graph, caller_stream = torch.cuda.CUDAGraph(), torch.cuda.current_stream()
        with self._lock, torch.cuda.stream(self._stream):
            self._stream.wait_stream(caller_stream)
            function()
            # Unlike this call, torch.cuda.graph synchronizes the device and empties its memory cache.
            pool = None if self._last_graph is None else self._last_graph.pool()
            graph.capture_begin(pool=pool, capture_error_mode="thread_local")
            try:
                function()
            finally:
                graph.capture_end()
            caller_stream.wait_stream(self._stream)
            self._last_graph = graph
        return graph


@cache
def _get_recorder(device_index: int) -> _GraphRecorder:
    return _GraphRecorder()
