"""Tests of the report's headline, statements and caveats."""

from copy import deepcopy

import pytest

from enns_pipeline.report.caveats import collect_caveats
from enns_pipeline.report.conclusion import build_conclusion


@pytest.fixture
def contents(binary):
    return deepcopy(binary.contents)


@pytest.fixture
def format_conclusion(binary):
    """Return a function that joins the headline, statements and caveats of ``contents``."""

    def format_text(contents):
        conclusion = build_conclusion(contents, binary.view)
        return " ".join([conclusion["headline"], *conclusion["statements"], *collect_caveats(contents, [])])

    return format_text


def make_interval(low, high):
    return {"value": (low + high) / 2, "low": low, "high": high}


def test_statements_start_with_associations_signals_panel_and_error_rates(binary):
    associations, signals, panel, decisions, *_ = binary.contents["verdict"]["statements"]
    scores = binary.contents["evaluation"]["scores"]
    assert "of 39 features are associated" in associations
    assert signals.startswith("2 separate signals")
    assert f"AUC {scores['enns']['auc']['value']:.3f}" in panel
    assert f"{scores['all']['auc']['value']:.3f} with all features" in panel
    assert all(
        f"{scores['enns'][name]['value']:.0%} (" in decisions for name in ("sensitivity", "specificity")
    )
    assert not [word for word in ("confirmed", "marker", "stand-in") if word in binary.report.conclusion]


@pytest.mark.parametrize(
    ("low", "high", "fragment"),
    [
        (0.01, 0.2, "ahead of the lasso"),
        (-0.01, 0.3, "distinguished from the lasso"),
        (-0.2, -0.01, "behind the lasso"),
    ],
)
def test_baseline_comparison_depends_on_gain_interval(contents, format_conclusion, low, high, fragment):
    contents["evaluation"]["gains"]["lasso"]["auc"] = make_interval(low, high)
    assert fragment in format_conclusion(contents)


@pytest.mark.parametrize(
    ("n_associated", "probabilities", "predicts", "outcome", "fragment"),
    [
        (3, [], True, "found", "”, no signal stands out, and a panel of 4 predicts it (AUC 0.9"),
        (
            2,
            [0.9] * 4,
            True,
            "found",
            "2 features are individually associated with “<b>outcome</b>”, 4 separate signals",
        ),
        (0, [0.9], True, "found", "associated with “<b>outcome</b>”, 1 signal stands out, and a panel"),
        (
            0,
            [],
            True,
            "partial",
            "No feature is individually associated with “<b>outcome</b>”, no signal stands out, but",
        ),
        (1, [0.9], False, "partial", "but no panel was shown to predict"),
        (0, [None], False, "nothing", "Nothing was found"),
        (0, [], False, "nothing", "Nothing was found"),
    ],
)
def test_headline_claims_only_supported_findings(
    binary, contents, n_associated, probabilities, predicts, outcome, fragment
):
    contents["n_associated"], contents["evaluation"]["predicts"] = n_associated, predicts
    contents["signals"] = [
        contents["signals"][0] | {"probability": probability} for probability in probabilities
    ]
    conclusion = build_conclusion(contents, binary.view)
    assert conclusion["outcome"] == outcome
    assert fragment in conclusion["headline"]


def test_prediction_explained_by_forced_features_is_not_a_finding(contents, format_conclusion):
    evaluation = contents["evaluation"]
    evaluation["gains"]["forced"], evaluation["scores"]["forced"] = (
        {"auc": make_interval(-0.05, 0.05)},
        {"auc": make_interval(0.8, 1)},
    )
    assert "not shown to add to the forced features: AUC gains 0.000 (" in format_conclusion(contents)
    assert format_conclusion(contents | {"n_associated": 0, "signals": []}).startswith(
        "Nothing was found beyond the forced"
    )


def test_headline_states_gain_over_forced_features(survival):
    forced_gain = survival.contents["evaluation"]["gains"]["forced"]["c_index"]
    value, low, high = (forced_gain[key] for key in ("value", "low", "high"))
    fragment = f"adds {value:.3f} ({low:.3f} to {high:.3f}) to the forced features'"
    assert fragment in survival.contents["verdict"]["headline"]


def test_headline_caveat_is_appended_and_lowers_outcome(binary):
    conclusion = build_conclusion(binary.contents, binary.view, "a batch can explain this")
    assert (conclusion["outcome"], conclusion["headline"][-32:]) == (
        "partial",
        "); but a batch can explain this.",
    )


def test_gain_over_baselines_is_not_claimed_at_chance_level(contents, format_conclusion):
    evaluation = contents["evaluation"]
    evaluation.update(predicts=False, better_than_chance=[])
    for model in ("lasso", "forest", "dnp"):
        evaluation["gains"][model]["auc"] = make_interval(0.05, 0.2)
    assert "No baseline was shown to beat chance" in format_conclusion(contents)
    assert "ahead" not in format_conclusion(contents)


def test_caveat_if_only_baseline_beats_chance(contents, format_conclusion):
    contents["evaluation"].update(predicts=False, better_than_chance=["forest"])
    assert "the model missed: the random forest" in format_conclusion(contents)


def test_caveat_if_panel_scores_below_all_features(contents, format_conclusion):
    assert "--n-features all" not in format_conclusion(contents)
    contents["evaluation"]["gains"]["all"]["auc"] = make_interval(-0.2, -0.01)
    assert "--n-features all" in format_conclusion(contents)


def test_caveats_for_small_brier_gain_and_unevaluated_hidden_layers(contents, format_conclusion):
    caveats = ("probabilities are hardly better", "no fold's did")
    contents["network"]["hidden_layers"], contents["evaluation"]["hidden_layers"]["used"] = False, 0
    assert not [fragment for fragment in caveats if fragment in format_conclusion(contents)]
    contents["network"]["hidden_layers"] = True
    contents["evaluation"]["gains"]["constant"]["brier"] = make_interval(0.001, 0.002)
    assert all(fragment in format_conclusion(contents) for fragment in caveats)


def test_caveats_start_with_deduplicated_input_findings(contents):
    contents["evaluation"]["stability"]["panel"] = 0.2
    first, second = collect_caveats(contents, ["Two samples are duplicates."] * 2)[:2]
    assert (first, second[:16]) == ("Two samples are duplicates.", "The panel varies")


def test_caveat_names_signal_found_in_few_folds(contents, format_conclusion):
    for signal in contents["signals"]:
        signal["folds"] = 2 if signal["features"] == ["g1"] else 3
    assert "The signal of “g1” was found in fewer than half of the folds" in format_conclusion(contents)


def test_paper_method_signals_have_no_probability(paper_method_report):
    assert [
        (signal["features"], signal["probability"])
        for signal in paper_method_report.report.summary["signals"]
    ] == [(["g0"], None)]
    assert "The vote chose “g0”" in paper_method_report.report.conclusion
    assert paper_method_report.page.count("no error control") == 1
