"""The preprocessor that runs before feature selection. It is fitted on training rows only."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd

from ..config import PreprocessSettings
from ..io.value_type import ValueType
from ..outcomes import Outcome
from ..stats.associations.design import AssociationDesign
from ..utils.disclosure import compute_widened_bounds
from ..utils.exceptions import EnnsError
from ..utils.formatting import format_list
from ..utils.membership import compute_membership_mask
from .adjustment import Adjustment, fit_property_models
from .bad_samples import detect_bad_samples, exclude_rows
from .imputation import Imputer
from .kind_inference import NO_OTHER_KIND, TOO_FEW_FEATURES
from .normalization import (
    EXPLICIT_TRANSFORMS,
    MILLION,
    UNDETECTED,
    Normalization,
    apply_normalizations,
    check_non_negative_values,
    find_saturated_cells,
    mask_to_indexer,
    to_float_array,
)
from .normalization_rules import fit_normalization, reduce_reference_features
from .size_factors import TotalCountScaler

AUTOMATIC_TRANSFORMS = ("auto", "median")
UNCENSORED_KINDS = ("measurements", "genotypes", "shares", "ratios")


class Preprocessor:
    """Normalize values by their kind, drop unusable features and impute missing values.

    In the input, NaN marks an empty cell and -inf a value below the limit of detection. +inf marks a value
    above the range of its assay, which is replaced by the upper bound of the training values.

    Parameters
    ----------
    settings : PreprocessSettings, optional
        The preprocessing options. None uses the defaults.
    forced : sequence of str
        Features that are never dropped.
    covariates : sequence of str
        Features, such as age, that are not transformed and whose zeros are real values.
    sources : sequence of str
        The matrices that features named ``source:name`` came from. Each is normalized separately.
    value_types : mapping of str to ValueType, optional
        The declared value type of each matrix. Undeclared kinds are inferred from the training rows.
    use_reference_features : bool
        If True, scale each sample by a few reference features, so that a panel can be measured with only
        those. If False, scale by the whole table.

    Attributes
    ----------
    normalizations_ : list of Normalization
        One for each matrix.
    imputer_ : Imputer
        The fill values of the output features.
    adjustment_ : Adjustment or None
        The regression that ``settings.adjust`` removes from the output features.
    feature_names_out_ : list of str
        The features that were not dropped.
    dropped_constant_, dropped_missing_, dropped_inconsistent_ : list of str
        The dropped features, by reason.
    imputed_features_ : list of str
        The output features that have missing training values.
    n_imputed_, n_undetected_ : int
        The number of missing training values in the output features, and how many count as undetected.
    bad_samples_ : dict of int to str
        A diagnosis for each training row that failed quality control.
    training_rows_ : ndarray of int
        The indices of the rows that were used for fitting.
    """

    normalizations_: list[Normalization]
    imputer_: Imputer
    adjustment_: Adjustment | None
    feature_names_out_: list[str]
    dropped_constant_: list[str]
    dropped_missing_: list[str]
    dropped_inconsistent_: list[str]
    imputed_features_: list[str]

    def __init__(
        self,
        settings: PreprocessSettings | None = None,
        forced: Sequence[str] = (),
        covariates: Sequence[str] = (),
        sources: Sequence[str] = (),
        value_types: Mapping[str, ValueType] | None = None,
        use_reference_features: bool = True,
    ) -> None:
        self.settings = settings
        self.forced = forced
        self.covariates = covariates
        self.sources = sources
        self.value_types = value_types
        self.use_reference_features = use_reference_features

    def fit(self, X: pd.DataFrame, y: object = None) -> Self:
        """Fit the preprocessor.

        If ``y`` is an ``Outcome``, missing values that are associated with it count as undetected, and their
        feature is not dropped for missingness.
        """
        self.fit_normalize(X, y if isinstance(y, Outcome) else None)
        self.check_features_remain()
        return self

    def fit_normalize(self, X: pd.DataFrame, outcome: Outcome | None) -> tuple[np.ndarray, Imputer]:
        """Fit, and return the normalized ``training_rows_`` and an imputer, both for all input features."""
        self.feature_names_in_ = X.columns.to_numpy(dtype=object)
        raw = to_float_array(X)
        values = self._fit_normalizations(X, raw)
        self.bad_samples_ = detect_bad_samples(raw, values, self.get_matrix_normalizations())
        excluded_rows = [] if self.get_settings().keep_bad_samples else list(self.bad_samples_)
        self.training_rows_ = exclude_rows(excluded_rows, len(X), None if outcome is None else outcome.strata)
        if len(self.training_rows_) < len(X):
            raw = raw[self.training_rows_]
            outcome = outcome and outcome.take_rows(self.training_rows_)
            values = self._fit_normalizations(X.iloc[self.training_rows_], raw)
        design = None
        if outcome is not None and not np.isfinite(values.sum()):
            forced_values = values[:, X.columns.isin(self.forced)]
            design = AssociationDesign.from_outcome(
                outcome, np.where(np.isinf(forced_values), np.nan, forced_values)
            )
        imputer = Imputer.fit(
            values,
            self.get_matrix_masks(),
            self.value_types or {},
            self._get_inverted_mask(),
            self._get_uncensored_mask(),
            design,
        )
        if (saturated := find_saturated_cells(X)) is not None:
            # These columns already contain their widened bound, which must not be widened again.
            maxima = np.fmax.reduce(values)
            has_bound = saturated[self.training_rows_].any(axis=0) & np.isfinite(maxima)
            imputer.saturated_fill_values[has_bound] = maxima[has_bound]
        self._filter_features(X.columns, raw, values, imputer)
        self.adjustment_ = None
        if properties := fit_property_models(
            self.get_settings().adjust, raw, self.get_matrix_normalizations()
        ):
            output_values = values[:, self.get_output_indices()]
            self.imputer_.fill_undetected(output_values, self.get_assayed_mask(X.iloc[self.training_rows_]))
            unadjusted_mask = pd.Index(self.feature_names_out_).isin([*self.forced, *self.covariates])
            self.adjustment_ = Adjustment.fit(properties, raw, output_values, unadjusted_mask)
        return values, imputer

    def drop_inconsistent_features(self, drop_mask: np.ndarray) -> None:
        """Drop the output features selected by ``drop_mask``."""
        names = np.array(self.feature_names_out_, dtype=object)
        self.dropped_inconsistent_ = names[drop_mask].tolist()
        self.feature_names_out_ = names[~drop_mask].tolist()
        self.imputer_ = self.imputer_.take(~drop_mask)
        if self.adjustment_ is not None:
            self.adjustment_ = replace(
                self.adjustment_, coefficients=self.adjustment_.coefficients[:, ~drop_mask]
            )

    def copy_with_normalizations(self, normalizations: list[Normalization], zero_as_missing: bool) -> Self:
        """Return a shallow copy for values that need other ``normalizations``, or none."""
        preprocessor = copy(self)
        preprocessor.normalizations_ = normalizations
        preprocessor.settings = self.get_settings().model_copy(update={"zero_as_missing": zero_as_missing})
        return preprocessor

    def check_features_remain(self) -> None:
        """Raise ``EnnsError`` if every feature was dropped."""
        if not self.feature_names_out_:
            limit = f"{self.get_settings().max_missing:.0%}"
            advice = "Check which columns are features."
            if self.dropped_missing_:
                advice = (
                    f"Few samples have {format_list(self.dropped_missing_, 3)}. If such names split one "
                    "feature, for example by well, leave that column out of --feature-column."
                )
            raise EnnsError(
                f"No feature is left: {len(self.dropped_constant_):,} are constant, and "
                f"{len(self.dropped_missing_):,} are missing in over {limit} of the samples. {advice}"
            )

    def transform(self, X: pd.DataFrame) -> pd.DataFrame:
        """Return the normalized and imputed output features.

        Columns are matched by name. A feature that is absent from ``X`` gets its training median.
        """
        values = self._normalize_output_features(X)
        self.imputer_.fill_undetected(values, self.get_assayed_mask(X))
        if self.adjustment_ is not None:
            raw = to_float_array(X.reindex(columns=self.feature_names_in_))
            self.adjustment_.check_required_features(
                compute_membership_mask(self.feature_names_in_, X.columns)
            )
            self.adjustment_.apply(values, raw)
        return self.impute_medians(pd.DataFrame(values, X.index, self.feature_names_out_, copy=False))

    def get_assayed_mask(self, X: pd.DataFrame) -> np.ndarray:
        """Return where the output features were assayed, since only there can missing mean undetected.

        The mask has shape (n_features_out,) or, with several matrices, (n_samples, n_features_out).
        """
        present = compute_membership_mask(self.feature_names_out_, X.columns)
        if not (self.sources and self.imputer_.missing_is_undetected.any()):
            return present
        raw = to_float_array(X.reindex(columns=self.feature_names_in_))
        return present & ~self.get_absent_matrix_mask(raw)[:, self.get_output_indices()]

    def get_absent_matrix_mask(self, raw: np.ndarray) -> np.ndarray:
        """Return the mask of the cells of each named matrix that is entirely missing for a sample."""
        absent_mask = np.zeros(raw.shape, dtype=bool)
        for source, columns in self.get_matrix_masks().items():
            if source:
                absent_mask[np.ix_(np.isnan(raw[:, mask_to_indexer(columns)]).all(axis=1), columns)] = True
        return absent_mask

    def impute_medians(self, transformed: pd.DataFrame) -> pd.DataFrame:
        """Replace NaN in a table of the output features by the training medians."""
        values = transformed.to_numpy()
        if not np.isnan(values.sum()):
            return transformed
        values = np.where(np.isnan(values), self.imputer_.medians.astype(values.dtype), values)
        return pd.DataFrame(values, transformed.index, transformed.columns, copy=False)

    def transform_without_imputation(self, X: pd.DataFrame) -> pd.DataFrame:
        """Return the normalized output features, with NaN for missing and undetected values."""
        values = self._normalize_output_features(X)
        values[values == UNDETECTED] = np.nan
        return pd.DataFrame(values, X.index, self.feature_names_out_, copy=False)

    def fit_transform(self, X: pd.DataFrame, y: object = None) -> pd.DataFrame:
        return self.fit(X, y).transform(X)

    def get_log2_mask(self) -> pd.Series:
        """Return whether each input feature is on a log2 scale, where differences are log fold changes."""
        log2_mask = np.zeros(len(self.feature_names_in_), dtype=bool)
        for normalization in self.normalizations_:
            log2_mask[normalization.columns] = normalization.log2_mask
        return pd.Series(log2_mask, self.feature_names_in_)

    def get_reference_features(self, panel: Sequence[str]) -> list[str]:
        """Return the features outside ``panel`` that must be measured to normalize it."""
        in_panel = compute_membership_mask(self.feature_names_in_, panel)
        required = np.zeros(len(in_panel), dtype=bool)
        for normalization in self.normalizations_:
            required[normalization.columns] = (
                normalization.reference_mask & in_panel[normalization.columns].any()
            )
        if self.adjustment_ is not None and in_panel.any():
            required[self.adjustment_.columns] = True
        return self.feature_names_in_[required & ~in_panel].tolist()

    def format_expression(self, name: str, variable: str = "x") -> str:
        """Format the transformation of the feature ``name`` as a formula in ``variable``."""
        index = int(np.flatnonzero(self.feature_names_in_ == name)[0])
        normalization = next((matrix for matrix in self.normalizations_ if matrix.columns[index]), None)
        expression = normalization.format_expression(variable, index) if normalization else variable
        is_adjusted = self.adjustment_ is not None and name not in (*self.forced, *self.covariates)
        return f"{expression} - adjustment" if is_adjusted else expression

    def list_transform_warnings(self, X: pd.DataFrame) -> list[str]:
        """Return a warning for each assumption that ``transform`` must make about ``X``."""
        present = compute_membership_mask(self.feature_names_in_, X.columns[X.notna().any()])
        adapted = [
            matrix.adapt_to_features(present, self.feature_names_in_) for matrix in self.normalizations_
        ]
        return [warning for _, warning in adapted if warning]

    def get_settings(self) -> PreprocessSettings:
        return PreprocessSettings.from_settings(self.settings) if self.settings else PreprocessSettings()

    def get_matrix_masks(self) -> dict[str, np.ndarray]:
        """Return the mask of each source's measured features. Features without a source have the key ""."""
        names = pd.Index(self.feature_names_in_).astype(str)
        unassigned = self._get_measured_mask()
        masks = {}
        for source in sorted(self.sources, key=len, reverse=True):
            masks[source] = unassigned & names.str.startswith(f"{source}:")
            unassigned = unassigned & ~masks[source]
        ordered_masks = {source: masks[source] for source in self.sources} | {"": unassigned}
        return {source: columns for source, columns in ordered_masks.items() if columns.any()}

    def get_matrix_normalizations(self) -> list[Normalization]:
        """Return one normalization per matrix, using identity normalizations if none were fitted."""
        return self.normalizations_ or [
            Normalization(source, columns, self._get_value_type(source).kind or "measurements")
            for source, columns in self.get_matrix_masks().items()
        ]

    def get_output_indices(self) -> np.ndarray:
        """Return the index of each output feature among the input features."""
        return pd.Index(self.feature_names_in_).get_indexer(self.feature_names_out_)

    def build_explicit_normalizations(self) -> list[Normalization]:
        """Return the normalizations of an explicit ``settings.transform``, otherwise an empty list."""
        transform = self.get_settings().transform
        normalizations = []
        for source, columns in self.get_matrix_masks().items() if transform in EXPLICIT_TRANSFORMS else ():
            has_total = "cpm" in transform and bool(source or not self.sources)
            measured_columns = columns[self._get_measured_mask()]
            fractions = self.count_fractions_[measured_columns] if has_total else None
            normalizations.append(Normalization.from_transform(transform, source, columns, fractions))
        return normalizations

    def _get_measured_mask(self) -> np.ndarray:
        return ~pd.Index(self.feature_names_in_).isin(self.covariates)

    def _get_value_type(self, source: str) -> ValueType:
        return (self.value_types or {}).get(source, ValueType())

    def _get_inverted_mask(self) -> np.ndarray:
        """Return the mask of untransformed Ct features, for which undetected means a high value."""
        inverted = np.zeros(len(self.feature_names_in_), dtype=bool)
        if self.get_settings().transform not in AUTOMATIC_TRANSFORMS:
            for source, columns in self.get_matrix_masks().items():
                inverted[columns] = self._get_value_type(source).kind == "ct"
        return inverted

    def _get_uncensored_mask(self) -> np.ndarray:
        """Return the mask of the features whose value kind is known to have no limit of detection."""
        uncensored = np.zeros(len(self.feature_names_in_), dtype=bool)
        for matrix in self.get_matrix_normalizations():
            value_type = self._get_value_type(matrix.source)
            is_known = value_type.kind or matrix.reason not in ("", TOO_FEW_FEATURES, NO_OTHER_KIND)
            if is_known and not value_type.missing_is_undetected:
                uncensored[matrix.columns] = (value_type.kind or matrix.kind) in UNCENSORED_KINDS
        return uncensored

    def _fit_normalizations(self, X: pd.DataFrame, raw: np.ndarray) -> np.ndarray:
        """Fit ``normalizations_`` and return the normalized values, or ``raw`` itself if no step applies."""
        settings, measured = self.get_settings(), self._get_measured_mask()
        check_non_negative_values(X, measured, settings)
        self.count_fractions_ = np.zeros(measured.sum() if "cpm" in settings.transform else 0)
        for columns in self.get_matrix_masks().values() if len(self.count_fractions_) else ():
            counts = raw[:, mask_to_indexer(columns)]
            counts = np.maximum(counts, 0)
            self.count_fractions_[columns[measured]] = TotalCountScaler.fit(counts, MILLION).profile
        self.normalizations_ = self.build_explicit_normalizations()
        for source, columns in (
            self.get_matrix_masks().items() if settings.transform in AUTOMATIC_TRANSFORMS else ()
        ):
            normalization = fit_normalization(
                raw,
                self.feature_names_in_,
                source,
                columns,
                self._get_value_type(source),
                equalize_levels=settings.transform == "median",
                keep_levels="level" in settings.no_adjust,
            )
            self.normalizations_.append(
                reduce_reference_features(normalization, raw)
                if self.use_reference_features
                else normalization
            )
        steps = [matrix for matrix in self.normalizations_ if matrix.has_steps]
        values = raw
        if steps or settings.zero_as_missing:
            values = apply_normalizations(raw, steps, measured & settings.zero_as_missing)
        if (saturated := find_saturated_cells(X)) is not None:
            _, maxima = compute_widened_bounds(np.where(values == UNDETECTED, np.nan, values).T)
            values = np.where(saturated & ~np.isnan(maxima), maxima.astype(values.dtype), values)
        return values

    def _filter_features(
        self, names: pd.Index, raw: np.ndarray, values: np.ndarray, imputer: Imputer
    ) -> None:
        """Drop the constant and the mostly missing features, and count the values to impute."""
        n_empty = np.isnan(values).sum(axis=0)
        undetected = values == UNDETECTED
        n_sentinels = undetected.sum(axis=0)
        # A raw zero is a measurement, so zeros never count towards max_missing.
        n_missing = n_empty + ((undetected & np.isinf(raw)).sum(axis=0) if n_sentinels.any() else 0)
        droppable = ~names.isin(self.forced)
        n_absent = self.get_absent_matrix_mask(raw).sum(axis=0) if self.sources else 0
        max_missing_count = n_absent + self.get_settings().max_missing * (len(values) - n_absent)
        sparse = droppable & ~imputer.detection_is_informative & (n_missing > max_missing_count)
        n_undetected = n_sentinels + (n_empty - n_absent) * imputer.missing_is_undetected
        is_varying = np.fmax.reduce(values) > np.fmin.reduce(values)
        is_varying |= (n_undetected > 0) & (n_empty + n_sentinels < len(values))
        constant = droppable & ~sparse & ~is_varying
        output_mask = ~(sparse | constant)
        self.feature_names_out_ = names[output_mask].tolist()
        self.dropped_constant_ = names[constant].tolist()
        self.dropped_inconsistent_ = []
        self.dropped_missing_ = names[sparse].tolist()
        self.imputed_features_ = names[output_mask & (n_empty + n_sentinels > 0)].tolist()
        self.n_imputed_ = int((n_empty + n_sentinels)[output_mask].sum())
        self.n_undetected_ = int(n_undetected[output_mask].sum())
        self.imputer_ = imputer.take(output_mask)

    def _normalize_output_features(self, X: pd.DataFrame) -> np.ndarray:
        input_indices = None
        if not np.array_equal(X.columns, self.feature_names_in_):
            is_training_feature = compute_membership_mask(X.columns, self.feature_names_in_)
            X = X if is_training_feature.all() else X.loc[:, is_training_feature]
            input_indices = X.columns.get_indexer(self.feature_names_in_)
        raw = to_float_array(X)
        steps = [step for step in self.normalizations_ if step.has_steps]
        if len(raw) and any(step.size_scaler or step.levels for step in steps):
            present = ~np.isnan(np.fmax.reduce(raw))
            present = present if input_indices is None else np.append(present, False)[input_indices]
            steps = [step.adapt_to_features(present, self.feature_names_in_)[0] for step in steps]
        zero_as_missing = self._get_measured_mask() & self.get_settings().zero_as_missing
        values = apply_normalizations(raw, steps, zero_as_missing, input_indices, self.get_output_indices())
        if (saturated := find_saturated_cells(X)) is not None:
            saturated_outputs = pd.DataFrame(saturated, columns=X.columns).reindex(
                columns=self.feature_names_out_, fill_value=False
            )
            np.copyto(
                values,
                self.imputer_.saturated_fill_values,
                where=saturated_outputs.to_numpy(bool),
                casting="same_kind",
            )
        return values
