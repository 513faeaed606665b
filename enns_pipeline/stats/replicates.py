"""Find replicate samples from their values: exact copies, and samples much closer than their neighbors.

Let d_1 <= d_2 <= ... be the distances from a sample to its neighbors. Where the density is locally uniform in
D dimensions, the gaps g_m = m * log(d_(m+1) / d_m) are exponential with mean 1/D. A sample is linked to its m
nearest neighbors if g_m is too large for that distribution, and mutual links define the groups. Smooth
spectra have a small D, so that close samples are expected among them and are not linked.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..outcomes import Outcome
from ..outcomes.survival import SurvivalOutcome
from ..utils.parallel import parallel_map
from ..utils.typing import FloatArray, IntArray
from .columns import compute_midranks, make_column_blocks
from .linear_algebra import normalize_rows
from .scaling import CACHE_BLOCK_ELEMENTS

#: Expected number of false links in a table, for each tested gap.
_FALSE_LINK_RATE = 1e-4
#: If gaps at this significance level link ``_MIN_REPLICATED_FRACTION`` of the rows, which chance does not,
#: the table consists of replicates, and these weaker links are accepted too.
_WEAK_LINK_LEVEL = 0.01
_MIN_REPLICATED_FRACTION = 0.3
_MIN_REPLICATED_ROWS = 10
_FALSE_COPY_RATE = 1e-2
#: Gap tests as (largest m, minimum rows per linked neighbor, maximum d_m^2 / d_(m+1)^2). Large sets of
#: replicates must also be tight, so that a small batch or subtype is not taken for one.
_GAP_TESTS = ((5, 4, 1.0), (15, 8, 0.2))
#: 1/D is estimated from this many gaps beyond the tested ones.
_SCALE_GAP_COUNT = 18
_NEIGHBOR_COUNT = _GAP_TESTS[-1][0] + _SCALE_GAP_COUNT + 2
_MIN_DISTINCT_ROWS = 8
_MIN_FEATURES = 5
_MAX_FEATURES = 2000
_MAX_CELLS = 10_000_000
#: Distances of a few quantization steps are unresolved. This many squared steps are added to each.
_UNRESOLVED_STEPS = 4
#: Larger tables are searched in blocks of similar rows, in ``_PARTITION_COUNT`` random partitions.
_MAX_BLOCK_ROWS = 3000
_PARTITION_COUNT = 4
_MIN_GROUPS = 3


def find_replicates(values: NDArray, outcome: Outcome, columns: IntArray | None = None) -> IntArray:
    """Return a group code for each row, which replicates share. Only ``columns`` are compared, if given.

    A group with most of a class is ungrouped, since its similarity may be the effect of the class.
    """
    values = values[:, select_varying_columns(values, columns)]
    if not values.shape[1]:
        return np.arange(len(values))
    # Equal rows have equal bytes once the signs of zero and of NaN are dropped.
    canonical_values = np.where(np.isnan(values), np.nan, values + 0.0)
    copy_codes = pd.factorize(pd.Index([row.tobytes() for row in canonical_values]))[0]
    first_rows = np.unique(copy_codes, return_index=True)[1]
    if len(first_rows) < _MIN_DISTINCT_ROWS:
        return np.arange(len(values))
    scores = compute_rank_scores(values[first_rows])
    # A feature with the same ranks as another adds no evidence.
    is_distinct = ~pd.Index([column.tobytes() for column in scores.T]).duplicated()
    distinct_values = values[np.ix_(first_rows, is_distinct)]
    links, nearest_rows = _link_neighbors(scores[:, is_distinct], (~np.isnan(distinct_values)).sum(axis=1))
    is_copied = _test_copies(distinct_values, nearest_rows, np.bincount(copy_codes) > 1)
    copies = np.flatnonzero(is_copied[copy_codes])
    links = np.hstack([first_rows[links], [copies, first_rows[copy_codes[copies]]]])
    return split_dominant_groups(_label_components(links, len(values)), outcome, max_class_fraction=0.5)


def merge_groups(first_codes: IntArray, second_codes: IntArray) -> IntArray:
    """Return the finest grouping in which rows that share either code share a group."""
    row_count = len(first_codes)
    first_rows = [
        np.unique(codes, return_index=True, return_inverse=True)[1:] for codes in (first_codes, second_codes)
    ]
    links = [np.stack([np.arange(row_count), rows[inverse]]) for rows, inverse in first_rows]
    return _label_components(np.hstack(links), row_count)


def split_dominant_groups(codes: IntArray, outcome: Outcome, max_class_fraction: float = 1.0) -> IntArray:
    """Ungroup each group with all of a class or of the events, or with more than ``max_class_fraction``."""
    masks = [outcome.events] if isinstance(outcome, SurvivalOutcome) else [np.ones(len(codes), dtype=bool)]
    if outcome.class_names:
        masks = [outcome.values == value for value in np.unique(outcome.values)]
    is_dominant = np.zeros(codes.max() + 1, dtype=bool)
    for mask in (mask for mask in masks if mask.sum() > 1):
        fractions = np.bincount(codes[mask], minlength=len(is_dominant)) / mask.sum()
        is_dominant |= (fractions > max_class_fraction) | (fractions == 1)
    return pd.factorize(np.where(is_dominant[codes], -1 - np.arange(len(codes)), codes))[0]


def can_cross_validate(codes: IntArray, outcome: Outcome) -> bool:
    """Return whether the groups leave different labels for training when any one of them is held out."""
    return bool(codes.max() + 1 >= _MIN_GROUPS and split_dominant_groups(codes, outcome).max() <= codes.max())


def select_varying_columns(values: NDArray, columns: IntArray | None = None) -> IntArray:
    """Return evenly spaced indices of non-constant ``columns``, few enough to bound time and memory."""
    is_varying = np.fmax.reduce(values) > np.fmin.reduce(values)
    columns = np.flatnonzero(is_varying) if columns is None else columns[is_varying[columns]]
    return columns[:: len(columns) // min(_MAX_FEATURES, _MAX_CELLS // len(values)) + 1]


def compute_rank_scores(values: NDArray) -> NDArray[np.float32]:
    """Return the standardized ranks within each column, with 0 for missing values."""
    scores = np.empty(values.shape[::-1], np.float32)

    def score_block(columns: slice) -> None:
        block = np.ascontiguousarray(values[:, columns].T)
        is_observed = ~np.isnan(block)
        ranks = compute_midranks(block)
        ranks -= (is_observed.sum(axis=1, keepdims=True) - 1) / 2
        ranks *= is_observed
        scores[columns] = ranks / np.maximum(ranks.std(axis=1, keepdims=True), 1e-12)

    parallel_map(score_block, make_column_blocks(len(values), values.shape[1], CACHE_BLOCK_ELEMENTS))
    return scores.T


def compute_row_profiles(scores: NDArray) -> FloatArray:
    """Center and scale the rows, so that their dot products are correlations."""
    centered = scores - scores.mean(axis=1, keepdims=True, dtype=np.float64)
    return np.asarray(normalize_rows(centered), dtype=np.float64)


def _link_neighbors(scores: NDArray, observed_counts: IntArray) -> tuple[IntArray, IntArray]:
    """Return the mutual links, of shape (2, n_links), and the nearest neighbor of each row."""
    row_count, feature_count = scores.shape
    steps = np.diff(np.sort(scores, axis=0), axis=0)
    squared_step = ((steps**2).sum(axis=0) / np.maximum((steps > 0).sum(axis=0), 1)).mean()
    resolutions = _UNRESOLVED_STEPS * squared_step / np.maximum(2 * feature_count * scores.var(axis=1), 1e-12)
    profiles = compute_row_profiles(scores)
    strong_links, weak_links = [], []
    nearest_rows = np.zeros(row_count, dtype=np.int64)
    rng = np.random.default_rng(0)
    for _ in range(1 if row_count <= _MAX_BLOCK_ROWS else _PARTITION_COUNT):
        for rows in _iter_blocks(profiles, np.arange(row_count), rng):
            neighbors, distances = _find_neighbors(profiles[rows])
            nearest_rows[rows] = rows[neighbors[:, 0]]
            p_values = _test_gaps(distances + resolutions[rows, None] + 1e-12, feature_count)
            p_values[observed_counts[rows] < _MIN_FEATURES] = 1
            strong_links.append(rows[_find_mutual_links(neighbors, p_values < _FALSE_LINK_RATE / row_count)])
            is_weak_gap = (p_values < _WEAK_LINK_LEVEL) & (p_values == p_values.min(axis=1, keepdims=True))
            weak_links.append(rows[_find_mutual_links(neighbors, is_weak_gap)])
    linked_count = len(np.unique(np.hstack(weak_links)))
    is_replicated = linked_count >= max(_MIN_REPLICATED_ROWS, _MIN_REPLICATED_FRACTION * row_count)
    return np.hstack([*strong_links, *(weak_links if is_replicated else [])]), nearest_rows


def _iter_blocks(profiles: FloatArray, rows: IntArray, rng: np.random.Generator) -> Iterator[IntArray]:
    """Yield the leaves of a random projection tree over ``rows``."""
    if len(rows) <= _MAX_BLOCK_ROWS:
        yield rows
        return
    order = np.argsort(profiles[rows] @ rng.standard_normal((profiles.shape[1],)))
    for half in np.array_split(rows[order], 2):
        yield from _iter_blocks(profiles, half, rng)


def _find_neighbors(profiles: FloatArray) -> tuple[IntArray, FloatArray]:
    """Return the indices and correlation distances of each row's nearest neighbors, in ascending order."""
    distances = 1 - profiles @ profiles.T
    np.fill_diagonal(distances, np.inf)
    neighbor_count = min(_NEIGHBOR_COUNT, len(profiles) - 1)
    neighbors = np.argpartition(distances, neighbor_count - 1)[:, :neighbor_count]
    distances = np.take_along_axis(distances, neighbors, axis=1)
    return np.take_along_axis(neighbors, distances.argsort(), axis=1), np.sort(distances)


