"""ENNS: bagged stage-wise neural feature selection, then a sparse network.

The names in ``__all__`` are the public interface. Submodules are internal.
"""

from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .estimators.enns import ENNSClassifier, ENNSRegressor, ENNSSurvival
    from .estimators.selectors import DNPSelector, ENNSSelector
    from .estimators.sparse_net import SparseNetClassifier, SparseNetRegressor
    from .registry.sklearn_pipeline import load_model
    from .utils.exceptions import EnnsError

__version__ = version("enns-pipeline")

__all__ = [
    "DNPSelector",
    "ENNSClassifier",
    "ENNSRegressor",
    "ENNSSelector",
    "ENNSSurvival",
    "EnnsError",
    "SparseNetClassifier",
    "SparseNetRegressor",
    "load_model",
]

# Imported on first access, so that `enns --help` does not load torch.
_MODULES = {
    "DNPSelector": ".estimators.selectors",
    "ENNSClassifier": ".estimators.enns",
    "ENNSRegressor": ".estimators.enns",
    "ENNSSelector": ".estimators.selectors",
    "ENNSSurvival": ".estimators.enns",
    "EnnsError": ".utils.exceptions",
    "SparseNetClassifier": ".estimators.sparse_net",
    "SparseNetRegressor": ".estimators.sparse_net",
    "load_model": ".registry.sklearn_pipeline",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_MODULES[name], __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
