"""The report of ``enns validate``, which evaluates a stored model on other samples."""

import json

import numpy as np

from ..metrics import METRICS
from ..utils.formatting import format_count, format_number
from ..utils.typing import Record
from .conclusion import format_added_value_statement, format_feature_names, format_score_with_interval
from .decision_analysis import build_decision_statements, format_miscalibration_warning
from .labels import format_metric_inline, get_reported_metric
from .plots.base import (
    BLUE,
    DARK_GRAY,
    GREEN,
    LIGHT_GRAY,
    ORANGE,
    Plot,
    create_figure,
    create_marker_handle,
    draw_legend,
    draw_row_labels,
    estimate_text_width,
    truncate_label,
    use_plot_style,
)
from .plots.scores import plot_decision_curve
from .privacy import SampleRedactor, redact_validation_record
from .rendering import render_page
from .tripod import CHECKLIST_FILE, build_validation_answers, render_checklist
from .views import OutcomeView, create_outcome_view

VALIDATION_PAGE_FILE, VALIDATION_JSON_FILE = "validation.html", "validation.json"
MAX_PLOT_ROWS = 30
CONCORDANT_STATUSES = ("replicated", "same direction")


def build_validation_files(record: Record, redactor: SampleRedactor, created: str) -> dict[str, bytes]:
    """Return the page, the checklist and the JSON record by file name, all without sample ids.

    ``record`` is the JSON record of a validation, including its ``held_out`` predictions. ``created`` is
    the ISO timestamp of the model.
    """
    view = create_outcome_view(record, record["target"])
    record = redact_validation_record(record, redactor)
    metric = get_reported_metric((record["without_shared"] or record)["scores"], view)
    outcome, headline = _build_headline(record, metric, view)
    statements = [
        _format_score_statement(record, metric),
        record["alignment"],
        *_build_use_statements(record, view),
        _format_replication_statement(record),
    ]
    if record["called_alike"]:
        statements.insert(
            0, "The model does rank them better than chance." if outcome == "found" else headline
        )
        outcome, headline = "nothing", record["called_alike"]
    model = {"version": record["version"], "created": created}
    answers = build_validation_answers(record, headline, view)
    checklist = render_checklist(record["cohort"], model, "validation", answers)
    with use_plot_style():
        plots_by_section = {
            "panel": {"replication": _plot_replication(record["panel"])},
            "scores": view.build_held_out_plots(),
            "use": {"decision-curve": plot_decision_curve(record["use"] and record["use"]["decision_curve"])},
        }
        page = render_page(
            "validation.html",
            **record,
            model=model,
            view=view,
            outcome=outcome,
            headline=headline,
            statements=[*filter(None, statements)],
            score_rows=_build_score_rows(record),
            checklist=checklist,
            plots={
                section: {name: plot for name, plot in plots.items() if plot}
                for section, plots in plots_by_section.items()
            },
        )
    return {
        VALIDATION_PAGE_FILE: page,
        VALIDATION_JSON_FILE: json.dumps(record, indent=1).encode(),
        CHECKLIST_FILE: checklist,
    }


def build_validation_statements(record: Record) -> list[str]:
    """Return the statements on decisions, added value and calibration."""
    return _build_use_statements(record, create_outcome_view(record, record["target"]))


def _build_use_statements(record: Record, view: OutcomeView) -> list[str]:
    if record["use"] is None:
        return []
    scores = record["without_shared"]["scores"]
    metric = get_reported_metric(scores, view)
    is_predictive = _build_headline(record, metric, view)[0] == "found"
    statements = build_decision_statements(record["use"], record["threshold"], scores, view, is_predictive)
    if forced := record["over_forced"]:
        statements.append(
            format_added_value_statement(forced["scores"][metric], forced["gains"][metric], metric)
        )
    if is_predictive:
        statements.append(format_miscalibration_warning(record["use"]["calibration"]))
    return [*filter(None, statements)]


