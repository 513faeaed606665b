"""The pandas and scikit-learn counterpart of a command. Usage: ``interfaces_peer.py COMMAND OUTCOME``.

``run`` fits a tuned lasso and scores it in five outer folds. Each command imports only what it needs.
"""

import pickle
import sys
from pathlib import Path

import pandas as pd

MODEL_PATH = Path("peer.pickle")


def train_model(X: pd.DataFrame, y: pd.Series, outcome: str) -> None:
    from sklearn.impute import SimpleImputer
    from sklearn.linear_model import LassoCV, LogisticRegressionCV
    from sklearn.model_selection import cross_val_score
    from sklearn.multiclass import OneVsRestClassifier
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    lasso = LassoCV(alphas=25, eps=0.01, tol=1e-3)
    if outcome != "quantity":
        logistic = LogisticRegressionCV(l1_ratios=[1], solver="liblinear", tol=1e-2, scoring="neg_log_loss")
        lasso = OneVsRestClassifier(logistic)
    model = make_pipeline(SimpleImputer(), StandardScaler(), lasso)
    print(cross_val_score(model, X, y, n_jobs=2))
    MODEL_PATH.write_bytes(pickle.dumps(model.fit(X, y)))


def main() -> None:
    command, outcome = sys.argv[1:]
    X = pd.read_csv("study.csv" if command in ("check", "run") else "new.csv", index_col="sample")
    y = X.pop("y")
    if command == "check":
        print(X.describe(), y.describe())
    elif command == "run":
        train_model(X, y, outcome)
    else:
        model = pickle.loads(MODEL_PATH.read_bytes())
        print(model.predict(X) if command == "predict" else model.score(X, y))


if __name__ == "__main__":
    main()
