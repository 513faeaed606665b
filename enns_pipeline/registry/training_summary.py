"""The aggregates of the training data that a model needs for prediction, its checks and validation."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..config import EvaluationSettings
from ..evaluation.intervals import BootstrapScorer
from ..evaluation.reweighting import FeatureCovariances
from ..fitting.result import FitResult
from ..metrics import build_scorer
from ..outcomes import Outcome
from ..outcomes.baseline_hazard import BaselineHazard
from ..outcomes.survival import SurvivalOutcome
from ..stats.columns import ColumnStatistics
from ..stats.scaling import Scaler
from ..utils.disclosure import (
    MIN_GROUP_SIZE,
    ceil_to_two_digits,
    compute_smoothed_quantiles,
    compute_widened_bounds,
    floor_to_two_digits,
)
from ..utils.typing import FloatArray, IntArray
from .training_reference import TrainingMoments, TrainingSamples, find_rare_columns, flatten_rare_columns

#: Part of the stored format. They include the quartiles, and the terciles that bound the risk groups.
QUANTILE_LEVELS = (1 / 12, 1 / 4, 1 / 3, 1 / 2, 2 / 3, 3 / 4, 11 / 12)
N_OUTLIER_FOLDS = 10
OUTLIER_FRACTION = 0.01


@dataclass(frozen=True)
class LabelSummary:
    row_count: int
    unit_count: int
    """The number of groups, or of rows if there are no groups."""
    has_enough_samples: bool
    null_prediction: FloatArray
    """The prediction of the model without features, as one row: the mean label or the class fractions."""

    @classmethod
    def from_outcome(cls, outcome: Outcome) -> Self:
        scorer = BootstrapScorer(outcome, n_folds=EvaluationSettings.from_values().folds)
        null_prediction = build_scorer(outcome).predict_null(1)
        return cls(outcome.n_rows, outcome.n_units, scorer.has_enough_samples, null_prediction)

    @property
    def unit_name(self) -> str:
        return "group" if self.unit_count < self.row_count else "sample"


@dataclass(frozen=True)
class ColumnDistributions(ColumnStatistics):
    """The marginal distribution of each column's measured values."""

    counts: IntArray
    stds: FloatArray
    lows: FloatArray
    highs: FloatArray
    quantiles: FloatArray
    """Shape (columns, ``QUANTILE_LEVELS``), as are the two fractions."""
    fractions_below: FloatArray
    cumulative_fractions: FloatArray

    @classmethod
    def from_values(cls, values: NDArray) -> Self:
        """Summarize the columns of ``values``. A rare column counts as constant, and has no bounds."""
        is_rare = find_rare_columns(values)
        columns = flatten_rare_columns(values).T
        counts = np.count_nonzero(~np.isnan(columns), axis=1)
        quantiles = compute_smoothed_quantiles(columns, QUANTILE_LEVELS)
        lows, highs = compute_widened_bounds(columns)
        return cls(
            counts=counts,
            stds=np.where(lows < highs, pd.DataFrame(columns.T).std(), 0.0),
            lows=np.where(is_rare, -np.inf, lows),
            highs=np.where(is_rare, np.inf, highs),
            quantiles=quantiles.T,
            fractions_below=np.array([(columns < row[:, None]).sum(1) / counts for row in quantiles]).T,
            cumulative_fractions=np.array([(columns <= row[:, None]).sum(1) / counts for row in quantiles]).T,
        )

    def get_quantile(self, level: float) -> FloatArray:
        return self.quantiles[:, QUANTILE_LEVELS.index(level)]


@dataclass(frozen=True)
class FeatureDistributions:
    """The raw training values of the panel and the landmark features, for the detection of shifts."""

    names: list[str]
    columns: ColumnDistributions
    low: float
    high: float
    """``low`` and ``high`` bound the values of all features, not only those in ``names``."""

    @classmethod
    def from_samples(cls, samples: TrainingSamples) -> Self:
        table = samples.values.loc[:, samples.values.count() >= MIN_GROUP_SIZE]
        return cls(
            list(table.columns),
            ColumnDistributions.from_values(table.to_numpy(np.float64)),
            floor_to_two_digits(samples.min_value),
            ceil_to_two_digits(samples.max_value),
        )

    def select(self, names: Sequence[str] | pd.Index) -> ColumnDistributions:
        return self.columns.take(pd.Index(self.names).get_indexer(names))


@dataclass(frozen=True)
class RiskModel:
    """Converts log hazard ratios to the outputs of ``SurvivalScorer``."""

    hazard: BaselineHazard
    risks: FloatArray
    """Ascending points of the distribution of the training risks."""
    ranks: FloatArray
    """The mid-rank of each of ``risks``, as a fraction."""

    @classmethod
    def from_hazard(cls, hazard: BaselineHazard, training_risks: FloatArray) -> Self:
        row = np.asarray(training_risks, np.float64)[None]
        quantiles = compute_smoothed_quantiles(row, QUANTILE_LEVELS)
        ranks = ((row < quantiles).mean(axis=1) + (row <= quantiles).mean(axis=1)) / 2
        low, high = compute_widened_bounds(row)
        risks = np.concatenate([np.nextafter(low, -np.inf), quantiles[:, 0], np.nextafter(high, np.inf)])
        return cls(hazard, risks, np.concatenate([[0.0], ranks, [1.0]]))

    @classmethod
    def fit(cls, outcome: Outcome, training_risks: FloatArray, *, exact: bool = False) -> Self | None:
        """Fit the model, or return None if ``outcome`` is not survival. ``exact`` keeps the event times."""
        if not isinstance(outcome, SurvivalOutcome):
            return None
        hazard = BaselineHazard.fit(outcome, training_risks)
        return cls.from_hazard(hazard if exact else hazard.coarsen(outcome), training_risks)


