"""Scores and calibration by subgroup, with tests of heterogeneity between subgroups."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from scipy import special

from ..metrics import METRICS, Prediction
from ..metrics.survival_curves import Z_95
from ..outcomes import Outcome
from ..utils.typing import Record
from .calibration import compute_calibration
from .intervals import UNDEFINED_INTERVAL, BootstrapScorer, Interval

SIGNIFICANCE_LEVEL = 0.05
MIN_EFFECTIVE_SAMPLE_SIZE = 30
"""Equivalent to 30 regression samples, 15 of each of two classes, or 8 cases among many controls."""
MEASURES = ("score", "slope", "intercept")

type Subgroups = Mapping[str, Sequence[str]]
"""Maps a column name to the level of each sample."""


def score_subgroups(
    outcome: Outcome,
    repeats: Sequence[Prediction],
    scorer: BootstrapScorer,
    metric: str,
    subgroups: Subgroups,
) -> list[Record]:
    """Return one record per column. ``differ`` lists the measures significant after Holm's correction."""
    columns: list[Record] = []
    for name, levels in subgroups.items():
        groups = [
            {"level": level, **_score_subgroup(outcome, repeats, scorer, metric, np.array(levels) == level)}
            for level in sorted(set(levels), key=_get_natural_sort_key)
        ]
        transforms = {"score": _get_variance_stabilizer(metric), "slope": float, "intercept": float}
        p_values = {
            measure: _compute_heterogeneity_p_value(
                [group[measure] for group in groups], transforms[measure], scorer.variance_inflation
            )
            for measure in MEASURES
        }
        columns.append({"column": name, "metric": metric, "groups": groups, "p_values": p_values})
    p_threshold = _compute_holm_threshold(
        [p for column in columns for p in column["p_values"].values() if p is not None]
    )
    return [
        column
        | {"differ": [name for name, p in column["p_values"].items() if p is not None and p <= p_threshold]}
        for column in columns
    ]


def _score_subgroup(
    outcome: Outcome,
    repeats: Sequence[Prediction],
    scorer: BootstrapScorer,
    metric: str,
    row_mask: np.ndarray,
) -> Record:
    rows = np.flatnonzero(row_mask)
    subgroup, predictions = outcome.take_rows(rows), [prediction.take_rows(rows) for prediction in repeats]
    subgroup_scorer = scorer.copy_with_outcome(subgroup)
    counts = {"n": len(rows), "labels": subgroup.count_labels()}
    if not subgroup.has_variation or subgroup_scorer.effective_sample_size < MIN_EFFECTIVE_SAMPLE_SIZE:
        return counts | {"too_small": True} | dict.fromkeys(MEASURES, UNDEFINED_INTERVAL)
    score = subgroup_scorer.estimate_scores(predictions)[metric]
    return (
        counts
        | {"too_small": False, "score": score}
        | compute_calibration(subgroup, predictions, subgroup_scorer)
    )


def _get_variance_stabilizer(metric: str) -> Callable[[float], float]:
    """Return the variance-stabilizing transformation of ``metric``."""
    if METRICS[metric].kind == "share":
        return lambda proportion: np.arcsin(np.sqrt(np.clip(proportion, 0, 1)))
    if METRICS[metric].kind == "error":
        return lambda error: np.log(max(error, 1e-300))
    return lambda explained: np.log(max(1 - explained, 1e-300))


def _compute_heterogeneity_p_value(
    intervals: list[Interval], transform: Callable[[float], float], variance_inflation: float
) -> float | None:
    """Return the p-value of Cochran's Q, or None with fewer than two usable intervals.

    ``variance_inflation`` is divided out: all subgroups are predicted by the same models, so a different
    training sample would shift them together.
    """
    transformed = [
        [transform(value) for value in interval.values() if value is not None] for interval in intervals
    ]
    rows = np.array([bounds for bounds in transformed if len(bounds) == 3 and bounds[1] != bounds[2]])
    if len(rows) < 2:
        return None
    values, lows, highs = rows.T
    precisions = variance_inflation * (2 * Z_95 / (highs - lows)) ** 2
    statistic = precisions @ (values - np.average(values, weights=precisions)) ** 2
    return float(special.chdtrc(len(rows) - 1, statistic))


def _compute_holm_threshold(p_values: list[float]) -> float:
    """Return the largest p-value that Holm's procedure rejects, or -1 if it rejects none."""
    threshold = -1.0
    for rank, p_value in enumerate(sorted(p_values)):
        if p_value * (len(p_values) - rank) > SIGNIFICANCE_LEVEL:
            break
        threshold = p_value
    return threshold


def _get_natural_sort_key(level: str) -> tuple[float, str]:
    """Sort levels that start with a number numerically, so that 9 precedes 10."""
    try:
        return float(level.split()[0]), level
    except ValueError, IndexError:
        return np.inf, level
