"""Shell-quoted command-line flags that warnings suggest."""

from collections.abc import Sequence

from ..io.cohort import Cohort
from ..io.names import normalize_label
from ..utils.formatting import quote_shell_argument

_MAX_NAMES = 20


def format_drop_samples_flags(cohort: Cohort, ids: Sequence[str]) -> str:
    """Return the ``--drop-samples`` flags for ``ids``, or a generic hint if they cannot be listed."""
    # Pooled ids have a member prefix, so they do not match the ids in the members' files.
    if cohort.pool is not None or len(ids) > _MAX_NAMES:
        return "--drop-samples with their ids"
    column = "id" if "sample" in map(normalize_label, cohort.descriptors) else "sample"
    return " ".join(f"--drop-samples {quote_shell_argument(f'{column}={name}')}" for name in ids)


def format_drop_features_flags(cohort: Cohort, features: Sequence[str]) -> str:
    """Return the ``--drop`` flags for ``features``. An indicator feature maps to its categorical column."""
    columns = {f"{name}={level}": name for name, levels in cohort.encodings.items() for level in levels}
    names = dict.fromkeys(columns.get(feature, feature) for feature in features)
    if len(names) > _MAX_NAMES:
        return "--drop with their names"
    return " ".join(f"--drop {quote_shell_argument(name)}" for name in names)
