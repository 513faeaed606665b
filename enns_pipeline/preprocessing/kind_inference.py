"""Inference of a matrix's value kind, when neither the file nor the user declares it.

The default is "measurements"; every other kind needs evidence. The results do not depend on the order of the
rows, and only the detection of spectra depends on the order of the columns.
"""

import re

import numpy as np
from numpy.typing import NDArray
from scipy import special

from ..config.inputs import ValueKind
from ..io.value_type import MAX_LOG_VALUE
from .size_factors import MIN_LEVEL_FEATURES

MIN_INFERENCE_FEATURES = 10
MAX_SAMPLED_VALUES = 2**18
#: Fraction of features or values that may violate a rule, such as clinical columns among intensities.
MAX_EXCEPTION_FRACTION = 0.1
#: A table holds measurements if more than this fraction of its features are codes, are named after a
#: physical quantity, or share one maximum.
MAX_MEASUREMENT_FRACTION = 1 / 3
MAX_CODE_VALUE = 10
UNDERDISPERSION_ALPHA = 0.01

# Spectra. The distance of two columns is 1 minus their absolute correlation.
MAX_ADJACENT_DISTANCE_RATIO = 0.25
MAX_ADJACENT_DISTANCE = 0.05
MAX_COLUMN_PAIRS = 500

# Logarithms.
#: Small values are logarithms unless their 99th percentile is this many times their 90th.
MAX_LOG_TAIL_RATIO = 2.0
MAX_LOG_SKEWNESS = 1.5

# Counts and intensities.
#: The smallest positive count is at most this. Intensities that were rounded to integers stay above it.
MAX_COUNT_FLOOR = 100
#: The largest count exceeds this. Numbers of atoms, rooms or visits rarely do.
MIN_COUNT_MAXIMUM = 20
#: Estimated counts are genome-wide. A narrower table of integers and non-integers is a laboratory panel.
MIN_ESTIMATED_COUNT_FEATURES = 100
#: Median standard deviation of log2 values. Anatomical sizes vary less (a coefficient of variation of 25%).
MIN_ASSAY_LOG_STD = 0.35
#: A table with this many features, or with this median value, comes from an assay even if it varies less.
MIN_ASSAY_FEATURES = 500
MIN_INSTRUMENT_VALUE = 5e4
#: A panel has at most this many features, and needs stricter evidence.
MAX_PANEL_FEATURES = 50
#: Limits on the ratio of the 90th to the 10th percentile of the features' standard deviations on a log
#: scale. Features in different units exceed them.
MAX_STD_RATIO = 7.0
MAX_PANEL_STD_RATIO = 3.0
#: The same ratio of the features' means. The analytes of a panel differ widely in abundance.
MIN_PANEL_MEAN_RATIO = 5.0

#: The reasons for the kind "measurements" that are no evidence for it.
TOO_FEW_FEATURES = "since there are too few features to tell"
NO_OTHER_KIND = "since nothing shows another kind"

_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_QUANTITY_WORD = re.compile(
    r"(?i)volumes?|vol|thickness|thick|area|length|width|height|weight|diameter|radius|perimeter|size"
    r"|sqft|mm|cm|kg|nm|lh|rh|left|right|score|grade|pixel"
    r"|firstorder|shape|glcm|gldm|glrlm|glszm|ngtdm|wavelet"
)
# Identifiers such as "NM_000546" and "Mm.1234" begin with a unit, and chromatographic peaks have an area.
_ASSAY_NAME = re.compile(r"(?i)(^|:)(nm|mm|cm)[._]?\d|peak")


