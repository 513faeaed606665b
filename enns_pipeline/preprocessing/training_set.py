"""Preparation of the training set, shared by the cross-validation folds and the final model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..config import PreprocessSettings, Settings
from ..io.cohort import MAX_FLOAT64_CELLS, Cohort
from ..outcomes import Outcome
from ..stats.associations.design import AssociationDesign
from ..stats.associations.meta_analysis import find_inconsistent_features
from .design_covariates import build_design_covariates, shuffle_covariate_effects
from .normalization import EXPLICIT_TRANSFORMS, Normalization
from .preprocessor import Preprocessor
from .thinning import thin_counts

BLOCK_VALUES = 2**17
#: Limit on panel plus reference features, unless that leaves the panel fewer than ``MIN_PANEL_LIMIT``.
MAX_ASSAY_FEATURES = 50
MIN_PANEL_LIMIT = 20


class TrainingSet(NamedTuple):
    preprocessor: Preprocessor
    X: pd.DataFrame
    """Undetected values are imputed. Other missing values stay NaN, so that tests do not count them."""
    outcome: Outcome
    forced: list[str]

    @property
    def matrix_codes(self) -> list[int]:
        return assign_matrix_codes(self.X.columns, self.preprocessor.sources)


def assign_matrix_codes(names: pd.Index, sources: Sequence[str]) -> list[int]:
    """Return each feature's 1-based matrix number, or 0 for none. Empty with fewer than two matrices."""
    codes = np.zeros(len(names), dtype=np.int64)
    for code, source in enumerate(sources, 1):
        codes[names.str.startswith(f"{source}:")] = code
    return codes.tolist() if len(np.unique(codes[codes > 0])) > 1 else []


def prepare_training_set(
    cohort: Cohort,
    settings: PreprocessSettings,
    rows: np.ndarray | None = None,
    outcome: Outcome | None = None,
) -> TrainingSet:
    """Fit the preprocessing on ``rows`` only (default: all) and apply it. Bad samples are excluded.

    ``outcome`` overrides the cohort's labels.
    """
    features = extract_feature_frame(cohort, rows)
    for factor in cohort.design:
        if factor.role == "thinning":
            features = thin_counts(features, cohort, factor.source)
    outcome = outcome or cohort.outcome
    if rows is not None:
        outcome = outcome.take_rows(rows)
    preprocessor = make_preprocessor(cohort, settings)
    values, _ = preprocessor.fit_normalize(features, outcome)
    preprocessor.check_features_remain()
    # C order, so that results do not depend on whether the input file was transposed.
    output_values = np.ascontiguousarray(values.take(preprocessor.get_output_indices(), axis=1))
    if len(preprocessor.training_rows_) < len(features):
        features = features.iloc[preprocessor.training_rows_]
        outcome = outcome.take_rows(preprocessor.training_rows_)
    preprocessor.imputer_.fill_undetected(output_values, preprocessor.get_assayed_mask(features))
    if preprocessor.adjustment_ is not None:
        preprocessor.adjustment_.apply(output_values, features.to_numpy())
    training_rows = (np.arange(len(cohort.features)) if rows is None else rows)[preprocessor.training_rows_]
    covariates = build_design_covariates(
        cohort, preprocessor, features.to_numpy(), training_rows, include_findings=False
    )
    if covariates.size:
        unadjusted_mask = pd.Index(preprocessor.feature_names_out_).isin([*cohort.forced, *cohort.covariates])
        shuffle_covariate_effects(output_values, covariates, outcome.site_codes, unadjusted_mask)
    if cohort.pool is not None:
        output_values = _drop_inconsistent_features(output_values, preprocessor, outcome)
    X = pd.DataFrame(output_values, features.index, preprocessor.feature_names_out_, copy=False)
    return TrainingSet(preprocessor, X, outcome, list(cohort.forced))


def make_preprocessor(
    cohort: Cohort, settings: PreprocessSettings, use_reference_features: bool = True
) -> Preprocessor:
    """Create an unfitted preprocessor for ``cohort``."""
    if cohort.pool is not None:
        # The members were normalized when the pool was assembled.
        settings = settings.model_copy(update={"transform": "none", "zero_as_missing": False})
    return Preprocessor(
        settings, cohort.forced, cohort.covariates, cohort.sources, cohort.value_types, use_reference_features
    )


def limit_panel_size(settings: Settings, cohort: Cohort, preprocessor: Preprocessor) -> Settings:
    """Lower ``max_features`` to leave room for the reference features, unless the user set a panel size."""
    if settings.max_features is not None or settings.n_features is not None:
        return settings
    normalizations = adapt_to_new_samples(preprocessor, cohort).normalizations_
    n_references = sum(
        int(matrix.reference_mask.sum())
        for matrix in normalizations
        if matrix.kind not in EXPLICIT_TRANSFORMS
    )
    panel_limit = max(MAX_ASSAY_FEATURES - n_references, MIN_PANEL_LIMIT)
    if panel_limit >= settings.resolved_max_features:
        return settings
    return settings.model_copy(update={"max_features": panel_limit})


def adapt_to_cohort(preprocessor: Preprocessor, cohort: Cohort) -> Preprocessor:
    """Adapt a stored model's preprocessor to ``cohort``. The values of a pool are already normalized."""
    return preprocessor.copy_with_normalizations([], False) if cohort.pool else preprocessor


def adapt_to_new_samples(preprocessor: Preprocessor, cohort: Cohort) -> Preprocessor:
    """For a pool, return a copy that normalizes and aligns new samples like the first member."""
    if cohort.pool is None:
        return preprocessor
    alignment = cohort.pool.members[0].alignment
    normalizations = [Normalization.restore_state(*state) for state in cohort.pool.normalizations]
    aligned = [replace(matrix, affine=alignment.take(matrix.columns)) for matrix in normalizations]
    return preprocessor.copy_with_normalizations(aligned, cohort.pool.zero_as_missing)


def _drop_inconsistent_features(
    values: np.ndarray, preprocessor: Preprocessor, outcome: Outcome
) -> np.ndarray:
    """Drop features whose effect appears in only some members, since it would not generalize."""
    forced_mask = pd.Index(preprocessor.feature_names_out_).isin(preprocessor.forced)
    design = AssociationDesign.from_outcome(outcome, values[:, forced_mask])
    if design is None or not outcome.site_codes.any():
        return values
    drop_mask = find_inconsistent_features(values, np.flatnonzero(~forced_mask), design)
    if not drop_mask.any() or drop_mask.all():
        return values
    preprocessor.drop_inconsistent_features(drop_mask)
    return values.compress(~drop_mask, axis=1)


def extract_feature_frame(cohort: Cohort, rows: np.ndarray | None) -> pd.DataFrame:
    """Return ``rows`` (None: all) with undetected cells marked.

    Large tables are converted to float32, as in ``Cohort.downcast_features``.
    """
    table = cohort.marked_features
    values = table.to_numpy()
    dtype = np.float32 if values.size > MAX_FLOAT64_CELLS else values.dtype
    if rows is None:
        return pd.DataFrame(values.astype(dtype, copy=False), table.index, table.columns, copy=False)
    row_values = np.empty((len(rows), values.shape[1]), dtype)
    block_width = max(BLOCK_VALUES // len(values), 16)
    for start in range(0, values.shape[1], block_width):
        row_values[:, start : start + block_width] = values[rows, start : start + block_width]
    return pd.DataFrame(row_values, table.index[rows], table.columns, copy=False)
