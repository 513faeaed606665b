"""Feature groups, whose members are selected together."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from .result import SelectionResult, Signal


def get_group_indices(feature_groups: Mapping[str, str] | None, feature_names: pd.Index) -> list[list[int]]:
    """Return the column indices of each group, ignoring features that are not in ``feature_names``."""
    groups: dict[str, list[int]] = {}
    for name, group in (feature_groups or {}).items():
        if name in feature_names:
            groups.setdefault(group, []).append(feature_names.get_loc(name))
    return list(groups.values())


def expand_to_feature_groups(selection: SelectionResult, groups: Sequence[Sequence[int]]) -> SelectionResult:
    """Insert the other members of a group after its first member in each feature list of ``selection``.

    All members receive the group's minimum q-value and maximum vote fraction.
    """
    if not groups:
        return selection
    ranks = np.argsort(selection.ranking)
    forced = set(selection.forced)
    unforced_groups = [sorted(set(group) - forced, key=ranks.__getitem__) for group in groups]
    group_by_feature = {member: group for group in unforced_groups for member in group}

    def expand_groups(features: Iterable[int]) -> list[int]:
        return list(
            dict.fromkeys(
                feature
                for leading_feature in features
                for feature in (leading_feature, *group_by_feature.get(leading_feature, ()))
            )
        )

    signals: list[Signal] = []
    for signal in selection.signals:
        features = list(dict.fromkeys([*signal.lead_features, *expand_groups(signal.features)]))
        inclusion_by_feature = dict(zip(signal.features, signal.inclusion_probabilities, strict=True))
        if not any(features[0] in earlier.features for earlier in signals):
            inclusion = [
                max(
                    inclusion_by_feature.get(member, 0.0)
                    for member in group_by_feature.get(feature, [feature])
                )
                for feature in features
            ]
            signals.append(replace(signal, features=features, inclusion_probabilities=inclusion))
    q_value = selection.q_value.copy()
    vote_fraction = selection.vote_fraction.copy()
    entry_round = selection.entry_round.copy()
    for group in filter(None, unforced_groups):
        q_value[group] = q_value[group].min()
        vote_fraction[group] = vote_fraction[group].max()
        entry_round[group] = entry_round[group].max()

    explained_variances = selection.explained_variances
    if explained_variances is not None:
        # A feature's explained variance counts only once its entire group is in the panel.
        unforced = selection.ranking[len(forced) :]
        sizes = [len(expand_groups(unforced[:size])) for size in range(len(explained_variances))]
        prefix_lengths = np.searchsorted(sizes, np.arange(sizes[-1] + 1), side="right") - 1
        explained_variances = [explained_variances[size] for size in prefix_lengths]
    return replace(
        selection,
        ranking=expand_groups(selection.ranking),
        confirmed=expand_groups(selection.confirmed),
        supported=expand_groups(selection.supported),
        signals=signals,
        q_value=q_value,
        vote_fraction=vote_fraction,
        proxy_vote_fraction=np.maximum(selection.proxy_vote_fraction, vote_fraction),
        entry_round=entry_round,
        n_unpenalized=len(expand_groups(selection.ranking[: selection.n_unpenalized])),
        explained_variances=explained_variances,
    )
