"""The result of a fit, its feature effects, and the summary table of its panel."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..config import MethodSettings
from ..nn.ensemble import Ensemble
from ..outcomes import OUTCOMES
from ..outcomes.survival import BaselineHazard
from ..selection.result import SelectionResult
from ..utils.typing import Record

MAX_EFFECT_ROWS = 500
# Minimum R² of a linear fit to an effect for it to count as monotone.
MIN_MONOTONE_R_SQUARED = 0.25

type SizeRule = Literal["fixed", "all", "projection", "signals", "cross-validation"]
type WeightSource = Literal["reference", "labels", "none"]


@dataclass(frozen=True)
class FeatureEffects:
    """Effect of each input, defined as the change in model output when the input is set to its mean."""

    weight: NDArray[np.float64]
    """Linear coefficient of the effect per standard deviation, with shape (n_outputs, n_inputs)."""
    importance: NDArray[np.float64]
    """Root mean square of the effect."""
    monotone: NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class FitResult:
    """Selection, fitted model and decisions of one fit. Features are column indices of the training table."""

    settings: MethodSettings
    selection: SelectionResult
    model: Ensemble
    """Takes the panel's columns, in panel order."""
    effects: FeatureEffects
    size_rule: SizeRule
    """Rule that determined the panel size."""
    weight_source: WeightSource
    """Target that the model was fitted to; ``"none"`` for an empty panel."""
    feature_names: Sequence[str] = ()
    """Names of all columns. Empty if they were unnamed."""
    feature_groups: Sequence[Sequence[int]] = ()
    matrix_ids: Sequence[int] = ()
    classes: NDArray | None = None
    """Class labels, in the order of the predicted probabilities."""
    baseline_hazard: BaselineHazard | None = None
    learned_threshold: float | None = None
    """Threshold on the last class's probability, if ``sensitivity`` or ``specificity`` is set."""

    @cached_property
    def panel(self) -> NDArray[np.int64]:
        """Column indices that the model uses: a prefix of the selection's ranking."""
        panel_size = len(self.model.scaler.center)
        return np.array(self.selection.ranking[:panel_size], dtype=np.int64)

    @property
    def n_columns(self) -> int:
        """Number of columns in the training table."""
        return len(self.selection.ranking)

    @property
    def uses_all_features(self) -> bool:
        """Whether the model is the reference model rather than a panel model."""
        return self.size_rule == "all"

    @property
    def has_hidden_layers(self) -> bool:
        """Whether hidden layers were trained and retained."""
        return self.model.epochs > 0 and not self.model.linear

    def get_feature_names(self, columns: Sequence[int] | NDArray) -> list[str]:
        """Return the names of the columns at the indices ``columns``."""
        return [self.feature_names[column] for column in columns]

    def predict(self, panel_values: NDArray) -> NDArray[np.float64]:
        """Predict means, class probabilities or log hazard ratios from the columns in ``panel``."""
        return self.model.predict(np.asarray(panel_values))

    @property
    def link_scaling(self) -> tuple[float, float]:
        """Shift and factor that convert the model's output to the link scale."""
        return OUTCOMES[self.model.task].compute_link_scaling(
            (self.model.target_center, self.model.target_scale)
        )

    def compute_coefficients(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Return the intercepts and (n_outputs, panel_size) linear coefficients, in input units."""
        shift, factor = self.link_scaling
        intercepts, standardized_coefficients = self.model.compute_linear_path()
        coefficients = factor * standardized_coefficients / self.model.scaler.scale
        return shift + factor * intercepts - coefficients @ self.model.scaler.center, coefficients

    def to_metadata(self) -> Record:
        """Return a description of the fit as plain values, for the methods section of a report."""
        selection = self.selection
        model = self.model
        return {
            "method": self.settings.method,
            "sampler": selection.reference is not None,
            "sampling_error": selection.sampling_error,
            "probit_sampled": selection.probit_sampled,
            "panel_tolerance": self.settings.panel_tolerance,
            "pairs_searched": selection.pairs_searched,
            "pairs_total": selection.pairs_total,
            "nonlinear": selection.nonlinear,
            "reference_weights": selection.reference and selection.reference.weights,
            "size": self.size_rule,
            "weights": self.weight_source,
            "network_trained": model.epochs > 0,
            "epochs": model.epochs,
            "hidden_layers": self.has_hidden_layers,
            "network_weight": model.network_weight,
            "whitened": model.fallback is not None,
            "n_networks": len(model.parameters),
            "l1_penalty": model.l1_penalty,
        }


def compute_feature_effects(model: Ensemble, values: NDArray | None) -> FeatureEffects:
    """Compute the effects over the training ``values``, or over independent normal values if None.

    The nonlinear additive terms of a model on all features are excluded.
    """
    weight = model.compute_linear_path()[1]
    importance = np.linalg.norm(weight, axis=0)
    if not model.epochs or model.linear:
        return FeatureEffects(weight, importance, np.ones(len(importance), dtype=bool))
    n_inputs = model.shape.inputs
    if values is None:
        scaled = np.random.default_rng(0).standard_normal((n_inputs, MAX_EFFECT_ROWS))
    else:
        stride = -(-len(values) // MAX_EFFECT_ROWS)
        scaled = model.scaler.take(np.arange(n_inputs)).transform(values[::stride, :n_inputs])
    full_output = model.compute_member_outputs(scaled).mean(0)
    for index, input_values in enumerate(scaled):
        ablated = scaled * (np.arange(n_inputs) != index)[:, None]
        effect = full_output - model.compute_member_outputs(ablated).mean(0)
        if model.wide:
            effect += model.wide.coefficients[:, [index]] * input_values
        effect -= effect.mean(1, keepdims=True)
        weight[:, index] = effect @ input_values / max(input_values @ input_values, 1e-12)
        importance[index] = np.sqrt(np.square(effect).sum(0).mean())
    monotone = np.square(weight).sum(0) >= MIN_MONOTONE_R_SQUARED * importance**2
    return FeatureEffects(weight, importance, monotone)


def build_panel_table(
    fit_result: FitResult, feature_names: Sequence[int | str] | None = None
) -> pd.DataFrame:
    """Return one row for each panel feature, in rank order. See ``summary`` of the estimators."""
    selection = fit_result.selection
    effects = fit_result.effects
    scaler = fit_result.model.scaler
    weights = effects.weight * fit_result.link_scaling[1]
    # A member of a pure interaction has no marginal coefficient.
    interaction_features = [
        lead for signal in selection.signals if signal.n_leads > 1 for lead in signal.lead_features
    ]
    weights[:, np.isin(fit_result.panel, interaction_features)] = np.nan
    coefficients = fit_result.compute_coefficients()[1] if fit_result.model.linear else weights * np.nan
    table: Record = dict.fromkeys(("direction", "weight", "coefficient"), np.nan)
    if len(weights) == 1:
        # Adding zero turns -0.0 into 0.0.
        table["direction"] = np.sign(np.nan_to_num(weights[0])) * effects.monotone + 0.0
        table["weight"] = weights[0]
        table["coefficient"] = coefficients[0]
    else:
        assert fit_result.classes is not None
        for prefix, by_class in (("weight", weights), ("coefficient", coefficients)):
            table |= {
                f"{prefix}_{label}": row for label, row in zip(fit_result.classes, by_class, strict=True)
            }
    signal_numbers = {
        feature: number for number, signal in enumerate(selection.signals, 1) for feature in signal.features
    }
    table |= {
        "importance": effects.importance / (effects.importance.sum() or 1.0),
        "log_offset": scaler.log_offset,
        "clip_low": scaler.low,
        "clip_high": scaler.high,
        "signal": pd.array(
            [signal_numbers.get(column) for column in fit_result.panel.tolist()], dtype="Int64"
        ),
        "confirmed": np.isin(fit_result.panel, selection.confirmed),
        "vote_share": selection.vote_fraction[fit_result.panel],
    }
    return pd.DataFrame(
        table,
        pd.Index(
            fit_result.get_feature_names(fit_result.panel) if feature_names is None else feature_names,
            name="feature",
        ),
    )
