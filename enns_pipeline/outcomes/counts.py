"""Count outcomes with a negative binomial loss (log link), which allows overdispersion."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ..utils.exceptions import EnnsError
from ..utils.typing import FloatArray
from .base import Loss, check_numeric_labels
from .contrasts import Contrast
from .regression import RegressionOutcome, SquaredErrorLoss

if TYPE_CHECKING:
    from torch import Tensor

MIN_OVERDISPERSION = 0.02
MAX_LOG_RATIO = 15.0


@dataclass(frozen=True)
class NegativeBinomialLoss(Loss):
    """Half the deviance of counts with variance m + m² / ``size``, in units of ``mean``.

    The output is log(m / mean). The fitted means are consistent for any ``size``, which only affects the
    relative weights of the rows.
    """

    mean: float
    size: float

    max_step = 2.0

    def compute_value(self, output: Tensor, target: Tensor) -> Tensor:
        size = self.size / self.mean
        log_ratio_term = target * (target.clamp_min(1e-12).log() - output)
        # The mean is not clamped here: otherwise the loss would decrease again at very large outputs.
        log_total = output.logaddexp(output.new_full((), size).log())
        return self._loss_scale * (
            log_ratio_term - (target + size) * ((target + size).log() - log_total)
        ).sum(-2)

    def compute_derivative(self, output: Tensor, target: Tensor) -> Tensor:
        size = self.size / self.mean
        expected = self._compute_expected_counts(output)
        return self._loss_scale * size * (expected - target) / (expected + size)

    def compute_curvature(self, output: Tensor, target: Tensor) -> Tensor:
        size = self.size / self.mean
        expected = self._compute_expected_counts(output)
        return (self._loss_scale * size * expected * (target + size) / (expected + size).square()).clamp_min(
            1e-3
        )

    def compute_null_output(self, mean_target: Tensor) -> Tensor:
        return mean_target.clamp_min(1e-4).log()

    def estimate_dispersion(self, residual: Tensor) -> float:
        return SquaredErrorLoss().estimate_dispersion(residual)

    @property
    def _loss_scale(self) -> float:
        """Factor that gives the null model unit curvature, so that penalties act as in regression."""
        return 1 + self.mean / self.size

    def _compute_expected_counts(self, output: Tensor) -> Tensor:
        return output.clamp_max(MAX_LOG_RATIO).exp()


@dataclass(frozen=True, eq=False, kw_only=True)
class CountOutcome(RegressionOutcome):
    """Non-negative integer labels."""

    task = "count"
    prediction_noun = "a count"

    @classmethod
    def from_labels(cls, y: Any) -> Self:
        values = check_numeric_labels(y, "A count")
        if len(invalid_indices := np.flatnonzero((values < 0) | (values != np.round(values)))):
            raise EnnsError(
                f"A count is a whole number of zero or more, but y contains {values[invalid_indices[0]]:g}. "
                "Use regression for continuous values."
            )
        return cls(values=values)

    def build_contrast(self) -> Contrast:
        return Contrast.from_numeric(np.log2(self.values + 1), "doubling of the count plus one")

    @cached_property
    def loss(self) -> Loss:
        """Loss whose ``size`` is the marginal moment estimate, which tends to overstate overdispersion."""
        mean = self.scaling[1]
        return NegativeBinomialLoss(mean, 1 / max((self.values.var() - mean) / mean**2, MIN_OVERDISPERSION))

    @cached_property
    def scaling(self) -> tuple[float, float]:
        return 0.0, float(self.values.mean()) or 1.0

    @classmethod
    def compute_link_scaling(cls, scaling: tuple[float, float]) -> tuple[float, float]:
        return float(np.log(scaling[1])), 1.0

    @classmethod
    def compute_predictions(cls, output: FloatArray, scaling: tuple[float, float]) -> FloatArray:
        return np.exp(np.minimum(output, MAX_LOG_RATIO)).mean(0)[0] * scaling[1]
