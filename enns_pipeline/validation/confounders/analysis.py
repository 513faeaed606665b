"""Ranking of confounder candidates, and retesting of the associations with adjustment for each."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy
from scipy import special

from ...io.cohort import Cohort
from ...outcomes import Outcome
from ...preprocessing.measurements import Measurements
from ...stats.associations.design import AssociationDesign
from ...stats.associations.table import compute_association_p_values
from .candidates import ConfounderCandidate, find_confounder_candidates
from .explained_variance import (
    FeatureAssociation,
    FeatureResiduals,
    LabelAssociation,
    compute_label_association,
)

#: Number of other features retested with the discoveries, so that variances are moderated as before.
BACKGROUND_FEATURE_COUNT = 300
NOMINAL_ALPHA = 0.05
#: Number of top-ranked candidates for which the discoveries are retested.
MAX_RETESTED_CANDIDATES = 15
#: Lenient, since a candidate must also be associated with features and explain discoveries.
LABEL_ALPHA = 0.2
#: Bonferroni-corrected level for an association that no explained discoveries support.
STRICT_ALPHA = 0.02
#: Above this fraction of the label's variance, a confounder varies more between labels than within them.
MIN_INSEPARABLE_FRACTION = 0.5
#: Fraction of the associations, or of the signals, that a candidate must explain.
MIN_EXPLAINED_FRACTION = 0.25


class AdjustmentResult(NamedTuple):
    """Counts of the associations or signals before and after adjustment for a candidate."""

    total_count: int
    surviving_count: int
    explained_count: int
    """Number that lose significance and over half of their χ², which is more than a loss of power."""


@dataclass(frozen=True)
class ConfounderResult:
    """A candidate's association with the label and the features, and the effect of adjusting for it."""

    candidate: ConfounderCandidate
    label_association: LabelAssociation
    feature_association: FeatureAssociation
    test_count: int = 1
    """Bonferroni factor: the number of feature-associated candidates if this is one, else of all."""
    adjusted_associations: AdjustmentResult | None = None
    adjusted_signals: AdjustmentResult | None = None
    single_class_levels: tuple[str, ...] = ()
    """The levels of a technical column or site that have one class only, beyond chance."""

    @property
    def is_inseparable(self) -> bool:
        return (
            self.label_association.variance_fraction >= MIN_INSEPARABLE_FRACTION and self.is_label_associated
        )

    @property
    def is_label_associated(self) -> bool:
        return self.label_association.p_value * self.test_count < STRICT_ALPHA

    @property
    def is_feature_associated(self) -> bool:
        return self.feature_association.p_value < STRICT_ALPHA

    @property
    def is_suspect(self) -> bool:
        """Whether it is associated with the label, and is either feature-associated or inseparable.

        A sample level affects every feature by definition. The missing fraction always needs a significant
        feature association, since true differences near the limit of detection also change it.
        """
        kind = self.candidate.kind
        may_affect_features = (
            self.is_feature_associated or kind == "level" or (self.is_inseparable and kind != "missing")
        )
        is_candidate = not self.candidate.is_adjusted and self.label_association.p_value < LABEL_ALPHA
        return is_candidate and may_affect_features

    @property
    def is_explanatory(self) -> bool:
        """Whether it is a suspect that can explain the associations or the signals."""
        if not self.is_suspect or self.adjusted_associations is None:
            return False
        results = [
            result
            for result in (self.adjusted_associations, self.adjusted_signals)
            if result and result.total_count
        ]
        if any(result.explained_count >= MIN_EXPLAINED_FRACTION * result.total_count for result in results):
            return True
        # A model can combine differences that are individually too small to be significant.
        few_survive = 2 * self.adjusted_associations.surviving_count <= self.adjusted_associations.total_count
        return few_survive and self.is_label_associated

    @property
    def requires_adjustment(self) -> bool:
        """Whether it is a technical factor that belongs in the study design.

        Even if every association survives it, a model can use a factor that is associated with both the
        label and the features. A level is a finding also where normalization has already removed it.
        """
        candidate = self.candidate
        if candidate.kind == "level":
            return self.is_explanatory or self.is_label_associated
        if not candidate.is_technical or candidate.is_adjusted:
            return False
        is_imbalanced = self.is_label_associated or bool(self.single_class_levels)
        return self.is_explanatory or (is_imbalanced and self.is_feature_associated)

    @property
    def sort_key(self) -> tuple[bool, bool, bool, float]:
        """Sorts the likeliest confounder first. Its strength is the product of both variance fractions."""
        strength = self.label_association.variance_fraction * self.feature_association.variance_fraction
        return not self.is_explanatory, not self.is_suspect, not self.is_feature_associated, -strength


def retest_with_adjustment(
    candidate: ConfounderCandidate,
    measurements: Measurements,
    associations: pd.DataFrame,
    fdr: float,
    lead_features: Sequence[str] = (),
) -> tuple[AdjustmentResult, AdjustmentResult]:
    """Retest with adjustment for ``candidate``. Return (associations, signals).

    The features that encode a candidate column are excluded. A signal survives unless the candidate
    explains the association of its lead feature.
    """
    p_values = associations["p_value"].to_numpy()
    eligible = np.isfinite(p_values)
    if candidate.kind == "column" and candidate.feature_mask is not None:
        eligible &= ~candidate.feature_mask
    discovered = eligible & (associations["q_value"].to_numpy() <= fdr)
    is_lead = associations.index.isin(lead_features)
    retested = discovered | (eligible & is_lead)
    adjusted_p_values = p_values.copy()
    if retested.any():
        adjusted_p_values[retested] = _compute_adjusted_p_values(candidate, measurements, retested, eligible)[
            retested
        ]
    significant = np.zeros(len(eligible), dtype=bool)
    if eligible.any():
        significant[eligible] = scipy.stats.false_discovery_control(adjusted_p_values[eligible]) <= fdr
    is_halved = _to_chi_squared(adjusted_p_values) < _to_chi_squared(p_values) / 2
    explained = retested & ~significant & is_halved & (p_values < NOMINAL_ALPHA)
    n_signals = len(lead_features)
    n_signals_explained = int((explained & is_lead).sum())
    return (
        AdjustmentResult(
            int(discovered.sum()), int((discovered & significant).sum()), int((discovered & explained).sum())
        ),
        AdjustmentResult(n_signals, n_signals - n_signals_explained, n_signals_explained),
    )


