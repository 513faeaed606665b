"""Coverage and power of the confidence intervals for paired gains, on simulated cohorts.

Fold predictions are cached, so an interrupted run resumes and other intervals can be evaluated without
refitting. The true gain is the mean gain of the cohort's fold models on new samples.
"""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from enns_pipeline.config import ComputeSettings, Settings
from enns_pipeline.evaluation.fold import run_fold
from enns_pipeline.evaluation.fold_spec import FoldSpec, select_probe_rows
from enns_pipeline.evaluation.intervals import BootstrapScorer, Interval, compute_weighted_scores, is_above
from enns_pipeline.evaluation.splits import Split, build_stratified_splits
from enns_pipeline.io.cohort import Cohort
from enns_pipeline.metrics import Prediction, build_scorer
from enns_pipeline.outcomes import Outcome, Task

from .harness import FIRST_SEED, RESULTS, compute_library_version

N_NEW, N_FEATURES, N_TRUE, N_FOLDS = 4000, 200, 3, 5
FORCED = ("age", "stage")
MODELS = ("enns", "forced", "ridge")


class Design(NamedTuple):
    task: Task
    forced_effect: float
    feature_effect: float
    """Effect of each true feature per standard deviation, on the link scale."""
    n_samples: int = 150
    n_age_proxies: int = 0
    """Number of features that are correlated with age but have no effect given age."""


DESIGNS = {
    "classes, features add": Design("classification", 0.8, 1.2),
    "classes, 300 samples, features add": Design("classification", 0.8, 0.8, 300),
    "quantity, features add": Design("regression", 0.5, 0.5),
    "count, features add": Design("count", 0.3, 0.35),
    "survival, features add": Design("survival", 0.5, 0.6),
    "classes, features only follow age": Design("classification", 0.8, 0.0, n_age_proxies=30),
    "classes, nothing predicts": Design("classification", 0.0, 0.0),
    "quantity, features add nothing": Design("regression", 0.5, 0.0),
    "count, features add nothing": Design("count", 0.3, 0.0),
    "survival, features add nothing": Design("survival", 0.5, 0.0),
}


def simulate_cohort(design: Design, seed: int) -> Cohort:
    """Simulate ``design.n_samples`` study rows followed by ``N_NEW`` test rows."""
    rng, n_rows = np.random.default_rng(seed), design.n_samples + N_NEW
    X = rng.normal(size=(n_rows, len(FORCED) + N_FEATURES))
    X[:, len(FORCED) : len(FORCED) + design.n_age_proxies] += X[:, :1]
    link = design.forced_effect * X[:, : len(FORCED)].sum(axis=1)
    link += design.feature_effect * X[:, -N_TRUE:].sum(axis=1)
    events = None
    if design.task == "classification":
        labels = np.where(link + rng.logistic(size=n_rows) > 0, "case", "control")
    elif design.task == "regression":
        labels = link + rng.normal(size=n_rows)
    elif design.task == "count":
        labels = rng.poisson(np.exp(1 + link) * rng.gamma(5, 1 / 5, n_rows)).astype(float)
    else:
        times = rng.exponential(np.exp(-link))
        censoring_times = rng.exponential(2.5, n_rows)
        labels = np.minimum(times, censoring_times)
        events = pd.Series(times <= censoring_times)
    names = [*FORCED, *(f"g{number}" for number in range(N_FEATURES))]
    return Cohort(
        pd.DataFrame(X, columns=names), pd.Series(labels), design.task, forced=FORCED, events=events
    )


def fit_folds(cohort: Cohort, outcome: Outcome, seed: int) -> dict[str, np.ndarray]:
    """Return each fold model's outputs for all study rows, and its score on the test rows."""
    all_rows, n_samples = np.arange(outcome.n_rows), outcome.n_rows - N_NEW
    study_outcome, test_outcome = (
        outcome.take_rows(all_rows[:n_samples]),
        outcome.take_rows(all_rows[n_samples:]),
    )
    uniform_weights = np.full((1, N_NEW), 1 / N_NEW)
    folds = np.empty(n_samples, dtype=np.int64)
    fold_results: dict[str, list] = {key: [] for model in MODELS for key in (model, f"{model}_truth")}
    for fold, split in enumerate(build_stratified_splits(study_outcome, N_FOLDS, seed)):
        folds[split.test_indices] = fold
        full_split = Split(split.train_indices, all_rows)
        record = run_fold(
            cohort,
            outcome,
            full_split,
            Settings(seed=seed),
            FoldSpec(MODELS[1:]),
            ComputeSettings(threads=1),
        )
        for model in MODELS:
            outputs = np.array(record["outputs"][model])
            fold_results[model].append(outputs[:n_samples])
            test_scores = compute_weighted_scores(
                test_outcome, Prediction(outputs[n_samples:]), uniform_weights
            )
            fold_results[f"{model}_truth"].append(test_scores[build_scorer(outcome).lead_metric][0])
    return {"folds": folds, **{key: np.array(values) for key, values in fold_results.items()}}