def _build_score_rows(record: Record) -> list[Record]:
    unseen = record["without_shared"] if record["n_shared_samples"] else None
    return [
        {"metric": metric, **score, "without_features": record["guess_metrics"][metric]}
        | ({"not_in_training": unseen["scores"][metric]} if unseen else {})
        for metric, score in record["scores"].items()
        if score["value"] is not None
    ]


def _build_headline(record: Record, metric: str, view: OutcomeView) -> tuple[str, str]:
    if record["without_shared"] is None:
        return (
            "nothing",
            "This is no independent validation: too few of the samples are new to the model.",
        )
    unseen, null_score = record["without_shared"], record["guess_metrics"][metric]
    low, high = (unseen["scores"][metric][end] for end in ("low", "high"))
    subject = f"{view.outcome_label} in {format_count(unseen['n_samples'], 'new sample')}"
    # The training mean can score far below the new samples' mean, so the null score is floored at 0.
    chance = max(null_score or 0.0, 0.0)
    if None not in (low, null_score) and (
        low > chance if METRICS[metric].higher_is_better else high < null_score
    ):
        return "found", f"The model predicts {subject}."
    return "nothing", f"The model was not shown to predict {subject}."


def _format_score_statement(record: Record, metric: str) -> str:
    score = (record["without_shared"] or record)["scores"][metric]
    return (
        f"It reaches {format_metric_inline(metric)} {format_score_with_interval(score, metric)}, against "
        f"{format_number(record['guess_metrics'][metric], metric)} for a prediction without features."
    )


def _format_replication_statement(record: Record) -> str:
    tested = [row for row in record["panel"] if row["replication"] != "not tested"]
    if not tested:
        return ""
    concordant_count = sum(row["replication"] in CONCORDANT_STATUSES for row in tested)
    replicated_count = sum(row["replication"] == "replicated" for row in tested)
    text = (
        f"Of the panel's {format_count(len(tested), 'tested feature')}, {concordant_count} "
        f"{'is' if concordant_count == 1 else 'are'} correlated with the outcome in the same direction as in "
        f"training, and {replicated_count} significantly so."
    )
    reversed_features = [row["feature"] for row in tested if row["replication"] == "reversed"]
    return (
        f"{text} Significantly reversed: {format_feature_names(reversed_features, 5)}."
        if reversed_features
        else text
    )


def _plot_replication(panel: list[Record]) -> Plot | None:
    rows = [row for row in panel if row["correlation"] is not None][:MAX_PLOT_ROWS]
    if not rows:
        return None
    names, positions = [truncate_label(row["feature"], 24) for row in rows], np.arange(len(rows))
    training_correlations, correlations, low, high = np.array(
        [[row[key] for row in rows] for key in ("training_correlation", "correlation", "low", "high")], float
    )
    status_colors = {"replicated": GREEN, "reversed": ORANGE}
    colors = [status_colors.get(row["replication"], DARK_GRAY) for row in rows]
    handles = {
        name: create_marker_handle(color)
        for name, color in (status_colors | {"undecided": DARK_GRAY}).items()
        if color in colors
    }
    figure, axes = create_figure(
        height=1.1 + 0.19 * len(rows),
        left=estimate_text_width(names) + 0.15,
        legend_labels=[*handles, "in training"],
    )
    axes.axvline(0, color=LIGHT_GRAY, linestyle="--")
    axes.hlines(positions, low, high, colors=colors, linewidth=1.2)
    axes.scatter(correlations, positions, 20, colors, zorder=3)
    (handles["in training"],) = axes.plot(training_correlations, positions, "x", color=BLUE, markersize=5)
    draw_row_labels(axes, names)
    axes.set(xlim=(-1, 1), xlabel="Rank correlation with the outcome")
    draw_legend(figure, handles)
    return Plot(
        "Replication of the panel",
        "Each feature individually, with its 95% interval in the new samples.",
        figure,
    )
