"""The paper's baseline estimator: no penalty, and the initial weights of ``torch.nn.Linear``."""

from typing import Self

import numpy as np
import torch

from enns_pipeline.config import NetworkSettings
from enns_pipeline.nn.module import NetworkEnsemble
from enns_pipeline.nn.published import N_FOLDS, train_published_network
from enns_pipeline.nn.shape import Shape
from enns_pipeline.nn.training import ValidationSet
from enns_pipeline.outcomes import parse_outcome
from enns_pipeline.outcomes.datafit import Datafit
from enns_pipeline.stats.scaling import Scaler


class TorchNetwork:
    """The library's plain network with a different initialization. Class labels must be 0 and 1."""

    def __init__(self, seed: int) -> None:
        self._seed = seed

    def fit(self, X: np.ndarray, y: np.ndarray) -> Self:
        settings, rng = NetworkSettings(method="paper", network="plain"), np.random.default_rng(self._seed)
        outcome = self._outcome = parse_outcome(y)
        datafit = self._datafit = Datafit(outcome)
        self._scaler = Scaler.fit(X)
        shape = Shape(X.shape[1], settings.hidden_sizes, outcome.n_outputs)
        self._network = NetworkEnsemble(shape, datafit.to_tensor(rng.uniform(-1, 1, (1, shape.size))))
        weights, biases, _ = self._network.layers
        for weight, bias in zip(weights, biases, strict=True):
            weight /= weight.shape[2] ** 0.5
            bias /= weight.shape[2] ** 0.5
        mask = datafit.to_tensor(outcome.units.make_fold_masks(rng, N_FOLDS)[:1])
        train_published_network(
            self._network, ValidationSet(self._transform_inputs(X), datafit, mask), settings
        )
        return self

    def predict(self, X: np.ndarray) -> np.ndarray:
        output = self._network.predict(self._transform_inputs(X))
        predicted = self._outcome.compute_predictions(output.double().numpy(), self._outcome.scaling)
        return predicted.argmax(axis=1) if self._outcome.task == "classification" else predicted

    def _transform_inputs(self, X: np.ndarray) -> torch.Tensor:
        return self._datafit.to_tensor(self._scaler.transform(X))
