"""Maximum-likelihood calibration of a least-squares score to the link scale of the outcome."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import optimize
from torch import Tensor

from ..outcomes.datafit import Datafit
from ..outcomes.glm import INTERCEPT_RIDGE
from ..selection.problem import compute_site_contrasts

# Bounds and half-normal prior scale of the calibrated score's standard deviation on the link scale. The prior
# prevents overconfident predictions if the classes of a small cohort are separable by chance.
SCORE_SCALE_BOUNDS = (0.01, 12.0)
SCORE_SCALE_PRIOR = 1.5
FORCED_RIDGE = 0.1
# Relative decrease of the loss at which the search ends. It is near the precision of a float32 sum.
TOLERANCE = 1e-7
# Fraction of the label covariance that is added to the residual covariance, in case of a perfect fit.
MIN_RESIDUAL_VARIANCE_FRACTION = 0.1


@dataclass(frozen=True)
class ScoreCalibration:
    """Parameters of the linear predictor ``intercepts + forced_coefficients @ forced + scaling @ score``."""

    scaling: NDArray[np.float64]
    """Shape (n_outputs, n_outputs)."""
    intercepts: NDArray[np.float64]
    forced_coefficients: NDArray[np.float64]


def calibrate_score(datafit: Datafit, score: NDArray, forced: NDArray) -> ScoreCalibration:
    """Fit a scale factor for ``score``, the intercepts and the coefficients of ``forced`` to the labels.

    ``score`` must consist of held-out predictions, or the factor is overestimated. The factor is adjusted for
    sites, but the other parameters are not, because the site of a new sample is unknown.
    """
    # SciPy reads each of the small evaluations back, so they run on the host.
    datafit = Datafit(datafit.outcome)
    mean = score.mean(1, keepdims=True)
    discriminant = _compute_discriminant_scaling(datafit, score - mean)
    centered = discriminant @ (score - mean)
    score_std = max(float(centered.std()), 1e-12)
    standardized = datafit.to_tensor(centered / score_std)
    sites = compute_site_contrasts(datafit.outcome)
    score_scale, coefficients = _fit_link(
        datafit, standardized, np.vstack([forced, sites]), SCORE_SCALE_BOUNDS
    )
    if len(sites):
        _, coefficients = _fit_link(datafit, standardized, forced, (score_scale, score_scale))
    scaling = score_scale / score_std * discriminant
    intercepts = coefficients[:, :1] - scaling @ mean
    return ScoreCalibration(scaling, intercepts, coefficients[:, 1:])


def _fit_link(
    datafit: Datafit, score: Tensor, covariates: NDArray, scale_bounds: tuple[float, float]
) -> tuple[float, NDArray[np.float64]]:
    """Return the factor of ``score``, and the coefficients of the intercept and ``covariates`` by output."""
    design = datafit.to_tensor(np.vstack([np.ones(datafit.n_rows), covariates]))
    weights = datafit.sample_weight[None]
    # With this offset the search starts near the optimum, even for a rare class.
    (offset,) = datafit.compute_null_output(weights)
    coefficient_ridges = [INTERCEPT_RIDGE, *[FORCED_RIDGE] * len(covariates)] * datafit.n_outputs
    ridges = np.array([SCORE_SCALE_PRIOR**-2, *coefficient_ridges])

    def compute_loss_and_gradient(parameters: NDArray) -> tuple[float, NDArray]:
        values = datafit.to_tensor(parameters)
        output = (offset + values[0] * score + values[1:].view(len(score), -1) @ design)[None]
        target = datafit.profile_target(output, weights)
        (derivative,) = datafit.loss.compute_derivative(output, target) * weights
        loss = (datafit.loss.compute_value(output, target) * weights).sum().numpy()
        gradient = np.append((derivative * score).sum().numpy(), (derivative @ design.T).numpy())
        return loss + ridges @ parameters**2 / 2, gradient + ridges * parameters

    initial = np.zeros(len(ridges))
    initial[0] = scale_bounds[0]
    bounds = [scale_bounds, *[(None, None)] * len(coefficient_ridges)]
    solution = optimize.minimize(compute_loss_and_gradient, initial, jac=True, bounds=bounds, tol=TOLERANCE).x
    coefficients = solution[1:].reshape(len(score), -1)
    coefficients[:, :1] += offset.numpy()
    return float(solution[0]), coefficients


def _compute_discriminant_scaling(datafit: Datafit, score: NDArray) -> NDArray[np.float64]:
    """Return the normalized inverse covariance of the residual of the labels on ``score``.

    It converts least-squares fits of class indicators into linear discriminants (Hastie, Tibshirani and Buja
    1994). Without it, the common factor would be too small for rare and for well-separated classes. With one
    output it is a scalar.
    """
    labels = -datafit.compute_null_gradient().astype(np.float64)
    coefficient = max((labels * score).sum() / max(np.square(score).sum(), 1e-30), 0)
    residual = labels - coefficient * score
    covariance = residual @ residual.T + MIN_RESIDUAL_VARIANCE_FRACTION * labels @ labels.T
    scaling = np.linalg.pinv(covariance, rtol=1e-5, hermitian=True)
    return scaling / max(np.abs(scaling).max(), 1e-30)
