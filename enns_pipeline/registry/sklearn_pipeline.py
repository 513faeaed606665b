"""Loading of a stored model as a scikit-learn pipeline."""

import os
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.pipeline import Pipeline

from ..estimators.tables import (
    convert_to_dense,
    convert_to_numbers,
    convert_to_pandas,
    encode_levels,
    warn_on_refusals,
)
from ..evaluation.feature_status import MAX_TOP_FEATURES
from ..io.blanks import find_zero_cells
from ..io.cohort import CohortLayout
from ..io.column_matching import resolve_repeated_columns
from ..io.missing_codes import flag_code_cells
from ..io.new_samples import list_source_columns
from ..preprocessing.preprocessor import Preprocessor
from ..stats.sample_check import SampleCheck
from ..utils.exceptions import EnnsError
from ..utils.formatting import format_list
from ..utils.membership import compute_membership_mask
from .alignment import AlignmentSpec
from .model_registry import resolve_version
from .sample_check import align_valid_samples, build_sample_check, find_refusal_reasons


def load_model(
    model: str | os.PathLike[str],
    version: int | None = None,
    *,
    align: pd.DataFrame | None = None,
    expected_share: float | None = None,
    reference_samples: Sequence[str] = (),
) -> Pipeline:
    """Load a stored model as a fitted scikit-learn pipeline. Dagster is not imported.

    Parameters
    ----------
    model : str or path
        A cohort's name, looked up under ``ENNS_HOME``, or the model path that ``enns run`` prints.
    version : int, optional
        The version number. Default: the current version.
    align : DataFrame, optional
        A whole new cohort, with samples in rows. The pipeline then maps that cohort's samples to the
        training scale, as ``--align`` does. This assumes the case mix of the training set.
    expected_share : float, optional
        With ``align`` and two classes: the expected fraction of the positive class in ``align``.
    reference_samples : sequence of str
        With ``align``: the ids of known negative samples, from which the alignment is estimated.

    Returns
    -------
    Pipeline
        It takes a DataFrame of raw values, as in the training file, with samples in rows, and matches
        the features by name. Its last step is the fitted ``ENNSRegressor``, ``ENNSClassifier`` or
        ``ENNSSurvival``. Class labels are strings. A sample that has none of the panel measured or is on a
        different scale gets NaN, with a warning.

    Raises
    ------
    EnnsError
        If the model does not exist or is corrupt, or if ``align`` has too few samples.
    """
    trained = resolve_version(model, version).load_model()
    selector = FeatureColumnSelector(
        trained.layout, trained.panel, trained.preprocessor.get_reference_features(trained.panel)
    )
    if align is not None:
        alignment = AlignmentSpec(expected_share, tuple(map(str, reference_samples)))
        trained, _ = align_valid_samples(trained, selector.transform(align), alignment, {})
    elif expected_share is not None or len(reference_samples):
        raise EnnsError("expected_share and reference_samples require align, but align=None.")
    estimator = trained.estimator
    estimator._is_input_checked = True
    return Pipeline(
        [
            ("columns", selector),
            (
                "preprocess",
                PreprocessingStep.from_preprocessor(trained.preprocessor, build_sample_check(trained)),
            ),
            ("enns", estimator),
        ]
    )


class PreprocessingStep(Preprocessor, TransformerMixin, BaseEstimator):
    """``Preprocessor`` as a scikit-learn transformer. The commands use the base class, which loads faster."""

    _sample_check: SampleCheck | None = None

    @classmethod
    def from_preprocessor(cls, preprocessor: Preprocessor, sample_check: SampleCheck) -> Self:
        step = cls()
        step.__dict__.update(preprocessor.__dict__)
        step._sample_check = sample_check
        return step

    def fit(self, X: pd.DataFrame, y: object = None) -> Self:
        self._sample_check = None
        return super().fit(X, y)

    def transform(self, X: pd.DataFrame) -> pd.DataFrame:
        """Preprocess the samples. Those that the stored model refuses become NaN, with a warning."""
        if self._sample_check is None:
            return super().transform(X)
        reasons = find_refusal_reasons(self._sample_check, self, X)
        if (is_valid := reasons == "").all():
            return super().transform(X)
        warn_on_refusals(reasons, X)
        values = np.full((len(X), len(self.feature_names_out_)), np.nan)
        if is_valid.any():
            values[is_valid] = super().transform(X[is_valid])
        return pd.DataFrame(values, X.index, self.feature_names_out_)

    def get_feature_names_out(self, input_features: object = None) -> np.ndarray:
        return np.array(self.feature_names_out_, dtype=object)


class FeatureColumnSelector(TransformerMixin, BaseEstimator):
    """Select the training features from a table, and raise ``EnnsError`` if a panel feature is missing."""

    def __init__(self, layout: CohortLayout, panel: list[str], reference_features: list[str]) -> None:
        self.layout = layout
        self.panel = panel
        self.reference_features = reference_features

    def __sklearn_is_fitted__(self) -> bool:
        return True

    @property
    def feature_names_in_(self) -> np.ndarray:
        return np.array(self.layout.features, dtype=object)

    @property
    def n_features_in_(self) -> int:
        return len(self.layout.features)

    def get_feature_names_out(self, input_features: object = None) -> np.ndarray:
        return self.feature_names_in_

    def fit(self, X: Any, y: object = None) -> Self:
        return self

    def transform(self, X: Any) -> pd.DataFrame:
        X = convert_to_dense(convert_to_pandas(X))
        table = self._match_columns(X) if isinstance(X, pd.DataFrame) else self._convert_array(X)
        if missing := [name for name in self.panel if name not in table.columns]:
            raise EnnsError(
                "The table is missing features of the model: "
                f"{format_list(missing, max_items=MAX_TOP_FEATURES)}. Give samples in rows; to impute a "
                "feature, add it as a column of NaN."
            )
        table = convert_to_numbers(
            table.loc[:, compute_membership_mask(table.columns, self.layout.features)]
        ).astype(np.float64)
        if self.layout.blank_as_zero:
            table = table.mask(find_zero_cells(table, self.layout), 0.0)
        table = table.mask(flag_code_cells(table.to_numpy(), table.columns, self.layout.missing_codes))
        return table.reindex(columns=self.layout.features)

    def _convert_array(self, X: Any) -> pd.DataFrame:
        values = np.asarray(X)
        if values.ndim != 2 or values.shape[1] != self.n_features_in_:
            raise EnnsError(
                f"An array needs all {self.n_features_in_:,} training features as its columns, but its shape "
                f"is {values.shape}. A DataFrame is matched by name."
            )
        return pd.DataFrame(values, columns=self.layout.features)

    def _match_columns(self, table: pd.DataFrame) -> pd.DataFrame:
        """Resolve repeated names, and add an indicator for each level. Unseen levels become NaN."""
        layout = self.layout
        required_columns = set(list_source_columns(layout, [*self.panel, *self.reference_features]))
        table = resolve_repeated_columns(table.rename(columns=str), layout.features, required_columns)
        indicators = {}
        for column, levels in layout.encodings.items():
            if column in table.columns:
                codes = encode_levels(table[column], levels)
                for code, level in enumerate(levels):
                    indicators[f"{column}={level}"] = np.where(codes < 0, np.nan, codes == code)
        return table.assign(**indicators)
