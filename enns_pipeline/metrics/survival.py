"""Metrics for survival outcomes, with inverse probability of censoring weights (IPCW)."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from ..outcomes.baseline_hazard import BaselineHazard
from ..outcomes.links import LOGIT
from ..outcomes.survival import SurvivalOutcome, floor_to_leading_digit
from ..utils.exceptions import EnnsError
from ..utils.typing import FloatArray, IntArray, Record
from .base import SMALL_SAMPLE_THRESHOLD, CalibrationData, Metric, Prediction, Scorer
from .ranking import compute_weighted_auc, count_competing_event_pairs, count_concordant_pairs
from .survival_curves import AalenJohansen, KaplanMeier

EVENTS_PER_GROUP = 15
MAX_CALIBRATION_GROUPS = 5
RISK_GROUPS = {2: ("Low risk", "High risk"), 3: ("Low risk", "Middle risk", "High risk")}


class SurvivalScorer(Scorer[SurvivalOutcome]):
    """Scorer whose output columns are the risk, its training quantile, and the survival at ``times``.

    With competing events, the risk refers to the cause-specific hazard, and "survival" is one minus the
    cumulative incidence.
    """

    metrics: ClassVar = {
        "c_index": Metric("Harrell's C", "share", is_pairwise=True),
        "c_index_pooled": Metric("Harrell's C across sites", "share", is_pairwise=True),
        "uno_c": Metric("Uno's C", "share", is_pairwise=True),
        "time_auc": Metric("Time-dependent AUC", "share", is_pairwise=True),
        "integrated_brier": Metric("Integrated Brier score", "error"),
    }
    primary_metrics = ("c_index", "integrated_brier")
    lead_metric = "c_index"
    headline_metrics = ("c_index", "integrated_brier")
    site_metrics: ClassVar = {"c_index_pooled": "c_index"}
    baseline_labels: ClassVar = {
        "lasso": "Cox lasso",
        "ridge": "Ridge Cox",
        "dnp": "Single DNP",
        "constant": "Average survival",
    }
    loss_name = "integrated Brier score"
    link = LOGIT

    def compute_event_rate(self) -> float:
        """Return the estimated probability of the event by the first horizon."""
        return 1 - float(self.fit_survival_curve().predict_survival(self.outcome.horizons[0]))

    @property
    def max_folds(self) -> int:
        return len(np.unique(self.outcome.unit_codes[self.outcome.events]))

    def check_splittable(self) -> None:
        if self.max_folds < 2:
            raise EnnsError(
                f"All events are in one {self.outcome.unit_name}, which cannot be both learned from and "
                "held out. Check which value marks an event."
            )
        super().check_splittable()

    def list_caveats(self) -> list[str]:
        if self.max_folds >= 2 * SMALL_SAMPLE_THRESHOLD:
            return []
        return [f"Scores are imprecise with only {self.outcome.events.sum()} events."]

    def list_fold_caveats(
        self, train_indices: IntArray, test_indices: IntArray, fold_label: str
    ) -> list[str]:
        note = (
            f"There is no event in {fold_label}: its samples count in the Brier score, but cannot be ranked."
        )
        return [] if self.outcome.events[test_indices].any() else [note]

    def predict_null(self, n_rows: int) -> FloatArray:
        return np.zeros(n_rows)

    def compute_outputs(
        self,
        predictions: FloatArray,
        train_outcome: SurvivalOutcome,
        predict_training: Callable[[], FloatArray],
    ) -> FloatArray:
        sorted_risks = np.sort(risks := predict_training())
        rank = (sorted_risks.searchsorted(predictions) + sorted_risks.searchsorted(predictions, "right")) / 2
        curves = BaselineHazard.fit(train_outcome, risks).predict_survival(predictions, self.outcome.times)
        return np.column_stack([predictions, rank / len(risks), curves])

    @property
    def output_names(self) -> list[str]:
        return ["risk", "risk_rank", *map(repr, self.outcome.times)]

    def restore_outputs(self, table: FloatArray, names: Sequence[str]) -> FloatArray:
        stored_times = [0.0, *map(float, names[2:])]
        curves = [np.interp(self.outcome.times, stored_times, [1.0, *curve]) for curve in table[:, 2:]]
        return np.hstack([table[:, :2], np.reshape(curves, (len(table), len(self.outcome.times)))])

    def build_prediction_columns(self, prediction: Prediction) -> dict[str, NDArray[Any]]:
        outputs = prediction.outputs
        columns = {"risk": outputs[:, 0]}
        for time in self.outcome.horizons:
            if self.outcome.competing is None:
                columns[f"survival_at_{time:.12g}"] = self._get_survival_at(time, outputs)
            else:
                columns[f"incidence_at_{time:.12g}"] = 1 - self._get_survival_at(time, outputs)
        return columns

    def compute_calibration_data(self, outputs: FloatArray) -> CalibrationData:
        """Use the event indicator at the first horizon, with censoring weights."""
        outcome = self.outcome
        horizon = outcome.horizons[0]
        has_event = outcome.events & (outcome.values <= horizon)
        risks = 1 - self._get_survival_at(horizon, outputs)
        return CalibrationData(
            has_event.astype(np.float64), risks, self._censoring_weights[:, outcome.times.index(horizon)]
        )

    def compute_linear_predictor(
        self, predictions: FloatArray, reference_predictions: FloatArray
    ) -> FloatArray:
        return predictions

    def compute_losses(self, outputs: FloatArray) -> FloatArray:
        """Return Graf's censoring-weighted Brier score of each row, integrated over ``times``."""
        outcome = self.outcome
        is_event_free = (outcome.values[:, None] > outcome.times) | outcome.competing_mask[:, None]
        return (is_event_free - outputs[:, 2:]) ** 2 * self._censoring_weights @ self._time_weights

    def compute_c_index(self, risk: FloatArray) -> float:
        """Return Harrell's C of a single model's ``risk`` over all rows."""
        n_rows = self.outcome.n_rows
        harrell, _ = self._compute_concordances(risk, [np.arange(n_rows)], np.ones((1, n_rows)))
        return float(harrell[0])

    def compute_scores(self, prediction: Prediction, weights: FloatArray) -> dict[str, FloatArray]:
        outcome = self.outcome
        rows_by_fold = prediction.rows_by_fold
        has_event, incidence, censoring_weights = self.compute_calibration_data(prediction.outputs)
        # The incidence can decrease with the risk if the competing hazard increases faster.
        risk = prediction.outputs[:, 0] if outcome.competing is None else incidence
        harrell, uno = self._compute_concordances(risk, rows_by_fold, weights)
        cases = has_event > 0
        controls = ~cases & (censoring_weights > 0)
        pairs = [(rows[cases[rows]], rows[controls[rows]]) for rows in rows_by_fold]
        scores = {
            "c_index": harrell,
            "uno_c": uno,
            "time_auc": compute_weighted_auc(risk, pairs, weights * censoring_weights),
            "integrated_brier": weights @ self.compute_losses(prediction.outputs),
        }
        if outcome.sites is not None:
            scores["c_index_pooled"] = self._compute_concordances(
                incidence, [np.arange(outcome.n_rows)], weights
            )[0]
        return scores

    def _compute_concordances(
        self, risk: FloatArray, rows_by_fold: list[IntArray], weights: FloatArray
    ) -> FloatArray:
        """Return Harrell's C and Uno's C.

        As in Wolbers's index, a row with a competing event is comparable with every later event.
        """
        outcome = self.outcome
        uniform_weights = np.ones(outcome.n_rows)
        is_scored = outcome.values <= outcome.times[-1]
        event_weights = np.stack([uniform_weights, self._event_weights**2 * is_scored])
        counts = count_concordant_pairs(
            risk, outcome.values, outcome.events, rows_by_fold, weights, event_weights
        )
        if outcome.competing is not None:
            for index, factors in enumerate((uniform_weights, self._event_weights * is_scored)):
                counts[:, index] += count_competing_event_pairs(
                    risk, outcome.values, outcome.events, outcome.competing, rows_by_fold, weights * factors
                )
        return counts[0] / counts[1]

    def fit_survival_curve(self) -> KaplanMeier | AalenJohansen:
        """Fit the marginal probability of not having had the event, as a function of time."""
        outcome = self.outcome
        if outcome.competing is None:
            return KaplanMeier.fit(outcome.values, outcome.events)
        return AalenJohansen.fit(outcome.values, outcome.events, outcome.competing)

    def compute_max_effective_size(self, metric: str, prediction: Prediction, unit_codes: IntArray) -> float:
        """Approximate the size as for an AUC whose cases are the events."""
        outcome = self.outcome
        end_time = outcome.horizons[0] if metric == "time_auc" else np.inf
        events = outcome.events & (outcome.values <= end_time)
        return min(len(np.unique(unit_codes)), 4 * len(np.unique(unit_codes[events])))

    def compute_diagnostics(self, prediction: Prediction) -> Record:
        """Return the survival curves of the risk groups and the calibration bins at the first horizon."""
        outcome = self.outcome
        outputs = prediction.outputs
        horizon = outcome.horizons[0]
        n_groups = int(np.clip(outcome.events.sum() // EVENTS_PER_GROUP, 2, MAX_CALIBRATION_GROUPS))
        names = RISK_GROUPS[min(n_groups, 3)]
        risk_group = np.minimum(outputs[:, 1] * len(names), len(names) - 1).astype(int)
        predicted = self._get_survival_at(horizon, outputs)
        bin_indices = np.quantile(predicted, np.arange(1, n_groups) / n_groups).searchsorted(predicted)
        at_risk_times = np.arange(
            0, outcome.values.max(), floor_to_leading_digit(outcome.values.max() / 4) or 1.0
        )
        return {
            **outcome.label_encoding,
            "at_risk_times": at_risk_times.tolist(),
            "risk_groups": [
                {
                    "name": names[group],
                    **self._take_rows(risk_group == group)._build_curve_record(at_risk_times),
                }
                for group in np.unique(risk_group)
            ],
            "calibration": [
                {
                    "predicted": float(predicted[bin_indices == bin_index].mean()),
                    **self._take_rows(bin_indices == bin_index)._build_horizon_record(),
                }
                for bin_index in np.unique(bin_indices)
                # The observed survival is undefined if all rows of a bin are censored before the horizon.
                if self._censoring_weights[bin_indices == bin_index, outcome.times.index(horizon)].any()
            ],
        }

    def _take_rows(self, rows: NDArray[np.bool_]) -> SurvivalScorer:
        return SurvivalScorer(self.outcome.take_rows(rows))

    def _build_curve_record(self, at_risk_times: FloatArray) -> Record:
        outcome = self.outcome
        curve = self.fit_survival_curve()
        times = np.append(curve.times, outcome.values.max())
        return {
            "n": outcome.n_rows,
            "events": int(outcome.events.sum()),
            "times": [0.0, *times.tolist()],
            "survival": [1.0, *curve.predict_survival(times).tolist()],
            "censored_times": np.sort(outcome.values[~outcome.uncensored_mask]).tolist(),
            "at_risk": (outcome.values >= at_risk_times[:, None]).sum(axis=1).tolist(),
        }

    def _build_horizon_record(self) -> Record:
        curve = self.fit_survival_curve()
        horizon = self.outcome.horizons[0]
        low, high = curve.compute_confidence_interval(horizon)
        return {
            "n": self.outcome.n_rows,
            "observed": float(curve.predict_survival(horizon)),
            "low": low,
            "high": high,
        }

    def _get_survival_at(self, time: float, outputs: FloatArray) -> FloatArray:
        return outputs[:, 2 + self.outcome.times.index(time)]

    @cached_property
    def _event_weights(self) -> FloatArray:
        """Inverse probability of being uncensored at each row's event of any type. Zero if censored."""
        outcome = self.outcome
        censoring = KaplanMeier.fit(outcome.values, outcome.uncensored_mask, reverse=True)
        return outcome.uncensored_mask / censoring.predict_survival(outcome.values, left_limit=True)

    @cached_property
    def _censoring_weights(self) -> FloatArray:
        """Inverse probability that a row's status is observed, as (rows, times). Zero if it is not."""
        outcome = self.outcome
        uncensored_probability = KaplanMeier.fit(
            outcome.values, outcome.uncensored_mask, reverse=True
        ).predict_survival(outcome.times)
        is_at_risk = outcome.values[:, None] > outcome.times
        return np.where(
            is_at_risk, 1 / np.maximum(uncensored_probability, 1e-12), self._event_weights[:, None]
        )

    @cached_property
    def _time_weights(self) -> FloatArray:
        """Trapezoidal integration weights over ``times``, normalized to sum to 1."""
        steps = np.diff(self.outcome.times)
        return np.convolve(steps, [0.5, 0.5]) / steps.sum() if len(steps) else np.ones(1)
