"""Plots of the samples: a clustered heatmap of the panel, and principal components of all features."""

from collections.abc import Sequence

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy.cluster.hierarchy import dendrogram, leaves_list, linkage

from ...stats.columns import make_column_blocks
from ...stats.linear_algebra import compute_truncated_svd
from ...utils.formatting import format_count, format_list
from ...utils.typing import Record
from .base import (
    DARK_GRAY,
    FULL_WIDTH,
    GRAY,
    HALF_WIDTH,
    LEGEND_ROW_HEIGHT,
    ColorMapping,
    Plot,
    Tile,
    add_axes,
    create_subplot_grid,
    draw_colorbar,
    draw_row_labels,
    draw_scatter,
    estimate_text_width,
    truncate_label,
)

MAX_HEATMAP_SAMPLES, MAX_HEATMAP_FEATURES = 400, 40
MAX_Z_SCORE = 2.5
MAX_PCA_FEATURES = 2000
VARIANCE_SAMPLE_ROWS, COLUMN_BLOCK_SIZE = 200, 4096
OUTLIER_THRESHOLD = 5.0
"""In robust standard deviations of a component."""
OUTLIER_GAP_RATIO, MAX_CIRCLED_OUTLIERS = 1.5, 3
_IMSHOW_OPTIONS: dict = {"aspect": "auto", "interpolation": "none"}


def plot_heatmap(panel: pd.DataFrame, color_mappings: Sequence[ColorMapping]) -> Plot:
    """Plot the panel's z-scores, clustered by Ward's method, under a strip for each color mapping."""
    rows = _select_evenly_spaced_indices(len(panel), MAX_HEATMAP_SAMPLES)
    subset = panel.iloc[rows, :MAX_HEATMAP_FEATURES]
    z_scores = _standardize_columns(subset.to_numpy(np.float64)).clip(-MAX_Z_SCORE, MAX_Z_SCORE)
    imputed_z_scores = np.nan_to_num(z_scores)
    tree = dendrogram(linkage(imputed_z_scores, "ward"), no_plot=True)
    sample_order, feature_order = tree["leaves"], leaves_list(linkage(imputed_z_scores.T, "ward"))
    clustered = pd.DataFrame(z_scores, columns=subset.columns).iloc[sample_order, feature_order]
    figures = [
        _draw_heatmap(clustered, rows[sample_order], tree, color_mappings, width)
        for width in (FULL_WIDTH, HALF_WIDTH)
    ]
    caption = (
        "Samples (columns) and features (rows) are clustered by Ward's method. The features were selected "
        "on these samples, so their agreement with the label is expected."
    )
    if np.isnan(z_scores).any():
        caption += " Grey cells were not measured."
    if len(subset) < len(panel):
        caption += f" {len(subset)} of the samples are shown."
    if subset.shape[1] < panel.shape[1]:
        caption += f" The first {subset.shape[1]} features are shown."
    return Plot("The panel across the samples", caption, *figures)


def _draw_heatmap(
    z_scores: pd.DataFrame,
    rows: NDArray[np.int64],
    tree: Record,
    color_mappings: Sequence[ColorMapping],
    figure_width: float,
) -> Figure:
    """Draw the clustered ``z_scores``. ``rows`` are its samples' indices in ``color_mappings``."""
    max_length = 44 if figure_width > HALF_WIDTH else 22
    names = [truncate_label(name, max_length) for name in z_scores.columns]
    strip_labels = [truncate_label(color_mapping.name, max_length) for color_mapping in color_mappings]
    width = figure_width - 0.2 - estimate_text_width([*names, *strip_labels])
    heatmap_height, strip_height = max(0.15 * len(names), 0.8), 0.15 * len(strip_labels)
    legend_width = figure_width - 0.1
    legend_offsets = LEGEND_ROW_HEIGHT * np.cumsum(
        [0, *(color_mapping.count_legend_rows(legend_width) for color_mapping in color_mappings)]
    )
    figure = Figure(figsize=(figure_width, 1.0 + heatmap_height + strip_height + legend_offsets[-1]))

    heatmap_axes = add_axes(figure, 0.02, 0.4, width, heatmap_height)
    colormap = matplotlib.colormaps["RdBu_r"].with_extremes(bad=GRAY)
    image = heatmap_axes.imshow(z_scores.T, colormap, vmin=-MAX_Z_SCORE, vmax=MAX_Z_SCORE, **_IMSHOW_OPTIONS)
    strip_axes = add_axes(figure, 0.02, 0.45 + heatmap_height, width, strip_height)
    strip_axes.imshow(np.array([mapping.colors[rows] for mapping in color_mappings]), **_IMSHOW_OPTIONS)
    for axes, labels in ((heatmap_axes, names), (strip_axes, strip_labels)):
        draw_row_labels(axes, labels, on_right=True)
        axes.set_axis_off()
    dendrogram_axes = add_axes(figure, 0.02, 0.47 + heatmap_height + strip_height, width, 0.45)
    x, y = (
        np.pad(tree[key], ((0, 0), (0, 1)), constant_values=np.nan).ravel() for key in ("icoord", "dcoord")
    )
    dendrogram_axes.plot(x, y, color=GRAY, linewidth=0.6)
    dendrogram_axes.set(xlim=(0, 10 * len(rows)), ylim=(0, None))
    dendrogram_axes.set_axis_off()
    draw_colorbar(figure, image, (0.1, 0.22, 1.2, 0.09), "Standard deviations from the feature's mean")
    for color_mapping, top in zip(color_mappings, legend_offsets, strict=False):
        color_mapping.draw_legend(figure, 0.1, legend_width, top)
    return figure


