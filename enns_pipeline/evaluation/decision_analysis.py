"""Decision support from held-out predictions, of cross-validation folds or of an external cohort.

This covers decision curves, predictive values at a given prevalence, and the sample size of a validation
study.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from ..fitting.result import FitResult
from ..metrics import METRICS, Prediction, build_scorer
from ..metrics.survival_curves import Z_95
from ..outcomes import Outcome
from ..utils.typing import FloatArray, Record
from .calibration import compute_calibration
from .intervals import UNDEFINED_INTERVAL, BootstrapScorer, Interval
from .subgroups import Subgroups, score_subgroups

RISK_THRESHOLDS = np.arange(1, 100) / 100
INTERVAL_WIDTHS = (0.2, 0.1, 0.05)
# Assumed scores are clipped to these ranges: lower ones are not worth validating, and higher ones are too
# uncertain to plan on.
RANKING_SCORE_RANGE = (0.7, 0.9)
EXPLAINED_SCORE_RANGE = (0.2, 0.8)


def run_decision_analysis(
    outcome: Outcome,
    models: Mapping[str, Sequence[Prediction]],
    scorer: BootstrapScorer,
    subgroups: Subgroups,
    prevalence: float | None,
) -> Record:
    """Return calibration, decision curve, predictive values, subgroup scores and validation size.

    ``models`` holds the repeats of ``"enns"``, and of ``"forced"`` if there are forced features.
    """
    task_scorer = build_scorer(outcome)
    enns_predictions, lead_metric = models["enns"], task_scorer.lead_metric
    scores = scorer.estimate_scores(enns_predictions)
    metric = task_scorer.select_reported_metric(scores)
    return {
        "calibration": compute_calibration(outcome, enns_predictions, scorer),
        "decision_curve": compute_decision_curve(outcome, models),
        "predictive_values": None if prevalence is None else compute_predictive_values(scores, prevalence),
        "subgroups": score_subgroups(outcome, enns_predictions, scorer, metric, subgroups),
        "validation_size": estimate_validation_size(
            outcome, lead_metric, scores[task_scorer.prefer_within_site_metrics([lead_metric])[0]]["value"]
        ),
    }


def build_empty_decision_analysis(outcome: Outcome) -> Record:
    """Return the record of ``run_decision_analysis`` for a cohort that is too small to evaluate."""
    return {
        "calibration": {"slope": UNDEFINED_INTERVAL, "intercept": UNDEFINED_INTERVAL},
        "decision_curve": None,
        "predictive_values": None,
        "subgroups": [],
        "validation_size": estimate_validation_size(outcome, build_scorer(outcome).lead_metric, None),
    }


def build_threshold_record(fit: FitResult, outcome: Outcome) -> Record | None:
    """Return the learned threshold on the probability of the positive class, or None if there is none."""
    if fit.learned_threshold is None or fit.settings.threshold_target is None:
        return None
    goal, level = fit.settings.threshold_target
    is_positive_last = outcome.label_encoding["positive_class"] == outcome.class_names[-1]
    return {
        "goal": goal,
        "level": level,
        "value": fit.learned_threshold if is_positive_last else 1 - fit.learned_threshold,
    }


def compute_decision_curve(outcome: Outcome, models: Mapping[str, Sequence[Prediction]]) -> Record | None:
    """Return the net benefit (Vickers and Elkin) of each model and of treating all, by risk threshold.

    Treating none has a net benefit of 0. Repeats are averaged. Returns None if the outcome is not a binary
    event.
    """
    scorer = build_scorer(outcome)
    event_rate = scorer.compute_event_rate()
    if event_rate is None or not 0 < event_rate < 1:
        return None
    curves = {
        name: np.mean(
            [
                _compute_model_net_benefit(
                    outcome, scorer.compute_calibration_data(prediction.outputs).predicted
                )
                for prediction in repeats
            ],
            axis=0,
        )
        for name, repeats in models.items()
    }
    curves["treat_all"] = _compute_net_benefit(1.0, event_rate)
    return {
        "thresholds": RISK_THRESHOLDS.tolist(),
        **{name: curve.tolist() for name, curve in curves.items()},
    }


def compute_predictive_values(scores: Mapping[str, Interval], prevalence: float) -> Record:
    """Return the PPV and NPV at ``prevalence`` from the sensitivity and specificity, by Bayes' rule."""
    sensitivity, specificity = scores["sensitivity"], scores["specificity"]
    return {
        "prevalence": prevalence,
        "ppv": _compute_predictive_value(sensitivity, specificity, prevalence),
        "npv": _compute_predictive_value(specificity, sensitivity, 1 - prevalence),
    }


