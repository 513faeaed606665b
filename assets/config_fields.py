"""Conversion of the settings models to the fields of Dagster's typed config."""

import json
from enum import StrEnum
from types import NoneType
from typing import Annotated, Any, Literal, Union, cast, get_args, get_origin

from pydantic import BaseModel, Field
from pydantic.fields import FieldInfo
from pydantic_core import to_jsonable_python

from .internals import UnionConfigType
from .setting_keys import replace_flags_with_keys


def build_config_fields(model: type[BaseModel]) -> dict[str, Any]:
    """Return the fields of ``model`` as arguments of ``pydantic.create_model``."""
    return {
        name: (_convert_annotation(name, field.annotation), _convert_field(field))
        for name, field in model.model_fields.items()
    }


def _convert_field(field: FieldInfo) -> Any:
    default = to_jsonable_python(field.default)
    description = replace_flags_with_keys(field.description or "")
    if default not in (None, []):
        description += f" Default: {json.dumps(default)}."
    # Dagster copies a plain default into the run config, where it would override the cohort's own setting.
    return Field(default_factory=lambda: default, description=description)


def _convert_annotation(name: str, annotation: Any) -> Any:
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return _convert_annotation(name, arguments[0])
    if origin is tuple:
        item_type = arguments[0]
        if get_origin(item_type) is Literal:
            members = {value: value for value in get_args(item_type)}
            item_type = cast(Any, StrEnum)(f"{name}_item", members)
        return list[_convert_annotation(name, item_type)]  # type: ignore[misc]
    if origin is Union:
        options = [option for option in arguments if option is not NoneType]
        return (
            _convert_annotation(name, options[0]) | None
            if len(options) == 1
            else UnionConfigType(name, annotation)
        )
    return annotation
