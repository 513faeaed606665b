"""Five-fold cross-validation of a method on a real cohort, and summaries over repeats."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.metrics import r2_score, roc_auc_score

from enns_pipeline.evaluation.aggregation import compute_nogueira_index
from enns_pipeline.metrics import build_scorer
from enns_pipeline.outcomes import Outcome

from .cohorts import load_cohort
from .harness import FIRST_SEED, BenchmarkRunner
from .predictors import fit_models, split_folds

REPEATS = 3

type Record = dict[str, Any]


def compute_score(outcome: Outcome, predicted: np.ndarray) -> float:
    """Return the one-vs-rest macro AUC, R² or C-index, according to the task."""
    if outcome.task == "survival":
        return build_scorer(outcome).compute_c_index(predicted)
    if outcome.task != "classification":
        return r2_score(outcome.values, predicted)
    return np.mean([roc_auc_score(outcome.values == k, predicted[:, k]) for k in np.unique(outcome.values)])


def compute_brier_score(outcome: Outcome, predicted: np.ndarray) -> float:
    """Return half the squared error summed over classes: the standard Brier score for two classes."""
    if outcome.task != "classification":
        return np.nan
    return np.square(predicted - np.eye(predicted.shape[1])[outcome.values]).sum(axis=1).mean() / 2


def cross_validate(
    method: str,
    name: str,
    data_directory: Path,
    seed: int,
    preprocessing: str = "logged",
    release: Path | None = None,
) -> Record:
    """Return a record of scores for each model that ``method`` fits.

    ``preprocessing`` is "logged" (manual log transform of skewed tables), "raw", or "auto" (the pipeline's
    preprocessing). R² is pooled over all held-out rows. Other scores are averaged over the folds.
    """
    cohort = load_cohort(name, data_directory, log_transform=preprocessing == "logged")
    splits = split_folds(cohort.outcome, seed)
    fits = [fit_models(method, cohort.subset(train), seed, preprocessing, release) for train, _ in splits]
    test_sets = [cohort.subset(test) for _, test in splits]
    pooled_outcome = cohort.outcome.take_rows(np.concatenate([test for _, test in splits]))
    records = {}
    for model_name in fits[0]:
        fitted = [fold_models[model_name] for fold_models in fits]
        predicted = [fold_model.predict(test.X) for fold_model, test in zip(fitted, test_sets, strict=True)]
        fold_scores = [
            compute_score(test.outcome, prediction)
            for test, prediction in zip(test_sets, predicted, strict=True)
        ]
        pooled_predictions = np.concatenate(predicted)
        n_features = cohort.X.shape[1]
        records[model_name] = {
            "score": compute_score(pooled_outcome, pooled_predictions)
            if pooled_outcome.task == "regression"
            else np.mean(fold_scores),
            "fold_scores": fold_scores,
            "brier": compute_brier_score(pooled_outcome, pooled_predictions),
            "sizes": [
                n_features if fold_model.panel is None else len(fold_model.panel) for fold_model in fitted
            ],
            "panels": []
            if model_name.endswith("_all")
            else [fold_model.panel for fold_model in fitted if fold_model.panel is not None],
            "hidden_layers": [fold_model.hidden_layers for fold_model in fitted],
            "n_features": n_features,
        }
    return records


def run_repeated_cv(
    runner: BenchmarkRunner, methods: Sequence[str], name: str, preprocessing: str = "logged"
) -> dict[str, Record]:
    """Return each model's summary over ``REPEATS`` cross-validations, with fold seeds 0, 1 and 2."""

    def run_cv_trial(method: str, name: str, preprocessing: str, seed: int) -> Record:
        return cross_validate(
            method, name, runner.data_directory, seed - FIRST_SEED, preprocessing, runner.release_interpreter
        )

    summaries = {}
    for method in methods:
        trials: list[Any] = runner.run_trials(run_cv_trial, method, name, preprocessing, count=REPEATS)
        for model_name in trials[0] if trials else ():
            summaries[model_name] = _summarize_repeats([trial[model_name] for trial in trials])
    return summaries


def _summarize_repeats(records: list[Record]) -> Record:
    def concatenate(key: str) -> list[Any]:
        return [item for record in records for item in record[key]]

    # Computed per repeat, so that every pair of training sets has the same overlap.
    stabilities = [
        compute_nogueira_index(record["panels"], record["n_features"])
        for record in records
        if record["panels"]
    ]
    defined_stabilities = [stability for stability in stabilities if stability is not None]
    return {
        "score": np.mean([record["score"] for record in records]),
        "brier": np.mean([record["brier"] for record in records]),
        "size": np.median(concatenate("sizes")),
        "stability": np.mean(defined_stabilities) if defined_stabilities else np.nan,
        "fold_scores": np.array(concatenate("fold_scores")),
        "hidden_layers": np.array(concatenate("hidden_layers")),
    }
