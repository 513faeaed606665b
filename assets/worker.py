"""The Celery app of a worker: ``celery --app enns_pipeline.assets.worker worker``."""

from enns_pipeline.pipeline.operations import load_operations

from .cluster import build_worker_app

app = build_worker_app(load_operations().executor_config)
