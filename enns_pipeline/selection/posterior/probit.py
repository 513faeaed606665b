"""Probit likelihood: the class is the sign of a latent z from the mixed model (Albert and Chib 1993).

Least squares on the labels is appropriate for features whose mean differs between the classes. If the classes
instead dichotomize a continuous quantity, it prefers a bimodal feature to those that determine the quantity.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import special

from ...stats.linear_algebra import Vectors, project_out
from .model import ChainStates, MixedModel, ResponseProducts

# A single draw changes z little if the classes are nearly separable.
DRAWS_PER_SWEEP = 4
# In float32, both log_ndtr of a large mean and an exponential draw can be 0, and ndtri_exp(0) is infinite.
MAX_LOG_TAIL = -1e-9


class LatentResponse:
    """The latent response z of each chain, in units of the noise standard deviation."""

    def __init__(
        self, model: MixedModel, labels: NDArray[np.bool_], n_chains: int, rng: np.random.Generator
    ) -> None:
        self._model = model
        self._rng = rng
        self._signs = np.where(labels, 1, -1).astype(np.float32)
        self._z = self._signs * np.abs(self._draw_normal(n_chains, len(labels)))
        components = model.components
        self._axes = components.axes
        self._covariates = components.covariates
        self._candidates = model.vectors[model.candidate_slice]
        self._rotated_candidates = self._candidates @ self._axes.T
        # Orthogonal to the covariates, P = isotropic·I - axes'·diag(correction)·axes for each value of h.
        ratios = np.array(model.ratios)[:, None]
        self._isotropic_precision = (1 / (1 + ratios * components.remaining_variance)).astype(np.float32)
        self._dense_correction = (
            (self._isotropic_precision - 1 / (1 + ratios * components.variances)).clip(0).astype(np.float32)
        )

    def sample_response(self, states: ChainStates) -> ResponseProducts:
        """Draw z given each chain's S and h, and return its inner products for the next sweep."""
        _, inverse = self._model.compute_slot_terms(states)
        for _ in range(DRAWS_PER_SWEEP):
            signed_mean = self._signs * self._draw_mean(states, inverse)
            # Sample the normal distribution truncated at zero by inverting its CDF.
            log_tail = special.log_ndtr(signed_mean) - self._rng.standard_exponential(
                signed_mean.shape, np.float32
            )
            self._z = self._signs * (signed_mean - special.ndtri_exp(np.minimum(log_tail, MAX_LOG_TAIL)))
        adjusted = project_out(self._z, self._covariates)
        rotated_response = adjusted @ self._axes.T
        dense_products = (self._dense_correction[:, None] * rotated_response) @ self._rotated_candidates.T
        candidate_products = (
            self._isotropic_precision[:, None] * (adjusted @ self._candidates.T) - dense_products
        )
        total_squares = (
            self._isotropic_precision * np.square(adjusted).sum(1)
            - self._dense_correction @ np.square(rotated_response).T
        )
        # The covariate coefficients are also in units of s, so they use no degree of freedom.
        return ResponseProducts(candidate_products[:, :, None], total_squares, len(self._signs))

    def _draw_mean(self, states: ChainStates, inverse: Vectors) -> Vectors:
        """Return (z - e) / s, drawing s, b and e in turn given z.

        The labels do not identify s, but drawing it accelerates mixing (Liu and Wu 1999). With r = z - X_S·b,
        the noise is e ~ N(Pr, s²(I - P)).
        """
        n_chains = len(self._z)
        isotropic = self._isotropic_precision[states.ratio_indices]
        correction = self._dense_correction[states.ratio_indices]
        slots = self._candidates[states.slots]
        rotated_slots = self._rotated_candidates[states.slots]
        adjusted = project_out(self._z, self._covariates)
        rotated_response = adjusted @ self._axes.T

        slot_products = (
            slots @ (isotropic * adjusted)[:, :, None]
            - rotated_slots @ (correction * rotated_response)[:, :, None]
        )
        coefficients = inverse @ slot_products
        total_squares = (isotropic * np.square(adjusted)).sum(1) - (
            correction * np.square(rotated_response)
        ).sum(1)
        residual_squares = np.maximum(
            total_squares - (coefficients * slot_products).sum((1, 2)), 1e-6 * total_squares
        )
        variance = residual_squares / self._rng.chisquare(len(self._signs), n_chains)
        scale = np.sqrt(variance).astype(np.float32)[:, None]
        cholesky_factor = np.linalg.cholesky(inverse.astype(np.float64)).astype(np.float32)
        coefficients += scale[:, None] * (cholesky_factor @ self._draw_normal(*coefficients.shape))

        residual = (adjusted - (coefficients.mT @ slots)[:, 0]) / scale
        rotated_residual = (rotated_response - (coefficients.mT @ rotated_slots)[:, 0]) / scale
        noise = isotropic * residual + np.sqrt(1 - isotropic) * project_out(
            self._draw_normal(*adjusted.shape), self._covariates
        )
        noise += (
            np.sqrt(correction) * self._draw_normal(*rotated_response.shape) - correction * rotated_residual
        ) @ self._axes
        noise += self._draw_normal(n_chains, len(self._covariates)) @ self._covariates
        return self._z / scale - noise

    def _draw_normal(self, *shape: int) -> Vectors:
        return self._rng.standard_normal(shape, dtype=np.float32)
