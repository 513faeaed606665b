"""Damped Newton iteration for a batch of independent problems, on NumPy arrays or torch tensors."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from .typing import IntArray

if TYPE_CHECKING:
    from torch import Tensor


def solve_newton[Array: (NDArray[Any], Tensor)](
    compute_step: Callable[[Array, IntArray], tuple[Array, Array | None]],
    initial: Array,
    *,
    max_iterations: int,
    max_step_size: float,
    tolerance: float | None = None,
) -> tuple[Array, NDArray[np.bool_]]:
    """Iterate from ``initial``, which is not modified and has one problem for each index of its first axis.

    Parameters
    ----------
    compute_step : callable
        Takes the coefficients and the batch indices of the problems that have not converged. Returns
        their full Newton steps and the size of each, usually the largest change of a linear predictor.
        The sizes may be None, which disables damping and the convergence test.
    initial : ndarray or Tensor of shape (problems, ...)
        Initial coefficients.
    max_iterations : int
        Maximum number of steps for each problem.
    max_step_size : float
        A larger step is scaled down to this size.
    tolerance : float, optional
        A problem has converged after a step whose size does not exceed this. With None, every problem
        takes ``max_iterations`` steps, and no value is copied from a device to the host.

    Returns
    -------
    coefficients : ndarray or Tensor of shape (problems, ...)
    converged : ndarray of bool, of shape (problems,)
    """
    coefficients, active = initial, np.arange(len(initial))
    converged = np.zeros(len(initial), dtype=bool)
    for _ in range(max_iterations):
        all_active = len(active) == len(initial)
        steps, sizes = compute_step(coefficients if all_active else coefficients[active.tolist()], active)
        if sizes is not None:
            steps = steps / (sizes / max_step_size).clip(min=1).reshape(-1, *[1] * (steps.ndim - 1))
        if all_active:
            coefficients = coefficients + steps
        else:
            coefficients[active.tolist()] += steps
        if sizes is not None and tolerance is not None:
            converged[active] = ~np.asarray(sizes > tolerance)
            active = np.flatnonzero(~converged)
            if not len(active):
                break
    return coefficients, converged
