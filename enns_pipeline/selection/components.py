"""Principal components of the sample covariance, in which dense models are fitted in dual form."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray

from ..stats.linear_algebra import Vectors, project_out
from .hyperparameters import HYPERPARAMETERS
from .matrix import FeatureMatrix


@dataclass(frozen=True)
class PrincipalComponents:
    """Eigendecomposition of a sample covariance K, adjusted for covariates and scaled to mean variance 1."""

    axes: Vectors
    """Orthonormal eigenvectors of shape (n_components, n_rows)."""
    variances: NDArray[np.float64]
    remaining_variance: float
    """Variance along each direction orthogonal to both ``axes`` and ``covariates``."""
    covariates: Vectors
    scale: float
    """Divisor that was applied to the covariance."""

    @classmethod
    def from_covariance(cls, covariance: Vectors, covariates: Vectors) -> Self:
        """Compute all components of a covariance matrix of shape (n_rows, n_rows)."""
        adjusted = project_out(project_out(covariance, covariates).T, covariates)
        residual_df = len(covariance) - len(covariates)
        scale = max(float(np.trace(adjusted)) / max(residual_df, 1), 1e-12)
        # Shift the covariates to eigenvalue -1 to separate them from the null space.
        shifted = torch.as_tensor(
            adjusted / scale - covariates.T @ covariates, dtype=torch.float32, device="cpu"
        )
        variances, axes = (tensor.numpy() for tensor in torch.linalg.eigh(shifted))
        non_covariates = slice(len(covariates), None)
        return cls(
            np.ascontiguousarray(axes.T[non_covariates]),
            variances[non_covariates].clip(0).astype(np.float64),
            0.0,
            covariates,
            scale,
        )

    @classmethod
    def from_subspace_iteration(cls, features: FeatureMatrix, weights: Vectors, covariates: Vectors) -> Self:
        """Approximate the leading components of weighted features, for tall tables (Halko et al. 2011)."""
        residual_df = features.n_rows - len(covariates)
        n_usable = int(features.usable_mask.sum())
        n_components = max(min(HYPERPARAMETERS.max_components, n_usable), 1)
        basis = np.random.default_rng(0).standard_normal((n_components, features.n_rows), dtype=np.float32)
        for _ in range(2):
            image = project_out(
                features.compute_low_precision_gram_products(project_out(basis, covariates), weights),
                covariates,
            )
            basis = np.linalg.qr(np.concatenate([covariates, image]).T)[0].T[len(covariates) :]
        variances, rotation = np.linalg.eigh(
            features.compute_projected_gram(basis, weights).astype(np.float64)
        )
        sums_of_squares = features.n_rows * features.usable_mask - np.square(
            features.compute_products(covariates)
        ).sum(0)
        total_variance = float(sums_of_squares @ weights)
        scale = max(total_variance / residual_df, 1e-12)
        variances = variances.clip(0) / scale
        remaining_variance = max(residual_df - variances.sum(), 0) / (residual_df - n_components)
        return cls(rotation.T.astype(np.float32) @ basis, variances, remaining_variance, covariates, scale)

    @property
    def residual_df(self) -> int:
        """Degrees of freedom after adjusting for the covariates."""
        return self.axes.shape[1] - len(self.covariates)

    def compute_precision(self, ratio: float) -> tuple[float, Vectors]:
        """Return (a, b) with (I + ratio·K)⁻¹ = a·I + axes'·diag(b)·axes, orthogonal to the covariates."""
        isotropic = 1 / (1 + ratio * self.remaining_variance) if len(self.axes) < self.residual_df else 0.0
        return isotropic, (1 / (1 + ratio * self.variances) - isotropic).astype(np.float32)

    def solve(self, vectors: Vectors, ratio: float) -> Vectors:
        """Multiply each row of ``vectors`` by (I + ratio·K)⁻¹."""
        isotropic, axis_weights = self.compute_precision(ratio)
        return (
            isotropic * project_out(vectors, self.covariates)
            + (vectors @ self.axes.T * axis_weights) @ self.axes
        )

    def compute_inner_products(self, vectors: Vectors, ratios: Sequence[float]) -> Vectors:
        """Return v'(I + ratio·K)⁻¹w with shape (n_ratios, n_vectors, n_vectors).

        ``vectors`` must be orthogonal to the covariates.
        """
        rotated = vectors @ self.axes.T
        gram = vectors @ vectors.T
        products = []
        for ratio in ratios:
            isotropic, axis_weights = self.compute_precision(ratio)
            products.append((rotated * axis_weights) @ rotated.T + isotropic * gram if ratio else gram)
        return np.stack(products, dtype=np.float32)

    def compute_log_determinant(self, ratio: float) -> float:
        """Return log|I + ratio·K|."""
        n_remaining = self.residual_df - len(self.axes)
        return float(
            np.log1p(ratio * self.variances).sum() + n_remaining * np.log1p(ratio * self.remaining_variance)
        )


