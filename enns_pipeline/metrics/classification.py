"""Metrics for predicted class probabilities."""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from ..outcomes.classification import ClassificationOutcome
from ..outcomes.links import LOG, LOGIT
from ..utils.exceptions import EnnsError
from ..utils.formatting import format_list
from ..utils.typing import FloatArray, IntArray
from .base import SMALL_SAMPLE_THRESHOLD, CalibrationData, Metric, Prediction, Scorer
from .ranking import compute_weighted_auc, count_positives_by_threshold

SPECIFICITIES = (90, 95)


class ClassificationScorer(Scorer[ClassificationOutcome]):
    metrics: ClassVar = {
        "auc": Metric("AUC", "share", is_pairwise=True),
        "auc_pooled": Metric("AUC across sites", "share", is_pairwise=True),
        "accuracy": Metric("Accuracy", "share"),
        "balanced_accuracy": Metric("Balanced accuracy", "share"),
        "f1": Metric("F1", "share"),
        "brier": Metric("Brier score", "error"),
        "sensitivity": Metric("Sensitivity", "share"),
        "specificity": Metric("Specificity", "share"),
        "ppv": Metric("Positive predictive value", "share"),
        "npv": Metric("Negative predictive value", "share"),
        "average_precision": Metric("Average precision", "share"),
        **{f"sensitivity_at_{s}": Metric(f"Sensitivity at {s}% specificity", "share") for s in SPECIFICITIES},
    }
    primary_metrics = ("auc", "brier")
    lead_metric = "auc"
    headline_metrics = ("auc", "accuracy")
    site_metrics: ClassVar = {"auc_pooled": "auc"}
    baseline_labels: ClassVar = {
        "lasso": "Lasso (l1 logistic)",
        "ridge": "Ridge (l2 logistic)",
        "forest": "Random forest",
        "dnp": "Single DNP",
        "constant": "Majority class",
    }
    loss_name = "Brier score"
    link = LOGIT

    def compute_event_rate(self) -> float | None:
        outcome = self.outcome
        return (
            None
            if outcome.positive_index is None
            else float(np.mean(outcome.values == outcome.positive_index))
        )

    @property
    def max_folds(self) -> int:
        return int(np.sort(self._count_units_per_class(self.outcome.unit_codes))[-2])

    def check_splittable(self) -> None:
        outcome = self.outcome
        super().check_splittable()
        for name, count in zip(
            outcome.class_names, self._count_units_per_class(outcome.unit_codes), strict=True
        ):
            if count < 2:
                raise EnnsError(
                    f"Class {name!r} has a single {outcome.unit_name}, which cannot be both learned from and "
                    "held out. Leave the class out, or merge it with another."
                )

    def list_caveats(self) -> list[str]:
        outcome = self.outcome
        small_classes = format_list(
            outcome.classes[self._count_units_per_class(outcome.unit_codes) < SMALL_SAMPLE_THRESHOLD]
        )
        note = (
            f"Scores are imprecise for classes of fewer than {SMALL_SAMPLE_THRESHOLD} {outcome.unit_name}s: "
            f"{small_classes}."
        )
        return [note] if small_classes else []

    def list_fold_caveats(
        self, train_indices: IntArray, test_indices: IntArray, fold_label: str
    ) -> list[str]:
        outcome = self.outcome
        test_classes = np.unique(outcome.values[test_indices])
        single_class_note = (
            f"All samples of {fold_label} are “{outcome.classes[test_classes[0]]}”: "
            "they count in every score but the AUC, which needs two classes."
        )
        return [single_class_note] * (len(test_classes) == 1) + [
            f"Class “{outcome.classes[code]}” occurs only in {fold_label}, so it could not be learned for it."
            for code in np.setdiff1d(test_classes, outcome.values[train_indices])
        ]

    @property
    def perfect_predictions(self) -> FloatArray:
        return np.eye(len(self.outcome.classes))[self.outcome.values]

    @property
    def output_names(self) -> list[str]:
        return list(self.outcome.class_names)

    def restore_outputs(self, table: FloatArray, names: Sequence[str]) -> FloatArray:
        return table

    def predict_classes(self, prediction: Prediction) -> IntArray:
        """Return predicted class indices. All models are thresholded by the same rule."""
        if prediction.is_null_model or self.outcome.n_outputs > 1:
            return prediction.outputs.argmax(1)
        threshold = self.outcome.threshold if prediction.thresholds is None else prediction.thresholds
        return (prediction.outputs[:, 1] > threshold).astype(np.int64)

    def build_prediction_columns(self, prediction: Prediction) -> dict[str, NDArray[Any]]:
        outcome = self.outcome
        probabilities = {
            f"probability_{outcome.classes[code]}": prediction.outputs[:, code]
            for code in outcome.display_order
        }
        return {"prediction": outcome.classes[self.predict_classes(prediction)], **probabilities}

    def compute_calibration_data(self, outputs: FloatArray) -> CalibrationData:
        """Use the positive class if binary, otherwise each row's most probable class."""
        outcome = self.outcome
        codes = outputs.argmax(1) if outcome.positive_index is None else outcome.positive_index
        predicted = outputs[np.arange(outcome.n_rows), codes]
        return CalibrationData(
            (outcome.values == codes).astype(np.float64), predicted, np.ones(outcome.n_rows)
        )

    def compute_linear_predictor(
        self, predictions: FloatArray, reference_predictions: FloatArray
    ) -> FloatArray:
        """Return the log odds of the positive class, or the centered log probability if multiclass."""
        outcome = self.outcome
        log_probabilities = LOG.forward(predictions)
        if outcome.positive_index is not None:
            return (
                log_probabilities[:, outcome.positive_index]
                - log_probabilities[:, 1 - outcome.positive_index]
            )
        rows = np.arange(len(log_probabilities))
        return log_probabilities[rows, reference_predictions.argmax(1)] - log_probabilities.mean(axis=1)

    def compute_losses(self, outputs: FloatArray) -> FloatArray:
        """Return the Brier score of each row."""
        squared_errors = ((outputs - self.perfect_predictions) ** 2).sum(axis=1)
        return squared_errors / 2 if self.outcome.n_outputs == 1 else squared_errors

    @property
    def scored_classes(self) -> list[int]:
        """Indices of the classes over which AUC and F1 are averaged."""
        outcome = self.outcome
        return (
            np.unique(outcome.values).tolist() if outcome.positive_index is None else [outcome.positive_index]
        )

    def iter_cases_and_controls(
        self, prediction: Prediction, code: int
    ) -> Iterator[tuple[IntArray, IntArray]]:
        """Yield the row indices in and outside class ``code`` for each fold that contains both."""
        for rows in prediction.rows_by_fold:
            if (is_case := self.outcome.values[rows] == code).any() and not is_case.all():
                yield rows[is_case], rows[~is_case]

    def compute_scores(self, prediction: Prediction, weights: FloatArray) -> dict[str, FloatArray]:
        outcome = self.outcome
        outputs = prediction.outputs
        one_hot = np.eye(len(outcome.classes))
        observed = one_hot[outcome.values]
        predicted = one_hot[self.predict_classes(prediction)]
        correct = weights @ (observed * predicted)
        observed_totals = weights @ observed
        predicted_totals = weights @ predicted
        present_classes = np.unique(outcome.values)
        scored_classes = self.scored_classes
        undefined = np.full(len(weights), np.nan)
        recall = correct / observed_totals
        precision = correct / predicted_totals
        scores = {
            "auc": self._compute_auc(prediction, weights),
            **(
                {}
                if outcome.sites is None
                else {"auc_pooled": self._compute_auc(Prediction(outputs), weights)}
            ),
            "accuracy": correct.sum(axis=1),
            "balanced_accuracy": recall[:, present_classes].mean(axis=1)
            if outcome.has_variation
            else undefined,
            "f1": (2 * correct / (observed_totals + predicted_totals))[:, scored_classes].mean(1)
            if scored_classes[0] in present_classes
            else undefined,
            "brier": weights @ self.compute_losses(outputs),
        }
        if (positive := outcome.positive_index) is None:
            return scores
        # Pooled over the folds: a single fold has too few controls to estimate a threshold.
        true_positives, false_positives = count_positives_by_threshold(
            outputs[:, positive], outcome.values == positive, weights
        )
        true_positive_rate = true_positives / true_positives[:, -1:]
        false_positive_rate = false_positives / false_positives[:, -1:]
        pooled_scores = {
            "average_precision": (
                np.diff(true_positive_rate, prepend=0) * true_positives / (true_positives + false_positives)
            ).sum(axis=1),
            **{
                f"sensitivity_at_{specificity}": (
                    true_positive_rate * (false_positive_rate < 1 - specificity / 100 + 1e-9)
                ).max(1)
                for specificity in SPECIFICITIES
            },
        }
        return scores | {
            "sensitivity": recall[:, positive],
            "specificity": recall[:, 1 - positive],
            "ppv": precision[:, positive],
            "npv": precision[:, 1 - positive],
            **{name: score if outcome.has_variation else undefined for name, score in pooled_scores.items()},
        }

    def _compute_auc(self, prediction: Prediction, weights: FloatArray) -> FloatArray:
        aucs = [
            compute_weighted_auc(
                prediction.outputs[:, code], self.iter_cases_and_controls(prediction, code), weights
            )
            for code in self.scored_classes
        ]
        aucs = [auc for auc in aucs if np.isfinite(auc[0])]
        return np.mean(aucs, axis=0) if aucs else np.full(len(weights), np.nan)

    def compute_max_effective_size(self, metric: str, prediction: Prediction, unit_codes: IntArray) -> float:
        """Use the class size for per-class metrics, and the harmonic mean size for class-balanced ones."""
        outcome = self.outcome
        total_size = super().compute_max_effective_size(metric, prediction, unit_codes)
        if metric == "accuracy":
            return total_size
        counts = self._count_units_per_class(
            unit_codes, self.predict_classes(prediction) if metric in ("ppv", "npv") else None
        )
        balanced_size = min(total_size, np.count_nonzero(counts) ** 2 / (1 / counts[counts > 0]).sum())
        if outcome.positive_index is None or metric in ("auc", "auc_pooled", "balanced_accuracy", "f1"):
            return balanced_size
        positive = outcome.positive_index
        class_size = counts[1 - positive if metric in ("specificity", "npv") else positive]
        return (
            class_size
            if metric in ("sensitivity", "specificity", "ppv", "npv")
            else min(class_size, balanced_size)
        )

    def _count_units_per_class(self, unit_codes: IntArray, class_codes: IntArray | None = None) -> IntArray:
        """Return the number of distinct units in each class."""
        class_codes = self.outcome.values if class_codes is None else class_codes
        return np.array(
            [len(np.unique(unit_codes[class_codes == code])) for code in range(len(self.outcome.classes))]
        )
