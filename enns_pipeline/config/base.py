"""Base classes of the settings models."""

from typing import Any, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from ..utils.exceptions import EnnsError


class SettingsGroup(BaseModel):
    """Immutable settings whose fields also define flags, ``cohort.yaml`` keys and Dagster config."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @classmethod
    def from_values(cls, **values: Any) -> Self:
        """Build the settings, or raise one ``EnnsError`` that names every invalid value."""
        try:
            return cls(**values)
        except ValidationError as error:
            causes: dict[str, str] = {}
            for detail in error.errors():
                cause = detail["msg"].removeprefix("Value error, ")
                name = str(detail["loc"][0]) if detail["loc"] else ""
                causes.setdefault(name, f"{name}={values.get(name)!r}: {cause}" if name else cause)
            raise EnnsError(f"Invalid setting {'; '.join(causes.values())}.") from None

    @classmethod
    def from_settings(cls, settings: BaseModel) -> Self:
        """Extract this group's fields from a larger settings model."""
        return cls(**{name: getattr(settings, name) for name in cls.model_fields})


class SeedSettings(SettingsGroup):
    seed: int = Field(default=0, ge=0, description="Seed of all random number generators.")
