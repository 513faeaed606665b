"""Settings models that define the estimator parameters, flags, ``cohort.yaml`` keys and Dagster config.

The type aliases in this package are assignments and not ``type`` statements, because the flags are derived
from the fields' annotations with ``typing.get_origin``, which does not resolve a ``TypeAliasType``.
"""

from .evaluation import EvaluationSettings
from .inputs import InputSettings
from .method import MethodSettings, NetworkSettings, SelectionSettings, check_binary_outcome
from .operations import ComputeSettings
from .preprocessing import PreprocessSettings

__all__ = [
    "ComputeSettings",
    "EvaluationSettings",
    "InputSettings",
    "MethodSettings",
    "NetworkSettings",
    "PreprocessSettings",
    "SelectionSettings",
    "Settings",
]


class Settings(EvaluationSettings, MethodSettings, PreprocessSettings, InputSettings):
    """All settings that affect a cohort's results."""

    @property
    def resolved_baselines(self) -> tuple[str, ...]:
        if self.baselines is not None:
            return self.baselines
        return ("lasso", "ridge", "forest", *(["dnp"] if self.method == "paper" else []))

    def check_class_count(self, n_classes: int) -> None:
        """Raise ``EnnsError`` if a setting that requires two classes is set and ``n_classes`` is not 2."""
        for name in ("sensitivity", "specificity", "prevalence"):
            if getattr(self, name) is not None:
                check_binary_outcome(name, n_classes)
