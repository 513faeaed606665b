"""Models trained on one study and scored on another."""

from collections.abc import Iterator, Sequence
from itertools import permutations
from pathlib import Path
from typing import Any

import numpy as np

from ..cohorts import SKEWED, Samples, find_min_positive, load_cohort, load_golub
from ..harness import FIRST_SEED, BenchmarkRunner, format_results_table
from ..held_out import REPEATS, compute_score
from ..predictors import TITLES, fit_models
from .cohort_prediction import PEERS, SURVIVAL_PEERS

CRC = ("crc_zeller", "crc_yu", "crc_feng")
TB = ("tb_gse107991", "tb_gse101705", "tb_gse112104", "tb_gse42825")
# Title -> (baselines, pairs of training and validation cohorts).
DESIGNS = {
    "Colorectal cancer across studies: AUC": (PEERS, list(permutations(CRC, 2))),
    "Lymphoma across treatments: C-index": (SURVIVAL_PEERS, [("lenz_chop", "lenz_rchop")]),
    "Golub's leukaemias: accuracy": (PEERS, [("golub_train", "golub_test")]),
}


def _load_raw_samples(name: str, data_directory: Path) -> Samples:
    if name.startswith("golub_"):
        return load_golub(name.removeprefix("golub_"), data_directory)
    return load_cohort(name, data_directory, log_transform=False)


def _apply_log_transform(name: str, training: Samples, samples: Samples) -> Samples:
    """Log-transform ``samples`` for the baselines. Golub's values are clipped to the training range."""
    if name in SKEWED:
        return samples._replace(X=np.log2(samples.X + find_min_positive(training.X)))
    if name == "golub_train":
        return samples._replace(
            X=np.log2(samples.X.clip(training.X.min(axis=None), training.X.max(axis=None)))
        )
    return samples


def run_transfer(runner: BenchmarkRunner) -> Iterator[str]:
    """Validate ENNS with the pipeline's preprocessing, and the baselines with a manual log transform."""

    def run_validation_trial(method: str, source: str, seed: int) -> dict[str, Any]:
        raw = _load_raw_samples(source, runner.data_directory)

        def preprocess(samples: Samples) -> Samples:
            return samples if method == "enns" else _apply_log_transform(source, raw, samples)

        models = fit_models(
            method, preprocess(raw), seed - FIRST_SEED, "auto" if method == "enns" else "logged"
        )
        scores: dict[str, Any] = {}
        for target in [end for _, pairs in DESIGNS.values() for start, end in pairs if start == source]:
            X, outcome = preprocess(_load_raw_samples(target, runner.data_directory))
            measure = _compute_accuracy if source == "golub_train" else compute_score
            scores[target] = {name: measure(outcome, model.predict(X)) for name, model in models.items()}
        return scores

    def compute_mean_scores(methods: Sequence[str], source: str, target: str) -> dict[str, float]:
        scores_by_name = {}
        for method in methods:
            trials: list[Any] = runner.run_trials(run_validation_trial, method, source, count=REPEATS)
            for model in filter(TITLES.__contains__, trials[0][target] if trials else ()):
                scores_by_name[TITLES[model]] = np.mean([trial[target][model] for trial in trials])
        return scores_by_name

    for title, (peers, pairs) in DESIGNS.items() if runner.data_directory else ():
        rows = {
            f"{source} → {target}": compute_mean_scores(("enns", *peers), source, target)
            for source, target in pairs
        }
        models = [model for model in TITLES.values() if all(model in row for row in rows.values())]
        if len(rows) > 1:
            rows["**Mean**"] = {model: np.mean([row[model] for row in rows.values()]) for model in models}
        cells = [[name, *(f"{row[model]:.3f}" for model in models)] for name, row in rows.items()]
        yield format_results_table(
            title, ["Training → validation", *models], cells, runner.get_seeds(REPEATS)
        )


def run_across_studies(runner: BenchmarkRunner) -> Iterator[str]:
    """Validate on all pairs of studies of a disease. All methods get manually log-transformed values."""

    def score_other_studies(method: str, source: str, seed: int) -> dict[str, Any]:
        training = load_cohort(source, runner.data_directory)
        models = fit_models(method, training, seed - FIRST_SEED, release=runner.release_interpreter)
        test_sets = [
            load_cohort(name, runner.data_directory)
            for name in (CRC if source in CRC else TB)
            if name != source
        ]
        return {
            name: [compute_score(test_set.outcome, model.predict(test_set.X)) for test_set in test_sets]
            for name, model in models.items()
        }

    if not runner.data_directory:
        return
    pairs: dict[str, dict[str, list[float]]] = {}
    for method in ("enns", "unbagged", "release", *PEERS):
        for source in (*CRC, *TB):
            trials: list[Any] = runner.run_trials(score_other_studies, method, source, count=REPEATS)
            for model in filter(TITLES.__contains__, trials[0] if trials else ()):
                scores = np.mean([trial[model] for trial in trials], axis=0)
                pairs.setdefault(model, {"crc": [], "tb": []})[source.split("_")[0]].extend(scores)
    yield format_results_table(
        "Trained on one study and scored on another: AUC",
        ["Model", "Colorectal cancer, mean", "Worst pair", "Tuberculosis, mean", "Worst pair"],
        [
            [
                TITLES[model],
                *(
                    f"{aggregate(scores):.3f}"
                    for scores in scores_by_name.values()
                    for aggregate in (np.mean, np.min)
                ),
            ]
            for model, scores_by_name in pairs.items()
        ],
        runner.get_seeds(REPEATS),
    )


def _compute_accuracy(outcome: Any, predicted: np.ndarray) -> float:
    return np.mean(predicted.argmax(axis=1) == outcome.values)
