"""Specification of a fold's work. Planning and aggregation import it without the fitting libraries."""

from dataclasses import dataclass

import numpy as np

from ..utils.typing import IntArray, Record

FOLD_FORMAT_VERSION = 3
N_PROBE_ROWS = 50
N_TREES = 100


@dataclass(frozen=True)
class FoldSpec:
    """Results that a fold computes in addition to the ENNS predictions."""

    models: tuple[str, ...] = ()
    """Baseline names, plus ``"forced"`` and ``"all"``, which are ENNS refitted with other panels."""
    panel_sizes: tuple[int, ...] = ()
    importance: bool = False
    matrices: tuple[str, ...] = ()
    """Names of the matrix ablation models, from ``list_ablation_models``."""

    def to_record(self) -> Record:
        """Return the JSON record that is part of a fold's cache key."""
        return {
            "models": self.models,
            "panel_sizes": self.panel_sizes,
            "importance": self.importance,
            "matrices": self.matrices,
        }


def select_probe_rows(n_rows: int) -> IntArray:
    """Return the rows that every fold predicts, used only to measure the agreement between folds."""
    return np.unique(np.linspace(0, n_rows - 1, N_PROBE_ROWS).astype(np.int64))
