"""The gradient by which deep neural pursuit (DNP) chooses the next input of a network."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..config.method import LearningSettings
from ..outcomes.datafit import Datafit
from .module import NetworkEnsemble

INITIAL_HIDDEN_BIAS = 0.1


def activate_hidden_units(network: NetworkEnsemble) -> None:
    """Set positive hidden biases. With zero inputs and biases, no gradient would pass a ReLU."""
    for bias in network.layers.biases[:-1]:
        bias.fill_(INITIAL_HIDDEN_BIAS)


def draw_dropout_multipliers(
    network: NetworkEnsemble, generators: Sequence[np.random.Generator], dropout_rate: float
) -> list[Tensor]:
    """Draw one multiplier for each member and hidden unit, which all rows share."""
    hidden_sizes = network.shape.hidden
    keep_mask = np.stack([rng.random(sum(hidden_sizes)) >= dropout_rate for rng in generators])
    multipliers = network.values.new_tensor(keep_mask / (1 - dropout_rate))
    return list(multipliers[:, :, None].split(hidden_sizes, dim=1))


@torch.enable_grad()
def compute_first_layer_delta(
    network: NetworkEnsemble,
    inputs: Tensor,
    datafit: Datafit,
    row_weights: Tensor,
    generators: Sequence[np.random.Generator],
    settings: LearningSettings,
) -> Tensor:
    """Return the gradient of the mean loss by the first layer's pre-activations, averaged over dropouts.

    Its shape is (n_members, n_units, n_rows). Its product with a feature is the gradient by that feature's
    input weights.
    """
    weights = row_weights / (row_weights.sum(1, keepdim=True) * settings.n_dropouts)
    probe = inputs.new_zeros(network.n_members, network.shape.hidden[0], datafit.n_rows).requires_grad_()
    delta = torch.zeros_like(probe)
    for _ in range(settings.n_dropouts):
        dropout = draw_dropout_multipliers(network, generators, settings.resolved_dropout_rate)
        losses = datafit.compute_row_losses(network.forward(inputs, dropout, probe), row_weights)
        delta += torch.autograd.grad((losses * weights).sum(), probe)[0]
    return delta
