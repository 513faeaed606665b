"""Prediction and stability on real cohorts, compared with scikit-learn's cross-validated l1 models."""

from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LassoCV, LogisticRegressionCV
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from enns_pipeline import ENNSClassifier, ENNSRegressor
from enns_pipeline.outcomes import infer_task

from ..cohorts import COHORTS, load_public_cohort, simulate_madelon
from ..harness import (
    BenchmarkRunner,
    Scores,
    format_mean_and_error,
    format_paired_difference,
    format_results_table,
    get_column,
)
from ..selector import fit_selector

# Name -> (panel size, test size, number of splits).
DESIGNS = {
    "riboflavin": (42, 15, 50),
    "prostate": (15, 21, 50),
    "colon": (15, 13, 50),
    "alzheimer": (20, 40, 50),
    "madelon": (20, 300, 20),
}


def _build_model(method: str, is_regression: bool, size: int, seed: int) -> Any:
    if method == "lasso":
        # The path ends where glmnet's does on a wide table. Further down it no longer converges.
        lasso = LassoCV(eps=0.01, alphas=40)
        logistic = LogisticRegressionCV(
            alphas=np.logspace(1.5, -1.5, 7),
            l1_ratios=(1,),
            scoring="neg_log_loss",
            random_state=seed,
        )
        return make_pipeline(
            SimpleImputer(strategy="median"), StandardScaler(), lasso if is_regression else logistic
        )
    options = {"enns": {"n_features": size}, "paper": {"n_features": size, "method": "paper"}, "auto": {}}[
        method
    ]
    return (ENNSRegressor if is_regression else ENNSClassifier)(random_state=seed, **options)


def _format_median_size(trials: list[Scores]) -> str:
    return f"{np.median(get_column(trials, 'size')):.0f}" if trials else ""


def run_real_cohorts(runner: BenchmarkRunner) -> Iterator[str]:
    def score_split(method: str, name: str, seed: int) -> Scores:
        X, y = (
            simulate_madelon(seed) if name == "madelon" else load_public_cohort(name, runner.data_directory)
        )
        size, n_test, _ = DESIGNS[name]
        is_regression = infer_task(y) == "regression"
        X, X_new, y, y_new = train_test_split(
            X, y, test_size=n_test, random_state=seed, stratify=None if is_regression else y
        )
        model = _build_model(method, is_regression, size, seed).fit(X, y)
        predicted = model.predict(X_new)
        return {
            "score": np.mean((predicted - y_new) ** 2 if is_regression else predicted == y_new),
            "size": np.count_nonzero(model[-1].coef_) if method == "lasso" else len(model.panel_),
        }

    fixed_size_rows, auto_size_rows = [], []
    for name, (size, _, count) in DESIGNS.items():
        if name != "madelon" and runner.data_directory is None:
            continue
        label = f"{name} ({'MSE' if name == 'riboflavin' else 'accuracy'})"
        enns, paper, lasso = (
            runner.run_trials(score_split, method, name, count=count) for method in ("enns", "paper", "lasso")
        )
        scores = [get_column(trials, "score") for trials in (enns, paper, lasso)]
        cells = [
            *(format_mean_and_error(values, 3) for values in scores),
            format_paired_difference(scores[0], scores[2], 3),
        ]
        fixed_size_rows.append(
            [label, len(runner.get_seeds(count)), size, *cells, _format_median_size(lasso)]
        )
        if name not in COHORTS:
            continue
        auto = runner.run_trials(score_split, "auto", name, count=count)
        score = get_column(auto, "score")
        cells = [format_mean_and_error(score, 3), format_paired_difference(score, scores[2], 3)]
        auto_size_rows.append([label, len(auto), _format_median_size(auto), *cells])
    header = [
        "Cohort",
        "Splits",
        "Panel",
        "ENNS, defaults",
        "ENNS, paper",
        "l1 model",
        "Defaults - l1",
        "l1 features",
    ]
    yield format_results_table("A panel of fixed size", header, fixed_size_rows)
    yield format_results_table(
        "A panel of chosen size",
        ["Cohort", "Splits", "Median panel", "ENNS, defaults", "Defaults - l1"],
        auto_size_rows,
    )


def run_seed_stability(runner: BenchmarkRunner) -> Iterator[str]:
    def select_features(method: str, name: str, seed: int) -> dict[str, Any]:
        selector = fit_selector(
            *load_public_cohort(name, runner.data_directory), n_features=15, random_state=seed
        )
        return {"panel": selector.panel_.tolist(), "confirmed": np.flatnonzero(selector.confirmed_).tolist()}

    def format_mean_jaccard(sets: list[set[int]]) -> str:
        return f"{np.mean([len(a & b) / len(a | b) if a | b else 1 for a, b in combinations(sets, 2)]):.2f}"

    rows = []
    for name in COHORTS if runner.data_directory else ():
        trials: list[Any] = runner.run_trials(select_features, "enns", name)
        if len(trials) < 2:
            continue
        panels, confirmed = ([set(trial[key]) for trial in trials] for key in ("panel", "confirmed"))
        sizes = [len(features) for features in confirmed]
        rows.append(
            [
                name,
                f"{min(sizes)} to {max(sizes)}",
                format_mean_jaccard(confirmed),
                format_mean_jaccard(panels),
                len(set.intersection(*panels)),
            ]
        )
    header = [
        "Cohort",
        "Confirmed",
        "Jaccard of the confirmed",
        "Jaccard of 15-feature panels",
        "In every panel",
    ]
    yield format_results_table("Variation between seeds", header, rows, runner.get_seeds())
