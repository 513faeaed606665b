"""The URL at which ``enns ui`` serves a report, and the page behind it."""

import re
from urllib.parse import quote, unquote

from ..registry.store import layout
from ..registry.store.core import Store
from .evaluation import REPORT_PAGE_FILE
from .report_store import is_legacy_report

URL_PREFIX = "/reports/"
_REPORT_URL = re.compile(rf"{URL_PREFIX}(?P<cohort>[^/]+)/v(?P<version>[1-9][0-9]{{0,8}})")


def build_report_url(cohort: str, version_number: int) -> str:
    """Return a URL without a host or port, which is therefore valid through any tunnel to the UI."""
    return f"{URL_PREFIX}{quote(cohort, safe='')}/v{version_number}"


def read_report_page(store: Store, url_path: str) -> bytes:
    """Return the shareable page at ``url_path``. Raise ``KeyError`` or ``EnnsError`` if there is none."""
    match = _REPORT_URL.fullmatch(url_path)
    if match is None:
        raise KeyError(url_path)
    report = store.read_artifact(layout.build_report_key(unquote(match["cohort"]), int(match["version"])))
    if not is_legacy_report(report):
        return report.read_file(REPORT_PAGE_FILE)

    from ..report.legacy import redact_legacy_report

    return redact_legacy_report({name: report.read_file(name) for name in report.file_names})[
        REPORT_PAGE_FILE
    ]
