"""Text and plots for numeric and count outcomes."""

from typing import Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ...utils.formatting import quote_in_prose
from ...utils.typing import FloatArray
from ..plots.base import (
    BLUE,
    LIGHT_GRAY,
    ColorMapping,
    Plot,
    create_figure,
    draw_scatter,
    draw_strip_plot,
    set_symlog_if_skewed,
    truncate_label,
)
from .base import OutcomeView

MAX_STRIP_PLOT_LEVELS = 4


class RegressionView(OutcomeView):
    task = "regression"
    feature_caption = "Each dot is a sample."
    calibration_note = "They come from a linear regression of observed on predicted values."
    within_sites_note = (
        "For the scores within sites, each held-out site's predictions were shifted to its observed mean."
    )
    null_prediction_label = "the mean"
    prediction_label = "prediction"
    linear_model_name = "linear regression"
    score_note = (
        "R² is measured against the cohort's mean, and can be negative. "
        "MAPE is left out where observed values come near zero or change sign."
    )
    effect_axis_label = "Change in the feature per unit of the outcome"
    log_scale_axis_label = "log2 fold change per unit of the outcome"
    standardized_axis_label = "Standardised slope"
    ratio_name = "Fold change per unit"

    @property
    def directions(self) -> tuple[str, str]:
        return f"lower at high {quote_in_prose(self.target)}", f"higher at high {quote_in_prose(self.target)}"

    @property
    def link_labels(self) -> list[str]:
        return [f"predicted {self.target}"]

    def standardize_effects(self, table: pd.DataFrame, column: str = "effect") -> pd.Series:
        return table[column] / table["sd"] * self.outcome.build_contrast().regressors.std(ddof=1)

    def build_held_out_plots(self) -> dict[str, Plot | None]:
        return {"observed": self.plot_predicted_vs_observed()}

    def build_color_mapping(self) -> ColorMapping:
        return ColorMapping.from_numeric(self.target, self.outcome.values)

    def draw_feature(self, axes: Axes, values: FloatArray) -> None:
        is_measured = ~np.isnan(values)
        values, observed = values[is_measured], self.outcome.values[is_measured]
        levels, codes = np.unique(values, return_inverse=True)
        if len(levels) <= MAX_STRIP_PLOT_LEVELS:
            draw_strip_plot(axes, codes, observed, BLUE)
            axes.set_xticks(range(len(levels)), [f"{level:.3g}" for level in levels])
        else:
            draw_scatter(axes, values, observed, BLUE)
            set_symlog_if_skewed(axes, "x", values)
        axes.set(xlabel="Value", ylabel=truncate_label(self.target, 18))

    def plot_predicted_vs_observed(self) -> Plot:
        figure, axes = create_figure()
        observed = self.outcome.values
        limits = [observed.min(), observed.max()]
        axes.plot(limits, limits, color=LIGHT_GRAY, linestyle="--", zorder=0)
        draw_scatter(axes, observed, self.repeats[0].outputs, BLUE)
        axes.set(xlabel=f"Observed {truncate_label(self.target)}", ylabel="Predicted")
        caption = f"Perfect predictions lie on the dashed line.{self.first_repeat_note}"
        return Plot("Predicted against observed", caption, figure)


class CountView(RegressionView):
    """Counts, plotted on a square-root scale to stabilize their variance."""

    task = "count"
    feature_caption = "Each dot is a sample. Counts are on a square-root scale."
    calibration_note = "They come from a Poisson regression on the logarithm of the expected count."
    null_prediction_label = "the mean count"
    prediction_label = "expected count"
    linear_model_name = "negative binomial regression with a log link"
    baseline_solver_label = "the solvers of enns-pipeline"
    score_note = "Deviance explained is measured against the cohort's mean count, and can be negative."
    effect_axis_label = "Change in the feature per doubling of the count"
    log_scale_axis_label = "log2 fold change per doubling of the count"
    ratio_name = "Fold change per doubling"

    @property
    def link_labels(self) -> list[str]:
        return [f"ln(expected {self.target})"]

    def draw_feature(self, axes: Axes, values: FloatArray) -> None:
        super().draw_feature(axes, values)
        _set_sqrt_scale(axes, "y")

    def plot_predicted_vs_observed(self) -> Plot:
        plot = super().plot_predicted_vs_observed()
        (axes,) = plot.figure.axes
        axes.set_ylabel("Expected count")
        _set_sqrt_scale(axes, "x")
        _set_sqrt_scale(axes, "y")
        return Plot(plot.title, f"{plot.caption} Both axes are on a square-root scale.", plot.figure)


def _set_sqrt_scale(axes: Axes, axis_name: Literal["x", "y"]) -> None:
    axis = getattr(axes, f"{axis_name}axis")
    max_count = max(axis.get_data_interval()[1], 1.0)
    transforms = (lambda count: np.sign(count) * np.sqrt(np.abs(count)), lambda root: root * np.abs(root))
    getattr(axes, f"set_{axis_name}scale")("function", functions=transforms)
    axis.set_ticks(np.square(MaxNLocator(4, integer=True).tick_values(0, max_count**0.5)))
    axes.set(**{f"{axis_name}lim": (-0.002 * max_count, 1.08 * max_count)})
