"""Tests that no shareable file of a report holds a sample id or a table by sample."""

import base64
import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from enns_pipeline.io.cohort import Cohort
from enns_pipeline.report.legacy import redact_legacy_report
from enns_pipeline.report.privacy import SampleRedactor

MARKER = "MRN77"


def decode_files(files):
    """Return all text in ``files``, with that of the files embedded in them at any depth."""
    text = b"\n".join(files.values())
    embedded = dict(enumerate(map(base64.b64decode, re.findall(rb"base64,([\w+/=]+)", text))))
    return text.decode(errors="replace") + (decode_files(embedded) if embedded else "")


@pytest.fixture(scope="module")
def marked(make_report):
    """The first sample is bad and has an extreme label, and a note names a sample that was left out."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(50, 30))
    y = (X[:, 0] + 0.3 * rng.normal(size=50)).round(6)
    X[0], y[0] = 30 * X[0], 777.125
    design = {"notes": (f"Left out 1 sample by --drop-samples 'sample={MARKER}99': '{MARKER}99'.",)}
    settings = {"drop_samples": (f"sample={MARKER}99",), "files": ("/home/someone/study.csv",)}
    return make_report(
        X, y, None, design, id_prefix=MARKER, n_features=2, folds=2, panel_sizes=(), baselines=(), **settings
    )


def test_shareable_files_hold_no_ids_or_sample_values(marked):
    report = marked.report
    text = decode_files(report.files) + json.dumps([report.markdown, report.summary, report.conclusion])
    sample_values = [*marked.cohort.labels, *marked.cohort.features["g0"]]
    assert [value for value in (MARKER, "someone", *map(str, sample_values)) if value in text] == []
    assert "Found 1 bad sample: [withheld]" in marked.page
    assert "circled: [withheld]" in marked.page


def test_sample_files_name_samples(marked):
    page = marked.report.sample_files["report.html"].decode()
    assert f"Found 1 bad sample: &#39;{MARKER}0&#39;" in page
    assert any(f"'{MARKER}0' (777.125)" in warning for warning in marked.report.warnings)
    assert marked.read_table("predictions.csv")["sample"].tolist() == marked.cohort.features.index.tolist()


def test_shareable_json_has_no_survival_times(survival):
    text = survival.report.files["report.json"].decode()
    horizons = [survival.view.diagnostics[key] for key in ("horizon", "last_time")]
    assert {time for time in survival.cohort.labels if str(time) in text} <= set(horizons)


def test_redact_legacy_report_removes_ids_from_pages_and_figures(marked):
    figure = f'<svg><text x="1">  {MARKER}0  </text><text x="2">g0</text></svg>'.encode()
    documents = marked.report.files | marked.report.sample_files
    warnings = "".join(f"<li>{warning}</li>" for warning in marked.report.warnings).replace("'", "&#39;")
    page = (
        f'{warnings}<img src="data:image/svg+xml;base64,{base64.b64encode(figure).decode()}">'
        f"<pre>drop_samples:\n- sample={MARKER}99\nseed: 0\n</pre>"
        '<div><dt><a href="predictions.csv">predictions.csv</a></dt><dd>each sample</dd></div>'
    )
    files = redact_legacy_report(
        documents
        | dict.fromkeys(("report.html", "tripod-ai.html"), page.encode())
        | {"figure-components.svg": figure}
    )

    assert MARKER not in decode_files(files)
    assert set(documents) - set(files) == {"predictions.csv"}
    assert b"predictions.csv" not in files["report.html"]
    assert files["figure-components.svg"] == b'<svg><text x="2">g0</text></svg>'


@pytest.fixture(scope="module")
def redactor():
    ids = ["1", "S2", "O'Neil 3", *(f"S{number}" for number in range(4, 25))]
    cohort = Cohort(
        pd.DataFrame(0.0, ids, ["g0", "g1"]), pd.Series(["0", "1"] * 12, ids), "classification", "dx"
    )
    descriptors = {"donor": [f"D{row // 2}" for row in range(24)], "tissue": ["gut", "skin"] * 12}
    groups = pd.Series(descriptors["donor"], ids, name="donor")
    return SampleRedactor.from_cohort(replace(cohort, descriptors=descriptors, groups=groups))


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        (
            "Left out 3 samples without 'dx': 'a', 'b' and 1 more.",
            "Left out 3 samples without 'dx': *.",
        ),
        ("Found 2 bad samples: '1' is far; 'O'Neil 3' too.", "Found 2 bad samples: * is far; * too."),
        ("'g0' is high in 1 sample: 'S2' (-1.5e+03).", "'g0' is high in 1 sample: *."),
        ("Pass --drop-samples 'id=S2' --drop-samples 'id=x'.", "Pass --drop-samples *."),
        ("Pass --keep-samples 'donor=D1,D2'.", "Pass --keep-samples *."),
        ("Seen in training: 'D3'.", "Seen in training: *."),
        ("run_S2.RCC: has no header.", "*: has no header."),
        ("Class '1' has 2 samples. Pass --drop-samples 'dx=1'.", None),
        ("Sample ids are in column 'MRN' of table_1.csv.", None),
        ("The samples of 'gut' were kept by --keep-samples 'Plate=*002'.", None),
        ("Its rows give 24 samples ('Run') by 12 features ('Gene'), with the values of 'Area'.", None),
        ("Left out the columns 'Gene', 'Description'.", None),
    ],
)
def test_redact_message_withholds_only_samples_and_subjects(redactor, message, expected):
    assert redactor.redact_message(message) == (expected.replace("*", "[withheld]") if expected else message)


def test_redact_record_withholds_settings_that_name_samples(redactor):
    settings = {"files": ["S2.RCC", "S99.RCC"], "drop_samples": ["MRN=x", "tissue=gut"], "values": ["counts"]}
    assert redactor.redact_record(settings) == {
        "files": ["[withheld]"],
        "drop_samples": ["MRN=[withheld]", "tissue=gut"],
        "values": ["counts"],
    }
