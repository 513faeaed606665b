"""Compute settings and ``operations.yaml``. These settings do not affect any result."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, Literal, Self
from urllib.parse import urlsplit
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import Field, PositiveInt, SecretStr, field_validator, model_validator

from .base import SettingsGroup

Stage = Literal["selection", "training", "evaluation"]
STAGES: tuple[Stage, ...] = ("selection", "training", "evaluation")


class ComputeSettings(SettingsGroup):
    device: Literal["auto", "cpu", "cuda", "mps"] = Field(
        default="auto",
        description="Compute device. 'auto' uses a working CUDA GPU for a large selection, or else the CPU.",
    )
    threads: PositiveInt | None = Field(
        default=None, description="Number of CPU threads. Default: the available cores."
    )
    memory_mb: PositiveInt = Field(
        default=256, description="Working memory for one block of features, in MB."
    )


DEFAULT_COMPUTE = ComputeSettings()


class StageSettings(ComputeSettings):
    """Compute resources and concurrency of one stage."""

    slots: PositiveInt | None = Field(
        default=None,
        description="Maximum number of concurrent steps of this stage, across all runs; for evaluation, "
        "also the number of processes that compute a small cohort's folds. Default: 2 (on a "
        "GPU: 1; with Celery: one per worker).",
    )
    queue: str | None = Field(
        default=None, description="Celery queue of this stage. Default: 'dagster' (with device cuda: 'gpu')."
    )


class ScheduleSettings(SettingsGroup):
    cron: str = Field(default="0 2 * * *", description="Cron schedule for retraining changed cohorts.")
    timezone: str = Field(default="UTC", description="IANA time zone of the cron expression.")

    @field_validator("timezone")
    @classmethod
    def _validate_timezone(cls, name: str) -> str:
        try:
            ZoneInfo(name)
        except ZoneInfoNotFoundError, ValueError, OSError:
            raise ValueError("not a time zone; use a name such as Europe/Zurich") from None
        return name


class SensorSettings(SettingsGroup):
    interval_seconds: PositiveInt = Field(
        default=30, description="Seconds between scans of the data directory."
    )
    settle_seconds: float = Field(
        default=20,
        ge=0,
        description="Seconds for which a cohort's files must be unchanged before their copy counts as "
        "complete.",
    )
    rerun_changed: bool = Field(
        default=True,
        description="Run a changed cohort immediately. If false, mark it stale and leave it to the schedule.",
    )


class NotificationSettings(SettingsGroup):
    webhook_url: SecretStr | None = Field(
        default=None, description="URL that receives a JSON POST for each failure, refusal and promotion."
    )

    @field_validator("webhook_url")
    @classmethod
    def _validate_url(cls, url: SecretStr | None) -> SecretStr | None:
        if url is None:
            return None
        with suppress(ValueError):  # Its message would quote the URL, which is a secret.
            parts = urlsplit(url.get_secret_value())
            if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
                return url
        raise ValueError("not an http:// or https:// URL")


class OperationsSettings(SettingsGroup):
    executor: Literal["in_process", "multiprocess", "celery"] = Field(
        default="in_process", description="Dagster executor that runs the steps."
    )
    executor_config: dict[str, Any] = Field(
        default={}, description="Dagster configuration passed to the executor."
    )
    step_retries: int = Field(
        default=0,
        ge=0,
        description="Number of retries of a step after a failure not caused by invalid input.",
    )
    selection: StageSettings = StageSettings()
    training: StageSettings = StageSettings()
    evaluation: StageSettings = StageSettings()
    schedule: ScheduleSettings = ScheduleSettings()
    sensor: SensorSettings = SensorSettings()
    notifications: NotificationSettings = NotificationSettings()

    def resolve_compute(self, stage: Stage, overrides: Mapping[str, Any]) -> ComputeSettings:
        """Return the compute settings of ``stage``, updated with ``overrides``."""
        return ComputeSettings.from_values(
            **ComputeSettings.from_settings(getattr(self, stage)).model_dump() | dict(overrides)
        )

    def resolve_slots(self, stage: Stage) -> int | None:
        """Return the concurrency limit of ``stage``, or None for no limit.

        Celery has no default limit, since a pool smaller than the worker count would leave workers idle.
        """
        settings: StageSettings = getattr(self, stage)
        if settings.slots or self.executor == "celery":
            return settings.slots
        return 1 if settings.device in ("cuda", "mps") else 2

    @model_validator(mode="after")
    def _validate_executor_config(self) -> Self:
        if self.executor_config and self.executor == "in_process":
            raise ValueError("executor_config needs executor: multiprocess or celery")
        return self
