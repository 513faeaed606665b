"""Replication of selected features across cohorts with the same target."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import pandas as pd

from ..preprocessing.sample_overlap import find_copied_samples
from ..utils.escaping import encode_csv, escape_markdown, format_markdown_table
from ..utils.exceptions import EnnsError
from ..utils.formatting import format_count, quote_name
from .model_registry import ModelRegistry
from .store import layout
from .store.core import Store
from .versions import ModelVersion

REPLICATION_FORMAT_VERSION = 1
COLUMNS = [
    "target",
    "feature",
    "replicates",
    "n_confirmed",
    "n_selected",
    "n_measured",
    "direction",
    "cohorts",
    "n_associated",
    "n_in_signal",
    "association_replicates",
    "signal_replicates",
]
SELECTED_STATUSES = ("confirmed", "marker", "panel only")
MAX_DISPLAYED_ROWS = 50
MIN_CORRELATION = 0.1


@dataclass(frozen=True)
class ReplicationResult:
    table: pd.DataFrame
    """One row per target and feature in a panel or a signal, sorted by confirmation count."""
    versions: dict[str, int]
    """The version number of each compared cohort."""
    notes: list[str]

    def to_json(self) -> dict[str, Any]:
        return {
            "format": REPLICATION_FORMAT_VERSION,
            "versions": self.versions,
            "notes": self.notes,
            "features": self.table.to_dict("records"),
        }

    def to_csv(self) -> bytes:
        return encode_csv(self.table)

    def to_markdown(self) -> str:
        parts = [escape_markdown(note) for note in self.notes]
        if len(self.table):
            header = [name.removeprefix("n_").replace("_", " ").capitalize() for name in COLUMNS]
            table = self.table.groupby("target", sort=False).head(MAX_DISPLAYED_ROWS)
            table = table.apply(
                lambda column: column.map({True: "yes", False: "no"}) if column.dtype == bool else column
            )
            parts.append(format_markdown_table(header, table.astype(str).to_numpy().tolist()))
        return "\n\n".join(parts)


def assess_replication(store: Store, cohorts: Sequence[str] | None = None) -> ReplicationResult:
    """Compare the current models of ``cohorts``, or of all cohorts if it is None."""
    by_target: dict[tuple[str, str], list[_CohortSelection]] = defaultdict(list)
    notes: list[str] = []
    for name in layout.list_cohort_names(store) if cohorts is None else cohorts:
        try:
            model = _CohortSelection(ModelRegistry(store, name).get_version())
        except EnnsError as error:
            notes.append(f"Cohort {name} was left out: {error}")
        else:
            # A pool would count its members twice.
            if not model.version.lineage.settings.get("pool"):
                by_target[model.target.casefold(), model.version.target_spec[1]].append(model)
    groups = [models for models in by_target.values() if len(models) > 1]
    rows: list[dict[str, Any]] = []
    for models in groups:
        shared_counts = _count_shared_samples(models)
        target_rows = _build_feature_rows(models, shared_counts)
        rows += target_rows
        notes += _iter_notes(models, shared_counts, target_rows)
    if not groups:
        notes.append(
            "No two cohorts with a current model have the same target, so nothing can replicate yet."
        )
    versions = {model.name: model.version.number for models in groups for model in models}
    return ReplicationResult(pd.DataFrame(rows, columns=COLUMNS), versions, notes)


class _CohortSelection:
    """The selection results and training samples of one cohort's current model."""

    def __init__(self, version: ModelVersion) -> None:
        target, _, self.classes = version.target_spec
        self.version, self.name = version, version.cohort
        self.target = target or " / ".join(self.classes)
        trained = version.load_model()
        self.feature_table, self.training_samples = trained.feature_table, trained.training_samples
        self.selected_mask = self.feature_table["status"].isin(SELECTED_STATUSES)
        self.positive_class = version.artifact.metadata["positive_class"]


