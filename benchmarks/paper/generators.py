"""The paper's simulated data. Details that it omits follow the authors' scripts.

These are at github.com/KaixuYang/ENNS, and their ``simulation.py`` also at github.com/KaixuYang/DeepNet.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.special import expit

from enns_pipeline.simulate import TEACHER_LAYERS, Simulation, make_design_matrix

N_SAMPLES = 1000
N_FEATURES = 10_000
NEW_SAMPLES = 500
# From the authors' scripts. The next-pick experiment adds noise, also to that of the network's generator.
NETWORK_NOISE_VARIANCE = 1.0
NEXT_PICK_NOISE_VARIANCE = 9.0
RECOVERY_IMBALANCE = 0.08
NEXT_PICK_IMBALANCE = 0.4


@dataclass(frozen=True)
class SimulationDesign:
    task: str
    s: int
    structure: str = "network"
    weight_mean: float = 0.0
    weight_variance: float = 1.0
    rho: float = 0.0
    imbalance: float = RECOVERY_IMBALANCE
    """Maximum difference between 0.5 and the fraction of positive labels."""
    added_noise_variance: float = 0.0

    def __str__(self) -> str:
        return "-".join(map(str, vars(self).values()))

    def simulate(self, seed: int, n: int = N_SAMPLES, p: int = N_FEATURES) -> Simulation:
        rng = np.random.default_rng(seed)
        X = make_design_matrix(rng, n, p, self.rho)
        true_features = rng.choice(p, self.s, replace=False)
        return Simulation(X, self._simulate_outcome(X[:, true_features], rng), true_features)

    def _simulate_outcome(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        signal = self.simulate_signal(x, rng)
        if self.task == "regression":
            noise_variance = self.added_noise_variance + NETWORK_NOISE_VARIANCE * (
                self.structure == "network"
            )
            return signal + noise_variance**0.5 * rng.standard_normal(len(x))
        if self.structure != "network":
            return (rng.random(len(x)) < expit(signal)).astype(int)
        # Most random networks give nearly all samples the same sign, and the authors reject those.
        while not self.is_balanced(signal):
            signal = self.simulate_signal(x, rng)
        return (signal > 0).astype(int)

    def is_balanced(self, signal: np.ndarray) -> bool:
        return abs(int((signal > 0).sum()) - len(signal) / 2) <= self.imbalance * len(signal)

    def simulate_signal(self, x: np.ndarray, rng: np.random.Generator | np.random.RandomState) -> np.ndarray:
        if self.structure == "linear":
            return x @ rng.standard_normal(self.s)
        if self.structure == "additive":
            return np.sin(x[:, 0]) + x[:, 1] + np.exp(x[:, 2]) + x[:, 3] ** 2 + np.log(x[:, 4] + 2) - 2
        signal = x @ rng.normal(self.weight_mean, self.weight_variance**0.5, (self.s, TEACHER_LAYERS[0]))
        for shape in pairwise(TEACHER_LAYERS):
            signal = np.maximum(signal, 0) @ rng.standard_normal(shape)
        return signal[:, 0]


def make_low_signal_design(task: str, s: int, rho: float = 0.0) -> SimulationDesign:
    """Return the design that the recovery, prediction and correlation experiments have in common."""
    return SimulationDesign(task, s, weight_variance=2.0 if task == "regression" else 1.0, rho=rho)
