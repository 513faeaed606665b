"""Scorers and metrics for each outcome type. Model fitting does not depend on them."""

from typing import Any

from ..outcomes import Outcome
from .base import Prediction, Scorer
from .classification import ClassificationScorer
from .counts import CountScorer
from .regression import RegressionScorer
from .survival import SurvivalScorer

__all__ = ["METRICS", "SCORERS", "Prediction", "Scorer", "build_scorer"]

SCORERS: dict[str, type[Scorer[Any]]] = {
    "regression": RegressionScorer,
    "classification": ClassificationScorer,
    "count": CountScorer,
    "survival": SurvivalScorer,
}
METRICS = {name: metric for scorer_type in SCORERS.values() for name, metric in scorer_type.metrics.items()}


def build_scorer(outcome: Outcome) -> Scorer[Outcome]:
    """Return the scorer for the task of ``outcome``."""
    return SCORERS[outcome.task](outcome)
