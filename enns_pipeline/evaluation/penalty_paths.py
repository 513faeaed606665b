"""Penalty selection and the scikit-learn adapter shared by the lasso and ridge baselines.

Inputs are standardized and have shape (features, rows). If they are on an accelerator, matrix products with
them run there. Everything else runs on the host.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from ..outcomes.datafit import Datafit
from ..stats.columns import compute_midranks
from ..stats.penalized_glm import Family, fit_penalized_glm

SKLEARN_FAMILIES: dict[str, Family] = {"classification": "logistic", "regression": "gaussian"}
"""GLM family of each task that scikit-learn solves.

Counts and survival use this package's solvers, because scikit-learn has neither the negative binomial nor the
Cox likelihood. Its Poisson model is a weaker baseline on overdispersed counts.
"""

AUC_TOLERANCE = 0.01
"""Penalties whose held-out AUC is within this distance of the best are treated as tied."""


class TunedFit(NamedTuple):
    """Model refitted on all rows with the penalty selected by inner cross-validation."""

    penalty: float
    """Penalty strength relative to the mean loss."""
    intercepts: Tensor
    """Shape (outputs, 1)."""
    coefficients: Tensor
    """Shape (outputs, features)."""


def fit_sklearn_model(
    inputs: NDArray,
    datafit: Datafit,
    weights: Tensor,
    initial: NDArray,
    *,
    penalty: float,
    l1_ratio: float,
    tolerance: float,
    coordinate_descent: bool = True,
) -> NDArray:
    """Call ``fit_penalized_glm`` with the family and the labels of ``datafit``."""
    outcome = datafit.outcome
    y = outcome.values if outcome.class_names else outcome.target[0]
    return fit_penalized_glm(
        SKLEARN_FAMILIES[outcome.task],
        inputs.T,
        y,
        weights.numpy(),
        initial,
        penalty=penalty,
        l1_ratio=l1_ratio,
        tolerance=tolerance,
        coordinate_descent=coordinate_descent,
    )


def compute_held_out_aucs(output: Tensor, held_out: Tensor, datafit: Datafit) -> NDArray[np.float64]:
    """Return each penalty's mean AUC over folds and classes, or 0 where it is undefined.

    ``output`` has shape (penalties, folds, outputs, rows), and ``held_out`` is the (folds, rows) mask.
    """
    if not datafit.outcome.class_names:
        return np.zeros(len(output))
    scores = output.log_softmax(2) if datafit.n_outputs > 1 else output
    aucs = []
    for fold, rows in enumerate(held_out.bool()):
        fold_scores = scores[:, fold][..., rows].double().numpy()
        for class_index, is_case in enumerate(datafit.target[:, rows].bool().numpy()):
            n_cases = int(is_case.sum())
            if pair_count := n_cases * (len(is_case) - n_cases):
                # Unlike roc_auc_score, the rank sum is vectorized over the penalties.
                rank_sums = compute_midranks(fold_scores[:, class_index]) @ is_case.astype(np.float64)
                aucs.append((rank_sums - n_cases * (n_cases - 1) / 2) / pair_count)
    return np.nan_to_num(np.mean(aucs, axis=0)) if aucs else np.zeros(len(output))


def select_best_penalty(losses: NDArray, aucs: NDArray) -> int:
    """Return the index of the lowest loss among the penalties within ``AUC_TOLERANCE`` of the best AUC.

    With few cases and a weak signal, the loss alone selects a penalty so strong that the model ranks at
    chance. Classifiers are compared by AUC, so such a baseline would bias the comparison in favor of ENNS.
    """
    is_eligible = (aucs >= aucs.max() - AUC_TOLERANCE) & np.isfinite(losses)
    return int(np.where(is_eligible, losses, np.inf).argmin())
