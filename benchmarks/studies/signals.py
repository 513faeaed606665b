"""Recovery of simulated effects in real tables by signals, and signal counts on real labels."""

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import permutations
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from enns_pipeline.outcomes import parse_outcome

from ..cohorts import (
    COHORTS,
    COLLECTION,
    PREDICTION,
    SURVIVAL,
    Samples,
    load_cohort,
    load_pd_speech,
    load_public_cohort,
)
from ..harness import (
    FIRST_SEED,
    BenchmarkRunner,
    Scores,
    compute_standard_error,
    format_mean_and_error,
    format_results_table,
    get_column,
)
from ..selector import fit_selector
from ..split_half import find_replicated_features, split_in_half
from ..traps import Design

TABLES = ("riboflavin", "prostate", "colon", "pd_speech")
KINDS = ("plain", "dense", "classes")
EFFECTS = np.array([1.0, -0.8, 0.6, -0.4, 0.3])
DENSE_DEVIATION = 1.5
TRIALS = 30
REAL = (*COHORTS, *PREDICTION, "pickrell_sex", *SURVIVAL)


@cache
def _load_standardized(name: str, data_directory: Path | None) -> np.ndarray:
    X = load_pd_speech() if name == "pd_speech" else load_public_cohort(name, data_directory)[0]
    return (X - X.mean(axis=0)) / X.std(axis=0)


def simulate_effects(name: str, kind: str, data_directory: Path | None, seed: int) -> Design:
    """Simulate five linear effects and unit noise on a real table.

    ``kind="dense"`` adds a random combination of all features. "classes" splits the outcome at its median.
    """
    X, rng = _load_standardized(name, data_directory), np.random.default_rng(seed)
    true_features = rng.choice(X.shape[1], len(EFFECTS), replace=False)
    y = X[:, true_features] @ EFFECTS * (300 / len(X)) ** 0.5 + rng.standard_normal(len(X))
    if kind == "dense":
        background = X @ rng.standard_normal(X.shape[1])
        y += DENSE_DEVIATION * background / background.std()
    return Design(X, y > np.median(y) if kind == "classes" else y, true_features.tolist())


def score_sets(sets: Sequence[Sequence[int]], true_features: Sequence[int]) -> Scores:
    members = [feature for signal in sets for feature in signal]
    return {
        "recall": 100 * np.isin(true_features, members).mean(),
        "sets": len(sets),
        "false": sum(not np.isin(signal, true_features).any() for signal in sets),
        "members": len(members),
    }


def format_set_cells(trials: list[Scores]) -> list[str]:
    """Format the recall, false sets and set size. All but the recall are pooled over all trials."""
    sets, false, expected, members = (
        get_column(trials, key) for key in ("sets", "false", "expected", "members")
    )
    recall = format_mean_and_error(get_column(trials, "recall"), 1)
    if not sets.any():
        return [recall, "", "", "", ""]
    false_fraction = false.sum() / sets.sum()
    error = compute_standard_error(false - false_fraction * sets) / sets.mean()
    count_text = f"{false.sum():.0f} of {sets.sum():.0f}"
    expected_text = f"{100 * expected.sum() / sets.sum():.1f}"
    size = f"{members.sum() / sets.sum():.1f}"
    return [recall, count_text, f"{100 * false_fraction:.1f} ± {100 * error:.1f}", expected_text, size]


SET_HEADER = ("Recall %", "Sets without a planted feature", "Their share, %", "Stated, %", "Mean size")


def run_planted_signals(runner: BenchmarkRunner) -> Iterator[str]:
    def score_signals(method: str, name: str, kind: str, seed: int) -> Scores:
        design = simulate_effects(name, kind, runner.data_directory, seed)
        selector = fit_selector(design.X, design.y, random_state=seed)
        expected = float(np.sum(1 - selector.signal_probability_))
        return score_sets(selector.signals_, design.true_features) | {"expected": expected}

    names, rows = TABLES if runner.data_directory else ("pd_speech",), []
    for kind in KINDS:
        trials = {name: runner.run_trials(score_signals, "enns", name, kind, count=TRIALS) for name in names}
        trials["**All**"] = [trial for table_trials in trials.values() for trial in table_trials]
        rows += [[kind, name, *format_set_cells(table_trials)] for name, table_trials in trials.items()]
    yield format_results_table(
        "Signals planted in real tables", ["Outcome", "X", *SET_HEADER], rows, runner.get_seeds(TRIALS)
    )