class HeldOutPrecision:
    """Closed-form held-out residuals of a Gaussian model.

    If y has precision Q, the residual of the rows g given all others is Q[g, g]⁻¹·(Qy)[g] (Rasmussen and
    Williams 2006, section 5.4.2). Here Q = P - U'U, where P = (I + ratio·K)⁻¹ and U has low rank.
    """

    def __init__(self, components: PrincipalComponents, ratio: float, blocks: list[NDArray] | None) -> None:
        """``blocks`` lists the row indices that are held out together. None means leave-one-out."""
        isotropic, axis_weights = components.compute_precision(ratio)
        axes = components.axes
        covariates = components.covariates
        self._diagonal = isotropic * (1 - np.square(covariates).sum(0)) + axis_weights @ np.square(axes)
        self._blocks = []
        self.block_sizes = np.ones(axes.shape[1])
        """Size of the block that contains each row."""
        for rows in blocks or ():
            block = (axes[:, rows].T * axis_weights) @ axes[:, rows]
            block = block + isotropic * (np.eye(len(rows)) - covariates[:, rows].T @ covariates[:, rows])
            # A block that covers an entire site has zero precision along its mean.
            precisions, directions = np.linalg.eigh(block)
            nonzero_mask = precisions > 1e-5 * self._diagonal.max()
            inverse = (directions[:, nonzero_mask] / precisions[nonzero_mask]) @ directions[:, nonzero_mask].T
            self._blocks.append((rows, inverse, np.log(precisions[nonzero_mask]).sum()))
            self.block_sizes[rows] = len(rows)

    def compute_residuals(self, scores: Vectors, low_rank: Vectors) -> tuple[Vectors, Vectors, Vectors]:
        """Return the residuals, and for each row its block's contribution to y'Qy and log|Q[g, g]|.

        ``scores`` is Qy with shape (n_models, n_outputs, n_rows). ``low_rank`` is U with shape (n_models,
        rank, n_rows).
        """
        if not self._blocks:
            diagonal = np.maximum(self._diagonal - np.einsum("mkr,mkr->mr", low_rank, low_rank), 1e-9)
            residuals = scores / diagonal[:, None]
            return residuals, (scores * residuals).sum(1), np.log(diagonal)
        residuals = np.empty_like(scores)
        squares = np.empty_like(scores[:, 0])
        log_determinants = np.empty_like(squares)
        identity = np.eye(low_rank.shape[1])
        for rows, inverse, log_determinant in self._blocks:
            # By the Woodbury identity, each model only needs to invert a (rank, rank) matrix.
            weighted = low_rank[:, :, rows] @ inverse
            capacitance = (1 + 1e-5) * identity - weighted @ low_rank[:, :, rows].mT
            block_scores = scores[:, :, rows]
            residual = (
                block_scores @ inverse
                + np.linalg.solve(capacitance, weighted @ block_scores.mT).mT @ weighted
            )
            residuals[:, :, rows] = residual
            squares[:, rows] = (block_scores * residual).sum((1, 2))[:, None]
            block_log_determinant = np.linalg.slogdet(capacitance)[1] + log_determinant
            log_determinants[:, rows] = block_log_determinant[:, None]
        return residuals, squares, log_determinants
