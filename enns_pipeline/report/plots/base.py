"""Shared plot style, layout helpers and SVG encoding.

Lengths are in inches. Padding is fixed because a layout engine would measure every text twice, which
doubles the time to build the report.
"""

import io
import unicodedata
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike, NDArray

from ...utils.formatting import truncate_middle

TEXT_COLOR, DARK_GRAY, GRAY, LIGHT_GRAY = "#1c2733", "#5b6876", "#9aa5b1", "#c9d1d9"
BLUE, LIGHT_BLUE, ORANGE, GREEN, PURPLE = "#1261a0", "#a9cbe8", "#c9560a", "#00916e", "#6a4c9c"
_PALETTE = (
    *(BLUE, "#e08a00", GREEN, "#c2589b", "#56b4e9", "#b23b17", PURPLE, "#7a7a12", TEXT_COLOR, GRAY),
    *(
        "#f0d000",
        "#8fd175",
        "#ff9896",
        "#00d0c8",
        "#8c564b",
        "#c5a3ff",
        "#e6194b",
        "#0b5d3b",
        "#d9b98a",
        "#3d3dff",
    ),
)
HALF_WIDTH, FULL_WIDTH = 4.5, 9.2
"""Widths in inches, for one column of the page and for both. A phone shows ``HALF_WIDTH``."""
DEFAULT_HEIGHT = 3.2
LEFT_PADDING, RIGHT_PADDING, TOP_PADDING, BOTTOM_PADDING = 0.68, 0.14, 0.1, 0.48
LEGEND_ROW_HEIGHT, CHARACTER_WIDTH = 0.2, 0.072
"""The height of a legend row and the mean width of a lowercase character, in inches."""
MAX_INSET_LEGEND_ROWS = 2
"""Additional legend rows increase the figure's height instead of shrinking its axes."""
MAX_LEGEND_ENTRIES = len(_PALETTE)
MAX_LONG_LEGEND_ENTRIES = 6
"""A legend with more entries has shorter labels, so that two columns fit ``HALF_WIDTH``."""
MAX_VECTOR_POINTS = 400
PRINT_DPI = 300

_RC_PARAMS = {
    "text.parse_math": False,
    # The browser renders the text, so glyphs exist for every script and names can be copied.
    "svg.fonttype": "none",
    "svg.hashsalt": "enns",
    "font.family": ["DejaVu Sans", "sans-serif"],
    "font.sans-serif": ["DejaVu Sans", "Arial"],
    "font.size": 8.5,
    "axes.titlesize": 9,
    "axes.titley": 1.0,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GRAY,
    "axes.labelcolor": TEXT_COLOR,
    "axes.formatter.limits": (-3, 5),
    "text.color": TEXT_COLOR,
    "xtick.color": DARK_GRAY,
    "ytick.color": DARK_GRAY,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "legend.handletextpad": 0.5,
    "legend.columnspacing": 1.4,
    "legend.borderaxespad": 0,
}


class Tile(NamedTuple):
    """A rectangle of a figure, in inches from its top left corner."""

    left: float
    top: float
    width: float
    height: float


class GridFigure(Figure):
    """A wide figure whose ``tiles`` a narrow screen shows one below the other, without a second rendering."""

    tiles: list[Tile]


@dataclass(frozen=True, eq=False)
class Plot:
    """A figure with its title and caption. A wide one is a ``GridFigure``, or has a ``narrow_figure``."""

    title: str
    caption: str
    figure: Figure
    narrow_figure: Figure | None = None

    @cached_property
    def svg(self) -> bytes:
        return _encode_svg(self.figure)

    @cached_property
    def narrow_svg(self) -> bytes | None:
        return None if self.narrow_figure is None else _encode_svg(self.narrow_figure)

    @property
    def tiles(self) -> list[Tile]:
        return self.figure.tiles if isinstance(self.figure, GridFigure) else []

    @property
    def is_wide(self) -> bool:
        return self.figure.get_figwidth() > HALF_WIDTH

    def to_png(self) -> bytes:
        stream = io.BytesIO()
        self.figure.savefig(stream, format="png", dpi=110, metadata={"Software": None})
        return stream.getvalue()


