"""Upgrades of stored records from earlier formats to the current one.

Each ``upgrade_*`` function is pure, is applied once on load, and returns a current record unchanged. Keys
were also added within a format, so most upgrades test for a key and not for the format number.

Listing a cohort's versions imports this module, so pandas and the model classes are imported where needed.
"""

from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..config import MethodSettings
from ..utils.typing import Record

if TYPE_CHECKING:
    import pandas as pd

    from ..evaluation.reweighting import FeatureCovariances
    from .schemas import Arrays
    from .store.core import Artifact
    from .trained_model import TrainedModel
    from .training_reference import TrainingMoments
    from .training_summary import FeatureDistributions, ForcedModel, LabelSummary, OutlierDetector, RiskModel

_TRAINING_ARRAYS_FILE = "fitted.safetensors"
_FORMAT_2_KINDS = {"ready": "logged", "relative abundances": "abundances"}


def upgrade_model_metadata(metadata: Record) -> Record:
    """Upgrade the metadata in a model's manifest, except for ``coding``.

    In format 1 each confirmed feature is a separate signal, no associations are tested, and the lineage
    has the absolute path of each source file and no checksum.
    """
    lineage = metadata["lineage"]
    if "checksums" not in lineage:
        lineage = lineage | {"sources": [Path(path).name for path in lineage["sources"]], "checksums": []}
    defaults = {"signals": [[name] for name in metadata["confirmed"]], "n_associated": None}
    return defaults | metadata | {"lineage": lineage}


def upgrade_coding(metadata: Record, fit_record: Record) -> Record:
    """Add the label coding, which format 1 lacks, to a model's ``metadata``. ``fit_record`` is upgraded."""
    if "coding" in metadata:
        return metadata
    coding = {
        "classes": metadata["classes"],
        "positive_class": metadata["positive_class"],
        "class_threshold": fit_record["settings"]["class_threshold"],
    }
    return metadata | {"coding": coding}


def upgrade_layout(record: Record, metadata: Record) -> Record:
    """Add an explicit ``blank_as_zero``, which earlier models have only in the lineage in ``metadata``."""
    return {"blank_as_zero": metadata["lineage"]["settings"].get("blank_as_zero", False)} | record


def upgrade_held_out_metadata(metadata: Record, column_names: Iterable[str], settings: Record) -> Record:
    """Add the output names and the fold count. Format 1 has only the count requested in ``settings``."""
    if "folds" in metadata:
        return metadata
    return {"names": list(column_names), "folds": settings["folds"]} | metadata


def _upgrade_run_spec(record: Record) -> Record:
    """Add the members of a pool, which references before format 3 lack."""
    return {"members": {}} | record


def upgrade_reference(reference: Record) -> Record:
    """Upgrade the run spec in a reference that one pipeline step stored for the next."""
    value = reference["value"]
    if reference["kind"] == "Chunk":
        return reference | {"value": value | {"study": _upgrade_run_spec(value["study"])}}
    return reference | {"value": _upgrade_run_spec(value)}


def has_embedded_samples(artifact: Artifact) -> bool:
    """Return whether a model's directory holds its training samples, as it does before format 4."""
    return "training_samples.parquet" in artifact.file_names


def open_derived_summary(artifact: Artifact) -> DerivedSummary | None:
    """Return the summary of a model before format 4, or None for a model that stores its summary."""
    from .store.serialization import from_safetensors

    if not has_embedded_samples(artifact):
        return None
    has_arrays = _TRAINING_ARRAYS_FILE in artifact.file_names
    return DerivedSummary(from_safetensors(artifact.read_file(_TRAINING_ARRAYS_FILE)) if has_arrays else {})


