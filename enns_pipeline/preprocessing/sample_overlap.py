"""Detection of training samples in a new table by their values, regardless of their ids."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..stats.columns import count_distinct_values
from ..utils.hashing import compute_digest

type FloatMatrix = NDArray[np.float64]

LANDMARK_COUNT = 1000
MIN_FEATURES = 3
MIN_NONZERO_VALUES = 15
MIN_RANK_FEATURES = 30
MIN_RANK_SAMPLES = 8
# A copy is much closer to its original than to this neighbor, whose rank is beyond any replicates.
REFERENCE_NEIGHBOR_INDEX = 4
RATIO_LIMITS = (1e-4, 0.55)
PATTERN_TOLERANCE = 0.02


def find_copied_samples(training: pd.DataFrame, new: pd.DataFrame) -> dict[str, str]:
    """Map the id of each new sample that duplicates a training sample to the id of the original."""
    tables = _restrict_to_shared_features(training, new)
    if tables is None:
        return {}
    best_ratios: dict[int, float] = {}
    original_rows = {}
    originals, candidates = (table.to_numpy() for table in tables)
    for training_view, new_view in _iter_quantile_views(*tables):
        for row, original, ratio in _iter_nearest_matches(training_view, new_view):
            if ratio < best_ratios.get(row, np.inf) and _has_enough_nonzero_values(
                originals[original], candidates[row]
            ):
                best_ratios[row] = ratio
                original_rows[row] = original
    return {new.index[row]: tables[0].index[original_rows[row]] for row in sorted(original_rows)}


def can_detect_copies(training: pd.DataFrame, new: pd.DataFrame) -> bool:
    """Return whether the shared features suffice to distinguish the training samples."""
    return _restrict_to_shared_features(training, new) is not None


def select_landmark_features(features: pd.DataFrame) -> list[str]:
    """Select up to ``LANDMARK_COUNT`` features with many distinct values, which best distinguish samples."""
    if features.shape[1] <= LANDMARK_COUNT:
        return list(features.columns)
    step_counts = count_distinct_values(features.to_numpy()) - 1
    min_step_count = max(min(np.median(step_counts), np.sort(step_counts)[-LANDMARK_COUNT]), 1)
    # Sort by the hash of the name, so that two cohorts of one platform select mostly the same features.
    return sorted(features.columns[step_counts >= min_step_count], key=compute_digest)[:LANDMARK_COUNT]


def are_serial_ids(ids: pd.Index, other_ids: pd.Index) -> bool:
    """Return whether two studies share most ids only because both number their samples (s1, s2, ...).

    Serial numbers start small or are consecutive, unlike biobank codes.
    """
    shared = ids.intersection(other_ids)
    if 2 * len(shared) <= min(len(ids), len(other_ids)):
        return False
    numbers = shared.str.extract(r"(\d+)\D*$", expand=False).astype(float)
    return bool(numbers.min() <= len(shared) or np.ptp(numbers) < len(shared))


def _has_enough_nonzero_values(original: FloatMatrix, copy: FloatMatrix) -> bool:
    """Return whether a match is informative. Unrelated sparse samples are similar if they are mostly zero."""
    is_exact = np.allclose(original, copy, atol=0, equal_nan=True)
    min_count = MIN_FEATURES if is_exact else MIN_NONZERO_VALUES
    return bool(np.count_nonzero(np.nan_to_num(original)) >= min(min_count, len(original) / 2))


def _restrict_to_shared_features(
    training: pd.DataFrame, new: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame] | None:
    """Restrict both tables to their shared features. Return None if these cannot distinguish samples."""
    new = new[training.columns.intersection(new.columns)].dropna(axis=1, how="all")
    if new.shape[1] < MIN_FEATURES:
        return None
    shared = training[new.columns]
    # pandas would compare the rows column by column, which is slow with thousands of them.
    distinct = shared[~pd.Index([row.tobytes() for row in shared.to_numpy()], dtype=object).duplicated()]
    if len(distinct) < 3 or (new.shape[1] < MIN_RANK_FEATURES and len(distinct) < 0.95 * len(training)):
        return None
    return distinct, new


def _iter_quantile_views(
    training: pd.DataFrame, new: pd.DataFrame
) -> Iterator[tuple[FloatMatrix, FloatMatrix]]:
    """Yield (training, new) representations, each of which is invariant to one kind of reprocessing."""
    # Rounding, and clipping of the training samples.
    yield _compute_quantile_ranks(training, training), _compute_quantile_ranks(new, training)
    if new.shape[1] < MIN_RANK_FEATURES:
        return
    # Log transforms, unit changes and per-sample normalization.
    training_ranks, new_ranks = training.rank(axis=1, pct=True), new.rank(axis=1, pct=True)
    yield (
        _compute_quantile_ranks(training_ranks, training_ranks),
        _compute_quantile_ranks(new_ranks, training_ranks),
    )
    if len(new) >= MIN_RANK_SAMPLES:
        # Per-feature standardization or batch correction.
        yield _compute_quantile_ranks(training, training), _compute_quantile_ranks(new, new)
        # Per-sample and per-feature processing combined, as in a pool.
        yield (
            _compute_quantile_ranks(training_ranks, training_ranks),
            _compute_quantile_ranks(new_ranks, new_ranks),
        )
        # Clipping of the new samples.
        clipped = pd.DataFrame(np.clip(training.to_numpy(), new.min().to_numpy(), new.max().to_numpy()))
        # A value outside the range was not produced by clipping, and does not identify a sample.
        out_of_range = (new.to_numpy() < clipped.min().to_numpy()) | (
            new.to_numpy() > clipped.max().to_numpy()
        )
        yield (
            _compute_quantile_ranks(clipped, clipped),
            _compute_quantile_ranks(new.mask(out_of_range), clipped),
        )


def _compute_quantile_ranks(values: pd.DataFrame, reference_values: pd.DataFrame) -> FloatMatrix:
    """Return each value's quantile (0 to 1) in its column of ``reference_values``, or 0.5 if missing."""
    table, quantiles = values.to_numpy(), np.full(values.shape, 0.5)
    for column, reference in enumerate(reference_values.to_numpy().T):
        levels, counts = np.unique(reference[~np.isnan(reference)], return_counts=True)
        if len(levels):
            quantiles[:, column] = np.interp(
                table[:, column], levels, (counts.cumsum() - counts / 2) / counts.sum()
            )
    return np.where(np.isnan(table), 0.5, quantiles)


