"""A version's out-of-fold predictions, stored for comparison with later versions."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from ..evaluation.predictions import build_held_out_frame
from ..metrics import build_scorer
from ..outcomes import Outcome
from ..utils.typing import FloatArray, Record
from .migrations import upgrade_held_out_metadata
from .store import layout
from .store.core import ArtifactContents, Store
from .store.serialization import from_parquet, to_parquet
from .versions import ModelVersion

PREDICTIONS_FILE = "predictions.parquet"


@dataclass(frozen=True)
class HeldOutPredictions:
    outputs: pd.DataFrame
    """Indexed by sample id, with one row per sample and repeat."""
    n_folds: int
    metrics: dict[str, float | None]
    descriptors: list[str] | None = None
    """The names of the cohort's columns that were not features. None in formats before 4."""

    @classmethod
    def from_evaluation(cls, evaluation: Record, descriptors: list[str] | None = None) -> Self:
        return cls(
            build_held_out_frame(evaluation),
            evaluation["design"]["folds"],
            evaluation["metrics"],
            descriptors,
        )

    def save(self, store: Store, version: ModelVersion) -> None:
        def build_contents() -> ArtifactContents:
            # The columns are numbered, since a class could be named "sample".
            table = (
                pd.DataFrame(self.outputs.to_numpy()).add_prefix("output_").assign(sample=self.outputs.index)
            )
            metadata = {"metrics": self.metrics, "folds": self.n_folds, "names": list(self.outputs.columns)}
            metadata["descriptors"] = self.descriptors
            return {PREDICTIONS_FILE: to_parquet(table)}, metadata

        store.ensure_artifact(layout.build_held_out_key(version.cohort, version.number), build_contents)

    @classmethod
    def load(cls, store: Store, version: ModelVersion) -> Self:
        artifact = store.read_artifact(layout.build_held_out_key(version.cohort, version.number))
        table = from_parquet(artifact.read_file(PREDICTIONS_FILE)).set_index("sample")
        metadata = upgrade_held_out_metadata(artifact.metadata, table.columns, version.lineage.settings)
        return cls(
            table.set_axis(metadata["names"], axis=1),
            metadata["folds"],
            metadata["metrics"],
            metadata.get("descriptors"),
        )

    def compute_losses(self, outcome: Outcome, samples: pd.Index) -> FloatArray:
        """Return the loss of each of ``samples`` against its row of ``outcome``, averaged over the repeats.

        The loss is NaN for a sample without a prediction.
        """
        losses = list(map(build_scorer(outcome).compute_losses, self.restore_outputs(outcome, samples)))
        return np.mean(losses, axis=0)

    def restore_outputs(self, outcome: Outcome, samples: pd.Index) -> list[FloatArray]:
        """Return each repeat's outputs for ``samples``, as ``outcome`` scores them. Unknown ones are NaN."""
        repeats = self.outputs.groupby(self.outputs.groupby(level=0).cumcount().to_numpy())
        names, scorer = list(self.outputs.columns), build_scorer(outcome)
        return [scorer.restore_outputs(repeat.reindex(samples).to_numpy(), names) for _, repeat in repeats]
