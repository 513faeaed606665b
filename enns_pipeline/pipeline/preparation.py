"""The steps between reading a cohort and training on it, shared by ``enns check`` and ``enns run``."""

from typing import NamedTuple

from ..config import Settings
from ..evaluation.feasibility import check_trainable
from ..io.cohort import Cohort
from ..io.findings import Finding
from ..utils.exceptions import EnnsError
from ..utils.formatting import quote_shell_argument
from ..utils.parallel import get_default_thread_count, use_thread_pool
from ..validation.checks import run_cohort_checks
from ..validation.confounders.analysis import ConfounderResult
from ..validation.schema import validate_matrix
from ..validation.study_design import infer_study_design

# On a smaller table, threads save less time than the import that counts the CPUs takes.
MIN_THREADED_VALUE_COUNT = 2_000_000


class PreparedCohort(NamedTuple):
    cohort: Cohort
    """With its inferred study design."""
    findings: list[Finding]
    confounders: list[ConfounderResult]


def prepare_cohort(cohort: Cohort, settings: Settings) -> PreparedCohort:
    """Validate ``cohort``, infer its study design and run the checks. Raise ``EnnsError`` if untrainable."""
    thread_count = get_default_thread_count() if cohort.features.size >= MIN_THREADED_VALUE_COUNT else 1
    with use_thread_pool(thread_count - 1):
        return _run_preparation_steps(cohort, settings)


def _run_preparation_steps(cohort: Cohort, settings: Settings) -> PreparedCohort:
    validate_matrix(cohort, settings)
    check_trainable(cohort, settings)
    cohort, measurements, confounders = infer_study_design(cohort, settings)
    if factors := [factor for factor in cohort.design if factor.role in ("groups", "site")]:
        try:
            check_trainable(cohort, settings)
        except EnnsError as error:
            descriptions = " ".join(factor.description for factor in factors)
            flags = " ".join(f"--no-adjust {quote_shell_argument(factor.name)}" for factor in factors)
            raise EnnsError(f"{error} {descriptions} If that is wrong, pass {flags}.") from None
    return PreparedCohort(cohort, run_cohort_checks(cohort, settings, measurements, confounders), confounders)
