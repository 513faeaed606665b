"""Association tests with missing values or low counts, run on files through the pipeline's stages."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from enns_pipeline.preprocessing.measurements import Measurements

from ..harness import BenchmarkRunner, Scores, format_mean_and_error, format_results_table, get_column
from ..study_designs import (
    MISSINGNESS_PATTERNS,
    SimulatedStudy,
    simulate_count_study,
    simulate_missing_values,
)

SEEDS = 50
MISSING_FRACTIONS = (0.1, 0.3, 0.5)
# (mean count in controls, fold change, depth ratio of cases to controls)
COUNTS = ((0.5, 4, 1.0), (2, 4, 1.3), (2, 4, 3.0), (50, 4, 1.3), (2, 1, 1.3), (2, 1, 3.0))
HEADER = ["False share of the associations", "True ones found", "Fold change", "Intervals that hold it"]


def score_associations(study: SimulatedStudy) -> Scores:
    """Score the associations against ``study.effects``. Effect metrics cover only non-null features."""
    with tempfile.TemporaryDirectory() as directory:
        cohort, settings = study.read(Path(directory))
    associations = Measurements.from_cohort(cohort, settings).compute_associations(settings.fdr)
    has_effect = study.effects != 0
    associated = associations["q_value"].to_numpy() <= settings.fdr
    estimated = has_effect & associations["effect"].notna().to_numpy()
    is_covered = ((associations["low"] <= study.effects) & (study.effects <= associations["high"])).to_numpy()
    is_censored = associations["censored"].to_numpy()
    return {
        "false_share": (associated & ~has_effect).sum() / max(associated.sum(), 1),
        "power": _compute_mean(associated[has_effect]),
        "log_fold": _compute_mean((associations["effect"].to_numpy() * np.sign(study.effects))[estimated]),
        "coverage": _compute_mean(is_covered[estimated]),
        "marked": _compute_mean(is_censored[estimated]),
        "unmarked_coverage": _compute_mean(is_covered[estimated & ~is_censored]),
    }


def run_missing_values(runner: BenchmarkRunner) -> Iterator[str]:
    def run_missing_value_trial(method: str, pattern: str, missing_fraction: float, seed: int) -> Scores:
        return score_associations(simulate_missing_values(pattern, missing_fraction, seed))

    rows = []
    for pattern in MISSINGNESS_PATTERNS:
        for missing_fraction in MISSING_FRACTIONS:
            trials = runner.run_trials(
                run_missing_value_trial, "enns", pattern, missing_fraction, count=SEEDS
            )
            censoring_cells = [
                _format_percent(trials, "marked"),
                _format_percent(trials, "unmarked_coverage"),
            ]
            rows.append([pattern, f"{missing_fraction:.0%}", *_format_cells(trials), *censoring_cells])
    header = ["Missing", "Share", *HEADER, "Marked as biased", "Unmarked intervals that hold it"]
    yield format_results_table("Two-fold changes among missing values", header, rows, runner.get_seeds(SEEDS))


def run_low_counts(runner: BenchmarkRunner) -> Iterator[str]:
    def run_count_trial(
        method: str, mean: float, fold_change: float, depth_ratio: float, seed: int
    ) -> Scores:
        return score_associations(simulate_count_study(mean, fold_change, depth_ratio, seed))

    rows = [
        [*case, *_format_cells(runner.run_trials(run_count_trial, "enns", *case, count=SEEDS))]
        for case in COUNTS
    ]
    header = ["Mean count", "True fold change", "Depth of the cases", *HEADER]
    yield format_results_table("Counts", header, rows, runner.get_seeds(SEEDS))


def _format_cells(trials: list[Scores]) -> list[str]:
    log_folds = get_column(trials, "log_fold")
    fold_change = "" if np.isnan(log_folds).all() else f"{2 ** np.nanmean(log_folds):.2f}"
    false_fraction = format_mean_and_error(get_column(trials, "false_share"), 3)
    return [
        false_fraction,
        _format_percent(trials, "power"),
        fold_change,
        _format_percent(trials, "coverage"),
    ]


def _format_percent(trials: list[Scores], name: str) -> str:
    values = get_column(trials, name)
    return "" if np.isnan(values).all() else f"{np.nanmean(values):.1%}"


def _compute_mean(values: np.ndarray) -> float:
    return float(values.mean()) if len(values) else np.nan
