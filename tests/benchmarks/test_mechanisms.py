"""Check that the ablation patches take effect. An ineffective patch would report a change of zero."""

from functools import cache

import numpy as np
import pytest

from benchmarks.mechanisms import MECHANISMS
from benchmarks.selector import fit_selector
from enns_pipeline import SparseNetRegressor
from enns_pipeline.config import ComputeSettings, SelectionSettings
from enns_pipeline.outcomes import parse_outcome
from enns_pipeline.selection.problem import SelectionProblem
from enns_pipeline.selection.screening.stepwise import StepwiseScreener

RNG = np.random.default_rng(0)
X = RNG.normal(size=(200, 30))
Y = X[:, 0] + X[:, 1] * X[:, 2] + 0.3 * RNG.normal(size=200)


def make_screener():
    return StepwiseScreener(
        SelectionProblem.from_data(X, parse_outcome(Y), SelectionSettings(), compute=ComputeSettings())
    )


@cache
def count_score_tests():
    return len(make_screener().score_features([0, 1])[0].minus_log_p_by_test)


@pytest.mark.parametrize(
    ("name", "n_removed"), [("partnered test", 1), ("product tests", 5), ("shape tests", 3)]
)
def test_disable_removes_score_tests(name, n_removed):
    n_tests = count_score_tests()
    with MECHANISMS[name].disable():
        assert len(make_screener().score_features([0, 1])[0].minus_log_p_by_test) == n_tests - n_removed


@pytest.mark.parametrize(
    ("name", "is_active"),
    [
        ("screening's hidden layers", lambda screening: screening.has_network_gain),
        ("pair scan", lambda screening: screening.pairs_searched),
    ],
)
def test_disable_restores_screening_component_on_exit(name, is_active):
    with MECHANISMS[name].disable():
        assert not is_active(make_screener().run())
    assert is_active(make_screener().run())


def test_disable_tanh_term_and_bootstraps_leaves_posterior_reference():
    with MECHANISMS["tanh term"].disable(), MECHANISMS["bootstraps in the reference"].disable():
        weights = fit_selector(X, Y).selection_.reference.weights
    assert weights == pytest.approx({"posterior": 1, "bootstraps": 0, "tanh": 0}, abs=1e-6)


def test_disable_hidden_layers_gives_linear_model():
    with MECHANISMS["final hidden layers"].disable():
        assert SparseNetRegressor().fit(X[:, :3], Y).linear_
