"""Orchestration overhead: ``enns run`` compared with the same work through the library, per stage.

Both run in a new process, so both include import time. The one-time creation of the Dagster instance is
timed separately.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from enns_pipeline.utils.gc_threshold import raise_gc_threshold

type Seconds = dict[str, float]

# Step key prefix -> stage.
STAGES = {
    "source_files": "Reading and validation",
    "validated_matrix": "Reading and validation",
    "selection_set": "Selection",
    "l1_network": "Network",
    "evaluation_report.plan_folds": "Folds",
    "evaluation_report.run_folds": "Folds",
    "evaluation_report.write_report": "Scores and report",
}
QUICK = {"n_bootstraps": 10, "n_features": 3, "max_epochs": 30, "folds": 2}
SETUP_SCRIPT = """
import time
from enns_pipeline.assets.instance import open_instance
from enns_pipeline.config.operations import OperationsSettings as Operations
start = time.perf_counter()
with open_instance(Operations()):
    print(time.perf_counter() - start)
"""
MAX_OVERHEAD_SECONDS = MAX_RERUN_SECONDS = 10


def run_library(file: Path, target: str, overrides: dict[str, Any], output_directory: Path) -> dict[str, Any]:
    # The CLI does this before its imports, so the library run must too for a fair comparison.
    raise_gc_threshold()
    from enns_pipeline.config import Settings
    from enns_pipeline.evaluation.cross_validation import CrossValidation
    from enns_pipeline.fitting.fit import fit_enns
    from enns_pipeline.fitting.training_data import TrainingData
    from enns_pipeline.io.reader import read_cohort
    from enns_pipeline.preprocessing.training_set import prepare_training_set
    from enns_pipeline.registry.trained_model import TrainedModel
    from enns_pipeline.report.build import build_report
    from enns_pipeline.validation.checks import collect_findings
    from enns_pipeline.validation.schema import validate_matrix

    seconds: Seconds = {}
    settings = Settings.from_values(files=[str(file)], target=target, **overrides)
    with record_duration(seconds, "Reading and validation"):
        cohort = read_cohort(settings, file.parent)
        validate_matrix(cohort, settings)
        findings = collect_findings(cohort, settings)
    with record_duration(seconds, "Selection"):
        training_set = prepare_training_set(cohort, settings)
        preprocessor, X, outcome, forced = training_set
        selection = TrainingData.from_dataframe(X, outcome, settings, forced=forced).create_search().run()
    with record_duration(seconds, "Network"):
        fitted = fit_enns(X, outcome, settings, forced=forced, selection=selection)
        trained = TrainedModel.from_fit(cohort, training_set, fitted)
    with record_duration(seconds, "Folds"):
        evaluation = CrossValidation(cohort, settings)
        evaluation.ensure_folds(evaluation.list_folds())
    with record_duration(seconds, "Scores and report"):
        model = {"fit": fitted, "associations": trained.associations, "preprocessor": preprocessor}
        report = build_report(
            "cohort", cohort, settings, evaluation=evaluation.compute_result(), findings=findings, **model
        )
        for name, content in report.files.items():
            (output_directory / name).parent.mkdir(exist_ok=True)
            (output_directory / name).write_bytes(content)
    return {"seconds": seconds, "selected": report.summary["selected"]}


@contextmanager
def record_duration(seconds: Seconds, name: str) -> Iterator[None]:
    start = time.perf_counter()
    yield
    seconds[name] = time.perf_counter() - start


def read_stage_seconds(home: Path) -> Seconds:
    """Return the duration of each stage in the latest run, from Dagster's step statistics."""
    import dagster as dg

    seconds: Seconds = defaultdict(float)
    with dg.DagsterInstance.from_config(str(home / "dagster")) as instance:
        for step in instance.get_run_step_stats(instance.get_runs(limit=1)[0].run_id):
            stage = next(stage for prefix, stage in STAGES.items() if step.step_key.startswith(prefix))
            seconds[stage] += (step.end_time or 0) - (step.start_time or 0)
    return seconds