def load_real_cohort(name: str, data_directory: Path) -> Samples:
    if name not in COHORTS:
        return load_cohort(name, data_directory)
    X, y = load_public_cohort(name, data_directory)
    return Samples(pd.DataFrame(X), parse_outcome(y))


def select_part(cohort: Samples, part: str) -> Samples:
    """Return the "whole" cohort or its "first" or "second" half. All methods get the same halves."""
    if part == "whole":
        return cohort
    return cohort.subset(split_in_half(cohort.outcome, FIRST_SEED)[("first", "second").index(part)])


def find_real_signals(runner: BenchmarkRunner, name: str, part: str = "whole") -> list[Any]:
    """Return a list with one fit's ``signals`` and ``confirmed``, or an empty list if ENNS is excluded."""

    def fit_real_labels(method: str, name: str, part: str, seed: int) -> dict[str, Any]:
        X, outcome = select_part(load_real_cohort(name, runner.data_directory), part)
        selector = fit_selector(X, outcome.labels, outcome.groups, task=outcome.task, random_state=seed)
        return {
            "signals": [signal.tolist() for signal in selector.signals_],
            "confirmed": np.flatnonzero(selector.confirmed_).tolist(),
        }

    return runner.run_trials(fit_real_labels, "enns", name, part, count=1)


def _append_total(rows: list[list[Any]]) -> list[list[Any]]:
    return [*rows, ["**Total**", *np.sum([row[1:] for row in rows], axis=0)]] if rows else []


def run_real_signals(runner: BenchmarkRunner) -> Iterator[str]:
    rows = [
        [name, len(result["signals"]), sum(map(len, result["signals"])), len(result["confirmed"])]
        for name in (REAL if runner.data_directory else ())
        for result in find_real_signals(runner, name)
    ]
    header = ["Cohort", "Signals", "Features in them", "Confirmed"]
    yield format_results_table("Signals on real labels", header, _append_total(rows), runner.get_seeds(1))


def run_sure_signals(runner: BenchmarkRunner) -> Iterator[str]:
    """Count the leads of signals with probability above 99% that are in no signal under another seed."""

    def find_confident_leads(method: str, name: str, seed: int) -> dict[str, Any]:
        X, outcome = load_real_cohort(name, runner.data_directory)
        selector = fit_selector(X, outcome.labels, outcome.groups, task=outcome.task, random_state=seed)
        signals = selector.selection_.signals
        return {
            "sure": [signal.features[0] for signal in signals if signal.probability > 0.99],
            "members": [feature for signal in signals for feature in signal.features],
        }

    is_missing = []
    for name in (*COHORTS, *PREDICTION, *COLLECTION, "pickrell_sex") if runner.data_directory else ():
        trials: list[Any] = runner.run_trials(find_confident_leads, "enns", name, count=3)
        for result, other_result in permutations(trials, 2):
            is_missing += [lead not in other_result["members"] for lead in result["sure"]]
    header = ["Leads above 99%, for each other seed", "In no signal under that seed"]
    yield format_results_table(
        "Signals under another seed", header, [[len(is_missing), sum(is_missing)]], runner.get_seeds(3)
    )


def run_split_halves(runner: BenchmarkRunner) -> Iterator[str]:
    """Count the signals that replicate in halves. With less power, true signals may not replicate."""
    rows = []
    for name in REAL if runner.data_directory else ():
        leads = [signal[0] for result in find_real_signals(runner, name) for signal in result["signals"]]
        parts = [
            result
            for part in ("first", "second")
            if leads
            for result in find_real_signals(runner, name, part)
        ]
        if len(parts) == 2:
            X = load_real_cohort(name, runner.data_directory).X
            selections = [[feature for signal in result["signals"] for feature in signal] for result in parts]
            replicated_in_either = {
                lead for features in selections for lead in find_replicated_features(X, leads, [features])
            }
            rows.append(
                [
                    name,
                    len(leads),
                    len(replicated_in_either),
                    len(find_replicated_features(X, leads, selections)),
                ]
            )
    header = ["Cohort", "Signals", "Found again in a half", "In both halves"]
    yield format_results_table(
        "Signals in halves of the cohorts", header, _append_total(rows), runner.get_seeds(1)
    )
