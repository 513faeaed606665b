"""The published ENNS algorithm: rounds of bagged deep neural pursuit (DNP), each followed by a vote."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..nn.module import NetworkEnsemble
from ..nn.optimizers import Adam
from ..nn.pursuit import activate_hidden_units, compute_first_layer_delta
from ..nn.shape import Shape
from ..nn.training import Trainer
from ..utils.typing import Record, RecordStore
from .hyperparameters import HYPERPARAMETERS
from .problem import SelectionProblem
from .result import SelectionResult, Signal
from .screening.pairs import count_pairs
from .search import BaseSearch, VotingRound
from .vote import SelectionCounts, find_proxies, get_feature_with_proxies, rank_features


class PaperSearch(BaseSearch):
    """ENNS as in Yang and Maiti (2021): each round accepts the features that reach ``vote_threshold``.

    Accepted features are removed from the table, so every round starts from the forced features alone.
    """

    def __init__(
        self, problem: SelectionProblem, records: RecordStore | None = None, threads: int | None = None
    ) -> None:
        super().__init__(problem, records, threads)
        # A GPU trains 100 of these small networks in the time of one.
        self.batch_size = 10 if self._device == "cpu" else 100
        self._rounds: list[VotingRound | None] = [VotingRound(0, (), problem.n_features_to_select)]
        self._empty_round_count = 0

    def _plan_round(self, index: int) -> VotingRound | None:
        while len(self._rounds) <= index and (last_round := self._rounds[-1]) is not None:
            admitted = self._select_by_votes(last_round)
            n_remaining = last_round.n_selections - len(admitted)
            next_round = VotingRound(last_round.index + 1, (*last_round.accepted, *admitted), n_remaining)
            self._empty_round_count += not admitted
            is_finished = not n_remaining or self._empty_round_count == HYPERPARAMETERS.max_empty_rounds
            self._rounds.append(None if is_finished else next_round)
        return self._rounds[min(index, len(self._rounds) - 1)]

    def _draw_row_counts(self, rng: np.random.Generator) -> NDArray[np.int64]:
        sample_fraction = self.problem.settings.resolved_bootstrap_size
        if sample_fraction >= 1:
            return super()._draw_row_counts(rng)
        return self.problem.outcome.units.draw_subsample_counts(rng, sample_fraction)

    def _run_bootstraps(
        self, voting_round: VotingRound, row_counts: NDArray, generators: list[np.random.Generator]
    ) -> list[Record]:
        selections = run_dnp(
            self.problem,
            self.problem.datafit.to_tensor(row_counts),
            generators,
            voting_round.accepted,
            voting_round.n_selections,
            self.problem.settings.resolved_bootstrap_size,
        )
        return [{"picks": selected_indices} for selected_indices in selections]

    def _select_by_votes(self, voting_round: VotingRound) -> list[int]:
        """Return at most ``n_selections`` features with at least [B p_s] votes, by decreasing vote count."""
        selection_counts = self._count_selections(voting_round.index)
        min_votes = max(1, int(self.n_bootstraps * self.problem.settings.vote_threshold + 1e-9))
        eligible = np.flatnonzero(selection_counts.counts >= min_votes)
        order = np.lexsort(
            (
                -self._marginal_scores[eligible],
                -selection_counts.entry_order_score[eligible],
                -selection_counts.counts[eligible],
            )
        )
        return eligible[order][: voting_round.n_selections].tolist()

    def _build_result(self) -> SelectionResult:
        n_features = self.problem.features.n_features
        vote_fraction = np.zeros(n_features)
        entry_round = np.zeros(n_features, dtype=np.int64)
        confirmed: list[int] = []
        round_counts: list[SelectionCounts] = []
        while (voting_round := self._plan_round(len(round_counts))) is not None:
            round_counts.append(self._count_selections(voting_round.index))
            vote_fraction = np.maximum(vote_fraction, round_counts[-1].vote_fraction)
            admitted = self._select_by_votes(voting_round)
            entry_round[admitted] = voting_round.index + 1
            confirmed += admitted
        ranking = rank_features(
            confirmed,
            self.problem,
            vote_fraction,
            np.sum([counts.entry_order_score for counts in round_counts], 0),
            self._marginal_scores,
        )
        top_features = ranking[len(self.problem.forced) :][: self.problem.n_features_to_select]
        proxies = find_proxies(self.problem, top_features, vote_fraction)
        proxy_vote_fraction = vote_fraction.copy()
        for feature in top_features:
            proxy_vote_fraction[feature] = max(
                counts.compute_union_fraction(get_feature_with_proxies(feature, proxies))
                for counts in round_counts
            )
        return SelectionResult(
            ranking=ranking,
            forced=self.problem.forced,
            confirmed=confirmed,
            markers=[],
            vote_fraction=vote_fraction,
            proxy_vote_fraction=proxy_vote_fraction,
            entry_round=entry_round,
            q_value=np.full(n_features, np.nan),
            proxies=proxies,
            pairs=[],
            pairs_searched=0,
            pairs_total=count_pairs(int(self.problem.get_candidate_mask().sum())),
            vote_threshold=self.problem.settings.vote_threshold,
            nonlinear=False,
            device=self._device,
            signals=[Signal([feature]) for feature in confirmed],
            n_unpenalized=len(self.problem.forced) + len(confirmed),
        )

    @cached_property
    def _marginal_scores(self) -> NDArray:
        """Squared marginal scores, which break ties in votes independently of the column order."""
        return np.square(
            self.problem.features.compute_products(self.problem.datafit.compute_null_gradient())
        ).sum(0)


def run_dnp(
    problem: SelectionProblem,
    row_counts: Tensor,
    generators: Sequence[np.random.Generator],
    excluded: Sequence[int],
    n_selections: int,
    sample_fraction: float = 1.0,
) -> list[list[int]]:
    """Run DNP on a batch of resamples, selecting ``n_selections`` features for each row of ``row_counts``.

    The forced features are inputs from the first stage on. The ``excluded`` features are never inputs.
    ``sample_fraction`` is the size of a resample relative to the table.
    """
    features = problem.features
    datafit = problem.datafit
    forced = problem.forced
    weights = row_counts * datafit.sample_weight
    network = _initialize_network(problem, len(forced), weights, generators)
    inputs = features.take(forced) if forced else row_counts.new_zeros(1, datafit.n_rows)
    inputs = inputs.expand(len(row_counts), -1, -1)
    excluded_mask = torch.tensor(~problem.get_candidate_mask(excluded), device=features.device).repeat(
        len(row_counts), 1
    )
    # A batch includes the rows of weight zero, so it is enlarged to hold dnp_batch_rows sampled rows.
    batch_rows = math.ceil(HYPERPARAMETERS.dnp_batch_rows / min(sample_fraction, 1))
    selected_indices = row_counts.new_empty(len(row_counts), n_selections, dtype=torch.int64)
    for stage in range(n_selections):
        n_inputs = len(forced) + stage
        if n_inputs:
            optimizer = Adam(
                network.values, HYPERPARAMETERS.dnp_learning_rate, HYPERPARAMETERS.dnp_adam_betas
            )
            trainer = Trainer(network, inputs, datafit, weights, optimizer, batch_rows=batch_rows)
            trainer.run_steps(HYPERPARAMETERS.dnp_stage_epochs * trainer.n_batches)
        delta = compute_first_layer_delta(network, inputs, datafit, weights, generators, problem.settings)
        if not n_inputs and datafit.n_outputs == 1:
            # With no inputs, the deltas of all units are proportional, so the largest suffices.
            delta = delta[range(len(delta)), delta.abs().sum(2).argmax(1), None]
        best_indices = (
            compute_gradient_norms(problem, delta).masked_fill_(excluded_mask, -1).argmax(1, keepdim=True)
        )
        excluded_mask.scatter_(1, best_indices, True)
        selected_indices[:, stage] = best_indices[:, 0]
        inputs = (
            torch.cat([inputs, features.take(best_indices)], dim=1)
            if n_inputs
            else features.take(best_indices)
        )
        network = _add_network_input(network, n_inputs, generators)
    return selected_indices.tolist()


def compute_gradient_norms(problem: SelectionProblem, delta: Tensor) -> Tensor:
    """Return the l_q norm of each feature's input-weight gradient, with shape (n_networks, n_features).

    A feature outside the network has zero weights, so its gradient is its product with ``delta``.
    """
    stacked = delta.flatten(0, 1)
    norm_order = problem.settings.norm_order

    def compute_block_norms(values: Tensor, _: slice) -> Tensor:
        gradient = (stacked @ values.T).unflatten(0, delta.shape[:2])
        if norm_order == 2:
            return gradient.square_().sum(1).sqrt_()
        # Divide by the maximum to avoid underflow at large norm_order.
        max_gradient = gradient.abs_().amax(1, keepdim=True).clamp_min_(1e-30)
        return (
            gradient.div_(max_gradient).pow_(norm_order).sum(1).pow_(1 / norm_order).mul_(max_gradient[:, 0])
        )

    return problem.features.map_blocks(compute_block_norms, len(stacked))


def _initialize_network(
    problem: SelectionProblem, n_inputs: int, weights: Tensor, generators: Sequence[np.random.Generator]
) -> NetworkEnsemble:
    """Create networks that predict the null model.

    Empty tensors can crash MPS, so ``n_inputs=0`` gives networks with one input, whose values are zero.
    """
    shape = Shape(
        max(n_inputs, 1), problem.settings.resolved_selection_hidden_sizes, problem.datafit.n_outputs
    )
    network = NetworkEnsemble.create_xavier(shape, generators, problem.features.device)
    activate_hidden_units(network)
    output_at_zero = network.predict(weights.new_zeros(network.shape.inputs, 1))
    network.layers.biases[-1].add_(problem.datafit.compute_null_output(weights) - output_at_zero)
    return network


def _add_network_input(
    network: NetworkEnsemble, n_inputs: int, generators: Sequence[np.random.Generator]
) -> NetworkEnsemble:
    """Append an input with Xavier-initialized weights, keeping the trained weights as a warm start."""
    extended = network.reindex_inputs([*range(n_inputs), None])
    fan_out, fan_in = extended.shape.layers[0]
    draws = np.stack([rng.uniform(-1, 1, fan_out) for rng in generators]) * (6 / (fan_out + fan_in)) ** 0.5
    extended.layers.weights[0][:, :, -1] = extended.values.new_tensor(draws)
    return extended
