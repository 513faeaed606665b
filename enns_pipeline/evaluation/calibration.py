"""Calibration slope and intercept, from a regression of the observed on the predicted values."""

from collections.abc import Sequence

import numpy as np

from ..metrics import Prediction, build_scorer
from ..outcomes import Outcome
from ..outcomes.links import Link
from ..utils.optimize import solve_newton
from ..utils.typing import FloatArray, IntArray, Record
from .intervals import SPREAD_TOLERANCE, UNDEFINED_INTERVAL, BootstrapScorer, Interval

MAX_ITERATIONS = 40
TOLERANCE = 1e-8


def compute_calibration(outcome: Outcome, repeats: Sequence[Prediction], scorer: BootstrapScorer) -> Record:
    """Estimate the calibration slope and intercept on the link scale, where 1 and 0 are ideal.

    The intercept is fitted with the slope fixed at 1, and is positive if the predictions are too low. The
    slope is fitted with one intercept per site, and is below 1 if the predictions are too extreme.
    """
    task_scorer = build_scorer(outcome)
    calibration_data = [task_scorer.compute_calibration_data(prediction.outputs) for prediction in repeats]
    observed, predicted, weights = (np.concatenate(arrays) for arrays in zip(*calibration_data, strict=True))
    linear_predictor, sites = (
        task_scorer.link.forward(predicted),
        np.tile(outcome.site_indicators, (len(repeats), 1)),
    )
    # A site with a constant outcome has no information on the slope and no finite intercept.
    sites = sites[:, [len(np.unique(observed[indicator * weights > 0])) > 1 for indicator in sites.T]]

    def estimate_first_coefficient(
        design: FloatArray, offset: FloatArray, row_weights: FloatArray
    ) -> Interval:
        influence = _compute_coefficient_influence(design, offset, observed, row_weights, task_scorer.link)
        if influence is None:
            return UNDEFINED_INTERVAL
        return scorer.estimate_mean(influence.reshape(len(repeats), -1).mean(axis=0))

    intercept = estimate_first_coefficient(np.ones((len(linear_predictor), 1)), linear_predictor, weights)
    varies_within_folds = any(
        np.ptp(prediction.outputs[rows], axis=0).max() > SPREAD_TOLERANCE
        for prediction in repeats
        for rows in prediction.rows_by_fold
    )
    if not (varies_within_folds and sites.size):
        return {"slope": UNDEFINED_INTERVAL, "intercept": intercept}
    design = np.column_stack([linear_predictor - linear_predictor.mean(), sites])
    slope = estimate_first_coefficient(design, np.zeros(len(linear_predictor)), weights * sites.any(axis=1))
    return {"slope": slope, "intercept": intercept}


def _compute_coefficient_influence(
    design: FloatArray, offset: FloatArray, observed: FloatArray, weights: FloatArray, link: Link
) -> FloatArray | None:
    """Return the first coefficient plus each row's influence on it, which yields the sandwich variance.

    Returns None if Newton's method does not converge, as with perfectly separated classes.
    """
    influence = np.empty(len(observed))

    def compute_step(coefficients: FloatArray, _: IntArray) -> tuple[FloatArray, FloatArray]:
        means = link.inverse(offset + design @ coefficients[0])
        gradients = design * (weights * (observed - means))[:, None]
        information = (design.T * weights * link.variance(means)) @ design
        row_steps = np.linalg.solve(information, gradients.T)
        influence[:] = coefficients[0, 0] + len(observed) * row_steps[0]
        step = row_steps.sum(axis=1)[None]
        return step, np.abs(step @ design.T).max(axis=1)

    try:
        _, converged = solve_newton(
            compute_step,
            np.zeros((1, design.shape[1])),
            max_iterations=MAX_ITERATIONS,
            max_step_size=link.max_step,
            tolerance=TOLERANCE * max(np.abs(observed).max(), 1),
        )
    except np.linalg.LinAlgError:
        return None
    return influence if converged[0] and np.isfinite(influence).all() else None
