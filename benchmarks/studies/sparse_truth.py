"""Panel size when there are few or no true features."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from enns_pipeline.outcomes import parse_outcome

from ..cohorts import Samples
from ..harness import BenchmarkRunner, Scores, format_mean_and_error, format_results_table, get_column
from ..held_out import compute_score
from ..predictors import TITLES, fit_models

N_FEATURES, NEW_SAMPLES = 2000, 500
SAMPLE_SIZES = (60, 80, 110)
# Relative to the noise variance, so that the true features explain 82%.
SIGNAL_VARIANCE = 4.5
CASES = ((2, "quantity"), (3, "quantity"), (3, "classes"), (0, "quantity"))
TRIALS = 18


def run_sparse_truth(runner: BenchmarkRunner) -> Iterator[str]:
    def run_sparse_trial(method: str, n_true: int, kind: str, seed: int) -> Scores:
        rng, n = np.random.default_rng(seed), SAMPLE_SIZES[seed % len(SAMPLE_SIZES)]
        X = rng.standard_normal((n + NEW_SAMPLES, N_FEATURES))
        y = X[:, :n_true].sum(1) * (SIGNAL_VARIANCE / max(n_true, 1)) ** 0.5 + rng.standard_normal(len(X))
        samples = Samples(pd.DataFrame(X).add_prefix("x"), parse_outcome(y > 0 if kind == "classes" else y))
        training, test_set = samples.subset(np.arange(n)), samples.subset(np.arange(n, len(X)))
        model = fit_models(method, training, seed, release=runner.release_interpreter)[method]
        scores = {"extra": sum(feature >= n_true for feature in model.panel), "own": np.nan}
        if n_true:
            oracle_model = fit_models("ridge", training._replace(X=training.X.iloc[:, :n_true]), seed)[
                "ridge"
            ]
            scores["own"] = compute_score(test_set.outcome, oracle_model.predict(test_set.X))
        return scores | {
            "score": compute_score(test_set.outcome, model.predict(test_set.X)),
            "empty": 100 * (not model.panel),
        }

    digits = {"extra": 1, "empty": 0, "score": 3, "own": 3}
    rows = [
        [
            *case,
            TITLES[method],
            *(format_mean_and_error(get_column(trials, key), n) for key, n in digits.items()),
        ]
        for case in CASES
        for method in ("enns", "release")
        if (trials := runner.run_trials(run_sparse_trial, method, *case, count=TRIALS))
    ]
    header = [
        "True features",
        "Outcome",
        "Model",
        "Other features",
        "Empty %",
        "R² or AUC",
        "Ridge on the truth",
    ]
    yield format_results_table("A sparse truth", header, rows, runner.get_seeds(TRIALS))
