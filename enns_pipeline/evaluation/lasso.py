"""Lasso baseline: an l1-penalized generalized linear model, tuned along a regularization path.

The model of classes or quantities is scikit-learn's. Counts and survival, whose likelihoods it lacks, take
proximal Newton steps around its coordinate descent. So do models of many classes, and the search for the
penalty, whose hundreds of small fits take several times as long through its estimators.
"""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray
from sklearn import config_context
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import enet_path
from torch import Tensor

from ..outcomes.datafit import Datafit
from ..utils.devices import map_blocks
from ..utils.optimize import solve_newton
from ..utils.parallel import parallel_map
from ..utils.typing import FloatArray, IntArray
from .penalty_paths import (
    SKLEARN_FAMILIES,
    TunedFit,
    compute_held_out_aucs,
    fit_sklearn_model,
    select_best_penalty,
)

PENALTY_STEP = 0.87
EARLY_STOP_PENALTY_COUNT = 8
"""The path stops this many penalties (a factor of 3) after the best one."""
EARLY_STOP_Z_SCORE = 4.0
"""The path also stops once the held-out loss exceeds the best by this many standard errors."""
COARSE_STRIDE = 3
"""The final model follows the path through every third penalty, as does the search for many classes."""
FORCED_PENALTY = 0.01
MAX_ITERATIONS = 10
MAX_ENTERING_FEATURES = 100
FEATURE_BLOCK_SIZE = 4096
MAX_OUTPUT_STEP = 4.0
MANY_CLASSES = 5
"""From here on, scikit-learn's joint Hessian of all classes is too slow: minutes for 26 classes."""
TOLERANCE = 0.02
"""Accepted violation of the optimality conditions, as a fraction of the penalty."""
SEARCH_TOLERANCE = 0.06
"""The same in the search, where it is half the distance between two penalties."""


def tune_lasso(inputs: Tensor, datafit: Datafit, held_out: Tensor, forced: Sequence[int]) -> TunedFit:
    """Minimize the mean loss plus penalty·Σ|b|, selecting the penalty on the (folds, rows) mask ``held_out``.

    The path starts at the smallest penalty that zeroes all unforced coefficients. It ends at 1/100 of that if
    there are more features than rows, and at 1/1000 otherwise.
    """
    uses_sklearn = datafit.outcome.task in SKLEARN_FAMILIES and datafit.n_outputs < MANY_CLASSES
    model_type = _SklearnPath if uses_sklearn else _ProximalNewtonPath
    model = model_type(inputs, datafit, datafit.sample_weight[None], forced)
    max_penalty = np.abs(np.delete(model.gradient[0], list(forced), axis=1)).max(initial=0) or 0.1
    n_steps = np.log(0.01 if len(inputs) > inputs.shape[1] else 0.001) / np.log(PENALTY_STEP)
    penalties = max_penalty * PENALTY_STEP ** np.arange(int(n_steps) + 1)
    with warnings.catch_warnings():
        # The path checks the optimality conditions itself and refits where they are violated.
        warnings.simplefilter("ignore", ConvergenceWarning)
        best_index = _search_penalties(inputs, datafit, held_out, forced, penalties)
        for penalty in penalties[best_index % COARSE_STRIDE : best_index + 1 : COARSE_STRIDE]:
            model.solve(penalty)
    coefficients = torch.tensor(model.coefficients[0] * model.column_scale, dtype=torch.float32)
    return TunedFit(float(penalties[best_index]), model.intercepts[0], coefficients)


