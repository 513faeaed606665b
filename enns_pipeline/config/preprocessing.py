"""Settings of the preprocessing that precedes feature selection."""

from typing import Literal

from pydantic import Field

from .base import SettingsGroup

SampleProperty = Literal["depth", "missing", "ancestry"]


class PreprocessSettings(SettingsGroup):
    transform: Literal["auto", "median", "none", "log", "cpm", "log-cpm"] = Field(
        default="auto",
        description="'auto' applies the standard normalisation for each kind of values; 'median' "
        "equalises the samples' overall levels for any kind; 'log' is log2(x + 1); 'cpm' scales each sample "
        "to a total of one million.",
    )
    zero_as_missing: bool = Field(
        default=False, description="Treat zeros as missing values, as is common in proteomics."
    )
    max_missing: float = Field(
        default=0.5,
        ge=0,
        le=0.5,
        description="Exclude from the model features that are missing in more than this fraction of the "
        "samples.",
    )
    adjust: tuple[SampleProperty, ...] = Field(
        default=(),
        description="Adjust tests and features for a sample property estimated from the matrix: sequencing "
        "'depth', the fraction of 'missing' values, or genotype 'ancestry'.",
    )
    no_adjust: tuple[str, ...] = Field(
        default=(),
        description="Leave a part out of the inferred study design: a column, 'replicates', 'level', "
        "'depth', 'missing' or 'ancestry'.",
    )
    keep_bad_samples: bool = Field(
        default=False,
        description="Also train on samples that are empty, very shallow, mostly missing or outliers.",
    )
