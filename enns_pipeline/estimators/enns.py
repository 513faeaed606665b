"""ENNS estimators that select a panel of features and fit a prediction model on it."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from sklearn.utils.validation import check_is_fitted

from ..fitting.fit import fit_from_selection
from ..fitting.result import FitResult, build_panel_table
from ..fitting.training_data import TrainingData
from ..metrics.survival import SurvivalScorer
from ..outcomes.survival import SurvivalOutcome
from ..utils.exceptions import EnnsError
from .parameters import (
    DEFAULT_SETTINGS,
    ClassifierParameters,
    NetworkParameters,
    VoteParameters,
    fill_docstring,
)
from .prediction_mixins import NetworkClassifierMixin, NetworkMixin, NetworkRegressorMixin
from .selection_mixins import VotingSelectorMixin
from .tables import convert_to_pandas


@dataclass(repr=False, eq=False, kw_only=True)
class _ModelParameters(VoteParameters, NetworkParameters):
    panel_tolerance: float = DEFAULT_SETTINGS.panel_tolerance


class BaseENNSModel(NetworkMixin, VotingSelectorMixin, _ModelParameters):
    """Base class that fits a selection and its model, and exposes the ``FitResult`` as fitted attributes."""

    _attributes: ClassVar[str] = """
    feature_importances_ : ndarray of shape (n_features,)
        Root mean square effect of each feature on the model's output, normalized to sum to 1. Zero outside
        the panel.
    coef_ : ndarray of shape (n_features,), or (1 or n_classes, n_features) for classifiers
        Coefficients on the link scale, per unit of the feature, or of its log2 if ``summary()`` gives a
        ``log_offset``. ``summary()`` also lists the coefficients of categorical levels. Defined only if
        ``linear_`` is True.
    intercept_ : float or ndarray
        Intercept on the link scale. Defined only if ``linear_`` is True.
    """

    def _fit(self, training: TrainingData) -> None:
        settings = training.settings
        selection = training.create_search(fit_kernel=settings.n_features == "all").run()
        if settings.fixed_panel_size and self._encoding.levels:
            training = training.replace_settings(
                n_features=self._compute_encoded_size(settings.fixed_panel_size, selection)
            )
        self._set_fitted_attributes(fit_from_selection(training, selection))

    def _set_fitted_attributes(self, fit_result: FitResult) -> None:
        """Set the fitted attributes from ``fit_result``."""
        self._fit_result = fit_result
        self._set_selection_attributes(fit_result.selection, fit_result.panel)
        self._set_network_attributes(fit_result.model, fit_result.panel, fit_result.classes)
        # With device="auto", only the selection may use a GPU.
        self.device_ = fit_result.selection.device
        self._learned_threshold = fit_result.learned_threshold
        if fit_result.baseline_hazard is not None:
            self.event_times_ = fit_result.baseline_hazard.times

    @property
    def feature_importances_(self) -> NDArray[np.float64]:
        check_is_fitted(self)
        fit_result = self._fit_result
        source_indices = self._source_indices[fit_result.panel]
        importances = np.bincount(source_indices, fit_result.effects.importance, self.n_features_in_)
        return importances / (importances.sum() or 1.0)

    @property
    def coef_(self) -> NDArray[np.float64]:
        _, panel_coefficients = self._get_linear_coefficients()
        coefficients = np.zeros((len(panel_coefficients), len(self._source_indices)))
        coefficients[:, self._fit_result.panel] = panel_coefficients
        multilevel_columns = np.intersect1d(self._source_indices[self.n_features_in_ :], self.panel_)
        coefficients[:, multilevel_columns] = np.nan
        coefficients = coefficients[:, : self.n_features_in_]
        return coefficients if hasattr(self, "classes_") else coefficients[0]

    @property
    def intercept_(self) -> Any:
        intercepts, _ = self._get_linear_coefficients()
        return intercepts if hasattr(self, "classes_") else float(intercepts[0])

    def _get_linear_coefficients(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        if not getattr(self, "linear_", False):
            raise AttributeError(
                "Only a fitted linear model has coefficients. Use summary() or feature_importances_."
            )
        return self._fit_result.compute_coefficients()

    def summary(self) -> pd.DataFrame:
        """Summarize the panel, with one row for each feature or categorical level, in rank order.

        Returns
        -------
        DataFrame
            Table indexed by feature, with these columns:

            - ``direction``: 1 or -1, or 0 if the effect is not monotone.
            - ``weight``: mean change on the link scale per standard deviation. NaN for the features of a
              pure interaction. The kernel term of a model on all features is excluded.
            - ``coefficient``: change on the link scale per unit, if the model is linear. With three or more
              classes, each class has a separate weight and coefficient column.
            - ``importance``: relative importance, which sums to 1.
            - ``log_offset``: if not NaN, values are first transformed to log2(x + ``log_offset``).
            - ``clip_low``, ``clip_high``: bounds to which values are then clipped.
            - ``signal``: one-based number of the feature's signal.
            - ``confirmed``, ``vote_share``: as in ``confirmed_`` and ``vote_share_``.
            - ``q_value``: q-value of the feature's marginal association.
        """
        check_is_fitted(self)
        panel = self._fit_result.panel
        indicators = self._encoding.indicators
        source_indices = self._source_indices[panel]
        names = [self._get_feature_label(source) for source in source_indices.tolist()]
        for index in np.flatnonzero(np.isin(panel, list(indicators))):
            _, level = indicators[panel[index]]
            names[index] = f"{names[index]}={level}"
        table = build_panel_table(self._fit_result, names)
        has_associations = self.associations_ is not None
        return table.assign(
            q_value=self.associations_["q_value"].to_numpy()[source_indices] if has_associations else np.nan
        )


@fill_docstring
@dataclass(repr=False, eq=False, kw_only=True)
class ENNSRegressor(NetworkRegressorMixin, BaseENNSModel):
    """ENNS regressor, which selects a short panel of features and predicts a continuous or count outcome.

    The panel contains the forced features and the most probable member of each signal, plus the fewest
    further features that approximate a reference model on all features to within ``panel_tolerance``. With an
    empty panel, the mean is predicted.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    {attributes}

    See Also
    --------
    ENNSSelector : Feature selection without a prediction model.

    References
    ----------
    {paper}

    Examples
    --------
    >>> import numpy as np
    >>> from enns_pipeline import ENNSRegressor
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(200, 100))
    >>> y = 2 * X[:, 3] - X[:, 7] + 0.3 * rng.normal(size=200)
    >>> model = ENNSRegressor().fit(X, y)
    >>> model.panel_.tolist(), model.coef_[[3, 7]].round().tolist()
    ([3, 7], [2.0, -1.0])
    """

    task: str = "regression"

    @property
    def _task(self) -> str:  # type: ignore[override]
        if self.task not in ("regression", "count"):
            raise EnnsError(f"task is {self.task!r}; use 'regression' or 'count', or another estimator.")
        return self.task


@fill_docstring
@dataclass(repr=False, eq=False, kw_only=True)
class ENNSClassifier(NetworkClassifierMixin, BaseENNSModel, ClassifierParameters):
    """ENNS classifier, which selects a short panel of features and predicts two or more classes.

    The panel is selected as in :class:`ENNSRegressor`. With an empty panel, the class frequencies are
    predicted.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    {attributes}

    See Also
    --------
    ENNSSelector : Feature selection without a prediction model.

    References
    ----------
    {paper}

    Examples
    --------
    >>> import numpy as np
    >>> from enns_pipeline import ENNSClassifier
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(200, 100))
    >>> y = np.where(X[:, 3] + 0.3 * rng.normal(size=200) > 0, "tumour", "normal")
    >>> model = ENNSClassifier().fit(X, y)
    >>> model.signals_[0].tolist(), model.predict(2 * np.eye(100)[[3]]).tolist()
    ([3], ['tumour'])
    """


@fill_docstring
@dataclass(repr=False, eq=False, kw_only=True)
class ENNSSurvival(BaseENNSModel):
    """ENNS survival model, which selects a short panel of features and predicts the risk of an event.

    Times may be right-censored. The loss is the Cox partial likelihood with Breslow's method for ties,
    stratified by site. The panel is selected as in :class:`ENNSRegressor`.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    {attributes}
    event_times_ : ndarray of shape (n_event_times,)
        Distinct event times in the training data.

    See Also
    --------
    ENNSSelector : Feature selection without a prediction model, which accepts the same ``y``.

    References
    ----------
    {paper}

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from enns_pipeline import ENNSSurvival
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(200, 100))
    >>> time = rng.exponential(np.exp(-X[:, 3]))
    >>> y = pd.DataFrame({"event": time < 2, "time": time.clip(max=2)})
    >>> model = ENNSSurvival().fit(X, y)
    >>> model.signals_[0].tolist(), model.predict_survival_function(X[:5], times=[0.5, 1]).shape
    ([3], (5, 2))
    """

    _task = "survival"

    def predict(self, X: ArrayLike) -> NDArray[np.float64]:
        """Predict the risk score of each sample. A higher score means an earlier event.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Samples, with the same columns as in ``fit``.

        Returns
        -------
        ndarray of shape (n_samples,)
            Log hazard ratios. NaN, with a warning, for a sample that has none of the panel measured or is on
            a different scale.
        """
        return self._predict_network(X)

    def predict_survival_function(self, X: ArrayLike, times: ArrayLike | None = None) -> NDArray[np.float64]:
        """Predict the survival function of each sample with Breslow's estimator.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Samples, with the same columns as in ``fit``.
        times : array-like of shape (n_times,), optional
            Evaluation times, by default ``event_times_``. The function is constant after the last event time.

        Returns
        -------
        ndarray of shape (n_samples, n_times)
            Probability that each sample is event-free at each time.
        """
        risks = self.predict(X)
        baseline_hazard = self._fit_result.baseline_hazard
        assert baseline_hazard is not None
        return baseline_hazard.predict_survival(
            risks, self.event_times_ if times is None else np.atleast_1d(times)
        )

    def score(self, X: ArrayLike, y: Any) -> float:
        """Return Harrell's concordance index of the predicted risks.

        A sample that gets no prediction is not dropped: it is scored as a sample of training medians.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Test samples, with the same columns as in ``fit``.
        y : structured array or DataFrame
            Event indicators and times of the test samples.

        Returns
        -------
        float
            Fraction of comparable pairs in which the sample with the earlier event has the higher risk.
        """
        outcome = SurvivalOutcome.from_labels(convert_to_pandas(y))
        return SurvivalScorer(outcome).compute_c_index(self._predict_network(X, refuse=False))


ESTIMATORS_BY_TASK: dict[str, type[BaseENNSModel]] = {
    "regression": ENNSRegressor,
    "classification": ENNSClassifier,
    "count": ENNSRegressor,
    "survival": ENNSSurvival,
}


def build_fitted_estimator(fit_result: FitResult, associations: pd.DataFrame | None = None) -> BaseENNSModel:
    """Wrap ``fit_result``, whose columns are named and already transformed, in a fitted estimator."""
    estimator = ESTIMATORS_BY_TASK[fit_result.model.task]()
    parameters = {
        **dict(fit_result.settings),
        "random_state": fit_result.settings.seed,
        "task": fit_result.model.task,
        "forced": tuple(fit_result.get_feature_names(fit_result.selection.forced)) or None,
        "feature_groups": [fit_result.get_feature_names(group) for group in fit_result.feature_groups]
        or None,
        "log_skewed": False,
    }
    estimator.set_params(**{name: parameters[name] for name in estimator.get_params() if name in parameters})
    estimator.feature_names_in_ = np.array(fit_result.feature_names, dtype=object)
    estimator.n_features_in_ = fit_result.n_columns
    estimator.associations_ = associations
    estimator._set_fitted_attributes(fit_result)
    return estimator
