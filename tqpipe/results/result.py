"""The outcome of a run: log Z, its error, the verdict, and every stage's dataset."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import xarray as xr

NO_VERDICT = "The estimate was not diagnosed: the recipe has no Diagnose stage."


class Result:
    """A log evidence with its error and verdict, read from the last stage's dataset."""

    def __init__(self, datasets: Mapping[str, xr.Dataset], record: Mapping[str, Any]) -> None:
        self.datasets = dict(datasets)
        self.record = dict(record)

    @property
    def dataset(self) -> xr.Dataset:
        return next(reversed(self.datasets.values()))

    @property
    def name(self) -> str:
        return str(self.record.get("name") or "model")

    @property
    def log_z(self) -> float:
        return float(self.dataset.attrs.get("log_z", math.nan))

    @property
    def log_z_err(self) -> float:
        return float(self.dataset.attrs.get("log_z_err", math.nan))

    @property
    def n_calls(self) -> int:
        return int(self.dataset.attrs.get("n_calls", 0))

    @property
    def reliable(self) -> bool:
        return bool(self.dataset.attrs.get("reliable", False)) and not self.warnings

    @property
    def warnings(self) -> list[str]:
        attrs = self.dataset.attrs
        return [*attrs.get("warnings", []), *([] if "reliable" in attrs else [NO_VERDICT])]

    @property
    def notes(self) -> list[str]:
        return [*self.dataset.attrs.get("notes", []), *self.record.get("notes", [])]
