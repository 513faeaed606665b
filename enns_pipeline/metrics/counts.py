"""Metrics for count outcomes, based on the Poisson deviance."""

from typing import ClassVar

import numpy as np

from ..outcomes.links import LOG
from ..utils.typing import FloatArray
from .base import Metric, Prediction
from .regression import RegressionScorer

MIN_MEAN = 1e-6


class CountScorer(RegressionScorer):
    metrics: ClassVar = {
        "deviance": Metric("Poisson deviance", "error"),
        "deviance_explained": Metric("Deviance explained", "explained"),
        **{name: RegressionScorer.metrics[name] for name in ("rmse", "mae", "r2")},
        "deviance_within_sites": Metric("Poisson deviance within sites", "error"),
        "deviance_explained_within_sites": Metric("Deviance explained within sites", "explained"),
    }
    primary_metrics = ("deviance",)
    lead_metric = "deviance_explained"
    headline_metrics = ("deviance", "deviance_explained")
    site_metrics: ClassVar = {
        "deviance": "deviance_within_sites",
        "deviance_explained": "deviance_explained_within_sites",
    }
    baseline_labels: ClassVar = RegressionScorer.baseline_labels | {
        "lasso": "Lasso (log link)",
        "ridge": "Ridge (log link)",
    }
    loss_name = "Poisson deviance"
    link = LOG

    def compute_losses(self, outputs: FloatArray) -> FloatArray:
        """Return the deviance 2 (y log(y / m) - y + m). The true mean minimizes it at any dispersion."""
        outcome = self.outcome
        means = np.maximum(outputs, MIN_MEAN)
        return 2 * (outcome.values * np.log(np.maximum(outcome.values, 1) / means) - outcome.values + means)

    def _compute_within_site_losses(
        self, outputs: FloatArray, weights: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Rescale predictions to each site's mean, which reduces the deviance to 2 Σ y log(y / m)."""
        outcome = self.outcome
        site_indicators = outcome.site_indicators
        counts = outcome.values
        site_totals = weights @ (site_indicators * counts[:, None])

        def compute_deviance(means: FloatArray) -> FloatArray:
            factors = np.where(
                site_totals > 0, site_totals / (weights @ (site_indicators * means[:, None])), 1
            )
            unscaled = weights @ (counts * np.log(np.maximum(counts, 1) / means))
            return np.maximum(2 * (unscaled - (site_totals * np.log(factors)).sum(axis=1)), 0)

        return compute_deviance(np.maximum(outputs, MIN_MEAN)), compute_deviance(np.ones(outcome.n_rows))

    def _convert_loss_to_error(self, loss: FloatArray) -> FloatArray:
        return loss

    def _compute_pooled_scores(self, prediction: Prediction, weights: FloatArray) -> dict[str, FloatArray]:
        outcome = self.outcome
        deviance = weights @ self.compute_losses(prediction.outputs)
        means = weights @ outcome.values
        log_counts = np.log(outcome.values.clip(min=1))
        saturated_terms = outcome.values * log_counts
        null_deviance = 2 * (weights @ saturated_terms - means * np.log(means))
        explained = 1 - deviance / (null_deviance if outcome.has_variation else np.nan)
        scores = super()._compute_pooled_scores(prediction, weights)
        scores |= {"deviance": deviance, "deviance_explained": explained}
        return {name: scores[name] for name in self.metrics if name in scores}
