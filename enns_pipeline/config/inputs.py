"""Settings that control how a cohort's files are read, and the kinds of values in a matrix."""

import re
from typing import Literal, get_args

from pydantic import Field, NonNegativeInt, field_validator

from .base import SettingsGroup

ValueKind = Literal[
    "measurements",
    "counts",
    "estimated-counts",
    "intensities",
    "ratios",
    "ct",
    "abundances",
    "shares",
    "genotypes",
    "logged",
]
VALUE_KINDS: tuple[ValueKind, ...] = get_args(ValueKind)

#: The name of each kind in prose. These are also accepted as input.
VALUE_KIND_LABELS: dict[ValueKind, str] = {
    "measurements": "measurements",
    "counts": "counts",
    "estimated-counts": "estimated counts",
    "intensities": "intensities",
    "ratios": "ratios",
    "ct": "Ct values",
    "abundances": "relative abundances",
    "shares": "bounded shares",
    "genotypes": "genotypes",
    "logged": "already logged",
}


Delimiter = Literal["auto", "comma", "tab", "semicolon", "space", "pipe"]

#: The settings, other than ``files``, that hold a path.
PATH_SETTINGS = ("labels", "feature_groups")


def parse_value_kind(text: str) -> ValueKind | None:
    """Return the kind that ``text`` names, or None. Case, spaces and hyphens are ignored."""
    normalized = _normalize_spelling(text)
    spellings = ((kind, spelling) for kind, label in VALUE_KIND_LABELS.items() for spelling in (kind, label))
    return next((kind for kind, spelling in spellings if _normalize_spelling(spelling) == normalized), None)


class FileSettings(SettingsGroup):
    """Layout of an input file. Each setting is needed only if it cannot be detected."""

    samples_in: Literal["auto", "rows", "columns"] = Field(
        default="auto",
        description="Axis of the matrix that holds the samples. 'auto' looks for the target or the sample "
        "ids.",
    )
    id_column: str | None = Field(
        default=None,
        description="Column of sample ids; with samples in columns, the column of feature names.",
    )
    sheet: str | tuple[str, ...] | None = Field(
        default=None,
        description="Excel sheet, R or MATLAB object, assay or h5ad layer that holds the matrix. Several are "
        "joined like several files.",
    )
    table: str | None = Field(
        default=None, description="Title of the table to read, where a file or sheet holds several."
    )
    header_line: NonNegativeInt | None = Field(
        default=None, description="Line number of the matrix's header, from 1; 0 if it has none."
    )
    first_column: str | None = Field(
        default=None,
        description="First column of measurements, by name, number or letter. Earlier columns, and lines "
        "above the header, are annotation.",
    )
    delimiter: Delimiter = Field(default="auto", description="Field delimiter of the matrix file.")
    shape: Literal["auto", "wide", "long", "per-sample"] = Field(
        default="auto",
        description="Table layout: a matrix ('wide'), one row per sample and feature ('long'), or one file "
        "per sample.",
    )
    sample_column: tuple[str, ...] = Field(
        default=(), description="In a long table, the column that identifies the sample."
    )
    feature_column: tuple[str, ...] = Field(
        default=(), description="Column of feature names, such as the gene symbol."
    )
    value_column: str | None = Field(
        default=None,
        description="Column of values in a long table or a per-sample file, or a block of sample columns, "
        "such as 'iBAQ'.",
    )
    average_replicates: bool = Field(
        default=False, description="Average a sample's repeated values of the same feature."
    )
    keep_non_analytes: bool = Field(
        default=False, description="Keep decoys, controls, blanks, QC samples and laboratory metadata."
    )
    exact_ids: bool = Field(
        default=False,
        description="Match ids exactly, not across prefixes, suffixes or levels of TCGA barcodes.",
    )
    join: Literal["all", "any"] = Field(
        default="all",
        description="With several matrices, keep the samples present in 'all' of them or in 'any'.",
    )
    labels_sheet: str | None = Field(
        default=None, description="Excel sheet or R object that holds the sample sheet."
    )
    labels_samples_in: Literal["auto", "rows", "columns"] = Field(
        default="auto", description="Axis of the sample sheet that holds the samples."
    )
    labels_id_column: str | None = Field(
        default=None, description="Column of sample ids in the sample sheet."
    )
    labels_header_line: NonNegativeInt | None = Field(
        default=None, description="Line number of the sample sheet's header, from 1; 0 if it has none."
    )
    labels_delimiter: Delimiter = Field(default="auto", description="Field delimiter of the sample sheet.")
    cls_order: Literal["auto", "genepattern", "gsea"] = Field(
        default="auto",
        description="Whether a CLS file's first class name is code 0 (GenePattern) or the first code used "
        "(GSEA).",
    )
    decimal: Literal["auto", "point", "comma"] = Field(
        default="auto", description="Decimal separator. The other mark is then the thousands separator."
    )
    encoding: str | None = Field(
        default=None, description="Encoding of text files that are not Unicode, such as cp1251."
    )
    missing: tuple[str, ...] = Field(
        default=(), description="Additional string that marks a missing value, such as -999."
    )
    invalid_as_missing: bool = Field(
        default=False,
        description="Read text, infinities and numbers beyond 3.4e38 in numeric features as missing.",
    )
    blank_as_zero: bool = Field(
        default=False, description="Read missing measurements as zero, as some count tables intend."
    )

    @field_validator("sheet")
    @classmethod
    def _validate_sheets(cls, names: str | tuple[str, ...] | None) -> str | tuple[str, ...] | None:
        if not isinstance(names, tuple):
            return names
        if len({name.casefold() for name in names}) < len(names):
            raise ValueError("name each sheet once")
        # One sheet is always a string, so that equal settings have equal digests.
        return names if len(names) > 1 else next(iter(names), None)

    @property
    def sheet_name(self) -> str | None:
        """The sheet that a format reader opens. Each of several is read with a copy of the settings."""
        return self.sheet[0] if isinstance(self.sheet, tuple) else self.sheet

    @field_validator("encoding")
    @classmethod
    def _validate_encoding(cls, name: str | None) -> str | None:
        try:
            if name is not None:
                "".encode(name)
        except LookupError, TypeError, ValueError:
            raise ValueError("not a text encoding; use a name such as cp1252 or shift_jis") from None
        return name


