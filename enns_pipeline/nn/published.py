"""The paper's estimators of the final network, which have no linear path."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..config import NetworkSettings
from ..outcomes.datafit import Datafit
from .module import NetworkEnsemble
from .optimizers import Adagrad, Adam
from .penalties import NO_PENALTY, Penalty
from .pursuit import activate_hidden_units, compute_first_layer_delta
from .shape import Shape
from .training import Trainer, ValidationSet, train_with_early_stopping

# Each network validates on one fold. The paper holds out 7 of 56 and 11 of 81 training rows.
N_FOLDS = 8
# Candidates for l1_penalty, times the square root of the row count, as in the theory of the lasso.
L1_LEVELS = (0.003, 0.015, 0.06)
N_DROPOUT_BAGS = 50
# Adagrad's step sizes only decrease, so it starts with a larger learning rate than Adam.
ADAGRAD_RATE_FACTOR = 5


@dataclass(frozen=True)
class PublishedFit:
    network: NetworkEnsemble
    l1_penalty: float | None
    epochs: int


def fit_published_network(
    inputs: Tensor, datafit: Datafit, settings: NetworkSettings, rng: np.random.Generator
) -> PublishedFit:
    """Train the estimator ``settings.network`` on scaled ``inputs`` of shape (n_inputs, n_rows)."""
    n_networks = settings.resolved_networks
    masks = [datafit.outcome.units.make_fold_masks(rng, N_FOLDS) for _ in range(n_networks)]
    validation = ValidationSet(inputs, datafit, datafit.to_tensor(np.concatenate(masks)[:n_networks]))
    shape = Shape(len(inputs), settings.hidden_sizes, datafit.n_outputs)
    network = NetworkEnsemble.create_xavier(shape, rng.spawn(n_networks), inputs.device)
    network.layers.biases[-1].copy_(datafit.compute_null_output(validation.training_weights))
    if settings.network == "stagewise":
        return PublishedFit(network, None, _train_stagewise(network, validation, settings, rng))
    if settings.network == "l1_loss" or (settings.network == "l1" and settings.l1_penalty is not None):
        return _fit_l1_path(network, validation, settings)
    epochs = train_published_network(
        network, validation, settings, Penalty(percentiles=settings.layer_percentiles or ())
    )
    if settings.network == "dropout_bagging":
        network = _draw_dropout_bags(network, settings.resolved_dropout_rate, rng)
    return PublishedFit(network, None, epochs)


def train_published_network(
    network: NetworkEnsemble,
    validation: ValidationSet,
    settings: NetworkSettings,
    penalty: Penalty = NO_PENALTY,
) -> int:
    """Train ``network`` in place with Adam and early stopping, and return the number of epochs."""
    optimizer = Adam(network.values, settings.resolved_learning_rate)
    trainer = Trainer(
        network, validation.inputs, validation.datafit, validation.training_weights, optimizer, penalty
    )
    return train_with_early_stopping(
        trainer, validation, settings.max_epochs, settings.resolve_early_stopping_epochs()
    )


def _fit_l1_path(
    initial: NetworkEnsemble, validation: ValidationSet, settings: NetworkSettings
) -> PublishedFit:
    """Train a copy of ``initial`` for each l1 penalty, and return the one with the lowest validation loss."""
    datafit = validation.datafit
    penalties = [level / datafit.n_rows**0.5 for level in L1_LEVELS]
    if settings.l1_penalty is not None:
        penalties = [settings.l1_penalty]
    network = NetworkEnsemble(initial.shape, initial.values.repeat(len(penalties), 1))
    validation = ValidationSet(validation.inputs, datafit, validation.mask.repeat(len(penalties), 1))
    l1 = torch.zeros_like(network.values)
    for weight in network.split_layers(l1).weights:
        weight.copy_(datafit.to_tensor(penalties).repeat_interleave(initial.n_members)[:, None, None])
    penalty = Penalty(proximal_l1=l1) if settings.network == "l1" else Penalty(subgradient_l1=l1)
    epochs = train_published_network(network, validation, settings, penalty)
    losses = validation.compute_mean_losses(network).view(len(penalties), -1).mean(1)
    best_index = int(losses.nan_to_num(torch.inf).argmin())
    best = NetworkEnsemble(network.shape, network.values.chunk(len(penalties))[best_index])
    return PublishedFit(best, penalties[best_index], epochs)


def _train_stagewise(
    network: NetworkEnsemble, validation: ValidationSet, settings: NetworkSettings, rng: np.random.Generator
) -> int:
    """Admit the inputs one at a time in the order of their gradients, training with Adagrad after each."""
    activate_hidden_units(network)
    inputs, datafit, weights = validation.inputs, validation.datafit, validation.training_weights
    generators = rng.spawn(network.n_members)
    entered_mask = inputs.new_zeros(network.n_members, len(inputs), 1)
    optimizer = Adagrad(network.values, ADAGRAD_RATE_FACTOR * settings.resolved_learning_rate)
    epochs = 0
    for stage in range(1, len(inputs) + 1):
        delta = compute_first_layer_delta(
            network, inputs * entered_mask, datafit, weights, generators, settings
        )
        norms = torch.linalg.vector_norm(inputs @ delta.mT, settings.norm_order, dim=2, keepdim=True)
        entered_mask.scatter_(1, torch.where(entered_mask > 0, -1, norms).argmax(1, keepdim=True), 1)
        entered = inputs * entered_mask
        epochs += train_with_early_stopping(
            Trainer(network, entered, datafit, weights, optimizer),
            ValidationSet(entered, datafit, validation.mask),
            settings.max_epochs if stage == len(inputs) else max(settings.max_epochs // len(inputs), 1),
            settings.resolve_early_stopping_epochs(),
        )
    return epochs


def _draw_dropout_bags(
    network: NetworkEnsemble, dropout_rate: float, rng: np.random.Generator
) -> NetworkEnsemble:
    """Return copies in which random connections after the first layer are dropped, with the same mean."""
    bags = NetworkEnsemble(network.shape, network.values.repeat(-(-N_DROPOUT_BAGS // network.n_members), 1))
    for weight in bags.layers.weights[1:]:
        weight.mul_(weight.new_tensor((rng.random(weight.shape) >= dropout_rate) / (1 - dropout_rate)))
    return bags
