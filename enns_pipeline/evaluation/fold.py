"""Computation of one fold: refit all steps on the training rows and predict the held-out rows."""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from ..config import ComputeSettings, Settings
from ..fitting.fit import fit_enns, refit_with_panel_size
from ..fitting.result import FitResult
from ..io.cohort import Cohort
from ..metrics import build_scorer
from ..outcomes import Outcome
from ..preprocessing.pooling.member_alignment import align_to_training_rows
from ..preprocessing.training_set import (
    assign_matrix_codes,
    extract_feature_frame,
    limit_panel_size,
    prepare_training_set,
)
from ..utils.parallel import submit_task
from ..utils.typing import FloatArray, Record
from .baselines import BASELINES, STANDARDIZED_INPUT_BASELINES, BaselineInputs, PredictFunction
from .feature_status import get_selection_names, get_top_feature_indices
from .fold_spec import FOLD_FORMAT_VERSION, FoldSpec, select_probe_rows
from .importance import compute_loss_increases
from .matrix_ablation import select_ablation_columns
from .reweighting import MarkerFeatures, predict_pool_members
from .splits import Split


def run_fold(
    cohort: Cohort,
    outcome: Outcome,
    split: Split,
    settings: Settings,
    fold_spec: FoldSpec,
    compute: ComputeSettings,
) -> Record:
    """Fit ENNS and the models in ``fold_spec`` on one split and return the fold's JSON record.

    ``outcome`` holds the labels of all rows. In a permutation they differ from the cohort's.
    """
    if cohort.pool is not None:
        cohort = align_to_training_rows(cohort, split.train_indices)
    preprocessor, X, train_outcome, forced = prepare_training_set(
        cohort, settings, split.train_indices, outcome
    )

    def fit_model(table: pd.DataFrame, model_settings: Settings) -> FitResult:
        return fit_enns(
            table,
            train_outcome,
            limit_panel_size(model_settings, cohort, preprocessor),
            forced=forced,
            compute=compute,
            feature_groups=cohort.feature_groups,
            matrix_ids=assign_matrix_codes(table.columns, cohort.sources),
        )

    fit_result = fit_model(X, settings)
    X_imputed = preprocessor.impute_medians(X).to_numpy()
    markers = None if cohort.pool is None else MarkerFeatures.from_training_data(X_imputed, train_outcome)
    test_outcome = outcome.take_rows(split.test_indices)
    X_test = preprocessor.transform(extract_feature_frame(cohort, split.test_indices)).to_numpy()
    X_probe = preprocessor.transform(
        extract_feature_frame(cohort, select_probe_rows(outcome.n_rows))
    ).to_numpy()
    panel, forced_indices = fit_result.panel, X.columns.get_indexer(forced).tolist()
    baseline_inputs = BaselineInputs(
        X_imputed,
        train_outcome,
        forced_indices,
        settings,
        compute,
        len(panel),
        fit_result.selection.n_forced_or_confirmed,
    )

    def build_model_record(predict: PredictFunction, test_predictions: FloatArray | None = None) -> Record:
        test_predictions = predict(X_test) if test_predictions is None else test_predictions
        outputs = build_scorer(test_outcome).compute_outputs(
            test_predictions, train_outcome, lambda: predict(X_imputed)
        )
        return {"outputs": outputs.tolist(), "probes": np.asarray(predict(X_probe), np.float64).tolist()}

    def evaluate_panel(size: Any) -> Record:
        model = (
            fit_result if size is None else refit_with_panel_size(fit_result, X, train_outcome, size, compute)
        )
        member_predictions = None
        if markers is not None:
            member_predictions = predict_pool_members(
                model, preprocessor, X_imputed, markers, X_test, test_outcome.site_codes
            )
        return build_model_record(lambda rows: model.predict(rows[:, model.panel]), member_predictions)

    @cache
    def evaluate_columns(columns: tuple[int, ...]) -> Record:
        """Evaluate ENNS on ``columns``. Cached: with two matrices, "alone:a" equals "without:b"."""
        if not columns:
            return build_model_record(BASELINES["constant"](baseline_inputs))
        X_subset = X.iloc[:, list(columns)]
        size = settings.fixed_panel_size and min(settings.fixed_panel_size, len(columns))
        overrides = {"n_features": size or settings.n_features, "sensitivity": None, "specificity": None}
        model = fit_model(X_subset, settings.model_copy(update=overrides))
        return build_model_record(lambda rows: model.predict(rows[:, np.array(columns)[model.panel]]))

    panel_size_by_model = {"enns": None, "forced": len(forced), "all": "all"}
    sizes = [size for size in fold_spec.panel_sizes if len(forced) <= size <= X.shape[1]]
    importance = {}
    if fold_spec.importance:
        increases = _compute_fold_importance(
            fit_result, X_imputed[:, panel], train_outcome, X_test[:, panel], test_outcome
        )
        importance = dict(zip(X.columns[panel], increases, strict=True))

    def evaluate_networks() -> tuple[Record, Record]:
        names = [name for name in ("enns", *fold_spec.models) if name not in STANDARDIZED_INPUT_BASELINES]
        return (
            {
                name: evaluate_panel(panel_size_by_model[name])
                if name in panel_size_by_model
                else build_model_record(BASELINES[name](baseline_inputs))
                for name in names
            },
            {str(size): evaluate_panel(None if size == len(panel) else size)["outputs"] for size in sizes},
        )

    # Network training uses a single thread, so it runs concurrently with the other baselines.
    wait_for_networks = submit_task(evaluate_networks)
    baseline_records = {
        name: build_model_record(BASELINES[name](baseline_inputs))
        for name in fold_spec.models
        if name in STANDARDIZED_INPUT_BASELINES
    }
    by_model, by_size = wait_for_networks()
    by_model |= baseline_records
    by_model |= {
        name: evaluate_columns(tuple(select_ablation_columns(name, X.columns, forced)))
        for name in fold_spec.matrices
    }
    return {
        "format": FOLD_FORMAT_VERSION,
        **{key: {name: record[key] for name, record in by_model.items()} for key in ("outputs", "probes")},
        "by_size": by_size,
        "threshold": fit_result.learned_threshold,
        "panel": X.columns[get_top_feature_indices(fit_result)].tolist(),
        "n_panel": len(panel),
        **get_selection_names(fit_result),
        "linear": bool(fit_result.model.linear),
        "hidden_layers": fit_result.has_hidden_layers,
        "importance": importance,
    }


def _compute_fold_importance(
    fit_result: FitResult,
    X_train: FloatArray,
    train_outcome: Outcome,
    X_test: FloatArray,
    test_outcome: Outcome,
) -> list[list[float]]:
    train_predictions = fit_result.predict(X_train)

    def compute_losses(copies: FloatArray) -> FloatArray:
        scorer = build_scorer(test_outcome)
        outputs = scorer.compute_outputs(fit_result.predict(copies), train_outcome, lambda: train_predictions)
        return np.array(
            [
                scorer.compute_losses(copy_outputs)
                for copy_outputs in np.split(outputs, len(copies) // len(X_test))
            ]
        )

    return [increase.tolist() for increase in compute_loss_increases(compute_losses, X_train, X_test)]
