"""Detection of the samples of a cohort that overlap with a model's training set."""

from dataclasses import dataclass

import pandas as pd

from ..io.cohort import Cohort
from ..preprocessing.sample_overlap import are_serial_ids, can_detect_copies, find_copied_samples
from .trained_model import TrainedModel

MIN_MATCHES_FOR_LABEL_CHECK = 10


@dataclass(frozen=True)
class SampleOverlap:
    value_matches: dict[str, str]
    """Maps each sample that has a training sample's values to that training sample."""
    id_matches: dict[str, str]
    """Maps each other sample that has a training sample's id to that id, which in a pool is ``member:id``."""
    group_matches: list[str]
    """The other samples that belong to a group, such as a patient, that was in training."""
    values_compared: bool
    was_searched: bool = True
    """False if the model was loaded without its training samples."""

    @property
    def training_ids(self) -> dict[str, str]:
        return self.value_matches | self.id_matches

    @property
    def seen_samples(self) -> list[str]:
        return [*self.training_ids, *self.group_matches]


def find_training_overlap(model: TrainedModel, cohort: Cohort) -> SampleOverlap:
    """Match the samples of ``cohort`` to the training samples by values, then by id, then by group."""
    if (training := model.stored_samples) is None:
        return SampleOverlap({}, {}, [], values_compared=False, was_searched=False)
    value_matches = find_copied_samples(training.values, cohort.features)
    id_matches = _find_id_matches(model, cohort, cohort.features.index.drop(list(value_matches)))
    group_matches: list[str] = []
    if cohort.groups is not None:
        matched_ids = [*value_matches, *id_matches]
        groups = {*cohort.groups[matched_ids], *training.samples.get("group", [])}
        group_matches = (
            cohort.groups.index[cohort.groups.isin(groups)].difference(matched_ids, sort=False).tolist()
        )
    return SampleOverlap(
        value_matches, id_matches, group_matches, can_detect_copies(training.values, cohort.features)
    )


def _find_id_matches(model: TrainedModel, cohort: Cohort, samples: pd.Index) -> dict[str, str]:
    if not (model.training_samples.has_ids and cohort.has_ids):
        return {}
    ids = model.training_samples.samples.index
    matches = _match_prefixed_ids(model, cohort, samples, "")
    for prefix in (f"{member}:" for member in model.layout.members):
        member_ids = ids[ids.str.startswith(prefix)].str.removeprefix(prefix)
        if not are_serial_ids(member_ids, cohort.features.index):
            matches = _match_prefixed_ids(model, cohort, samples, prefix) | matches
    return matches


def _match_prefixed_ids(
    model: TrainedModel, cohort: Cohort, samples: pd.Index, prefix: str
) -> dict[str, str]:
    ids = model.training_samples.samples.index
    matches = {sample: prefix + sample for sample in samples if prefix + sample in ids}
    if cohort.labels is None or len(matches) < MIN_MATCHES_FOR_LABEL_CHECK:
        return matches
    # Many studies name their samples s1, s2, ..., so equal ids with different labels are different samples.
    training_outcome = model.outcome.take_rows(ids.get_indexer(list(matches.values())))
    rows = cohort.labels.index.get_indexer(list(matches))
    new_outcome = model.encode_labels(cohort.labels, cohort.events, None).take_rows(rows)
    return matches if training_outcome.has_matching_labels(new_outcome) else {}
