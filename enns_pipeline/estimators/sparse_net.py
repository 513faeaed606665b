"""Sparse network estimators without feature selection."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..config import ComputeSettings, NetworkSettings
from ..fitting.threshold import PredictFunction, fit_class_threshold
from ..nn.ensemble import Ensemble
from ..nn.fitting import fit_ensemble
from ..outcomes import Outcome
from ..selection.problem import build_training_datafit
from ..utils.devices import limit_cpu_threads, resolve_device
from .parameters import ClassifierParameters, NetworkParameters, fill_docstring
from .prediction_mixins import NetworkClassifierMixin, NetworkMixin, NetworkRegressorMixin


class _BaseSparseNet(NetworkMixin, NetworkParameters):
    _attributes: ClassVar[str] = """
    device_ : str
        Device used for training. Prediction runs on the CPU.
    """

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        groups: ArrayLike | None = None,
        *,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Train the networks.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            Training data. May contain NaN.
        y : array-like of shape (n_samples,)
            Target values.
        groups : array-like of shape (n_samples,), optional
            Group labels. Samples of the same group are held out together for early stopping. If None,
            replicates are detected from ``X`` and grouped, unless ``method="paper"``.
        sample_weight : array-like of shape (n_samples,), optional
            Sample weights in the loss.

        Returns
        -------
        self
            The fitted estimator.
        """
        settings = self._build_settings(NetworkSettings)
        values, training_outcome = self._validate_training_data(
            X, y, self._task, groups, sample_weight=sample_weight
        )

        def train_ensemble(X: NDArray, outcome: Outcome) -> Ensemble:
            return fit_ensemble(
                X,
                build_training_datafit(
                    outcome, settings, resolve_device(self._build_settings(ComputeSettings).device)
                ),
                settings,
            )

        def fit_on_rows(rows: NDArray[np.bool_]) -> PredictFunction:
            return train_ensemble(values[rows], training_outcome.take_rows(rows)).predict

        with limit_cpu_threads(None):
            ensemble = train_ensemble(values, training_outcome)
            self._learned_threshold = fit_class_threshold(
                values, training_outcome, settings, ensemble.predict, fit_on_rows
            )
        self._set_network_attributes(
            ensemble, np.arange(values.shape[1]), getattr(training_outcome, "classes", None)
        )
        return self


@fill_docstring
@dataclass(repr=False, eq=False, kw_only=True)
class SparseNetRegressor(NetworkRegressorMixin, _BaseSparseNet):
    """Ensemble of regression networks, sparsified by soft-thresholding after each step.

    With ``method="paper"``, a single network without a linear path is trained.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    {attributes}

    See Also
    --------
    ENNSRegressor : Selects features before fitting the model.

    References
    ----------
    {paper}

    Examples
    --------
    >>> import numpy as np
    >>> from enns_pipeline import SparseNetRegressor
    >>> X = np.random.default_rng(0).normal(size=(200, 3))
    >>> SparseNetRegressor(max_epochs=100).fit(X, np.abs(X[:, 0])).linear_
    False
    """


@fill_docstring
@dataclass(repr=False, eq=False, kw_only=True)
class SparseNetClassifier(NetworkClassifierMixin, _BaseSparseNet, ClassifierParameters):
    """Ensemble of classification networks, sparsified by soft-thresholding after each step.

    With ``method="paper"``, a single network without a linear path is trained.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    {attributes}

    See Also
    --------
    ENNSClassifier : Selects features before fitting the model.

    References
    ----------
    {paper}

    Examples
    --------
    >>> import numpy as np
    >>> from enns_pipeline import SparseNetClassifier
    >>> X = np.random.default_rng(0).normal(size=(200, 2))
    >>> model = SparseNetClassifier(max_epochs=100).fit(X, X[:, 0] * X[:, 1] > 0)
    >>> model.predict([[1, 1], [1, -1]]).tolist()
    [True, False]
    """
