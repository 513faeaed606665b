"""Human-readable summary of a run's result."""

import shlex
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ..metrics import METRICS, SCORERS
from ..utils.formatting import (
    escape_control_characters,
    format_count,
    format_direction,
    format_interval,
    format_number,
    format_q_value,
    infer_format_spec,
    truncate_middle,
)
from .output import align_columns

LINE_WIDTH = 100
MAX_PANEL_ROWS = 10
MAX_NAME_LENGTH = 44


def format_run_summary(result: Mapping[str, Any]) -> str:
    """Format the output of ``build_run_result`` for the terminal."""
    section_formatters = (
        _format_cohort,
        _format_conclusion,
        _format_design,
        _format_panel,
        _format_scores,
        _format_matrices,
        _format_subgroups,
        _format_warnings,
        _format_model,
    )
    blocks = (
        "\n".join(map(escape_control_characters, format_section(result)))
        for format_section in section_formatters
    )
    return "\n\n".join(block for block in blocks if block)


def format_short_summary(result: Mapping[str, Any]) -> str:
    """Format the output of ``build_run_result`` as one line."""
    metric = SCORERS[result["task"]].select_headline_metrics(result["metrics"])[0]
    gate_note = "" if result["gate"]["passed"] else " (refused by the gate)"
    return (
        f"version {result['version']}{gate_note}: {result['n_associated'] or 0:,} associated, "
        f"{format_count(len(result['signals']), 'signal')}, a panel of {result['panel_size']:,}, "
        f"held-out {METRICS[metric].label} {format_number(result['metrics'][metric], metric)}"
    )


def _format_cohort(result: Mapping[str, Any]) -> Iterator[str]:
    yield (
        f"Cohort {result['cohort']}: {result['n_samples']:,} samples, {result['n_features']:,} features, "
        f"{result['task']}"
    )
    if result["classes"]:
        classes = ", ".join(f"{label} ({count})" for label, count in result["classes"].items())
        positive = result.get("positive_class")
        yield f"Classes: {classes}" + (f"; the positive class is {positive}" if positive else "")


def _format_conclusion(result: Mapping[str, Any]) -> Iterator[str]:
    headline, *statements = result["verdict"].splitlines()
    yield from _wrap_text(headline)
    for index, statement in enumerate(statements):
        title = ("Associations", "Signals", "Panel")[index] if index < 3 else ""
        yield from _wrap_text(statement, f"  {title:<14}", " " * 16)


def _format_design(result: Mapping[str, Any]) -> Iterator[str]:
    if result["design"]:
        yield "Inferred study design"
    for factor in result["design"]:
        yield from _wrap_text(factor["description"], "  - ", " " * 4)


def _format_panel(result: Mapping[str, Any]) -> Iterator[str]:
    rows = [
        [
            truncate_middle(row["feature"], MAX_NAME_LENGTH),
            format_direction(row),
            format_number(row["weight"], "weight", signed=True),
            format_q_value(row["q_value"]),
            str(row["signal"] or ""),
        ]
        for row in result["panel"][:MAX_PANEL_ROWS]
    ]
    if rows:
        yield from _format_table([["Panel", "Prediction", "Weight", "q alone", "Signal"], *rows])
    if omitted_count := len(result["selected"]) - len(rows):
        yield f"  and {omitted_count:,} more"


def _format_scores(result: Mapping[str, Any]) -> Iterator[str]:
    rows = [["Held-out scores", "", "95% interval"]]
    for name, value in result["metrics"].items():
        low, high = result["intervals"][name]
        if value is not None:
            interval = "" if low is None else f"{format_number(low, name)} to {format_number(high, name)}"
            rows.append([METRICS[name].label, format_number(value, name), interval])
    if rows[1:]:
        yield from _format_table(rows)


def _format_matrices(result: Mapping[str, Any]) -> Iterator[str]:
    if matrices := result["matrices"]:
        metric = matrices[0]["metric"]
        rows = [
            [
                truncate_middle(row["matrix"], MAX_NAME_LENGTH),
                *(format_interval(row[key], metric) for key in ("alone", "loss")),
            ]
            for row in matrices
        ]
        yield from _format_table([["Matrix", f"{METRICS[metric].label} alone", "Loss without it"], *rows])


def _format_subgroups(result: Mapping[str, Any]) -> list[str]:
    return format_subgroup_tables(result["use"])[1:]


def format_subgroup_tables(decision_analysis: Mapping[str, Any] | None) -> list[str]:
    """Return the lines of one table per subgroup column, each preceded by an empty line."""
    lines = []
    for column in decision_analysis["subgroups"] if decision_analysis else ():
        metric = column["metric"]
        rows = [
            [
                truncate_middle(column["column"], MAX_NAME_LENGTH),
                "Samples",
                METRICS[metric].label,
                "Calibration slope",
            ]
        ]
        for group in column["groups"]:
            score_cells = [
                format_interval(group["score"], metric),
                format_interval(group["slope"], infer_format_spec(group["slope"])),
            ]
            sample_count = f"{group['n']:,}"
            rows.append(
                [
                    truncate_middle(group["level"], MAX_NAME_LENGTH),
                    sample_count,
                    *(["too small", ""] if group["too_small"] else score_cells),
                ]
            )
        lines += ["", *_format_table(rows)]
    return lines


def _format_warnings(result: Mapping[str, Any]) -> Iterator[str]:
    for warning in result["warnings"]:
        yield from _wrap_text(f"Warning: {warning}")


def _format_model(result: Mapping[str, Any]) -> Iterator[str]:
    yield from _wrap_text(result["gate"]["reason"])
    yield f"Model:  {result['model']}"
    yield f"Report: {result['report']}"
    version = "" if result["version"] == result["current_version"] else f" --version {result['version']}"
    yield f"Open it with: enns report {shlex.quote(result['cohort'])}{version}"


def _format_table(rows: Sequence[Sequence[str]]) -> list[str]:
    """Align ``rows`` in columns, indenting all but the header row."""
    header, *body = rows
    return align_columns([header, *([f"  {row[0]}", *row[1:]] for row in body)])


def _wrap_text(text: str, initial_indent: str = "", subsequent_indent: str = "  ") -> list[str]:
    return textwrap.wrap(
        text,
        LINE_WIDTH,
        initial_indent=initial_indent,
        subsequent_indent=subsequent_indent,
        break_long_words=False,
        break_on_hyphens=False,
    )
