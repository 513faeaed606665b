"""Fixtures that write input tables and read them through the library or the command line."""

import json
import re
import shlex

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from enns_pipeline.cli.main import main
from enns_pipeline.config import InputSettings
from enns_pipeline.io.reader import read_cohort


@pytest.fixture(autouse=True)
def isolated_working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("ENNS_DATA", raising=False)


@pytest.fixture
def table():
    """Return 24 samples by 30 genes, indexed by sample ID, with the label in the first column."""
    values = np.random.default_rng(0).normal(size=(24, 30)).round(4)
    samples = pd.Index([f"s{index}" for index in range(1, 25)], name="sample")
    frame = pd.DataFrame(values, samples, [f"g{index}" for index in range(1, 31)])
    frame.insert(0, "label", ["normal", "tumör"] * 12)
    return frame


@pytest.fixture
def genes(table):
    return table.drop(columns="label")


@pytest.fixture
def read_input(tmp_path):
    def read_files(*files, target="label", **settings):
        return read_cohort(InputSettings(files=files, target=target, **settings), tmp_path)

    return read_files


@pytest.fixture
def read_table(read_input):
    def read_table(frame, **settings):
        frame.to_csv("table.csv")
        return read_input("table.csv", **settings)

    return read_table


@pytest.fixture
def reference_cohort(table, read_table):
    return read_table(table)


@pytest.fixture
def enns():
    return lambda *arguments: CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture
def check_json(enns):
    def check_json(*arguments):
        result = enns("check", *arguments, "--json")
        assert result.exit_code == 0, result.stderr
        return json.loads(result.stdout)

    return check_json


@pytest.fixture
def follow_advice(enns):
    """Run ``enns check``, then rerun it with the flags that follow the pattern ``after`` in its output."""

    def rerun_with_advice(*arguments, after):
        first_result = enns("check", *arguments)
        advice = re.search(rf"{after}((?: ?--[a-z-]+(?: '[^']*'| gsea| long)?)+)", first_result.output)
        assert advice, first_result.output
        second_result = enns("check", *arguments, *shlex.split(advice[1]), "--json")
        assert second_result.exit_code == 0, second_result.stderr
        assert advice[0] not in second_result.output
        return json.loads(second_result.stdout)

    return rerun_with_advice
