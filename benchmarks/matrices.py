"""ENNS on several matrices: per-matrix priors, compared with a common prior and with single matrices.

The score is the five-fold AUC averaged over repeats, or the test AUC averaged over simulated cohorts.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from enns_pipeline.config import InputSettings, Settings
from enns_pipeline.evaluation.intervals import compute_weighted_scores
from enns_pipeline.evaluation.splits import Split, build_stratified_splits
from enns_pipeline.fitting.fit import fit_enns
from enns_pipeline.io.cohort import Cohort
from enns_pipeline.io.reader import read_cohort
from enns_pipeline.metrics import Prediction
from enns_pipeline.preprocessing.training_set import extract_feature_frame, prepare_training_set

from .cohorts import load_cohort
from .harness import FIRST_SEED

N_SAMPLES, N_NEW, N_USEFUL, N_USELESS = 150, 500, 50, 20_000
SIMULATED = "50 useful beside 20,000 useless"


def simulate_cohort(seed: int) -> Cohort:
    """Simulate a cohort whose weak informative features jointly give an AUC of about 0.95."""
    rng, n_rows = np.random.default_rng(seed), N_SAMPLES + N_NEW
    cases = np.arange(n_rows) % 2
    X = rng.standard_normal((n_rows, N_USEFUL + N_USELESS), dtype=np.float32)
    X[:, :N_USEFUL] += 0.33 * cases[:, None]
    names = [f"{'useful' if column < N_USEFUL else 'useless'}:{column}" for column in range(X.shape[1])]
    labels = pd.Series(cases.astype(str))
    return Cohort(pd.DataFrame(X, columns=names), labels, "classification", sources=("useful", "useless"))


def load_multi_matrix_cohort(name: str, data_directory: Path) -> Cohort:
    if name.startswith("ovarian"):
        files = ("ovarian/mirna.txt", "ovarian/rppa.txt")
        join = "any" if name.endswith("any") else "all"
        settings = InputSettings(
            files=files, labels="ovarian/clinical.txt", target="Platinum_status", join=join
        )
        return read_cohort(settings, data_directory)
    X, outcome = load_cohort(name, data_directory)
    if name == "tcga_brca_subtype":
        X = X.rename(columns=lambda feature: f"{'mirna' if feature.startswith('hsa-') else 'mrna'}:{feature}")
    sources = tuple(dict.fromkeys(feature.partition(":")[0] for feature in X.columns))
    return Cohort(X, pd.Series(outcome.labels.astype(str), X.index), "classification", sources=sources)


def compute_held_out_auc(cohort: Cohort, split: Split, seed: int, per_matrix_priors: bool = True) -> float:
    settings = Settings(seed=seed)
    training = prepare_training_set(cohort, settings, split.train_indices)
    fitted = fit_enns(
        training.X, training.outcome, settings, matrix_ids=training.matrix_codes if per_matrix_priors else ()
    )
    values = training.preprocessor.transform(extract_feature_frame(cohort, split.test_indices)).to_numpy()
    uniform_weights = np.full((1, len(values)), 1 / len(values))
    prediction = Prediction(fitted.predict(values[:, fitted.panel]))
    return compute_weighted_scores(cohort.outcome.take_rows(split.test_indices), prediction, uniform_weights)[
        "auc"
    ][0]


def select_matrix(cohort: Cohort, source: str) -> Cohort:
    column_mask = cohort.features.columns.str.startswith(f"{source}:")
    undetected = None if cohort.undetected is None else cohort.undetected[:, column_mask]
    return replace(cohort, features=cohort.features.loc[:, column_mask], undetected=undetected)


def run_trial(cohort: Cohort, splits: list[Split], seed: int) -> np.ndarray:
    """Return the mean AUC with per-matrix priors, with a common prior, and for each single matrix."""
    models = [
        (cohort, True),
        (cohort, False),
        *((select_matrix(cohort, source), False) for source in cohort.sources),
    ]
    return np.mean(
        [
            [
                compute_held_out_auc(subset, split, seed, per_matrix_priors)
                for subset, per_matrix_priors in models
            ]
            for split in splits
        ],
        axis=0,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the directory of the public cohorts")
    parser.add_argument(
        "--repeats", type=int, default=3, help="five-fold repeats; doubled for the simulation"
    )
    options = parser.parse_args()
    print("| Cohort | A prior for each | One prior | Each matrix alone |\n| --- | --- | --- | --- |")
    names = ["ssi_multiomics", "tcga_brca_subtype", "ovarian", "ovarian, --join any"] if options.data else []
    for name in (SIMULATED, *names):
        trials = []
        for seed in range(FIRST_SEED, FIRST_SEED + options.repeats * (2 if name == SIMULATED else 1)):
            if name == SIMULATED:
                cohort, rows = simulate_cohort(seed), np.arange(N_SAMPLES + N_NEW)
                splits = [Split(rows[:N_SAMPLES], rows[N_SAMPLES:])]
            else:
                cohort = load_multi_matrix_cohort(name, options.data)
                splits = build_stratified_splits(cohort.outcome, 5, seed)
            trials.append(run_trial(cohort, splits, seed))
        per_matrix_auc, common_auc, *single_matrix_aucs = np.mean(trials, axis=0)
        singles = ", ".join(
            f"{source} {auc:.3f}" for source, auc in zip(cohort.sources, single_matrix_aucs, strict=True)
        )
        print(f"| {name} | {per_matrix_auc:.3f} | {common_auc:.3f} | {singles} |", flush=True)


if __name__ == "__main__":
    main()
