"""Terms of a fitted model beside its networks. All take scaled values of shape (n_features, n_rows)."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class StoredKernel:
    """The Gaussian kernel of an all-features model of store format 2 or 3. It holds the training rows."""

    rows: NDArray
    """Shape (n_features, n_training_rows)."""
    weights: NDArray
    bandwidth: NDArray
    scales: NDArray | None
    """The kernel compares these times tanh(x). In format 2 it compares x itself."""

    def compute_output(self, scaled: NDArray) -> NDArray[np.float64]:
        points = scaled if self.scales is None else self.scales[:, None] * np.tanh(scaled)
        points = points.astype(np.float32, copy=False)
        row_norms = np.einsum("fr,fr->r", self.rows, self.rows, dtype=np.float64)
        point_norms = np.einsum("fr,fr->r", points, points, dtype=np.float64)
        negative_distances = 2 * (self.rows.T @ points) - row_norms[:, None] - point_norms
        return self.weights @ np.exp(negative_distances / self.bandwidth)


@dataclass(frozen=True)
class WideTerm:
    """The additive effect of every feature in an all-features model."""

    coefficients: NDArray
    """Shape (n_outputs, n_features)."""
    tanh_coefficients: NDArray
    """Coefficients of tanh(x), tanh(x)² and so on, of shape (n_powers, n_outputs, n_features)."""
    kernel: StoredKernel | None = None

    @property
    def is_linear(self) -> bool:
        return self.kernel is None and not len(self.tanh_coefficients)

    def compute_output(self, scaled: NDArray) -> NDArray[np.float64]:
        output = self.coefficients @ scaled + self.compute_tanh_output(scaled)
        return output if self.kernel is None else output + self.kernel.compute_output(scaled)

    def compute_tanh_output(self, scaled: NDArray) -> NDArray[np.float64] | float:
        """Return the sum of the terms in ``tanh_coefficients``."""
        if not len(self.tanh_coefficients):
            return 0.0
        bounded = np.tanh(scaled)
        powers = enumerate(self.tanh_coefficients, 1)
        return sum(coefficients @ bounded**power for power, coefficients in powers)

    def transform_outputs(self, matrix: NDArray) -> Self:
        """Return the term with its outputs multiplied by ``matrix``, of shape (n_outputs, n_outputs)."""
        return replace(
            self, coefficients=matrix @ self.coefficients, tanh_coefficients=matrix @ self.tanh_coefficients
        )


@dataclass(frozen=True)
class LinearFallback:
    """A strong ridge that replaces networks on whitened inputs for rows that break the correlations.

    Whitening magnifies the small differences between correlated features, and with them the error of an
    imputed or shifted value.
    """

    whitening: NDArray
    """Shape (n_directions, n_inputs), scaled so that the networks are used alone up to a norm of 1."""
    coefficients: NDArray
    """Shape (n_outputs, 1 + n_inputs), with the intercepts first."""

    def blend_outputs(self, scaled: NDArray, network_outputs: NDArray) -> NDArray[np.float64]:
        """Move ``network_outputs``, of shape (..., n_outputs, n_rows), towards the linear model's."""
        linear_output = self.coefficients[:, :1] + self.coefficients[:, 1:] @ scaled
        squared_norms = np.square(self.whitening @ scaled).sum(0)
        return linear_output + (network_outputs - linear_output) / np.maximum(squared_norms, 1) ** 2
