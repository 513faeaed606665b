"""Permutation importance of each feature on held-out rows."""

from collections.abc import Callable

import numpy as np

from ..utils.typing import FloatArray

QUANTILES = np.linspace(0.05, 0.95, 10)


def tile_with_replacements(values: FloatArray, column: int, replacements: FloatArray) -> FloatArray:
    """Stack one copy of ``values`` per entry of ``replacements``, with ``column`` set to that entry."""
    copies = np.tile(values, (len(replacements), 1))
    copies[:, column] = np.repeat(replacements, len(values))
    return copies


def compute_loss_increases(
    loss_function: Callable[[FloatArray], FloatArray], X_train: FloatArray, X_test: FloatArray
) -> list[FloatArray]:
    """Return, for each column, the increase of each test row's loss when that column is replaced.

    The replacements are quantiles of ``X_train`` rather than random permutations, so the result is
    deterministic and defined for a single test row. ``loss_function`` takes stacked copies of ``X_test`` and
    returns one row of losses per copy.
    """
    baseline_losses = loss_function(X_test)[0]
    replacements = np.quantile(X_train, QUANTILES, axis=0, method="nearest").T
    return [
        loss_function(tile_with_replacements(X_test, column, values)).mean(axis=0) - baseline_losses
        for column, values in enumerate(replacements)
    ]
