"""Binary and multiclass outcomes with the cross-entropy loss."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..utils.exceptions import EnnsError
from ..utils.typing import FloatArray, IntArray, Record
from .base import Loss, Outcome
from .contrasts import Contrast
from .links import LOGIT

if TYPE_CHECKING:
    from torch import Tensor

    from ..config.method import ClassWeight

MIN_CURVATURE = 1e-3
LABEL_NOISE = 0.06
MIN_MATCHING_LABEL_FRACTION = 0.9


@dataclass(frozen=True)
class LogisticLoss(Loss):
    """Binary cross-entropy of one logit against a 0/1 target.

    ``label_noise`` is the fraction of labels assumed to be random. It prevents a few mislabeled rows far from
    the decision boundary from outweighing the informative rows near it.
    """

    label_noise: float = 0.0

    def compute_value(self, output: Tensor, target: Tensor) -> Tensor:
        log_likelihood = self._compute_log_likelihood(output, target)
        if not self.label_noise:
            return -log_likelihood
        return -((1 - self.label_noise) * log_likelihood.exp() + self._compute_noise_floor(output)).log()

    def compute_derivative(self, output: Tensor, target: Tensor) -> Tensor:
        error = _compute_probabilities(output) - target
        if not self.label_noise:
            return error
        clean_likelihood = (1 - self._compute_error_probability(error, target)).mul_(1 - self.label_noise)
        return error.mul_(clean_likelihood / (clean_likelihood + self._compute_noise_floor(output)))

    def compute_curvature(self, output: Tensor, target: Tensor) -> Tensor:
        return (output.sigmoid() * (-output).sigmoid()).clamp_min(MIN_CURVATURE)

    def compute_null_output(self, mean_target: Tensor) -> Tensor:
        class_fractions = mean_target.clamp(1e-3, 1 - 1e-3)
        return class_fractions.logit() if class_fractions.shape[-2] == 1 else class_fractions.log()

    def to_robust(self) -> Loss:
        return replace(self, label_noise=LABEL_NOISE)

    def _compute_log_likelihood(self, output: Tensor, target: Tensor) -> Tensor:
        # Deferred so that importing this module does not import torch.
        from torch.nn.functional import logsigmoid

        return logsigmoid(output * (2 * target - 1)).squeeze(-2)

    def _compute_error_probability(self, error: Tensor, target: Tensor) -> Tensor:
        return error.abs()

    def _compute_noise_floor(self, output: Tensor) -> float:
        return self.label_noise / max(output.shape[-2], 2)


class SoftmaxLoss(LogisticLoss):
    """Multiclass cross-entropy of one output per class against a one-hot target."""

    n_newton_steps = 25
    has_fixed_curvature = True

    def compute_curvature(self, output: Tensor, target: Tensor) -> Tensor:
        """Return Böhning's bound, which avoids a joint Hessian over all classes."""
        return output.new_full(output[..., :1, :].shape, 0.5)

    def compute_coordinate_derivatives(
        self, output: Tensor, target: Tensor, index: int
    ) -> tuple[Tensor, Tensor]:
        """Return the exact second derivative, which with many classes is far below Böhning's bound."""
        probability = _compute_probabilities(output)[..., index, :]
        return probability - target[..., index, :], (probability * (1 - probability)).clamp_min(MIN_CURVATURE)

    def _compute_log_likelihood(self, output: Tensor, target: Tensor) -> Tensor:
        return (output.log_softmax(-2) * target).sum(-2)

    def _compute_error_probability(self, error: Tensor, target: Tensor) -> Tensor:
        return -(error * target).sum(-2, keepdim=True)


