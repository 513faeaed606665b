"""Ridge baseline: an l2-penalized generalized linear model, tuned over a grid of penalties.

The model of classes or quantities is scikit-learn's. Counts and survival, whose likelihoods it lacks, use
conjugate gradients. So do tables that are too large to rotate, of which it would make four copies, and the
search for the penalty, whose fits form one batch: with scikit-learn it takes several times as long.
"""

import warnings
from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

from ..outcomes.datafit import Datafit
from ..outcomes.glm import INTERCEPT_RIDGE, add_intercept
from ..utils.devices import compute_gram_matrix
from ..utils.parallel import parallel_map
from .penalty_paths import (
    SKLEARN_FAMILIES,
    TunedFit,
    compute_held_out_aucs,
    fit_sklearn_model,
    select_best_penalty,
)

# log10 of the penalty on the summed loss, relative to the number of features.
LOG_PENALTIES = torch.arange(3.0, -4.1, -0.5)
N_LARGE_PENALTIES = 9
MULTICLASS_BATCH_SIZE = 3
FORCED_RIDGE = 0.1
MAX_COMPONENTS = 2000
"""Above this size, the eigendecomposition costs more than the iterations that it saves."""
MIN_EIGENVALUE = 1e-7
SCORE_BLOCK_SIZE = 1024
MAX_ITERATIONS = 60
MAX_OUTPUT_STEP = 4.0
TOLERANCE = 1e-5
"""Convergence threshold on the predicted decrease of the mean loss."""
SKLEARN_TOLERANCE = 1e-3
"""Convergence threshold on the gradient, for columns scaled to a penalty of 1."""


def tune_ridge(inputs: Tensor, datafit: Datafit, held_out: Tensor, forced: Sequence[int]) -> TunedFit:
    """Minimize the summed loss plus penalty·Σb²/2, selecting the penalty on the (folds, rows) mask."""
    scores, to_feature_coefficients = _rotate_to_components(inputs)
    forced_inputs = add_intercept(inputs[list(forced)].cpu())
    penalty = _search_penalties(forced_inputs, scores, datafit, held_out, len(inputs) * 10**LOG_PENALTIES)
    if datafit.outcome.task in SKLEARN_FAMILIES and len(scores) <= MAX_COMPONENTS:
        # A fit that does not converge at a small penalty is still scored on held-out rows.
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            coefficients = _solve_with_sklearn(forced_inputs, scores, datafit, penalty)
    else:
        weights = datafit.sample_weight[None]
        coefficients = _solve_conjugate_gradient(forced_inputs, scores, datafit, weights, penalty[None])[0][0]
    feature_coefficients = to_feature_coefficients(coefficients[:, len(forced_inputs) :])
    feature_coefficients[:, list(forced)] += coefficients[:, 1 : len(forced_inputs)]
    return TunedFit(float(penalty) / inputs.shape[1], coefficients[:, :1], feature_coefficients)


def _search_penalties(
    forced_inputs: Tensor, scores: Tensor, datafit: Datafit, held_out: Tensor, penalties: Tensor
) -> Tensor:
    """Return the best of the decreasing ``penalties``."""
    losses = np.full(len(penalties), np.inf)
    aucs = np.zeros(len(penalties))
    # A batch iterates until its smallest penalty converges, which pays only while its products are small.
    batch_size = N_LARGE_PENALTIES if datafit.n_outputs == 1 else MULTICLASS_BATCH_SIZE
    for start in range(0, len(penalties), batch_size):
        penalty_slice = slice(start, start + batch_size)
        candidates = penalties[penalty_slice]
        folds = held_out.repeat(len(candidates), 1)
        weights = datafit.sample_weight * (1 - folds)
        _, output = _solve_conjugate_gradient(
            forced_inputs, scores, datafit, weights, candidates.repeat_interleave(len(held_out))
        )
        row_losses = datafit.compute_row_losses(output, weights) * datafit.sample_weight * folds
        losses[penalty_slice] = row_losses.view(len(candidates), -1).sum(1).numpy()
        aucs[penalty_slice] = compute_held_out_aucs(
            output.unflatten(0, (len(candidates), -1)), held_out, datafit
        )
        best_index = select_best_penalty(losses, aucs)
        # Small penalties need the most iterations, so they are tried only while the last one is best.
        if penalty_slice.stop >= max(N_LARGE_PENALTIES, best_index + 2):
            break
    return penalties[best_index]


