"""Warnings and summary text for the confounder analysis."""

from collections.abc import Iterator, Sequence
from itertools import filterfalse

from ...io.names import find_glob_matches
from ...utils.formatting import (
    format_count,
    format_list,
    format_p_value,
    quote_in_prose,
    quote_name,
    quote_shell_argument,
)
from .analysis import ConfounderResult

MAX_WARNINGS = 3
#: A dropped or annotation column that explains this fraction of the label is taken to define it.
MIN_DEFINING_FRACTION = 0.4
CAUSALITY_CAVEAT = (
    "It was not adjusted for, because it may be a consequence of the outcome, such as a stage or a "
    "treatment, and adjusting for a consequence removes true findings."
)


def format_confounder_name(confounder: ConfounderResult) -> str:
    candidate = confounder.candidate
    if candidate.kind in ("column", "site"):
        return quote_name(candidate.name)
    return f"the samples' {candidate.name}"


def format_adjustment_flags(confounder: ConfounderResult, drop_patterns: Sequence[str]) -> str:
    """Return the flags that adjust for a biological column.

    Empty for a column that matches ``drop_patterns`` or may define the label, which must not enter a model.
    """
    candidate = confounder.candidate
    if candidate.is_technical or confounder.is_inseparable or _is_excluded(candidate.name, drop_patterns):
        return ""
    column = quote_shell_argument(candidate.name)
    return f"--forced {column}" + f" --categorical {column}" * candidate.is_numeric_code


def format_confounder_clause(confounders: Sequence[ConfounderResult], drop_patterns: Sequence[str]) -> str:
    """Return a clause on the first explanatory confounder that does not define the label, or ""."""

    def defines_label(confounder: ConfounderResult) -> bool:
        return (
            not confounder.candidate.is_technical
            and _is_excluded(confounder.candidate.name, drop_patterns)
            and confounder.label_association.variance_fraction >= MIN_DEFINING_FRACTION
        )

    explanatory = (confounder for confounder in confounders if confounder.is_explanatory)
    confounder = next(filterfalse(defines_label, explanatory), None)
    if confounder is None:
        return ""
    candidate, adjusted = confounder.candidate, confounder.adjusted_associations
    subject = (
        quote_in_prose(candidate.name) if candidate.kind == "column" else format_confounder_name(confounder)
    )
    caveat = "" if candidate.is_technical else ", which may be a cause or a consequence"
    if adjusted and adjusted.surviving_count < adjusted.total_count:
        verb = "remains" if adjusted.surviving_count == 1 else "remain"
        return (
            f"{adjusted.surviving_count:,} of the {format_count(adjusted.total_count, 'association')} {verb} "
            f"after adjusting for {subject}{caveat}"
        )
    return f"part of this can be explained by {subject}{caveat}"


def iter_confounder_warnings(confounders: Sequence[ConfounderResult]) -> Iterator[str]:
    """Yield warnings for explanatory confounders that are not adjusted for, and for unbalanced sites."""
    explanatory = [confounder for confounder in confounders if confounder.is_explanatory]
    for confounder in explanatory[:MAX_WARNINGS]:
        name = format_confounder_name(confounder)
        warning = f"The label is confounded with {name}: {format_evidence(confounder)}."
        is_first_biological = confounder is explanatory[0] and not confounder.candidate.is_technical
        yield f"{warning} {CAUSALITY_CAVEAT}" if is_first_biological else warning
    if remaining := explanatory[MAX_WARNINGS:]:
        names = format_list(confounder.candidate.name for confounder in remaining)
        yield f"The label is also confounded with {names}."
    for confounder in confounders:
        name = format_confounder_name(confounder)
        if confounder.candidate.kind == "site" and confounder.is_inseparable:
            yield (
                f"The label is confounded with {name}, which accounts for "
                f"{confounder.label_association.variance_fraction:.0%} of it. Only differences within a site "
                "count as evidence, and few are left."
            )
        if levels := confounder.single_class_levels:
            consequence = (
                "Those samples provide no evidence on the label."
                if confounder.candidate.is_adjusted
                else "It was not adjusted for."
            )
            yield f"In {name}, the samples of {format_list(levels)} have one class only. {consequence}"


def format_confounder_summary(confounder: ConfounderResult) -> str:
    """Return the confounder's line in the output of ``enns check``."""
    label = confounder.label_association
    features = confounder.feature_association
    adjusted = confounder.adjusted_associations
    line = (
        f"{format_confounder_name(confounder)}: {label.variance_fraction:.0%} of the label "
        f"(p = {format_p_value(label.p_value)}), {features.variance_fraction:.0%} of the table, "
        f"{format_count(features.associated_feature_count, 'feature')} associated with it"
    )
    if adjusted:
        line += f"; {adjusted.surviving_count:,} of {adjusted.total_count:,} associations survive adjustment"
    return line


def format_evidence(confounder: ConfounderResult) -> str:
    """Return clauses on the confounder's association with the label and the features."""
    label = confounder.label_association
    features = confounder.feature_association
    adjusted = confounder.adjusted_associations
    clauses = [
        f"it accounts for {label.variance_fraction:.0%} of the label (p = {format_p_value(label.p_value)})"
    ]
    if confounder.is_feature_associated:
        clauses.append(
            "among samples of the same label it is associated with "
            f"{format_count(features.associated_feature_count, 'feature')}"
        )
    elif confounder.is_inseparable and confounder.candidate.kind == "column":
        clauses.append("it is too close to the label for their effects to be separated")
    if adjusted and adjusted.total_count:
        clauses.append(
            f"adjusting for it leaves {adjusted.surviving_count:,} of "
            f"{format_count(adjusted.total_count, 'association')}"
        )
    return "; ".join(clauses)


def _is_excluded(column: str, drop_patterns: Sequence[str]) -> bool:
    """Return whether ``column`` is marked as an annotation, or matches ``--drop``."""
    return column.startswith("_") or any(find_glob_matches(pattern, [column]) for pattern in drop_patterns)
