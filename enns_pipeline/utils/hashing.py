"""Stable short hashes for keys and data versions."""

import hashlib
import json
from typing import Any


def compute_digest(*parts: Any) -> str:
    """Hash JSON-serializable values, ignoring the order of mapping keys."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:20]
