"""Aggregation of fold records into scores, model comparisons and selection stability."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..config import Settings
from ..io.cohort import Cohort
from ..metrics import METRICS, Prediction, build_scorer
from ..outcomes import Outcome
from ..utils.typing import FloatArray, Record
from .decision_analysis import build_empty_decision_analysis, run_decision_analysis
from .intervals import UNDEFINED_INTERVAL, BootstrapScorer, compute_weighted_scores, is_above, is_below
from .matrix_ablation import score_matrices
from .permutation import compute_permutation_p_value
from .predictions import build_held_out_record
from .splits import CrossValidationRound, Split, SplitPlan

EVALUATION_FORMAT_VERSION = 1
SIGNIFICANCE_LEVEL = 0.05
_SCORE_SECTIONS = ("scores", "gains")


@dataclass(frozen=True)
class _RoundResult:
    """A cross-validation round with the record of each of its folds."""

    round: CrossValidationRound
    records: list[Record]

    def concatenate_folds(self, fold_values: Sequence[Any]) -> np.ndarray:
        """Concatenate one sequence per fold and restore the cohort's row order."""
        rows = np.concatenate([split.test_indices for split in self.round.splits])
        return np.concatenate(fold_values)[np.argsort(rows)]

    def collect_prediction(self, name: str, section: str = "outputs") -> Prediction:
        outputs = self.concatenate_folds([record[section][name] for record in self.records])
        folds = self.concatenate_folds(
            [np.full(len(split.test_indices), index) for index, split in enumerate(self.round.splits)]
        )
        probes = (
            np.array([record["probes"][name] for record in self.records]) if section == "outputs" else None
        )
        fold_thresholds = [record["threshold"] for record in self.records]
        thresholds = None if None in fold_thresholds else np.array(fold_thresholds)[folds]
        return Prediction(outputs, folds, name == "constant", probes, thresholds)

    def collect_importance(self, feature: str) -> FloatArray:
        """Return the per-row importance of ``feature``, which is 0 in folds whose panel lacks it."""
        pairs = zip(self.records, self.round.splits, strict=True)
        return self.concatenate_folds(
            [record["importance"].get(feature, np.zeros(len(split.test_indices))) for record, split in pairs]
        )


def aggregate_folds(
    cohort: Cohort,
    settings: Settings,
    plan: SplitPlan,
    repeats: list[list[Record]],
    permutations: list[list[Record]],
    single_member_folds: Sequence[tuple[Split, Record]] = (),
) -> Record:
    """Build the evaluation record from the fold records of each repeat and each permutation.

    ``single_member_folds`` are the folds of a pool that train on one member.
    """

    def pair_records(rounds: list[CrossValidationRound], records: list[list[Record]]) -> list[_RoundResult]:
        return [_RoundResult(*pair) for pair in zip(rounds, records, strict=True)]

    outcome = plan.outcome
    repeat_results = pair_records(plan.repeats, repeats)
    scorer = BootstrapScorer(outcome, settings.seed, plan.n_folds)
    folds = [fold for records in repeats for fold in records]
    all_predictions = {
        name: [result.collect_prediction(name) for result in repeat_results]
        for name in sorted(repeats[0][0]["outputs"])
    }
    task_scorer = build_scorer(outcome)
    predictions = {
        name: repeated for name, repeated in all_predictions.items() if name in task_scorer.model_labels
    }
    scores = {name: scorer.estimate_scores(repeated) for name, repeated in predictions.items()}
    preferred_metrics = task_scorer.prefer_within_site_metrics(task_scorer.primary_metrics)
    primary = next(name for name in preferred_metrics if scores["enns"][name]["value"] is not None)
    # With sites held out, the training mean can be a far weaker baseline than the cohort mean, so use both.
    null_predictions = (predictions["constant"], [task_scorer.build_null_prediction(outcome)])
    better_than_chance = [
        name
        for name, repeated in predictions.items()
        if all(is_above(scorer.estimate_gains(repeated, null)[primary]) for null in null_predictions)
    ]
    permuted_results = pair_records(plan.list_permutations(), permutations)
    permutation_test = _run_permutation_test(outcome, repeat_results[0], permuted_results, primary)
    is_refuted = (
        permutation_test is not None
        and permutation_test["decisive"]
        and permutation_test["p_value"] > SIGNIFICANCE_LEVEL
    )
    enns_predictions = predictions.pop("enns")
    evaluation = {
        "format": EVALUATION_FORMAT_VERSION,
        "judged": scorer.has_enough_samples,
        "task": cohort.task,
        "classes": list(outcome.class_names),
        "positive_class": outcome.label_encoding.get("positive_class"),
        "design": _describe_design(plan),
        "interval_method": scorer.method_description,
        "primary": primary,
        "predicts": "enns" in better_than_chance and not is_refuted,
        "better_than_chance": better_than_chance,
        "metrics": {name: score["value"] for name, score in scores["enns"].items()},
        "scores": scores,
        "sites": _compare_site_scores(outcome, scores["enns"]),
        "gains": {
            name: scorer.estimate_gains(enns_predictions, repeated) for name, repeated in predictions.items()
        },
        "permutation_test": permutation_test,
        "by_size": _compute_panel_size_curve(repeat_results[0], scorer, primary),
        "stability": _compute_stability(cohort, folds),
        "hidden_layers": {"used": sum(fold["hidden_layers"] for fold in folds), "of": len(folds)},
        "features": _summarize_features(repeat_results, scorer, outcome),
        "folds": [
            fold
            for number, result in enumerate(repeat_results, 1)
            for fold in _summarize_folds(outcome, result, number)
        ],
        "notes": plan.build_notes(),
        "held_out": build_held_out_record(cohort.features.index, outcome, enns_predictions),
        "diagnostics": task_scorer.compute_diagnostics(enns_predictions[0]),
    }
    if cohort.pool is not None:
        evaluation["pool"] = score_pool_members(
            cohort.pool.member_names, outcome, enns_predictions[0], single_member_folds, settings.seed
        )
    if not scorer.has_enough_samples:
        return _clear_scores(evaluation) | {"use": build_empty_decision_analysis(outcome), "matrices": []}
    decision_models = {name: all_predictions[name] for name in ("enns", "forced") if name in all_predictions}
    metric = task_scorer.select_reported_metric(scores["enns"])
    return evaluation | {
        "use": run_decision_analysis(outcome, decision_models, scorer, cohort.subgroups, settings.prevalence),
        "matrices": score_matrices(cohort.sources, cohort.features.columns, all_predictions, scorer, metric),
    }


