"""Tests and effects of counts, whose variance depends on their mean and on each sample's depth.

Log2 fold changes come from a quasi-likelihood negative binomial model (Lund et al. 2012).
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ...utils.optimize import solve_newton
from ...utils.typing import FloatArray, IntArray
from ..columns import make_column_blocks
from .design import AssociationDesign
from .inference import fit_variance_trend, run_moderated_test
from .value_tests import MIN_UNITS_FOR_NONLINEAR_TEST, compute_effects, concatenate_blocks, run_value_tests

FOLD_CHANGE_BLOCK_ELEMENTS = 2**18
MAX_ITERATIONS = 25
MAX_STEP_SIZE = 2.0
CONVERGENCE_TOLERANCE = 1e-3
MIN_DISPERSION = 1e-3
# Half a count per coefficient, as in Firth's correction, keeps the fold change of an all-zero group finite.
PRIOR_COUNT = 0.5
# Counts are compared at this quantile of the samples' depths.
RAREFACTION_DEPTH_QUANTILE = 0.05


@dataclass(frozen=True)
class CountMatrix:
    """One matrix of raw counts, with its column indices among all features."""

    columns: NDArray[np.int64]
    values: NDArray
    """Raw counts of shape (n_samples, n_columns). May contain NaN."""
    size_factors: FloatArray

    def take(self, column_mask: NDArray[np.bool_]) -> CountMatrix:
        return CountMatrix(self.columns[column_mask], self.values[:, column_mask], self.size_factors)


def estimate_fold_changes(
    counts: NDArray,
    columns: NDArray[np.int64],
    size_factors: FloatArray,
    association_design: AssociationDesign,
) -> dict[str, NDArray]:
    """Return the log2 fold changes of ``columns``, in the format of ``compute_effects``.

    The mean is log μ = log size + nuisance + β·contrast, and the variance is σ²·(μ + φμ²). The dispersion φ
    is the trend over the features' means. Each feature's σ² comes from its Pearson residuals, moderated and
    split into strata as in the tests, so that replicates and pairs are handled in the same way.
    """
    regression = association_design.regression
    left_vectors, singular_values, _ = np.linalg.svd(regression.nuisance.T, full_matrices=False)
    nuisance = left_vectors[:, singular_values > 1e-8 * singular_values[0]].T
    contrast = regression.contrast - regression.contrast @ nuisance.T @ nuisance
    regressors = np.vstack([contrast, nuisance * np.sqrt(len(size_factors))])
    n_effects = len(contrast)
    blocks = make_column_blocks(len(size_factors), len(columns), FOLD_CHANGE_BLOCK_ELEMENTS)

    def get_block_counts(block: slice) -> FloatArray:
        return counts[:, columns[block]].T.astype(np.float64)

    log_means, raw_dispersions = concatenate_blocks(
        [_estimate_dispersions(get_block_counts(block), size_factors, regressors) for block in blocks]
    )
    dispersions = fit_variance_trend(raw_dispersions, log_means).clip(MIN_DISPERSION)
    block_fits = []
    for block in blocks:
        values = get_block_counts(block)
        coefficients, covariance, residuals = _fit_negative_binomial(
            values, size_factors, regressors, dispersions[block]
        )
        measured = ~np.isnan(values)
        strata = regression.fit(residuals, measured)
        # Scales the information to the observed rows, as for independent residuals of unit variance.
        block_fraction = np.einsum("fr,ir->f", measured, contrast**2) / np.square(contrast).sum()
        block_fits.append(
            (coefficients[:, :n_effects], covariance[:, :n_effects, :n_effects], block_fraction, strata)
        )
    coefficients, covariance, observed_fraction, strata = concatenate_blocks(block_fits)
    residual_inference = run_moderated_test(strata, np.ones(len(columns)))
    information = contrast @ contrast.T
    inflation = (
        np.einsum("fij,ji->f", residual_inference.covariance, information) * observed_fraction / n_effects
    )
    inference = residual_inference._replace(
        coefficients=coefficients, covariance=covariance * inflation[:, None, None]
    )
    return compute_effects(inference, association_design, 1 / np.log(2))


def run_count_tests(
    counts: CountMatrix, design: AssociationDesign, estimate_effects: bool = True
) -> pd.DataFrame:
    """Apply ``run_value_tests`` to log counts whose mean and variance do not depend on depth.

    The effects are log2 ratios of mean counts, since a difference of logs is biased towards zero at low
    counts.
    """
    size_factors = counts.size_factors / np.median(counts.size_factors)
    logs = compute_rarefied_logs(counts.values, size_factors)
    means = np.empty(logs.shape[1])
    for block in make_column_blocks(*logs.shape):
        means[block] = _equalize_variances(logs[:, block], counts.values[:, block], size_factors)
    log_means = np.log(means.clip(1e-6))
    table = run_value_tests(
        logs, np.arange(logs.shape[1]), design, estimate_effects, np.log(size_factors), log_means
    )
    if len(table):
        # In a mostly zero feature, a nonlinear pattern would only reflect the variance weights.
        n_nonzero = (counts.values > 0).sum(axis=0)[table.index]
        table.loc[n_nonzero < MIN_UNITS_FOR_NONLINEAR_TEST, "z_nonlinear"] = np.nan
    if estimate_effects and len(table) and design.contrast.is_regression:
        table = table.assign(
            **estimate_fold_changes(counts.values, table.index.to_numpy(), size_factors, design)
        )
    return table.set_axis(counts.columns[table.index])


def compute_rarefied_logs(counts: NDArray, size_factors: FloatArray) -> NDArray[np.float32]:
    """Return the expected log2(1 + count) after thinning each sample to one shallow depth.

    The log of a scaled count is lower on average in a shallow sample, so depth alone would make low counts
    differ. Thinned counts have the same distribution, and the expectation over thinnings discards no reads.
    If a fraction q of y reads is retained, Frullani's integral gives ∫ (1 - (1 - q + q·e⁻ᵗ)ʸ)·e⁻ᵗ / t dt.
    """
    thinning_fractions = np.quantile(size_factors, RAREFACTION_DEPTH_QUANTILE, method="lower") / size_factors
    max_count = max(float(np.fmax.reduce(counts, axis=None)), 2.0)
    grid = np.unique(
        np.r_[np.arange(32), np.geomspace(1, 2 * max_count * thinning_fractions.max(), 160).round()]
    )
    step = 0.25
    t = np.exp(np.arange(-np.log(grid[-1]) - 12, 3.5, step))
    logs = np.empty(counts.shape, dtype=np.float32)
    for row, fraction in enumerate(thinning_fractions):
        log_generating = grid[:, None] * np.log1p(min(fraction, 1) * np.expm1(-t))
        expected = -np.expm1(log_generating) @ np.exp(-t) * step / np.log(2)
        # Between grid points the expectation is nearly linear in log1p. Shallower samples are scaled up.
        scaled = np.log1p(counts[row] * fraction)
        logs[row] = np.interp(scaled, np.log1p(grid * min(fraction, 1)), expected)
    return logs


def _estimate_dispersions(
    counts: FloatArray, size_factors: FloatArray, regressors: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return each row's log mean, and its method-of-moments dispersion about a linear fit."""
    scaled = counts / size_factors
    means = np.nanmean(scaled, axis=1)
    deviations = scaled - means[:, None]
    deviations = np.nan_to_num(deviations)
    deviations -= deviations @ np.linalg.pinv(regressors) @ regressors
    df = ((~np.isnan(counts)).sum(axis=1) - len(regressors)).clip(1)
    variances = np.square(deviations).sum(axis=1) / df
    return np.log(means), (variances - means * np.mean(1 / size_factors)) / means**2


