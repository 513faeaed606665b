"""Validation of the public API's numpydoc docstrings and their examples."""

import doctest
import inspect

import pytest
from numpydoc.docscrape import NumpyDocString
from numpydoc.validate import validate

import enns_pipeline

ESTIMATORS = [name for name in enns_pipeline.__all__ if hasattr(getattr(enns_pipeline, name), "fit")]
# The summary may start on the first line, no extended summary is needed, and main parameters come first.
IGNORED_CHECKS = {"GL01", "ES01", "PR03"}
# The examples and "See Also" are required only for the estimator classes.
ESTIMATOR_ONLY_CHECKS = {"EX01", "SA01"}


def list_public_methods(name):
    members = inspect.getmembers(getattr(enns_pipeline, name), inspect.isfunction)
    return [
        f"{name}.{key}"
        for key, method in members
        if not key.startswith("_") and method.__module__.startswith("enns_pipeline")
    ]


@pytest.mark.parametrize("name", enns_pipeline.__all__)
def test_docstrings_pass_numpydoc_validation(name):
    assert not [
        f"{path}: {message}"
        for path in (name, *list_public_methods(name))
        for code, message in validate(f"enns_pipeline.{path}")["errors"]
        if code not in IGNORED_CHECKS and (path in ESTIMATORS or code not in ESTIMATOR_ONLY_CHECKS)
    ]


@pytest.mark.parametrize("name", ESTIMATORS)
def test_docstring_example_runs_and_fitted_attributes_are_documented(name):
    estimator = getattr(enns_pipeline, name)
    example = doctest.DocTestParser().get_doctest(estimator.__doc__, {}, name, None, None)
    result = doctest.DocTestRunner().run(example, clear_globs=False)
    assert result.attempted
    assert not result.failed

    sections = NumpyDocString(estimator.__doc__)
    assert sections["References"]
    documented = {attribute.name for attribute in sections["Attributes"]}
    for fitted in (value for value in example.globs.values() if isinstance(value, estimator)):
        assert {key for key in vars(fitted) if key.endswith("_") and not key.startswith("_")} <= documented
