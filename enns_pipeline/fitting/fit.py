"""Entry points that run the selection, choose the panel size and fit the panel model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..config import ComputeSettings, MethodSettings
from ..config.operations import DEFAULT_COMPUTE
from ..nn.ensemble import Ensemble
from ..outcomes import Outcome
from ..outcomes.classification import ClassificationOutcome
from ..outcomes.survival import BaselineHazard, SurvivalOutcome
from ..selection.result import SelectionResult
from ..utils.devices import limit_cpu_threads
from .models import fit_all_features_model, fit_panel_model
from .panel_size import align_panel_to_groups, select_panel_size
from .result import FitResult, SizeRule, WeightSource, compute_feature_effects
from .threshold import PredictFunction, fit_class_threshold
from .training_data import TrainingData


def fit_enns(
    X: pd.DataFrame,
    outcome: Outcome,
    settings: MethodSettings,
    *,
    forced: Sequence[str] = (),
    feature_groups: Mapping[str, str] | None = None,
    matrix_ids: Sequence[int] = (),
    compute: ComputeSettings = DEFAULT_COMPUTE,
    selection: SelectionResult | None = None,
) -> FitResult:
    """Select features and fit the final model. ``X`` is already transformed, and may contain NaN.

    ``matrix_ids`` gives the source matrix of each column, so that each matrix has a separate prior. If
    ``selection`` is given, it must come from the same rows, and the search is skipped.
    """
    training = TrainingData.from_dataframe(
        X,
        outcome,
        settings,
        forced=forced,
        feature_groups=feature_groups,
        matrix_ids=matrix_ids,
        compute=compute,
    )
    with limit_cpu_threads(compute.threads):
        return fit_from_selection(training, selection or training.create_search().run())


def fit_from_selection(training: TrainingData, selection: SelectionResult) -> FitResult:
    """Choose the panel size, fit the model and learn the class threshold for a completed selection."""
    fit_result = _fit_panel_and_model(training, selection)

    def build_predictor(result: FitResult) -> PredictFunction:
        return lambda values: result.predict(values[:, result.panel])

    def fit_on_rows(rows: NDArray[np.bool_]) -> PredictFunction:
        fold = training.select_rows(rows)
        fold_selection = fold.create_search(fit_kernel=fold.settings.n_features == "all").run()
        return build_predictor(_fit_panel_and_model(fold, fold_selection))

    threshold = fit_class_threshold(
        training.values, training.outcome, training.settings, build_predictor(fit_result), fit_on_rows
    )
    return replace(fit_result, learned_threshold=threshold)


def refit_with_panel_size(
    fit_result: FitResult,
    X: pd.DataFrame,
    outcome: Outcome,
    panel_size: int | Literal["all"],
    compute: ComputeSettings = DEFAULT_COMPUTE,
) -> FitResult:
    """Refit on the same rows with another prefix of the ranking, reusing the choice of the model type.

    A linear model stays linear, and a stack trains only its main variant, to save time.
    """
    selection = fit_result.selection
    training = TrainingData(
        values=X.to_numpy(),
        outcome=outcome,
        settings=fit_result.settings,
        forced=selection.forced,
        feature_groups=fit_result.feature_groups,
        matrix_ids=fit_result.matrix_ids,
        compute=compute,
        feature_names=fit_result.feature_names,
    )
    if panel_size == "all":
        is_reusable = not fit_result.uses_all_features and len(fit_result.panel) >= selection.n_unpenalized
        model = fit_all_features_model(training, selection, fit_result.model if is_reusable else None)
        return _build_fit_result(
            training.replace_settings(n_features="all"), selection, model, "all", "reference"
        )
    if fit_result.model.l1_penalty is not None and not training.settings.has_linear_path:
        training = training.replace_settings(l1_penalty=fit_result.model.l1_penalty)
    selection, panel_size = align_panel_to_groups(selection, panel_size, fit_result.feature_groups)
    variant = fit_result.model.main_variant
    model, weight_source = fit_panel_model(training, selection, panel_size, [variant] if variant else [])
    return _build_fit_result(training, selection, model, "fixed", weight_source)


def _fit_panel_and_model(training: TrainingData, selection: SelectionResult) -> FitResult:
    training.progress("network")
    if training.settings.n_features == "all":
        return _build_fit_result(
            training, selection, fit_all_features_model(training, selection), "all", "reference"
        )
    panel_size, size_rule = select_panel_size(training, selection)
    selection, panel_size = align_panel_to_groups(selection, panel_size, training.feature_groups)
    model, weight_source = fit_panel_model(training, selection, panel_size)
    return _build_fit_result(training, selection, model, size_rule, weight_source)


def _build_fit_result(
    training: TrainingData,
    selection: SelectionResult,
    model: Ensemble,
    size_rule: SizeRule,
    weight_source: WeightSource,
) -> FitResult:
    outcome = training.outcome
    panel = selection.ranking[: len(model.scaler.center)]
    if training.log_offsets is not None:
        # Store the offsets in the scaler, so that the model accepts untransformed values.
        model = replace(model, scaler=replace(model.scaler, log_offset=training.log_offsets[panel]))
    baseline_hazard = None
    if isinstance(outcome, SurvivalOutcome):
        baseline_hazard = BaselineHazard.fit(outcome, model.predict(training.values[:, panel]))
    return FitResult(
        settings=training.settings,
        selection=selection,
        model=model,
        effects=compute_feature_effects(model, training.values[:, panel[: model.shape.inputs]]),
        size_rule=size_rule,
        weight_source=weight_source,
        feature_names=training.feature_names,
        feature_groups=training.feature_groups,
        matrix_ids=training.matrix_ids,
        classes=outcome.classes if isinstance(outcome, ClassificationOutcome) else None,
        baseline_hazard=baseline_hazard,
    )
