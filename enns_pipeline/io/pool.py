"""Metadata of a pooled cohort and of its members."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from ..stats.affine import AffineTransform


@dataclass(frozen=True, eq=False)
class PoolMember:
    """One of the cohorts in a pool."""

    name: str
    n_features: int
    """Feature count before the intersection with the other members."""
    value_description: str
    """Sentences that describe its value kind and normalization."""
    alignment: AffineTransform
    """Maps its normalized values to the pool's scale."""


@dataclass(frozen=True, eq=False)
class Pool:
    """The members of a pooled cohort, and the preprocessing that its new samples need."""

    members: list[PoolMember]
    dropped_features: pd.DataFrame
    """One row per ``feature`` that only some members have, with the members it is ``missing_from``."""
    normalizations: list[tuple[dict[str, Any], dict[str, np.ndarray]]]
    """``Normalization.export_state()`` of each matrix of the first member.

    New samples get these normalizations unless they are aligned.
    """
    zero_as_missing: bool

    @property
    def member_names(self) -> list[str]:
        return [member.name for member in self.members]

    def to_frames(self) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
        """Serialize to tables and JSON metadata. All arrays are concatenated into one float64 column."""
        arrays = {
            f"entry{index}.{name}": array
            for index, (_, normalization_arrays) in enumerate(self.normalizations)
            for name, array in normalization_arrays.items()
        }
        for index, member in enumerate(self.members):
            arrays |= {f"member{index}.{name}": array for name, array in member.alignment.to_arrays().items()}
        metadata = {
            "members": [
                [member.name, member.n_features, member.value_description] for member in self.members
            ],
            "entry": [normalization_metadata for normalization_metadata, _ in self.normalizations],
            "zero_as_missing": self.zero_as_missing,
            "arrays": [[name, len(array)] for name, array in arrays.items()],
        }
        array_table = pd.DataFrame({"value": np.concatenate([*arrays.values()]).astype(np.float64)})
        return {"pool_arrays": array_table, "pool_lost": self.dropped_features}, metadata

    @classmethod
    def from_frames(cls, frames: dict[str, pd.DataFrame], metadata: dict[str, Any]) -> Self:
        """Invert ``to_frames``."""
        keys, lengths = zip(*metadata["arrays"], strict=True)
        segments = np.split(frames["pool_arrays"]["value"].to_numpy(), np.cumsum(lengths)[:-1])
        arrays_by_prefix: dict[str, dict[str, np.ndarray]] = {}
        for key, array in zip(keys, segments, strict=True):
            prefix, name = key.split(".")
            arrays_by_prefix.setdefault(prefix, {})[name] = array.astype(bool) if name == "columns" else array
        members = [
            PoolMember(
                name, n_features, description, AffineTransform.from_arrays(arrays_by_prefix[f"member{index}"])
            )
            for index, (name, n_features, description) in enumerate(metadata["members"])
        ]
        normalizations = [
            (normalization_metadata, arrays_by_prefix[f"entry{index}"])
            for index, normalization_metadata in enumerate(metadata["entry"])
        ]
        return cls(members, frames["pool_lost"], normalizations, metadata["zero_as_missing"])
