"""The pandera schemas of the tables that ``asset_values`` loads."""

import pandas as pd
import pandera.pandas as pa

from ..io.cohort import Cohort
from ..utils.typing import Record

# Dagster stores the schema with each materialization, and a matrix can have a million columns.
MAX_LISTED_FEATURES = 100

VOTES_SCHEMA = pa.DataFrameSchema(
    {
        "feature": pa.Column(str, unique=True, description="Name of the feature."),
        "vote_share": pa.Column(
            float, pa.Check.in_range(0, 1), description="Fraction of the bootstraps that selected it."
        ),
        "q_value": pa.Column(
            float,
            nullable=True,
            description="q-value given all other features. Missing if it was not tested.",
        ),
        "round": pa.Column(int, pa.Check.ge(0), description="Voting round that confirmed it, or 0."),
        "forced": pa.Column(bool, description="Whether it is always in the model."),
        "confirmed": pa.Column(bool, description="Whether the vote confirmed it."),
    },
    coerce=True,
    strict=True,
)


def build_outcome_frame(cohort: Cohort) -> pd.DataFrame:
    """Return the labels and, for a survival outcome, the event indicators, under their input names."""
    columns = {cohort.target or "label": cohort.labels}
    if cohort.events is not None:
        columns[str(cohort.events.name)] = cohort.events
    if cohort.competing is not None:
        columns["competing_event"] = cohort.competing
    return pd.DataFrame(columns, cohort.features.index)


def build_matrix_schema(cohort: Cohort) -> pa.DataFrameSchema:
    """Return the schema of the outcome columns and of the first ``MAX_LISTED_FEATURES`` features."""
    outcome_types, feature_types = build_outcome_frame(cohort).dtypes, cohort.features.dtypes
    columns = {name: pa.Column(dtype, description="Outcome.") for name, dtype in outcome_types.items()}
    if cohort.classes:
        columns[outcome_types.index[0]] = pa.Column(
            str, pa.Check.isin(list(cohort.classes)), description="Outcome."
        )
    columns |= {
        name: pa.Column(dtype, nullable=True)
        for name, dtype in feature_types.head(MAX_LISTED_FEATURES).items()
    }
    unlisted_count = len(feature_types) - MAX_LISTED_FEATURES
    description = (
        f"{unlisted_count:,} further numeric features are not listed." if unlisted_count > 0 else None
    )
    return pa.DataFrameSchema(columns, description=description)


def describe_schema(schema: pa.DataFrameSchema) -> Record:
    """Return the columns and constraints of ``schema`` as JSON data."""
    columns = [
        {
            "name": name,
            "type": str(column.dtype),
            "description": column.description,
            "nullable": column.nullable,
            "unique": column.unique,
            "checks": [check.error for check in column.checks],
        }
        for name, column in schema.columns.items()
    ]
    return {"columns": columns, "constraints": [schema.description] if schema.description else []}
