"""Worker process for ``release.py``, run by the interpreter of release bc5fb80.

Requests and replies are pickled on stdin and stdout. The imports use that release's module paths.
"""

import pickle
import sys
import warnings

from enns_pipeline.estimators.building import fit_estimator, predict_panel, refit_panel
from enns_pipeline.settings import MethodSettings

from enns_pipeline.outcomes import outcome_of


def main() -> None:
    requests, replies = sys.stdin.buffer, sys.stdout.buffer
    sys.stdout = sys.stderr
    warnings.simplefilter("ignore")
    estimators = []

    def fit(X, labels, task, groups, seed, sizes):
        outcome = outcome_of(labels, task).with_design(groups=groups)
        default_model = fit_estimator(X, outcome, MethodSettings(seed=seed), associations=False)
        fitted = [
            default_model if size is None else refit_panel(default_model, X, outcome, size) for size in sizes
        ]
        offset = len(estimators)
        estimators.extend(fitted)
        return [(offset + index, estimator.panel_.tolist()) for index, estimator in enumerate(fitted)]

    def predict(estimator_index, values):
        return predict_panel(estimators[estimator_index], values)

    while requests.peek(1):
        name, arguments = pickle.load(requests)
        pickle.dump({"fit": fit, "predict": predict}[name](*arguments), replies)
        replies.flush()


if __name__ == "__main__":
    main()
