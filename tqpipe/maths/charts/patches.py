"""Patches: small normals about single points, for mass that too few points have shown to earn it a leaf."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtri

from tqpipe.arrays import Array, log_sum
from tqpipe.maths.charts.group import Group
from tqpipe.maths.charts.scored import ScoredChart, arrays_of, picked
from tqpipe.problem.space import LOG_ROOT_TWO_PI, open_unit


@dataclass(frozen=True)
class PatchChart(ScoredChart):
    """Patch k is normal about `centre[k]`, and the lower triangular `whitener[k]` makes it standard."""

    share: Array
    centre: Array
    whitener: Array

    def log_copy(self, z: Array) -> Array:
        count, ndim = self.centre.shape
        scores = self.whitener.reshape(-1, ndim) @ z.T - (self.whitener @ self.centre[..., None]).reshape(
            -1, 1
        )
        squares = np.sum(scores.reshape(count, ndim, -1) ** 2, axis=1)
        top = np.log(self.share) + np.log(np.diagonal(self.whitener, axis1=1, axis2=2)).sum(axis=1)
        return np.asarray(log_sum(top[:, None] - 0.5 * squares, axis=0) - ndim * LOG_ROOT_TWO_PI)

    def draw_copy(self, u: Array) -> Array:
        """The first coordinate also picks the patch."""
        patch, first = picked(self.share, u[:, 0])
        noise = ndtri(open_unit(np.column_stack([first, u[:, 1:]])))
        return np.asarray(
            self.centre[patch] + (np.linalg.inv(self.whitener)[patch] @ noise[..., None])[..., 0]
        )

    def to_json(self) -> str:
        return self._json("patches")

    @classmethod
    def from_json(cls, text: str) -> Self:
        arrays = arrays_of(text)
        return cls(**arrays["patches"], group=Group(**arrays["group"]))
