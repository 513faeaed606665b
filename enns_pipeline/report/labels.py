"""Display names of models and metrics, shared by the report's text, tables and plots."""

from ..metrics import METRICS
from ..utils.typing import Record
from .views import OutcomeView


def get_model_labels(evaluation: Record, view: OutcomeView) -> dict[str, str]:
    """Return the label of each evaluated model by key, in display order."""
    return {key: label for key, label in view.scorer.model_labels.items() if key in evaluation["scores"]}


def get_reported_metric(scores: Record, view: OutcomeView) -> str:
    """Return the key of the metric in ``scores`` that the conclusion quotes."""
    return view.scorer.select_reported_metric(scores)


def format_metric_inline(metric: str) -> str:
    """Return the label of ``metric`` for use mid-sentence. Proper names and abbreviations keep their case."""
    label = METRICS[metric].label
    return label[0].lower() + label[1:] if label.startswith(("Deviance", "Integrated")) else label