def compute_outputs(predictions: FloatArray, risk_model: RiskModel | None, outcome: Outcome) -> FloatArray:
    """Convert ``predictions`` to the representation that ``outcome`` is scored on."""
    if risk_model is None:
        return np.asarray(predictions, dtype=np.float64)
    assert isinstance(outcome, SurvivalOutcome)
    ranks = np.interp(predictions, risk_model.risks, risk_model.ranks)
    return np.column_stack(
        [predictions, ranks, risk_model.hazard.predict_survival(predictions, outcome.times)]
    )


@dataclass(frozen=True)
class OutlierDetector:
    """Flags the rows whose Mahalanobis distance exceeds that of 99% of the training rows."""

    means: FloatArray
    precision: FloatArray
    threshold: float

    @classmethod
    def fit(cls, X: FloatArray) -> Self:
        """Fit a covariance with Ledoit-Wolf shrinkage.

        The training distances are cross-fitted, since in-sample distances are biased low.
        """
        # Imported here, so that predicting does not load scikit-learn.
        from sklearn.covariance import LedoitWolf

        means, stds = X.mean(axis=0), np.where(np.ptp(X, axis=0) > 0, X.std(axis=0), 0)
        if not stds.any():
            return cls(means, np.zeros((len(means), len(means))), 0.0)
        scales = np.where(stds > 0, stds, 1)
        scaled = X / scales
        folds = np.arange(len(X)) % N_OUTLIER_FOLDS
        distances = [
            LedoitWolf().fit(scaled[folds != k]).mahalanobis(scaled[folds == k]) for k in np.unique(folds)
        ]
        threshold = np.quantile(np.concatenate(distances), 1 - OUTLIER_FRACTION, method="weibull")
        return cls(means, LedoitWolf().fit(scaled).precision_ / np.outer(scales, scales), float(threshold))

    def flag_rows(self, X: FloatArray) -> NDArray[np.bool_]:
        deviations = X - self.means
        return np.vecdot(deviations @ self.precision, deviations) > self.threshold


@dataclass(frozen=True)
class ForcedModel:
    """A ridge model of the forced features alone, with which a validation compares the panel."""

    names: list[str]
    lows: FloatArray
    highs: FloatArray
    coefficients: FloatArray
    """Shape (outputs, features). They apply to the values clipped to ``lows`` and ``highs``."""
    intercepts: FloatArray
    """Shape (outputs, 1)."""
    target_scaling: tuple[float, float]
    risk_model: RiskModel | None

    @classmethod
    def fit(cls, fit: FitResult, inputs: pd.DataFrame, outcome: Outcome) -> Self | None:
        """Fit on the forced features among the columns of ``inputs``, or return None if there are none."""
        names = [name for name in fit.get_feature_names(fit.selection.forced) if name in inputs]
        if not names:
            return None
        # Imported here, so that predicting does not load torch.
        from ..evaluation.linear import LinearProblem
        from ..evaluation.ridge import tune_ridge

        X = inputs[names].to_numpy()
        model, scaler = LinearProblem(X, outcome, range(len(names))).fit(tune_ridge), Scaler.fit(X)
        coefficients = model.tuned_fit.coefficients.double().numpy() / scaler.scale
        intercepts = model.tuned_fit.intercepts.double().numpy() - coefficients @ scaler.center[:, None]
        risk_model = RiskModel.fit(outcome, model.predict(X))
        return cls(names, scaler.low, scaler.high, coefficients, intercepts, outcome.scaling, risk_model)

    def predict_outputs(self, inputs: pd.DataFrame, outcome: Outcome) -> FloatArray:
        """Return the outputs for the preprocessed ``inputs``, as ``outcome`` is scored on them."""
        clipped = inputs[self.names].to_numpy(np.float64).clip(self.lows, self.highs)
        output = self.coefficients @ clipped.T + self.intercepts
        predictions = outcome.compute_predictions(output[None], self.target_scaling)
        return compute_outputs(predictions, self.risk_model, outcome)


@dataclass(frozen=True)
class TrainingSummary:
    """All that a model knows of its training data. Nothing in it has an entry for each sample."""

    labels: LabelSummary
    distributions: FeatureDistributions
    moments: TrainingMoments
    covariances: FeatureCovariances
    outlier_detector: OutlierDetector
    forced_model: ForcedModel | None
    risk_model: RiskModel | None
    null_risk_model: RiskModel | None
    """The risk model of the null prediction. Both risk models are None unless the outcome is survival."""
