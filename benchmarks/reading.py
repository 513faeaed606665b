"""Time to read and validate a wide table in both orientations, compared with pandas and pyarrow parsing.

python -m benchmarks.reading [--quick]

The full run writes tables of up to 2 GB to the temporary directory and needs about 8 GB of memory.
"""

import argparse
import gc
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from enns_pipeline.config import InputSettings
from enns_pipeline.io.reader import read_cohort
from enns_pipeline.validation.schema import validate_matrix

GROWTH = 10
# pyarrow's default of 1 MB is slow on wide tables, so the faster of two block sizes is reported.
ARROW_BLOCKS = [csv.ReadOptions(block_size=size) for size in (2**22, 2**26)]


def write_table(path: Path, n_samples: int, n_features: int, samples_in: str) -> None:
    """Write log-expression values with four decimals, sample IDs and a binary label."""
    rng = np.random.default_rng(0)
    samples = [f"s{number}" for number in range(n_samples)]
    genes = [f"gene{number}" for number in range(n_features)]
    labels = ["tumor" if number % 2 else "normal" for number in range(n_samples)]
    if samples_in == "rows":
        header, row_prefixes = (
            ["sample", "label", *genes],
            list(map(",".join, zip(samples, labels, strict=True))),
        )
    else:
        header, row_prefixes = ["gene", *samples], genes
    width = n_features if samples_in == "rows" else n_samples
    with path.open("w") as file:
        file.write(",".join(header) + "\n")
        for prefix in row_prefixes:
            cells = pc.cast(pa.array(rng.normal(8, 2, width).round(4)), pa.string())
            file.write(f"{prefix},{pc.binary_join(pa.ListArray.from_arrays([0, width], cells), ',')[0]}\n")
    sheet = pd.DataFrame({"sample": samples, "label": labels})
    sheet.to_csv(path.with_name("samples.csv"), index=False)


def read_and_validate(path: Path, samples_in: str) -> None:
    # A row of labels would make every column text for the peers, so the tall table has a sample sheet.
    sheet = "samples.csv" if samples_in == "columns" else None
    validate_matrix(read_cohort(InputSettings(files=(path.name,), target="label", labels=sheet), path.parent))


def measure_seconds(function: Callable[[], object], repeats: int, clock: Callable[[], float]) -> float:
    times = []
    for _ in range(repeats):
        gc.collect()
        start = clock()
        function()
        times.append(clock() - start)
    return min(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="100 x 12,000 in place of 500 x 60,000")
    parser.add_argument("--cpu-time", action="store_true", help="count CPU time, for a busy machine")
    parser.add_argument("--data", help="not used: the tables are simulated")
    options = parser.parse_args()
    n_samples, n_features = (100, 12_000) if options.quick else (500, 60_000)
    measure = partial(
        measure_seconds, repeats=2, clock=time.process_time if options.cpu_time else time.perf_counter
    )

    print(f"| {n_samples} x {n_features:,}, samples in | pandas | pyarrow | read and validate ", end="")
    print(f"| ratio to the faster | at {GROWTH} times the samples | growth |\n|" + " --- |" * 7)
    for samples_in in ("rows", "columns"):
        with tempfile.TemporaryDirectory() as directory:
            path = Path(directory) / "matrix.csv"
            write_table(path, n_samples, n_features, samples_in)
            enns_seconds = measure(partial(read_and_validate, path, samples_in))
            pandas_seconds = measure(partial(pd.read_csv, path), repeats=1)
            arrow_seconds = min(measure(partial(csv.read_csv, path, blocks)) for blocks in ARROW_BLOCKS)
            write_table(path, GROWTH * n_samples, n_features, samples_in)
            large_seconds = measure(partial(read_and_validate, path, samples_in))
        print(
            f"| {samples_in} | {pandas_seconds:.2f} s | {arrow_seconds:.2f} s | {enns_seconds:.2f} s "
            f"| {enns_seconds / min(pandas_seconds, arrow_seconds):.2f} "
            f"| {large_seconds:.1f} s | {large_seconds / enns_seconds:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
