"""Continuous outcomes with the squared error loss."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from ..utils.typing import FloatArray, IntArray
from .base import Loss, Outcome, Task, check_numeric_labels
from .contrasts import Contrast

if TYPE_CHECKING:
    from torch import Tensor

# An outlier is over this many times as far from the median as any inlier. Heavy tails have no such gap.
OUTLIER_GAP = 4.0
MAX_OUTLIER_FRACTION = 0.03
MIN_ROWS_FOR_OUTLIERS = 15
MIN_DISPERSION = 0.01


class SquaredErrorLoss(Loss):
    n_newton_steps = 1
    has_fixed_curvature = True

    def compute_value(self, output: Tensor, target: Tensor) -> Tensor:
        return 0.5 * (output - target).square().sum(-2)

    def compute_derivative(self, output: Tensor, target: Tensor) -> Tensor:
        return output - target

    def compute_curvature(self, output: Tensor, target: Tensor) -> Tensor:
        return output.new_ones(output.shape)

    def compute_null_output(self, mean_target: Tensor) -> Tensor:
        return mean_target

    def estimate_dispersion(self, residual: Tensor) -> float:
        return min(max(residual.square().mean().item(), MIN_DISPERSION), 1.0)


@dataclass(frozen=True, eq=False, kw_only=True)
class RegressionOutcome(Outcome):
    """Continuous labels, standardized for training."""

    task: ClassVar[Task] = "regression"
    prediction_noun = "a number"

    @classmethod
    def from_labels(cls, y: Any) -> Self:
        return cls(values=check_numeric_labels(y, "Regression"))

    @property
    def labels(self) -> FloatArray:
        return self.values

    def build_contrast(self) -> Contrast:
        return Contrast.from_numeric(self.values, "unit of the outcome")

    def find_outliers(self) -> IntArray:
        if self.n_rows < MIN_ROWS_FOR_OUTLIERS:
            return super().find_outliers()
        distance = np.abs(self.values - np.median(self.values))
        farthest = np.argsort(-distance, kind="stable")[: max(int(MAX_OUTLIER_FRACTION * self.n_rows), 1) + 1]
        next_distance = distance[farthest[1:]]
        gaps = np.flatnonzero((distance[farthest[:-1]] > OUTLIER_GAP * next_distance) & (next_distance > 0))
        return np.sort(farthest[: gaps.max(initial=-1) + 1])

    def winsorize(self) -> Self:
        inliers = np.delete(self.values, self.find_outliers())
        return replace(self, values=self.values.clip(inliers.min(), inliers.max()))

    @property
    def loss(self) -> Loss:
        return SquaredErrorLoss()

    @cached_property
    def scaling(self) -> tuple[float, float]:
        values = self.values
        return (float(values.mean()), float(values.std())) if self.has_variation else (float(values[0]), 1.0)

    @property
    def target(self) -> FloatArray:
        center, scale = self.scaling
        return (self.values[None] - center) / scale

    @classmethod
    def compute_predictions(cls, output: FloatArray, scaling: tuple[float, float]) -> FloatArray:
        return output.mean(0)[0] * scaling[1] + scaling[0]
