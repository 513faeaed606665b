"""Number of associations in real cohorts, with real and permuted labels."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import stats

from enns_pipeline.outcomes import Outcome
from enns_pipeline.preprocessing.measurements import Measurements
from enns_pipeline.preprocessing.preprocessor import Preprocessor
from enns_pipeline.stats.associations.design import AssociationDesign
from enns_pipeline.stats.associations.table import compute_association_p_values

from ..cohorts import PREDICTION, SURVIVAL, load_cohort
from ..harness import BenchmarkRunner, Scores, format_results_table

PERMUTATIONS = 100
DESEQ_PERMUTATIONS = 3
LEVELS = (0.05, 0.001)


def _permute_outcome(outcome: Outcome, rng: np.random.Generator) -> Outcome:
    """Permute labels between groups if they are constant within groups, and otherwise within groups."""
    groups = outcome.units.unit_codes
    first = np.unique(groups, return_index=True)[1]
    if np.array_equal(outcome.values, outcome.values[first][groups]):
        return outcome.permute_labels(rng.permutation(first)[groups])
    rows = np.empty(len(groups), dtype=np.int64)
    rows[np.argsort(groups, kind="stable")] = np.lexsort((rng.random(len(groups)), groups))
    return outcome.permute_labels(rows)


def _load_measurements(name: str, runner: BenchmarkRunner) -> Measurements:
    """Load the raw cohort in the form that the pipeline passes to the association tests."""
    X, outcome = load_cohort(name, runner.data_directory, log_transform=False)
    return Measurements.from_frame(Preprocessor(use_reference_features=False), X, outcome)


def run_associations(runner: BenchmarkRunner) -> Iterator[str]:
    def run_permutations(method: str, name: str, seed: int) -> Scores:
        measurements = _load_measurements(name, runner)
        observed = measurements.compute_associations(0.05)
        rng = np.random.default_rng(seed)
        feature_mask = np.ones(len(observed), dtype=bool)
        nulls = []
        for _ in range(PERMUTATIONS):
            design = AssociationDesign.from_outcome(
                _permute_outcome(measurements.outcome, rng), measurements.covariates
            )
            p_values = compute_association_p_values(
                measurements.values.to_numpy(), feature_mask, design, measurements.counts
            )
            nulls.append(p_values[np.isfinite(p_values)])
        return {
            "associated": (observed["q_value"] <= 0.05).sum(),
            "nonlinear": observed["nonlinear"].sum(),
            **{str(level): np.mean([(null <= level).mean() for null in nulls]) for level in LEVELS},
            "any": np.mean([stats.false_discovery_control(null).min() <= 0.05 for null in nulls]),
        }

    if runner.data_directory is None:
        return
    names = (*PREDICTION, "pickrell_sex", "spiked_apples", *SURVIVAL)
    results = {
        name: result
        for name in names
        for result in runner.run_trials(run_permutations, "enns", name, count=1)
    }
    rates = [*map(str, LEVELS), "any"]
    rows = [
        [
            label,
            f"{result['associated']:.0f}",
            f"{result['nonlinear']:.0f}",
            *(f"{result[key]:.2%}" for key in rates),
        ]
        for label, result in results.items()
    ]
    rows.append(
        [
            "**Mean**",
            "",
            "",
            *(f"{np.mean([result[key] for result in results.values()]):.2%}" for key in rates),
        ]
    )
    header = [
        "Cohort",
        "Associated",
        "Nonlinear",
        *(f"Permuted: p ≤ {level}" for level in LEVELS),
        "Any q ≤ 0.05",
    ]
    yield format_results_table(f"Associations, and {PERMUTATIONS} permutations of the labels", header, rows)


def _run_deseq(counts: pd.DataFrame, outcome: Outcome) -> pd.DataFrame:
    """Run PyDESeq2 with its defaults, adding a pair term if the samples are paired."""
    from pydeseq2.dds import DeseqDataSet
    from pydeseq2.ds import DeseqStats

    samples = pd.DataFrame({"label": np.where(outcome.trend, "case", "control")}, counts.index)
    design = "~label"
    if outcome.units.is_grouped:
        samples["pair"] = outcome.units.unit_codes.astype(str)
        design = "~pair + label"
    data = DeseqDataSet(counts=counts.astype(int), metadata=samples, design=design, quiet=True, n_cpus=1)
    data.deseq2()
    tests = DeseqStats(data, contrast=["label", "case", "control"], quiet=True, n_cpus=1)
    tests.summary()
    return tests.results_df.rename(columns={"log2FoldChange": "effect", "padj": "q_value"})


def run_against_deseq(runner: BenchmarkRunner) -> Iterator[str]:
    def compute_effects(method: str, name: str, labels: str, seed: int) -> dict[str, list[float]]:
        X, outcome = load_cohort(name, runner.data_directory, log_transform=False)
        if labels == "permuted":
            outcome = _permute_outcome(outcome, np.random.default_rng(seed))
        if method == "pydeseq2":
            results = _run_deseq(X, outcome)
        else:
            results = Measurements.from_frame(
                Preprocessor(use_reference_features=False), X, outcome
            ).compute_associations(0.05)
        return results[["effect", "q_value"]].to_dict("list")

    if runner.data_directory is None:
        return
    rows = []
    for name in ("pickrell_sex", "cervical_mirna"):
        features = load_cohort(name, runner.data_directory, log_transform=False).X.columns
        observed = {
            method: pd.DataFrame(result, features)
            for method in ("enns", "pydeseq2")
            for result in runner.run_trials(compute_effects, method, name, "real", count=1)
        }
        results = {method: result["q_value"] <= 0.05 for method, result in observed.items()}
        in_both = pd.concat(results, axis=1).all(axis=1)
        effects = pd.concat(
            {method: result["effect"][in_both] for method, result in observed.items()}, axis=1
        )
        truth_path = runner.data_directory / "cohorts" / f"{name}.truth.tsv"
        core_genes = (
            pd.read_csv(truth_path, sep="\t").query("why.str.contains('core')").feature
            if truth_path.exists()
            else []
        )
        for method, associated in results.items():
            nulls = runner.run_trials(compute_effects, method, name, "permuted", count=DESEQ_PERMUTATIONS)
            rows.append(
                [
                    name,
                    {"enns": "ENNS", "pydeseq2": "PyDESeq2"}[method],
                    associated.sum(),
                    in_both.sum(),
                    f"{associated[core_genes].sum()} of {len(core_genes)}" if len(core_genes) else "",
                    f"{effects[method].abs().median():.2f}",
                    f"{effects.corr().min(axis=None):.3f}",
                    ", ".join(str((np.array(result["q_value"]) <= 0.05).sum()) for result in nulls),
                ]
            )
    header = [
        "Cohort",
        "Method",
        "Associated",
        "By both",
        "Known genes",
        "Median size of those log2 fold changes",
    ]
    yield format_results_table(
        "Counts, beside PyDESeq2", [*header, "Their correlation", "With permuted labels"], rows
    )
