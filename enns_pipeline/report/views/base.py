"""The interface through which the report describes and plots an outcome."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import NDArray

from ...metrics import Prediction, build_scorer
from ...utils.formatting import quote_in_prose
from ...utils.typing import FloatArray, Record
from ..plots.base import BLUE, ColorMapping, Plot

RATIO_COLUMN_SUFFIXES = {"effect": "", "low": "_low", "high": "_high"}
MAX_LOG2_RATIO = 100


@dataclass(frozen=True)
class OutcomeView(ABC):
    """An outcome and its held-out predictions, with the labels and plots that present them."""

    task: ClassVar[str]
    within_sites_note: ClassVar[str] = (
        "Samples were ranked only against others of their site, except in the score across sites."
    )
    null_prediction_label: ClassVar[str]
    """The prediction of a model without features."""
    baseline_solver_label: ClassVar[str] = "scikit-learn"
    """The software that fits the lasso and ridge baselines."""
    linear_model_name: ClassVar[str]
    effect_axis_label: ClassVar[str]
    standardized_axis_label: ClassVar[str]
    ratio_name: ClassVar[str]
    """The column heading for the result of ``compute_ratios``."""
    log_scale_axis_label: ClassVar[str]
    """Replaces ``effect_axis_label`` if all features are on a log2 scale."""

    outcome: Any
    repeats: list[Prediction]
    diagnostics: Record
    target: str

    @cached_property
    def scorer(self) -> Any:
        return build_scorer(self.outcome)

    # Text

    @property
    def outcome_label(self) -> str:
        return quote_in_prose(self.target)

    @property
    @abstractmethod
    def prediction_label(self) -> str:
        """The predicted quantity that a panel feature raises or lowers."""

    @property
    @abstractmethod
    def score_note(self) -> str: ...

    @property
    @abstractmethod
    def directions(self) -> tuple[str, str] | None:
        """Descriptions of a negative and a positive effect, or None if effects have no sign."""

    def describe_direction(self, association: Record) -> str:
        if association["nonlinear"] or self.directions is None:
            return "nonlinear"
        return self.directions[association["statistic"] > 0]

    @property
    @abstractmethod
    def link_labels(self) -> list[str]:
        """The left-hand side of each formula of a linear model."""

    @property
    def link_note(self) -> str:
        return ""

    @property
    def weight_sign(self) -> int:
        """-1 if the estimator's weights refer to the complement of ``prediction_label``, else 1."""
        return 1

    @property
    def methods_note(self) -> str:
        """Outcome-specific sentences for the methods paragraph."""
        return ""

    def format_label_counts(self) -> str:
        """Format the class or event counts, which follow the sample count in parentheses."""
        return ""

    def format_case_count(self, counts: Record) -> str:
        """Format the number of cases in a subgroup, given its label ``counts``."""
        return ""

    @property
    @abstractmethod
    def calibration_note(self) -> str:
        """A sentence naming the regression that gives the calibration slope and intercept."""

    def format_decision_statement(self, scores: Record) -> str:
        """Describe ``scores`` in terms of decisions based on the predictions."""
        return ""

    @property
    def first_repeat_note(self) -> str:
        return " First repeat." if len(self.repeats) > 1 else ""

    # Associations

    @abstractmethod
    def standardize_effects(self, table: pd.DataFrame, column: str = "effect") -> pd.Series:
        """Return ``column`` of the association ``table`` on a scale common to all features."""

    def compute_ratios(self, table: pd.DataFrame, is_log_scale: NDArray[np.bool_]) -> dict[str, pd.Series]:
        """Return the effect and its bounds as ratios, by column name.

        ``is_log_scale`` marks the features that are on a log2 scale.
        """
        if not is_log_scale.any():
            return {}
        return {
            f"fold_change{suffix}": np.exp2(
                table[column].where(is_log_scale & (table[column].abs() < MAX_LOG2_RATIO))
            )
            for column, suffix in RATIO_COLUMN_SUFFIXES.items()
        }

    # Plots

    @abstractmethod
    def build_held_out_plots(self) -> dict[str, Plot | None]: ...

    def build_panel_plots(self, associations: pd.DataFrame) -> dict[str, Plot | None]:
        """Return outcome-specific plots of the panel features' ``associations``."""
        return {}

    @abstractmethod
    def build_color_mapping(self) -> ColorMapping:
        """Color the samples by their label."""

    @abstractmethod
    def draw_feature(self, axes: Axes, values: FloatArray) -> None:
        """Draw one feature's ``values``, which may contain NaN, against the outcome."""

    @property
    @abstractmethod
    def feature_caption(self) -> str:
        """The caption for ``draw_feature``."""

    def build_feature_legend(self) -> dict[str, Any]:
        """Return the legend handles for ``draw_feature``, by label."""
        return {}

    def get_curve_styles(self) -> dict[int, tuple[str, str]]:
        """Return the label and color of each prediction column that is plotted, by column index."""
        return {0: ("", BLUE)}
