"""Result tables for the paper's experiments."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..cohorts import load_public_cohort
from ..harness import (
    BenchmarkRunner,
    Scores,
    format_mean_and_error,
    format_results_table,
    get_column,
)
from . import index_offset, published, trials
from .generators import (
    NEXT_PICK_IMBALANCE,
    NEXT_PICK_NOISE_VARIANCE,
    SimulationDesign,
    make_low_signal_design,
)
from .published import CORRELATIONS, SIZES, PublishedResult

COLUMNS = ["Paper", "`--method paper`", "Verdict", "Default"]
PEER_TITLES = {"dnp": "DNP: paper; here", "lasso": "Lasso: paper; here"}


class Row(NamedTuple):
    label: str
    design: SimulationDesign
    figures: dict[str, Any]


def _run_trials(
    runner: BenchmarkRunner, trial: Callable[..., Scores], method: str, *arguments: Any, multiplier: float = 1
) -> list:
    """Run ``multiplier`` times the base repetitions, or half as many for the slow default method."""
    count = runner.repetitions * multiplier / (2 if method == "enns" else 1)
    return runner.run_trials(trial, method, *arguments, count=max(round(count), 2))


def _get_multiplier(design: SimulationDesign) -> int:
    """Return the repetition multiplier. Variance grows with ``s``, and the main claims concern ``s=10``."""
    if design.s == 10 and design.weight_mean <= 1:
        return 4
    return 2 if design.s == 5 else 1


def _format_cells(
    published_result: PublishedResult,
    reproduced: np.ndarray,
    default: np.ndarray,
    digits: int,
    lower_is_better: bool,
) -> list[str]:
    return [
        f"{published_result.mean:.{digits}f} ± {published_result.standard_error:.{digits}f}",
        format_mean_and_error(reproduced, digits),
        published_result.compare_with(reproduced, lower_is_better),
        format_mean_and_error(default, digits),
    ]


def _format_mean(values: np.ndarray, digits: int) -> str:
    return f"{values.mean():.{digits}f}" if len(values) else ""


def _format_suffix(conclusion: str) -> str:
    """Return a cell suffix for ``conclusion``, or an empty string if the result is reproduced."""
    return "" if conclusion in ("", "reproduced") else f", {conclusion}"


def _build_rows(
    labels: Iterable[str], designs: Iterable[SimulationDesign], figures: dict[str, Any]
) -> list[Row]:
    return [
        Row(label, design, {method: values[index] for method, values in figures.items()})
        for index, (label, design) in enumerate(zip(labels, designs, strict=True))
    ]


def _build_size_rows(name: str, design: SimulationDesign, figures: dict[str, Any]) -> list[Row]:
    return _build_rows((f"{name}, s = {s}" for s in SIZES), (replace(design, s=s) for s in SIZES), figures)


def _build_correlation_rows(task: str, figures: dict[str, Any]) -> list[Row]:
    labels = (f"{task}, correlation {rho:g}" for rho in CORRELATIONS)
    return _build_rows(labels, (make_low_signal_design(task, 5, rho) for rho in CORRELATIONS), figures)


def _build_comparison_table(runner: BenchmarkRunner, title: str, rows: list[Row], score: str) -> str:
    peers = [method for method in PEER_TITLES if method in rows[0].figures]
    lines = []
    for label, design, figures in rows:
        multiplier = _get_multiplier(design)
        measured = {
            method: get_column(
                _run_trials(runner, trials.select_and_predict, method, design, multiplier=multiplier), score
            )
            for method in ("paper", "enns", *peers)
        }
        is_error = score == "false_percent" or (score != "found" and design.task == "regression")
        digits = 1 if is_error else 2 if score == "found" else 3
        cells = _format_cells(figures["paper"], measured["paper"], measured["enns"], digits, is_error)
        cells += [
            f"{figures[peer]:.{digits}f}; {format_mean_and_error(measured[peer], digits)}" for peer in peers
        ]
        lines.append([label, *cells])
    return format_results_table(title, ["Problem", *COLUMNS, *(PEER_TITLES[peer] for peer in peers)], lines)


def run_next_pick(runner: BenchmarkRunner) -> Iterator[str]:
    lines = []
    for (task, structure), proportions in published.NEXT_PICK.items():
        design = SimulationDesign(
            task, 5, structure, imbalance=NEXT_PICK_IMBALANCE, added_noise_variance=NEXT_PICK_NOISE_VARIANCE
        )
        reproduced = _run_trials(runner, trials.score_next_selection, "paper", design, multiplier=8)
        default = _run_trials(runner, trials.score_next_selection, "enns", design, multiplier=4)
        cells: dict[str, list[str]] = {"Paper": [], "`--method paper`": [], "Default": []}
        for n_included, proportion in enumerate(proportions):
            values = get_column(reproduced, str(n_included))
            cells["Paper"].append(f"{proportion:.3f}")
            cells["`--method paper`"].append(
                _format_mean(values, 2)
                + _format_suffix(published.build_proportion_result(proportion).compare_with(values))
            )
            cells["Default"].append(_format_mean(get_column(default, str(n_included)), 2))
        for source, row in cells.items():
            lines.append([f"{task}, {structure}" if source == "Paper" else "", source, *row])
    header = ["Problem", "Figures of", *(f"{n_included} already in" for n_included in range(5))]
    yield format_results_table("The chance that the next pick is true", header, lines)


def run_false_positives(runner: BenchmarkRunner) -> Iterator[str]:
    rows = []
    for task, figures in published.FALSE_PERCENT.items():
        rows += _build_size_rows(
            task, SimulationDesign(task, 0, weight_mean=1.0 if task == "regression" else 0.0), figures
        )
    yield _build_comparison_table(
        runner, "False features among the selected, in percent", rows, "false_percent"
    )


def run_recovery(runner: BenchmarkRunner) -> Iterator[str]:
    strengths = {0.0: "low", 3.5: "normal", 10.0: "high"}
    rows = []
    for (task, mean), figures in published.RECOVERY.items():
        design = replace(make_low_signal_design(task, 0), weight_mean=mean)
        rows += _build_size_rows(f"{task}, {strengths[mean]}", design, figures)
    for task, figures in published.CORRELATED_RECOVERY.items():
        rows += _build_correlation_rows(task, figures)
    yield _build_comparison_table(runner, "True features among the best s", rows, "found")


def run_prediction(runner: BenchmarkRunner) -> Iterator[str]:
    rows = []
    for task, figures in published.END_TO_END.items():
        rows += _build_size_rows(task, make_low_signal_design(task, 0), figures)
    yield _build_comparison_table(runner, "Selection, then prediction (RMSE or accuracy)", rows, "score")
    rows = []
    for task, figures in published.CORRELATED_PREDICTION.items():
        rows += _build_correlation_rows(task, figures)
    yield _build_comparison_table(
        runner, "The same with correlated features (RMSE or AUC)", rows, "correlated_score"
    )


def run_real_cohorts(runner: BenchmarkRunner) -> Iterator[str]:
    def run_real_trial(method: str, name: str, seed: int) -> Scores:
        cohort = published.REAL[name]
        split = trials.Split.from_cohort(
            *load_public_cohort(name, runner.data_directory), cohort.held_out, seed
        )
        return trials.score_real_split(method, split, cohort.size)

    if runner.data_directory is None:
        return
    lines = []
    for name, cohort in published.REAL.items():
        reproduced, default, lasso = (
            runner.run_trials(run_real_trial, method, name, count=cohort.enns.repetitions)
            for method in ("paper", "enns", "lasso")
        )
        scores = get_column(reproduced, "score"), get_column(default, "score")
        lines.append(
            [
                f"{name}, {cohort.measure}, {cohort.size} features",
                *_format_cells(cohort.enns, *scores, 3, cohort.measure == "MSE"),
                _format_mean(get_column(default, "size"), 0),
                f"{cohort.lasso}; {format_mean_and_error(get_column(lasso, 'score'), 3)}",
            ]
        )
    yield format_results_table(
        "Real cohorts", ["Cohort", *COLUMNS, "Its mean panel", PEER_TITLES["lasso"]], lines
    )


def run_estimators(runner: BenchmarkRunner) -> Iterator[str]:
    for task, by_estimator in published.ESTIMATORS.items():
        is_error = task == "regression"
        digits = 1 if is_error else 3
        designs = [make_low_signal_design(task, s) for s in SIZES]
        lines = []
        for estimator, figures in by_estimator.items():
            cells = []
            for design, published_result in zip(designs, figures, strict=True):
                reproduced = _run_trials(
                    runner, trials.score_on_true_features, "paper", estimator, design, multiplier=4 / 3
                )
                published_text, measured_text, conclusion, _ = _format_cells(
                    published_result, get_column(reproduced, "score"), np.empty(0), digits, is_error
                )
                cells.append(f"{published_text}; {measured_text}{_format_suffix(conclusion)}")
            lines.append([estimator, *cells])
        default = [
            _run_trials(runner, trials.score_on_true_features, "enns", "default", design)
            for design in designs
        ]
        lines.append(
            [
                "the default",
                *(
                    format_mean_and_error(get_column(design_trials, "score"), digits)
                    for design_trials in default
                ),
            ]
        )
        title = f"{'RMSE' if is_error else 'Accuracy'} given the true features: paper; here"
        yield format_results_table(title, ["Estimator", *(f"s = {s}" for s in SIZES)], lines)


def run_index_offset(runner: BenchmarkRunner) -> Iterator[str]:
    def score_next_data_set(method: str, first_seed: int, _: int) -> Scores:
        return index_offset.score_index_offset(first_seed)

    results: list[Scores] = []
    for _ in range(index_offset.N_DATA_SETS):
        first_seed = int(results[-1]["seed"]) + 1 if results else 0
        results += runner.run_trials(score_next_data_set, "paper", first_seed, count=1)
    figures: dict[str, Any] = published.RECOVERY["classification", 0.0]
    enns = figures["paper"][-1]
    rows = {
        "paper": ("`--method paper`", ""),
        "offset": ("The same with the index offset", f"{enns.mean} ({enns.standard_deviation})"),
        "dnp": ("DNP", figures["dnp"][-1]),
    }
    lines = []
    for name, (label, published_text) in rows.items() if results else ():
        counts = get_column(results, name)
        lines.append([label, f"{counts.mean():.2f} ({counts.std():.2f})", published_text])
    yield format_results_table(
        "True features of 10 on the authors' data sets: mean (SD)", ["Method", "Here", "Paper"], lines
    )


EXPERIMENTS = [
    run_next_pick,
    run_false_positives,
    run_recovery,
    run_index_offset,
    run_prediction,
    run_estimators,
    run_real_cohorts,
]
