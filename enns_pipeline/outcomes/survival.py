"""Right-censored survival outcomes with the Cox partial likelihood (Breslow's method for ties)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..utils.exceptions import EnnsError
from ..utils.typing import FloatArray, IntArray, Record
from .base import Loss, Outcome, check_numeric_labels
from .baseline_hazard import MAX_LOG_HAZARD, BaselineHazard
from .contrasts import Contrast
from .hazard_ratios import HazardContrast

if TYPE_CHECKING:
    from torch import Tensor

MIN_EVENTS = 2
COMPETING_EVENT_CODE = 2
"""Event code of a competing event. The event of interest is 1 and censoring is 0."""
# Scoring stops at this quantile of the follow-up. Beyond it, a few samples get very large censoring weights.
MAX_FOLLOW_UP_QUANTILE = 0.8
N_SCORED_TIMES = 20
LABEL_FORMAT_HINT = (
    "Give a structured array of event and time, as scikit-survival does, "
    "or a DataFrame with the columns 'event' and 'time'."
)


class _RiskSets(NamedTuple):
    """Rows of one site sorted by ascending time, with the first and last index of each row's ties."""

    rows: IntArray
    first_tie: IntArray
    last_tie: IntArray


@dataclass(frozen=True, eq=False)
class CoxLoss(Loss):
    """Per-row profile likelihood H(t)·exp(f) - d·(f - log R(t)).

    The profiled target has three rows: the event indicator d, the cumulative baseline hazard H, and the log
    of R, the sum of the hazard ratios in the risk set. H and R are estimated on the training rows, so the
    loss is defined for held-out rows too. The derivative is the negative martingale residual.
    """

    events: NDArray[np.bool_]
    risk_sets: list[_RiskSets]

    n_newton_steps = 12
    max_step = 3.0
    is_profiled = True

    def compute_value(self, output: Tensor, target: Tensor) -> Tensor:
        event, _, log_at_risk = target.split(1, dim=-2)
        # Clamp as in the risk sets; otherwise the loss is unbounded below.
        clamped_output = output.clamp_max(MAX_LOG_HAZARD)
        return (self._compute_expected_events(output, target) - event * (clamped_output - log_at_risk)).sum(
            -2
        )

    def compute_derivative(self, output: Tensor, target: Tensor) -> Tensor:
        return self._compute_expected_events(output, target) - target[..., :1, :]

    def compute_curvature(self, output: Tensor, target: Tensor) -> Tensor:
        return self._compute_expected_events(output, target).clamp_min(1e-3)

    def compute_null_output(self, mean_target: Tensor) -> Tensor:
        return mean_target.new_zeros(mean_target.shape)

    def profile_target(self, output: Tensor, target: Tensor, row_weights: Tensor) -> Tensor:
        # Computed on the host because cumulative sums are not deterministic on CUDA.
        weights = row_weights.cpu().numpy().astype(np.float64)
        ratios = np.exp(output.detach()[..., 0, :].clamp_max(MAX_LOG_HAZARD).cpu().numpy()) * weights
        profiled = np.empty((*ratios.shape[:-1], 3, len(self.events)))
        profiled[..., 0, :] = self.events
        for rows, first_tie, last_tie in self.risk_sets:
            at_risk = ratios[..., rows[::-1]].cumsum(-1)[..., ::-1][..., first_tie]
            # A held-out row with a later time than all training rows uses the last non-empty risk set.
            last_at_risk = np.where(at_risk > 0, at_risk, np.inf).min(-1, keepdims=True)
            at_risk = np.maximum(at_risk, np.where(np.isfinite(last_at_risk), last_at_risk, 1.0))
            increments = (weights * self.events)[..., rows] / at_risk
            profiled[..., 1, rows] = increments.cumsum(-1)[..., last_tie]
            profiled[..., 2, rows] = np.log(at_risk)
        return output.new_tensor(profiled)

    def _compute_expected_events(self, output: Tensor, target: Tensor) -> Tensor:
        return target[..., 1:2, :] * output.clamp_max(MAX_LOG_HAZARD).exp()


