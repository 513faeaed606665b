"""Effect of an index offset on the reported recovery, on the data sets of the authors' ``try.py``.

At commit 9bba576 of github.com/KaixuYang/ENNS, ``TwoStepNN.py`` deletes accepted columns by their 1-based
indices, and numbers the remaining columns as if it had deleted the accepted ones.
"""

from dataclasses import replace
from itertools import count

import numpy as np
from numpy.typing import NDArray

from enns_pipeline.config import ComputeSettings, SelectionSettings
from enns_pipeline.outcomes import parse_outcome
from enns_pipeline.selection.dnp import PaperSearch, run_dnp
from enns_pipeline.selection.problem import SelectionProblem
from enns_pipeline.selection.search import VotingRound
from enns_pipeline.simulate import Simulation
from enns_pipeline.utils.typing import Record

from ..harness import Scores
from .generators import N_FEATURES, N_SAMPLES, make_low_signal_design

DESIGN = make_low_signal_design("classification", 10)
N_DATA_SETS = 21


def simulate_authors_data_set(first_seed: int) -> tuple[int, Simulation]:
    """Return the first seed from ``first_seed`` on that gives balanced classes, and its data set.

    The draws are in the order of the authors' generator, whose true features are the first columns.
    """
    for seed in count(first_seed):
        rng = np.random.RandomState(seed)
        X = rng.random_sample((N_SAMPLES, N_FEATURES))
        # The authors' test rows, which are unused.
        rng.random_sample(X.shape)
        signal = DESIGN.simulate_signal(2 * X[:, : DESIGN.s] - 1, rng)
        if DESIGN.is_balanced(signal):
            break
    return seed, Simulation((2 * X - 1).astype(np.float32), (signal > 0).astype(int), np.arange(DESIGN.s))


def apply_index_offset(selected_indices: list[int], accepted: NDArray, n_features: int) -> list[int]:
    """Return the indices that are reported for a search of the table without the columns ``accepted + 1``."""
    searched_columns = np.setdiff1d(np.arange(n_features), accepted + 1)
    reported_columns = np.setdiff1d(np.arange(n_features), accepted)
    return reported_columns[np.searchsorted(searched_columns, selected_indices)].tolist()


class OffsetSearch(PaperSearch):
    """The published search, in which each round omits the column after each accepted one."""

    def _run_bootstraps(
        self, voting_round: VotingRound, row_counts: NDArray, generators: list[np.random.Generator]
    ) -> list[Record]:
        accepted = np.array(voting_round.accepted, dtype=np.int64)
        offset_round = replace(voting_round, accepted=tuple((accepted + 1).tolist()))
        return [
            {"picks": apply_index_offset(record["picks"], accepted, self.problem.features.n_features)}
            for record in super()._run_bootstraps(offset_round, row_counts, generators)
        ]


def score_index_offset(first_seed: int) -> Scores:
    """Count the true features that each method reports on the next data set, whose seed is also returned."""
    seed, data = simulate_authors_data_set(first_seed)
    settings = SelectionSettings(method="paper", n_features=DESIGN.s, seed=seed)
    problem = SelectionProblem.from_data(data.X, parse_outcome(data.y), settings, compute=ComputeSettings())
    search = PaperSearch(problem)
    search.ensure_bootstraps(0, range(search.n_bootstraps))
    # The first round has no accepted features, so both searches share it.
    offset_search = OffsetSearch(problem, dict(search.records))
    selections = {
        "paper": search.run().confirmed,
        "offset": offset_search.run().confirmed,
        "dnp": run_dnp(problem, problem.datafit.sample_weight[None], [problem.spawn_rng()], (), DESIGN.s)[0],
    }
    return {
        "seed": seed,
        **{name: data.count_true_features(features) for name, features in selections.items()},
    }
