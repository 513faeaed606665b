"""``enns pool``: combine several cohorts into one study."""

from typing import Any

import click

from ..config import ComputeSettings, Settings
from .options import GroupedCommand, add_settings_options
from .output import json_option
from .run import promote_option, train_and_print


@click.command(cls=GroupedCommand)
@click.argument("name")
@click.argument("cohorts", nargs=-1, metavar="COHORT...")
@promote_option
@json_option
@add_settings_options(Settings)
@add_settings_options(ComputeSettings, parameter_name="compute")
def pool(
    name: str,
    cohorts: tuple[str, ...],
    promote: bool,
    as_json: bool,
    flags: dict[str, Any],
    compute: dict[str, Any],
) -> None:
    """Combine several cohorts into the study NAME, and hold out each cohort in turn.

    Each COHORT is a directory under data/ or the name of an earlier run. It is read and normalized with its
    own settings, then aligned to the others without using its labels. Features are matched by name. Input
    flags apply to every member. 'enns run NAME' runs the pool again.
    """
    from ..pipeline.cohort_registration import register_pool

    train_and_print(
        lambda store: register_pool(store, name, cohorts, flags, promote), compute, promote, as_json
    )
