"""Shutdown of a server and all of its descendant processes."""

import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import FrameType

import psutil

TERMINATE_TIMEOUT_SECONDS = 10
RELAY_TIMEOUT_SECONDS = 1


@contextmanager
def terminate_children_on_exit() -> Iterator[None]:
    """Terminate all descendant processes when the block exits.

    The first SIGINT, SIGTERM or SIGHUP interrupts the block. A further signal kills the descendants at once.
    Output after the first signal is discarded: a terminal sends it to every descendant, and those that are
    starting, or that depend on another, log tracebacks.
    """
    descendants: set[psutil.Process] = set()
    interrupted = False
    muted = threading.Event()

    def handle_signal(signal_number: int, frame: FrameType | None) -> None:
        nonlocal interrupted
        muted.set()
        # Record them now: orphans are no longer listed as descendants.
        descendants.update(psutil.Process().children(recursive=True))
        if interrupted:
            _terminate_processes(descendants, timeout=0)
        else:
            interrupted = True
            raise KeyboardInterrupt

    # A shell starts a background job with SIGINT ignored. Children would inherit that, and Dagster stops
    # them with it. An ignored SIGHUP comes from nohup and is preserved.
    signal_numbers = [signal.SIGINT, signal.SIGTERM]
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:
        signal_numbers.append(signal.SIGHUP)
    previous_handlers = {
        signal_number: signal.signal(signal_number, handle_signal) for signal_number in signal_numbers
    }
    try:
        with _relay_output_until(muted), suppress(KeyboardInterrupt):
            yield
    finally:
        interrupted = True
        _terminate_processes(
            descendants | set(psutil.Process().children(recursive=True)), TERMINATE_TIMEOUT_SECONDS
        )
        for signal_number, handler in previous_handlers.items():
            signal.signal(signal_number, handler)


@contextmanager
def _relay_output_until(muted: threading.Event) -> Iterator[None]:
    """Pass standard output and error, which children inherit, through a pipe until ``muted`` is set."""
    streams = (sys.stdout, sys.stderr)
    original_descriptors = [os.dup(stream.fileno()) for stream in streams]
    read_descriptor, write_descriptor = os.pipe()

    def copy_lines() -> None:
        with open(read_descriptor, "rb") as pipe:  # noqa: PTH123
            for line in pipe:
                if not muted.is_set():
                    with suppress(OSError):  # The pipe must be drained even if the terminal has closed.
                        os.write(original_descriptors[-1], line)

    relay_thread = threading.Thread(target=copy_lines, daemon=True)
    relay_thread.start()
    for stream in streams:
        stream.flush()
        os.dup2(write_descriptor, stream.fileno())
    os.close(write_descriptor)
    try:
        yield
    finally:
        for stream, descriptor in zip(streams, original_descriptors, strict=True):
            stream.flush()
            os.dup2(descriptor, stream.fileno())
        if not muted.is_set():  # The pipe may still hold the error that ended the block.
            relay_thread.join(RELAY_TIMEOUT_SECONDS)


def _terminate_processes(processes: set[psutil.Process], timeout: float) -> None:
    for process in processes:
        with suppress(psutil.Error):
            process.terminate()
    for process in psutil.wait_procs(processes, timeout=timeout)[1]:
        with suppress(psutil.Error):
            process.kill()
