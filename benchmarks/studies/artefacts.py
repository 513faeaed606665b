"""False associations, held-out scores and power of the inferred study design, without flags."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from enns_pipeline.config import ComputeSettings, Settings
from enns_pipeline.evaluation.cross_validation import CrossValidation
from enns_pipeline.io.cohort import Cohort
from enns_pipeline.pipeline.preparation import prepare_cohort
from enns_pipeline.preprocessing.measurements import Measurements

from ..harness import BenchmarkRunner, Scores, format_results_table, get_column
from ..study_designs import SimulatedStudy, simulate_artifact_study

SEEDS = 50
EFFECT_SIZE = 0.6
#: The settings that state each design. The column "pair" exists only in the runs that use them.
CORRECT_SETTINGS: dict[str, dict[str, object]] = {
    "replicates": {"group": "pair"},
    "visits": {"group": "code"},
    "batch": {"site": "batch"},
    "loading": {"transform": "median"},
    "depth": {"adjust": ("depth",)},
}


def prepare_study(study: SimulatedStudy, **settings_values: object) -> tuple[Cohort, Settings]:
    """Write ``study`` to files, then read and prepare it as ``enns run`` does."""
    with tempfile.TemporaryDirectory() as directory:
        cohort, settings = study.read(Path(directory), **settings_values)
    return prepare_cohort(cohort, settings).cohort, settings


def find_associated_features(cohort: Cohort, settings: Settings) -> np.ndarray:
    associations = Measurements.from_cohort(cohort, settings).compute_associations(settings.fdr)
    return associations["q_value"].to_numpy() <= settings.fdr


def run_null_trial(method: str, artifact: str, seed: int) -> Scores:
    """Score a study whose label affects no feature. The AUC is within sites where there are sites."""
    study = simulate_artifact_study(artifact, seed)
    cohort, settings = prepare_study(study, repeats=1, baselines=(), panel_sizes=())
    metrics = CrossValidation(cohort, settings, ComputeSettings(threads=1)).compute_result()["metrics"]
    return {
        "any_association": bool(find_associated_features(cohort, settings).any()),
        "auc": metrics.get("auc_within_sites", metrics["auc"]),
    }


def run_power_trial(method: str, artifact: str, seed: int) -> Scores:
    study = simulate_artifact_study(artifact, seed, effect_size=EFFECT_SIZE)
    is_true = study.effects != 0
    inferred = find_associated_features(*prepare_study(study))[is_true].mean()
    if artifact == "replicates":
        rows = np.arange(len(study.sheet))
        study.sheet["pair"] = rows // 4 * 2 + rows % 2
    stated = find_associated_features(*prepare_study(study, **CORRECT_SETTINGS[artifact]))[is_true].mean()
    return {"inferred": inferred, "stated": stated}


def run_clean_trial(method: str, seed: int) -> Scores:
    """Return whether any of the ten harmless columns enters the design, which changes the result."""
    cohort, _ = prepare_study(simulate_artifact_study(None, seed))
    return {"changed": any(factor.role != "level" for factor in cohort.design)}


def run_artefacts(runner: BenchmarkRunner) -> Iterator[str]:
    rows = []
    for artifact in CORRECT_SETTINGS:
        null_trials = runner.run_trials(run_null_trial, "enns", artifact, count=SEEDS)
        power_trials = runner.run_trials(run_power_trial, "enns", artifact, count=SEEDS)
        rows.append(
            [
                artifact,
                f"{get_column(null_trials, 'any_association').mean():.0%}",
                f"{get_column(null_trials, 'auc').mean():.3f}",
                f"{get_column(power_trials, 'inferred').mean():.2f}",
                f"{get_column(power_trials, 'stated').mean():.2f}",
            ]
        )
    header = ["Design", "Null: any association", "Null: mean AUC", "Power", "Power with the correct flag"]
    yield format_results_table("Study designs", header, rows, runner.get_seeds(SEEDS))
    changed = get_column(runner.run_trials(run_clean_trial, "enns", count=4 * SEEDS), "changed").mean()
    yield format_results_table(
        "Clean studies",
        ["Changed by ten harmless columns"],
        [[f"{changed:.1%}"]],
        runner.get_seeds(4 * SEEDS),
    )
