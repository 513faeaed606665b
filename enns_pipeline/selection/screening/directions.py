"""Orthonormal directions in sample space, onto which the score tests project candidate features."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from ...stats.columns import compute_midranks
from ...stats.linear_algebra import Vectors, compute_orthonormal_basis, normalize_rows, project_out
from ...stats.scaling import CLIP_Z_SCORE
from ..hyperparameters import HYPERPARAMETERS


@dataclass(frozen=True)
class ScoreDirections:
    """Vectors of length n_rows. Each score test takes the products of a feature with a subset of them."""

    active_basis: Vectors
    """Basis of the intercept, covariates and active set. The other directions are orthogonal to it."""
    missed_shapes: Vectors
    """Nonlinear effects of active features that the networks missed; not to be credited to correlates."""
    residual: Vectors
    """Basis of the residual. A feature with a linear effect correlates with it."""
    interactions: Vectors
    """Basis of the products of the residual with each active feature."""
    products: Vectors
    """The residual times an active feature or a product of two. Unit length, but not orthogonal."""

    @cached_property
    def stacked(self) -> Vectors:
        """All directions except ``missed_shapes``, so that one matrix product serves every test."""
        return np.concatenate([self.active_basis, self.residual, self.interactions, self.products])

    @cached_property
    def leverage(self) -> Vectors:
        """Mean leverage of each row in ``residual``, and in ``residual`` and ``interactions`` combined."""
        bases = self.residual, np.concatenate([self.residual, self.interactions])
        return np.stack([np.square(basis).sum(0) / max(len(basis), 1) for basis in bases])


def compute_score_directions(
    residual: Vectors, features: Vectors, site_contrasts: Vectors, midranks: Vectors | None = None
) -> ScoreDirections:
    """Compute the directions for a residual, given the values of the active ``features``.

    ``features`` must be sorted by decreasing strength, because only the first few are interaction partners.
    Their ``midranks`` are computed unless given.
    """
    n_rows = residual.shape[1]
    max_directions = n_rows // HYPERPARAMETERS.rows_per_direction
    active_basis = compute_orthonormal_basis(
        np.concatenate([np.ones((1, n_rows), np.float32), site_contrasts, features])
    )
    rank_cosines = compute_rank_cosines(compute_midranks(features) if midranks is None else midranks)
    scores = np.square(project_out(residual, active_basis) @ rank_cosines.T).sum(0)
    missed_shapes = compute_orthonormal_basis(
        rank_cosines[scores > HYPERPARAMETERS.missed_shape_threshold * residual.var(1, ddof=1).sum()],
        active_basis,
    )
    clip_limit = CLIP_Z_SCORE * residual.std(ddof=1)
    residual_basis = compute_orthonormal_basis(
        residual.clip(-clip_limit, clip_limit), np.concatenate([active_basis, missed_shapes])
    )
    n_outputs = max(len(residual_basis), 1)
    partners = features[: min(HYPERPARAMETERS.max_interaction_features, max_directions) // n_outputs]
    pair_products = [
        a * b for a, b in combinations_with_replacement(partners[: HYPERPARAMETERS.max_product_features], 2)
    ]
    factors = np.vstack(
        [
            partners,
            *(
                pair_product - pair_product.mean()
                for pair_product in pair_products[: max_directions // n_outputs]
            ),
        ]
    )
    products = project_out(
        (factors[:, None] * residual_basis).reshape(-1, n_rows),
        np.concatenate([active_basis, residual_basis]),
    )
    interactions = compute_orthonormal_basis(products[: len(partners) * len(residual_basis)])
    return ScoreDirections(
        active_basis, missed_shapes, residual_basis, interactions, normalize_rows(products, 1e-3)
    )


def build_cosine_basis(n_cosines: int, n_rows: int) -> Vectors:
    """Return orthonormal cosines over the ranks by increasing frequency, shape (n_cosines, n_rows)."""
    angles = np.arange(1, n_cosines + 1)[:, None] * (np.arange(n_rows) + 0.5) * (np.pi / n_rows)
    return (np.cos(angles) * (2 / n_rows) ** 0.5).astype(np.float32)


def compute_rank_cosines(midranks: Vectors) -> Vectors:
    """Return as many cosines of each feature's midranks as ``rows_per_direction`` allows."""
    n_rows = midranks.shape[1]
    n_cosines = min(
        HYPERPARAMETERS.max_cosines, n_rows // HYPERPARAMETERS.rows_per_direction // max(len(midranks), 1)
    )
    return build_cosine_basis(n_cosines, n_rows)[:, midranks.astype(np.int64)].reshape(-1, n_rows)
