"""``enns backfill``: run several cohorts, isolating their failures."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import click

from ..config import ComputeSettings
from ..utils.exceptions import EnnsError
from .options import GroupedCommand, add_settings_options
from .output import json_option, print_json, print_line

if TYPE_CHECKING:
    from ..registry.store.core import Store

REFUSAL_EXIT_STATUS = 3


@click.command(cls=GroupedCommand)
@click.argument("cohorts", nargs=-1, metavar="[COHORT]...")
@json_option
@add_settings_options(ComputeSettings, parameter_name="compute")
def backfill(cohorts: tuple[str, ...], as_json: bool, compute: dict[str, Any]) -> None:
    """Run the named cohorts, or all registered cohorts, in sequence.

    A failed cohort does not stop the others; the exit status is then 1. Otherwise it is 3 if the gate refused
    a model. Cached results are reused.
    """
    from ..registry.store.core import open_store
    from ..utils.formatting import escape_control_characters
    from .summary import format_short_summary

    compute = ComputeSettings.from_values(**compute).model_dump(include=set(compute))
    store = open_store()
    names = _resolve_cohort_names(store, cohorts)
    succeeded, failed = {}, {}
    for name, result in _run_cohorts(store, names, compute):
        if isinstance(result, EnnsError):
            failed[name], line = str(result), f"FAILED: {result}"
        else:
            succeeded[name], line = result, format_short_summary(result)
        print_line(f"{name:<{max(map(len, names))}}  {line}", err=as_json)
    refused = {
        name: result["gate"]["reason"] for name, result in succeeded.items() if not result["gate"]["passed"]
    }
    for name, reason in refused.items():
        print_line(f"{name}: {reason}", err=True)
    if as_json:
        print_json({"succeeded": succeeded, "refused": refused, "failed": failed})
    if failed:
        raise EnnsError(
            f"{len(failed)} of {len(names)} cohorts failed: {escape_control_characters(', '.join(failed))}."
        )
    if refused:
        raise click.exceptions.Exit(REFUSAL_EXIT_STATUS)


def _resolve_cohort_names(store: Store, cohorts: Sequence[str]) -> list[str]:
    from ..io.spec import SPEC_FILE, get_data_directory
    from ..pipeline import catalog

    for name in cohorts:
        catalog.require_entry(store, name)
    names = list(dict.fromkeys(cohorts)) or catalog.list_present_cohorts(store)
    if not names:
        raise EnnsError(
            f"There is no cohort yet. Put directories that contain a {SPEC_FILE} into {get_data_directory()}."
        )
    return names


def _run_cohorts(
    store: Store, names: list[str], compute: dict[str, Any]
) -> Iterator[tuple[str, dict[str, Any] | EnnsError]]:
    """Train each cohort in ``names``, and yield its name with its result or error."""
    from ..assets.launch import open_launcher
    from ..pipeline import catalog
    from ..pipeline.evaluation import build_run_result
    from ..pipeline.notifications import notify_on_failure
    from ..pipeline.operations import load_operations
    from ..pipeline.pool_members import write_entry_with_members
    from .progress import RunProgress

    with open_launcher(store, load_operations()) as launcher:
        for cohort_number, name in enumerate(names, 1):
            result: dict[str, Any] | EnnsError
            try:
                with (
                    notify_on_failure(name),
                    RunProgress(f"{name} ({cohort_number}/{len(names)}): ") as progress,
                ):
                    write_entry_with_members(store, name, catalog.require_entry(store, name))
                    result = build_run_result(
                        store, launcher.train(name, progress, settings={}, compute=compute)
                    )
            except EnnsError as error:
                result = error
            yield name, result
