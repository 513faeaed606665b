"""A progress bar on standard error, in place of Dagster's log."""

import logging
import math
import threading
import time
from types import TracebackType
from typing import TYPE_CHECKING, Any, Self

from rich.console import Console
from rich.progress import (
    BarColumn,
    Progress,
    SpinnerColumn,
    TextColumn,
    TimeElapsedColumn,
    TimeRemainingColumn,
)

from ..config import EvaluationSettings
from ..utils.formatting import escape_control_characters, format_duration

if TYPE_CHECKING:
    from dagster import DagsterEvent, EventLogEntry

FOLD_STAGE = "Scoring on held-out samples"
# Keyed by step name prefix. The first match applies.
STAGE_LABELS = {
    "source_files": "Reading",
    "validated_matrix": "Reading",
    "selection_set": "Selecting features",
    "l1_network": "Training the network",
    "evaluation_report.write_report": "Writing the report",
    "evaluation_report": FOLD_STAGE,
}
LOG_INTERVAL_SECONDS = 30
# Before this, the measured speed mostly reflects the import of torch, so log lines omit the estimate.
MIN_SECONDS_FOR_ESTIMATE = 10

# Relative durations. A fold with permuted labels fits no baselines.
FOLD_COST = 10
PERMUTATION_FOLD_COST = 6
STEP_COSTS = {
    "selection_set.plan_bootstraps": 6,
    "selection_set.count_votes": 3,
    "l1_network": 4,
    "evaluation_report.write_report": 3,
}


class RunProgress:
    """Progress display for one run. Without a terminal, it logs each stage and periodic updates."""

    def __init__(self, prefix: str = "") -> None:
        self._console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
        self._bar = Progress(
            SpinnerColumn(),
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TimeElapsedColumn(),
            TimeRemainingColumn(),
            # One step can outlast rich's default window of 30 s.
            speed_estimate_period=math.inf,
            console=self._console,
            transient=True,
            redirect_stdout=False,
            disable=not self._console.is_terminal,
        )
        self._task = self._bar.add_task("", total=None)
        self._printed_messages: set[str] = set()
        self._stage, self._planned_count, self._completed_count = "", 0, 0
        self._prefix, self._last_line_time = prefix, time.monotonic()
        self._settings = EvaluationSettings.from_values()
        self._pending_costs = dict(STEP_COSTS)
        self._tasks_by_mapping_key: dict[str, list[str]] = {}
        self._finished_folds: set[str] = set()
        self._lock = threading.Lock()

    def __enter__(self) -> Self:
        self._bar.start()
        self._update_display("Reading")
        return self

    def __exit__(
        self, exc_type: type | None, exc_value: BaseException | None, traceback: TracebackType | None
    ) -> None:
        if self._console.is_terminal:
            self._bar.stop()

    def print_once(self, message: str) -> None:
        """Print ``message`` unless it was already printed, since several steps may report it."""
        if message not in self._printed_messages:
            self._printed_messages.add(message)
            self._console.print(escape_control_characters(message))

    def handle_event(self, entry: EventLogEntry) -> None:
        """Update the display from an entry of Dagster's event log."""
        event = entry.dagster_event
        if event is None:
            if entry.level == logging.WARNING:  # Errors are reported when the run fails.
                self.print_once(f"Warning: {entry.user_message}")
        elif event.is_step_materialization and event.step_key == "source_files":
            run_settings = event.step_materialization_data.materialization.metadata["settings"].value
            assert isinstance(run_settings, dict)
            names = run_settings.keys() & EvaluationSettings.model_fields.keys()
            self._settings = EvaluationSettings.from_values(**{name: run_settings[name] for name in names})
        elif event.is_step_start or event.is_step_success or event.is_successful_output:
            with self._lock:
                self._track_step(event)

    def complete_fold(self, fold: str) -> None:
        """Count a fold of a step that is still running. Any thread may call this."""
        with self._lock:
            self._finished_folds.add(fold)
            if self._stage == FOLD_STAGE:
                self._complete_task(fold)
                self._update_display(FOLD_STAGE)

    def _track_step(self, event: DagsterEvent) -> None:
        step = event.step_key or ""
        stage = next(stage for prefix, stage in STAGE_LABELS.items() if step.startswith(prefix))
        if stage != self._stage:
            self._planned_count = self._completed_count = 0
        if event.is_successful_output and (mapping_key := event.step_output_data.mapping_key):
            self._plan_chunk(mapping_key, event.step_output_data.metadata.get("folds"))
        if event.is_step_success:
            self._complete_step(step)
        if stage != self._stage or not event.is_successful_output:
            self._update_display(stage)

    def _plan_chunk(self, mapping_key: str, fold_metadata: Any) -> None:
        if fold_metadata is None:
            tasks = [f"bootstraps_{mapping_key}"]
            self._pending_costs[tasks[0]] = 0
        else:
            tasks = fold_metadata.value
            for fold in tasks:
                self._pending_costs[fold] = (
                    PERMUTATION_FOLD_COST if fold.startswith("permutation") else FOLD_COST
                )
        self._tasks_by_mapping_key[mapping_key] = tasks
        self._planned_count += len(tasks)

    def _complete_step(self, step: str) -> None:
        pending_cost, settings = sum(self._pending_costs.values()), self._settings
        if step == "validated_matrix":
            cost_per_split = FOLD_COST * settings.repeats + PERMUTATION_FOLD_COST * settings.permutations
            self._restart_estimate(pending_cost + settings.folds * cost_per_split)
        elif step.endswith(".plan_folds"):
            # Folds may be cached or run in parallel, so the speed of earlier steps does not apply.
            self._restart_estimate(pending_cost)
            # Events are polled, so a fold can finish before its plan arrives.
            for fold in self._finished_folds:
                self._complete_task(fold)
        elif step.endswith("]"):
            for task in self._tasks_by_mapping_key.get(step.partition("[")[2].removesuffix("]"), ()):
                self._complete_task(task)
        elif step in self._pending_costs:
            self._bar.advance(self._task, self._pending_costs.pop(step))

    def _complete_task(self, task: str) -> None:
        if task in self._pending_costs:
            self._completed_count += 1
            self._bar.advance(self._task, self._pending_costs.pop(task))

    def _restart_estimate(self, pending_cost: int) -> None:
        task = self._bar.tasks[0]
        start_time, completed = task.start_time, int(task.completed)
        self._bar.reset(self._task, total=completed + pending_cost, completed=completed)
        task.start_time = start_time
        # rich measures the speed from its first sample.
        self._bar.advance(self._task, 0)

    def _update_display(self, stage: str) -> None:
        text = self._prefix + stage
        if self._planned_count:
            text += f" ({self._completed_count}/{self._planned_count})"
        is_line_due = stage != self._stage or time.monotonic() - self._last_line_time > LOG_INTERVAL_SECONDS
        self._stage = stage
        self._bar.update(self._task, description=text)
        if is_line_due and not self._console.is_terminal:
            task = self._bar.tasks[0]
            if task.time_remaining and (task.elapsed or 0) >= MIN_SECONDS_FOR_ESTIMATE:
                text += f", about {format_duration(task.time_remaining)} left"
            if text not in self._printed_messages:
                self._last_line_time = time.monotonic()
                self.print_once(text)
