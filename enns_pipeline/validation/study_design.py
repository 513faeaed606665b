"""Inference of the study design, once before training: subjects, technical factors and the sample level."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..config import Settings
from ..io.cohort import Cohort
from ..io.design_factor import FINDING_ROLES, DesignFactor, DesignRole
from ..io.joins.base_ids import BASE_ID_COLUMN
from ..io.names import normalize_label
from ..preprocessing.adjustment import PROPERTY_NAMES
from ..preprocessing.measurements import Measurements
from ..preprocessing.normalization_rules import COUNT_KINDS
from ..preprocessing.thinning import thin_counts
from ..stats.associations.design import AssociationDesign
from ..utils.exceptions import EnnsError
from ..utils.formatting import format_count, format_suggestion, quote_name, quote_shell_argument
from .confounders.analysis import ConfounderResult, analyze_confounders
from .confounders.candidates import ConfounderCandidate
from .confounders.explained_variance import FeatureResiduals
from .confounders.messages import format_confounder_name, format_evidence
from .subjects import REPLICATES, group_subjects

DESIGN_FDR = 0.05
BLANK_SITE = "not recorded"
#: A column that explains this fraction of the label, and leaves the information of fewer than
#: ``MIN_EFFECTIVE_SAMPLES`` samples, cannot be separated from it.
MIN_INSEPARABLE_FRACTION = 0.8
MIN_EFFECTIVE_SAMPLES = 5
#: If more features than this follow the depth after thinning, the depth becomes a covariate instead.
MAX_RESIDUAL_FEATURE_FRACTION = 0.02
_DESIGN_KEYWORDS = (REPLICATES, "level", *PROPERTY_NAMES)


class StudyAnalysis(NamedTuple):
    """A cohort with its measured values and the confounder candidates that remain."""

    cohort: Cohort
    measurements: Measurements
    confounders: list[ConfounderResult]


def infer_study_design(cohort: Cohort, settings: Settings) -> StudyAnalysis:
    """Group repeated subjects, and adjust for each technical factor that is confounded with the label.

    Factors are added one at a time and the rest are tested again, since a batch also shifts the level, the
    depth and the fraction of missing values. A pool takes its groups and features from its members.
    """
    _check_no_adjust(cohort, settings)
    analysis = _analyze_cohort(cohort if cohort.pool else group_subjects(cohort, settings), settings)
    while confounder := _find_next_factor(analysis, settings):
        adjusted = _add_factor(analysis, confounder, settings)
        del analysis, confounder  # They hold a copy of the table.
        analysis = _analyze_cohort(adjusted, settings)
    return analysis


def _analyze_cohort(cohort: Cohort, settings: Settings) -> StudyAnalysis:
    measurements = Measurements.from_cohort(cohort, settings)
    return StudyAnalysis(cohort, measurements, analyze_confounders(cohort, measurements, DESIGN_FDR))


def _check_no_adjust(cohort: Cohort, settings: Settings) -> None:
    choices = [*_DESIGN_KEYWORDS, BASE_ID_COLUMN, *cohort.descriptors, *filter(None, [settings.event])]
    for name in settings.no_adjust:
        if (
            normalize_label(name) not in map(normalize_label, choices)
            and not cohort.get_column_mask(name).any()
        ):
            raise EnnsError(
                f"--no-adjust {quote_shell_argument(name)} names neither a column that describes the samples "
                f"nor one of {', '.join(_DESIGN_KEYWORDS)}.{format_suggestion(name, choices)}"
            )


def _find_next_factor(analysis: StudyAnalysis, settings: Settings) -> ConfounderResult | None:
    """Return the next confounder to adjust for: categorical columns first, the likeliest first."""
    disabled = set(map(normalize_label, settings.no_adjust))
    applied = {(factor.name, factor.source) for factor in analysis.cohort.design}
    confounders = [
        confounder
        for confounder in analysis.confounders
        if confounder.requires_adjustment
        and normalize_label(confounder.candidate.factor_name) not in disabled
        and (confounder.candidate.factor_name, confounder.candidate.source) not in applied
    ]
    return min(
        confounders,
        key=lambda confounder: (confounder.candidate.levels is None, confounder.candidate.kind != "column"),
        default=None,
    )


def _add_factor(analysis: StudyAnalysis, confounder: ConfounderResult, settings: Settings) -> Cohort:
    cohort = analysis.cohort
    candidate, subject = confounder.candidate, format_confounder_name(confounder)
    role: DesignRole = "covariate" if candidate.kind == "column" else candidate.kind
    action = f"The tests and the training features are adjusted for {subject}"
    if role in FINDING_ROLES:
        action = f"Associations are tested given {subject}, which is a finding of its own"
    elif role == "depth" and _can_thin_counts(analysis, candidate, settings):
        role = "thinning"
        action = f"Counts are tested at, and training counts are thinned to, one common value of {subject}"
        # The count tests allow for the depth by themselves, so no association is lost.
        confounder = replace(confounder, adjusted_associations=None)
    elif role == "covariate":
        _check_separable(cohort, confounder)
        is_requested = normalize_label(candidate.name) in map(normalize_label, settings.covariates)
        if not (is_requested or cohort.pool):
            cohort = cohort.drop_column(candidate.name)
        if candidate.levels is not None and cohort.sites is None:
            levels = [cell or BLANK_SITE for cell in cohort.descriptors[candidate.name]]
            role = "site"
            cohort = replace(cohort, sites=pd.Series(levels, cohort.features.index, name=candidate.name))
            level_count = format_count(len(set(levels)), "value")
            action = f"Tests, fits and scores compare samples within the {level_count} of {subject}"
    factor = DesignFactor(
        role, candidate.factor_name, f"{action}: {format_evidence(confounder)}.", candidate.source
    )
    return replace(cohort, design=(*cohort.design, factor))


def _can_thin_counts(analysis: StudyAnalysis, depth: ConfounderCandidate, settings: Settings) -> bool:
    """Return whether the depth affects the features only through the number of reads sampled."""
    cohort, measurements = analysis.cohort, analysis.measurements
    matrix = next(
        matrix
        for matrix in measurements.preprocessor.get_matrix_normalizations()
        if matrix.source == depth.source
    )
    design = AssociationDesign.from_outcome(measurements.outcome, measurements.covariates)
    if matrix.kind not in COUNT_KINDS or design is None:
        return False
    raw = pd.DataFrame(measurements.raw, columns=cohort.features.columns, copy=False)
    thinned = matrix.apply(thin_counts(raw, cohort, depth.source).to_numpy()[:, matrix.columns])
    association = FeatureResiduals.from_values(thinned, design).compute_feature_association(
        depth.variables, np.ones(thinned.shape[1], dtype=bool)
    )
    return association.associated_feature_count <= MAX_RESIDUAL_FEATURE_FRACTION * thinned.shape[1]


def _check_separable(cohort: Cohort, confounder: ConfounderResult) -> None:
    fraction, name = confounder.label_association.variance_fraction, confounder.candidate.name
    if (
        fraction >= MIN_INSEPARABLE_FRACTION
        and (1 - fraction) * cohort.outcome.n_rows < MIN_EFFECTIVE_SAMPLES
    ):
        raise EnnsError(
            f"Nothing can be concluded about {quote_name(cohort.target)}: the technical factor "
            f"{quote_name(name)} accounts for {fraction:.0%} of it, so their effects cannot be separated. "
            f"Measure samples with different labels under the same {quote_name(name)}. If the column is no "
            f"technical factor, pass --no-adjust {quote_shell_argument(name)}."
        )
