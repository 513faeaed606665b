"""Warm-started lasso and ridge fits of linear and logistic regression, using scikit-learn."""

from contextlib import suppress
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from sklearn import config_context
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import ElasticNet, LogisticRegression

type Family = Literal["gaussian", "logistic"]

MAX_NEWTON_ITERATIONS = 20
MAX_COORDINATE_DESCENT_ITERATIONS = 200
PSEUDO_ROW_WEIGHT = 1e-3
"""Weight of the pseudo-row of an absent class, relative to the mean of the positive sample weights."""


def fit_penalized_glm(
    family: Family,
    X: NDArray,
    y: NDArray,
    sample_weight: NDArray,
    initial: NDArray,
    *,
    penalty: float,
    l1_ratio: float,
    tolerance: float,
    coordinate_descent: bool,
) -> NDArray:
    """Minimize the weighted mean loss plus ``penalty`` times Σ|b| (``l1_ratio=1``) or Σb²/2 (``l1_ratio=0``).

    ``X`` is (rows, features), and rows with a ``sample_weight`` of 0 are ignored. For the logistic family,
    ``y`` holds class indices. ``initial`` and the result are (outputs, 1 + features) with the intercept
    first; two classes have one output. ``tolerance`` bounds the gradient at the solution. If the solver
    does not reach it, scikit-learn emits a ``ConvergenceWarning`` or ``initial`` is returned.
    ``coordinate_descent=False`` fits a logistic ridge by conjugate gradients, which form no Hessian.
    """
    rows = np.flatnonzero(sample_weight)
    if not len(rows) or not X.shape[1]:
        return initial
    # A class may be absent from an inner fold. A pseudo-row at the origin keeps the class among the
    # outputs and its intercept finite.
    missing_labels = np.empty(0, y.dtype)
    if family == "logistic":
        missing_labels = np.setdiff1d(np.arange(max(len(initial), 2)), y[rows])
    design = np.zeros((len(rows) + len(missing_labels), X.shape[1]), X.dtype, order="F")
    design[: len(rows)] = X.T.take(rows, axis=1).T
    weights = np.r_[
        sample_weight[rows] / sample_weight[rows].mean(), [PSEUDO_ROW_WEIGHT] * len(missing_labels)
    ]

    options = {"l1_ratio": l1_ratio, "warm_start": True}
    start = initial.astype(X.dtype)
    if family == "logistic":
        # The alpha of LogisticRegression applies to the summed loss.
        model = LogisticRegression(
            alpha=penalty * weights.sum(),
            solver="newton-cd" if coordinate_descent else "newton-cg",
            tol=tolerance,
            max_iter=MAX_NEWTON_ITERATIONS,
            **options,
        )
        model.intercept_, model.coef_ = start[:, 0], start[:, 1:]
    else:
        # This tol bounds the duality gap, which is quadratic in the gradient.
        gap = min(1e-4, 1000 * tolerance**2)
        model = ElasticNet(
            penalty, tol=gap, max_iter=MAX_COORDINATE_DESCENT_ITERATIONS, copy_X=False, **options
        )
        model.intercept_, model.coef_ = start[0, 0], start[0, 1:]
    # With an l1 penalty, a failed line search raises the warning as an exception.
    with config_context(assume_finite=True, skip_parameter_validation=True), suppress(ConvergenceWarning):
        model.fit(design, np.r_[y[rows], missing_labels], sample_weight=weights)
    return np.column_stack([np.atleast_1d(model.intercept_), np.atleast_2d(model.coef_)])
