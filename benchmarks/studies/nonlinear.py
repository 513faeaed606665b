"""Panels of 20 features on real tables with nonlinear effects, and the default model on meat spectra."""

from collections.abc import Callable, Iterator

import numpy as np
from sklearn.ensemble import ExtraTreesClassifier, ExtraTreesRegressor

from enns_pipeline.config import MethodSettings
from enns_pipeline.fitting.fit import fit_enns, fit_from_selection
from enns_pipeline.fitting.result import FitResult
from enns_pipeline.fitting.training_data import TrainingData
from enns_pipeline.utils.devices import limit_cpu_threads
from enns_pipeline.utils.typing import RecordStore

from ..cohorts import Samples
from ..harness import BenchmarkRunner, Scores, format_mean_and_error, format_results_table, get_column
from ..mechanisms import MECHANISMS
from ..nonlinear_tables import (
    FURTHER,
    NONLINEAR,
    PANEL_SIZE,
    compute_accuracy_or_r2,
    load_table,
    split_with_decoys,
)
from ..predictors import split_folds

N_SPLITS = 3
N_TREES = 100
TITLES = {
    "enns": "ENNS",
    "no_vote": "Without the networks' vote",
    "linear": "Without final networks",
    "extra_trees": "Extra-trees elimination",
}

type PredictFunction = Callable[[np.ndarray], np.ndarray]


def fit_extra_trees_elimination(training: Samples, seed: int) -> PredictFunction:
    """Drop the less important half of the features until ``PANEL_SIZE`` remain, and refit on those."""
    is_classification = training.outcome.task == "classification"
    forest = (ExtraTreesClassifier if is_classification else ExtraTreesRegressor)(N_TREES, random_state=seed)
    X, y = training.X.to_numpy(), training.outcome.values
    panel = np.arange(X.shape[1])
    while len(panel) > PANEL_SIZE:
        forest.set_params(max_features="sqrt").fit(X[:, panel], y)
        panel = panel[np.argsort(-forest.feature_importances_)[: max(len(panel) // 2, PANEL_SIZE)]]
    forest.set_params(n_estimators=3 * N_TREES, max_features="sqrt" if is_classification else 1.0)
    forest.fit(X[:, panel], y)
    predict = forest.predict_proba if is_classification else forest.predict
    return lambda X_new: predict(X_new[:, panel])


def wrap_fit_result(fit_result: FitResult) -> PredictFunction:
    return lambda X_new: fit_result.predict(X_new[:, fit_result.panel])


def fit_default_variants(training: Samples, seed: int) -> dict[str, PredictFunction]:
    """Fit the default method with and without each network mechanism, sharing the screening."""
    data = TrainingData.from_dataframe(*training, MethodSettings(seed=seed, n_features=PANEL_SIZE))
    records: RecordStore = {}
    selection = data.create_search(records, fit_kernel=False).run()
    with limit_cpu_threads(None):
        fit_results = {"enns": fit_from_selection(data, selection)}
        with MECHANISMS["final hidden layers"].disable():
            fit_results["linear"] = fit_from_selection(data, selection)
        with MECHANISMS["networks' vote"].disable():
            fit_results["no_vote"] = fit_from_selection(
                data, data.create_search(records, fit_kernel=False).run()
            )
    return {variant: wrap_fit_result(fit_result) for variant, fit_result in fit_results.items()}


def run_nonlinear(runner: BenchmarkRunner) -> Iterator[str]:
    if runner.data_directory is None:
        return

    def score_split(method: str, name: str, seed: int) -> Scores:
        training, test = split_with_decoys(load_table(name, runner.data_directory), seed)
        if method == "enns":
            models = fit_default_variants(training, seed)
        else:
            models = {method: fit_extra_trees_elimination(training, seed)}
        return {
            variant: compute_accuracy_or_r2(test.outcome, predict(test.X.to_numpy()))
            for variant, predict in models.items()
        }

    def cross_validate_meats(method: str, seed: int) -> Scores:
        samples = load_table("nl_meats", runner.data_directory)
        errors = [
            wrap_fit_result(fit_enns(*samples.subset(train), MethodSettings(seed=seed)))(
                samples.X.to_numpy()[test]
            )
            - samples.outcome.values[test]
            for train, test in split_folds(samples.outcome, seed)
        ]
        return {"rmse": float(np.sqrt(np.square(np.concatenate(errors)).mean()))}

    def get_scores(variant: str, name: str) -> np.ndarray:
        method = variant if variant == "extra_trees" else "enns"
        return get_column(runner.run_trials(score_split, method, name, count=N_SPLITS), variant)

    for title, names in (("Nonlinear tables", NONLINEAR), ("Further nonlinear tables", FURTHER)):
        scores = np.array([[get_scores(variant, name) for variant in TITLES] for name in names])
        rows = [
            [name, *(format_mean_and_error(values, 3) for values in table_scores)]
            for name, table_scores in zip((*names, "Mean"), (*scores, scores.mean(0)), strict=True)
        ]
        yield format_results_table(title, ["Table", *TITLES.values()], rows, runner.get_seeds(N_SPLITS))
    errors = get_column(runner.run_trials(cross_validate_meats, "enns", count=N_SPLITS), "rmse")
    yield format_results_table(
        "Meat spectra, five folds", ["RMSE"], [[format_mean_and_error(errors)]], runner.get_seeds(N_SPLITS)
    )
