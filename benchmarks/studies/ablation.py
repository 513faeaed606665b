"""Ablation: the change in each score when a mechanism is disabled, on the same data and seeds."""

import time
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from enns_pipeline import ENNSRegressor
from enns_pipeline.config import MethodSettings
from enns_pipeline.fitting.fit import fit_enns, refit_with_panel_size
from enns_pipeline.outcomes import parse_outcome

from ..cohorts import Samples, load_cohort
from ..harness import (
    FIRST_SEED,
    BenchmarkRunner,
    Scores,
    compute_standard_error,
    format_mean_and_error,
    format_results_table,
    get_column,
)
from ..held_out import compute_score
from ..mechanisms import MECHANISMS
from ..predictors import N_FOLDS, split_folds
from ..problems import make_problem
from ..selector import fit_selector
from .calibration import LEVEL, score_confirmed_features
from .signals import score_sets, simulate_effects

# N_SAMPLES is small enough that the full method misses some features, which avoids a ceiling effect.
N_SAMPLES, N_FEATURES, NEW_SAMPLES = 400, 1000, 500
FULL_METHOD = "nothing"


def _measure_recovery(name: str, data_directory: Path | None, seed: int) -> Scores:
    data = make_problem(name, seed, N_SAMPLES, N_FEATURES)
    selector, s = fit_selector(data.X, data.y, random_state=seed), len(data.true_features)
    return {
        "found": 100 * data.count_true_features(np.argsort(selector.ranking_)[:s]) / s,
        "recall": 100 * data.count_true_features(np.flatnonzero(selector.confirmed_)) / s,
    }


def _measure_calibration(name: str, data_directory: Path | None, seed: int) -> Scores:
    return score_confirmed_features(name, data_directory, LEVEL, seed)


def _measure_signals(name: str, data_directory: Path | None, seed: int) -> Scores:
    design = simulate_effects(name, "dense", data_directory, seed)
    results = score_sets(fit_selector(design.X, design.y, random_state=seed).signals_, design.true_features)
    return {"false": 100 * bool(results["false"]), "recall": results["recall"]}


def _score_held_out(samples: Samples, train: np.ndarray, test: np.ndarray, seed: int) -> Scores:
    (X, outcome), test_set = samples.subset(train), samples.subset(test)
    model = fit_enns(X, outcome, MethodSettings(seed=seed))
    models = {"panel": model, "all": refit_with_panel_size(model, X, outcome, "all")}
    return {
        name: 100
        * compute_score(test_set.outcome, fit_result.predict(test_set.X.to_numpy()[:, fit_result.panel]))
        for name, fit_result in models.items()
    }


def _measure_cohort_fold(name: str, data_directory: Path, seed: int) -> Scores:
    """Score the cross-validation fold that ``seed`` identifies."""
    cohort, (repeat, fold) = load_cohort(name, data_directory), divmod(seed - FIRST_SEED, N_FOLDS)
    return _score_held_out(cohort, *split_folds(cohort.outcome, repeat)[fold], seed)


def _measure_prediction(name: str, data_directory: Path | None, seed: int) -> Scores:
    data = make_problem(name, seed, N_SAMPLES + NEW_SAMPLES, N_FEATURES)
    samples = Samples(pd.DataFrame(data.X).add_prefix("x"), parse_outcome(data.y))
    return _score_held_out(samples, *np.split(np.arange(len(data.y)), [N_SAMPLES]), seed)


@dataclass(frozen=True)
class Measure:
    trial: Callable[..., Scores]
    problems: tuple[str, ...]
    count: int
    columns: dict[str, str]
    """Score key -> column title."""


MEASURES = {
    "recovery": Measure(
        _measure_recovery,
        (
            "regression s=10",
            "classification s=5",
            "classification s=10",
            "threshold",
            "wave",
            "xor",
            "conditional",
        ),
        12,
        {"found": "True among the best s", "recall": "True and confirmed"},
    ),
    "calibration": Measure(
        _measure_calibration,
        ("echo of a square", "mostly zero features", "patterned", "colon", "pd_speech"),
        10,
        {"false": "Planted: false", "recall": "Planted: recall"},
    ),
    "signals": Measure(
        _measure_signals,
        ("riboflavin", "prostate", "colon"),
        10,
        {"false": "Dense: fits with a false signal", "recall": "Dense: recall"},
    ),
    "cohorts": Measure(
        _measure_cohort_fold,
        ("covid_proteomics", "crc_zeller", "eyedata", "gravier_breast", "radiomics_desmoid", "wheat"),
        N_FOLDS,
        {"panel": "Cohorts: panel", "all": "Cohorts: all"},
    ),
    "prediction": Measure(
        _measure_prediction, ("regression s=5", "classification s=5"), 6, {"panel": "Simulated: panel"}
    ),
}


