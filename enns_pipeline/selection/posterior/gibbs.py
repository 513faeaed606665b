"""Collapsed Gibbs sampler for the mixed model, with all chains in one batch.

A step clears one slot and refills it according to the Bayes factors of all candidates, so that correlated
features replace each other freely. A sweep draws h and then performs one step for each slot.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray

from ..hyperparameters import HYPERPARAMETERS
from .model import ChainStates, MixedModel, ResponseProducts
from .probit import LatentResponse

# Smaller values would be subnormal in single precision, which is slow.
MIN_LOG_ODDS = -60.0


@dataclass(frozen=True)
class PosteriorDraws:
    """States and summaries that the chains recorded after burn-in."""

    states: ChainStates
    """Ordered by sweep, then by chain."""
    n_chains: int
    sparse_coefficients: NDArray
    """E[b | h] times P(h), with shape (n_ratios, n_outputs, n_candidates)."""
    exit_probability: NDArray[np.float64]
    """Mean probability that a candidate leaves its slot in a step. It resolves odds beyond the draw count."""

    @cached_property
    def inclusion_mask(self) -> NDArray[np.bool_]:
        """Mask of the included candidates, with shape (n_sweeps, n_chains, n_candidates)."""
        slots = self.states.slots
        n_candidates = len(self.exit_probability)
        included = np.zeros((len(slots), n_candidates + 1), dtype=bool)
        np.put_along_axis(included, slots, True, axis=1)
        return included[:, :-1].reshape(-1, self.n_chains, n_candidates)

    @property
    def max_monte_carlo_error(self) -> float:
        """Maximum Monte Carlo error of the inclusion probabilities."""
        return float(compute_monte_carlo_error(self.inclusion_mask).max())


def compute_monte_carlo_error(events: NDArray[np.bool_]) -> NDArray[np.float64]:
    """Return the standard error of the frequency of ``events``, of shape (n_sweeps, n_chains, ...).

    It is estimated from the variance between independent chains, so it needs no autocorrelation model, and it
    is large if chains remain in different modes.
    """
    chain_means = events.mean(0)
    return chain_means.std(0, ddof=1) / len(chain_means) ** 0.5


def run_gibbs_sampler(
    model: MixedModel,
    log_odds: NDArray,
    initial_slots: Sequence[Sequence[int]],
    n_slots: int,
    rng: np.random.Generator,
) -> PosteriorDraws:
    """Run a chain from each of ``initial_slots`` until convergence, or up to the limit on rounds or steps.

    ``log_odds`` holds each candidate's prior log odds of being a given effect. The number of effects has a
    uniform prior up to ``n_slots``. Overdispersed initial states reveal a lack of convergence (Gelman and
    Rubin 1992).
    """
    chains = _GibbsChains(model, log_odds, initial_slots, n_slots, rng)
    response = model.broadcast_response(len(initial_slots))
    chains.burn_in(lambda _: response)
    n_affordable_rounds = HYPERPARAMETERS.max_sampling_steps // (HYPERPARAMETERS.sweeps_per_round * n_slots)
    for _ in range(np.clip(n_affordable_rounds, 1, HYPERPARAMETERS.max_sampling_rounds)):
        for _ in range(HYPERPARAMETERS.sweeps_per_round):
            chains.run_sweep(response, record=True)
        draws = chains.collect_draws()
        if draws.max_monte_carlo_error <= HYPERPARAMETERS.max_monte_carlo_error:
            break
    return draws


def run_probit_sampler(
    model: MixedModel,
    log_odds: NDArray,
    labels: NDArray[np.bool_],
    previous_draws: PosteriorDraws,
    rng: np.random.Generator,
) -> PosteriorDraws:
    """Continue the chains of ``previous_draws`` for as many sweeps again, under a binary probit model."""
    last_slots = previous_draws.states.slots[-previous_draws.n_chains :]
    chains = _GibbsChains(model, log_odds, last_slots.tolist(), last_slots.shape[1], rng)
    latent = LatentResponse(model, labels, previous_draws.n_chains, rng)
    chains.burn_in(latent.sample_response)
    for _ in previous_draws.inclusion_mask:
        chains.run_sweep(latent.sample_response(chains.states), record=True)
    return chains.collect_draws()


def sample_categorical(log_odds: NDArray, rng: np.random.Generator) -> tuple[NDArray[np.int64], NDArray]:
    """Draw one index from the softmax of each row of ``log_odds``. Also return the probabilities."""
    shifted = torch.as_tensor(log_odds - log_odds.max(1, keepdims=True), device="cpu")
    probability = shifted.clamp_min_(MIN_LOG_ODDS).softmax(1)
    cumulative = probability.cumsum(1).numpy()
    reached = cumulative >= rng.random((len(cumulative), 1), dtype=np.float32) * cumulative[:, -1:]
    return reached.argmax(1), probability.numpy()


class _GibbsChains:
    def __init__(
        self,
        model: MixedModel,
        log_odds: NDArray,
        initial_slots: Sequence[Sequence[int]],
        n_slots: int,
        rng: np.random.Generator,
    ) -> None:
        self._model = model
        self._rng = rng
        self._chain_indices = np.arange(len(initial_slots))
        size_log_prior = np.log([probability for _, probability in HYPERPARAMETERS.effect_size_prior])
        log_prior = np.concatenate([log_odds, [-np.inf]], dtype=np.float64) + size_log_prior[:, None]
        self._log_prior = log_prior.astype(np.float32)
        slots = np.full((len(initial_slots), n_slots), model.empty_index)
        for chain_slots, initial in zip(slots, initial_slots, strict=True):
            chain_slots[: len(initial)] = initial[:n_slots]
        self.states = ChainStates(slots, np.ones_like(slots), np.zeros_like(self._chain_indices))
        self._retained = np.arange(model.empty_index + 1)
        """Candidates that remain in ``_model``, then the empty slot. ``states`` indexes all candidates."""
        self._recorded_states: list[ChainStates] = []
        self._coefficient_sums = np.zeros((len(model.ratios), model.n_outputs, model.empty_index + 1))
        self._exit_probability_sums = np.zeros(model.empty_index + 1)
        self._entry_counts = np.zeros(model.empty_index + 1)

    def burn_in(self, get_response: Callable[[ChainStates], ResponseProducts]) -> None:
        """Run unrecorded sweeps, and then drop the candidates that had a negligible probability in them."""
        probabilities = np.mean(
            [
                self.run_sweep(get_response(self.states), record=False)
                for _ in range(HYPERPARAMETERS.sweeps_per_round // 2)
            ],
            axis=0,
        )
        retained_mask = probabilities >= HYPERPARAMETERS.min_burn_in_probability
        retained_mask[self.states.slots] = retained_mask[-1] = True
        self._retained = np.flatnonzero(retained_mask)
        self._model = self._model.take_candidates(self._retained)

    def collect_draws(self) -> PosteriorDraws:
        states = ChainStates.concatenate(self._recorded_states)
        coefficients = self._coefficient_sums[:, :, :-1] / len(states.slots)
        exit_probability = self._exit_probability_sums / np.maximum(self._entry_counts, 1)
        return PosteriorDraws(states, len(self._chain_indices), coefficients, exit_probability[:-1])

    def run_sweep(self, response: ResponseProducts, record: bool) -> NDArray:
        """Update ``states``. Return the retained candidates' inclusion probabilities in this sweep."""
        model, retained, chains = self._model, self._retained, self._chain_indices
        response = replace(response, candidate_products=response.candidate_products.take(retained, axis=-1))
        states = replace(self.states, slots=retained.searchsorted(self.states.slots))
        states.ratio_indices[:], _ = sample_categorical(
            model.compute_ratio_log_likelihoods(states, response), self._rng
        )
        regressions = _PartialRegressions(model, states, response)
        ridges = model.ridges[states.ratio_indices, :, None]
        # The factor λ^(n_outputs/2) of the Bayes factor is constant across steps, so add it to the prior.
        log_prior = self._log_prior[:, retained] + model.n_outputs / 2 * np.log(ridges)
        coefficients = np.zeros_like(regressions.cross_products)
        probability_sums = np.zeros_like(log_prior)
        exit_probabilities = np.zeros(states.slots.shape)
        for slot in range(states.slots.shape[1]):
            regressions.clear_slot(slot)
            states.slots[:, slot] = model.empty_index
            shrunk_squares = np.maximum(regressions.squares, 0)[:, None] + ridges
            choice, probability = sample_categorical(
                self._compute_log_odds(regressions, states.slots, shrunk_squares, log_prior), self._rng
            )
            size_index, candidate = np.divmod(choice, model.empty_index + 1)
            probability = probability.reshape(shrunk_squares.shape)
            if record:
                # Rao-Blackwellize: the average over all candidates is less noisy than the single draw.
                weights = (probability / shrunk_squares).sum(1)
                _add_product(coefficients, regressions.cross_products, weights[:, None])
                probability[chains, :, candidate] = 0
                exit_probabilities[:, slot] = probability.sum((1, 2))
            else:
                probability_sums += probability
            states.slots[:, slot] = candidate
            states.size_indices[:, slot] = size_index
            regressions.fill_slot(slot, candidate, shrunk_squares[chains, size_index, candidate])
        self.states = replace(states, slots=retained[states.slots])
        if record:
            self._recorded_states.append(self.states.take(chains))
            np.add.at(self._exit_probability_sums, self.states.slots, exit_probabilities)
            np.add.at(self._entry_counts, self.states.slots, 1)
            has_ratio = states.ratio_indices == np.arange(len(model.ratios))[:, None]
            self._coefficient_sums[:, :, retained] += np.tensordot(
                has_ratio.astype(np.float32), coefficients, 1
            )
        return probability_sums.sum(1).mean(0)

    def _compute_log_odds(
        self,
        regressions: _PartialRegressions,
        slots: NDArray[np.int64],
        shrunk_squares: NDArray,
        log_prior: NDArray,
    ) -> NDArray:
        """Return the log odds of each value of the cleared slot, shape (n_chains, n_sizes · n_candidates).

        With s a candidate's sum of squares and c its product with y, both conditional on the other slots, the
        Bayes factor is (1 + s/λ)^(-1/2) · (1 - c²/((s + λ)·RSS))^(-n/2).
        """
        model = self._model
        squared_products = np.einsum("coj,coj->cj", regressions.cross_products, regressions.cross_products)
        squared_products /= regressions.residual_squares[:, None]
        unexplained = 1 - squared_products[:, None] / shrunk_squares
        log_odds = np.log(np.maximum(unexplained, 1e-6, out=unexplained), out=unexplained)
        log_odds *= -regressions.likelihood_exponent
        log_odds -= model.n_outputs / 2 * np.log(shrunk_squares)
        log_odds += log_prior
        log_odds[self._chain_indices[:, None], :, slots] = -np.inf
        # These odds of an empty slot make the prior on the number of effects uniform.
        n_filled = (slots < model.empty_index).sum(1)
        log_odds[:, 0, -1] = np.log((slots.shape[1] - n_filled) / (n_filled + 1))
        return log_odds.reshape(len(slots), -1)


