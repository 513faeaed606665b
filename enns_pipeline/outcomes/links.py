"""Canonical link functions of generalized linear models."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..utils.typing import FloatArray

MIN_MEAN = 1e-12


@dataclass(frozen=True)
class Link:
    forward: Callable[[FloatArray], FloatArray]
    """Map a mean to the linear predictor."""
    inverse: Callable[[FloatArray], FloatArray]
    variance: Callable[[FloatArray], FloatArray]
    """Variance of an observation as a function of its mean, up to a constant factor."""
    max_step: float = 3.0
    """Maximum change of the linear predictor in one Newton step."""


def _compute_clipped_log(means: FloatArray) -> FloatArray:
    return np.log(np.maximum(means, MIN_MEAN))


IDENTITY = Link(np.asarray, np.asarray, np.ones_like, np.inf)
LOG = Link(_compute_clipped_log, np.exp, np.asarray)
LOGIT = Link(
    lambda probabilities: _compute_clipped_log(probabilities) - _compute_clipped_log(1 - probabilities),
    lambda log_odds: np.exp(-np.logaddexp(0, -log_odds)),
    lambda probabilities: probabilities * (1 - probabilities),
)