@dataclass(frozen=True, eq=False, kw_only=True)
class SurvivalOutcome(Outcome):
    """Time-to-event labels. ``values`` are the follow-up times. The baseline hazard is per site."""

    task = "survival"
    prediction_noun = "survival"

    events: NDArray[np.bool_]
    competing: NDArray[np.bool_] | None = None
    """Mask of the rows whose follow-up ended in a competing event, which precludes the event of interest."""
    times: tuple[float, ...] = ()
    """Time grid on which survival is scored. A row subset retains it."""
    horizons: tuple[float, ...] = ()
    """Subset of ``times`` at which survival is reported. The AUC and the calibration use the first."""
    max_time: float | None = None
    """Upper bound of a stored model's training follow-up. None means the longest of ``values``."""

    def permute_labels(self, rows: IntArray) -> Self:
        competing = None if self.competing is None else self.competing[rows]
        return replace(self, values=self.values[rows], events=self.events[rows], competing=competing)

    @staticmethod
    def extract_fields(y: Any) -> tuple[Any, Any] | None:
        """Return the events and times in ``y``, or None if ``y`` is not in a survival format."""
        names = getattr(getattr(y, "dtype", None), "names", None)
        names = list(getattr(y, "columns", ()) if names is None else names)
        if {"event", "time"} <= set(names):
            return y["event"], y["time"]
        return (y[names[0]], y[names[1]]) if isinstance(y, np.ndarray) and len(names) == 2 else None

    @classmethod
    def from_labels(cls, y: Any) -> Self:
        if (fields := cls.extract_fields(y)) is None:
            raise EnnsError(f"y contains no events and times. {LABEL_FORMAT_HINT}")
        events = np.asarray(fields[0])
        times = check_numeric_labels(fields[1], "Survival")
        if not all(event in (0, 1) for event in set(events.tolist())):
            raise EnnsError(
                f"An event must be True or 1, and a censored time False or 0. {LABEL_FORMAT_HINT}"
            )
        if times.min() < 0:
            raise EnnsError(f"A time cannot be negative, but y contains {times.min():g}. Correct or drop it.")
        if events.sum() < MIN_EVENTS:
            raise EnnsError(
                f"y has {int(events.sum())} event(s), too few to learn from. Check that True or 1 marks an "
                "event, and not a censored time."
            )
        return cls.from_observed(times, events, {})

    @property
    def labels(self) -> NDArray[Any]:
        fields = [("event", np.bool_), ("time", np.float64)]
        return np.rec.fromarrays([self.events, self.values], dtype=fields).view(np.ndarray)

    @property
    def uncensored_mask(self) -> NDArray[np.bool_]:
        """Mask of the rows with the event of interest or a competing event."""
        return self.events | self.competing_mask

    @property
    def has_variation(self) -> bool:
        return bool(self.events.any() and (np.ptp(self.values) or not self.events.all()))

    @property
    def strata(self) -> IntArray:
        return self.events.astype(np.int64)

    def count_labels(self) -> dict[str, int]:
        return {"events": int(self.events.sum())}

    @property
    def trend(self) -> FloatArray:
        """Martingale residuals of the null model, which are high for early events."""
        return self.events - BaselineHazard.fit(self, np.zeros(self.n_rows)).evaluate(self.values)

    def build_contrast(self) -> Contrast:
        return HazardContrast.from_survival(self.values, self.events, self.site_codes)

    @property
    def label_encoding(self) -> Record:
        competing = {} if self.competing is None else {"competing": True}
        return {"horizon": self.horizons[0], "last_time": self.times[-1], **competing}

    @classmethod
    def from_observed(
        cls, observed: ArrayLike, events: ArrayLike | None, label_encoding: Mapping[str, Any]
    ) -> Self:
        """Build an outcome for scoring. A horizon at or beyond the longest follow-up is re-derived.

        Without rows, the times are those of ``label_encoding``.
        """
        if events is None:
            raise EnnsError("Survival requires an event indicator. Name that column with --event.")
        values = np.asarray(observed, dtype=np.float64)
        last_time, horizon = label_encoding.get("last_time", np.inf), label_encoding.get("horizon")
        if len(values):
            penultimate_time = values[values < values.max()].max(initial=0)
            last_time = min(np.quantile(values, MAX_FOLLOW_UP_QUANTILE), penultimate_time, last_time)
            if horizon is None or horizon >= values.max():
                horizon = floor_to_leading_digit(min(np.median(values), last_time) or last_time)
        assert horizon is not None
        times = np.union1d(np.linspace(0, max(last_time, horizon), N_SCORED_TIMES + 1)[1:], horizon)
        codes = np.asarray(events).astype(np.int64)
        return cls(
            values=values,
            events=codes == 1,
            competing=codes == COMPETING_EVENT_CODE
            if label_encoding.get("competing") or COMPETING_EVENT_CODE in codes
            else None,
            times=tuple(times.tolist()),
            horizons=(float(horizon),),
            max_time=label_encoding.get("max_time"),
        )

    def to_observed_columns(self) -> dict[str, list[Any]]:
        return {
            "observed": self.values.tolist(),
            "event": (self.events + COMPETING_EVENT_CODE * self.competing_mask).tolist(),
        }

    @property
    def loss(self) -> Loss:
        return CoxLoss(self.events, self._risk_sets)

    @property
    def target(self) -> NDArray[np.bool_]:
        return self.events[None]

    @classmethod
    def compute_predictions(cls, output: FloatArray, scaling: tuple[float, float]) -> FloatArray:
        """Return the log hazard ratio of each row. Higher values mean earlier events."""
        return output.mean(0)[0]

    def configure_scoring(self, class_threshold: float, horizon: float | None) -> Self:
        if horizon is not None and horizon >= self.values.max():
            raise EnnsError(
                f"--horizon is {horizon:g}, but no sample was followed beyond {self.values.max():g}. "
                "Give an earlier time, in the unit of the target."
            )
        configured = self.from_observed(self.values, self.events, {"horizon": horizon})
        return replace(self, times=configured.times, horizons=configured.horizons)

    def replace_report_times(self, times: Sequence[float]) -> Self:
        max_time = self.values.max() if self.max_time is None else self.max_time
        if invalid_times := [time for time in times if not 0 <= time <= max_time]:
            raise EnnsError(
                f"--times holds {invalid_times[0]:g}, but the model knows survival only from 0 to "
                f"{max_time:g}, its longest follow-up. Give times in the unit of its target."
            )
        return replace(self, times=tuple(times), horizons=tuple(times))

    @property
    def competing_mask(self) -> NDArray[np.bool_]:
        return np.zeros(self.n_rows, dtype=bool) if self.competing is None else self.competing

    @cached_property
    def _risk_sets(self) -> list[_RiskSets]:
        risk_sets = []
        for site in np.unique(self.site_codes):
            rows = np.flatnonzero(self.site_codes == site)
            rows = rows[np.argsort(self.values[rows], kind="stable")]
            times = self.values[rows]
            risk_sets.append(
                _RiskSets(rows, times.searchsorted(times), times.searchsorted(times, "right") - 1)
            )
        return risk_sets


def floor_to_leading_digit(time: float) -> float:
    """Round ``time`` down to one significant digit."""
    mantissa, exponent = f"{time:e}".split("e")
    return float(f"{mantissa[0]}e{exponent}")
