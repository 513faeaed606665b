"""``enns validate``: score a stored model on external samples."""

from typing import TYPE_CHECKING, Any

import click

from ..config import InputSettings
from ..utils.exceptions import EnnsError
from .options import NEW_SAMPLE_FIELDS, GroupedCommand, add_alignment_options, add_settings_options
from .output import (
    impute_option,
    json_option,
    print_json,
    print_line,
    print_table,
    print_warnings,
    version_option,
)

if TYPE_CHECKING:
    from ..registry.alignment import AlignmentSpec
    from ..registry.external_validation import ValidationResult


@click.command(cls=GroupedCommand)
@click.argument("cohort")
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@click.option(
    "--prevalence",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    metavar="FRACTION",
    help="With two classes: the prevalence at which to compute the predictive values. Default: the run's.",
)
@version_option
@impute_option
@add_alignment_options
@json_option
@add_settings_options(InputSettings, include=NEW_SAMPLE_FIELDS)
def validate(
    cohort: str,
    files: tuple[str, ...],
    prevalence: float | None,
    version_number: int | None,
    impute_missing: bool,
    alignment: AlignmentSpec | None,
    as_json: bool,
    flags: dict[str, Any],
) -> None:
    """Score a cohort's model on other labelled samples.

    COHORT is a name that `enns models` lists, or a model's path. The target defaults to the model's. It warns
    of a different scale or distribution and of overlap with the training samples, and writes an HTML report.
    """
    from ..registry.model_registry import resolve_version

    version = resolve_version(cohort, version_number)

    from ..registry.external_validation import validate_file
    from ..report.validation import build_validation_statements
    from .summary import format_subgroup_tables

    validation = validate_file(version, files, flags, impute_missing, prevalence, alignment)
    for note in validation.cohort.notes:
        print_line(note, err=True)
    page_path = _save_validation_page(validation)
    if as_json:
        print_json({**validation.to_json(), "report": page_path})
    else:
        print_line(validation.format_headline())
        click.echo()
        print_table(*validation.build_score_table())
        record = validation.to_json()
        for line in format_subgroup_tables(record["use"]):
            print_line(line)
        statements = "\n".join(build_validation_statements(record))
        for text in filter(None, (statements, validation.format_replication(), validation.interval_method)):
            click.echo()
            for line in text.splitlines():
                print_line(line)
        if page_path:
            click.echo()
            print_line(f"Report: {page_path}")
    print_warnings(validation.warnings)


def _save_validation_page(validation: ValidationResult) -> str | None:
    """Store the validation and return its page's path, or warn and return None if the store is read-only."""
    from ..pipeline.cohort_comparison import VALIDATION_PAGE_FILE, save_validation
    from ..registry.store.core import open_store

    try:
        return save_validation(open_store(), validation).get_path(VALIDATION_PAGE_FILE)
    except EnnsError as error:
        print_line(f"Warning: no page was written. {error}", err=True)
        return None