class DerivedSummary:
    """The fields of a ``TrainingSummary``, computed from the training rows of formats 1 to 3.

    Each is computed on first use, since some need scikit-learn, torch or a table of the full training width.
    Those that affect predictions are exact. The reader sets ``model``.
    """

    model: TrainedModel

    def __init__(self, arrays: Arrays) -> None:
        self._arrays = arrays

    @cached_property
    def labels(self) -> LabelSummary:
        from .training_summary import LabelSummary

        return LabelSummary.from_outcome(self.model.outcome)

    @cached_property
    def distributions(self) -> FeatureDistributions:
        from .training_summary import FeatureDistributions

        return FeatureDistributions.from_samples(self.model.training_samples)

    @cached_property
    def moments(self) -> TrainingMoments:
        """Formats 1 and 2 store no moments, so theirs cover only the stored columns of the training table."""
        from .summary_schema import restore_moments
        from .training_reference import compute_training_moments, get_positive_mask

        model = self.model
        return restore_moments(self._arrays) or compute_training_moments(
            model.preprocessor.transform_without_imputation(model.training_samples.values),
            get_positive_mask(model.outcome),
            model.preprocessor.feature_names_in_,
        )

    @cached_property
    def covariances(self) -> FeatureCovariances:
        """The markers were added within format 3."""
        from ..evaluation.reweighting import FeatureCovariances, MarkerFeatures
        from .training_reference import get_positive_mask

        markers = MarkerFeatures(
            self._arrays.get("marker_columns", np.empty(0, np.int64)),
            self._arrays.get("marker_values", np.empty((len(self._inputs), 0))),
        )
        return FeatureCovariances.from_training_data(
            self.model.fit_result, self._inputs.to_numpy(), markers, get_positive_mask(self.model.outcome)
        )

    @cached_property
    def outlier_detector(self) -> OutlierDetector:
        from .training_summary import OutlierDetector

        return OutlierDetector.fit(self._inputs.to_numpy())

    @cached_property
    def forced_model(self) -> ForcedModel | None:
        from .training_summary import ForcedModel

        return ForcedModel.fit(self.model.fit_result, self._inputs, self.model.outcome)

    @cached_property
    def risk_model(self) -> RiskModel | None:
        """Format 1 has no predictions, and no outcome that needs them."""
        from .training_summary import RiskModel

        return RiskModel.fit(self.model.outcome, self._arrays.get("predictions", np.empty(0)), exact=True)

    @cached_property
    def null_risk_model(self) -> RiskModel | None:
        from .training_summary import RiskModel

        return RiskModel.fit(self.model.outcome, np.zeros(self.model.outcome.n_rows), exact=True)

    @cached_property
    def _inputs(self) -> pd.DataFrame:
        """The top features after preprocessing, which formats 1 and 2 do not store."""
        import pandas as pd

        model = self.model
        if "inputs" in self._arrays:
            return pd.DataFrame(self._arrays["inputs"], columns=model.top_features)
        inputs = model.preprocessor.transform(model.training_samples.values)
        return inputs[model.top_features].astype(np.float64)


def upgrade_fit(record: Record, arrays: Arrays) -> tuple[Record, Arrays]:
    """Upgrade the contents of ``estimator.json`` and ``estimator.safetensors``."""
    if "format" not in record:
        record, arrays = _upgrade_fit_to_format_2(record, arrays)
    if record["format"] == 2:
        record = _upgrade_fit_to_format_3(record, arrays)
    if record["format"] == 3:
        record = _add_fit_defaults(record)
    return record, arrays


def _upgrade_fit_to_format_2(record: Record, arrays: Arrays) -> tuple[Record, Arrays]:
    """Format 1 has two tasks, clip limits in standard deviations, and no logarithms, effects or signals."""
    from ..fitting.result import compute_feature_effects
    from .ensemble_schema import restore_ensemble
    from .schemas import export_effects

    network = dict(record["network"])
    network["task"] = "classification" if network.pop("classifies") else "regression"
    arrays = dict(arrays)
    center = arrays["center"]
    half_width = arrays.pop("limit") * arrays["scale"]
    arrays |= {"low": center - half_width, "high": center + half_width, "log_offset": center * np.nan}
    arrays |= export_effects(compute_feature_effects(restore_ensemble(network, arrays), None))
    selection = record["selection"]
    selection = selection | {
        "signals": [{"features": [feature]} for feature in selection["confirmed"]],
        "n_trusted": sum(len(selection[key]) for key in ("forced", "confirmed", "markers")),
        "reference": None,
        "projected": False,
    }
    return record | {"format": 2, "network": network, "selection": selection, "associations": None}, arrays


