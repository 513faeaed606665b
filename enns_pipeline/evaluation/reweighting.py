"""Down-weighting of panel features that measure something different in a new cohort.

No labels of the new cohort are needed: such a feature's correlations with the other outcome-related features
differ from those in the training data.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ..fitting.result import FitResult
from ..outcomes import Outcome
from ..preprocessing.preprocessor import Preprocessor
from ..stats.columns import make_column_blocks
from ..stats.linear_algebra import Vectors, normalize_rows
from ..utils.typing import FloatArray, IntArray

N_MARKERS = 50
#: Limits the down-weighting of features whose squared correlations sum to less than this (weak evidence).
AGREEMENT_SHRINKAGE = 0.25
MIN_AGREEMENT = 0.01


class MarkerFeatures(NamedTuple):
    """Features most strongly correlated with the training labels, whether or not they are in the panel."""

    columns: IntArray
    values: FloatArray
    """Training values, of shape (rows, markers)."""

    @classmethod
    def from_training_data(cls, values: FloatArray, outcome: Outcome) -> Self:
        regressors = _standardize_rows(outcome.build_contrast().regressors)
        squared_correlations = np.empty(values.shape[1])
        for block in make_column_blocks(*values.shape):
            squared_correlations[block] = np.square(regressors @ _standardize_rows(values[:, block].T).T).sum(
                axis=0
            )
        columns = np.argsort(-squared_correlations, kind="stable")[:N_MARKERS]
        return cls(columns, values[:, columns].astype(np.float64))


class FeatureCovariances(NamedTuple):
    """Moments of the panel and the markers in each stratum of the training rows.

    There is either one stratum, or two for the negative and the positive class.
    """

    columns: IntArray
    """The panel, followed by the markers outside it. Empty for a model that uses all features."""
    counts: IntArray
    means: FloatArray
    """Shape (strata, columns)."""
    covariances: FloatArray
    """Shape (strata, columns, columns), normalized by the row count."""

    @classmethod
    def from_training_data(
        cls,
        fit: FitResult,
        panel_values: FloatArray,
        markers: MarkerFeatures,
        is_positive: NDArray[np.bool_] | None = None,
    ) -> Self:
        """Compute the moments, separately for each class if ``is_positive`` is given."""
        is_outside_panel = ~np.isin(markers.columns, fit.panel)
        columns = np.concatenate([fit.panel, markers.columns[is_outside_panel]])
        values = np.hstack([panel_values, markers.values[:, is_outside_panel]])
        if fit.uses_all_features:
            columns, values = columns[:0], values[:, :0]
        strata = [values] if is_positive is None else [values[~is_positive], values[is_positive]]
        means, covariances = zip(*map(_compute_moments, strata), strict=True)
        return cls(columns, np.array([len(rows) for rows in strata]), np.array(means), np.array(covariances))

    def pool_covariances(self) -> Self:
        """Give every stratum the pooled within-stratum covariance. The overall covariance is unchanged."""
        pooled = np.average(self.covariances, axis=0, weights=self.counts)
        return self._replace(covariances=np.array([pooled] * len(self.counts)))

    def mix_strata(self, positive_fraction: float | None) -> tuple[FloatArray, float]:
        """Return the covariance matrix and the effective row count of a mixture. None is the training mix."""
        if positive_fraction is None:
            weights = self.counts / self.counts.sum()
        else:
            weights = np.array([1 - positive_fraction, positive_fraction])
        difference = self.means[-1] - self.means[0]
        between = weights[0] * (1 - weights[0]) * np.outer(difference, difference)
        within = np.tensordot(weights, self.covariances, axes=1)
        return within + between, float(1 / np.sum(weights**2 / self.counts))


def reweight_features(
    fit: FitResult,
    preprocessor: Preprocessor,
    training: FeatureCovariances,
    X_new: FloatArray,
    positive_fraction: float | None = None,
) -> FitResult:
    """Return ``fit`` with its panel features reweighted for one aligned cohort.

    ``X_new`` holds all columns of that cohort, and ``positive_fraction`` is its class mix if that differs
    from training. The feature weights average 1. Covariates, forced features and models that use all features
    are not reweighted.
    """
    if fit.uses_all_features:
        return fit
    training_covariance, training_row_count = training.mix_strata(positive_fraction)
    _, new_covariance = _compute_moments(X_new[:, training.columns])
    names = fit.get_feature_names(training.columns)
    is_exempt = np.isin(names, [*preprocessor.covariates, *preprocessor.forced])
    is_usable = ~is_exempt & (training_covariance.diagonal() > 0) & (new_covariance.diagonal() > 0)
    is_reweighted = is_usable[: len(fit.panel)]
    if is_reweighted.sum() < 2:
        return fit
    usable = np.ix_(is_usable, is_usable)
    agreement = _compute_correlation_agreement(
        _to_correlations(training_covariance[usable]),
        _to_correlations(new_covariance[usable]),
        variance=1 / (training_row_count - 1) + 1 / (len(X_new) - 1),
    )[: is_reweighted.sum()]
    scale = fit.model.scaler.scale.copy()
    scale[is_reweighted] *= agreement.mean() / agreement
    return replace(fit, model=replace(fit.model, scaler=replace(fit.model.scaler, scale=scale)))


def predict_pool_members(
    fit: FitResult,
    preprocessor: Preprocessor,
    X_train: FloatArray,
    markers: MarkerFeatures,
    X_test: FloatArray,
    member_codes: IntArray,
) -> FloatArray:
    """Predict each held-out pool member with a model reweighted for it. Both arrays hold all columns."""
    training = FeatureCovariances.from_training_data(fit, X_train[:, fit.panel], markers)
    predictions = fit.predict(X_test[:, fit.panel])
    for member in np.unique(member_codes):
        X_member = X_test[member_codes == member]
        model = reweight_features(fit, preprocessor, training, X_member)
        predictions[member_codes == member] = model.predict(X_member[:, fit.panel])
    return predictions


def _compute_correlation_agreement(
    training_correlations: FloatArray, new_correlations: FloatArray, variance: float
) -> FloatArray:
    """Return 1 - (Σ(r - r')² - null difference) / Σ(r² + r'²) over each feature's correlations r and r'.

    ``variance`` is the sampling variance of r - r'. The result is 1 if the correlations differ only by
    sampling error, and near 0 if they are unrelated. The null difference is the mean plus one standard
    deviation of the sum under sampling error, which is large when the features are highly correlated.
    """
    n_others = len(training_correlations) - 1
    null_difference = variance * (n_others + np.sqrt(2 * (n_others + np.square(training_correlations).sum())))
    excess = (np.square(training_correlations - new_correlations).sum(axis=1) - null_difference).clip(0)
    total = (np.square(training_correlations) + np.square(new_correlations)).sum(axis=1) + AGREEMENT_SHRINKAGE
    return (1 - excess / total).clip(MIN_AGREEMENT)


def _compute_moments(values: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the column means and the covariance matrix, which is exactly zero for a constant column."""
    shifted = values.astype(np.float64) - values[0]
    mean_shift = shifted.mean(axis=0)
    centered = shifted - mean_shift
    return values[0] + mean_shift, centered.T @ centered / len(values)


def _to_correlations(covariance: FloatArray) -> FloatArray:
    """Return the correlation matrix, with a zero diagonal."""
    standard_deviations = np.sqrt(covariance.diagonal())
    return covariance / np.outer(standard_deviations, standard_deviations) - np.eye(len(covariance))


def _standardize_rows(rows: Vectors) -> Vectors:
    return normalize_rows(rows - rows.mean(axis=1, keepdims=True))
