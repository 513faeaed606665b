"""Evaluation stage: cross-validation folds, the report and the promotion gate."""

from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

from ..config import ComputeSettings
from ..registry.decision_log import PromotionDecision, Submitter, format_timestamp
from ..registry.model_registry import ModelRegistry
from ..registry.promotion import find_decision, submit_version
from ..registry.store import layout
from ..registry.store.core import Artifact, ArtifactContents, Store
from . import report_store
from .ingestion import load_findings, load_run_cohort
from .memory import release_memory
from .model_training import get_model_version
from .notifications import notify_decision
from .run_spec import RunSpec
from .status import mark_trained

if TYPE_CHECKING:
    from ..evaluation.cross_validation import CrossValidation

REPORT_PAGE_FILE = "report.html"


def create_evaluation(
    store: Store, run_spec: RunSpec, compute: ComputeSettings | None = None
) -> CrossValidation:
    """Create the cross-validation for ``run_spec``, with its folds cached in ``store``."""
    from ..evaluation.cross_validation import CrossValidation

    return CrossValidation(
        load_run_cohort(store, run_spec),
        run_spec.settings,
        compute,
        run_spec.open_records(store, "evaluation"),
    )


def ensure_fold(store: Store, run_spec: RunSpec, compute: ComputeSettings, fold: str) -> None:
    """Compute and store ``fold`` unless it is cached."""
    release_memory(load_run_cohort(store, run_spec).features.size)
    create_evaluation(store, run_spec, compute).ensure_folds([fold])


class EvaluationResult(NamedTuple):
    run_spec: RunSpec
    """The run's specification, with ``gate`` set."""
    report: Artifact
    decision: PromotionDecision


class EvaluationStage:
    """Cached evaluation of the model version ``run_spec.model``.

    A trial can become current only if ``promote`` is set.
    """

    def __init__(
        self, store: Store, run_spec: RunSpec, threads: int | None = None, *, promote: bool = False
    ) -> None:
        assert run_spec.model is not None
        self._store, self._run_spec = store, run_spec
        self._threads = threads
        self._submitter: Submitter = "gate" if not run_spec.is_trial else "request" if promote else "trial"
        self._version_number = run_spec.model
        self._registry = ModelRegistry(store, run_spec.cohort)
        self._report_key = layout.build_report_key(run_spec.cohort, run_spec.model)

    def list_pending_chunks(self) -> list[list[str]]:
        """Return the missing folds in chunks.

        The list is empty once the report and the gate decision exist, even if the folds were pruned.
        """
        report = report_store.find_report(self._store, self._report_key)
        if report and self._find_decision():
            return []
        return self._evaluation.chunk_missing_folds()

    def finish(self) -> EvaluationResult:
        """Apply the gate and write the report, unless both are stored."""
        decision = self._find_decision() or self._submit_version()
        report = report_store.ensure_report(
            self._store, self._report_key, partial(self._build_report, decision)
        )
        # After a trial, changed files are still due for training with the cohort's own settings.
        if self._submitter == "gate" or (self._submitter == "request" and decision.passed):
            mark_trained(self._store, self._run_spec)
        gate = {"passed": decision.passed, "status": decision.status, "reason": decision.reason}
        return EvaluationResult(replace(self._run_spec, gate=gate), report, decision)

    def _find_decision(self) -> PromotionDecision | None:
        return find_decision(self._registry, self._version_number, self._submitter)

    def _submit_version(self) -> PromotionDecision:
        decision = submit_version(
            self._registry,
            get_model_version(self._store, self._run_spec),
            load_run_cohort(self._store, self._run_spec),
            self._result,
            self._submitter,
            partial(notify_decision, self._run_spec.cohort),
        )
        # A report from an earlier submission is rebuilt if its notice no longer applies.
        report = self._store.find_valid_artifact(self._report_key)
        if report and report.metadata.get("gate_status", "promoted") != decision.status:
            report_store.remove_report(self._store, self._report_key)
        return decision

    @cached_property
    def _evaluation(self) -> CrossValidation:
        return create_evaluation(self._store, self._run_spec)

    @cached_property
    def _result(self) -> dict[str, Any]:
        return self._evaluation.compute_result()

    def _build_report(self, decision: PromotionDecision) -> tuple[ArtifactContents, ArtifactContents]:
        from ..report.build import build_report
        from ..utils.devices import limit_cpu_threads
        from ..validation.summary import summarize_cohort

        cohort = load_run_cohort(self._store, self._run_spec)
        release_memory(cohort.features.size)
        version = get_model_version(self._store, self._run_spec)
        model = version.load_model()
        with limit_cpu_threads(self._threads):
            report = build_report(
                self._run_spec.cohort,
                cohort,
                self._run_spec.settings,
                fit=model.fit_result,
                associations=model.associations,
                preprocessor=model.preprocessor,
                evaluation=self._result,
                findings=load_findings(self._store, self._run_spec),
                gate_notice=_format_gate_notice(decision),
                version=version.number,
                created=version.created,
            )
        metadata = {
            "cohort": summarize_cohort(cohort),
            "summary": report.summary,
            "scores": self._result["scores"]["enns"],
            "verdict": report.conclusion,
            "markdown": report.markdown,
            "gate_status": decision.status,
        }
        return (report.files, metadata), (report.sample_files, {"warnings": report.warnings})


def _format_gate_notice(decision: PromotionDecision) -> str | None:
    """Return the report's notice of a refusal or trial. It is dated, since a person may promote later."""
    if decision.passed:
        return None
    return f"Decided on {format_timestamp(decision.time)} UTC. {decision.reason}"


def build_run_result(store: Store, run_spec: RunSpec) -> dict[str, Any]:
    """Build the object that ``enns run --json`` prints."""
    report_key = layout.build_report_key(run_spec.cohort, run_spec.model)
    report = store.read_artifact(report_key)
    return {
        **report.metadata["cohort"],
        **report.metadata["summary"],
        "cohort": run_spec.cohort,
        "intervals": {
            name: [score["low"], score["high"]] for name, score in report.metadata["scores"].items()
        },
        "verdict": report.metadata["verdict"],
        "warnings": report_store.read_sample_files(store, report_key).metadata["warnings"],
        "report": report.get_path(REPORT_PAGE_FILE),
        "model": get_model_version(store, run_spec).path,
        "version": run_spec.model,
        "current_version": ModelRegistry(store, run_spec.cohort).get_current_number(),
        "gate": run_spec.gate,
    }
