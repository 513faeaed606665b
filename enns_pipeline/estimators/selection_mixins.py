"""Mixins that fit a selection and expose it as fitted attributes."""

from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.validation import check_is_fitted

from ..config import ComputeSettings, MethodSettings, PreprocessSettings
from ..fitting.training_data import TrainingData
from ..io.names import is_covariate_name
from ..outcomes import Outcome
from ..preprocessing.measurements import Measurements
from ..preprocessing.preprocessor import Preprocessor
from ..selection.problem import ignore_progress
from ..selection.result import SelectionResult
from ..stats.scaling import compute_log_offsets
from ..utils.devices import limit_cpu_threads
from ..utils.exceptions import EnnsError
from ..utils.formatting import format_list
from ..utils.parallel import submit_task
from .base import BaseENNSEstimator
from .columns import resolve_feature_groups
from .parameters import VoteParameters
from .progress import ProgressReporter

MIN_EXPECTED_EMPTY_ROWS = 0.05


class PanelSelectorMixin(SelectorMixin, BaseENNSEstimator):
    """Mixin that implements scikit-learn's selector interface on top of ``panel_``."""

    _attributes: ClassVar[str] = """
    panel_ : ndarray of int
        Indices of the selected features, in rank order.
    """
    panel_: NDArray[np.int64]

    def transform(self, X: ArrayLike) -> Any:
        """Reduce ``X`` to the selected features.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            Samples, with the same columns as in ``fit``.

        Returns
        -------
        array-like of shape (n_samples, n_panel_features)
            The selected columns, in their original order.
        """
        check_is_fitted(self)
        return super().transform(self._match_columns(X, self.panel_))

    def _get_support_mask(self) -> NDArray[np.bool_]:
        check_is_fitted(self)
        return np.isin(np.arange(self.n_features_in_), self.panel_)

    def _get_feature_label(self, feature: int) -> int | str:
        return self.feature_names_in_[feature] if hasattr(self, "feature_names_in_") else feature

    def _to_input_indices(self, encoded_indices: ArrayLike) -> NDArray[np.int64]:
        return pd.unique(self._source_indices[np.asarray(encoded_indices, dtype=np.int64)])


