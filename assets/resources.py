"""The resources ``settings`` and ``compute``, which hold a run's config."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any

import dagster as dg
from pydantic import Field, create_model
from pydantic_core import to_jsonable_python

from enns_pipeline.config import ComputeSettings, Settings
from enns_pipeline.config.operations import OperationsSettings, Stage
from enns_pipeline.pipeline.fold_workers import FoldWorkers
from enns_pipeline.pipeline.run_spec import RunSpec
from enns_pipeline.pipeline.selection import SelectionCache, SelectionStage
from enns_pipeline.pipeline.status import require_current_upstream
from enns_pipeline.registry.store.core import Store
from enns_pipeline.utils.gc_threshold import raise_gc_threshold

from .config_fields import build_config_fields
from .instance import keep_event_log_open

_SettingsFields: Any = create_model(
    "SettingsFields", __base__=dg.ConfigurableResource, **build_config_fields(Settings)
)
StageConfig: Any = create_model("StageConfig", __base__=dg.Config, **build_config_fields(ComputeSettings))


@dataclass(frozen=True)
class RunSettings:
    """The settings that the launchpad or the flags override for one run."""

    overrides: Mapping[str, Any]
    promote: bool
    """Whether the model may become current although ``overrides`` make the run a trial."""

    def resolve_run_spec(self, store: Store, source: RunSpec, upstream: RunSpec) -> RunSpec:
        """Apply the overrides to ``upstream``. Raise ``EnnsError`` if ``source`` is invalid or newer."""
        require_current_upstream(store, source, upstream)
        return upstream.apply_overrides(self.overrides)


class SettingsResource(_SettingsFields):
    """Settings for this run only. An omitted key keeps the cohort's own value."""

    promote: bool = Field(
        default=False,
        description="Let a run with one-off settings become the current model, if it passes the gate.",
    )

    def create_resource(self, context: dg.InitResourceContext) -> RunSettings:
        overrides = {name: value for name, value in context.resource_config.items() if name != "promote"}
        return RunSettings(to_jsonable_python(overrides), self.promote)


@dataclass(frozen=True)
class StageCompute:
    """The compute settings of each stage, and the state that a run's steps share within one process."""

    operations: OperationsSettings
    overrides: Mapping[str, Mapping[str, Any]]
    fold_workers: FoldWorkers
    selection_cache: SelectionCache = field(default_factory=SelectionCache)

    def resolve_settings(self, stage: Stage, run_spec: RunSpec) -> ComputeSettings:
        """Apply the cohort's settings to those of ``operations.yaml``, and then the run's config."""
        return self.operations.resolve_compute(stage, {**run_spec.compute, **self.overrides.get(stage, {})})

    def require_settings(self, stage: Stage, run_spec: RunSpec) -> ComputeSettings:
        """Resolve the settings. Raise ``EnnsError`` for an unusable device even if the stage is cached."""
        compute = self.resolve_settings(stage, run_spec)
        if compute.device not in ("auto", "cpu"):
            from enns_pipeline.utils.devices import resolve_device

            resolve_device(compute.device)
        return compute

    def get_selection_stage(
        self, store: Store, run_spec: RunSpec, stage: Stage = "selection"
    ) -> SelectionStage:
        return self.selection_cache.get_stage(store, run_spec, self.require_settings(stage, run_spec))


class ComputeResource(dg.ConfigurableResource):
    """Device, threads and memory of each stage. An omitted key keeps its configured value."""

    selection: StageConfig = Field(default_factory=StageConfig, description="The bootstraps and the vote.")
    training: StageConfig = Field(default_factory=StageConfig, description="The final model.")
    evaluation: StageConfig = Field(default_factory=StageConfig, description="The folds and the report.")
    operations: dg.ResourceDependency[OperationsSettings]
    fold_workers: dg.ResourceDependency[FoldWorkers]
    owns_process: dg.ResourceDependency[bool]

    @contextmanager
    def yield_for_execution(self, context: dg.InitResourceContext) -> Iterator[StageCompute]:
        with ExitStack() as stack:
            stack.callback(self.fold_workers.stop)
            if self.owns_process:
                raise_gc_threshold()
                if context.run and self.operations.executor == "in_process":
                    for name in ("index", context.run.run_id):
                        stack.enter_context(keep_event_log_open(name))
            yield StageCompute(self.operations, context.resource_config, self.fold_workers)