def _search_penalties(
    inputs: Tensor, datafit: Datafit, held_out: Tensor, forced: Sequence[int], penalties: FloatArray
) -> int:
    """Return the index of the best of the decreasing ``penalties``, stopping once it is clearly passed."""
    weights = datafit.sample_weight * (1 - held_out)
    path = _ProximalNewtonPath(inputs, datafit, weights, forced)
    losses: list[NDArray] = []
    aucs: list[float] = []
    stride = 1 if datafit.n_outputs < MANY_CLASSES else COARSE_STRIDE
    for penalty in penalties[::stride]:
        path.solve(penalty, SEARCH_TOLERANCE)
        fold_losses = datafit.compute_row_losses(path.output, weights) * held_out * datafit.sample_weight
        losses.append(fold_losses.sum(0).numpy())
        aucs.append(compute_held_out_aucs(path.output[None], held_out, datafit)[0])
        best_index = select_best_penalty(np.sum(losses, axis=1), np.array(aucs))
        excess_losses = losses[-1] - losses[best_index]
        is_far_past_best = (len(losses) - best_index) * stride > EARLY_STOP_PENALTY_COUNT
        if is_far_past_best or excess_losses.sum() > EARLY_STOP_Z_SCORE * np.linalg.norm(excess_losses):
            break
    return best_index * stride


class _LassoPath(ABC):
    """A warm-started lasso path with one fit for each row of ``weights``.

    As in glmnet, a solver sees only a working set: the non-zero columns and those that nearly violate the
    optimality conditions. One pass over the inputs gives the gradients that check all fits.
    """

    def __init__(self, inputs: Tensor, datafit: Datafit, weights: Tensor, forced: Sequence[int]) -> None:
        self._device_inputs = inputs
        self._host_inputs = inputs.cpu().numpy()
        self._datafit = datafit
        self._weights = weights / weights.sum(1, keepdim=True)
        # Scaling a column by s divides its penalty by s.
        self.column_scale = np.ones(len(inputs), dtype=np.float32)
        self.column_scale[list(forced)] /= FORCED_PENALTY
        self.intercepts = datafit.compute_null_output(weights)
        self.output = self.intercepts.repeat(1, 1, inputs.shape[1])
        self.coefficients = np.zeros((*self.output.shape[:2], len(inputs)), dtype=np.float32)
        self.gradient = self._compute_gradient()

    def solve(self, penalty: float, tolerance: float = TOLERANCE) -> None:
        """Solve for ``penalty``, warm-starting from the current solution."""
        for _ in range(MAX_ITERATIONS):
            signs = np.sign(self.coefficients) * np.float32(penalty)
            violation = np.abs(self.gradient + signs) + np.abs(signs)
            unsolved_mask = violation.max(axis=2) > (1 + tolerance) * penalty
            if not unsolved_mask.any():
                return
            self._update_fits(penalty, unsolved_mask)
            self.gradient = self._compute_gradient()

    @abstractmethod
    def _update_fits(self, penalty: float, unsolved_mask: NDArray[np.bool_]) -> None:
        """Update ``intercepts``, ``coefficients`` and ``output`` where the (fits, outputs) mask is set."""

    def _select_working_set(self, penalty: float, coefficients: NDArray, gradient: NDArray) -> IntArray:
        """Return column indices, given one fit's (outputs, features) ``coefficients`` and ``gradient``."""
        is_active = coefficients.any(axis=0)
        magnitude = np.abs(gradient).max(axis=0) * ~is_active
        candidates = np.flatnonzero(magnitude > 0.8 * penalty)
        strongest = candidates[np.argsort(-magnitude[candidates])[:MAX_ENTERING_FEATURES]]
        return np.union1d(np.flatnonzero(is_active), strongest)

    def _compute_gradient(self) -> NDArray[np.float32]:
        derivative = self._datafit.compute_gradient(self.output, self._weights) * self._weights[:, None]
        inputs = self._device_inputs
        vectors = derivative.flatten(0, 1).to(inputs.device)
        products = map_blocks(
            len(inputs), FEATURE_BLOCK_SIZE, lambda block: vectors @ inputs[block].T, inputs.device
        )
        return torch.cat(products, 1).cpu().numpy().reshape(self.coefficients.shape) * self.column_scale


