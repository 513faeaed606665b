"""Test performance of learned thresholds, and the false positive rate of subgroup comparisons."""

import argparse
from pathlib import Path

import numpy as np

from enns_pipeline import ENNSClassifier
from enns_pipeline.evaluation.intervals import BootstrapScorer
from enns_pipeline.evaluation.subgroups import score_subgroups
from enns_pipeline.metrics import build_scorer

from .added_value import DESIGNS, N_FOLDS, build_held_out_prediction, load_or_fit_folds
from .harness import FIRST_SEED, RESULTS

N_SAMPLES, N_NEW, N_FEATURES, N_TRUE = 400, 20_000, 500, 5
CASE_FRACTION, TARGET_RATE = 0.1, 0.8
SHIFTS = {"moderate": 0.6, "strong": 1.0}
"""Mean shift of each true feature in the cases, in standard deviations."""


def simulate_samples(rng: np.random.Generator, n: int, shift: float) -> tuple[np.ndarray, np.ndarray]:
    cases = np.arange(n) < CASE_FRACTION * n
    X = rng.standard_normal((n, N_FEATURES), dtype=np.float32)
    X[cases, :N_TRUE] += shift
    return X, cases


def measure_achieved_rates(metric: str, shift: float, seed: int) -> tuple[float, float]:
    """Return ``metric`` on new samples at the learned threshold and at the naive in-sample quantile."""
    rng = np.random.default_rng(seed)
    (X, cases), (new_X, new_cases) = (
        simulate_samples(rng, N_SAMPLES, shift),
        simulate_samples(rng, N_NEW, shift),
    )
    model = ENNSClassifier(random_state=seed, **{metric: TARGET_RATE}).fit(X, cases)
    is_sensitivity = metric == "sensitivity"
    train_probabilities = model.predict_proba(X[cases == is_sensitivity])[:, 1]
    naive = np.quantile(train_probabilities, 1 - TARGET_RATE if is_sensitivity else TARGET_RATE)
    test_probabilities = model.predict_proba(new_X[new_cases == is_sensitivity])[:, 1]
    return np.mean((test_probabilities > model.class_threshold_) == is_sensitivity), np.mean(
        (test_probabilities > naive) == is_sensitivity
    )


def print_threshold_table(seeds: range) -> None:
    print("| Asked for | Effect | Mean | Middle 80% | Within 0.05 | Mean from fitted probabilities |")
    print("| --- | --- | --- | --- | --- | --- |")
    for metric, effect in (
        ("sensitivity", "moderate"),
        ("sensitivity", "strong"),
        ("specificity", "moderate"),
    ):
        learned, naive = np.transpose(
            [measure_achieved_rates(metric, SHIFTS[effect], seed) for seed in seeds]
        )
        low, high = np.quantile(learned, [0.1, 0.9])
        within_tolerance = np.mean(np.abs(learned - TARGET_RATE) <= 0.05)
        cells = (
            f"{learned.mean():.3f} | {low:.2f} to {high:.2f} | {within_tolerance:.0%} | {naive.mean():.3f}"
        )
        print(f"| {metric} {TARGET_RATE} | {effect} | {cells} |", flush=True)


def print_subgroup_table(seeds: range, results_directory: Path, keep_stale: bool) -> None:
    """Print how often random subgroups differ significantly, using the folds of ``added_value``."""
    print("| Cohort | Two subgroups said to differ | Three |\n| --- | --- | --- |")
    for name in (name for name, design in DESIGNS.items() if design.feature_effect):
        rejections = []
        for seed in seeds:
            outcome, fold_results = load_or_fit_folds(name, seed, results_directory, keep_stale)
            repeats, scorer = (
                [build_held_out_prediction(outcome, fold_results["folds"], fold_results["enns"])],
                BootstrapScorer(outcome, seed, N_FOLDS),
            )
            for count in (2, 3):
                levels = np.random.default_rng([count, seed]).integers(count, size=outcome.n_rows).astype(str)
                (column,) = score_subgroups(
                    outcome, repeats, scorer, build_scorer(outcome).lead_metric, {"random": levels}
                )
                rejections.append(bool(column["differ"]))
        print(f"| {name} | {np.mean(rejections[::2]):.0%} | {np.mean(rejections[1::2]):.0%} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=("thresholds", "subgroups"))
    parser.add_argument("--cohorts", type=int, default=40, help="cohorts per design")
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    parser.add_argument("--results", type=Path, default=RESULTS, help="directory of cached fold predictions")
    parser.add_argument("--keep-stale", action="store_true", help="reuse folds cached by other code versions")
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.cohorts)
    if options.study == "thresholds":
        print_threshold_table(seeds)
    else:
        print_subgroup_table(seeds, options.results, options.keep_stale)


if __name__ == "__main__":
    main()
