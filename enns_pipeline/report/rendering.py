"""Rendering of self-contained HTML pages from the Jinja templates."""

import base64
import hashlib
import re
from datetime import datetime
from functools import cache
from typing import Any

import jinja2
import pandas as pd
from markupsafe import Markup, escape

from ..metrics import METRICS
from ..utils.escaping import encode_csv
from ..utils.formatting import (
    format_bounds,
    format_count,
    format_direction,
    format_number,
    format_p_value,
    format_probability,
    format_q_value,
    infer_format_spec,
    to_single_line,
)
from ..utils.typing import Record
from .conclusion import classify_gain
from .labels import format_metric_inline
from .tables import encode_subgroups

#: The media query under which figures and tables take their layout for a phone.
NARROW_SCREEN = "screen and (max-width: 720px)"
_MEDIA_TYPES = {
    "csv": "text/csv",
    "html": "text/html",
    "json": "application/json",
    "png": "image/png",
    "svg": "image/svg+xml",
}
_FLAG = re.compile(r"(?<![\w-])--[a-z][a-z-]*")


def render_page(template_name: str, **context: Any) -> bytes:
    """Render ``template_name`` with ``context`` and return it as UTF-8."""
    return _get_jinja_environment().get_template(template_name).render(**context).encode(errors="replace")


def encode_data_uri(content: bytes, file_name: str) -> Markup:
    """Return a URI that holds ``content``, with the media type of the suffix of ``file_name``."""
    media_type = _MEDIA_TYPES.get(file_name.rpartition(".")[2], "application/octet-stream")
    return Markup(f"data:{media_type};base64,{base64.b64encode(content).decode()}")


def encode_records(records: list[Record]) -> bytes:
    """Encode ``records`` as CSV, with a column for each entry of a nested record."""
    return encode_csv(pd.json_normalize(records, sep="_"))


def format_prose(text: str) -> Markup:
    """Escape ``text``, and mark its command-line flags as code, which does not break across lines."""
    return Markup(_FLAG.sub(r"<code>\g<0></code>", str(escape(to_single_line(text)))))


def format_date(timestamp: str) -> str:
    time = datetime.fromisoformat(timestamp)
    return f"{time.day} {time:%B %Y}"


_TEMPLATE_FILTERS = (
    classify_gain,
    encode_data_uri,
    encode_records,
    encode_subgroups,
    format_bounds,
    format_count,
    format_date,
    format_direction,
    format_metric_inline,
    format_number,
    format_p_value,
    format_probability,
    format_prose,
    format_q_value,
    infer_format_spec,
    to_single_line,
)


@cache
def _get_jinja_environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters |= {function.__name__: function for function in _TEMPLATE_FILTERS}
    environment.filters["get_metric_label"] = lambda metric: METRICS[metric].label
    # The content security policy lets only the script with this digest run.
    script = environment.get_template("main.js").render()
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    environment.globals.update(NARROW_SCREEN=NARROW_SCREEN, script=Markup(script), script_digest=digest)
    return environment
