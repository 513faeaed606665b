"""Tests of the HTML report in a headless browser."""

import io
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from enns_pipeline.report.feature_table import FeatureTable
from enns_pipeline.utils.escaping import encode_csv
from enns_pipeline.utils.formatting import to_single_line

DESKTOP, PHONE = {"width": 1280, "height": 800}, {"width": 390, "height": 800}
CHROMIUM_ARGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
]
COMMON_PLOTS = {"volcano", "comparison", "components"}
FINDING_PLOTS = COMMON_PLOTS | {"values", "heatmap", "votes"}
CLASSIFICATION_PLOTS = {"roc", "calibration", "confusion"}
EXPECTED_PLOTS = {
    "binary": FINDING_PLOTS | CLASSIFICATION_PLOTS | {"size", "precision-recall"},
    "multiclass": FINDING_PLOTS | CLASSIFICATION_PLOTS | {"size"},
    "regression": FINDING_PLOTS | {"observed", "pairs", "effects", "permutations"},
    "survival": FINDING_PLOTS | {"kaplan-meier", "calibration", "hazard-ratios"},
    "counts": FINDING_PLOTS | {"observed"},
    "all_features_report": COMMON_PLOTS | {"values", "observed"},
    "noise": COMMON_PLOTS | CLASSIFICATION_PLOTS,
}


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium")):
        pytest.skip("chromium is not on the PATH")
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=chromium, args=CHROMIUM_ARGS)
        yield browser
        browser.close()


@pytest.fixture
def open_page(browser, tmp_path):
    """Return a function that opens a page alone in an empty directory. A request or error fails the test."""
    contexts, unexpected_events = [], []

    def open_report(html, **options):
        path = tmp_path / "report.html"
        path.write_text(html, encoding="utf-8")
        contexts.append(browser.new_context(**{"offline": True, "viewport": DESKTOP, **options}))
        page = contexts[-1].new_page()
        page.on(
            "request",
            lambda request: (
                request.url.startswith((path.as_uri(), "blob:")) or unexpected_events.append(request.url)
            ),
        )
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda message: unexpected_events.append(str(message)))
        page.goto(path.as_uri())
        return page

    yield open_report
    for context in contexts:
        context.close()
    assert unexpected_events == []


def has_horizontal_overflow(page):
    return page.evaluate(
        "[document.documentElement, ...document.querySelectorAll('.scroll')]"
        ".some(element => element.scrollWidth > element.clientWidth)"
    )


def get_names(page):
    return page.locator("#feature-table tbody th").all_text_contents()


def get_cell_texts(page, selector):
    return [" ".join(text.split()) for text in page.locator(f"{selector} tbody tr > *").all_text_contents()]


def download_file(page, selector):
    with page.expect_download() as download:
        page.click(selector)
    return download.value.suggested_filename, download.value.path().read_bytes()


@pytest.mark.parametrize("fixture_name", EXPECTED_PLOTS)
def test_page_is_self_contained_and_fits_both_widths(open_page, request, fixture_name):
    result = request.getfixturevalue(fixture_name)
    page = open_page(result.page)

    assert page.inner_text("h1") == result.contents["verdict"]["headline"]
    assert "version 3, trained on 9 January 2027" in page.inner_text("header")
    answers = page.locator("#verdict .answer").all_inner_texts()
    assert all(map(str.__contains__, answers, result.contents["verdict"]["statements"][:3], strict=True))
    conclusion_box = page.locator("#verdict").bounding_box()
    assert conclusion_box["y"] + conclusion_box["height"] < 800
    dead_links = page.evaluate(
        "[...document.links].map(link => link.getAttribute('href'))"
        ".filter(href => !href.startsWith('data:') && !document.getElementById(href.slice(1)))"
    )
    assert dead_links == []
    figures = page.locator("figure").evaluate_all("figures => figures.map(figure => figure.id + '.svg')")
    assert set(figures) == {name for name in result.report.files if name.endswith(".svg")}
    assert set(figures) >= {f"figure-{name}.svg" for name in EXPECTED_PLOTS[fixture_name]}
    assert page.evaluate("[...document.images].every(image => image.naturalWidth)")
    assert len(result.page) < 2_000_000

    assert page.inner_text("#feature-status").endswith(f"of {result.cohort.features.shape[1]:,} features")
    scripted_cells = get_cell_texts(page, "#feature-table")
    assert scripted_cells == get_cell_texts(page, "#leading-features")[: len(scripted_cells)]
    assert not has_horizontal_overflow(page)
    page.set_viewport_size(PHONE)
    assert not has_horizontal_overflow(page)


def test_feature_table_searches_filters_and_sorts(open_page, binary):
    page, associations = open_page(binary.page), binary.read_table("associations.csv")
    page.click("#feature-next")
    assert get_names(page) == associations["feature"][10:20].tolist()

    page.fill("#feature-search", "G_1")
    assert (get_names(page)[0], page.inner_text("#feature-download")) == ("g1", "CSV of 11 rows")
    page.fill("#feature-search", "g10")
    assert get_cell_texts(page, "#feature-table")[:2] == ["g10", "not tested: constant"]
    page.fill("#feature-search", "g39, g27")
    assert sorted(get_names(page)) == ["g27", "g39"]
    page.fill("#feature-search", "absent")
    assert page.inner_text("#feature-status") == "None of the 40 features matches"

    page.fill("#feature-search", "")
    page.select_option("#feature-filter", "in the panel")
    page.click("#feature-table th.panel_rank")
    assert get_names(page) == binary.contents["selected"]
    page.select_option("#feature-filter", "all features")
    for is_ascending in (False, True):
        page.click("#feature-table th.effect")
        assert (
            get_names(page)
            == associations.sort_values("effect", ascending=is_ascending)["feature"][:10].tolist()
        )
    page.click("#feature-table th.feature")
    assert get_names(page) == [f"g{index}" for index in range(10)]
    page.fill("#feature-max-q", "0.05")
    assert set(get_names(page)) == set(associations.query("associated")["feature"])


