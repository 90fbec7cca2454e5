"""A tree over the hard axes with a normal chart in each leaf, summed over the model's symmetries.

Everything is in the prior's normal scores. In a leaf the axes are drawn in turn, each normal given those
before it and confined to the leaf's box, as in the simulator of Geweke, Hajivassiliou and Keane. The
leaves do not overlap, so the density at a point costs one leaf, however many there are.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from tqpipe.arrays import Array
from tqpipe.maths.charts.group import Group
from tqpipe.maths.charts.scored import ScoredChart, arrays_of, cut_normal, picked
from tqpipe.maths.partition import kernel

# An axis with less than this share of the hardest one's cuts is not hard.
_TRIFLING = 0.2


@dataclass(frozen=True)
class Leaves:
    """Charts in boxes; the first dimension of each array is the leaf, and the second the axis.

    An axis is N(offset + slopes @ z, scale), cut to (low, high). The axes are drawn in `order`.
    """

    low: Array
    high: Array
    order: Array
    offset: Array
    slopes: Array
    scale: Array

    def draw(self, leaf: Array, u: Array, in_tail: Array) -> Array:
        """Points of the given leaves. One that strays where the prior has no room is lost, and is NaN."""
        z, tame, rows, ndim = np.zeros(u.shape), np.zeros(u.shape), np.arange(len(leaf)), u.shape[1]
        wide, chance = kernel.widening(ndim), kernel.STRAY_AXES / ndim
        for rank in range(ndim):
            at = leaf, self.order[leaf, rank]
            low, high, scale = self.low[at], self.high[at], self.scale[at]
            mean = self.offset[at] + np.sum(self.slopes[at] * tame, axis=1)
            mean = np.clip(mean, low - kernel.FARTHEST_MEAN * scale, high + kernel.FARTHEST_MEAN * scale)
            stray, own = picked(np.array([1 - chance, chance]), u[:, rank])
            centre, width = np.where(stray, 0, mean), np.where(stray, 1, np.where(in_tail, wide, 1) * scale)
            value, inside = cut_normal(own, centre, width, low, high)
            z[rows, at[1]] = np.where(stray & (inside <= kernel.LEAST_PRIOR), np.nan, value)
            tame[rows, at[1]] = np.where(
                np.abs(value - mean) < kernel.STRAY_SCORE * wide * scale, value, mean
            )
        return z


@dataclass(frozen=True)
class TreeChart(ScoredChart):
    """A point goes to `left` where z[axis] < threshold, else to the next node. A leaf's is -1 - its row."""

    left: Array
    axis: Array
    threshold: Array
    log_mass: Array
    leaves: Leaves

    def locate(self, z: Array) -> Array:
        node = np.zeros(len(z), dtype=np.intp)
        moving = np.flatnonzero(self.left[node] >= 0)
        while len(moving):
            at = node[moving]
            node[moving] = at = self.left[at] + (z[moving, self.axis[at]] >= self.threshold[at])
            moving = moving[self.left[at] >= 0]
        return np.asarray(-1 - self.left[node])

    def hard_axes(self) -> list[int]:
        """The axes that the tree cuts much, ranked by the entropy of their cuts."""
        mass, entropy = np.zeros(len(self.left)), np.zeros(len(self.boxed))
        for node in reversed(range(len(mass))):
            if (first := self.left[node]) < 0:
                mass[node] = np.exp(self.log_mass[-1 - first])
            else:
                sides = mass[first : first + 2]
                mass[node] = sides.sum()
                entropy[self.axis[node]] -= sides @ np.log(sides / mass[node])
        return [axis for axis in np.argsort(-entropy).tolist() if entropy[axis] > _TRIFLING * entropy.max()]

    def log_copy(self, z: Array) -> Array:
        leaves = self.leaves
        nodes = self.left, self.axis, self.threshold, self.log_mass - np.log(leaves.scale).sum(axis=1)
        charts = leaves.order, leaves.low, leaves.high, leaves.offset, leaves.slopes, leaves.scale
        logs = kernel.log_densities(np.ascontiguousarray(z), *nodes, *charts)
        return np.where(np.isnan(logs), -np.inf, logs)

    def draw_copy(self, u: Array) -> Array:
        """The first coordinate also picks the leaf, then core or tail."""
        leaf, first = picked(np.exp(self.log_mass), u[:, 0])
        tail, first = picked(np.array([1 - kernel.TAIL_SHARE, kernel.TAIL_SHARE]), first)
        return self.leaves.draw(leaf, np.column_stack([first, u[:, 1:]]), tail)

    def to_json(self) -> str:
        return self._json("tree", leaves=self.leaves)

    @classmethod
    def from_json(cls, text: str) -> Self:
        arrays = arrays_of(text)
        return cls(**arrays["tree"], leaves=Leaves(**arrays["leaves"]), group=Group(**arrays["group"]))
