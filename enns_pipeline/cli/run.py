"""``enns run``: train and evaluate one cohort."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any

import click

from ..config import ComputeSettings, Settings
from .options import GroupedCommand, add_settings_options
from .output import json_option, print_json

if TYPE_CHECKING:
    from ..pipeline.cohort_registration import RegisteredCohort
    from ..registry.store.core import Store

promote_option = click.option(
    "--promote",
    is_flag=True,
    help="Let a run with one-off settings become the current model, if it passes the gate.",
)


@click.command(cls=GroupedCommand)
@click.argument("sources", nargs=-1, required=True, metavar="FILE... | COHORT")
@click.option("--name", metavar="COHORT", help="Name under which to store the results. Default: the file's.")
@promote_option
@json_option
@add_settings_options(Settings)
@add_settings_options(ComputeSettings, parameter_name="compute")
def run(
    sources: tuple[str, ...],
    name: str | None,
    promote: bool,
    as_json: bool,
    flags: dict[str, Any],
    compute: dict[str, Any],
) -> None:
    """Select features, train a model and score it on held-out samples.

    Pass a table (several are joined by sample id), or a COHORT: a directory under data/ with a cohort.yaml,
    or the name of an earlier run. Cached results are reused. Flags that differ from a cohort's stored
    settings make the run a trial, which does not replace the current model.
    """
    from ..pipeline.cohort_registration import register_cohort

    train_and_print(
        lambda store: register_cohort(store, sources, flags, name, promote), compute, promote, as_json
    )


def train_and_print(
    register: Callable[[Store], AbstractContextManager[RegisteredCohort]],
    compute: dict[str, Any],
    promote: bool,
    as_json: bool,
) -> None:
    """Register a cohort with ``register``, run the training job and print its result."""
    from ..pipeline.evaluation import build_run_result
    from ..pipeline.fold_workers import open_fold_workers
    from ..pipeline.operations import load_operations
    from ..registry.store.core import open_store
    from .progress import RunProgress
    from .summary import format_run_summary

    compute = ComputeSettings.from_values(**compute).model_dump(include=set(compute))
    store, operations = open_store(), load_operations()
    with (
        open_fold_workers(operations, compute) as fold_workers,
        RunProgress() as progress,
        register(store) as cohort,
    ):
        if cohort.naming_note:
            progress.print_once(cohort.naming_note)

        # Imported after registration, so that an invalid file is rejected before Dagster loads.
        from ..assets.launch import open_launcher

        with open_launcher(store, operations, fold_workers) as launcher:
            run_spec = launcher.train(
                cohort.name,
                progress,
                settings=cohort.overrides,
                compute=compute,
                promote=promote,
            )
    result = build_run_result(store, run_spec)
    if as_json:
        print_json(result)
    else:
        click.echo(format_run_summary(result))
