"""Plots of the final model: votes, partial dependence and interactions."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter

from ...utils.typing import Record
from ..views import OutcomeView
from .base import (
    BLUE,
    GRAY,
    HALF_WIDTH,
    LEFT_PADDING,
    LIGHT_BLUE,
    ORANGE,
    ColorMapping,
    Plot,
    count_grid_legend_rows,
    create_figure,
    create_subplot_grid,
    draw_grid_legend,
    draw_legend,
    draw_row_labels,
    draw_scatter,
    estimate_text_width,
    truncate_label,
)

MAX_BARS = 14
MAX_PAIRS = 3


def plot_votes(table: pd.DataFrame, n_bootstraps: int, threshold: float | None, has_fixed_size: bool) -> Plot:
    """Plot the top rows of the vote ``table``, which must have a column ``signal``, 0 outside signals.

    ``threshold`` is None unless the votes admitted the features, as in the published method.
    """
    top = table[table["status"] != "forced"].nlargest(MAX_BARS, "vote_share")
    names = [truncate_label(name, 24) for name in top["feature"]]
    fill_reason = "to reach its size" if has_fixed_size else "to improve prediction"
    categories = {
        "In the panel, as part of a signal": (top["in_panel"] & (top["signal"] > 0), BLUE),
        f"In the panel, {fill_reason}": (top["in_panel"] & (top["signal"] == 0), LIGHT_BLUE),
        "Not in the panel": (~top["in_panel"], GRAY),
    }
    handles: dict[str, Any] = {
        name: Patch(color=color) for name, (mask, color) in categories.items() if mask.any()
    }
    if threshold is not None:
        handles[f"Threshold, {threshold:.0%}"] = Line2D([], [], color=ORANGE, linestyle="--")
    figure, axes = create_figure(
        height=1.1 + 0.17 * len(top),
        left=estimate_text_width(names) + 0.15,
        right=0.25,
        legend_labels=list(handles),
    )
    for mask, color in categories.values():
        axes.hlines(np.flatnonzero(mask), 0, top["vote_share"][mask], colors=color, linewidth=8)
    if threshold is not None:
        axes.axvline(threshold, color=ORANGE, linestyle="--", linewidth=1.2)
    draw_row_labels(axes, names)
    axes.set(xlim=(0, 1), xticks=(0, 0.5, 1), xlabel="Vote share")
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    draw_legend(figure, handles)
    caption = (
        f"The features most often selected in {n_bootstraps:,} bootstraps. Correlated features split votes."
    )
    return Plot("Votes", caption, figure)


def plot_partial_dependence(curves: list[Record], X: pd.DataFrame, view: OutcomeView) -> Plot:
    curve_styles = view.get_curve_styles()
    handles = {name: Line2D([], [], color=color) for name, color in curve_styles.values() if name}
    figure, subplots = create_subplot_grid(len(curves), 1.9, 3, count_grid_legend_rows(list(handles)))
    means = [np.array(curve["mean_prediction"])[:, list(curve_styles)] for curve in curves]
    low, high = min(mean.min() for mean in means), max(mean.max() for mean in means)
    padding = 0.12 * (high - low) or 1.0
    for axes, curve, mean in zip(subplots, curves, means, strict=True):
        name, grid = curve["feature"], curve["values"]
        for line, (_, color) in zip(mean.T, curve_styles.values(), strict=True):
            axes.plot(grid, line, "o-" if len(grid) <= 5 else "-", color=color, markersize=4)
        rug_values = np.nanquantile(X[name], np.linspace(0, 1, min(len(X), 50)), method="nearest")
        rug_values = rug_values[(rug_values >= grid[0]) & (rug_values <= grid[-1])]
        axes.plot(
            rug_values, np.full(len(rug_values), 0.03), "|", color=GRAY, transform=axes.get_xaxis_transform()
        )
        axes.set(xlabel=truncate_label(name), ylim=(low - padding, high + padding))
        axes.locator_params(nbins=3)
        axes.set_ylabel(view.prediction_label.partition(" of ")[0].capitalize())
    draw_grid_legend(figure, handles)
    caption = (
        f"The mean {view.prediction_label} when every sample is given one value of the feature, after "
        "preprocessing. Ticks mark the samples."
    )
    return Plot("How the model uses its leading features", caption, figure)


def plot_interactions(interactions: list[Record], X: pd.DataFrame, color_mapping: ColorMapping) -> Plot:
    figure, subplots = create_subplot_grid(
        min(len(interactions), MAX_PAIRS), 2.7, 3, color_mapping.count_legend_rows(HALF_WIDTH - LEFT_PADDING)
    )
    for axes, pair in zip(subplots, interactions, strict=False):
        draw_scatter(axes, X[pair["first"]], X[pair["second"]], color_mapping.colors)
        axes.set(xlabel=truncate_label(pair["first"]), ylabel=truncate_label(pair["second"], 22))
    color_mapping.draw_legend(figure, LEFT_PADDING, HALF_WIDTH - LEFT_PADDING)
    return Plot("The strongest pairs", "Each dot is a sample, coloured by its label.", figure)
