"""Simulated problems with known true features, for tests and benchmarks.

Throughout, ``n`` is the number of samples, ``p`` the number of features and ``rho`` their pairwise
correlation.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

type Matrix = NDArray[np.float32]
type Vector = NDArray[np.float64]

TEACHER_LAYERS = (50, 30, 15, 10, 1)
LABEL_FLIP_FRACTION = 0.05


@dataclass(frozen=True)
class Simulation:
    """A design matrix ``X``, a response ``y`` and the column indices on which ``y`` depends."""

    X: Matrix
    y: NDArray
    true_features: NDArray[np.int64]

    def count_true_features(self, features: NDArray | list[int]) -> int:
        return int(np.isin(features, self.true_features).sum())


def make_design_matrix(rng: np.random.Generator, n: int, p: int, rho: float = 0.0) -> Matrix:
    """Draw from U(-1, 1), or if ``rho`` is nonzero from an equicorrelated normal clipped to [-1, 1]."""
    if rho == 0:
        X = rng.random((n, p), dtype=np.float32)
        X *= 2
        X -= 1
        return X
    X = rng.standard_normal((n, p), dtype=np.float32)
    X *= (1 - rho) ** 0.5
    X += rho**0.5 * rng.standard_normal((n, 1), dtype=np.float32)
    return np.clip(X, -1, 1, out=X)


def make_low_rank_matrix(rng: np.random.Generator, n: int, p: int, n_factors: int = 8) -> NDArray[np.float64]:
    """Draw a matrix in which ``n_factors`` latent factors explain most variance, as in gene expression."""
    loadings = rng.standard_normal((n_factors, p)) / np.arange(1, n_factors + 1)[:, None] ** 0.5
    return rng.standard_normal((n, n_factors)) @ loadings + 0.7 * rng.standard_normal((n, p))


def make_teacher_problem(
    seed: int,
    s: int = 5,
    *,
    classify: bool = False,
    n: int = 1000,
    p: int = 10_000,
    rho: float = 0.0,
    weight_mean: float = 0.0,
) -> Simulation:
    """Simulate the output of a random ReLU network on ``s`` true features.

    The response has standard normal noise. With ``classify``, the output is split at its median instead,
    and each label is flipped with probability ``LABEL_FLIP_FRACTION``.
    """
    rng = np.random.default_rng(seed)
    X = make_design_matrix(rng, n, p, rho)
    true_features = rng.choice(p, s, replace=False)
    signal = X[:, true_features] @ rng.normal(
        weight_mean, 1.0 if classify else 2**0.5, (s, TEACHER_LAYERS[0])
    )
    for shape in pairwise(TEACHER_LAYERS):
        signal = np.maximum(signal, 0) @ rng.standard_normal(shape)
    signal = signal[:, 0]
    if not classify:
        return Simulation(X, signal + rng.standard_normal(n), true_features)
    flipped = rng.random(n) < LABEL_FLIP_FRACTION
    return Simulation(X, ((signal > np.median(signal)) ^ flipped).astype(np.int64), true_features)


# Effect name -> (number of true features, mean response as a function of those features).
EFFECTS: dict[str, tuple[int, Callable[[Any], Vector]]] = {
    "null": (0, lambda x: np.zeros(x.shape[1])),
    "linear": (4, lambda x: x[0] - x[1] + 0.7 * x[2] + 0.5 * x[3]),
    "even": (4, lambda x: 2 * x[0] ** 2 + 2 * np.abs(x[1]) + np.cos(3 * x[2]) + x[3]),
    "xor": (4, lambda x: np.sign(x[0] * x[1]) + 2 * x[2] * x[3]),
    "threshold": (4, lambda x: 1.5 * (x[0] > 0.8) + (x[1] < -0.5) + (np.abs(x[2]) < 0.2) + (x[3] > 0)),
    "wave": (4, lambda x: np.sin(2 * np.pi * x[0]) + np.cos(3 * np.pi * x[1]) + np.sin(8 * x[2]) + x[3]),
    "gate": (4, lambda x: 2 * (x[0] > 0) * x[1] + 2 * np.where(x[2] > 0, x[3], -x[3])),
    "conditional": (
        4,
        lambda x: x[0] + 1.5 * x[0] * x[1] + 2.5 * x[0] * x[1] * x[2] + np.cos(4 * x[0]) * x[3],
    ),
}


def make_effect_problem(
    name: str, seed: int, *, n: int = 1000, p: int = 10_000, rho: float = 0.0
) -> Simulation:
    """Simulate the response ``EFFECTS[name]`` plus normal noise with standard deviation 0.5."""
    rng = np.random.default_rng(seed)
    true_feature_count, compute_response = EFFECTS[name]
    X = make_design_matrix(rng, n, p, rho)
    true_features = rng.choice(p, true_feature_count, replace=False)
    return Simulation(
        X, compute_response(X[:, true_features].T) + 0.5 * rng.standard_normal(n), true_features
    )


def make_near_duplicate_problem(
    seed: int, *, n: int = 1000, p: int = 10_000, n_duplicates: int = 8
) -> Simulation:
    """Simulate three true features, each with ``n_duplicates`` copies at r = 0.99.

    ``true_features`` has shape (3, n_duplicates + 1), with the originals in the first column.
    """
    rng = np.random.default_rng(seed)
    X = make_design_matrix(rng, n, p)
    true_features = rng.choice(p, (3, n_duplicates + 1), replace=False)
    for original, *duplicates in true_features:
        X[:, duplicates] = 0.99 * X[:, [original]] + (1 - 0.99**2) ** 0.5 * make_design_matrix(
            rng, n, n_duplicates
        )
    first, second, third = X[:, true_features[:, 0]].T
    return Simulation(
        X, first + np.sin(2 * second) + 2 * third**2 + 0.5 * rng.standard_normal(n), true_features
    )