class StudySettings(SettingsGroup):
    """Column roles and sample filters."""

    files: tuple[str, ...] = Field(default=(), description="The cohort's matrix files, joined by sample id.")
    target: str | None = Field(default=None, description="Column (or row) that holds the label.")
    labels: str | None = Field(default=None, description="Sample sheet or CLS file that holds the label.")
    task: Literal["auto", "regression", "classification", "count", "survival"] = Field(
        default="auto", description="Outcome type. 'auto' infers it from the label, but never infers 'count'."
    )
    event: str | None = Field(
        default=None,
        description="Column that distinguishes events from censored samples. The target is then a survival "
        "time.",
    )
    event_value: tuple[str, ...] = Field(
        default=(),
        description="Value of the event column that marks an event. Default: 1, true, dead and similar.",
    )
    competing_event: tuple[str, ...] = Field(
        default=(),
        description="Value of the event column that marks a competing event, such as death before a relapse.",
    )
    class_order: tuple[str, ...] = Field(
        default=(),
        description="The classes from lowest to highest, such as low,medium,high. Features are then tested "
        "for a trend.",
    )
    positive_class: str | None = Field(
        default=None,
        description="With two classes: the class to detect. Default: the one not named like a control.",
    )
    drop: tuple[str, ...] = Field(
        default=(), description="Name or pattern, such as '_*', of columns to exclude."
    )
    keep_samples: tuple[str, ...] = Field(
        default=(),
        description="COLUMN=VALUE,VALUE: keep only the samples with one of these values or patterns.",
    )
    drop_samples: tuple[str, ...] = Field(
        default=(),
        description="COLUMN=VALUE,VALUE: exclude the samples with one of these values or patterns.",
    )
    group: str | None = Field(
        default=None,
        description="Column of groups, such as patients, whose samples stay together in all resampling.",
    )
    site: str | None = Field(
        default=None, description="Column of sites. The evaluation holds out one site at a time."
    )
    subgroups: tuple[str, ...] = Field(
        default=(), description="Column, such as sex or stage, for each level of which scores are reported."
    )
    forced: tuple[str, ...] = Field(
        default=(), description="Feature or covariate that is always in the model."
    )
    feature_groups: str | None = Field(
        default=None,
        description="File with two columns, feature and group. Each group is tested and selected as a unit.",
    )
    covariates: tuple[str, ...] = Field(
        default=(), description="Column of the sample sheet to add as a candidate feature."
    )
    categorical: tuple[str, ...] = Field(
        default=(), description="Column to treat as categorical, even if its values are numbers."
    )

    values: tuple[str, ...] = Field(
        default=(),
        description=f"Kind of values, if the file does not state it: {', '.join(VALUE_KINDS)}. "
        "MATRIX=KIND applies to one of several matrices.",
    )
    housekeeping: tuple[str, ...] = Field(
        default=(),
        description="Feature with equal abundance in all samples, used to normalise each sample.",
    )

    @field_validator("values")
    @classmethod
    def _validate_value_kinds(cls, entries: tuple[str, ...]) -> tuple[str, ...]:
        kinds: dict[str, ValueKind] = {}
        for entry in entries:
            source, _, text = entry.rpartition("=")
            kind = parse_value_kind(text)
            if kind is None:
                raise ValueError(f"write one of {', '.join(VALUE_KINDS)}, or MATRIX=KIND")
            if kinds.setdefault(source, kind) != kind:
                raise ValueError("a matrix has one kind; for several matrices write MATRIX=KIND")
        return tuple(f"{source}={kind}" if source else kind for source, kind in kinds.items())

    def get_declared_kind(self, source: str) -> ValueKind | None:
        """Return the kind that ``values`` declares for the matrix named ``source``, if any."""
        declared_kinds = {name: kind for name, _, kind in (entry.rpartition("=") for entry in self.values)}
        return parse_value_kind(declared_kinds.get(source, declared_kinds.get("", "")))

    @field_validator("keep_samples", "drop_samples")
    @classmethod
    def _validate_sample_filters(cls, rules: tuple[str, ...]) -> tuple[str, ...]:
        if any("=" not in rule[1:] for rule in rules):
            raise ValueError("write COLUMN=VALUE or COLUMN=VALUE,VALUE")
        return rules


