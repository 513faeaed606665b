"""The data and settings of one fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..config import ComputeSettings, MethodSettings
from ..config.operations import DEFAULT_COMPUTE
from ..outcomes import Outcome
from ..outcomes.datafit import Datafit
from ..selection.factory import create_search
from ..selection.feature_groups import get_group_indices
from ..selection.problem import ProgressCallback, SelectionProblem, build_training_datafit, ignore_progress
from ..selection.search import BaseSearch
from ..stats.scaling import apply_log_transform
from ..utils.devices import limit_cpu_threads, resolve_device
from ..utils.typing import RecordStore


@dataclass(frozen=True)
class TrainingData:
    """Training rows and settings. Features are column indices, and ``values`` may contain NaN."""

    values: NDArray
    outcome: Outcome
    settings: MethodSettings
    forced: Sequence[int] = ()
    feature_groups: Sequence[Sequence[int]] = ()
    matrix_ids: Sequence[int] = ()
    """Index of each column's source matrix. Empty if there is a single matrix."""
    compute: ComputeSettings = DEFAULT_COMPUTE
    feature_names: Sequence[str] = ()
    log_offsets: NDArray[np.float64] | None = None
    """Each column is transformed to log2(x + offset), unless its offset is NaN."""
    progress: ProgressCallback = ignore_progress

    @classmethod
    def from_dataframe(
        cls,
        X: pd.DataFrame,
        outcome: Outcome,
        settings: MethodSettings,
        *,
        forced: Sequence[str] = (),
        feature_groups: Mapping[str, str] | None = None,
        matrix_ids: Sequence[int] = (),
        compute: ComputeSettings = DEFAULT_COMPUTE,
    ) -> Self:
        """Resolve feature names to indices. ``feature_groups`` maps names, even absent ones, to groups."""
        return cls(
            values=X.to_numpy(),
            outcome=outcome,
            settings=MethodSettings.from_settings(settings),
            forced=[X.columns.get_loc(name) for name in forced],
            feature_groups=get_group_indices(feature_groups, X.columns),
            matrix_ids=[int(code) for code in matrix_ids],
            compute=compute,
            feature_names=X.columns.tolist(),
        )

    @cached_property
    def X(self) -> NDArray:
        """``values`` after the log transform."""
        return self.values if self.log_offsets is None else apply_log_transform(self.values, self.log_offsets)

    @cached_property
    def datafit(self) -> Datafit:
        """The loss and its target, on the device."""
        return build_training_datafit(self.outcome, self.settings, resolve_device(self.compute.device))

    def create_search(self, records: RecordStore | None = None, fit_kernel: bool = True) -> BaseSearch:
        """Create the search without running it. It caches intermediate results in ``records``.

        ``fit_kernel`` is needed only for a model on all features.
        """
        with limit_cpu_threads(self.compute.threads):
            problem = SelectionProblem.from_data(
                self.X,
                self.outcome,
                self.settings,
                forced=self.forced,
                compute=self.compute,
                feature_groups=self.feature_groups,
                progress=self.progress,
                fit_kernel=fit_kernel,
                matrix_ids=self.matrix_ids,
            )
        return create_search(problem, records, self.compute.threads)

    def select_rows(self, mask: NDArray[np.bool_]) -> Self:
        """Return the rows in ``mask``, without progress reporting, as for an inner fold."""
        return replace(
            self, values=self.values[mask], outcome=self.outcome.take_rows(mask), progress=ignore_progress
        )

    def replace_settings(self, **changes: object) -> Self:
        """Return a copy with ``changes`` applied to the settings."""
        return replace(self, settings=self.settings.model_copy(update=changes))
