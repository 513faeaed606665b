"""The standardized feature matrix, with blockwise products in bounded memory."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property, reduce

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..stats.columns import compute_column_medians
from ..stats.linear_algebra import Vectors
from ..stats.scaling import CACHE_BLOCK_ELEMENTS, CLIP_Z_SCORE, MAX_MISSING_FRACTION, Scaler
from ..utils.devices import allocate_host_tensor, compute_gram_matrix, map_blocks

BYTES_PER_VALUE = 4
# Low-precision products save no time below this matrix size.
MIN_LOW_PRECISION_ELEMENTS = 2**21
MIN_PRODUCT_BLOCK_SIZE = 1024
MAX_PARTIAL_SUMS = 4


class FeatureMatrix:
    """Standardized features as float32 rows. Unusable (constant or mostly missing) features are all zero.

    With ``robust=True``, outliers are clipped and missing values are imputed with the observed mean (zero),
    so that they contribute to no score. Otherwise nothing is clipped and the median is imputed.
    """

    def __init__(self, X: NDArray, robust: bool, device: torch.device, memory_mb: int) -> None:
        self.n_rows, self.n_features = X.shape
        self.device = device
        self.max_block_elements = memory_mb * 2**20 // BYTES_PER_VALUE
        self.usable_mask = np.empty(self.n_features, dtype=bool)
        self.incomplete_mask = np.empty(self.n_features, dtype=bool)
        self._X = X
        self._values = allocate_host_tensor(self.n_features, self.n_rows)
        self._host_values = self._values.numpy()
        # The projection on a fixed random vector is invariant to a feature's location and scale.
        random_projections = np.empty(self.n_features, dtype=np.float32)
        random_vector = np.random.default_rng(0).standard_normal(len(X), dtype=np.float32)

        def standardize_block(block: slice) -> None:
            _, values = Scaler.fit_block(X[:, block], CLIP_Z_SCORE if robust else np.inf)
            self.incomplete_mask[block] = np.isnan(X[:, block].min(0))
            if self.incomplete_mask[block].any():
                missing_mask = np.isnan(X[:, block].T)
                values[missing_mask.mean(1) > MAX_MISSING_FRACTION] = 0
                if robust:
                    values = _impute_means(values, missing_mask)
            self.usable_mask[block] = values.any(1)
            random_projections[block] = values @ random_vector
            signs = np.where(random_projections[block] < 0, -1, 1).astype(values.dtype)
            row_signs, output = signs[:, None], self._host_values[block]
            np.multiply(values, row_signs, out=output, casting="same_kind")

        map_blocks(self.n_features, self._cache_block_size, standardize_block)
        self.signs = np.where(random_projections < 0, -1, 1).astype(np.float32)
        """Sign applied to each feature, which makes the selection invariant to sign flips."""
        # If the matrix exceeds device memory, it stays on the host and is transferred block by block.
        with suppress(RuntimeError):
            self._values = self._values.to(device)

    @property
    def storage_device(self) -> torch.device:
        """Device that holds the full matrix."""
        return self._values.device

    @property
    def _cache_block_size(self) -> int:
        """Features per block: few enough for the cache, and for a narrow table to occupy several threads."""
        quarter_size = max(self.n_rows * -(-self.n_features // 4), CACHE_BLOCK_ELEMENTS // 2)
        return min(4 * CACHE_BLOCK_ELEMENTS, self.max_block_elements // 4, quarter_size) // self.n_rows

    @property
    def _product_block_size(self) -> int:
        """Features per block: large enough for an efficient product, small enough to occupy all threads."""
        return max(self._cache_block_size, MIN_PRODUCT_BLOCK_SIZE)

    def take(self, features: Sequence[int] | NDArray | Tensor) -> Tensor:
        """Return the values of ``features`` as a device tensor of shape (len(features), n_rows)."""
        if not len(features):
            return self._values.new_empty(0, self.n_rows, device=self.device)
        index = torch.as_tensor(features, dtype=torch.int64, device=self._values.device)
        return self._values[index].to(self.device)

    def take_array(self, features: Sequence[int] | NDArray) -> Vectors:
        """Return the values of ``features`` as a host array of shape (len(features), n_rows)."""
        return self._host_values[np.asarray(features, dtype=np.int64)]

    def take_unclipped(self, features: NDArray[np.int64]) -> Vectors:
        """Return the same as ``take_array``, but without clipping outliers."""
        _, values = Scaler.fit_block(self._X[:, features], np.inf)
        if self.incomplete_mask[features].any():
            values = _impute_means(values, self.get_missing_mask(features))
        return (values * self.signs[features, None]).astype(np.float32)

    def get_missing_mask(self, features: Sequence[int] | NDArray | slice) -> NDArray[np.bool_]:
        """Return the mask of imputed values, with one row for each of ``features``."""
        return np.isnan(self._X[:, features].T)

    def to_tensor(self, values: Vectors) -> Tensor:
        """Convert ``values`` to a float32 tensor on the device."""
        return torch.as_tensor(np.ascontiguousarray(values), dtype=torch.float32, device=self.device)

    def map_blocks(self, function: Callable[[Tensor, slice], Tensor], output_width: int = 0) -> Tensor:
        """Apply ``function(values, block)`` to blocks of features and concatenate along the last axis.

        If ``function`` is a single matrix product, ``output_width`` is its number of outputs per feature.
        With ``output_width=0``, it is assumed to make several passes and receives cache-sized blocks.
        """
        block_size = self.max_block_elements // (2 * output_width + 3 * self.n_rows)
        if self.device.type == "cpu":
            block_size = min(block_size, self._product_block_size if output_width else self._cache_block_size)
        block_results = map_blocks(
            self.n_features,
            block_size,
            lambda block: function(self._values[block].to(self.device), block),
            self.device,
        )
        return torch.cat(block_results, dim=-1)

    def map_host_blocks(self, function: Callable[[Vectors], NDArray]) -> NDArray:
        """Apply ``function`` to blocks of the host's copy of the features, and concatenate the results."""
        return np.concatenate(
            map_blocks(
                self.n_features, self._cache_block_size, lambda block: function(self._host_values[block])
            )
        )

    def compute_products(self, directions: Vectors) -> Vectors:
        """Return the inner products of ``directions`` with all features, shape (n_directions, n_features)."""
        if not len(directions):
            return np.empty((0, self.n_features), dtype=np.float32)
        direction_tensor = self.to_tensor(directions)
        return self.map_blocks(lambda values, _: direction_tensor @ values.T, len(directions)).cpu().numpy()

    @cached_property
    def low_precision_dtype(self) -> torch.dtype:
        """Dtype of products that only shortlist candidates: bfloat16 if the CPU supports it natively."""
        has_native_bfloat16 = (
            self.device.type == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)()
        )
        return (
            torch.bfloat16
            if has_native_bfloat16 and self._values.numel() >= MIN_LOW_PRECISION_ELEMENTS
            else torch.float32
        )

    def compute_low_precision_products(self, directions: Vectors) -> Vectors:
        """Approximate ``compute_products`` to about three significant digits."""
        if self.low_precision_dtype == torch.float32:
            return self.compute_products(directions)
        direction_tensor = self.to_tensor(directions).to(self.low_precision_dtype)
        values = self._low_precision_values
        products = allocate_host_tensor(len(direction_tensor), self.n_features)
        map_blocks(
            self.n_features,
            self._product_block_size,
            lambda block: products[:, block].copy_(direction_tensor @ values[block].T),
        )
        return products.numpy()

    @cached_property
    def _low_precision_values(self) -> Tensor:
        low_precision = allocate_host_tensor(self.n_features, self.n_rows, self.low_precision_dtype)
        map_blocks(
            self.n_features,
            self._product_block_size,
            lambda block: low_precision[block].copy_(self._values[block]),
        )
        return low_precision

    def compute_gram(self, weights: Vectors, tanh_power: int = 0) -> Vectors:
        """Return the Gram matrix Σ wⱼ·xⱼxⱼ' of the rows, or that of tanh(x) to a positive ``tanh_power``."""
        sqrt_weights = self.to_tensor(np.sqrt(weights))

        def compute_block(values: Tensor, block: slice) -> Tensor:
            basis = values.tanh().pow_(tanh_power) if tanh_power else values
            return compute_gram_matrix(basis * sqrt_weights[block, None])

        return self._sum_over_blocks(compute_block)

    def compute_low_precision_gram_products(self, directions: Vectors, weights: Vectors) -> Vectors:
        """Approximate ``directions @ gram`` to about three digits, without forming the Gram matrix."""
        direction_tensor = self.to_tensor(directions).to(self.low_precision_dtype)
        feature_weights = self.to_tensor(weights).to(self.low_precision_dtype)
        low_precision = None if self.low_precision_dtype == torch.float32 else self._low_precision_values

        def compute_block(values: Tensor, block: slice) -> Tensor:
            values = values if low_precision is None else low_precision[block]
            return ((direction_tensor @ values.T * feature_weights[block]) @ values).float()

        return self._sum_over_blocks(compute_block)

    def compute_projected_gram(self, directions: Vectors, weights: Vectors) -> Vectors:
        """Return ``directions @ gram @ directions.T`` without forming the Gram matrix."""
        direction_tensor = self.to_tensor(directions)
        feature_weights = self.to_tensor(weights)

        def compute_block(values: Tensor, block: slice) -> Tensor:
            products = direction_tensor @ values.T
            return (products * feature_weights[block]) @ products.T

        return self._sum_over_blocks(compute_block)

    def compute_usable_medians(self, statistics: Tensor) -> NDArray:
        """Return the median over the usable features for each row of ``statistics``."""
        if not self.usable_mask.all():
            statistics = statistics[:, torch.as_tensor(self.usable_mask, device=statistics.device)]
        if statistics.device.type == "cpu":
            # NumPy's selection is vectorized, and several times faster than torch's.
            return compute_column_medians(statistics.numpy().T)
        return statistics.median(1).values.cpu().numpy()

    def compute_correlations(self, features: Sequence[int]) -> Vectors:
        """Return the Pearson correlation of each of ``features`` with every feature."""
        return (self.compute_products(self.take_array(features)) / self.n_rows).clip(-1, 1)

    def _sum_over_blocks(self, function: Callable[[Tensor, slice], Tensor]) -> Vectors:
        """Sum ``function`` over blocks. Partial sums are few because each has the size of the result."""
        block_size = max(self.max_block_elements // (4 * self.n_rows), 1)

        def compute_partial_sum(partition: slice) -> Tensor:
            blocks = (
                slice(start, min(start + block_size, partition.stop))
                for start in range(partition.start, partition.stop, block_size)
            )
            return reduce(
                Tensor.add_, (function(self._values[block].to(self.device), block) for block in blocks)
            )

        partition_size = max(self._product_block_size, -(-self.n_features // MAX_PARTIAL_SUMS))
        return (
            reduce(Tensor.add_, map_blocks(self.n_features, partition_size, compute_partial_sum, self.device))
            .cpu()
            .numpy()
        )

    @cached_property
    def tie_break_order(self) -> NDArray[np.int64]:
        """Random row order for breaking ties. The input order would leak the label in a sorted table."""
        return np.random.default_rng(0).permutation(self.n_rows).argsort()

    def argsort_rows(self) -> NDArray[np.integer]:
        """Return each feature's rows in ascending order of value, as indices into ``tie_break_order``.

        Missing values are spread evenly among the observed ones. Imputed with the mean they would all get
        central ranks, and label-dependent missingness would look like a U-shaped effect.
        """
        fits_int16 = self.n_rows <= 2**15
        key_type, key_bits, index_type = (np.int32, 30, np.int16) if fits_int16 else (np.int64, 62, np.int32)
        tie_rank = self.tie_break_order.argsort().astype(key_type)
        tie_bits = (self.n_rows - 1).bit_length()
        # Standardized values are bounded by sqrt(n_rows).
        resolution = 2 ** (key_bits - tie_bits) / self.n_rows**0.5
        order = np.empty((self.n_features, self.n_rows), dtype=index_type)

        def sort_block(block: slice) -> None:
            # Sorting keys that encode the row index is several times faster than argsort.
            values = self._host_values[block]
            if self.incomplete_mask[block].any():
                values = _impute_quantiles(values, self.get_missing_mask(block), self.tie_break_order)
            keys = (values * resolution).astype(key_type)
            keys <<= tie_bits
            keys |= tie_rank
            keys.sort(axis=1)
            np.bitwise_and(keys, 2**tie_bits - 1, out=order[block], casting="same_kind")

        map_blocks(self.n_features, self._cache_block_size, sort_block)
        return order


def _impute_means(values: NDArray, missing_mask: NDArray[np.bool_]) -> NDArray:
    """Impute missing values with the observed mean, and standardize again."""
    observed_mask = ~missing_mask
    means = values.sum(1, where=observed_mask, keepdims=True) / np.maximum(
        observed_mask.sum(1, keepdims=True), 1
    )
    centered = (values - means.astype(values.dtype)) * observed_mask
    return centered / np.maximum(centered.std(1, keepdims=True), 1e-6)


def _impute_quantiles(values: NDArray, missing_mask: NDArray[np.bool_], row_order: NDArray) -> NDArray:
    """Impute each feature's missing values, in ``row_order``, with evenly spaced observed quantiles."""
    sorted_values = np.sort(np.where(missing_mask, np.inf, values), axis=1)
    n_missing = missing_mask.sum(1, keepdims=True)
    missing_ranks = np.empty(values.shape)
    missing_ranks[:, row_order] = missing_mask[:, row_order].cumsum(1) - 0.5
    quantile_indices = missing_ranks / np.maximum(n_missing, 1) * (values.shape[1] - n_missing)
    quantiles = np.take_along_axis(sorted_values, quantile_indices.clip(0).astype(np.int64), axis=1)
    return np.where(missing_mask & np.isfinite(quantiles), quantiles, values)
