"""Write the missing samples of the current store format: `python tests/registry/make_format_sample.py`.

A released format's samples are never regenerated, since they represent the stores that users have.
Until its release, delete its directories and run this again whenever the stored data changes.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from enns_pipeline.registry.store.envelope import STORE_FORMAT_VERSION

SAMPLES_DIRECTORY = Path(__file__).absolute().parent / "formats"
FAST_FLAGS = "--n-bootstraps 10 --folds 2 --hidden-sizes 4 --n-networks 2"
LABELS = {"status", "level", "lesions", "years", "dead"}
MODELS = {
    "status": "--target status --n-features 2",
    "level": "--target level --n-features 2 --transform log",
    "lesions": "--target lesions --task count --n-features 2",
    "years": "--target years --event dead --n-features 2",
    "everything": "--target status --n-features all",
}
# Unlike MODELS, these use the default panel size where they can, and so store the sampler's fields.
OUTCOME_MODELS = {
    "binary": "--target status",
    "multiclass": "--target grade",
    "ordered": "--target grade --class-order low,medium,high",
    "regression": "--target level",
    "network": "--target curved",
    "count": "--target lesions --task count",
    "survival": "--target years --event dead",
    "competing": "--target years --event cause --event-value relapse --competing-event death",
    "threshold": "--target status --sensitivity 0.9 --forced sex --forced x5",
    "paper": "--target status --method paper --n-features 2",
    "all-binary": "--target status --n-features all",
    "all-multiclass": "--target grade --n-features all",
    "all-regression": "--target curved --n-features all",
    "all-count": "--target lesions --task count --n-features all",
    "all-survival": "--target years --event dead --n-features all",
}
OUTCOME_ROW_COUNT = 120
ALIGNED_MODELS = ("binary", "survival", "pooled")
EXPLAINED_MODELS = ("threshold", "competing")


def simulate_outcomes(seed, row_count):
    """Return a feature table with a categorical column and missing values, and its label table."""
    rng = np.random.default_rng(seed)
    index = pd.Index([f"c{seed}s{row}" for row in range(row_count)], name="sample")
    features = pd.DataFrame(rng.standard_normal((row_count, 12)), index).add_prefix("x")
    features["x2"] = 0.8 * features["x0"] + 0.6 * features["x2"]
    level = features["x0"] - features["x1"] + 0.5 * rng.standard_normal(row_count)
    # The columns are the times of censoring, relapse and death.
    times = rng.exponential(np.c_[np.full(row_count, 3), np.exp(-level), np.full(row_count, 4)])
    labels = pd.DataFrame(
        {
            "status": np.where(level > 0, "ill", "well"),
            "grade": pd.cut(level, [-np.inf, -0.6, 0.6, np.inf], labels=["low", "medium", "high"]),
            "level": level,
            "curved": 2 * features["x3"].abs() + features["x1"] + 0.1 * rng.standard_normal(row_count),
            "lesions": rng.poisson(np.exp(1 + level / 2)),
            "years": times.min(axis=1) + 0.01,
            "dead": (times.argmin(axis=1) == 1).astype(int),
            "cause": np.array(["censored", "relapse", "death"])[times.argmin(axis=1)],
        }
    )
    features = features.mask(rng.random(features.shape) < 0.01)
    return features.assign(sex=rng.choice(["female", "male"], row_count)).round(3), labels.round(3)


def simulate_table(seed, row_count):
    rng = np.random.default_rng(seed)
    table = (
        pd.DataFrame(rng.lognormal(3, 0.5, (row_count, 6)))
        .add_prefix("g")
        .rename(index=f"c{seed}s{{}}".format)
    )
    level = np.log(table["g0"] / table["g1"]) + 0.1 * rng.standard_normal(row_count)
    table = table.mask(rng.random(table.shape) < 0.03)
    times, censoring_times = (
        np.exp(-2 * level) * rng.exponential(size=row_count),
        rng.exponential(3, row_count),
    )
    labels = {
        "level": level,
        "status": np.where(level > 0, "ill", "well"),
        "lesions": rng.poisson(np.exp(1 + level)),
        "years": np.minimum(times, censoring_times),
        "dead": (times < censoring_times).astype(int),
    }
    return table.assign(**labels).round(2).rename_axis("sample")


def simulate_raw_tables(seed, row_count):
    """Yield a table with missing values for each normalized kind. If ``seed`` > 0, its first row is zero."""
    rng = np.random.default_rng(seed)
    is_ill = np.arange(row_count) % 2 == 1
    means = np.geomspace(2000, 30, 60) * 3.0 ** np.outer(is_ill, np.isin(np.arange(60), (5, 9)))
    amounts = means * rng.lognormal(0, 0.4, (row_count, 60)) * rng.lognormal(0, 0.5, (row_count, 1))
    sparse = rng.poisson(amounts**2 / 1e4)
    tables = {
        "counts": rng.poisson(amounts),
        "sparse": sparse,
        "abundances": (sparse / sparse.sum(axis=1, keepdims=True)).round(6),
        "intensities": np.where(amounts < 40, 0, 100 * amounts).round(1),
    }
    for kind, values in tables.items():
        table = pd.DataFrame(values, dtype=float).add_prefix("g").rename(index=f"c{seed}s{{}}".format)
        table = table.mask(rng.random(table.shape) < 0.01)
        table.iloc[: int(seed > 0)] = 0
        yield kind, table.assign(status=np.where(is_ill, "ill", "well")).rename_axis("sample")


def run_enns(home, *arguments):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("ENNS_")}
    command = [Path(sys.executable).with_name("enns"), *arguments]
    subprocess.run(command, check=True, cwd=home, env={**environment, "ENNS_HOME": str(home)})


def write_basic_sample(sample):
    simulate_table(1, 8).to_csv(sample / "new.csv")
    with tempfile.TemporaryDirectory() as name:
        home = Path(name)
        simulate_table(0, 50).to_csv(home / "training.csv")
        for cohort, flags in MODELS.items():
            dropped = [
                argument for label in sorted(LABELS - set(flags.split())) for argument in ("--drop", label)
            ]
            run_enns(
                home, "run", "training.csv", "--name", cohort, *flags.split(), *dropped, *FAST_FLAGS.split()
            )
            run_enns(home, "predict", cohort, sample / "new.csv", "--output", sample / f"{cohort}.csv")
        copy_store(home, sample)


def write_normalized_sample(sample):
    """Store a model of each normalization, each with a separate file of new samples."""
    models = {kind: (kind, []) for kind, _ in simulate_raw_tables(0, 50)} | {
        "cpm": ("counts", ["--transform", "log-cpm"])
    }
    models["levelled"] = "intensities", ["--transform", "median", "--adjust", "missing"]
    with tempfile.TemporaryDirectory() as name:
        home = Path(name)
        for kind, table in simulate_raw_tables(0, 50):
            table.to_csv(home / f"{kind}.csv")
        shared_flags = ["--n-features", "2", "--baselines", "none", *FAST_FLAGS.split()]
        for cohort, (kind, flags) in models.items():
            run_enns(
                home, "run", f"{kind}.csv", "--name", cohort, "--target", "status", *flags, *shared_flags
            )
        for seed, member in enumerate(("north", "south"), 2):
            dict(simulate_raw_tables(seed, 26))["counts"][1:].to_csv(home / f"{member}.csv")
            run_enns(home, "run", f"{member}.csv", "--target", "status", *shared_flags)
        run_enns(home, "pool", "pooled", "north", "south", *shared_flags)
        models["pooled"] = "counts", []
        for cohort, (kind, _) in models.items():
            new_path = sample / f"new-{cohort}.csv"
            dict(simulate_raw_tables(1, 8))[kind].to_csv(new_path)
            run_enns(home, "predict", cohort, new_path, "--output", sample / f"{cohort}.csv")
        copy_store(home, sample, "north", "south")


def write_outcome_sample(sample):
    """Store a model of every outcome, the all-features models and a pool."""
    simulate_outcomes(1, 8)[0].to_csv(sample / "new.csv")
    shared_flags = ["--baselines", "none", *FAST_FLAGS.split()]
    with tempfile.TemporaryDirectory() as name:
        home = Path(name)

        def train_cohort(cohort, flags, seed, row_count):
            features, labels = simulate_outcomes(seed, row_count)
            label_columns = [column for column in labels if column in flags]
            features.join(labels[label_columns]).to_csv(home / f"{cohort}.csv")
            run_enns(home, "run", f"{cohort}.csv", *flags, *shared_flags)

        for cohort, flags in OUTCOME_MODELS.items():
            train_cohort(cohort, flags.split(), 0, OUTCOME_ROW_COUNT)
        for seed, member in enumerate(("north", "south"), 2):
            train_cohort(member, ["--target", "status"], seed, OUTCOME_ROW_COUNT // 2)
        run_enns(home, "pool", "pooled", "north", "south", *shared_flags)
        for cohort in (*OUTCOME_MODELS, "pooled"):
            run_enns(home, "predict", cohort, sample / "new.csv", "--output", sample / f"{cohort}.csv")
        # Only --explain reads a model's outlier detector.
        (explained := sample / "explained").mkdir()
        for cohort in EXPLAINED_MODELS:
            output_path = explained / f"{cohort}.csv"
            run_enns(home, "predict", cohort, sample / "new.csv", "--explain", "-o", output_path)
        # Only --align reads its moments and covariances.
        (aligned := sample / "aligned").mkdir()
        rescaled = simulate_outcomes(4, 30)[0]
        rescaled[rescaled.columns.drop("sex")] *= 2
        rescaled.to_csv(aligned / "new.csv")
        for cohort in ALIGNED_MODELS:
            run_enns(home, "predict", cohort, aligned / "new.csv", "--align", "-o", aligned / f"{cohort}.csv")
        copy_store(home, sample, "north", "south")


def copy_store(home, sample, *excluded_names):
    """Copy what cannot be recomputed: the models, samples, held-out predictions and decisions."""
    ignored_names = (".staging", "catalog", "intermediate", "references", "reports", "state", *excluded_names)
    shutil.copytree(home / "store", sample / "store", ignore=shutil.ignore_patterns(*ignored_names))


if __name__ == "__main__":
    writers = {
        "": write_basic_sample,
        "-normalised": write_normalized_sample,
        "-outcomes": write_outcome_sample,
    }
    for suffix, write_sample in writers.items():
        if not (directory := SAMPLES_DIRECTORY / f"{STORE_FORMAT_VERSION}{suffix}").exists():
            directory.mkdir()
            write_sample(directory)
