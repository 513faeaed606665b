"""The nodes that convert the members' outputs to predictions, as ``Outcome.compute_predictions`` does."""

from collections.abc import Callable

import numpy as np

from ...nn.ensemble import Ensemble
from ...outcomes import Task
from ...outcomes.baseline_hazard import BaselineHazard
from ...outcomes.counts import MAX_LOG_RATIO
from .graph import Tensor

#: Range and step of the log hazard ratios at which the risk at the horizon is tabulated. The error of linear
#: interpolation is step² / 8 times the second derivative, which is under 1e-5 for a Cox model.
MAX_TABULATED_RISK = 32.0
RISK_STEP = 2.0**-8
# Bounds the memory of the cumulative incidence, which has a column for each event time.
RISK_CHUNK_COUNT = 64


def add_predictions(outputs: Tensor, ensemble: Ensemble) -> Tensor:
    """Return the predictions, (n_classes or 1, n_samples), from ``add_member_outputs``."""
    return _PREDICTIONS_BY_TASK[ensemble.task](outputs, ensemble)


def add_risk_at_horizon(risks: Tensor, baseline_hazard: BaselineHazard, horizon: float) -> Tensor:
    """Return the probability of the event by ``horizon``, for log hazard ratios ``risks``.

    It is interpolated in a table, because the exact cumulative incidence needs a term for each training
    sample's event.
    """
    grid = np.arange(-MAX_TABULATED_RISK, MAX_TABULATED_RISK + 2 * RISK_STEP, RISK_STEP)
    chunks = np.array_split(grid, RISK_CHUNK_COUNT)
    table = 1 - np.concatenate([baseline_hazard.predict_survival(chunk, [horizon])[:, 0] for chunk in chunks])
    positions = (risks.clip(-MAX_TABULATED_RISK, MAX_TABULATED_RISK) + MAX_TABULATED_RISK) / RISK_STEP
    indices = positions.masked_fill(positions.is_nan(), 0.0).to_index()
    # One Gather reads both ends of each interval.
    ends = risks.graph.add_node("Gather", table, indices + np.array([0, 1]))[0]
    lower, upper = ends.take([0]), ends.take([1])
    return lower + (upper - lower) * (positions - indices.to_float())


def _average_members(outputs: Tensor, ensemble: Ensemble) -> Tensor:
    return outputs.apply("ReduceMean", [0], keepdims=0)


def _add_probabilities(outputs: Tensor, ensemble: Ensemble) -> Tensor:
    # Two classes have one output, the log odds of the second.
    logits = outputs * np.array([0.0, 1.0]) if ensemble.shape.outputs == 1 else outputs
    return _average_members(logits.apply("Softmax", axis=1), ensemble)


def _add_quantities(outputs: Tensor, ensemble: Ensemble) -> Tensor:
    return _average_members(outputs, ensemble) * float(ensemble.target_scale) + float(ensemble.target_center)


def _add_counts(outputs: Tensor, ensemble: Ensemble) -> Tensor:
    ratios = outputs.clip(high=MAX_LOG_RATIO).apply("Exp")
    return _average_members(ratios, ensemble) * float(ensemble.target_scale)


_PREDICTIONS_BY_TASK: dict[Task, Callable[[Tensor, Ensemble], Tensor]] = {
    "classification": _add_probabilities,
    "regression": _add_quantities,
    "count": _add_counts,
    "survival": _average_members,
}
