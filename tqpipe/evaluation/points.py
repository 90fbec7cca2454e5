"""Evaluated points."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from tqpipe.arrays import Array


@dataclass(frozen=True)
class Points:
    """`position` and `x` are (n, d); `values`, what the user's function returned, is (n, outputs)."""

    position: Array
    x: Array
    log_likelihood: Array
    log_target: Array
    values: Array

    def __len__(self) -> int:
        return len(self.position)

    def __getitem__(self, rows: Any) -> "Points":
        return Points(*(getattr(self, field.name)[rows] for field in fields(self)))

    @staticmethod
    def empty(ndim: int, outputs: int = 1) -> "Points":
        return Points(
            np.empty((0, ndim)), np.empty((0, ndim)), np.empty(0), np.empty(0), np.empty((0, outputs))
        )

    @staticmethod
    def join(parts: Sequence["Points"]) -> "Points":
        """One or more sets of points, end to end."""
        filled = [part for part in parts if len(part)] or parts[:1]
        return Points(
            *(np.concatenate([getattr(part, field.name) for part in filled]) for field in fields(Points))
        )
