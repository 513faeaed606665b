"""The report's baselines compared with scikit-learn's, on the same folds of real cohorts."""

from collections.abc import Iterator

import numpy as np
from sklearn.impute import SimpleImputer

from enns_pipeline.config import ComputeSettings, MethodSettings
from enns_pipeline.evaluation.baselines import BASELINES, BaselineInputs

from ..cohorts import load_cohort
from ..harness import (
    FIRST_SEED,
    BenchmarkRunner,
    Scores,
    format_paired_difference,
    format_results_table,
    get_column,
)
from ..held_out import REPEATS, compute_score, run_repeated_cv
from ..predictors import TITLES, split_folds

COHORTS = (
    "ssi_multiomics",
    "covid_proteomics",
    "gevers_crohn",
    "crc_zeller",
    "crc_yu",
    "mtbls404_sex",
    "radiomics_desmoid",
    "met_mtbls92",
    "rad_hnscc",
    "rad_lndb",
    "eyedata",
    "gasoline",
)
# Report baseline -> equivalent scikit-learn methods.
COUNTERPARTS = {"ridge": ("ridge", "ridge_auc"), "lasso": ("lasso", "lasso_auc"), "forest": ("forest",)}


def run_baselines(runner: BenchmarkRunner) -> Iterator[str]:
    def score_report_baseline(method: str, baseline: str, name: str, seed: int) -> Scores:
        seed -= FIRST_SEED
        X, outcome = load_cohort(name, runner.data_directory)
        tests, predictions = [], []
        for train, test in split_folds(outcome, seed):
            values = SimpleImputer(strategy="median").fit(X.iloc[train]).transform(X)
            settings = MethodSettings(seed=seed)
            inputs = BaselineInputs(
                values[train], outcome.take_rows(train), [], settings, ComputeSettings(), 0, 0
            )
            tests.append(test)
            predictions.append(BASELINES[baseline](inputs)(values[test]))
        if outcome.task == "regression":
            return {
                "score": compute_score(outcome.take_rows(np.concatenate(tests)), np.concatenate(predictions))
            }
        fold_scores = [
            compute_score(outcome.take_rows(test), prediction)
            for test, prediction in zip(tests, predictions, strict=True)
        ]
        return {"score": np.mean(fold_scores)}

    if runner.data_directory is None:
        return
    for baseline, peers in COUNTERPARTS.items():
        trials = [
            runner.run_trials(score_report_baseline, "report", baseline, name, count=REPEATS)
            for name in COHORTS
        ]
        peer_results = [run_repeated_cv(runner, peers, name) for name in COHORTS]
        if not all(trials) or any(len(cohort_results) < len(peers) for cohort_results in peer_results):
            continue
        report_scores = np.array([get_column(cohort_results, "score").mean() for cohort_results in trials])
        scores = np.array(
            [[cohort_results[peer]["score"] for cohort_results in peer_results] for peer in peers]
        )
        rows = [
            [name, *(f"{value:.3f}" for value in values)]
            for name, *values in zip(COHORTS, report_scores, *scores, strict=True)
        ]
        rows.append(["**Mean**", *(f"{values.mean():.3f}" for values in (report_scores, *scores))])
        rows.append(
            [
                "Gain over the report's",
                "",
                *(format_paired_difference(values, report_scores, 3) for values in scores),
            ]
        )
        header = ["Cohort", "The report's", *(TITLES[peer] for peer in peers)]
        yield format_results_table(f"The {baseline}: AUC or R²", header, rows, runner.get_seeds(REPEATS))
