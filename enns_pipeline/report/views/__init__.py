"""Text and plots that depend on the outcome type, so that the rest of the report need not branch on it."""

from ...evaluation.predictions import extract_predictions
from ...utils.typing import Record
from .base import OutcomeView
from .classification import ClassificationView, OrdinalView
from .regression import CountView, RegressionView
from .survival import SurvivalView

__all__ = ["OutcomeView", "create_outcome_view"]

_VIEWS_BY_TASK = {view.task: view for view in (RegressionView, ClassificationView, CountView, SurvivalView)}


def create_outcome_view(record: Record, target: str | None) -> OutcomeView:
    """Create the view for the outcome in ``record``, an evaluation or validation record."""
    outcome, repeats = extract_predictions(record)
    is_ordinal = len(outcome.label_encoding.get("class_order", ())) > 2
    view_class = OrdinalView if is_ordinal else _VIEWS_BY_TASK[outcome.task]
    return view_class(outcome, repeats, record["diagnostics"], target or "outcome")