def measure(file: Path, target: str, overrides: dict[str, Any]) -> dict[str, Seconds]:
    with tempfile.TemporaryDirectory() as directory:
        home = Path(directory)
        flags = [
            token
            for name, value in overrides.items()
            for token in (f"--{name.replace('_', '-')}", str(value))
        ]
        enns = [
            str(Path(sys.executable).with_name("enns")),
            "run",
            str(file),
            "--target",
            target,
            "--json",
            *flags,
        ]
        job = json.dumps([str(file), target, overrides, directory])
        library, total = _run([sys.executable, "-m", "benchmarks.pipeline", "--library", job], home)
        columns = {"Library": {**library["seconds"], "Total": total}}
        setup_seconds = _run([sys.executable, "-c", SETUP_SCRIPT], home)[0]
        for column in ("`enns run`", "Unchanged re-run"):
            result, total = _run(enns, home)
            if result["selected"] != library["selected"]:
                raise SystemExit(
                    f"enns run selected {result['selected']}, the library {library['selected']}."
                )
            columns[column] = {**read_stage_seconds(home), "Total": total}
    for seconds in columns.values():
        seconds["Start-up and between steps"] = 2 * seconds["Total"] - sum(seconds.values())
    columns["`enns run`"]["Set-up"] = setup_seconds
    return columns


def _run(command: list[str], home: Path) -> tuple[Any, float]:
    environment = {**os.environ, "ENNS_HOME": str(home), "ENNS_STORE": ""}
    start = time.perf_counter()
    process = subprocess.run(command, env=environment, capture_output=True, text=True)
    if process.returncode:
        raise SystemExit(process.stderr)
    return json.loads(process.stdout), time.perf_counter() - start


def write_simulated_cohort(directory: Path, n: int, p: int) -> Path:
    import pandas as pd

    from enns_pipeline.simulate import make_teacher_problem

    simulation = make_teacher_problem(0, n=n, p=p)
    table = pd.DataFrame(simulation.X).add_prefix("g").assign(y=simulation.y)
    table.to_csv(directory / f"simulated_{n}_by_{p}.csv", index=False)
    return directory / f"simulated_{n}_by_{p}.csv"


def print_table(title: str, runs: list[dict[str, Seconds]]) -> None:
    def compute_median(column: str, row: str) -> float:
        return statistics.median(run[column][row] for run in runs)

    columns = list(runs[0])
    print(f"{title}: seconds, median of {len(runs)}.\n")
    print(f"| Stage | {' | '.join(columns)} |\n|{' --- |' * (len(columns) + 1)}")
    for row in (*dict.fromkeys(STAGES.values()), "Start-up and between steps", "Total"):
        print(f"| {row} | {' | '.join(f'{compute_median(column, row):.1f}' for column in columns)} |")
    library, pipeline, unchanged = (compute_median(column, "Total") for column in columns)
    print(
        f"\nThe orchestration adds {pipeline - library:.1f} s (target: at most {MAX_OVERHEAD_SECONDS}). "
        f"An unchanged re-run takes {unchanged:.1f} s (target: at most {MAX_RERUN_SECONDS}). "
        f"Making the instance took {compute_median('`enns run`', 'Set-up'):.1f} s more."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tiny simulated cohort, once")
    parser.add_argument(
        "--data", type=Path, help="directory of riboflavin.csv.gz; default: simulate its shape"
    )
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--library", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.library:
        file, target, overrides, directory = json.loads(options.library)
        print(json.dumps(run_library(Path(file), target, overrides, Path(directory))))
        return
    with tempfile.TemporaryDirectory() as directory:
        if options.data and not options.quick:
            file, target = options.data.absolute() / "riboflavin.csv.gz", "log_production"
        else:
            file, target = (
                write_simulated_cohort(Path(directory), *((60, 50) if options.quick else (71, 4088))),
                "y",
            )
        repeats, overrides = (1, QUICK) if options.quick else (options.repeats, {})
        print_table(file.name, [measure(file, target, overrides) for _ in range(repeats)])


if __name__ == "__main__":
    main()