class PoolSettings(SettingsGroup):
    """Settings that combine several cohorts into one study."""

    pool: tuple[str, ...] = Field(default=(), description="Names of the cohorts pooled into this one.")
    map_label: tuple[str, ...] = Field(
        default=(),
        description="Rename a class in a pool's members or in new samples: OLD=NEW, or COHORT:OLD=NEW for "
        "one member.",
    )

    @field_validator("pool")
    @classmethod
    def _validate_pool(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        if len(names) == 1 or len(set(names)) < len(names):
            raise ValueError("name two or more cohorts, each once, as in [london, mumbai]")
        return names

    @field_validator("map_label")
    @classmethod
    def _validate_label_rules(cls, rules: tuple[str, ...]) -> tuple[str, ...]:
        if not all(all(rule.rpartition("=")) for rule in rules):
            raise ValueError("write OLD=NEW or COHORT:OLD=NEW")
        return rules

    def rename_label(self, label: str, member: str = "", default: str | None = None) -> str:
        """Apply ``map_label`` to ``label``, ignoring case. A rule for ``member`` takes precedence.

        If no rule matches, return ``default``, or ``label`` if ``default`` is None.
        """
        rules = {old.casefold(): new for old, _, new in (rule.rpartition("=") for rule in self.map_label)}
        general_label = rules.get(label.casefold(), label if default is None else default)
        return rules.get(f"{member}:{label}".casefold(), general_label)


class InputSettings(FileSettings, StudySettings, PoolSettings):
    """All settings that affect how files are read into a cohort."""


def _normalize_spelling(text: str) -> str:
    return re.sub(r"[\W_]+", "", text.casefold())
