"""``enns predict``: apply a stored model to new samples."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..config import InputSettings
from ..utils.exceptions import EnnsError
from ..utils.formatting import format_count, quote_name
from .options import NEW_SAMPLE_FIELDS, GroupedCommand, add_alignment_options, add_settings_options
from .output import impute_option, print_line, print_warnings, version_option
from .output_files import validate_output_path, write_atomically

if TYPE_CHECKING:
    from ..registry.alignment import AlignmentSpec

PREDICT_FIELDS = [name for name in NEW_SAMPLE_FIELDS if name not in ("target", "subgroups", "map_label")]


@click.command(cls=GroupedCommand)
@click.argument("cohort")
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@click.option(
    "--output", "-o", default="-", metavar="FILE", help="The CSV file to write. Default: standard output."
)
@click.option(
    "--times",
    metavar="T,...",
    multiple=True,
    help="For survival: times at which to predict the survival probability. Default: the model's horizon.",
)
@click.option(
    "--explain",
    is_flag=True,
    help="Add each panel feature's contribution, and flag samples that differ from the training data.",
)
@version_option
@impute_option
@add_alignment_options
@add_settings_options(InputSettings, include=PREDICT_FIELDS)
def predict(
    cohort: str,
    files: tuple[str, ...],
    output: str,
    times: tuple[str, ...],
    explain: bool,
    version_number: int | None,
    impute_missing: bool,
    alignment: AlignmentSpec | None,
    flags: dict[str, Any],
) -> None:
    """Predict new samples with a cohort's model.

    COHORT is a name that `enns models` lists, or a model's path. FILE needs no labels, and its features are
    matched by name. The output has each sample's id, and its prediction with the class probabilities, or its
    risk with the survival probabilities. A sample that has none of the panel measured, or is on a different
    scale, gets a reason instead.
    """
    from ..registry.model_registry import resolve_version

    version = resolve_version(cohort, version_number)
    if output != "-":
        validate_output_path(
            output, "predictions.csv", [*files, *filter(None, [flags.get("labels")])], version
        )

    from ..registry.prediction import apply_model, read_prediction_input
    from ..utils.escaping import encode_csv

    model = version.load_model()
    outcome = model.outcome.replace_report_times(_parse_times(times)) if times else model.outcome
    prediction_input = read_prediction_input(version, model, files, flags, labeled=False)
    result = apply_model(model, prediction_input, outcome, impute_missing, alignment)
    for note in filter(None, (*prediction_input.notes, result.alignment_note)):
        print_line(note, err=True)
    print_warnings(result.warnings)
    table = result.to_frame()
    if explain and len(table):
        from ..registry.explanation import explain_predictions

        table = table.join(explain_predictions(result.model, result.features))
    table = result.insert_refused_samples(table)
    if output == "-":
        click.echo(encode_csv(table), nl=False)
    else:
        write_atomically(Path(output), encode_csv(table))
    destination = "" if output == "-" else f": {output}"
    count_text = format_count(len(table), "sample")
    if result.refused_count:
        count_text = f"{len(result.samples):,} of {count_text}"
    print_line(
        f"Predicted {count_text} with version {version.number} of {version.cohort}{destination}", err=True
    )


def _parse_times(texts: tuple[str, ...]) -> list[float]:
    try:
        return [float(token) for text in texts for token in text.split(",")]
    except ValueError:
        raise EnnsError(f"--times is {quote_name(' '.join(texts))}. Pass numbers, such as 1,3,5.") from None
