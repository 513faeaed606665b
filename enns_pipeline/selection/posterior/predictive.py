"""Posterior mean of the coefficients, and posterior predictions of held-out rows."""

import numpy as np
from numpy.typing import NDArray
from scipy import special

from ...stats.linear_algebra import Vectors
from ..components import HeldOutPrecision
from ..problem import SelectionProblem
from ..reference import LinearFit
from .model import ChainStates, MixedModel
from .sampling import Posterior

STATE_BATCH_SIZE = 64


def compute_posterior_mean(problem: SelectionProblem, posterior: Posterior, response: Vectors) -> LinearFit:
    """Return E[β | y], where β is b plus the dense term's (h/p)·X'P(y - X_S·b), averaged over S and h."""
    model = posterior.model
    draws = posterior.draws
    components = model.components
    candidates = model.vectors[: model.empty_index]
    outputs = model.vectors[model.response_slice]
    ratio_counts = np.bincount(draws.states.ratio_indices, minlength=len(model.ratios))
    ratio_probabilities = ratio_counts / ratio_counts.sum()

    dual_weights = np.zeros_like(outputs)
    fitted = outputs.copy()
    for ratio, probability, sparse_coefficients in zip(
        model.ratios, ratio_probabilities, draws.sparse_coefficients, strict=True
    ):
        sparse_residual = (probability * outputs - sparse_coefficients @ candidates).astype(np.float32)
        noise = components.solve(sparse_residual, ratio)
        dual_weights += ratio / components.scale * noise
        fitted -= noise
    coefficients = problem.features.compute_products(dual_weights) * problem.prior_weights
    coefficients[:, posterior.candidates] += draws.sparse_coefficients.sum(0)
    held_out = outputs - _compute_held_out_residuals(model, draws.states, problem.held_out_blocks)

    # The sampler used decorrelated outputs. Map them back to the outputs of the response.
    mixing = response @ outputs.T / outputs.shape[1]
    return LinearFit(mixing @ coefficients, mixing @ fitted, mixing @ held_out)


def _compute_held_out_residuals(
    model: MixedModel, states: ChainStates, blocks: list[NDArray] | None
) -> Vectors:
    """Return each row's residual under the posterior that excludes that row, or its block of rows.

    Given S and h, the model is Gaussian and the residual has a closed form. The row's influence on S and h is
    removed by the importance weights 1 / p(row | other rows, state) (Gelfand, Dey and Chang 1992), so no
    further sampling is needed.
    """
    residuals = []
    log_densities = []
    for ratio_index in np.unique(states.ratio_indices).tolist():
        precision = HeldOutPrecision(model.components, model.ratios[ratio_index], blocks)
        state_indices = np.flatnonzero(states.ratio_indices == ratio_index)
        used_candidates = np.unique(states.slots[state_indices])
        solved = np.empty_like(model.vectors)
        solved[used_candidates] = model.components.solve(
            model.vectors[used_candidates], model.ratios[ratio_index]
        )
        solved_response = model.components.solve(
            model.vectors[model.response_slice], model.ratios[ratio_index]
        )
        for start in range(0, len(state_indices), STATE_BATCH_SIZE):
            batch = states.take(state_indices[start : start + STATE_BATCH_SIZE])
            slot_products, inverse = model.compute_slot_terms(batch)
            # With b integrated out, the precision of y is Q = P - U'U, where U = A^(-1/2)·X_S'P.
            cholesky_factor = np.linalg.cholesky(inverse.astype(np.float64)).mT.astype(np.float32)
            low_rank = cholesky_factor @ solved[batch.slots]
            explained = cholesky_factor @ slot_products[:, :, model.response_slice]
            scores = solved_response - explained.mT @ low_rank
            residual, squares, log_determinant = precision.compute_residuals(scores, low_rank)

            total_squares = model.compute_total_squares()[ratio_index]
            residual_squares = np.maximum(
                total_squares - np.square(explained).sum((1, 2)), 1e-6 * total_squares
            )[:, None]
            held_out_squares = np.maximum(residual_squares - squares, 1e-6 * residual_squares)
            # The conditional density of the row is the joint density divided by that of the other rows.
            log_density = model.likelihood_exponent * np.log(held_out_squares / residual_squares)
            log_density += (
                model.n_outputs / 2 * (log_determinant - precision.block_sizes * np.log(held_out_squares))
            )
            residuals.append(residual)
            log_densities.append(log_density)
    weights = special.softmax(-np.concatenate(log_densities), axis=0)
    return np.einsum("sr,sor->or", weights, np.concatenate(residuals)).astype(np.float32)
