"""Class threshold that achieves a target sensitivity or specificity."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ..config import NetworkSettings
from ..config.method import check_binary_outcome
from ..outcomes import Outcome
from ..outcomes.classification import ClassificationOutcome
from ..utils.exceptions import EnnsError

INNER_FOLDS = 5
MIN_UNITS_PER_CLASS = 3
TIE_EPSILON = 1e-9

type PredictFunction = Callable[[NDArray], NDArray[np.float64]]
"""Function from all columns of the training table to class probabilities."""


def fit_class_threshold(
    values: NDArray,
    outcome: Outcome,
    settings: NetworkSettings,
    predict: PredictFunction,
    fit_on_rows: Callable[[NDArray[np.bool_]], PredictFunction],
) -> float | None:
    """Return the threshold on the last class's probability from ``predict``, or None if no target is set.

    A model separates its training rows too well, so each row is scored by a model fitted without it. Because
    these models differ in calibration, each score is converted to a rank among the training rows of its
    model, and the rank that meets the target is transferred to ``predict``. The Weibull quantile is the one
    that a new sample exceeds with the target probability.
    """
    if settings.threshold_target is None:
        return None
    target_metric, target_value = settings.threshold_target
    check_threshold_feasibility(outcome, target_metric)
    assert isinstance(outcome, ClassificationOutcome)
    ranks = np.empty(outcome.n_rows)
    for held_out in outcome.units.make_fold_masks(np.random.default_rng(settings.seed), INNER_FOLDS):
        probabilities = fit_on_rows(~held_out)(values)[:, 1]
        training_probabilities = np.sort(probabilities[~held_out])
        n_below, n_at_or_below = (
            training_probabilities.searchsorted(probabilities[held_out], side) for side in ("left", "right")
        )
        ranks[held_out] = (n_below + n_at_or_below) / (2 * len(training_probabilities))
    targets_last_class = (target_metric == "sensitivity") == (outcome.positive_index == 1)
    target_ranks = ranks[outcome.values == int(targets_last_class)]
    rank = np.quantile(
        target_ranks, 1 - target_value if targets_last_class else target_value, method="weibull"
    )
    threshold = float(np.quantile(predict(values)[:, 1], rank, method="hazen"))
    # Samples that tie with the threshold are assigned to the class that the target metric measures.
    return threshold - TIE_EPSILON if targets_last_class else threshold + TIE_EPSILON


def check_threshold_feasibility(outcome: Outcome, target_metric: str) -> None:
    """Raise ``EnnsError`` unless there are two classes, each large enough for the inner folds."""
    check_binary_outcome(target_metric, len(outcome.class_names))
    unit_counts = [len(np.unique(outcome.unit_codes[outcome.values == code])) for code in (0, 1)]
    if min(unit_counts) < MIN_UNITS_PER_CLASS:
        raise EnnsError(
            f"A threshold for a {target_metric} is learned by cross-validation, which needs "
            f"{MIN_UNITS_PER_CLASS} {outcome.unit_name}s of each class in every fit. "
            f"Omit {target_metric}, or add samples."
        )
