"""Feature selectors without a prediction model."""

from dataclasses import dataclass
from typing import ClassVar, Self

from numpy.typing import ArrayLike

from ..config import ComputeSettings, SelectionSettings
from ..fitting.panel_size import align_panel_to_groups
from ..fitting.single_dnp import select_dnp_panel
from ..fitting.training_data import TrainingData
from ..selection.problem import SelectionProblem
from ..utils.devices import limit_cpu_threads
from .parameters import DEFAULT_SETTINGS, SearchParameters, fill_docstring
from .progress import STEP_START_FRACTIONS
from .selection_mixins import PanelSelectorMixin, VotingSelectorMixin


@fill_docstring
@dataclass(repr=False, eq=False, kw_only=True)
class ENNSSelector(VotingSelectorMixin):
    """Feature selector that reports marginal associations and selects features with conditional effects.

    By default only the forced and the confirmed features are selected, so the selection may be empty. If
    ``n_features`` is set, the best panel of that size is selected.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    {attributes}

    See Also
    --------
    ENNSRegressor, ENNSClassifier, ENNSSurvival : Feature selection followed by a prediction model.

    References
    ----------
    {paper}

    Examples
    --------
    >>> import numpy as np
    >>> from enns_pipeline import ENNSSelector
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(300, 100))
    >>> y = X[:, 3] * X[:, 7] + 0.3 * rng.normal(size=300)
    >>> selector = ENNSSelector().fit(X, y)
    >>> selector.get_support(indices=True).tolist(), len(selector.interactions_)
    ([3, 7], 1)
    """

    task: str = "auto"
    class_weight: str | dict | None = DEFAULT_SETTINGS.class_weight

    _work_fraction: ClassVar[float] = STEP_START_FRACTIONS["network"]

    @property
    def _task(self) -> str:  # type: ignore[override]
        return self.task

    def _fit(self, training: TrainingData) -> None:
        n_features = training.settings.n_features
        selection = training.create_search(fit_kernel=False).run()
        if n_features is None:
            panel_size = selection.n_forced_or_confirmed
        elif n_features == "all":
            panel_size = len(selection.ranking)
        else:
            panel_size = self._compute_encoded_size(n_features, selection)
        selection, panel_size = align_panel_to_groups(selection, panel_size, training.feature_groups)
        self._set_selection_attributes(selection, selection.ranking[:panel_size])


@fill_docstring
@dataclass(repr=False, eq=False, kw_only=True)
class DNPSelector(PanelSelectorMixin, SearchParameters):
    """Feature selector based on deep neural pursuit (DNP).

    A single network adds the feature with the largest input gradient at each stage. By default 10 features,
    or all if there are fewer, are selected in addition to the forced ones, in order of entry.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    {attributes}

    See Also
    --------
    ENNSSelector : With ``method="paper"``, runs DNP on bootstrap samples and takes a vote.

    References
    ----------
    {paper}

    Examples
    --------
    >>> import numpy as np
    >>> from enns_pipeline import DNPSelector
    >>> X = np.random.default_rng(0).normal(size=(200, 100))
    >>> DNPSelector(2).fit(X, 2 * X[:, 3] - X[:, 7]).panel_.tolist()
    [3, 7]
    """

    task: str = "auto"
    class_weight: str | dict | None = DEFAULT_SETTINGS.class_weight

    def fit(self, X: ArrayLike, y: ArrayLike, *, sample_weight: ArrayLike | None = None) -> Self:
        """Select features from the training samples.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            Training data. May contain NaN.
        y : array-like of shape (n_samples,)
            Target values.
        sample_weight : array-like of shape (n_samples,), optional
            Sample weights in the loss.

        Returns
        -------
        self
            The fitted selector.
        """
        settings = SelectionSettings.from_values(
            **dict(self._build_settings(SelectionSettings)) | {"method": "paper"}
        )
        values, outcome = self._validate_training_data(X, y, self.task, sample_weight=sample_weight)
        with limit_cpu_threads(None):
            forced = self._resolve_encoded_indices(self.forced)
            compute = self._build_settings(ComputeSettings)
            problem = SelectionProblem.from_data(values, outcome, settings, forced=forced, compute=compute)
            self.panel_ = self._to_input_indices(select_dnp_panel(problem))
        return self