@cache
def _warm_up() -> None:
    """Fit a small model, so that the first trial's time excludes torch's lazy loading."""
    data = make_problem("linear", 0, 60, 20)
    ENNSRegressor(max_epochs=2).fit(data.X, data.y)


def _run_variants(runner: BenchmarkRunner, kind: str) -> dict[str, dict[str, np.ndarray]]:
    """Return scores of shape (problems, seeds) for the full method and each mechanism affecting ``kind``."""
    measure = MEASURES[kind]
    variants = [FULL_METHOD, *(name for name, mechanism in MECHANISMS.items() if kind in mechanism.measures)]

    def run_ablation_trial(method: str, kind: str, name: str, seed: int) -> Scores:
        """Run all variants consecutively in random order, because machine speed drifts."""
        _warm_up()
        results = {}
        for variant in np.random.default_rng(seed).permutation(variants).tolist():
            with nullcontext() if variant == FULL_METHOD else MECHANISMS[variant].disable():
                start = time.process_time()
                scores = measure.trial(name, runner.data_directory, seed) | {
                    "seconds": time.process_time() - start
                }
            results |= {f"{variant}: {key}": value for key, value in scores.items()}
        return results

    trials = [
        runner.run_trials(run_ablation_trial, "enns", kind, name, count=measure.count)
        for name in _list_problems(runner, kind)
    ]
    return {
        variant: {
            key: np.array([get_column(problem_trials, f"{variant}: {key}") for problem_trials in trials])
            for key in (*measure.columns, "seconds")
        }
        for variant in variants
    }


def _list_problems(runner: BenchmarkRunner, kind: str) -> list[str]:
    return [name for name in MEASURES[kind].problems if runner.data_directory or name != "colon"]


def _format_largest_loss(runner: BenchmarkRunner, changes: dict[str, dict[str, np.ndarray]]) -> str:
    """Describe the problem and score with the largest loss in standard errors."""
    losses = [
        (
            (differences.mean() if key == "false" else -differences.mean())
            / (compute_standard_error(differences) + 1e-9),
            name,
            title,
            differences,
        )
        for kind, scores in changes.items()
        for key, title in MEASURES[kind].columns.items()
        for name, differences in zip(_list_problems(runner, kind), scores[key], strict=True)
    ]
    z, name, title, differences = max(losses, key=lambda loss: loss[0])
    return (
        f"{name}, {title.lower()}: {format_mean_and_error(differences, 1)}"
        if z > 1
        else "None past its error"
    )


def _format_pooled_mean(values: np.ndarray, digits: int = 1) -> str:
    """Format the mean of a (problems, seeds) array. Problems are fixed, so only seeds contribute error."""
    if values.shape[1] < 2:
        return format_mean_and_error(values.mean(axis=0), digits)
    error = np.sqrt(values.var(axis=1, ddof=1).mean() / values.size)
    return f"{values.mean():.{digits}f} ± {error:.{digits}f}"


def run_ablation(runner: BenchmarkRunner) -> Iterator[str]:
    results = {
        kind: _run_variants(runner, kind)
        for kind in MEASURES
        if runner.data_directory or kind not in ("signals", "cohorts")
    }
    full_scores = {kind: variants[FULL_METHOD] for kind, variants in results.items()}
    columns = [(kind, key, title) for kind in full_scores for key, title in MEASURES[kind].columns.items()]
    rows = [
        [
            "The whole method",
            *(_format_pooled_mean(full_scores[kind][key]) for kind, key, _ in columns),
            "",
            "",
        ]
    ]
    for name, mechanism in MECHANISMS.items():
        changes = {
            kind: {key: values - full_scores[kind][key] for key, values in results[kind][name].items()}
            for kind in full_scores
            if kind in mechanism.measures
        }
        if changes:
            cells = [
                _format_pooled_mean(changes[kind][key]) if kind in changes else "" for kind, key, _ in columns
            ]
            extra_seconds, full_seconds = (
                sum(part[kind]["seconds"].sum() for kind in changes) for part in (changes, full_scores)
            )
            rows.append(
                [
                    f"Without the {name}",
                    *cells,
                    f"{100 * extra_seconds / full_seconds:+.0f}",
                    _format_largest_loss(runner, changes),
                ]
            )
    header = ["Method", *(title for *_, title in columns), "CPU time", "Clearest loss"]
    yield format_results_table(
        "Ablation, in percent: the whole method, and the change without each mechanism", header, rows
    )
