"""The files of a run's report that can name samples: its page, checklist, JSON record and settings."""

import json
from collections.abc import Callable
from dataclasses import dataclass

from ..utils.typing import Record
from . import reproducibility
from .feature_table import FeatureTable
from .labels import get_model_labels, get_reported_metric
from .plots.base import Plot
from .privacy import SampleRedactor
from .rendering import render_page
from .tripod import CHECKLIST_FILE, build_run_answers, render_checklist
from .views import OutcomeView

#: A larger file is not embedded in the page's list of files.
MAX_EMBEDDED_BYTES = 500_000


@dataclass(frozen=True)
class DocumentRenderer:
    """The parts that the shareable and the owner's documents have in common."""

    view: OutcomeView
    plots: dict[str, dict[str, Plot]]
    feature_table: FeatureTable
    build_methods: Callable[[Record], dict[str, str]]

    def render_documents(
        self, contents: Record, files: dict[str, bytes], redactor: SampleRedactor | None = None
    ) -> dict[str, bytes]:
        """Return the documents by file name.

        The page offers ``files`` as downloads, and applies ``redactor`` to the captions of the plots.
        """
        methods = self.build_methods(contents)
        contents = contents | {"methods": " ".join(filter(None, methods.values()))}
        texts = {
            "report.json": json.dumps(contents, allow_nan=False, indent=1),
            "settings.yaml": reproducibility.format_settings_yaml(contents["settings"]),
        }
        documents = {name: text.encode(errors="replace") for name, text in texts.items()}
        answers = build_run_answers(contents, methods, self.view)
        documents[CHECKLIST_FILE] = render_checklist(
            contents["cohort"]["name"], contents["model"], "run", answers
        )
        return documents | {"report.html": self._render_report_page(contents, files | documents, redactor)}

    def _render_report_page(
        self, contents: Record, files: dict[str, bytes], redactor: SampleRedactor | None
    ) -> bytes:
        evaluation = contents["evaluation"]
        fold_rows = [
            {key: fold[key] for key in ("fold", "site", "n_held_out", "n_panel", "scores")}
            | {"n_signals": len(fold["signals"])}
            for fold in evaluation["folds"]
            if fold["repeat"] == 1
        ]
        return render_page(
            "report.html",
            **contents,
            use=evaluation["use"],
            plots=self.plots,
            view=self.view,
            feature_table=self.feature_table,
            fold_rows=fold_rows,
            redactor=redactor,
            files=files,
            max_embedded_bytes=MAX_EMBEDDED_BYTES,
            model_labels=get_model_labels(evaluation, self.view),
            reported_metric=get_reported_metric(evaluation["scores"]["enns"], self.view)
            if evaluation["judged"]
            else None,
            changed_settings=reproducibility.format_settings_yaml(contents["settings"], changed_only=True),
        )
