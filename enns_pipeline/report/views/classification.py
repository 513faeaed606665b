"""Text and plots for binary, multiclass and ordinal outcomes."""

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from ...utils.formatting import format_percent_interval, join_words, quote_in_prose
from ...utils.typing import FloatArray, IntArray, Record
from ..plots.base import (
    BLUE,
    DEFAULT_HEIGHT,
    HALF_WIDTH,
    LIGHT_GRAY,
    MAX_LEGEND_ENTRIES,
    ORANGE,
    TEXT_COLOR,
    ColorMapping,
    Plot,
    create_figure,
    create_marker_handle,
    draw_legend,
    draw_row_labels,
    draw_strip_plot,
    estimate_text_width,
    get_class_color,
    set_symlog_if_skewed,
    truncate_label,
)
from .base import OutcomeView

SAMPLES_PER_CALIBRATION_BIN = 15
MAX_CLASS_LABELS_WIDTH = 2.0
"""Inches available for class labels under a subplot."""
MAX_COLORMAP_VALUE = 0.85
MAX_LISTED_CLASSES = 10
MAX_ROTATED_LABELS = 6


class ClassificationView(OutcomeView):
    task = "classification"
    feature_caption = "Each dot is a sample; boxes show the median and quartiles."
    null_prediction_label = "the class proportions"
    linear_model_name = "logistic regression"
    effect_axis_label = "Difference in means"
    standardized_axis_label = "Difference in means, in standard deviations"
    ratio_name = "Fold change"
    log_scale_axis_label = "log2 fold change"

    @property
    def prediction_label(self) -> str:
        return (
            "probability"
            if self._positive_class is None
            else f"probability of {quote_in_prose(self._positive_class)}"
        )

    @property
    def score_note(self) -> str:
        if self._positive_class is None:
            return (
                "AUC (one class against the rest) and F1 are unweighted means over the classes. "
                "The Brier score is summed over them, from 0 to 2."
            )
        return (
            f"The positive class is {quote_in_prose(self._positive_class)}. Predictive values hold only "
            "where it is as common as here."
        )

    @property
    def directions(self) -> tuple[str, str] | None:
        return (
            None
            if self._positive_class is None
            else (
                f"lower in {quote_in_prose(self._positive_class)}",
                f"higher in {quote_in_prose(self._positive_class)}",
            )
        )

    def describe_direction(self, association: Record) -> str:
        if self.directions or association["nonlinear"]:
            return super().describe_direction(association)
        if association["by_detection"]:
            return "detected unequally"
        contrast = association["contrast"]
        highest = max((name for name in self._class_names if contrast.startswith(f"{name} minus ")), key=len)
        return f"highest in {quote_in_prose(highest)}"

    @property
    def weight_sign(self) -> int:
        return -1 if self.outcome.positive_index == 0 else 1

    @property
    def link_labels(self) -> list[str]:
        if self._positive_class is None:
            return [f"score of {name}" for name in self._class_names]
        return [f"ln(odds of {self._positive_class})"]

    @property
    def link_note(self) -> str:
        if self._positive_class is None:
            return "A class's probability is exp(its score), divided by the sum of that over the classes."
        return "The probability is odds / (1 + odds)."

    def format_label_counts(self) -> str:
        counts = np.bincount(self.outcome.values, minlength=len(self._class_names))
        if len(counts) > MAX_LISTED_CLASSES:
            sizes = " to ".join(f"{count:,}" for count in sorted({counts.min(), counts.max()}))
            return f"{len(counts)} classes of {sizes} samples each"
        return join_words(
            [
                f"{counts[code]:,} {quote_in_prose(self._class_names[code])}"
                for code in self.outcome.display_order
            ]
        )

    def format_case_count(self, counts: Record) -> str:
        return "" if self._positive_class is None else f"{counts[self._positive_class]:,} positive"

    @property
    def calibration_note(self) -> str:
        subject = (
            "each sample's most probable class"
            if self._positive_class is None
            else quote_in_prose(self._positive_class)
        )
        return f"They come from a logistic regression on the predicted log odds of {subject}."

    def format_decision_statement(self, scores: Record) -> str:
        accuracy = f"Accuracy is {format_percent_interval(scores['accuracy'])}"
        if self._positive_class is None or None in (
            scores["sensitivity"]["value"],
            scores["specificity"]["value"],
        ):
            majority_fraction = np.bincount(self.outcome.values).max() / self.outcome.n_rows
            return f"{accuracy}; the largest class is {majority_fraction:.0%} of the samples."
        return (
            f"For {quote_in_prose(self._positive_class)}, sensitivity is "
            f"{format_percent_interval(scores['sensitivity'])} and specificity "
            f"{format_percent_interval(scores['specificity'])}."
        )

    def standardize_effects(self, table: pd.DataFrame, column: str = "effect") -> pd.Series:
        return table[column] / table["sd"]

    def build_held_out_plots(self) -> dict[str, Plot | None]:
        return {
            "roc": self.plot_roc(),
            "precision-recall": None if self._positive_class is None else self.plot_precision_recall(),
            "calibration": self.plot_calibration(),
            "confusion": self.plot_confusion_matrix(),
        }

    def build_color_mapping(self) -> ColorMapping:
        colors = [self._class_colors[code] for code in self.outcome.display_order]
        return ColorMapping.from_codes(
            self.target, self._to_display_indices(self.outcome.values), self._display_names, colors
        )

    def draw_feature(self, axes: Axes, values: FloatArray) -> None:
        is_measured = ~np.isnan(values)
        draw_strip_plot(
            axes,
            self._to_display_indices(self.outcome.values[is_measured]),
            values[is_measured],
            self.build_color_mapping().colors[is_measured],
        )
        set_symlog_if_skewed(axes, "y", values[is_measured])
        tick_labels = (
            [] if self.build_feature_legend() else [truncate_label(name) for name in self._display_names]
        )
        axes.set_xticks(range(len(tick_labels)), tick_labels, color=TEXT_COLOR)
        axes.set_xlim(-0.6, len(self._class_names) - 0.4)

    def build_feature_legend(self) -> dict:
        if estimate_text_width(self._class_names) * len(self._class_names) <= MAX_CLASS_LABELS_WIDTH:
            return {}
        return {
            self._class_names[code]: create_marker_handle(self._class_colors[code])
            for code in self.outcome.display_order
        }

    def get_curve_styles(self) -> dict[int, tuple[str, str]]:
        codes = [code for code in self.outcome.display_order if code in self.scorer.scored_classes]
        return {code: (self._class_names[code], self._class_colors[code]) for code in codes}

    def plot_roc(self) -> Plot | None:
        curves = {code: self.compute_mean_roc(code) for code in self.get_curve_styles()}
        if not (defined_curves := {code: curve for code, curve in curves.items() if curve is not None}):
            return None
        figure = self._plot_unit_square(
            defined_curves, "-", "1 \N{MINUS SIGN} specificity", "Sensitivity", (0, 1)
        )
        fold_note = "The mean of the folds' curves. " if len(self.repeats[0].rows_by_fold) > 1 else ""
        return Plot("ROC curve", f"{fold_note}Chance is the dashed line.", figure)

    def compute_mean_roc(self, code: int) -> tuple[FloatArray, FloatArray] | None:
        """Return the mean ROC curve of class ``code`` as (false, true) positive rates, or None.

        Each fold is weighted by its number of case-control pairs, so the area equals the reported AUC.
        """
        # Imported lazily in this module: scikit-learn takes a second to load, and only the plots need it.
        from sklearn.metrics import roc_curve

        grid, curves, weights = np.linspace(0, 1, 401), [], []
        for prediction in self.repeats:
            for cases, controls in self.scorer.iter_cases_and_controls(prediction, code):
                rows = np.concatenate([cases, controls])
                is_case = self.outcome.values[rows] == code
                false_positive_rate, true_positive_rate, _ = roc_curve(
                    is_case, prediction.outputs[rows, code], drop_intermediate=False
                )
                curves.append(np.interp(grid, false_positive_rate, true_positive_rate))
                weights.append(len(cases) * len(controls))
        return (np.r_[0, grid], np.r_[0, np.average(curves, axis=0, weights=weights)]) if curves else None

    def plot_precision_recall(self) -> Plot | None:
        from sklearn.metrics import precision_recall_curve

        code = self.outcome.positive_index
        if not (is_case := self.outcome.values == code).any():
            return None
        precision, recall, _ = precision_recall_curve(is_case, self.repeats[0].outputs[:, code])
        # The precision of 1 at zero recall corresponds to no threshold.
        precision[-1] = precision[-2]
        curve = {code: (np.repeat(recall, 2)[1:], np.repeat(precision, 2)[:-1])}
        axis_labels = ("Sensitivity (recall)", "Positive predictive value (precision)")
        figure = self._plot_unit_square(curve, "-", *axis_labels, (is_case.mean(),) * 2)
        caption = f"Chance is the dashed line: the prevalence of the class.{self.first_repeat_note}"
        return Plot("Precision and recall", caption, figure)

    def plot_calibration(self) -> Plot:
        from sklearn.calibration import calibration_curve

        n_bins = int(np.clip(self.outcome.n_rows // SAMPLES_PER_CALIBRATION_BIN, 2, 10))
        probabilities, curves = self.repeats[0].outputs.clip(0, 1), {}
        for code in self.get_curve_styles():
            observed, predicted = calibration_curve(
                self.outcome.values == code, probabilities[:, code], n_bins=n_bins, strategy="quantile"
            )
            curves[code] = (predicted, observed)
        figure = self._plot_unit_square(curves, "o-", "Predicted probability", "Observed frequency", (0, 1))
        return Plot(
            "Calibration",
            f"Calibrated probabilities lie near the dashed line.{self.first_repeat_note}",
            figure,
        )

    def plot_confusion_matrix(self) -> Plot:
        class_count, names = (
            len(self._class_names),
            [truncate_label(name, 20) for name in self._display_names],
        )
        counts = np.zeros((class_count, class_count), dtype=np.int64)
        predicted = self.scorer.predict_classes(self.repeats[0])
        np.add.at(
            counts, (self._to_display_indices(self.outcome.values), self._to_display_indices(predicted)), 1
        )
        row_fractions = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
        label_width, column_labels = estimate_text_width(names), names
        rotate_labels = class_count * label_width > HALF_WIDTH - label_width - 0.6
        if rotate_labels and class_count > MAX_ROTATED_LABELS:
            # Rotated names would overlap, so the columns refer to the rows by number.
            column_labels, rotate_labels = [str(number) for number in range(1, class_count + 1)], False
            names = [
                f"{truncate_label(name, 16)} ({number})" for number, name in enumerate(self._display_names, 1)
            ]
            label_width = estimate_text_width(names) - 0.2
        bottom_padding = 0.3 + (0.6 * label_width if rotate_labels else 0.18)
        figure, axes = create_figure(
            height=DEFAULT_HEIGHT + 0.06 * max(class_count - 4, 0),
            left=label_width + 0.4,
            bottom=bottom_padding,
        )
        edges = np.arange(class_count + 1) - 0.5
        # A count can be wider than a small cell, so small cells are light enough for dark text.
        max_fraction = 1.15 if class_count <= MAX_LISTED_CLASSES else 2.0
        axes.pcolormesh(
            edges, edges, row_fractions, cmap="Blues", vmin=0, vmax=max_fraction, edgecolor="white"
        )
        for (row, column), count in np.ndenumerate(counts):
            if count or class_count <= MAX_LISTED_CLASSES:
                color, font_size = (
                    "white" if row_fractions[row, column] > 0.52 * max_fraction else TEXT_COLOR,
                    11 if class_count <= 5 else 6.5,
                )
                axes.text(column, row, str(count), ha="center", va="center", color=color, size=font_size)
        axes.set_xticks(
            range(class_count),
            column_labels,
            rotation=35 * rotate_labels,
            ha="right" if rotate_labels else "center",
            size=8 if class_count <= MAX_LISTED_CLASSES else 6,
        )
        draw_row_labels(axes, names)
        axes.set_frame_on(False)
        axes.tick_params(length=0, labelcolor=TEXT_COLOR)
        box = axes.get_position()
        figure.text((box.x0 + box.x1) / 2, 0.02, "Predicted", ha="center")
        figure.text(0.01, (box.y0 + box.y1) / 2, "Observed", va="center", rotation=90)
        return Plot(
            "Confusion matrix",
            f"Samples, shaded by their fraction of the row.{self.first_repeat_note}",
            figure,
        )

    @property
    def _positive_class(self) -> str | None:
        return None if self.outcome.positive_index is None else self._class_names[self.outcome.positive_index]

    @property
    def _class_names(self) -> list[str]:
        return list(self.outcome.class_names)

    @property
    def _display_names(self) -> list[str]:
        return [self._class_names[code] for code in self.outcome.display_order]

    def _to_display_indices(self, codes: IntArray) -> IntArray:
        """Map class ``codes`` to their positions in ``outcome.display_order``."""
        return np.argsort(self.outcome.display_order)[codes]

    @property
    def _class_colors(self) -> list[str]:
        if self.outcome.positive_index is None:
            return [get_class_color(code) for code in range(len(self._class_names))]
        return [ORANGE if code == self.outcome.positive_index else BLUE for code in range(2)]

    def _plot_unit_square(
        self,
        curves: dict[int, tuple[FloatArray, FloatArray]],
        line_style: str,
        x_label: str,
        y_label: str,
        chance_line: tuple[float, ...],
    ) -> Figure:
        # Colors repeat beyond MAX_LEGEND_ENTRIES, which would make a legend ambiguous.
        names = [self._class_names[code] for code in curves] if len(curves) <= MAX_LEGEND_ENTRIES else []
        figure, axes = create_figure(legend_labels=names)
        axes.plot([0, 1], chance_line, color=LIGHT_GRAY, linestyle="--")
        lines = [
            axes.plot(*curve, line_style, color=self._class_colors[code], markersize=4)[0]
            for code, curve in curves.items()
        ]
        axes.set(xlabel=x_label, ylabel=y_label, xlim=(-0.02, 1.02), ylim=(-0.02, 1.02))
        axes.set(xticks=(0, 0.5, 1), yticks=(0, 0.5, 1))
        if names:
            draw_legend(figure, dict(zip(names, lines, strict=True)))
        return figure


class OrdinalView(ClassificationView):
    """Three or more ordered classes, whose associations are tests for trend."""

    effect_axis_label = "Change in the feature per step up the classes"
    standardized_axis_label = "Change per step, in standard deviations"
    ratio_name = "Fold change per step"
    log_scale_axis_label = "log2 fold change per step up the classes"

    @property
    def directions(self) -> tuple[str, str]:
        highest = quote_in_prose(self._display_names[-1])
        return f"falls towards {highest}", f"rises towards {highest}"

    @property
    def methods_note(self) -> str:
        return (
            f"The classes were ordered as {join_words([*map(quote_in_prose, self._display_names)])}, and "
            "associations are tests for a linear trend over equal steps in that order."
        )

    @property
    def _class_colors(self) -> list[str]:
        positions = np.linspace(0, MAX_COLORMAP_VALUE, len(self._class_names))
        return [
            to_hex(colormaps["viridis"](position))
            for position in positions[np.argsort(self.outcome.class_order)]
        ]
