"""Result types of a selection, with their stored JSON records."""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ..utils.typing import Record


@dataclass(frozen=True)
class Proxy:
    """A feature that is highly correlated with a selected feature and competes with it for votes."""

    feature: int
    selected_feature: int
    correlation: float
    vote_fraction: float

    def to_record(self) -> Record:
        """Return the stored JSON record."""
        return {
            "feature": self.feature,
            "stands_for": self.selected_feature,
            "correlation": self.correlation,
            "votes_taken": self.vote_fraction,
        }

    @classmethod
    def from_record(cls, record: Record) -> Self:
        """Invert ``to_record``."""
        return cls(
            feature=record["feature"],
            selected_feature=record["stands_for"],
            correlation=record["correlation"],
            vote_fraction=record["votes_taken"],
        )


@dataclass(frozen=True)
class InteractionPair:
    """Two features whose product explains variation that their additive effects do not."""

    first: int
    second: int
    z: float

    def to_record(self) -> Record:
        """Return the stored JSON record."""
        return {
            "first": self.first,
            "second": self.second,
            "z": self.z,
        }

    @classmethod
    def from_record(cls, record: Record) -> Self:
        """Invert ``to_record``."""
        return cls(
            first=record["first"],
            second=record["second"],
            z=record["z"],
        )


@dataclass(frozen=True)
class Signal:
    """A credible set: features of which at least one has a conditional effect, by decreasing probability."""

    features: list[int]
    probability: float = math.nan
    """Posterior probability of the set. NaN if no sampler ran."""
    inclusion_probabilities: list[float] = field(default_factory=lambda: [math.nan])
    """Posterior inclusion probability of each member."""
    nonlinear: bool = False
    n_leads: int = 1
    """Number of lead features, above 1 for a pure interaction. The other members are their correlates."""

    @property
    def lead_features(self) -> list[int]:
        """The features that represent the signal in a panel."""
        return self.features[: self.n_leads]

    def to_record(self) -> Record:
        """Return the stored JSON record, which has only ``features`` where no sampler ran."""
        if math.isnan(self.probability):
            return {"features": self.features}
        return {
            "features": self.features,
            "probability": self.probability,
            "inclusion": self.inclusion_probabilities,
            "nonlinear": self.nonlinear,
            "n_leads": self.n_leads,
        }

    @classmethod
    def from_record(cls, record: Record) -> Self:
        """Invert ``to_record``."""
        if "probability" not in record:
            return cls(features=record["features"])
        return cls(
            features=record["features"],
            probability=record["probability"],
            inclusion_probabilities=record["inclusion"],
            nonlinear=record["nonlinear"],
            n_leads=record["n_leads"],
        )


@dataclass(frozen=True)
class ReferenceModel:
    """The model on all features. Arrays have one row per output and apply to standardized features.

    The prediction is ``linear_weight`` times the linear stack, plus the kernel term. A panel approximates the
    linear stack.
    """

    weights: dict[str, float]
    """Normalized stacking weight of each base model."""
    coefficients: NDArray
    target: NDArray
    """Fitted values of the linear stack, which are the target of the projection."""
    out_of_bag: NDArray
    """Held-out predictions of the linear stack."""
    linear_weight: float
    kernel_weights: NDArray
    """Dual weights of the ridge on powers of tanh(x), with one entry for each training row."""
    kernel_fitted: NDArray
    kernel_out_of_bag: NDArray

    def drop_rows(self) -> Self:
        """Return a copy without the arrays that have one entry per training row, which only fitting needs."""
        empty = np.empty((len(self.coefficients), 0))
        return replace(
            self,
            target=empty,
            out_of_bag=empty,
            kernel_weights=empty,
            kernel_fitted=empty,
            kernel_out_of_bag=empty,
        )

    def to_record(self) -> Record:
        """Return the stored JSON record."""
        return {
            "weights": self.weights,
            "slopes": self.coefficients.tolist(),
            "target": self.target.tolist(),
            "out_of_bag": self.out_of_bag.tolist(),
            "linear_weight": self.linear_weight,
            "kernel_weights": self.kernel_weights.tolist(),
            "kernel_fitted": self.kernel_fitted.tolist(),
            "kernel_out_of_bag": self.kernel_out_of_bag.tolist(),
        }

    @classmethod
    def from_record(cls, record: Record) -> Self:
        """Invert ``to_record``."""
        return cls(
            weights=record["weights"],
            coefficients=np.array(record["slopes"]),
            target=np.array(record["target"]),
            out_of_bag=np.array(record["out_of_bag"]),
            linear_weight=record["linear_weight"],
            kernel_weights=np.array(record["kernel_weights"]),
            kernel_fitted=np.array(record["kernel_fitted"]),
            kernel_out_of_bag=np.array(record["kernel_out_of_bag"]),
        )


