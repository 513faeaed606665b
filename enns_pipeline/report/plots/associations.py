"""Plots of univariate associations with the outcome."""

from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter
from numpy.typing import NDArray

from ...utils.typing import Record
from ..views import OutcomeView
from .base import (
    BLUE,
    FULL_WIDTH,
    GRAY,
    GREEN,
    HALF_WIDTH,
    LIGHT_GRAY,
    ORANGE,
    PURPLE,
    TEXT_COLOR,
    Plot,
    count_grid_legend_rows,
    create_figure,
    create_marker_handle,
    create_subplot_grid,
    draw_grid_legend,
    draw_legend,
    draw_scatter,
    estimate_text_width,
    truncate_label,
)

MAX_LABELS, MIN_LABELS_PER_SIDE = 12, 3
MAX_AVOIDED_POINTS = 40
THINNING_GRID_SIZE = 500
"""Resolution of the grid that thins the volcano plot to one point in each cell."""
MAX_STD_RATIO = 15
"""Above this ratio of standard deviations, features are assumed to have different units."""
MIN_P_VALUE = 1e-300
TEXT_HEIGHT = 0.11
ENGINEERING_NOTATION_THRESHOLD = 1e4
_PANEL_MARKER_STYLE: dict[str, Any] = {
    "marker": "o",
    "linestyle": "none",
    "color": TEXT_COLOR,
    "markersize": 5.5,
    "fillstyle": "none",
    "mew": 0.7,
}


class Volcano(NamedTuple):
    """The volcano plot, with what the page's script needs to find each feature's dot."""

    plot: Plot
    x: NDArray[np.float64]
    """The abscissa of each row of the association table."""
    frames: dict[str, Record]
    """For the "wide" and the "narrow" figure: the axes' limits, and their box in fractions of the figure."""


def plot_volcano(
    table: pd.DataFrame | None, view: OutcomeView, fdr: float, all_log_scale: bool
) -> Volcano | None:
    """Plot effect against significance. ``table`` must be sorted by ascending p-value."""
    if table is None or table.empty:
        return None
    low_std, high_std = table["sd"].quantile([0.02, 0.98])
    x, x_label = (
        table["effect"].to_numpy(),
        view.log_scale_axis_label if all_log_scale else view.effect_axis_label,
    )
    if not all_log_scale and high_std > MAX_STD_RATIO * low_std:
        x, x_label = view.standardize_effects(table).to_numpy(), view.standardized_axis_label
    # The effect of a feature associated by detection may be uninformative, so it is drawn at the edge.
    by_detection = table["by_detection"].to_numpy()
    edge = 1.08 * (np.abs(x[np.isfinite(x) & ~by_detection]).max(initial=0) or 1.0)
    x = np.where(by_detection, np.copysign(edge, table["statistic"]), x)
    y = -np.log10(table["p_value"].to_numpy().clip(MIN_P_VALUE))
    is_associated, is_nonlinear = table["q_value"].to_numpy() <= fdr, table["nonlinear"].to_numpy()
    negative_label, positive_label = view.directions or ("", "associated")
    categories = {
        "not associated": (~is_associated, LIGHT_GRAY),
        negative_label: (is_associated & ~is_nonlinear & ~by_detection & (x < 0), BLUE),
        positive_label: (is_associated & ~is_nonlinear & ~by_detection & (x >= 0), ORANGE),
        "nonlinear": (is_associated & is_nonlinear, PURPLE),
        "by detection": (by_detection, GREEN),
    }
    handles, layers = {}, []
    for name, (mask, color) in categories.items():
        if mask.any():
            handles[f"{mask.sum():,} {name}"] = create_marker_handle(color)
            indices = np.flatnonzero(mask & np.isfinite(x))
            layers.append((indices[_thin_points(x[indices], y[indices])], color))
    in_panel = np.flatnonzero(table["in_panel"] & np.isfinite(x))
    if len(in_panel):
        handles["in the panel"] = Line2D([], [], **_PANEL_MARKER_STYLE)
    threshold = y[is_associated].min() if is_associated.any() else None
    x_limit = 1.16 * (np.abs(x[np.isfinite(x)]).max(initial=0) or 1.0)
    limits = {"xlim": (-x_limit if view.directions else 0, x_limit), "ylim": (0, 1.08 * max(y.max(), 1))}
    labeled_indices = _select_labeled_points(x, is_associated)
    figures, frames = {}, {}
    for layout, width, max_length in (("wide", FULL_WIDTH, 24), ("narrow", HALF_WIDTH, 16)):
        figures[layout], axes = create_figure(width, 3.5, legend_labels=list(handles))
        for indices, color in layers:
            marker_size = 7 if len(indices) > (200 if color == LIGHT_GRAY else 2000) else 14
            draw_scatter(axes, x[indices], y[indices], color, marker_size)
        axes.plot(x[in_panel], y[in_panel], **_PANEL_MARKER_STYLE)
        if threshold is not None:
            axes.axhline(threshold, color=GRAY, linestyle="--", linewidth=0.8, zorder=0)
        axes.set(xlabel=x_label, ylabel="\N{MINUS SIGN}log10 p", **limits)
        names = {index: truncate_label(table.index[index], max_length) for index in labeled_indices.tolist()}
        _annotate_points(axes, names, x, y, threshold or 0.0)
        draw_legend(figures[layout], handles)
        frames[layout] = {"box": axes.get_position().bounds, **limits}
    threshold_note = (
        f"None reaches q ≤ {fdr:g}."
        if threshold is None
        else f"Those above the dashed line have q ≤ {fdr:g}."
    )
    contrast_note = "" if view.directions else " The effect is that between its highest and its lowest class."
    if by_detection.any():
        threshold_note += " Those found by detection are drawn at the edge."
    caption = f"Each dot is a feature.{contrast_note} {threshold_note}"
    return Volcano(Plot("Effect against evidence", caption, figures["wide"], figures["narrow"]), x, frames)


