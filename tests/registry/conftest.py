from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from enns_pipeline.cli.main import main
from enns_pipeline.config import Settings
from enns_pipeline.evaluation.cross_validation import CrossValidation
from enns_pipeline.fitting import fit as fitting
from enns_pipeline.io.cohort import Cohort
from enns_pipeline.preprocessing.training_set import prepare_training_set
from enns_pipeline.registry.model_registry import ModelRegistry
from enns_pipeline.registry.promotion import submit_version
from enns_pipeline.registry.store.core import open_store
from enns_pipeline.registry.trained_model import TrainedModel
from enns_pipeline.registry.versions import Lineage

FAST_SETTINGS = {
    "method": "paper",
    "learning_rate": 0.03,
    "n_bootstraps": 6,
    "n_dropouts": 2,
    "n_features": 3,
    "max_features": 5,
    "max_epochs": 40,
    "folds": 2,
    "baselines": (),
    "panel_sizes": (),
}


@pytest.fixture(scope="session")
def simulate_cohort():
    def simulate(seed=0, n=80, task="classification", ids="s", effects=(1, 1, -1)):
        """Simulate 40 features, of which the first ``len(effects)`` determine the label."""
        rng = np.random.default_rng(seed)
        noise = rng.standard_normal((n, 40))
        features = pd.DataFrame(10 + noise).add_prefix("g").rename(index=lambda row: f"{ids}{row}")
        score = pd.Series(noise[:, : len(effects)] @ effects + 0.2 * rng.standard_normal(n), features.index)
        if task == "survival":
            times, censoring_times = np.exp(-score) * rng.exponential(size=n), rng.exponential(3, n)
            events = (times <= censoring_times).astype(bool).rename("dead")
            event_coding = {"event_values": ("True",), "censored_values": ("False",)}
            return Cohort(
                features, times.clip(upper=censoring_times), task, "years", events=events, **event_coding
            )
        if task == "count":
            return Cohort(features, score * 0 + rng.poisson(np.exp(1 + score / 2)), task, "lesions")
        if task == "regression":
            return Cohort(features, score, task, "level")
        return Cohort(features, (score > 0).map({True: "ill", False: "well"}), task, "status", "ill")

    return simulate


@pytest.fixture(scope="session")
def simulate_large_cohort(simulate_cohort):
    """Simulate 400 samples. With fewer, the seed or rounding can decide which panel predicts better."""
    return partial(simulate_cohort, n=400)


@pytest.fixture(scope="session")
def fit_cached_model():
    """Return a cached function that gives a fitted model, its lineage and a function that evaluates it."""
    cached_models = {}

    def fit_model(cohort, **overrides):
        settings = Settings.from_values(**{**FAST_SETTINGS, "target": cohort.target, **overrides})
        lineage = Lineage(
            data_version=cohort.fingerprint,
            code_version="test",
            settings=settings.model_dump(mode="json"),
            input_digest=cohort.digest,
        )
        if lineage.fingerprint not in cached_models:
            training_set = prepare_training_set(cohort, settings)
            fit_result = fitting.fit_enns(
                training_set.X, training_set.outcome, settings, forced=training_set.forced
            )
            model = TrainedModel.from_fit(cohort, training_set, fit_result)
            cached_models[lineage.fingerprint] = (
                model,
                lineage,
                cache(CrossValidation(cohort, settings).compute_result),
            )
        return cached_models[lineage.fingerprint]

    return fit_model


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.setenv("ENNS_HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    return open_store()


@pytest.fixture
def registry(store):
    return ModelRegistry(store, "study")


@pytest.fixture
def train_version(store, fit_cached_model):
    def train(cohort, name="study", by="gate", **settings):
        model, lineage, evaluate = fit_cached_model(cohort, **settings)
        registry, evaluation = ModelRegistry(store, name), evaluate()
        version = registry.add_version(model, lineage)
        return submit_version(registry, version, cohort, evaluation, by)

    return train


@pytest.fixture
def enns(store):
    def invoke(*arguments, fails=False):
        result = CliRunner().invoke(main, [str(argument) for argument in arguments], catch_exceptions=False)
        assert bool(result.exit_code) == fails, result.output
        return result

    return invoke


@pytest.fixture
def write_cohort_csv(tmp_path):
    def write_csv(cohort, labeled=True):
        table = cohort.features.assign(**{cohort.target: cohort.labels}) if labeled else cohort.features
        if labeled and cohort.events is not None:
            table = table.join(cohort.events)
        table.to_csv(tmp_path / "new.csv", index_label="sample")
        return tmp_path / "new.csv"

    return write_csv


@pytest.fixture
def corrupt_file():
    def flip_bit(path):
        with open(path, "r+b") as file:  # noqa: PTH123
            data = bytearray(file.read())
            data[len(data) // 2] ^= 1
            file.seek(0)
            file.write(data)
        return str(path)

    return flip_bit
