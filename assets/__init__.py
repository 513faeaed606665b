"""The Dagster layer over ``enns_pipeline.pipeline``: assets, resources, jobs and automation."""

from .factory import build_enns_definitions

__all__ = ["build_enns_definitions"]
