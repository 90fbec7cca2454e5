"""A chain of trees: the axes are drawn in turn, each from its own tree, given those before it.

One tree over all the hard axes needs a leaf for every combination of their cases. A chain needs only the
sum of those numbers, and fits each tree to all the points. So it suits many loosely coupled switches or
steps, and reaches combinations of them that no point has shown. It is an autoregressive model whose parts
are conditional density trees (Cousins and Riondato 2019).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from tqpipe.arrays import Array, log_of
from tqpipe.maths.charts.group import Group
from tqpipe.maths.charts.scored import ScoredChart, arrays_of, cut_normal
from tqpipe.maths.partition.conditionals import conditional, pick_normals
from tqpipe.maths.partition.kernel import STRAY_AXES
from tqpipe.problem.space import LOG_ROOT_TWO_PI


@dataclass(frozen=True)
class ChainChart(ScoredChart):
    """`nodes` and `tails` are laid out as `conditionals` says. The first nodes are the roots, in `order`."""

    order: Array
    nodes: Array
    tails: Array

    def log_copy(self, z: Array) -> Array:
        given, stray, total = np.ascontiguousarray(z.T[self.order]), STRAY_AXES / z.shape[1], np.zeros(len(z))
        for rank, values in enumerate(given):
            prior = np.exp(-0.5 * values**2 - LOG_ROOT_TWO_PI)
            fitted = conditional(given, prior, rank, self.nodes, self.tails)
            total += log_of((1 - stray) * fitted + stray * prior)
        return total

    def draw_copy(self, u: Array) -> Array:
        z, given = np.empty(u.shape), np.empty(u.shape[::-1])
        for rank, axis in enumerate(self.order):
            *normal, rest = pick_normals(u[:, rank].copy(), given, rank, self.nodes, self.tails)
            z[:, axis] = given[rank] = cut_normal(rest, *normal)[0]
            conditional(given, np.ones(len(u)), rank, self.nodes, self.tails)
        return z

    def to_json(self) -> str:
        return self._json("chain")

    @classmethod
    def from_json(cls, text: str) -> Self:
        arrays = arrays_of(text)
        return cls(**arrays["chain"], group=Group(**arrays["group"]))