def infer_value_kind(values: NDArray, names: NDArray) -> tuple[ValueKind, str]:
    """Return the value kind and a clause with the reason. ``names`` has one entry for each column."""
    if values.shape[1] < MIN_INFERENCE_FEATURES:
        return "measurements", TOO_FEW_FEATURES
    signed = np.fmin.reduce(values) < 0
    is_signed = signed.mean() > MAX_EXCEPTION_FRACTION
    if signed.any() and not is_signed:
        values = values[:, ~signed]
    sample = subsample_columns(values)
    positive = sample[sample > 0]
    varying = _select_varying_columns(sample)
    if not varying.size or not len(positive):
        return "measurements", NO_OTHER_KIND
    max_value = np.fmax.reduce(values, axis=None)
    if not is_signed and _are_genotypes(positive, max_value):
        return "genotypes", "since they are 0, 1 or 2, or close to that"
    if has_smooth_rows(values):
        return "measurements", "since adjacent features are nearly equal, as in a spectrum or an image"
    if np.median(positive) < MIN_INSTRUMENT_VALUE and _has_quantity_names(names):
        return "measurements", "since the features are named after physical quantities"
    if _compute_code_fraction(sample) > MAX_MEASUREMENT_FRACTION:
        return "measurements", "since many features are codes or grades"
    is_multiplicative = not is_signed and _has_multiplicative_noise(sample)
    if is_multiplicative and _is_fractional(positive).any() and _is_compositional(values):
        return "abundances", "since each sample's values sum to a whole"
    if not is_signed and (bound := _find_fraction_bound(positive, max_value)):
        if _has_common_scale(varying):
            return "shares", f"since they fill the range from 0 to {bound}"
    elif is_multiplicative and not _is_plausibly_log_scale(sample, positive):
        return _infer_assay_kind(varying, positive, values.shape[1])
    elif values.shape[1] >= MIN_LEVEL_FEATURES and _are_logarithms(varying):
        return "logged", "since they are small, have no long tail and share one scale"
    return "measurements", NO_OTHER_KIND


def has_multiplicative_scale(values: NDArray) -> bool:
    """Return whether ``values``, if they come from an assay, have not been log-transformed yet."""
    signed = np.fmin.reduce(values) < 0
    if signed.mean() > MAX_EXCEPTION_FRACTION:
        return False
    values = values[:, ~signed]
    sample = subsample_columns(values)
    positive = sample[sample > 0]
    max_value = np.fmax.reduce(values, axis=None)
    if (
        not len(positive)
        or _are_genotypes(positive, max_value)
        or _compute_code_fraction(sample) > MAX_MEASUREMENT_FRACTION
        or not _has_multiplicative_noise(sample)
    ):
        return False
    if _is_fractional(positive).any() and _is_compositional(values):
        return True
    return not (_find_fraction_bound(positive, max_value) or _is_plausibly_log_scale(sample, positive))


