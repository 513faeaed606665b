"""The losses, optimizers and proximal steps, against autograd, torch.optim and scikit-learn."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.linear_model import Lasso, LogisticRegression, Ridge

from enns_pipeline.nn.module import NetworkEnsemble
from enns_pipeline.nn.optimizers import Adagrad, Adam
from enns_pipeline.nn.penalties import Penalty
from enns_pipeline.nn.shape import Shape
from enns_pipeline.nn.training import Trainer, ValidationSet, train_with_early_stopping
from enns_pipeline.outcomes import parse_outcome
from enns_pipeline.outcomes.datafit import Datafit
from enns_pipeline.outcomes.glm import fit_glm

RNG = np.random.default_rng(0)
X = RNG.normal(size=(80, 5))
SIGNAL = X @ [1, -1, 0.5, 0, 0] + RNG.normal(size=80)


def make_datafit(n_classes):
    return Datafit(parse_outcome(SIGNAL.argsort().argsort() * n_classes // 80 if n_classes else SIGNAL))


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize(
    "datafit",
    [
        *map(make_datafit, (0, 2, 4)),
        Datafit(parse_outcome(np.exp(SIGNAL).round(), "count")),
        Datafit(parse_outcome(pd.DataFrame({"event": X[:, 4] > -0.5, "time": np.exp(-SIGNAL).round(1)}))),
    ],
)
def test_loss_derivative_matches_autograd(datafit, robust):
    target = datafit.profile_target(torch.zeros(1, 1, 80), datafit.sample_weight[None]).double()
    loss = datafit.loss.to_robust() if robust else datafit.loss
    output = torch.tensor(
        np.random.default_rng(1).normal(size=(3, datafit.n_outputs, 80)), requires_grad=True
    )
    loss.compute_value(output, target).sum().backward()
    torch.testing.assert_close(loss.compute_derivative(output.detach(), target), output.grad)


@pytest.mark.parametrize(
    ("functional_class", "torch_class", "options"),
    [(Adam, torch.optim.Adam, {"betas": (0.9, 0.99)}), (Adagrad, torch.optim.Adagrad, {})],
)
def test_optimizer_state_matches_torch_class(functional_class, torch_class, options):
    values, expected = torch.zeros(7), torch.zeros(7)
    optimizer, reference = functional_class(values, 0.1), torch_class([expected], lr=0.1, **options)
    for gradient in torch.tensor(np.random.default_rng(2).normal(size=(20, 7)), dtype=torch.float32):
        expected.grad = gradient
        reference.step()
        optimizer.step(gradient)
    torch.testing.assert_close(values, expected)


@pytest.mark.parametrize("n_classes", [0, 2, 3])
def test_ridge_matches_scikit_learn(n_classes):
    datafit, weights = make_datafit(n_classes), np.random.default_rng(3).integers(0, 3, 80)
    fit = fit_glm(datafit.to_tensor(X.T), datafit, datafit.to_tensor(weights[None]), 4.0)[0]
    y = datafit.target[0] if n_classes < 3 else datafit.target.argmax(0)
    reference = (LogisticRegression(alpha=4, tol=1e-8) if n_classes else Ridge(4)).fit(X, y.numpy(), weights)
    np.testing.assert_allclose(fit[:, 1:], np.atleast_2d(reference.coef_), atol=5e-3)


def test_soft_thresholding_without_hidden_layers_solves_the_lasso():
    datafit = make_datafit(0)
    network = NetworkEnsemble.create_xavier(Shape(5, (), 1), [np.random.default_rng(4)], "cpu")
    l1 = torch.zeros_like(network.values)
    network.split_layers(l1).weights[0].fill_(0.15)
    inputs, weights = datafit.to_tensor(X.T), datafit.sample_weight[None]
    trainer = Trainer(network, inputs, datafit, weights, Adam(network.values, 0.01), Penalty(proximal_l1=l1))
    with torch.no_grad():
        trainer.run_steps(600)
    expected = Lasso(0.15).fit(X, datafit.target[0].numpy()).coef_
    coefficients = network.layers.weights[0][0, 0].numpy()
    np.testing.assert_allclose(coefficients, expected, atol=2e-3)
    assert (coefficients == 0).tolist() == (expected == 0).tolist()
    assert (expected == 0).any()


def test_averaged_training_keeps_exact_zeros_and_stops_with_the_best_group():
    datafit = make_datafit(0)
    fold_masks = datafit.to_tensor(datafit.outcome.units.make_fold_masks(np.random.default_rng(0), 5))
    validation = ValidationSet(datafit.to_tensor(X.T), datafit, fold_masks.repeat(2, 1))
    network = NetworkEnsemble.create_xavier(Shape(5, (8,), 1), np.random.default_rng(0).spawn(10), "cpu")
    # The first group can learn nothing, which must not end the training of the second.
    l1 = torch.zeros_like(network.values)
    network.split_layers(l1).weights[0][:5] = torch.inf
    optimizer, penalty = Adam(network.values, 0.01), Penalty(proximal_l1=l1)
    trainer = Trainer(network, validation.inputs, datafit, validation.training_weights, optimizer, penalty)
    epochs = train_with_early_stopping(trainer, validation, 1000, 12, group_size=5, average_weights=True)
    disabled_loss, trained_loss = validation.compute_mean_losses(network).view(2, 5).mean(1)
    assert 40 < epochs < 500
    assert trained_loss < 0.6 * disabled_loss
    assert not network.layers.weights[0][:5].any()


def test_each_member_trains_only_on_its_own_rows():
    datafit = make_datafit(0)
    weights = np.random.default_rng(5).integers(0, 3, (3, 80)) * (np.arange(80) < [[80], [60], [40]])
    network = NetworkEnsemble.create_xavier(Shape(5, (), 1), np.random.default_rng(4).spawn(3), "cpu")
    inputs, optimizer = datafit.to_tensor(X.T), Adam(network.values, 0.02)
    Trainer(network, inputs, datafit, datafit.to_tensor(weights), optimizer).run_steps(200)
    expected = [Ridge(1e-6).fit(X, datafit.target[0].numpy(), row_weights).coef_ for row_weights in weights]
    np.testing.assert_allclose(network.layers.weights[0][:, 0], expected, atol=0.01)
