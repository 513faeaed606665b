"""Baseline hazard estimation: converts log hazard ratios to event probabilities."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..utils.disclosure import MIN_GROUP_SIZE, ceil_to_two_digits
from ..utils.typing import FloatArray

if TYPE_CHECKING:
    from .survival import SurvivalOutcome

MAX_LOG_HAZARD = 20.0
MAX_COMPETING_COEFFICIENT = 3.0


@dataclass(frozen=True)
class BaselineHazard:
    """Breslow estimator H(t) = Σ d / Σ exp(risk), over the event times up to t and their risk sets.

    Sites are pooled because a new sample may come from any site. All fields are arrays so that they can be
    serialized directly.

    Competing events have a separate Cox model whose only covariate is the risk score. Their hazard can
    therefore increase or decrease with the risk, which the calibration of the incidence depends on.
    """

    times: FloatArray
    cumulative: FloatArray
    competing_cumulative: FloatArray = field(default_factory=lambda: np.empty(0))
    """Cumulative baseline hazard of the competing events at ``times``. Empty without competing events."""
    competing_coefficient: FloatArray = field(default_factory=lambda: np.zeros(1))
    """Log hazard ratio of the competing events per unit of risk, of shape (1,)."""

    @classmethod
    def fit(cls, outcome: SurvivalOutcome, risks: FloatArray) -> Self:
        """Estimate the baseline hazard from ``risks``, a model's log hazard ratios on its training rows."""
        risks = np.asarray(risks, dtype=np.float64)
        times = np.unique(outcome.values[outcome.uncensored_mask])
        cumulative = _compute_breslow_hazard(outcome.values, outcome.events, risks, times)
        if outcome.competing is None or not outcome.competing.any():
            return cls(times, cumulative)
        coefficient = _fit_cox_coefficient(outcome.values, outcome.competing, risks)
        competing_cumulative = _compute_breslow_hazard(
            outcome.values, outcome.competing, coefficient * risks, times
        )
        return cls(times, cumulative, competing_cumulative, np.array([coefficient]))

    def coarsen(self, outcome: SurvivalOutcome) -> Self:
        """Return a hazard that does not disclose the event times of ``outcome``, on which it was fitted.

        It is exact at the horizon and after every ``MIN_GROUP_SIZE`` events, at their time rounded up to two
        significant digits. It is interpolated linearly to the other times that have two significant digits.
        """
        event_times = np.sort(outcome.values[outcome.uncensored_mask])
        group_ends = [*event_times[MIN_GROUP_SIZE - 1 : -MIN_GROUP_SIZE : MIN_GROUP_SIZE], event_times[-1]]
        knots = np.unique([0.0, *map(ceil_to_two_digits, group_ends), *outcome.horizons])
        logarithms: FloatArray = np.log10(knots[knots > 0])
        exponents = np.floor(logarithms).astype(int)
        # Each time is parsed from its digits, so that it equals the number that a user types.
        grid = [
            float(f"{digits}e{exponent - 1}")
            for exponent in range(exponents.min(initial=99) - 1, exponents.max(initial=-99) + 1)
            for digits in range(10, 100)
        ]
        times = np.union1d([time for time in grid if time < knots[-1]], knots)

        def interpolate(cumulative: FloatArray) -> FloatArray:
            at_knots = replace(self, cumulative=cumulative).evaluate(knots)
            return np.interp(times, knots, at_knots)

        competing = self.competing_cumulative
        return replace(
            self,
            times=times,
            cumulative=interpolate(self.cumulative),
            competing_cumulative=interpolate(competing) if len(competing) else competing,
        )

    def evaluate(self, times: ArrayLike) -> FloatArray:
        """Return the cumulative baseline hazard at ``times``."""
        return np.append(0.0, self.cumulative)[self.times.searchsorted(times, "right")]

    def predict_survival(self, risks: FloatArray, times: ArrayLike) -> FloatArray:
        """Return the probability of no event by each time, of shape (rows, times).

        This is exp(-H(t) exp(risk)), or one minus the cumulative incidence with competing events. It is
        constant after the last training event.
        """
        if not len(self.competing_cumulative):
            return np.exp(-np.outer(_compute_hazard_ratios(risks), self.evaluate(times)))
        return 1 - self._compute_incidence(risks)[:, self.times.searchsorted(times, "right")]

    def _compute_incidence(self, risks: FloatArray) -> FloatArray:
        """Return the Aalen-Johansen cumulative incidence at time 0 and at ``times``."""
        event_hazard = np.outer(_compute_hazard_ratios(risks), np.diff(self.cumulative, prepend=0))
        competing_ratios = _compute_hazard_ratios(self.competing_coefficient * np.asarray(risks))
        total_hazard = event_hazard + np.outer(
            competing_ratios, np.diff(self.competing_cumulative, prepend=0)
        )
        survival_decrements = -np.diff(np.exp(-total_hazard.cumsum(axis=1)), prepend=1)
        event_fractions = np.divide(
            event_hazard, total_hazard, out=np.zeros_like(event_hazard), where=total_hazard > 0
        )
        return np.pad((survival_decrements * event_fractions).cumsum(axis=1), ((0, 0), (1, 0)))


def _compute_hazard_ratios(risks: FloatArray) -> FloatArray:
    return np.exp(np.clip(np.asarray(risks, dtype=np.float64), -MAX_LOG_HAZARD, MAX_LOG_HAZARD))


def _sum_risk_sets(follow_up: FloatArray, risks: FloatArray, times: FloatArray) -> FloatArray:
    """Return the sum of the hazard ratios of the rows at risk at each of ``times``."""
    order = np.argsort(follow_up)
    sums = _compute_hazard_ratios(risks)[order][::-1].cumsum()[::-1]
    return sums[follow_up[order].searchsorted(times)]


def _compute_breslow_hazard(
    follow_up: FloatArray, events: NDArray[np.bool_], risks: FloatArray, times: FloatArray
) -> FloatArray:
    counts = np.bincount(times.searchsorted(follow_up[events]), minlength=len(times))
    return np.cumsum(counts / _sum_risk_sets(follow_up, risks, times))


def _fit_cox_coefficient(follow_up: FloatArray, events: NDArray[np.bool_], covariate: FloatArray) -> float:
    """Fit a univariate Cox model. A standard normal prior keeps the estimate finite with few events."""
    # Deferred because scipy.optimize is slow to import.
    from scipy.optimize import minimize_scalar

    def compute_loss(coefficient: float) -> float:
        at_risk = _sum_risk_sets(follow_up, coefficient * covariate, follow_up[events])
        return float(
            np.log(at_risk / _compute_hazard_ratios(coefficient * covariate[events])).sum()
            + coefficient**2 / 2
        )

    return float(
        minimize_scalar(compute_loss, bounds=(-MAX_COMPETING_COEFFICIENT, MAX_COMPETING_COEFFICIENT)).x
    )
