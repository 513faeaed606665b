"""Prediction on 42 real cohorts and 7 survival cohorts, compared with baselines on the same folds."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..cohorts import COLLECTION, PREDICTION, SKEWED, SURVIVAL
from ..harness import BenchmarkRunner, format_mean_and_error, format_results_table
from ..held_out import REPEATS, Record, run_repeated_cv
from ..predictors import TITLES

PEERS = ("lasso", "lasso_auc", "ridge", "ridge_auc", "forest", "f_test", "stability")
SURVIVAL_PEERS = ("cox_lasso", "cox_ridge")

type Results = dict[str, dict[str, Record]]


def run_cohort_prediction(
    runner: BenchmarkRunner, methods: Sequence[str] = ("enns", "unbagged", "release", *PEERS)
) -> Iterator[str]:
    if runner.data_directory:
        results = {name: run_repeated_cv(runner, methods, name) for name in (*PREDICTION, *COLLECTION)}
        yield from _iter_tables(runner, "AUC or R²", results)


def run_survival(
    runner: BenchmarkRunner, methods: Sequence[str] = ("enns", "unbagged", "release", *SURVIVAL_PEERS)
) -> Iterator[str]:
    if runner.data_directory:
        yield from _iter_tables(
            runner, "C-index", {name: run_repeated_cv(runner, methods, name) for name in SURVIVAL}
        )


def run_raw_values(
    runner: BenchmarkRunner, methods: Sequence[str] = ("enns", "ridge", "lasso")
) -> Iterator[str]:
    """Compare raw and manually log-transformed values on the skewed cohorts."""
    if not runner.data_directory:
        return
    names = SKEWED
    kinds = {"logged": "by hand", "auto": "--transform auto", "raw": "raw"}
    # Only the estimator transforms raw values itself.
    cases = [(method, kind) for method in methods for kind in kinds if kind != "raw" or method == "enns"]
    results = {case: [run_repeated_cv(runner, case[:1], name, case[1]) for name in names] for case in cases}
    cases = [case for case in cases if all(results[case])]
    scores = np.array([[results[case][row][case[0]]["score"] for case in cases] for row in range(len(names))])
    rows = zip([*names, "**Mean**"], [*scores, scores.mean(axis=0)], strict=True)
    yield format_results_table(
        "Raw values: AUC",
        ["Cohort", *(f"{TITLES[method]}, {kinds[kind]}" for method, kind in cases)],
        [[name, *(f"{value:.3f}" for value in row)] for name, row in rows],
        runner.get_seeds(REPEATS),
    )


def _iter_tables(runner: BenchmarkRunner, measure: str, results: Results) -> Iterator[str]:
    cohorts = list(results.values())
    models = [
        model for model in cohorts[0] if model in TITLES and all(model in records for records in cohorts)
    ]

    def format_mean(model: str, key: str) -> str:
        finite_values = [records[model][key] for records in cohorts if np.isfinite(records[model][key])]
        return f"{np.mean(finite_values):.3f}" if finite_values else ""

    def format_cell(model: str, record: Record) -> str:
        shows_size = model in ("enns", "unbagged", "release", "lasso", "cox_lasso")
        return f"{record['score']:.3f}" + (f" ({record['size']:.0f})" if shows_size else "")

    yield format_results_table(
        f"Means over {len(results)} cohorts",
        ["Model", "Features, median", measure, "Brier score", "Stability"],
        [
            [
                TITLES[model],
                f"{np.median([records[model]['size'] for records in cohorts]):.0f}",
                *(format_mean(model, key) for key in ("score", "brier", "stability")),
            ]
            for model in models
        ],
        runner.get_seeds(REPEATS),
    )
    yield format_results_table(
        f"{measure} of each cohort (median panel)",
        ["Cohort", *(TITLES[model] for model in models)],
        [
            [name, *(format_cell(model, records[model]) for model in models)]
            for name, records in results.items()
        ],
        runner.get_seeds(REPEATS),
    )
    if "enns" in models:
        yield _format_differences(results, models)
        yield _format_hidden_layers(results)


def _format_differences(results: Results, models: list[str]) -> str:
    """Compare ENNS with its variants at equal panel size, and with the baselines at its default size."""
    rows = []
    for baseline in models:
        if baseline.startswith("enns"):
            continue
        size = baseline.rpartition("_")[2]
        enns_model = f"enns_{size}" if size in ("5", "all") else "enns"
        gains = {
            name: records[enns_model]["score"] - records[baseline]["score"]
            for name, records in results.items()
        }
        worst = "; ".join(f"{name} {gains[name]:+.2f}" for name in sorted(gains, key=gains.get)[:2])
        rows.append(
            [
                TITLES[enns_model],
                TITLES[baseline],
                format_mean_and_error(np.array([*gains.values()]), 3),
                worst,
            ]
        )
    return format_results_table(
        "Differences on the same folds", ["Model", "Minus", "Mean", "Worst losses"], rows
    )


def _format_hidden_layers(results: Results) -> str:
    rows = []
    for name, records in results.items():
        has_hidden_layers = records["enns"]["hidden_layers"]
        gain = (records["enns"]["fold_scores"] - records["linear"]["fold_scores"])[has_hidden_layers]
        rows.append(
            [
                name,
                f"{has_hidden_layers.sum()} of {len(has_hidden_layers)}",
                f"{gain.mean():+.3f}" if has_hidden_layers.any() else "",
            ]
        )
    return format_results_table(
        "Hidden layers", ["Cohort", "Folds that keep them", "Gain over a ridge on the panel"], rows
    )
