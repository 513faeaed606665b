"""The Bayesian sparse linear mixed model (Zhou, Carbonetto and Stephens 2013).

    y = Σ bⱼxⱼ + u + e,   bⱼ ~ N(0, s²/λⱼ) for a few j,   u ~ N(0, s²hK),   e ~ N(0, s²I).

K is the sample covariance over all features, so the dense term u is the sum of their small effects. Given
the set S of sparse effects and the ratio h, all of b, u and s² can be integrated out. With P = (I + hK)⁻¹,

    p(y | S, h) ∝ |P|^½ · |A|^-½ · |Λ|^½ · RSS^(-n/2),   A = X_S'PX_S + Λ,   RSS = y'Py - y'PX_S·A⁻¹·X_S'Py.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray

from ...stats.linear_algebra import Vectors, project_out
from ..components import PrincipalComponents
from ..hyperparameters import HYPERPARAMETERS


@dataclass(frozen=True)
class ChainStates:
    """A batch of values of S, λ and h. S is stored as slots, each holding one candidate or none."""

    slots: NDArray[np.int64]
    """Candidate indices, with shape (n_states, n_slots)."""
    size_indices: NDArray[np.int64]
    """Indices into ``HYPERPARAMETERS.effect_size_prior``, with shape (n_states, n_slots)."""
    ratio_indices: NDArray[np.int64]
    """Indices into ``MixedModel.ratios``, with shape (n_states,)."""

    @classmethod
    def concatenate(cls, batches: Sequence[Self]) -> Self:
        """Concatenate ``batches`` along the state axis."""
        return cls(
            *(
                np.concatenate(arrays)
                for arrays in zip(*(vars(batch).values() for batch in batches), strict=True)
            )
        )

    def take(self, indices: NDArray[np.int64]) -> Self:
        """Return a copy of the states at ``indices``."""
        return type(self)(self.slots[indices], self.size_indices[indices], self.ratio_indices[indices])


@dataclass(frozen=True)
class ResponseProducts:
    """Inner products of a response under P, for each value of h. The response may differ between chains."""

    candidate_products: Vectors
    """X'Py, with shape (n_ratios, n_chains, n_outputs, n_candidates + 1). The last is the empty slot."""
    total_squares: Vectors
    """y'Py summed over the outputs, with shape (n_ratios, n_chains)."""
    df: int
    """Degrees of freedom n of the likelihood."""


class MixedModel:
    """Inner products under P of the candidates and the response, for each value of h.

    ``vectors`` holds the candidates, a zero vector that represents an empty slot, and the outputs of the
    response. The outputs are modeled as independent with a common S.
    """

    def __init__(
        self,
        candidates: Vectors,
        response: Vectors,
        components: PrincipalComponents,
        ratios: Sequence[float],
        design_effect: float = 1.0,
    ) -> None:
        """``ratios`` are the values of h. Kish's ``design_effect`` divides the number of rows."""
        self.components = components
        self.ratios = ratios
        self.empty_index = len(candidates)
        self.n_outputs = len(response)
        stacked = np.vstack([candidates, np.zeros_like(candidates[:1]), response])
        self.vectors = project_out(stacked, components.covariates)
        self.products = components.compute_inner_products(self.vectors, ratios)
        self.log_determinants = np.array([components.compute_log_determinant(ratio) for ratio in ratios])
        # Effect sizes are relative to the dense term plus the noise, so their prior is independent of h.
        squared_z_scores = [size for size, _ in HYPERPARAMETERS.effect_size_prior]
        variances = np.outer(np.add(ratios, 1), squared_z_scores) / response.shape[1]
        self.ridges = (1 / variances).astype(np.float32)
        """Values of λ, with shape (n_ratios, n_sizes)."""
        self.likelihood_exponent = float(components.residual_df * self.n_outputs / 2 / design_effect)
        """Absolute value of the exponent of RSS in the likelihood."""

    @property
    def candidate_slice(self) -> slice:
        return slice(self.empty_index + 1)

    @property
    def response_slice(self) -> slice:
        return slice(self.empty_index + 1, None)

    def take_candidates(self, indices: NDArray[np.int64]) -> Self:
        """Return the model of the candidates at ``indices``, of which the last must be ``empty_index``."""
        rows = np.concatenate([indices, np.arange(self.empty_index + 1, len(self.vectors))])
        subset = copy(self)
        subset.empty_index = len(indices) - 1
        subset.vectors = self.vectors[rows]
        subset.products = self.products.take(rows, axis=1).take(rows, axis=2)
        return subset

    def compute_slot_terms(self, states: ChainStates) -> tuple[Vectors, Vectors]:
        """Return, for each state, the products under P of its slots with all ``vectors``, and A⁻¹."""
        slot_products = self.products[states.ratio_indices[:, None], states.slots]
        slot_gram = np.take_along_axis(slot_products, states.slots[:, None], axis=2)
        ridges = self.ridges[states.ratio_indices[:, None], states.size_indices]
        inverse = np.linalg.inv(slot_gram + _build_diagonal_matrices(ridges))
        return slot_products, inverse.astype(np.float32)

    def compute_total_squares(self) -> Vectors:
        """Return y'Py for each value of h, summed over the outputs."""
        return np.einsum("hii->h", self.products[:, self.response_slice, self.response_slice])

    def broadcast_response(self, n_chains: int) -> ResponseProducts:
        """Return the products of the observed response, repeated for ``n_chains`` chains."""
        candidate_products = self.products[:, None, self.response_slice, self.candidate_slice]
        shape = (len(self.ratios), n_chains)
        return ResponseProducts(
            np.broadcast_to(candidate_products, (*shape, *candidate_products.shape[2:])),
            np.broadcast_to(self.compute_total_squares()[:, None], shape),
            self.components.residual_df,
        )

    def compute_ratio_log_likelihoods(
        self, states: ChainStates, response: ResponseProducts
    ) -> NDArray[np.float64]:
        """Return log p(y | S, h) up to a constant for each state, with shape (n_states, n_ratios)."""
        slots = states.slots
        ridges = self.ridges[:, states.size_indices]
        slot_gram = self.products[:, slots[:, :, None], slots[:, None]] + _build_diagonal_matrices(ridges)
        response_products = np.take_along_axis(response.candidate_products, slots[None, :, None], axis=3).mT
        factor = torch.linalg.cholesky(torch.from_numpy(slot_gram))
        whitened = torch.linalg.solve_triangular(
            factor, torch.from_numpy(response_products).double(), upper=False
        )
        explained = whitened.square_().sum((2, 3)).numpy()
        log_determinants = 2 * factor.diagonal(dim1=2, dim2=3).log().sum(2).numpy()
        total_squares = response.total_squares
        residual_squares = np.maximum(total_squares - explained, 1e-7 * total_squares)
        deviance = response.df * np.log(residual_squares)
        deviance += log_determinants - np.log(ridges).sum(2) + self.log_determinants[:, None]
        return (-self.n_outputs / 2 * deviance).T


def _build_diagonal_matrices(diagonals: NDArray) -> NDArray[np.float64]:
    return diagonals[..., None] * np.eye(diagonals.shape[-1])
