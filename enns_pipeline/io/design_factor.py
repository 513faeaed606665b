"""The record of one inferred part of a cohort's study design."""

from typing import Literal, NamedTuple, Self

from ..utils.typing import Record

type DesignRole = Literal["groups", "site", "covariate", "level", "thinning", "depth", "missing", "ancestry"]
#: These may be biological. They are reported as findings, and only the tests are adjusted for them.
FINDING_ROLES = ("level", "ancestry")


class DesignFactor(NamedTuple):
    role: DesignRole
    name: str
    """The value of ``--no-adjust`` that disables it: a column, "replicates", "level" or a property."""
    description: str
    """Sentences that state what was done, and the evidence."""
    source: str = ""
    """The matrix that a level or sample property belongs to. A single matrix has the empty name."""

    def to_record(self) -> Record:
        """Return the entry of ``design`` in JSON output and in the stored cohort."""
        return {"role": self.role, "name": self.name, "description": self.description, "matrix": self.source}

    @classmethod
    def from_record(cls, record: Record) -> Self:
        """Invert ``to_record``."""
        return cls(record["role"], record["name"], record["description"], record["matrix"])
