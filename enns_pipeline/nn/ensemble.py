"""A fitted model with its scaling. It predicts with NumPy, so that prediction does not load torch."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ..outcomes import OUTCOMES, Task
from ..stats.scaling import Scaler
from .shape import Layers, Shape
from .terms import LinearFallback, WideTerm
from .variants import Variant

MAX_BLOCK_ROWS = 2048
MAX_BLOCK_ELEMENTS = 2**21


@dataclass(frozen=True)
class Ensemble:
    """Networks, their input scaling and the link to the outcome. A linear model has zero hidden weights."""

    shape: Shape
    """The networks take the first ``shape.inputs`` columns."""
    parameters: NDArray[np.float32]
    """Shape (n_members, shape.size)."""
    scaler: Scaler
    task: Task
    target_center: float
    target_scale: float
    l1_penalty: float | None
    """None if no penalty was applied to the weights."""
    linear: bool
    """Whether the output is linear in the scaled values."""
    epochs: int
    """Zero if no network was trained."""
    device: str
    network_weight: float | None = None
    """Weight of the networks in a stack with the linear model, whose members are averaged on the link scale.

    None if the model is no stack. Then the members' predictions are averaged.
    """
    fallback: LinearFallback | None = None
    wide: WideTerm | None = None
    held_out: NDArray | None = field(default=None, repr=False)
    """Each training row's output from the members that held it out. It is not stored."""
    main_variant: Variant | None = field(default=None, repr=False)
    """The variant with the largest weight in a stack. It is not stored."""

    @cached_property
    def layers(self) -> Layers[NDArray[np.float64]]:
        """The parameters in float64, so that a prediction does not depend on the other rows of its batch."""
        return split_layers(self.shape, self.parameters.astype(np.float64))

    def compute_member_outputs(self, scaled: NDArray) -> NDArray[np.float64]:
        """Return the networks' outputs, (n_members, n_outputs, n_rows), for (n_features, n_rows) values."""
        weights, biases, skip = self.layers
        inputs = scaled[: self.shape.inputs]
        if skip is not None and not weights[-1].any():
            return biases[-1] + skip @ inputs
        hidden = inputs
        for weight, bias in zip(weights[:-1], biases, strict=False):
            hidden = weight @ hidden
            hidden += bias
            if self.shape.activation == "relu":
                np.maximum(hidden, 0, out=hidden)
            else:
                _apply_silu(hidden)
        output = weights[-1] @ hidden + biases[-1]
        return output if skip is None else output + skip @ inputs

    def compute_outputs(self, scaled: NDArray) -> NDArray[np.float64]:
        """Return the outputs whose predictions are averaged, of shape (n_averaged, n_outputs, n_rows)."""
        outputs = self.compute_member_outputs(scaled)
        if self.network_weight is not None:
            outputs = outputs.mean(0, keepdims=True)
        if self.fallback is not None:
            outputs = self.fallback.blend_outputs(scaled[: self.shape.inputs], outputs)
        return outputs if self.wide is None else outputs + self.wide.compute_output(scaled)

    def predict(self, X: NDArray) -> NDArray[np.float64]:
        """Predict means, class probabilities or log hazard ratios from unscaled ``X``, with rows first."""
        block_rows = max(min(MAX_BLOCK_ROWS, MAX_BLOCK_ELEMENTS // max(X.shape[1], 1)), 1)
        blocks = [
            self.compute_outputs(self.scaler.transform(X[start : start + block_rows]))
            for start in range(0, len(X), block_rows)
        ]
        outputs = np.concatenate(blocks, axis=2)
        return OUTCOMES[self.task].compute_predictions(outputs, (self.target_center, self.target_scale))

    def rescale_networks(self, factor: float, shift: NDArray) -> Self:
        """Return a stack whose networks give ``factor`` times their output plus ``shift``, (n_outputs, 1)."""
        parameters = self.parameters.copy()
        weights, biases, skip = split_layers(self.shape, parameters)
        assert skip is not None
        assert self.network_weight is not None
        for block in (weights[-1], biases[-1], skip):
            block *= factor
        biases[-1] += shift
        fallback = self.fallback
        if fallback is not None:
            fallback = replace(fallback, coefficients=factor * fallback.coefficients)
            fallback.coefficients[:, :1] += shift
        return replace(
            self,
            parameters=parameters,
            network_weight=factor * self.network_weight,
            fallback=fallback,
            held_out=None,
        )

    def compute_linear_path(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Return the intercepts and the (n_outputs, n_features) coefficients of the scaled values."""
        _, biases, skip = self.layers
        coefficients = np.zeros((self.shape.outputs, len(self.scaler.center)))
        if skip is not None:
            coefficients[:, : self.shape.inputs] = skip.mean(0)
        if self.wide is not None:
            coefficients += self.wide.coefficients
        return biases[-1].mean(0)[:, 0], coefficients

    def compute_layer_sparsity(self) -> dict[str, float]:
        """Return the fraction of exactly zero weights in each layer."""
        return {name: float((weight == 0).mean()) for name, weight in self._named_weights.items()}

    def compute_sparsity(self) -> float:
        """Return the fraction of exactly zero weights in all layers."""
        zero_masks = [weight.ravel() == 0 for weight in self._named_weights.values()]
        return float(np.concatenate(zero_masks).mean())

    @property
    def _named_weights(self) -> dict[str, NDArray]:
        names = [*(f"hidden {depth + 1}" for depth in range(len(self.shape.hidden))), "output", "linear path"]
        weights = zip(names, [*self.layers.weights, self.layers.skip], strict=True)
        return {name: weight for name, weight in weights if weight is not None and weight.size}


def _apply_silu(values: NDArray) -> None:
    """Divide ``values`` by 1 + exp(-values) in place. An overflow gives the correct limit, zero.

    The denominators have the precision of the parameters, in which ``exp`` is four times as fast.
    """
    with np.errstate(over="ignore"):
        denominators = np.negative(values, dtype=np.float32)
        np.exp(denominators, out=denominators)
    denominators += 1
    values /= denominators


def split_layers(shape: Shape, parameters: NDArray) -> Layers[NDArray]:
    """Return views of ``parameters``, of shape (n_members, shape.size)."""
    parts = np.split(parameters, np.cumsum(shape.block_sizes)[:-1], axis=1)
    return shape.group_blocks(
        [part.reshape(len(part), *block) for part, block in zip(parts, shape.blocks, strict=True)]
    )