def _count_shared_samples(models: list[_CohortSelection]) -> dict[tuple[str, str], int]:
    counts = {
        (first.name, second.name): len(
            find_copied_samples(first.training_samples.values, second.training_samples.values)
        )
        for first, second in combinations(models, 2)
    }
    return {pair: count for pair, count in counts.items() if count}


def _build_feature_rows(
    models: list[_CohortSelection], shared_counts: dict[tuple[str, str], int]
) -> list[dict[str, Any]]:
    sizes = {model.name: len(model.training_samples.samples) for model in models}
    dependent_pairs = {
        pair for pair, count in shared_counts.items() if count > 0.1 * min(sizes[name] for name in pair)
    }

    def has_independent_pair(names: list[str]) -> bool:
        return any(pair not in dependent_pairs for pair in combinations(names, 2))

    candidates = (
        model.feature_table.index[model.selected_mask | (model.feature_table["signal"] > 0)]
        for model in models
    )
    rows = []
    for feature in dict.fromkeys(name for names in candidates for name in names):
        measured = [model for model in models if feature in model.feature_table.index]
        cohort_rows = {model.name: model.feature_table.loc[feature] for model in measured}
        confirmed = [name for name, row in cohort_rows.items() if row["status"] == "confirmed"]
        associated, in_signal = (
            [name for name, row in cohort_rows.items() if row[key]] for key in ("associated", "signal")
        )
        direction = _compare_directions(measured, feature)
        rows.append(
            {
                "target": models[0].target,
                "feature": feature,
                "replicates": has_independent_pair(confirmed),
                "n_confirmed": len(confirmed),
                "n_selected": sum(row["status"] in SELECTED_STATUSES for row in cohort_rows.values()),
                "n_measured": len(measured),
                "direction": direction,
                "cohorts": "; ".join(f"{name}: {row['status']}" for name, row in cohort_rows.items()),
                "n_associated": len(associated),
                "n_in_signal": len(in_signal),
                "association_replicates": has_independent_pair(associated) and direction != "opposite",
                "signal_replicates": has_independent_pair(in_signal),
            }
        )
    return sorted(rows, key=lambda row: (-row["n_confirmed"], -row["n_selected"], row["feature"]))


def _compare_directions(models: list[_CohortSelection], feature: str) -> str:
    """Return "same" or "opposite" for the signs of the feature's correlations, or "" if undetermined."""
    if not _has_same_classes(models):
        return ""
    signs = [
        (correlation > 0)
        == (_casefold_label(model.positive_class) == _casefold_label(models[0].positive_class))
        for model in models
        if abs(correlation := model.feature_table.at[feature, "correlation"]) >= MIN_CORRELATION
    ]
    return "" if len(signs) < 2 else "same" if len(set(signs)) == 1 else "opposite"


def _casefold_label(label: str | None) -> str:
    return (label or "").casefold()


def _has_same_classes(models: list[_CohortSelection]) -> bool:
    return len({frozenset(map(_casefold_label, model.classes)) for model in models}) == 1


def _iter_notes(
    models: list[_CohortSelection], shared_counts: dict[tuple[str, str], int], rows: list[dict[str, Any]]
) -> Iterator[str]:
    target = quote_name(models[0].target)
    n_associated, n_in_signal, n_confirmed = (
        sum(row[f"{prefix}replicates"] for row in rows) for prefix in ("association_", "signal_", "")
    )
    yield (
        f"Target {target}, cohorts {', '.join(model.name for model in models)}: "
        f"{format_count(n_confirmed, 'feature')} confirmed in two or more independent cohorts, {n_in_signal} "
        f"in a signal of two or more, and {n_associated} of those listed associated in two or more."
    )
    if not _has_same_classes(models):
        yield f"The cohorts with target {target} have different classes. Check that the labels agree."
    for (first, second), count in shared_counts.items():
        yield f"Cohorts {first} and {second} share {format_count(count, 'sample')}."
