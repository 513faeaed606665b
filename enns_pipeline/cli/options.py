"""Options shared by several commands.

Most are generated from the settings models, so that each default and help text is defined once.
"""

import functools
import textwrap
from collections.abc import Callable, Collection
from typing import Any, Literal, get_args, get_origin

import click
from click.core import ParameterSource
from pydantic import BaseModel
from pydantic.fields import FieldInfo

from ..config import (
    ComputeSettings,
    EvaluationSettings,
    NetworkSettings,
    PreprocessSettings,
    SelectionSettings,
)
from ..config.inputs import FileSettings, StudySettings
from ..config.method import LearningSettings
from ..io.spec import get_item_type, split_list
from ..utils.exceptions import EnnsError

#: The input settings that can differ between a model's training files and new ones.
NEW_SAMPLE_FIELDS = (
    "target",
    "labels",
    "keep_samples",
    "drop_samples",
    "group",
    "subgroups",
    "event",
    "event_value",
    "competing_event",
    "map_label",
    "values",
    *FileSettings.model_fields,
)

#: Key in ``click.Context.meta`` that enables the help text of every flag.
HELP_ALL_KEY = f"{__name__}.explain_all"

_COMMON_FIELDS = (
    "target",
    "labels",
    "event",
    "positive_class",
    "group",
    "site",
    "forced",
    "drop",
    "n_features",
)
# Any other field is listed in the first section whose model defines it.
_SECTIONS: dict[str, type[BaseModel]] = {
    "Labels, samples and columns": StudySettings,
    "File layout (detected from the file by default)": FileSettings,
    "Preprocessing": PreprocessSettings,
    "Method": LearningSettings,
    "Selection": SelectionSettings,
    "Network": NetworkSettings,
    "Evaluation": EvaluationSettings,
    "Compute": ComputeSettings,
}
_GENERAL_SECTION = "Options"
_METAVARS = {
    **dict.fromkeys(("target", "id_column", "group", "site", "forced", "covariates", "categorical"), "COL"),
    **dict.fromkeys(("keep_samples", "drop_samples"), "COL=VALUES"),
    **dict.fromkeys(("sheet", "labels_sheet", "table", "encoding", "no_adjust"), "NAME"),
    **dict.fromkeys(("event", "labels_id_column", "sample_column", "feature_column", "value_column"), "COL"),
    "first_column": "COL",
    **dict.fromkeys(("event_value", "competing_event"), "VALUE"),
    "class_order": "LOW,...,HIGH",
    "values": "[MATRIX=]KIND",
    "housekeeping": "FEATURE",
    "map_label": "[COHORT:]OLD=NEW",
    "subgroups": "COL",
    **dict.fromkeys(("sensitivity", "specificity", "prevalence"), "FRACTION"),
    "n_features": "N|all",
    **dict.fromkeys(("labels", "feature_groups"), "FILE"),
    "drop": "GLOB",
    "positive_class": "LABEL",
    "class_weight": "balanced|LABEL=WEIGHT,...",
}
_ALIGNMENT_OPTIONS = (
    click.option(
        "--align",
        is_flag=True,
        help="Align the whole cohort to the training scale, without using its labels. Assumes a similar "
        "case mix.",
    ),
    click.option(
        "--expected-share",
        "expected_fraction",
        type=float,
        metavar="FRACTION",
        help="With --align: the expected fraction of the positive class. Default: as in training.",
    ),
    click.option(
        "--reference-samples",
        multiple=True,
        metavar="ID,...",
        help="With --align: align by these samples, which are known to be of the negative class. An id may "
        "contain *.",
    ),
)

type CommandCallback = Callable[..., Any]


class GroupedCommand(click.Command):
    """Command whose ``--help`` describes the common flags and lists the others by section."""

    def get_params(self, ctx: click.Context) -> list[click.Parameter]:
        return [*super().get_params(ctx), *[_HELP_ALL_OPTION] * self._has_many_flags]

    @property
    def _has_many_flags(self) -> bool:
        return len(self.params) > len(_COMMON_FIELDS)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        is_brief = self._has_many_flags and not ctx.meta.get(HELP_ALL_KEY)
        for title, options in self._group_options(ctx).items():
            with formatter.section(title):
                if is_brief and title in _SECTIONS:
                    indent = " " * formatter.current_indent
                    flags = "  ".join(option.opts[0] for option in options)
                    # Click's own wrapping would break a flag at its hyphens.
                    for line in textwrap.wrap(flags, formatter.width - len(indent), break_on_hyphens=False):
                        formatter.write(f"{indent}{line}\n")
                else:
                    records = (option.get_help_record(ctx) for option in options)
                    formatter.write_dl([record for record in records if record], col_max=24)

    def _group_options(self, ctx: click.Context) -> dict[str, list[click.Option]]:
        options = {option.name: option for option in self.get_params(ctx) if isinstance(option, click.Option)}
        sections = {_GENERAL_SECTION: [options.pop(name) for name in _COMMON_FIELDS if name in options]}
        for title, group in _SECTIONS.items():
            sections[title] = [options.pop(name) for name in group.model_fields if name in options]
        sections[_GENERAL_SECTION] += options.values()
        return {title: options for title, options in sections.items() if options}


