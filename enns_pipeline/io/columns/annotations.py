"""Detect matrix columns that annotate the samples: by their names, or as recodings of the label."""

import math
import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd
from scipy.special import gammaln

from ..joins.joined_tables import AlignedTable
from ..names import is_covariate_name
from ..table import Table, take_submatrix
from .encoding import determines_labels
from .labels import MAX_CLASSES, read_categories

# SAS and Stata prepend "_" to a measurement's name that starts with a digit.
_ANNOTATION_PREFIX = re.compile(r"(?i)(?:[^:]*:)?(?:_(?![\d_])|(?:metadata|annotations?)[_.])")
_DIAGNOSTICS_PREFIX = re.compile(r"(?i)(?:^|[_:. -])(?:diagnostics|general_info)[_.]")
_AXIS_NAME = re.compile(r"(?i)(?:x|nm|wl|nir)?[ _.]?(\d+(?:\.\d+)?)(?: ?(?:nm|cm-1))?")
_MIN_SPECTRUM_POINTS, _MIN_WAVELENGTH = 50, 180
#: Bounds on the probability of excluding a measurement by chance, among few and many candidate columns.
_FEW_COLUMNS_ALPHA, _MANY_COLUMNS_ALPHA = 0.01, 0.001
#: More numeric columns than this that follow the label exactly are measurements, as in a dilution series.
_MAX_RECODINGS = 10
_MAX_MISMATCH_FRACTION = 0.05
#: With fewer distinct labels, a measurement can order them perfectly, as it can separate classes.
_MIN_CONTINUOUS_LEVELS = 20
_PROBE_ROWS = 40
_PROBE_ROWS_PER_CLASS = 15
_MAX_PROBE_MISMATCH_FRACTION = 0.2


def find_annotations(table: Table, indices: set[int]) -> set[int]:
    """Return those of ``indices`` that have an annotation prefix, or that are numbers beside a spectrum."""
    header = table.header
    if _is_spectrum([header[index] for index in sorted(indices)]):
        named_indices = (index for index in indices if not _AXIS_NAME.fullmatch(header[index]))
        has_text = table.count_text_cells() > 0
        others = {i for i in named_indices if not (has_text[i] or is_covariate_name(header[i]))}
        return others | _find_prefixed_annotations(header, indices)
    return _find_prefixed_annotations(header, indices)


def _is_spectrum(names: Sequence[str]) -> bool:
    """Return whether nearly all ``names`` are evenly spaced wavelengths, other than column numbers."""
    axis = [float(match[1]) for match in map(_AXIS_NAME.fullmatch, names) if match]
    if len(axis) < max(_MIN_SPECTRUM_POINTS, 0.9 * len(names)) or min(axis) < _MIN_WAVELENGTH:
        return False
    steps = np.diff(axis)
    median_step = float(np.median(steps))
    is_regular = np.abs(steps - median_step) < abs(median_step) / 2
    return bool(is_regular.mean() > 0.9)


def _find_prefixed_annotations(header: Sequence[str], indices: Collection[int]) -> set[int]:
    diagnostics = {index for index in indices if _DIAGNOSTICS_PREFIX.search(header[index])}
    prefixed = {index for index in indices if _ANNOTATION_PREFIX.match(header[index])} - diagnostics
    remaining_count = len(indices) - len(diagnostics)
    is_minority = 2 * len(prefixed) < remaining_count
    return (diagnostics if remaining_count else set()) | (prefixed if is_minority else set())


def find_text_recodings(
    aligned_table: AlignedTable, indices: Collection[int], outcomes: Sequence[np.ndarray]
) -> set[int]:
    """Return those of the categorical columns ``indices`` that recode or subdivide one of ``outcomes``."""
    recodings = set()
    for index in indices:
        column = aligned_table.get_column(index)
        levels = pd.Series(read_categories(column)).replace("", None)
        for labels in outcomes:
            label_codes = np.unique(labels, return_inverse=True)[1]
            # Ordering the levels by their labels makes a binning monotone.
            level_ranks = pd.Series(label_codes).groupby(levels).mean().rank(method="first")
            codes = levels.map(level_ranks).to_numpy(float)
            order_count = math.factorial(len(level_ranks)) // 2 if labels.dtype != object else 1
            allow_mismatches = len(indices) <= _MAX_RECODINGS
            if determines_labels(column, labels) or _is_recoding(
                codes, labels, len(indices), allow_mismatches, order_count
            ):
                recodings.add(index)
    return recodings


def find_numeric_recodings(
    aligned_table: AlignedTable, indices: np.ndarray, outcomes: Sequence[np.ndarray]
) -> set[int]:
    """Return those of the numeric columns ``indices`` that are a function of one of ``outcomes``.

    A measurement that separates the classes varies within them, so it is no such function.
    """
    if not len(indices):
        return set()
    probe = np.sort(
        _take_probe(aligned_table, np.arange(len(aligned_table.rows)), indices, _PROBE_ROWS), axis=0
    )
    is_discrete = 2 * (probe[1:] > probe[:-1]).sum(axis=0) < (~np.isnan(probe)).sum(axis=0)
    discrete_count = int(is_discrete.sum())
    # Among genotypes or counts, a column that nearly matches the classes is a strong marker.
    allow_mismatches = 2 * discrete_count < len(indices)
    recodings = set()
    for labels in outcomes:
        for candidate in np.flatnonzero(_screen_columns(aligned_table, indices, labels)):
            values = aligned_table.table.values[aligned_table.rows, indices[candidate]]
            test_count = discrete_count if is_discrete[candidate] else len(indices)
            if _is_recoding(values, labels, test_count, allow_mismatches):
                recodings.add(int(indices[candidate]))
    return recodings if len(recodings) <= _MAX_RECODINGS else set()


