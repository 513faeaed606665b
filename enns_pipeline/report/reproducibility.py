"""The settings and software versions needed to reproduce a run."""

import platform
from importlib.metadata import version
from pathlib import Path

import yaml

from ..config import Settings
from ..config.inputs import PATH_SETTINGS
from ..utils.typing import Record

_PACKAGES = ("enns-pipeline", "torch", "scikit-learn", "numpy", "scipy", "pandas")


def get_software_versions() -> dict[str, str]:
    return {**{name: version(name) for name in _PACKAGES}, "python": platform.python_version()}


def dump_portable_settings(settings: Settings) -> Record:
    """Return all settings with absolute paths reduced to file names.

    Reports are shared, so they must not reveal local paths. The result is a valid ``cohort.yaml`` for a
    directory that contains the input files.
    """
    values = settings.model_dump(mode="json")
    values["files"] = [_strip_absolute_directory(path) for path in settings.files]
    values |= {name: _strip_absolute_directory(values[name]) for name in PATH_SETTINGS if values[name]}
    return values


def format_settings_yaml(values: Record, changed_only: bool = False) -> str:
    """Format ``values`` as YAML. With ``changed_only``, omit default values other than ``seed``."""
    defaults = Settings.from_values().model_dump(mode="json") if changed_only else {}
    included_values = {
        key: value for key, value in values.items() if key == "seed" or defaults.get(key, ...) != value
    }
    return yaml.safe_dump(included_values, sort_keys=False, allow_unicode=True)


def _strip_absolute_directory(path: str) -> str:
    return Path(path).name if Path(path).is_absolute() else path