@dataclass(frozen=True)
class ColorMapping:
    """An RGBA color for each sample, with a categorical legend or a continuous scale."""

    name: str
    colors: NDArray[np.float64]
    legend_colors: Mapping[str, Any] | None = None
    color_scale: ScalarMappable | None = None

    @classmethod
    def from_codes(
        cls, name: str, codes: NDArray[np.int64], levels: Sequence[str], palette: Sequence[str] = _PALETTE
    ) -> ColorMapping:
        colors = matplotlib.colors.to_rgba_array(
            [palette[index % len(palette)] for index in range(len(levels))]
        )
        # Repeated colors would make a legend ambiguous, but still reveal clusters.
        legend_colors = (
            dict(zip(levels, colors, strict=True))
            if len(levels) <= min(len(palette), MAX_LEGEND_ENTRIES)
            else {}
        )
        return cls(name, colors[codes], legend_colors)

    @classmethod
    def from_categorical(cls, name: str, values: ArrayLike) -> ColorMapping:
        levels, codes = np.unique(np.asarray(values).astype(str), return_inverse=True)
        return cls.from_codes(name, codes, levels.tolist(), _PALETTE[2:] + _PALETTE[:2])

    @classmethod
    def from_numeric(cls, name: str, values: NDArray[np.float64]) -> ColorMapping:
        low, high = np.quantile(values, [0.02, 0.98])
        scale = ScalarMappable(matplotlib.colors.Normalize(low, high), "viridis")
        return cls(name, scale.to_rgba(values), color_scale=scale)

    def count_legend_rows(self, width: float) -> int:
        return 2 if self.color_scale else count_legend_rows(list(self.legend_colors or ()), width)

    def draw_legend(self, figure: Figure, left: float, width: float, top: float = 0.0) -> None:
        """Draw the legend or color bar ``top`` inches below the top of ``figure``."""
        if self.color_scale:
            box = (left, figure.get_figheight() - top - 0.14, 1.2, 0.09)
            draw_colorbar(figure, self.color_scale, box, truncate_label(self.name, 16))
        elif self.legend_colors:
            draw_legend(
                figure,
                {name: create_marker_handle(color) for name, color in self.legend_colors.items()},
                left,
                width,
                top,
            )


