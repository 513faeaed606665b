"""Cross-fitted networks, on whose residuals the screening tests candidates."""

import numpy as np
import torch
from torch import Tensor

from ...nn.module import NetworkEnsemble
from ...nn.optimizers import Adam
from ...nn.penalties import Penalty
from ...nn.shape import Shape
from ...nn.training import Trainer
from ...outcomes.glm import add_intercept, fit_glm
from ...stats.linear_algebra import Vectors, compute_precision_matrix
from ..hyperparameters import HYPERPARAMETERS
from ..problem import SelectionProblem

NETWORK_STREAM = 1000


class CrossFittedNetworks:
    """One network for each fold of the rows, with the active features and site contrasts as inputs."""

    def __init__(self, problem: SelectionProblem) -> None:
        self._problem = problem
        self._datafit = problem.datafit
        self._rng = problem.spawn_rng(NETWORK_STREAM)
        fold_masks = self._datafit.outcome.units.make_fold_masks(self._rng, HYPERPARAMETERS.network_folds)
        self._fold_masks = self._datafit.to_tensor(fold_masks)
        # Each network's held-out rows, padded with other rows, and each row's index in the flattened array.
        max_fold_size = fold_masks.sum(1).max()
        held_out_rows = np.argsort(~fold_masks, axis=1, kind="stable")[:, :max_fold_size]
        flat_indices = max_fold_size * fold_masks.argmax(0) + (fold_masks * (fold_masks.cumsum(1) - 1)).sum(0)
        self._held_out_rows = torch.as_tensor(held_out_rows, device=self._datafit.device)
        self._flat_indices = torch.as_tensor(flat_indices, device=self._datafit.device)
        self._uniform_weights = torch.ones_like(self._fold_masks[0])
        self._loss = self._datafit.loss.to_robust()
        self._dispersion = 1.0
        self._network: NetworkEnsemble | None = None
        self._features: list[int] = []

    def fit(self, features: list[int]) -> None:
        """Train on ``features``, warm-starting from the previous fit."""
        # Site contrasts get negative ids, which cannot collide with feature indices.
        inputs = [*features, *range(-len(self._problem.site_contrasts), 0)]
        if inputs == self._features:
            return
        self._network = self._initialize_network(inputs) if inputs else None
        self._features = inputs
        if self._network is not None:
            self._values = np.concatenate(
                [self._problem.get_model_inputs(features), self._problem.site_contrasts]
            )
            self._inputs = self._datafit.to_tensor(self._values)
            self._train_network(self._network)
            self._dispersion = self._loss.estimate_dispersion(
                self._compute_residual(self._predict_held_out(self._inputs))
            )

    def compute_held_out_residual(self) -> Vectors:
        """Return each row's residual under the network that held it out."""
        if self._network is None:
            return self.compute_pooled_residual()
        return self._compute_residual(self._predict_held_out(self._inputs)).cpu().numpy()

    def compute_residuals_excluding(self, features: list[int]) -> list[Vectors]:
        """Return the held-out residual with each of ``features`` in turn projected onto the other inputs."""
        if not features:
            return []
        precision = compute_precision_matrix(self._values)
        # Each input's residual after a regression on the others.
        unique_parts = self._datafit.to_tensor(precision / precision.diagonal()[:, None] @ self._values)
        residuals = []
        for index in map(self._features.index, features):
            inputs = self._inputs.clone()
            inputs[index] -= unique_parts[index]
            residuals.append(self._compute_residual(self._predict_held_out(inputs)))
        return list(torch.stack(residuals).cpu().numpy())

    def compute_pooled_residual(self) -> Vectors:
        """Return the residual of the networks' mean output.

        It is less noisy than the held-out residual, and equally valid for testing features that are not
        inputs.
        """
        if self._network is None:
            output = self._datafit.compute_null_output(self._uniform_weights[None])[0].expand(
                -1, self._datafit.n_rows
            )
        else:
            output = self._network.predict(self._inputs).mean(0)
        return self._compute_residual(output).cpu().numpy()

    def compute_gain_z(self) -> float:
        """Return the networks' held-out gain over a linear fit, in standard errors."""
        if self._network is None:
            return 0.0
        outputs = self._predict_linear_and_network()
        losses = self._datafit.compute_row_losses(outputs, self._uniform_weights, self._loss)
        gain = losses[0] - losses[1]
        return float(gain.mean() / gain.std().clamp_min(1e-12)) * self._datafit.outcome.units.n_units**0.5

    def compute_nonlinear_component(self) -> Vectors:
        """Return the held-out mean predicted by a linear fit minus that predicted by the networks.

        Both use the outcome's link function, so the difference excludes the curvature of the link.
        """
        if self._network is None:
            return np.zeros_like(self._problem.null_residual)
        outputs = self._predict_linear_and_network()
        linear_gradient, network_gradient = (
            self._datafit.compute_gradient(output, self._uniform_weights) for output in outputs
        )
        return (linear_gradient - network_gradient).cpu().numpy()

    def _predict_linear_and_network(self) -> Tensor:
        """Return held-out outputs of the linear fit and the networks, shape (2, n_outputs, n_rows)."""
        coefficients = fit_glm(
            self._inputs, self._datafit, 1 - self._fold_masks, HYPERPARAMETERS.linear_ridge
        )
        linear_output = (coefficients @ add_intercept(self._inputs) * self._fold_masks[:, None]).sum(0)
        return torch.stack([linear_output, self._predict_held_out(self._inputs)])

    def _compute_residual(self, output: Tensor) -> Tensor:
        return self._datafit.compute_gradient(output, self._uniform_weights, self._loss)

    def _predict_held_out(self, inputs: Tensor) -> Tensor:
        assert self._network is not None
        outputs = self._network.predict(inputs.T[self._held_out_rows].mT)
        return outputs.transpose(0, 1).flatten(1)[:, self._flat_indices]

    def _initialize_network(self, inputs: list[int]) -> NetworkEnsemble:
        hidden_sizes = self._problem.settings.resolved_selection_hidden_sizes
        shape = Shape(len(inputs), hidden_sizes, self._datafit.n_outputs, skip=True)
        initial = NetworkEnsemble.create_xavier(
            shape, [self._rng] * len(self._fold_masks), self._fold_masks.device
        )
        if self._network is None:
            initial.layers.biases[-1].copy_(self._datafit.compute_null_output(1 - self._fold_masks))
            return initial
        source_indices = [
            self._features.index(feature) if feature in self._features else None for feature in inputs
        ]
        network = self._network.reindex_inputs(source_indices)
        network.values.add_(initial.values, alpha=HYPERPARAMETERS.reinitialization_scale)
        return network

    def _train_network(self, network: NetworkEnsemble) -> None:
        ridge = torch.zeros_like(network.values)
        weight_ridges, _, skip_ridge = network.split_layers(ridge)
        for weight_ridge in weight_ridges:
            weight_ridge.fill_(HYPERPARAMETERS.weight_ridge)
        assert skip_ridge is not None
        skip_ridge.fill_(HYPERPARAMETERS.linear_ridge)
        penalty = Penalty(ridge=ridge * (self._dispersion / self._datafit.n_rows))
        optimizer = Adam(network.values, HYPERPARAMETERS.network_learning_rate)
        trainer = Trainer(
            network, self._inputs, self._datafit, 1 - self._fold_masks, optimizer, penalty, self._loss
        )
        for step in range(HYPERPARAMETERS.network_steps):
            decay = min(1, 2 * (1 - step / HYPERPARAMETERS.network_steps))
            optimizer.learning_rate = decay * HYPERPARAMETERS.network_learning_rate
            trainer.run_steps(1)