def compute_nogueira_index(selections: Sequence[Collection[str]], n_features: int) -> float | None:
    """Return the stability index of Nogueira, Sechidis and Brown (JMLR 2018).

    It is 1 for identical selections and about 0 for random ones. It is None if there are fewer than two
    selections, or if all of them are empty or all are complete.
    """
    n_selections = len(selections)
    counts = Counter(name for selection in selections for name in selection)
    frequencies = np.array(list(counts.values())) / n_selections
    density = frequencies.sum() / max(n_features, 1)
    if n_selections < 2 or not 0 < density < 1:
        return None
    variance = n_selections / (n_selections - 1) * (frequencies * (1 - frequencies)).sum() / n_features
    return float(1 - variance / (density * (1 - density)))


def score_pool_members(
    member_names: list[str],
    outcome: Outcome,
    held_out: Prediction,
    single_member_folds: Sequence[tuple[Split, Record]],
    seed: int,
) -> Record:
    """Score each member of a pool when it is held out, and when one other member is the training set.

    ``single_member_folds`` are the folds that train on one member. The result's ``transfer`` is keyed by the
    training member, then by the scored member.
    """
    rows_by_member = {name: np.flatnonzero(outcome.sites == name) for name in member_names}
    members = {}
    for name, rows in rows_by_member.items():
        scorer = BootstrapScorer(_drop_sites(outcome.take_rows(rows)), seed)
        members[name] = {"n_samples": len(rows), "scores": scorer.estimate_scores(held_out.take_rows(rows))}
    transfer: dict[str, Record] = {}
    for split, record in single_member_folds:
        threshold = record["threshold"]
        thresholds = None if threshold is None else np.full(len(split.test_indices), threshold)
        prediction = Prediction(np.array(record["outputs"]["enns"]), thresholds=thresholds)
        test_outcome = _drop_sites(outcome.take_rows(split.test_indices))
        transfer[str(split.site)] = {}
        for name, rows in rows_by_member.items():
            indices = np.flatnonzero(np.isin(split.test_indices, rows))
            if len(indices) > 1:
                transfer[str(split.site)][name] = _compute_point_scores(test_outcome, prediction, indices)
    return {"members": members, "transfer": transfer}


def _drop_sites(outcome: Outcome) -> Outcome:
    return outcome.replace_design(outcome.groups)


def _clear_scores(evaluation: Record) -> Record:
    """Clear the scores of a cohort too small to evaluate. Keep the predictions, which the gate needs."""
    metrics = evaluation["metrics"]
    return evaluation | {
        "predicts": False,
        "better_than_chance": [],
        "metrics": dict.fromkeys(metrics),
        **{
            section: dict.fromkeys(evaluation[section], dict.fromkeys(metrics, UNDEFINED_INTERVAL))
            for section in _SCORE_SECTIONS
        },
        "sites": [],
        "permutation_test": None,
        "by_size": [],
        "features": {},
        "folds": [fold | {"scores": dict.fromkeys(metrics)} for fold in evaluation["folds"]],
        "notes": [],
    }


