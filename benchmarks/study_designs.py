"""Simulated studies with missing values or technical artifacts, written as input files."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from enns_pipeline.config import Settings
from enns_pipeline.io.cohort import Cohort
from enns_pipeline.io.reader import read_cohort

MISSINGNESS_PATTERNS = ("at random", "below a limit", "in blocks")
ARTIFACTS = ("replicates", "visits", "batch", "loading", "depth", "ancestry", "age")
OUTCOME_TYPES = ("classes", "quantity", "count", "survival")


class SimulatedStudy(NamedTuple):
    features: pd.DataFrame
    sheet: pd.DataFrame
    effects: np.ndarray
    """True log2 fold change of each feature."""

    def write(self, directory: Path) -> dict[str, object]:
        """Write the CSV files to ``directory`` and return the settings that read them."""
        self.features.to_csv(directory / "features.csv", float_format="%.6g")
        self.sheet.to_csv(directory / "samples.csv", float_format="%.4g")
        settings: dict[str, object] = {"files": ("features.csv",), "labels": "samples.csv", "target": "y"}
        return settings | ({"event": "event"} if "event" in self.sheet else {})

    def read(self, directory: Path, **flags: object) -> tuple[Cohort, Settings]:
        settings = Settings.from_values(**self.write(directory), **flags)
        return read_cohort(settings, directory), settings


def simulate_missing_values(
    pattern: str, missing_fraction: float, seed: int, n_samples: int = 60, n_features: int = 500
) -> SimulatedStudy:
    """Simulate intensities with ``missing_fraction`` missing. 10% of the features change two-fold in cases.

    With the pattern "in blocks", each of two batches lacks some features. One batch is mostly cases, and the
    other mostly controls.
    """
    rng = np.random.default_rng(seed)
    is_case = np.arange(n_samples) % 2 == 1
    effects = np.where(np.arange(n_features) < n_features // 10, rng.choice([-1.0, 1.0], n_features), 0.0)
    noise_scales = 0.7 * np.sqrt(8 / rng.chisquare(10, n_features))
    log_values = rng.normal(20, 1.5, n_features) + np.outer(is_case, effects)
    log_values += noise_scales * rng.normal(size=log_values.shape)
    if pattern == "at random":
        missing = rng.random(log_values.shape) < missing_fraction
    elif pattern == "below a limit":
        missing = log_values < np.quantile(log_values, missing_fraction)
    else:
        in_first_batch = rng.random(n_samples) < np.where(is_case, 0.8, 0.2)
        missing_batch = rng.choice(
            3, n_features, p=[1.4 * missing_fraction, 0.6 * missing_fraction, 1 - 2 * missing_fraction]
        )
        missing = np.outer(in_first_batch, missing_batch == 0) | np.outer(~in_first_batch, missing_batch == 1)
    return _build_study(
        np.where(missing, np.nan, 2**log_values), {"y": np.where(is_case, "case", "control")}, effects
    )


def simulate_count_study(
    mean: float, fold_change: float, depth_ratio: float, seed: int, n_samples: int = 40
) -> SimulatedStudy:
    """Simulate counts of 600 genes, of which 30 have the given ``mean`` and ``fold_change``.

    ``depth_ratio`` is the sequencing depth of the cases relative to the controls.
    """
    rng = np.random.default_rng(seed)
    is_case = np.arange(n_samples) % 2 == 1
    effects = np.where(np.arange(600) < 30, np.log2(fold_change), 0.0)
    means = np.where(np.arange(600) < 30, mean, rng.lognormal(2, 2, 600)) * 2 ** np.outer(is_case, effects)
    depths = np.where(is_case, depth_ratio, 1) * rng.lognormal(0, 0.15, n_samples)
    counts = rng.poisson(depths[:, None] * means * rng.gamma(5, 0.2, means.shape))
    return _build_study(counts, {"y": np.where(is_case, "case", "control")}, effects)


def simulate_artifact_study(
    artifact: str | None,
    seed: int,
    outcome_type: str = "classes",
    n_samples: int = 100,
    n_features: int = 500,
    effect_size: float | None = None,
) -> SimulatedStudy:
    """Simulate a study in which ``artifact`` is correlated with the label.

    The label increases 5% of the features by the log2 fold change ``effect_size``, which defaults to 0, or to
    0.5 with ``artifact=None``. The sample sheet always has ten columns that are independent of the label, two
    of which affect features. Replicates and visits are pairs of samples, and only visits have a column.
    """
    if effect_size is None:
        effect_size = 0.5 * (artifact is None)
    rng = np.random.default_rng(seed)
    is_case = np.arange(n_samples) % 2 == 1
    sheet = _simulate_independent_columns(rng, n_samples) | _simulate_label_columns(
        outcome_type, is_case, rng
    )
    # The first stratum contains 70% of the cases and 30% of the controls.
    in_first_stratum = np.where(
        is_case, np.arange(n_samples) // 2 % 10 < 7, np.arange(n_samples) // 2 % 10 < 3
    )
    effects = np.where(np.arange(n_features) < n_features // 20, effect_size, 0.0)
    log_values = np.outer(is_case, effects) + rng.normal(0, 0.5, (n_samples, n_features))
    log_values += np.outer(sheet["sex"] == "f", _draw_sparse_effects(rng, n_features, 0.02, 1.0))
    log_values += np.outer(sheet["freezer"] == "B", _draw_sparse_effects(rng, n_features, 0.3, 0.3))
    if artifact == "batch":
        sheet["batch"] = np.where(in_first_stratum, "b1", "b2")
        log_values += np.outer(in_first_stratum, rng.normal(0, 1.0, n_features))
    if artifact in ("replicates", "visits"):
        # Rows i and i + 2 have the same class.
        subjects = np.arange(n_samples) // 4 * 2 + is_case
        correlation = 0.9 if artifact == "replicates" else 0.5
        mean_values = np.outer(is_case, effects)
        subject_values = rng.normal(0, 0.5, log_values.shape)[subjects]
        log_values = mean_values + correlation**0.5 * subject_values
        log_values += (1 - correlation) ** 0.5 * rng.normal(0, 0.5, log_values.shape)
        if artifact == "visits":
            sheet["code"] = rng.permutation(9000)[subjects] + 1000
    if artifact == "age":
        sheet["years"] = rng.normal(55 + 12 * is_case, 10).round()
        log_values += np.outer((sheet["years"] - 60) / 10, _draw_sparse_effects(rng, n_features, 0.2, 0.5))
    if artifact == "loading":
        log_values += np.log2(1.4) * is_case[:, None]
    if artifact == "ancestry":
        effects = np.zeros(n_features)
        ancestral_frequencies = rng.uniform(0.2, 0.8, n_features)
        frequencies = rng.beta(4 * ancestral_frequencies, 4 * (1 - ancestral_frequencies), (2, n_features))
        return _build_study(rng.binomial(2, frequencies[in_first_stratum.astype(int)]), sheet, effects)
    if artifact == "depth":
        depths = np.where(is_case, 2.0, 1.0) * rng.lognormal(0, 0.2, n_samples)
        return _build_study(
            rng.poisson(depths[:, None] * rng.lognormal(1, 2, n_features) * 2**log_values), sheet, effects
        )
    log_values += rng.normal(0, 0.1, (n_samples, 1))
    return _build_study(2 ** (log_values + rng.normal(18, 1.5, n_features)), sheet, effects)


def _simulate_independent_columns(rng: np.random.Generator, n_samples: int) -> dict[str, np.ndarray]:
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(700, size=n_samples), "D")
    return {
        "sex": rng.choice(["f", "m"], n_samples),
        "freezer": rng.choice(["A", "B"], n_samples),
        "smoker": rng.choice(["never", "former", "current"], n_samples, p=[0.6, 0.3, 0.1]),
        "nurse": rng.integers(1, 7, n_samples),
        "plate": rng.choice(list("PQRSTUVW"), n_samples),
        "bmi": rng.normal(26, 4, n_samples).round(1),
        "crp": rng.lognormal(0, 1, n_samples).round(2),
        "order": rng.permutation(n_samples) + 1,
        "drawn": days.strftime("%Y-%m-%d").to_numpy(),
        "hours": np.where(rng.random(n_samples) < 0.2, np.nan, rng.uniform(0, 8, n_samples).round(1)),
    }


def _simulate_label_columns(
    outcome_type: str, is_case: np.ndarray, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    if outcome_type == "classes":
        return {"y": np.where(is_case, "case", "control")}
    if outcome_type == "quantity":
        return {"y": is_case + rng.normal(0, 0.25, len(is_case))}
    if outcome_type == "count":
        return {"y": rng.poisson(np.where(is_case, 14, 3))}
    times = rng.weibull(4, len(is_case)) * np.where(is_case, 1, 3)
    return {"y": np.minimum(times, 3.2), "event": (times < 3.2).astype(int)}


def _draw_sparse_effects(
    rng: np.random.Generator, size: int, nonzero_fraction: float, scale: float
) -> np.ndarray:
    return rng.normal(0, scale, size) * (rng.random(size) < nonzero_fraction)


def _build_study(values: np.ndarray, sheet: dict[str, np.ndarray], effects: np.ndarray) -> SimulatedStudy:
    samples = pd.Index([f"s{row}" for row in range(len(values))], name="sample")
    features = pd.DataFrame(values, samples).rename(columns="f{}".format)
    return SimulatedStudy(features, pd.DataFrame(sheet, samples), effects)