class _SklearnPath(_LassoPath):
    """Lasso path for classification and regression, which solves each working set with scikit-learn."""

    def _update_fits(self, penalty: float, unsolved_mask: NDArray[np.bool_]) -> None:
        parallel_map(partial(self._update_fit, penalty), np.flatnonzero(unsolved_mask.any(axis=1)).tolist())

    def _update_fit(self, penalty: float, fit_index: int) -> None:
        columns = self._select_working_set(penalty, self.coefficients[fit_index], self.gradient[fit_index])
        block = self._host_inputs[columns] * self.column_scale[columns, None].astype(np.float64)
        coefficients = fit_sklearn_model(
            block,
            self._datafit,
            self._weights[fit_index],
            np.hstack([self.intercepts[fit_index].numpy(), self.coefficients[fit_index][:, columns]]),
            penalty=penalty,
            l1_ratio=1.0,
            tolerance=TOLERANCE * penalty / 2,
        )
        self.intercepts[fit_index] = torch.from_numpy(coefficients[:, :1])
        self.coefficients[fit_index][:, columns] = coefficients[:, 1:]
        self.output[fit_index] = torch.from_numpy(coefficients[:, :1] + coefficients[:, 1:] @ block)


class _ProximalNewtonPath(_LassoPath):
    """Lasso path for any loss. An update takes one proximal Newton step on the working set of each output.

    As in glmnet, several classes are updated in turn, which avoids their joint Hessian.
    """

    def _update_fits(self, penalty: float, unsolved_mask: NDArray[np.bool_]) -> None:
        target = self._datafit.profile_target(self.output, self._weights)
        for output_index in np.flatnonzero(unsolved_mask.any(axis=0)).tolist():
            derivative, curvature = self._datafit.loss.compute_coordinate_derivatives(
                self.output, target, output_index
            )
            parallel_map(
                partial(self._take_newton_step, penalty, output_index, derivative.numpy(), curvature.numpy()),
                np.flatnonzero(unsolved_mask[:, output_index]).tolist(),
            )

    def _take_newton_step(
        self, penalty: float, output_index: int, derivative: NDArray, curvature: NDArray, fit_index: int
    ) -> None:
        derivative, curvature = derivative[fit_index], curvature[fit_index]
        # These are views, which the end of this method updates in place.
        intercept = self.intercepts.numpy()[fit_index, output_index]
        coefficients = self.coefficients[fit_index, output_index]
        output = self.output.numpy()[fit_index, output_index]
        columns = self._select_working_set(
            penalty, coefficients[None], self.gradient[fit_index, output_index, None]
        )
        block = self._host_inputs[columns]
        block *= self.column_scale[columns, None]
        weights = self._weights[fit_index].numpy() * curvature
        response = output - derivative / curvature
        column_means = block @ weights / weights.sum()
        response_mean = response @ weights / weights.sum()
        rows = np.flatnonzero(weights)

        def compute_step(parameters: NDArray, _: IntArray) -> tuple[NDArray, NDArray]:
            solution = parameters[0, 1:].copy()
            if len(columns):
                sqrt_weights = np.sqrt(weights[rows] * len(rows))
                design = block.take(rows, axis=1)
                design -= column_means[:, None]
                design *= sqrt_weights
                solution = _solve_least_squares_lasso(
                    design.T, (response[rows] - response_mean) * sqrt_weights, penalty, solution
                )
            step = np.append(response_mean - column_means @ solution, solution) - parameters
            return step, np.abs(step[:, :1] + step[:, 1:] @ block)[:, rows].max(axis=1)

        (parameters,), _ = solve_newton(
            compute_step,
            np.append(intercept, coefficients[columns])[None],
            max_iterations=1,
            max_step_size=min(self._datafit.loss.max_step, MAX_OUTPUT_STEP),
        )
        intercept[:], coefficients[columns] = parameters[0], parameters[1:]
        output[:] = intercept + parameters[1:] @ block


def _solve_least_squares_lasso(
    design: NDArray, response: NDArray, penalty: float, initial_coefficients: NDArray
) -> NDArray:
    with config_context(skip_parameter_validation=True):
        _, path, _ = enet_path(
            np.asfortranarray(design),
            response,
            l1_ratio=1.0,
            alphas=np.array([penalty]),
            coef_init=initial_coefficients,
            precompute=False,
            check_input=False,
            max_iter=30,
            # With a small penalty, the default tol stops before the solution, even on repeated calls.
            tol=min(1e-4, 0.1 * penalty**2),
        )
    return path[:, 0]
