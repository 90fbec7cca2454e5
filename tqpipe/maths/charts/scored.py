"""What trees and chains of trees share: a density over the prior's normal scores, summed over symmetries."""

import json
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from tqpipe.arrays import Array, log_sum
from tqpipe.maths.charts.chart import Chart, Shared
from tqpipe.maths.charts.group import Group
from tqpipe.maths.charts.layers import Layer
from tqpipe.problem.space import LOG_ROOT_TWO_PI, Space, open_unit

# The key under which charts share the prior's normal scores. It is no layer's id.
_SCORES = (0,)


@dataclass(frozen=True)
class ScoredChart(Chart):
    """It is drawn from through a unit cube, as a `Chart` is, but the map is not one to one."""

    layers: tuple[Layer, ...] = field(default=(), init=False)
    boxed: Array
    group: Group

    def log_copy(self, z: Array) -> Array:
        """The log density of the one copy that was grown."""
        raise NotImplementedError

    def draw_copy(self, u: Array) -> Array:
        raise NotImplementedError

    @cached_property
    def space(self) -> Space:
        return Space(self.boxed)

    def folded(self, z: Array) -> Array:
        """The image of each point that lies in the copy that was grown."""
        elements = self.group.candidates(z)
        best = np.argmax([self.log_copy(self.group.moved(z, own)) for own in elements], axis=0)
        return self.group.moved(
            z, np.broadcast_to(elements, (len(elements), len(z)))[best, np.arange(len(z))]
        )

    def log_density_of_scores(self, z: Array) -> Array:
        kept, total = np.isfinite(z).all(axis=1), np.full(len(z), -np.inf)
        z = z[kept]
        logs = np.array([self.log_copy(self.group.moved(z, own)) for own in self.group.candidates(z)])
        total[kept] = log_sum(logs, axis=0) - np.log(len(self.group))
        return total

    def scores_from_cube(self, u: Array) -> Array:
        """The last coordinate also picks the image. A draw that the density leaves out is lost, as NaN."""
        element, last = picked(np.ones(len(self.group)), u[:, -1])
        z = self.draw_copy(np.column_stack([u[:, :-1], last]))
        counted = np.any(self.group.candidates(z) == 0, axis=0)
        return np.where(counted[:, None], self.group.moved(z, element), np.nan)

    def log_density(self, position: Array, shared: Shared | None = None) -> Array:
        shared = {} if shared is None else shared
        if _SCORES not in shared:
            z = np.where(self.space.contains(position)[:, None], self.space.to_normal(position), np.nan)
            shared[_SCORES] = z, np.nan_to_num(self.space.log_stretch(z))
        z, log_stretch = shared[_SCORES]
        return np.asarray(self.log_density_of_scores(z) - log_stretch)

    def from_cube(self, u: Array) -> Array:
        z = self.scores_from_cube(u)
        # A score too large to represent lands on the face, outside the domain.
        return np.where(self.boxed, ndtr(z), z)

    def _json(self, kind: str, **parts: Any) -> str:
        """Its own arrays under `kind`, and then those of each of its `parts`."""
        parts["group"] = self.group
        own = {item.name: getattr(self, item.name) for item in fields(self) if item.init}
        arrays = {kind: {name: value for name, value in own.items() if name not in parts}}
        return json.dumps(
            arrays | {name: vars(part) for name, part in parts.items()}, default=np.ndarray.tolist
        )


@dataclass(frozen=True)
class PriorChart(ScoredChart):
    def log_copy(self, z: Array) -> Array:
        return np.asarray(-0.5 * np.sum(z**2, axis=1) - z.shape[1] * LOG_ROOT_TWO_PI)

    def draw_copy(self, u: Array) -> Array:
        return np.asarray(ndtri(open_unit(u)))


def arrays_of(text: str) -> dict[str, dict[str, Array]]:
    return {
        part: {name: np.array(own) for name, own in arrays.items()}
        for part, arrays in json.loads(text).items()
    }


def picked(shares: Array, u: Array) -> tuple[Array, Array]:
    """The part of the unit interval that each `u` falls in, and its place within that part."""
    shares = shares / shares.sum()
    starts = np.cumsum(shares) - shares
    part = np.searchsorted(starts, u, side="right") - 1
    return part, np.minimum((u - starts[part]) / shares[part], 1.0)


def cut_normal(u: Array, mean: Array, scale: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Quantiles of normals that are cut to (low, high), and the share of each that lies there."""
    below, above = ndtr((low - mean) / scale), ndtr((high - mean) / scale)
    value = mean + scale * ndtri(open_unit(below + (above - below) * u))
    return np.clip(value, low, np.nextafter(high, -np.inf)), above - below
