"""Base class of the scorers, and the containers for metrics and predictions."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ..outcomes import Outcome
from ..outcomes.links import Link
from ..utils.exceptions import EnnsError
from ..utils.typing import FloatArray, IntArray, Record

SMALL_SAMPLE_THRESHOLD = 10


@dataclass(frozen=True)
class Metric:
    """Display label and statistical properties of a metric."""

    label: str
    kind: Literal["share", "error", "explained"]
    """Range, which determines the interval: [0, 1] for "share", ≥ 0 for "error", ≤ 1 for "explained"."""
    is_pairwise: bool = False
    """Whether it is a proportion of pairs, which is far less discrete than a proportion of samples."""

    @property
    def higher_is_better(self) -> bool:
        return self.kind != "error"


class CalibrationData(NamedTuple):
    """Per-row values for calibration. A calibrated model predicts the mean of ``observed``."""

    observed: NDArray[np.float64]
    predicted: NDArray[np.float64]
    weights: NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Prediction:
    """Model outputs for each row of an outcome."""

    outputs: NDArray[np.float64]
    folds: NDArray[np.int64] | None = None
    """Index of the fold whose model predicted each row, or None for a single model."""
    is_null_model: bool = False
    """Whether this is the null model, which predicts the most probable class regardless of the threshold."""
    probe_outputs: NDArray[np.float64] | None = None
    """Predictions of each fold's model on a common set of rows, of shape (models, rows, ...)."""
    thresholds: NDArray[np.float64] | None = None
    """Class threshold learned by each row's model, if a learned threshold was requested."""

    def take_rows(self, rows: NDArray[np.int64]) -> Self:
        folds = None if self.folds is None else self.folds[rows]
        thresholds = None if self.thresholds is None else self.thresholds[rows]
        return replace(self, outputs=self.outputs[rows], folds=folds, thresholds=thresholds)

    @property
    def rows_by_fold(self) -> list[NDArray[np.int64]]:
        """Row indices of each fold. Ranking metrics compare rows only within a fold.

        A fold's outputs include the mean of its training labels, which is negatively correlated with the
        held-out mean. Across folds, even the null model would rank worse than chance.
        """
        folds = np.zeros(len(self.outputs)) if self.folds is None else self.folds
        return [np.flatnonzero(folds == fold) for fold in np.unique(folds)]