class VotingSelectorMixin(PanelSelectorMixin, VoteParameters):
    """Mixin that fits a selection and exposes its associations, signals and votes."""

    _attributes: ClassVar[str] = """
    associations_ : DataFrame or None
        Marginal association of each feature with the outcome: ``effect``, its 95% confidence interval from
        ``low`` to ``high``, ``p_value``, ``q_value`` and ``nonlinear``. Effects are on the log2 scale if
        ``log_skewed`` transformed ``X``. A categorical feature is represented by its most significant level.
        None for a model stored by release 0.1.
    signals_ : list of ndarray of int
        Sets of feature indices of which at least one has an effect conditional on all other features.
        Signals are sorted by strength, and their members by probability. The features of a pure interaction
        are the leading members of one signal. With ``method="paper"``, each confirmed feature is a signal.
    signal_probability_ : ndarray of shape (n_signals,)
        Posterior probability of each signal, minus twice its Monte Carlo error. NaN with ``method="paper"``.
    confirmed_ : ndarray of shape (n_features,), dtype=bool
        Mask of the leading members of signals whose individual q-value is at most ``fdr``. With
        ``method="paper"``, the features that reached ``vote_threshold``.
    q_values_ : ndarray of shape (n_features,)
        False discovery rate at which each feature, or a duplicate of it, has an effect conditional on all
        other features. NaN for forced features and with ``method="paper"``.
    markers_ : ndarray of shape (n_features,), dtype=bool
        Mask of the features that are significant in the screening but belong to no signal, because many
        other features carry the same information.
    vote_share_ : ndarray of shape (n_features,)
        Fraction of bootstraps that selected each feature.
    ranking_ : ndarray of shape (n_features,), dtype=int
        Rank of each feature, where 1 is the best.
    entry_round_ : ndarray of shape (n_features,), dtype=int
        One-based stage or round at which each confirmed feature entered; 0 for other features.
    stand_ins_ : dict
        Mapping from each selected feature to its proxies, the correlated features that could replace it.
    interactions_ : list of tuple
        Pairs of features with a significant interaction.
    pair_search_exhaustive_ : bool
        Whether all pairs of features were searched for interactions.
    selection_ : object
        Selection result from which the other attributes are derived.
    device_ : str
        Device of the selection. Prediction runs on the CPU.
    """
    _task: str
    _work_fraction: ClassVar[float] = 1.0

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        groups: ArrayLike | None = None,
        *,
        sites: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Fit the estimator to the training samples.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            Training data. May contain NaN. A pandas or polars DataFrame may also have text or categorical
            columns. An AnnData gives its ``X`` and ``var_names``.
        y : array-like of shape (n_samples,)
            Target values. For survival, a structured array of event and time, or a DataFrame with the columns
            ``event`` and ``time``.
        groups : array-like of shape (n_samples,), optional
            Group labels, such as patient ids. Samples of the same group are resampled together and are not
            treated as independent. If None, replicates are detected from ``X`` and grouped, unless
            ``method="paper"``. Pass ``np.arange(n_samples)`` to treat all samples as independent.
        sites : array-like of shape (n_samples,), optional
            Site or batch labels. Every test is adjusted for them, and bootstraps are stratified by them.
        sample_weight : array-like of shape (n_samples,), optional
            Sample weights for the bootstraps and the model's loss. The tests count each sample of positive
            weight once. Samples of weight zero are excluded.

        Returns
        -------
        self
            The fitted estimator.
        """
        with limit_cpu_threads(None):
            training = self._build_training_data(
                *self._validate_training_data(X, y, self._task, groups, sites, sample_weight)
            )
            training.progress("associations")
            # Much of the fit is single-threaded, so compute the associations concurrently.
            wait_for_associations = submit_task(lambda: self._compute_associations(training))
            self._fit(training)
            panel_values = training.values[:, self.panel_]
            self._panel_can_be_missing = _expects_empty_rows(np.isnan(panel_values))
            self.associations_ = wait_for_associations()
        return self

    def _fit(self, training: TrainingData) -> None:
        raise NotImplementedError

    def _build_training_data(self, values: NDArray, outcome: Outcome) -> TrainingData:
        """Resolve the parameters to encoded columns. The indicators of a categorical column form a group."""
        settings = self._build_settings(MethodSettings)
        forced = self._resolve_encoded_indices(self.forced)
        groups = resolve_feature_groups(self.feature_groups, self._feature_names, self.n_features_in_)
        grouped_columns = {column for group in groups for column in group}
        groups += [[column] for column in self._encoding.levels if column not in grouped_columns]
        allow_log_transform = self.log_skewed and settings.method != "paper"
        return TrainingData(
            values=values,
            outcome=outcome,
            settings=settings,
            forced=forced,
            feature_groups=[self._to_encoded_indices(group) for group in groups],
            compute=self._build_settings(ComputeSettings),
            feature_names=self._feature_names,
            log_offsets=compute_log_offsets(values, forced) if allow_log_transform else None,
            progress=ProgressReporter(type(self).__name__, self._work_fraction)
            if self.verbose
            else ignore_progress,
        )

    def _compute_associations(self, training: TrainingData) -> pd.DataFrame:
        """Test associations as the command line does: on observed values, normalized by value type."""
        X = pd.DataFrame(training.values, copy=False).rename(columns=str)
        forced = X.columns[training.forced].tolist()
        indicators = X.columns[list(self._encoding.indicators)].tolist()
        clinical_covariates = [
            str(index) for index, name in enumerate(self._feature_names) if is_covariate_name(name)
        ]
        preprocessor = Preprocessor(
            PreprocessSettings(transform="auto" if self.log_skewed else "none"),
            forced=forced,
            covariates=[*indicators, *clinical_covariates],
            use_reference_features=False,
        )
        measurements = Measurements.from_frame(preprocessor, X, training.outcome)
        table = measurements.compute_associations(training.settings.fdr).reset_index(drop=True)
        if len(table) > self.n_features_in_:
            strongest_level = table["p_value"].fillna(np.inf).groupby(self._source_indices).idxmin()
            table = table.loc[strongest_level.to_numpy()]
        return table.set_axis(pd.Index(self._feature_names or range(self.n_features_in_), name="feature"))

    def _compute_encoded_size(self, size: int, selection: SelectionResult) -> int:
        """Return the length of the shortest ranking prefix that covers ``size`` columns of ``X``."""
        if size > self.n_features_in_:
            raise EnnsError(
                f"n_features is {size}, but X has {self.n_features_in_} feature(s). Decrease n_features."
            )
        is_first_level = ~pd.Series(self._source_indices[selection.ranking]).duplicated()
        return int(is_first_level.cumsum().searchsorted(size)) + 1

    def _set_selection_attributes(self, selection: SelectionResult, encoded_panel: ArrayLike) -> None:
        """Set the fitted attributes, converting encoded indices to column indices of ``X``."""
        n_features = self.n_features_in_
        self.selection_ = selection
        self.panel_ = self._to_input_indices(encoded_panel)
        self.signals_ = [self._to_input_indices(signal.features) for signal in selection.signals]
        self.signal_probability_ = np.array([signal.probability for signal in selection.signals])
        self.confirmed_ = np.isin(np.arange(n_features), self._to_input_indices(selection.confirmed))
        self.markers_ = np.isin(np.arange(n_features), self._to_input_indices(selection.markers))
        self.ranking_ = np.argsort(self._to_input_indices(selection.ranking)) + 1
        self.vote_share_ = selection.vote_fraction[:n_features]
        self.entry_round_ = selection.entry_round[:n_features]
        self.q_values_ = selection.q_value[:n_features]
        self.stand_ins_ = self._build_proxy_mapping(selection)
        pairs = [self._to_input_indices([pair.first, pair.second]).tolist() for pair in selection.pairs]
        named_pairs = [tuple(map(self._get_feature_label, pair)) for pair in pairs if len(pair) == 2]
        self.interactions_ = list(dict.fromkeys(named_pairs))
        self.pair_search_exhaustive_ = selection.pairs_searched == selection.pairs_total
        self.device_ = selection.device

    def _build_proxy_mapping(self, selection: SelectionResult) -> dict[int | str, list[int | str]]:
        source_indices = self._source_indices.tolist()
        proxy_mapping: dict[int | str, list[int | str]] = {
            self._get_feature_label(column): [] for column in self.panel_.tolist()
        }
        for proxy in selection.proxies:
            feature_label = self._get_feature_label(source_indices[proxy.selected_feature])
            proxy_label = self._get_feature_label(source_indices[proxy.feature])
            if feature_label in proxy_mapping and proxy_label not in (
                feature_label,
                *proxy_mapping[feature_label],
            ):
                proxy_mapping[feature_label].append(proxy_label)
        return proxy_mapping

    def from_panel(self, X: Any) -> Any:
        """Expand samples that contain only the panel features to the columns that ``predict`` expects.

        Parameters
        ----------
        X : DataFrame, or array-like of shape (n_samples, n_panel_features)
            Panel values. A DataFrame is matched by column name. An array must have the column order of
            ``transform``.

        Returns
        -------
        DataFrame or ndarray of shape (n_samples, n_features)
            The samples, with NaN in the columns outside the panel.
        """
        check_is_fitted(self)
        X = self._match_columns(X, self.panel_)
        panel_labels = [self._get_feature_label(feature) for feature in np.sort(self.panel_).tolist()]
        if not (isinstance(X, pd.DataFrame) and self._feature_names):
            if np.ndim(X) != 2 or np.shape(X)[1] != len(panel_labels):
                raise EnnsError(
                    f"The panel has {len(panel_labels)} features, but X has shape {np.shape(X)}. "
                    "Pass one column per panel feature."
                )
            X = pd.DataFrame(np.asarray(X), columns=panel_labels)
        if missing_labels := [name for name in panel_labels if name not in X.columns]:
            raise EnnsError(
                f"X lacks {format_list(missing_labels)} of the panel. "
                "To impute a feature, add it as a column of NaN."
            )
        expanded = X[panel_labels].reindex(columns=self._feature_names or range(self.n_features_in_))
        return expanded if self._feature_names else expanded.to_numpy()


def _expects_empty_rows(missing_mask: NDArray[np.bool_]) -> bool:
    """Return whether a row has no value, or one is expected from the columns' missing rates."""
    expected_row_count = len(missing_mask) * missing_mask.mean(axis=0).prod()
    return bool(missing_mask.all(axis=1).any() or expected_row_count > MIN_EXPECTED_EMPTY_ROWS)