@dataclass(frozen=True, eq=False, kw_only=True)
class ClassificationOutcome(Outcome):
    """Class labels. ``values`` are indices into ``classes``, which a row subset retains in full."""

    task = "classification"
    prediction_noun = "a class"

    classes: NDArray[Any]
    positive_index: int | None = None
    """Index of the positive class of a binary outcome."""
    threshold: float = 0.5
    """A binary model predicts the last class if its probability exceeds this value."""
    class_order: tuple[int, ...] = ()
    """Class indices from lowest to highest, if the user specified an order."""

    @classmethod
    def from_labels(cls, y: Any) -> Self:
        classes, codes = np.unique(np.asarray(y), return_inverse=True)
        if len(classes) < 2:
            raise EnnsError(f"y has one class, '{classes[0]}'. Classification needs at least two.")
        return cls(values=codes, classes=classes, positive_index=1 if len(classes) == 2 else None)

    @property
    def labels(self) -> NDArray[Any]:
        return self.classes[self.values]

    @property
    def strata(self) -> IntArray:
        return self.values

    @property
    def class_names(self) -> tuple[str, ...]:
        return tuple(map(str, self.classes))

    def count_labels(self) -> dict[str, int]:
        return {self.class_names[code]: int((self.values == code).sum()) for code in self.display_order}

    @property
    def trend(self) -> FloatArray | None:
        """Indicator of the positive class if binary, else the zero-based rank in ``class_order``, if any."""
        if self.positive_index is not None:
            return (self.values == self.positive_index).astype(np.float64)
        return np.argsort(self.class_order)[self.values].astype(np.float64) if self.class_order else None

    @property
    def display_order(self) -> list[int]:
        """Class indices in the order used by tables and plots."""
        return list(self.class_order or range(len(self.classes)))

    def build_contrast(self) -> Contrast:
        if self.positive_index is None and (ranks := self.trend) is not None:
            return Contrast.from_numeric(ranks, "step up the classes")
        return Contrast.from_classes(self.values, self.classes, self.positive_index)

    @property
    def label_encoding(self) -> Record:
        names = self.class_names
        positive = None if self.positive_index is None else names[self.positive_index]
        encoding = {"classes": list(names), "positive_class": positive, "class_threshold": self.threshold}
        return encoding | (
            {"class_order": [names[code] for code in self.class_order]} if self.class_order else {}
        )

    @classmethod
    def from_observed(
        cls, observed: ArrayLike, events: ArrayLike | None, label_encoding: Mapping[str, Any]
    ) -> Self:
        names = list(label_encoding["classes"])
        class_indices = {
            normalize(name): index for normalize in (str.casefold, str) for index, name in enumerate(names)
        }

        def get_class_index(label: str) -> int:
            if (index := class_indices.get(label, class_indices.get(label.casefold()))) is None:
                raise EnnsError(
                    f"The label {label!r} is not one of the model's classes ({', '.join(names)}). "
                    "Rename it, or leave those samples out."
                )
            return index

        return cls(
            values=np.array([get_class_index(str(label)) for label in np.asarray(observed)], dtype=np.int64),
            classes=np.array(names, dtype=object),
            positive_index=get_class_index(label_encoding.get("positive_class") or names[1])
            if len(names) == 2
            else None,
            threshold=label_encoding.get("class_threshold", 0.5),
            class_order=tuple(map(get_class_index, label_encoding.get("class_order", ()))),
        )

    def to_observed_columns(self) -> dict[str, list[Any]]:
        return {"observed": [str(label) for label in self.labels]}

    def has_matching_labels(self, other: Self) -> bool:
        return bool(np.mean(self.labels == other.labels) >= MIN_MATCHING_LABEL_FRACTION)

    def apply_class_weight(self, class_weight: ClassWeight) -> Self:
        if class_weight is None:
            return self
        row_weights = np.ones(self.n_rows) if self.row_weights is None else self.row_weights
        if class_weight == "balanced":
            return replace(self, row_weights=row_weights / np.bincount(self.values, row_weights)[self.values])
        names = [_normalize_label(label) for label in self.classes]
        class_weights = {_normalize_label(label): weight for label, weight in class_weight.items()}
        # As in scikit-learn, an unknown label is an error only if some class has no weight.
        if (unknown := sorted(set(class_weights) - set(names))) and set(names) - set(class_weights):
            raise EnnsError(f"class_weight names {unknown}, but the classes are {names}. Use these labels.")
        return replace(
            self,
            row_weights=row_weights * np.array([class_weights.get(name, 1.0) for name in names])[self.values],
        )

    @property
    def loss(self) -> Loss:
        return LogisticLoss() if self.n_outputs == 1 else SoftmaxLoss()

    @property
    def n_outputs(self) -> int:
        return 1 if len(self.classes) == 2 else len(self.classes)

    @property
    def target(self) -> NDArray[np.bool_]:
        return (self.values == np.arange(len(self.classes))[:, None])[-self.n_outputs :]

    @classmethod
    def compute_predictions(cls, output: FloatArray, scaling: tuple[float, float]) -> FloatArray:
        """Return class probabilities of shape (rows, classes)."""
        if output.shape[1] == 1:
            probability = LOGIT.inverse(output).mean(0).T
            return np.hstack([1 - probability, probability])
        odds = np.exp(output - output.max(axis=1, keepdims=True))
        return (odds / odds.sum(axis=1, keepdims=True)).mean(0).T

    def configure_scoring(self, class_threshold: float, horizon: float | None) -> Self:
        """Convert ``class_threshold``, which refers to the positive class, to the last class."""
        threshold = 1 - class_threshold if self.positive_index == 0 else class_threshold
        return replace(super().configure_scoring(class_threshold, horizon), threshold=threshold)


def _compute_probabilities(output: Tensor) -> Tensor:
    return output.sigmoid() if output.shape[-2] == 1 else output.softmax(-2)


def _normalize_label(label: object) -> str:
    """Return one string for 1, 1.0 and True, which are equal as dictionary keys."""
    text = str(label).removesuffix(".0")
    return {"False": "0", "True": "1"}.get(text, text)
