"""Time each command on real tables of every outcome, beside a pandas and scikit-learn script."""

import argparse
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

from .commands import ENNS_COMMAND, measure_command
from .harness import FIRST_SEED, format_results_table
from .ui_run import measure_ui_run

TABLES = {
    "gravier_breast": "two classes",
    "tcga_brca_subtype": "classes",
    "nl_isolet": "classes",
    "wheat": "quantity",
    "nl_solubility": "counts",
    "lenz_rchop": "survival",
}
DEFAULT_LABEL_SETTINGS = {"target": "y"}
LABEL_SETTINGS = {
    "counts": {"target": "y", "task": "count"},
    "survival": {"target": "time", "event": "event"},
}
TRAINING_FRACTION = 0.8
PEER_SCRIPT = Path(__file__).with_name("interfaces_peer.py")


def load_table(name: str, data_directory: Path) -> pd.DataFrame:
    """Read a cohort. None has counts as its label, so they are drawn around the exponential of a quantity."""
    table = pd.read_parquet(data_directory / "cohorts" / f"{name}.parquet")
    if TABLES[name] == "counts":
        means = np.exp(1 + (table["y"] - table["y"].mean()) / table["y"].std())
        table["y"] = np.random.default_rng(FIRST_SEED).poisson(means)
    return table


def write_cohort_directory(table: pd.DataFrame, outcome: str, directory: Path) -> None:
    directory.mkdir(parents=True)
    table.to_csv(directory / "table.csv", index=False)
    settings = {"files": ["table.csv"], **LABEL_SETTINGS.get(outcome, DEFAULT_LABEL_SETTINGS)}
    (directory / "cohort.yaml").write_text(yaml.safe_dump(settings))


def write_tables(name: str, data_directory: Path, directory: Path) -> tuple[int, int]:
    """Write a cohort's training and new rows as CSV files, and return the training table's shape."""
    table = load_table(name, data_directory)
    rows = np.random.default_rng(FIRST_SEED).permutation(len(table))
    training_rows, new_rows = np.split(rows, [int(TRAINING_FRACTION * len(table))])
    table.iloc[training_rows].to_csv(directory / "study.csv", index=False)
    table.iloc[new_rows].to_csv(directory / "new.csv", index=False)
    write_cohort_directory(table.iloc[training_rows], TABLES[name], directory / "ui" / "data" / "study")
    for member, member_rows in zip(("first", "second"), np.array_split(rows, 2), strict=True):
        write_cohort_directory(table.iloc[member_rows], TABLES[name], directory / "data" / member)
    return len(training_rows), len(table.columns.difference(["sample", "y", "time", "event"]))


def iter_timings(outcome: str, directory: Path) -> Iterator[tuple[str, str]]:
    """Yield each command's name, and its seconds with those of the peer's script in parentheses."""
    target = [
        f"--{key}={value}" for key, value in LABEL_SETTINGS.get(outcome, DEFAULT_LABEL_SETTINGS).items()
    ]
    commands = {
        "check": ["check", "study.csv", *target],
        "run": ["run", "study.csv", *target],
        "rerun": ["run", "study"],
        "predict": ["predict", "study", "new.csv"],
        "validate": ["validate", "study", "new.csv"],
        "export": ["export", "study", "--output", "model.onnx"],
        "pool": ["pool", "both", "first", "second"],
    }
    for name, arguments in commands.items():
        timing = measure_command([*ENNS_COMMAND, *arguments], directory, str(directory / "home"))
        cell = f"{timing['seconds']:.1f}"
        # scikit-learn has no lasso for counts or survival, and no counterpart of the other commands.
        if outcome not in LABEL_SETTINGS and name in ("check", "run", "predict", "validate"):
            peer = measure_command([sys.executable, "-I", str(PEER_SCRIPT), name, outcome], directory)
            cell += f" ({peer['seconds']:.1f})"
        yield name, cell
    yield "UI run", f"{measure_ui_run(directory / 'ui'):.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.interfaces", description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="directory of the public cohorts")
    parser.add_argument("--only", nargs="+", choices=list(TABLES), default=list(TABLES), metavar="TABLE")
    options = parser.parse_args()
    rows = []
    for name in options.only:
        with tempfile.TemporaryDirectory() as directory:
            n_rows, n_features = write_tables(name, options.data, Path(directory))
            timings = dict(iter_timings(TABLES[name], Path(directory)))
        rows.append([f"{name}: {TABLES[name]}, {n_rows:,} x {n_features:,}", *timings.values()])
        print(*rows[-1], sep="; ", file=sys.stderr)
    print(format_results_table("Seconds (the peer's)", ["Table", *timings], rows))


if __name__ == "__main__":
    main()
