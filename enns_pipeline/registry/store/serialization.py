"""Serialization of tables to Parquet and of arrays to safetensors."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.parquet
import safetensors.numpy


def to_parquet(frame: pd.DataFrame) -> bytes:
    """Serialize ``frame`` without its index."""
    return frame.to_parquet(index=False, use_dictionary=False, write_statistics=False)


def from_parquet(data: bytes) -> pd.DataFrame:
    # The dataset reader behind pd.read_parquet takes several times as long for thousands of columns.
    frame = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(data)).read().to_pandas()
    # Arrow's memory pool would otherwise retain the memory of its copy of the table.
    pyarrow.default_memory_pool().release_unused()
    return frame


def to_safetensors(arrays: Mapping[str, np.ndarray]) -> bytes:
    # safetensors writes the raw buffer and ignores the array's strides.
    return safetensors.numpy.save({name: np.asarray(array, order="C") for name, array in arrays.items()})


def from_safetensors(data: bytes) -> dict[str, np.ndarray]:
    return safetensors.numpy.load(data)


def select_arrays(arrays: Mapping[str, np.ndarray], prefix: str) -> dict[str, np.ndarray]:
    """Return the arrays whose names start with ``prefix``, under the rest of their names."""
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
