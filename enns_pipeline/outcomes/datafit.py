"""An outcome's loss and target as device tensors, for the solvers and the networks."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from .base import Loss, Outcome


@dataclass(frozen=True, eq=False)
class Datafit:
    """Data-fit term of any outcome. Outputs have shape (fits, outputs, rows), row weights (fits, rows)."""

    outcome: Outcome
    device: torch.device | str = "cpu"

    @cached_property
    def loss(self) -> Loss:
        return self.outcome.loss

    @property
    def n_rows(self) -> int:
        return self.outcome.n_rows

    @cached_property
    def n_outputs(self) -> int:
        return self.outcome.n_outputs

    def to_tensor(self, values: ArrayLike) -> Tensor:
        return torch.tensor(np.asarray(values), dtype=torch.float32, device=self.device)

    @cached_property
    def host_sample_weight(self) -> NDArray[np.float32]:
        """Row weights of the loss, normalized to mean 1."""
        row_weights = self.outcome.row_weights
        weights = np.ones(self.n_rows) if row_weights is None else row_weights
        return (weights / weights.mean()).astype(np.float32)

    @cached_property
    def sample_weight(self) -> Tensor:
        return self.to_tensor(self.host_sample_weight)

    @cached_property
    def target(self) -> Tensor:
        return self.to_tensor(self.outcome.target)

    def profile_target(self, output: Tensor, row_weights: Tensor) -> Tensor:
        """Return the target of each fit, including the loss's nuisance parameter if it has one."""
        return self.loss.profile_target(output, self.target, row_weights)

    def compute_null_output(self, row_weights: Tensor) -> Tensor:
        """Return the intercept-only output for each row of ``row_weights``, as (fits, outputs, 1)."""
        means = row_weights @ self.target.T / row_weights.sum(1, keepdim=True)
        return self.loss.compute_null_output(means[:, :, None])

    def compute_gradient(self, output: Tensor, row_weights: Tensor, loss: Loss | None = None) -> Tensor:
        """Return the unweighted derivative of each row's loss, for fits trained with ``row_weights``."""
        return (loss or self.loss).compute_derivative(output, self.profile_target(output, row_weights))

    def compute_null_gradient(self) -> NDArray[np.float32]:
        """Return the gradient at the intercept-only fit as a host array of shape (outputs, rows)."""
        weights = self.sample_weight[None]
        return self.compute_gradient(self.compute_null_output(weights), weights)[0].cpu().numpy()

    def compute_row_losses(self, output: Tensor, row_weights: Tensor, loss: Loss | None = None) -> Tensor:
        """Return the loss of every row, including held-out rows, for fits trained with ``row_weights``."""
        return (loss or self.loss).compute_value(output, self.profile_target(output, row_weights))