def _take_probe(
    aligned_table: AlignedTable, samples: np.ndarray, indices: np.ndarray, size: int
) -> np.ndarray:
    """Return the columns ``indices`` for at most ``size`` evenly spaced entries of ``samples``."""
    selected = samples[np.linspace(0, len(samples) - 1, min(size, len(samples))).round().astype(np.intp)]
    return take_submatrix(aligned_table.table.values, aligned_table.rows[selected], indices)


def _are_labels_discrete(level_count: int, sample_count: int) -> bool:
    return level_count <= min(MAX_CLASSES, sample_count / 2)


def _screen_columns(aligned_table: AlignedTable, indices: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return the mask of the columns that may recode ``labels``, judged from a few samples for speed."""
    levels, first_samples, label_codes = np.unique(labels, return_index=True, return_inverse=True)
    is_candidate = np.zeros(len(indices), dtype=bool)
    if labels.dtype != object:
        probe = _take_probe(aligned_table, first_samples, indices, _PROBE_ROWS)
        decreases = (probe < np.fmax.accumulate(probe)).any(axis=0)
        increases = (probe > np.fmin.accumulate(probe)).any(axis=0)
        is_candidate |= increases != decreases
    if _are_labels_discrete(len(levels), len(labels)):
        medians, mismatch_counts, probe_size = [], np.zeros(len(indices)), 0
        for code in range(len(levels)):
            samples = np.flatnonzero(label_codes == code)
            probe = np.sort(_take_probe(aligned_table, samples, indices, _PROBE_ROWS_PER_CLASS), axis=0)
            is_observed = ~np.isnan(probe)
            medians.append(probe[is_observed.sum(axis=0) // 2, np.arange(len(indices))])
            mismatch_counts += (is_observed & (probe != medians[-1])).sum(axis=0)
            probe_size += len(probe)
        is_varying = np.fmax.reduce(medians) > np.fmin.reduce(medians)
        is_candidate |= is_varying & (mismatch_counts <= _MAX_PROBE_MISMATCH_FRACTION * probe_size)
    return is_candidate


def _is_recoding(
    values: np.ndarray, labels: np.ndarray, test_count: int, allow_mismatches: bool, order_count: int = 1
) -> bool:
    """Return whether ``values`` follow ``labels`` beyond chance, with a Bonferroni bound over ``test_count``.

    ``order_count`` is the number of orderings of the levels from which ``values`` was chosen.
    """
    is_observed = ~np.isnan(values)
    if 2 * is_observed.sum() < len(values):
        return False
    value_codes, label_codes = (
        np.unique(array[is_observed], return_inverse=True)[1] for array in (values, labels)
    )
    if not value_codes.any() or not label_codes.any():
        return False
    log_chance = _compute_class_log_chance(value_codes, label_codes, allow_mismatches)
    if labels.dtype != object:
        log_chance = min(
            log_chance, _compute_monotone_log_chance(value_codes, label_codes) + math.log(order_count)
        )
    alpha = _FEW_COLUMNS_ALPHA if test_count <= _MAX_RECODINGS else _MANY_COLUMNS_ALPHA
    return log_chance < math.log(alpha / test_count)


def _count_log_arrangements(codes: np.ndarray) -> float:
    """Return the log of the number of distinct permutations of ``codes``."""
    return float(gammaln(len(codes) + 1) - gammaln(np.bincount(codes) + 1).sum())


def _compute_class_log_chance(
    value_codes: np.ndarray, label_codes: np.ndarray, allow_mismatches: bool
) -> float:
    """Bound the log probability that permuted values are this constant within classes; inf if they vary."""
    sample_count, level_count, class_count = len(value_codes), value_codes.max() + 1, label_codes.max() + 1
    if level_count > class_count or not _are_labels_discrete(class_count, sample_count):
        return math.inf
    counts = np.zeros((class_count, level_count), dtype=np.intp)
    np.add.at(counts, (label_codes, value_codes), 1)
    mismatch_count = sample_count - int(counts.max(axis=1).sum())
    # The tolerance is relative to the samples outside the largest level, so a sparse column does not pass.
    minority_count = sample_count - counts.sum(axis=0).max()
    if mismatch_count > allow_mismatches * 2 * _MAX_MISMATCH_FRACTION * (minority_count + mismatch_count):
        return math.inf
    mapping_count = min(int(level_count) ** int(class_count), math.factorial(class_count))
    mismatch_patterns = math.comb(sample_count, mismatch_count) * int(level_count - 1) ** mismatch_count
    return math.log(mapping_count * mismatch_patterns) - _count_log_arrangements(value_codes)


def _compute_monotone_log_chance(value_codes: np.ndarray, label_codes: np.ndarray) -> float:
    """Bound the log probability that permuted values are monotone in the labels; inf if they are not."""
    for signed_codes in (value_codes, -value_codes):
        order = np.lexsort((signed_codes, label_codes))
        steps = np.diff(signed_codes[order])
        if (steps < 0).any():
            continue
        log_chance = math.log(2) - _count_log_arrangements(value_codes)
        if not steps[np.diff(label_codes[order]) == 0].any():
            return log_chance
        if label_codes.max() + 1 >= _MIN_CONTINUOUS_LEVELS:
            # The label is rounded: values that share a label may be in any order.
            return log_chance + float(gammaln(np.bincount(label_codes) + 1).sum())
    return math.inf
