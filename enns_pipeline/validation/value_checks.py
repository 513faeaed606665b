"""Checks of the sample counts, values, labels and feature names of a cohort."""

from collections.abc import Iterator

import numpy as np

from ..config import PreprocessSettings
from ..io.cohort import Cohort
from ..io.names import DATE_SERIALS, is_date
from ..preprocessing.measurements import Measurements
from ..utils.formatting import format_count, format_list, quote_name, quote_shell_argument
from .suggested_flags import format_drop_samples_flags

#: A smaller class cannot have a sample in each of five folds.
MIN_CLASS_SIZE = 5
MIN_COHORT_SIZE = 20
MIN_RECOMMENDED_EVENTS = 20
_MAX_COUNT_FLOOR = 100
_MAX_SAMPLED_CELLS = 1_000_000


def check_sample_counts(cohort: Cohort) -> Iterator[str]:
    for label, size in cohort.classes.items():
        size_description = format_count(size, "sample")
        if cohort.groups is not None and size >= MIN_CLASS_SIZE:
            size = cohort.groups[cohort.labels == label].nunique()
            size_description += f" from {format_count(size, 'group')}"
        if size < MIN_CLASS_SIZE:
            advice = (
                f" To leave it out, pass --drop-samples {quote_shell_argument(f'{cohort.target}={label}')}."
            )
            advice = advice if len(cohort.classes) > 2 else ""
            yield (
                f"Class {quote_name(label)} has only {size_description}, too small to resample "
                f"reliably.{advice}"
            )
    if cohort.events is not None and (n_events := int(cohort.events.sum())) < MIN_RECOMMENDED_EVENTS:
        yield (
            f"With only {n_events} events, the selection and its scores are very uncertain: a survival "
            "model learns from events, however many samples are censored."
        )
    if cohort.labels is not None and len(cohort.labels) < MIN_COHORT_SIZE:
        yield f"With only {len(cohort.labels)} samples, any selection or score is very uncertain."


def check_value_scales(measurements: Measurements, settings: PreprocessSettings) -> Iterator[str]:
    for matrix in measurements.preprocessor.get_matrix_normalizations():
        columns = np.flatnonzero(matrix.columns)
        step = len(columns) * len(measurements.raw) // _MAX_SAMPLED_CELLS + 1
        values = measurements.raw[:, columns[::step]]
        observed_values = values[np.isfinite(values)]
        if len(observed_values) and observed_values.min() >= 0:
            subject = f"The values of {quote_name(matrix.source)}" if matrix.source else "The values"
            yield from _suggest_transform(observed_values, settings, subject)
            if not (matrix.zeros_undetected or settings.zero_as_missing):
                yield from _check_zeros_as_missing(observed_values, subject)
            if not matrix.zeros_undetected:
                yield from _check_blanks_as_zeros(observed_values, np.isnan(values).mean(), subject)


def _check_zeros_as_missing(observed_values: np.ndarray, subject: str) -> Iterator[str]:
    positive = observed_values[observed_values > 0]
    zero_fraction = 1 - len(positive) / len(observed_values)
    if 0.02 < zero_fraction < 1 and (low := np.quantile(positive, 0.01)) > 10:
        yield (
            f"{subject} are zero in {zero_fraction:.0%} of the cells and otherwise above {low:,.0f}. If "
            "zero means 'not measured', pass --zero-as-missing."
        )


def _check_blanks_as_zeros(
    observed_values: np.ndarray, missing_fraction: float, subject: str
) -> Iterator[str]:
    """Warn of counts that have blanks but no zeros.

    Counts that come close to zero also reach it. Intensities stay far above zero, and genotypes are at
    most 2.
    """
    are_counts = (
        0 < observed_values.min() < _MAX_COUNT_FLOOR
        and observed_values.max() > 2
        and not (observed_values % 1).any()
    )
    if are_counts and missing_fraction > 0.02:
        yield (
            f"{subject} look like counts, but {missing_fraction:.0%} of the cells are blank and none is "
            "zero. If a blank means that nothing was counted, pass --blank-as-zero; otherwise rare features "
            "are dropped as mostly missing."
        )


def _suggest_transform(values: np.ndarray, settings: PreprocessSettings, subject: str) -> Iterator[str]:
    positive = values[values > 0]
    if not len(positive):
        return
    median, percentile_99 = np.quantile(positive, [0.5, 0.99])
    are_counts = percentile_99 > 20 and not (values % 1).any()
    if settings.transform == "none" and are_counts:
        yield (
            f"{subject} look like raw counts (whole numbers up to {values.max():,.0f}). Consider --transform "
            "log-cpm for sequencing counts, or --transform log."
        )
    elif settings.transform == "none" and percentile_99 > max(100, 10 * median):
        yield (
            f"{subject} are skewed like raw intensities (median {median:,.4g}, up to {values.max():,.0f}). "
            "Consider --transform log."
        )


def check_forced_features(cohort: Cohort) -> Iterator[str]:
    for name in cohort.forced:
        column = cohort.features[name]
        if column.nunique() < 2 or column.isna().mean() > 0.5:
            yield (
                f"The forced feature {quote_name(name)} is constant or mostly missing, so it adds no "
                "information."
            )


def check_label_outliers(cohort: Cohort) -> Iterator[str]:
    if cohort.labels is not None and len(rows := cohort.outcome.find_outliers()):
        examples = ", ".join(
            f"{quote_name(name)} ({label:g})" for name, label in cohort.labels.iloc[rows[:5]].items()
        )
        yield (
            f"{quote_name(cohort.target)} lies far from all other values in "
            f"{format_count(len(rows), 'sample')}: {examples}. If it is a code, name it with --missing; if "
            "it is a data entry error, leave such samples out with "
            f"{format_drop_samples_flags(cohort, cohort.labels.index[rows])}."
        )


def check_date_like_names(cohort: Cohort) -> Iterator[str]:
    names = [str(name) for name in cohort.features.columns.tolist()]
    if cohort.sources:
        names = [name.split(":", 1)[-1] for name in names]
    # Duplicate dates, such as those from MARCH1 and MARC1, have a numeric suffix.
    dates = [name for name in names if is_date(name) or is_date(name.rpartition(".")[0])]
    numbers = [name for name in names if name.isdecimal()]
    if 2 * len(numbers) < len(names):
        dates += [name for name in numbers if len(name) == 5 and int(name) in DATE_SERIALS]
    if dates and len(dates) < len(names):
        yield (
            f"Found {format_count(len(dates), 'feature name')} that a spreadsheet seems to have turned into "
            f"a date: {format_list(dates)}. This affects genes such as SEPT2 and MARCH1. The values are "
            "still used. For the original names, use an export that no spreadsheet has opened."
        )
