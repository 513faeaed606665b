"""Reference DNP, as in the paper: one network on all features, a resampled X, autograd and torch.optim.

It consumes the same random numbers as the batched search, so both must select the same features.
"""

import math

import numpy as np
import torch
from torch.nn import functional

from enns_pipeline.nn.module import NetworkEnsemble
from enns_pipeline.nn.pursuit import INITIAL_HIDDEN_BIAS
from enns_pipeline.nn.shape import Shape
from enns_pipeline.selection import dnp


def forward(layers, X, dropout=None):
    for depth, (weight, bias) in enumerate(layers[:-1]):
        X = torch.relu(X @ weight.T + bias)
        if dropout is not None:
            X = X * dropout[depth]
    return X @ layers[-1][0].T + layers[-1][1]


def compute_summed_loss(output, target, is_classification):
    if not is_classification:
        return 0.5 * functional.mse_loss(output, target, reduction="sum")
    if output.shape[1] == 1:
        return functional.binary_cross_entropy_with_logits(output, target, reduction="sum")
    return functional.cross_entropy(output, target, reduction="sum")


def initialize_layers(n_features, hidden_sizes, target, is_classification, rng):
    initial = NetworkEnsemble.create_xavier(
        Shape(1, hidden_sizes, target.shape[1]), [rng], torch.device("cpu")
    )
    weights = [
        torch.zeros(hidden_sizes[0], n_features),
        *(weight[0].clone() for weight in initial.layers.weights[1:]),
    ]
    biases = [
        *(torch.full((width,), INITIAL_HIDDEN_BIAS) for width in hidden_sizes),
        torch.zeros(target.shape[1]),
    ]
    layers = list(zip(weights, biases, strict=True))
    mean = target.mean(0)
    null_output = mean if not is_classification else mean.logit() if len(mean) == 1 else mean.log()
    biases[-1] += null_output - forward(layers, torch.zeros(1, n_features))[0]
    return [(weight.requires_grad_(), bias.requires_grad_()) for weight, bias in layers]


def run_reference_dnp(X, target, counts, rng, selection_count, settings, is_classification):
    """Return the indices that DNP selects on the subsample with row ``counts``.

    ``X`` is standardized, with shape (n_rows, n_features). ``target`` has shape (n_rows, n_outputs).
    """
    hidden_sizes = settings.resolved_selection_hidden_sizes
    rows = torch.arange(len(X)).repeat_interleave(torch.as_tensor(counts))
    n_batches = math.ceil(len(rows) / dnp.HYPERPARAMETERS.dnp_batch_rows)
    batches = [rows[rows % n_batches == start] for start in range(n_batches)]
    batches = [(X[batch], target[batch]) for batch in batches]
    X, target = X[rows], target[rows]
    layers = initialize_layers(X.shape[1], hidden_sizes, target, is_classification, rng)
    input_weights = layers[0][0]
    selected_mask = torch.zeros(X.shape[1], dtype=torch.bool)
    selected_indices = []
    for _ in range(selection_count):
        optimizer = torch.optim.Adam(
            [parameter for layer in layers for parameter in layer], lr=dnp.HYPERPARAMETERS.dnp_learning_rate
        )
        for step in range(dnp.HYPERPARAMETERS.dnp_stage_epochs * n_batches if selected_indices else 0):
            inputs, batch_target = batches[step % n_batches]
            optimizer.zero_grad()
            loss = compute_summed_loss(forward(layers, inputs), batch_target, is_classification)
            (loss * n_batches / len(rows)).backward()
            input_weights.grad *= selected_mask
            optimizer.step()
        optimizer.zero_grad()
        for _ in range(settings.n_dropouts):
            dropout_factors = (rng.random(sum(hidden_sizes)) >= settings.resolved_dropout_rate) / (
                1 - settings.resolved_dropout_rate
            )
            dropout = torch.tensor(dropout_factors, dtype=torch.float32).split(hidden_sizes)
            compute_summed_loss(forward(layers, X, dropout), target, is_classification).backward()
        norms = torch.linalg.vector_norm(input_weights.grad, settings.norm_order, dim=0)
        selected_indices.append(int(norms.masked_fill(selected_mask, -1).argmax()))
        selected_mask[selected_indices[-1]] = True
        limit = np.sqrt(6 / (hidden_sizes[0] + len(selected_indices)))
        with torch.no_grad():
            input_weights[:, selected_indices[-1]] = torch.tensor(rng.uniform(-1, 1, hidden_sizes[0]) * limit)
    return selected_indices
