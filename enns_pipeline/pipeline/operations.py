"""Loading of ``operations.yaml``."""

import re

import yaml
from pydantic import ValidationError

from ..config.operations import OperationsSettings
from ..registry.store.core import ensure_home_directory
from ..utils.exceptions import EnnsError


def load_operations() -> OperationsSettings:
    """Load ``operations.yaml`` from ``ENNS_HOME``, or return the defaults if it does not exist."""
    path = ensure_home_directory() / "operations.yaml"
    try:
        return OperationsSettings.model_validate(yaml.safe_load(path.read_bytes()) or {})
    except FileNotFoundError:
        return OperationsSettings()
    except yaml.MarkedYAMLError as error:
        # The full message quotes the line, which may hold the webhook URL.
        line = f" in line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise EnnsError(f"Cannot read {path}: {error.problem}{line}.") from None
    except (OSError, yaml.YAMLError) as error:
        raise EnnsError(f"Cannot read {path}: {error}") from None
    except ValidationError as error:
        causes = "; ".join(
            _format_validation_error(details["loc"], details["type"], details["msg"])
            for details in error.errors()
        )
        raise EnnsError(f"Invalid setting in {path}: {causes}.") from None


def _format_validation_error(location: tuple[int | str, ...], error_type: str, message: str) -> str:
    cause = "no such setting" if error_type == "extra_forbidden" else message.removeprefix("Value error, ")
    # Without a space after the colon, YAML reads "webhook_url:URL" as one key.
    key = re.sub(r":.*", ":...", ".".join(map(str, location)))
    return f"{key}: {cause}" if key else cause
