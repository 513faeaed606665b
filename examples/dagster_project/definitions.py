"""A Dagster project that trains ENNS on a SQLite table and scores new rows.

In this directory, run `python create_database.py` and then `dagster dev -f definitions.py`.
"""

import sqlite3
from contextlib import closing

import dagster as dg
import pandas as pd
from enns_pipeline.assets import build_enns_definitions
from sklearn.pipeline import Pipeline


class Database(dg.ConfigurableResource):
    """The laboratory's SQLite database."""

    path: str

    def read_table(self, name: str) -> pd.DataFrame:
        with closing(sqlite3.connect(self.path)) as connection:
            return pd.read_sql(f'SELECT * FROM "{name}"', connection, index_col="patient_id")


@dg.asset(kinds={"sqlite"})
def diagnosed_patients(database: Database) -> pd.DataFrame:
    """Protein levels and a diagnosis for each patient."""
    return database.read_table("diagnosed_patients")


@dg.asset(kinds={"sqlite"})
def new_patients(database: Database) -> pd.DataFrame:
    """Protein levels of the patients who have no diagnosis yet."""
    return database.read_table("new_patients")


@dg.asset(ins={"model": dg.AssetIn(["biomarkers", "l1_network"])})
def predicted_diagnoses(model: Pipeline, new_patients: pd.DataFrame) -> pd.DataFrame:
    """The probability of each diagnosis for each new patient."""
    return pd.DataFrame(model.predict_proba(new_patients), new_patients.index, model.classes_)


train_and_score = dg.define_asset_job(
    "train_and_score",
    # The bootstraps have their own partitions. selection_set computes those that are missing.
    dg.AssetSelection.assets(predicted_diagnoses, ["biomarkers", "evaluation_report"]).upstream()
    - dg.AssetSelection.assets(["biomarkers", "bootstrap_selection"]),
)

defs = dg.Definitions.merge(
    dg.Definitions(
        assets=[diagnosed_patients, new_patients, predicted_diagnoses],
        jobs=[train_and_score],
        resources={"database": Database(path="laboratory.db"), "io_manager": dg.FilesystemIOManager()},
        executor=dg.in_process_executor,
    ),
    build_enns_definitions(
        "diagnosed_patients", "diagnosis", key_prefix="biomarkers", n_bootstraps=20, folds=3
    ),
)
