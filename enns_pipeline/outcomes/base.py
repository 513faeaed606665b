"""Base classes for outcomes: the sampling design, the loss interface and the outcome interface."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..utils.exceptions import EnnsError
from ..utils.typing import FloatArray, IntArray, Record
from .contrasts import Contrast
from .resampling import SamplingUnits

if TYPE_CHECKING:
    from torch import Tensor

    from ..config.method import ClassWeight

type Task = Literal["regression", "classification", "count", "survival"]

MIN_LABEL_CORRELATION = 0.8


@dataclass(frozen=True, eq=False, kw_only=True)
class SampleDesign:
    """Labeled rows with their groups, sites and weights, independent of the outcome type."""

    values: NDArray[Any]
    groups: NDArray[Any] | None = None
    sites: NDArray[Any] | None = None
    row_weights: NDArray[np.float64] | None = None

    @property
    def n_rows(self) -> int:
        return len(self.values)

    @property
    def strata(self) -> IntArray | None:
        """Stratum code of each row, or None. Bootstraps and folds preserve the stratum proportions."""
        return None

    def replace_design(self, groups: ArrayLike | None = None, sites: ArrayLike | None = None) -> Self:
        """Return a copy with ``groups`` and ``sites`` replaced. An omitted argument clears that column."""
        return replace(
            self, groups=self._check_column(groups, "group"), sites=self._check_column(sites, "site")
        )

    def _check_column(self, column: ArrayLike | None, noun: str) -> NDArray[np.str_] | None:
        """Return ``column`` as strings, after checking that it has one entry for each row."""
        if column is None:
            return None
        strings = np.asarray(column).astype(str)
        if strings.shape != (self.n_rows,):
            raise EnnsError(
                f"{noun}s has shape {strings.shape}; give one {noun} for each of the {self.n_rows} samples."
            )
        return strings

    def take_rows(self, rows: NDArray[Any]) -> Self:
        """Return the subset selected by ``rows``, an index array or a boolean mask."""
        return replace(
            self.permute_labels(rows),
            groups=None if self.groups is None else self.groups[rows],
            sites=None if self.sites is None else self.sites[rows],
            row_weights=None if self.row_weights is None else self.row_weights[rows],
        )

    def permute_labels(self, rows: IntArray) -> Self:
        """Return a copy in which row ``i`` has the label of row ``rows[i]``. The design is unchanged."""
        return replace(self, values=self.values[rows])

    @cached_property
    def site_codes(self) -> IntArray:
        if self.sites is None:
            return np.zeros(self.n_rows, dtype=np.int64)
        return np.unique(self.sites, return_inverse=True)[1]

    @property
    def site_indicators(self) -> NDArray[np.float64]:
        """One-hot encoding of the sites, of shape (rows, sites)."""
        return np.eye(self.site_codes.max() + 1)[self.site_codes]

    @cached_property
    def units(self) -> SamplingUnits:
        """Resampling units, stratified by the combination of stratum and site."""
        strata = self.site_codes if self.strata is None else self.site_codes + self.strata * self.n_rows
        return SamplingUnits.from_labels(self.n_rows, np.unique(strata, return_inverse=True)[1], self.groups)

    @cached_property
    def unit_codes(self) -> IntArray:
        """Zero-based index of each row's independent unit: its group, or the row itself without groups."""
        return (
            np.arange(self.n_rows) if self.groups is None else np.unique(self.groups, return_inverse=True)[1]
        )

    @property
    def n_units(self) -> int:
        return int(self.unit_codes.max()) + 1

    @property
    def unit_name(self) -> str:
        return "group" if self.n_units < self.n_rows else "sample"


class Loss(ABC):
    """Base class for negative log-likelihoods. Outputs have shape (..., outputs, rows).

    Subclasses use ``Tensor`` methods only, so that importing them does not import torch.
    """

    n_newton_steps = 8
    """Number of Newton steps needed to converge from the null model."""
    max_step = float("inf")
    """Maximum change of an output in one Newton step."""
    has_fixed_curvature = False
    """Whether ``compute_curvature`` is independent of the output."""
    is_profiled = False
    """Whether there is a nuisance parameter that ``profile_target`` re-estimates for each fit."""

    @abstractmethod
    def compute_value(self, output: Tensor, target: Tensor) -> Tensor:
        """Return the loss of each row, of shape (..., rows)."""

    @abstractmethod
    def compute_derivative(self, output: Tensor, target: Tensor) -> Tensor:
        """Return the derivative of the loss with respect to ``output``."""

    @abstractmethod
    def compute_curvature(self, output: Tensor, target: Tensor) -> Tensor:
        """Return the second derivative, or an upper bound common to all outputs, as (..., 1, rows)."""

    @abstractmethod
    def compute_null_output(self, mean_target: Tensor) -> Tensor:
        """Return the intercept-only output for the weighted ``mean_target``, as (fits, outputs, 1)."""

    def compute_coordinate_derivatives(
        self, output: Tensor, target: Tensor, index: int
    ) -> tuple[Tensor, Tensor]:
        """Return the first and second derivative by the output at ``index``, each as (..., rows)."""
        derivative = self.compute_derivative(output, target)
        return derivative[..., index, :], self.compute_curvature(output, target)[..., 0, :]

    def profile_target(self, output: Tensor, target: Tensor, row_weights: Tensor) -> Tensor:
        """Return ``target`` extended by the nuisance parameter, estimated on each fit's weighted rows."""
        return target

    def estimate_dispersion(self, residual: Tensor) -> float:
        """Estimate the ratio of the loss to a true negative log-likelihood from held-out residuals."""
        return 1.0

    def to_robust(self) -> Loss:
        """Return the variant of this loss for feature selection, which is robust to a few wrong labels."""
        return self


