"""State for torch's functional optimizers.

The classes of ``torch.optim`` import the compiler on first use, which takes longer than a typical fit.
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor
from torch.optim.adagrad import adagrad
from torch.optim.adam import adam

EPSILON = 1e-8


class Optimizer(ABC):
    """Base class of optimizers that update one tensor in place, with a step size for each entry."""

    def __init__(self, values: Tensor, learning_rate: float) -> None:
        self.values = values
        self.learning_rate = learning_rate
        self._squares = torch.zeros_like(values)

    @abstractmethod
    def step(self, gradient: Tensor) -> None:
        """Update ``values``."""

    @abstractmethod
    def compute_step_sizes(self) -> Tensor:
        """Return the step sizes of the last update, which scale the thresholds of a proximal step."""


class Adam(Optimizer):
    """Adam. The default ``betas`` suit runs of a few hundred steps."""

    def __init__(
        self, values: Tensor, learning_rate: float, betas: tuple[float, float] = (0.9, 0.99)
    ) -> None:
        super().__init__(values, learning_rate)
        self._betas = betas
        self._momentum = torch.zeros_like(values)
        self._step_count = values.new_zeros(())

    def step(self, gradient: Tensor) -> None:
        adam(
            [self.values],
            [gradient],
            [self._momentum],
            [self._squares],
            [],
            [self._step_count],
            fused=True,
            amsgrad=False,
            beta1=self._betas[0],
            beta2=self._betas[1],
            lr=self.learning_rate,
            weight_decay=0,
            eps=EPSILON,
            maximize=False,
        )

    def select_columns(self, values: Tensor, columns: Tensor) -> None:
        """Continue with ``values``, which is a copy of the ``columns`` of the current values."""
        self.values = values
        self._momentum = self._momentum[:, columns]
        self._squares = self._squares[:, columns]

    def compute_step_sizes(self) -> Tensor:
        bias_correction = (1 - self._betas[1] ** self._step_count).sqrt()
        return self._squares.add(EPSILON**2).rsqrt_().mul_(self.learning_rate * bias_correction)


class Adagrad(Optimizer):
    """Adagrad without decay."""

    def __init__(self, values: Tensor, learning_rate: float) -> None:
        super().__init__(values, learning_rate)
        self._step_count = torch.zeros((), device="cpu")

    def step(self, gradient: Tensor) -> None:
        adagrad(
            [self.values],
            [gradient],
            [self._squares],
            [self._step_count],
            foreach=False,
            lr=self.learning_rate,
            weight_decay=0,
            lr_decay=0,
            eps=EPSILON,
            maximize=False,
        )

    def compute_step_sizes(self) -> Tensor:
        return self._squares.add(EPSILON**2).rsqrt_().mul_(self.learning_rate)
