"""Detection of label leakage: features that nearly equal the label or separate it perfectly."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import comb

from ..io.cohort import Cohort
from ..utils.formatting import format_list
from .suggested_flags import format_drop_features_flags

#: A copy of a binary label with 5% of its values flipped has r = 0.9. The best real markers stay below that.
CLASS_LEAK_CORRELATION = 0.88
CONTINUOUS_LEAK_CORRELATION = 0.95
_CORRELATION_ALPHA = 0.001
_SEPARATION_ALPHA = 0.05
_BLOCK_COLUMNS = 2000
_MAX_RANKED_FEATURES = 50


def check_label_leaks(cohort: Cohort) -> Iterator[str]:
    """Yield a warning for features that nearly equal the label, and one for those that separate it."""
    if cohort.labels is None:
        return
    values, outcome = cohort.features.to_numpy(), cohort.outcome
    leak_scores = np.zeros(values.shape[1])
    if outcome.strata is not None:
        leak_scores = _score_leaks(
            values, pd.get_dummies(outcome.strata).to_numpy(float), CLASS_LEAK_CORRELATION
        )
    if not cohort.classes:
        targets = outcome.values[:, None]
        leak_scores = np.maximum(
            leak_scores, _score_leaks(values, targets, CONTINUOUS_LEAK_CORRELATION, by_rank=True)
        )
    if len(leak_indices := np.flatnonzero(leak_scores)):
        names = cohort.features.columns[leak_indices[np.argsort(-leak_scores[leak_indices])]]
        yield (
            f"{format_list(names)} nearly {'equals' if len(leak_indices) == 1 else 'equal'} the label "
            f"(correlation {leak_scores[leak_indices].max():.2f}). A column that leaks the label makes every "
            "score meaningless: unless it is a true measurement, leave it out with "
            f"{format_drop_features_flags(cohort, names)}."
        )
    if outcome.strata is not None and np.ptp(outcome.strata):
        separating = np.flatnonzero(_find_separating_features(values, outcome.strata) & (leak_scores == 0))
        if len(separating):
            comparison = "the classes" if cohort.classes else "the events from the censored"
            names, verb = cohort.features.columns[separating], "separate" + "s" * (len(separating) == 1)
            yield (
                f"{format_list(names)} {verb} {comparison} perfectly. That is a possible leak, like a "
                "stage or a treatment that only cases have. Unless it is a true measurement, leave it out "
                f"with {format_drop_features_flags(cohort, names)}."
            )


def _find_separating_features(values: np.ndarray, strata: np.ndarray) -> np.ndarray:
    """Return the mask of the columns that significantly separate one stratum from all others.

    Under the null hypothesis, k of n values are all above or all below the rest with probability
    2 / C(n, k).
    """
    levels = np.unique(strata)
    is_separating = np.zeros(values.shape[1], dtype=bool)
    for start in range(0, values.shape[1], _BLOCK_COLUMNS):
        stratum_blocks = [values[strata == level, start : start + _BLOCK_COLUMNS] for level in levels]
        minima, maxima = (
            np.array([extreme.reduce(block) for block in stratum_blocks]) for extreme in (np.fmin, np.fmax)
        )
        counts = np.array([(~np.isnan(block)).sum(axis=0) for block in stratum_blocks])
        for index in range(len(levels)):
            is_other_level = np.arange(len(levels)) != index
            is_separated = (minima[index] > np.fmax.reduce(maxima[is_other_level])) | (
                maxima[index] < np.fmin.reduce(minima[is_other_level])
            )
            n_tests = values.shape[1] * (len(levels) if len(levels) > 2 else 1)
            is_significant = 2 * n_tests / comb(counts.sum(axis=0), counts[index]) < _SEPARATION_ALPHA
            is_separating[start : start + _BLOCK_COLUMNS] |= is_separated & is_significant
    return is_separating


def _score_leaks(
    values: np.ndarray, targets: np.ndarray, threshold: float, by_rank: bool = False
) -> np.ndarray:
    """Return each column's correlation with ``targets`` if significant and at least ``threshold``, else 0."""
    block_starts = range(0, values.shape[1], _BLOCK_COLUMNS)
    correlations = np.concatenate(
        [
            _compute_target_correlations(values[:, start : start + _BLOCK_COLUMNS], targets)
            for start in block_starts
        ]
    )
    # A monotonic transform of the label, such as its log, has only a perfect rank correlation.
    if by_rank:
        top_indices = np.argsort(-correlations)[:_MAX_RANKED_FEATURES]
        ranks = pd.DataFrame(values[:, top_indices]).rank().to_numpy()
        linear_correlations = correlations[top_indices]
        rank_correlations = _compute_target_correlations(ranks, pd.DataFrame(targets).rank().to_numpy())
        top_correlations = np.maximum(linear_correlations, rank_correlations)
        correlations[top_indices] = top_correlations
    n_present = (~np.isnan(values)).sum(axis=0)
    # The p-value of a correlation r is below (1 - r^2) ** ((n - 2) / 2).
    p_value_bounds = (1 - correlations**2) ** (np.maximum(n_present - 2, 0) / 2)
    return correlations * (
        (correlations >= threshold) & (p_value_bounds * len(p_value_bounds) < _CORRELATION_ALPHA)
    )


def _compute_target_correlations(values: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Return each column's correlation with the target or the class indicators, over its observed rows."""
    present = ~np.isnan(values)
    if targets.shape[1] == 1:
        targets = targets - targets.mean()
    with np.errstate(divide="ignore", invalid="ignore"):
        counts = present.sum(axis=0)
        centered = np.where(present, values - np.nansum(values, axis=0) / counts, 0)
        total_squares, products, target_sums = (
            (centered**2).sum(axis=0),
            targets.T @ centered,
            targets.T @ present,
        )
        target_squares = (targets**2).T @ present - target_sums**2 / counts
        r_squared = np.nan_to_num(products**2 / (total_squares * target_squares), posinf=0, neginf=0).max(
            axis=0
        )
        if targets.shape[1] > 2:
            between_classes = np.nansum(products**2 / target_sums, axis=0) / total_squares
            r_squared = np.fmax(r_squared, np.nan_to_num(between_classes, posinf=0))
    is_varying = np.fmax.reduce(values) > np.fmin.reduce(values)
    return np.sqrt(np.clip(r_squared * is_varying, 0, 1))
