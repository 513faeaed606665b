"""Candidate features, prior odds and initial states of the posterior sampler."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ...stats.linear_algebra import Vectors, compute_orthonormal_basis, normalize_rows, project_out
from ..hyperparameters import HYPERPARAMETERS
from ..problem import SelectionProblem
from ..screening.feature_tester import FeatureTester
from ..screening.result import ScreeningResult
from ..vote import SelectionCounts
from .gibbs import PosteriorDraws, run_gibbs_sampler, run_probit_sampler
from .model import MixedModel

GIBBS_STREAM = 1002
PROBIT_STREAM = 1005


@dataclass(frozen=True)
class Posterior:
    """Posterior draws, with the model and the candidate features that they index."""

    candidates: NDArray[np.int64]
    """Features that may have a sparse effect, starting with the active set of the screening."""
    values: Vectors
    """Standardized values of the candidates."""
    model: MixedModel
    log_odds: NDArray
    """Each candidate's prior log odds of an effect."""
    draws: PosteriorDraws
    probit_draws: PosteriorDraws | None = None

    @property
    def all_draws(self) -> list[PosteriorDraws]:
        """The draws under each sampled likelihood, which have equal weight in the signals."""
        return [self.draws] if self.probit_draws is None else [self.draws, self.probit_draws]


def sample_posterior(
    problem: SelectionProblem,
    screening: ScreeningResult,
    response: Vectors,
    selection_counts: SelectionCounts,
) -> Posterior | None:
    """Sample the mixed model of ``response``.

    Return None if there are no candidates, the response is zero, or at most 2 degrees of freedom remain.
    """
    n_rows = problem.features.n_rows
    outputs = compute_orthonormal_basis(response) * n_rows**0.5
    if not (problem.get_candidate_mask().any() and len(outputs) and problem.components.residual_df > 2):
        return None
    candidates = _select_candidates(problem, screening, outputs, selection_counts.vote_fraction)
    values = problem.get_model_inputs(candidates)
    design_effects = FeatureTester(problem).estimate_design_effects(candidates, normalize_rows(outputs))
    median_design_effect = float(np.median(design_effects))
    model = MixedModel(
        values, outputs, problem.components, _select_dense_ratios(problem), median_design_effect
    )

    n_tested = max(int(problem.get_candidate_mask().sum()), HYPERPARAMETERS.min_prior_feature_count)
    log_odds = np.log(problem.prior_weights[candidates] / n_tested)
    log_odds[: len(screening.active)] += screening.nonlinear_log_odds
    # The model assumes i.i.d. noise, under which an effect must reach about this log Bayes factor. A feature
    # whose score has d times the assumed variance must reach d times as much.
    log_bayes_threshold = np.log(n_tested * n_rows**0.5)
    log_odds -= np.maximum(design_effects / median_design_effect - 1, 0) * log_bayes_threshold

    rng = problem.spawn_rng(GIBBS_STREAM)
    initial_slots = _build_initial_slots(screening, selection_counts, candidates)
    n_slots = min(len(screening.significant) + HYPERPARAMETERS.n_extra_slots, len(candidates))
    draws = run_gibbs_sampler(model, log_odds, initial_slots, n_slots, rng)
    inflation = _compute_sandwich_ratios(problem, values, outputs, draws) / HYPERPARAMETERS.max_variance_ratio
    penalty = np.maximum(inflation - 1, 0) * log_bayes_threshold
    if (draws.inclusion_mask.mean((0, 1)) * penalty).max() > 1:
        log_odds = log_odds - penalty
        draws = run_gibbs_sampler(model, log_odds, initial_slots, n_slots, rng)
    return Posterior(candidates, values, model, log_odds, draws)


def add_probit_draws(problem: SelectionProblem, posterior: Posterior) -> Posterior:
    """Add draws under a probit likelihood, because binary labels do not identify the true likelihood."""
    (labels,) = problem.outcome.target
    rng = problem.spawn_rng(PROBIT_STREAM)
    draws = run_probit_sampler(posterior.model, posterior.log_odds, labels, posterior.draws, rng)
    return replace(posterior, probit_draws=draws)


