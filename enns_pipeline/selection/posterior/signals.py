"""Signals from posterior draws: small sets of features of which at least one has a conditional effect."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from numpy.typing import NDArray
from scipy import special

from ..hyperparameters import HYPERPARAMETERS
from ..problem import SelectionProblem
from ..result import Signal
from ..screening.result import ScreeningResult
from .gibbs import compute_monte_carlo_error
from .sampling import Posterior

CORRELATE_STREAM = 1004
# Signals are sorted by probability, capped at this value, and then by -log p. Only the members required to
# reach this probability can count as duplicates of the lead feature.
HIGH_PROBABILITY = 0.95


@dataclass(frozen=True)
class SignalResult:
    """Signals and per-feature q-values derived from the posterior draws."""

    signals: list[Signal]
    """Strongest first."""
    q_value: NDArray[np.float64]
    """For each feature, the q-value of a conditional effect of the feature or one of its duplicates."""


def compute_probability_lower_bound(events: NDArray) -> NDArray[np.float64]:
    """Return a lower bound on the probability of ``events``, of shape (n_sweeps, n_chains, ...).

    The bound is the frequency minus two Monte Carlo errors. The odds from n draws are capped at n to 1.
    """
    n_draws = events.shape[0] * events.shape[1]
    frequency = events.sum((0, 1)) / (n_draws + 1)
    return np.maximum(frequency - 2 * compute_monte_carlo_error(events), 0)


def find_signals(problem: SelectionProblem, screening: ScreeningResult, posterior: Posterior) -> SignalResult:
    """Build credible sets from the draws, as in SuSiE (Wang, Sarkar, Carbonetto and Stephens 2020).

    The q-value of a set's lead feature is the mean posterior error probability of the leads whose error is no
    larger (Newton, Noueiry, Sarkar and Ahlquist 2004).
    """
    candidates = posterior.candidates
    included, exit_probability = _redistribute_to_correlates(problem, screening, posterior)
    frequency = included.mean((0, 1))
    inclusion = compute_probability_lower_bound(included)
    nonlinear_features = {
        active.feature for active in screening.active if active.nonlinear and screening.is_nonlinear
    }
    unassigned_mask = np.ones(len(candidates), dtype=bool)
    signals = []
    lead_errors = []
    for lead in np.lexsort((-screening.minus_log_p[candidates], exit_probability, -frequency)):
        if not unassigned_mask[lead] or frequency[lead] < 1 / HYPERPARAMETERS.max_credible_set_size:
            continue
        abs_correlation = np.abs(posterior.values @ posterior.values[lead]) / problem.features.n_rows
        eligible_mask = unassigned_mask & (abs_correlation >= HYPERPARAMETERS.credible_set_purity)
        members = _build_credible_set(included, lead, eligible_mask, HYPERPARAMETERS.credible_set_coverage)
        probability = float(compute_probability_lower_bound(np.asarray(included[:, :, members].any(2))))
        if probability < HYPERPARAMETERS.min_signal_probability:
            continue
        screening_error = _estimate_screening_error(problem, screening, candidates[members])
        probability = min(probability, 1 - screening_error)
        unassigned_mask[members] = False
        members.sort(key=lambda member: -frequency[member])
        core_members = _build_credible_set(included, lead, eligible_mask, HIGH_PROBABILITY)
        duplicates = [
            member
            for member in core_members
            if abs_correlation[member] >= HYPERPARAMETERS.duplicate_correlation
        ]
        min_error = exit_probability[lead] if len(duplicates) <= 1 else 1 / included[:, :, lead].size
        lead_errors.append(max(1 - included[:, :, duplicates].any(2).mean(), min_error))
        features = candidates[members].tolist()
        member_probabilities = sorted(np.minimum(inclusion[members], probability).tolist(), reverse=True)
        signals.append(
            Signal(features, probability, member_probabilities, not nonlinear_features.isdisjoint(features))
        )

    complete_mask = [
        not _is_incomplete_interaction(signal, signals, screening, problem.forced) for signal in signals
    ]
    signals = list(compress(signals, complete_mask))
    lead_errors = list(compress(lead_errors, complete_mask))

    # Only leads can be confirmed, so the FDR is over leads. Other features get their local error probability.
    q_value = np.ones(problem.features.n_features)
    q_value[candidates] = 1 - frequency
    order = np.argsort(lead_errors, kind="stable")
    mean_errors = np.sort(lead_errors).cumsum() / np.arange(1, len(order) + 1)
    q_value[[signals[index].features[0] for index in order]] = mean_errors

    def get_sort_key(signal: Signal) -> tuple[float, float]:
        capped_probability = min(round(signal.probability, 2), HIGH_PROBABILITY)
        return -capped_probability, -screening.minus_log_p[signal.features].max()

    return SignalResult(_merge_interacting_signals(sorted(signals, key=get_sort_key), screening), q_value)


def _estimate_screening_error(
    problem: SelectionProblem, screening: ScreeningResult, features: NDArray
) -> float:
    """Return the error probability that the draws omit, because they all condition on one screening."""
    threshold = np.log(problem.features.n_features / problem.settings.fdr)
    is_decisive = screening.minus_log_p[features].max() > HYPERPARAMETERS.decisive_evidence_factor * threshold
    return HYPERPARAMETERS.screening_error_probability if screening.is_nonlinear and not is_decisive else 0.0


def _build_credible_set(
    inclusion_mask: NDArray[np.bool_], lead: int, eligible_mask: NDArray[np.bool_], coverage: float
) -> list[int]:
    """Grow a set from ``lead``, greedily adding the candidate that covers the most uncovered draws."""
    draws = inclusion_mask.reshape(-1, inclusion_mask.shape[-1])
    candidates = np.flatnonzero(eligible_mask)
    members = [lead]
    uncovered = ~draws[:, lead]
    while 1 - uncovered.mean() < coverage and len(members) < HYPERPARAMETERS.max_credible_set_size:
        coverage_counts = draws[np.ix_(uncovered, candidates)].sum(0)
        if coverage_counts.max(initial=0) < (1 - HYPERPARAMETERS.credible_set_coverage) / 2 * len(draws):
            break
        members.append(int(candidates[coverage_counts.argmax()]))
        uncovered &= ~draws[:, members[-1]]
    return members


def _redistribute_to_correlates(
    problem: SelectionProblem, screening: ScreeningResult, posterior: Posterior
) -> tuple[NDArray[np.bool_], NDArray[np.float64]]:
    """Return the inclusion mask and exit probabilities, with nonlinear effects spread over correlates.

    Only the active feature received the prior odds of its nonlinear effect. Its draws are reassigned to its
    correlates in proportion to the evidence that each would have as its replacement.
    """
    included = np.concatenate([draws.inclusion_mask for draws in posterior.all_draws], axis=1)
    exit_probability = np.mean([draws.exit_probability for draws in posterior.all_draws], axis=0)
    rng = problem.spawn_rng(CORRELATE_STREAM)
    for index, active in enumerate(screening.active):
        if screening.nonlinear_log_odds[index] <= 1 or not active.correlates:
            continue
        correlates, minus_log_p_changes = zip(*active.correlates, strict=True)
        candidate_indices = [
            index,
            *(int(np.flatnonzero(posterior.candidates == correlate)[0]) for correlate in correlates),
        ]
        probabilities = special.softmax(np.minimum([0, *minus_log_p_changes], 0))
        sweeps, chains = np.nonzero(included[:, :, index])
        included[sweeps, chains, index] = False
        included[sweeps, chains, rng.choice(candidate_indices, len(sweeps), p=probabilities)] = True
        exit_probability[candidate_indices] = max(exit_probability[index], probabilities[1:].sum())
    return included, exit_probability


def _is_incomplete_interaction(
    signal: Signal, signals: Sequence[Signal], screening: ScreeningResult, forced: Sequence[int]
) -> bool:
    """Return whether ``signal`` has only interaction effects, and no partner is forced or in a signal.

    Such a signal carries no information about the outcome without its partner.
    """
    members = set(signal.features)
    partners = {pair.first for pair in screening.pairs if pair.second in members}
    partners |= {pair.second for pair in screening.pairs if pair.first in members}
    selected_features = {*forced, *(feature for other_signal in signals for feature in other_signal.features)}
    return (
        bool(partners)
        and members.isdisjoint(screening.main_effect_features)
        and partners.isdisjoint(selected_features)
    )


def _merge_interacting_signals(signals: Sequence[Signal], screening: ScreeningResult) -> list[Signal]:
    """Merge the signals of two interacting features if neither feature has a main effect."""
    merged = list(signals)
    for pair in screening.pairs:
        members = {pair.first, pair.second}
        signal_indices = [index for index, signal in enumerate(merged) if members & set(signal.features)]
        if len(signal_indices) != 2 or members & screening.main_effect_features:
            continue
        second = merged.pop(signal_indices[1])
        first = merged[signal_indices[0]]
        features = [*first.lead_features, *second.lead_features]
        features += [feature for feature in (*first.features, *second.features) if feature not in features]
        inclusion = dict(
            zip(
                first.features + second.features,
                first.inclusion_probabilities + second.inclusion_probabilities,
                strict=True,
            )
        )
        merged[signal_indices[0]] = replace(
            first,
            features=features,
            inclusion_probabilities=[inclusion[feature] for feature in features],
            probability=min(first.probability, second.probability),
            nonlinear=True,
            n_leads=first.n_leads + second.n_leads,
        )
    return merged
