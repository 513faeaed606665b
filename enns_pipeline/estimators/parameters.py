"""Estimator parameters. Each is declared once, with its default and description taken from the settings."""

import inspect
import re
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ..config import ComputeSettings, MethodSettings
from ..config.operations import DEFAULT_COMPUTE

DEFAULT_SETTINGS = MethodSettings()

type RandomStateLike = int | np.random.RandomState | None
type ColumnSpec = Sequence[int | str | bool] | None
type FeatureGroupSpec = Mapping[Any, Any] | Sequence[Any] | None


@dataclass(repr=False, eq=False, kw_only=True)
class CommonParameters:
    """Parameters of every estimator."""

    norm_order: float = DEFAULT_SETTINGS.norm_order
    n_dropouts: int = DEFAULT_SETTINGS.n_dropouts
    dropout_rate: float | None = DEFAULT_SETTINGS.dropout_rate
    device: str = DEFAULT_COMPUTE.device
    random_state: RandomStateLike = DEFAULT_SETTINGS.seed


@dataclass(repr=False, eq=False)
class SearchParameters(CommonParameters):
    """Parameters of a stage-wise search."""

    n_features: int | str | None = DEFAULT_SETTINGS.n_features
    _: KW_ONLY
    forced: ColumnSpec = None
    selection_hidden_sizes: Sequence[int] | None = DEFAULT_SETTINGS.selection_hidden_sizes
    memory_mb: int = DEFAULT_COMPUTE.memory_mb


@dataclass(repr=False, eq=False, kw_only=True)
class VoteParameters(SearchParameters):
    """Parameters of the bootstraps and the vote."""

    method: str = DEFAULT_SETTINGS.method
    max_features: int | None = DEFAULT_SETTINGS.max_features
    fdr: float = DEFAULT_SETTINGS.fdr
    feature_groups: FeatureGroupSpec = None
    log_skewed: bool = True
    n_bootstraps: int | None = DEFAULT_SETTINGS.n_bootstraps
    bootstrap_size: float | None = DEFAULT_SETTINGS.bootstrap_size
    vote_threshold: float = DEFAULT_SETTINGS.vote_threshold
    pair_budget: int = DEFAULT_SETTINGS.pair_budget
    verbose: bool = False


@dataclass(repr=False, eq=False, kw_only=True)
class NetworkParameters(CommonParameters):
    """Parameters of the final network."""

    method: str = DEFAULT_SETTINGS.method
    network: str = DEFAULT_SETTINGS.network
    hidden_sizes: Sequence[int] = DEFAULT_SETTINGS.hidden_sizes
    l1_penalty: float | None = DEFAULT_SETTINGS.l1_penalty
    sparsity: float | Sequence[float] | None = DEFAULT_SETTINGS.sparsity
    n_networks: int | None = DEFAULT_SETTINGS.n_networks
    max_epochs: int = DEFAULT_SETTINGS.max_epochs
    patience: int | None = DEFAULT_SETTINGS.patience
    learning_rate: float | None = DEFAULT_SETTINGS.learning_rate


@dataclass(repr=False, eq=False, kw_only=True)
class ClassifierParameters:
    """Parameters of the classifiers."""

    class_weight: str | dict | None = DEFAULT_SETTINGS.class_weight
    class_threshold: float = DEFAULT_SETTINGS.class_threshold
    sensitivity: float | None = DEFAULT_SETTINGS.sensitivity
    specificity: float | None = DEFAULT_SETTINGS.specificity


# Parameter name -> (numpydoc type, description). An empty description is taken from the settings field.
_PARAMETER_DOCS = {
    "n_features": ('int, "all" or None', ""),
    "task": (
        "str",
        "Outcome type: 'regression' or 'count'. Selectors also accept 'classification', 'survival' "
        "and 'auto', which infers the type from ``y`` but never infers 'count'.",
    ),
    "forced": (
        "sequence or None",
        "Features that are always in the model, and that every test is adjusted "
        "for, as column names, column indices or a boolean mask.",
    ),
    "feature_groups": (
        "mapping, sequence or None",
        "Features that are tested and selected jointly: a label for "
        "each column (None for no group), a mapping from feature to group, or a mapping from "
        "group to its features. ``n_features`` then counts columns, rounded up to a whole group.",
    ),
    "log_skewed": (
        "bool",
        "Whether to transform a skewed non-negative ``X`` to log2(x + offset), where the "
        "offset is half the column's smallest positive value. Forced features are not transformed.",
    ),
    "verbose": ("bool", "Whether to print each step and the estimated remaining time to standard error."),
    "random_state": (
        "int, RandomState or None",
        "Controls all randomness. Pass an int for reproducible results.",
    ),
    "class_weight": ('"balanced", dict or None', ""),
    "sparsity": ("float, sequence of float or None", ""),
    "hidden_sizes": ("sequence of int", ""),
    "selection_hidden_sizes": ("sequence of int or None", ""),
}
_LEADING_PARAMETERS = ("n_features", "task", "forced", "method")
_PAPER_CITATION = """\
.. [1] Kaixu Yang and Tapabrata Maiti. ENNS: Variable Selection, Regression,
   Classification and Deep Neural Network for High-Dimensional Data.
   arXiv:2107.03430, 2021."""


def fill_docstring[Estimator: type](estimator: Estimator) -> Estimator:
    """Substitute ``{parameters}``, ``{attributes}`` and ``{paper}`` in the docstring of ``estimator``.

    The attributes section concatenates the ``_attributes`` of the class and its bases.
    """
    parameters = inspect.signature(estimator).parameters
    names = sorted(
        parameters,
        key=lambda name: (
            _LEADING_PARAMETERS.index(name) if name in _LEADING_PARAMETERS else len(_LEADING_PARAMETERS)
        ),
    )
    namespaces = [vars(base) for base in reversed(estimator.__mro__) if "_attributes" in vars(base)]
    sections = {
        "parameters": "\n".join(_format_parameter_doc(parameters[name]) for name in names),
        "attributes": "\n".join(inspect.cleandoc(namespace["_attributes"]) for namespace in namespaces),
        "paper": _PAPER_CITATION,
    }
    template = inspect.cleandoc(estimator.__doc__ or "")
    estimator.__doc__ = (
        re.sub(r"^\{(\w+)\}$", lambda match: sections[match[1]], template, flags=re.MULTILINE) + "\n"
    )
    return estimator


def _format_parameter_doc(parameter: inspect.Parameter) -> str:
    type_name, description = _PARAMETER_DOCS.get(
        parameter.name, (inspect.formatannotation(parameter.annotation), "")
    )
    description = (
        description
        or (MethodSettings.model_fields | ComputeSettings.model_fields)[parameter.name].description
        or ""
    )
    body = textwrap.fill(
        description[0].upper() + description[1:], 75, initial_indent="    ", subsequent_indent="    "
    )
    return f"{parameter.name} : {type_name.replace(' | ', ' or ')}, default={parameter.default!r}\n{body}"
