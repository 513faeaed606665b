"""Common setup of the lasso and ridge baselines: standardization, inner folds and prediction."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..outcomes import Outcome
from ..outcomes.datafit import Datafit
from ..stats.scaling import Scaler
from ..utils.typing import FloatArray
from .penalty_paths import TunedFit

N_INNER_FOLDS = 5

type Tuner = Callable[[Tensor, Datafit, Tensor, Sequence[int]], TunedFit]


class LinearProblem:
    """Training data that is standardized once and shared by all linear models fitted on it."""

    def __init__(self, X: NDArray, outcome: Outcome, forced: Sequence[int] = (), seed: int = 0) -> None:
        self.outcome, self._forced = outcome, forced
        self._scaler = Scaler.fit(X)
        self.inputs = self.standardize(X)
        units = (outcome if outcome.n_units > 1 else replace(outcome, groups=None)).units
        self.held_out_mask = units.make_fold_masks(np.random.default_rng(seed), N_INNER_FOLDS)

    def standardize(self, X: NDArray) -> Tensor:
        """Return ``X`` standardized with the training statistics, as (features, rows)."""
        return torch.from_numpy(self._scaler.transform(X, np.float32))

    def fit(self, tuner: Tuner, device: torch.device | str = "cpu") -> LinearModel:
        """Fit a linear model whose penalty ``tuner`` selects on the inner folds."""
        datafit = Datafit(self.outcome)
        inputs = self.inputs
        # Keep the inputs on the host if they do not fit in device memory.
        with suppress(RuntimeError):
            inputs = inputs.to(device)
        return LinearModel(self, tuner(inputs, datafit, datafit.to_tensor(self.held_out_mask), self._forced))


@dataclass(frozen=True)
class LinearModel:
    """Fitted linear model with the ``LinearProblem`` that standardizes its inputs."""

    problem: LinearProblem
    tuned_fit: TunedFit

    def predict(self, X: NDArray) -> FloatArray:
        output = self.tuned_fit.coefficients @ self.problem.standardize(X) + self.tuned_fit.intercepts
        return self.problem.outcome.compute_predictions(
            output.double().numpy()[None], self.problem.outcome.scaling
        )
