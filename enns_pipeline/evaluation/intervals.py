"""95% confidence intervals for scores and for paired differences between models."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..metrics import METRICS, Prediction, build_scorer
from ..outcomes import Outcome
from ..utils.typing import FloatArray

type Interval = dict[str, float | None]
"""Has the keys ``value``, ``low`` and ``high``, each None if undefined."""

UNDEFINED_INTERVAL: Interval = {"value": None, "low": None, "high": None}
N_DRAWS = 1000
SPREAD_TOLERANCE = 1e-9


def compute_variance_inflation(n_folds: int) -> float:
    """Return Nadeau and Bengio's variance factor, which accounts for the folds' shared training rows."""
    return 1 + n_folds / (n_folds - 1)


def compute_fold_disagreement(candidate: Prediction, baseline: Prediction) -> float:
    """Return the between-fold fraction of the variance of the difference between two models, in [0, 1].

    It is 1 without probe outputs, and against the null model, where the gain is the score itself.
    """
    if candidate.probe_outputs is None or baseline.probe_outputs is None or baseline.is_null_model:
        return 1.0
    differences = candidate.probe_outputs - baseline.probe_outputs
    differences = differences - differences.mean(axis=1, keepdims=True)
    total_variance = differences.var(axis=1).mean()
    return min(float(differences.var(axis=0, ddof=1).mean() / total_variance), 1.0) if total_variance else 1.0


def compute_weighted_scores(
    outcome: Outcome, prediction: Prediction, weights: FloatArray
) -> dict[str, FloatArray]:
    """Return each metric for each row of ``weights``, with NaN and no warning where it is undefined."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return build_scorer(outcome).compute_scores(prediction, weights)


@dataclass(frozen=True)
class _Estimate:
    value: float
    low: float
    high: float
    draws: FloatArray


