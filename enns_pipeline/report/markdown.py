"""Markdown summaries of the report, for the Dagster UI's asset metadata."""

from ..metrics import METRICS
from ..utils.escaping import escape_markdown, format_markdown_table
from ..utils.formatting import (
    format_direction,
    format_interval,
    format_number,
    format_probability,
    format_q_value,
    truncate_middle,
)
from ..utils.typing import Record
from .labels import get_model_labels
from .views import OutcomeView

MAX_TABLE_ROWS = 15
MAX_NAME_LENGTH = 80


def build_markdown_sections(contents: Record, view: OutcomeView) -> dict[str, str]:
    """Return the Markdown sections by metadata key."""
    sections = {
        "verdict": _format_conclusion(contents["verdict"]),
        "associations": _format_associations(contents),
    }
    if contents["explanations"]:
        sections["other explanations"] = _format_explanations(contents["explanations"])
    if not contents["evaluation"]["judged"]:
        return sections
    return sections | {
        "signals": _format_signals(contents["signals"]),
        "features": _format_panel(contents["panel"], view),
        "scores": _format_scores(contents["evaluation"], view),
        **({"cohorts": _format_pool_members(contents["pool"])} if contents["pool"] else {}),
    }


def _format_conclusion(conclusion: Record) -> str:
    blocks = [
        f"**{escape_markdown(conclusion['headline'])}**",
        *map(escape_markdown, conclusion["statements"]),
    ]
    if conclusion["warnings"]:
        blocks += ["**Caveats**", "\n".join(f"- {escape_markdown(text)}" for text in conclusion["warnings"])]
    return "\n\n".join(blocks)


def _format_associations(contents: Record) -> str:
    if not contents["n_associated"]:
        return "No feature is associated."
    rows = [
        [
            truncate_middle(row["feature"], MAX_NAME_LENGTH),
            row["direction"],
            format_interval({"value": row["effect"], **row}),
            format_q_value(row["q_value"]),
        ]
        for row in contents["associations"]["leading"][: min(MAX_TABLE_ROWS, contents["n_associated"])]
    ]
    return format_markdown_table(["Feature", "Direction", "Effect", "q-value"], rows)


def _format_pool_members(pool: Record) -> str:
    metrics = pool["metrics"]
    rows = [
        [
            member["name"],
            f"{member['n_samples']:,}",
            *(format_interval(member["scores"][name], name) for name in metrics),
        ]
        for member in pool["members"]
    ]
    return format_markdown_table(["Held out", "Samples", *(METRICS[name].label for name in metrics)], rows)


def _format_explanations(explanations: list[Record]) -> str:
    rows = [
        [
            truncate_middle(row["candidate"], MAX_NAME_LENGTH),
            f"{row['share_of_label']:.0%}",
            f"{row['share_of_table']:.1%}",
            f"{row['associations_surviving']:,} of {row['n_associations']:,}"
            if row["n_associations"]
            else "",
            row["flags"] if row["can_explain"] else "",
        ]
        for row in explanations[:MAX_TABLE_ROWS]
    ]
    header = [
        "Candidate",
        "Label variance explained",
        "Feature variance explained",
        "Associations that survive",
        "Run with",
    ]
    return format_markdown_table(header, rows)


def _format_signals(signals: list[Record]) -> str:
    rows = [
        [
            str(number),
            format_probability(signal["probability"]),
            ", ".join(truncate_middle(name, MAX_NAME_LENGTH) for name in signal["features"]),
        ]
        for number, signal in enumerate(signals, 1)
    ]
    return (
        format_markdown_table(["Signal", "Probability", "Most probable first"], rows)
        if rows
        else "No signal was found."
    )


def _format_panel(panel: list[Record], view: OutcomeView) -> str:
    rows = [
        [
            truncate_middle(row["feature"], MAX_NAME_LENGTH),
            format_direction(row),
            format_number(row["weight"], "weight", signed=True),
            str(row["signal"] or ""),
            format_q_value(row["q_value"]),
        ]
        for row in panel
    ]
    header = ["Feature", f"Effect on the {view.prediction_label}", "Weight", "Signal", "Univariate q-value"]
    return format_markdown_table(header, rows) if rows else "The panel is empty."


def _format_scores(evaluation: Record, view: OutcomeView) -> str:
    primary = evaluation["primary"]
    metrics = list(dict.fromkeys((primary, *view.scorer.headline_metrics)))
    rows = [
        [
            name,
            *(format_interval(evaluation["scores"][key][metric], metric) for metric in metrics),
            "" if key == "enns" else format_interval(evaluation["gains"][key][primary], primary, signed=True),
        ]
        for key, name in get_model_labels(evaluation, view).items()
    ]
    labels = [METRICS[metric].label for metric in metrics]
    return format_markdown_table(["Model", *labels, f"ENNS's gain in {METRICS[primary].label}"], rows)
