"""Penalties on network weights, and their proximal steps."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from .module import NetworkEnsemble
from .optimizers import Optimizer


def soft_threshold(values: Tensor, threshold: Tensor) -> None:
    """Shrink ``values`` towards zero in place. Those within ``threshold`` of it become exactly zero."""
    values.sub_(values.clamp(-threshold, threshold))


@dataclass(frozen=True)
class Penalty:
    """Penalties on the mean loss. Each tensor has the shape of the ensemble's flat parameters."""

    ridge: Tensor | None = None
    proximal_l1: Tensor | None = None
    """Applied by soft-thresholding after each step, which gives exact zeros."""
    subgradient_l1: Tensor | None = None
    """Applied through the gradient, which gives no exact zeros."""
    percentiles: Sequence[float] = ()
    """Percentage of each leading layer's weights that soft-thresholding sets to zero after each step."""

    def add_to_gradient(self, network: NetworkEnsemble, gradient: Tensor) -> None:
        """Add the gradient of the terms that have no proximal step, in place."""
        if self.ridge is not None:
            gradient.addcmul_(self.ridge, network.values)
        if self.subgradient_l1 is not None:
            gradient.addcmul_(self.subgradient_l1, network.values.sign())

    def apply_proximal_step(self, network: NetworkEnsemble, optimizer: Optimizer) -> None:
        """Soft-threshold the weights after a step of ``optimizer``."""
        if self.proximal_l1 is not None:
            soft_threshold(network.values, optimizer.compute_step_sizes().mul_(self.proximal_l1))
        for depth, percentile in enumerate(self.percentiles):
            weight = network.layers.weights[depth]
            if zero_count := round(weight[0].numel() * percentile / 100):
                soft_threshold(weight, weight.abs().flatten(1).sort().values[:, zero_count - 1, None, None])


NO_PENALTY = Penalty()
