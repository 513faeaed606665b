"""Per-column statistics of wide tables, computed in blocks of columns to limit temporary memory.

``enns check`` loads this module, so it must not import torch.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ..utils.parallel import parallel_map

MAX_BLOCK_ELEMENTS = 2**19


@dataclass(frozen=True)
class ColumnStatistics:
    """Base class of records whose fields are all arrays with one entry per column."""

    def take(self, columns: NDArray) -> Self:
        return type(self)(*(array[columns] for array in vars(self).values()))


def make_column_blocks(n_rows: int, n_columns: int, max_elements: int = MAX_BLOCK_ELEMENTS) -> list[slice]:
    """Split the columns into slices of at most ``max_elements`` values, but at least one column each."""
    width = max(max_elements // max(n_rows, 1), 1)
    return [slice(start, start + width) for start in range(0, n_columns, width)]


def find_top_indices(scores: NDArray, max_count: int, threshold: float = -np.inf) -> NDArray[np.int64]:
    """Return the indices of the ``max_count`` highest scores above ``threshold``, in stable order."""
    indices = np.flatnonzero(scores > threshold)
    if len(indices) > max_count > 0:
        indices = indices[scores[indices] >= np.partition(scores[indices], -max_count)[-max_count]]
    return indices[np.argsort(-scores[indices], kind="stable")[:max_count]]


def compute_midranks(values: NDArray) -> NDArray[np.float32]:
    """Return the zero-based ranks within each row. Tied values get their mean rank, and NaN ranks last."""
    order = values.argsort(axis=1)
    order += np.arange(len(values))[:, None] * values.shape[1]
    sorted_values = values.ravel()[order]
    starts_run = np.ones(values.shape, dtype=bool)
    np.not_equal(sorted_values[:, 1:], sorted_values[:, :-1], out=starts_run[:, 1:])
    sorted_ranks: NDArray = np.arange(values.shape[1], dtype=np.float32)
    if not starts_run.all():
        run_starts = np.flatnonzero(starts_run)
        run_lengths = np.diff(run_starts, append=values.size)
        run_ranks = run_starts % values.shape[1] + (run_lengths - 1) / 2
        sorted_ranks = np.repeat(run_ranks, run_lengths).reshape(values.shape)
    ranks = np.empty(values.size, np.float32)
    ranks[order] = sorted_ranks
    return ranks.reshape(values.shape)


def count_distinct_values(X: NDArray) -> NDArray[np.int64]:
    """Return the number of distinct values in each column, ignoring NaN. An empty column counts as one."""

    def count_in_block(columns: slice) -> NDArray[np.int64]:
        block = np.array(X[:, columns].T, order="C")
        block.sort(axis=1)
        return 1 + np.count_nonzero(block[:, 1:] > block[:, :-1], axis=1)

    return np.concatenate(
        [np.empty(0, np.int64), *parallel_map(count_in_block, make_column_blocks(*X.shape))]
    )


def compute_column_medians(X: NDArray) -> NDArray[np.float64]:
    """Return each column's median, ignoring NaN, or 0 if it is empty. Much faster than ``nanmedian``."""
    blocks = [X[:, columns] for columns in make_column_blocks(*X.shape)]
    return np.nan_to_num(np.concatenate([[], *parallel_map(_compute_block_medians, blocks)]))


def _compute_block_medians(block: NDArray) -> NDArray[np.float64]:
    values, middle = np.array(block.T, order="C"), len(block) // 2
    if middle and not np.isnan(values.min()):
        values.partition(middle, axis=1)
        upper = values[:, middle]
        lower = upper if len(block) % 2 else values[:, :middle].max(axis=1)
    else:
        values.sort(axis=1)
        observed_counts, rows = (~np.isnan(values)).sum(axis=1), np.arange(len(values))
        lower, upper = values[rows, (observed_counts - 1) // 2], values[rows, observed_counts // 2]
    return (lower.astype(np.float64) + upper) / 2
