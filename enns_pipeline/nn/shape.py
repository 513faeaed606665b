"""The architecture of a network, and the layout of its flat parameter vector."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, NamedTuple

type Activation = Literal["relu", "silu"]


class Layers[Array](NamedTuple):
    """The parameters of an ensemble, each of shape (n_members, fan_out, fan_in)."""

    weights: list[Array]
    biases: list[Array]
    skip: Array | None


@dataclass(frozen=True)
class Shape:
    """Layer sizes and activation of a multilayer perceptron."""

    inputs: int
    hidden: tuple[int, ...]
    outputs: int
    skip: bool = False
    """Whether a linear path connects the inputs to the outputs."""
    activation: Activation = "relu"

    @property
    def layers(self) -> list[tuple[int, int]]:
        """(fan_out, fan_in) of each layer."""
        return [(fan_out, fan_in) for fan_in, fan_out in pairwise((self.inputs, *self.hidden, self.outputs))]

    @property
    def blocks(self) -> list[tuple[int, int]]:
        """Shapes of the parameter matrices in storage order: weights, biases, then the linear path."""
        biases = [(fan_out, 1) for fan_out, _ in self.layers]
        return [*self.layers, *biases, *([(self.outputs, self.inputs)] if self.skip else [])]

    @property
    def block_sizes(self) -> list[int]:
        return [math.prod(block) for block in self.blocks]

    @property
    def size(self) -> int:
        """Number of parameters of one member."""
        return sum(self.block_sizes)

    def group_blocks[Array](self, matrices: Sequence[Array]) -> Layers[Array]:
        """Group ``matrices``, which are in the order of ``blocks``, by their role."""
        depth = len(self.hidden) + 1
        return Layers(
            [*matrices[:depth]], [*matrices[depth : 2 * depth]], matrices[-1] if self.skip else None
        )
