"""The design of the association tests, and its least-squares fit to many features at once.

A grouped study has two independent error strata, each with its own variance: differences within groups and
differences between group means. Replicates with one label inform only the second, and pairs only the first.
An ungrouped study has one stratum.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ...outcomes import Outcome
from ...outcomes.contrasts import Contrast
from ...utils.typing import FloatArray, IntArray
from ..linear_algebra import sum_by_unit
from ..scaling import Scaler

# Tolerance per row for a sum of squares of variables with about unit variance.
EPSILON = 1e-9
# With fewer rows no permutation is rare enough to be significant, so only normal theory applies.
MIN_ROWS_FOR_TAIL_CORRECTION = 20


class StratumFit(NamedTuple):
    """Per-feature statistics of one error stratum.

    T is the contrast and x is the feature, both after regression on the nuisance variables.
    """

    gram: FloatArray
    """TᵀT, of shape (n_features, n_regressors, n_regressors)."""
    cross_products: FloatArray
    """Tᵀx."""
    residual_squares: FloatArray
    """The residual sum of squares."""
    total_squares: FloatArray
    """xᵀx."""
    df: FloatArray
    skewness: FloatArray
    """Skewness of the statistic under permutation, positive in the direction of the observed effect."""
    kurtosis: FloatArray


@dataclass(frozen=True)
class RegressionDesign:
    """Nuisance and contrast variables of shape (n_variables, n_samples), with about unit variance.

    The methods take ``features`` of shape (n_features, n_samples), with zero for unobserved values. The
    mask ``observed`` has either one row per feature or a single row for all of them.
    """

    nuisance: FloatArray
    contrast: FloatArray
    groups: NDArray[np.int64] | None

    def remove_nuisance(self, features: NDArray, observed: NDArray[np.bool_]) -> NDArray:
        """Return the residuals of ``features`` after regression on the nuisance variables."""
        return features - _project_onto_basis(
            features, _compute_row_basis(self.nuisance * observed[:, None])[0]
        )

    def center_within_groups(self, values: NDArray, observed: NDArray[np.bool_] | None = None) -> NDArray:
        """Return the deviations of ``values`` from their group means, which are zero without groups."""
        if self.groups is None:
            return np.zeros_like(values)
        weights = np.ones_like(values[:1]) if observed is None else observed.astype(values.dtype)
        means = sum_by_unit(values, self.groups) / sum_by_unit(weights, self.groups).clip(1)
        return (values - means[:, self.groups]) * weights

    def fit(self, features: NDArray, observed: NDArray[np.bool_]) -> list[StratumFit]:
        """Return the least-squares fit of ``features`` in each error stratum."""
        variables = np.vstack([self.nuisance, self.contrast]) * observed[:, None]
        return [
            _fit_least_squares(*stratum, len(self.nuisance))
            for stratum in self._iter_strata(features, variables, observed)
        ]

    def _iter_strata(
        self, features: NDArray, variables: FloatArray, observed: NDArray[np.bool_]
    ) -> Iterator[tuple[NDArray, FloatArray, NDArray, NDArray]]:
        """Yield each stratum's features, variables, non-empty row count and independent row count."""
        n_observed, groups = observed.sum(-1), self.groups
        if groups is None:
            yield features, variables, n_observed, n_observed
            return
        sizes = sum_by_unit(observed.astype(np.float32), groups)
        present, divisor = sizes > 0, np.maximum(sizes, 1)
        n_groups = present.sum(-1)
        means = sum_by_unit(features, groups) / divisor
        variable_means = sum_by_unit(variables, groups) / divisor[:, None]
        within = (features - means[:, groups]) * observed
        n_within = n_observed - n_groups
        variables = (variables - variable_means[..., groups]) * observed[:, None]
        yield within, variables, (sizes * (sizes > 1)).sum(-1), n_within
        if len(np.unique(sizes[present])) > 1:
            # Weight the group means by inverse variance: between-group + within-group variance / size.
            within_variance = _sum_squares(within) / np.maximum(n_within, 1)
            sampling_variances = within_variance[:, None] / divisor * present
            between_variance = np.maximum(_sum_squares(means) - sampling_variances.sum(-1), 0) / np.maximum(
                n_groups, 1
            )
            weights = present / (between_variance[:, None] + sampling_variances + EPSILON)
            sqrt_weights = np.sqrt(weights * (n_groups / weights.sum(-1))[:, None]).astype(features.dtype)
            means, variable_means = means * sqrt_weights, variable_means * sqrt_weights[:, None]
        yield means, variable_means, n_groups, n_groups


