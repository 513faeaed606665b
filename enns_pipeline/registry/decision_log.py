"""The append-only log of promotion decisions. Its last entry names the current version."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Literal, Self

from ..utils.typing import Record
from .store import layout
from .store.core import Store
from .store.envelope import CorruptArtifactError

#: "gate" for a run with the cohort's settings, "trial" for one with one-off settings, and "request" for a
#: trial with ``--promote``.
type Submitter = Literal["gate", "trial", "request"]


def get_utc_timestamp() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")


def format_timestamp(timestamp: str) -> str:
    """Shorten a result of ``get_utc_timestamp`` to its date, hour and minute."""
    return timestamp[:16].replace("T", " ")


@dataclass(frozen=True, kw_only=True)
class PromotionDecision:
    version: int
    by: Submitter | Literal["hand"]
    passed: bool
    """Whether the version became or already was current."""
    reason: str
    current: int | None
    """The number of the current version after this decision. None if the cohort has only trials."""
    rule: str | None = None
    """The name of the gate's rule that decided. Entries before format 4 have none."""
    figures: dict[str, float] = field(default_factory=dict)
    time: str = field(default_factory=get_utc_timestamp)

    @property
    def status(self) -> Literal["promoted", "refused", "trial"]:
        if self.passed:
            return "promoted"
        return "trial" if self.by == "trial" else "refused"

    def to_record(self) -> Record:
        """Return the stored JSON record."""
        return {
            "version": self.version,
            "by": self.by,
            "passed": self.passed,
            "reason": self.reason,
            "current": self.current,
            "figures": self.figures,
            "time": self.time,
            **({"rule": self.rule} if self.rule else {}),
        }

    @classmethod
    def from_record(cls, record: Record) -> Self:
        """Invert ``to_record``."""
        return cls(
            version=record["version"],
            by=record["by"],
            passed=record["passed"],
            reason=record["reason"],
            current=record["current"],
            rule=record.get("rule"),
            figures=record["figures"],
            time=record["time"],
        )


class DecisionLog:
    def __init__(self, store: Store, cohort: str) -> None:
        self._store, self._key = store, layout.build_decisions_key(cohort)
        self._recovery_hint = f"Set the current version with `enns models {cohort} --promote N`."

    def get_last_index(self) -> int:
        return max(self._store.list_artifact_numbers(self._key), default=0)

    def read_entry(self, index: int) -> PromotionDecision:
        return PromotionDecision.from_record(
            self._store.read_artifact(f"{self._key}/{index}", self._recovery_hint).metadata
        )

    def iter_newest_first(self) -> Iterator[PromotionDecision]:
        """Yield the entries from newest to oldest, skipping corrupt ones."""
        for index in reversed(self._store.list_artifact_numbers(self._key)):
            with suppress(CorruptArtifactError):
                yield self.read_entry(index)

    def append(self, decision: PromotionDecision, last_index: int) -> bool:
        """Write ``decision`` after entry ``last_index``.

        Return False if another writer appended first, since ``decision`` is then based on a stale state.
        """
        return self._store.write_artifact(f"{self._key}/{last_index + 1}", {}, decision.to_record())