def analyze_confounders(
    cohort: Cohort,
    measurements: Measurements,
    fdr: float,
    associations: pd.DataFrame | None = None,
    lead_features: Sequence[str] | None = None,
) -> list[ConfounderResult]:
    """Return a result for each candidate, the likeliest confounder first.

    If ``associations`` is None, only the suspects are retested, which is faster.
    """
    design = AssociationDesign.from_outcome(measurements.outcome, measurements.covariates)
    candidates = find_confounder_candidates(cohort, measurements)
    if design is None or not candidates:
        return []
    residuals = FeatureResiduals.from_values(measurements.values.to_numpy(), design)
    measured_mask = ~measurements.values.columns.isin(cohort.covariates)
    results = []
    for candidate in candidates:
        feature_mask = measured_mask
        if candidate.kind == "column" and candidate.feature_mask is not None:
            feature_mask = feature_mask & ~candidate.feature_mask
        candidate_design, candidate_residuals = design, residuals
        if candidate.kind == "site" or (candidate.is_adjusted and measurements.design_covariates.size):
            # An adjusted candidate is assessed under a design that does not contain it.
            outcome = measurements.outcome
            outcome = replace(outcome, sites=None) if candidate.kind == "site" else outcome
            candidate_design = (
                AssociationDesign.from_outcome(outcome, measurements.requested_covariates) or design
            )
            candidate_residuals = FeatureResiduals.from_values(
                measurements.values.to_numpy(), candidate_design
            )
        label_association = compute_label_association(candidate.variables, candidate_design)
        feature_association = candidate_residuals.compute_feature_association(
            candidate.variables, feature_mask
        )
        levels = _find_single_class_levels(candidate, measurements.outcome)
        results.append(
            ConfounderResult(candidate, label_association, feature_association, single_class_levels=levels)
        )
    n_feature_associated = sum(result.is_feature_associated for result in results)
    results = [
        replace(result, test_count=n_feature_associated if result.is_feature_associated else len(results))
        for result in results
    ]
    results.sort(key=lambda result: result.sort_key)
    retested = [result for result in results if not result.candidate.is_adjusted][:MAX_RETESTED_CANDIDATES]
    if associations is None:
        retested = [result for result in retested if result.is_suspect]
        associations = measurements.compute_associations(fdr) if retested else pd.DataFrame()
    retested_candidates = {result.candidate for result in retested}
    for index, result in enumerate(results):
        if result.candidate in retested_candidates:
            adjusted_associations, adjusted_signals = retest_with_adjustment(
                result.candidate, measurements, associations, fdr, lead_features or ()
            )
            results[index] = replace(
                result,
                adjusted_associations=adjusted_associations,
                adjusted_signals=adjusted_signals if lead_features else None,
            )
    return sorted(results, key=lambda result: result.sort_key)


def _find_single_class_levels(candidate: ConfounderCandidate, outcome: Outcome) -> tuple[str, ...]:
    if candidate.levels is None or not candidate.is_technical or not outcome.class_names:
        return ()
    samples = pd.DataFrame({"level": candidate.levels, "label": outcome.values, "unit": outcome.unit_codes})
    class_fractions = samples["label"].value_counts(normalize=True)
    by_level = samples.drop_duplicates().groupby("level")["label"].agg(["nunique", "first", "size"])
    # The probability that so many independent units have this class, with Bonferroni's correction.
    p_values = (
        by_level["first"].map(class_fractions) ** by_level["size"] * len(by_level) * len(class_fractions)
    )
    return tuple(by_level.index[(by_level["nunique"] == 1) & (p_values < NOMINAL_ALPHA)])


def _to_chi_squared(p_values: np.ndarray) -> np.ndarray:
    """Convert two-sided p-values to χ² statistics with one degree of freedom."""
    return special.ndtri(p_values.clip(1e-300) / 2) ** 2


def _compute_adjusted_p_values(
    candidate: ConfounderCandidate,
    measurements: Measurements,
    discovery_mask: np.ndarray,
    eligible_mask: np.ndarray,
) -> np.ndarray:
    """Return the p-values adjusted for ``candidate``, with 1 for features that cannot be tested."""
    tested = discovery_mask.copy()
    eligible_indices = np.flatnonzero(eligible_mask)
    tested[eligible_indices[:: len(eligible_indices) // BACKGROUND_FEATURE_COUNT + 1]] = True
    values = measurements.values.to_numpy()
    covariates = measurements.covariates
    if candidate.kind == "level" and candidate.feature_mask is not None:
        # This array is as large as the table, so it is allocated once, in the table's dtype.
        levels = candidate.variables.astype(values.dtype) * candidate.feature_mask
        values = np.subtract(values, levels, out=levels)
    else:
        covariates = np.column_stack([covariates, candidate.variables])
    design = AssociationDesign.from_outcome(measurements.outcome, covariates, measurements.is_pool)
    if design is None:
        return np.ones(len(tested))
    return np.nan_to_num(compute_association_p_values(values, tested, design, measurements.counts), nan=1.0)