class BootstrapScorer:
    """Bayesian bootstrap intervals for predictions of one set of rows.

    All predictions use the same draws, so comparisons are paired. Pass ``n_folds`` for cross-validated
    predictions. A sequence of predictions is treated as cross-validation repeats, which are averaged within
    each draw because they reuse the same rows.
    """

    def __init__(self, outcome: Outcome, seed: int = 0, n_folds: int | None = None) -> None:
        self._outcome, n_units = outcome, outcome.n_units
        self._seed, self._n_folds = seed, n_folds
        self._estimate_cache: dict[tuple[Prediction, ...], dict[str, _Estimate]] = {}
        # Unlike resampling, reweighting the units never drops a rare class.
        draws = np.random.default_rng(seed).exponential(size=(N_DRAWS, n_units))
        weights = np.vstack([np.ones(n_units), draws])[:, outcome.unit_codes]
        self._weights = weights / weights.sum(axis=1, keepdims=True)
        self.variance_inflation = 1.0 if n_folds is None else compute_variance_inflation(n_folds)
        self._bias_correction = (n_units + 1) / max(n_units - 1, 1)
        self._t_quantile = float(special.stdtrit(n_units - 1, 0.975))

    @property
    def method_description(self) -> str:
        """Description of the interval method for reports."""
        outcome = self._outcome
        has_proportions = any(metric.kind == "share" for metric in build_scorer(outcome).metrics.values())
        interval_types = (
            "Wilson intervals for proportions, log-scale t intervals for errors"
            if has_proportions
            else "t intervals on the log scale"
        )
        text = (
            f"95% intervals come from {N_DRAWS:,} Bayesian bootstrap draws over the "
            f"{outcome.n_units:,} {outcome.unit_name}s ({interval_types})."
        )
        if self.variance_inflation == 1:
            return f"{text} They describe this fitted model on samples like these."
        return (
            f"{text} Because the folds share training samples, the variance is multiplied by "
            f"{self.variance_inflation:.2f} (Nadeau and Bengio's factor). This only approximates how much "
            "training on other samples would change the score, and does not cover other populations or "
            "instruments. A paired gain over another model is widened only as far as the folds disagree "
            "on it."
        )

    def copy_with_outcome(self, outcome: Outcome) -> BootstrapScorer:
        """Return a scorer for ``outcome`` with the same seed and fold count."""
        return BootstrapScorer(outcome, self._seed, self._n_folds)

    @property
    def has_enough_samples(self) -> bool:
        """Whether the sample is large enough for the interval of a perfect ranking to exclude chance."""
        return self._outcome.has_variation and bool(
            self.effective_sample_size > self._t_quantile**2 * self.variance_inflation
        )

    @property
    def effective_sample_size(self) -> float:
        """Number of independent trials behind a score. Groups and rare classes reduce it."""
        outcome = self._outcome
        labels = np.unique(outcome.labels, return_inverse=True)[1]
        has_constant_unit_labels = (
            len(np.unique(np.c_[outcome.unit_codes, labels], axis=0)) == outcome.n_units
        )
        unit_codes = outcome.unit_codes if has_constant_unit_labels else np.arange(outcome.n_rows)
        scorer = build_scorer(outcome)
        return scorer.compute_max_effective_size(
            scorer.lead_metric, scorer.build_null_prediction(outcome), unit_codes
        )

    def estimate_scores(self, prediction: Prediction | Sequence[Prediction]) -> dict[str, Interval]:
        """Return the value and the 95% interval of each metric."""
        return {
            name: _build_interval(estimate.value, estimate.low, estimate.high)
            for name, estimate in self._get_estimates(prediction).items()
        }

    def estimate_gains(
        self, candidate: Prediction | Sequence[Prediction], baseline: Prediction | Sequence[Prediction]
    ) -> dict[str, Interval]:
        """Return the paired gain of ``candidate`` over ``baseline``. Positive is better for every metric.

        If all folds learn the same difference, the gain has the variance of an ordinary paired sample. If
        each learns an independent one, Nadeau and Bengio's factor applies. ``compute_fold_disagreement``
        interpolates between the two.
        """
        candidate_estimates = self._get_estimates(candidate)
        baseline_estimates = self._get_estimates(baseline)
        # The null model may be a single prediction, regardless of the number of repeats in `candidate`.
        disagreement = np.mean(
            list(map(compute_fold_disagreement, _to_repeats(candidate), _to_repeats(baseline), strict=False))
        )
        variance_inflation = 1 + (self.variance_inflation - 1) * float(disagreement)
        is_null_baseline = _to_repeats(baseline)[0].is_null_model
        gains = {}
        for name, metric in METRICS.items():
            if name not in candidate_estimates:
                continue
            first, second = (
                (candidate_estimates[name], baseline_estimates[name])
                if metric.higher_is_better
                else (baseline_estimates[name], candidate_estimates[name])
            )
            both_vary = min(first.draws.std(), second.draws.std()) > SPREAD_TOLERANCE
            if metric.kind == "share" and (is_null_baseline or not (metric.is_pairwise and both_vary)):
                gains[name] = _compute_newcombe_interval(first, second)
            else:
                gains[name] = self._compute_symmetric_interval(
                    first.value - second.value, first.draws - second.draws, variance_inflation
                )
        return gains

    def estimate_mean(self, values: FloatArray) -> Interval:
        """Return the mean of the per-row ``values`` with its 95% interval."""
        draws = self._weights @ values
        return self._compute_symmetric_interval(draws[0], draws[1:], self.variance_inflation)

    def _get_estimates(self, prediction: Prediction | Sequence[Prediction]) -> dict[str, _Estimate]:
        repeats = _to_repeats(prediction)
        if repeats not in self._estimate_cache:
            scores = [compute_weighted_scores(self._outcome, repeat, self._weights) for repeat in repeats]
            self._estimate_cache[repeats] = {
                name: self._estimate_metric(
                    name, np.mean([repeat_scores[name] for repeat_scores in scores], axis=0), repeats[0]
                )
                for name in scores[0]
            }
        return self._estimate_cache[repeats]

    def _estimate_metric(self, name: str, scores: FloatArray, prediction: Prediction) -> _Estimate:
        value, draws = float(scores[0]), scores[1:]
        if np.isnan(value) or np.isnan(self._t_quantile):
            low, high = np.nan, np.nan
        elif METRICS[name].kind == "share":
            low, high = self._compute_wilson_bounds(name, float(np.clip(value, 0, 1)), draws, prediction)
        elif METRICS[name].kind == "error":
            low, high = self._compute_log_scale_bounds(value, draws)
        else:
            high, low = (1 - bound for bound in self._compute_log_scale_bounds(1 - value, 1 - draws))
        return _Estimate(value, low, high, draws)

    def _compute_half_width(self, draws: FloatArray, variance_inflation: float) -> float:
        return self._t_quantile * float(np.sqrt(draws.var() * self._bias_correction * variance_inflation))

    def _compute_log_scale_bounds(self, value: float, draws: FloatArray) -> tuple[float, float]:
        factor = (
            np.exp(self._compute_half_width(np.log(draws), self.variance_inflation))
            if value > 0 and draws.min() > 0
            else 1.0
        )
        return value / factor, value * factor

    def _compute_wilson_bounds(
        self, name: str, proportion: float, draws: FloatArray, prediction: Prediction
    ) -> tuple[float, float]:
        """Return Wilson bounds at the sample size that the ``draws`` imply (Korn and Graubard)."""
        outcome = self._outcome
        scorer = build_scorer(outcome)
        if min(proportion, 1 - proportion) < SPREAD_TOLERANCE:
            # A score of 0 or 1 has no bootstrap variance, but still has sampling uncertainty.
            sample_size = scorer.compute_max_effective_size(name, prediction, outcome.unit_codes)
        elif draws.std() > SPREAD_TOLERANCE:
            implied_size = proportion * (1 - proportion) / (draws.var() * self._bias_correction)
            sample_size = min(
                implied_size, scorer.compute_max_effective_size(name, prediction, np.arange(outcome.n_rows))
            )
        else:
            return proportion, proportion
        shrinkage = self._t_quantile**2 * self.variance_inflation / sample_size
        center = (proportion + shrinkage / 2) / (1 + shrinkage)
        half_width = np.sqrt(shrinkage * proportion * (1 - proportion) + shrinkage**2 / 4) / (1 + shrinkage)
        return center - half_width, center + half_width

    def _compute_symmetric_interval(
        self, value: float, draws: FloatArray, variance_inflation: float
    ) -> Interval:
        half_width = self._compute_half_width(draws, variance_inflation)
        return _build_interval(value, value - half_width, value + half_width)


