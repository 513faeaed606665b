"""Summaries of a cohort and of its preprocessing."""

from typing import Any

from ..config import PreprocessSettings
from ..io.cohort import Cohort
from ..io.column_roles import ColumnRole
from ..preprocessing.description import describe_missing_values, describe_normalization
from ..preprocessing.training_set import extract_feature_frame, make_preprocessor

_DESIGN_ROLES = {"groups": ColumnRole.GROUP, "site": ColumnRole.SITE, "covariate": ColumnRole.CONFOUNDER}


def summarize_cohort(cohort: Cohort) -> dict[str, Any]:
    """Return the JSON object that ``enns check --json`` prints and ``enns run --json`` extends."""
    n_samples, n_features = cohort.features.shape
    return {
        "task": cohort.task,
        "n_samples": n_samples,
        "n_features": n_features,
        "classes": cohort.classes,
        "digest": cohort.digest,
        "target": cohort.target,
        "positive_class": cohort.positive_class,
        "design": [factor.to_record() for factor in cohort.design],
        **(
            {}
            if cohort.events is None
            else {"event": cohort.events.name, "n_events": int(cohort.events.sum())}
        ),
    }


def list_columns_by_role(cohort: Cohort) -> dict[str, list[str]]:
    """Return the names of the input columns by role, with the roles that the inferred design gives them."""
    design_roles = {
        name: _DESIGN_ROLES[factor.role]
        for factor in cohort.design
        if factor.role in _DESIGN_ROLES
        for name in (factor.name, *(f"{source}:{factor.name}" for source in cohort.sources))
    }
    names_by_role: dict[str, list[str]] = {role.value: [] for role in ColumnRole}
    for name, role in cohort.column_roles.items():
        is_alias = role is ColumnRole.CATEGORICAL and name not in {*cohort.encodings, *cohort.covariates}
        names_by_role[design_roles.get(name, ColumnRole.IDENTIFIER if is_alias else role)].append(name)
    return {role: names for role, names in names_by_role.items() if names}


def preview_preprocessing(cohort: Cohort, settings: PreprocessSettings) -> dict[str, str]:
    """Describe the normalization and imputation fitted on all samples, by section title."""
    preprocessor = make_preprocessor(cohort, settings).fit(
        extract_feature_frame(cohort, None), cohort.outcome
    )
    sections = {
        "Transform": describe_normalization(preprocessor),
        "Preprocessing": describe_missing_values(preprocessor),
    }
    return {title: " ".join(lines) for title, lines in sections.items() if lines}
