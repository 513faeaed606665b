"""The reference model: a predictor on all features, which is then projected onto a short panel.

It stacks three least-squares fits: the posterior mean, the mean of the bootstrap fits, and a ridge on
powers of tanh(x). The stacking weights are fitted to held-out predictions (Breiman 1996). A panel
approximates the stack of the first two, which is linear.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, special

from ..stats.linear_algebra import Vectors, project_out
from .components import HeldOutPrecision, PrincipalComponents
from .hyperparameters import HYPERPARAMETERS
from .problem import SelectionProblem
from .result import ReferenceModel

BASE_MODEL_NAMES = ("posterior", "bootstraps", "tanh")
KERNEL_RATIOS = np.logspace(-1.5, 4, 23)


@dataclass(frozen=True)
class LinearFit:
    """A linear predictor of the response from all features. Predictions are adjusted for the covariates."""

    coefficients: Vectors
    """Shape (n_outputs, n_features)."""
    fitted: Vectors
    """Shape (n_outputs, n_rows)."""
    held_out: Vectors
    """Prediction of each row by a fit that excludes it, shape (n_outputs, n_rows)."""


@dataclass(frozen=True)
class KernelFit:
    """The ridge on powers of tanh(x), in dual form. Each field has shape (n_outputs, n_rows)."""

    dual_weights: Vectors
    fitted: Vectors
    held_out: Vectors


def fit_reference(
    problem: SelectionProblem, posterior: LinearFit, bagged: LinearFit, kernel: KernelFit | None
) -> ReferenceModel:
    """Stack the two linear fits of the null residual, then stack the result with the kernel model."""
    response = problem.null_residual
    n_units = problem.outcome.units.n_units
    linear_weights = fit_stacking_weights([posterior.held_out, bagged.held_out], response, n_units, [1, 1])
    coefficients = np.tensordot(linear_weights, [posterior.coefficients, bagged.coefficients], 1)
    fitted = np.tensordot(linear_weights, [posterior.fitted, bagged.fitted], 1)
    held_out = np.tensordot(linear_weights, [posterior.held_out, bagged.held_out], 1)
    if kernel is not None:
        linear_weight, kernel_weight = fit_stacking_weights(
            [held_out, kernel.held_out], response, n_units, [2, 1]
        )
    else:
        zeros = np.zeros_like(response)
        kernel = KernelFit(zeros, zeros, zeros)
        linear_weight = 1.0
        kernel_weight = 0.0
    model_weights = np.append(linear_weight * linear_weights, kernel_weight)
    return ReferenceModel(
        weights=dict(zip(BASE_MODEL_NAMES, (model_weights / model_weights.sum()).tolist(), strict=True)),
        coefficients=coefficients * problem.features.signs,
        target=project_out(fitted, problem.covariate_basis),
        out_of_bag=project_out(held_out, problem.covariate_basis),
        linear_weight=float(linear_weight),
        kernel_weights=kernel_weight * kernel.dual_weights,
        kernel_fitted=kernel_weight * kernel.fitted,
        kernel_out_of_bag=kernel_weight * project_out(kernel.held_out, problem.covariate_basis),
    )


def fit_stacking_weights(
    held_out: Sequence[Vectors], response: Vectors, n_units: int, prior_weights: Sequence[float]
) -> NDArray[np.float64]:
    """Minimize |y - Σ wₖ·held_outₖ|² + κ·|w - prior|² over w ≥ 0.

    κ is the residual variance times ``stacking_prior_sample_size``. In a small cohort, similar fits are
    indistinguishable and the weights stay near the prior. A clearly better fit dominates.
    """
    design = np.stack([predictions.ravel() for predictions in held_out], axis=1).astype(np.float64)
    y = response.ravel()
    prior = np.divide(prior_weights, sum(prior_weights))
    _, residual_norm = optimize.nnls(design, y)
    root_penalty = residual_norm * (HYPERPARAMETERS.stacking_prior_sample_size / n_units) ** 0.5 + 1e-6
    augmented = np.vstack([design, root_penalty * np.eye(len(prior))])
    weights, _ = optimize.nnls(augmented, np.append(y, root_penalty * prior))
    # Keep the weights positive, so that features are ranked even if no fit is predictive.
    return weights + 0.01 * prior


def fit_kernel_model(problem: SelectionProblem) -> KernelFit | None:
    """Fit the Gaussian process y ~ N(0, s²(I + hK)), where K is the Gram matrix of powers of tanh(x).

    With tanh, a single outlying value has little influence. h is the geometric mean of its posterior.
    Returns None if the problem needs no kernel, or has too many rows for one.
    """
    if not problem.fit_kernel or problem.features.n_rows > HYPERPARAMETERS.max_exact_rows:
        return None
    response = problem.null_residual
    grams = [
        problem.features.compute_gram(power_weight * problem.prior_weights, tanh_power=power)
        for power, power_weight in enumerate(HYPERPARAMETERS.tanh_power_weights, 1)
    ]
    kernel: Vectors = np.sum(grams, axis=0)
    components = PrincipalComponents.from_covariance(kernel, problem.covariate_basis)

    axis_squares = np.square(response @ components.axes.T).sum(0)
    deviances = []
    for grid_ratio in KERNEL_RATIOS:
        residual_squares = axis_squares @ (1 / (1 + grid_ratio * components.variances))
        deviances.append(
            components.compute_log_determinant(grid_ratio)
            + components.residual_df * np.log(residual_squares + 1e-30)
        )
    ratio = float(np.exp(special.softmax(-np.array(deviances) / 2) @ np.log(KERNEL_RATIOS)))

    solved = components.solve(response, ratio)
    precision = HeldOutPrecision(components, ratio, problem.held_out_blocks)
    (residual,), _, _ = precision.compute_residuals(solved[None], np.zeros_like(solved[None, :1]))
    dual_weights = solved * (ratio / components.scale)
    fitted = project_out(dual_weights @ kernel, problem.covariate_basis)
    return KernelFit(dual_weights, fitted, response - residual)
