"""Speed and memory benchmarks, with baselines from the same run. An interrupted run resumes."""

import argparse
import shlex
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.linear_model import LassoCV
from sklearn.model_selection import KFold

import enns_pipeline
from enns_pipeline import ENNSClassifier, ENNSRegressor, ENNSSelector, ENNSSurvival
from enns_pipeline.simulate import Simulation
from enns_pipeline.utils.parallel import get_cpu_count

from .commands import ENNS_COMMAND, GIGA, measure_run, write_cohort
from .harness import RESULTS, BenchmarkRunner, Scores, compute_digest, format_results_table, get_column
from .kernels import BOOTSTRAPS, compare_with_autograd, measure_product_rates, measure_seconds
from .nonlinear_tables import NONLINEAR, PANEL_SIZE, load_table, split_with_decoys
from .problems import N_FEATURES, N_SAMPLES, make_problem
from .studies.nonlinear import fit_extra_trees_elimination
from .studies.simulated_survival import compute_log_hazard, simulate_survival_labels

PEER = "LassoCV, tuned"
PROBLEM = "regression s=10"
COUNTS, CLASSES, SPARSE, SHORT = (300, 20_000), (600, 5000), (600, 20_000), (200, 20_000)
WIDE, WIDEST, TALL = (1000, 100_000), (200, 450_000), (10_000, 10_000)
MEMORY_FACTOR, MEMORY_BASE = 4, 1.5


