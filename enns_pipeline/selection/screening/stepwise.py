"""Stepwise search on all rows, with entry thresholds adjusted for the number of candidates."""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy
from numpy.typing import NDArray

from ...stats.columns import compute_midranks, find_top_indices
from ...stats.linear_algebra import Vectors
from ...utils.parallel import parallel_map
from ..hyperparameters import HYPERPARAMETERS
from ..problem import SelectionProblem
from .batches import select_jointly_removable, select_jointly_significant
from .directions import ScoreDirections, compute_score_directions
from .feature_tester import FeatureTester, ScoreTestResult
from .networks import CrossFittedNetworks
from .pairs import PairSearch, count_pairs, find_interacting_pairs
from .result import ActiveFeature, ScreeningResult
from .score_tests import GroupTest


@dataclass(frozen=True)
class _ActiveEntry:
    """State of an active feature. It is provisional unless it was significant at level ``fdr`` on entry."""

    stage: int
    minus_log_p: float
    row_contributions: Vectors
    is_significant: bool = False
    entered_by_pair: bool = False
    linear_minus_log_p: float = 0.0
    nonlinear: bool = True
    independent: bool = True
    entered_by_group: bool = False
    directions: ScoreDirections | None = None
    """Directions of the last retest, which exclude this feature."""


