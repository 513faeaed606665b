import subprocess
import sys
import threading
import weakref

import numpy as np
import pytest

from enns_pipeline import ENNSRegressor, simulate
from enns_pipeline.utils.devices import limit_cpu_threads
from enns_pipeline.utils.parallel import parallel_map, submit_task, use_thread_pool

TIMEOUT_SECONDS = 60


def test_parallel_map_runs_concurrently_and_preserves_order():
    barrier = threading.Barrier(3, timeout=TIMEOUT_SECONDS)
    with use_thread_pool(2):
        assert parallel_map(lambda item: (barrier.wait(), item)[1], range(6)) == list(range(6))


def test_parallel_map_propagates_worker_error():
    barrier = threading.Barrier(2, timeout=TIMEOUT_SECONDS)

    def process_item(item):
        barrier.wait()
        if threading.current_thread() is not threading.main_thread():
            raise ValueError("from the worker")

    with use_thread_pool(1), pytest.raises(ValueError, match="from the worker"):
        parallel_map(process_item, range(2))


def test_caller_runs_queued_tasks_and_releases_their_references():
    started, released, values = threading.Event(), threading.Event(), np.arange(4)
    values_reference = weakref.ref(values)
    with use_thread_pool(1):
        get_result = submit_task(lambda: (started.set(), released.wait(TIMEOUT_SECONDS))[1])
        started.wait(TIMEOUT_SECONDS)
        assert parallel_map(values.item, range(4)) == [0, 1, 2, 3]
        assert submit_task(threading.current_thread)() is threading.main_thread()
        assert submit_task(values.sum)() == 6
        del values
        assert values_reference() is None
        released.set()
        assert get_result()


def test_nested_calls_complete_when_all_pool_threads_are_busy():
    def sum_row(row):
        return sum(submit_task(lambda: parallel_map(lambda column: row * column, range(4)))())

    with use_thread_pool(1):
        get_sums = submit_task(lambda: parallel_map(sum_row, range(5)))
        assert parallel_map(sum_row, range(5)) == get_sums() == [0, 6, 12, 18, 24]


def test_error_in_calling_thread_cancels_queued_items():
    started, released, processed_items = threading.Event(), threading.Event(), []

    def process_item(item):
        processed_items.append(item)
        raise ValueError("invalid item")

    with use_thread_pool(1):
        get_result = submit_task(lambda: (started.set(), released.wait(TIMEOUT_SECONDS))[1])
        started.wait(TIMEOUT_SECONDS)
        with pytest.raises(ValueError, match="invalid item"):
            parallel_map(process_item, range(4))
        released.set()
        assert get_result()
    assert processed_items == [0]


def test_cpu_count_keeps_multiprocessing_context_of_joblib():
    script = (
        "import joblib, multiprocessing; from enns_pipeline.utils.parallel import get_cpu_count; "
        "get_cpu_count(); print(type(multiprocessing.get_context('loky')).__module__)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).startswith("joblib.")


def test_fit_is_independent_of_thread_count():
    data = simulate.make_effect_problem("gate", 0, n=400, p=6000)
    fits = []
    for thread_count in (1, 3):
        with limit_cpu_threads(thread_count):
            model = ENNSRegressor(max_epochs=10).fit(data.X, data.y)
        fits.append([model.ranking_, model.q_values_, model.associations_["p_value"], model.predict(data.X)])
    for expected, actual in zip(*fits, strict=True):
        np.testing.assert_array_equal(expected, actual)