def _fit_negative_binomial(
    counts: FloatArray, size_factors: FloatArray, regressors: FloatArray, dispersions: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Fit each row by Fisher scoring. Return the coefficients, their covariance and Pearson residuals."""
    measured = ~np.isnan(counts)
    counts = np.nan_to_num(counts)
    leverages = np.einsum("ri,ir->r", np.linalg.pinv(regressors), regressors)
    products = (regressors[:, None] * regressors).reshape(-1, len(size_factors))
    jitter = 1e-8 * np.eye(len(regressors))
    offsets = np.log(counts.sum(axis=1) / (measured @ size_factors))[:, None] + np.log(size_factors)
    covariance = np.empty((len(counts), *jitter.shape))

    def compute_step(coefficients: FloatArray, active: IntArray) -> tuple[FloatArray, FloatArray]:
        means = np.exp(offsets[active] + coefficients @ regressors)
        damping = measured[active] / (1 + dispersions[active, None] * means)
        information = ((damping * means) @ products.T).reshape(-1, *jitter.shape)
        covariance[active] = np.linalg.inv(information + jitter)
        score = (damping * (counts[active] + PRIOR_COUNT * leverages - means)) @ regressors.T
        step = np.einsum("fij,fj->fi", covariance[active], score)
        return step, np.abs(step @ regressors).max(axis=1)

    initial = np.zeros((len(counts), len(regressors)))
    coefficients, _ = solve_newton(
        compute_step,
        initial,
        max_iterations=MAX_ITERATIONS,
        max_step_size=MAX_STEP_SIZE,
        tolerance=CONVERGENCE_TOLERANCE,
    )
    means = np.exp(offsets + coefficients @ regressors)
    residuals = measured * (counts - means) / np.sqrt(means + dispersions[:, None] * means**2)
    return coefficients, covariance, residuals


def _equalize_variances(logs: NDArray, counts: NDArray, size_factors: FloatArray) -> FloatArray:
    """Center and rescale ``logs`` in place by the negative binomial variance, like voom. Return μ.

    The variance of a scaled count with mean μ is μ/s + φμ², with a method-of-moments dispersion φ.
    """
    measured = ~np.isnan(counts)
    n_measured = measured.sum(axis=0).clip(1)
    scaled = counts / size_factors[:, None]
    means = np.nansum(scaled, axis=0) / n_measured
    variances = np.nansum((scaled - means) ** 2, axis=0) / (n_measured - 1).clip(1)
    divisor = means.clip(1e-6)
    dispersions = ((variances - means * np.mean(1 / size_factors)) / divisor**2).clip(MIN_DISPERSION)
    relative_variances = 1 / size_factors[:, None] + dispersions * means
    relative_variances /= relative_variances.mean(axis=0)
    weights = measured / relative_variances
    centers = np.nansum(weights * logs, axis=0) / weights.sum(axis=0).clip(1e-12)
    logs[:] = (logs - centers) / np.sqrt(relative_variances)
    return means
