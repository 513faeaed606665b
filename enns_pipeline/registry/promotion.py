"""Submission of a model version to the promotion gate, and the decision that is logged for it."""

import shlex
from collections.abc import Callable
from typing import TYPE_CHECKING

from ..utils.typing import Record
from .decision_log import PromotionDecision, Submitter
from .model_registry import ModelRegistry
from .store import layout
from .versions import ModelVersion

if TYPE_CHECKING:
    from ..io.cohort import Cohort
    from .gate_rules import GateResult


def find_decision(registry: ModelRegistry, number: int, by: Submitter) -> PromotionDecision | None:
    """Return the decision that still applies to version ``number``, or None if it must be submitted."""
    if by == "gate":
        return registry.get_gate_decision(number)
    if registry.store.find_valid_artifact(layout.build_held_out_key(registry.cohort, number)) is None:
        return None
    current_number = registry.get_current_number()
    for decision in registry.decisions.iter_newest_first():
        if decision.current != current_number:
            break
        if (decision.version, decision.by) == (number, by):
            return decision
    return None


def submit_version(
    registry: ModelRegistry,
    version: ModelVersion,
    cohort: Cohort,
    evaluation: Record,
    by: Submitter = "gate",
    on_decision: Callable[[PromotionDecision], None] | None = None,
) -> PromotionDecision:
    """Store the out-of-fold predictions of ``version``, and make it current if it passes the gate.

    With ``by="trial"`` the current version never changes. Resubmitting the same version returns the existing
    decision, so it does not undo a rollback. ``on_decision`` is called only with a new promotion, refusal
    or trial.
    """
    # Imported here, so that a cached run does not load the model classes.
    from .gate_rules import evaluate_gate
    from .held_out_predictions import HeldOutPredictions

    HeldOutPredictions.from_evaluation(evaluation, list(cohort.descriptors)).save(registry.store, version)
    while True:
        last_index = registry.decisions.get_last_index()
        if existing_decision := find_decision(registry, version.number, by):
            return existing_decision
        current_number = registry.get_current_number()
        gate_result = evaluate_gate(registry, current_number, version, cohort, evaluation)
        decision = _build_decision(gate_result, version, current_number, by)
        if registry.decisions.append(decision, last_index=last_index):
            if on_decision and version.number != current_number:
                on_decision(decision)
            return decision


def _build_decision(
    gate_result: GateResult, version: ModelVersion, current_number: int | None, by: Submitter
) -> PromotionDecision:
    number = version.number
    current_clause = f"version {current_number} stays current" if current_number else "no version is current"
    if number == current_number:
        reason = f"Version {number} is already current."
    elif by == "trial":
        reason = f"Version {number} is a trial with one-off settings, and {current_clause}. " + (
            "To make it current, repeat the run with --promote."
            if gate_result.passed
            else f"The gate would refuse it: {gate_result.reason}."
        )
    elif gate_result.passed:
        current_number, reason = number, f"Version {number} is now current: {gate_result.reason}."
    else:
        reason = (
            f"Version {number} was not promoted, and {current_clause}: {gate_result.reason}. "
            f"To use it anyway: enns models {shlex.quote(version.cohort)} --promote {number}"
        )
    return PromotionDecision(
        version=number,
        by=by,
        passed=number == current_number,
        reason=reason,
        current=current_number,
        rule=gate_result.rule,
        figures={name: float(value) for name, value in gate_result.statistics.items()},
    )
