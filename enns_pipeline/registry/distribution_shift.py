"""Detection of scale and distribution shifts between new samples and a model's training samples."""

import numpy as np
import pandas as pd

from ..io.findings import Finding
from ..utils.formatting import format_count, format_list
from .training_summary import ColumnDistributions, FeatureDistributions

MAX_OUT_OF_RANGE_FRACTION = 0.02
MIN_SAMPLES_FOR_SPREAD = 8
MAX_SPREAD_RATIO = 1.5
# With fewer values, the spread estimate is too noisy for MAX_SPREAD_RATIO, which is then doubled.
MIN_VALUES_FOR_SPREAD = 400
KS_SIGNIFICANCE_LEVEL = 0.01
MIN_KS_DISTANCE = 0.3


def find_shifts(
    distributions: FeatureDistributions, features: pd.DataFrame, panel: list[str]
) -> list[Finding]:
    """Return warnings for a different scale, shifted ``panel`` features and extrapolated samples."""
    new = features[pd.Index(distributions.names).intersection(features.columns)].dropna(axis=1, how="all")
    new_panel = new[[name for name in panel if name in new.columns]]
    training, training_panel = distributions.select(new.columns), distributions.select(new_panel.columns)
    findings = []
    scale_checks = (
        _check_range(distributions, features),
        _check_spread(training, new),
        _check_median_shift(training, new),
    )
    if scale_messages := [message for message in scale_checks if message]:
        message = (
            f"The values are on a different scale than in training: {'; '.join(scale_messages)}. Process "
            "them as the training file was processed (units, logarithm, clipping, normalisation), or, for "
            "a whole cohort, pass --align."
        )
        findings.append(Finding("same_scale", message))
    if shifted := _find_shifted_features(training_panel, new_panel):
        message = (
            f"The distribution has shifted in {len(shifted)} of the model's "
            f"{format_count(len(panel), 'feature')}: {format_list(shifted)}. The cause may be a batch "
            "effect or a different case mix. For a batch effect in a whole cohort, pass --align."
        )
        findings.append(Finding("same_distribution", message))
    if not scale_messages and (extrapolated := _find_extrapolated_samples(training_panel, new_panel)):
        message = (
            "The model's features lie far outside their training range in "
            f"{format_count(len(extrapolated), 'sample')}: {format_list(extrapolated)}. Those predictions "
            "are extrapolations."
        )
        findings.append(Finding("same_distribution", message))
    return findings


def _check_range(training: FeatureDistributions, features: pd.DataFrame) -> str | None:
    values = features.to_numpy()
    values = values[~np.isnan(values)]
    n_outside = np.count_nonzero((values < training.low) | (values > training.high))
    chance_fraction = 10 / max(int(training.columns.counts.sum()), 1)
    if n_outside < 3 or n_outside / len(values) <= MAX_OUT_OF_RANGE_FRACTION + chance_fraction:
        return None
    return (
        f"{n_outside / len(values):.0%} lie outside the training range of {training.low:,.6g} to "
        f"{training.high:,.6g}, and they range from {values.min():,.6g} to {values.max():,.6g}"
    )


def _check_spread(training: ColumnDistributions, new: pd.DataFrame) -> str | None:
    if len(new) < MIN_SAMPLES_FOR_SPREAD:
        return None
    # The quartiles, unlike the standard deviation of skewed values, hardly depend on the number of samples.
    training_iqr = training.get_quantile(0.75) - training.get_quantile(0.25)
    new_iqr = new.quantile(0.75) - new.quantile(0.25)
    if not (training_iqr > 0).any():
        return None
    ratio = (new_iqr / training_iqr)[training_iqr > 0].median()
    max_ratio = MAX_SPREAD_RATIO * (1 if new.size >= MIN_VALUES_FOR_SPREAD else 2)
    return (
        None
        if 1 / max_ratio <= ratio <= max_ratio
        else f"a typical feature's spread is {ratio:.3g} times as wide"
    )


def _check_median_shift(training: ColumnDistributions, new: pd.DataFrame) -> str | None:
    spread = training.stds
    if not (spread > 0).any():
        return None
    distance = ((new.median() - training.get_quantile(0.5)).abs() / spread)[spread > 0].median()
    if distance <= 0.5 + 2 / np.sqrt(len(new)):
        return None
    return f"a typical feature's median has moved by {distance:,.1f} standard deviations"


def _find_shifted_features(training: ColumnDistributions, new: pd.DataFrame) -> list[str]:
    """Return the features with a large and significant Kolmogorov-Smirnov distance (Bonferroni-corrected).

    The distance is taken at the stored quantiles only, so the test is conservative. Its p-value is the
    leading term of Kolmogorov's distribution, with Stephens's correction for the sample size.
    """
    shifted = []
    for index, name in enumerate(new.columns):
        values, quantiles = np.sort(new[name].dropna().to_numpy(np.float64)), training.quantiles[index]
        strict_gaps = values.searchsorted(quantiles) / len(values) - training.fractions_below[index]
        cumulative_gaps = (
            values.searchsorted(quantiles, "right") / len(values) - training.cumulative_fractions[index]
        )
        distance = np.abs([strict_gaps, cumulative_gaps]).max()
        root_size = (1 / len(values) + 1 / training.counts[index]) ** -0.5
        statistic = (root_size + 0.12 + 0.11 / root_size) * distance
        p_value = 2 * np.exp(-2 * statistic**2)
        if p_value * new.shape[1] < KS_SIGNIFICANCE_LEVEL and distance >= MIN_KS_DISTANCE:
            shifted.append(name)
    return shifted


def _find_extrapolated_samples(training: ColumnDistributions, new: pd.DataFrame) -> list[str]:
    low, high = training.lows, training.highs
    width = high - low
    return new.index[((new < low - width) | (new > high + width)).any(axis=1)].tolist()
