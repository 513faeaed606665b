"""Baseline selectors that return exactly ``k`` features. All but the lasso need the ``peers`` extra."""

import contextlib
import io
from collections.abc import Callable
from importlib.util import find_spec

import numpy as np
from sklearn.linear_model import lars_path

from enns_pipeline.outcomes import infer_task


def _is_classification(y: np.ndarray) -> bool:
    return infer_task(y) == "classification"


def _standardize(values: np.ndarray) -> np.ndarray:
    return (values - values.mean(axis=0)) / values.std(axis=0)


def _select_top(scores: np.ndarray, k: int) -> list[int]:
    return np.argsort(-scores, kind="stable")[:k].tolist()


def select_by_lasso(X: np.ndarray, y: np.ndarray, k: int) -> list[int]:
    """Return the first ``k`` features on the LARS path."""
    return list(
        lars_path(_standardize(X.astype(float)), _standardize(y), max_iter=2 * k, method="lasso")[1][:k]
    )


def select_by_abess(X: np.ndarray, y: np.ndarray, k: int) -> list[int]:
    from abess import LinearRegression, LogisticRegression

    model = (LogisticRegression if _is_classification(y) else LinearRegression)(support_size=[k])
    return np.flatnonzero(model.fit(X.astype(float), y).coef_).tolist()


def select_by_hsic_lasso(X: np.ndarray, y: np.ndarray, k: int) -> list[int]:
    from pyHSICLasso import HSICLasso

    model = HSICLasso()
    model.input(X.astype(float), y)
    with contextlib.redirect_stdout(io.StringIO()):
        (model.classification if _is_classification(y) else model.regression)(k, n_jobs=1)
    return list(model.get_index())[:k]


def select_by_lassonet(X: np.ndarray, y: np.ndarray, k: int) -> list[int]:
    """Return the last ``k`` features to leave the LassoNet path, with a coarser path than the default."""
    from lassonet import LassoNetClassifier, LassoNetRegressor

    estimator = LassoNetClassifier if _is_classification(y) else LassoNetRegressor
    model = estimator(hidden_dims=(32,), path_multiplier=1.1, verbose=0, random_state=0, torch_seed=0)
    model.path(_standardize(X), y if _is_classification(y) else _standardize(y))
    return _select_top(np.asarray(model.feature_importances_), k)


def select_by_ipss(X: np.ndarray, y: np.ndarray, k: int) -> list[int]:
    """Return the ``k`` best features by the default IPSS score, which uses gradient boosting."""
    from ipss import ipss as run

    # ipss uses NumPy's global random state.
    np.random.seed(0)
    scores = run(X.astype(float), y)["efp_scores"]
    return sorted(scores, key=scores.get)[:k]


# Method name -> (selector, required package).
PEERS: dict[str, tuple[Callable[[np.ndarray, np.ndarray, int], list[int]], str]] = {
    "lasso": (select_by_lasso, "sklearn"),
    "abess": (select_by_abess, "abess"),
    "hsic": (select_by_hsic_lasso, "pyHSICLasso"),
    "lassonet": (select_by_lassonet, "lassonet"),
    "ipss": (select_by_ipss, "ipss"),
}


def is_installed(method: str) -> bool:
    return method not in PEERS or find_spec(PEERS[method][1]) is not None