def _test_gaps(squared_distances: FloatArray, feature_count: int) -> FloatArray:
    """Return the p-value of each gap g_m of each row, with 1 for gaps that are not tested."""
    ratios = squared_distances[:, :-1] / squared_distances[:, 1:]
    ranks = np.arange(1, squared_distances.shape[1])
    gaps = -np.log(ratios) / 2 * ranks
    p_values = np.ones(gaps.shape)
    for max_rank, min_rows_per_neighbor, max_ratio in _GAP_TESTS:
        tested_count = min(max_rank, len(gaps) // min_rows_per_neighbor)
        scales = gaps[:, tested_count + 1 :][:, :_SCALE_GAP_COUNT].mean(axis=1, keepdims=True)
        # The dimension D cannot exceed the number of features.
        scales = np.maximum(scales, max(scales.mean(), 1 / feature_count))
        is_tested = (ratios <= max_ratio) & (ranks <= tested_count)
        p_values = np.minimum(p_values, np.where(is_tested, np.exp(-gaps / scales), 1))
    return p_values


def _find_mutual_links(neighbors: IntArray, is_significant: NDArray[np.bool_]) -> IntArray:
    """Link each row to the neighbors before its last significant gap, and return the mutual links."""
    counts = (is_significant * np.arange(1, neighbors.shape[1])).max(axis=1)
    rows, ranks = np.nonzero(np.arange(neighbors.shape[1]) < counts[:, None])
    links = np.stack([rows, neighbors[rows, ranks]])
    return links[:, np.isin(links[0] * len(counts) + links[1], links[1] * len(counts) + links[0])]


def _test_copies(
    values: NDArray, nearest_rows: IntArray, is_repeated: NDArray[np.bool_]
) -> NDArray[np.bool_]:
    """Return the mask of the distinct rows whose exact repeats are too improbable to be chance ties.

    Only the features that distinguish a row from its nearest neighbor count, since other rows share
    the rest too.
    """
    rows = np.flatnonzero(is_repeated)
    if not len(rows):
        return is_repeated
    tie_probabilities = np.array(
        [((np.unique(column, return_counts=True)[1] / len(values)) ** 2).sum() for column in values.T]
    )
    neighbors = nearest_rows[rows]
    differences = values[rows] - values[neighbors]
    differs = np.abs(differences) > 0
    is_copied = is_repeated.copy()
    is_copied[rows] = differs @ np.log(tie_probabilities) < np.log(_FALSE_COPY_RATE / len(values) ** 2)
    return is_copied


def _label_components(links: IntArray, row_count: int) -> IntArray:
    graph = coo_array((np.ones(links.shape[1]), tuple(links)), shape=(row_count, row_count))
    return connected_components(graph, directed=False)[1].astype(np.int64)