def _iter_nearest_matches(training: FloatMatrix, new: FloatMatrix) -> Iterator[tuple[int, int, float]]:
    """Yield (new row, training row, neighbor ratio) for each match that is closer than chance."""
    if len({row.tobytes() for row in training}) < len(training):
        return  # This view does not distinguish the training samples.
    training_distances = np.sort(_compute_pairwise_distances(training, training), axis=1)[:, 1:]
    # Unrelated samples are closer by chance in low dimensions, so calibrate on the training samples.
    decile = max(np.quantile(_compute_neighbor_ratios(training_distances), 0.1), RATIO_LIMITS[0])
    # The power puts the threshold well below the decile: 0.8 gives 0.57, 0.7 gives 0.36, and 0.5 only 0.06.
    ratio_threshold = decile ** (2 / decile)
    distances = _compute_pairwise_distances(new, training)
    ratios = _compute_neighbor_ratios(np.sort(distances, axis=1))
    for row in np.flatnonzero(ratios <= np.clip(ratio_threshold, *RATIO_LIMITS)):
        original = int(distances[row].argmin())
        # A sample above all training values is nearest to the highest sample without matching its profile.
        if np.std(new[row] - training[original]) < np.std(training[original]) - PATTERN_TOLERANCE:
            yield int(row), original, float(ratios[row])


def _compute_pairwise_distances(rows: FloatMatrix, reference_rows: FloatMatrix) -> FloatMatrix:
    squares = (
        np.square(rows).sum(axis=1)[:, None]
        + np.square(reference_rows).sum(axis=1)
        - 2 * rows @ reference_rows.T
    )
    return np.sqrt(np.maximum(squares, 0))


def _compute_neighbor_ratios(sorted_distances: FloatMatrix) -> FloatMatrix:
    return sorted_distances[:, 0] / sorted_distances[:, : REFERENCE_NEIGHBOR_INDEX + 1][:, -1]
