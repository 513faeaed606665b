"""Release of memory during a run."""

import gc
import weakref

from enns_pipeline.pipeline import memory, preparation
from enns_pipeline.pipeline.cohort_registration import register_cohort
from enns_pipeline.registry.store.core import open_store

from ..workspace import make_table


def test_large_raw_table_is_freed_after_ingestion(workspace, monkeypatch):
    validate_matrix, table_references = preparation.validate_matrix, []

    def record_and_validate(cohort, settings):
        table_references.append(weakref.ref(cohort.features))
        validate_matrix(cohort, settings)

    monkeypatch.setattr(preparation, "validate_matrix", record_and_validate)
    monkeypatch.setattr(memory, "MIN_VALUE_COUNT", 1200)
    gc.disable()
    try:
        with register_cohort(
            open_store(), [str(workspace.write_csv("large.csv", make_table(1)))], {"target": "label"}, None
        ):
            assert [reference() for reference in table_references] == [None]
    finally:
        gc.enable()
