"""The paper's published results, and a test of agreement with a measurement."""

from typing import NamedTuple

import numpy as np
from scipy.stats import t

SIZES = (2, 5, 10)
CORRELATIONS = (0.0, 0.3, 0.7)


class PublishedResult(NamedTuple):
    mean: float
    standard_deviation: float
    """Between repetitions. The paper calls it a standard error, but it is too large to be that of a mean."""
    repetitions: int = 101

    @property
    def standard_error(self) -> float:
        return self.standard_deviation / self.repetitions**0.5

    def compare_with(self, values: np.ndarray, lower_is_better: bool = False) -> str:
        """Compare ``values`` by a two-sided t-test at 5%, with ``standard_deviation`` as the minimum spread.

        "reproduced" also requires that a shortfall as large as ``standard_deviation`` is ruled out.
        """
        if len(values) < 2:
            return ""
        deviation = max(values.std(ddof=1), self.standard_deviation)
        half_width = t.ppf(0.975, len(values) - 1) * np.hypot(
            deviation / len(values) ** 0.5, self.standard_error
        )
        gain = self.mean - values.mean() if lower_is_better else values.mean() - self.mean
        if abs(gain) <= half_width:
            return "reproduced" if half_width - gain <= self.standard_deviation else "undecided"
        return "better" if gain > 0 else "**short**"


def build_proportion_result(mean: float) -> PublishedResult:
    return PublishedResult(mean, (mean * (1 - mean)) ** 0.5, 1000)


def _build_results(*pairs: tuple[float, float]) -> list[PublishedResult]:
    return [PublishedResult(*pair) for pair in pairs]


# After 0 to 4 true features.
NEXT_PICK = {
    ("regression", "linear"): (0.995, 0.952, 0.863, 0.774, 0.430),
    ("regression", "additive"): (0.993, 0.847, 0.905, 0.794, 0.531),
    ("regression", "network"): (0.998, 0.971, 0.932, 0.788, 0.574),
    ("classification", "linear"): (0.989, 0.918, 0.873, 0.813, 0.552),
    ("classification", "additive"): (0.992, 0.957, 0.911, 0.706, 0.633),
    ("classification", "network"): (0.994, 0.968, 0.947, 0.895, 0.762),
}

# In the tables below, ENNS has a result for each of SIZES or CORRELATIONS, and its peers have a mean.
FALSE_PERCENT = {
    "regression": {
        "paper": _build_results((10.4, 21.5), (11.5, 22.1), (12.8, 23.6)),
        "dnp": (22.5, 30.2, 41.4),
    },
    "classification": {
        "paper": _build_results((4.7, 17.9), (7.4, 18.6), (9.8, 20.3)),
        "dnp": (16.5, 24.8, 40.5),
    },
}
# By task and the mean of the true features' weights.
RECOVERY = {
    ("regression", 0.0): {
        "paper": _build_results((1.73, 0.52), (4.21, 0.56), (9.25, 1.11)),
        "dnp": (1.61, 3.92, 8.77),
        "lasso": (1.65, 3.87, 9.62),
    },
    ("classification", 0.0): {
        "paper": _build_results((1.81, 0.49), (4.24, 0.87), (8.04, 1.25)),
        "dnp": (1.67, 3.76, 5.95),
        "lasso": (1.67, 3.76, 5.76),
    },
    ("classification", 3.5): {
        "paper": _build_results((2.00, 0.00), (4.71, 0.55), (8.38, 2.06)),
        "dnp": (1.86, 4.38, 7.43),
        "lasso": (1.81, 4.19, 7.47),
    },
    ("classification", 10.0): {
        "paper": _build_results((2.00, 0.00), (5.00, 0.00), (9.90, 0.29)),
        "dnp": (2.00, 5.00, 9.47),
        "lasso": (2.00, 4.90, 9.23),
    },
}
CORRELATED_RECOVERY = {
    "regression": {
        "paper": _build_results((3.81, 0.79), (3.27, 0.75), (2.29, 0.70)),
        "dnp": (3.48, 2.95, 2.14),
        "lasso": (3.38, 2.85, 2.11),
    },
    "classification": {
        "paper": _build_results((3.66, 1.05), (3.25, 0.76), (2.38, 0.72)),
        "dnp": (3.62, 3.43, 2.71),
        "lasso": (3.55, 2.90, 1.95),
    },
}
# RMSE, or AUC.
CORRELATED_PREDICTION = {
    "regression": {"paper": _build_results((40.82, 19.46), (37.17, 27.29), (43.18, 44.47))},
    "classification": {"paper": _build_results((0.856, 0.040), (0.875, 0.061), (0.907, 0.030))},
}
# RMSE, or accuracy.
END_TO_END = {
    "regression": {"paper": _build_results((15.67, 30.35), (48.14, 21.16), (174.08, 65.38))},
    "classification": {"paper": _build_results((0.967, 0.029), (0.848, 0.025), (0.756, 0.067))},
}
ESTIMATORS = {
    "regression": {
        "no penalty": _build_results((31.24, 13.32), (69.46, 37.40), (136.64, 60.54)),
        "Xavier weights": _build_results((18.64, 11.07), (58.89, 27.73), (136.58, 65.57)),
        "l1 in the loss": _build_results((20.47, 9.62), (59.37, 23.61), (129.55, 50.48)),
        "soft-thresholding": _build_results((5.97, 4.18), (45.83, 33.06), (109.31, 47.24)),
        "stage-wise": _build_results((10.59, 11.20), (47.64, 22.69), (117.65, 43.96)),
        "dropout bagging": _build_results((25.48, 10.89), (59.49, 26.53), (133.45, 59.72)),
    },
    "classification": {
        "no penalty": _build_results((0.944, 0.026), (0.886, 0.037), (0.841, 0.041)),
        "Xavier weights": _build_results((0.952, 0.026), (0.891, 0.034), (0.831, 0.036)),
        "l1 in the loss": _build_results((0.927, 0.031), (0.844, 0.085), (0.752, 0.110)),
        "soft-thresholding": _build_results((0.964, 0.028), (0.908, 0.029), (0.855, 0.031)),
        "stage-wise": _build_results((0.945, 0.030), (0.886, 0.038), (0.804, 0.042)),
        "dropout bagging": _build_results((0.877, 0.069), (0.806, 0.068), (0.753, 0.087)),
    },
}


class RealCohort(NamedTuple):
    measure: str
    held_out: int
    size: int
    enns: PublishedResult
    lasso: float


REAL = {
    "riboflavin": RealCohort("MSE", 15, 42, PublishedResult(0.268, 0.115, 50), 0.286),
    "prostate": RealCohort("accuracy", 21, 15, PublishedResult(0.956, 0.053, 50), 0.933),
}
