"""Detect numbers such as -999 that stand for a missing value."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import pdtrc

from .names import number_to_text
from .value_type import MAX_LOG_VALUE

_LARGE_CODES = (-99999.0, -9999.0, -999.9, -999.0, -99.9, -99.0, 999.0, 9999.0, 99999.0)
_SMALL_CODES = (-9.0, -1.0)
MISSING_CODES = (*_LARGE_CODES, *_SMALL_CODES)
#: Codes up to this value need no repetition if the rest of the table is far from them.
UNAMBIGUOUS_CODE_LIMIT = -999
#: A large code is impossible if it exceeds all other values of its sign by this factor.
_MIN_CODE_RATIO = 3
#: log2(count + 0.5) and log10(count + 0.1) are -1 at a count of 0, and have these values at a count of 1.
_LOGGED_UNIT_COUNTS = np.array([np.log2(1.5), np.log10(1.1)])
#: An integer column with a smaller maximum may be an ordinal scale that includes -1.
MAX_ORDINAL_VALUE = 10
#: Logged intensities exceed this value, so a zero among them is no measurement.
_MIN_LOG_INTENSITY = 10
_MIN_WIDE_COLUMNS = 20
_MIN_OTHER_VALUES = 5
_MAX_GENOTYPE_CODE_FRACTION = 0.1
_CHANCE_ALPHA = 1e-4
_BLOCK_COLUMNS = 2000
_MAX_SAMPLED_CELLS = 1_000_000


class _ColumnRanges(NamedTuple):
    """Per-column statistics of the values other than a code."""

    minima: np.ndarray
    maxima: np.ndarray
    counts: np.ndarray
    is_integer: np.ndarray

    @classmethod
    def from_values(cls, values: np.ndarray, code: float) -> Self:
        """Exclude ``code`` and the large codes, since a column may use several."""
        blocks = []
        for start in range(0, values.shape[1], _BLOCK_COLUMNS):
            block = values[:, start : start + _BLOCK_COLUMNS]
            block = np.where(np.isin(block, (code, *_LARGE_CODES)), np.nan, block)
            has_fractions = (np.floor(block) < block).any(axis=0)
            blocks.append(
                (np.fmin.reduce(block), np.fmax.reduce(block), (~np.isnan(block)).sum(axis=0), ~has_fractions)
            )
        return cls(*map(np.concatenate, zip(*blocks, strict=True)))

    def exclude_code(self, code: float, allow_ordinal: bool) -> np.ndarray:
        """Return the mask of the columns in which ``code`` cannot be a measurement."""
        if code == 0:
            return self.minima > _MIN_LOG_INTENSITY / 2
        is_impossible = _is_outside_range(code, self.minima, self.maxima)
        if code != -1:
            return is_impossible
        is_ordinal = (self.maxima < 2) | (
            (self.minima == 0) & (self.maxima < MAX_ORDINAL_VALUE) & (not allow_ordinal)
        )
        is_logged_count = (np.abs(self.minima[:, None] - _LOGGED_UNIT_COUNTS) < 0.006).any(axis=1)
        return is_impossible & ~np.where(self.is_integer, is_ordinal, is_logged_count)


def find_missing_codes(values: np.ndarray) -> dict[float, np.ndarray]:
    """Return each missing-value code in ``values``, with the indices of the columns where it is one."""
    if not values.size:
        return {}
    has_extreme_code = np.isin(np.fmin.reduce(values), MISSING_CODES) | np.isin(
        np.fmax.reduce(values), MISSING_CODES
    )
    candidates = values if has_extreme_code.all() else values[:, has_extreme_code]
    columns_by_code = {
        code: _find_code_columns(values, code) for code in MISSING_CODES if (candidates == code).any()
    }
    return {code: columns for code, columns in columns_by_code.items() if len(columns)}


def find_unmeasured_zero_columns(values: np.ndarray) -> np.ndarray:
    """Return the indices of the columns with zeros in a matrix of logged intensities, else no index."""
    sampled = values[:, :: values.size // _MAX_SAMPLED_CELLS + 1]
    nonzero = sampled[(sampled != 0) & ~np.isnan(sampled)]
    if values.shape[1] >= _MIN_WIDE_COLUMNS and len(nonzero) and (sampled == 0).any():
        low, high = np.quantile(
            nonzero[nonzero % 1 > 0] if (nonzero % 1 > 0).mean() > 0.5 else 0, [0.01, 0.99]
        )
        if low > _MIN_LOG_INTENSITY and high < MAX_LOG_VALUE:
            ranges = _ColumnRanges.from_values(values, 0)
            is_intensity = (ranges.exclude_code(0, False) & ~ranges.is_integer) | (ranges.counts == 0)
            return np.flatnonzero(is_intensity & (values == 0).any(axis=0))
    return np.empty(0, np.intp)


def build_code_exemptions(
    features: pd.DataFrame, training_codes: Collection[float]
) -> dict[str, tuple[str, ...]]:
    """Return each code that is missing in new samples, with the features in which it is a value.

    These are ``training_codes``, from the training files, and those far from all training values.
    """
    values = features.to_numpy()
    if not values.size:
        return {}
    minimum, maximum = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
    exemptions: dict[str, tuple[str, ...]] = {
        number_to_text(code): () for code in MISSING_CODES if _is_outside_range(code, minimum, maximum)
    }
    for code in training_codes:
        if number_to_text(code) not in exemptions:
            is_impossible = _ColumnRanges.from_values(values, np.nan).exclude_code(code, True)
            exemptions[number_to_text(code)] = tuple(features.columns[~is_impossible])
    return exemptions


def flag_code_cells(
    values: np.ndarray, names: Sequence[str], exemptions: Mapping[str, Collection[str]]
) -> np.ndarray:
    """Return the mask of the cells that hold a code of ``exemptions`` in a feature that is not exempt."""
    is_code = np.zeros(values.shape, dtype=bool)
    for code, exempt_names in exemptions.items():
        is_code |= (values == float(code)) & ~pd.Index(names).isin(exempt_names)
    return is_code


def _is_outside_range(code: float, minima: np.ndarray, maxima: np.ndarray) -> np.ndarray:
    if code in _SMALL_CODES:
        return minima >= 0
    return minima > code / _MIN_CODE_RATIO if code < 0 else maxima < code / _MIN_CODE_RATIO


def _find_code_columns(values: np.ndarray, code: float) -> np.ndarray:
    """Return the indices of the columns in which ``code`` is impossible, given the whole table."""
    code_counts = (values == code).sum(axis=0)
    indices = np.flatnonzero(code_counts)
    code_counts, ranges = code_counts[indices], _ColumnRanges.from_values(values[:, indices], code)
    # Genotypes 0, 1, 2 with a rare -1 differ from copy number calls, which also have -2.
    allow_ordinal = bool(
        len(indices) >= _MIN_WIDE_COLUMNS
        and not (ranges.minima < 0).any()
        and code_counts.mean() < _MAX_GENOTYPE_CODE_FRACTION * len(values)
    )
    is_impossible = ranges.exclude_code(code, allow_ordinal)
    if code in _SMALL_CODES:
        is_impossible &= ranges.counts >= _MIN_OTHER_VALUES
    # Repetition within a column far from the code needs no support from the other columns.
    is_distant = (code in _LARGE_CODES) | (ranges.is_integer & (ranges.minima >= MAX_ORDINAL_VALUE))
    is_certain = is_impossible & is_distant & (code_counts > 1)
    cell_count = int(code_counts[is_impossible].sum())
    if not cell_count or 2 * is_impossible.sum() < (ranges.counts > 0).sum():
        return indices[is_certain]
    is_repeated = cell_count > 1 or code <= UNAMBIGUOUS_CODE_LIMIT
    if code in _LARGE_CODES:
        # Among integers, an ordinary value is about as frequent as those within 10% of it.
        low, high = sorted((0.9 * code, 1.1 * code))
        neighbors = values[(values > low) & (values < high)]
        neighbor_count = ((neighbors % 1 == 0) & (neighbors != code)).sum()
        is_repeated &= pdtrc(cell_count - 1, neighbor_count / (high - low)) < _CHANCE_ALPHA
        is_impossible |= ranges.counts == 0
    return indices[is_certain | (is_impossible & is_repeated)]
