"""Result types of the screening, which the bootstraps and the sampler consume."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ...utils.typing import Record
from ..hyperparameters import HYPERPARAMETERS
from ..result import InteractionPair


@dataclass(frozen=True)
class ActiveFeature:
    """A feature in the final active set of the screening."""

    feature: int
    stage: int
    minus_log_p: float
    """-log p, given the other active features."""
    linear_minus_log_p: float
    nonlinear: bool
    """Whether the best test is far more significant than the linear test."""
    row_contributions: list[float]
    """Each row's fraction of the score, which lets a bootstrap reweight the score."""
    correlates: list[tuple[int, float]]
    """Pairs of (correlated feature, change in -log p if it replaced this feature)."""
    entered_by_group: bool
    """Whether the test of its feature group is more significant than its individual tests."""
    has_main_effect: bool
    """Whether it is significant without an interaction partner."""

    def to_record(self) -> Record:
        """Return the stored JSON record."""
        return {
            "feature": self.feature,
            "stage": self.stage,
            "minus_log_p": self.minus_log_p,
            "linear_minus_log_p": self.linear_minus_log_p,
            "nonlinear": self.nonlinear,
            "row_shares": self.row_contributions,
            "correlates": self.correlates,
            "through_group": self.entered_by_group,
            "acts_alone": self.has_main_effect,
        }

    @classmethod
    def from_record(cls, record: Record) -> Self:
        """Invert ``to_record``."""
        return cls(
            feature=record["feature"],
            stage=record["stage"],
            minus_log_p=record["minus_log_p"],
            linear_minus_log_p=record["linear_minus_log_p"],
            nonlinear=record["nonlinear"],
            row_contributions=record["row_shares"],
            correlates=record["correlates"],
            entered_by_group=record["through_group"],
            has_main_effect=record["acts_alone"],
        )


@dataclass(frozen=True)
class ScreeningResult:
    """The active set, and the conditional test results of all features."""

    active: list[ActiveFeature]
    """Sorted by decreasing significance."""
    significant: list[int]
    """Active features that pass the Benjamini-Hochberg procedure at level ``fdr``."""
    pairs: list[InteractionPair]
    pairs_searched: int
    pairs_total: int
    gain_z: float
    """Held-out gain of the networks over a linear fit, in standard errors."""
    minus_log_p: NDArray
    """Each feature's -log p, given the (other) active features."""
    marginal_minus_log_p: NDArray
    """Each feature's -log p, given the covariates alone."""
    tolerance: NDArray
    """1 - R² of each feature on the active set."""
    residual: NDArray
    """Held-out residual of networks on the significant features, shape (n_outputs, n_rows)."""
    nonlinear_component: NDArray
    """Held-out residual of a linear fit on those features minus ``residual``, with the same shape."""

    @property
    def has_network_gain(self) -> bool:
        """Whether ``gain_z`` exceeds ``nonlinear_gain_z``."""
        return self.gain_z > HYPERPARAMETERS.nonlinear_gain_z

    @property
    def is_nonlinear(self) -> bool:
        """Whether any effect is nonlinear.

        A nonlinear test of a feature that also has a linear effect requires a supporting network gain,
        because an effect that is linear on the link scale can appear curved.
        """
        nonlinear_entries = [
            entry for entry in self.active if entry.nonlinear and entry.feature in self.significant
        ]
        has_pure_nonlinear_effect = any(
            entry.linear_minus_log_p < HYPERPARAMETERS.negligible_linear_fraction * entry.minus_log_p
            for entry in nonlinear_entries
        )
        return (
            self.has_network_gain
            or has_pure_nonlinear_effect
            or (bool(nonlinear_entries) and self.gain_z > HYPERPARAMETERS.supporting_gain_z)
        )

    @property
    def main_effect_features(self) -> set[int]:
        """Active features that are significant without an interaction partner."""
        return {entry.feature for entry in self.active if entry.has_main_effect}

    @cached_property
    def nonlinear_log_odds(self) -> NDArray[np.float64]:
        """Nonlinear evidence of each active feature, as prior log odds for the linear model.

        1 is subtracted because a p-value overstates the Bayes factor by a factor of at least e.
        """
        log_odds = np.zeros(len(self.active))
        for index, entry in enumerate(self.active):
            if self.has_network_gain or entry.entered_by_group or (entry.nonlinear and self.is_nonlinear):
                log_odds[index] = max(entry.minus_log_p - entry.linear_minus_log_p - 1, 0)
        return log_odds

    def to_record(self) -> Record:
        """Return the stored JSON record."""
        return {
            "active": [feature.to_record() for feature in self.active],
            "significant": self.significant,
            "pairs": [pair.to_record() for pair in self.pairs],
            "pairs_searched": self.pairs_searched,
            "pairs_total": self.pairs_total,
            "gain_z": self.gain_z,
            "minus_log_p": self.minus_log_p.tolist(),
            "marginal_minus_log_p": self.marginal_minus_log_p.tolist(),
            "tolerance": self.tolerance.tolist(),
            "residual": self.residual.tolist(),
            "nonlinear_part": self.nonlinear_component.tolist(),
        }

    @classmethod
    def from_record(cls, record: Record) -> Self:
        """Invert ``to_record``."""
        return cls(
            active=[ActiveFeature.from_record(feature) for feature in record["active"]],
            significant=record["significant"],
            pairs=[InteractionPair.from_record(pair) for pair in record["pairs"]],
            pairs_searched=record["pairs_searched"],
            pairs_total=record["pairs_total"],
            gain_z=record["gain_z"],
            minus_log_p=np.array(record["minus_log_p"]),
            marginal_minus_log_p=np.array(record["marginal_minus_log_p"]),
            tolerance=np.array(record["tolerance"]),
            residual=np.array(record["residual"]),
            nonlinear_component=np.array(record["nonlinear_part"]),
        )
