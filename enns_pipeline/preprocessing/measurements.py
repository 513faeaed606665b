"""The measured values of all features, normalized by the whole table. All inference uses these."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from ..config import PreprocessSettings
from ..io.cohort import Cohort
from ..outcomes import Outcome
from ..stats.associations import compute_associations
from ..stats.associations.counts import CountMatrix
from .adjustment import compute_property_values
from .design_covariates import build_design_covariates
from .normalization import UNDETECTED, Normalization, mask_to_indexer, to_float_array
from .normalization_rules import COUNT_KINDS
from .preprocessor import Preprocessor
from .sample_level import SampleLevel
from .training_set import extract_feature_frame, make_preprocessor


@dataclass(frozen=True)
class Measurements:
    """The normalized, unimputed values of a cohort, with the inputs of the association tests."""

    preprocessor: Preprocessor
    raw: np.ndarray
    values: pd.DataFrame
    """Without the excluded bad samples. Missing and undetected values are NaN."""
    outcome: Outcome
    counts: list[CountMatrix]
    censored: np.ndarray
    """Mask of the features whose missing values are beyond a limit of detection."""
    design_covariates: np.ndarray
    """The variables of the inferred study design, of shape (n_samples, n_variables)."""
    is_pool: bool = False

    @classmethod
    def from_cohort(cls, cohort: Cohort, settings: PreprocessSettings) -> Self:
        preprocessor = make_preprocessor(cohort, settings, use_reference_features=False)
        masked_cohort = cohort.mask_undetected_values()
        measurements = cls.from_frame(
            preprocessor, extract_feature_frame(masked_cohort, None), cohort.outcome
        )
        # If values were masked, the model still has them, so it may have usable features regardless.
        if masked_cohort is cohort:
            preprocessor.check_features_remain()
        return replace(measurements._apply_design(cohort), is_pool=cohort.pool is not None)

    @classmethod
    def from_frame(cls, preprocessor: Preprocessor, X: pd.DataFrame, outcome: Outcome) -> Self:
        """Fit ``preprocessor`` on ``X`` and return the measurements."""
        values, imputer = preprocessor.fit_normalize(X, outcome)
        if len(preprocessor.training_rows_) < len(X):
            X = X.iloc[preprocessor.training_rows_]
            outcome = outcome.take_rows(preprocessor.training_rows_)
        undetected = values == UNDETECTED
        if undetected.any():
            values = np.where(undetected, np.nan, values)
        raw = to_float_array(X)
        count_normalizations = [
            matrix for matrix in preprocessor.normalizations_ if matrix.kind in COUNT_KINDS
        ]
        return cls(
            preprocessor,
            raw,
            pd.DataFrame(values, X.index, X.columns, copy=False),
            outcome,
            [_build_count_matrix(matrix, raw, values) for matrix in count_normalizations],
            undetected.any(axis=0) | imputer.missing_is_undetected,
            np.empty((len(raw), 0)),
        )

    def get_sample_level(self, normalization: Normalization) -> SampleLevel | None:
        return SampleLevel.from_matrix(normalization, self.raw, self.values.to_numpy())

    @property
    def forced_indices(self) -> list[int]:
        return self.values.columns.get_indexer(list(self.preprocessor.forced)).tolist()

    @property
    def property_values(self) -> np.ndarray:
        """The sample properties named by ``--adjust``, of shape (n_samples, n_variables)."""
        adjustment = self.preprocessor.adjustment_
        return compute_property_values(adjustment.properties if adjustment else [], self.raw)

    @property
    def requested_covariates(self) -> np.ndarray:
        """The forced features and ``property_values``, as (n_samples, n_variables)."""
        return np.column_stack([self.values.to_numpy()[:, self.forced_indices], self.property_values])

    @property
    def covariates(self) -> np.ndarray:
        """All variables that the tests are adjusted for except the sites, as (n_samples, n_variables)."""
        return np.column_stack([self.requested_covariates, self.design_covariates])

    def compute_associations(self, fdr: float) -> pd.DataFrame:
        """Return the association table, indexed by feature name."""
        table = compute_associations(
            self.values.to_numpy(),
            self.outcome,
            self.forced_indices,
            fdr,
            covariates=np.column_stack([self.property_values, self.design_covariates]),
            counts=self.counts,
            censored=self.censored,
            across_sites=self.is_pool,
        )
        return table.set_axis(self.values.columns.rename("feature"))

    def _apply_design(self, cohort: Cohort) -> Self:
        """Return a copy that is adjusted for ``cohort.design``.

        A level on a log scale is subtracted, which costs no power. Any other level becomes a covariate.
        """
        preprocessor, values = self.preprocessor, self.values
        rows = preprocessor.training_rows_
        covariates = [build_design_covariates(cohort, preprocessor, self.raw, rows, include_findings=True)]
        sources = {factor.source for factor in cohort.design if factor.role == "level"}
        for matrix in preprocessor.get_matrix_normalizations():
            if matrix.source not in sources or matrix.levels or not (level := self.get_sample_level(matrix)):
                continue
            if level.is_log_scale:
                values = values - level.fit_levels().astype(self.raw.dtype) * matrix.columns
            else:
                covariates.append(level.fit_levels())
        return replace(self, values=values, design_covariates=np.column_stack(covariates))


def _build_count_matrix(normalization: Normalization, raw: np.ndarray, values: np.ndarray) -> CountMatrix:
    columns = mask_to_indexer(normalization.columns)
    counts = raw[:, columns]
    counts = np.maximum(counts, 0)
    size_factors = (
        np.ones(len(counts))
        if normalization.size_scaler is None
        else 1 / normalization.size_scaler.compute_multipliers(counts)
    )
    counts[np.isnan(values[:, columns])] = np.nan
    return CountMatrix(
        np.flatnonzero(normalization.columns),
        counts,
        np.nan_to_num(size_factors, nan=np.nanmedian(size_factors)),
    )
