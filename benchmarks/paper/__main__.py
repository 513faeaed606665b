"""Reproduce the paper's experiments. Trials are cached, so an interrupted run resumes."""

import argparse
from pathlib import Path

from ..harness import RESULTS, BenchmarkRunner
from .tables import EXPERIMENTS


def main() -> None:
    experiments = {experiment.__name__.removeprefix("run_"): experiment for experiment in EXPERIMENTS}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument(
        "--seeds",
        type=int,
        default=6,
        metavar="N",
        help="repetitions of a simulation; some take a multiple of it",
    )
    parser.add_argument("--max-seeds", type=int, metavar="N", help="maximum repetitions or splits of a row")
    parser.add_argument("--only", nargs="+", choices=list(experiments), default=list(experiments))
    parser.add_argument(
        "--methods",
        nargs="+",
        choices=("paper", "enns", "dnp", "lasso"),
        help="run only these (enns is the default method); others are reported only if cached",
    )
    parser.add_argument(
        "--data", type=Path, help="directory of riboflavin and prostate, which are otherwise skipped"
    )
    parser.add_argument("--results", type=Path, default=RESULTS / "paper", help="directory of cached trials")
    parser.add_argument(
        "--keep-stale", action="store_true", help="reuse trials made before the library changed"
    )
    options = parser.parse_args()
    if options.seeds < 2:
        parser.error("--seeds must be at least 2")
    if options.data and not options.data.is_dir():
        parser.error(f"--data: {options.data} is not a directory")
    runner = BenchmarkRunner(
        options.seeds,
        options.data,
        long=True,
        results_directory=options.results,
        keep_stale=options.keep_stale,
        max_seeds=options.max_seeds,
        methods=options.methods,
    )
    for name in options.only:
        for section in experiments[name](runner):
            print(section, flush=True)


if __name__ == "__main__":
    main()
