"""Moderated tests from the strata's sums of squares, with empirical Bayes shrinkage of the variances."""

from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray
from scipy import special

from ...utils.typing import FloatArray
from .design import EPSILON, StratumFit

MIN_FEATURES_FOR_MODERATION = 10
MAX_PRIOR_DF = 1e4
# A residual sum of squares below this fraction of the total is rounding error.
PERFECT_FIT_TOLERANCE = 1e-10
HYPERVARIABLE_FDR = 0.1
PRIOR_CAP_ALPHA = 1e-3
FEATURES_PER_KNOT = 50
MAX_KNOTS = 20
MIN_SECOND_STRATUM_DF = 4
MIN_P_VALUE = 1e-300
# In standard deviations of the statistic.
JUMP_SCALE = 0.5


class InferenceResult(NamedTuple):
    """Per-feature coefficients on the contrast, and the test that they are all zero."""

    coefficients: FloatArray
    covariance: FloatArray
    rank: FloatArray
    df: FloatArray
    z: FloatArray
    """The normal deviate with the same two-sided p-value. NaN if the feature cannot be tested."""


def moderate_variances(
    residual_squares: FloatArray, total_squares: FloatArray, df: FloatArray, in_prior: NDArray[np.bool_]
) -> tuple[FloatArray, FloatArray]:
    """Return the posterior variances and their degrees of freedom.

    The prior is s₀²·d₀/χ²(d₀), so the posterior is (d₀s₀² + d·s²) / (d₀ + d) on d₀ + d degrees of freedom
    (Smyth 2004). A table may mix units, so there are two exceptions: a feature far more variable than the
    prior allows is not moderated, and the prior is capped at an upper confidence limit of each feature's
    total variance. The prior is estimated from the features in the mask ``in_prior``.
    """
    df = np.maximum(df, 0)
    variances = np.maximum(residual_squares, PERFECT_FIT_TOLERANCE * total_squares) / np.maximum(df, 1)
    informative = (df > 0) & (residual_squares > PERFECT_FIT_TOLERANCE * total_squares)
    if (informative & in_prior).sum() < MIN_FEATURES_FOR_MODERATION:
        return variances, df
    prior, prior_df = _fit_variance_prior(variances[informative & in_prior], df[informative & in_prior])
    tail_probabilities = special.fdtrc(df[informative], prior_df, variances[informative] / prior)
    is_moderated = df > 0
    is_moderated[informative] = scipy.stats.false_discovery_control(tail_probabilities) > HYPERVARIABLE_FDR
    unique_df, df_indices = np.unique(df, return_inverse=True)
    max_prior = total_squares / special.chdtri(unique_df + 1, 1 - PRIOR_CAP_ALPHA)[df_indices]
    added_df = prior_df * is_moderated
    posterior = (added_df * np.minimum(prior, max_prior) + df * variances) / np.maximum(added_df + df, 1)
    return posterior, np.minimum(df + added_df, df[in_prior].sum())


