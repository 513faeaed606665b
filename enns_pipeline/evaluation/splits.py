"""Train/test splits for cross-validation repeats, held-out sites and label permutations."""

from dataclasses import dataclass

import numpy as np

from ..config import EvaluationSettings
from ..metrics import build_scorer
from ..metrics.base import SMALL_SAMPLE_THRESHOLD
from ..outcomes import Outcome
from ..outcomes.resampling import SamplingUnits
from ..utils.exceptions import EnnsError
from ..utils.typing import IntArray
from .permutation import permute_label_rows

#: To hold out a site, this fraction of the other samples must belong to groups that have no sample in it.
MIN_RETAINED_FRACTION = 0.25


@dataclass(frozen=True)
class Split:
    """Row indices of one fold, with the site that defines it, if any."""

    train_indices: IntArray
    test_indices: IntArray
    site: str | None = None


@dataclass(frozen=True)
class CrossValidationRound:
    """One complete pass of cross-validation over all rows."""

    prefix: str
    splits: list[Split]
    label_rows: IntArray | None = None
    """In a permutation, the index of the row whose label each row receives."""

    @property
    def fold_ids(self) -> list[str]:
        return [f"{self.prefix}fold_{number}" for number in range(1, len(self.splits) + 1)]


class SplitPlan:
    """Splits of all repeats and permutations of an evaluation. Raises ``EnnsError`` if infeasible."""

    def __init__(self, outcome: Outcome, settings: EvaluationSettings) -> None:
        self.outcome = outcome
        self._settings = settings
        self._permutations: dict[int, CrossValidationRound] = {}
        self._check_cohort()
        self.is_by_site = outcome.sites is not None and not _requires_folds_across_sites(outcome)
        self.repeats = [
            CrossValidationRound(
                f"repeat_{number + 1}_" if number else "", self._build_splits(outcome, number)
            )
            for number in range(1 if self.is_by_site else settings.repeats)
        ]
        for repeat in self.repeats:
            for split in repeat.splits:
                self._check_split(split)

    @property
    def n_folds(self) -> int:
        return len(self.repeats[0].splits)

    def get_permutation(self, number: int) -> CrossValidationRound:
        """Return the round of the one-based permutation ``number``, stratified on the permuted labels."""
        if number not in self._permutations:
            rng = np.random.default_rng([self._settings.seed, 1, number])
            rows = permute_label_rows(self.outcome, rng)
            splits = self._build_splits(self.outcome.permute_labels(rows), 0)
            self._permutations[number] = CrossValidationRound(f"permutation_{number}_", splits, rows)
        return self._permutations[number]

    def list_permutations(self) -> list[CrossValidationRound]:
        return [self.get_permutation(number) for number in range(1, self._settings.permutations + 1)]

    def build_notes(self) -> list[str]:
        """Return notes on deviations from the requested design and on limits of the scores."""
        outcome, settings = self.outcome, self._settings
        units = f"{outcome.unit_name}s"
        notes = []
        if not self.is_by_site and self.n_folds < settings.folds:
            notes.append(
                f"There were {self.n_folds} folds, not {settings.folds}, as more could not each be scored."
            )
        if outcome.sites is not None and not self.is_by_site:
            notes.append(
                "Sites could not be held out in turn, because too few samples with different labels would "
                "remain. The scores are within sites, and say nothing of a new site."
            )
        if self.is_by_site and settings.repeats > 1:
            notes.append("Holding out each site gives the same folds every time, so it was not repeated.")
        scorer = build_scorer(outcome)
        if outcome.n_units < SMALL_SAMPLE_THRESHOLD:
            notes.append(f"With only {outcome.n_units} independent {units}, the intervals are approximate.")
        else:
            notes += scorer.list_caveats()
        for number, split in enumerate(self.repeats[0].splits, 1):
            fold_label = describe_split(split, number)
            if n_excluded := outcome.n_rows - len(split.train_indices) - len(split.test_indices):
                notes.append(
                    f"{n_excluded} samples were excluded from training for {fold_label} because their "
                    "groups have samples in it."
                )
            notes += scorer.list_fold_caveats(split.train_indices, split.test_indices, fold_label)
        return notes

    def _build_splits(self, outcome: Outcome, repeat_index: int) -> list[Split]:
        if self.is_by_site:
            return build_site_splits(outcome)
        seed = np.random.SeedSequence([self._settings.seed, 0, repeat_index]).generate_state(1)[0]
        return build_stratified_splits(outcome, self._settings.folds, int(seed))

    def _check_cohort(self) -> None:
        if self.outcome.sites is not None and not self.outcome.site_codes.any():
            raise EnnsError(
                "All samples come from one site, so no site can be held out. Do not name a site column."
            )
        if self.outcome.n_units < 2:
            raise EnnsError(
                "All samples are in one group, so none can be held out. Name a finer group column."
            )
        build_scorer(self.outcome).check_splittable()

    def _check_split(self, split: Split) -> None:
        if not len(split.train_indices) or not self.outcome.take_rows(split.train_indices).has_variation:
            fold_label = "a fold" if split.site is None else f"site {split.site!r}"
            raise EnnsError(
                f"Without {fold_label}, the remaining samples have fewer than two different labels, so "
                "nothing can be learned from them. The label is confounded with the site or group: "
                "add samples, or name another column."
            )


def _requires_folds_across_sites(outcome: Outcome) -> bool:
    """Return whether the label varies within some site, but some site cannot be held out.

    That happens if only one site has different labels, or if most groups span several sites.
    """
    splits = build_site_splits(outcome)
    can_hold_out = all(
        len(split.train_indices) >= MIN_RETAINED_FRACTION * (outcome.n_rows - len(split.test_indices))
        and outcome.take_rows(split.train_indices).has_variation
        for split in splits
    )
    return not can_hold_out and any(outcome.take_rows(split.test_indices).has_variation for split in splits)


def build_stratified_splits(outcome: Outcome, max_folds: int, seed: int) -> list[Split]:
    """Return up to ``max_folds`` stratified, group-preserving splits, each of which can be scored."""
    scorer = build_scorer(outcome)
    n_folds = min(max_folds, max(scorer.max_folds, 2))
    units = SamplingUnits.from_labels(outcome.n_rows, scorer.compute_fold_strata(n_folds), outcome.groups)
    folds = units.make_fold_masks(np.random.default_rng(seed), n_folds)
    return [Split(np.flatnonzero(~held_out), np.flatnonzero(held_out)) for held_out in folds]


def build_site_splits(outcome: Outcome) -> list[Split]:
    """Return leave-one-site-out splits. Groups with a sample in the test site are excluded from training."""
    assert outcome.sites is not None
    splits, unit_codes = [], outcome.unit_codes
    for site in np.unique(outcome.sites):
        held_out = np.flatnonzero(outcome.sites == site)
        splits.append(Split(np.flatnonzero(~np.isin(unit_codes, unit_codes[held_out])), held_out, str(site)))
    return splits


def build_single_site_splits(outcome: Outcome) -> list[Split]:
    """Return splits that train on one site and test on all samples of groups absent from that site."""
    splits = [
        Split(split.test_indices, split.train_indices, split.site) for split in build_site_splits(outcome)
    ]
    return [
        split
        for split in splits
        if len(split.test_indices) and outcome.take_rows(split.train_indices).has_variation
    ]


def describe_split(split: Split, fold_number: int) -> str:
    """Return the label of ``split`` for messages: its site, or else its fold number."""
    return f"fold {fold_number}" if split.site is None else f"site “{split.site}”"
