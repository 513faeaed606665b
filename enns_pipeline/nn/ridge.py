"""The cross-validated ridge: the linear model of a panel of signals, and the baseline of the networks."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..outcomes.datafit import Datafit
from ..outcomes.glm import add_intercept, fit_glm

N_FOLDS = 5
# Penalties on the summed loss.
RIDGES = (0.02, 0.2, 1.0, 4.0, 15.0, 60.0)


def compute_weighted_losses(datafit: Datafit, outputs: Tensor) -> Tensor:
    """Return the weighted loss of each row, for ``outputs`` of shape (n_fits, n_outputs, n_rows)."""
    weights = datafit.sample_weight
    return datafit.compute_row_losses(outputs, weights).nan_to_num(torch.inf) * weights


def select_ridge(inputs: Tensor, datafit: Datafit, fold_masks: Tensor) -> tuple[float, Tensor]:
    """Return the penalty with the lowest held-out loss, and its held-out outputs, (n_outputs, n_rows)."""
    masks = fold_masks.repeat(len(RIDGES), 1)
    ridges = datafit.to_tensor(RIDGES).repeat_interleave(len(fold_masks))[:, None]
    fits = fit_glm(inputs, datafit, (1 - masks) * datafit.sample_weight, ridges)
    outputs = fits @ add_intercept(inputs) * masks[:, None]
    held_out = outputs.unflatten(0, (len(RIDGES), -1)).sum(1)
    best_index = int(compute_weighted_losses(datafit, held_out).sum(1).argmin())
    return RIDGES[best_index], held_out[best_index]


def fit_ridge(
    inputs: Tensor, datafit: Datafit, rng: np.random.Generator, ridge: float | None = None
) -> NDArray:
    """Return the coefficients, (n_outputs, 1 + n_inputs). By default ``ridge`` is cross-validated."""
    if ridge is None:
        fold_masks = datafit.to_tensor(datafit.outcome.units.make_fold_masks(rng, N_FOLDS))
        ridge, _ = select_ridge(inputs, datafit, fold_masks)
    return fit_glm(inputs, datafit, datafit.sample_weight[None], ridge)[0].cpu().numpy()
