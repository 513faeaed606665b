"""``enns export``: write a stored model as an ONNX file."""

from pathlib import Path

import click

from ..utils.exceptions import EnnsError
from ..utils.formatting import format_count
from .output import print_line, version_option
from .output_files import validate_output_path, write_atomically


@click.command()
@click.argument("cohort")
@click.option("--output", "-o", required=True, metavar="FILE", help="The ONNX file to write.")
@version_option
def export(cohort: str, output: str, version_number: int | None) -> None:
    """Export a model with its preprocessing as ONNX.

    COHORT is a name that `enns models` lists, or a model's path. The file runs in onnxruntime without this
    package. Its input `features` has the raw columns that its metadata lists as `feature_names`, and its
    output `prediction` has the class probabilities, or the value, count or risk.
    """
    from ..registry.model_registry import resolve_version

    version = resolve_version(cohort, version_number)
    if output == "-":
        raise EnnsError("--output is '-', but an ONNX model is binary. Pass a file name, such as model.onnx.")
    validate_output_path(output, "model.onnx", [], version)

    from ..registry.export.model import build_onnx_model

    onnx_model = build_onnx_model(version)
    write_atomically(Path(output), onnx_model.SerializeToString())
    column_count = onnx_model.graph.input[0].type.tensor_type.shape.dim[1].dim_value
    print_line(
        f"Exported version {version.number} of {version.cohort}, which takes "
        f"{format_count(column_count, 'column')}: {output}",
        err=True,
    )
