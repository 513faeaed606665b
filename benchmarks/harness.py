"""Run trials, cache their results on disk, and format them as Markdown."""

import hashlib
import json
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

import enns_pipeline

# The defaults were tuned on seeds below this one.
FIRST_SEED = 1000
RESULTS = Path(__file__).parent / "results"
LIBRARY_METHODS = {"enns", "unbagged", "auto", "paper", "dnp"}

type Scores = dict[str, float]


@dataclass(frozen=True)
class BenchmarkRunner:
    repetitions: int
    data_directory: Path | None
    long: bool
    results_directory: Path = RESULTS
    keep_stale: bool = False
    max_seeds: int | None = None
    methods: Sequence[str] | None = None
    """Methods to run. Other methods are reported only if their trials are cached."""
    release_interpreter: Path | None = None
    """Python interpreter that has an earlier release installed."""

    def get_seeds(self, count: int | None = None) -> range:
        """Return the seeds. ``count`` overrides ``repetitions`` if ``long`` is set, and otherwise caps it."""
        if count is None or (not self.long and count > self.repetitions):
            count = self.repetitions
        return range(FIRST_SEED, FIRST_SEED + min(count, self.max_seeds or count))

    def run_trials(
        self, trial: Callable[..., Scores], method: str, *arguments: Any, count: int | None = None
    ) -> list[Scores]:
        """Return ``trial(method, *arguments, seed)`` for each seed. Concurrent processes divide the seeds.

        The list is empty for a method that is not in ``methods``, unless all its trials are cached.
        """
        label = "-".join(map(str, (trial.__name__, method, *arguments)))
        directory = self.results_directory / "".join(
            character if character.isalnum() or character in "-." else "_" for character in label
        )
        version = compute_library_version() if method in LIBRARY_METHODS else "peer"
        paths = {seed: directory / f"{seed}.json" for seed in self.get_seeds(count)}
        if not (self._should_run(method) or all(self._is_cached(path, version) for path in paths.values())):
            return []
        directory.mkdir(parents=True, exist_ok=True)
        for timeout in (0, -1):
            for seed, path in paths.items():
                try:
                    with FileLock(path.with_suffix(".lock"), timeout=timeout):
                        if not self._is_cached(path, version):
                            _write_json(
                                path,
                                {
                                    "version": version,
                                    "scores": _run_ignoring_warnings(trial, method, *arguments, seed),
                                },
                            )
                except Timeout:
                    continue
        return [json.loads(path.read_text())["scores"] for path in paths.values()]

    def _should_run(self, method: str) -> bool:
        if method == "release" and self.release_interpreter is None:
            return False
        # "auto" is the default method with an automatic panel size.
        return self.methods is None or ("enns" if method == "auto" else method) in self.methods

    def _is_cached(self, path: Path, version: str) -> bool:
        return path.exists() and (self.keep_stale or json.loads(path.read_text())["version"] == version)


def _run_ignoring_warnings(trial: Callable[..., Scores], *arguments: Any) -> Scores:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return trial(*arguments)


def _write_json(path: Path, content: dict[str, Any]) -> None:
    temporary_path = path.with_suffix(".partial")
    temporary_path.write_text(json.dumps(content, default=float))
    temporary_path.replace(path)


@cache
def compute_library_version() -> str:
    """Return a hash of the selection and training code, which invalidates cached trials when it changes."""
    root = Path(enns_pipeline.__file__).parent
    directories = (
        "selection",
        "stats",
        "metrics",
        "outcomes",
        "nn",
        "fitting",
        "estimators",
        "preprocessing",
        "validation/confounders",
    )
    sources = sorted(path for directory in directories for path in (root / directory).rglob("*.py"))
    files = (
        "config/method.py",
        "config/preprocessing.py",
        "evaluation/reweighting.py",
        "io/pool.py",
        "registry/alignment.py",
        "simulate.py",
        "utils/optimize.py",
    )
    sources += [root / name for name in files]
    return compute_digest(path.read_bytes() for path in sources)


def compute_digest(parts: Iterable[bytes]) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()[:12]


def get_column(trials: Iterable[Scores], name: str) -> np.ndarray:
    return np.array([trial[name] for trial in trials], dtype=float)


def compute_standard_error(values: np.ndarray) -> float:
    return float(values.std(ddof=1) / len(values) ** 0.5) if len(values) > 1 else float("nan")


def format_mean_and_error(values: np.ndarray, digits: int = 2) -> str:
    if np.isnan(values).all():
        return ""
    return f"{values.mean():.{digits}f} ± {compute_standard_error(values):.{digits}f}"


def format_paired_difference(values: np.ndarray, baseline_values: np.ndarray, digits: int = 2) -> str:
    return (
        format_mean_and_error(values - baseline_values, digits) if len(values) == len(baseline_values) else ""
    )


def format_results_table(
    title: str, header: Sequence[str], rows: Iterable[Sequence[object]], seeds: range | None = None
) -> str:
    if seeds is not None:
        title += f", on {len(seeds)} seed{'s' * (len(seeds) != 1)}"
    lines = [header, ["---"] * len(header), *rows]
    return f"### {title}\n\n" + "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
