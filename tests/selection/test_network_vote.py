import numpy as np

from enns_pipeline import ENNSSelector
from enns_pipeline.config import ComputeSettings, SelectionSettings
from enns_pipeline.outcomes import parse_outcome
from enns_pipeline.selection.network_vote import rank_by_network_vote
from enns_pipeline.selection.problem import SelectionProblem

RNG = np.random.default_rng(0)
X = RNG.normal(size=(300, 20))
Y = X[:, 17] * X[:, 18] + np.abs(X[:, 19]) + 0.3 * RNG.normal(size=300)


def rank_tiers(tiers, forced=()):
    problem = SelectionProblem.from_data(
        X, parse_outcome(Y), SelectionSettings(), forced=forced, compute=ComputeSettings()
    )
    return rank_by_network_vote(problem, tiers)


def test_vote_ranks_nonlinear_effects_first():
    ranking = rank_tiers([range(20)])
    assert set(ranking[:3]) == {17, 18, 19}
    assert sorted(ranking) == list(range(20))


def test_vote_keeps_tiers_and_conditions_on_forced_features():
    ranking = rank_tiers([[0, 1], [*range(2, 17), 18, 19]], forced=[17])
    assert [set(ranking[:2]), set(ranking[2:4])] == [{0, 1}, {18, 19}]


def test_signal_exceeds_99_percent_in_a_nonlinear_table_only_with_decisive_evidence():
    y = X[:, 0] ** 2 + 0.27 * X[:, 1] + 0.6 * np.random.default_rng(1).normal(size=300)
    signals = ENNSSelector(n_bootstraps=20).fit(X, y).selection_.signals
    probabilities = {signal.features[0]: signal.probability for signal in signals}
    assert probabilities[0] > 0.99
    assert probabilities[1] == 0.96
