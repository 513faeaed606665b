"""Least-squares estimates of the variance that a candidate explains in the label and in the features."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import scipy
from numpy.typing import NDArray
from scipy import linalg, special

from ...stats.associations.design import AssociationDesign, standardize_covariates
from ...stats.columns import make_column_blocks
from ...utils.typing import FloatArray

BLOCK_VALUES = 2**20
FEATURE_FDR = 0.05
# Relative to the squared norm of a standardized variable.
RANK_TOLERANCE = 1e-8


class LabelAssociation(NamedTuple):
    variance_fraction: float
    """Fraction of the label's variance, adjusted for the number of variables."""
    p_value: float


class FeatureAssociation(NamedTuple):
    variance_fraction: float
    """Mean fraction of a feature's variance, adjusted for the number of variables."""
    associated_feature_count: int
    """Number of features that are associated with the candidate, conditional on the label."""
    p_value: float
    """Simes's p-value for the hypothesis that no feature is associated."""


def compute_label_association(variables: FloatArray, design: AssociationDesign) -> LabelAssociation:
    """Test Pillai's trace on the rows where ``variables`` is observed, given site and forced features."""
    observed = ~np.isnan(variables).any(axis=1)
    nuisance = _compute_orthonormal_basis(design.regression.nuisance.T[observed])
    candidate = _compute_orthonormal_basis(standardize_covariates(variables[observed]).T, nuisance)
    label = _compute_orthonormal_basis(design.regression.contrast.T[observed], nuisance)
    df = int(observed.sum()) - nuisance.shape[1]
    if not label.size or not 0 < candidate.shape[1] < df:
        return LabelAssociation(0.0, 1.0)
    trace = float(np.square(candidate.T @ label).sum())
    fraction = 1 - (1 - trace / label.shape[1]) * df / (df - candidate.shape[1])
    outcome = design.outcome
    # If the label is constant within groups, each group is one independent observation.
    effective_df = min(df, outcome.n_units - 1) if _is_constant_in_groups(design) else df
    p_value = special.chdtrc(candidate.shape[1] * label.shape[1], effective_df * trace)
    return LabelAssociation(max(fraction, 0.0), float(p_value))


@dataclass(frozen=True)
class FeatureResiduals:
    """The features' residuals after regression on the site and the forced features, with unit norm."""

    values: NDArray[np.float32]
    nuisance_basis: FloatArray
    label_basis: FloatArray
    label_variance_fractions: FloatArray
    """Fraction of each feature's residual variance that the label explains."""

    @classmethod
    def from_values(cls, values: NDArray, design: AssociationDesign) -> Self:
        nuisance = _compute_orthonormal_basis(design.regression.nuisance.T)
        label = _compute_orthonormal_basis(design.regression.contrast.T, nuisance)
        nuisance_float32 = nuisance.astype(np.float32)
        residuals = np.empty(values.shape, dtype=np.float32)
        for columns in make_column_blocks(len(values), values.shape[1], BLOCK_VALUES):
            block = values[:, columns]
            measured = ~np.isnan(block)
            means = block.sum(axis=0, where=measured) / measured.sum(axis=0).clip(1)
            centered = np.where(measured, block - means, 0).astype(np.float32)
            initial_norms = np.linalg.norm(centered, axis=0)
            centered -= nuisance_float32 @ (nuisance_float32.T @ centered)
            norms = np.linalg.norm(centered, axis=0)
            residuals[:, columns] = centered / np.where(norms > 1e-3 * initial_norms, norms, np.inf)
        return cls(residuals, nuisance, label, _compute_explained_variance(residuals, label))

    def compute_feature_association(
        self, variables: FloatArray, feature_mask: NDArray[np.bool_]
    ) -> FeatureAssociation:
        """Test the association of ``variables`` with the features in ``feature_mask``."""
        feature_mask = feature_mask & (self.label_variance_fractions > 0)
        scaled = standardize_covariates(variables).T
        marginal_basis = _compute_orthonormal_basis(scaled, self.nuisance_basis)
        conditional_basis = _compute_orthonormal_basis(
            scaled, np.column_stack([self.nuisance_basis, self.label_basis])
        )
        df = len(scaled) - self.nuisance_basis.shape[1]
        if not feature_mask.any() or marginal_basis.shape[1] >= df:
            return FeatureAssociation(0.0, 0, 1.0)
        mean_r_squared = _compute_explained_variance(self.values, marginal_basis)[feature_mask].mean()
        fraction = 1 - (1 - mean_r_squared) * df / (df - marginal_basis.shape[1])
        rank = conditional_basis.shape[1]
        residual_df = df - self.label_basis.shape[1] - rank
        if not rank or residual_df < 1:
            return FeatureAssociation(max(fraction, 0.0), 0, 1.0)
        explained = _compute_explained_variance(self.values, conditional_basis)[feature_mask]
        unexplained = (1 - self.label_variance_fractions[feature_mask] - explained).clip(1e-6)
        p_values = special.fdtrc(rank, residual_df, explained / rank / (unexplained / residual_df))
        q_values = scipy.stats.false_discovery_control(p_values)
        return FeatureAssociation(
            max(fraction, 0.0), int((q_values <= FEATURE_FDR).sum()), float(q_values.min())
        )


def _compute_explained_variance(values: NDArray, basis: FloatArray) -> FloatArray:
    return np.square(basis.T.astype(values.dtype) @ values).sum(axis=0, dtype=np.float64)


def _compute_orthonormal_basis(variables: FloatArray, excluded_basis: FloatArray | None = None) -> FloatArray:
    """Return orthonormal columns that span ``variables``, after projecting out ``excluded_basis``."""
    if excluded_basis is not None:
        variables = variables - excluded_basis @ (excluded_basis.T @ variables)
    if not variables.size:
        return variables
    left_vectors, singular_values, _ = linalg.svd(variables, full_matrices=False)
    return left_vectors[:, singular_values**2 > RANK_TOLERANCE * len(variables)]


def _is_constant_in_groups(design: AssociationDesign) -> bool:
    groups = design.regression.groups
    if groups is None:
        return False
    labels = design.outcome.values
    first_rows = np.unique(groups, return_index=True)[1]
    return bool((labels == labels[first_rows][groups]).all())