def load_or_fit_folds(
    name: str, seed: int, results_directory: Path, keep_stale: bool
) -> tuple[Outcome, dict]:
    cohort = simulate_cohort(DESIGNS[name], seed)
    outcome = cohort.outcome.configure_scoring(0.5, None)
    path = results_directory / "added_value" / name.replace(", ", "-").replace(" ", "_") / f"{seed}.npz"
    if not (path.exists() and (keep_stale or np.load(path)["version"] == compute_library_version())):
        path.parent.mkdir(parents=True, exist_ok=True)
        temporary_path = path.with_suffix(".partial.npz")
        np.savez(temporary_path, version=compute_library_version(), **fit_folds(cohort, outcome, seed))
        temporary_path.replace(path)
    return outcome.take_rows(np.arange(DESIGNS[name].n_samples)), dict(np.load(path))


def build_held_out_prediction(outcome: Outcome, folds: np.ndarray, outputs: np.ndarray) -> Prediction:
    probes = outputs[:, select_probe_rows(outcome.n_rows)]
    if outcome.task == "survival":
        probes = probes[..., 0]
    return Prediction(outputs[folds, np.arange(outcome.n_rows)], folds, probe_outputs=probes)


def check_interval(interval: Interval, truth: float) -> tuple[bool, bool]:
    """Return whether ``interval`` covers ``truth``, and whether it lies above zero."""
    return interval["low"] - 1e-9 <= truth <= interval["high"] + 1e-9, is_above(interval)


def run_trial(name: str, seed: int, results_directory: Path, keep_stale: bool) -> list[float]:
    outcome, fold_results = load_or_fit_folds(name, seed, results_directory, keep_stale)
    metric = build_scorer(outcome).lead_metric
    enns, forced, ridge = (
        build_held_out_prediction(outcome, fold_results["folds"], fold_results[model]) for model in MODELS
    )
    gain_over_forced, gain_over_ridge = (
        (fold_results["enns_truth"] - fold_results[f"{model}_truth"]).mean() for model in MODELS[1:]
    )
    scorer = BootstrapScorer(outcome, seed, N_FOLDS)
    return [
        gain_over_forced,
        *check_interval(scorer.estimate_gains(enns, forced)[metric], gain_over_forced),
        *check_interval(
            BootstrapScorer(outcome, seed).estimate_gains(enns, forced)[metric], gain_over_forced
        ),
        *check_interval(
            scorer.estimate_gains(enns, replace(forced, is_null_model=True))[metric], gain_over_forced
        ),
        check_interval(scorer.estimate_gains(enns, ridge)[metric], gain_over_ridge)[0],
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cohorts", type=int, default=100, help="cohorts per design")
    parser.add_argument("--results", type=Path, default=RESULTS, help="directory of cached fold predictions")
    parser.add_argument("--keep-stale", action="store_true", help="reuse folds cached by other code versions")
    options = parser.parse_args()
    print("| Cohort | True gain | Coverage; claims | Never widened | Fully widened | Coverage over ridge |")
    print("| --- | --- | --- | --- | --- | --- |")
    for name in DESIGNS:
        seeds = range(FIRST_SEED, FIRST_SEED + options.cohorts)
        gain, *rates = np.mean(
            [run_trial(name, seed, options.results, options.keep_stale) for seed in seeds], axis=0
        )
        pairs = [f"{covered:.0%}; {claimed:.0%}" for covered, claimed in np.reshape(rates[:-1], (3, 2))]
        print(f"| {name} | {gain:z.3f} | {' | '.join(pairs)} | {rates[-1]:.0%} |", flush=True)


if __name__ == "__main__":
    main()
