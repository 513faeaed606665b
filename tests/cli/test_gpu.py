"""Fits and runs on a CUDA GPU, for every outcome and both methods. ``make gpu`` runs them."""

import numpy as np
import pandas as pd
import pytest
import torch

from enns_pipeline import ENNSClassifier, ENNSRegressor, ENNSSurvival
from enns_pipeline.nn import training
from enns_pipeline.nn.module import NetworkEnsemble
from enns_pipeline.nn.optimizers import Adam
from enns_pipeline.nn.penalties import Penalty
from enns_pipeline.nn.shape import Shape
from enns_pipeline.outcomes import parse_outcome
from enns_pipeline.outcomes.datafit import Datafit

from ..workspace import build_flags

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA GPU")

DEVICE = "cuda"
METHODS = ["adaptive", "paper"]
rng = np.random.default_rng(0)
X = pd.DataFrame(rng.standard_normal((300, 200))).add_prefix("g")
SCORE = (X["g3"] - X["g7"]).to_numpy()
NOISY_SCORE = SCORE + 0.5 * rng.standard_normal(300)
# Estimator, its parameters, the label columns and the flags of `enns run`.
OUTCOMES = {
    "numbers": (ENNSRegressor, {}, {"y": NOISY_SCORE}, []),
    "two classes": (ENNSClassifier, {}, {"y": np.where(NOISY_SCORE > 0, "case", "control")}, []),
    "three classes": (
        ENNSClassifier,
        {},
        {"y": np.array(list("abc"))[np.digitize(NOISY_SCORE, [-1, 1])]},
        [],
    ),
    "counts": (
        ENNSRegressor,
        {"task": "count"},
        {"y": rng.poisson(np.exp(1 + SCORE / 2))},
        ["--task", "count"],
    ),
    "survival": (
        ENNSSurvival,
        {},
        {"event": rng.random(300) < 0.8, "time": rng.exponential(np.exp(-SCORE))},
        ["--event", "event"],
    ),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("outcome", OUTCOMES)
def test_fit_recovers_true_features_and_is_reproducible(outcome, method):
    estimator_class, parameters, labels, _ = OUTCOMES[outcome]
    y = labels.get("y", pd.DataFrame(labels))
    first, second = (
        estimator_class(2, method=method, device=DEVICE, random_state=0, **parameters).fit(X, y)
        for _ in range(2)
    )
    assert (first.device_, set(first.panel_)) == (DEVICE, {3, 7})
    predict = "predict_proba" if estimator_class is ENNSClassifier else "predict"
    np.testing.assert_array_equal(getattr(first, predict)(X), getattr(second, predict)(X))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("outcome", OUTCOMES)
def test_run_selects_true_features(workspace, outcome, method):
    _, _, labels, flags = OUTCOMES[outcome]
    source = workspace.write_csv(
        "table.csv", X.assign(**labels).rename(index="s{}".format).reset_index(names="sample")
    )
    settings = build_flags(method=method, device=DEVICE, baselines=None, panel_sizes=None)
    result = workspace.run(source, "--target", list(labels)[-1], *flags, *settings)
    assert set(result["selected"]) == {"g3", "g7"}


def test_captured_training_equals_eager_training(monkeypatch):
    datafit = Datafit(parse_outcome(NOISY_SCORE), torch.device(DEVICE))

    def train_networks():
        generators = np.random.default_rng(0).spawn(3)
        network = NetworkEnsemble.create_xavier(Shape(10, (8,), 1), generators, datafit.device)
        inputs, weights = datafit.to_tensor(X.iloc[:, :10].T), datafit.to_tensor(np.ones((3, len(X))))
        penalty = Penalty(proximal_l1=torch.full_like(network.values, 0.01))
        training.Trainer(network, inputs, datafit, weights, Adam(network.values, 0.01), penalty).run_steps(41)
        return network.values

    captured_values = train_networks()
    monkeypatch.setattr(training, "MIN_CAPTURED_EPOCHS", 100)
    torch.testing.assert_close(captured_values, train_networks())