@contextmanager
def use_plot_style() -> Iterator[None]:
    """Apply the report's style over the user's rcParams. Create and save figures in this context."""
    with matplotlib.style.context(["default", _RC_PARAMS]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        yield


def add_axes(figure: Figure, left: float, bottom: float, width: float, height: float) -> Axes:
    """Add axes whose position and size are given in inches."""
    figure_width, figure_height = figure.get_size_inches()
    axes = figure.add_axes(
        (left / figure_width, bottom / figure_height, width / figure_width, height / figure_height)
    )
    axes.locator_params(nbins=5)
    # Explicit label coordinates stop Matplotlib from measuring the tick labels.
    axes.xaxis.set_label_coords(0.5, -0.29 / height)
    axes.yaxis.set_label_coords(-0.5 / width, 0.5)
    return axes


def create_figure(
    width: float = HALF_WIDTH,
    height: float = DEFAULT_HEIGHT,
    *,
    left: float = LEFT_PADDING,
    right: float = RIGHT_PADDING,
    bottom: float = BOTTOM_PADDING,
    legend_labels: Sequence[str] = (),
) -> tuple[Figure, Axes]:
    """Create a figure with one plot, reserving space at the top for ``legend_labels``."""
    n_rows = count_legend_rows(legend_labels, width - LEFT_PADDING)
    top = TOP_PADDING + LEGEND_ROW_HEIGHT * n_rows
    height += LEGEND_ROW_HEIGHT * max(n_rows - MAX_INSET_LEGEND_ROWS, 0)
    figure = Figure(figsize=(width, height))
    return figure, add_axes(figure, left, bottom, width - left - right, height - bottom - top)


def create_subplot_grid(
    subplot_count: int,
    row_height: float,
    column_count: int = 3,
    legend_row_count: int = 0,
    title_height: float = 0.0,
    left: float = LEFT_PADDING,
) -> tuple[GridFigure, list[Axes]]:
    """Create a full-width grid of subplots, with ``title_height`` inches above each."""
    n_rows, width = -(-subplot_count // column_count), FULL_WIDTH / column_count
    legend_height = LEGEND_ROW_HEIGHT * legend_row_count
    height = row_height * n_rows + legend_height
    figure = GridFigure(figsize=(FULL_WIDTH, height))
    origins = [
        (width * (index % column_count), row_height * (n_rows - 1 - index // column_count))
        for index in range(subplot_count)
    ]
    figure.tiles = [Tile(0, 0, HALF_WIDTH, legend_height)] if legend_height else []
    figure.tiles += [Tile(x, height - y - row_height, width, row_height) for x, y in origins]
    axes_size = (
        width - left - RIGHT_PADDING,
        row_height - BOTTOM_PADDING - TOP_PADDING - title_height,
    )
    return figure, [add_axes(figure, x + left, y + BOTTOM_PADDING, *axes_size) for x, y in origins]


def get_class_color(code: int) -> str:
    return _PALETTE[code % len(_PALETTE)]


def truncate_label(text: object, max_length: int = 26) -> str:
    """Shorten ``text`` to ``max_length`` characters, or fewer if it has full-width characters."""
    has_wide_characters = any(unicodedata.east_asian_width(character) in "WF" for character in str(text))
    return truncate_middle(text, max_length * 3 // 5 if has_wide_characters else max_length)


def estimate_text_width(texts: Sequence[str]) -> float:
    """Estimate the width in inches of the longest of ``texts`` at the label font size."""

    def get_relative_width(character: str) -> float:
        return (
            1.6 if unicodedata.east_asian_width(character) in "WF" else 1.1 if character.isupper() else 0.95
        )

    return CHARACTER_WIDTH * max((sum(map(get_relative_width, text)) for text in texts), default=0)


def draw_row_labels(axes: Axes, names: Sequence[str], on_right: bool = False, font_size: float = 8) -> None:
    """Label rows 0, 1, ... from the top down, using text artists, which are faster than ticks."""
    gap = 0.06 / (axes.bbox.width / axes.figure.dpi)
    x, alignment = (1 + gap, "left") if on_right else (-gap, "right")
    for row, name in enumerate(names):
        axes.text(
            x, row, name, size=font_size, ha=alignment, va="center", transform=axes.get_yaxis_transform()
        )
    axes.set(yticks=[], ylim=(len(names) - 0.5, -0.5))


def create_marker_handle(color: Any) -> Line2D:
    return Line2D([], [], color=color, marker="o", markersize=5, linestyle="none")


def count_legend_rows(names: Sequence[str], width: float) -> int:
    return -(-len(names) // _count_legend_columns(names, width))


def count_grid_legend_rows(names: Sequence[str]) -> int:
    return max(count_legend_rows(part, HALF_WIDTH - LEFT_PADDING) for part in _split_grid_legend(names))


def draw_legend(
    figure: Figure,
    handles: Mapping[str, Any],
    left: float = LEFT_PADDING,
    width: float | None = None,
    top: float = 0.0,
) -> None:
    figure.legend(
        list(handles.values()),
        _truncate_legend_labels(list(handles)),
        loc="upper left",
        bbox_to_anchor=(left / figure.get_figwidth(), 1 - top / figure.get_figheight()),
        ncols=_count_legend_columns(list(handles), width or figure.get_figwidth() - left),
        handlelength=1.4,
    )


def draw_grid_legend(figure: GridFigure, handles: Mapping[str, Any]) -> None:
    """Draw a legend above all subplots. One that exceeds a row is split between two tiles."""
    for index, names in enumerate(_split_grid_legend(list(handles)) if handles else ()):
        left = index * HALF_WIDTH
        part = {name: handles[name] for name in names}
        draw_legend(figure, part, left + LEFT_PADDING, HALF_WIDTH - LEFT_PADDING)
        if index:
            figure.tiles.insert(index, figure.tiles[0]._replace(left=left))


def draw_colorbar(figure: Figure, color_scale: ScalarMappable, box: tuple[float, ...], name: str) -> None:
    axes, limits = add_axes(figure, *box), color_scale.get_clim()
    axes.imshow([np.linspace(*limits, 64)], color_scale.cmap, extent=(*limits, 0, 1), aspect="auto")
    axes.set(yticks=[], frame_on=False)
    axes.xaxis.set_major_locator(MaxNLocator(3))
    axes.tick_params(length=2, pad=1, labelsize=7)
    axes.text(1.05, 0.4, name, size=8, va="center", transform=axes.transAxes)


def draw_scatter(
    axes: Axes, x: ArrayLike, y: ArrayLike, colors: Any, marker_size: float | None = None
) -> None:
    """Draw a scatter plot, rasterized above ``MAX_VECTOR_POINTS`` points to limit the file size.

    Points are drawn from left to right, since the input order would link a sample's points across plots.
    """
    count, order = np.size(x), np.argsort(np.asarray(x))
    x, y = np.asarray(x)[order], np.asarray(y)[order]
    marker_size = marker_size or float(np.clip(1800 / max(count, 1), 4, 16))
    style: dict[str, Any] = {"alpha": 0.8, "rasterized": count > MAX_VECTOR_POINTS}
    palette, codes = np.unique(matplotlib.colors.to_rgba_array(colors), axis=0, return_inverse=True)
    if len(palette) > MAX_LEGEND_ENTRIES:
        axes.scatter(x, y, marker_size, color=palette[codes[order]], linewidths=0, **style)
        return
    # Markers of one color are written several times as fast as a collection. Frequent colors go below.
    codes = np.broadcast_to(codes, count)[order]
    for code in np.argsort(-np.bincount(codes), kind="stable"):
        rows = codes == code
        axes.plot(x[rows], y[rows], "o", color=palette[code], markersize=marker_size**0.5, mew=0, **style)


def draw_strip_plot(axes: Axes, codes: NDArray[np.int64], values: NDArray[np.float64], colors: Any) -> None:
    """Draw jittered ``values`` for each code, with a box for the median and quartiles."""
    jitter = np.random.default_rng(0).uniform(-0.22, 0.22, len(codes))[values.argsort().argsort()]
    draw_scatter(axes, codes + jitter, values, colors, float(np.clip(900 / max(len(codes), 1), 3, 11)))
    x: list[float] = []
    y: list[float] = []
    for code in np.unique(codes):
        low, median, high = np.quantile(values[codes == code], [0.25, 0.5, 0.75])
        x += [*(code + 0.32 * np.array([-1, 1, 1, -1, -1, np.nan, -1, 1, np.nan]))]
        y += [low, low, high, high, low, np.nan, median, median, np.nan]
    axes.plot(x, y, color=TEXT_COLOR, linewidth=0.8)


def set_symlog_if_skewed(axes: Axes, axis_name: Literal["x", "y"], values: NDArray[np.float64]) -> None:
    """Use a symlog axis if ``values`` are non-negative and span orders of magnitude."""
    positive = values[values > 0]
    if not len(positive) or values.min() < 0 or positive.max() < 30 * np.quantile(positive, 0.05):
        return
    if values.mean() < 1.3 * np.median(values):
        return
    min_exponent, max_exponent = int(np.floor(np.log10(positive.min()))), int(np.log10(positive.max()))
    powers = [
        10.0**exponent
        for exponent in range(max_exponent, min_exponent - 1, -max((max_exponent - min_exponent + 2) // 3, 1))
    ]
    if len(ticks := [tick for tick in (0.0, *powers) if tick >= values.min()]) < 2:
        return
    getattr(axes, f"set_{axis_name}scale")("symlog", linthresh=10.0**min_exponent, linscale=0.5)
    axis = getattr(axes, f"{axis_name}axis")
    axis.set_ticks(ticks, [f"{tick:g}" if tick < 1e5 else f"1e{np.log10(tick):.0f}" for tick in ticks])
    axis.set_ticks([], minor=True)
    axes.autoscale(axis=axis_name)


def _encode_svg(figure: Figure) -> bytes:
    stream, empty_metadata = io.BytesIO(), dict.fromkeys(("Date", "Creator", "Format", "Type"))
    figure.savefig(stream, format="svg", dpi=PRINT_DPI, metadata=empty_metadata)
    return stream.getvalue()


def _split_grid_legend(names: Sequence[str]) -> list[Sequence[str]]:
    middle = -(-len(names) // 2)
    fits_one_row = count_legend_rows(names, HALF_WIDTH - LEFT_PADDING) <= 1
    return [names] if fits_one_row else [names[:middle], names[middle:]]


def _truncate_legend_labels(names: Sequence[str]) -> list[str]:
    return [truncate_label(name, 40 if len(names) <= MAX_LONG_LEGEND_ENTRIES else 21) for name in names]


def _count_legend_columns(names: Sequence[str], width: float) -> int:
    """Return ``len(names)`` if one row fits ``width``, else how many of the widest entry fit."""
    widths = [estimate_text_width([label]) + 0.36 for label in _truncate_legend_labels(names)]
    return max(len(names) if sum(widths) <= width else int(width / max(widths)), 1)
