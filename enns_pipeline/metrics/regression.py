"""Metrics for continuous outcomes."""

from typing import ClassVar

import numpy as np

from ..outcomes.links import IDENTITY
from ..outcomes.regression import RegressionOutcome
from ..utils.typing import FloatArray, IntArray
from .base import Metric, Prediction, Scorer

MAX_FOLD_STRATA = 5
MAPE_MIN_LABEL_FRACTION = 0.01
"""MAPE is undefined if any absolute label is at most this fraction of the mean absolute label."""


class RegressionScorer(Scorer[RegressionOutcome]):
    metrics: ClassVar = {
        "rmse": Metric("RMSE", "error"),
        "mae": Metric("MAE", "error"),
        "mape": Metric("MAPE", "error"),
        "r2": Metric("R²", "explained"),
        "rmse_within_sites": Metric("RMSE within sites", "error"),
        "r2_within_sites": Metric("R² within sites", "explained"),
    }
    primary_metrics = ("rmse",)
    lead_metric = "r2"
    headline_metrics = ("rmse", "r2")
    site_metrics: ClassVar = {"rmse": "rmse_within_sites", "r2": "r2_within_sites"}
    baseline_labels: ClassVar = {
        "lasso": "Lasso",
        "ridge": "Ridge",
        "forest": "Random forest",
        "dnp": "Single DNP",
        "constant": "Training mean",
    }
    loss_name = "mean squared error"
    link = IDENTITY

    def compute_fold_strata(self, n_folds: int) -> IntArray:
        """Return the quantile bin of each label."""
        outcome = self.outcome
        n_bins = min(MAX_FOLD_STRATA, max(outcome.n_units // n_folds, 1))
        return outcome.values.argsort(kind="stable").argsort() * n_bins // outcome.n_rows

    def compute_losses(self, outputs: FloatArray) -> FloatArray:
        return (outputs - self.outcome.values) ** 2

    def compute_scores(self, prediction: Prediction, weights: FloatArray) -> dict[str, FloatArray]:
        outcome = self.outcome
        scores = self._compute_pooled_scores(prediction, weights)
        if outcome.sites is None:
            return scores
        loss, null_loss = self._compute_within_site_losses(prediction.outputs, weights)
        if not any(np.ptp(outcome.values[outcome.sites == site]) for site in np.unique(outcome.sites)):
            loss = np.full(len(weights), np.nan)
        error_name, explained_name = self.site_metrics.values()
        return scores | {error_name: self._convert_loss_to_error(loss), explained_name: 1 - loss / null_loss}

    def _compute_within_site_losses(
        self, outputs: FloatArray, weights: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return the mean loss of the predictions shifted to each site's mean, and of the site means."""
        outcome = self.outcome
        site_indicators = outcome.site_indicators

        def compute_within_site_variance(values: FloatArray) -> FloatArray:
            centered = values - (values @ site_indicators / site_indicators.sum(axis=0))[outcome.site_codes]
            sums = weights @ (site_indicators * centered[:, None])
            return np.maximum(weights @ centered**2 - (sums**2 / (weights @ site_indicators)).sum(axis=1), 0)

        return compute_within_site_variance(outcome.values - outputs), compute_within_site_variance(
            outcome.values
        )

    def _convert_loss_to_error(self, loss: FloatArray) -> FloatArray:
        return np.sqrt(loss)

    def _compute_pooled_scores(self, prediction: Prediction, weights: FloatArray) -> dict[str, FloatArray]:
        observed = self.outcome.values
        undefined = np.full(len(weights), np.nan)
        errors = np.abs(prediction.outputs - observed)
        magnitudes = np.abs(observed)
        centered = observed - observed.mean()
        variance = weights @ centered**2 - (weights @ centered) ** 2
        is_near_zero = (
            observed.min() < 0 < observed.max()
            or magnitudes.min() <= MAPE_MIN_LABEL_FRACTION * magnitudes.mean()
        )
        return {
            "rmse": np.sqrt(weights @ errors**2),
            "mae": weights @ errors,
            "mape": undefined if is_near_zero else weights @ (errors / magnitudes),
            "r2": 1 - weights @ errors**2 / variance if self.outcome.has_variation else undefined,
        }
