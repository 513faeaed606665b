"""Tests for caching and resuming a search through its records."""

import json

import numpy as np
import pytest

from enns_pipeline import EnnsError, ENNSSelector, simulate
from enns_pipeline.config import ComputeSettings, SelectionSettings
from enns_pipeline.outcomes import parse_outcome
from enns_pipeline.selection.factory import create_search
from enns_pipeline.selection.problem import SelectionProblem
from enns_pipeline.selection.result import SelectionResult

DATA = simulate.make_effect_problem("even", 1, n=150, p=120)
pytestmark = pytest.mark.usefixtures("short_dnp_stages")
METHODS = pytest.mark.parametrize("method", ["adaptive", "paper"])


class JsonRecordStore(dict):
    """Record store that round-trips records through JSON and logs the key of each write."""

    def __init__(self):
        self.written_keys = []

    def __setitem__(self, key, record):
        self.written_keys.append(key)
        super().__setitem__(key, json.loads(json.dumps(record, allow_nan=False)))


def build_search(method, records=None, memory_mb=256, **options):
    settings = SelectionSettings(**{"method": method, "n_features": 4, "n_bootstraps": 13, **options})
    problem = SelectionProblem.from_data(
        DATA.X,
        parse_outcome(DATA.y),
        settings,
        compute=ComputeSettings(memory_mb=memory_mb),
        fit_kernel=False,
    )
    return create_search(problem, records)


@METHODS
def test_chunked_search_matches_estimator(method):
    records = JsonRecordStore()
    while (round_index := build_search(method, records).find_next_round()) is not None:
        for chunk in ([12, 3], [7], range(13)):
            build_search(method, records).ensure_bootstraps(round_index, chunk)
    actual = build_search(method, records).run()

    expected = ENNSSelector(4, method=method, n_bootstraps=13).fit(DATA.X, DATA.y).selection_
    assert actual.to_record() == expected.to_record()
    assert len(records.written_keys) == len(set(records.written_keys))


@METHODS
def test_search_reuses_cached_bootstraps(method):
    records = JsonRecordStore()
    build_search(method, records).run()
    assert build_search(method, records, n_bootstraps=15).list_missing_bootstraps(0) == [13, 14]
    assert build_search(method, records, seed=1).list_missing_bootstraps(0) == list(range(13))


@METHODS
def test_selection_result_json_round_trip(method):
    selection = build_search(method).run()
    restored = SelectionResult.from_record(json.loads(json.dumps(selection.to_record(), allow_nan=False)))
    assert restored.to_record() == selection.to_record()
    np.testing.assert_array_equal(restored.q_value, selection.q_value)


def test_ensure_bootstraps_rejects_round_after_last():
    with pytest.raises(EnnsError, match="ended before round 2"):
        build_search("adaptive").ensure_bootstraps(1, [0])