class StepwiseScreener:
    """Forward selection by score tests on the residual of cross-fitted networks, with backward steps."""

    def __init__(self, problem: SelectionProblem) -> None:
        self._problem = problem
        self._networks = CrossFittedNetworks(problem)
        self._feature_tester = FeatureTester(problem)
        self._group_test = GroupTest(problem)
        self._pair_search: PairSearch | None = None
        self._entries: dict[int, _ActiveEntry] = {}
        self._removed_features: list[int] = []
        self._cached_scores: tuple[set[int], ScoreTestResult, ScoreDirections] | None = None
        self._cached_values: dict[int, Vectors] = {}
        self._stage = 0
        self._n_provisional_stages = 0
        self._n_tested = int(problem.get_candidate_mask().sum())
        max_by_sample_size = max(problem.outcome.units.n_units // HYPERPARAMETERS.units_per_active_feature, 1)
        self._max_active_features = min(problem.settings.max_panel_size, max_by_sample_size)

    def run(self) -> ScreeningResult:
        """Add features, then pairs, and remove redundant features, until the active set is stable.

        If many features carry signal, it never is: each retraining lifts a few more over the threshold. Past
        ``max_forward_stages``, only one forward stage therefore follows each backward step.
        """
        marginal_result, _ = self.score_features([])
        last_forward_stage = HYPERPARAMETERS.max_forward_stages
        max_retests = max(HYPERPARAMETERS.max_retests, self._max_active_features)
        n_retests = 0
        while True:
            self._stage += 1
            test_result, directions = self.score_features(list(self._entries))
            if self._stage <= last_forward_stage and self._add_features(test_result, directions):
                continue
            if self._stage <= last_forward_stage + 1 and self._add_pairs(test_result, directions):
                continue
            retested_entries = self._retest_active_features()
            n_retests += len(retested_entries)
            if n_retests > max_retests or not self._remove_redundant_features(retested_entries):
                return self._build_result(test_result, retested_entries, marginal_result)
            last_forward_stage = max(last_forward_stage, self._stage + 1)

    def score_features(self, active: list[int]) -> tuple[ScoreTestResult, ScoreDirections]:
        """Train the networks on ``active`` and test every feature against their residual."""
        if self._cached_scores is None or self._cached_scores[0] != set(active):
            self._networks.fit([*self._problem.forced, *active])
            directions = self._compute_directions(self._networks.compute_pooled_residual(), active)
            test_result = replace(
                self._feature_tester.score_all_features(directions),
                group_minus_log_p=self._compute_group_minus_log_p(directions, active),
            )
            self._cached_scores = set(active), test_result, directions
        return self._cached_scores[1:]

    @property
    def _stage_multiplicity(self) -> int:
        return min(self._stage + 1, HYPERPARAMETERS.max_stage_multiplicity)

    @property
    def _significance_threshold(self) -> float:
        """Threshold on -log p. As in a step-up procedure, each significant entry lowers it."""
        n_significant = sum(entry.is_significant for entry in self._entries.values())
        return self._compute_threshold(
            self._problem.settings.fdr * (n_significant + 1) / self._stage_multiplicity
        )

    def _compute_threshold(self, false_positives: float) -> float:
        """Return the -log p that ``false_positives`` null features are expected to exceed."""
        return math.log(max(self._n_tested, 10) / false_positives)

    def _compute_directions(self, residual: Vectors, active: list[int]) -> ScoreDirections:
        minus_log_p = {feature: entry.minus_log_p for feature, entry in self._entries.items()}
        sorted_features = sorted(active, key=lambda feature: -minus_log_p.get(feature, 0))
        values, midranks = self._get_active_values([*sorted_features, *self._problem.forced])
        return compute_score_directions(residual, values, self._problem.site_contrasts, midranks)

    def _get_active_values(self, features: list[int]) -> Vectors:
        """Return the model inputs of ``features`` and their midranks, shape (2, len(features), n_rows)."""
        if uncached := [feature for feature in features if feature not in self._cached_values]:
            values = self._problem.get_model_inputs(uncached)
            self._cached_values.update(
                zip(uncached, np.stack([values, compute_midranks(values)], 1), strict=True)
            )
        stacked = np.array([self._cached_values[feature] for feature in features], np.float32)
        return stacked.reshape(len(features), 2, self._problem.features.n_rows).swapaxes(0, 1)

    def _compute_group_minus_log_p(
        self, directions: ScoreDirections, active: list[int], tested_feature: int | None = None
    ) -> NDArray:
        if not self._problem.feature_groups:
            return np.zeros(self._problem.features.n_features)
        design_effect = self._feature_tester.estimate_design_effects(
            np.arange(self._problem.features.n_features), directions.residual
        ).max()
        return self._group_test.compute_minus_log_p(directions, design_effect, set(active), tested_feature)

    def _compute_correlation_mask(self, features: list[int]) -> NDArray[np.bool_]:
        values = self._problem.features.take_array(features)
        return np.abs(values @ values.T) / values.shape[1] > HYPERPARAMETERS.max_entry_correlation

    def _add_features(self, test_result: ScoreTestResult, directions: ScoreDirections) -> bool:
        minus_log_p = np.where(
            self._problem.get_candidate_mask([*self._entries, *self._removed_features]),
            test_result.minus_log_p,
            0,
        )
        threshold = self._significance_threshold
        is_significant = bool(minus_log_p.max() > threshold)
        if not is_significant and self._n_provisional_stages < HYPERPARAMETERS.max_provisional_stages:
            threshold = self._compute_threshold(HYPERPARAMETERS.provisional_false_positives)
        if is_significant and self._stage > HYPERPARAMETERS.n_strict_stages:
            candidates = find_top_indices(minus_log_p, HYPERPARAMETERS.max_shortlisted_features, threshold)
            indices = select_jointly_significant(
                self._problem.features.take_array(candidates),
                minus_log_p[candidates] / threshold,
                directions,
                max(len(self._entries), 1),
            )
        else:
            candidates = find_top_indices(minus_log_p, self._max_active_features, threshold)
            correlation_mask = self._compute_correlation_mask(candidates.tolist())
            indices = np.flatnonzero(~np.tril(correlation_mask, -1).any(1)).tolist()
        new_features = candidates[indices].tolist()
        new_features = new_features[: self._max_active_features - len(self._entries)]
        if not new_features:
            return False
        for feature, row_contributions in zip(
            new_features, self._feature_tester.score_feature_subset(new_features, directions)[1], strict=True
        ):
            self._entries[feature] = _ActiveEntry(
                self._stage, minus_log_p[feature], row_contributions, is_significant
            )
        self._n_provisional_stages += not is_significant
        return True

    def _add_pairs(self, test_result: ScoreTestResult, directions: ScoreDirections) -> bool:
        if len(self._entries) >= self._max_active_features:
            return False
        if self._pair_search is None:
            priority = test_result.minus_log_p.copy()
            priority[list(self._entries)] = np.inf
            self._pair_search = PairSearch(self._problem, directions.residual, priority)
        added_features: list[int] = []
        for pair, minus_log_p, row_contributions in self._pair_search.find_significant_pairs(
            directions, HYPERPARAMETERS.provisional_false_positives / HYPERPARAMETERS.pair_penalty_factor
        ):
            new_features = [feature for feature in pair if feature not in self._entries]
            is_redundant = (
                set(pair) & set(self._removed_features)
                or self._compute_correlation_mask([*added_features, *pair])[:-2, -2:].any()
            )
            if is_redundant or len(self._entries) + len(new_features) > self._max_active_features:
                continue
            # The pair's p-value is adjusted for the whole search. Convert it to the single-feature scale.
            minus_log_p += self._compute_threshold(HYPERPARAMETERS.pair_penalty_factor)
            is_significant = minus_log_p > self._compute_threshold(
                self._problem.settings.fdr / self._stage_multiplicity
            )
            self._entries.update(
                dict.fromkeys(
                    new_features,
                    _ActiveEntry(self._stage, minus_log_p, row_contributions, is_significant, True),
                )
            )
            added_features += new_features
        return bool(added_features)

    def _retest_active_features(self) -> dict[int, _ActiveEntry]:
        """Return the entry of each active feature, retested conditionally on all the others."""
        active = list(self._entries)
        residuals = self._networks.compute_residuals_excluding(active)
        entries = parallel_map(
            lambda index: self._retest_feature(active[index], residuals[index]), range(len(active))
        )
        return dict(zip(active, entries, strict=True))

    def _retest_feature(self, feature: int, residual: Vectors) -> _ActiveEntry:
        entry = self._entries[feature]
        directions = self._compute_directions(
            residual, [other for other in self._entries if other != feature]
        )
        test_result, (row_contributions,) = self._feature_tester.score_feature_subset([feature], directions)
        group_minus_log_p = self._compute_group_minus_log_p(directions, [], feature)[feature]
        minus_log_p = max(test_result.minus_log_p[0], group_minus_log_p)
        entered_by_group = bool(group_minus_log_p > test_result.minus_log_p[0])
        independent = bool(test_result.tolerance[0] > HYPERPARAMETERS.min_provisional_tolerance)
        if minus_log_p > entry.minus_log_p:
            # Provisional later entries and pair partners were selected because they fit with this feature, so
            # its -log p may increase only by the excess over the multiplicity of those searches.
            later_significance = [
                other_entry.is_significant
                for other_entry in self._entries.values()
                if other_entry.stage > entry.stage
            ]
            n_searches = (
                1 + entry.entered_by_pair
                if entry.entered_by_pair or (later_significance and not any(later_significance))
                else 0
            )
            minus_log_p = max(entry.minus_log_p, minus_log_p - n_searches * self._compute_threshold(1))
        linear_minus_log_p = test_result.linear_minus_log_p[0]
        nonlinear = bool(test_result.is_nonlinear[0])
        return replace(
            entry,
            minus_log_p=minus_log_p,
            linear_minus_log_p=linear_minus_log_p,
            nonlinear=nonlinear,
            row_contributions=row_contributions,
            independent=independent,
            entered_by_group=entered_by_group,
            directions=directions,
        )

    def _remove_redundant_features(self, retested_entries: dict[int, _ActiveEntry]) -> bool:
        """Remove redundant features, such as near-duplicates, from the weakest on. Return whether any was."""
        provisional_threshold = self._compute_threshold(HYPERPARAMETERS.provisional_false_positives)
        redundant_features = [
            feature
            for feature, entry in retested_entries.items()
            if entry.minus_log_p
            < (provisional_threshold if entry.independent else self._significance_threshold)
        ]
        redundant_features.sort(key=lambda feature: retested_entries[feature].minus_log_p)
        active = list(dict.fromkeys([*redundant_features, *self._entries, *self._problem.forced]))
        for index in select_jointly_removable(self._get_active_values(active)[0], len(redundant_features)):
            del self._entries[active[index]]
            self._removed_features.append(active[index])
        return bool(redundant_features)

    def _find_correlates(
        self, feature: int, correlation: Vectors, entry: _ActiveEntry
    ) -> list[tuple[int, float]]:
        abs_correlation = np.where(
            self._problem.get_candidate_mask(list(self._entries)), np.abs(correlation), 0
        )
        correlates = find_top_indices(
            abs_correlation, HYPERPARAMETERS.max_credible_set_size, HYPERPARAMETERS.credible_set_purity
        )
        if not len(correlates):
            return []
        assert entry.directions is not None
        minus_log_p = self._feature_tester.score_feature_subset([feature, *correlates], entry.directions)[
            0
        ].minus_log_p
        return list(zip(correlates.tolist(), (minus_log_p[1:] - minus_log_p[0]).tolist(), strict=True))

    def _build_result(
        self,
        test_result: ScoreTestResult,
        retested_entries: dict[int, _ActiveEntry],
        marginal_result: ScoreTestResult,
    ) -> ScreeningResult:
        problem = self._problem
        order = sorted(retested_entries, key=lambda feature: -retested_entries[feature].minus_log_p)
        minus_log_p = test_result.minus_log_p.copy()
        minus_log_p[order] = [retested_entries[feature].minus_log_p for feature in order]
        tested_mask = problem.get_candidate_mask()
        q_value = np.ones(len(minus_log_p))
        if tested_mask.any():
            p_values = np.minimum(self._stage_multiplicity * np.exp(-minus_log_p[tested_mask]), 1)
            q_value[tested_mask] = scipy.stats.false_discovery_control(p_values)
        significant = [feature for feature in order if q_value[feature] <= problem.settings.fdr]
        active = []
        correlations = dict(zip(order, problem.features.compute_correlations(order), strict=True))
        all_correlates = parallel_map(
            lambda feature: self._find_correlates(feature, correlations[feature], retested_entries[feature]),
            order,
        )
        for feature, correlates in zip(order, all_correlates, strict=True):
            entry = retested_entries[feature]
            main_effect_minus_log_p = max(marginal_result.minus_log_p[feature], entry.linear_minus_log_p)
            active_feature = ActiveFeature(
                feature=feature,
                stage=entry.stage,
                minus_log_p=float(entry.minus_log_p),
                linear_minus_log_p=float(entry.linear_minus_log_p),
                nonlinear=bool(entry.nonlinear),
                row_contributions=entry.row_contributions.tolist(),
                correlates=correlates,
                entered_by_group=entry.entered_by_group,
                has_main_effect=bool(main_effect_minus_log_p > self._compute_threshold(problem.settings.fdr)),
            )
            active.append(active_feature)
        gain_z = self._networks.compute_gain_z()
        self._networks.fit([*problem.forced, *significant])
        residual = self._networks.compute_held_out_residual()
        pairs = find_interacting_pairs(
            problem, [*problem.forced, *order] if gain_z > HYPERPARAMETERS.supporting_gain_z else []
        )
        return ScreeningResult(
            active=active,
            significant=significant,
            pairs=pairs,
            pairs_searched=self._pair_search.n_searched if self._pair_search else 0,
            pairs_total=count_pairs(self._n_tested),
            gain_z=gain_z,
            minus_log_p=minus_log_p,
            marginal_minus_log_p=marginal_result.minus_log_p,
            tolerance=test_result.tolerance,
            residual=residual,
            nonlinear_component=self._networks.compute_nonlinear_component(),
        )
