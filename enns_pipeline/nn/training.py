"""The training loop that all networks share, and early stopping around it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..outcomes.base import Loss
from ..outcomes.datafit import Datafit
from .cuda_graphs import repeat_in_cuda_graph
from .module import NetworkEnsemble
from .optimizers import Optimizer
from .penalties import NO_PENALTY, Penalty

BATCH_ROWS = 256
# Up to this total size, each member gets its own copy of the inputs, without its rows of weight zero.
MAX_GATHERED_VALUES = 2**24
# Fraction of the running average of the weights that remains after a step.
AVERAGE_DECAY = 0.95
# A running average changes slowly, so it is validated after the first whole epoch past this many steps.
MIN_STEPS_BETWEEN_VALIDATIONS = 8
# Minimum decrease of the validation loss that postpones early stopping, relative to the loss.
MIN_RELATIVE_GAIN = 2e-3
# Capturing an epoch in a CUDA graph costs as much as running a few.
MIN_CAPTURED_EPOCHS = 8


def count_batches(n_rows: int, batch_rows: int = BATCH_ROWS) -> int:
    """Return the number of steps in an epoch."""
    return -(-n_rows // batch_rows)


@dataclass
class Trainer:
    """Minimizes each member's weighted mean loss by minibatch steps with autograd.

    Every k-th row belongs to the same batch, so that a table sorted by its label needs no shuffling.
    """

    network: NetworkEnsemble
    inputs: Tensor
    """Shape (n_inputs, n_rows) or (n_members, n_inputs, n_rows)."""
    datafit: Datafit
    row_weights: Tensor
    """Shape (n_members, n_rows). A member does not train on its rows of weight zero."""
    optimizer: Optimizer
    penalty: Penalty = NO_PENALTY
    loss: Loss | None = None
    """Replaces the loss of ``datafit``."""
    input_noise: Iterator[Tensor] | None = None
    """Yields the noise that is added to each step's inputs, for at least ``batch_rows`` rows."""
    dropout: Iterator[Sequence[Tensor]] | None = None
    """Yields each step's multipliers for the hidden layers, for one row or at least ``batch_rows`` rows."""
    batch_rows: int = BATCH_ROWS

    def __post_init__(self) -> None:
        self.n_batches = count_batches(self.datafit.n_rows, self.batch_rows)
        self._batch_index = 0
        self._row_indices = self._find_weighted_rows()
        self._inputs = self._split_rows(self.inputs)
        self._targets = self._split_rows(self.datafit.target)
        self._weights = self._split_rows(
            (self.row_weights * (self.n_batches / self.row_weights.sum(1, keepdim=True)))[:, None]
        )

    def run_steps(self, step_count: int) -> None:
        """Update the networks ``step_count`` times, continuing with the next batch."""
        needs_host = self.input_noise is not None or self.dropout is not None or self.datafit.loss.is_profiled
        is_long = self._batch_index == 0 and step_count >= MIN_CAPTURED_EPOCHS * self.n_batches
        if self.inputs.is_cuda and is_long and not needs_host:
            epoch_count, step_count = divmod(step_count, self.n_batches)
            repeat_in_cuda_graph(lambda: self._run_eager_steps(self.n_batches), epoch_count)
        self._run_eager_steps(step_count)

    def _run_eager_steps(self, step_count: int) -> None:
        for _ in range(step_count):
            gradient = self._compute_gradient(self._batch_index)
            self.penalty.add_to_gradient(self.network, gradient)
            self.optimizer.step(gradient)
            self.penalty.apply_proximal_step(self.network, self.optimizer)
            self._batch_index = (self._batch_index + 1) % self.n_batches

    @torch.enable_grad()
    def _compute_gradient(self, batch_index: int) -> Tensor:
        loss = self.loss or self.datafit.loss
        if loss.is_profiled and batch_index == 0:
            target = self.datafit.profile_target(self.network.predict(self.inputs), self.row_weights)
            self._targets = self._split_rows(target)
        inputs = self._inputs[batch_index]
        n_rows = inputs.shape[-1]
        if self.input_noise is not None:
            inputs = inputs + next(self.input_noise)[..., :n_rows]
        dropout = None if self.dropout is None else [mask[..., :n_rows] for mask in next(self.dropout)]
        output = self.network.forward(inputs, dropout)
        # The losses have closed-form derivatives for the Newton solver, which are cheaper than their graphs.
        output_gradient = loss.compute_derivative(output.detach(), self._targets[batch_index])
        # Passing grad_outputs instead would import SymPy, which takes longer than a typical fit.
        surrogate_loss = (output * output_gradient.mul_(self._weights[batch_index])).sum()
        gradients = torch.autograd.grad(surrogate_loss, self.network.blocks)
        return torch.cat([gradient.flatten(1) for gradient in gradients], dim=1)

    def _find_weighted_rows(self) -> list[Tensor] | None:
        """Return each batch's row indices by member, or None if all members should share whole batches."""
        value_count = self.network.n_members * self.inputs.shape[-2] * self.datafit.n_rows
        # On a GPU a smaller batch is no faster.
        if not self.inputs.is_cpu or value_count > MAX_GATHERED_VALUES:
            return None
        has_weight = self.row_weights.numpy() > 0
        return [
            start + self.n_batches * _find_padded_indices(has_weight[:, start :: self.n_batches])
            for start in range(self.n_batches)
        ]

    def _split_rows(self, values: Tensor) -> list[Tensor]:
        if self._row_indices is None:
            return [values[..., start :: self.n_batches].contiguous() for start in range(self.n_batches)]
        return [_gather_rows(values, indices) for indices in self._row_indices]


