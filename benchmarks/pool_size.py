"""Time and memory of ``enns pool`` by member count. A single member is measured with ``enns run``.

Baselines and the panel size curve are disabled.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from .commands import ENNS_COMMAND, measure_command, write_cohort
from .harness import FIRST_SEED, RESULTS, BenchmarkRunner, Scores, format_results_table

SPEC = "files: matrix.feather\nlabels: labels.csv\ntarget: y\nsamples_in: columns\n"
N_TRUE = 10
MINIMAL_FLAGS = ("--baselines", "none", "--panel-sizes", "none")


def write_members(directory: Path, count: int, n_samples: int, n_features: int, seed: int) -> list[str]:
    """Write cohorts with ``N_TRUE`` true features and member-specific shifts and scales."""
    rng = np.random.default_rng(seed)
    names = [f"member{number}" for number in range(count)]
    for name in names:
        is_case = rng.permutation(n_samples) % 2 == 1
        X = rng.standard_normal((n_samples, n_features), np.float32)
        X[:, :N_TRUE] += 0.5 * is_case[:, None]
        X = X * rng.lognormal(0, 0.2, n_features) + rng.normal(0, 1, n_features)
        member_directory = directory / "data" / name
        member_directory.mkdir(parents=True)
        write_cohort(X.astype(np.float32), np.where(is_case, "case", "control"), member_directory)
        (member_directory / "cohort.yaml").write_text(SPEC)
    return names


def measure_pool(method: str, count: int, n_samples: int, n_features: int, seed: int) -> Scores:
    with tempfile.TemporaryDirectory() as directory:
        names = write_members(Path(directory), count, n_samples, n_features, seed)
        arguments = ["run", *names] if count == 1 else ["pool", "all", *names]
        return measure_command([*ENNS_COMMAND, *arguments, *MINIMAL_FLAGS], Path(directory))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.pool_size", description=__doc__)
    parser.add_argument("--members", type=int, nargs="+", default=[1, 5, 20], metavar="N")
    parser.add_argument("--samples", type=int, default=200, metavar="N", help="samples per member")
    parser.add_argument("--features", type=int, default=20_000, metavar="N")
    parser.add_argument(
        "--results", type=Path, default=RESULTS, metavar="DIRECTORY", help="directory of cached trials"
    )
    options = parser.parse_args()
    runner = BenchmarkRunner(1, None, False, options.results)
    rows = []
    for count in options.members:
        [trial] = runner.run_trials(measure_pool, "enns", count, options.samples, options.features)
        rows.append(
            [count, *(f"{trial[key]:.0f}" for key in ("seconds", "cpu_seconds")), f"{trial['gigabytes']:.1f}"]
        )
    title = f"Pools of {options.samples:,} × {options.features:,}, seed {FIRST_SEED}"  # noqa: RUF001
    print(format_results_table(title, ["Members", "Seconds", "CPU seconds", "Peak GB"], rows))


if __name__ == "__main__":
    main()
