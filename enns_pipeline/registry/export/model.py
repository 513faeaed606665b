"""Assembly of the ONNX model of a stored version: its graph, outputs and metadata."""

import json

import numpy as np
import onnx
import pandas as pd

from ... import __version__
from ...io.blanks import list_matrix_masks
from ...utils.typing import Record
from ..sample_check import build_sample_check
from ..trained_model import TrainedModel
from ..versions import ModelVersion
from .ensemble import add_member_outputs
from .graph import Dimensions, GraphBuilder, Tensor
from .inputs import FeatureTensor, InputColumns, add_decoding
from .outcomes import add_predictions, add_risk_at_horizon
from .preprocessing import PanelPreprocessor
from .sample_check import add_refusal_mask

ROW_DIMENSION = "rows"


def build_onnx_model(version: ModelVersion) -> onnx.ModelProto:
    """Return a checked ONNX model from raw values to the predictions of ``version``."""
    model = version.load_model()
    ensemble, check = model.fit_result.model, build_sample_check(model)
    preprocessor = PanelPreprocessor(model.preprocessor, model.panel)
    checked_groups = [check.required_columns]
    if model.layout.blank_as_zero:
        # A blank is a zero only if the sample has another value in the same matrix.
        names = pd.Index(model.preprocessor.feature_names_in_)
        masks = list_matrix_masks(names, model.layout)
        checked_groups += [np.flatnonzero(mask) for mask in masks if names[mask].isin(model.panel).any()]
    feature_indices = preprocessor.find_input_features(checked_groups)
    feature_names = pd.Index(model.preprocessor.feature_names_in_[feature_indices])
    columns = InputColumns.from_features(feature_names, model.layout)

    graph = GraphBuilder("features", [ROW_DIMENSION, len(columns.names)])
    undecoded = graph.input.apply("Transpose").take(columns.column_indices).to_float()
    decoded = add_decoding(undecoded, columns, model.layout, version.lineage.settings)
    features = FeatureTensor(decoded, feature_indices)
    scaled = preprocessor.add_nodes(features, FeatureTensor(undecoded, feature_indices), ensemble.scaler)
    predictions = add_predictions(add_member_outputs(scaled, ensemble), ensemble)
    predictions = predictions.masked_fill(add_refusal_mask(features, check), float("nan"))

    metadata = {
        "feature_names": columns.names,
        "categories": columns.categories,
        **_describe_outcome(model.label_encoding),
        "task": ensemble.task,
        "cohort": version.cohort,
        "version": version.number,
    }
    onnx_model = graph.build_model(_add_outputs(predictions, model))
    onnx_model.producer_name, onnx_model.producer_version = "enns-pipeline", __version__
    onnx.helper.set_model_props(onnx_model, {key: json.dumps(value) for key, value in metadata.items()})
    onnx.checker.check_model(onnx_model, full_check=True)
    return onnx_model


def _add_outputs(predictions: Tensor, model: TrainedModel) -> dict[str, tuple[Tensor, Dimensions]]:
    encoding = model.label_encoding
    if classes := _list_output_classes(encoding):
        probabilities = predictions.take([encoding["classes"].index(name) for name in classes])
        return {"prediction": (probabilities.apply("Transpose"), [ROW_DIMENSION, len(classes)])}
    outputs = {"prediction": predictions}
    if risk_model := model.summary.risk_model:
        outputs["risk_at_horizon"] = add_risk_at_horizon(predictions, risk_model.hazard, encoding["horizon"])
    return {name: (column.take(0), [ROW_DIMENSION]) for name, column in outputs.items()}


def _list_output_classes(encoding: Record) -> list[str]:
    """Return the classes in the order of ``enns predict``, or an empty list for other outcomes."""
    return encoding.get("class_order") or encoding.get("classes", [])


def _describe_outcome(encoding: Record) -> Record:
    """Return the metadata that is needed to interpret the outputs, given a model's label ``encoding``."""
    classes = _list_output_classes(encoding)
    description: Record = {"classes": classes}
    if len(classes) == 2:
        last_class = encoding["classes"][1]
        positive_class = encoding.get("positive_class") or last_class
        # The stored threshold refers to the last class, and the exported one to the positive class.
        threshold = encoding.get("class_threshold", 0.5)
        description["positive_class"] = positive_class
        description["threshold"] = threshold if positive_class == last_class else 1 - threshold
    if "horizon" in encoding:
        description["horizon"] = encoding["horizon"]
    return description
