"""Training stage: fit the final model on all rows and register it as an immutable version."""

from ..config import ComputeSettings
from ..registry.model_registry import ModelRegistry
from ..registry.store.core import Store
from ..registry.versions import Lineage, ModelVersion
from ..utils.typing import Record
from .ingestion import load_run_cohort
from .memory import release_memory
from .run_spec import RunSpec, get_or_create_record
from .selection import SelectionStage
from .stage_versions import get_stage_version


def ensure_model(
    store: Store, run_spec: RunSpec, selection_stage: SelectionStage, compute: ComputeSettings, run_id: str
) -> ModelVersion:
    """Return the model version with the lineage of ``run_spec``, training it if none exists."""
    registry = ModelRegistry(store, run_spec.cohort)
    lineage = Lineage(
        data_version=run_spec.data_version,
        code_version=get_stage_version(),
        settings=run_spec.settings.model_dump(mode="json"),
        input_digest=run_spec.input_digest,
        run_id=run_id,
    ).replace_sources(run_spec.checksums)
    if version := registry.find_by_lineage(lineage):
        return version

    from ..fitting.fit import fit_enns
    from ..registry.trained_model import TrainedModel
    from ..utils.devices import limit_cpu_threads

    cohort = load_run_cohort(store, run_spec)
    release_memory(cohort.features.size)
    training_set, settings = selection_stage.training_set, selection_stage.settings
    outcome = training_set.outcome.configure_scoring(settings.class_threshold, settings.horizon)
    fit_result = fit_enns(
        training_set.X,
        outcome,
        settings.model_copy(update={"class_threshold": outcome.label_encoding.get("class_threshold", 0.5)}),
        forced=training_set.forced,
        matrix_ids=training_set.matrix_codes,
        compute=compute,
        feature_groups=cohort.feature_groups,
        selection=selection_stage.ensure_selection(),
    )
    with limit_cpu_threads(compute.threads):
        model = TrainedModel.from_fit(cohort, training_set._replace(outcome=outcome), fit_result)
    return registry.add_version(model, lineage)


def get_model_version(store: Store, run_spec: RunSpec) -> ModelVersion:
    return ModelRegistry(store, run_spec.cohort).get_version(run_spec.model)


def ensure_network_metadata(store: Store, run_spec: RunSpec, version: ModelVersion) -> Record:
    """Return the network's training status, sparsity and device, cached to avoid loading the model."""

    def build_metadata() -> Record:
        fit_result = version.load_model().fit_result
        model = fit_result.model
        return {
            "trained": model.epochs > 0,
            "hidden_layers": fit_result.has_hidden_layers,
            "sparsity": model.compute_sparsity(),
            "layer_sparsity": model.compute_layer_sparsity(),
            "l1_penalty": None if model.l1_penalty is None else float(model.l1_penalty),
            "device": model.device,
        }

    return get_or_create_record(
        run_spec.open_records(store, "training"), f"stages/network-v{version.number}", build_metadata
    )