def plot_principal_components(X: pd.DataFrame, color_mappings: Sequence[ColorMapping]) -> Plot:
    """Plot components 1 and 2 for each color mapping. With one mapping, also plot components 3 and 4."""
    scores, variance_ratios, n_used = compute_component_scores(X.to_numpy())
    subplot_specs = [(color_mapping, 0) for color_mapping in color_mappings]
    if len(subplot_specs) == 1 and len(variance_ratios) == 4:
        subplot_specs.append((color_mappings[0], 2))
    column_count = max(len(subplot_specs), 2)
    width = FULL_WIDTH / column_count
    legend_row_count = max(color_mapping.count_legend_rows(width - 0.1) for color_mapping in color_mappings)
    figure, subplots = create_subplot_grid(
        len(subplot_specs), 3.1, column_count, legend_row_count, title_height=0.2
    )
    # Each subplot has its own legend, which belongs in its tile.
    figure.tiles = [
        tile if first_component else Tile(tile.left, 0, width, figure.get_figheight())
        for tile, (_, first_component) in zip(figure.tiles[-len(subplots) :], subplot_specs, strict=True)
    ]
    outlier_ids: list[str] = []
    for index, (axes, (color_mapping, first_component)) in enumerate(
        zip(subplots, subplot_specs, strict=True)
    ):
        coordinates = scores[:, first_component : first_component + 2]
        draw_scatter(axes, coordinates[:, 0], coordinates[:, 1], color_mapping.colors)
        x, y = (
            f"Component {k + 1} ({variance_ratios[k]:.0%} of the variance)"
            for k in (first_component, first_component + 1)
        )
        axes.set(xlabel=x, ylabel=y)
        outlier_rows = _find_outliers(coordinates)
        axes.plot(*coordinates[outlier_rows].T, "o", color=DARK_GRAY, markersize=9, fillstyle="none", mew=0.7)
        outlier_ids += X.index[outlier_rows].tolist()
        if not first_component:
            axes.set_title(f"By {truncate_label(color_mapping.name)}", loc="left")
            color_mapping.draw_legend(figure, 0.1 + index * width, width - 0.1)
    qualifier = "all" if n_used == X.shape[1] else "the most variable"
    caption = (
        f"From {qualifier} {format_count(n_used, 'feature')}, standardised, without the label. "
        "Clusters unrelated to the label suggest a batch effect."
    )
    if outlier_ids:
        caption += f" Samples far from all others are circled: {format_list(dict.fromkeys(outlier_ids), 6)}."
    return Plot("Principal components", caption, figure)


def compute_component_scores(values: NDArray) -> tuple[NDArray[np.float64], NDArray[np.float64], int]:
    """Return the scores on up to four components, their variance ratios and the feature count.

    Only the ``MAX_PCA_FEATURES`` most variable features are used.
    """
    if values.shape[1] > MAX_PCA_FEATURES:
        sampled_rows = values[:: -(-len(values) // VARIANCE_SAMPLE_ROWS)]
        starts = range(0, values.shape[1], COLUMN_BLOCK_SIZE)
        variance = np.concatenate(
            [sampled_rows[:, start : start + COLUMN_BLOCK_SIZE].var(axis=0) for start in starts]
        )
        values = values[:, np.sort(np.argpartition(-variance, MAX_PCA_FEATURES)[:MAX_PCA_FEATURES])]
    z: NDArray = np.empty(values.shape, np.float32)
    for columns in make_column_blocks(*values.shape):
        z[:, columns] = _standardize_columns(values[:, columns])
    singular_values, components = compute_truncated_svd(z, min(4, *z.shape))
    scores = z @ components.T
    # A component's sign is arbitrary, so make the score of largest magnitude positive.
    extreme_scores = scores[np.abs(scores).argmax(axis=0), np.arange(len(components))]
    return (
        scores * np.where(extreme_scores < 0, -1, 1),
        singular_values**2 / (np.square(z).sum(dtype=np.float64) or 1.0),
        z.shape[1],
    )


def _find_outliers(coordinates: NDArray[np.float64]) -> NDArray[np.int64]:
    """Return the indices of up to ``MAX_CIRCLED_OUTLIERS`` isolated points."""
    offsets = np.abs(coordinates - np.median(coordinates, axis=0))
    distance = (offsets / np.maximum(1.4826 * np.median(offsets, axis=0), 1e-12)).max(axis=1)
    farthest = np.argsort(-distance)[: MAX_CIRCLED_OUTLIERS + 1]
    # Requiring a gap excludes the last points of a long tail or of a cluster.
    sorted_distances = distance[farthest]
    gap_limits = OUTLIER_GAP_RATIO * sorted_distances[1:]
    gaps = sorted_distances[:-1] > np.maximum(OUTLIER_THRESHOLD, gap_limits)
    return farthest[: np.flatnonzero(gaps).max(initial=-1) + 1]


def _standardize_columns(values: NDArray) -> NDArray[np.float64]:
    """Return column-wise z-scores, preserving NaN."""
    n_measured = (~np.isnan(values)).sum(axis=0).clip(1)
    deviations = values - np.nansum(values, axis=0) / n_measured
    std = np.sqrt(np.nansum(deviations**2, axis=0) / n_measured)
    return deviations / np.where(std > 0, std, 1)


def _select_evenly_spaced_indices(count: int, max_count: int) -> NDArray[np.int64]:
    return np.linspace(0, count - 1, min(count, max_count)).round().astype(np.int64)
