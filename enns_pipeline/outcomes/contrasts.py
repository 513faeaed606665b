"""Contrasts for univariate association tests between a feature and an outcome."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ..utils.typing import FloatArray


class LikelihoodResult(NamedTuple):
    """Per-feature statistics from a model of the outcome given that feature."""

    score_z: FloatArray
    effect: FloatArray
    standard_error: FloatArray


@dataclass(frozen=True, eq=False)
class Contrast:
    """Design on which each feature is regressed. ``regressors`` has shape (regressors, rows)."""

    effect_description: str
    """Human-readable definition of the effect size."""
    regressors: FloatArray
    levels: tuple[str, ...] = ()
    """Compared classes. Each except the first has an indicator row in ``regressors``."""

    is_regression: ClassVar[bool] = True
    """True if the effect is a change in the feature, False if it is a coefficient of an outcome model."""

    @classmethod
    def from_numeric(cls, values: FloatArray, unit: str) -> Self:
        return cls(f"change in the feature's mean per {unit}", values[None].astype(np.float64))

    @classmethod
    def from_classes(
        cls, codes: NDArray[np.int64], classes: Sequence[Any] | NDArray, positive: int | None
    ) -> Self:
        present_codes = sorted(np.unique(codes).tolist(), key=lambda code: code == positive)
        levels = tuple(str(classes[code]) for code in present_codes)
        comparison = f"{levels[1]} minus {levels[0]}" if len(levels) == 2 else "highest class minus lowest"
        indicators = codes == np.array(present_codes[1:], dtype=np.int64)[:, None]
        return cls(f"difference in the feature's mean, {comparison}", indicators.astype(np.float64), levels)

    @property
    def test_name(self) -> str:
        return "F test" if len(self.regressors) > 1 else "t test"

    def adjust_for_covariates(self, covariates: FloatArray) -> Contrast:
        """Return the contrast adjusted for ``covariates``, of shape (covariates, rows)."""
        return self

    def fit_likelihood(
        self, features: NDArray, observed: NDArray[np.bool_], groups: NDArray | None, estimate_effects: bool
    ) -> LikelihoodResult | None:
        """Fit an outcome model for each feature, or return None if the regression gives the effect."""
        return None
