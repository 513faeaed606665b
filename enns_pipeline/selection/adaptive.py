"""The default selection method: screening, one round of bootstraps, posterior sampling and projection."""

from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from ..stats.linear_algebra import Vectors, project_out
from ..utils.parallel import submit_task
from ..utils.typing import Record
from .bootstraps import average_bootstrap_fits, run_bootstrap_searches
from .hyperparameters import HYPERPARAMETERS
from .network_vote import rank_by_network_vote
from .posterior.predictive import compute_posterior_mean
from .posterior.sampling import Posterior, add_probit_draws, sample_posterior
from .posterior.signals import SignalResult, find_signals
from .projection import compute_explained_variances, compute_projection_order, find_min_panel_size
from .reference import KernelFit, LinearFit, fit_kernel_model, fit_reference
from .result import ReferenceModel, SelectionResult
from .screening.directions import compute_score_directions
from .screening.result import ScreeningResult
from .screening.stepwise import StepwiseScreener
from .search import BaseSearch, VotingRound
from .vote import find_proxies, get_feature_with_proxies, rank_features


class AdaptiveSearch(BaseSearch):
    """Search that detects nonlinear effects by screening and models the remainder with a linear posterior."""

    batch_size = 50

    @cached_property
    def _screening(self) -> ScreeningResult:
        key = f"screens/{self._compute_cache_key()}"
        if key not in self.records:
            self.problem.progress("screening")
            self.records[key] = StepwiseScreener(self.problem).run().to_record()
        return ScreeningResult.from_record(self.records[key])

    @cached_property
    def _response(self) -> Vectors:
        """The null residual minus the nonlinear component estimated by the screening.

        Removing it prevents the selection of features that merely resemble another feature's nonlinear
        effect.
        """
        problem = self.problem
        screening = self._screening
        active_values = problem.get_model_inputs([*screening.significant, *problem.forced])
        directions = compute_score_directions(
            screening.residual.astype(np.float32), active_values, problem.site_contrasts
        )
        response = problem.null_residual
        if screening.is_nonlinear:
            nonlinear_component = problem.null_scale * screening.nonlinear_component.astype(np.float32)
            response = response - project_out(nonlinear_component, directions.active_basis)
        return project_out(response, directions.missed_shapes)

    @cached_property
    def _supported_mask(self) -> NDArray[np.bool_]:
        """The features that the screening found significant, alone or given the active set."""
        screening = self._screening
        threshold = np.log(len(screening.minus_log_p) / HYPERPARAMETERS.network_false_positives)
        supported_mask = screening.marginal_minus_log_p > threshold
        supported_mask[screening.significant] = True
        return supported_mask & self.problem.get_candidate_mask()

    def _plan_round(self, index: int) -> VotingRound | None:
        if index > 0:
            return None
        n_candidates = int(self.problem.get_candidate_mask().sum())
        n_default_selections = min(
            HYPERPARAMETERS.n_bootstrap_stages * HYPERPARAMETERS.selections_per_stage,
            int(HYPERPARAMETERS.max_selected_fraction * n_candidates),
        )
        n_selections = max(
            n_default_selections, len(self._screening.active) + HYPERPARAMETERS.n_bootstrap_stages
        )
        return VotingRound(0, (), min(n_selections, n_candidates))

    def _run_bootstraps(
        self, voting_round: VotingRound, row_counts: NDArray, generators: list[np.random.Generator]
    ) -> list[Record]:
        return run_bootstrap_searches(
            self.problem, self._screening, row_counts, generators, voting_round.n_selections
        )

    def _build_result(self) -> SelectionResult:
        problem = self.problem
        problem.start_decomposition()
        screening = self._screening
        settings = problem.settings
        selection_counts = self._count_selections(0)

        problem.progress("signals")
        # The sampler uses one thread, so the kernel is fitted beside it.
        wait_for_kernel = submit_task(partial(fit_kernel_model, problem))
        posterior = sample_posterior(problem, screening, self._response, selection_counts)
        signal_result = SignalResult([], np.ones(problem.features.n_features))
        if posterior is not None:
            signal_result = find_signals(problem, screening, posterior)
            # The probit is fitted to the raw labels, so it would ignore nonlinear effects.
            if signal_result.signals and len(problem.outcome.class_names) == 2 and not screening.is_nonlinear:
                posterior = add_probit_draws(problem, posterior)
                signal_result = find_signals(problem, screening, posterior)
        signal_result.q_value[problem.forced] = np.nan
        max_features = settings.resolved_max_features
        leads = [lead for signal in signal_result.signals for lead in signal.lead_features][:max_features]
        confirmed = [lead for lead in leads if signal_result.q_value[lead] <= settings.fdr]
        signal_features = {feature for signal in signal_result.signals for feature in signal.features}
        markers = [feature for feature in screening.significant if feature not in signal_features]
        markers = markers[: max_features - len(leads)]

        problem.progress("reference")
        reference = self._fit_reference(posterior, wait_for_kernel())
        # The linear reference would omit features with purely nonlinear effects, so add the markers.
        unpenalized = list(dict.fromkeys([*confirmed, *leads, *(markers if screening.is_nonlinear else ())]))
        panel_order, explained_variances = self._compute_panel_order(reference, unpenalized)
        ranking = rank_features(
            panel_order,
            problem,
            selection_counts.vote_fraction,
            selection_counts.entry_order_score,
            screening.minus_log_p,
        )[len(problem.forced) :]
        if screening.is_nonlinear:
            ranking = self._reorder_by_network_vote(ranking, len(confirmed), len(unpenalized))
            confirmed, panel_order = ranking[: len(confirmed)], ranking[: len(panel_order)]

        proxies = find_proxies(problem, panel_order, selection_counts.vote_fraction)
        proxy_vote_fraction = selection_counts.vote_fraction.copy()
        proxy_vote_fraction[panel_order] = [
            selection_counts.compute_union_fraction(get_feature_with_proxies(feature, proxies))
            for feature in panel_order
        ]
        reported_features = {*signal_features, *problem.forced}
        return SelectionResult(
            ranking=[*problem.forced, *ranking],
            forced=problem.forced,
            confirmed=confirmed,
            markers=markers,
            vote_fraction=selection_counts.vote_fraction,
            proxy_vote_fraction=proxy_vote_fraction,
            entry_round=self._compute_entry_stages(confirmed),
            q_value=signal_result.q_value,
            proxies=proxies,
            pairs=[pair for pair in screening.pairs if {pair.first, pair.second} <= reported_features],
            pairs_searched=screening.pairs_searched,
            pairs_total=screening.pairs_total,
            vote_threshold=settings.vote_threshold,
            nonlinear=screening.is_nonlinear,
            device=self._device,
            signals=signal_result.signals,
            n_unpenalized=len(problem.forced) + len(unpenalized),
            supported=[feature for feature in panel_order if self._supported_mask[feature]],
            reference=reference,
            explained_variances=explained_variances,
            sampling_error=None if posterior is None else posterior.draws.max_monte_carlo_error,
            probit_sampled=posterior is not None and posterior.probit_draws is not None,
        )

    def _fit_reference(self, posterior: Posterior | None, kernel: KernelFit | None) -> ReferenceModel:
        bootstrap_indices = range(self.n_bootstraps)
        row_counts, _ = self._draw_bootstraps(0, bootstrap_indices)
        bagged_fit = average_bootstrap_fits(
            self.problem, self.ensure_bootstraps(0, bootstrap_indices), row_counts
        )
        if posterior is None:
            posterior_mean = LinearFit(*map(np.zeros_like, vars(bagged_fit).values()))
        else:
            posterior_mean = compute_posterior_mean(self.problem, posterior, self._response)
        return fit_reference(self.problem, posterior_mean, bagged_fit, kernel)

    def _reorder_by_network_vote(self, ranking: list[int], n_confirmed: int, n_unpenalized: int) -> list[int]:
        """Move the first supported features of the unforced ``ranking`` forward, in the order of the vote.

        The confirmed features stay ahead of the other unpenalized ones, and those ahead of the rest.
        """
        candidates = [feature for feature in ranking[n_unpenalized:] if self._supported_mask[feature]]
        tiers = [
            ranking[:n_confirmed],
            ranking[n_confirmed:n_unpenalized],
            candidates[: max(HYPERPARAMETERS.vote_pool_size - n_unpenalized, 0)],
        ]
        return list(dict.fromkeys([*rank_by_network_vote(self.problem, tiers), *ranking]))

    def _compute_panel_order(
        self, reference: ReferenceModel, unpenalized: list[int]
    ) -> tuple[list[int], list[float]]:
        """Return the order in which features enter a panel, and the explained variance of each prefix."""
        problem = self.problem
        settings = problem.settings
        order = compute_projection_order(problem, reference, unpenalized, settings.max_panel_size)
        explained_variances = compute_explained_variances(
            problem, reference, order[: settings.resolved_max_features]
        )
        # The bootstraps treat nonlinear effects as noise and partly fit them, so scale by the linear fraction
        # of the variance.
        linear_fraction = min(float(np.square(self._response).mean()), 1)
        explained_variances = [linear_fraction * variance for variance in explained_variances]
        n_units = problem.outcome.units.n_units
        bic_panel_size = find_min_panel_size(explained_variances, np.log(n_units) / n_units)
        if self._screening.has_network_gain and bic_panel_size <= len(unpenalized):
            # By the BIC the projection adds nothing, so the screening's candidates rank higher.
            reordered = dict.fromkeys([*unpenalized, *self._rank_screening_candidates(unpenalized), *order])
            return list(reordered)[: len(order)], explained_variances[: len(unpenalized) + 1]
        return order, explained_variances

    def _rank_screening_candidates(self, excluded: list[int]) -> list[int]:
        """Return near-duplicates of the active set, followed by the features that narrowly missed entry."""
        screening = self._screening
        candidate_mask = self.problem.get_candidate_mask(excluded)
        redundant_mask = candidate_mask & (
            screening.tolerance < 1 - HYPERPARAMETERS.near_duplicate_correlation**2
        )
        redundant_mask[[active.feature for active in screening.active]] = False
        threshold = np.log(len(candidate_mask) / HYPERPARAMETERS.shortlist_false_positives)
        shortlist = np.flatnonzero(redundant_mask | (candidate_mask & (screening.minus_log_p > threshold)))
        sort_keys = (screening.tolerance, -screening.minus_log_p, ~redundant_mask)
        shortlist_keys = [key[shortlist] for key in sort_keys]
        order = np.lexsort(shortlist_keys)
        return shortlist[order].tolist()

    def _compute_entry_stages(self, confirmed: list[int]) -> NDArray[np.int64]:
        """Return each confirmed feature's screening stage, or the last stage plus one if it has none."""
        stages = {active.feature: active.stage for active in self._screening.active}
        default_stage = max(stages.values(), default=0) + 1
        entry_stages = np.zeros(self.problem.features.n_features, dtype=np.int64)
        entry_stages[confirmed] = [stages.get(feature, default_stage) for feature in confirmed]
        return entry_stages