def _select_candidates(
    problem: SelectionProblem, screening: ScreeningResult, outputs: Vectors, vote_fraction: NDArray
) -> NDArray[np.int64]:
    """Return the active features, their correlates, and a round-robin of the best by four criteria."""
    required = [active.feature for active in screening.active]
    required += [feature for active in screening.active for feature, _ in active.correlates]
    # Score with no dense term and with the largest one.
    whitened = [
        problem.components.solve(outputs, ratio) for ratio in (0, max(HYPERPARAMETERS.dense_variance_ratios))
    ]
    squares = np.square(problem.features.compute_products(normalize_rows(np.concatenate(whitened))))
    marginal, adjusted = squares.reshape(2, len(outputs), -1).sum(1) + 2 * np.log(problem.prior_weights)
    criteria = [marginal, adjusted, screening.minus_log_p + 1e-6 * marginal, vote_fraction + 1e-9 * adjusted]
    ranks = [
        (-criterion).argsort().argsort() + index / len(criteria) for index, criterion in enumerate(criteria)
    ]
    remaining = np.flatnonzero(problem.get_candidate_mask(required))
    top_ranked = remaining[
        np.argsort(np.min(ranks, axis=0)[remaining])[: HYPERPARAMETERS.candidate_pool_size]
    ]
    return np.array([*dict.fromkeys(required), *top_ranked], dtype=np.int64)


def _select_dense_ratios(problem: SelectionProblem) -> list[float]:
    """Return the ``dense_variance_ratios`` allowed by the number of features that exceed the slots."""
    weights = problem.prior_weights[problem.features.usable_mask]
    n_beyond_slots = max(float(weights.sum() / weights.max()) - HYPERPARAMETERS.n_extra_slots, 0)
    max_ratio = HYPERPARAMETERS.max_dense_ratio_per_feature * n_beyond_slots
    return [ratio for ratio in HYPERPARAMETERS.dense_variance_ratios if ratio <= max_ratio]


def _build_initial_slots(
    screening: ScreeningResult, selection_counts: SelectionCounts, candidates: NDArray[np.int64]
) -> list[Sequence[int]]:
    """Initialize even chains from the significant features, and each odd chain from one bootstrap."""
    candidate_indices = {feature: index for index, feature in enumerate(candidates.tolist())}
    initial_slots: list[Sequence[int]] = []
    for chain in range(HYPERPARAMETERS.n_chains):
        selected_indices = selection_counts.selected_indices[
            chain // 2 % len(selection_counts.selected_indices)
        ].tolist()
        features = selected_indices[: HYPERPARAMETERS.n_extra_slots] if chain % 2 else screening.significant
        initial_slots.append(
            [candidate_indices[feature] for feature in features if feature in candidate_indices]
        )
    return initial_slots


def _compute_sandwich_ratios(
    problem: SelectionProblem, values: Vectors, outputs: Vectors, draws: PosteriorDraws
) -> NDArray:
    """Return the ratio of White's sandwich variance to the homoscedastic variance of each coefficient.

    Leave-one-out residuals are used, so that a row that a single feature fits has a large residual.
    """
    squared_residuals = np.zeros(values.shape[1])
    for included in draws.inclusion_mask[-1]:
        basis = np.vstack(
            [problem.covariate_basis, compute_orthonormal_basis(values[included], problem.covariate_basis)]
        )
        leverage = np.square(basis).sum(0)
        squared_residuals += np.square(project_out(outputs, basis) / np.maximum(1 - leverage, 0.05)).sum(0)
    row_leverage = np.square(normalize_rows(project_out(values, problem.covariate_basis)))
    return row_leverage @ squared_residuals / max(squared_residuals.mean(), 1e-12)
