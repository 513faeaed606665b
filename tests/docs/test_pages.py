"""Run the code blocks of the README and the tutorials, and check the results that their text claims."""

import re
from pathlib import Path

import dagster as dg
import pandas as pd
import pytest
from enns_pipeline.assets.definitions import defs
from enns_pipeline.assets.instance import open_instance

from enns_pipeline import load_model
from enns_pipeline.pipeline.operations import load_operations

from .pages import REPOSITORY_ROOT, PageRunner, find_code_blocks

# Added to each cohort, so that the runs take seconds.
FAST_SETTINGS = "folds: 2\nbaselines: none\npanel_sizes: none\nn_bootstraps: 20\npair_budget: 0\n"
PAGES = [
    "README.md",
    "CHANGELOG.md",
    "data/README.md",
    *(f"docs/{page.name}" for page in sorted(REPOSITORY_ROOT.glob("docs/*.md"))),
]


@pytest.fixture
def runner(tmp_path, monkeypatch):
    return PageRunner(tmp_path, monkeypatch, FAST_SETTINGS)


def run_page(runner, page):
    for block in find_code_blocks(page):
        runner.run_block(block)


def get_lead_features(model, names):
    return {names[signal[0]] for signal in model.signals_}


def test_readme_finds_tau(runner):
    run_page(runner, "README.md")
    assert "tau" in runner.command_outputs["run ad_data"]
    assert "tau" in get_lead_features(runner.namespace["model"], runner.namespace["X"].columns)


def parse_score(name, output):
    return float(re.search(rf"^{name}  +(\S+)", output, re.MULTILINE)[1])


def test_tutorial_adjusts_sets_threshold_validates_and_pools(runner):
    run_page(runner, "docs/tutorial.md")

    check_output = runner.command_outputs["check data/plasma/plasma.adat"]
    assert re.findall(r"confounded with '(\w+)'", check_output) == ["NormScale_0_5", "Age"]
    # Pleiotrophin is a well known marker of age on this platform.
    assert "PTN" in runner.command_outputs["run plasma"]
    (page,) = runner.opened_urls
    assert page.endswith("plasma/reports/v1/report.html")
    assert "learned for a sensitivity of 90%" in runner.command_outputs["validate plasma"]
    assert parse_score("AUC", runner.command_outputs["validate plasma"]) > 0.7
    assert len(pd.read_csv("predictions.csv")) == 85
    assert parse_score("AUC", runner.command_outputs["validate three_labs"]) > 0.7


def test_retraining_page_recovers_true_features_and_retrains(runner):
    scheduled = []

    def evaluate_schedule():
        repository = defs().get_repository_def()
        schedule = repository.get_schedule_def("retrain_changed")
        with (
            open_instance(load_operations()) as instance,
            dg.build_schedule_context(instance, repository_def=repository) as context,
        ):
            cohorts = [request.partition_key for request in schedule.evaluate_tick(context).run_requests]
        scheduled.append((schedule.cron_schedule, "trial" in cohorts))

    runner.serve_ui = evaluate_schedule
    run_page(runner, "docs/retraining.md")

    assert "grouped by 'patient'" in runner.command_outputs["check data/trial/counts.tsv"]
    first_version = load_model("trial", version=1)
    names = first_version[:-1].get_feature_names_out()
    signals = [set(names[signal]) for signal in first_version[-1].signals_]
    assert sorted(len(signal & {"GENE0001", "GENE0100", "GENE0200"}) for signal in signals) == [1, 1, 1]
    assert first_version[-1].associations_["q_value"].lt(0.05).sum() > 20
    assert scheduled == [("0 6 * * 1", True)]
    assert re.search(r"^trial +2 .* 320 ", runner.command_outputs["models trial"], re.MULTILINE)


def test_retraining_page_matches_example_spec(runner):
    runner.extra_settings = ""
    example_block, *_ = find_code_blocks("docs/retraining.md")
    runner.run_block(example_block)
    documented_spec = next(
        block["code"] for block in find_code_blocks("docs/retraining.md") if block["language"] == "yaml"
    )
    assert Path("data/trial/cohort.yaml").read_text().endswith(documented_spec.partition("\n")[2])


def test_notebook_page_finds_tau_and_amyloid(runner):
    run_page(runner, "docs/notebook.md")
    effect, model = runner.namespace["associated"]["effect"], runner.namespace["model"]
    assert effect["tau"] > 0 > effect["Ab_42"]
    assert "tau" in get_lead_features(model, runner.namespace["X"].columns)
    assert sum(map(len, model.signals_)) < len(effect) / 2
    assert runner.namespace["auc"].mean() > 0.8


def test_library_page_output_matches(runner):
    for block in find_code_blocks("docs/library.md"):
        assert runner.run_block(block) == (block["output"] or ""), block["code"]


def read_prose(page):
    return re.sub(r"^```.*?^```", "", (REPOSITORY_ROOT / page).read_text(encoding="utf-8"), flags=re.M | re.S)


@pytest.mark.parametrize("page", PAGES)
def test_links_resolve_to_files_and_headings(page):
    """Anchors follow GitHub's rule. ``make docs`` checks those of the Sphinx site."""
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", read_prose(page)):
        target = (REPOSITORY_ROOT / page).parent / file if file else REPOSITORY_ROOT / page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", read_prose(target), re.MULTILINE)
            assert anchor in {
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            }
