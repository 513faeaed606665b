"""Seeded results of each pipeline stage, and their comparison with the recorded ones.

After incrementing a stage's version, record with ``python tests/pipeline/stage_results.py``. Results are read
only through the command line and its output files, so internal refactoring does not affect them.
"""

import io
import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from enns_pipeline.cli.main import main
from enns_pipeline.pipeline.stage_versions import STAGE_VERSIONS, get_stage_version

RECORD_PATH = Path(__file__).with_name("stage_results.json")

# Absolute tolerances by result name. They allow for other processors, whose rounding changes the sampler's
# path and the last digits of a fit. Other results are compared exactly.
TOLERANCES = {
    "standard_deviations": 1e-4,
    "signal_probabilities": 0.05,
    "top_vote_fractions": 0.15,
    "association_statistics": 1e-3,
    "panel_weights": 0.02,
    "predictions": 0.01,
    "held_out_predictions": 0.04,
    "metrics": 0.02,
    "baseline_scores": 0.1,
}
COMMON_FLAGS = (
    "--n-bootstraps 10 --max-epochs 30 --n-networks 1 --folds 2 --panel-sizes none "
    "--baselines lasso,ridge --device cpu --threads 1"
)
# A third feature makes the panel a projection of the reference model; `--l1-penalty` forces hidden layers.
COHORT_FLAGS = {
    "classification": "--transform log --n-features 3",
    "regression": "--transform none --n-features 2 --l1-penalty 0.01",
    "survival": "--event event --n-features 2",
}
METRIC_NAMES = {
    "classification": ["auc", "brier"],
    "regression": ["r2"],
    "survival": ["c_index"],
}


def make_table(task, seed, row_count=120):
    """Return a table whose target depends strongly on g3 and g7. Some values are missing, most of g11."""
    generator = np.random.default_rng(seed)
    features = pd.DataFrame(generator.standard_normal((row_count, 12))).add_prefix("g")
    score = features["g3"] - 0.8 * features["g7"] + 0.4 * generator.standard_normal(row_count)
    features.loc[::15, "g7"] = np.nan
    features.loc[features.index % 4 > 0, "g11"] = np.nan
    if task == "classification":
        table = (2 ** (features + 6)).assign(y=np.where(score > 0, "case", "control"))
    elif task == "regression":
        table = features.assign(y=score)
    else:
        event_time, censoring_time = 10 * np.exp(-score), generator.uniform(5, 60, row_count)
        event = (event_time <= censoring_time).astype(int)
        table = features.assign(y=np.minimum(event_time, censoring_time), event=event)
    return table.round(3).rename(index=lambda row: f"s{seed}_{row}").rename_axis("sample")


def run_command(*arguments):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    return result.stdout


def get_leading_predictions(predictions):
    return predictions.drop(columns=["repeat", "fold"], errors="ignore").select_dtypes("number").iloc[:12, -1]


def compute_cohort_results(task, directory):
    """Train on one table, validate on another, and return the results by stage."""
    training_path, new_path = directory / f"{task}.csv", directory / f"new-{task}.csv"
    make_table(task, seed=0).to_csv(training_path)
    make_table(task, seed=1).to_csv(new_path)
    flags = f"--target y {COHORT_FLAGS[task]} {COMMON_FLAGS} --json".split()
    summary = json.loads(run_command("run", training_path, *flags))
    predictions = pd.read_csv(io.StringIO(run_command("predict", task, new_path)))
    validation = json.loads(run_command("validate", task, new_path, "--json"))

    report_directory = training_path.with_name(f"{task}-report")
    run_command("report", task, "--no-open", "--include-samples", "--output", report_directory)

    def read_table(name, index):
        return pd.read_csv(report_directory / f"{name}.csv", index_col=index).sort_index()

    associations, held_out = read_table("associations", "feature"), read_table("predictions", "sample")
    scores, metric_names = read_table("scores", ["model", "metric"])["value"], METRIC_NAMES[task]
    signals = sorted(summary["signals"], key=lambda signal: signal["features"])
    strong_signals = [signal for signal in signals if signal["probability"] > 0.9]
    return {
        "reading": {
            "summary": [
                summary.get(key) for key in ("task", "n_samples", "n_features", "classes", "n_events")
            ],
            "digest": summary["digest"],
            "dropped_or_imputed": list(read_table("preprocessing", "feature").index),
            "standard_deviations": associations["sd"].dropna().tolist(),
        },
        "selection": {
            "selected": sorted(summary["selected"]),
            "confirmed": sorted(summary["confirmed"]),
            "signals": [signal["features"] for signal in strong_signals],
            "signal_probabilities": [signal["probability"] for signal in strong_signals],
            "top_vote_fractions": read_table("votes", "feature")["vote_share"][["g3", "g7"]].tolist(),
        },
        "training": {
            "panel_weights": read_table("panel", "feature")["weight"].tolist(),
            "predictions": get_leading_predictions(predictions).tolist(),
        },
        "evaluation": {
            "folds": "".join(map(str, held_out["fold"])),
            "held_out_predictions": get_leading_predictions(held_out).tolist(),
            "metrics": [summary["metrics"][name] for name in metric_names],
            "baseline_scores": [scores[model, metric_names[0]] for model in ("lasso", "ridge")],
        },
        "report": {
            "associated": list(associations.index[associations["associated"]]),
            "association_statistics": associations["statistic"].dropna().tolist(),
            "gate_passed": summary["gate"]["passed"],
        },
        "comparison": {"metrics": [validation["metrics"][name] for name in metric_names]},
    }


def compute_results(directory):
    """Return ``{stage: {"task/result name": value}}``, with ``directory`` as ``ENNS_HOME``."""
    results = {stage: {} for stage in STAGE_VERSIONS}
    with pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.setenv("ENNS_HOME", str(directory / "home"))
        monkeypatch.setenv("ENNS_DATA", str(directory / "data"))
        monkeypatch.setenv("ENNS_STORE", "")
        for task in COHORT_FLAGS:
            for stage, values in compute_cohort_results(task, directory).items():
                for name, value in values.items():
                    results[stage][f"{task}/{name}"] = (
                        np.round(value, 6).tolist() if name in TOLERANCES else value
                    )
    return results


def find_differences(actual, expected):
    """Describe each result in ``expected`` that ``actual`` does not match within its tolerance."""
    differences = []
    for key, value in expected.items():
        tolerance = TOLERANCES.get(key.partition("/")[2])
        if actual.get(key) != (value if tolerance is None else pytest.approx(value, abs=tolerance)):
            differences.append(f"{key}: expected {value}, got {actual.get(key)}")
    return differences


def update_record(record, results):
    """Return ``record`` updated with ``results``. Exit if they changed under an unchanged version."""
    updated_record = {}
    for stage, actual in results.items():
        version = get_stage_version(stage)
        expected = record[stage]["results"] if record.get(stage, {}).get("version") == version else {}
        if differences := find_differences(actual, expected):
            message = f"Nothing was recorded: the results changed. Increment STAGE_VERSIONS[{stage!r}]."
            raise SystemExit("\n".join([message, *differences]))
        # Keeping the recorded values prevents drift by repeated changes within the tolerance.
        updated_record[stage] = {"version": version, "results": actual | expected}
    return updated_record


def load_record():
    return json.loads(RECORD_PATH.read_bytes())


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary_directory:
        new_record = update_record(load_record(), compute_results(Path(temporary_directory)))
    RECORD_PATH.write_text(json.dumps(new_record, indent=1) + "\n", encoding="utf-8")
