"""Batched Newton solver for ridge-penalized generalized linear models of any outcome."""

import math

import torch
from torch import Tensor

from ..utils.optimize import solve_newton
from ..utils.typing import IntArray
from .datafit import Datafit

INTERCEPT_RIDGE = 1e-3


def fit_glm(inputs: Tensor, datafit: Datafit, row_weights: Tensor, ridge: Tensor | float) -> Tensor:
    """Minimize Σ wᵢ·loss(a + b'xᵢ) + Σ ridgeⱼ·bⱼ² / 2 for each row of ``row_weights``.

    ``inputs`` has shape (inputs, rows) or (fits, inputs, rows), and ``ridge`` broadcasts to (fits, inputs).
    Returns coefficients of shape (fits, outputs, 1 + inputs), with the intercept first.
    """
    loss = datafit.loss
    weights = row_weights[:, None]
    design = add_intercept(inputs).expand(len(row_weights), -1, -1)
    penalty = design.new_full(design.shape[:2], INTERCEPT_RIDGE)
    penalty[:, 1:] = ridge
    hessian: Tensor | None = None

    def compute_step(coefficients: Tensor, _: IntArray) -> tuple[Tensor, Tensor | None]:
        nonlocal hessian
        output = coefficients @ design
        target = datafit.profile_target(output, row_weights)
        if hessian is None or not loss.has_fixed_curvature:
            hessian = (design * (weights * loss.compute_curvature(output, target))) @ design.mT
            hessian += torch.diag_embed(penalty)
        derivative = loss.compute_derivative(output, target) * weights
        gradient = derivative @ design.mT + coefficients * penalty[:, None]
        # Unlike solve, solve_ex does not wait for the device to check that the penalized system is regular.
        step = -torch.linalg.solve_ex(hessian, gradient.mT).result.mT
        if math.isinf(loss.max_step):
            return step, None
        return step, ((step @ design).abs() * (weights > 0)).amax((1, 2))

    initial = design.new_zeros(len(row_weights), datafit.n_outputs, design.shape[1])
    return solve_newton(
        compute_step, initial, max_iterations=loss.n_newton_steps, max_step_size=loss.max_step
    )[0]


def add_intercept(inputs: Tensor) -> Tensor:
    """Prepend a row of ones to ``inputs``, of shape (..., inputs, rows)."""
    return torch.cat([inputs.new_ones(*inputs.shape[:-2], 1, inputs.shape[-1]), inputs], dim=-2)
