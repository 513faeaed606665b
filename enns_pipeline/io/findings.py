"""Data quality findings and the checks that produce them."""

from typing import NamedTuple


class Finding(NamedTuple):
    """A non-fatal warning; ``check`` is a key of ``CHECK_DESCRIPTIONS``."""

    check: str
    message: str

    def to_record(self) -> dict[str, str]:
        """Return the entry of ``warnings`` in JSON output."""
        return {"check": self.check, "message": self.message}


CHECK_DESCRIPTIONS = {
    "no_label_leak": "No feature nearly equals the label.",
    "no_duplicate_samples": "No sample is in several members of a pool.",
    "no_confounding": "No column of the samples, nor their level, depth or ancestry, can explain the result.",
    "enough_samples": "Every class is large enough to resample.",
    "values_ready": "No other transform is needed, no sample is bad, and missingness is unrelated to batch.",
    "names_intact": "No feature name was turned into a date or repeated, and every pattern matched.",
}