def _to_repeats(prediction: Prediction | Sequence[Prediction]) -> tuple[Prediction, ...]:
    return (prediction,) if isinstance(prediction, Prediction) else tuple(prediction)


def _compute_newcombe_interval(first: _Estimate, second: _Estimate) -> Interval:
    """Return Newcombe's interval for a paired difference, from both intervals and their correlation."""
    both_vary = min(first.draws.std(), second.draws.std()) > SPREAD_TOLERANCE
    correlation = np.corrcoef(first.draws, second.draws)[0, 1] if both_vary else 0.0

    def combine_widths(first_width: float, second_width: float) -> float:
        return float(
            np.sqrt(
                np.maximum(first_width**2 + second_width**2 - 2 * correlation * first_width * second_width, 0)
            )
        )

    difference = first.value - second.value
    lower_width = combine_widths(first.value - first.low, second.high - second.value)
    upper_width = combine_widths(first.high - first.value, second.value - second.low)
    return _build_interval(difference, difference - lower_width, difference + upper_width)


def _build_interval(value: float, low: float, high: float) -> Interval:
    # Rounding prevents floating-point error from deciding whether an interval excludes zero.
    scale = max((abs(x) for x in (value, low, high) if np.isfinite(x)), default=0.0)
    digits = 12 - int(np.log10(scale)) if scale > 1e-14 else 12
    fields = {"value": value, "low": low, "high": high}
    return {key: round(float(x), digits) + 0.0 if np.isfinite(x) else None for key, x in fields.items()}


def is_above(interval: Interval, threshold: float = 0.0) -> bool:
    """Return whether ``interval`` is defined and lies entirely above ``threshold``."""
    return interval["low"] is not None and interval["low"] > threshold


def is_below(interval: Interval, threshold: float = 0.0) -> bool:
    """Return whether ``interval`` is defined and lies entirely below ``threshold``."""
    return interval["high"] is not None and interval["high"] < threshold