@dataclass(frozen=True, eq=False)
class Scorer[OutcomeT: Outcome](ABC):
    """Base class that defines how one outcome type is split into folds and scored.

    A subclass defines the class variables, ``compute_losses`` and ``compute_scores``. The other methods
    default to one numeric label per sample.
    """

    outcome: OutcomeT
    metrics: ClassVar[dict[str, Metric]]
    primary_metrics: ClassVar[tuple[str, ...]]
    """The first of these metrics that is defined decides whether a model is predictive."""
    lead_metric: ClassVar[str]
    """Unitless metric that is quoted in running text."""
    headline_metrics: ClassVar[tuple[str, ...]]
    """Metrics shown in short summaries."""
    site_metrics: ClassVar[dict[str, str]]
    """Mapping from a pooled metric to its within-site counterpart. One of each pair requires sites."""
    baseline_labels: ClassVar[dict[str, str]]
    """Display label of each available baseline, in display order."""
    loss_name: ClassVar[str]
    """Display name of the mean of ``compute_losses``."""
    link: ClassVar[Link]
    """Link function for the predictions in ``compute_calibration_data``."""

    def compute_event_rate(self) -> float | None:
        """Return the fraction of rows with the event, or None if the outcome is not a binary event."""
        return None

    @property
    def max_folds(self) -> int:
        """Maximum number of folds for which every fold can be scored."""
        return self.outcome.n_units

    def compute_fold_strata(self, n_folds: int) -> IntArray | None:
        """Return the stratum codes by which evaluation folds are stratified."""
        return self.outcome.strata

    def check_splittable(self) -> None:
        """Raise ``EnnsError`` if the labels cannot be split into training and held-out sets."""
        if not self.outcome.has_variation:
            raise EnnsError(
                "All samples have the same label, so there is nothing to predict. Check the target."
            )

    def list_caveats(self) -> list[str]:
        """Return notes on properties of the labels that limit the interpretation of the scores."""
        return []

    def list_fold_caveats(
        self, train_indices: IntArray, test_indices: IntArray, fold_label: str
    ) -> list[str]:
        """Return notes on one fold whose labels limit what can be learned or scored."""
        return []

    @property
    def perfect_predictions(self) -> FloatArray:
        """The labels in the format of predictions."""
        return self.outcome.values

    def predict_null(self, n_rows: int) -> FloatArray:
        """Return the predictions of the null (intercept-only) model for ``n_rows`` rows."""
        targets = self.perfect_predictions
        return np.full((n_rows, *targets.shape[1:]), targets.mean(axis=0))

    def compute_outputs(
        self, predictions: FloatArray, train_outcome: OutcomeT, predict_training: Callable[[], FloatArray]
    ) -> FloatArray:
        """Convert ``predictions`` to the outputs that are scored.

        ``predict_training`` returns the same model's predictions for the rows of ``train_outcome``.
        """
        return np.asarray(predictions, dtype=np.float64)

    def build_null_prediction(self, train_outcome: OutcomeT) -> Prediction:
        """Return the prediction for these rows of the null model fitted on ``train_outcome``."""
        predict_null = type(self)(train_outcome).predict_null
        outputs = self.compute_outputs(
            predict_null(self.outcome.n_rows), train_outcome, lambda: predict_null(train_outcome.n_rows)
        )
        return Prediction(outputs, is_null_model=True)

    def compute_null_losses(self) -> FloatArray:
        """Return the loss of each row under the null model."""
        return self.compute_losses(self.build_null_prediction(self.outcome).outputs)

    @property
    def model_labels(self) -> dict[str, str]:
        """Display label of each model that an evaluation can contain, in display order."""
        labels = {"enns": "ENNS", "all": "ENNS on all features", **self.baseline_labels}
        constant = labels.pop("constant")
        return labels | {"forced": "Forced features alone", "constant": constant}

    @property
    def output_names(self) -> list[str]:
        return ["prediction"]

    def restore_outputs(self, table: FloatArray, names: Sequence[str]) -> FloatArray:
        """Return outputs from ``table``, whose column ``names`` may be another cohort's ``output_names``."""
        return table[:, 0]

    def build_prediction_columns(self, prediction: Prediction) -> dict[str, NDArray[Any]]:
        """Return the user-facing columns of a prediction table."""
        return {"prediction": prediction.outputs}

    def compute_calibration_data(self, outputs: FloatArray) -> CalibrationData:
        """Return the observed values, predicted means and row weights for assessing calibration."""
        return CalibrationData(self.outcome.values, outputs, np.ones(self.outcome.n_rows))

    def compute_linear_predictor(
        self, predictions: FloatArray, reference_predictions: FloatArray
    ) -> FloatArray:
        """Return one value per row on the link scale, on which a linear model is additive.

        For multiclass outcomes it refers to the most probable class in ``reference_predictions``.
        """
        return self.link.forward(predictions)

    def prefer_within_site_metrics(self, metrics: Sequence[str]) -> list[str]:
        """Return ``metrics`` in order of preference, preceded by their within-site versions if any."""
        within_site_names = {} if self.outcome.sites is None else self.site_metrics
        return list(dict.fromkeys([*(within_site_names.get(name, name) for name in metrics), *metrics]))

    @classmethod
    def select_headline_metrics(cls, values: Mapping[str, float | None]) -> list[str]:
        """Return ``headline_metrics``, substituting each within-site version that ``values`` defines."""
        within_site_names = {
            pooled: name for pooled, name in cls.site_metrics.items() if values.get(name) is not None
        }
        return [within_site_names.get(name, name) for name in cls.headline_metrics]

    def select_reported_metric(self, scores: Mapping[str, Mapping[str, Any]]) -> str:
        """Return the first metric defined in ``scores``, preferring the within-site ``lead_metric``."""
        names = (*self.prefer_within_site_metrics([self.lead_metric, *self.primary_metrics]), *scores)
        return next(name for name in names if scores[name]["value"] is not None)

    @abstractmethod
    def compute_losses(self, outputs: FloatArray) -> FloatArray:
        """Return each row's loss under a proper scoring rule, for comparing models and features."""

    @abstractmethod
    def compute_scores(self, prediction: Prediction, weights: FloatArray) -> dict[str, FloatArray]:
        """Return each metric for each row of ``weights``, with NaN where it is undefined.

        ``weights`` has shape (draws, rows), and each draw sums to 1.
        """

    def compute_max_effective_size(self, metric: str, prediction: Prediction, unit_codes: IntArray) -> float:
        """Return the maximum effective sample size of a proportion, given the units in ``unit_codes``."""
        return len(np.unique(unit_codes))

    def compute_diagnostics(self, prediction: Prediction) -> Record:
        """Return the task-specific data that plots need in addition to labels and outputs."""
        return {}
