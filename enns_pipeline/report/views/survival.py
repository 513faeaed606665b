"""Text and plots for time-to-event outcomes, with or without competing risks."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter
from numpy.typing import ArrayLike, NDArray

from ...metrics.survival import SurvivalScorer
from ...utils.formatting import format_count
from ...utils.typing import FloatArray, Record
from ..plots.base import (
    BLUE,
    BOTTOM_PADDING,
    DARK_GRAY,
    DEFAULT_HEIGHT,
    GRAY,
    LIGHT_GRAY,
    ORANGE,
    PURPLE,
    ColorMapping,
    Plot,
    create_figure,
    draw_legend,
    draw_row_labels,
    estimate_text_width,
    truncate_label,
)
from .base import RATIO_COLUMN_SUFFIXES, OutcomeView

AT_RISK_ROW_HEIGHT = 0.16
MAX_CENSORING_MARKS = 150
MAX_HAZARD_RATIOS = 25
_MEDIAN_SPLIT_COLORS = {"Lower values": GRAY, "Higher values": PURPLE}


class SurvivalView(OutcomeView):
    task = "survival"
    null_prediction_label = "the average survival"
    prediction_label = "log hazard ratio"
    linear_model_name = "Cox regression"
    baseline_solver_label = "the solvers of enns-pipeline"
    effect_axis_label = "Log hazard ratio per unit"
    log_scale_axis_label = "Log hazard ratio per doubling"
    standardized_axis_label = "Log hazard ratio per standard deviation"
    ratio_name = "Hazard ratio per SD"

    @property
    def outcome_label(self) -> str:
        return "the event" if self._has_competing_risks else "survival"

    @property
    def feature_caption(self) -> str:
        return f"{self._estimator_name} curves of the samples on either side of the feature's median."

    @property
    def score_note(self) -> str:
        note = (
            "A C-index is the fraction of comparable pairs that are ordered correctly; 0.5 is chance. The "
            f"AUC is at time {self.diagnostics['horizon']:.4g}; Uno's C and the Brier score run to time "
            f"{self.diagnostics['last_time']:.4g}."
        )
        if self._has_competing_risks:
            note += " The scores are those of the cumulative incidence, given the competing events."
        return note

    @property
    def methods_note(self) -> str:
        if not self._has_competing_risks:
            return ""
        return (
            "Features were tested and selected for the cause-specific hazard of the event. Its cumulative "
            "incidence was predicted by the Aalen-Johansen formula, from that hazard and a Cox model of the "
            "competing events on the predicted risk, and all scores are those of the incidence."
        )

    @property
    def directions(self) -> tuple[str, str]:
        if self._has_competing_risks:
            return "higher with a lower hazard", "higher with a higher hazard"
        return "higher with longer survival", "higher with shorter survival"

    @property
    def link_labels(self) -> list[str]:
        return ["ln(hazard ratio)"]

    def format_label_counts(self) -> str:
        events = format_count(int(self.outcome.events.sum()), "event")
        return (
            f"{events}, {self.outcome.competing.sum():,} competing" if self._has_competing_risks else events
        )

    def format_case_count(self, counts: Record) -> str:
        return format_count(counts["events"], "event")

    @property
    def calibration_note(self) -> str:
        return (
            "They come from a logistic regression, weighted for censoring, on the predicted log odds of the "
            f"event by time {self.diagnostics['horizon']:.4g}. That is also the risk of the decision curve."
        )

    def format_decision_statement(self, scores: Record) -> str:
        groups, horizon = self.diagnostics["risk_groups"], self.diagnostics["horizon"]
        extreme_groups = [groups[0], groups[-1]]
        if len(groups) < 2 or any(group["times"][-1] < horizon for group in extreme_groups):
            return ""

        def describe_group(group: Record) -> str:
            probability = self._to_display_scale(group["survival"])[
                np.searchsorted(group["times"], horizon, "right") - 1
            ]
            return f"{probability:.0%} in the {group['name'].lower().replace(' ', '-')} group"

        first, last = map(describe_group, extreme_groups)
        return f"At time {horizon:.4g}, {self._curve_label} is {first} and {last}."

    def standardize_effects(self, table: pd.DataFrame, column: str = "effect") -> pd.Series:
        return table[column] * table["sd"]

    def compute_ratios(self, table: pd.DataFrame, is_log_scale: NDArray[np.bool_]) -> dict[str, pd.Series]:
        return {
            f"hazard_ratio{suffix}": np.exp(self.standardize_effects(table, column).clip(-50, 50))
            for column, suffix in RATIO_COLUMN_SUFFIXES.items()
        }

    def build_held_out_plots(self) -> dict[str, Plot | None]:
        return {"kaplan-meier": self.plot_kaplan_meier(), "calibration": self.plot_calibration()}

    def build_panel_plots(self, associations: pd.DataFrame) -> dict[str, Plot | None]:
        return {
            "hazard-ratios": self.plot_hazard_ratios(
                associations.dropna(subset="low").head(MAX_HAZARD_RATIOS)
            )
        }

    def build_color_mapping(self) -> ColorMapping:
        times, events = self.outcome.values, self.outcome.events
        horizon = self.diagnostics["horizon"]
        codes = np.select([times > horizon, events, self.outcome.uncensored_mask], [1, 0, 3], 2)
        levels = [f"Event by time {horizon:.4g}", "No event by then", "Censored before"]
        levels += ["Competing event"] * self._has_competing_risks
        return ColorMapping.from_codes("outcome", codes, levels, (ORANGE, BLUE, LIGHT_GRAY, PURPLE))

    def draw_feature(self, axes: Axes, values: FloatArray) -> None:
        median = np.nanmedian(values)
        # If the median equals the maximum, a strict comparison keeps the upper group non-empty.
        is_low = values <= median if (values > median).any() else values < median
        for rows, color in zip(
            (is_low, ~is_low & ~np.isnan(values)), _MEDIAN_SPLIT_COLORS.values(), strict=True
        ):
            if rows.any():
                curve = SurvivalScorer(self.outcome.take_rows(rows)).fit_survival_curve()
                step_times = np.r_[curve.times, self.outcome.values[rows].max()]
                axes.step(
                    np.r_[0, step_times],
                    self._to_display_scale(np.r_[1, curve.predict_survival(step_times)]),
                    where="post",
                    color=color,
                )
        self._configure_survival_axes(axes)

    def build_feature_legend(self) -> dict:
        return {name: Line2D([], [], color=color) for name, color in _MEDIAN_SPLIT_COLORS.items()}

    def plot_kaplan_meier(self) -> Plot:
        groups, tick_times = self.diagnostics["risk_groups"], self.diagnostics["at_risk_times"]
        names = [group["name"].capitalize() for group in groups]
        table_height = AT_RISK_ROW_HEIGHT * (len(groups) + 1)
        left = max(estimate_text_width(names) + 0.25, 0.68)
        figure, axes = create_figure(
            height=DEFAULT_HEIGHT + 0.3, left=left, bottom=BOTTOM_PADDING + table_height
        )
        colors = [{"Low risk": BLUE, "High risk": ORANGE}.get(name, DARK_GRAY) for name in names]
        height = figure.get_figheight()
        xaxis_transform = axes.get_xaxis_transform()
        axes_units_per_inch = 1 / (axes.get_position().height * height)
        figure.text(
            0.01,
            (table_height - AT_RISK_ROW_HEIGHT / 2) / height,
            "At risk",
            size=8,
            weight="bold",
            va="center",
        )
        for row, (group, name, color) in enumerate(zip(groups, names, colors, strict=True)):
            times, survival = np.array(group["times"]), self._to_display_scale(group["survival"])
            censored = np.array(group["censored_times"])
            axes.step(times, survival, where="post", color=color)
            censored = censored[:: len(censored) // MAX_CENSORING_MARKS + 1]
            levels = survival[times.searchsorted(censored, "right") - 1]
            axes.plot(censored, levels, "|", color=color, markersize=4, markeredgewidth=0.7)
            row_offset = BOTTOM_PADDING + AT_RISK_ROW_HEIGHT * (row + 1.5)
            figure.text(
                0.01,
                (BOTTOM_PADDING + table_height - row_offset) / height,
                name,
                size=8,
                color=color,
                va="center",
            )
            for time, count in zip(tick_times, group["at_risk"], strict=True):
                axes.text(
                    time,
                    -row_offset * axes_units_per_inch,
                    str(count),
                    size=8,
                    ha="center",
                    va="center",
                    transform=xaxis_transform,
                )
        self._configure_survival_axes(axes)
        axes.set_xticks(tick_times)
        caption = "Groups are cut at risks of the training samples. Ticks mark censored samples."
        return Plot(
            f"{self._curve_label.capitalize()} by predicted risk", caption + self.first_repeat_note, figure
        )

    def plot_calibration(self) -> Plot | None:
        if not (bins := self.diagnostics["calibration"]):
            return None
        predicted, observed, low, high = (
            self._to_display_scale([calibration_bin[key] for calibration_bin in bins])
            for key in ("predicted", "observed", "low", "high")
        )
        figure, axes = create_figure(height=DEFAULT_HEIGHT + 0.3)
        axes.plot([0, 1], [0, 1], color=LIGHT_GRAY, linestyle="--")
        axes.vlines(predicted, low, high, color=BLUE, linewidth=1)
        axes.plot(predicted, observed, "o-", color=BLUE, markersize=4)
        axes.set(xlabel=f"Predicted {self._curve_label}", ylabel=f"Observed ({self._estimator_name})")
        axes.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02))
        title = f"Calibration at time {self.diagnostics['horizon']:.4g}"
        caption = (
            f"Calibrated probabilities lie near the dashed line. Bars are 95% intervals."
            f"{self.first_repeat_note}"
        )
        return Plot(title, caption, figure)

    def plot_hazard_ratios(self, rows: pd.DataFrame) -> Plot | None:
        if rows.empty:
            return None
        names = [truncate_label(name, 22) for name in rows.index]
        effect, low, high = (
            self.standardize_effects(rows, column).to_numpy() for column in RATIO_COLUMN_SUFFIXES
        )
        legend_labels = (
            ["Higher hazard", "Lower hazard"]
            if self._has_competing_risks
            else ["Shorter survival", "Longer survival"]
        )
        figure, axes = create_figure(
            height=0.9 + 0.17 * len(rows), left=estimate_text_width(names) + 0.15, legend_labels=legend_labels
        )
        colors, positions = np.where(effect > 0, ORANGE, BLUE).tolist(), np.arange(len(rows))
        axes.axvline(0, color=LIGHT_GRAY, linestyle="--")
        axes.hlines(positions, low, high, colors=colors, linewidth=1.2)
        axes.scatter(effect, positions, 16, colors, marker="s")
        draw_row_labels(axes, names)
        x_limit = max(np.abs([low, high]).max(), 0.45)
        step = 1.5 if x_limit < 0.7 else 2.0 ** np.ceil(x_limit / np.log(2) / 3)
        ratios = [step**power for power in range(-3, 4) if abs(power) * np.log(step) <= x_limit]
        axes.set_xticks(np.log(ratios), [f"{ratio:.2g}" if ratio < 1 else f"{ratio:g}" for ratio in ratios])
        axes.set(xlabel="Hazard ratio per standard deviation", xlim=(-1.05 * x_limit, 1.05 * x_limit))
        draw_legend(
            figure,
            {
                label: Line2D([], [], color=color)
                for label, color in zip(legend_labels, (ORANGE, BLUE), strict=True)
            },
        )
        caption = "The panel's leading features one at a time, with 95% intervals."
        return Plot("Hazard ratios", caption, figure)

    @property
    def _has_competing_risks(self) -> bool:
        return self.outcome.competing is not None

    @property
    def _curve_label(self) -> str:
        return "cumulative incidence" if self._has_competing_risks else "survival"

    @property
    def _estimator_name(self) -> str:
        return "Aalen-Johansen" if self._has_competing_risks else "Kaplan-Meier"

    def _to_display_scale(self, survival: ArrayLike) -> FloatArray:
        """Return ``survival``, or with competing risks its complement, the cumulative incidence.

        With competing risks, the absence of the event does not imply survival.
        """
        probabilities = np.array(survival, dtype=np.float64)
        return 1 - probabilities if self._has_competing_risks else probabilities

    def _configure_survival_axes(self, axes: Axes) -> None:
        axes.set(
            xlabel=truncate_label(self.target),
            ylabel=self._curve_label.capitalize(),
            ylim=(0, 1.03),
            yticks=(0, 0.5, 1),
        )
        axes.yaxis.set_major_formatter(PercentFormatter(1))
