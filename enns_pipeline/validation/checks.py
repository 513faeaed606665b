"""The checks that warn of problems in a cohort that was parsed successfully."""

from ..config import PreprocessSettings
from ..io.cohort import Cohort
from ..io.findings import CHECK_DESCRIPTIONS, Finding
from ..preprocessing.measurements import Measurements
from .confounders.analysis import ConfounderResult, analyze_confounders
from .confounders.messages import iter_confounder_warnings
from .leakage import check_label_leaks
from .sample_qc import check_bad_samples, check_missing_blocks
from .study_design import DESIGN_FDR
from .value_checks import (
    check_date_like_names,
    check_forced_features,
    check_label_outliers,
    check_sample_counts,
    check_value_scales,
)


def collect_findings(cohort: Cohort, settings: PreprocessSettings | None = None) -> list[Finding]:
    """Return the findings of ``run_cohort_checks`` under the study design that ``cohort`` already has."""
    settings = settings or PreprocessSettings()
    measurements = Measurements.from_cohort(cohort, settings)
    confounders = analyze_confounders(cohort, measurements, DESIGN_FDR)
    return run_cohort_checks(cohort, settings, measurements, confounders)


def run_cohort_checks(
    cohort: Cohort,
    settings: PreprocessSettings,
    measurements: Measurements,
    confounders: list[ConfounderResult],
) -> list[Finding]:
    """Return all findings, ordered as ``CHECK_DESCRIPTIONS``."""
    messages = {
        "no_label_leak": check_label_leaks(cohort),
        "no_confounding": iter_confounder_warnings(confounders),
        "enough_samples": check_sample_counts(cohort),
        "values_ready": (
            *check_value_scales(measurements, settings),
            *check_bad_samples(cohort, measurements),
            *check_missing_blocks(measurements),
            *check_forced_features(cohort),
            *check_label_outliers(cohort),
        ),
        "names_intact": check_date_like_names(cohort),
    }
    findings = [
        Finding(check, message) for check in CHECK_DESCRIPTIONS for message in messages.get(check, ())
    ]
    findings += cohort.warnings
    return sorted(findings, key=lambda finding: list(CHECK_DESCRIPTIONS).index(finding.check))
