"""Debouncing of file changes, so that files are not read while they are being copied."""

from typing import Any

from .sources import FileSnapshot


class FileDebouncer:
    """One poll of the cohorts' files. Pass its ``state`` to the next poll as ``previous_state``."""

    def __init__(self, previous_state: dict[str, Any], settle_seconds: float, now: float) -> None:
        self._previous_state, self._settle_seconds, self._now = previous_state, settle_seconds, now
        self.state: dict[str, Any] = {}
        self.pending_names: list[str] = []

    def detect_settled_change(self, name: str, snapshot: FileSnapshot) -> bool:
        """Return True once per signature, after two polls agree and ``settle_seconds`` pass unchanged."""
        previous = self._previous_state.get(name)
        if previous is None or previous["signature"] != snapshot.signature:
            self.state[name] = {"signature": snapshot.signature, "since": self._now, "settled": False}
            self.pending_names.append(name)
            return False
        self.state[name] = previous
        if previous["settled"]:
            return False
        # The time of the first poll bounds the wait if a modification time is in the future.
        if self._now - min(previous["since"], snapshot.last_modified) < self._settle_seconds:
            self.pending_names.append(name)
            return False
        self.state[name] = {**previous, "settled": True}
        return True