@dataclass(frozen=True)
class Timings:
    runner: BenchmarkRunner
    shrink: int
    beside: str | None

    def get_shape(self, n: int = N_SAMPLES, p: int = N_FEATURES) -> tuple[int, int]:
        return max(n // self.shrink, 60), max(p // self.shrink, 60)

    def measure_medians(self, trial: Callable[..., Scores], *arguments: Any) -> Scores:
        trials = self.runner.run_trials(trial, "enns", *arguments)
        return {name: float(np.median(get_column(trials, name))) for name in trials[0]}

    def format_table(
        self, title: str, shape: tuple[int, int], header: list[str], rows: list[list[str]]
    ) -> str:
        title = f"{title} at {shape[0]:,} x {shape[1]:,}, {get_cpu_count()} cores: medians"
        return format_results_table(title, header, rows, self.runner.get_seeds())


def _time_fit(make_model: Callable[[], Any], X: np.ndarray, y: Any) -> float:
    # Warm up, so that lazy imports are not timed.
    make_model().fit(X[:100, :20], y[:100])
    return measure_seconds(lambda: make_model().fit(X, y))


def _make_tuned_lasso() -> LassoCV:
    return LassoCV(alphas=25, eps=0.01, tol=1e-3)


class _CelerCV:
    """The tuned lasso's folds and path with celer's solver. celer's LassoCV needs an older scikit-learn."""

    def fit(self, X: np.ndarray, y: np.ndarray) -> None:
        from celer import celer_path

        def compute_path(rows: Any, alphas: np.ndarray) -> np.ndarray:
            centered = np.asfortranarray(X[rows] - X[rows].mean(axis=0))
            return celer_path(centered, y[rows] - y[rows].mean(), "lasso", alphas=alphas, tol=1e-3)[1]

        largest = np.abs((y - y.mean()) @ X).max() / len(y)
        alphas = np.geomspace(largest, 0.01 * largest, 25, dtype=X.dtype)
        errors = np.zeros(len(alphas))
        for train, test in KFold(5).split(X):
            predicted = (X[test] - X[train].mean(axis=0)) @ compute_path(train, alphas) + y[train].mean()
            errors += np.square(predicted - y[test, None]).sum(axis=0)
        self.coef_ = compute_path(slice(None), alphas[[errors.argmin()]])[:, 0]


def _get_optional_peers() -> dict[str, Callable[[], Any]]:
    peers = {}
    if find_spec("celer"):
        peers["celer"] = _CelerCV
    if find_spec("abess"):
        import abess

        peers["abess"] = abess.LinearRegression
    return peers


@contextmanager
def _write_temporary_cohort(X: np.ndarray, y: np.ndarray) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as directory:
        write_cohort(X, y, Path(directory))
        yield Path(directory)


def _format_relative_rows(times: Scores) -> list[list[str]]:
    """Format each time in seconds and as a multiple of the first."""
    return [
        [name, f"{time:.2f} s", f"{time / next(iter(times.values())):.2f}"] for name, time in times.items()
    ]


def time_fits(method: str, n: int, p: int, seed: int) -> Scores:
    """Time each model in single precision, in which the baseline is fastest."""
    data = make_problem(PROBLEM, seed, n, p)
    X, labels = data.X, simulate_survival_labels(compute_log_hazard(PROBLEM, data), seed)
    models = {
        PEER: _make_tuned_lasso,
        **_get_optional_peers(),
        "ENNSSelector": ENNSSelector,
        "ENNSRegressor": ENNSRegressor,
    }
    times = {name: _time_fit(make_model, X, data.y) for name, make_model in models.items()}
    return times | {"ENNSSurvival": _time_fit(ENNSSurvival, X, labels)}


def run_fits(timings: Timings) -> Iterator[str]:
    times = timings.measure_medians(time_fits, *timings.get_shape())
    yield timings.format_table(
        "One fit", timings.get_shape(), ["Work", "Time", "Times the peer's"], _format_relative_rows(times)
    )
    yield f"A survival fit takes {times['ENNSSurvival'] / times['ENNSRegressor']:.2f} times a regression's.\n"


def time_classifiers(method: str, n: int, p: int, seed: int) -> Scores:
    """Time ``ENNSClassifier`` by class count, with weak class-specific means in 200 features."""
    times = {}
    for count in (2, 5, 20):
        rng = np.random.default_rng(seed)
        X, y = rng.standard_normal((n, p), dtype=np.float32), np.arange(n) % count
        X[:, :200] += rng.normal(0, 0.3, (count, min(p, 200)))[y]
        times[f"{count} classes"] = _time_fit(ENNSClassifier, X, y)
    return times


def time_nonlinear_table(method: str, name: str, data_directory: Path, seed: int) -> Scores:
    training, _ = split_with_decoys(load_table(name, data_directory), seed)
    estimator_class = ENNSClassifier if training.outcome.class_names else ENNSRegressor
    return {
        "enns": _time_fit(
            lambda: estimator_class(PANEL_SIZE), training.X.to_numpy(), training.outcome.labels
        ),
        "peer": measure_seconds(lambda: fit_extra_trees_elimination(training, seed)),
    }


def run_nonlinear(timings: Timings) -> Iterator[str]:
    if timings.runner.data_directory is None:
        return
    rows = []
    for name in NONLINEAR:
        enns, peer = timings.measure_medians(
            time_nonlinear_table, name, timings.runner.data_directory
        ).values()
        rows.append([name, f"{enns:.2f} s", f"{peer:.2f} s", f"{enns / peer:.2f}"])
    header = ["Table", "ENNS", "Extra-trees elimination", "Ratio"]
    yield format_results_table("A panel of 20 features: medians", header, rows, timings.runner.get_seeds())


def time_widths(method: str, n: int, p: int, seed: int) -> Scores:
    problems = {width: make_problem(PROBLEM, seed, n, width) for width in (p, 3 * p)}
    return {
        f"{width:,} features": _time_fit(ENNSRegressor, data.X, data.y) for width, data in problems.items()
    }


def run_widths(timings: Timings) -> Iterator[str]:
    shape = timings.get_shape(*SHORT)
    rows = _format_relative_rows(timings.measure_medians(time_widths, *shape))
    yield timings.format_table("`ENNSRegressor`", shape, ["Table", "Time", "Times the first"], rows)


def run_classes(timings: Timings) -> Iterator[str]:
    shape = timings.get_shape(*CLASSES)
    rows = _format_relative_rows(timings.measure_medians(time_classifiers, *shape))
    yield timings.format_table("`ENNSClassifier`", shape, ["Labels", "Time", "Times two classes'"], rows)


def time_run(method: str, n: int, p: int, seed: int) -> Scores:
    data = make_problem(PROBLEM, seed, n, p)
    with _write_temporary_cohort(data.X, data.y) as directory:
        peer = _time_fit(_make_tuned_lasso, data.X, data.y)
        return {PEER: peer, "`enns run`": measure_run(ENNS_COMMAND, directory)["seconds"]}


def run_full_study(timings: Timings) -> Iterator[str]:
    rows = _format_relative_rows(timings.measure_medians(time_run, *timings.get_shape()))
    yield timings.format_table(
        "A whole study", timings.get_shape(), ["Work", "Time", "Times the peer's"], rows
    )


def simulate_counts(n: int, p: int, seed: int) -> Simulation:
    """Simulate negative binomial counts with unequal depths, for two classes that differ in 30 genes."""
    rng = np.random.default_rng(seed)
    y, true_features = np.arange(n) % 2, rng.choice(p, 30, replace=False)
    means = rng.lognormal(3, 2, p) * rng.lognormal(0, 0.3, (n, 1))
    means[:, true_features] *= np.exp(np.outer(y, rng.normal(0, 0.4, len(true_features))))
    return Simulation(
        rng.poisson(means * rng.gamma(4, 1 / 4, (n, p))), np.where(y, "case", "control"), true_features
    )


def run_counts(timings: Timings) -> Iterator[str]:
    def time_count_runs(method: str, n: int, p: int, beside: str, seed: int) -> Scores:
        commands = {"`enns run`": ENNS_COMMAND}
        if timings.beside:
            commands["The other installation"] = tuple(shlex.split(timings.beside))
        data = simulate_counts(n, p, seed)
        with _write_temporary_cohort(data.X, data.y) as directory:
            return {name: measure_run(command, directory)["seconds"] for name, command in commands.items()}

    shape = timings.get_shape(*COUNTS)
    rows = _format_relative_rows(
        timings.measure_medians(time_count_runs, *shape, compute_digest([(timings.beside or "").encode()]))
    )
    yield timings.format_table("A whole study of counts", shape, ["Work", "Time", "Times ours"], rows)


def measure_large_run(method: str, n: int, p: int, seed: int) -> Scores:
    data = make_problem(PROBLEM, seed, n, p)
    with _write_temporary_cohort(data.X, data.y) as directory:
        del data
        return measure_run(ENNS_COMMAND, directory)


def measure_sparse_run(method: str, n: int, p: int, seed: int) -> Scores:
    """Measure a run on counts of which 95% are zero."""
    data = simulate_counts(n, p, seed)
    nonzero_mask = np.random.default_rng(seed).random((n, p), dtype=np.float32) < 0.05
    with _write_temporary_cohort((data.X * nonzero_mask).astype(np.float32), data.y) as directory:
        del data, nonzero_mask
        return measure_run(ENNS_COMMAND, directory)


def _format_large_run(
    timings: Timings, n: int, p: int, trial: Callable[..., Scores] = measure_large_run
) -> str:
    medians = timings.measure_medians(trial, n, p)
    bound = MEMORY_FACTOR * np.dtype(np.float32).itemsize * n * p / GIGA + MEMORY_BASE
    cells = {
        "Time": f"{medians['seconds']:.0f} s",
        "CPU time": f"{medians['cpu_seconds']:.0f} s",
        "For ten million values": f"{medians['seconds'] * 1e7 / (n * p):.1f} s",
        "Peak memory": f"{medians['gigabytes']:.2f} GB",
        f"{MEMORY_FACTOR} x matrix + {MEMORY_BASE} GB": f"{bound:.2f} GB",
    }
    return timings.format_table("`enns run`", (n, p), list(cells), [list(cells.values())])


def run_wide(timings: Timings) -> Iterator[str]:
    yield _format_large_run(timings, *timings.get_shape(*WIDE))


def run_widest(timings: Timings) -> Iterator[str]:
    yield _format_large_run(timings, *timings.get_shape(*WIDEST))


def run_sparse(timings: Timings) -> Iterator[str]:
    yield _format_large_run(timings, *timings.get_shape(*SPARSE), measure_sparse_run)


def run_tall(timings: Timings) -> Iterator[str]:
    yield _format_large_run(timings, *timings.get_shape(*TALL))


def run_autograd(timings: Timings) -> Iterator[str]:
    def time_autograd(method: str, n: int, p: int, seed: int) -> Scores:
        return compare_with_autograd(make_problem("regression s=5", seed, n, p))

    rows = _format_relative_rows(timings.measure_medians(time_autograd, *timings.get_shape()))
    title = f"The paper's method with s = 5 and {BOOTSTRAPS} bootstraps"
    yield timings.format_table(title, timings.get_shape(), ["Version", "Time", "Times ours"], rows)


def run_products(timings: Timings) -> Iterator[str]:
    def measure_rates(method: str, n: int, p: int, seed: int) -> Scores:
        return measure_product_rates(make_problem(PROBLEM, seed, n, p))

    rates = timings.measure_medians(measure_rates, *timings.get_shape())
    rows = [[name, f"{rate:.0f}", f"{rate / next(iter(rates.values())):.0%}"] for name, rate in rates.items()]
    yield timings.format_table("Matrix products", timings.get_shape(), ["Product", "GFLOP/s", "Share"], rows)


PARTS = {
    "fits": run_fits,
    "classes": run_classes,
    "nonlinear": run_nonlinear,
    "widths": run_widths,
    "run": run_full_study,
    "counts": run_counts,
    "wide": run_wide,
    "widest": run_widest,
    "sparse": run_sparse,
    "tall": run_tall,
    "autograd": run_autograd,
    "products": run_products,
}


def _build_cache_name() -> str:
    """Return a cache directory name that depends on all source files and the CPU count."""
    package = Path(enns_pipeline.__file__).parent
    sources = sorted([*package.rglob("*.py"), *(package.parent / "assets").rglob("*.py")])
    return f"speed-{compute_digest(path.read_bytes() for path in sources)}-{get_cpu_count()}-cores"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(PARTS), metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--quick", action="store_true", help="the same as --only fits")
    parser.add_argument("--seeds", type=int, default=1, metavar="N", help="repetitions, each on new data")
    parser.add_argument(
        "--shrink", type=int, default=1, metavar="N", help="divide both table dimensions by N"
    )
    parser.add_argument(
        "--beside", metavar="COMMAND", help="another installation's enns, by its absolute path, for counts"
    )
    parser.add_argument(
        "--results", type=Path, default=RESULTS, metavar="DIRECTORY", help="directory of cached timings"
    )
    parser.add_argument("--data", type=Path, metavar="DIRECTORY", help="directory of the public cohorts")
    options = parser.parse_args()
    if min(options.seeds, options.shrink) < 1:
        parser.error("--seeds and --shrink must be at least 1")
    runner = BenchmarkRunner(options.seeds, options.data, False, options.results / _build_cache_name())
    for name in options.only or (["fits"] if options.quick else PARTS):
        for section in PARTS[name](Timings(runner, options.shrink, options.beside)):
            print(section, flush=True)


if __name__ == "__main__":
    main()
