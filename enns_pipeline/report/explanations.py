"""The confounder analysis as it appears in the report's "Other explanations" table."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from ..config import Settings
from ..evaluation.covariate_baseline import score_covariates
from ..io.cohort import Cohort
from ..io.findings import Finding
from ..outcomes import Outcome
from ..preprocessing.measurements import Measurements
from ..utils.typing import Record
from ..validation.confounders.analysis import ConfounderResult, analyze_confounders
from ..validation.confounders.messages import (
    format_adjustment_flags,
    format_confounder_clause,
    iter_confounder_warnings,
)
from .plots.base import ColorMapping

MAX_COLOR_MAPPINGS = 2


@dataclass(frozen=True)
class ExplanationSummary:
    """Table rows, warnings and plot colors derived from the confounder analysis."""

    records: list[Record]
    headline_caveat: str
    """A clause for ``build_headline``, or an empty string."""
    warnings: list[str]
    color_mappings: list[ColorMapping]
    """For the top candidate, then for the site or a second candidate that can explain the result."""

    @classmethod
    def from_cohort(
        cls,
        cohort: Cohort,
        settings: Settings,
        associations: pd.DataFrame | None,
        signals: list[Record],
        is_evaluated: bool,
    ) -> Self:
        measurements = Measurements.from_cohort(cohort, settings)
        lead_features = [signal["features"][0] for signal in signals]
        confounders = analyze_confounders(cohort, measurements, settings.fdr, associations, lead_features)
        plotted = confounders[:1] + [
            confounder
            for confounder in confounders[1:]
            if confounder.is_explanatory or confounder.candidate.kind == "site"
        ]
        tested_rows = measurements.preprocessor.training_rows_
        return cls(
            _build_explanation_records(confounders, measurements.outcome, settings, is_evaluated),
            format_confounder_clause(confounders, settings.drop),
            list(iter_confounder_warnings(confounders)),
            [
                _build_color_mapping(confounder, tested_rows, len(cohort.features))
                for confounder in plotted[:MAX_COLOR_MAPPINGS]
            ],
        )

    def merge_warnings(self, findings: Sequence[Finding], cohort: Cohort) -> list[str]:
        """Return ``self.warnings`` followed by the messages of ``findings``.

        The input checks' confounding findings are replaced, since they were computed without the signals.
        """
        retained = [
            finding for finding in findings if finding.check != "no_confounding" or finding in cohort.warnings
        ]
        return [*self.warnings, *(finding.message for finding in retained)]


def _build_explanation_records(
    explanations: list[ConfounderResult], outcome: Outcome, settings: Settings, is_evaluated: bool
) -> list[Record]:
    """Return one record for each candidate. ``outcome`` must cover only the tested samples.

    Only the candidates that were adjusted for or retested are scored.
    """
    outcome = outcome.configure_scoring(settings.class_threshold, settings.horizon)
    records = []
    for explanation in explanations:
        metric, score = None, np.nan
        if is_evaluated and (explanation.adjusted_associations or explanation.candidate.is_adjusted):
            metric, score = score_covariates(
                explanation.candidate.fit_variables, outcome, settings.folds, settings.seed
            )
        records.append(
            {
                "candidate": explanation.candidate.name,
                "kind": explanation.candidate.kind,
                "share_of_label": explanation.label_association.variance_fraction,
                "p_value": explanation.label_association.p_value,
                "share_of_table": float(explanation.feature_association.variance_fraction),
                "n_following": explanation.feature_association.associated_feature_count,
                "metric": metric,
                "score_alone": score if np.isfinite(score) else None,
                "n_associations": explanation.adjusted_associations
                and explanation.adjusted_associations.total_count,
                "associations_surviving": explanation.adjusted_associations
                and explanation.adjusted_associations.surviving_count,
                "n_signals": explanation.adjusted_signals and explanation.adjusted_signals.total_count,
                "signals_surviving": explanation.adjusted_signals
                and explanation.adjusted_signals.surviving_count,
                "can_explain": bool(explanation.is_explanatory),
                "flags": format_adjustment_flags(explanation, settings.drop),
                "adjusted": explanation.candidate.is_adjusted,
            }
        )
    return records


def _build_color_mapping(explanation: ConfounderResult, rows: np.ndarray, n_rows: int) -> ColorMapping:
    """Color all ``n_rows`` samples by the candidate's value.

    Samples outside the tested ``rows`` get the level "unknown", or the median of a numeric candidate.
    """
    candidate = explanation.candidate
    if candidate.levels is not None:
        levels = np.full(n_rows, "unknown", dtype=object)
        levels[rows] = [level or "unknown" for level in candidate.levels]
        return ColorMapping.from_categorical(candidate.name, levels)
    first_variable = candidate.variables[:, 0]
    values = np.full(n_rows, np.nanmedian(first_variable))
    values[rows] = np.nan_to_num(first_variable, nan=values[0])
    return ColorMapping.from_numeric(candidate.name, values)