@dataclass(frozen=True)
class AssociationDesign:
    """What every feature is tested against: the outcome's contrast, given the sites and covariates."""

    outcome: Outcome
    contrast: Contrast
    regression: RegressionDesign
    contrast_scale: float
    """The contrast's standard deviation, by which the design's regressors were divided."""
    covariates: NDArray
    across_sites: bool
    """Whether each site has its own effect, so that the mean effect is tested."""
    winsorized_rows: IntArray
    """The rows whose labels are outliers, and are clipped in ``outcome``."""

    @classmethod
    def from_outcome(cls, outcome: Outcome, covariates: NDArray, across_sites: bool = False) -> Self | None:
        """Build the design, or return None if ``outcome`` does not vary.

        ``covariates`` has shape (n_samples, n_variables) and may contain NaN.
        """
        winsorized_rows, outcome = outcome.find_outliers(), outcome.winsorize()
        scaled = standardize_covariates(covariates)
        contrast = outcome.build_contrast().adjust_for_covariates(scaled)
        if not outcome.has_variation or not contrast.regressors.any():
            return None
        # One scale for all regressors keeps the differences between classes comparable.
        contrast_scale = float(contrast.regressors.std())
        centered = contrast.regressors - contrast.regressors.mean(axis=1, keepdims=True)
        site_indicators = outcome.site_codes == np.unique(outcome.site_codes)[:, None]
        groups = outcome.units.unit_codes if outcome.units.is_grouped else None
        regression = RegressionDesign(np.vstack([site_indicators, scaled]), centered / contrast_scale, groups)
        return cls(outcome, contrast, regression, contrast_scale, covariates, across_sites, winsorized_rows)

    @property
    def nominal_design(self) -> Self | None:
        """For ordered classes, the design that tests for any difference, which a trend test can miss."""
        outcome = self.outcome
        if not outcome.class_names or self.contrast.levels:
            return None
        contrast = Contrast.from_classes(outcome.values.astype(np.int64), outcome.class_names, None)
        contrast_scale = float(contrast.regressors.std())
        centered = contrast.regressors - contrast.regressors.mean(axis=1, keepdims=True)
        return replace(
            self,
            contrast=contrast,
            regression=replace(self.regression, contrast=centered / contrast_scale),
            contrast_scale=contrast_scale,
        )

    def add_nuisance_variables(self, variables: FloatArray) -> RegressionDesign:
        """Return the regression with ``variables`` (n_samples, n_variables) as further nuisance terms."""
        return replace(
            self.regression, nuisance=np.vstack([self.regression.nuisance, standardize_covariates(variables)])
        )


def standardize_covariates(variables: NDArray) -> FloatArray:
    """Impute medians and standardize. Transposes (n_samples, n_variables) to (n_variables, n_samples)."""
    return Scaler.fit(variables.astype(np.float64), variables.shape[1]).transform(variables)


def _fit_least_squares(
    features: NDArray, variables: FloatArray, n_rows: NDArray, n_independent: NDArray, n_nuisance: int
) -> StratumFit:
    nuisance, _, nuisance_rank = _compute_row_basis(variables[:, :n_nuisance])
    contrast = variables[:, n_nuisance:]
    contrast = contrast - contrast @ nuisance.mT @ nuisance
    basis, loadings, rank = _compute_row_basis(contrast)
    basis = basis.astype(features.dtype)
    adjusted = features - _project_onto_basis(features, nuisance)
    coordinates = _compute_inner_products(adjusted, basis)
    fitted = _combine_rows(coordinates, basis)
    n_rows = np.maximum(n_rows, 1)
    total_squares, feature_skewness, feature_kurtosis = _compute_moments(adjusted, n_rows)
    _, fitted_skewness, fitted_kurtosis = _compute_moments(fitted, n_rows)
    correct_tails = n_independent >= MIN_ROWS_FOR_TAIL_CORRECTION
    return StratumFit(
        gram=np.broadcast_to(loadings @ loadings.mT, (len(features), *contrast.shape[1:2] * 2)),
        cross_products=_compute_inner_products(coordinates.astype(np.float64), loadings),
        residual_squares=_sum_squares(adjusted - fitted),
        total_squares=total_squares,
        df=np.broadcast_to(n_independent - nuisance_rank - rank, len(features)).astype(np.float64),
        skewness=correct_tails * feature_skewness * fitted_skewness / np.sqrt(n_rows),
        kurtosis=correct_tails * np.maximum(feature_kurtosis, 0) * np.maximum(fitted_kurtosis, 0) / n_rows,
    )


def _compute_row_basis(variables: FloatArray) -> tuple[FloatArray, FloatArray, NDArray[np.int64]]:
    """Factor ``variables`` as ``loadings @ basis``, and return the basis, the loadings and the rank.

    The rows of the basis are orthonormal, padded with zero rows.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(variables @ variables.mT)
    is_nonzero = eigenvalues > EPSILON * variables.shape[-1]
    norms = np.sqrt(np.where(is_nonzero, eigenvalues, 1))[:, None]
    axes = eigenvectors * is_nonzero[:, None]
    return (axes / norms).mT @ variables, axes * norms, is_nonzero.sum(-1)


def _compute_inner_products(features: NDArray, variables: FloatArray) -> NDArray:
    rows = variables.astype(features.dtype, copy=False)
    return features @ rows[0].T if len(rows) == 1 else (rows @ features[..., None])[..., 0]


def _project_onto_basis(features: NDArray, basis: FloatArray) -> NDArray:
    rows = basis.astype(features.dtype)
    return _combine_rows(_compute_inner_products(features, rows), rows)


def _combine_rows(weights: NDArray, rows: NDArray) -> NDArray:
    return np.dot(weights, rows[0]) if len(rows) == 1 else (weights[:, None] @ rows)[:, 0]


def _sum_squares(values: NDArray) -> FloatArray:
    return np.vecdot(values, values).astype(np.float64)


def _compute_moments(values: NDArray, n_rows: NDArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return the sum of squares, skewness and excess kurtosis of each row of centered ``values``."""
    squared, squares = values * values, _sum_squares(values)
    divisor = np.maximum(squares, 1e-20)
    skewness = np.vecdot(squared, values) * np.sqrt(n_rows) / divisor**1.5
    return squares, skewness, _sum_squares(squared) * n_rows / divisor**2 - 3
