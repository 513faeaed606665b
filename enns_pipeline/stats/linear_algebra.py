"""Projections, orthonormal bases and a truncated SVD. Vectors are the rows of an array.

The arrays are small, so they stay on the host. ``enns check`` loads this module, so it must not import torch
or scikit-learn.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse

type Vectors = NDArray[np.floating]


def project_out(vectors: Vectors, basis: Vectors) -> Vectors:
    """Remove from ``vectors`` their components along the orthonormal rows of ``basis``."""
    return vectors - (vectors @ basis.T) @ basis


def normalize_rows(vectors: Vectors, min_norm: float = 1e-12) -> Vectors:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), min_norm)


def compute_orthonormal_basis(
    vectors: Vectors, orthogonal_to: Vectors | None = None, max_rank: int | None = None
) -> Vectors:
    """Return up to ``max_rank`` leading principal directions of ``vectors`` as orthonormal rows.

    The span of ``orthogonal_to`` is projected out first. Directions at the level of rounding error are
    dropped.
    """
    if len(vectors) == 0:
        return vectors
    min_variance = max(1e-5 * np.square(vectors).sum(1).max(), 1e-8)
    if orthogonal_to is not None:
        vectors = project_out(vectors, orthogonal_to)
    # Dead network units give near-zero vectors, on which the eigensolver can fail.
    vectors = vectors[np.square(vectors).sum(1) > min_variance / len(vectors)]
    variances, eigenvectors = np.linalg.eigh((vectors @ vectors.T).astype(np.float64))
    leading_indices = np.flatnonzero(variances > min_variance)[::-1][:max_rank]
    return (eigenvectors[:, leading_indices] / np.sqrt(variances[leading_indices])).T.astype(
        np.float32
    ) @ vectors


def compute_precision_matrix(vectors: Vectors) -> NDArray[np.float64]:
    """Return the inverse of the Gram matrix of ``vectors``, with a small ridge in case they are collinear."""
    gram = (vectors @ vectors.T).astype(np.float64)
    ridge = max(1e-5 * gram.diagonal().max(initial=0), 1e-8)
    return np.linalg.inv(gram + ridge * np.eye(len(gram)))


def sum_by_unit(values: NDArray, unit_codes: NDArray[np.int64]) -> NDArray:
    """Sum the last axis of ``values`` by ``unit_codes``, which count from 0."""
    n_rows = len(unit_codes)
    if np.array_equal(unit_codes, np.arange(n_rows)):
        return values
    indicators = sparse.csc_array((np.ones(n_rows, np.float32), unit_codes, np.arange(n_rows + 1)))
    sums = indicators @ values.reshape(-1, n_rows).T
    return np.ascontiguousarray(sums.T).reshape(*values.shape[:-1], len(sums))


def compute_truncated_svd(X: NDArray, n_components: int) -> tuple[NDArray, NDArray]:
    """Return the largest singular values and their loadings, of shape (n_components, n_columns).

    They are computed from the smaller of the two Gram matrices.
    """
    is_wide = X.shape[0] < X.shape[1]
    gram = X @ X.T if is_wide else X.T @ X
    eigenvalues, eigenvectors = linalg.eigh(
        gram, subset_by_index=(max(len(gram) - n_components, 0), len(gram) - 1)
    )
    singular_values = np.sqrt(eigenvalues[::-1].clip(0))
    components = eigenvectors[:, ::-1].T
    return singular_values, components @ X / np.where(singular_values > 0, singular_values, 1)[
        :, None
    ] if is_wide else components
