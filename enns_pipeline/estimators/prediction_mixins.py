"""Mixins for prediction from a fitted ensemble."""

from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils.validation import check_is_fitted

from ..io.names import is_covariate_name
from ..nn.ensemble import Ensemble
from ..nn.predictor import Predictor
from ..stats.sample_check import SampleCheck, ScaleLimits
from .base import BaseENNSEstimator
from .tables import warn_on_refusals


class NetworkMixin(BaseENNSEstimator):
    """Mixin that stores a fitted ensemble and evaluates it on new samples."""

    _attributes: ClassVar[str] = """
    linear_ : bool
        Whether the model is linear, because networks did not predict held-out samples clearly better.
    sparsity_ : float
        Fraction of the network weights that are exactly zero.
    layer_sparsity_ : dict
        Fraction of zero weights in each layer.
    l1_penalty_ : float or None
        L1 penalty used in training, or None if there was none.
    """
    _task: str
    _learned_threshold: float | None = None
    #: Set by ``load_model``, whose previous step checks the raw values and passes refused samples as NaN.
    _is_input_checked = False

    def _set_network_attributes(
        self, ensemble: Ensemble, columns: NDArray[np.int64], classes: NDArray | None
    ) -> None:
        """Set the fitted attributes. ``columns`` are the encoded indices of the ensemble's inputs."""
        self._ensemble = ensemble
        self._columns = columns
        self._is_input_checked = False
        self.sparsity_ = ensemble.compute_sparsity()
        self.layer_sparsity_ = ensemble.compute_layer_sparsity()
        self.l1_penalty_ = ensemble.l1_penalty
        self.linear_ = ensemble.linear
        self.device_ = ensemble.device
        if classes is not None:
            self.classes_ = classes

    def to_torch(self) -> Predictor:
        """Return the fitted model as a torch module, with its scaling.

        Returns
        -------
        torch.nn.Module
            Maps the panel's values, in the order of ``summary()`` and with NaN where missing, to the result
            of ``predict_proba`` for a classifier, or else of ``predict``. A categorical feature enters as the
            indicators of its levels. Without feature selection, the panel is all columns.
        """
        check_is_fitted(self)
        return Predictor(self._ensemble)

    def _predict_network(self, X: ArrayLike, refuse: bool = True) -> NDArray[np.float64]:
        """Return NaN for refused samples or, without ``refuse``, the prediction for the training medians."""
        check_is_fitted(self)
        X = self._match_columns(X, self._source_indices[self._columns])
        values = self._validate_prediction_data(X)
        if self._is_input_checked:
            is_refused = np.isnan(values).all(axis=1)
        else:
            reasons = self._build_sample_check().find_refusal_reasons(values)
            warn_on_refusals(reasons, X)
            is_refused = reasons != ""
        panel_values = values[:, self._columns]
        panel_values[is_refused] = np.nan
        predictions = self._ensemble.predict(panel_values)
        if refuse:
            predictions[is_refused] = np.nan
        return predictions

    def _build_sample_check(self) -> SampleCheck:
        """Return the check of encoded samples. Indicators and covariates, such as age, have no limits."""
        scaler, columns = self._ensemble.scaler, self._columns
        is_checked = np.isfinite(scaler.scale) & ~np.isin(columns, list(self._encoding.indicators))
        if names := self._feature_names:
            source_indices = self._source_indices[columns]
            is_checked &= ~np.array([is_covariate_name(names[index]) for index in source_indices], dtype=bool)
        limits = ScaleLimits.from_moments(
            columns[is_checked],
            scaler.center[is_checked],
            scaler.scale[is_checked],
            scaler.log_offset[is_checked],
        )
        # Refusing an ordinary pattern of missing values would make cross-validation fail on its own data.
        required_columns = (
            np.arange(len(self._source_indices)) if self._panel_can_be_missing and len(columns) else columns
        )
        return SampleCheck(required_columns, (limits,))


class NetworkRegressorMixin(RegressorMixin, NetworkMixin):
    """Mixin that predicts a continuous or count outcome."""

    _task = "regression"

    def predict(self, X: ArrayLike) -> NDArray[np.float64]:
        """Predict the mean outcome of each sample.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Samples, with the same columns as in ``fit``.

        Returns
        -------
        ndarray of shape (n_samples,)
            Predicted values, in the units of ``y``. NaN, with a warning, for a sample that has none of the
            panel measured or is on a different scale.
        """
        return self._predict_network(X)

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the coefficient of determination of the predictions.

        A sample that gets no prediction is not dropped: it is scored as a sample of training medians.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Test samples, with the same columns as in ``fit``.
        y : array-like of shape (n_samples,)
            True values.
        sample_weight : array-like of shape (n_samples,), optional
            Sample weights.

        Returns
        -------
        float
            R² of the predictions.
        """
        return float(r2_score(y, self._predict_network(X, refuse=False), sample_weight=sample_weight))


class NetworkClassifierMixin(ClassifierMixin, NetworkMixin):
    """Mixin that predicts classes and class probabilities."""

    _attributes: ClassVar[str] = """
    classes_ : ndarray of shape (n_classes,)
        Sorted class labels. With two classes, weights and effects refer to ``classes_[1]``.
    class_threshold_ : float
        With two classes, ``classes_[1]`` is predicted if its probability exceeds this value. It is learned
        if ``sensitivity`` or ``specificity`` is set, and otherwise equals ``class_threshold``.
    """
    _task = "classification"
    class_threshold: float

    @property
    def class_threshold_(self) -> float:
        check_is_fitted(self)
        return self.class_threshold if self._learned_threshold is None else self._learned_threshold

    def predict_proba(self, X: ArrayLike) -> NDArray[np.float64]:
        """Predict the probability of each class.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Samples, with the same columns as in ``fit``.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
            Class probabilities, in the order of ``classes_``. NaN, with a warning, for a sample that has
            none of the panel measured or is on a different scale.
        """
        return self._predict_network(X)

    def predict(self, X: ArrayLike) -> NDArray:
        """Predict the class of each sample.

        With two classes, ``classes_[1]`` is predicted if its probability exceeds ``class_threshold_``.
        With more classes, the most probable class is predicted.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Samples, with the same columns as in ``fit``.

        Returns
        -------
        ndarray of shape (n_samples,)
            Predicted class labels. If ``predict_proba`` is NaN for a sample, so is its label, and the array
            holds floats or objects.
        """
        probabilities = self.predict_proba(X)
        labels = self._choose_classes(probabilities)
        if (is_refused := np.isnan(probabilities[:, 0])).any():
            labels = labels.astype(np.float64 if labels.dtype.kind in "iuf" else object)
            labels[is_refused] = np.nan
        return labels

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the accuracy of the predicted classes.

        A sample that gets no prediction is not dropped: it is scored as a sample of training medians.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Test samples, with the same columns as in ``fit``.
        y : array-like of shape (n_samples,)
            True class labels.
        sample_weight : array-like of shape (n_samples,), optional
            Sample weights.

        Returns
        -------
        float
            Fraction of correct predictions.
        """
        labels = self._choose_classes(self._predict_network(X, refuse=False))
        return float(accuracy_score(y, labels, sample_weight=sample_weight))

    def _choose_classes(self, probabilities: NDArray[np.float64]) -> NDArray:
        if len(self.classes_) == 2:
            return self.classes_[(probabilities[:, 1] > self.class_threshold_).astype(int)]
        return self.classes_[probabilities.argmax(1)]
