"""Score tests of whether a feature x is independent of the residual r, given the active set.

A test sums the squared products of x, or of cosines of its ranks, with a set of orthonormal directions. Under
the null hypothesis the sum is chi-squared, with one degree of freedom for each product. Tail probabilities
are expressed as -log p, which is finite for arbitrarily strong effects.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import cache
from typing import Literal

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import sparse, special
from torch import Tensor

from ..hyperparameters import HYPERPARAMETERS
from ..problem import SelectionProblem
from .directions import ScoreDirections

type TestKind = Literal["linear", "interaction", "product", "shape"]

CHI2_TABLE_SIZE = 1000


@dataclass(frozen=True)
class ScoreTest:
    """A score test (Rao 1948), defined by the directions and cosines whose squared products it sums."""

    kind: TestKind
    alpha_fraction: float
    """Fraction of the significance level. The test's p-value is divided by it."""
    directions: range = range(0)
    """Indices into ``ScoreDirections.stacked``."""
    cosines: range = range(0)
    """Indices of the rank cosines, each of which is multiplied with every output of the residual."""


def build_score_tests(directions: ScoreDirections) -> list[ScoreTest]:
    """Return the tests that ``directions`` supports, starting with the linear test.

    With a an active feature and f an active feature or a product of two, the null moments are:

    - linear: E[x·r];
    - interaction: E[x·r], curvature and E[x·a·r], against an effect that the active features modify;
    - product: E[x·f·r], against a pure interaction;
    - shape: E[cos(kπ·rank(x)/n)·r] for the first few k, which is Neyman's smooth test.
    """
    n_outputs = len(directions.residual)
    linear = range(len(directions.active_basis), len(directions.active_basis) + n_outputs)
    partnered = range(linear.start, linear.stop + len(directions.interactions))
    product_starts = range(partnered.stop, len(directions.stacked), n_outputs)
    tests = [ScoreTest("linear", HYPERPARAMETERS.linear_alpha_fraction, linear)]
    if len(directions.interactions):
        tests += [
            ScoreTest("interaction", HYPERPARAMETERS.interaction_alpha_fraction, partnered, range(1, 2))
        ]
    for start in product_starts:
        fraction = HYPERPARAMETERS.product_alpha_fraction / len(product_starts)
        tests += [ScoreTest("product", fraction, range(start, start + n_outputs))]
    for n_cosines, fraction in HYPERPARAMETERS.shape_alpha_fractions:
        tests += [ScoreTest("shape", fraction, cosines=range(n_cosines))]
    return tests


class ScoreTestBatch:
    """The tests of one set of directions as tensors, whose first axis indexes the tests."""

    def __init__(self, directions: ScoreDirections, n_cosines: int, device: torch.device | str) -> None:
        self.tests = build_score_tests(directions)
        direction_mask = np.zeros((len(self.tests), len(directions.stacked)), np.float32)
        cosine_mask = np.zeros((len(self.tests), n_cosines), np.float32)
        for index, test in enumerate(self.tests):
            direction_mask[index, test.directions.start : test.directions.stop] = 1
            cosine_mask[index, test.cosines.start : test.cosines.stop] = 1
        self.df = (direction_mask.sum(1) + cosine_mask.sum(1) * len(directions.residual)).astype(np.int64)
        steps, tables = zip(*map(_build_chi2_tail_table, self.df.tolist()), strict=True)
        log_fractions = np.log([[test.alpha_fraction] for test in self.tests])
        self.direction_mask, self.cosine_mask, self._steps, self._tables = (
            torch.as_tensor(values, dtype=torch.float32, device=device)
            for values in (direction_mask, cosine_mask, np.array(steps)[:, None], tables + log_fractions)
        )

    def compute_minus_log_p(self, statistics: Tensor) -> Tensor:
        """Return -log(p / alpha_fraction) for ``statistics`` of shape (n_tests, n_features)."""
        return _interpolate_table(self._tables, statistics.sqrt().div_(self._steps))


