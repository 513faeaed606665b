"""Settings of the feature selection and of the final network."""

import math
from numbers import Real
from typing import Annotated, Literal, Self

from pydantic import Field, PositiveFloat, PositiveInt, field_validator, model_validator

from ..utils.exceptions import EnnsError
from .base import SeedSettings

Percentile = Annotated[float, Field(ge=0, lt=100)]
ClassWeight = Literal["balanced"] | dict[str, PositiveFloat] | None

PAPER_PERCENTILE = 50.0


def check_binary_outcome(setting: str, n_classes: int) -> None:
    """Raise ``EnnsError`` for ``setting``, which requires two classes, unless ``n_classes`` is 2."""
    if n_classes != 2:
        class_count_text = f"{n_classes} classes" if n_classes else "no classes"
        raise EnnsError(
            f"A {setting} needs two classes, but this outcome has {class_count_text}. Leave --{setting} out"
            f"{', or choose two classes with --keep-samples' if n_classes else ''}."
        )


class LearningSettings(SeedSettings):
    """Settings shared by the selection and the final network."""

    method: Literal["adaptive", "paper"] = Field(
        default="adaptive",
        description="'paper' is the published algorithm; 'adaptive' has more power and fewer false "
        "discoveries.",
    )
    class_weight: ClassWeight = Field(
        default=None, description="'balanced', or a weight for each class label."
    )
    dropout_rate: float | None = Field(
        default=None,
        ge=0,
        lt=1,
        description="Fraction of hidden units dropped in DNP scoring and in dropout bagging. Default: 0.3 "
        "(paper and DNP: 0.5).",
    )
    n_dropouts: PositiveInt = Field(
        default=5, description="Number of dropout draws over which a DNP score is averaged."
    )
    norm_order: float = Field(default=2.0, ge=1, description="Order q of the l_q norm in the DNP score.")

    @property
    def resolved_dropout_rate(self) -> float:
        if self.dropout_rate is not None:
            return self.dropout_rate
        return 0.5 if self.method == "paper" else 0.3


class SelectionSettings(LearningSettings):
    n_features: PositiveInt | Literal["all"] | None = Field(
        default=None,
        description="Exact panel size, including forced features, or 'all' for ENNS to predict from every "
        "feature. Default: chosen from the data (DNP: 10).",
    )
    max_features: PositiveInt | None = Field(
        default=None,
        description="Maximum number of features to confirm or to select for a panel. Default: 50, minus "
        "any reference features (paper: 10).",
    )
    n_bootstraps: PositiveInt | None = Field(
        default=None, description="Number of bootstraps in each voting round. Default: 100 (paper: 10)."
    )
    bootstrap_size: float | None = Field(
        default=None,
        gt=0,
        le=10,
        description="Size of each bootstrap, as a fraction of the samples (or groups). Default: 1 "
        "(paper: 0.7, and below 1 it samples without replacement).",
    )
    vote_threshold: float = Field(
        default=0.3,
        gt=0,
        le=1,
        description="Fraction of bootstraps that must select a feature to admit it, p_s (paper only).",
    )
    fdr: float = Field(
        default=0.05, gt=0, lt=1, description="Maximum q-value of a confirmed feature (adaptive method)."
    )
    pair_budget: int = Field(
        default=1_800_000_000,
        ge=0,
        description="Maximum number of feature pairs searched for interactions; 0 disables the search.",
    )
    selection_hidden_sizes: tuple[PositiveInt, ...] | None = Field(
        default=None,
        min_length=1,
        description="Hidden layer sizes of the selection networks. Default: 32, 16 (paper and DNP: 50).",
    )

    @model_validator(mode="after")
    def _validate_n_features(self) -> Self:
        if self.n_features == "all" and self.method == "paper":
            raise ValueError("n_features: 'all' requires method='adaptive'; give a number instead")
        return self

    @property
    def fixed_panel_size(self) -> int | None:
        return None if self.n_features == "all" else self.n_features

    @property
    def resolved_max_features(self) -> int:
        return self.max_features or (10 if self.method == "paper" else 50)

    @property
    def max_panel_size(self) -> int:
        return max(self.resolved_max_features, self.fixed_panel_size or 0)

    @property
    def resolved_bootstraps(self) -> int:
        return self.n_bootstraps or (10 if self.method == "paper" else 100)

    @property
    def resolved_bootstrap_size(self) -> float:
        return self.bootstrap_size or (0.7 if self.method == "paper" else 1.0)

    @property
    def resolved_selection_hidden_sizes(self) -> tuple[int, ...]:
        return self.selection_hidden_sizes or ((50,) if self.method == "paper" else (32, 16))


