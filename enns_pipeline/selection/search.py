"""Base class of the searches. Bootstraps are cached as records, so that work can be split and resumed."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..config import SelectionSettings
from ..utils.devices import limit_cpu_threads
from ..utils.exceptions import EnnsError
from ..utils.hashing import compute_digest
from ..utils.typing import Record, RecordStore
from .feature_groups import expand_to_feature_groups
from .problem import SelectionProblem
from .result import SelectionResult
from .vote import SelectionCounts


@dataclass(frozen=True)
class VotingRound:
    """A voting round: the features already ``accepted``, and the number that each bootstrap adds."""

    index: int
    accepted: tuple[int, ...]
    n_selections: int


class BaseSearch(ABC):
    """A resumable selection. Subclasses plan the rounds, run the bootstraps and build the result."""

    batch_size: int
    """Bootstraps per batch. Batches are fixed, so that rounding does not depend on how the work is split."""

    def __init__(
        self, problem: SelectionProblem, records: RecordStore | None = None, threads: int | None = None
    ) -> None:
        self.problem = problem
        self.records: RecordStore = {} if records is None else records
        self.n_bootstraps = problem.settings.resolved_bootstraps
        self._threads = threads

    @abstractmethod
    def _plan_round(self, index: int) -> VotingRound | None:
        """Return round ``index``, or None if the search ends before it."""

    @abstractmethod
    def _run_bootstraps(
        self, voting_round: VotingRound, row_counts: NDArray, generators: list[np.random.Generator]
    ) -> list[Record]:
        """Return a record for each row of ``row_counts``, whose ``"picks"`` are in order of entry."""

    @abstractmethod
    def _build_result(self) -> SelectionResult: ...

    def find_next_round(self) -> int | None:
        """Return the index of the first round with missing bootstraps, or None if all rounds are complete."""
        index = 0
        with limit_cpu_threads(self._threads):
            while self._plan_round(index) is not None:
                if self.list_missing_bootstraps(index):
                    return index
                index += 1
        return None

    def list_missing_bootstraps(self, round_index: int) -> list[int]:
        """Return the indices of the round's bootstraps that have no record."""
        with limit_cpu_threads(self._threads):
            voting_round = self._plan_round(round_index)
        if voting_round is None:
            return []
        prefix = self._build_key_prefix(voting_round)
        return [index for index in range(self.n_bootstraps) if f"{prefix}{index}" not in self.records]

    def list_missing_batches(self, round_index: int) -> list[list[int]]:
        """Return the indices of the round's missing bootstraps, grouped by batch."""
        batches: dict[int, list[int]] = {}
        for index in self.list_missing_bootstraps(round_index):
            batches.setdefault(index // self.batch_size, []).append(index)
        return list(batches.values())

    def ensure_bootstraps(self, round_index: int, indices: Sequence[int]) -> list[Record]:
        """Return the records of the bootstraps at ``indices``, computing those that are missing."""
        with limit_cpu_threads(self._threads):
            voting_round = self._plan_round(round_index)
            if voting_round is None:
                raise EnnsError(f"The selection ended before round {round_index + 1}; use an earlier round.")
            prefix = self._build_key_prefix(voting_round)
            missing = {index for index in indices if f"{prefix}{index}" not in self.records}
            for start in sorted({index - index % self.batch_size for index in missing}):
                batch = range(start, start + self.batch_size)
                self.problem.progress("bootstraps")
                batch_records = self._run_bootstraps(
                    voting_round, *self._draw_bootstraps(voting_round.index, batch)
                )
                for index, record in zip(batch, batch_records, strict=True):
                    if index in missing:
                        self.records[f"{prefix}{index}"] = {**record, "device": self._device}
        return [self.records[f"{prefix}{index}"] for index in indices]

    def run(self) -> SelectionResult:
        """Compute the missing bootstraps and return the selection."""
        with limit_cpu_threads(self._threads):
            return expand_to_feature_groups(self._build_result(), self.problem.feature_groups)

    @property
    def _device(self) -> str:
        return self.problem.features.device.type

    def _count_selections(self, round_index: int) -> SelectionCounts:
        records = self.ensure_bootstraps(round_index, range(self.n_bootstraps))
        return SelectionCounts([record["picks"] for record in records], self.problem.features.n_features)

    def _draw_bootstraps(self, round_index: int, indices: range) -> tuple[NDArray, list[np.random.Generator]]:
        """Return each bootstrap's row counts, and its generator for further draws."""
        generators = [self.problem.spawn_rng(round_index, index) for index in indices]
        return np.array([self._draw_row_counts(rng) for rng in generators]), generators

    def _draw_row_counts(self, rng: np.random.Generator) -> NDArray[np.int64]:
        problem = self.problem
        return problem.outcome.units.draw_bootstrap_counts(rng, problem.settings.resolved_bootstrap_size)

    def _compute_cache_key(self, *extra_values: object) -> str:
        """Hash the inputs of a bootstrap, which exclude ``n_bootstraps`` and ``vote_threshold``."""
        setting_names = set(SelectionSettings.model_fields) - {"n_bootstraps", "vote_threshold"}
        outcome = self.problem.outcome
        return compute_digest(
            self.problem.settings.model_dump(include=setting_names),
            self.problem.forced,
            self.problem.feature_groups,
            [int(code) for code in self.problem.matrix_ids],
            outcome.task,
            outcome.site_codes.tolist(),
            outcome.units.unit_codes.tolist(),
            *extra_values,
        )

    def _build_key_prefix(self, voting_round: VotingRound) -> str:
        cache_key = self._compute_cache_key(voting_round.accepted, voting_round.n_selections)
        return f"bootstraps/{cache_key}/round-{voting_round.index}-"