def _find_padded_indices(mask: NDArray[np.bool_]) -> Tensor:
    """Return the column indices where each row of ``mask`` is set, padded with unset ones to one length."""
    return torch.from_numpy(np.argsort(~mask, axis=1, kind="stable")[:, : max(mask.sum(1).max(), 1)])


def _gather_rows(values: Tensor, indices: Tensor) -> Tensor:
    """Return each member's rows of ``values``, whose shape is ([n_members,] n_values, n_rows)."""
    return values.expand(len(indices), -1, -1).gather(2, indices[:, None].expand(-1, values.shape[-2], -1))


@dataclass(frozen=True)
class ValidationSet:
    """The rows that each member holds out."""

    inputs: Tensor
    datafit: Datafit
    mask: Tensor
    """Shape (n_members, n_rows): 1 for a held-out row, otherwise 0."""

    @property
    def training_weights(self) -> Tensor:
        return (1 - self.mask) * self.datafit.sample_weight

    def compute_mean_losses(self, network: NetworkEnsemble) -> Tensor:
        """Return each member's weighted mean loss on its held-out rows."""
        datafit = self.datafit
        if datafit.loss.is_profiled:
            losses = datafit.compute_row_losses(network.predict(self.inputs), self.training_weights)
            weights = self.mask * datafit.sample_weight
        else:
            inputs, target, weights = self._held_out_rows
            losses = datafit.loss.compute_value(network.predict(inputs), target)
        return (losses * weights).sum(1) / weights.sum(1)

    @cached_property
    def _held_out_rows(self) -> tuple[Tensor, Tensor, Tensor]:
        """Inputs, target and weights of each member's held-out rows, padded with rows of weight zero."""
        indices = _find_padded_indices(self.mask.cpu().numpy() > 0).to(self.mask.device)
        weights = (self.mask * self.datafit.sample_weight).gather(1, indices)
        return _gather_rows(self.inputs, indices), _gather_rows(self.datafit.target, indices), weights


def train_with_early_stopping(
    trainer: Trainer,
    validation: ValidationSet,
    max_epochs: int,
    early_stopping_epochs: int,
    group_size: int = 1,
    average_weights: bool = False,
) -> int:
    """Train until the validation loss stops decreasing, and restore the best weights.

    Consecutive groups of ``group_size`` members are validated by their mean loss. Training ends when the
    best group has not improved for ``early_stopping_epochs``. With ``average_weights``, a running average of
    the weights is validated and restored (Polyak and Juditsky 1992), which permits larger steps.

    Returns the number of epochs that were run.
    """
    network = trainer.network
    validated = type(network)(network.shape, network.values.clone()) if average_weights else network
    interval = -(-MIN_STEPS_BETWEEN_VALIDATIONS // trainer.n_batches) if average_weights else 1
    best_values = network.values.clone()
    best_losses = best_values.new_full((network.n_members // group_size,), torch.inf)
    loss_to_beat = best_values.new_full((), torch.inf)
    last_gain_epoch = best_values.new_zeros(())
    epoch = validation_count = 0
    stop_epoch = early_stopping_epochs
    while epoch < min(max_epochs, stop_epoch):
        epoch_count = min(interval, max_epochs - epoch)
        step_count = epoch_count * trainer.n_batches
        trainer.run_steps(step_count)
        epoch += epoch_count
        validation_count += 1
        if average_weights:
            # The average follows more closely at first, so that it forgets the initial weights.
            validated.values.lerp_(
                network.values, max(1 - AVERAGE_DECAY**step_count, 3 / (validation_count + 2))
            )
            validated.values.mul_(network.values != 0)
        losses = validation.compute_mean_losses(validated).view(-1, group_size).mean(1)
        improved_mask = (losses < best_losses).repeat_interleave(group_size)
        best_values = torch.where(improved_mask[:, None], validated.values, best_values)
        best_losses = best_losses.fmin(losses)
        min_loss = best_losses.min()
        has_gain = min_loss < loss_to_beat
        loss_to_beat = torch.where(has_gain, min_loss - MIN_RELATIVE_GAIN * min_loss.abs(), loss_to_beat)
        last_gain_epoch.masked_fill_(has_gain, epoch)
        # Reading from a device blocks the host, so it is done only when training could end.
        if epoch >= stop_epoch:
            stop_epoch = int(last_gain_epoch) + early_stopping_epochs
    network.values.copy_(best_values)
    return epoch