@pytest.mark.parametrize("viewport", [DESKTOP, PHONE])
def test_volcano_marks_selected_row_and_names_pointed_dot(open_page, binary, viewport):
    page = open_page(binary.page, viewport=viewport)
    page.fill("#feature-search", "g1")
    page.click("#feature-table tbody tr")
    box = page.locator(".marker.selected").bounding_box()
    x, y = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
    # The dot of g1, the only feature that is lower in cases, is blue.
    screenshot = page.screenshot(clip={"x": round(x), "y": round(y), "width": 1, "height": 1})
    red, _, blue = Image.open(io.BytesIO(screenshot)).convert("RGB").getpixel((0, 0))
    assert blue > red + 50

    page.fill("#feature-search", "g39")
    page.locator(".marker.selected").scroll_into_view_if_needed()
    box = page.locator(".marker.selected").bounding_box()
    page.mouse.click(box["x"] + 5, box["y"] + 5)
    assert page.inner_text(".marker.pointed bdi") == page.inner_text("tr.selected th") == "g1"


def test_downloads_match_stored_files_and_png_has_print_resolution(open_page, binary):
    page, files = open_page(binary.page), binary.report.files
    links = page.locator(".download a").all_text_contents()
    assert {"signals.csv", "panel.csv", "scores.csv", "folds.csv", "validation-size.csv"} <= set(links)
    for name, selector in {
        "panel.csv": "a[download='panel.csv']",
        "figure-volcano.svg": "#figure-volcano [data-format=svg]",
        "figure-values.svg": "#figure-values [data-format=svg]",
    }.items():
        assert download_file(page, selector) == (name, files[name])

    image = Image.open(io.BytesIO(download_file(page, "#figure-volcano [data-format=png]")[1]))
    assert (image.width, image.info["dpi"]) == (2760, pytest.approx((300, 300), abs=0.01))
    assert len(image.getcolors(100_000)) > 100

    table = pd.read_csv(io.BytesIO(download_file(page, "#feature-download")[1]), index_col="feature")
    expected = binary.read_table("associations.csv").set_index("feature")
    columns = ["effect", "low", "fold_change", "p_value", "q_value", "signal"]
    assert set(table.index) == set(binary.cohort.features.columns)
    np.testing.assert_allclose(table.loc[expected.index, columns], expected[columns], rtol=1e-6)


def test_names_stay_text_in_page_and_csv(open_page, multiclass, unsafe_text):
    page = open_page(multiclass.page)
    assert (page.locator("script").count(), page.title()) == (2, "study: ENNS report")
    assert page.locator("h1 b, img:not([src^='data:'])").count() == 0
    names = page.locator("#panel tbody th .name").all_text_contents()
    assert set(names) == set(map(to_single_line, unsafe_text.names))

    page.select_option("#feature-filter", "in the panel")
    assert set(get_names(page)) == set(names)
    downloaded_csv = download_file(page, "#feature-download")[1]
    expected_csv = encode_csv(pd.DataFrame({"feature": unsafe_text.names, "index": 0}))
    actual, expected = (pd.read_csv(io.BytesIO(data))["feature"] for data in (downloaded_csv, expected_csv))
    assert sorted(actual) == sorted(expected)
    assert "'=SUM(1)" in set(actual)


def test_leading_rows_are_shown_without_scripts_and_in_print(open_page, multiclass):
    page = open_page(multiclass.page, java_script_enabled=False)
    assert page.locator("#leading-features tbody tr:visible").count() == 10
    assert page.locator("button:visible, input:visible").count() == 0

    page = open_page(multiclass.page, viewport={"width": 688, "height": 1000})  # A4 inside the margins
    page.fill("#feature-search", "absent")
    page.emulate_media(media="print")
    assert page.locator("#leading-features tbody tr:visible").count() == 20
    assert not has_horizontal_overflow(page)
    assert 2 <= page.pdf(format="A4").count(b"/Type /Page\n") <= 9


def test_table_of_100000_features_keeps_one_page_in_document(open_page, all_features_report):
    names = pd.Index([f"gene{index}" for index in range(100_000)])
    numbers = dict.fromkeys(("effect", "low", "high", "p_value", "q_value"), np.linspace(0, 1, len(names)))
    constants = {
        "association": "not associated",
        "associated": False,
        "censored": False,
        "detection": "",
        "trend": "",
    }
    table = pd.DataFrame(numbers | constants | {"signal": np.nan, "vote_share": 0.0}, names)
    payload = str(FeatureTable.from_frame(table, None).payload)
    page = open_page(re.sub('(?<=id="feature-data">)[^<]*', lambda _: payload, all_features_report.page))

    assert page.inner_text("#feature-status") == "1\N{EN DASH}10 of 100,000 features"
    page.click("#feature-table th.effect")
    assert get_names(page) == names[:-11:-1].tolist()
    page.fill("#feature-search", "gene76543")
    assert get_names(page) == ["gene76543"]
