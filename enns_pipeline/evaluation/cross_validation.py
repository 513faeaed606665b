"""Outer cross-validation as independent, cached folds that can run in any order or process."""

from collections.abc import Iterable

import numpy as np

from ..config import ComputeSettings, MethodSettings, PreprocessSettings, Settings
from ..io.cohort import Cohort
from ..metrics import build_scorer
from ..utils.exceptions import EnnsError
from ..utils.hashing import compute_digest
from ..utils.typing import Record, RecordStore
from .fold_spec import FOLD_FORMAT_VERSION, FoldSpec
from .matrix_ablation import list_ablation_models
from .splits import CrossValidationRound, SplitPlan, build_single_site_splits, describe_split

MAX_PERMUTATION_CHUNKS = 20


class CrossValidation:
    """Resumable cross-validation over the folds of all repeats and permutations.

    Each fold's record is cached in ``records`` under a key that covers every input that affects it.
    """

    def __init__(
        self,
        cohort: Cohort,
        settings: Settings,
        compute: ComputeSettings | None = None,
        records: RecordStore | None = None,
    ) -> None:
        self._cohort, self._settings = cohort, settings
        self._compute = compute or ComputeSettings()
        settings.check_class_count(len(cohort.classes))
        self._records: RecordStore = {} if records is None else records
        self._plan = SplitPlan(
            cohort.outcome.configure_scoring(settings.class_threshold, settings.horizon), settings
        )
        self._single_member_round = CrossValidationRound(
            "alone_", build_single_site_splits(self._plan.outcome) if cohort.pool else []
        )
        self._common_key = compute_digest(
            FOLD_FORMAT_VERSION,
            cohort.fingerprint,
            settings.horizon,
            MethodSettings.from_settings(settings).model_dump(mode="json"),
            PreprocessSettings.from_settings(settings).model_dump(mode="json"),
        )

    def list_folds(self) -> list[str]:
        """Return the IDs of all folds."""
        rounds = (*self._plan.repeats, self._single_member_round, *self._plan.list_permutations())
        return [fold_id for cv_round in rounds for fold_id in cv_round.fold_ids]

    def list_missing_folds(self) -> list[str]:
        """Return the IDs of the folds that have no cached record."""
        return [
            fold_id
            for fold_id in self.list_folds()
            if self._compute_record_key(*self._locate_fold(fold_id)) not in self._records
        ]

    def chunk_missing_folds(self) -> list[list[str]]:
        """Group the missing folds into tasks: one per fold, except that permutation folds are batched."""
        missing = self.list_missing_folds()
        permutation_ids = [fold_id for fold_id in missing if fold_id.startswith("permutation")]
        single_fold_chunks = [[fold_id] for fold_id in missing if not fold_id.startswith("permutation")]
        n_batches = min(len(permutation_ids), MAX_PERMUTATION_CHUNKS)
        return single_fold_chunks + [
            batch.tolist()
            for batch in (np.array_split(permutation_ids, n_batches) if permutation_ids else [])
        ]

    def ensure_folds(self, fold_ids: Iterable[str]) -> list[Record]:
        """Return the records of ``fold_ids``, computing and caching those that are missing."""
        records = []
        for fold_id in fold_ids:
            cv_round, fold_index = self._locate_fold(fold_id)
            key = self._compute_record_key(cv_round, fold_index)
            if key not in self._records:
                self._records[key] = self._run_fold(cv_round, fold_index)
            records.append(self._records[key])
        return records

    def compute_result(self) -> Record:
        """Compute the missing folds and return the aggregated evaluation as strict JSON data."""
        # Deferred so that planning the folds does not import the fitting libraries.
        from .aggregation import aggregate_folds

        repeats = [self.ensure_folds(cv_round.fold_ids) for cv_round in self._plan.repeats]
        permutations = [self.ensure_folds(cv_round.fold_ids) for cv_round in self._plan.list_permutations()]
        single_member_folds = list(
            zip(
                self._single_member_round.splits,
                self.ensure_folds(self._single_member_round.fold_ids),
                strict=True,
            )
        )
        return aggregate_folds(
            self._cohort, self._settings, self._plan, repeats, permutations, single_member_folds
        )

    def _locate_fold(self, fold_id: str) -> tuple[CrossValidationRound, int]:
        kind, _, rest = fold_id.partition("_")
        number = rest.partition("_")[0]
        rounds = [*self._plan.repeats, self._single_member_round]
        if kind == "permutation" and number.isdecimal():
            rounds = [self._plan.get_permutation(int(number))]
        for cv_round in rounds:
            if fold_id in cv_round.fold_ids:
                return cv_round, cv_round.fold_ids.index(fold_id)
        raise EnnsError(f"This evaluation has no fold {fold_id!r}. Its settings have changed: run it again.")

    def _build_fold_spec(self, cv_round: CrossValidationRound) -> FoldSpec:
        if cv_round.label_rows is not None or cv_round is self._single_member_round:
            return FoldSpec(("constant",))
        settings = self._settings
        has_panel = settings.n_features != "all"
        available = build_scorer(self._plan.outcome).baseline_labels
        models = ["constant", *sorted(set(settings.resolved_baselines) & set(available))]
        if self._cohort.forced:
            models.append("forced")
        if has_panel and settings.method == "adaptive":
            models.append("all")
        # The panel size curve is only plotted and its refits are expensive, so it uses the first repeat.
        sizes = sorted(set(settings.panel_sizes)) if cv_round is self._plan.repeats[0] else []
        matrices = list_ablation_models(self._cohort.sources) if settings.compare_matrices else []
        return FoldSpec(tuple(models), tuple(sizes), has_panel, tuple(matrices))

    def _compute_record_key(self, cv_round: CrossValidationRound, fold_index: int) -> str:
        split = cv_round.splits[fold_index]
        rows = [
            None if indices is None else indices.tolist()
            for indices in (split.train_indices, split.test_indices, cv_round.label_rows)
        ]
        return f"folds/{compute_digest(self._common_key, self._build_fold_spec(cv_round).to_record(), rows)}"

    def _run_fold(self, cv_round: CrossValidationRound, fold_index: int) -> Record:
        # Deferred: a run dispatches its folds before importing torch, and may never need scikit-learn.
        from ..utils.devices import limit_cpu_threads
        from .fold import run_fold

        outcome, split = self._plan.outcome, cv_round.splits[fold_index]
        if cv_round.label_rows is not None:
            outcome = outcome.permute_labels(cv_round.label_rows)
        try:
            with limit_cpu_threads(self._compute.threads):
                return run_fold(
                    self._cohort,
                    outcome,
                    split,
                    self._settings,
                    self._build_fold_spec(cv_round),
                    self._compute,
                )
        except EnnsError as error:
            preposition = "of" if cv_round is self._single_member_round else "outside"
            location = f"{preposition} {describe_split(split, fold_index + 1)}"
            raise EnnsError(
                f"Cannot train on the {len(split.train_indices)} samples {location}. {error}"
            ) from error
