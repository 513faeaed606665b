"""The parameters of one instance of the asset graph."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import dagster as dg

from enns_pipeline.config.operations import OperationsSettings, Stage
from enns_pipeline.pipeline.table_source import derive_partition_cohort_name

from .execution import build_op_options
from .resources import RunSettings, StageCompute

type StepContext = dg.AssetExecutionContext | dg.OpExecutionContext


@dataclass(frozen=True, kw_only=True)
class UpstreamTable:
    """A DataFrame asset that replaces the data directory, and the settings that replace ``cohort.yaml``."""

    key: dg.AssetKey
    settings: Mapping[str, Any]
    bootstrap_count: int


@dataclass(frozen=True, kw_only=True)
class GraphSpec:
    """Names, partitions and execution options. Instances with different prefixes share no name."""

    key_prefix: tuple[str, ...] = ()
    partitions_def: dg.PartitionsDefinition | None
    bootstrap_partitions_def: dg.PartitionsDefinition
    upstream: UpstreamTable | None = None
    """None if each partition is a cohort of the catalog."""
    operations: OperationsSettings | None = None
    """None in another project, which owns the executor, the pools and the retries."""

    def get_asset_key(self, name: str) -> dg.AssetKey:
        return dg.AssetKey([*self.key_prefix, name])

    def qualify_name(self, name: str) -> str:
        """Return the name of an op or a job, which must be unique in its code location."""
        return "__".join([*self.key_prefix, name])

    def get_resource_key(self, name: str) -> str:
        return "_".join(["enns", *self.key_prefix, name]) if self.key_prefix else name

    def get_cohort_name(self, partition_key: str | None) -> str:
        """Return the name under which the store holds the results of a partition."""
        if self.upstream is None and partition_key is not None:
            return partition_key
        return derive_partition_cohort_name(self.key_prefix, partition_key)

    @property
    def io_manager_key(self) -> str:
        return "_".join(["enns", *self.key_prefix, "io_manager"])

    @property
    def training_job_name(self) -> str:
        return self.qualify_name("train_cohort")

    @property
    def group_name(self) -> str:
        """One group for all assets, since the lineage page opens with several groups collapsed."""
        return "_".join(self.key_prefix) or "enns"

    def get_partition_key(self, context: StepContext | dg.AssetCheckExecutionContext) -> str | None:
        return context.partition_key if self.partitions_def else None

    def get_settings(self, context: StepContext) -> RunSettings:
        return getattr(context.resources, self.get_resource_key("settings"))

    def get_compute(self, context: StepContext) -> StageCompute:
        return getattr(context.resources, self.get_resource_key("compute"))

    def build_op_options(self, stage: Stage | None = None) -> dict[str, Any]:
        """Return the arguments of ``@op``. A step without a ``stage`` has no pool and runs on the CPU."""
        options = build_op_options(self.operations, stage) if self.operations else {}
        return options | {"required_resource_keys": set(map(self.get_resource_key, ("settings", "compute")))}

    def build_asset_options(self, name: str, stage: Stage | None = None) -> dict[str, Any]:
        """Return the arguments of ``@asset``."""
        options = self.build_op_options(stage)
        op_tags = options.pop("tags", None)
        return options | {
            "key": self.get_asset_key(name),
            "group_name": self.group_name,
            "partitions_def": self.partitions_def,
            "io_manager_key": self.io_manager_key,
            "op_tags": op_tags,
        }

    def build_inputs(self, *names: str) -> dict[str, dg.AssetIn]:
        return {name: dg.AssetIn(self.get_asset_key(name)) for name in names}
