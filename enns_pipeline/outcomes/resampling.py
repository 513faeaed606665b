"""Stratified bootstrap and fold sampling that keeps the rows of a group together."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..utils.exceptions import EnnsError


@dataclass(frozen=True)
class SamplingUnits:
    """Independent units for resampling: groups if there are any, otherwise rows."""

    unit_codes: NDArray[np.int64]
    strata: list[NDArray[np.int64]]
    """Unit indices of each class. A group with several classes is assigned to the rarest of them."""

    @classmethod
    def from_labels(cls, n_rows: int, classes: NDArray[np.int64] | None, groups: ArrayLike | None) -> Self:
        unit_codes = np.arange(n_rows) if groups is None else _encode_groups(groups, n_rows)
        unit_strata = np.zeros(unit_codes.max() + 1, dtype=np.int64)
        if classes is not None:
            for label in np.argsort(-np.bincount(classes), kind="stable"):
                unit_strata[unit_codes[classes == label]] = label
        return cls(unit_codes, [np.flatnonzero(unit_strata == label) for label in np.unique(unit_strata)])

    @property
    def n_units(self) -> int:
        return sum(map(len, self.strata))

    @property
    def is_grouped(self) -> bool:
        return self.n_units < len(self.unit_codes)

    def draw_bootstrap_counts(self, rng: np.random.Generator, sample_fraction: float) -> NDArray[np.int64]:
        """Draw a stratified bootstrap sample and return the multiplicity of each row."""
        sizes = [max(1, round(sample_fraction * len(units))) for units in self.strata]
        drawn = [
            units[rng.integers(len(units), size=size)] for units, size in zip(self.strata, sizes, strict=True)
        ]
        return np.bincount(np.concatenate(drawn), minlength=self.n_units)[self.unit_codes]

    def draw_subsample_counts(self, rng: np.random.Generator, sample_fraction: float) -> NDArray[np.int64]:
        """Draw a stratified sample without replacement, and return 1 for its rows and 0 for the others."""
        drawn = [
            rng.permutation(units)[: max(1, round(sample_fraction * len(units)))] for units in self.strata
        ]
        return np.bincount(np.concatenate(drawn), minlength=self.n_units)[self.unit_codes]

    def make_fold_masks(self, rng: np.random.Generator, n_folds: int) -> NDArray[np.bool_]:
        """Return a held-out mask of shape (folds, rows). ``n_folds`` is capped at the number of units."""
        n_folds = min(n_folds, self.n_units)
        unit_folds = np.empty(self.n_units, dtype=np.int64)
        unit_folds[np.concatenate([rng.permutation(units) for units in self.strata])] = (
            np.arange(self.n_units) % n_folds
        )
        return unit_folds[self.unit_codes] == np.arange(n_folds)[:, None]


def _encode_groups(groups: ArrayLike, n_rows: int) -> NDArray[np.int64]:
    """Encode groups in order of first appearance, so that results do not depend on their names."""
    names = np.asarray(groups).astype(str)
    if names.shape != (n_rows,):
        raise EnnsError(f"groups has shape {names.shape}; give one group for each of the {n_rows} samples.")
    _, first_indices, inverse = np.unique(names, return_index=True, return_inverse=True)
    if len(first_indices) < 2:
        raise EnnsError("All samples are in one group, so none can be held out. Give finer groups, or none.")
    return first_indices.argsort().argsort()[inverse]