class GroupTest:
    """F test of E[x·r] = 0 for all members x of a feature group, by regressing the residual on them.

    Members are not adjusted for the active set, which can only make the test conservative.
    """

    def __init__(self, problem: SelectionProblem) -> None:
        self._features = problem.features
        candidate_mask = problem.get_candidate_mask()
        members = (
            np.array([feature for feature in group if candidate_mask[feature]])
            for group in problem.feature_groups
        )
        self._groups = [group for group in members if len(group) > 1]
        blocks = []
        for group in self._groups:
            _, singular_values, axes = np.linalg.svd(self._features.take_array(group).T, full_matrices=False)
            nonzero_mask = singular_values**2 > HYPERPARAMETERS.min_tolerance * self._features.n_rows
            blocks.append(
                sparse.coo_array(
                    axes[nonzero_mask] / singular_values[nonzero_mask, None] * self._features.n_rows**0.5
                )
            )
        self._ranks = np.array([block.shape[0] for block in blocks], dtype=np.int64)
        self._whitening = sparse.block_diag(blocks, format="csr") if blocks else None

    def compute_minus_log_p(
        self,
        directions: ScoreDirections,
        design_effect: float,
        active: Collection[int],
        tested_feature: int | None = None,
    ) -> NDArray[np.float64]:
        """Return each group's -log p, assigned to ``tested_feature`` or else to its best-scoring member.

        All other entries are zero, as are those of groups that already have an ``active`` member.
        """
        feature_minus_log_p = np.zeros(self._features.n_features)
        n_outputs = len(directions.residual)
        if self._whitening is None or not n_outputs:
            return feature_minus_log_p
        scores = self._features.compute_products(directions.residual)
        whitened = np.square(self._whitening @ scores[:, np.concatenate(self._groups)].T).sum(1)
        explained_fraction = np.add.reduceat(whitened, self._ranks.cumsum() - self._ranks) / (
            self._features.n_rows * n_outputs * design_effect
        )
        residual_df = np.maximum(self._features.n_rows - len(directions.active_basis) - self._ranks, 0)
        p_value = np.nan_to_num(
            special.betaincc(
                self._ranks * n_outputs / 2, residual_df * n_outputs / 2, explained_fraction.clip(0, 1)
            ),
            nan=1.0,
        )
        squared_scores = np.square(scores).sum(0)
        for group, minus_log_p in zip(self._groups, -np.log(np.maximum(p_value, 1e-300)), strict=True):
            if not any(feature in active for feature in group.tolist()):
                # One test replaces those of all members, so it pools their significance levels.
                member = tested_feature if tested_feature in group else group[squared_scores[group].argmax()]
                feature_minus_log_p[member] = minus_log_p + np.log(len(group))
        return feature_minus_log_p


def compute_chi2_minus_log_p(statistic: NDArray, df: int) -> NDArray[np.float64]:
    """Return the chi-squared -log p of each value of ``statistic``."""
    step, table = _build_chi2_tail_table(df)
    positions = np.sqrt(statistic, dtype=np.float64) / step
    return _interpolate_table(torch.from_numpy(table), torch.from_numpy(positions)).numpy()


def convert_to_z_score(minus_log_p: NDArray) -> NDArray[np.float64]:
    """Return the z-score whose two-sided p-value is ``exp(-minus_log_p)``."""
    return -special.ndtri_exp(-np.maximum(minus_log_p, 0) - math.log(2))


@cache
def _build_chi2_tail_table(df: int) -> tuple[float, NDArray[np.float64]]:
    roots, step = np.linspace(0, (1200 + df) ** 0.5, CHI2_TABLE_SIZE, retstep=True)
    return float(step), -np.log(special.chdtrc(df, roots**2))


def _interpolate_table(table: Tensor, positions: Tensor) -> Tensor:
    """Interpolate along the last axis, extrapolating linearly where p would underflow."""
    lower_indices = positions.clamp_max(CHI2_TABLE_SIZE - 2).long()
    lower_values = table.gather(-1, lower_indices)
    return lower_values.lerp_(table[..., 1:].gather(-1, lower_indices), positions - lower_indices)
