"""Patches that disable individual mechanisms of the default method, which has no such options."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any
from unittest.mock import patch

import numpy as np

from enns_pipeline.nn.stacking import NetworkStacker
from enns_pipeline.selection import adaptive, reference
from enns_pipeline.selection.hyperparameters import HYPERPARAMETERS
from enns_pipeline.selection.posterior.signals import SignalResult
from enns_pipeline.selection.result import Signal
from enns_pipeline.selection.screening import feature_tester, networks, score_tests, stepwise

type Patch = Callable[[], AbstractContextManager[Any]]


def _override_hyperparameters(**constants: Any) -> Patch:
    @contextmanager
    def apply_patch() -> Iterator[None]:
        # The instance is frozen and imported by name, so its fields are replaced in place.
        original_values = {name: getattr(HYPERPARAMETERS, name) for name in constants}
        vars(HYPERPARAMETERS).update(constants)
        try:
            yield
        finally:
            vars(HYPERPARAMETERS).update(original_values)

    return apply_patch


def _wrap_attribute(owner: Any, name: str, wrapper: Callable[..., Any]) -> Patch:
    """Return a patch that replaces ``owner.name`` with ``wrapper(original, *arguments)``."""
    original = getattr(owner, name)
    return lambda: patch.object(owner, name, lambda *arguments: wrapper(original, *arguments))


def _disable_test(kind: str, alpha_fraction: float) -> Patch:
    """Return a patch that removes the tests of ``kind`` and reallocates their ``alpha_fraction``."""

    def build_remaining_tests(build_tests: Any, directions: Any) -> list[Any]:
        tests = [test for test in build_tests(directions) if test.kind != kind]
        return [replace(test, alpha_fraction=test.alpha_fraction / (1 - alpha_fraction)) for test in tests]

    return _wrap_attribute(score_tests, "build_score_tests", build_remaining_tests)


def _disable_linear_test() -> AbstractContextManager[Any]:
    """Exclude the linear test from selection. It still determines which effects are nonlinear."""

    def compute_nonlinear_minus_log_p(result: feature_tester.ScoreTestResult) -> np.ndarray:
        best = result.minus_log_p_by_test[1:].max(0, initial=-np.inf) - np.log1p(
            -HYPERPARAMETERS.linear_alpha_fraction
        )
        return np.maximum(best, 0) * (result.tolerance > HYPERPARAMETERS.min_tolerance)

    return patch.object(
        feature_tester.ScoreTestResult, "individual_minus_log_p", property(compute_nonlinear_minus_log_p)
    )


def _initialize_linear_network(initialize_network: Any, *arguments: Any) -> Any:
    """Zero the hidden layers. ReLU units with zero weights get no gradient and stay zero."""
    network = initialize_network(*arguments)
    for tensor in (*network.layers.weights, *network.layers.biases[:-1]):
        tensor.zero_()
    return network


class _EmptyPairSearch:
    n_searched = 0

    def find_significant_pairs(self, *_: Any) -> list[Any]:
        return []


def _find_screening_signals(_: Any, problem: Any, screening: Any, posterior: Any) -> SignalResult:
    """Return a singleton signal for each feature that passes the screening's Benjamini-Hochberg test."""
    q_value = np.ones(problem.features.n_features)
    q_value[screening.significant] = problem.settings.fdr
    return SignalResult([Signal([feature]) for feature in screening.significant], q_value)


def _disable_component(name: str) -> Patch:
    """Return a patch that gives the reference model's component ``name`` a stacking weight of zero.

    The reference stacks two linear fits, and then stacks the result with the tanh term.
    """

    def fit_weights(
        original: Any, held_out: Any, response: Any, n_units: int, prior_weights: Any
    ) -> np.ndarray:
        with_tanh = prior_weights[0] != prior_weights[1]
        if with_tanh != (name == "tanh"):
            return original(held_out, response, n_units, prior_weights)
        return np.array([0.0, 1.0] if name == "posterior" else [1.0, 0.0])

    return _wrap_attribute(reference, "fit_stacking_weights", fit_weights)


def _keep_ranking(_: Any, search: Any, ranking: list[int], *tier_sizes: int) -> list[int]:
    return ranking


@dataclass(frozen=True)
class Mechanism:
    measures: tuple[str, ...]
    """Names of the ablation measures that the mechanism can affect."""
    patches: tuple[Patch, ...]

    @contextmanager
    def disable(self) -> Iterator[None]:
        with ExitStack() as stack:
            for create_patch in self.patches:
                stack.enter_context(create_patch())
            yield


SELECTION = ("recovery", "calibration", "signals", "cohorts")
REFERENCE = ("cohorts",)

MECHANISMS = {
    "linear test": Mechanism(SELECTION, (_disable_linear_test,)),
    "partnered test": Mechanism(
        SELECTION, (_disable_test("interaction", HYPERPARAMETERS.interaction_alpha_fraction),)
    ),
    "product tests": Mechanism(
        SELECTION, (_disable_test("product", HYPERPARAMETERS.product_alpha_fraction),)
    ),
    "shape tests": Mechanism(
        SELECTION,
        (_disable_test("shape", sum(dict(HYPERPARAMETERS.shape_alpha_fractions).values())),),
    ),
    "screening's hidden layers": Mechanism(
        (*SELECTION, "prediction"),
        (_wrap_attribute(networks.CrossFittedNetworks, "_initialize_network", _initialize_linear_network),),
    ),
    "trials": Mechanism(SELECTION, (_override_hyperparameters(max_provisional_stages=0),)),
    "pair scan": Mechanism(
        SELECTION, (_wrap_attribute(stepwise, "PairSearch", lambda *_: _EmptyPairSearch()),)
    ),
    "sampler": Mechanism(SELECTION, (_wrap_attribute(adaptive, "find_signals", _find_screening_signals),)),
    "sampler's dense term": Mechanism(SELECTION, (_override_hyperparameters(dense_variance_ratios=(0.0,)),)),
    "networks' vote": Mechanism(
        ("recovery", "cohorts", "prediction"),
        (_wrap_attribute(adaptive.AdaptiveSearch, "_reorder_by_network_vote", _keep_ranking),),
    ),
    "posterior in the reference": Mechanism(REFERENCE, (_disable_component("posterior"),)),
    "bootstraps in the reference": Mechanism(REFERENCE, (_disable_component("bootstraps"),)),
    "tanh term": Mechanism(REFERENCE, (_disable_component("tanh"),)),
    "final hidden layers": Mechanism(
        ("cohorts", "prediction"),
        (
            _wrap_attribute(
                NetworkStacker, "stack_with", lambda _, stacker, linear_model, variants: linear_model
            ),
        ),
    ),
}
