"""Factory for the search class that implements ``settings.method``."""

from ..utils.typing import RecordStore
from .adaptive import AdaptiveSearch
from .dnp import PaperSearch
from .problem import SelectionProblem
from .search import BaseSearch


def create_search(
    problem: SelectionProblem, records: RecordStore | None = None, threads: int | None = None
) -> BaseSearch:
    """Create the search for ``problem.settings.method``. It caches intermediate results in ``records``."""
    search_class = PaperSearch if problem.settings.method == "paper" else AdaptiveSearch
    return search_class(problem, records, threads)
