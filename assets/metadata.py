"""Conversion of results to asset outputs and their metadata."""

from collections.abc import Mapping, Sequence
from typing import Any

import dagster as dg

from enns_pipeline.pipeline.run_spec import RunSpec
from enns_pipeline.utils.typing import Record

from .api_warnings import ignore_api_warnings
from .setting_keys import replace_flags_with_keys


def build_output(run_spec: RunSpec, *, data_version: str, metadata: Mapping[str, Any]) -> dg.Output[RunSpec]:
    with ignore_api_warnings():
        return dg.Output(run_spec, metadata=metadata, data_version=dg.DataVersion(data_version))


def round_number(value: float) -> float:
    """Round to three decimals, or to three significant digits below 0.1."""
    return round(float(value), 3) if abs(value) >= 0.1 else float(f"{value:.3g}")


def build_score_metadata(scores: Mapping[str, float | None], name_prefix: str = "") -> dict[str, float]:
    """Return the defined ``scores`` as numbers, which the UI plots over time."""
    return {name_prefix + name: round_number(value) for name, value in scores.items() if value is not None}


def build_markdown(text: str) -> dg.MetadataValue:
    return dg.MetadataValue.md(replace_flags_with_keys(text))


def build_table(rows: Sequence[Mapping[str, Any]], column_types: Mapping[str, str]) -> dg.MetadataValue:
    """Return a table with rounded numbers. Unlike long Markdown, the UI shows it without a click."""
    records = [
        dg.TableRecord(
            {
                name: round_number(row[name]) if isinstance(row[name], float) else row[name]
                for name in column_types
            }
        )
        for row in rows
    ]
    columns = [dg.TableColumn(name, column_type) for name, column_type in column_types.items()]
    return dg.MetadataValue.table(records, dg.TableSchema(columns))


def build_column_schema(schema_record: Record) -> dg.TableSchema:
    """Convert the record of a pandera schema, from ``asset_values.ensure_table_schemas``."""
    columns = [
        dg.TableColumn(
            column["name"],
            column["type"],
            column["description"],
            dg.TableColumnConstraints(
                nullable=column["nullable"], unique=column["unique"], other=column["checks"]
            ),
        )
        for column in schema_record["columns"]
    ]
    return dg.TableSchema(columns, dg.TableConstraints(other=schema_record["constraints"]))