def estimate_validation_size(outcome: Outcome, metric: str, score: float | None) -> Record:
    """Estimate the independent samples needed for a 95% interval of each of ``INTERVAL_WIDTHS``.

    The estimate assumes the clipped ``score`` and the case fraction of ``outcome``.
    """
    is_ranking_metric = METRICS[metric].kind == "share"
    min_score, max_score = RANKING_SCORE_RANGE if is_ranking_metric else EXPLAINED_SCORE_RANGE
    assumed_score = round(float(np.clip(score or min_score, min_score, max_score)), 2)
    case_fraction = _compute_case_fraction(outcome) if is_ranking_metric else None
    variance = (
        4 * assumed_score * (1 - assumed_score) ** 2
        if case_fraction is None
        else _compute_hanley_mcneil_variance(assumed_score, case_fraction)
    )
    return {
        "metric": metric,
        "assumed": assumed_score,
        "share_of_cases": case_fraction,
        "formula": "Wishart" if case_fraction is None else "Hanley and McNeil",
        "sizes": [
            {"width": width, "n": _round_up_sample_size(variance * (2 * Z_95 / width) ** 2)}
            for width in INTERVAL_WIDTHS
        ],
    }


def _compute_model_net_benefit(outcome: Outcome, risks: FloatArray) -> FloatArray:
    treated = risks >= RISK_THRESHOLDS[:, None]
    event_rates = [
        build_scorer(outcome.take_rows(rows)).compute_event_rate() if rows.any() else 0.0 for rows in treated
    ]
    return _compute_net_benefit(treated.mean(axis=1), np.array(event_rates))


def _compute_net_benefit(treated_fraction: FloatArray | float, event_rate: FloatArray | float) -> FloatArray:
    """Return true positives minus false positives weighted by the threshold odds, per sample."""
    return treated_fraction * (event_rate - (1 - event_rate) * RISK_THRESHOLDS / (1 - RISK_THRESHOLDS))


def _compute_predictive_value(recall: Interval, other_recall: Interval, prevalence: float) -> Interval:
    """Return the predictive value of a class from its ``prevalence`` and the recall of both classes.

    The interval is Donner and Zou's MOVER-R interval for a ratio of independent estimates, which remains
    valid when no sample is misclassified.
    """
    if None in (*recall.values(), *other_recall.values()):
        return UNDEFINED_INTERVAL
    true_fraction = prevalence * np.array([recall["value"], recall["low"], recall["high"]], dtype=np.float64)
    false_fraction = (1 - prevalence) * (
        1 - np.array([other_recall["value"], other_recall["high"], other_recall["low"]], dtype=np.float64)
    )
    if true_fraction[0] + false_fraction[0] <= 0:
        return UNDEFINED_INTERVAL
    odds_lower_bound, inverse_odds_lower_bound = (
        _compute_ratio_lower_bound(true_fraction, false_fraction),
        _compute_ratio_lower_bound(false_fraction, true_fraction),
    )
    return {
        "value": float(true_fraction[0] / (true_fraction[0] + false_fraction[0])),
        "low": odds_lower_bound / (1 + odds_lower_bound),
        "high": 1 / (1 + inverse_odds_lower_bound),
    }


def _compute_ratio_lower_bound(numerator: np.ndarray, denominator: np.ndarray) -> float:
    """Return the MOVER-R lower bound of a / b. Each argument is (estimate, lower bound, upper bound)."""
    (a, a_low, _), (b, _, b_high) = numerator, denominator
    if a_low <= 0:
        return 0.0
    a_term, b_term = a_low * (2 * a - a_low), b_high * (2 * b - b_high)
    return float(a_term / (a * b + np.sqrt((a * b) ** 2 - a_term * b_term)))


def _compute_case_fraction(outcome: Outcome) -> float:
    """Return the event rate, or the fraction of the rarest class, whose AUC is the least certain."""
    fraction = build_scorer(outcome).compute_event_rate()
    if fraction is None:
        fraction = min(filter(None, outcome.count_labels().values())) / outcome.n_rows
    return float(np.clip(fraction, 1 / outcome.n_rows, 1 - 1 / outcome.n_rows))


def _compute_hanley_mcneil_variance(auc: float, case_fraction: float) -> float:
    """Return the asymptotic variance of an AUC multiplied by the sample size."""
    case_variance = 2 * auc**2 / (1 + auc) - auc**2
    control_variance = auc / (2 - auc) - auc**2
    return case_variance / case_fraction + control_variance / (1 - case_fraction)


def _round_up_sample_size(size: float) -> int:
    """Round ``size`` up to two significant digits."""
    unit = 10 ** max(int(np.log10(size)) - 1, 0)
    return int(np.ceil(size / unit) * unit)
