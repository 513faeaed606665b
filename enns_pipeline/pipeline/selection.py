"""Selection stage: bootstrap voting, checkpointed in the store."""

import math
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any

from ..config import ComputeSettings, PreprocessSettings, SelectionSettings, Settings
from ..registry.store.core import Store
from ..selection.result import SelectionResult
from ..utils.hashing import compute_digest
from ..utils.typing import Record
from .ingestion import load_run_cohort
from .memory import release_memory
from .run_spec import RunSpec, get_or_create_record
from .stage_versions import get_stage_version

if TYPE_CHECKING:
    from ..preprocessing.training_set import TrainingSet

OVERVIEW_FEATURE_COUNT = 20

type BootstrapSelections = dict[int, list[str]]


class SelectionStage:
    """Cached feature selection on all rows of a cohort."""

    def __init__(self, store: Store, run_spec: RunSpec, compute: ComputeSettings) -> None:
        self._store, self._run_spec, self._compute = store, run_spec, compute
        self._records = run_spec.open_records(store, "selection")
        self._key = f"stages/selection-{run_spec.compute_settings_digest(SelectionSettings)}"

    @property
    def is_finished(self) -> bool:
        return f"{self._key}-overview" in self._records and self._key in self._records

    @cached_property
    def training_set(self) -> TrainingSet:
        from ..preprocessing.training_set import prepare_training_set
        from ..utils.devices import limit_cpu_threads

        with limit_cpu_threads(self._compute.threads):
            return prepare_training_set(load_run_cohort(self._store, self._run_spec), self._run_spec.settings)

    @property
    def settings(self) -> Settings:
        """The run's settings with the panel size limit applied, for selection and the final model."""
        from ..preprocessing.training_set import limit_panel_size

        cohort = load_run_cohort(self._store, self._run_spec)
        return limit_panel_size(self._run_spec.settings, cohort, self.training_set.preprocessor)

    def list_pending_chunks(self) -> tuple[int, list[list[int]]]:
        """Return the first incomplete round and its missing bootstraps in chunks, or ``(0, [])`` if done."""
        round_index = None if self.is_finished else self._search.find_next_round()
        if round_index is None:
            return 0, []
        return round_index, self._search.list_missing_batches(round_index)

    def ensure_bootstraps(self, round_index: int, indices: list[int]) -> BootstrapSelections:
        """Return the feature names that each bootstrap in ``indices`` selected, in selection order."""
        records = self._search.ensure_bootstraps(round_index, indices)
        return {
            index: self._get_feature_names(record["picks"])
            for index, record in zip(indices, records, strict=True)
        }

    def ensure_selection(self) -> SelectionResult:
        return SelectionResult.from_record(get_or_create_record(self._records, self._key, self._run_search))

    def list_votes(self, max_count: int | None = None) -> list[Record]:
        """Return the vote on each of the first ``max_count`` features of the ranking."""
        selection = self.ensure_selection()
        columns, forced, confirmed = (
            selection.ranking[:max_count],
            set(selection.forced),
            set(selection.confirmed),
        )
        return [
            {
                "feature": name,
                "vote_share": float(selection.vote_fraction[column]),
                "q_value": None
                if math.isnan(selection.q_value[column])
                else float(selection.q_value[column]),
                "round": int(selection.entry_round[column]),
                "forced": column in forced,
                "confirmed": column in confirmed,
            }
            for column, name in zip(columns, self._get_feature_names(columns), strict=True)
        ]

    def ensure_overview(self) -> Record:
        """Return the cached summary of the selection for display, with features identified by name."""
        self.ensure_selection()
        overview = get_or_create_record(self._records, f"{self._key}-overview", self._build_overview)
        # Release the search's copy of the table.
        with suppress(AttributeError):
            del self._search
        return overview

    @cached_property
    def _search(self) -> Any:
        from ..fitting.training_data import TrainingData

        _, X, outcome, forced = self.training_set
        training_data = TrainingData.from_dataframe(
            X,
            outcome,
            self.settings,
            forced=forced,
            matrix_ids=self.training_set.matrix_codes,
            compute=self._compute,
            feature_groups=load_run_cohort(self._store, self._run_spec).feature_groups,
        )
        return training_data.create_search(self._records)

    def _run_search(self) -> Record:
        release_memory(self.training_set.X.size)
        return self._search.run().to_record()

    def _get_feature_names(self, columns: list[int]) -> list[str]:
        return list(self.training_set.X.columns[columns])

    def _build_overview(self) -> Record:
        selection = self.ensure_selection()
        votes = self.list_votes(max(OVERVIEW_FEATURE_COUNT, selection.n_forced_or_confirmed))
        return {
            "votes": votes,
            "confirmed": self._get_feature_names(selection.confirmed),
            "candidates": len(selection.ranking),
            "vote_threshold": selection.vote_threshold,
            "device": selection.device,
        }


class SelectionCache:
    """Single-entry cache, so that the steps in one process preprocess and standardize the table once."""

    def __init__(self) -> None:
        self._entry: tuple[RunSpec, SelectionStage] | None = None

    def get_stage(self, store: Store, run_spec: RunSpec, compute: ComputeSettings) -> SelectionStage:
        if self._entry is None or self._entry[0] != run_spec:
            self._entry = run_spec, SelectionStage(store, run_spec, compute)
        return self._entry[1]

    def clear(self) -> None:
        if self._entry:
            # Frames of finished steps reference the stage until the next garbage collection.
            vars(self._entry[1]).clear()
        self._entry = None


def compute_selection_version(run_spec: RunSpec) -> str:
    """Return a digest of the data, stage version and settings that determine the selection."""
    return compute_digest(
        run_spec.data_version,
        get_stage_version("selection"),
        run_spec.compute_settings_digest(PreprocessSettings, SelectionSettings),
    )
