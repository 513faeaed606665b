"""The ``Cohort`` container, which holds the input data before filtering, transformation and imputation."""

import hashlib
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from ..outcomes import Outcome, Task, parse_outcome
from ..outcomes.classification import ClassificationOutcome
from ..outcomes.survival import COMPETING_EVENT_CODE, SurvivalOutcome
from ..utils.exceptions import EnnsError
from ..utils.hashing import compute_digest
from ..utils.typing import Record
from .column_roles import ColumnRole
from .design_factor import DesignFactor
from .findings import Finding
from .missing_codes import UNAMBIGUOUS_CODE_LIMIT, build_code_exemptions
from .names import normalize_label
from .pool import Pool
from .value_type import ValueType

#: Latest storage format. A cohort uses the oldest format that can represent it, so cache keys stay stable.
COHORT_FORMAT_VERSION = 3
_FORMAT_1_TASKS = ("regression", "classification")
MAX_FLOAT64_CELLS = 2**22
_HASH_BLOCK_ROWS = 64


@dataclass(frozen=True, kw_only=True)
class CohortLayout:
    """Schema of a training cohort, stored with a model so that new files are read the same way."""

    format: int = 1
    features: tuple[str, ...]
    sources: tuple[str, ...] = ()
    encodings: dict[str, tuple[str, ...]] = field(default_factory=dict)
    covariates: tuple[str, ...] = ()
    target: str | None = None
    task: Task
    classes: tuple[str, ...] = ()
    positive_class: str | None = None
    #: Name of the event column, followed by its values for events, censoring and competing events.
    event: str | None = None
    event_values: tuple[str, ...] = ()
    censored_values: tuple[str, ...] = ()
    competing_values: tuple[str, ...] = ()
    #: Columns by whose levels the scores were stratified.
    subgroups: tuple[str, ...] = ()
    #: Value kind of each matrix, where its file or ``--values`` declares one.
    kinds: dict[str, str] = field(default_factory=dict)
    #: Member names of a pool. New samples are assumed to resemble the first member.
    members: tuple[str, ...] = ()
    #: Each number that is a missing value in new samples, with the features in which it is a value.
    missing_codes: dict[str, tuple[str, ...]] = field(default_factory=dict)
    #: Whether blanks were inferred to be zero counts.
    blank_as_zero: bool = False

    def to_record(self) -> Record:
        """Return the stored JSON record. It omits the optional keys that this layout does not use."""
        record: Record = {
            "format": self.format,
            "features": list(self.features),
            "sources": list(self.sources),
            "encodings": {name: list(levels) for name, levels in self.encodings.items()},
            "covariates": list(self.covariates),
            "target": self.target,
            "task": self.task,
            "classes": list(self.classes),
            "positive_class": self.positive_class,
        }
        if self.event:
            record["event"] = self.event
            record["event_values"] = list(self.event_values)
            record["censored_values"] = list(self.censored_values)
        optional = {
            "competing_values": list(self.competing_values),
            "subgroups": list(self.subgroups),
            "kinds": self.kinds,
            "members": list(self.members),
            "missing_codes": {code: list(names) for code, names in self.missing_codes.items()},
            "blank_as_zero": self.blank_as_zero,
        }
        return record | {key: value for key, value in optional.items() if value}

    @classmethod
    def from_record(cls, record: Record) -> Self:
        """Invert ``to_record``."""
        return cls(
            format=record["format"],
            features=tuple(record["features"]),
            sources=tuple(record["sources"]),
            encodings={name: tuple(levels) for name, levels in record["encodings"].items()},
            covariates=tuple(record["covariates"]),
            target=record["target"],
            task=record["task"],
            classes=tuple(record["classes"]),
            positive_class=record["positive_class"],
            event=record.get("event"),
            event_values=tuple(record.get("event_values", ())),
            censored_values=tuple(record.get("censored_values", ())),
            competing_values=tuple(record.get("competing_values", ())),
            subgroups=tuple(record.get("subgroups", ())),
            kinds=record.get("kinds", {}),
            members=tuple(record.get("members", ())),
            missing_codes={code: tuple(names) for code, names in record.get("missing_codes", {}).items()},
            blank_as_zero=record.get("blank_as_zero", False),
        )


