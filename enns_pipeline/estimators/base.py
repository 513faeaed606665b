"""Base class of the estimators: conversion of parameters to settings, and input validation."""

import warnings
from dataclasses import replace
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator
from sklearn.utils import Tags, check_array, check_random_state, check_X_y
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import validate_data

from ..config.base import SettingsGroup
from ..io.column_matching import resolve_repeated_columns
from ..io.names import deduplicate_names
from ..outcomes import Outcome, infer_task, parse_outcome
from ..stats.replicates import can_cross_validate, find_replicates
from ..utils.exceptions import EnnsError
from ..utils.formatting import format_list
from .columns import CategoricalEncoding, check_index_alignment, resolve_column_indices
from .parameters import ColumnSpec, RandomStateLike
from .tables import convert_to_dense, convert_to_pandas, has_column_names

MIN_SAMPLES = 4
# float32 and float64 input is not copied, because X may occupy most of the memory.
CHECK_ARRAY_PARAMS: dict[str, Any] = {"dtype": [np.float64, np.float32], "ensure_all_finite": "allow-nan"}


class BaseENNSEstimator(BaseEstimator):
    """Base class that builds settings from the estimator's parameters and validates its input."""

    _attributes: ClassVar[str] = """
    n_features_in_ : int
        Number of features seen during ``fit``.
    feature_names_in_ : ndarray of shape (n_features,)
        Names of features seen during ``fit``. Defined only if ``X`` has column names.
    """
    random_state: RandomStateLike
    _encoding = CategoricalEncoding(0)
    #: Whether a sample without any panel value is an ordinary case of the training data's missingness.
    _panel_can_be_missing = False

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        tags.target_tags.required = True
        return tags

    def _build_settings[Group: SettingsGroup](self, settings_class: type[Group]) -> Group:
        values = {
            name: value for name, value in self.get_params().items() if name in settings_class.model_fields
        }
        if isinstance(values.get("class_weight"), dict):
            values["class_weight"] = {str(label): weight for label, weight in values["class_weight"].items()}
        if "seed" in settings_class.model_fields:
            seed = self.random_state
            values["seed"] = seed if isinstance(seed, Integral) else check_random_state(seed).randint(2**31)
        return settings_class.from_values(**values)

    def _validate_training_data(
        self,
        X: Any,
        y: Any,
        task: str,
        groups: ArrayLike | None = None,
        sites: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> tuple[NDArray, Outcome]:
        check_index_alignment(X, y=y, groups=groups, sites=sites, sample_weight=sample_weight)
        X, y, groups, sites = map(convert_to_pandas, (X, y, groups, sites))
        if has_column_names(X) and X.columns.has_duplicates:
            X = X.set_axis(deduplicate_names(list(X.columns)), axis=1)
        dtype_kind = getattr(getattr(y, "dtype", None), "kind", "")
        if dtype_kind in ("m", "M"):
            raise EnnsError("y contains dates or durations. Convert them to numbers, such as days.")
        if dtype_kind == "c":
            raise EnnsError("Complex data not supported: y must hold real numbers or class labels.")
        # y=None is left to scikit-learn, whose estimator checks expect its error message.
        survival_outcome = (
            parse_outcome(y, task) if y is not None and "survival" in (task, infer_task(y)) else None
        )
        self._encoding = CategoricalEncoding.fit(X)
        values, labels = check_X_y(
            self._encoding.transform(convert_to_dense(X)),
            y if survival_outcome is None else survival_outcome.values,
            ensure_min_samples=MIN_SAMPLES,
            estimator=self,
            **CHECK_ARRAY_PARAMS,
        )
        validate_data(self, X if hasattr(X, "columns") else values, labels, skip_check_array=True)
        if task == "classification":
            check_classification_targets(labels)
        outcome = (survival_outcome or parse_outcome(labels, task)).replace_design(groups, sites)
        if len(outcome.class_names) == len(values):
            raise EnnsError("y has a distinct class for each sample. Pass class labels, not sample ids.")
        _warn_on_outlier_labels(outcome, getattr(X, "index", None) if hasattr(X, "columns") else None)
        if sample_weight is not None:
            values, outcome = _apply_sample_weight(values, outcome, sample_weight)
        # The published methods, including DNP, which has no ``method`` parameter, do not group replicates.
        if groups is None and getattr(self, "method", "paper") != "paper":
            outcome = _group_replicates(values, outcome)
        return values, outcome

    def _match_columns(self, X: Any, required_indices: ArrayLike) -> Any:
        """Convert a table to pandas, and resolve repeats of the names at ``required_indices``."""
        X = convert_to_pandas(X)
        if not has_column_names(X):
            return X
        names = self._feature_names
        if not names:
            return X.set_axis(deduplicate_names(list(X.columns)), axis=1)
        return resolve_repeated_columns(X, names, set(self.feature_names_in_[required_indices]))

    def _validate_prediction_data(self, X: Any) -> NDArray:
        if not hasattr(X, "columns") and not self._encoding.levels:
            return validate_data(self, convert_to_dense(X), reset=False, **CHECK_ARRAY_PARAMS)
        validate_data(self, X, reset=False, skip_check_array=True)
        return check_array(
            self._encoding.transform(convert_to_dense(X)),
            estimator=self,
            input_name="X",
            **CHECK_ARRAY_PARAMS,
        )

    @property
    def _source_indices(self) -> NDArray[np.int64]:
        return self._encoding.get_source_indices(self.n_features_in_)

    @property
    def _feature_names(self) -> list[str]:
        return list(getattr(self, "feature_names_in_", ()))

    def _resolve_encoded_indices(self, columns: ColumnSpec) -> list[int]:
        """Return the encoded column indices of ``columns``, given as names, indices or a mask."""
        return self._to_encoded_indices(
            resolve_column_indices(columns, self._feature_names, self.n_features_in_)
        )

    def _to_encoded_indices(self, columns: list[int]) -> list[int]:
        appended = [
            (index, column) for index, (column, _) in self._encoding.indicators.items() if index != column
        ]
        return [*columns, *(index for index, column in appended if column in columns)]


def _group_replicates(values: NDArray, outcome: Outcome) -> Outcome:
    codes = find_replicates(values, outcome)
    if codes.max() + 1 == len(codes) or not can_cross_validate(codes, outcome):
        return outcome
    return outcome.replace_design(codes, outcome.sites)


def _warn_on_outlier_labels(outcome: Outcome, sample_ids: Any) -> None:
    if len(outlier_indices := outcome.find_outliers()):
        samples = format_list(outlier_indices if sample_ids is None else sample_ids[outlier_indices])
        warnings.warn(
            f"The label of {'row' if sample_ids is None else 'sample'} {samples} is far from all others: "
            f"{format_list(outcome.values[outlier_indices])}. Check the value. "
            "The default method winsorizes it.",
            stacklevel=5,
        )


def _apply_sample_weight(
    values: NDArray, outcome: Outcome, sample_weight: ArrayLike
) -> tuple[NDArray, Outcome]:
    """Validate ``sample_weight``, attach it to ``outcome`` and drop the rows of weight zero."""
    weights = np.asarray(sample_weight, dtype=np.float64)
    weights = np.full(len(values), weights) if weights.ndim == 0 else weights
    if weights.shape != (len(values),):
        raise EnnsError(
            f"sample_weight has shape {weights.shape}, but X has {len(values)} samples. "
            "Pass one weight per sample."
        )
    if not np.isfinite(weights).all() or weights.min() < 0:
        raise EnnsError("sample_weight must be finite and non-negative. Use 0 to exclude a sample.")
    positive_mask = weights > 0
    if positive_mask.sum() < MIN_SAMPLES:
        raise EnnsError(
            f"sample_weight is zero for all but {positive_mask.sum()} samples. "
            f"At least {MIN_SAMPLES} must have a non-zero weight."
        )
    outcome = replace(outcome, row_weights=weights)
    return (
        (values, outcome)
        if positive_mask.all()
        else (values[positive_mask], outcome.take_rows(positive_mask))
    )
