"""``enns prune``: remove cached intermediate records."""

import click

from ..utils.formatting import format_count
from .output import print_line


@click.command()
@click.argument("cohort", required=False)
@click.option(
    "--older-than",
    type=click.FloatRange(min=0),
    default=0,
    metavar="DAYS",
    help="Keep records modified within this many days.",
)
@click.option(
    "--all", "include_current", is_flag=True, help="Also remove the bootstraps and folds of the current data."
)
@click.option("--dry-run", is_flag=True, help="List what would be removed, and remove nothing.")
def prune(cohort: str | None, older_than: float, include_current: bool, dry_run: bool) -> None:
    """Remove old intermediate records.

    It removes the bootstraps, folds and matrices of data that a later model has superseded, for COHORT or
    for all cohorts. Models, their reports and their scores are never removed.
    """
    from ..registry.model_registry import ModelRegistry
    from ..registry.pruning import find_prunable_entries
    from ..registry.store import layout
    from ..registry.store.core import open_store

    store = open_store()
    if cohort is not None and cohort not in store.list_names(layout.INTERMEDIATE_PREFIX):
        ModelRegistry(store, cohort).require_version_numbers()
    entries = find_prunable_entries(store, cohort, older_than, include_current)
    for entry in entries:
        if dry_run:
            print_line(store.get_path(entry.key))
        else:
            store.remove(entry.key)
    if not entries:
        print_line(
            "Nothing to prune."
            + ("" if include_current else " --all also removes the records of the current data.")
        )
        return
    file_count = sum(entry.n_files for entry in entries)
    megabytes = sum(entry.n_bytes for entry in entries) / 1e6
    verb = "Would remove" if dry_run else "Removed"
    print_line(f"{verb} {format_count(file_count, 'file')} ({megabytes:,.1f} MB). All models are kept.")
