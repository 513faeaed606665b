"""Finds the extreme unit that supports a feature's association, so that it can be retested without it.

A unit is a sample, or a group in a grouped study. Winsorizing bounds the influence of an extreme unit but
does not remove it: the unit still shifts the statistic of every feature in which it is extreme. Only an
isolated unit counts as extreme, so an effect that several units share is tested on all of them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import special

from ...utils.typing import FloatArray, IntArray
from ..linear_algebra import sum_by_unit
from .design import EPSILON, AssociationDesign, RegressionDesign, StratumFit

MIN_UNITS_FOR_RETEST = 10
# The probability that normal data have an outlier among all units.
OUTLIER_ALPHA = 0.005
# In a long-tailed table most features have such an outlier, which the tail correction accounts for. So an
# outlier must also exceed this quantile of the features' largest residuals.
TYPICAL_OUTLIER_QUANTILE = 0.95
MIN_FEATURES_FOR_TYPICAL_OUTLIER = 20
# An isolated unit deviates this many times as far as any other unit.
MIN_ISOLATION_RATIO = 1.4
# Higher for labels, since the largest value of a skewed label often exceeds the ratio above.
MIN_LABEL_ISOLATION_RATIO = 2.0
# Samples differ somewhat in variance, so a significant ratio to the median sample is not enough.
MIN_VARIANCE_RATIO = 1.4
# Features with a smaller score statistic (p > 0.1) are not retested, which saves most of the fits.
MIN_RETEST_CHI_SQUARE = 2.7
MIN_RESIDUAL_FRACTION = 1e-3

type FeatureBlock = tuple[NDArray, NDArray[np.bool_]]
"""Standardized features of shape (n_features, n_samples), and their observed mask."""


@dataclass(frozen=True)
class InfluenceDiagnostics:
    """The quantities of one study from which each feature's influential unit is found."""

    regression: RegressionDesign
    is_paired: bool
    """Whether the contrast varies mostly within groups."""
    is_extreme: NDArray[np.bool_]
    """Mask of the units that are extreme in the label, or in the features taken together."""
    outlier_threshold: float = 1.0
    """The score of ``_compute_outlier_scores`` above which a unit is an outlier in one feature."""

    @classmethod
    def from_design(
        cls,
        design: AssociationDesign,
        blocks: Sequence[FeatureBlock],
        unclipped_blocks: Sequence[FeatureBlock],
    ) -> Self | None:
        """Return None for too few units. The blocks hold the same features, winsorized and not."""
        regression, n_units = design.regression, design.outcome.units.n_units
        if n_units < MIN_UNITS_FOR_RETEST:
            return None
        within_contrast = regression.center_within_groups(regression.contrast)
        is_paired = np.square(within_contrast).sum() > np.square(regression.contrast).sum() / 2
        diagnostics = cls(regression, bool(is_paired), np.zeros(n_units, dtype=bool))
        is_extreme = diagnostics._find_extreme_profile(blocks)
        if not design.outcome.class_names:
            deviations = regression.contrast[0] - np.median(regression.contrast[0])
            squares = diagnostics._average_by_unit(deviations**2)
            is_extreme |= _is_isolated(squares, MIN_LABEL_ISOLATION_RATIO) & _is_variance_outlier(squares, 1)
            is_extreme[diagnostics._unit_codes[design.winsorized_rows]] = True
        max_scores = [
            score
            for block in unclipped_blocks
            for score in diagnostics._compute_outlier_scores(*block).max(1)
        ]
        threshold = 1.0
        if len(max_scores) >= MIN_FEATURES_FOR_TYPICAL_OUTLIER:
            threshold = max(threshold, float(np.quantile(max_scores, TYPICAL_OUTLIER_QUANTILE)))
        return replace(diagnostics, is_extreme=is_extreme, outlier_threshold=threshold)

    def find_retests(
        self,
        terms: NDArray,
        observed: NDArray[np.bool_],
        fits: list[StratumFit],
        get_unclipped_block: Callable[[IntArray], FeatureBlock],
    ) -> tuple[IntArray, NDArray[np.bool_]]:
        """Return the indices of the features to retest, and their masks without the influential unit.

        ``terms`` are the tested functions of the features, and ``fits`` their fits. The influential unit is
        the extreme one that adds most to the explained sum of squares. Besides those of ``is_extreme``, a
        unit is extreme in one feature if its contribution is isolated and its residual is an outlier before
        winsorizing. ``get_unclipped_block`` returns those values for the given indices.
        """
        chi_square = np.sum(
            [
                fit.df * (fit.total_squares - fit.residual_squares) / (fit.total_squares + EPSILON)
                for fit in fits
            ],
            axis=0,
        )
        indices = np.flatnonzero(chi_square > MIN_RETEST_CHI_SQUARE)
        if not len(indices):
            return indices, observed[:0]
        terms = terms[indices]
        observed = observed if len(observed) == 1 else observed[indices]
        adjusted = self._compute_residuals(terms, observed, self.regression.nuisance)
        fitted = adjusted - self._compute_residuals(terms, observed, self._variables)
        contributions = self._sum_by_unit(adjusted * fitted)
        second_largest = np.partition(contributions, -2, axis=1)[:, -2, None]
        is_outlier = contributions > MIN_ISOLATION_RATIO * second_largest
        if len(suspects := np.flatnonzero(is_outlier.any(axis=1))):
            scores = self._compute_outlier_scores(*get_unclipped_block(indices[suspects]))
            is_outlier[suspects] &= scores > self.outlier_threshold
        contributions *= self.is_extreme | is_outlier
        retested = contributions.max(axis=1) > 0
        is_retained = self._unit_codes != contributions.argmax(axis=1)[:, None]
        return indices[retested], (observed & is_retained)[retested]

    def _find_extreme_profile(self, blocks: Sequence[FeatureBlock]) -> NDArray[np.bool_]:
        """Return the mask of the unit, if any, whose mean square over the features is isolated.

        Its residuals must be large too, since true effects also raise the mean squares of a small class.
        """
        squares = np.zeros((2, len(self._unit_codes)))
        counts = np.zeros(len(self._unit_codes))
        for features, observed in blocks:
            counts += np.broadcast_to(observed, features.shape).sum(axis=0)
            for sums, variables in zip(squares, (self.regression.nuisance, self._variables), strict=True):
                sums += np.square(self._compute_residuals(features, observed, variables)).sum(axis=0)
        total_squares, residual_squares = self._average_by_unit(squares / counts.clip(1))
        # A unit with leverage 1, such as the only sample of a class, has no residual.
        variances = np.where(
            self._residual_fractions > MIN_RESIDUAL_FRACTION,
            residual_squares / self._residual_fractions,
            total_squares,
        )
        return _is_isolated(total_squares, MIN_ISOLATION_RATIO) & _is_variance_outlier(
            variances, max(np.median(counts), 1)
        )

    def _compute_outlier_scores(self, features: NDArray, observed: NDArray[np.bool_]) -> FloatArray:
        """Return squared studentized residuals over their critical value, as (n_features, n_units)."""
        squares = self._average_by_unit(
            np.square(self._compute_residuals(features, observed, self._variables))
        )
        n_units = (self._sum_by_unit(observed.astype(np.float32)) > 0).sum(axis=1, keepdims=True)
        df = np.maximum(n_units - np.sum(1 - self._residual_fractions) - 1, 1)
        # A unit's fraction of the residual sum of squares, divided by 1 - leverage, is Beta(1/2, df/2).
        critical = special.betainccinv(0.5, df / 2, OUTLIER_ALPHA / n_units.clip(1))
        fractions = squares / (squares.sum(axis=1, keepdims=True) + EPSILON)
        return fractions / (critical * self._residual_fractions)

    def _compute_residuals(
        self, features: NDArray, observed: NDArray[np.bool_], variables: FloatArray
    ) -> NDArray:
        if self.is_paired:
            features = self.regression.center_within_groups(features, observed)
            variables = self.regression.center_within_groups(variables)
        return replace(self.regression, nuisance=variables).remove_nuisance(features, observed)

    @cached_property
    def _residual_fractions(self) -> FloatArray:
        """One minus each unit's leverage."""
        variables = (
            self.regression.center_within_groups(self._variables) if self.is_paired else self._variables
        )
        leverages = self._sum_by_unit(np.vecdot(np.linalg.pinv(variables, rcond=1e-6), variables.T))
        return (1 - leverages).clip(MIN_RESIDUAL_FRACTION)

    @property
    def _variables(self) -> FloatArray:
        return np.vstack([self.regression.nuisance, self.regression.contrast])

    @property
    def _unit_codes(self) -> IntArray:
        groups = self.regression.groups
        return np.arange(len(self.is_extreme)) if groups is None else groups

    def _sum_by_unit(self, values: NDArray) -> NDArray:
        return values if self.regression.groups is None else sum_by_unit(values, self.regression.groups)

    def _average_by_unit(self, values: NDArray) -> NDArray:
        return self._sum_by_unit(values) / np.bincount(self._unit_codes).astype(values.dtype)


def _is_isolated(squares: FloatArray, min_ratio: float) -> NDArray[np.bool_]:
    """Return the mask of the value whose excess over the median is ``min_ratio``² times any other's."""
    excess = squares - np.median(squares)
    return excess > min_ratio**2 * np.partition(excess, -2)[-2]


def _is_variance_outlier(variances: FloatArray, df: float) -> NDArray[np.bool_]:
    """Return the mask of the values that are too large for a scaled χ²(``df``) with their median."""
    critical_ratio = special.chdtri(df, OUTLIER_ALPHA / len(variances)) / special.chdtri(df, 0.5)
    return variances > max(critical_ratio, MIN_VARIANCE_RATIO) * np.median(variances)
