"""JSON envelopes that carry a format version and a checksum."""

import hashlib
import json
from typing import Any

from ...utils.exceptions import EnnsError

STORE_FORMAT_VERSION = 4
RERUN_HINT = "Run the cohort again to recompute it."


class CorruptArtifactError(EnnsError):
    """A stored file is missing or differs from what was written."""

    def __init__(self, path: str, cause: str, recovery_hint: str = RERUN_HINT) -> None:
        super().__init__(path, cause, recovery_hint)
        self.path, self.cause, self.recovery_hint = path, cause, recovery_hint

    def __str__(self) -> str:
        return f"{self.path} is damaged: {self.cause}. {self.recovery_hint}"


def compute_checksum(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def verify_checksum(data: bytes, expected: str, path: str, recovery_hint: str) -> None:
    if compute_checksum(data) != expected:
        raise CorruptArtifactError(path, "its checksum does not match", recovery_hint)


def encode_envelope(content: Any) -> bytes:
    sha256 = compute_checksum(json.dumps(content).encode())
    return json.dumps({"format": STORE_FORMAT_VERSION, "sha256": sha256, "content": content}).encode()


def decode_envelope(data: bytes, path: str, recovery_hint: str = RERUN_HINT) -> Any:
    envelope = parse_versioned_json(data, path, recovery_hint)
    content = envelope.get("content")
    verify_checksum(json.dumps(content).encode(), envelope.get("sha256", ""), path, recovery_hint)
    return content


def parse_versioned_json(data: bytes, path: str, recovery_hint: str) -> dict[str, Any]:
    """Parse a JSON object, and raise ``EnnsError`` if its format is newer than this release supports."""
    try:
        parsed = json.loads(data)
    except ValueError:
        raise CorruptArtifactError(
            path, "it is not valid JSON, so its checksum cannot match", recovery_hint
        ) from None
    if not isinstance(parsed, dict) or not isinstance(parsed.get("format"), int):
        raise CorruptArtifactError(path, "it states no format version", recovery_hint)
    if parsed["format"] > STORE_FORMAT_VERSION:
        raise EnnsError(
            f"{path} was written by a newer enns-pipeline, in store format {parsed['format']}; this release "
            f"reads formats up to {STORE_FORMAT_VERSION}. Upgrade enns-pipeline, or use another ENNS_HOME or "
            "ENNS_STORE."
        )
    return parsed
