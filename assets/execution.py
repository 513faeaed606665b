"""The executor, and each op's pool, Celery queue and Kubernetes tags."""

from typing import Any

import dagster as dg

from enns_pipeline.config.operations import OperationsSettings, Stage, StageSettings
from enns_pipeline.utils.exceptions import EnnsError

GPU_QUEUE = "gpu"
GPU_POD = {
    "container_config": {"resources": {"limits": {"nvidia.com/gpu": "1"}}},
    "pod_spec_config": {
        "tolerations": [{"key": "nvidia.com/gpu", "operator": "Exists", "effect": "NoSchedule"}]
    },
}


def build_executor(operations: OperationsSettings) -> dg.ExecutorDefinition:
    if operations.executor == "in_process":
        return dg.in_process_executor
    if operations.executor == "multiprocess":
        return dg.multiprocess_executor.configured(operations.executor_config)
    try:
        from .cluster import build_celery_executor
    except ImportError:
        raise EnnsError(
            'executor: celery in operations.yaml needs `pip install ".[cluster]"` in the checkout.'
        ) from None
    return build_celery_executor(operations.executor_config)


def build_op_options(operations: OperationsSettings, stage: Stage | None) -> dict[str, Any]:
    """Return the retry policy of an op, and the pool and tags of its ``stage``."""
    retry_count = operations.step_retries
    options: dict[str, Any] = {"retry_policy": dg.RetryPolicy(retry_count) if retry_count else None}
    if stage:
        pool = stage if operations.resolve_slots(stage) else None
        options |= {"pool": pool, "tags": _build_stage_tags(getattr(operations, stage))}
    return options


def _build_stage_tags(stage: StageSettings) -> dict[str, Any]:
    tags: dict[str, Any] = {}
    if stage.device == "cuda":
        tags = {"dagster-celery/queue": GPU_QUEUE, "dagster-k8s/config": GPU_POD}
    if stage.queue:
        tags["dagster-celery/queue"] = stage.queue
    return tags
