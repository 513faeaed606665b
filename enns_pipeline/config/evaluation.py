"""Settings of the held-out evaluation."""

from typing import Literal

from pydantic import Field, PositiveFloat, PositiveInt

from .base import SeedSettings


class EvaluationSettings(SeedSettings):
    folds: int = Field(5, ge=2, description="Number of outer cross-validation folds.")
    repeats: int = Field(
        1, ge=1, le=100, description="Number of cross-validation repeats, each with new folds."
    )
    permutations: int = Field(
        0,
        ge=0,
        le=10_000,
        description="Number of cross-validations on permuted labels, for a p-value. 99 is typical.",
    )
    baselines: tuple[Literal["lasso", "ridge", "forest", "dnp"], ...] | None = Field(
        None,
        description="Baseline models scored on the same folds, in addition to a model without features. "
        "Default: lasso, ridge, forest (paper: also dnp).",
    )
    panel_sizes: tuple[PositiveInt, ...] = Field(
        (1, 3, 5, 10, 30), description="Panel sizes scored for the report's curve of score against size."
    )
    compare_matrices: bool = Field(
        True, description="With several matrices, also score each matrix by itself and with it left out."
    )
    prevalence: float | None = Field(
        None,
        gt=0,
        lt=1,
        description="With two classes: an additional prevalence at which to report the predictive values.",
    )
    horizon: PositiveFloat | None = Field(
        None,
        description="With --event: the time at which survival is reported and calibrated. Default: the "
        "median follow-up, rounded down.",
    )
