"""Latency and throughput of an exported model in onnxruntime, compared with load_model and scikit-learn.

python -m benchmarks.deployment [--quick]

Each scorer gets one thread and the panel's columns. The scikit-learn peer imputes, standardizes and applies a
logistic regression, or as many multilayer perceptrons as the model has, with the same hidden layers.
"""

import argparse
import json
import statistics
import tempfile
import timeit
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
from sklearn.ensemble import VotingClassifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_limits

from enns_pipeline import load_model
from enns_pipeline.fitting.result import FitResult
from enns_pipeline.registry.model_registry import resolve_version

from .commands import ENNS_COMMAND, measure_command
from .harness import format_results_table

TRAINING_ROW_COUNT = 400
FEATURE_COUNT = 50
MISSING_FRACTION = 0.01
TRAINING_FLAGS = "--target label --n-features 10 --folds 2 --baselines none --panel-sizes none"
LOG_ODDS_BY_MODEL: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "linear": lambda X: X[:, :10].sum(axis=1) / 2,
    "network": lambda X: 6 * np.abs(X[:, 0]) - 5 + X[:, 1] + X[:, 2],
}


def simulate_table(model_name: str, row_count: int, seed: int) -> tuple[pd.DataFrame, np.ndarray]:
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((row_count, FEATURE_COUNT), np.float32)
    labels = np.where(LOG_ODDS_BY_MODEL[model_name](X) > rng.logistic(size=row_count), "case", "control")
    X[rng.random(X.shape) < MISSING_FRACTION] = np.nan
    return pd.DataFrame(X).add_prefix("x"), labels


def train_and_export(table: pd.DataFrame, directory: Path) -> str:
    """Train on ``table``, write model.onnx to ``directory``, and return the stored model's path."""
    table.to_csv(directory / "study.csv", index=False)
    for arguments in (f"run study.csv {TRAINING_FLAGS}", "export study --version 1 --output model.onnx"):
        measure_command([*ENNS_COMMAND, *arguments.split()], directory, str(directory / "home"))
    return str(directory / "home" / "store" / "cohorts" / "study" / "models" / "v1")


def fit_peer(fit: FitResult, X: np.ndarray, labels: np.ndarray) -> Pipeline:
    classifier = LogisticRegression()
    if fit.has_hidden_layers:
        seeds = range(len(fit.model.parameters))
        members = [(str(seed), MLPClassifier(fit.model.shape.hidden, random_state=seed)) for seed in seeds]
        classifier = VotingClassifier(members, voting="soft")
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return make_pipeline(SimpleImputer(strategy="median"), StandardScaler(), classifier).fit(X, labels)


def measure_median_seconds(function: Callable[[], object], repeats: int) -> float:
    function()
    return statistics.median(timeit.repeat(function, number=1, repeat=repeats))


def benchmark_model(model_name: str, directory: Path, row_count: int, repeats: int) -> list[list[str]]:
    """Return a row of the results table for each scorer."""
    training, labels = simulate_table(model_name, TRAINING_ROW_COUNT, 0)
    model_path = train_and_export(training.assign(label=labels), directory)
    fit = resolve_version(model_path, None).load_model().fit_result
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(directory / "model.onnx", options)
    names = json.loads(session.get_modelmeta().custom_metadata_map["feature_names"])
    pipeline = load_model(model_path)
    table = simulate_table(model_name, row_count, 1)[0][names]
    array = np.ascontiguousarray(table)

    def predict_onnx(features: np.ndarray) -> np.ndarray:
        return session.run(None, {"features": features})[0]

    np.testing.assert_allclose(predict_onnx(array), pipeline.predict_proba(table), atol=1e-4)
    scorers = {
        "onnxruntime": (predict_onnx, array),
        "load_model": (pipeline.predict_proba, table),
        "scikit-learn": (fit_peer(fit, training[names].to_numpy(), labels).predict_proba, array),
    }
    description = f"{len(fit.model.parameters)} networks" if fit.has_hidden_layers else "Linear"
    return [
        [
            f"{description}, {len(names)} columns",
            name,
            f"{1e6 * measure_median_seconds(partial(predict, rows[:1]), 40 * repeats):,.0f} µs",
            f"{row_count / measure_median_seconds(partial(predict, rows), repeats):,.0f}",
        ]
        for name, (predict, rows) in scorers.items()
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="1,000 rows in place of 100,000")
    row_count, repeats = (1_000, 1) if parser.parse_args().quick else (100_000, 5)
    results = []
    for model_name in LOG_ODDS_BY_MODEL:
        with tempfile.TemporaryDirectory() as directory, threadpool_limits(1):
            results += benchmark_model(model_name, Path(directory), row_count, repeats)
    header = ["Model", "Scorer", "Latency of one row", f"Rows per second, for {row_count:,}"]
    print(format_results_table("Scoring on one thread", header, results))


if __name__ == "__main__":
    main()