@dataclass(frozen=True, eq=False)
class Cohort:
    """Feature matrix of shape (n_samples, n_features) with its labels and sample metadata.

    Sample IDs, class labels, groups and sites are strings. If ``events`` is set, ``labels`` holds the times
    to an event or to censoring.
    """

    features: pd.DataFrame
    labels: pd.Series | None = None
    task: Task = "regression"
    target: str | None = None
    positive_class: str | None = None
    groups: pd.Series | None = None
    sites: pd.Series | None = None
    forced: tuple[str, ...] = ()
    has_ids: bool = True
    #: Matrix names if there are several; each feature is then named ``source:name``.
    sources: tuple[str, ...] = ()
    #: The levels of each categorical column.
    encodings: dict[str, tuple[str, ...]] = field(default_factory=dict)
    #: Features that are sample attributes rather than measurements; transforms skip them.
    covariates: tuple[str, ...] = ()
    #: The remaining sample sheet columns as text, used to check for confounding.
    descriptors: dict[str, list[str | None]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    warnings: tuple[Finding, ...] = ()
    #: True where the time ends in the event. The series is named after the event column.
    events: pd.Series | None = None
    event_values: tuple[str, ...] = ()
    censored_values: tuple[str, ...] = ()
    #: True where the time ends in a competing event; None if no competing event is specified.
    competing: pd.Series | None = None
    competing_values: tuple[str, ...] = ()
    #: Classes in ascending order, if ``--class-order`` is given.
    class_order: tuple[str, ...] = ()
    #: Each sample's level in the columns that ``--subgroups`` names.
    subgroups: dict[str, list[str]] = field(default_factory=dict)
    #: The group of each feature that ``--feature-groups`` names.
    mapped_groups: dict[str, str] = field(default_factory=dict)
    #: Value type by matrix name. The name is empty if there is only one matrix.
    value_types: dict[str, ValueType] = field(default_factory=dict)
    #: Mask of the cells of ``features`` that are marked as undetected; None if there are none.
    #: Such a cell keeps its number if it states one, as ``<0.5`` does.
    undetected: np.ndarray | None = None
    #: Mask of the other cells outside the assay's range: a starred number, or ``> ULOQ`` without one.
    out_of_range: np.ndarray | None = None
    #: For new samples: whether the vendor's export omits features that were detected in no sample.
    omits_undetected: bool = False
    #: The numbers in the files that were read as missing values.
    missing_codes: tuple[float, ...] = ()
    #: Whether blanks were inferred to be zero counts.
    blank_as_zero: bool = False
    #: For a pool: its members, which are the ``sites``. ``features`` is already normalized and aligned.
    pool: Pool | None = None
    #: The parts of the study design that were inferred rather than given by settings.
    design: tuple[DesignFactor, ...] = ()
    #: The role of each input column, by name. It is not stored.
    column_roles: dict[str, ColumnRole] = field(default_factory=dict)

    @property
    def marked_features(self) -> pd.DataFrame:
        """``features`` with -inf for undetected and +inf for out-of-range cells that have no number."""
        if not self._masks:
            return self.features
        values = self.features.to_numpy(copy=True)
        for mask, sentinel in ((self.undetected, -np.inf), (self.out_of_range, np.inf)):
            if mask is not None:
                values[mask & np.isnan(values)] = sentinel
        return pd.DataFrame(values, self.features.index, self.features.columns, copy=False)

    def mask_undetected_values(self) -> Self:
        """Return a copy with NaN in undetected cells, whose numbers a model may use but are not measurements.

        A starred number was extrapolated, and counts as undetected if it is below the feature's median. The
        median depends on all samples, so use this for whole-cohort tests only, never for a model that is
        scored on held-out samples.
        """
        values = self.features.to_numpy()
        if not any((~np.isnan(values[mask])).any() for mask in self._masks.values()):
            return self
        undetected = np.zeros(values.shape, dtype=bool) if self.undetected is None else self.undetected
        if self.out_of_range is not None:
            medians = pd.DataFrame(values).mask(undetected | self.out_of_range).median().to_numpy()
            undetected = undetected | (self.out_of_range & (values < medians))
        return replace(self, features=self.features.mask(undetected), undetected=undetected)

    @cached_property
    def feature_groups(self) -> dict[str, str]:
        """Group by feature name, from ``mapped_groups`` or else the categorical column that it encodes."""
        mapped_names = set(self.mapped_groups.values())
        indicator_groups = {
            f"{name}={level}": f"levels of {name}" if name in mapped_names else name
            for name, levels in self.encodings.items()
            if len(levels) > 2
            for level in levels
        }
        return indicator_groups | self.mapped_groups

    @cached_property
    def outcome(self) -> Outcome:
        """The labels with their events, groups, sites and positive class."""
        if self.labels is None:
            raise EnnsError("These samples have no labels. Name their column with --target.")
        labels = self.labels.to_numpy()
        if self.events is not None:
            labels = pd.DataFrame({"event": self.events.to_numpy(bool), "time": labels})
        outcome = parse_outcome(labels, self.task).replace_design(self.groups, self.sites)
        if isinstance(outcome, ClassificationOutcome):
            if self.positive_class is not None and len(self.classes) == 2:
                outcome = replace(outcome, positive_index=outcome.class_names.index(self.positive_class))
            if self.class_order:
                outcome = replace(
                    outcome, class_order=tuple(map(outcome.class_names.index, self.class_order))
                )
        if isinstance(outcome, SurvivalOutcome) and self.competing is not None:
            outcome = replace(outcome, competing=self.competing.to_numpy(bool))
        return outcome

    @property
    def event_codes(self) -> pd.Series | None:
        """``events`` with code 2 for competing events."""
        if self.events is None or self.competing is None:
            return self.events
        return self.events + COMPETING_EVENT_CODE * self.competing

    @property
    def classes(self) -> dict[str, int]:
        """Sample count by class; empty unless the task is classification."""
        if self.labels is None or self.task != "classification":
            return {}
        counts = {str(label): int(count) for label, count in sorted(self.labels.value_counts().items())}
        return {label: counts[label] for label in self.class_order or counts}

    @property
    def layout(self) -> CohortLayout:
        return CohortLayout(
            format=self._format_version,
            features=tuple(self.features.columns.tolist()),
            sources=self.sources,
            encodings=self.encodings,
            covariates=self.covariates,
            target=self.target,
            task=self.task,
            classes=tuple(sorted(self.classes)),
            positive_class=self.positive_class,
            event=None if self.events is None else str(self.events.name or "event"),
            event_values=self.event_values,
            censored_values=self.censored_values,
            competing_values=self.competing_values,
            subgroups=tuple(self.subgroups),
            members=tuple(self.pool.member_names) if self.pool else (),
            missing_codes=self._code_exemptions,
            blank_as_zero=self.blank_as_zero,
            kinds={
                source: value_type.kind for source, value_type in self.value_types.items() if value_type.kind
            },
        )

    @cached_property
    def digest(self) -> str:
        """Hash of feature names, values and labels, invariant to file format, ordering and letter case.

        Values are hashed in single precision, since some formats store no more.
        """
        names = [str(name).casefold() for name in self.features.columns.tolist()]
        column_order = np.array(sorted(range(len(names)), key=names.__getitem__), dtype=np.intp)
        values = self.features.to_numpy()
        row_hashes: list[str] = []
        for start in range(0, len(values), _HASH_BLOCK_ROWS):
            block = _canonicalize_floats(values[start : start + _HASH_BLOCK_ROWS], np.float32)
            row_hashes += [hashlib.sha256(row[column_order]).hexdigest() for row in block]
        return compute_digest(
            sorted(names), sorted(zip(row_hashes, self._canonicalize_labels(), strict=True))
        )

    @cached_property
    def fingerprint(self) -> str:
        """Hash of all data and metadata except ``notes``, used as the cache key."""
        values, hasher = self.features.to_numpy(), hashlib.sha256()
        for start in range(0, len(values), _HASH_BLOCK_ROWS):
            hasher.update(_canonicalize_floats(values[start : start + _HASH_BLOCK_ROWS], np.float64).data)
        for name, mask in self._masks.items():
            hasher.update(name.encode() + np.packbits(mask).tobytes())
        # Notes contain file names, and renaming a file must not change the key.
        metadata = {key: value for key, value in self._build_metadata().items() if key != "notes"}
        samples = self._build_sample_frame().to_dict("list")
        return compute_digest(hasher.hexdigest(), self.features.columns.tolist(), samples, metadata)

    def get_column_mask(self, column: str) -> np.ndarray:
        """Return the mask of the features that hold or encode the input column ``column``."""
        return self._column_keys == normalize_label(column)

    def drop_column(self, column: str) -> Self:
        """Return a copy without the features that hold or encode the input column ``column``."""
        retained = ~self.get_column_mask(column)
        if retained.all():
            return self
        dropped = set(self.features.columns[~retained])
        dropped_columns = {name.rpartition("=")[0] for name in dropped}
        return replace(
            self,
            features=self.features.loc[:, retained],
            encodings={
                name: levels for name, levels in self.encodings.items() if name not in dropped_columns
            },
            covariates=tuple(name for name in self.covariates if name not in dropped),
            mapped_groups={name: group for name, group in self.mapped_groups.items() if name not in dropped},
            undetected=None if self.undetected is None else self.undetected[:, retained],
            out_of_range=None if self.out_of_range is None else self.out_of_range[:, retained],
        )

    def take_samples(self, rows: np.ndarray) -> Self:
        """Return the samples at the indices ``rows``, without ``descriptors`` and ``design``."""
        arrays: dict[str, Any] = {
            role: column.iloc[rows] for role, column in self._get_role_columns().items()
        }
        arrays |= {name: mask[rows] for name, mask in self._masks.items()}
        subgroups = {name: [levels[row] for row in rows] for name, levels in self.subgroups.items()}
        return replace(
            self, features=self.features.iloc[rows], subgroups=subgroups, descriptors={}, design=(), **arrays
        )

    def downcast_features(self) -> Self:
        """Convert ``features`` to float32 if it has more than ``MAX_FLOAT64_CELLS`` cells.

        This halves the memory, and fitting uses single precision anyway.
        """
        if self.features.size <= MAX_FLOAT64_CELLS:
            return self
        values = self.features.to_numpy(np.float32)
        return replace(
            self, features=pd.DataFrame(values, self.features.index, self.features.columns, copy=False)
        )

    def to_frames(self) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
        """Serialize to data frames for Parquet and a metadata dictionary for JSON.

        The values are transposed, since Parquet is slow with many columns.
        """
        values = pd.DataFrame(self.features.to_numpy().T, columns=self.features.index.astype(str), copy=False)
        names = pd.DataFrame({"feature": self.features.columns})
        frames = {"values": values, "features": names, "samples": self._build_sample_frame()}
        frames |= {name: pd.DataFrame({"cell": mask.ravel()}) for name, mask in self._masks.items()}
        if self.pool is not None:
            frames |= self.pool.to_frames()[0]
        return frames, self._build_metadata()

    @classmethod
    def from_frames(cls, frames: dict[str, pd.DataFrame], metadata: dict[str, Any]) -> Self:
        """Invert ``to_frames``."""
        if metadata["format"] > COHORT_FORMAT_VERSION:
            raise EnnsError("This cohort was stored by a newer enns-pipeline. Upgrade to read it.")
        samples = frames["samples"].set_index("sample")
        columns = {
            role: samples[role].rename(name) for role, name in metadata["columns"].items() if role in samples
        }
        names = frames["features"]["feature"].tolist()

        def get_mask(name: str) -> np.ndarray | None:
            if name not in frames:
                return None
            return frames[name]["cell"].to_numpy().reshape(len(samples), len(names))

        return cls(
            features=pd.DataFrame(frames["values"].to_numpy().T, samples.index, names, copy=False),
            labels=columns.get("labels"),
            groups=columns.get("groups"),
            sites=columns.get("sites"),
            events=columns.get("events"),
            competing=columns.get("competing"),
            task=metadata["task"],
            target=metadata["target"],
            positive_class=metadata["positive_class"],
            has_ids=metadata["has_ids"],
            forced=tuple(metadata["forced"]),
            sources=tuple(metadata["sources"]),
            covariates=tuple(metadata["covariates"]),
            notes=tuple(metadata["notes"]),
            event_values=tuple(metadata.get("event_values", ())),
            censored_values=tuple(metadata.get("censored_values", ())),
            competing_values=tuple(metadata.get("competing_values", ())),
            class_order=tuple(metadata.get("class_order", ())),
            descriptors=metadata["batches"],
            subgroups=metadata.get("subgroups", {}),
            value_types={
                source: ValueType.from_record(record)
                for source, record in metadata.get("meanings", {}).items()
            },
            undetected=get_mask("undetected"),
            out_of_range=get_mask("out_of_range"),
            pool=Pool.from_frames(frames, metadata["pool"]) if "pool" in metadata else None,
            encodings={name: tuple(levels) for name, levels in metadata["encodings"].items()},
            warnings=tuple(Finding(check=check, message=message) for check, message in metadata["warnings"]),
            mapped_groups=metadata.get("feature_groups", {}),
            missing_codes=tuple(metadata.get("missing_codes", ())),
            blank_as_zero=metadata.get("blank_as_zero", False),
            design=tuple(map(DesignFactor.from_record, metadata.get("design", ()))),
        )

    @cached_property
    def _column_keys(self) -> np.ndarray:
        """The normalized name of the input column that each feature came from."""
        keys = []
        for feature in self.features.columns.tolist():
            column = feature.rpartition("=")[0]
            name = column if column in self.encodings else feature
            source, _, unprefixed_name = name.partition(":")
            keys.append(normalize_label(unprefixed_name if source in self.sources else name))
        return np.array(keys, dtype=object)

    @cached_property
    def _code_exemptions(self) -> dict[str, tuple[str, ...]]:
        exemptions = build_code_exemptions(self.features, self.missing_codes)
        # A pool's features are normalized, so their range does not bound the raw values of new samples.
        return {
            code: names
            for code, names in exemptions.items()
            if self.pool is None or float(code) <= UNAMBIGUOUS_CODE_LIMIT
        }

    @property
    def _format_version(self) -> int:
        if self._declared_value_types or self._masks or self.competing_values or self.class_order:
            return 3
        return 1 if self.task in _FORMAT_1_TASKS else 2

    @property
    def _masks(self) -> dict[str, np.ndarray]:
        masks = {"undetected": self.undetected, "out_of_range": self.out_of_range}
        return {name: mask for name, mask in masks.items() if mask is not None}

    @property
    def _declared_value_types(self) -> dict[str, dict[str, Any]]:
        return {
            source: value_type.to_record()
            for source, value_type in self.value_types.items()
            if value_type != ValueType()
        }

    def _get_role_columns(self) -> dict[str, pd.Series]:
        roles = {"labels": self.labels, "groups": self.groups, "sites": self.sites, "events": self.events}
        roles["competing"] = self.competing
        return {role: column for role, column in roles.items() if column is not None}

    def _build_sample_frame(self) -> pd.DataFrame:
        columns = {role: column.to_numpy() for role, column in self._get_role_columns().items()}
        return pd.DataFrame({"sample": self.features.index.astype(str), **columns})

    def _build_metadata(self) -> dict[str, Any]:
        event_metadata = {
            "event_values": list(self.event_values),
            "censored_values": list(self.censored_values),
        }
        return {
            "format": max(self._format_version, 2 if self.mapped_groups else 1),
            "columns": {role: column.name for role, column in self._get_role_columns().items()},
            "task": self.task,
            "target": self.target,
            "positive_class": self.positive_class,
            "forced": list(self.forced),
            "has_ids": self.has_ids,
            "sources": list(self.sources),
            "encodings": {name: list(levels) for name, levels in self.encodings.items()},
            "covariates": list(self.covariates),
            "batches": self.descriptors,
            "notes": list(self.notes),
            "warnings": [[warning.check, warning.message] for warning in self.warnings],
            **(event_metadata if self.events is not None else {}),
            **({"competing_values": list(self.competing_values)} if self.competing_values else {}),
            **({"class_order": list(self.class_order)} if self.class_order else {}),
            **({"pool": self.pool.to_frames()[1]} if self.pool else {}),
            **({"design": [factor.to_record() for factor in self.design]} if self.design else {}),
            **({"missing_codes": list(self.missing_codes)} if self.missing_codes else {}),
            **({"blank_as_zero": True} if self.blank_as_zero else {}),
            **({"subgroups": self.subgroups} if self.subgroups else {}),
            **({"feature_groups": self.mapped_groups} if self.mapped_groups else {}),
            **({"meanings": self._declared_value_types} if self._declared_value_types else {}),
        }

    def _canonicalize_labels(self) -> list[str]:
        if self.labels is None:
            return [""] * len(self.features)
        if self.classes:
            return [str(label).casefold() for label in self.labels]
        numbers = [float(value).hex() for value in _canonicalize_floats(self.labels.to_numpy(), np.float32)]
        if self.events is None:
            return numbers
        return [f"{time} {bool(event)}" for time, event in zip(numbers, self.events, strict=True)]


def _canonicalize_floats(values: np.ndarray, dtype: type) -> np.ndarray:
    """Return a C-ordered copy with a single bit pattern for zero and a single one for NaN."""
    copy: np.ndarray = np.array(values, dtype=dtype, order="C")
    copy += 0.0
    copy[np.isnan(copy)] = np.nan
    return copy
