"""Statements on thresholds, calibration, subgroups and sample size, shared by runs and validations."""

from ..evaluation.intervals import Interval, is_above, is_below
from ..utils.formatting import (
    format_count,
    format_interval,
    format_number,
    format_percent_interval,
    infer_format_spec,
    join_words,
    quote_in_prose,
)
from ..utils.typing import Record
from .labels import format_metric_inline
from .views import OutcomeView

TARGET_INTERVAL_WIDTH = 0.1
_CALIBRATION_LABELS = {"slope": "calibration slope", "intercept": "calibration intercept"}


def build_decision_statements(
    decision_analysis: Record,
    threshold: Record | None,
    scores: Record,
    view: OutcomeView,
    is_predictive: bool,
) -> list[str]:
    """Return the conclusion's statements on each analysis that was requested or is relevant."""
    decision_statement = view.format_decision_statement(scores) if is_predictive or threshold else ""
    if threshold and decision_statement:
        decision_statement = (
            f"{decision_statement[:-1]}, at a threshold {_format_threshold_target(threshold)} "
            f"(the model's is {threshold['value']:.3g})."
        )
    statements = [
        decision_statement,
        _format_predictive_values(decision_analysis["predictive_values"]),
        format_subgroup_statement(decision_analysis["subgroups"]),
    ]
    score = scores[view.scorer.select_reported_metric(scores)]
    if not is_predictive and (score["low"] is None or score["high"] - score["low"] > TARGET_INTERVAL_WIDTH):
        statements.append(format_sample_size_statement(decision_analysis["validation_size"]))
    return [*filter(None, statements)]


def format_threshold_methods(threshold: Record | None) -> str:
    """Describe how the class threshold was learned, or return "" if it was not."""
    if threshold is None:
        return ""
    return (
        f"The class threshold ({threshold['value']:.3g}) was {_format_threshold_target(threshold)}, by an "
        "inner cross-validation of the training samples, and was fixed before any sample was scored."
    )


def format_miscalibration_warning(calibration: Record) -> str:
    """Return a warning if the slope's interval excludes 1 or the intercept's excludes 0, else ""."""
    slope, intercept = calibration["slope"], calibration["intercept"]
    clauses = []
    if is_below(intercept) or is_above(intercept):
        direction = "low" if is_above(intercept) else "high"
        clauses.append(f"too {direction}, with an intercept of {format_calibration_estimate(intercept)}")
    if is_below(slope, 1) or is_above(slope, 1):
        direction = "moderate" if is_above(slope, 1) else "extreme"
        clauses.append(f"too {direction}, with a slope of {format_calibration_estimate(slope)}")
    return f"The predictions are miscalibrated: {'; and '.join(clauses)}." if clauses else ""


def format_calibration_estimate(interval: Interval) -> str:
    return format_interval(interval, infer_format_spec(interval))


def format_subgroup_statement(columns: list[Record]) -> str:
    """Summarize the tests for differences between the subgroups of each column."""
    differing, not_differing, untested = [], [], []
    for column in columns:
        name = quote_in_prose(column["column"])
        if column["differ"]:
            measures = [
                _CALIBRATION_LABELS.get(measure) or format_metric_inline(column["metric"])
                for measure in column["differ"]
            ]
            differing.append(f"the subgroups of {name} differ in {join_words(measures)}")
        elif any(p_value is not None for p_value in column["p_values"].values()):
            not_differing.append(name)
        else:
            untested.append(name)
    clauses = differing
    if not_differing:
        clauses.append(f"no test distinguishes the subgroups of {join_words(not_differing, 'or')}")
    if untested:
        clauses.append(f"{join_words(untested)} had no two subgroups large enough to compare")
    if small_count := sum(group["too_small"] for column in columns for group in column["groups"]):
        verb = "is" if small_count == 1 else "are"
        clauses.append(f"{format_count(small_count, 'subgroup')} {verb} too small to score")
    text = "; ".join(clauses)
    return f"{text[0].upper()}{text[1:]}." if text else ""


def format_sample_size_statement(plan: Record) -> str:
    sample_count = next(row["n"] for row in plan["sizes"] if row["width"] == TARGET_INTERVAL_WIDTH)
    return (
        f"A validation study needs about {sample_count:,} samples for a 95% interval "
        f"{TARGET_INTERVAL_WIDTH} wide, if {format_metric_inline(plan['metric'])} is {plan['assumed']:g} "
        f"(by the formula of {plan['formula']})."
    )


def format_matrix_statement(matrices: list[Record]) -> str:
    """Name the matrices whose removal lowers the score, with an interval that excludes zero."""
    if not matrices:
        return ""
    contributing = [
        f"{quote_in_prose(row['matrix'])} ({format_number(row['loss']['value'], row['metric'])})"
        for row in matrices
        if is_above(row["loss"])
    ]
    if not contributing:
        return "No single matrix was shown to add to the others."
    metric_label = format_metric_inline(matrices[0]["metric"])
    return f"Given the other matrices, {metric_label} gains from {join_words(contributing)}."


def _format_threshold_target(threshold: Record) -> str:
    return f"learned for a {threshold['goal']} of {100 * threshold['level']:g}%"


def _format_predictive_values(values: Record | None) -> str:
    labels = {"ppv": "positive", "npv": "negative"}
    if values is None:
        return ""
    clauses = [
        f"the {label} predictive value is {format_percent_interval(values[key], digits=1)}"
        for key, label in labels.items()
        if values[key]["value"] is not None
    ]
    return f"At a prevalence of {100 * values['prevalence']:g}%, {join_words(clauses)}." if clauses else ""