class _PartialRegressions:
    """Sums of squares and products under P for each chain, conditional on the chain's slots.

    Clearing or filling a slot is a rank-one update, as in stepwise regression (Goodnight 1979).
    """

    def __init__(self, model: MixedModel, states: ChainStates, response: ResponseProducts) -> None:
        self._model = model
        self.likelihood_exponent = model.likelihood_exponent * response.df / model.components.residual_df
        self._ratio_indices = states.ratio_indices
        chains = np.arange(len(states.ratio_indices))
        self._response_products = response.candidate_products[states.ratio_indices, chains]
        self._slot_products, self._inverse = model.compute_slot_terms(states)
        self._slot_products[:, :, model.response_slice] = self._response_products[
            chains[:, None], :, states.slots
        ]
        candidate_terms = self._slot_products[:, :, model.candidate_slice]
        response_terms = self._slot_products[:, :, model.response_slice]
        response_coefficients = self._inverse @ response_terms
        self._total_squares = response.total_squares[states.ratio_indices, chains]

        self.squares = np.einsum("hii->hi", model.products)[states.ratio_indices, model.candidate_slice]
        self.squares -= np.einsum("csj,csj->cj", self._inverse @ candidate_terms, candidate_terms)
        self.cross_products = self._response_products - response_coefficients.mT @ candidate_terms
        self._residual_squares = self._total_squares - (response_coefficients * response_terms).sum((1, 2))

    @property
    def residual_squares(self) -> NDArray:
        return np.maximum(self._residual_squares, 1e-6 * self._total_squares)

    def clear_slot(self, slot: int) -> None:
        row = self._inverse[:, slot]
        self._apply_rank_one_update(row / np.sqrt(row[:, slot, None]), -1)

    def fill_slot(self, slot: int, candidate: NDArray[np.int64], shrunk_squares: NDArray) -> None:
        chains = np.arange(len(candidate))
        self._slot_products[:, slot] = self._model.products[self._ratio_indices, candidate]
        self._slot_products[:, slot, self._model.response_slice] = self._response_products[
            chains, :, candidate
        ]
        candidate_products = self._slot_products[chains, :, candidate]
        contrast = -(self._inverse @ candidate_products[:, :, None])[:, :, 0]
        contrast[:, slot] = 1
        self._apply_rank_one_update(contrast / np.sqrt(shrunk_squares)[:, None], 1)

    def _apply_rank_one_update(self, contrast: NDArray, sign: int) -> None:
        """Add (``sign=1``) or remove (``sign=-1``) the unit vector that ``contrast`` forms from the slots."""
        projections = (contrast[:, None] @ self._slot_products)[:, 0]
        candidate_terms = projections[:, self._model.candidate_slice]
        response_terms = projections[:, self._model.response_slice]
        signed_terms = sign * candidate_terms
        _add_product(self._inverse, sign * contrast[:, :, None], contrast[:, None])
        self.squares -= signed_terms * candidate_terms
        _add_product(self.cross_products, -response_terms[:, :, None], signed_terms[:, None])
        self._residual_squares -= sign * np.square(response_terms).sum(1)


def _add_product(total: NDArray, first: NDArray, second: NDArray) -> None:
    """Add ``first * second`` to ``total`` in one pass, without the temporary array that NumPy needs."""
    torch.from_numpy(total).addcmul_(torch.from_numpy(first), torch.from_numpy(second))
