"""The progress display and its estimate of the remaining time."""

import re
from functools import partial
from types import SimpleNamespace

import pytest
from rich.progress import Progress

from enns_pipeline.cli import progress
from enns_pipeline.utils.formatting import format_duration

from ..workspace import make_table


def test_estimate_is_exact_at_constant_speed_with_slow_steps(monkeypatch, capsys):
    clock = SimpleNamespace(seconds=0)
    monkeypatch.setattr(progress, "Progress", partial(Progress, get_time=lambda: clock.seconds))
    monkeypatch.setattr(progress, "LOG_INTERVAL_SECONDS", -1)
    run_progress = progress.RunProgress()

    def send_event(step, seconds=0, chunk=None):
        clock.seconds += seconds
        event = SimpleNamespace(
            step_key=step,
            is_step_materialization=False,
            is_step_start=False,
            is_step_success=chunk is None,
            is_successful_output=chunk is not None,
            step_output_data=SimpleNamespace(
                mapping_key=chunk, metadata={"folds": SimpleNamespace(value=[chunk])}
            ),
        )
        run_progress.handle_event(SimpleNamespace(dagster_event=event))
        return capsys.readouterr().err.strip()

    # One cost unit takes a minute. The default is five folds, of which three turn out to be cached.
    assert send_event("validated_matrix") == "Reading"
    assert send_event("selection_set.plan_bootstraps", 360) == "Selecting features, about 60 min left"
    send_event("selection_set.count_votes", 180)
    assert send_event("l1_network", 240) == "Training the network, about 53 min left"
    for chunk in ("fold_1", "fold_2"):
        send_event("evaluation_report.plan_folds", chunk=chunk)
    send_event("evaluation_report.plan_folds")
    line = send_event("evaluation_report.run_folds[fold_1]", 600)
    assert line.endswith("(1/2), about 13 min left")
    clock.seconds += 600
    run_progress.complete_fold("fold_2")
    assert capsys.readouterr().err.strip().endswith("(2/2), about 3 min left")


def test_run_logs_remaining_time(workspace, monkeypatch):
    monkeypatch.setattr(progress, "MIN_SECONDS_FOR_ESTIMATE", 0)
    monkeypatch.setattr(progress, "LOG_INTERVAL_SECONDS", 0)
    workspace.write_cohort("one", make_table(1), repeats=2)
    stderr = workspace.invoke_cli("run", "one").stderr
    assert re.search(r"^(Training|Scoring|Writing) .*, about \d+ s left$", stderr, re.MULTILINE), stderr
    assert re.search(r"^Scoring on held-out samples \([0-4]/4\)", stderr, re.MULTILINE), stderr


@pytest.mark.parametrize(
    ("seconds", "expected"), [(0.2, "1 s"), (89, "89 s"), (600, "10 min"), (9000, "2.5 h")]
)
def test_format_duration_rounds_to_suitable_unit(seconds, expected):
    assert format_duration(seconds) == expected