def _upgrade_fit_to_format_3(record: Record, arrays: Arrays) -> Record:
    """Format 2 has an estimator's parameters in place of settings, and no size rule or weight source."""
    import pandas as pd

    from ..selection.feature_groups import get_group_indices

    parameters, selection = record["parameters"], record["selection"]
    values = {name: value for name, value in parameters.items() if name in MethodSettings.model_fields}
    settings = MethodSettings(**values, seed=parameters["random_state"])
    is_projected = selection["projected"]
    if "slopes" in arrays:
        size_rule = "all"
    elif settings.n_features:
        size_rule = "fixed"
    elif selection["reference"] is None:
        size_rule = "cross-validation"
    else:
        size_rule = "projection" if is_projected else "signals"
    has_free_features = record["panel_size"] > len(selection["forced"])
    if size_rule == "all" or (is_projected and settings.has_linear_path and has_free_features):
        weight_source = "reference"
    else:
        weight_source = "labels" if record["panel_size"] else "none"
    names = record["feature_names"]
    return record | {
        "format": 3,
        "settings": settings.model_dump(),
        "feature_groups": get_group_indices(parameters.get("feature_groups"), pd.Index(names)),
        "size_rule": size_rule,
        "weight_source": weight_source,
    }


def _add_fit_defaults(record: Record) -> Record:
    """Add the keys introduced in format 3 or added to it later."""
    selection = {"explained": None, "sampling_error": None, "probit_sampled": False} | record["selection"]
    selection["signals"] = [
        {"n_leads": 1} | signal if "probability" in signal else signal for signal in selection["signals"]
    ]
    defaults = {"matrices": [], "learned_threshold": None, "tested_features": record["feature_names"]}
    record = defaults | record | {"selection": selection}
    if "baseline" in record:
        record["baseline"] = {"competing_cumulative": [], "competing_slope": [0.0]} | record["baseline"]
    return record


def upgrade_preprocessor(record: Record, arrays: Arrays) -> tuple[Record, Arrays]:
    """Upgrade the contents of ``preprocessor.json`` and ``preprocessor.safetensors``.

    Format 2 added the automatic transform, and format 3 the kinds of values and undetected cells. Before
    format 3, every missing value is imputed with the median.
    """
    if record["format"] >= 3:
        return record, arrays
    from .schemas import export_normalizations, restore_preprocessor

    medians = arrays["medians"]
    empty_mask = np.zeros(len(medians), dtype=bool)
    arrays = arrays | {
        "limits": medians,
        "ceilings": medians,
        "gaps_undetected": empty_mask,
        "tell_outcome": empty_mask,
    }
    record = record | {
        "format": 3,
        "n_undetected": 0,
        "dropped_inconsistent": [],
        "normalisations": [_upgrade_normalization(step) for step in record.get("normalisations", ())],
    }
    # A transform that the settings name, such as "log-cpm", was not stored as a normalization.
    preprocessor = restore_preprocessor(record, arrays)
    steps, step_arrays = export_normalizations(
        preprocessor.build_explicit_normalizations() + preprocessor.normalizations_
    )
    return record | {"normalisations": steps}, arrays | step_arrays


def _upgrade_normalization(record: Record) -> Record:
    """In format 2, a sample without a size factor becomes zeros, and totals have no exponent."""
    record = record | {
        "kind": _FORMAT_2_KINDS.get(record["kind"], record["kind"]),
        "reason": "",
        "zeros_undetected": False,
        "negated": False,
        "empty_is_missing": False,
        "housekeeping": False,
    }
    if "totals" in record:
        record["totals"] = [*record["totals"], 1.0]
    return record
