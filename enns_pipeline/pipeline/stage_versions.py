"""Declared versions of the pipeline's stages, which are part of the key of every cached result."""

from typing import Literal

type StageName = Literal["reading", "selection", "training", "evaluation", "report", "comparison"]

# In pipeline order. Increment a stage's version when its results or the schema of its cached records change:
# that stage and all later ones are then recomputed for every cohort. "reading" includes validation and
# preprocessing. tests/pipeline/test_stage_versions.py compares each stage with its recorded results.
STAGE_VERSIONS: dict[StageName, int] = {
    "reading": 4,
    "selection": 4,
    "training": 4,
    "evaluation": 3,
    "report": 2,
    "comparison": 2,
}


def get_stage_version(stage: StageName = "report") -> str:
    """Return the declared versions of all stages up to and including ``stage``, joined by dots."""
    stage_count = list(STAGE_VERSIONS).index(stage) + 1
    return ".".join(map(str, list(STAGE_VERSIONS.values())[:stage_count]))
