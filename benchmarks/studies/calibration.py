"""Calibration of q-values: the false discovery proportion among confirmed features."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

from enns_pipeline import simulate
from enns_pipeline.selection.hyperparameters import HYPERPARAMETERS

from ..cohorts import COHORTS, load_pd_speech, load_public_cohort
from ..harness import BenchmarkRunner, Scores, format_mean_and_error, format_results_table, get_column
from ..selector import fit_selector
from ..traps import TRAPS, Design

LEVEL, LOOSE_LEVEL = 0.05, 0.2
N_SAMPLES, N_FEATURES = 300, 2000
SIMULATED = ("independent", "equicorrelated 0.5", "neighbours 0.8", "patterned")
REAL = (*COHORTS, "ovarian")
TRIALS = 50


def _load_features(name: str, data_directory: Path | None, rng: np.random.Generator) -> np.ndarray:
    if name == "pd_speech":
        return load_pd_speech()
    if name in REAL:
        return load_public_cohort(name, data_directory)[0]
    if name == "patterned":
        return simulate.make_low_rank_matrix(rng, N_SAMPLES, N_FEATURES)
    if name.startswith("neighbours"):
        return lfilter([0.6], [1, -0.8], rng.standard_normal((N_SAMPLES, N_FEATURES)), axis=1)
    return simulate.make_design_matrix(rng, N_SAMPLES, N_FEATURES, 0.5 if name.startswith("equi") else 0.0)


def _simulate_effects(X: np.ndarray, rng: np.random.Generator) -> Design:
    """Simulate five linear effects of decreasing size and one even effect, plus unit noise."""
    true_features = rng.choice(np.flatnonzero(X.std(axis=0) > 0), 6, replace=False)
    x = ((X[:, true_features] - X[:, true_features].mean(axis=0)) / X[:, true_features].std(axis=0)).T
    signal = np.array([1.0, -0.8, 0.6, -0.4, 0.3]) @ x[:5] + np.abs(x[5])
    return Design(
        X, signal * (N_SAMPLES / len(X)) ** 0.5 + rng.standard_normal(len(X)), true_features.tolist()
    )


def score_confirmed_features(name: str, data_directory: Path | None, level: float, seed: int) -> Scores:
    rng = np.random.default_rng(seed)
    design = (
        TRAPS[name](rng)
        if name in TRAPS
        else _simulate_effects(_load_features(name, data_directory, rng), rng)
    )
    selector = fit_selector(design.X, design.y, fdr=level, random_state=seed, **design.options)
    confirmed, true_features = np.flatnonzero(selector.confirmed_).tolist(), design.true_features
    false_features = [feature for feature in confirmed if feature not in true_features]
    unrelated_features = [
        feature
        for feature in false_features
        if not np.isin(selector.stand_ins_[feature], true_features).any()
    ]
    duplicates = [
        feature
        for feature in false_features
        if any(
            abs(np.corrcoef(design.X[:, [feature, true_feature]].T)[0, 1])
            >= HYPERPARAMETERS.duplicate_correlation
            for true_feature in true_features
        )
    ]
    return {
        "no copy": 100 * (len(false_features) - len(duplicates)) / max(len(confirmed), 1),
        "false": 100 * len(false_features) / max(len(confirmed), 1),
        "astray": 100 * len(unrelated_features) / max(len(confirmed), 1),
        "recall": 100 * (len(confirmed) - len(false_features)) / len(true_features)
        if true_features
        else np.nan,
    }


def _build_table(runner: BenchmarkRunner, title: str, cases: Iterable[tuple[str, float]]) -> str:
    def run_calibration_trial(method: str, name: str, level: float, seed: int) -> Scores:
        return score_confirmed_features(name, runner.data_directory, level, seed)

    rows = []
    for case in cases:
        trials = runner.run_trials(run_calibration_trial, "enns", *case, count=TRIALS)
        rows.append(
            [
                *case,
                *(
                    format_mean_and_error(get_column(trials, key), 1)
                    for key in ("false", "no copy", "astray", "recall")
                ),
            ]
        )
    header = [
        "Design",
        "fdr",
        "False %",
        "False, and no copy %",
        "False, with no true stand-in %",
        "Recall %",
    ]
    return format_results_table(title, header, rows, runner.get_seeds(TRIALS))


def run_calibration(runner: BenchmarkRunner) -> Iterator[str]:
    """Measure the FDR per design. ``fdr`` affects the search, so each level needs separate fits."""
    cases = [(name, LEVEL) for name in (*SIMULATED, *(REAL if runner.data_directory else ()), "pd_speech")]
    yield _build_table(runner, "Calibration of fdr", [*cases, ("neighbours 0.8", LOOSE_LEVEL)])


def run_traps(runner: BenchmarkRunner) -> Iterator[str]:
    yield _build_table(
        runner, "Calibration where false features look true", [(name, LEVEL) for name in TRAPS]
    )
