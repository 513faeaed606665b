"""``enns check``: read and validate a cohort without training."""

import json
import shutil
import sys
import textwrap
from typing import TYPE_CHECKING, Any

import click

from ..config import Settings
from ..io.findings import Finding
from ..io.spec import resolve_cohort
from ..utils.formatting import escape_control_characters, format_count, format_list, quote_name
from .options import GroupedCommand, add_settings_options

if TYPE_CHECKING:
    from ..io.cohort import Cohort

MAX_EXPLANATIONS = 12
MAX_LISTED_COLUMNS = 8


@click.command(cls=GroupedCommand)
@click.argument("sources", metavar="FILE...|COHORT", nargs=-1, required=True)
@click.option("--name", metavar="COHORT", help="The cohort name, as in 'enns run'.")
@click.option(
    "--json", "as_json", is_flag=True, help="Print one JSON object; other output goes to standard error."
)
@add_settings_options(Settings)
def check(sources: tuple[str, ...], name: str | None, as_json: bool, flags: dict[str, Any]) -> None:
    """Show how a cohort is read and warn of problems in the study, without training.

    Takes the options of 'enns run' and rejects the same inputs. Several FILEs are joined by sample id.
    """
    cohort_spec = resolve_cohort(sources, flags, name)

    from ..io.reader import read_cohort
    from ..pipeline.preparation import prepare_cohort
    from ..validation.confounders.messages import format_confounder_summary
    from ..validation.summary import list_columns_by_role, summarize_cohort

    if cohort_spec.settings.pool:
        from ..pipeline.ingestion import read_pool
        from ..registry.store.core import open_store

        cohort = read_pool(open_store(), cohort_spec.settings)
    else:
        cohort = read_cohort(cohort_spec.settings, cohort_spec.base_directory)
    cohort, findings, explanations = prepare_cohort(cohort, cohort_spec.settings)
    roles = list_columns_by_role(cohort)
    sections = {
        "Column roles": tuple(
            f"{role}: {format_list(names, MAX_LISTED_COLUMNS)}" for role, names in roles.items()
        ),
        "How it was read": cohort.notes,
        "Inferred study design": tuple(factor.description for factor in cohort.design),
        "Other explanations": tuple(map(format_confounder_summary, explanations[:MAX_EXPLANATIONS])),
    }
    _print_check_result(_build_overview(cohort, cohort_spec.settings), sections, findings, to_stderr=as_json)
    if as_json:
        warnings = [finding.to_record() for finding in findings]
        click.echo(json.dumps({**summarize_cohort(cohort), "roles": roles, "warnings": warnings}))


def _build_overview(cohort: Cohort, settings: Settings) -> dict[str, str]:
    from ..validation.summary import preview_preprocessing

    n_samples, n_features = cohort.features.shape
    overview = {
        "Samples": f"{n_samples:,}",
        "Features": f"{n_features:,}: {format_list(cohort.features.columns, 3)}",
        "Target": f"{quote_name(cohort.target)} ({cohort.task})",
    }
    if cohort.classes:
        overview["Classes"] = ", ".join(
            f"{quote_name(label)} {count:,}" for label, count in cohort.classes.items()
        )
        overview["Positive class"] = (
            quote_name(cohort.positive_class) if cohort.positive_class else "none (multiclass)"
        )
    elif cohort.labels is not None:
        overview["Range"] = f"{cohort.labels.min():.4g} to {cohort.labels.max():.4g}"
    if cohort.events is not None:
        n_events = int(cohort.events.sum())
        n_competing = 0 if cohort.competing is None else int(cohort.competing.sum())
        competing = f"{n_competing:,} competing, " if n_competing else ""
        overview["Events"] = (
            f"{n_events:,} ({format_list(cohort.event_values)} in {quote_name(cohort.events.name)}), "
            f"{competing}{n_samples - n_events - n_competing:,} censored"
        )
    for title, column in (("Groups", cohort.groups), ("Sites", cohort.sites)):
        if column is not None:
            overview[title] = f"{format_count(column.nunique(), 'value')} of {quote_name(column.name)}"
    if cohort.forced:
        overview["Forced"] = format_list(cohort.forced, 10)
    return {**overview, **preview_preprocessing(cohort, settings), "Digest": cohort.digest}


def _print_check_result(
    overview: dict[str, str], sections: dict[str, tuple[str, ...]], findings: list[Finding], to_stderr: bool
) -> None:
    stream = sys.stderr if to_stderr else sys.stdout
    width = min(shutil.get_terminal_size().columns, 120) if stream.isatty() else sys.maxsize

    def print_wrapped(text: str, prefix: str, **style: Any) -> None:
        text = textwrap.fill(
            escape_control_characters(text), width, initial_indent=prefix, subsequent_indent=" " * len(prefix)
        )
        click.secho(text, err=to_stderr, **style)

    for title, text in overview.items():
        print_wrapped(text, f"{title:<16}")
    for title, notes in sections.items():
        if notes:
            click.secho(f"\n{title}", bold=True, err=to_stderr)
        for note in notes:
            print_wrapped(note, "  - ")
    click.secho("\nWarnings" if findings else "\nNo warnings.", bold=True, err=to_stderr)
    for finding in findings:
        print_wrapped(finding.message, "  ! ", fg="yellow")
