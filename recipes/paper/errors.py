"""The errors of finished runs, in one JSON file a method, so that work resumes and methods rerun alone."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from recipes.benchmarks.measure import machine
from recipes.paper.experiments import paper_case, percentage_error
from tqpipe.arrays import Array


class Errors:
    """Percentage errors by method, problem and dimension. A run's seed is its place in the list."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        folder.mkdir(parents=True, exist_ok=True)

    def measured(self, method: str, problem: str, ndim: int, runs: int) -> Array:
        """At least `runs` errors; those that are not stored are measured now."""
        case, stored = paper_case(problem, ndim), self._read(method)
        errors = stored.setdefault(case.name, [])
        if len(errors) < runs:
            print(f"{method} on {case.name}: {runs - len(errors)} runs", flush=True)
            errors += [
                float(f"{percentage_error(method, case, seed):.4g}") for seed in range(len(errors), runs)
            ]
            stored["machines"] = sorted({*stored.get("machines", []), machine()})
            lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in stored.items())
            aside = self._path(method).with_suffix(".new")
            aside.write_text(f"{{\n{lines}\n}}\n", "utf-8")
            aside.replace(self._path(method))
        return np.array(errors)

    def forget(self, method: str) -> None:
        self._path(method).unlink(missing_ok=True)

    def machines(self, methods: Iterable[str]) -> list[str]:
        return sorted({name for method in methods for name in self._read(method).get("machines", [])})

    def _path(self, method: str) -> Path:
        return self.folder / f"{method}.json"

    def _read(self, method: str) -> dict[str, list[Any]]:
        path = self._path(method)
        return dict(json.loads(path.read_text("utf-8"))) if path.exists() else {}
