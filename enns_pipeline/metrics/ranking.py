"""Ranking statistics, vectorized over a weight matrix of shape (draws, rows)."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from ..utils.typing import FloatArray, IntArray

EVENT_BLOCK_SIZE = 512


def compute_weighted_auc(
    score: FloatArray, strata: Iterable[tuple[IntArray, IntArray]], weights: FloatArray
) -> FloatArray:
    """Return the weighted fraction of (case, control) pairs in which the case has the higher score.

    Ties count one half. Pairs are formed only within each of ``strata``, given as (case indices, control
    indices). The result is NaN if there are no pairs. Unlike ``roc_auc_score``, this sorts once for all rows
    of ``weights``.
    """
    concordant, comparable = np.zeros(len(weights)), np.zeros(len(weights))
    for cases, controls in strata:
        controls = controls[np.argsort(score[controls])]
        cumulative_weights = np.pad(np.cumsum(weights[:, controls], axis=1), ((0, 0), (1, 0)))
        first, last = (score[controls].searchsorted(score[cases], side) for side in ("left", "right"))
        case_weights = weights[:, cases]
        concordant += (case_weights * (cumulative_weights[:, first] + cumulative_weights[:, last])).sum(
            axis=1
        ) / 2
        comparable += case_weights.sum(axis=1) * cumulative_weights[:, -1]
    return concordant / comparable


def count_positives_by_threshold(
    score: FloatArray, is_case: NDArray[np.bool_], weights: FloatArray
) -> list[FloatArray]:
    """Return the weighted true and false positives at each distinct score, in descending order."""
    order = np.argsort(-score)
    last_ties = np.flatnonzero(np.append(np.diff(score[order]) != 0, True))
    sorted_weights = weights[:, order]
    return [np.cumsum(sorted_weights * mask[order], axis=1)[:, last_ties] for mask in (is_case, ~is_case)]


def count_concordant_pairs(
    risk: FloatArray,
    times: FloatArray,
    events: NDArray[np.bool_],
    strata: Iterable[IntArray],
    weights: FloatArray,
    event_weights: FloatArray,
) -> FloatArray:
    """Return the weighted concordant and comparable pair counts, as (2, len(event_weights), draws).

    An event is comparable with each row of its stratum that has a later time or is censored at the same time.
    The pair is concordant if the event has the higher risk; ties count one half. Its weight is the product of
    both rows' ``weights`` and the event's entry in ``event_weights``.
    """
    concordant, comparable = np.zeros((2, len(event_weights), len(weights)))
    for rows in strata:
        rows = rows[np.lexsort((~events[rows], times[rows]))]
        row_weights, event_indices = weights[:, rows], np.flatnonzero(events[rows])
        event_times = times[rows[event_indices]]
        first_later = event_indices[event_times.searchsorted(event_times, "right") - 1] + 1
        suffix_sums = np.cumsum(row_weights[:, ::-1], axis=1)[:, ::-1]
        comparable_weights = np.pad(suffix_sums, ((0, 0), (0, 1)))[:, first_later]
        concordant_weights = np.empty_like(comparable_weights)
        for start in range(0, len(event_indices), EVENT_BLOCK_SIZE):
            block, offset = slice(start, start + EVENT_BLOCK_SIZE), first_later[start]
            concordance = (1 + np.sign(risk[rows[event_indices[block]]] - risk[rows[offset:], None])) / 2
            is_comparable = np.arange(offset, len(rows))[:, None] >= first_later[block]
            concordant_weights[:, block] = row_weights[:, offset:] @ (concordance * is_comparable)
        concordant += (
            event_weights[:, rows[event_indices]] @ (row_weights[:, event_indices] * concordant_weights).T
        )
        comparable += (
            event_weights[:, rows[event_indices]] @ (row_weights[:, event_indices] * comparable_weights).T
        )
    return np.stack([concordant, comparable])


def count_competing_event_pairs(
    risk: FloatArray,
    times: FloatArray,
    events: NDArray[np.bool_],
    competing: NDArray[np.bool_],
    strata: Iterable[IntArray],
    weights: FloatArray,
) -> FloatArray:
    """Return the concordant and comparable counts for pairs of an event and an earlier competing event."""
    counts = np.zeros((2, len(weights)))
    for rows in strata:
        cases, competing_rows = rows[events[rows]], rows[competing[rows]]
        is_earlier = times[competing_rows, None] < times[cases]
        concordance = (1 + np.sign(risk[cases] - risk[competing_rows, None])) / 2
        for count, pair_values in zip(counts, (concordance * is_earlier, is_earlier), strict=True):
            count += (weights[:, competing_rows] @ pair_values * weights[:, cases]).sum(axis=1)
    return counts
