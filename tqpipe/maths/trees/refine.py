"""Spend new calls on the leaves that look worst, and split them."""

import heapq
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tqpipe.arrays import Array
from tqpipe.errors import SettingError, suggest
from tqpipe.maths.trees.cells import Cell, Cut
from tqpipe.maths.trees.forest import LEAF, Forest, members
from tqpipe.maths.trees.splits import linear, minsse_cut

Evaluate = Callable[[Array, Array], Array]
"""The log integrand at points `u` (n, d) of the trees `root` (n,); one call a point."""

PRIORITIES = ("range", "volume_range", "volume_spread")
_ROUNDS = 16  # of a batched refinement, unless the batch is given


class _Leaf(NamedTuple):
    """Ordered as the queue takes them: the worst first, and among equals the largest."""

    minus_log_priority: float
    minus_log_volume: float
    node: int
    root: int
    cell: Cell
    rows: Array


def refine_forest(
    forest: Forest,
    root: Array,
    u: Array,
    log_y: Array,
    evaluate: Evaluate,
    *,
    calls: int,
    priority: str = "range",
    batch: int | None = None,
    rng: np.random.Generator,
) -> Forest:
    """Take the `batch` worst leaves, evaluate a uniform point in each, cut each by MinSSE, and repeat.

    "range" ranks leaves by the range of their values, and by default takes one at a time, as the paper
    does. "volume_range" and "volume_spread" multiply the range or the standard deviation by the volume.
    A leaf whose points all coincide has no range of its own, and takes that of its parent.
    """
    if priority not in PRIORITIES:
        raise SettingError(f"There is no priority {priority!r}. {suggest(priority, PRIORITIES)}", "priority")
    if batch is None:
        batch = 1 if priority == "range" else math.ceil(calls / _ROUNDS)
    used = len(u)
    queue = _Queue(forest, root, u, log_y, priority, calls)
    while used < len(queue.u):
        taken = [heapq.heappop(queue.heap) for _ in range(min(batch, len(queue.heap), len(queue.u) - used))]
        fresh = slice(used, used + len(taken))
        unit = rng.random((len(taken), 1, forest.ndim))
        queue.u[fresh] = [leaf.cell.place(point, rng)[0] for leaf, point in zip(taken, unit, strict=True)]
        queue.log_y[fresh] = evaluate(np.array([leaf.root for leaf in taken]), queue.u[fresh].copy())
        for row, leaf in enumerate(taken, used):
            queue.split(leaf, np.append(leaf.rows, row))
        used = fresh.stop
    return forest.extended(queue.cuts)


class _Queue:
    """The leaves by priority, all points so far, and the cuts made."""

    def __init__(
        self, forest: Forest, root: Array, u: Array, log_y: Array, priority: str, calls: int
    ) -> None:
        self.u = np.vstack([u, np.empty((calls, forest.ndim))])
        self.log_y = np.append(log_y, np.empty(calls))
        self.priority = priority
        self.cuts: dict[int, Cut] = {}
        self.n_nodes = len(forest.left)
        leaf = forest.locate(root, u)
        log_spread = _inherited_log_spreads(forest, leaf, u, log_y, priority == "volume_spread")
        log_volume = forest.log_volumes()
        log_priority = log_spread if priority == "range" else log_spread + log_volume
        columns = (-log_priority, -log_volume, forest.leaves, forest.leaf_roots)
        rows = members(leaf, len(forest.leaves))
        self.heap = list(map(_Leaf, *(column.tolist() for column in columns), forest.cells, rows))
        heapq.heapify(self.heap)

    def split(self, leaf: _Leaf, rows: Array) -> None:
        u = self.u[rows]
        y, log_unit = linear(self.log_y[rows])
        cut = minsse_cut(u, y)
        if cut is None:
            # A first point says nothing of the range; a leaf too small to hold a second is finished.
            rank = leaf.minus_log_priority if len(rows) == 1 else math.inf
            heapq.heappush(self.heap, leaf._replace(rows=rows, minus_log_priority=rank))
            return
        self.cuts[leaf.node] = cut
        left = cut.goes_left(u)
        whole = self._log_spread(y) + log_unit
        for cell, side in zip(leaf.cell.divided(cut), (left, ~left), strict=True):
            inside = rows[side]
            log_priority, log_volume = whole, cell.log_volume
            if len(inside) > 1 and (u[side] != u[side][0]).any():
                own, own_unit = linear(self.log_y[inside])
                log_priority = self._log_spread(own) + own_unit
            if self.priority != "range":
                log_priority += log_volume
            heapq.heappush(
                self.heap, _Leaf(-log_priority, -log_volume, self.n_nodes, leaf.root, cell, inside)
            )
            self.n_nodes += 1

    def _log_spread(self, y: Array) -> float:
        spread = y.std() if self.priority == "volume_spread" else y.max() - y.min()
        return math.log(spread) if spread > 0 else -math.inf


def _inherited_log_spreads(forest: Forest, leaf: Array, u: Array, log_y: Array, deviation: bool) -> Array:
    """The log range or standard deviation in each leaf, or in its parent if its points all coincide."""
    node = forest.leaves[leaf]
    size = len(forest.left)
    count = np.bincount(node, minlength=size)
    top, bottom = np.full(size, -np.inf), np.full(size, np.inf)
    np.maximum.at(top, node, log_y)
    np.minimum.at(bottom, node, log_y)
    unit = np.where(top > -np.inf, top, np.finfo(float).min)
    y = np.exp(log_y - unit[node])
    total, squares = (np.bincount(node, power, size).astype(float) for power in (y, y * y))
    parent = np.arange(size)
    for nodes in reversed(list(forest.levels())):
        nodes = nodes[forest.left[nodes] != LEAF]
        children = np.stack([forest.left[nodes], forest.right[nodes]])
        parent[children] = nodes
        unit[nodes], bottom[nodes] = unit[children].max(axis=0), bottom[children].min(axis=0)
        factor = np.exp(unit[children] - unit[nodes])
        count[nodes] = count[children].sum(axis=0)
        total[nodes] = (total[children] * factor).sum(axis=0)
        squares[nodes] = (squares[children] * factor**2).sum(axis=0)

    one_of_its_points = np.zeros(size, dtype=int)
    one_of_its_points[node] = np.arange(len(node))
    varied = np.bincount(node, (u != u[one_of_its_points[node]]).any(axis=1), size) > 0
    source = np.where(varied, np.arange(size), parent)[forest.leaves]
    count, total, squares, unit, bottom = (array[source] for array in (count, total, squares, unit, bottom))
    with np.errstate(all="ignore"):
        spread = (
            np.sqrt(np.maximum(squares / count - (total / count) ** 2, 0))
            if deviation
            else -np.expm1(bottom - unit)
        )
        log_spread = np.where(total > 0, np.log(spread) + unit, -np.inf)
    # An unsplit root with one point or none is unknown ground, and goes first.
    return np.where((source == forest.leaves) & ~varied[forest.leaves], np.inf, log_spread)
