"""Plots of held-out scores that apply to every outcome type, and the decision curve."""

import numpy as np
from matplotlib.ticker import MaxNLocator, PercentFormatter

from ...metrics import METRICS
from ...utils.formatting import format_number
from ...utils.typing import Record
from ..labels import get_model_labels, get_reported_metric
from ..views import OutcomeView
from .base import (
    BLUE,
    DARK_GRAY,
    GRAY,
    GREEN,
    LIGHT_GRAY,
    ORANGE,
    TEXT_COLOR,
    Plot,
    create_figure,
    draw_legend,
    draw_row_labels,
    estimate_text_width,
)

_DECISION_CURVE_STYLES = {
    "enns": ("ENNS", BLUE, "-"),
    "forced": ("Forced features alone", ORANGE, "-."),
    "treat_all": ("Treat all", GRAY, "-"),
    "treat_none": ("Treat none", TEXT_COLOR, "--"),
}
THRESHOLD_AXIS_PADDING = 0.2


def plot_model_comparison(evaluation: Record, view: OutcomeView) -> Plot:
    metric = get_reported_metric(evaluation["scores"]["enns"], view)
    models = get_model_labels(evaluation, view)
    values = [format_number(evaluation["scores"][key][metric]["value"], metric) for key in models]
    figure, axes = create_figure(
        left=estimate_text_width(list(models.values())) + 0.1, right=estimate_text_width(values) + 0.2
    )
    axes.axvline(evaluation["scores"]["constant"][metric]["value"], color=LIGHT_GRAY, linestyle="--")
    for position, key in enumerate(models):
        score, color = evaluation["scores"][key][metric], BLUE if key in ("enns", "all") else DARK_GRAY
        axes.plot(
            [score["low"], score["value"], score["high"]], [position] * 3, "o-", color=color, markevery=[1]
        )
    draw_row_labels(axes, list(models.values()))
    draw_row_labels(axes, values, on_right=True)
    axes.set_xlabel(_format_axis_label(metric))
    axes.locator_params(axis="x", nbins=4)
    axes.margins(x=0.09)
    return Plot(
        "ENNS and the baselines",
        "Scores on the same folds, with 95% intervals. The dashed line is a constant prediction.",
        figure,
    )


def plot_score_by_panel_size(evaluation: Record, view: OutcomeView, final_panel_size: int) -> Plot:
    """Plot the held-out score against the panel size, marking ``final_panel_size``."""
    metric, points = evaluation["primary"], evaluation["by_size"]
    sizes, values, lows, highs = np.array(
        [[point[key] for point in points] for key in ("size", "value", "low", "high")], dtype=np.float64
    )
    reference_styles = {
        "all": ("All features", GREEN, "-"),
        "lasso": ("Lasso", ORANGE, "-."),
        "constant": ("Constant", GRAY, "--"),
    }
    reference_styles = {
        key: reference for key, reference in reference_styles.items() if key in evaluation["scores"]
    }
    figure, axes = create_figure(
        legend_labels=["As run", "This panel", *(name for name, _, _ in reference_styles.values())]
    )
    axes.fill_between(np.log(sizes), lows, highs, color=BLUE, alpha=0.13, linewidth=0)
    axes.plot(np.log(sizes), values, "o-", color=BLUE, markersize=4)
    handles, median_size = {}, np.median([fold["n_panel"] for fold in evaluation["folds"]])
    if 0 < median_size <= 10 * sizes.max():
        (handles["As run"],) = axes.plot(
            np.log(median_size), evaluation["metrics"][metric], "*", color=TEXT_COLOR, markersize=10
        )
    if final_panel_size <= 10 * sizes.max():
        handles["This panel"] = axes.axvline(
            np.log(final_panel_size), color=TEXT_COLOR, linestyle=":", linewidth=1
        )
    for key, (name, color, line_style) in reference_styles.items():
        reference = evaluation["scores"][key][metric]["value"]
        handles[name] = axes.axhline(reference, color=color, linestyle=line_style, linewidth=1.2)
    axes.set(xlabel="Features in the panel", ylabel=_format_axis_label(metric))
    axes.set_xticks(np.log(sizes), [f"{size:.0f}" for size in sizes])
    draw_legend(figure, handles)
    caption = (
        "Held out; the star is at the folds' median size, whose type of model the other sizes reuse. "
        "--n-features N picks another size, and a larger --panel-tolerance a shorter panel. "
        "Quoting the best point of this curve would be optimistic."
        f"{view.first_repeat_note}"
    )
    return Plot("Score against panel size", caption, figure)


def plot_permutation_test(test: Record, view: OutcomeView) -> Plot:
    figure, axes = create_figure(legend_labels=["Shuffled labels", "Real labels"])
    scores = [*test["shuffled"], test["observed"]]
    spread = np.ptp(scores) if np.ptp(scores) > 1e-9 * abs(scores[0]) else abs(scores[0]) or 1.0
    bin_range = (min(scores) - 0.05 * spread, max(scores) + 0.05 * spread)
    shuffled_handle = axes.stairs(*np.histogram(test["shuffled"], 25, bin_range), fill=True, color=GRAY)
    observed_handle = axes.axvline(test["observed"], color=BLUE, linewidth=2)
    axes.set(xlabel=_format_axis_label(test["metric"]), ylabel="Permutations")
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    draw_legend(figure, {"Shuffled labels": shuffled_handle, "Real labels": observed_handle})
    return Plot(
        "Label permutations", f"The whole procedure on shuffled labels.{view.first_repeat_note}", figure
    )


def plot_decision_curve(curve: Record | None) -> Plot | None:
    if curve is None:
        return None
    thresholds = np.array(curve["thresholds"])
    benefits = {key: np.array(curve[key]) for key in _DECISION_CURVE_STYLES if key in curve}
    max_benefits = np.max(list(benefits.values()), axis=0)
    benefits["treat_none"] = np.zeros(len(thresholds))
    figure, axes = create_figure(
        right=0.25, legend_labels=[_DECISION_CURVE_STYLES[key][0] for key in benefits]
    )
    handles = {}
    for key, benefit in benefits.items():
        name, color, line_style = _DECISION_CURVE_STYLES[key]
        (handles[name],) = axes.plot(
            thresholds, benefit, line_style, color=color, zorder=3 if key == "enns" else 2
        )
    y_limit = max(max_benefits.max(), 0.01)
    # Crop the axis after the last threshold at which any curve has a positive net benefit.
    x_limit = min(thresholds[max_benefits > 0].max(initial=0) + THRESHOLD_AXIS_PADDING, 1)
    axes.set(xlim=(0, x_limit), ylim=(-0.2 * y_limit, 1.08 * y_limit))
    axes.set(xlabel="Risk at which one would treat", ylabel="Net benefit")
    axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    draw_legend(figure, handles)
    caption = (
        "True positives per sample, minus false positives weighted by the odds of the threshold. The model "
        "is useful where its curve is the highest. The curves have no intervals, and hold only where the "
        "event is as common as here."
    )
    return Plot("Decision curve", caption, figure)


def _format_axis_label(metric: str) -> str:
    return METRICS[metric].label + ("" if METRICS[metric].higher_is_better else " (lower is better)")