@dataclass(frozen=True)
class SelectionResult:
    """Result of a selection. Features are column indices, and arrays have one entry per column."""

    ranking: list[int]
    """All columns: forced, confirmed, leads of other signals, then the rest. A panel is a prefix."""
    forced: list[int]
    confirmed: list[int]
    markers: list[int]
    """Significant in the screening but in no signal: their information is shared by many features."""
    vote_fraction: NDArray[np.float64]
    proxy_vote_fraction: NDArray[np.float64]
    """Fraction of bootstraps that selected the feature or one of its proxies."""
    entry_round: NDArray[np.int64]
    """One-based round in which a confirmed feature entered; 0 for other features."""
    q_value: NDArray[np.float64]
    """NaN for untested features: the forced ones, and all with ``method="paper"``."""
    proxies: list[Proxy]
    pairs: list[InteractionPair]
    pairs_searched: int
    pairs_total: int
    vote_threshold: float
    nonlinear: bool
    """Whether nonlinear effects were detected."""
    device: str
    signals: list[Signal]
    n_unpenalized: int
    """Length of the ranking prefix that is not noise. Every panel of automatic size includes it."""
    supported: list[int] = field(default_factory=list)
    """Leading features of the ranking that are significant in the screening. Networks may use them too."""
    reference: ReferenceModel | None = None
    explained_variances: list[float] | None = None
    """Fraction of the outcome's variance explained by 0, 1, 2, … unforced features."""
    sampling_error: float | None = None
    """Maximum Monte Carlo error of the inclusion probabilities. None if no sampler ran."""
    probit_sampled: bool = False
    """Whether the signals also use draws from a binary probit model."""

    @property
    def n_forced_or_confirmed(self) -> int:
        """Length of the ranking prefix that is forced or confirmed."""
        return len(self.forced) + len(self.confirmed)

    def to_record(self) -> Record:
        """Return the stored JSON record."""
        return {
            "ranking": self.ranking,
            "forced": self.forced,
            "confirmed": self.confirmed,
            "markers": self.markers,
            "vote_share": _encode_floats(self.vote_fraction),
            "group_share": _encode_floats(self.proxy_vote_fraction),
            "entry_round": self.entry_round.tolist(),
            "q_value": _encode_floats(self.q_value),
            "stand_ins": [proxy.to_record() for proxy in self.proxies],
            "pairs": [pair.to_record() for pair in self.pairs],
            "pairs_searched": self.pairs_searched,
            "pairs_total": self.pairs_total,
            "vote_threshold": self.vote_threshold,
            "nonlinear": self.nonlinear,
            "device": self.device,
            "signals": [signal.to_record() for signal in self.signals],
            "n_trusted": self.n_unpenalized,
            "supported": self.supported,
            "reference": self.reference and self.reference.to_record(),
            "explained": self.explained_variances,
            "sampling_error": self.sampling_error,
            "probit_sampled": self.probit_sampled,
        }

    @classmethod
    def from_record(cls, record: Record) -> Self:
        """Invert ``to_record``."""
        return cls(
            ranking=record["ranking"],
            forced=record["forced"],
            confirmed=record["confirmed"],
            markers=record["markers"],
            vote_fraction=np.array(record["vote_share"], dtype=np.float64),
            proxy_vote_fraction=np.array(record["group_share"], dtype=np.float64),
            entry_round=np.array(record["entry_round"], dtype=np.int64),
            q_value=np.array(record["q_value"], dtype=np.float64),
            proxies=[Proxy.from_record(proxy) for proxy in record["stand_ins"]],
            pairs=[InteractionPair.from_record(pair) for pair in record["pairs"]],
            pairs_searched=record["pairs_searched"],
            pairs_total=record["pairs_total"],
            vote_threshold=record["vote_threshold"],
            nonlinear=record["nonlinear"],
            device=record["device"],
            signals=[Signal.from_record(signal) for signal in record["signals"]],
            n_unpenalized=record["n_trusted"],
            supported=record.get("supported", []),
            reference=record["reference"] and ReferenceModel.from_record(record["reference"]),
            explained_variances=record["explained"],
            sampling_error=record["sampling_error"],
            probit_sampled=record["probit_sampled"],
        )


def _encode_floats(values: NDArray[np.float64]) -> list[float | None]:
    """Return a list with None for NaN, which JSON lacks."""
    return [None if math.isnan(value) else value for value in values.tolist()]
