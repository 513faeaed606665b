"""Paired held-out losses of a candidate model and the current model, for the promotion gate."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..evaluation.intervals import compute_variance_inflation
from ..io.cohort import Cohort
from ..metrics import build_scorer
from ..outcomes import Outcome
from ..outcomes.links import LOG
from ..preprocessing.training_set import adapt_to_cohort
from ..utils.typing import FloatArray
from .held_out_predictions import HeldOutPredictions
from .sample_overlap import SampleOverlap, find_training_overlap
from .trained_model import TrainedModel
from .training_reference import TrainingSamples

MIN_FEATURES_FOR_DUPLICATES = 30
SIGNIFICANT_Z_SCORE = 2


class MeanEstimate(NamedTuple):
    value: float
    standard_error: float

    @property
    def is_significantly_positive(self) -> bool:
        return self.value > SIGNIFICANT_Z_SCORE * self.standard_error


@dataclass(frozen=True)
class EvaluatedModel:
    model: TrainedModel
    held_out: HeldOutPredictions

    @property
    def samples(self) -> pd.Index:
        return self.model.training_samples.samples.index

    @cached_property
    def null_losses(self) -> pd.Series:
        return pd.Series(build_scorer(self.model.outcome).compute_null_losses(), self.samples)

    @cached_property
    def losses(self) -> pd.Series:
        return pd.Series(self.held_out.compute_losses(self.model.outcome, self.samples), self.samples)

    def estimate_mean(self, values: pd.Series) -> MeanEstimate:
        """Return the mean of ``values`` and its standard error, with each group as one observation.

        The variance has the same cross-validation inflation as the report's intervals.
        """
        units = self.model.outcome.unit_codes[self.samples.get_indexer(values.index)]
        sums = (values - values.mean()).groupby(units).sum()
        variance = (sums**2).sum() * len(sums) / max(len(sums) - 1, 1) / len(values) ** 2
        return MeanEstimate(
            float(values.mean()), float(np.sqrt(variance * compute_variance_inflation(self.held_out.n_folds)))
        )


@dataclass(frozen=True)
class ModelComparison:
    """Two models of one target. ``cohort`` is the candidate's training cohort."""

    candidate: EvaluatedModel
    current: EvaluatedModel
    cohort: Cohort

    @cached_property
    def shared_samples(self) -> pd.Series:
        """The current model's id of each sample in both training sets, indexed by the candidate's id."""
        duplicates = _find_duplicate_samples(self.current.model.training_samples)
        ids = pd.Series(self._overlap.training_ids, dtype=object)
        return ids[ids.index.isin(self._unique_samples) & ~ids.isin(duplicates)].drop_duplicates()

    @cached_property
    def is_within_sites(self) -> bool:
        """Whether the cohort has sites, and its label varies within one of them."""
        outcome = self.cohort.outcome
        return outcome.sites is not None and any(
            outcome.take_rows(outcome.sites == site).has_variation for site in np.unique(outcome.sites)
        )

    @cached_property
    def current_losses(self) -> pd.Series:
        """The current model's loss against the candidate's labels, for the samples held out from both."""
        return self._compute_losses(self._current_outputs, within_sites=False)

    @cached_property
    def paired_losses(self) -> pd.DataFrame:
        """The losses ``new`` and ``current`` of the samples held out from both, within sites if possible."""
        candidate = self.candidate
        outputs = {
            "new": candidate.held_out.restore_outputs(candidate.model.outcome, candidate.samples),
            "current": self._current_outputs,
        }
        return pd.DataFrame(
            {name: self._compute_losses(repeats, self.is_within_sites) for name, repeats in outputs.items()}
        )

    @cached_property
    def _overlap(self) -> SampleOverlap:
        return find_training_overlap(self.current.model, self.cohort)

    @cached_property
    def _unique_samples(self) -> pd.Index:
        return self.candidate.samples.drop(_find_duplicate_samples(self.candidate.model.training_samples))

    @cached_property
    def _unseen_mask(self) -> np.ndarray:
        """The mask of the candidate's samples that the current model can predict directly."""
        cohort, training = self.cohort, self.current.model.training_samples
        mask = self.candidate.samples.isin(self._unique_samples.difference(self._overlap.seen_samples))
        if cohort.sites is not None:
            # The candidate is scored with the site held out, so the current model must not have seen it.
            mask &= ~cohort.sites.isin(training.samples.get("site", [])).to_numpy()
        return mask & (self._overlap.values_compared or (training.has_ids and cohort.has_ids))

    @cached_property
    def _current_outputs(self) -> list[FloatArray]:
        """For each repeat, out-of-fold outputs for shared samples and direct outputs for unseen ones."""
        outcome, model = self.candidate.model.outcome, self.current.model
        ids = pd.Index(self.shared_samples.reindex(self.candidate.samples))
        repeats = [np.array(outputs) for outputs in self.current.held_out.restore_outputs(outcome, ids)]
        if self._unseen_mask.any():
            model = replace(model, preprocessor=adapt_to_cohort(model.preprocessor, self.cohort))
            direct_outputs = model.predict_outputs(self.cohort.marked_features, outcome)
            for outputs in repeats:
                outputs[self._unseen_mask] = direct_outputs[self._unseen_mask]
        return repeats

    def _compute_losses(self, repeats: list[FloatArray], within_sites: bool) -> pd.Series:
        outcome, samples = self.candidate.model.outcome, self.candidate.samples
        paired_mask = samples.isin(self.shared_samples.index) | self._unseen_mask
        if within_sites:
            site_codes = self.cohort.outcome.site_codes
            site_masks = [paired_mask & (site_codes == code) for code in np.unique(site_codes[paired_mask])]
            repeats = [_recenter_outputs(outputs, outcome, site_masks) for outputs in repeats]
        losses = [build_scorer(outcome).compute_losses(outputs) for outputs in repeats]
        return pd.Series(np.mean(losses, axis=0), samples)[paired_mask]


def _recenter_outputs(outputs: FloatArray, outcome: Outcome, site_masks: list[np.ndarray]) -> FloatArray:
    """Move the mean of ``outputs`` in each site to the site's observed mean.

    A model then gains nothing from predicting the differences between sites.
    """
    scorer, recentered = build_scorer(outcome), outputs.copy()
    for mask in site_masks:
        observed_mean = scorer.build_null_prediction(outcome.take_rows(mask)).outputs[mask]
        predicted_mean = outputs[mask].mean(axis=0)
        if scorer.link is LOG:
            recentered[mask] *= observed_mean / predicted_mean
        else:
            recentered[mask] += observed_mean - predicted_mean
    return recentered


def _find_duplicate_samples(training: TrainingSamples) -> pd.Index:
    """Return the samples whose exact duplicate may be in the training folds that predicted them."""
    values = training.values
    if values.shape[1] < MIN_FEATURES_FOR_DUPLICATES:
        return values.index[:0]
    row_hashes = pd.util.hash_pandas_object(values, index=False)
    units = training.samples.get("group", values.index.to_series())
    return values.index[units.groupby(row_hashes).transform("nunique") > 1]
