"""Tests and effects of the measured values. Each feature uses only the rows in which it was measured."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from ...outcomes import Outcome
from ...outcomes.contrasts import LikelihoodResult
from ...utils.parallel import parallel_map
from ...utils.typing import FloatArray, IntArray
from ..columns import make_column_blocks
from .design import EPSILON, AssociationDesign, RegressionDesign, StratumFit
from .inference import InferenceResult, fit_variance_trend, run_moderated_test
from .influence import FeatureBlock, InfluenceDiagnostics

MAX_BLOCK_ELEMENTS = 2**19
CONFIDENCE_LEVEL = 0.95
MIN_UNITS_FOR_NONLINEAR_TEST = 20
TAIL_FRACTION = 0.05
# Extreme samples are found from at most this many evenly spaced features.
MAX_DIAGNOSTIC_FEATURES = 1000


class _FeatureFits(NamedTuple):
    """The per-feature fits from which one test is computed."""

    strata: list[StratumFit]
    likelihood: LikelihoodResult | None


class _Retests(NamedTuple):
    """The fits of some features without their influential unit."""

    columns: IntArray
    fits: _FeatureFits


def run_value_tests(
    X: NDArray,
    columns: NDArray[np.int64],
    association_design: AssociationDesign,
    estimate_effects: bool = True,
    log_depths: FloatArray | None = None,
    log_means: FloatArray | None = None,
    include_nonlinear: bool = True,
) -> pd.DataFrame:
    """Test ``columns`` of ``X`` for linear and nonlinear dependence on the outcome.

    The linear test regresses the feature on the outcome's contrast, as limma does. The nonlinear test does
    the same with the feature's absolute deviation from its mean, after removing the part that is linear in
    the feature. Outliers are winsorized first. If an extreme sample supports an association, the test is
    repeated without it and the smaller z-score is returned. The effects use all samples.

    If ``estimate_effects`` is False, effects that would need a separate fit are only approximated.

    For counts, pass the samples' ``log_depths`` and every column's ``log_means``. Depth changes the shape of
    a count's distribution, so the nonlinear test is adjusted for it. The variances are moderated towards
    their trend over ``log_means`` (limma-trend; Law et al. 2014).

    Returns
    -------
    DataFrame
        Indexed by the non-constant columns, with ``z_linear`` (signed), ``z_nonlinear``, ``sd`` and the
        columns of ``compute_effects``.
    """
    regression, contrast = association_design.regression, association_design.contrast
    nonlinear_regression = (
        regression if log_depths is None else association_design.add_nuisance_variables(log_depths[:, None])
    )
    include_nonlinear = include_nonlinear and supports_nonlinear_test(association_design.outcome)
    # Winsorizing the few reads of a rare feature would leave only zeros, whose weights depend on depth.
    tail_fraction = _get_tail_fraction(association_design.outcome) if log_depths is None else 0.0
    diagnostics = _build_diagnostics(X, columns, association_design, tail_fraction)

    def fit_test(
        features: NDArray, observed: NDArray[np.bool_], is_nonlinear: bool, estimate_effects: bool = False
    ) -> tuple[NDArray, _FeatureFits]:
        test_regression = nonlinear_regression if is_nonlinear else regression
        terms = _compute_nonlinear_terms(features, observed, test_regression) if is_nonlinear else features
        likelihood = contrast.fit_likelihood(terms, observed, regression.groups, estimate_effects)
        return terms, _FeatureFits(test_regression.fit(terms, observed), likelihood)

    def fit_with_retests(
        block_columns: IntArray, features: NDArray, observed: NDArray[np.bool_], is_nonlinear: bool
    ) -> tuple[_FeatureFits, _Retests | None]:
        terms, fits = fit_test(features, observed, is_nonlinear, estimate_effects and not is_nonlinear)
        if diagnostics is None:
            return fits, None
        indices, retained = diagnostics.find_retests(
            terms, observed, fits.strata, lambda suspects: _standardize_unclipped(X, block_columns[suspects])
        )
        if not len(indices):
            return fits, None
        _, retest_fits = fit_test(features[indices] * retained, retained, is_nonlinear)
        return fits, _Retests(block_columns[indices], retest_fits)

    def fit_block(block_columns: NDArray[np.int64]) -> tuple[Any, ...] | None:
        block = _standardize_block(X, block_columns, tail_fraction)
        if block is None:
            return None
        usable_columns, features, observed, scales = block
        linear_fits = fit_with_retests(usable_columns, features, observed, is_nonlinear=False)
        nonlinear_fits = None
        if include_nonlinear:
            nonlinear_fits = fit_with_retests(usable_columns, features, observed, is_nonlinear=True)
        n_measured = np.broadcast_to(observed.sum(axis=1), len(usable_columns))
        return usable_columns, scales, n_measured, linear_fits, nonlinear_fits

    blocks = [
        block for block in parallel_map(fit_block, list(_iter_column_blocks(X, columns, regression))) if block
    ]
    if not blocks:
        return pd.DataFrame(index=columns[:0])
    usable_columns, scales, n_measured, (linear_fits, linear_retests), nonlinear = concatenate_blocks(blocks)
    relative_scales = scales
    if log_means is not None:
        relative_scales = scales / np.sqrt(fit_variance_trend(scales**2, log_means[usable_columns]))
    linear = _run_combined_test(linear_fits, linear_retests, usable_columns, relative_scales)
    if linear_fits.likelihood is None:
        effects = compute_effects(linear, association_design, scales)
    else:
        effects = _compute_likelihood_effects(linear_fits.likelihood, scales)
    z_nonlinear = np.full(len(usable_columns), np.nan)
    if nonlinear is not None:
        is_testable = n_measured >= MIN_UNITS_FOR_NONLINEAR_TEST
        nonlinear_fits, nonlinear_retests = nonlinear
        inference = _run_combined_test(nonlinear_fits, nonlinear_retests, usable_columns, relative_scales)
        z_nonlinear[is_testable] = inference.z[is_testable]
    statistics = {
        "z_linear": np.copysign(linear.z, effects["effect"]),
        "z_nonlinear": z_nonlinear,
        "sd": scales,
    }
    return pd.DataFrame(effects | statistics, usable_columns)[np.isfinite(linear.z)]


def supports_nonlinear_test(outcome: Outcome) -> bool:
    return outcome.units.n_units >= MIN_UNITS_FOR_NONLINEAR_TEST


def compute_effects(
    inference: InferenceResult, design: AssociationDesign, scales: FloatArray | float
) -> dict[str, NDArray]:
    """Return ``effect`` and its interval from ``low`` to ``high``, in ``scales`` times the fit's units.

    With three or more classes, the effect is the highest minus the lowest class, as named in ``contrast``.
    """
    columns: dict[str, NDArray] = {}
    weights = np.ones_like(inference.coefficients)
    if inference.coefficients.shape[1] > 1:
        means = np.pad(inference.coefficients, ((0, 0), (1, 0)))
        highest = means.argmax(axis=1)
        lowest = means.argmin(axis=1)
        indicators = np.eye(means.shape[1])
        weights = (indicators[highest] - indicators[lowest])[:, 1:]
        names = np.array(design.contrast.levels, dtype=object)
        columns["contrast"] = names[highest] + " minus " + names[lowest]
    # Scheffé's interval accounts for selecting the pair. With one coefficient it is Student's.
    critical = inference.rank * special.fdtri(inference.rank, inference.df, CONFIDENCE_LEVEL)
    variance = np.einsum("fi,fij,fj->f", weights, inference.covariance, weights)
    effect = np.vecdot(weights, inference.coefficients) * scales / design.contrast_scale
    half_width = np.sqrt(critical * variance) * scales / design.contrast_scale
    return columns | {"effect": effect, "low": effect - half_width, "high": effect + half_width}


def concatenate_blocks(blocks: Sequence[Any]) -> Any:
    """Concatenate the arrays of ``blocks``, which are nested sequences with the same structure.

    A block or a field that is None is skipped.
    """
    blocks = [block for block in blocks if block is not None]
    if not blocks:
        return None
    first = blocks[0]
    if isinstance(first, np.ndarray):
        return np.concatenate(blocks)
    fields = [concatenate_blocks(field) for field in zip(*blocks, strict=True)]
    return first._make(fields) if hasattr(first, "_make") else fields


def _build_diagnostics(
    X: NDArray, columns: IntArray, design: AssociationDesign, tail_fraction: float
) -> InfluenceDiagnostics | None:
    """Return the diagnostics from a sample of ``columns``, or None if no feature can be retested."""
    sampled_columns = columns[:: len(columns) // MAX_DIAGNOSTIC_FEATURES + 1]
    blocks = [
        block
        for block_columns in _iter_column_blocks(X, sampled_columns, design.regression)
        if (block := _standardize_block(X, block_columns, tail_fraction))
    ]
    return InfluenceDiagnostics.from_design(
        design,
        [(features, observed) for _, features, observed, _ in blocks],
        [_standardize_unclipped(X, usable_columns) for usable_columns, *_ in blocks],
    )


def _standardize_unclipped(X: NDArray, usable_columns: IntArray) -> FeatureBlock:
    """Return non-constant columns of one block as ``_standardize_block`` does, but without winsorizing."""
    block = _standardize_block(X, usable_columns, tail_fraction=0.0)
    assert block is not None
    return block[1], block[2]


def _compute_likelihood_effects(likelihood: LikelihoodResult, scales: FloatArray) -> dict[str, NDArray]:
    effect = likelihood.effect / scales
    half_width = likelihood.standard_error / scales * special.ndtri((1 + CONFIDENCE_LEVEL) / 2)
    return {"effect": effect, "low": effect - half_width, "high": effect + half_width}


def _get_tail_fraction(outcome: Outcome) -> float:
    """Return the fraction of values in each tail that may be outliers, at most half the smallest class."""
    if outcome.strata is None:
        return TAIL_FRACTION
    return min(TAIL_FRACTION, np.unique(outcome.strata, return_counts=True)[1].min() / outcome.n_rows / 2)


def _iter_column_blocks(
    X: NDArray, columns: NDArray[np.int64], regression: RegressionDesign
) -> Iterator[NDArray[np.int64]]:
    """Yield ``columns`` in blocks. Columns with missing values are in separate blocks."""
    n_variables = len(regression.nuisance) + len(regression.contrast)
    incomplete = np.isnan(X.min(axis=0))[columns]
    for has_missing in (False, True):
        subset = columns[incomplete == has_missing]
        # With missing values or groups, each feature can need its own copy of the design.
        memory_factor = max(n_variables // 4, 1) if has_missing or regression.groups is not None else 1
        yield from (
            subset[block]
            for block in make_column_blocks(len(X) * memory_factor, len(subset), MAX_BLOCK_ELEMENTS)
        )


def _standardize_block(
    X: NDArray, columns: NDArray[np.int64], tail_fraction: float
) -> tuple[NDArray[np.int64], NDArray[np.float32], NDArray[np.bool_], FloatArray] | None:
    """Return the non-constant columns, their standardized values, observed mask and standard deviations.

    The values and the mask have one row per feature, except that the mask of a complete block has a single
    row. Returns None if all columns are constant.
    """
    is_contiguous = columns[-1] - columns[0] == len(columns) - 1
    block = X.T[columns[0] : columns[-1] + 1] if is_contiguous else X.T[columns]
    values = np.array(block, dtype=np.result_type(X.dtype, np.float32), order="C")
    has_missing = bool(np.isnan(values[0].min()))
    observed = ~np.isnan(values) if has_missing else np.ones((1, len(X)), dtype=bool)
    counts = np.broadcast_to(observed.sum(axis=1), len(values))
    features = _winsorize_rows(values, counts, tail_fraction)
    if has_missing:
        features[~observed] = 0
    means = (features.sum(axis=1) / counts.clip(1)).astype(features.dtype)[:, None]
    features -= means * observed if has_missing else means
    # Dividing by the largest value first keeps the squares within range.
    max_abs = np.maximum(features.max(axis=1), -features.min(axis=1))
    usable = max_abs > 0
    if not usable.any():
        return None
    features = features if usable.all() else features[usable]
    features = np.divide(features, max_abs[usable, None], out=features).astype(np.float32, copy=False)
    stds = np.sqrt(np.vecdot(features, features) / (counts[usable] - 1)).astype(np.float32)
    features /= stds[:, None]
    scales = stds * max_abs[usable].astype(np.float64)
    return columns[usable], features, observed[usable] if has_missing else observed, scales


def _winsorize_rows(values: NDArray, observed_counts: NDArray[np.int64], tail_fraction: float) -> NDArray:
    """Clip each row in place to its central range, extended by that range's width on both sides.

    For normal values the limits are 4.9 standard deviations from the mean. The rows are also shifted, so
    that a constant row is exactly zero.
    """
    tail_counts = (tail_fraction * observed_counts).astype(np.int64)
    low, high = np.fmin.reduce(values, 1)[:, None], np.fmax.reduce(values, 1)[:, None]
    # A row has no outliers if both outer thirds of its range hold more than a tail, so it is not sorted.
    third = high / 3 - low / 3
    outer_counts = [mask.sum(1, dtype=np.int32) for mask in (values <= low + third, values >= high - third)]
    suspect_rows = np.flatnonzero(np.minimum(*outer_counts) <= tail_counts)
    sorted_values, rows, tail_counts = (
        np.sort(values[suspect_rows], axis=1),
        np.arange(len(suspect_rows)),
        tail_counts[suspect_rows],
    )
    low[suspect_rows, 0], high[suspect_rows, 0] = (
        sorted_values[rows, tail_counts],
        sorted_values[rows, observed_counts[suspect_rows] - 1 - tail_counts],
    )
    widths = np.where(high > low, high - low, np.inf)[suspect_rows]
    values -= low
    values[suspect_rows] = values[suspect_rows].clip(-widths, 2 * widths)
    return values


def _compute_nonlinear_terms(
    features: NDArray, observed: NDArray[np.bool_], regression: RegressionDesign
) -> NDArray:
    """Return the absolute deviations from the mean, without the part that is linear in the feature."""
    adjusted = regression.remove_nuisance(features, observed)
    distance = regression.remove_nuisance(np.abs(adjusted), observed)
    coefficients = np.vecdot(distance, adjusted) / (np.vecdot(adjusted, adjusted) + np.float32(EPSILON))
    return distance - coefficients[:, None] * adjusted


def _run_combined_test(
    fits: _FeatureFits, retests: _Retests | None, columns: IntArray, scales: FloatArray
) -> InferenceResult:
    """Run the moderated test, capping z at that of the likelihood's score test and that of the retest.

    The score test stays valid if censoring depends on the feature.
    """
    retested = np.empty(0, dtype=np.int64)
    if retests is not None:
        retested = pd.Index(columns).get_indexer(retests.columns)
        fits = concatenate_blocks([fits, retests.fits])
    inference = run_moderated_test(fits.strata, np.r_[scales, scales[retested]], len(retested))
    z = inference.z if fits.likelihood is None else np.minimum(inference.z, np.abs(fits.likelihood.score_z))
    # A feature that is untestable without the unit has no evidence from the other units.
    z[retested] = np.minimum(z[retested], np.nan_to_num(z[len(columns) :]))
    return InferenceResult._make(field[: len(columns)] for field in inference._replace(z=z))