def _compare_site_scores(outcome: Outcome, scores: Record) -> list[Record]:
    """Pair within-site and pooled metrics, and flag pooled values outside the within-site interval."""
    pairs = {} if outcome.sites is None else build_scorer(outcome).site_metrics
    return [
        {
            "within": within,
            "pooled": pooled,
            "offsets_matter": is_above(scores[within], pooled_value)
            or is_below(scores[within], pooled_value),
        }
        for pooled, within in pairs.items()
        if (pooled_value := scores[pooled]["value"]) is not None
    ]


def _describe_design(plan: SplitPlan) -> Record:
    return {
        "folds": plan.n_folds,
        "repeats": len(plan.repeats),
        "by_site": plan.is_by_site,
        "groups": plan.outcome.n_units if plan.outcome.n_units < plan.outcome.n_rows else None,
    }


def _compute_point_scores(
    outcome: Outcome, prediction: Prediction, rows: np.ndarray
) -> dict[str, float | None]:
    subset, weights = prediction.take_rows(rows), np.full((1, len(rows)), 1 / len(rows))
    scores = compute_weighted_scores(outcome.take_rows(rows), subset, weights)
    return {name: float(score[0]) if np.isfinite(score[0]) else None for name, score in scores.items()}


def _run_permutation_test(
    outcome: Outcome, observed_round: _RoundResult, permuted_rounds: list[_RoundResult], metric: str
) -> Record | None:
    """Run the permutation test, whose statistic is the score of one cross-validation round."""
    if not permuted_rounds:
        return None

    def compute_statistic(result: _RoundResult) -> float:
        round_outcome = (
            outcome if result.round.label_rows is None else outcome.permute_labels(result.round.label_rows)
        )
        score = _compute_point_scores(
            round_outcome, result.collect_prediction("enns"), np.arange(outcome.n_rows)
        )[metric]
        return 0.5 if score is None else score

    observed, scores = (
        compute_statistic(observed_round),
        [compute_statistic(result) for result in permuted_rounds],
    )
    return {
        "metric": metric,
        "observed": observed,
        "shuffled": scores,
        "p_value": compute_permutation_p_value(observed, scores, METRICS[metric].higher_is_better),
        "decisive": 1 / (len(scores) + 1) <= SIGNIFICANCE_LEVEL,
    }


def _compute_panel_size_curve(
    first_repeat: _RoundResult, scorer: BootstrapScorer, metric: str
) -> list[Record]:
    sizes = set.intersection(*(set(record["by_size"]) for record in first_repeat.records))
    return [
        {
            "size": int(size),
            **scorer.estimate_scores(first_repeat.collect_prediction(size, "by_size"))[metric],
        }
        for size in sorted(sizes, key=int)
    ]


def _compute_stability(cohort: Cohort, records: list[Record]) -> Record:
    """Return the Nogueira indices, excluding forced features, which agree by construction."""
    forced = set(cohort.forced)
    n_unforced = cohort.features.shape[1] - len(forced)
    return {
        section: compute_nogueira_index([set(record[section]) - forced for record in records], n_unforced)
        for section in ("panel", "confirmed")
    }


def _summarize_features(repeats: list[_RoundResult], scorer: BootstrapScorer, outcome: Outcome) -> Record:
    """Return each feature's fold counts and its importance as a fraction of the null model's loss."""
    null_loss = build_scorer(outcome).compute_null_losses().mean()
    records = [record for result in repeats for record in result.records]
    in_panel = Counter(name for record in records for name in record["panel"])
    in_signal = Counter(name for record in records for name in set().union(*record["signals"]))
    has_importance = any(record["importance"] for record in records)

    def estimate_importance(name: str) -> Record:
        return scorer.estimate_mean(
            np.mean([result.collect_importance(name) for result in repeats], axis=0) / null_loss
        )

    return {
        name: {
            "in_panel": count,
            "in_signal": in_signal[name],
            "importance": estimate_importance(name) if has_importance else None,
        }
        for name, count in in_panel.most_common()
    }


def _summarize_folds(outcome: Outcome, round_result: _RoundResult, repeat_number: int) -> list[Record]:
    prediction = round_result.collect_prediction("enns")
    return [
        {
            "repeat": repeat_number,
            "fold": number,
            "site": split.site,
            "n_training": len(split.train_indices),
            "n_held_out": len(split.test_indices),
            **{
                key: record[key]
                for key in ("panel", "n_panel", "confirmed", "signals", "linear", "hidden_layers")
            },
            "scores": _compute_point_scores(outcome, prediction, split.test_indices),
        }
        for number, (split, record) in enumerate(
            zip(round_result.round.splits, round_result.records, strict=True), 1
        )
    ]