def fit_variance_trend(variances: FloatArray, levels: FloatArray) -> FloatArray:
    """Return the variance trend at ``levels``, interpolated between the medians of equal-sized bins."""
    n_knots = int(np.clip(len(levels) // FEATURES_PER_KNOT, 1, MAX_KNOTS))
    bins = np.array_split(np.argsort(levels), n_knots)
    knots = [np.median(levels[indices]) for indices in bins]
    median_variances = [np.median(variances[indices]) for indices in bins]
    return np.interp(levels, knots, median_variances)


def run_moderated_test(fits: list[StratumFit], scales: FloatArray, n_retests: int = 0) -> InferenceResult:
    """Test that a feature's coefficients on the contrast are all zero.

    Each stratum is weighted by its information TᵀT / s², with s² moderated in the features' original units,
    which are ``scales`` times those of ``fits``. F = βᵀ(Σ TᵀT / s²)β / rank, on Satterthwaite's degrees of
    freedom. The last ``n_retests`` fits repeat earlier features, so they do not inform the prior.
    """
    in_prior = np.arange(len(scales)) < len(scales) - n_retests
    informative = np.array(
        [(np.einsum("fii->f", fit.gram) > EPSILON) & (fit.total_squares > EPSILON * fit.df) for fit in fits]
    )
    stratum_df = np.array([fit.df for fit in fits]) * informative
    # A variance with few degrees of freedom can be tiny by chance, and would outweigh the other stratum.
    used = (stratum_df > 0) & (stratum_df >= np.minimum(stratum_df.max(0), MIN_SECOND_STRATUM_DF))
    precisions, dfs = np.zeros(used.shape), np.ones(used.shape)
    for fit, feature_mask, precision, df in zip(fits, used, precisions, dfs, strict=True):
        squared_scales = scales[feature_mask] ** 2
        variance, df[feature_mask] = moderate_variances(
            fit.residual_squares[feature_mask] * squared_scales,
            fit.total_squares[feature_mask] * squared_scales,
            fit.df[feature_mask],
            in_prior[feature_mask],
        )
        precision[feature_mask] = squared_scales / variance
    information = np.array([fit.gram for fit in fits]) * precisions[..., None, None]
    score = (np.array([fit.cross_products for fit in fits]) * precisions[..., None]).sum(0)
    covariance = np.linalg.pinv(information.sum(0), rcond=1e-10, hermitian=True)
    coefficients = np.einsum("fij,fj->fi", covariance, score)
    stratum_weights = np.einsum("fij,sfji->sf", covariance, information).clip(0)
    rank = np.where(used.any(0), stratum_weights.sum(0).round(), np.nan)
    stratum_weights /= rank
    df = 1 / (stratum_weights**2 / dfs).sum(0)
    wald, residual_df = np.vecdot(coefficients, score).clip(0), (stratum_df * used).sum(0)
    p_values = special.fdtrc(rank, df, wald / rank).clip(MIN_P_VALUE)
    sqrt_chi_square = -special.ndtri(p_values / 2)
    sqrt_chi_square[rank > 1] = np.sqrt(special.chdtri(rank[rank > 1], p_values[rank > 1]))
    correlation_z = np.sqrt(wald * (residual_df + rank) / (residual_df + wald + EPSILON))
    skewness = (stratum_weights**1.5 * [fit.skewness for fit in fits]).sum(0)
    kurtosis = (stratum_weights**2 * [fit.kurtosis for fit in fits]).sum(0)
    z = apply_tail_correction(sqrt_chi_square, correlation_z, skewness, kurtosis)
    z[rank > 1] = -special.ndtri(special.chdtrc(rank[rank > 1], z[rank > 1] ** 2) / 2)
    return InferenceResult(coefficients, covariance, rank, df, z)


def apply_tail_correction(
    z: FloatArray, correlation_z: FloatArray, skewness: FloatArray, kurtosis: FloatArray
) -> FloatArray:
    """Reduce z-scores whose null distribution has a longer tail than the normal.

    This happens if a few large values, as in a mostly zero feature, can coincide with a rare class or with
    extreme labels. Such a sum changes in jumps, so it is approximated by a difference of two Poisson counts
    with jump size a. Its cumulant generating function is K(s) = (cosh as - 1 + b·(sinh as - as)) / a², with
    skewness b·a and excess kurtosis a². The result is the saddlepoint deviate √(2·(sz - K(s))) at K'(s) = z,
    if that is lower than z.

    ``skewness`` and ``kurtosis`` are moments of r·√n (``correlation_z``), so z is first moved towards that
    value, the more so the larger the jumps.
    """
    skewness = skewness.clip(0)
    jump = np.maximum(np.sqrt(kurtosis), skewness).clip(1e-3)
    asymmetry = skewness / jump
    z = z - (z - correlation_z).clip(0) * jump**2 / (jump**2 + JUMP_SCALE**2)
    target = jump * z + asymmetry
    tilt = np.log((target + np.sqrt(target**2 + 1 - asymmetry**2)) / (1 + asymmetry))
    cumulant = (np.cosh(tilt) - 1 + asymmetry * (np.sinh(tilt) - tilt)) / jump**2
    return np.minimum(z, np.sqrt(2 * (tilt * z / jump - cumulant).clip(0)))


def _fit_variance_prior(variances: FloatArray, df: FloatArray) -> tuple[float, float]:
    """Estimate s₀² and d₀ from the mean and the variance of log s²."""
    logs = np.log(variances) - special.digamma(df / 2) + np.log(df / 2)
    unique_df, counts = np.unique(df, return_counts=True)
    excess_variance = logs.var(ddof=1) - np.average(special.polygamma(1, unique_df / 2), weights=counts)
    half_prior_df = MAX_PRIOR_DF / 2
    if excess_variance > special.polygamma(1, half_prior_df):
        half_prior_df = scipy.optimize.brentq(
            lambda value: special.polygamma(1, value) - excess_variance, 1e-4, half_prior_df
        )
    return float(
        np.exp(logs.mean() + special.digamma(half_prior_df) - np.log(half_prior_df))
    ), 2 * half_prior_df
