"""The value type of a matrix, as declared by its file or by ``--values``."""

from dataclasses import dataclass
from typing import Self

from ..config.inputs import ValueKind
from ..utils.typing import Record

#: Raw intensities from any instrument exceed this value, and their logarithms never reach it.
MAX_LOG_VALUE = 40


@dataclass(frozen=True)
class ValueType:
    #: None if undeclared; the kind is then inferred from the training rows of each fit.
    kind: ValueKind | None = None
    #: Evidence for ``kind``, phrased to complete "The values are counts, ...".
    reason: str = ""
    #: Whether an empty cell means a value below the detection limit rather than a failed measurement.
    missing_is_undetected: bool = False
    #: Features that are assumed to be equally abundant in all samples.
    housekeeping: tuple[str, ...] = ()

    def to_record(self) -> Record:
        """Return the stored JSON record."""
        return {
            "kind": self.kind,
            "reason": self.reason,
            "gaps_are_undetected": self.missing_is_undetected,
            "housekeeping": list(self.housekeeping),
        }

    @classmethod
    def from_record(cls, record: Record) -> Self:
        """Invert ``to_record``."""
        return cls(
            kind=record["kind"],
            reason=record["reason"],
            missing_is_undetected=record["gaps_are_undetected"],
            housekeeping=tuple(record["housekeeping"]),
        )
