"""A batch of multilayer perceptrons as one ``torch.nn.Module``."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from .shape import Layers, Shape

ACTIVATIONS = {"relu": functional.relu, "silu": functional.silu}


class NetworkEnsemble(torch.nn.Module):
    """Networks of one shape that are evaluated and trained as a batch.

    Members may differ in their training rows, penalties and inputs. Activations have the shape
    (n_members, n_units, n_rows).

    Parameters
    ----------
    shape : Shape
        Architecture of each member.
    values : Tensor of shape (n_members, shape.size)
        Initial values. The parameters are views of this tensor, so that an optimizer step is one operation.
    """

    def __init__(self, shape: Shape, values: Tensor) -> None:
        super().__init__()
        self.shape = shape
        self.values = values
        parameters = [torch.nn.Parameter(block) for block in self._split_blocks(values)]
        self.blocks: list[Tensor] = [*parameters]
        for index, parameter in enumerate(parameters):
            self.register_parameter(f"block_{index}", parameter)

    @classmethod
    def create_xavier(
        cls, shape: Shape, generators: Sequence[np.random.Generator], device: torch.device | str
    ) -> Self:
        """Initialize a member from each generator, independently of the other members and of the device."""
        draws = np.stack([rng.uniform(-1, 1, shape.size) for rng in generators])
        network = cls(shape, torch.tensor(draws, dtype=torch.float32, device=device))
        weights, biases, skip = network.layers
        for weight, fans in zip(weights, shape.layers, strict=True):
            weight.mul_(math.sqrt(6 / sum(fans)))
        for zeroed in (*biases, *([] if skip is None else [skip])):
            zeroed.zero_()
        return network

    @property
    def n_members(self) -> int:
        """Size of the member axis."""
        return len(self.values)

    @property
    def layers(self) -> Layers[Tensor]:
        """Views of ``values``, outside autograd. Modifying them in place modifies the networks."""
        return self.split_layers(self.values)

    def split_layers(self, values: Tensor) -> Layers[Tensor]:
        """Return views of ``values``, which has one entry for each parameter, such as its penalty."""
        return self.shape.group_blocks(self._split_blocks(values)[: len(self.shape.blocks)])

    def _split_blocks(self, values: Tensor) -> list[Tensor]:
        parts = zip(values.split(self.shape.block_sizes, dim=1), self.shape.blocks, strict=True)
        return [part.view(len(values), *block) for part, block in parts]

    def compute_effective_layers(self) -> Layers[Tensor]:
        """Return the layers that ``forward`` applies, which autograd can differentiate."""
        return self.shape.group_blocks(self.blocks)

    def reindex_inputs(self, source_indices: Sequence[int | None]) -> Self:
        """Return a copy whose input ``i`` is input ``source_indices[i]``, or has zero weights for None."""
        shape = replace(self.shape, inputs=len(source_indices))
        copy = type(self)(shape, self.values.new_zeros(self.n_members, shape.size))
        new, old = copy.layers, self.layers
        for new_block, old_block in zip(
            new.weights[1:] + new.biases, old.weights[1:] + old.biases, strict=True
        ):
            new_block.copy_(old_block)
        targets = [index for index, source in enumerate(source_indices) if source is not None]
        sources = [source for source in source_indices if source is not None]
        if targets:
            new.weights[0][:, :, targets] = old.weights[0][:, :, sources]
            if new.skip is not None and old.skip is not None:
                new.skip[:, :, targets] = old.skip[:, :, sources]
        return copy

    def transform_inputs(self, matrices: Tensor) -> Self:
        """Return networks that first multiply their inputs by ``matrices``, one for each member."""
        (first_weight, *weights), biases, skip = self.layers
        blocks = [first_weight @ matrices, *weights, *biases, *([] if skip is None else [skip @ matrices])]
        shape = replace(self.shape, inputs=matrices.shape[2])
        return type(self)(shape, torch.cat([block.flatten(1) for block in blocks], dim=1))

    def forward(
        self, inputs: Tensor, dropout: Sequence[Tensor] | None = None, probe: Tensor | None = None
    ) -> Tensor:
        """Compute the output of each member.

        Parameters
        ----------
        inputs : Tensor of shape (n_inputs, n_rows) or (n_members, n_inputs, n_rows)
            Scaled values.
        dropout : sequence of Tensor, optional
            A multiplier for the activations of each hidden layer.
        probe : Tensor, optional
            Added to the first layer's pre-activations, so that autograd can differentiate by them.

        Returns
        -------
        Tensor of shape (n_members, n_outputs, n_rows)
            Outputs on the link scale.
        """
        weights, biases, skip = self.compute_effective_layers()
        inputs = inputs.expand(self.n_members, -1, -1)
        output = torch.baddbmm(biases[0] if probe is None else biases[0] + probe, weights[0], inputs)
        for depth, (weight, bias) in enumerate(zip(weights[1:], biases[1:], strict=True)):
            hidden = ACTIVATIONS[self.shape.activation](output)
            output = torch.baddbmm(bias, weight, hidden if dropout is None else hidden * dropout[depth])
        return output if skip is None else torch.baddbmm(output, skip, inputs)

    @torch.no_grad()
    def predict(self, inputs: Tensor) -> Tensor:
        """Return the result of ``forward`` without recording it for autograd."""
        return self.forward(inputs)
