"""Tests of the report's plots."""

from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from sklearn.decomposition import PCA

from enns_pipeline.metrics import Prediction
from enns_pipeline.outcomes import parse_outcome
from enns_pipeline.report.plots import samples
from enns_pipeline.report.plots.associations import plot_volcano
from enns_pipeline.report.plots.base import ColorMapping, use_plot_style
from enns_pipeline.report.plots.model import plot_votes
from enns_pipeline.report.views.classification import ClassificationView


def extract_svg_texts(svg):
    return [node.text.strip() for node in ElementTree.fromstring(svg).findall(".//{*}text")]


def test_plots_render_names_and_labels_literally(multiclass, unsafe_text):
    files = multiclass.report.files
    for name in ("votes", "heatmap"):
        assert {"$x^{$", "=SUM(1)", "a|b", "遺伝子 ген"} <= set(
            extract_svg_texts(files[f"figure-{name}.svg"])
        )
    legend = extract_svg_texts(files["figure-roc.svg"])
    assert set(unsafe_text.labels[:2]) <= set(legend)
    assert any("_腫瘍" in text for text in legend)


def test_kaplan_meier_starts_with_all_samples_at_risk(survival):
    labels = extract_svg_texts(survival.report.files["figure-kaplan-meier.svg"])
    groups = survival.contents["evaluation"]["diagnostics"]["risk_groups"]
    assert sum(group["at_risk"][0] for group in groups) == 150
    assert " ".join(str(count) for group in groups for count in group["at_risk"]) in " ".join(labels)


def test_principal_components_are_colored_by_site(counts):
    assert {"By sites", "north", "west"} <= set(
        extract_svg_texts(counts.report.files["figure-components.svg"])
    )


def test_component_scores_use_highest_variance_features(monkeypatch):
    monkeypatch.setattr(samples, "MAX_PCA_FEATURES", 30)
    rng = np.random.default_rng(0)
    variable = 3 * rng.normal(size=(50, 1)) + rng.normal(size=(50, 30))
    scores, variance_ratios, n_used = samples.compute_component_scores(
        np.hstack([rng.random((50, 70)), variable])
    )
    expected = PCA(1).fit(standardized := (variable - variable.mean(0)) / variable.std(0))
    assert np.abs(scores[:, 0]) == pytest.approx(np.abs(expected.transform(standardized)[:, 0]), abs=1e-3)
    assert (variance_ratios[0], n_used) == (
        pytest.approx(expected.explained_variance_ratio_[0], abs=1e-4),
        30,
    )


def test_principal_components_name_outliers_only_in_caption():
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 50)), [f"sample{row}" for row in range(60)])
    X.iloc[7] += 6
    with use_plot_style():
        plot = samples.plot_principal_components(
            X, [ColorMapping.from_categorical("label", np.arange(60) % 2)]
        )
        assert b"sample" not in plot.svg
    assert plot.caption.endswith("are circled: 'sample7'.")


def test_votes_legend_explains_every_bar():
    table = pd.DataFrame(
        {
            "feature": list("abcd"),
            "status": "panel only",
            "vote_share": [0.9, 0.5, 0.2, 0.1],
            "in_panel": [True, False, True, True],
            "signal": [1, 0, 2, 0],
        }
    )
    (legend,) = plot_votes(table, 10, 0.3, has_fixed_size=False).figure.legends
    assert [text.get_text() for text in legend.texts] == [
        "In the panel, as part of a signal",
        "In the panel, to improve prediction",
        "Not in the panel",
        "Threshold, 30%",
    ]


def test_volcano_labels_avoid_threshold_line(binary):
    table = pd.DataFrame(
        {"effect": [2.0, -1.0, 0.1], "p_value": [1e-9, 1e-3, 0.5], "q_value": [1e-8, 0.01, 0.5]},
        ["first", "last", "null"],
    ).assign(sd=1.0, nonlinear=False, in_panel=False, by_detection=False, statistic=1.0)
    plot = plot_volcano(table, binary.view, 0.05, True).plot
    for (axes,) in (plot.figure.axes, plot.narrow_figure.axes):
        line_y = axes.transData.transform((0, 3))[1]
        assert [text.get_window_extent().y0 > line_y for text in axes.texts] == [True, True]


def test_volcano_with_450k_features_is_small_and_counts_all(binary):
    z = np.sort(np.random.default_rng(0).normal(size=450_000))[::-1]
    p_values = np.exp(-(z**2) / 2)
    table = pd.DataFrame(
        {"effect": z, "sd": 1.0, "p_value": p_values, "q_value": np.where(z > z[9], 0.01, 1)}
    )
    with use_plot_style():
        svg = plot_volcano(
            table.assign(nonlinear=False, in_panel=False, by_detection=False, statistic=1.0),
            binary.view,
            0.05,
            True,
        ).plot.svg
    assert len(svg) < 150_000
    assert {"449,991 not associated", "9 higher in “case”", "log2 fold change"} <= set(extract_svg_texts(svg))


@pytest.mark.parametrize("n_classes", [10, 20])
def test_roc_axes_keep_height_with_many_long_class_names(n_classes):
    names = np.array([f"a subtype with a rather long name, number {code}" for code in range(n_classes)])
    outcome = parse_outcome(names.repeat(3))
    outputs = np.random.default_rng(0).dirichlet(np.ones(n_classes), outcome.n_rows)
    figure = ClassificationView(outcome, [Prediction(outputs)], {}, "subtype").plot_roc().figure
    assert figure.axes[0].get_position().height * figure.get_figheight() > 2
