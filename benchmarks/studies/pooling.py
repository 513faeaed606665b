"""Validation across raw studies of one disease: pairwise with alignment, and pooled leave-one-out."""

from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression

from enns_pipeline.config import ComputeSettings, Settings
from enns_pipeline.evaluation.fold import run_fold
from enns_pipeline.evaluation.fold_spec import FoldSpec
from enns_pipeline.evaluation.splits import build_site_splits
from enns_pipeline.fitting import fit as fitting
from enns_pipeline.io.cohort import Cohort
from enns_pipeline.io.reader import read_cohort
from enns_pipeline.outcomes import Outcome
from enns_pipeline.preprocessing.pooling.assembly import assemble_pool
from enns_pipeline.preprocessing.pooling.member_alignment import align_to_training_rows
from enns_pipeline.preprocessing.training_set import TrainingSet, extract_feature_frame, prepare_training_set
from enns_pipeline.registry.alignment import AlignmentSpec, align_model
from enns_pipeline.registry.trained_model import TrainedModel
from enns_pipeline.stats.associations import compute_associations

from ..cohorts import Samples
from ..harness import FIRST_SEED, BenchmarkRunner, format_results_table
from ..held_out import REPEATS, compute_brier_score, compute_score
from ..predictors import fit_models
from .transfer import CRC, TB

SIGNATURE_SIZE = 20
MODELS = {"enns": "ENNS", "lasso": "Lasso", "forest": "Random forest", "signature": "Equal-weight signature"}

type Predict = Callable[[pd.DataFrame], np.ndarray]


@cache
def _load_cohort(name: str, data_directory: Path) -> Cohort:
    return read_cohort(Settings(files=(f"cohorts/{name}.parquet",), target="y"), data_directory)


def _fit_signature(X: pd.DataFrame, outcome: Outcome) -> Predict:
    """Fit a logistic link on the signed mean of the 20 best standardized features by moderated t."""
    z = compute_associations(X.to_numpy(), outcome)["statistic"].set_axis(X.columns).dropna()
    signs = np.sign(z[z.abs().nlargest(SIGNATURE_SIZE).index])
    X_selected = X[signs.index]

    def compute_signature(X_new: pd.DataFrame) -> np.ndarray:
        return (
            ((X_new[signs.index] - X_selected.mean()) / X_selected.std() * signs)
            .mean(axis=1)
            .to_numpy()[:, None]
        )

    link = LogisticRegression().fit(compute_signature(X), outcome.values)
    return lambda X_new: link.predict_proba(compute_signature(X_new))


def _fit_peer(method: str, training: TrainingSet, seed: int) -> Predict:
    X = training.preprocessor.impute_medians(training.X)
    if method == "signature":
        return _fit_signature(X, training.outcome)
    return fit_models(method, Samples(X, training.outcome), seed)[method].predict


def _compute_scores(outcome: Outcome, predicted: np.ndarray) -> list[float]:
    is_constant = len(set(predicted.argmax(axis=1))) == 1
    return [compute_score(outcome, predicted), compute_brier_score(outcome, predicted), is_constant]


def run_pooling(runner: BenchmarkRunner) -> Iterator[str]:
    def run_aligned_trial(method: str, source: str, seed: int) -> dict[str, Any]:
        """Train on ``source`` and score the other studies. All methods get the values from ``--align``."""
        settings = Settings(seed=seed - FIRST_SEED)
        cohort = _load_cohort(source, runner.data_directory)
        training = prepare_training_set(cohort, settings)
        # For a baseline, this model only provides the training scale.
        model_settings = (
            settings if method == "enns" else Settings(n_features=1, n_bootstraps=2, method="paper")
        )
        model = TrainedModel.from_fit(
            cohort, training, fitting.fit_enns(training.X, training.outcome, model_settings)
        )
        peer = None if method == "enns" else _fit_peer(method, training, settings.seed)
        scores = {}
        for name in set(CRC if source in CRC else TB) - {source}:
            test_cohort = _load_cohort(name, runner.data_directory)
            aligned_model = align_model(model, test_cohort.features, AlignmentSpec(), {})
            values = aligned_model.preprocessor.transform(test_cohort.features)
            predicted = (
                peer(values)
                if peer
                else aligned_model.predict_outputs(test_cohort.features, test_cohort.outcome)
            )
            scores[name] = _compute_scores(test_cohort.outcome, predicted)
        return scores

    def run_pooled_trial(method: str, held_out: str, seed: int) -> dict[str, Any]:
        """Score ENNS with the fold that ``enns pool`` uses, and the baselines on that fold's values."""
        settings = Settings(seed=seed - FIRST_SEED)
        members = {
            name: _load_cohort(name, runner.data_directory) for name in (CRC if held_out in CRC else TB)
        }
        pool = assemble_pool(members, dict.fromkeys(members, settings), settings)
        split = next(split for split in build_site_splits(pool.outcome) if split.site == held_out)
        test_outcome = pool.outcome.take_rows(split.test_indices)
        if method == "enns":
            record = run_fold(pool, pool.outcome, split, settings, FoldSpec(()), ComputeSettings())
            return {held_out: _compute_scores(test_outcome, np.array(record["outputs"]["enns"]))}
        pool = align_to_training_rows(pool, split.train_indices)
        training = prepare_training_set(pool, settings, split.train_indices)
        values = training.preprocessor.transform(extract_feature_frame(pool, split.test_indices))
        return {held_out: _compute_scores(test_outcome, _fit_peer(method, training, settings.seed)(values))}

    rows = []
    for disease, names in (
        {"Tuberculosis": TB, "Colorectal cancer": CRC}.items() if runner.data_directory else ()
    ):
        for design, trial in {
            "one to another, aligned": run_aligned_trial,
            "pooled, each held out": run_pooled_trial,
        }.items():
            for method, title in MODELS.items():
                trials: list[Any] = [runner.run_trials(trial, method, name, count=REPEATS) for name in names]
                if not all(trials):
                    continue
                pairs = np.array(
                    [
                        [repeat[name] for repeat in source_trials]
                        for source_trials in trials
                        for name in source_trials[0]
                    ]
                ).mean(axis=1)
                auc, squared_error, is_constant = pairs.T
                cells = [f"{value:.3f}" for value in (auc.mean(), auc.min(), squared_error.mean())]
                rows.append([disease, design, title, *cells, f"{is_constant.sum():.1f} of {len(pairs)}"])
    header = ["Studies", "Design", "Model", "AUC", "Worst", "Brier score", "All called alike"]
    yield format_results_table("Other cohorts", header, rows, runner.get_seeds(REPEATS))