def has_smooth_rows(values: NDArray) -> bool:
    """Return whether adjacent columns are much more similar than distant ones, as in a spectrum."""
    indices = np.flatnonzero(np.fmin.reduce(values) < np.fmax.reduce(values))
    if len(indices) < MIN_INFERENCE_FEATURES:
        return False
    starts = np.arange(0, len(indices) - 1, len(indices) // MAX_COLUMN_PAIRS + 1)
    rows = values[:: len(values) * len(starts) // MAX_SAMPLED_VALUES + 1]
    first, adjacent, distant = (
        np.nan_to_num(rows[:, indices[(starts + lag) % len(indices)]].astype(np.float64))
        for lag in (0, 1, len(indices) // 3)
    )
    adjacent_distance, distant_distance = (
        1 - np.median(abs(np.mean(_standardize_columns(first) * _standardize_columns(other), axis=0)))
        for other in (adjacent, distant)
    )
    if adjacent_distance < MAX_ADJACENT_DISTANCE_RATIO * distant_distance:
        return True
    # A varying baseline correlates all columns, but so does sequencing depth. Only a spectrum also has a
    # smooth mean, unless the columns are sorted by it.
    steps, distant_steps = ((other - first).mean(axis=0) for other in (adjacent, distant))
    is_sorted = (steps >= 0).all() or (steps <= 0).all()
    has_smooth_mean = np.median(abs(steps)) < MAX_ADJACENT_DISTANCE_RATIO * np.median(abs(distant_steps))
    return bool(adjacent_distance < MAX_ADJACENT_DISTANCE and has_smooth_mean and not is_sorted)


def subsample_columns(values: NDArray) -> NDArray:
    """Return at most ``MAX_SAMPLED_VALUES`` values, from evenly spaced columns sorted by their contents."""
    step = values.size // MAX_SAMPLED_VALUES + 1
    if step == 1:
        return values
    sums = values.sum(axis=0, where=~np.isnan(values), dtype=np.float64).astype(np.float32)
    order = np.lexsort((np.count_nonzero(values, axis=0), np.fmax.reduce(values), sums))
    return values[:, order[::step]]


def compute_row_totals(values: NDArray) -> NDArray[np.float64]:
    return values.sum(axis=1, where=~np.isnan(values), dtype=np.float64)


def _is_fractional(values: NDArray) -> NDArray[np.bool_]:
    """Return the mask of the values that are neither whole numbers nor NaN."""
    return values > np.floor(values)


def _are_genotypes(positive: NDArray, max_value: float) -> bool:
    """Return whether the values are allele counts, or imputed dosages that cluster at 1 and 2."""
    if max_value > 2 or max_value <= 1:
        return bool(max_value == 1 and (positive == 1).all())
    carriers = positive[positive > 0.5]
    return bool(len(carriers) and np.median(np.abs(carriers - carriers.round())) < MAX_EXCEPTION_FRACTION)


def _compute_code_fraction(sample: NDArray) -> float:
    """Return the fraction of varying features that are codes or grades.

    Codes are small integers that are underdispersed for counts, whose variance is at least their mean.
    """
    varying = _select_varying_columns(sample)
    if not varying.size:
        return 0.0
    are_integers = ~_is_fractional(varying).any(axis=0)
    are_small = np.fmax.reduce(varying) <= MAX_CODE_VALUE
    are_underdispersed = np.nanvar(varying, axis=0, ddof=1) < np.nanmean(varying, axis=0) / 2
    return float((are_integers & are_small & are_underdispersed).mean())


def _has_multiplicative_noise(sample: NDArray) -> bool:
    """Return whether the Box-Cox likelihood favors log x over x, with per-feature means and one variance.

    The logarithm has the higher likelihood if var(log x) · (geometric mean)² < var(x).
    """
    values = np.where(sample > 0, sample, np.nan).astype(np.float64)
    values = values[:, (values > 0).any(axis=0)]
    logs = np.log(values)
    squares = np.nansum((values - np.nanmean(values, axis=0)) ** 2)
    squares_of_logs = np.nansum((logs - np.nanmean(logs, axis=0)) ** 2)
    return bool(squares_of_logs * np.exp(2 * np.nanmean(logs)) < squares)


def _is_compositional(values: NDArray) -> bool:
    """Return whether the row totals are constant, close to 100 or 1e6, or at most 1."""
    low, high = np.quantile(compute_row_totals(values), [MAX_EXCEPTION_FRACTION, 1 - MAX_EXCEPTION_FRACTION])
    is_near_total = any(
        (1 - MAX_EXCEPTION_FRACTION) * total <= low and high <= 1.01 * total for total in (100, 1e6)
    )
    return bool(is_near_total or high <= 1.01 or high <= 1.001 * low)


def _is_plausibly_log_scale(sample: NDArray, positive: NDArray) -> bool:
    are_small = (np.fmax.reduce(sample) > MAX_LOG_VALUE).mean() < MAX_EXCEPTION_FRACTION
    percentile_90, percentile_99 = np.quantile(positive, [0.9, 0.99])
    return bool(are_small and percentile_99 < MAX_LOG_TAIL_RATIO * percentile_90)


def _has_values_near_zero(sample: NDArray, positive: NDArray) -> bool:
    """Return whether the values approach zero. A spike at the minimum indicates clipping instead."""
    min_value = positive.min()
    has_spike = (positive == min_value).sum() > 10 * (positive == min_value + 1).sum() + 10
    is_clipped = has_spike and min_value > 2 and not (sample == 0).any()
    return bool(min_value <= MAX_COUNT_FLOOR and not is_clipped)


def _infer_assay_kind(varying: NDArray, positive: NDArray, feature_count: int) -> tuple[ValueKind, str]:
    """Distinguish counts and intensities from other non-negative values whose spread grows with their level.

    ``varying`` holds the non-constant sampled columns, and ``positive`` all positive sampled values.
    """
    is_panel = feature_count <= MAX_PANEL_FEATURES
    maxima = np.fmax.reduce(varying)
    are_integers = ~_is_fractional(varying).any(axis=0)
    if np.mean(are_integers & _find_underdispersed_columns(varying)) > MAX_EXCEPTION_FRACTION:
        return "measurements", "since many features are codes or grades"
    if np.mean(maxima >= 0.99 * maxima.max()) > MAX_MEASUREMENT_FRACTION:
        return "measurements", "since many features have the same maximum"
    log_stds = _compute_log_stds(varying)
    is_instrument_scale = np.median(positive) >= MIN_INSTRUMENT_VALUE
    max_std_ratio = MAX_PANEL_STD_RATIO if is_panel and not is_instrument_scale else MAX_STD_RATIO
    has_common_noise = _compute_decile_ratio(log_stds) <= max_std_ratio
    has_assay_spread = (
        is_instrument_scale
        or feature_count >= MIN_ASSAY_FEATURES
        or (
            (not len(log_stds) or np.median(log_stds) >= MIN_ASSAY_LOG_STD)
            and (not is_panel or _compute_decile_ratio(np.nanmean(varying, axis=0)) >= MIN_PANEL_MEAN_RATIO)
        )
    )
    integer_fraction = np.mean(~_is_fractional(positive))
    has_low_counts = np.mean(positive <= MAX_CODE_VALUE) > MAX_EXCEPTION_FRACTION / 10
    # Counts reach zero through 1 and 2, whereas the area of an absent room jumps there.
    has_zero_gap = np.mean(varying == 0) > MAX_EXCEPTION_FRACTION / 10 and not has_low_counts
    if (
        integer_fraction > 2 * MAX_EXCEPTION_FRACTION
        and maxima.max() > MIN_COUNT_MAXIMUM
        and _has_values_near_zero(varying, positive)
        and not has_zero_gap
        and ((has_low_counts and not is_panel) or (has_assay_spread and has_common_noise))
    ):
        if integer_fraction == 1:
            return "counts", "since they are whole numbers that vary as sequencing counts do"
        if feature_count >= MIN_ESTIMATED_COUNT_FEATURES and has_common_noise:
            return "estimated-counts", "since many are whole numbers, and they vary as sequencing counts do"
    # A rare analyte may have only whole numbers by chance, but not small ones in most samples.
    small_integer_fraction = np.mean(are_integers & (np.nanmedian(varying, axis=0) <= MAX_COUNT_FLOOR))
    is_rounded_assay = are_integers.all() and not is_panel and maxima.max() > MAX_COUNT_FLOOR
    has_integer_features = small_integer_fraction > (0 if is_panel else MAX_EXCEPTION_FRACTION)
    if not has_common_noise or (has_integer_features and not is_rounded_assay):
        return "measurements", "since the features appear to have different units"
    if not has_assay_spread or (is_panel and are_integers.all() and not is_instrument_scale):
        return "measurements", "since they do not vary as counts or intensities do"
    return "intensities", "since all features have a similar spread relative to their level"


def _select_varying_columns(sample: NDArray) -> NDArray[np.float64]:
    return sample[:, np.fmin.reduce(sample) < np.fmax.reduce(sample)].astype(np.float64)


def _standardize_columns(values: NDArray) -> NDArray:
    stds = np.nanstd(values, axis=0)
    return (values - np.nanmean(values, axis=0)) / np.where(stds > 0, stds, 1)


def _compute_decile_ratio(statistics: NDArray) -> float:
    """Return the ratio of the 90th to the 10th percentile of positive ``statistics``, or 1 if it is empty."""
    if not len(statistics):
        return 1.0
    low, high = np.quantile(statistics, [0.1, 0.9])
    return float(high / low)


def _compute_log_stds(varying: NDArray) -> NDArray:
    """Return the standard deviation of the positive values' log2, for mostly positive columns that vary."""
    prevalent = varying[:, (varying > 0).mean(axis=0) > 0.5]
    logs = _select_varying_columns(np.log2(np.where(prevalent > 0, prevalent, np.nan)))
    return np.nanstd(logs, axis=0)


def _find_underdispersed_columns(varying: NDArray) -> NDArray[np.bool_]:
    """Return the mask of the columns whose variance or maximum is too small for Poisson counts."""
    n_measured = (~np.isnan(varying)).sum(axis=0)
    means = np.nanmean(varying, axis=0)
    dispersions = np.nanvar(varying, axis=0) / means
    variance_p_values = special.chdtr(n_measured - 1, n_measured * dispersions)
    maximum_p_values = special.pdtr(np.fmax.reduce(varying), means) ** n_measured
    return np.minimum(variance_p_values, maximum_p_values) < UNDERDISPERSION_ALPHA


def _has_quantity_names(names: NDArray) -> bool:
    """Return whether many of the ``names`` contain a physical quantity, a unit or a texture statistic."""
    sampled_names = [str(name) for name in names[:: len(names) // MAX_COLUMN_PAIRS + 1]]
    match_count = sum(
        not _ASSAY_NAME.search(name) and any(map(_QUANTITY_WORD.fullmatch, _WORD.findall(name)))
        for name in sampled_names
    )
    return match_count > MAX_MEASUREMENT_FRACTION * len(sampled_names)


def _find_fraction_bound(positive: NDArray, max_value: float) -> int | None:
    """Return 1 or 100 if the values fill the range from 0 to that bound."""
    percentile_99 = np.quantile(positive, 0.99)
    return next((bound for bound in (1, 100) if bound / 2 < percentile_99 and max_value <= bound), None)


def _has_common_scale(varying: NDArray) -> bool:
    """Return whether the mostly nonzero columns have similar standard deviations."""
    nonzero = varying[:, (varying == 0).mean(axis=0) < 0.5]
    return _compute_decile_ratio(np.nanstd(nonzero, axis=0)) <= MAX_STD_RATIO


def _are_logarithms(varying: NDArray) -> bool:
    """Return whether the values are small non-integers on one scale, neither skewed nor standardized."""
    prevalent = varying[:, (varying == 0).mean(axis=0) < 0.5]
    if not prevalent.size:
        return False
    are_large = np.fmax.reduce(np.abs(prevalent)) > MAX_LOG_VALUE
    are_integers = ~_is_fractional(prevalent).any(axis=0)
    if np.mean(are_large | are_integers) > MAX_EXCEPTION_FRACTION:
        return False
    # Standardization removes the units. The tolerance allows for a subset of the standardized rows.
    mean_squares = np.nanmean(prevalent**2, axis=0)
    is_standardized = np.median(np.abs(mean_squares - 1)) < 0.7 / np.sqrt(len(prevalent))
    z_scores = _standardize_columns(prevalent)
    skewness = np.median(np.nanmean(np.square(z_scores) * z_scores, axis=0))
    return bool(not is_standardized and skewness < MAX_LOG_SKEWNESS and _has_common_scale(varying))
