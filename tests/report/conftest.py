"""Reports of small simulated cohorts, built once for the session."""

import io
import json
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from enns_pipeline.config import Settings
from enns_pipeline.evaluation.cross_validation import CrossValidation
from enns_pipeline.fitting.fit import fit_enns
from enns_pipeline.io.cohort import Cohort
from enns_pipeline.preprocessing.training_set import prepare_training_set
from enns_pipeline.registry.trained_model import TrainedModel
from enns_pipeline.report.build import build_report
from enns_pipeline.report.views import create_outcome_view

FAST_SETTINGS = {"n_bootstraps": 10, "max_epochs": 60, "n_networks": 1, "folds": 3, "panel_sizes": (1, 3)}
UNSAFE_NAMES = [
    "<script>document.title='ran'</script>",
    "$x^{$",
    "=SUM(1)",
    "a|b",
    "very_long_" * 30,
    "遺伝子 ген",
    "_[link](page) *b*",
    "line\nbreak\x07",
]
UNSAFE_LABELS = ["<img src=x>", "=1+1 $\\bad$", "_腫瘍|" + "long" * 20]


def fit_and_build_report(X, y, feature_names=None, design=None, id_prefix="@s", **overrides):
    """Fit, cross-validate and report on ``X`` and ``y``.

    ``design`` holds additional ``Cohort`` fields, and ``overrides`` additional ``Settings`` fields.
    """
    feature_names = [
        *(feature_names or []),
        *(f"g{column}" for column in range(len(feature_names or []), X.shape[1])),
    ]
    ids = [f"{id_prefix}{row}" for row in range(len(X))]
    design = {"task": "regression" if y.dtype.kind == "f" else "classification", **(design or {})}
    design = {
        field: pd.Series(value, ids, name=field) if isinstance(value, np.ndarray) else value
        for field, value in design.items()
    }
    cohort = Cohort(pd.DataFrame(X, ids, feature_names), pd.Series(y, ids), target="<b>outcome</b>", **design)
    settings = Settings(**{**FAST_SETTINGS, "baselines": ("lasso",), **overrides})
    training = prepare_training_set(cohort, settings)
    fit = fit_enns(training.X, training.outcome, settings, forced=training.forced)
    trained = TrainedModel.from_fit(cohort, training, fit)
    model_arguments = {
        "fit": trained.fit_result,
        "associations": trained.associations,
        "preprocessor": trained.preprocessor,
    }
    evaluation = CrossValidation(cohort, settings).compute_result()
    identity = {"version": 3, "created": "2027-01-09T12:00:00+00:00"}
    report = build_report("study", cohort, settings, **model_arguments, **identity, evaluation=evaluation)
    contents = json.loads(report.sample_files["report.json"], parse_constant=pytest.fail)
    return SimpleNamespace(
        report=report,
        contents=contents,
        cohort=cohort,
        settings=settings,
        view=create_outcome_view(evaluation, cohort.target),
        page=report.files["report.html"].decode(),
        read_table=lambda name: pd.read_csv(io.BytesIO((report.files | report.sample_files)[name])),
        estimator=trained.estimator,
        selection=fit.selection,
        **model_arguments,
    )


@pytest.fixture(scope="session")
def make_report():
    return fit_and_build_report


@pytest.fixture(scope="session")
def unsafe_text():
    return SimpleNamespace(names=UNSAFE_NAMES, labels=UNSAFE_LABELS)


@pytest.fixture(scope="session")
def binary():
    """Intensities. In cases, which sort first, g0 and its near-duplicate g2 are 4x and g1 is 0.25x."""
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(80, 40)), np.array(["case", "control"] * 40)
    X[:, :2] += np.outer(y == "case", [2, -2])
    X[:, 2] = X[:, 0] + 0.02 * rng.normal(size=80)
    X[:, 10], X[:60, 11], X[:3, 12] = 1, np.nan, np.nan
    baselines = ("lasso", "ridge", "forest", "dnp")
    design = {"positive_class": "case"}
    return fit_and_build_report(
        2 ** (X + 10), y, None, design, transform="log", n_features=4, repeats=2, baselines=baselines
    )


@pytest.fixture(scope="session")
def regression():
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, size=(240, 30))
    y = 4 * X[:, 0] * X[:, 1] + X[:, 2] + 0.3 * rng.normal(size=240)
    return fit_and_build_report(
        X, y, n_features=3, max_epochs=150, permutations=1, files=("/home/someone/study.csv",)
    )


@pytest.fixture(scope="session")
def multiclass():
    codes = np.arange(90) % 3
    X = np.random.default_rng(0).normal(size=(90, 20))
    X[:, :8] += 1.5 * (codes[:, None] == np.arange(8) % 3)
    return fit_and_build_report(X, np.array(UNSAFE_LABELS)[codes], UNSAFE_NAMES, n_features=8)


@pytest.fixture(scope="session")
def survival():
    """The log hazard is g0 + g1 / 2, and g1 is forced."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(150, 12))
    times, censoring_times = rng.exponential(np.exp(-X[:, 0] - X[:, 1] / 2)), rng.uniform(0, 5, 150)
    design = {"task": "survival", "events": times <= censoring_times, "forced": ("g1",)}
    return fit_and_build_report(
        X, np.minimum(times, censoring_times), None, design, n_features=3, panel_sizes=()
    )


@pytest.fixture(scope="session")
def counts():
    """Poisson counts from three sites."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(120, 8))
    y = rng.poisson(np.exp(1 + 0.8 * X[:, 0])).astype(float)
    design = {"task": "count", "sites": np.array(["north", "south", "west"] * 40)}
    return fit_and_build_report(X, y, None, design, n_features=2, panel_sizes=(), baselines=())


@pytest.fixture(scope="session")
def all_features_report():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 1)) + rng.normal(size=(60, 120))
    return fit_and_build_report(X, X.mean(axis=1) + 0.5 * rng.normal(size=60), n_features="all", baselines=())


@pytest.fixture(scope="session")
def paper_method_report():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 10))
    y = 2 * X[:, 0] + 0.5 * rng.normal(size=60)
    return fit_and_build_report(X, y, method="paper", n_features=1, folds=2, panel_sizes=(), baselines=())


@pytest.fixture(scope="session")
def empty_panel_report():
    """Every sample has a duplicate with the opposite label."""
    X = np.random.default_rng(0).normal(size=(20, 10)).repeat(2, axis=0)
    return fit_and_build_report(X, np.array(["a", "b"] * 20), folds=2, panel_sizes=(), baselines=())


@pytest.fixture(scope="session")
def noise():
    X = np.random.default_rng(0).normal(size=(100, 3000))
    defaults = {name: Settings.model_fields[name].default for name in FAST_SETTINGS}
    return fit_and_build_report(X, np.array(["a", "b"] * 50), **{**defaults, "panel_sizes": (10,)})
