"""The stored form of a model in the current format: JSON, safetensors and Parquet, with no pickle.

Every stored key is a string literal, so renaming an attribute cannot change the format. The ``restore_*``
functions read only the current format; ``migrations`` upgrades older records before they get here.
"""

import json

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..config import MethodSettings, PreprocessSettings
from ..evaluation.feature_status import count_associated_features, get_selection_names
from ..fitting.result import FeatureEffects, FitResult
from ..io.cohort import CohortLayout
from ..outcomes.survival import BaselineHazard
from ..preprocessing.adjustment import Adjustment, PropertyModel
from ..preprocessing.imputation import Imputer
from ..preprocessing.normalization import Normalization
from ..preprocessing.preprocessor import Preprocessor
from ..selection.result import SelectionResult
from ..utils.exceptions import EnnsError
from ..utils.typing import Record
from . import migrations
from .ensemble_schema import export_ensemble, restore_ensemble
from .store.core import Artifact, ArtifactContents
from .store.envelope import STORE_FORMAT_VERSION
from .store.serialization import from_parquet, from_safetensors, select_arrays, to_parquet, to_safetensors
from .summary_schema import export_summary, restore_summary
from .trained_model import TrainedModel
from .training_reference import TrainingSamples
from .training_summary import TrainingSummary

type Arrays = dict[str, NDArray]

EFFECTS_FILE = "effects.parquet"
#: The association columns from which the values of a rare level or a small class could be computed.
EFFECT_COLUMNS = ("effect", "low", "high", "p_value", "statistic", "sd")


def export_model(model: TrainedModel) -> ArtifactContents:
    """Return the files of a newly trained model and the metadata of its manifest. They hold no sample."""
    assert isinstance(model.summary, TrainingSummary)
    files = {}
    fit_record, fit_arrays = export_fit(model.fit_result)
    association_record, association_arrays = _export_associations(_blank_private_effects(model))
    parts = {
        "preprocessor": export_preprocessor(model.preprocessor),
        "estimator": (fit_record | association_record, fit_arrays | association_arrays),
        "summary": export_summary(model.summary),
    }
    for part, (record, arrays) in parts.items():
        files[f"{part}.json"] = json.dumps(record).encode()
        files[f"{part}.safetensors"] = to_safetensors(arrays)
    layout = model.layout
    files["layout.json"] = json.dumps(layout.to_record(), ensure_ascii=False, separators=(",", ":")).encode()
    feature_table = model.feature_table.assign(vote_share=model.fit_result.selection.vote_fraction)
    files["features.parquet"] = to_parquet(feature_table.reset_index())
    classes = model.outcome.class_names
    return files, {
        "target": layout.target,
        "task": layout.task,
        "classes": list(classes),
        "positive_class": layout.positive_class or max(classes, default=None),
        "coding": model.label_encoding,
        "n_samples": model.summary.labels.row_count,
        "panel": model.panel,
        "reference_features": model.preprocessor.get_reference_features(model.panel),
        **get_selection_names(model.fit_result),
        "n_associated": count_associated_features(model.associations, model.fit_result),
    }


def export_samples(model: TrainedModel) -> ArtifactContents:
    """Return the files and the metadata of the private artifact that accompanies ``model`` in its store."""
    training = model.training_samples
    by_feature = pd.DataFrame(training.values.to_numpy().T).rename(columns=str)
    files = {
        "training_values.parquet": to_parquet(by_feature.assign(feature=training.values.columns)),
        "training_samples.parquet": to_parquet(training.samples.rename_axis("sample").reset_index()),
    }
    if (effects := _get_private_effects(model)) is not None:
        files[EFFECTS_FILE] = to_parquet(effects.rename_axis("feature").reset_index())
    reference = {"has_ids": training.has_ids, "lowest": training.min_value, "highest": training.max_value}
    return files, {"reference": reference}


def read_model(artifact: Artifact, samples_artifact: Artifact | None) -> TrainedModel:
    """Read a stored model of any format, with its samples if given: upgrade each record, then decode it."""

    def read_part(part: str) -> tuple[Record, Arrays]:
        record = json.loads(artifact.read_file(f"{part}.json"))
        return record, from_safetensors(artifact.read_file(f"{part}.safetensors"))

    fit_record, fit_arrays = migrations.upgrade_fit(*read_part("estimator"))
    associations, private_associations = _restore_associations(fit_record, fit_arrays), []
    if associations is not None and samples_artifact and EFFECTS_FILE in samples_artifact.file_names:
        effects = from_parquet(samples_artifact.read_file(EFFECTS_FILE)).set_index("feature")
        associations.loc[effects.index, effects.columns] = effects
        private_associations = effects.index.tolist()
    derived_summary = migrations.open_derived_summary(artifact)
    features = from_parquet(artifact.read_file("features.parquet")).set_index("feature")
    layout_record = migrations.upgrade_layout(
        json.loads(artifact.read_file("layout.json")), artifact.metadata
    )
    model = TrainedModel(
        preprocessor=restore_preprocessor(*migrations.upgrade_preprocessor(*read_part("preprocessor"))),
        fit_result=restore_fit(fit_record, fit_arrays),
        associations=associations,
        layout=CohortLayout.from_record(layout_record),
        label_encoding=migrations.upgrade_coding(artifact.metadata, fit_record)["coding"],
        correlations=features["correlation"].astype(float),
        summary=derived_summary or restore_summary(*read_part("summary")),
        stored_samples=_restore_training_samples(samples_artifact) if samples_artifact else None,
        private_associations=private_associations,
    )
    if derived_summary:
        derived_summary.model = model
    return model


