"""The variants of the final networks, which are the candidates of a stack."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Variant:
    """Inputs and penalties of the networks of one candidate for the stack."""

    ridge: float
    """Penalty on the summed loss."""
    l1_level: float
    """``l1_penalty`` times the square root of the row count."""
    gate_penalty: float
    noise_std: float = 0.0
    whitened: bool = False
    unpenalized_only: bool = False


VARIANTS = (
    Variant(ridge=0.2, l1_level=0.001, gate_penalty=0.1, noise_std=0.3),
    Variant(ridge=0.3, l1_level=0.01, gate_penalty=0.5, noise_std=0.08, unpenalized_only=True),
    Variant(ridge=0.2, l1_level=0.002, gate_penalty=0.5, whitened=True),
)
