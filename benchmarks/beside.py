"""Compare this checkout with another release: alternating command timings, and torch call counts."""

import argparse
import compileall
import json
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import pandas as pd

import enns_pipeline

from .commands import measure_command, measure_run, write_cohort
from .harness import Scores, format_results_table
from .problems import N_FEATURES, N_SAMPLES, make_problem

PROBLEM = "regression s=10"
NEW_SAMPLES = 5
LARGE_FIT_SHAPE = (2000, 50_000)
COUNTER = Path(__file__).with_name("torch_calls.py")

type Trial = Callable[[Path], Scores]
"""Measures the release installed in the given interpreter."""


def _get_enns_command(python: Path) -> list[str]:
    return [str(python.with_name("enns"))]


def _write_large_cohort(directory: Path) -> None:
    data = make_problem(PROBLEM, 0, N_SAMPLES, N_FEATURES)
    write_cohort(data.X, data.y, directory)


def prepare_small_trial(directory: Path, data: Path) -> Trial:
    source = data.absolute() / "prostate.csv.gz"
    pd.read_csv(source, nrows=NEW_SAMPLES).to_csv(directory / "new.csv", index=False)

    def run_trial(python: Path) -> Scores:
        with tempfile.TemporaryDirectory() as home:
            run = measure_command(
                [*_get_enns_command(python), "run", str(source), "--target", "label"], directory, home
            )
            predict = measure_command(
                [*_get_enns_command(python), "predict", "prostate", "new.csv"], directory, home
            )
        return {
            "`enns run` on prostate, s": run["seconds"],
            "Its CPU time, s": run["cpu_seconds"],
            "Its peak memory, GB": run["gigabytes"],
            f"`enns predict` of {NEW_SAMPLES} samples, s": predict["seconds"],
            "The prediction's CPU time, s": predict["cpu_seconds"],
        }

    return run_trial


def prepare_large_trial(directory: Path, data: Path) -> Trial:
    _write_large_cohort(directory)

    def run_trial(python: Path) -> Scores:
        run = measure_run(_get_enns_command(python), directory)
        return {
            "`enns run` at 1,000 x 10,000, s": run["seconds"],
            "Its CPU time, s": run["cpu_seconds"],
            "Its peak memory, GB": run["gigabytes"],
        }

    return run_trial


def _count_torch_calls(python: Path, workload: str, directory: Path) -> Scores:
    with tempfile.TemporaryDirectory() as home:
        environment = {**os.environ, "ENNS_HOME": home, "ENNS_STORE": ""}
        stdout = subprocess.check_output(
            [python, "-I", COUNTER, workload, directory], env=environment, text=True
        )
    return json.loads(stdout.splitlines()[-1])


def prepare_call_count_trial(directory: Path, data: Path) -> Trial:
    _write_large_cohort(directory)

    def run_trial(python: Path) -> Scores:
        fold = _count_torch_calls(python, "fold", directory)
        return {"Torch calls in one fold": fold["calls"], "Copies to the host": fold["host_copies"]}

    return run_trial


def prepare_large_fit_trial(directory: Path, data: Path) -> Trial:
    simulation = make_problem(PROBLEM, 0, *LARGE_FIT_SHAPE)
    write_cohort(simulation.X, simulation.y, directory)

    def run_trial(python: Path) -> Scores:
        fit = _count_torch_calls(python, "fit", directory)
        return {
            "Share of a fit in large torch calls": fit["large_share"],
            "Copies to the host": fit["host_copies"],
        }

    return run_trial


def prepare_time_fraction_trial(directory: Path, data: Path) -> Trial:
    _write_large_cohort(directory)
    return lambda python: {
        "Share of a run in large torch calls": _count_torch_calls(python, "run", directory)["large_share"]
    }


PARTS = {
    "small": prepare_small_trial,
    "large": prepare_large_trial,
    "calls": prepare_call_count_trial,
    "fit": prepare_large_fit_trial,
    "share": prepare_time_fraction_trial,
}


def _iter_rows(trial: Trial, other_python: Path, repeats: int) -> Iterator[list[str]]:
    pairs = [(trial(other_python), trial(Path(sys.executable))) for _ in range(repeats)]
    for name in pairs[0][0]:
        other_median, current_median = (
            statistics.median(pair[side][name] for pair in pairs) for side in (0, 1)
        )
        digits = 0 if other_median > 1000 else 2
        yield [
            name,
            f"{other_median:,.{digits}f}",
            f"{current_median:,.{digits}f}",
            f"{current_median / other_median:.2f}",
        ]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.beside", description=__doc__)
    parser.add_argument("python", type=Path, help="the other release's interpreter")
    parser.add_argument(
        "--data", type=Path, help="directory of prostate.csv.gz, required by the part 'small'"
    )
    parser.add_argument(
        "--only", nargs="+", choices=list(PARTS), default=["small", "large", "share"], metavar="PART"
    )
    parser.add_argument("--repeats", type=int, default=1, metavar="N")
    options = parser.parse_args()
    if "small" in options.only and options.data is None:
        parser.error("--data is required by the part 'small'")
    # pip byte-compiles installed packages, so the editable checkout is compiled too.
    package = Path(enns_pipeline.__file__).parent
    for directory in (package, package.parent / "assets"):
        compileall.compile_dir(directory, quiet=2)
    for name in options.only:
        with tempfile.TemporaryDirectory() as directory:
            trial = PARTS[name](Path(directory), options.data)
            rows = list(_iter_rows(trial, options.python.absolute(), options.repeats))
        header = ["Work", "The other release", "This one", "Ratio"]
        print(format_results_table(f"{name}: medians of {options.repeats}", header, rows), flush=True)


if __name__ == "__main__":
    main()
