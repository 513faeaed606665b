"""Removal of the samples from a report that was stored with them, as releases up to 0.4 did."""

import base64
import csv
import html
import io
import json
import re
from collections.abc import Mapping

import yaml

from ..io.names import normalize_label
from ..utils.typing import Record
from .privacy import PREDICTIONS_FILE, SampleRedactor

# Outliers in the principal components were labeled with their ids, padded with two spaces.
_SAMPLE_LABEL = re.compile(rb"<text [^>]*>  [^<]*  </text>")
_EMBEDDED_SVG = re.compile(r"(?<=data:image/svg\+xml;base64,)[A-Za-z0-9+/=]+")
_TEXT_NODE = re.compile(r"(<style>.*?</style>)|(?<=<pre>)([^<]+)|(?<=>)([^<]+)", re.DOTALL)
_PREDICTIONS_LINK = re.compile(r'(<div><dt>)?<a href="predictions.csv">.*?(?(1)</div>|</a>)', re.DOTALL)


def redact_legacy_report(files: Mapping[str, bytes]) -> dict[str, bytes]:
    """Return ``files`` without the table of predictions, and with sample ids removed from the rest."""
    contents = json.loads(files["report.json"])
    redactor = _build_redactor(contents, files)
    redacted_files = {name: content for name, content in files.items() if name != PREDICTIONS_FILE}
    for name, content in redacted_files.items():
        if name.endswith(".svg"):
            redacted_files[name] = _SAMPLE_LABEL.sub(b"", content)
        elif name.endswith(".html"):
            redacted_files[name] = _redact_page(content.decode(), redactor).encode()
        elif name.endswith(".yaml"):
            redacted_files[name] = _redact_settings(content.decode(), redactor).encode()
    return redacted_files | {"report.json": json.dumps(redactor.redact_record(contents), indent=1).encode()}


def _build_redactor(contents: Record, files: Mapping[str, bytes]) -> SampleRedactor:
    cohort, sample_ids = contents["cohort"], contents["evaluation"]["held_out"]["samples"]
    if contents.get("pool"):
        sample_ids = [*sample_ids, *(name.partition(":")[2] for name in sample_ids)]
    names = [cohort["target"], *(cohort["classes"] or ())]
    for file_name in ("votes.csv", "preprocessing.csv"):
        table = io.StringIO(files.get(file_name, b"").decode("utf-8-sig"))
        names += [row["feature"] for row in csv.DictReader(table)]
    names += [row["candidate"] for row in contents.get("explanations", ())]
    level_counts = {normalize_label(str(cohort["target"])): 1}
    return SampleRedactor(frozenset(sample_ids), frozenset(map(str, names)), level_counts)


def _redact_settings(text: str, redactor: SampleRedactor) -> str:
    return yaml.safe_dump(redactor.redact_record(yaml.safe_load(text)), sort_keys=False, allow_unicode=True)


def _redact_page(page: str, redactor: SampleRedactor) -> str:
    def redact_svg(match: re.Match[str]) -> str:
        return base64.b64encode(_SAMPLE_LABEL.sub(b"", base64.b64decode(match[0]))).decode()

    def redact_text_node(match: re.Match[str]) -> str:
        style, preformatted, _ = match.groups()
        text = html.unescape(match[0])
        if preformatted and re.search("^seed: ", text, re.MULTILINE):
            return html.escape(_redact_settings(text, redactor))
        redacted_text = text if style else redactor.redact_record(text)
        return match[0] if redacted_text == text else html.escape(redacted_text)

    page = _PREDICTIONS_LINK.sub("", _EMBEDDED_SVG.sub(redact_svg, page))
    return _TEXT_NODE.sub(redact_text_node, page)