def plot_top_features(values: pd.DataFrame, view: OutcomeView) -> Plot:
    """Plot the raw values of each column of ``values`` against the outcome."""
    handles = view.build_feature_legend()
    figure, subplots = create_subplot_grid(
        values.shape[1], 2.15, 3, count_grid_legend_rows(list(handles)), title_height=0.2
    )
    for axes, (name, column) in zip(subplots, values.items(), strict=True):
        axes.locator_params(nbins=3)
        view.draw_feature(axes, column.to_numpy(np.float64))
        for axis in (axes.xaxis, axes.yaxis):
            # An exponent above the axis would overlap the title.
            if (
                axis.get_scale() == "linear"
                and np.abs(axis.get_view_interval()).max() >= ENGINEERING_NOTATION_THRESHOLD
            ):
                axis.set_major_formatter(EngFormatter(sep=""))
        count_suffix = "" if column.notna().all() else f" ({column.count()} of {len(column)})"
        axes.set_title(
            truncate_label(name, 26 - len(count_suffix)) + count_suffix, loc="left", weight="bold", size=8.5
        )
    draw_grid_legend(figure, handles)
    caption = f"Values as they were read, before any transform or adjustment. {view.feature_caption}"
    if values.isna().any(axis=None):
        caption += " Only measured values are drawn; the titles count them."
    return Plot("The leading features", caption, figure)


def _thin_points(x: NDArray[np.float64], y: NDArray[np.float64]) -> NDArray[np.int64]:
    """Return the index of the first point in each occupied grid cell."""
    if len(x) <= THINNING_GRID_SIZE:
        return np.arange(len(x))
    x_cells, y_cells = (
        ((values - values.min()) / (np.ptp(values) or 1) * THINNING_GRID_SIZE).astype(np.int64)
        for values in (x, y)
    )
    return np.flatnonzero(~pd.Index(x_cells * (THINNING_GRID_SIZE + 1) + y_cells // 3).duplicated())


def _select_labeled_points(x: NDArray[np.float64], is_associated: NDArray[np.bool_]) -> NDArray[np.int64]:
    """Return the indices of the first associated points, with ``MIN_LABELS_PER_SIDE`` on each side."""
    indices = np.flatnonzero(is_associated & np.isfinite(x))
    sides = (indices[x[indices] < 0][:MIN_LABELS_PER_SIDE], indices[x[indices] > 0][:MIN_LABELS_PER_SIDE])
    return np.unique(np.concatenate([indices[:MAX_LABELS], *sides]))


def _annotate_points(
    axes: Axes, names: dict[int, str], x: NDArray[np.float64], y: NDArray[np.float64], threshold: float
) -> None:
    """Draw ``names`` by point index, unless one would overlap a label, a leading point or ``threshold``."""
    to_inches = axes.transData + axes.figure.dpi_scale_trans.inverted()
    indices = [index for index in {*names, *range(min(len(x), MAX_AVOIDED_POINTS))} if np.isfinite(x[index])]
    points = dict(zip(indices, to_inches.transform(np.column_stack([x[indices], y[indices]])), strict=True))
    left, right = to_inches.transform([[end, 0] for end in axes.get_xlim()])[:, 0]
    threshold_y = to_inches.transform((0, threshold))[1]
    occupied_spans = [(point_x - 0.04, point_x + 0.04, point_y) for point_x, point_y in points.values()]
    for index, name in names.items():
        point_x, point_y = points[index]
        width = 0.95 * estimate_text_width([name])
        starts = [point_x + 0.07, point_x - 0.07 - width][:: 1 if x[index] >= 0 else -1]
        for y_offset, start in product((0, 0.08, -0.08), starts):
            end, label_y = start + width, point_y + y_offset
            is_free = all(
                end < span_start or start > span_end or abs(label_y - span_y) > TEXT_HEIGHT
                for span_start, span_end, span_y in occupied_spans
            )
            if is_free and left < start and end < right and label_y - threshold_y > 0.7 * TEXT_HEIGHT:
                anchor, alignment = (start, "left") if start > point_x else (end, "right")
                position = to_inches.inverted().transform((anchor, label_y))
                axes.text(position[0], position[1], name, size=7.5, ha=alignment, va="center")
                occupied_spans.append((start, end, label_y))
                break
