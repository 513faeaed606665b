"""The data that each stage's ``RunSpec`` locates, in the form in which other code consumes it.

pandas, pandera and scikit-learn are imported on use, since a cached run needs none of them.
"""

from typing import TYPE_CHECKING

from ..config import ComputeSettings
from ..registry.store import layout
from ..registry.store.core import Store
from ..utils.exceptions import EnnsError
from ..utils.typing import Record
from .ingestion import load_run_cohort
from .model_training import get_model_version
from .run_spec import RunSpec, get_or_create_record
from .selection import SelectionStage

if TYPE_CHECKING:
    import pandas as pd
    from sklearn.pipeline import Pipeline


def load_matrix(store: Store, run_spec: RunSpec) -> pd.DataFrame:
    """Return the features and the outcome columns, indexed by sample id."""
    import pandas as pd

    from .table_schemas import build_outcome_frame

    cohort = load_run_cohort(store, run_spec)
    return pd.concat([cohort.features, build_outcome_frame(cohort)], axis="columns")


def load_votes(store: Store, run_spec: RunSpec) -> pd.DataFrame:
    """Return one row for each candidate feature, in the order of the selection's ranking."""
    import pandas as pd

    from .table_schemas import VOTES_SCHEMA

    votes = SelectionStage(store, run_spec, ComputeSettings()).list_votes()
    return VOTES_SCHEMA.validate(pd.DataFrame(votes, columns=list(VOTES_SCHEMA.columns)))


def load_estimator(store: Store, run_spec: RunSpec) -> Pipeline:
    """Return the model version of ``run_spec``, whether or not it is the cohort's current one."""
    from ..registry.sklearn_pipeline import load_model

    return load_model(get_model_version(store, run_spec).path)


def load_scores(store: Store, run_spec: RunSpec) -> dict[str, float | None]:
    """Return the held-out scores by metric name, as in ``metrics`` of ``enns run --json``."""
    try:
        report = store.read_artifact(layout.build_report_key(run_spec.cohort, run_spec.model))
    except KeyError:
        raise EnnsError(
            f"Version {run_spec.model} of {run_spec.cohort} has no report. Materialize evaluation_report."
        ) from None
    return report.metadata["summary"]["metrics"]


def ensure_table_schemas(store: Store, run_spec: RunSpec) -> Record:
    """Return the cached descriptions of the pandera schemas of the ``"matrix"`` and the ``"votes"``."""

    def build_record() -> Record:
        from .table_schemas import VOTES_SCHEMA, build_matrix_schema, describe_schema

        matrix_schema = build_matrix_schema(load_run_cohort(store, run_spec))
        return {"matrix": describe_schema(matrix_schema), "votes": describe_schema(VOTES_SCHEMA)}

    return get_or_create_record(run_spec.open_records(store, "reading"), "table-schemas", build_record)
