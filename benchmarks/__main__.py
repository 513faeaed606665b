"""Run the selection quality benchmarks. Trials are cached, so an interrupted run resumes."""

import argparse
import sys
import time
from collections.abc import Callable
from pathlib import Path

from .harness import RESULTS, BenchmarkRunner
from .predictors import PEERS
from .studies import (
    ablation,
    artefacts,
    associations,
    baselines,
    calibration,
    cohort_prediction,
    missing_values,
    nonlinear,
    plot,
    pooling,
    real,
    recovery,
    signals,
    simulated_survival,
    sparse_truth,
    transfer,
)

QUICK = [recovery.run_recovery, recovery.run_noise_and_copies, real.run_real_cohorts]
LONG = [
    *QUICK,
    plot.run_plot,
    calibration.run_calibration,
    calibration.run_traps,
    signals.run_planted_signals,
    signals.run_real_signals,
    signals.run_sure_signals,
    sparse_truth.run_sparse_truth,
    signals.run_split_halves,
    simulated_survival.run_simulated_survival,
    cohort_prediction.run_cohort_prediction,
    baselines.run_baselines,
    cohort_prediction.run_survival,
    nonlinear.run_nonlinear,
    cohort_prediction.run_raw_values,
    transfer.run_transfer,
    transfer.run_across_studies,
    associations.run_associations,
    associations.run_against_deseq,
    missing_values.run_missing_values,
    missing_values.run_low_counts,
    artefacts.run_artefacts,
    pooling.run_pooling,
    ablation.run_ablation,
    real.run_seed_stability,
    recovery.run_slow_peers,
]


def _get_name(study: Callable[..., object]) -> str:
    return study.__name__.removeprefix("run_")


def main() -> None:
    studies = {_get_name(study): study for study in LONG}
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--long", action="store_true", help="all studies, with 20 or more repetitions")
    parser.add_argument("--only", nargs="+", choices=list(studies), metavar="STUDY", help=", ".join(studies))
    parser.add_argument(
        "--data", type=Path, help="directory of the public cohorts, which are otherwise skipped"
    )
    parser.add_argument(
        "--keep-stale", action="store_true", help="reuse trials made before the library changed"
    )
    parser.add_argument("--seeds", type=int, metavar="N", help="at most N repetitions of each trial")
    parser.add_argument(
        "--methods",
        nargs="+",
        choices=sorted(
            {
                *recovery.TITLES,
                *PEERS,
                "release",
                "unbagged",
                "extra_trees",
                "pydeseq2",
                "signature",
                "report",
            }
        ),
        metavar="METHOD",
        help="run only these (enns is the default method); others are reported only if cached",
    )
    parser.add_argument(
        "--results", type=Path, default=RESULTS, metavar="DIRECTORY", help="directory of cached trials"
    )
    parser.add_argument(
        "--release", type=Path, metavar="PYTHON", help="an interpreter with release bc5fb80, to compare with"
    )
    options = parser.parse_args()
    if options.seeds is not None and options.seeds < 1:
        parser.error("--seeds must be at least 1")
    if options.data and not options.data.is_dir():
        parser.error(f"--data: {options.data} is not a directory")
    runner = BenchmarkRunner(
        20 if options.long else 3,
        options.data,
        options.long,
        options.results,
        options.keep_stale,
        options.seeds,
        options.methods,
        options.release,
    )
    for study in (
        [studies[name] for name in options.only] if options.only else LONG if options.long else QUICK
    ):
        start = time.process_time()
        for section in study(runner):
            print(section, flush=True)
        print(f"{_get_name(study)}: {time.process_time() - start:.0f} s of CPU", file=sys.stderr)


if __name__ == "__main__":
    main()
