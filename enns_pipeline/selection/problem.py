"""Inputs of a selection, and the derived quantities that its steps share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray

from ..config import ComputeSettings, SelectionSettings
from ..config.method import LearningSettings
from ..outcomes import Outcome
from ..outcomes.datafit import Datafit
from ..outcomes.glm import add_intercept, fit_glm
from ..stats.linear_algebra import Vectors, compute_orthonormal_basis, project_out
from ..utils.devices import resolve_device
from ..utils.exceptions import EnnsError
from ..utils.parallel import submit_task
from .components import PrincipalComponents
from .hyperparameters import HYPERPARAMETERS
from .matrix import FeatureMatrix

BLOCK_STREAM = 1003

type ProgressCallback = Callable[[str], None]
"""Callback that receives the name of each step as it starts."""


def ignore_progress(step: str) -> None:
    """Do nothing. This is the default ``ProgressCallback``."""


def resolve_selection_device(
    n_rows: int, n_features: int, settings: SelectionSettings, compute: ComputeSettings
) -> torch.device:
    """Resolve ``compute.device`` by a rough count of the operations of a selection that a GPU accelerates."""
    if settings.method == "paper":
        n_stages = settings.fixed_panel_size or settings.resolved_max_features
        n_units = settings.resolved_selection_hidden_sizes[0]
        flops_per_value = 2.0 * settings.resolved_bootstraps * n_stages * n_units
    else:
        n_paired = min(n_features, (2 * settings.pair_budget) ** 0.5)
        # The pair scan reads about half of the rows, and the Gram matrix of the rows costs n_rows per value.
        flops_per_value = n_paired**2 / n_features / 2 + n_rows
    return resolve_device(compute.device, flops_per_value * n_rows * n_features)


def build_training_datafit(outcome: Outcome, settings: LearningSettings, device: torch.device) -> Datafit:
    """Build the training datafit.

    The default method winsorizes the labels. ``method="paper"`` does not, and ignores sites unless the loss
    is profiled.
    """
    if settings.method != "paper":
        outcome = outcome.winsorize()
    elif not outcome.loss.is_profiled:
        outcome = replace(outcome, sites=None)
    return Datafit(outcome.apply_class_weight(settings.class_weight), device)


def compute_site_contrasts(outcome: Outcome) -> Vectors:
    """Return standardized vectors that span the differences between sites."""
    codes = outcome.site_codes
    indicators = (codes == np.arange(1, codes.max() + 1)[:, None]).astype(np.float32)
    return compute_orthonormal_basis(indicators - indicators.mean(1, keepdims=True)) * len(codes) ** 0.5


def compute_covariate_basis(outcome: Outcome, forced: Vectors) -> Vectors:
    """Return an orthonormal basis of the intercept, the site contrasts and the ``forced`` feature values."""
    return compute_orthonormal_basis(
        np.vstack([np.ones(outcome.n_rows, np.float32), compute_site_contrasts(outcome), forced])
    )


def compute_prior_weights(matrix_ids: Sequence[int], n_features: int) -> NDArray[np.float32]:
    """Return the weights, with mean 1, of each feature's prior odds and dense-term variance.

    Each matrix receives the same total weight, so that a wide matrix does not dominate a narrow one.
    """
    if not len(matrix_ids):
        return np.ones(n_features, dtype=np.float32)
    _, codes, widths = np.unique(matrix_ids, return_inverse=True, return_counts=True)
    weights = 1 / np.maximum(widths, HYPERPARAMETERS.min_prior_feature_count)[codes]
    return (weights / weights.mean()).astype(np.float32)


@dataclass(frozen=True)
class SelectionProblem:
    """Standardized features, labels and settings of a selection, with cached derived quantities."""

    features: FeatureMatrix
    datafit: Datafit
    forced: list[int]
    settings: SelectionSettings
    feature_groups: Sequence[Sequence[int]] = ()
    progress: ProgressCallback = ignore_progress
    fit_kernel: bool = True
    """Whether to fit the kernel term of the reference model. Panel models do not use it."""
    matrix_ids: Sequence[int] = ()
    """Index of each feature's source matrix. Empty if there is a single matrix."""

    @classmethod
    def from_data(
        cls,
        X: NDArray,
        outcome: Outcome,
        settings: SelectionSettings,
        *,
        forced: Sequence[int] = (),
        compute: ComputeSettings,
        feature_groups: Sequence[Sequence[int]] = (),
        progress: ProgressCallback = ignore_progress,
        fit_kernel: bool = True,
        matrix_ids: Sequence[int] = (),
    ) -> Self:
        """Validate ``n_features`` and standardize ``X``, of shape (n_rows, n_features)."""
        panel_size = settings.fixed_panel_size
        if panel_size is not None and panel_size > X.shape[1]:
            raise EnnsError(
                f"n_features is {panel_size}, but there are only {X.shape[1]} feature(s). "
                "Decrease n_features."
            )
        if panel_size is not None and panel_size < len(forced):
            raise EnnsError(
                f"n_features is {panel_size}, but it counts the {len(forced)} forced features too. "
                "Increase n_features."
            )
        robust = settings.method != "paper"
        device = resolve_selection_device(len(X), X.shape[1], settings, compute)
        features = FeatureMatrix(X, robust, device, compute.memory_mb)
        return cls(
            features,
            build_training_datafit(outcome, settings, device),
            list(forced),
            settings,
            feature_groups,
            progress,
            fit_kernel,
            matrix_ids,
        )

    @property
    def outcome(self) -> Outcome:
        """The training outcome, after class weighting and winsorizing."""
        return self.datafit.outcome

    @cached_property
    def site_contrasts(self) -> Vectors:
        """Standardized contrasts between sites."""
        return compute_site_contrasts(self.outcome)

    @cached_property
    def covariate_basis(self) -> Vectors:
        """Orthonormal basis of the covariates, for which every test and fit is adjusted."""
        return compute_covariate_basis(self.outcome, self.features.take_array(self.forced))

    @cached_property
    def _null_gradient(self) -> Vectors:
        datafit = self.datafit
        uniform_weights = torch.ones_like(self.datafit.sample_weight[None])
        inputs = np.concatenate([self.site_contrasts, self.features.take_array(self.forced)])
        output = datafit.compute_null_output(uniform_weights).expand(-1, -1, datafit.n_rows)
        if len(inputs):
            values = datafit.to_tensor(inputs)
            output = fit_glm(values, datafit, uniform_weights, HYPERPARAMETERS.linear_ridge) @ add_intercept(
                values
            )
        return project_out(
            datafit.compute_gradient(output, uniform_weights)[0].cpu().numpy(), self.covariate_basis
        )

    @cached_property
    def null_scale(self) -> float:
        """Factor that converts a loss gradient to the units of ``null_residual``."""
        return -1 / max(float(self._null_gradient.std()), 1e-6)

    @cached_property
    def null_residual(self) -> Vectors:
        """Standardized residual of the covariates-only model, with shape (n_outputs, n_rows).

        A least-squares fit to it is the first Newton step on the outcome's likelihood.
        """
        return self._null_gradient * self.null_scale

    def start_decomposition(self) -> None:
        """Start computing ``components`` in the background, as the eigensolver is nearly serial."""
        _ = self._decomposition

    @cached_property
    def _decomposition(self) -> Callable[[], PrincipalComponents]:
        features = self.features
        weights = self.prior_weights
        covariates = self.covariate_basis
        if features.n_rows > HYPERPARAMETERS.max_exact_rows:
            return submit_task(
                partial(PrincipalComponents.from_subspace_iteration, features, weights, covariates)
            )
        return submit_task(
            partial(PrincipalComponents.from_covariance, features.compute_gram(weights), covariates)
        )

    @property
    def components(self) -> PrincipalComponents:
        """Principal components of the sample covariance over all features."""
        return self._decomposition()

    @cached_property
    def prior_weights(self) -> NDArray[np.float32]:
        """Each feature's prior odds of an effect, relative to the mean."""
        return compute_prior_weights(self.matrix_ids, self.features.n_features)

    @cached_property
    def held_out_blocks(self) -> list[NDArray[np.int64]] | None:
        """Row indices of each held-out block, or None if the rows are not grouped."""
        units = self.outcome.units
        if not units.is_grouped:
            return None
        masks = units.make_fold_masks(self.spawn_rng(BLOCK_STREAM), HYPERPARAMETERS.max_group_folds)
        return [np.flatnonzero(mask) for mask in masks]

    def get_model_inputs(self, features: Sequence[int] | NDArray) -> Vectors:
        """Return standardized feature values, clipped unless the unclipped values fit the labels better."""
        clipped = self.features.take_array(features)
        if not len(clipped):
            return clipped
        unclipped = self.features.take_unclipped(np.asarray(features))
        scores = [
            np.square(values @ self.null_residual.T).sum(1, keepdims=True) for values in (clipped, unclipped)
        ]
        return np.where(scores[1] > scores[0], unclipped, clipped)

    def get_candidate_mask(self, excluded: Sequence[int] = ()) -> NDArray[np.bool_]:
        """Return the mask of selectable features. It is all False if the response is constant."""
        candidate_mask = self.features.usable_mask & self.outcome.has_variation
        candidate_mask[[*self.forced, *excluded]] = False
        return candidate_mask

    @property
    def n_features_to_select(self) -> int:
        """Number of unforced features that the published method selects (s_0 in the paper)."""
        panel_size = self.settings.fixed_panel_size
        n_requested = (
            self.settings.resolved_max_features if panel_size is None else panel_size - len(self.forced)
        )
        return min(n_requested, int(self.get_candidate_mask().sum()))

    def spawn_rng(self, *spawn_key: int) -> np.random.Generator:
        """Create the independent random generator that ``spawn_key`` identifies."""
        return np.random.default_rng(np.random.SeedSequence(self.settings.seed, spawn_key=spawn_key))
