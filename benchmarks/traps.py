"""Simulated designs in which a null feature appears to be associated with the outcome."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.random import Generator

N_FEATURES = 1000


@dataclass(frozen=True)
class Design:
    X: np.ndarray
    y: np.ndarray
    true_features: list[int]
    """Indices of the features that affect the mean, excluding forced features."""
    options: dict[str, Any] = field(default_factory=dict)
    """Keyword arguments for ``fit_selector``."""


def _draw_normal_matrix(rng: Generator, n_samples: int) -> np.ndarray:
    return rng.standard_normal((n_samples, N_FEATURES))


def _draw_correlated_matrix(rng: Generator, n_samples: int, n_causal: int, correlation: float) -> np.ndarray:
    """Draw a matrix in which ten null features have ``correlation`` with each of the first ``n_causal``."""
    X, correlated_columns = _draw_normal_matrix(rng, n_samples), slice(n_causal, n_causal + 10)
    X[:, correlated_columns] *= (1 - n_causal * correlation**2) ** 0.5
    X[:, correlated_columns] += correlation * X[:, :n_causal].sum(axis=1, keepdims=True)
    return X


def simulate_bystanders(rng: Generator) -> Design:
    X = _draw_correlated_matrix(rng, 1000, 1, 0.17)
    return Design(X, X[:, 0] + 0.5 * rng.standard_normal(len(X)), [0])


def simulate_bystanders_of_several(rng: Generator) -> Design:
    X = _draw_correlated_matrix(rng, 500, 4, 0.17)
    return Design(X, X[:, :4].sum(axis=1) + rng.standard_normal(len(X)), [0, 1, 2, 3])


def simulate_bystanders_in_classes(rng: Generator) -> Design:
    X = _draw_correlated_matrix(rng, 500, 2, 0.3)
    return Design(X, 2 * X[:, :2].sum(axis=1) + rng.logistic(size=len(X)) > 0, [0, 1])


def simulate_echo_of_a_square(rng: Generator) -> Design:
    X = rng.uniform(-1, 1, (300, N_FEATURES))
    X[:, 1] = X[:, 0] ** 2 + 0.3 * rng.standard_normal(len(X))
    return Design(X, 3 * X[:, 0] ** 2 + 0.5 * rng.standard_normal(len(X)), [0])


def simulate_nonlinear_forced_covariate(rng: Generator) -> Design:
    design = simulate_echo_of_a_square(rng)
    return Design(design.X, design.y + 0.5 * design.X[:, 2], [2], {"forced": [0]})


def simulate_sites(rng: Generator) -> Design:
    X, site = _draw_normal_matrix(rng, 200), np.arange(200) % 4
    X[site < 2, :3] += 2
    return Design(X, rng.random(len(X)) < np.where(site < 2, 0.8, 0.2), [], {"sites": site})


def simulate_mistyped_label(rng: Generator) -> Design:
    X = _draw_normal_matrix(rng, 120)
    y = 2 * X[:, 0] - X[:, 1] + 0.5 * rng.standard_normal(len(X))
    y[0] = 500
    return Design(X, y, [0, 1])


def simulate_unequal_variances(rng: Generator) -> Design:
    """Simulate heteroscedastic noise. Feature 2 affects only the variance, so it counts as a null feature."""
    X = _draw_normal_matrix(rng, 200)
    return Design(X, X[:, 0] - X[:, 1] + np.exp(0.7 * X[:, 2]) * rng.standard_normal(len(X)), [0, 1])


def simulate_heavy_tails(rng: Generator) -> Design:
    X = rng.standard_t(2.5, (200, N_FEATURES))
    return Design(X, X[:, 0] - X[:, 1] + rng.standard_t(2.5, len(X)), [0, 1])


def simulate_mostly_zero_features(rng: Generator) -> Design:
    X = rng.exponential(size=(200, N_FEATURES)) * (rng.random((200, N_FEATURES)) < 0.05)
    X[:, :2] = rng.exponential(size=(len(X), 2)) * (rng.random((len(X), 2)) < 0.3)
    return Design(X, 2 * (X[:, 0] - X[:, 1]) + rng.standard_t(3, len(X)), [0, 1])


def simulate_paired_samples(rng: Generator) -> Design:
    """Simulate two samples per patient, with strongly correlated features and noise."""
    patient = np.arange(200) // 2
    X = _draw_normal_matrix(rng, 100)[patient] + 0.5 * _draw_normal_matrix(rng, 200)
    noise = rng.standard_normal(100)[patient] + 0.3 * rng.standard_normal(200)
    return Design(X, X[:, 0] - X[:, 1] + noise, [0, 1], {"groups": patient})


TRAPS: dict[str, Callable[[Generator], Design]] = {
    trap.__name__.removeprefix("simulate_").replace("_", " "): trap
    for trap in (
        simulate_bystanders,
        simulate_echo_of_a_square,
        simulate_sites,
        simulate_mistyped_label,
        simulate_bystanders_of_several,
        simulate_bystanders_in_classes,
        simulate_nonlinear_forced_covariate,
        simulate_unequal_variances,
        simulate_heavy_tails,
        simulate_mostly_zero_features,
        simulate_paired_samples,
    )
}