@dataclass(frozen=True, eq=False, kw_only=True)
class Outcome(SampleDesign, ABC):
    """Base class for the labels of a set of samples and their likelihood.

    A subclass defines the two class variables and the six abstract methods. The other methods default to one
    numeric label per sample. Training accesses the ``Loss`` only through ``Datafit``, and a ``Scorer``
    evaluates the predictions.

    Commands that only read tables or list models use outcomes too, so this package does not import torch when
    it is imported.
    """

    task: ClassVar[Task]
    prediction_noun: ClassVar[str]
    """Noun phrase for the predicted quantity, used in messages."""

    # Labels

    @classmethod
    @abstractmethod
    def from_labels(cls, y: Any) -> Self:
        """Build an outcome from user-supplied labels. Raise ``EnnsError`` if they do not suit the task."""

    @property
    @abstractmethod
    def labels(self) -> NDArray[Any]:
        """Labels in a form that ``from_labels`` accepts."""

    @property
    def has_variation(self) -> bool:
        """Whether the labels are not constant."""
        return bool(np.ptp(self.values))

    @property
    def class_names(self) -> tuple[str, ...]:
        return ()

    def count_labels(self) -> dict[str, int]:
        """Return the row count of each class, or the event count. Empty for numeric outcomes."""
        return {}

    @property
    def trend(self) -> FloatArray | None:
        """Per-row value that increases with the label, or None if the labels are unordered."""
        return self.values

    @property
    def label_encoding(self) -> Record:
        """JSON record with which ``from_observed`` encodes and scores new labels consistently."""
        return {}

    @classmethod
    def from_observed(
        cls, observed: ArrayLike, events: ArrayLike | None, label_encoding: Mapping[str, Any]
    ) -> Self:
        """Build an outcome for scoring only, without checking that the labels suffice for training."""
        return cls(values=np.asarray(observed, dtype=np.float64))

    def to_observed_columns(self) -> dict[str, list[Any]]:
        """Return the ``observed`` column, plus ``event`` for survival, as ``from_observed`` accepts them."""
        return {"observed": self.values.tolist()}

    def has_matching_labels(self, other: Self) -> bool:
        """Return whether ``other`` agrees row by row closely enough to describe the same samples."""
        # Deferred because scipy.stats is slow to import.
        from scipy.stats import spearmanr

        return (
            self.has_variation
            and other.has_variation
            and spearmanr(self.values, other.values)[0] >= MIN_LABEL_CORRELATION
        )

    @abstractmethod
    def build_contrast(self) -> Contrast:
        """Return the contrast that the univariate association tests use."""

    def find_outliers(self) -> IntArray:
        """Return the indices of the rows whose label is an extreme outlier."""
        return np.empty(0, dtype=np.int64)

    def winsorize(self) -> Self:
        """Return a copy with the outliers clipped to the range of the other labels."""
        return self

    def apply_class_weight(self, class_weight: ClassWeight) -> Self:
        """Return a copy with ``class_weight`` multiplied into ``row_weights``, if there are classes."""
        return self

    # Training

    @property
    @abstractmethod
    def loss(self) -> Loss: ...

    @property
    @abstractmethod
    def target(self) -> NDArray[Any]:
        """Training target of the loss, of shape (outputs, rows)."""

    @property
    def n_outputs(self) -> int:
        return len(self.target)

    @property
    def scaling(self) -> tuple[float, float]:
        """Center and scale that were removed from the labels to obtain ``target``."""
        return 0.0, 1.0

    @classmethod
    def compute_link_scaling(cls, scaling: tuple[float, float]) -> tuple[float, float]:
        """Return the offset and the factor that map a network output to the link scale."""
        return scaling

    @classmethod
    @abstractmethod
    def compute_predictions(cls, output: FloatArray, scaling: tuple[float, float]) -> FloatArray:
        """Convert ensemble outputs of shape (networks, outputs, rows) to predictions, rows first."""

    # Scoring options, which are stored with the labels

    def configure_scoring(self, class_threshold: float, horizon: float | None) -> Self:
        """Return the outcome with the scoring options ``class_threshold`` and ``horizon`` applied."""
        if horizon is not None:
            raise EnnsError(
                "--horizon is a time of follow-up, so it needs --event. Leave it out, or add that."
            )
        return self

    def replace_report_times(self, times: Sequence[float]) -> Self:
        """Return a copy whose prediction columns report survival at ``times``."""
        raise EnnsError(
            f"--times needs a model of survival, and this one predicts {self.prediction_noun}. Leave it out."
        )


def check_numeric_labels(y: Any, task_label: str) -> FloatArray:
    """Return ``y`` as a finite float64 array. ``task_label`` is the subject of the error message."""
    try:
        values = np.asarray(y).astype(np.float64)
    except (TypeError, ValueError) as error:
        raise EnnsError(f"{task_label} needs a numeric y ({error}). Use classification for labels.") from None
    if not np.isfinite(values).all():
        raise EnnsError("y contains NaN or infinity. Leave those samples out.")
    return values