def export_fit(fit: FitResult) -> tuple[Record, Arrays]:
    """Return the JSON record and the arrays of ``fit``."""
    network, arrays = export_ensemble(fit.model)
    arrays |= export_effects(fit.effects)
    record: Record = {
        "format": STORE_FORMAT_VERSION,
        "task": fit.model.task,
        "settings": fit.settings.model_dump(mode="json"),
        "feature_names": list(fit.feature_names),
        "feature_groups": fit.feature_groups,
        "matrices": fit.matrix_ids,
        "selection": fit.selection.to_record(),
        "network": network,
        "size_rule": fit.size_rule,
        "weight_source": fit.weight_source,
        "learned_threshold": fit.learned_threshold,
    }
    if fit.classes is not None:
        record["classes"] = fit.classes.tolist()
    if (baseline := fit.baseline_hazard) is not None:
        record["baseline"] = {
            "times": baseline.times.tolist(),
            "cumulative": baseline.cumulative.tolist(),
            "competing_cumulative": baseline.competing_cumulative.tolist(),
            "competing_slope": baseline.competing_coefficient.tolist(),
        }
    return json.loads(json.dumps(record)), _make_contiguous(arrays)


def restore_fit(record: Record, arrays: Arrays) -> FitResult:
    """Invert ``export_fit``."""
    if record["format"] > STORE_FORMAT_VERSION:
        raise EnnsError("This model was stored by a newer enns-pipeline. Upgrade to read it.")
    classes = None
    if labels := record.get("classes"):
        classes = np.array(labels, dtype=object if isinstance(labels[0], str) else None)
    baseline = None
    if hazard := record.get("baseline"):
        baseline = BaselineHazard(
            times=np.array(hazard["times"]),
            cumulative=np.array(hazard["cumulative"]),
            competing_cumulative=np.array(hazard["competing_cumulative"]),
            competing_coefficient=np.array(hazard["competing_slope"]),
        )
    return FitResult(
        settings=MethodSettings(**record["settings"]),
        selection=SelectionResult.from_record(record["selection"]),
        model=restore_ensemble(record["network"], arrays),
        effects=FeatureEffects(
            weight=arrays["effects.weight"],
            importance=arrays["effects.importance"],
            monotone=arrays["effects.monotone"],
        ),
        size_rule=record["size_rule"],
        weight_source=record["weight_source"],
        feature_names=record["feature_names"],
        feature_groups=record["feature_groups"],
        matrix_ids=record["matrices"],
        classes=classes,
        baseline_hazard=baseline,
        learned_threshold=record["learned_threshold"],
    )


def export_effects(effects: FeatureEffects) -> Arrays:
    """Return the arrays of ``effects`` under their stored names."""
    return {
        "effects.weight": effects.weight,
        "effects.importance": effects.importance,
        "effects.monotone": effects.monotone,
    }


def export_preprocessor(preprocessor: Preprocessor) -> tuple[Record, Arrays]:
    """Return the JSON record and the arrays of a fitted ``preprocessor``."""
    normalization_records, normalization_arrays = export_normalizations(preprocessor.normalizations_)
    record: Record = {
        "format": STORE_FORMAT_VERSION,
        "settings": preprocessor.get_settings().model_dump(mode="json"),
        "forced": list(preprocessor.forced),
        "covariates": list(preprocessor.covariates),
        "sources": list(preprocessor.sources),
        "features": preprocessor.feature_names_in_.tolist(),
        "n_imputed": preprocessor.n_imputed_,
        "n_undetected": preprocessor.n_undetected_,
        "normalisations": normalization_records,
        "kept": preprocessor.feature_names_out_,
        "dropped_constant": preprocessor.dropped_constant_,
        "dropped_missing": preprocessor.dropped_missing_,
        "imputed_features": preprocessor.imputed_features_,
        "dropped_inconsistent": preprocessor.dropped_inconsistent_,
    }
    imputer = preprocessor.imputer_
    arrays: Arrays = {
        "shares": preprocessor.count_fractions_,
        "medians": imputer.medians,
        "limits": imputer.undetected_fill_values,
        "gaps_undetected": imputer.missing_is_undetected,
        "tell_outcome": imputer.detection_is_informative,
        "ceilings": imputer.saturated_fill_values,
    }
    if (adjustment := preprocessor.adjustment_) is not None:
        record["properties"] = []
        arrays |= {"adjustment.centres": adjustment.centers, "adjustment.slopes": adjustment.coefficients}
        for index, sample_property in enumerate(adjustment.properties):
            record["properties"].append([sample_property.name, sample_property.zeros_undetected])
            arrays[f"property{index}.columns"] = sample_property.columns
            arrays[f"property{index}.means"] = sample_property.means
            arrays[f"property{index}.loadings"] = sample_property.loadings
    return record, _make_contiguous(arrays | normalization_arrays)


