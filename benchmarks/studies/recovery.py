"""True features recovered and false features confirmed by each method."""

import time
from collections.abc import Iterator, Sequence

import numpy as np

from enns_pipeline import DNPSelector

from ..harness import BenchmarkRunner, Scores, format_mean_and_error, format_results_table, get_column
from ..peers import PEERS, is_installed
from ..problems import make_problem
from ..selector import fit_selector

TITLES = {
    "enns": "ENNS, defaults",
    "paper": "ENNS, paper",
    "dnp": "DNP",
    "lasso": "Lasso",
    "abess": "abess",
    "hsic": "HSIC lasso",
    "lassonet": "LassoNet",
    "ipss": "IPSS",
}
HEADLINE = (
    "regression s=10",
    "classification s=5",
    "classification s=10",
    "regression s=5 rho=0.7",
    "even",
    "xor",
    "threshold",
    "wave",
    "gate",
    "conditional",
)
HEADLINE_METHODS = ("enns", "paper", "dnp", "lasso", "abess")
# These peers take minutes for one fit of the full width, so they get fewer seeds.
SLOW_PEERS = ("hsic", "lassonet", "ipss")
SLOW_PROBLEMS = {
    "regression s=10": 3,
    "classification s=10": 3,
    "regression s=10 p=1000": 5,
    "classification s=10 p=1000": 5,
    "even p=1000": 5,
    "xor p=1000": 5,
}


def run_selection_trial(method: str, name: str, seed: int) -> Scores:
    data = make_problem(name, seed)
    s, start = len(data.true_features), time.process_time()
    confirmed: Sequence[int]
    if method in PEERS:
        top_features = confirmed = PEERS[method][0](data.X, data.y, s)
    elif method == "dnp":
        top_features = confirmed = DNPSelector(s, random_state=seed).fit(data.X, data.y).panel_.tolist()
    else:
        # The paper's method receives s, as in the paper. The default method does not.
        options = {"method": "paper", "n_features": s or None} if method == "paper" else {}
        selector = fit_selector(data.X, data.y, random_state=seed, **options)
        top_features, confirmed = (
            np.argsort(selector.ranking_)[:s].tolist(),
            np.flatnonzero(selector.confirmed_).tolist(),
        )
    n_false = len(confirmed) - data.count_true_features(confirmed)
    return {
        "found": data.count_true_features(top_features),
        "confirmed": len(confirmed),
        "false_share": 100 * n_false / max(len(confirmed), 1),
        "recall": 100 * data.count_true_features(confirmed) / max(s, 1),
        "groups": sum(np.isin(group, confirmed).any() for group in data.true_features),
        "seconds": time.process_time() - start,
    }


def count_recovered(runner: BenchmarkRunner, method: str, name: str, count: int | None = None) -> np.ndarray:
    return get_column(runner.run_trials(run_selection_trial, method, name, count=count), "found")


def _build_recovery_table(
    runner: BenchmarkRunner, title: str, names: Sequence[str], methods: Sequence[str]
) -> str:
    methods = [method for method in methods if is_installed(method)]
    rows = [
        [name, *(format_mean_and_error(count_recovered(runner, method, name)) for method in methods)]
        for name in names
    ]
    return format_results_table(
        title, ["Problem", *(TITLES[method] for method in methods)], rows, runner.get_seeds()
    )


def run_recovery(runner: BenchmarkRunner) -> Iterator[str]:
    methods = HEADLINE_METHODS if runner.long else ("enns", "paper", "lasso")
    yield _build_recovery_table(
        runner, "True features among the s asked for", HEADLINE if runner.long else HEADLINE[:6], methods
    )


def run_slow_peers(runner: BenchmarkRunner) -> Iterator[str]:
    methods = [method for method in ("enns", *SLOW_PEERS) if is_installed(method)]
    rows = [
        [
            name,
            len(runner.get_seeds(count)),
            *(format_mean_and_error(count_recovered(runner, method, name, count), 1) for method in methods),
        ]
        for name, count in SLOW_PROBLEMS.items()
    ]
    yield format_results_table(
        "Slow peers", ["Problem", "Seeds", *(TITLES[method] for method in methods)], rows
    )


def run_noise_and_copies(runner: BenchmarkRunner) -> Iterator[str]:
    score_keys = {"null n=100": "confirmed", "null n=1000": "confirmed", "near-copies": "groups"}
    rows = [
        [name, f"{score} (of 3)" if score == "groups" else "features confirmed"]
        + [
            format_mean_and_error(get_column(runner.run_trials(run_selection_trial, method, name), score))
            for method in ("enns", "paper")
        ]
        for name, score in score_keys.items()
    ]
    yield format_results_table(
        "Noise and near-copies",
        ["Problem", "Counted", TITLES["enns"], TITLES["paper"]],
        rows,
        runner.get_seeds(),
    )
