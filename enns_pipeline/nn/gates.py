"""Networks with a learned gate on each input, whose l1 penalty selects inputs."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import torch
from torch import Tensor

from .module import NetworkEnsemble
from .shape import Layers


class GatedEnsemble(NetworkEnsemble):
    """Networks that multiply each input by a gate. The gates follow the other parameters in ``values``.

    An l1 penalty on the gates and a ridge on the weights amount to a concave penalty on each input's weights.
    It removes weak inputs, but hardly shrinks the strong ones.
    """

    @classmethod
    def from_network(cls, network: NetworkEnsemble) -> Self:
        """Return a copy of ``network`` whose gates are 1."""
        gates = network.values.new_ones(network.n_members, network.shape.inputs)
        return cls(network.shape, torch.cat([network.values, gates], dim=1))

    def _split_blocks(self, values: Tensor) -> list[Tensor]:
        return [*super()._split_blocks(values[:, : self.shape.size]), self.get_gates(values)[:, None]]

    def get_gates(self, values: Tensor) -> Tensor:
        """Return a view of the entries of ``values`` that belong to the gates, as (n_members, n_inputs)."""
        return values[:, self.shape.size :]

    def compute_effective_layers(self) -> Layers[Tensor]:
        """Return the layers with the gates multiplied into the input weights."""
        *layer_blocks, gates = self.blocks
        weights, biases, skip = self.shape.group_blocks(layer_blocks)
        return Layers([weights[0] * gates, *weights[1:]], biases, None if skip is None else skip * gates)

    @torch.no_grad()
    def fold_gates(self) -> NetworkEnsemble:
        """Return networks without gates that compute the same outputs."""
        weights, biases, skip = self.compute_effective_layers()
        blocks = [*weights, *biases, *([] if skip is None else [skip])]
        return NetworkEnsemble(self.shape, torch.cat([block.flatten(1) for block in blocks], dim=1))

    def select_inputs(self, indices: Sequence[int]) -> tuple[Self, Tensor]:
        """Return a copy with only the inputs at ``indices``, and its columns of ``values``."""
        all_columns = torch.arange(self.values.shape[1], device=self.values.device)[None]
        weights, biases, skip = self.split_layers(all_columns)
        indices = list(indices)
        blocks = [weights[0][..., indices], *weights[1:], *biases]
        blocks += [] if skip is None else [skip[..., indices]]
        columns = torch.cat([block.flatten() for block in (*blocks, self.get_gates(all_columns)[:, indices])])
        return type(self)(replace(self.shape, inputs=len(indices)), self.values[:, columns]), columns