def export_normalizations(normalizations: list[Normalization]) -> tuple[list[Record], Arrays]:
    """Return one record for each normalization, and all arrays, prefixed with the normalization's index."""
    records = []
    arrays: Arrays = {}
    for index, normalization in enumerate(normalizations):
        record, step_arrays = normalization.export_state()
        records.append(record)
        arrays |= {f"{index}.{name}": array for name, array in step_arrays.items()}
    return records, arrays


def restore_preprocessor(record: Record, arrays: Arrays) -> Preprocessor:
    """Invert ``export_preprocessor``."""
    if record["format"] > STORE_FORMAT_VERSION:
        raise EnnsError("This preprocessing was stored by a newer enns-pipeline. Upgrade to read it.")
    preprocessor = Preprocessor(
        settings=PreprocessSettings(**record["settings"]),
        forced=record["forced"],
        covariates=record["covariates"],
        sources=record["sources"],
    )
    preprocessor.feature_names_in_ = np.array(record["features"], dtype=object)
    preprocessor.n_imputed_ = record["n_imputed"]
    preprocessor.n_undetected_ = record["n_undetected"]
    preprocessor.feature_names_out_ = list(record["kept"])
    preprocessor.dropped_constant_ = list(record["dropped_constant"])
    preprocessor.dropped_missing_ = list(record["dropped_missing"])
    preprocessor.imputed_features_ = list(record["imputed_features"])
    preprocessor.dropped_inconsistent_ = list(record["dropped_inconsistent"])
    preprocessor.count_fractions_ = arrays["shares"]
    preprocessor.imputer_ = Imputer(
        medians=arrays["medians"],
        undetected_fill_values=arrays["limits"],
        missing_is_undetected=arrays["gaps_undetected"],
        detection_is_informative=arrays["tell_outcome"],
        saturated_fill_values=arrays["ceilings"],
    )
    preprocessor.adjustment_ = _restore_adjustment(record, arrays) if record.get("properties") else None
    preprocessor.normalizations_ = [
        Normalization.restore_state(step_record, select_arrays(arrays, f"{index}."))
        for index, step_record in enumerate(record["normalisations"])
    ]
    return preprocessor


def _restore_adjustment(record: Record, arrays: Arrays) -> Adjustment:
    properties = [
        PropertyModel(
            name=name,
            columns=arrays[f"property{index}.columns"],
            means=arrays[f"property{index}.means"],
            loadings=arrays[f"property{index}.loadings"],
            zeros_undetected=zeros_undetected,
        )
        for index, (name, zeros_undetected) in enumerate(record["properties"])
    ]
    return Adjustment(
        properties=properties, centers=arrays["adjustment.centres"], coefficients=arrays["adjustment.slopes"]
    )


def _get_private_effects(model: TrainedModel) -> pd.DataFrame | None:
    if (table := model.associations) is None or not model.private_associations:
        return None
    return table.loc[table.index.isin(model.private_associations), table.columns.isin(EFFECT_COLUMNS)]


def _blank_private_effects(model: TrainedModel) -> pd.DataFrame | None:
    if model.associations is None or (effects := _get_private_effects(model)) is None:
        return model.associations
    table = model.associations.copy()
    table.loc[effects.index, effects.columns] = np.nan
    return table


def _export_associations(table: pd.DataFrame | None) -> tuple[Record, Arrays]:
    """Store text columns in the record. The others are arrays, and have None in the record."""
    if table is None:
        return {"associations": None, "tested_features": None}, {}
    columns: Record = {}
    arrays: Arrays = {}
    for name, column in table.items():
        if pd.api.types.is_string_dtype(column):
            columns[name] = column.tolist()
        else:
            columns[name] = None
            arrays[f"associations.{name}"] = np.ascontiguousarray(column)
    return {"associations": columns or None, "tested_features": table.index.tolist()}, arrays


def _restore_associations(record: Record, arrays: Arrays) -> pd.DataFrame | None:
    if not record["associations"]:
        return None
    columns = record["associations"] | select_arrays(arrays, "associations.")
    return pd.DataFrame(columns, pd.Index(record["tested_features"], name="feature"))


def _restore_training_samples(artifact: Artifact) -> TrainingSamples:
    samples = from_parquet(artifact.read_file("training_samples.parquet")).set_index("sample")
    values = from_parquet(artifact.read_file("training_values.parquet")).set_index("feature").T
    record = artifact.metadata["reference"]
    return TrainingSamples(
        values=values.set_axis(samples.index),
        samples=samples,
        has_ids=record["has_ids"],
        min_value=record["lowest"],
        max_value=record["highest"],
    )


def _make_contiguous(arrays: Arrays) -> Arrays:
    return {name: np.ascontiguousarray(array) for name, array in arrays.items()}
