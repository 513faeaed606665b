"""Backward elimination by the vote of gated networks, which orders the panel if effects are nonlinear.

The projection only sees what a feature adds to a linear model. Here one network trains on each subsample, and
the features to which they give the least weight on average are dropped in stages.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..nn.gates import GatedEnsemble
from ..nn.module import NetworkEnsemble
from ..nn.noise import generate_input_noise
from ..nn.optimizers import Adam
from ..nn.penalties import Penalty
from ..nn.shape import Shape
from ..nn.training import Trainer
from .hyperparameters import HYPERPARAMETERS
from .problem import SelectionProblem

VOTE_STREAM = 1006
INITIAL_OUTPUT_SCALE = 0.3


def rank_by_network_vote(problem: SelectionProblem, tiers: Sequence[Sequence[int]]) -> list[int]:
    """Return the features of ``tiers`` in reverse order of elimination.

    A feature is eliminated only after all features of later tiers. The covariates are inputs throughout.
    """
    datafit = problem.datafit
    features = np.array([feature for tier in tiers for feature in tier], dtype=np.int64)
    if all(len(tier) <= 1 for tier in tiers):
        return features.tolist()
    tier_indices = np.repeat(np.arange(len(tiers)), [len(tier) for tier in tiers])
    covariates = np.concatenate([problem.get_model_inputs(problem.forced), problem.site_contrasts])
    inputs = datafit.to_tensor(np.concatenate([problem.features.take_array(features), covariates]))
    rng = problem.spawn_rng(VOTE_STREAM)
    held_out_masks = problem.outcome.units.make_fold_masks(rng, HYPERPARAMETERS.network_folds)
    row_weights = datafit.to_tensor(~held_out_masks) * datafit.sample_weight
    shape = Shape(
        len(inputs), problem.settings.resolved_selection_hidden_sizes, datafit.n_outputs, True, "silu"
    )
    initial = NetworkEnsemble.create_xavier(shape, rng.spawn(len(row_weights)), inputs.device)
    initial.layers.weights[-1].mul_(INITIAL_OUTPUT_SCALE)
    initial.layers.biases[-1].copy_(datafit.compute_null_output(row_weights))
    network = GatedEnsemble.from_network(initial)
    optimizer = Adam(network.values, HYPERPARAMETERS.network_learning_rate)

    eliminated: list[int] = []
    step_count = 2 * HYPERPARAMETERS.vote_stage_steps
    while len(features):
        _train_stage(problem, network, optimizer, inputs, row_weights, rng, step_count)
        order = np.lexsort((-_compute_input_norms(network)[: len(features)], tier_indices))
        n_retained = int(HYPERPARAMETERS.vote_retained_fraction * len(features))
        if n_retained < HYPERPARAMETERS.vote_min_features:
            n_retained = 0
        eliminated = [*features[order[n_retained:]].tolist(), *eliminated]
        input_indices = [*order[:n_retained].tolist(), *range(len(features), len(inputs))]
        features, tier_indices = features[order[:n_retained]], tier_indices[order[:n_retained]]
        if n_retained:
            network, columns = network.select_inputs(input_indices)
            optimizer.select_columns(network.values, columns)
            inputs = inputs[input_indices]
        step_count = HYPERPARAMETERS.vote_stage_steps
    return eliminated


def _train_stage(
    problem: SelectionProblem,
    network: GatedEnsemble,
    optimizer: Adam,
    inputs: Tensor,
    row_weights: Tensor,
    rng: np.random.Generator,
    step_count: int,
) -> None:
    n_rows = problem.datafit.n_rows
    ridge = torch.full_like(network.values, HYPERPARAMETERS.vote_ridge / n_rows)
    for unpenalized in (*network.split_layers(ridge).biases, network.get_gates(ridge)):
        unpenalized.zero_()
    l1 = torch.zeros_like(ridge)
    network.get_gates(l1).fill_(HYPERPARAMETERS.vote_gate_penalty / n_rows)
    Trainer(
        network,
        inputs,
        problem.datafit,
        row_weights,
        optimizer,
        Penalty(ridge=ridge, subgradient_l1=l1),
        input_noise=generate_input_noise(inputs, HYPERPARAMETERS.vote_noise_std, rng),
    ).run_steps(step_count)


def _compute_input_norms(network: GatedEnsemble) -> np.ndarray:
    """Return the norm of each input's gated weights, averaged over the members."""
    weights, _, skip = network.fold_gates().layers
    assert skip is not None
    return torch.linalg.vector_norm(torch.cat([weights[0], skip], dim=1), dim=1).mean(0).cpu().numpy()
