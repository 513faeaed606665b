import numpy as np
import pytest

from benchmarks.paper.generators import SimulationDesign, make_low_signal_design
from benchmarks.paper.index_offset import apply_index_offset
from benchmarks.paper.published import PublishedResult


def test_compare_with_accounts_for_standard_error_and_direction():
    published = PublishedResult(8.0, 1.0)
    assert published.compare_with(np.full(3, 7.0)) == "undecided"
    assert published.compare_with(np.full(30, 7.9)) == "reproduced"
    assert published.compare_with(np.full(30, 7.0)) == "**short**"
    assert published.compare_with(np.full(30, 7.0), lower_is_better=True) == "better"


@pytest.mark.parametrize(
    "design",
    [make_low_signal_design("classification", 2), SimulationDesign("classification", 10, weight_mean=10)],
)
def test_simulate_respects_class_imbalance_limit(design):
    case_fractions = [design.simulate(seed, p=20).y.mean() for seed in range(10)]
    assert 0.42 <= min(case_fractions) <= max(case_fractions) <= 0.58


def test_index_offset_reports_accepted_column_as_its_neighbor():
    assert apply_index_offset([0, 2, 4, 7], np.array([2]), 10) == [0, 3, 4, 7]