class NetworkSettings(LearningSettings):
    network: Literal["l1", "plain", "l1_loss", "dropout_bagging", "stagewise"] = Field(
        default="l1",
        description="Training method of the final network. 'l1' soft-thresholds after each step.",
    )
    hidden_sizes: tuple[PositiveInt, ...] = Field(
        default=(32, 16), min_length=1, description="Hidden layer sizes of the final network."
    )
    l1_penalty: float | None = Field(
        default=None,
        ge=0,
        description="Strength of the l1 penalty, lambda. Default: chosen on validation samples (paper: "
        "sparsity applies instead).",
    )
    sparsity: tuple[Percentile, ...] | None = Field(
        default=None,
        min_length=1,
        description="Percentage of weights set to zero, instead of a penalty: one value, or one per hidden "
        "layer. Default: none (paper: 50 in every layer, including the output, unless l1_penalty is set).",
    )
    n_networks: PositiveInt | None = Field(
        default=None, description="Number of networks averaged in the final model. Default: 5 (paper: 1)."
    )
    max_epochs: PositiveInt = Field(default=500, description="Maximum number of training epochs.")
    patience: PositiveInt | None = Field(
        default=None,
        description="Number of epochs without a lower validation loss before training stops. Default: the "
        "epochs in 50 steps (the paper's networks: 50 epochs).",
    )
    learning_rate: PositiveFloat | None = Field(
        default=None,
        description="Learning rate of the final network. Default: 0.03 (the paper's networks: 0.01).",
    )
    class_threshold: float = Field(
        default=0.5,
        gt=0,
        lt=1,
        description="With two classes: the probability above which the positive class is predicted, p_c. "
        "For an estimator, the positive class is the last in sorted order.",
    )

    sensitivity: float | None = Field(
        default=None,
        gt=0,
        lt=1,
        description="With two classes: learn the class threshold that reaches this sensitivity.",
    )
    specificity: float | None = Field(
        default=None,
        gt=0,
        lt=1,
        description="With two classes: learn the class threshold that reaches this specificity.",
    )

    @model_validator(mode="after")
    def _validate_threshold_options(self) -> Self:
        options = [name for name in ("sensitivity", "specificity") if getattr(self, name) is not None]
        options += ["class_threshold"] * (self.class_threshold != 0.5)
        if len(options) > 1:
            raise ValueError(f"{' and '.join(options)}: each sets the class threshold; give only one of them")
        return self

    @property
    def threshold_target(self) -> tuple[str, float] | None:
        """The metric and the level that a learned class threshold must reach, if any."""
        targets = {"sensitivity": self.sensitivity, "specificity": self.specificity}
        return next(((name, level) for name, level in targets.items() if level is not None), None)

    @field_validator("sparsity", mode="before")
    @classmethod
    def _wrap_scalar_sparsity(cls, value: object) -> object:
        return (value,) if isinstance(value, Real) else value

    @model_validator(mode="after")
    def _validate_sparsity(self) -> Self:
        if self.sparsity is None:
            return self
        if self.l1_penalty is not None or self.network != "l1":
            raise ValueError("sparsity: it needs network='l1' and no l1_penalty; leave one of them out")
        if len(self.sparsity) not in (1, len(self.hidden_sizes)):
            raise ValueError(
                f"sparsity: give one percentile, or {len(self.hidden_sizes)}, one per hidden layer"
            )
        return self

    @property
    def has_linear_path(self) -> bool:
        """Whether the network has a linear skip connection.

        The paper's estimators have none, and a ``sparsity`` percentile is not meaningful with one.
        """
        return self.method == "adaptive" and self.network == "l1" and self.sparsity is None

    @property
    def layer_percentiles(self) -> list[float] | None:
        """The percentile at which each leading layer is soft-thresholded, or None if no layer is."""
        if self.sparsity is not None:
            return [*self.sparsity] * (len(self.hidden_sizes) // len(self.sparsity))
        if self.method == "paper" and self.network == "l1" and self.l1_penalty is None:
            return [PAPER_PERCENTILE] * (len(self.hidden_sizes) + 1)
        return None

    @property
    def resolved_networks(self) -> int:
        return self.n_networks or (1 if self.method == "paper" else 5)

    @property
    def resolved_learning_rate(self) -> float:
        return self.learning_rate or (0.03 if self.has_linear_path else 0.01)

    def resolve_early_stopping_epochs(self, steps_per_epoch: int = 1) -> int:
        """Return ``patience``, or its default for ``steps_per_epoch``."""
        return self.patience or (math.ceil(50 / steps_per_epoch) if self.has_linear_path else 50)


class MethodSettings(SelectionSettings, NetworkSettings):
    """All settings that affect a fitted ENNS estimator."""

    panel_tolerance: float = Field(
        default=0.002,
        ge=0,
        le=1,
        description="Maximum fraction of the outcome's variance that the panel may lose relative to a "
        "longer panel. A larger value gives a shorter panel, which still contains the signals.",
    )
