"""Association tests from input files: only measured values are tested, each kind on its own scale."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks.studies.missing_values import score_associations
from benchmarks.study_designs import MISSINGNESS_PATTERNS, simulate_count_study, simulate_missing_values
from enns_pipeline import EnnsError, ENNSSelector
from enns_pipeline.config import PreprocessSettings
from enns_pipeline.io.cohort import Cohort
from enns_pipeline.io.value_type import ValueType
from enns_pipeline.preprocessing.description import describe_preprocessing
from enns_pipeline.preprocessing.measurements import Measurements
from enns_pipeline.preprocessing.training_set import prepare_training_set
from enns_pipeline.utils.disclosure import compute_smoothed_quantiles
from enns_pipeline.validation.checks import collect_findings

VALUES_DIRECTORY = Path(__file__).parent / "values"
DEFAULT_SETTINGS = PreprocessSettings()
IS_CASE = np.arange(40) % 2 == 1
SAMPLE_IDS = [f"K{number:02}" for number in range(40)]


def compute_sorted_associations(cohort, **settings):
    measurements = Measurements.from_cohort(cohort, PreprocessSettings(**settings))
    return measurements.compute_associations(0.05).sort_values("p_value")


def average_metric(trials, name):
    return np.nanmean([trial[name] for trial in trials])


@pytest.fixture
def read_with_sheet(read_input):
    pd.DataFrame({"sample": SAMPLE_IDS, "label": np.where(IS_CASE, "case", "control")}).to_csv(
        "sheet.csv", index=False
    )
    return lambda *files, **settings: read_input(*files, labels="sheet.csv", **settings)


@pytest.fixture
def log_intensities():
    rng = np.random.default_rng(0)
    return pd.DataFrame(rng.normal(rng.normal(20, 2, 200), 0.4, (40, 200)), SAMPLE_IDS).add_prefix("P")


@pytest.mark.parametrize("pattern", MISSINGNESS_PATTERNS)
def test_associations_control_fdr_and_coverage_with_missing_values(pattern):
    trials = [score_associations(simulate_missing_values(pattern, 0.4, seed)) for seed in range(6)]
    assert average_metric(trials, "false_share") < 0.09
    assert average_metric(trials, "unmarked_coverage") > 0.88
    if pattern == "below a limit":
        assert average_metric(trials, "marked") > 0.5
    else:
        assert average_metric(trials, "marked") < 0.1
        assert average_metric(trials, "log_fold") == pytest.approx(1, abs=0.06)


def test_low_count_fold_changes_are_unbiased_by_depth():
    trials = [score_associations(simulate_count_study(1, 4, 2.5, seed)) for seed in range(4)]
    assert average_metric(trials, "log_fold") == pytest.approx(2, abs=0.15)
    assert average_metric(trials, "coverage") > 0.88
    assert average_metric(trials, "false_share") < 0.11


@pytest.mark.parametrize("pattern", ["a batch", "all cases", "whole samples"])
def test_sample_level_missingness_gives_no_associations(pattern, log_intensities, read_with_sheet):
    rng = np.random.default_rng(1)
    rows = {"a batch": IS_CASE & (np.arange(40) < 32), "all cases": IS_CASE}.get(pattern)
    if rows is None:
        missing = rng.random(log_intensities.shape) < np.where(IS_CASE, 0.4, 0.05)[:, None]
    else:
        missing = np.outer(rows, np.arange(200) < 80)
    log_intensities.mask(missing).to_csv("a.csv")
    cohort = read_with_sheet("a.csv")
    assert (compute_sorted_associations(cohort)["q_value"] <= 0.01).sum() == 0
    if rows is not None:
        assert "missing together in 80 features" in dict(collect_findings(cohort))["values_ready"]
        assert prepare_training_set(cohort, DEFAULT_SETTINGS).preprocessor.n_undetected_ == 0


@pytest.mark.parametrize("kind", [None, "genotypes", "shares", "measurements"])
def test_missing_value_without_detection_limit_takes_median(kind):
    rng = np.random.default_rng(0)
    genotypes = pd.DataFrame(rng.binomial(2, 0.5, (40, 30)), SAMPLE_IDS, dtype=float).add_prefix("rs")
    genotypes.loc[~IS_CASE, "rs0"] = np.nan
    labels = pd.Series(np.where(IS_CASE, "case", "control"), SAMPLE_IDS)
    cohort = Cohort(genotypes, labels, "classification", forced=("rs0",), value_types={"": ValueType(kind)})
    preprocessor = prepare_training_set(cohort, DEFAULT_SETTINGS).preprocessor
    values = preprocessor.transform(genotypes)["rs0"]
    assert preprocessor.n_undetected_ == 0
    assert values[~IS_CASE].min() > values[IS_CASE].min()


def test_case_only_proteins_rank_first_and_are_imputed_low_in_controls(log_intensities, read_with_sheet):
    rows = (
        (2**log_intensities).stack().rename_axis(["Run", "Protein.Group"]).rename("PG.MaxLFQ").reset_index()
    )
    is_case = rows["Run"].isin(np.array(SAMPLE_IDS)[IS_CASE])
    protein = rows["Protein.Group"]
    is_undetected = (protein.isin(["P0", "P1"]) & ~is_case) | ((protein == "P1") & (rows["Run"] < "K05"))
    rows["Global.PG.Q.Value"] = np.where(protein == "P9", 0.4, 0.001)
    rows[~is_undetected].assign(**{"Precursor.Id": protein, "Precursor.Quantity": 1.0}).to_parquet(
        "report.parquet"
    )
    cohort = read_with_sheet("report.parquet")
    associations = compute_sorted_associations(cohort)
    assert (
        list(associations.index[associations["by_detection"]]) == list(associations.index[:2]) == ["P0", "P1"]
    )
    assert associations["detection"]["P1"] == "detected in 18 of 20 case and 0 of 20 control"
    assert "P9" not in associations.index
    values = prepare_training_set(cohort, DEFAULT_SETTINGS).X["P1"]
    assert values[~IS_CASE].max() < log_intensities["P1"][IS_CASE][2:].min()


@pytest.mark.parametrize(("transform", "sign"), [("auto", -1), ("none", 1)])
def test_undetermined_ct_is_imputed_as_high_cycle_count(transform, sign, read_input):
    cohort = read_input(str(VALUES_DIRECTORY / "undetermined_imputed_as_median/ct.csv"), target="group")
    associations = compute_sorted_associations(cohort, transform=transform)
    assert set(associations.index[associations["q_value"] <= 0.05]) == {"miR-1", "miR-2"}
    cycles = sign * prepare_training_set(cohort, PreprocessSettings(transform=transform)).X["miR-1"]
    assert cycles[cohort.labels == "control"].min() > cohort.features["miR-1"].max()


def test_value_kind_precedence_is_vendor_then_flag_then_inference(
    read_input, log_intensities, read_with_sheet
):
    directory = VALUES_DIRECTORY / "maxquant_taken_as_counts"
    files = {"labels": str(directory / "samples.csv"), "target": "group"}
    cohort = read_input(str(directory / "proteinGroups.txt"), **files, values=("counts",))
    assert (
        "are intensities, as MaxQuant writes them"
        in describe_preprocessing(prepare_training_set(cohort, DEFAULT_SETTINGS).preprocessor)[0]
    )
    assert "--values says counts" in cohort.warnings[0].message
    log_intensities.to_csv("a.csv")
    cohort = read_with_sheet("a.csv", values=("intensities",))
    training_set = prepare_training_set(cohort, PreprocessSettings(no_adjust=("level",)))
    assert "as --values says" in describe_preprocessing(training_set.preprocessor)[0]
    np.testing.assert_allclose(training_set.X, np.log2(log_intensities))
    (log_intensities - 20).to_csv("a.csv")
    with pytest.raises(EnnsError, match="negative values, so it cannot hold counts"):
        prepare_training_set(read_with_sheet("a.csv", values=("counts",)), DEFAULT_SETTINGS)


@pytest.mark.parametrize("file_name", ["acids.csv", "acids_reordered.csv"])
def test_concentrations_are_log_transformed_regardless_of_order(file_name, read_input):
    cohort = read_input(
        str(VALUES_DIRECTORY / "sorted_concentrations_not_logged" / file_name), target="group"
    )
    np.testing.assert_allclose(prepare_training_set(cohort, DEFAULT_SETTINGS).X, np.log2(cohort.features))


def test_depth_difference_in_estimated_counts_gives_no_associations(read_with_sheet):
    study = simulate_count_study(2, 1, 1.3, seed=0)
    reads = study.features * np.random.default_rng(0).uniform(0.95, 1.05, study.features.shape)
    for sample, (_, sample_reads) in zip(SAMPLE_IDS, reads.iterrows(), strict=True):
        Path("quants", sample).mkdir(parents=True)
        columns = {
            "Length": 1500,
            "EffectiveLength": 1300,
            "TPM": sample_reads / sample_reads.sum() * 1e6,
            "NumReads": sample_reads,
        }
        pd.DataFrame(columns).rename_axis("Name").to_csv(f"quants/{sample}/quant.sf", sep="\t")
    cohort = read_with_sheet("quants")
    assert cohort.value_types[""].kind == "estimated-counts"
    assert (compute_sorted_associations(cohort)["q_value"] <= 0.01).sum() == 0


def test_nanostring_is_normalized_by_housekeeping_genes_when_majority_increases(read_with_sheet):
    rng = np.random.default_rng(0)
    names = [
        f"{kind}{number}" for kind, count in (("UP", 30), ("FLAT", 10), ("HK", 6)) for number in range(count)
    ]
    means = rng.lognormal(6, 1, len(names))
    for sample, is_case in zip(SAMPLE_IDS, IS_CASE, strict=True):
        fold_changes = np.where(np.arange(len(names)) < 30, 2.0**is_case, 1) * 1.5**is_case
        counts = rng.poisson(means * fold_changes * rng.lognormal(0, 0.15, len(names)))
        lines = [
            f"{'Housekeeping' if 'HK' in name else 'Endogenous'},{name},NM_0,{count}"
            for name, count in zip(names, counts, strict=True)
        ]
        table = "\n".join(["CodeClass,Name,Accession,Count", *lines])
        text = f"<Header>\nFileVersion,1.7\n</Header>\n\n<Code_Summary>\n{table}\n</Code_Summary>\n"
        Path(f"{sample}.RCC").write_text(text)
    effects = compute_sorted_associations(read_with_sheet(*(f"{sample}.RCC" for sample in SAMPLE_IDS)))[
        "effect"
    ]
    assert effects.filter(like="UP").mean() == pytest.approx(1, abs=0.1)
    assert effects.filter(like="FLAT").mean() == pytest.approx(0, abs=0.1)


def test_silac_uses_normalized_ratios(log_intensities, read_with_sheet):
    ratios = 2 ** (log_intensities - log_intensities.mean() + np.outer(IS_CASE, np.arange(200) < 5))
    blocks = {
        "Ratio H/L ": 3 * ratios,
        "Ratio H/L normalized ": ratios,
        "Intensity ": (2**log_intensities).round(),
    }
    table = pd.concat([block.T.add_prefix(prefix) for prefix, block in blocks.items()], axis=1)
    table.insert(0, "Majority protein IDs", table.index)
    table.rename_axis("Protein IDs").to_csv("proteinGroups.txt", sep="\t")
    associations = compute_sorted_associations(read_with_sheet("proteinGroups.txt"))
    assert set(associations.index[:5]) == {f"P{number}" for number in range(5)}
    assert associations["effect"][:5].mean() == pytest.approx(1, abs=0.2)


def test_uneven_loading_is_corrected_by_default(log_intensities, read_with_sheet):
    (2 ** log_intensities.add(np.random.default_rng(1).normal(0, 0.5, 40), axis=0)).to_csv("a.csv")
    cohort = read_with_sheet("a.csv")
    assert collect_findings(cohort) == []
    assert compute_sorted_associations(cohort)["sd"].median() == pytest.approx(0.4, abs=0.03)
    assert collect_findings(read_with_sheet("a.csv", housekeeping=("P1", "P2", "P3"))) == []


@pytest.mark.parametrize(
    ("corrupt", "diagnosis"),
    [
        (lambda row: 0 * row, "is empty"),
        (lambda row: row // 100, "counts, where the median is"),
        (lambda row: row.where(np.arange(len(row)) % 4 == 0), "lacks 75% of the values"),
        (lambda row: row.sample(frac=1, random_state=0).to_numpy(), "times as far from others"),
    ],
)
def test_bad_sample_is_reported_and_excluded_from_training(corrupt, diagnosis, read_with_sheet):
    counts = simulate_count_study(2, 1, 1, seed=0).features.set_axis(SAMPLE_IDS).astype(float)
    counts.loc["K05"] = corrupt(counts.loc["K05"])
    counts.to_csv("a.csv")
    cohort = read_with_sheet("a.csv")
    [message] = [finding.message for finding in collect_findings(cohort) if "bad sample" in finding.message]
    assert "1 bad sample: 'K05'" in message
    assert diagnosis in message
    assert "K05" not in prepare_training_set(cohort, DEFAULT_SETTINGS).X.index
    assert "K05" in prepare_training_set(cohort, PreprocessSettings(keep_bad_samples=True)).X.index


def test_empty_sample_is_imputed_with_training_medians(read_input):
    cohort = read_input(str(VALUES_DIRECTORY / "empty_sample_unflagged/sparse.csv"), target="group")
    preprocessor, X, _, _ = prepare_training_set(cohort, DEFAULT_SETTINGS)
    expected = compute_smoothed_quantiles(X.to_numpy().T, [0.5])[0]
    np.testing.assert_allclose(preprocessor.transform(cohort.features).loc["s05"], expected)


@pytest.mark.parametrize(
    "study",
    [simulate_missing_values("below a limit", 0.3, 0, 40, 60), simulate_count_study(2, 4, 2, 0)],
    ids=["missing-values", "counts"],
)
def test_estimator_associations_match_cli(study, tmp_path):
    cohort, _ = study.read(tmp_path)
    selector = ENNSSelector(n_bootstraps=2, random_state=0).fit(cohort.features, cohort.labels)
    expected = compute_sorted_associations(cohort).loc[cohort.features.columns]
    columns = ["q_value", "n_measured", "censored", "by_detection"]
    pd.testing.assert_frame_equal(
        selector.associations_[columns], expected[columns], check_names=False, rtol=1e-3
    )
    np.testing.assert_allclose(selector.associations_["effect"].abs(), expected["effect"].abs(), atol=1e-3)
