"""Coverage of the evaluation's 95% intervals, compared with a plain bootstrap of the same predictions.

The learner (the ten most correlated features, then ridge) includes selection and is fast enough for thousands
of cohorts. The true value is its mean score on new samples, over all cohorts.
"""

import argparse

import numpy as np

from enns_pipeline.evaluation.intervals import BootstrapScorer, compute_weighted_scores, is_above
from enns_pipeline.evaluation.splits import build_stratified_splits
from enns_pipeline.metrics import Prediction, build_scorer
from enns_pipeline.outcomes import Outcome, parse_outcome

N_FEATURES, N_FOLDS, PANEL = 300, 5, 10
# Name -> (sample count, group size, effect of each of five true features, case fraction or task).
DESIGNS = {
    "noise, 100 samples, two classes": (100, 1, 0.0, 0.5),
    "noise, 60 samples, 15% cases": (60, 1, 0.0, 0.15),
    "noise, 25 groups of 4, two classes": (100, 4, 0.0, 0.5),
    "noise, 70 samples, regression": (70, 1, 0.0, "regression"),
    "weak signal, 100 samples, two classes": (100, 1, 0.4, 0.5),
    "strong signal, 60 samples, two classes": (60, 1, 1.3, 0.5),
    "signal, 70 samples, regression": (70, 1, 0.5, "regression"),
    "noise, 100 samples, survival": (100, 1, 0.0, "survival"),
    "signal, 100 samples, survival": (100, 1, 0.6, "survival"),
}


def simulate_cohort(
    rng: np.random.Generator, n: int, group_size: int, strength: float, kind: float | str
) -> tuple:
    groups = np.arange(n) // group_size
    n_groups = groups[-1] + 1
    X = (rng.normal(size=(n_groups, N_FEATURES))[groups] + rng.normal(size=(n, N_FEATURES))) / 2**0.5
    signal = strength * X[:, :5].sum(axis=1)
    if kind == "regression":
        y = signal + rng.normal(size=n)
    elif kind == "survival":
        times, censoring_times = np.exp(-signal) * rng.exponential(size=n), rng.exponential(1.5, n)
        y = np.rec.fromarrays(
            [times < censoring_times, np.minimum(times, censoring_times)], names="event,time"
        )
    else:
        y = (groups < kind * n_groups).astype(int)
        X[:, :5] += strength * y[:, None]
    return X, parse_outcome(y).replace_design(groups)


def build_outputs(outcome: Outcome, values: np.ndarray) -> np.ndarray:
    """Convert ``values`` to model outputs. For survival, the primary metric needs only the risk."""
    if outcome.class_names:
        return np.c_[1 - values, values]
    return build_scorer(outcome).compute_outputs(values, outcome, lambda: values)


def fit_predict(X: np.ndarray, y: np.ndarray, X_new: np.ndarray) -> np.ndarray:
    centered = X - X.mean(axis=0)
    top = np.argsort(-np.abs(centered.T @ y) / centered.std(axis=0))[:PANEL]
    weights = np.linalg.solve(
        centered[:, top].T @ centered[:, top] + 20 * np.eye(PANEL), centered[:, top].T @ y
    )
    return (X_new[:, top] - X.mean(axis=0)[top]) @ weights + y.mean()


def measure_coverage(design: tuple, n_cohorts: int) -> tuple[float, float, float]:
    """Return the coverage of the widened and plain intervals, and the rate of significant gains."""
    rng = np.random.default_rng(0)
    new_X, test_outcome = simulate_cohort(rng, 4000, 1, *design[2:])
    metric, uniform_weights = (
        build_scorer(test_outcome).primary_metrics[0],
        np.full((1, test_outcome.n_rows), 1 / test_outcome.n_rows),
    )
    test_scores, widened, plain, rejections = [], [], [], []
    for seed in range(n_cohorts):
        X, outcome = simulate_cohort(rng, *design)
        outputs, means, folds = np.empty(len(X)), np.empty(len(X)), np.empty(len(X), dtype=int)
        for fold, split in enumerate(build_stratified_splits(outcome, N_FOLDS, seed)):
            rows, held_out, y = (
                split.train_indices,
                split.test_indices,
                outcome.take_rows(split.train_indices).trend,
            )
            outputs[held_out] = fit_predict(X[rows], y, X[held_out])
            means[held_out], folds[held_out] = y.mean(), fold
        test_prediction = Prediction(build_outputs(test_outcome, fit_predict(X[rows], y, new_X)))
        test_scores.append(compute_weighted_scores(test_outcome, test_prediction, uniform_weights)[metric][0])
        model, constant = (Prediction(build_outputs(outcome, values), folds) for values in (outputs, means))
        scorer = BootstrapScorer(outcome, seed, N_FOLDS)
        widened.append(scorer.estimate_scores(model)[metric])
        plain.append(BootstrapScorer(outcome, seed).estimate_scores(model)[metric])
        rejections.append(is_above(scorer.estimate_gains(model, constant)[metric]))
    target = np.mean(test_scores)
    covered = (
        np.mean([interval["low"] <= target <= interval["high"] for interval in intervals])
        for intervals in (widened, plain)
    )
    return *covered, np.mean(rejections)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="30 cohorts per design instead of 300")
    parser.add_argument("--data", help="unused: the cohorts are simulated")
    n_cohorts = 30 if parser.parse_args().quick else 300
    print(
        "| Cohort | Coverage | Without the widening | Claims better than chance |\n| --- | --- | --- | --- |"
    )
    for name, design in DESIGNS.items():
        print(
            f"| {name} | {' | '.join(f'{rate:.0%}' for rate in measure_coverage(design, n_cohorts))} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