def _show_full_help(ctx: click.Context, _: click.Parameter, value: bool) -> None:
    if value and not ctx.resilient_parsing:
        ctx.meta[HELP_ALL_KEY] = True
        click.echo(ctx.get_help())
        ctx.exit()


_HELP_ALL_OPTION = click.Option(
    ["--help-all"],
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_show_full_help,
    help="Show the help of every flag and exit.",
)


def add_settings_options(
    model: type[BaseModel], *, include: Collection[str] | None = None, parameter_name: str = "flags"
) -> Callable[[CommandCallback], CommandCallback]:
    """Return a decorator that adds a flag for each field of ``model``, or for those in ``include``.

    The command receives the flags set on the command line as one dictionary named ``parameter_name``.
    """
    fields = {
        name: field
        for name, field in model.model_fields.items()
        if name not in ("files", "pool") and (include is None or name in include)
    }

    def add_options(command: CommandCallback) -> CommandCallback:
        @functools.wraps(command)
        def invoke_with_flags(*args: Any, **kwargs: Any) -> Any:
            get_source = click.get_current_context().get_parameter_source
            flags = {name: kwargs.pop(name) for name in fields}
            explicit_flags = {
                name: _parse_flag_value(fields[name], value)
                for name, value in flags.items()
                if get_source(name) is ParameterSource.COMMANDLINE
            }
            return command(*args, **kwargs, **{parameter_name: explicit_flags})

        decorated: CommandCallback = invoke_with_flags
        for name, field in reversed(fields.items()):
            decorated = _create_option(name, field)(decorated)
        return decorated

    return add_options


def add_alignment_options(command: CommandCallback) -> CommandCallback:
    """Add the alignment flags. The command receives them as ``alignment``, or None without ``--align``."""

    @functools.wraps(command)
    def invoke_with_alignment(
        *, align: bool, expected_fraction: float | None, reference_samples: tuple[str, ...], **kwargs: Any
    ) -> Any:
        if not align:
            if expected_fraction is not None or reference_samples:
                raise EnnsError("--expected-share and --reference-samples need --align. Add --align.")
            return command(alignment=None, **kwargs)

        from ..registry.alignment import AlignmentSpec

        patterns = tuple(part.strip() for text in reference_samples for part in text.split(","))
        return command(alignment=AlignmentSpec(expected_fraction, patterns), **kwargs)

    decorated: CommandCallback = invoke_with_alignment
    for option in reversed(_ALIGNMENT_OPTIONS):
        decorated = option(decorated)
    return decorated


def _create_option(name: str, field: FieldInfo) -> Callable[[CommandCallback], CommandCallback]:
    flag, annotation, help_text = "--" + name.replace("_", "-"), field.annotation, field.description or ""
    if annotation is bool:
        return click.option(f"{flag}/--no-{flag[2:]}", name, help=help_text)
    if field.default not in (None, ()):
        default = ",".join(map(str, field.default)) if isinstance(field.default, tuple) else field.default
        help_text += f"  [default: {default}]"
    if get_origin(annotation) is Literal:
        return click.option(
            flag, name, type=click.Choice(get_args(annotation), case_sensitive=False), help=help_text
        )
    if item_type := get_item_type(annotation):
        metavar = _METAVARS.get(name, "TEXT" if item_type is str else "A,B,...")
        return click.option(
            flag, name, multiple=True, metavar=metavar, help=help_text + " Repeatable." * (item_type is str)
        )
    return click.option(
        flag, name, type=_get_scalar_type(annotation), metavar=_METAVARS.get(name), help=help_text
    )


def _get_scalar_type(annotation: Any) -> type:
    """Return the numeric type in ``annotation`` (``int`` for ``PositiveInt | None``), or else ``str``."""
    if any(get_origin(option) is Literal for option in get_args(annotation)):
        return str
    while get_args(annotation):
        annotation = get_args(annotation)[0]
    return annotation if annotation in (int, float) else str


def _parse_flag_value(field: FieldInfo, value: Any) -> Any:
    """Convert a flag's text to the list or mapping that ``field`` expects, for the model to validate."""
    item_type = get_item_type(field.annotation)
    if item_type is not None and item_type is not str:
        return [part for text in value for part in split_list(text)]
    takes_mapping = any(get_origin(option) is dict for option in get_args(field.annotation))
    if takes_mapping and "=" in value:
        pairs = (pair.rpartition("=") for pair in value.split(","))
        return {key.strip(): number for key, _, number in pairs}
    return value
