"""Write simulated patients to laboratory.db. The diagnosis depends on protein_3 and protein_7."""

import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd

rng = np.random.default_rng(0)
patient_ids = pd.Index([f"P{number:03}" for number in range(120)], name="patient_id")
patients = pd.DataFrame(rng.standard_normal((120, 30)), patient_ids).add_prefix("protein_")
risk = 2 * (patients["protein_3"] - patients["protein_7"]) + rng.standard_normal(120)
patients["diagnosis"] = np.where(risk > 0, "case", "control")

with closing(sqlite3.connect("laboratory.db")) as connection:
    patients[:100].to_sql("diagnosed_patients", connection, if_exists="replace")
    patients[100:].drop(columns="diagnosis").to_sql("new_patients", connection, if_exists="replace")
