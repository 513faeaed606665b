"""Serialization of the held-out predictions in evaluation and validation records."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from ..metrics import Prediction, build_scorer
from ..outcomes import OUTCOMES, Outcome
from ..utils.typing import Record


def build_held_out_record(samples: Iterable[object], outcome: Outcome, repeats: list[Prediction]) -> Record:
    """Return the JSON record of the observed labels and the predictions of each repeat."""
    return {
        "samples": [str(sample) for sample in samples],
        **outcome.to_observed_columns(),
        "sites": None if outcome.sites is None else outcome.sites.tolist(),
        "class_threshold": 0.5,
        **outcome.label_encoding,
        "output_names": build_scorer(outcome).output_names,
        "repeats": [
            {
                "folds": [0] * outcome.n_rows if prediction.folds is None else prediction.folds.tolist(),
                "outputs": prediction.outputs.tolist(),
                "thresholds": None if prediction.thresholds is None else prediction.thresholds.tolist(),
            }
            for prediction in repeats
        ],
    }


def extract_predictions(record: Record) -> tuple[Outcome, list[Prediction]]:
    """Return the observed outcome and the ENNS prediction of each repeat in ``record``."""
    held_out = record["held_out"]
    outcome = OUTCOMES[record["task"]].from_observed(held_out["observed"], held_out.get("event"), held_out)
    repeats = [
        Prediction(
            np.array(repeat["outputs"]),
            np.array(repeat["folds"]),
            thresholds=np.array(repeat["thresholds"]) if repeat.get("thresholds") else None,
        )
        for repeat in held_out["repeats"]
    ]
    return outcome.replace_design(sites=held_out.get("sites")), repeats


def build_held_out_frame(record: Record) -> pd.DataFrame:
    """Return the ENNS outputs indexed by sample ID, with one row per sample and repeat."""
    held_out = record["held_out"]
    return pd.concat(
        pd.DataFrame(repeat["outputs"], index=held_out["samples"], columns=held_out["output_names"])
        for repeat in held_out["repeats"]
    )