def _rotate_to_components(inputs: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """Return principal component scores, and a function that maps their coefficients to the features.

    The rotation leaves the ridge unchanged on any subset of the rows, and its Hessian nearly diagonal.
    """
    host_inputs = inputs.cpu()
    if min(inputs.shape) > MAX_COMPONENTS:
        return host_inputs, torch.clone
    if len(inputs) < inputs.shape[1]:
        axes = torch.linalg.eigh(host_inputs @ host_inputs.T)[1].T
        return axes @ host_inputs, lambda coefficients: coefficients @ axes
    gram = compute_gram_matrix(inputs).cpu()
    eigenvalues, eigenvectors = torch.linalg.eigh(gram)
    is_significant = eigenvalues > MIN_EIGENVALUE * eigenvalues.sum()
    basis = (eigenvectors[:, is_significant] / eigenvalues[is_significant].sqrt()).T
    return basis @ gram, lambda coefficients: coefficients @ basis @ host_inputs.T


def _solve_with_sklearn(forced_inputs: Tensor, scores: Tensor, datafit: Datafit, penalty: Tensor) -> Tensor:
    """Return the coefficients of ``forced_inputs`` and ``scores`` on all rows."""
    design, weights = torch.cat([forced_inputs, scores]), datafit.sample_weight
    initial = design.new_zeros(datafit.n_outputs, len(design))
    initial[:, :1] = datafit.compute_null_output(weights[None])[0]
    # Scaling a column by s divides its penalty by s², so one alpha serves forced columns too.
    column_penalties = penalty.repeat(len(design))
    column_penalties[: len(forced_inputs)] = FORCED_RIDGE
    scales = (weights.sum() / column_penalties).sqrt()
    scales[0] = 1
    solution = fit_sklearn_model(
        (design[1:] * scales[1:, None]).numpy(),
        datafit,
        weights,
        initial.numpy(),
        penalty=1.0,
        l1_ratio=0.0,
        tolerance=SKLEARN_TOLERANCE,
        # Coordinate descent needs few passes over orthogonal scores, but forms the joint Hessian of classes.
        coordinate_descent=datafit.n_outputs == 1,
    )
    return torch.from_numpy(solution).float() * scales


def _solve_conjugate_gradient(
    forced_inputs: Tensor, scores: Tensor, datafit: Datafit, weights: Tensor, penalties: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the coefficients of ``forced_inputs`` and ``scores``, and the output, for each penalty.

    Each fit has one row of ``weights``. The method is Polak-Ribière conjugate gradients with a diagonal
    preconditioner. Unlike a Newton step in ``fit_glm``, an iteration costs only two products with ``scores``.
    """
    loss = datafit.loss
    row_weights, weights = weights, weights[:, None]
    blocks = [forced_inputs, *scores.split(SCORE_BLOCK_SIZE)]
    total_weight = weights.sum(2, keepdim=True)
    ridge = penalties[:, None, None].repeat(1, 1, len(forced_inputs) + len(scores))
    ridge[..., 0], ridge[..., 1 : len(forced_inputs)] = INTERCEPT_RIDGE, FORCED_RIDGE
    output = datafit.compute_null_output(row_weights).repeat(1, 1, weights.shape[2])
    coefficients = output.new_zeros(*output.shape[:2], ridge.shape[2])
    coefficients[..., 0] = output[..., 0]
    column_norms = torch.cat(parallel_map(lambda block: weights @ block.square().T, blocks), 2)
    direction, last_gradient = torch.zeros_like(coefficients), torch.zeros_like(coefficients)
    last_squared_norm = torch.tensor(torch.inf)
    for _ in range(MAX_ITERATIONS):
        target = datafit.profile_target(output, row_weights)
        derivative = loss.compute_derivative(output, target) * weights
        curvature = loss.compute_curvature(output, target) * weights
        gradient = _multiply_blocks(derivative, blocks) + ridge * coefficients
        preconditioned = gradient / (column_norms * curvature.sum(2, keepdim=True) / total_weight + ridge)
        squared_norm = _compute_dot_products(gradient, preconditioned)
        if (squared_norm < TOLERANCE * total_weight).all():
            break
        beta = (squared_norm - _compute_dot_products(last_gradient, preconditioned)) / last_squared_norm
        direction = beta.clamp_min(0) * direction - preconditioned
        last_gradient, last_squared_norm = gradient, squared_norm.clamp_min(1e-20)
        output_direction = _combine_blocks(direction, blocks)
        descent = -_compute_dot_products(gradient, direction)
        penalty_curvature = _compute_dot_products(direction, ridge * direction)
        loss_curvature = _compute_dot_products(output_direction, curvature * output_direction)
        max_output_change = (output_direction.abs() * (weights > 0)).amax((1, 2), keepdim=True)
        max_step = MAX_OUTPUT_STEP / max_output_change.clamp_min(1e-12)
        step = (descent / (loss_curvature + penalty_curvature).clamp_min(1e-20)).clamp(-max_step, max_step)
        # Per-row curvatures ignore the coupling of rows in a risk set, so a secant step refines the length.
        trial_output = output + step * output_direction
        trial_derivative = (
            loss.compute_derivative(trial_output, datafit.profile_target(trial_output, row_weights)) * weights
        )
        secant_curvature = (
            _compute_dot_products(trial_derivative - derivative, output_direction) / step + penalty_curvature
        ).nan_to_num(0.0)
        step = torch.where(secant_curvature > 0, descent / secant_curvature, step).clamp(-max_step, max_step)
        coefficients, output = coefficients + step * direction, output + step * output_direction
    return coefficients, output


def _multiply_blocks(vectors: Tensor, blocks: list[Tensor]) -> Tensor:
    """Return ``vectors @ torch.cat(blocks).T``, computed in parallel over ``blocks``."""
    return torch.cat(parallel_map(lambda block: vectors @ block.T, blocks), 2)


def _combine_blocks(weights: Tensor, blocks: list[Tensor]) -> Tensor:
    """Return ``weights @ torch.cat(blocks)``, computed in parallel over ``blocks``."""
    pairs = list(zip(weights.split([*map(len, blocks)], 2), blocks, strict=True))
    return reduce(Tensor.add_, parallel_map(lambda pair: pair[0].contiguous() @ pair[1], pairs))


def _compute_dot_products(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum((1, 2), keepdim=True)
