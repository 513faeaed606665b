"""Kaplan-Meier and Aalen-Johansen estimators of survival and cumulative incidence."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

Z_95 = 1.959964


@dataclass(frozen=True)
class KaplanMeier:
    """Estimator S(t) = Π (1 - d / n) over the event times up to t, with d events among n at risk."""

    times: NDArray[np.float64]
    n_events: NDArray[np.int64]
    n_at_risk: NDArray[np.int64]

    @classmethod
    def fit(cls, times: NDArray[np.float64], events: NDArray[np.bool_], *, reverse: bool = False) -> Self:
        """Fit the survival curve, or the censoring curve if ``reverse``. At ties, events come first."""
        event_times, counts = np.unique(times[events != reverse], return_counts=True)
        at_risk = len(times) - np.sort(times).searchsorted(event_times, "right" if reverse else "left")
        return cls(event_times, counts, at_risk + counts * reverse)

    def predict_survival(self, times: ArrayLike, *, left_limit: bool = False) -> NDArray[np.float64]:
        curve = np.append(1.0, np.cumprod(1 - self.n_events / self.n_at_risk))
        return curve[self.times.searchsorted(times, "left" if left_limit else "right")]

    def compute_confidence_interval(self, time: float) -> tuple[float, float] | tuple[None, None]:
        """Return the 95% log(-log) interval with Greenwood's variance. Undefined at a survival of 0 or 1."""
        survival, is_past = float(self.predict_survival(time)), self.times <= time
        if not 0 < survival < 1:
            return None, None
        events, at_risk = self.n_events[is_past], self.n_at_risk[is_past]
        standard_error = np.sqrt((events / (at_risk * (at_risk - events))).sum()) / -np.log(survival)
        return float(survival ** np.exp(Z_95 * standard_error)), float(
            survival ** np.exp(-Z_95 * standard_error)
        )


@dataclass(frozen=True)
class AalenJohansen:
    """Cumulative incidence F(t) = Σ S(u-) d / n of an event in the presence of competing events.

    S is the all-cause survival and d counts the event of interest. For consistency with ``KaplanMeier``, the
    methods return 1 - F.
    """

    all_cause_survival: KaplanMeier
    n_events: NDArray[np.int64]

    @classmethod
    def fit(cls, times: NDArray[np.float64], events: NDArray[np.bool_], competing: NDArray[np.bool_]) -> Self:
        all_cause = KaplanMeier.fit(times, events | competing)
        time_indices = all_cause.times.searchsorted(times[events])
        return cls(all_cause, np.bincount(time_indices, minlength=len(all_cause.times)))

    @property
    def times(self) -> NDArray[np.float64]:
        return self.all_cause_survival.times

    def predict_survival(self, times: ArrayLike) -> NDArray[np.float64]:
        incidence = np.append(0.0, self._compute_incidence_increments().cumsum())
        return 1 - incidence[self.times.searchsorted(times, "right")]

    def compute_confidence_interval(self, time: float) -> tuple[float, float] | tuple[None, None]:
        """Return the 95% log(-log) interval by the delta method. Undefined at a probability of 0 or 1."""
        survival, is_past = float(self.predict_survival(time)), self.times <= time
        if not 1e-12 < survival < 1:
            return None, None
        events = self.n_events[is_past]
        all_events = self.all_cause_survival.n_events[is_past]
        at_risk = self.all_cause_survival.n_at_risk[is_past]
        prior_survival = self.all_cause_survival.predict_survival(self.times[is_past], left_limit=True)
        remaining_incidence = 1 - survival - self._compute_incidence_increments()[is_past].cumsum()
        variance_terms = (
            remaining_incidence**2 * all_events / (at_risk * np.maximum(at_risk - all_events, 1))
            + prior_survival**2 * events * (at_risk - events) / at_risk**3
            - 2 * remaining_incidence * prior_survival * events / at_risk**2
        )
        standard_error = np.sqrt(variance_terms.sum()) / (survival * -np.log(survival))
        return float(survival ** np.exp(Z_95 * standard_error)), float(
            survival ** np.exp(-Z_95 * standard_error)
        )

    def _compute_incidence_increments(self) -> NDArray[np.float64]:
        return (
            self.all_cause_survival.predict_survival(self.times, left_limit=True)
            * self.n_events
            / self.all_cause_survival.n_at_risk
        )
