"""The nodes that compute ``Ensemble.compute_outputs``."""

from functools import reduce

from ...nn.ensemble import Ensemble
from ...utils.exceptions import EnnsError
from .graph import Tensor, concatenate


def add_member_outputs(scaled: Tensor, ensemble: Ensemble) -> Tensor:
    """Return the outputs, (n_averaged, n_outputs, n_samples), for the panel's ``scaled`` values."""
    if ensemble.wide is not None and ensemble.wide.kernel is not None:
        raise EnnsError(
            "This model was trained with --n-features all by an earlier release. Its kernel consists of the "
            "training samples' values, which an exported file must not contain. Retrain the cohort, and "
            "export the new version."
        )
    inputs = scaled.take(range(ensemble.shape.inputs))
    # Separate nodes for each member bound the memory by one hidden layer of one member.
    members = [_add_member(inputs, ensemble, member) for member in range(len(ensemble.parameters))]
    if ensemble.network_weight is not None:
        members = [reduce(Tensor.__add__, members) / float(len(members))]
    outputs = concatenate([member.apply("Unsqueeze", [0]) for member in members])
    if (fallback := ensemble.fallback) is not None:
        linear_output = fallback.coefficients[:, 1:] @ inputs + fallback.coefficients[:, :1]
        whitened = fallback.whitening @ inputs
        divisor = (whitened * whitened).apply("ReduceSum", [0]).apply("Max", 1.0)
        outputs = linear_output + (outputs - linear_output) / (divisor * divisor)
    if (wide := ensemble.wide) is not None:
        outputs += wide.coefficients @ scaled
        bounded = scaled.apply("Tanh")
        for power, coefficients in enumerate(wide.tanh_coefficients, 1):
            outputs += coefficients @ reduce(Tensor.__mul__, [bounded] * power)
    return outputs


def _add_member(inputs: Tensor, ensemble: Ensemble, member: int) -> Tensor:
    weights, biases, skip = ensemble.layers
    output = inputs.graph.broadcast_to_samples(biases[-1][member])
    if ensemble.shape.inputs and skip is not None:
        output += skip[member] @ inputs
    if not weights[-1][member].any():
        return output
    hidden = inputs
    for weight, bias in zip(weights[:-1], biases, strict=False):
        hidden = weight[member] @ hidden + bias[member]
        is_relu = ensemble.shape.activation == "relu"
        # onnxruntime 1.20 fuses x * Sigmoid(x) into an operator that has no float64 kernel.
        hidden = hidden.apply("Relu") if is_relu else hidden / ((-hidden).apply("Exp") + 1.0)
    return output + weights[-1][member] @ hidden
