"""Growing a chain of trees on weighted points, and pruning it by Akaike's criterion."""

from dataclasses import dataclass

import numpy as np

from tqpipe.arrays import Array
from tqpipe.maths.charts.chain import ChainChart
from tqpipe.maths.charts.group import Group
from tqpipe.maths.partition import conditional_fits as fits
from tqpipe.maths.partition.conditionals import AXIS, GATE, LEFT, LEVEL, OFFSET, SCALE, SLOPES, THRESHOLD
from tqpipe.maths.partition.growth import DEEPEST, EVENNESS, FRUITLESS_CUTS, STEP_COST

# Each axis is tried at this many places, which are quantiles of the points.
_PLACES = 48
# A cut, as the best of those, is charged like this many numbers.
_CUT_COST = 5.0


@dataclass
class _Node:
    """`entry` is its row of the table, and `unit` the weight of one of its effective points."""

    rows: Array
    low: float
    high: float
    entry: Array
    score: float
    mass: float
    unit: float
    children: tuple["_Node", ...] = ()
    gate: "_Node | None" = None


def grow_chain(
    z: Array,
    weight: Array,
    boxed: Array,
    group: Group,
    rng: np.random.Generator,
    order: Array,
    tails: Array,
    switches: dict[int, Array],
) -> ChainChart:
    """A chain that draws the axes in `order`. The other arguments are those of `grow_tree`."""
    steps = [switches.get(axis) for axis in order.tolist()]
    grower = _Grower(np.ascontiguousarray(z[weight > 0][:, order]), weight[weight > 0], steps, rng)
    nodes = [grower.tree(rank) for rank in range(len(order))]
    for node in nodes:
        if node.children:
            node.entry[LEFT], node.entry[GATE] = len(nodes), len(nodes) + 2
            nodes += [*node.children, *filter(None, [node.gate])]
        else:
            node.entry[AXIS] = -1
    table = np.array([node.entry for node in nodes])
    # Only the leaves of gates have no scale. Light sides get more than their share of the draws.
    gates = table[:, SCALE] == 0
    table[gates, OFFSET] = 1 / (1 + (1 / table[gates, OFFSET] - 1) ** (1 - EVENNESS))
    return ChainChart(boxed, group, order, table, tails)


class _Grower:
    """`steps` gives, by rank, those of an axis along which the likelihood is otherwise level.

    Such a switch counts by the number of its level, so that a later axis can follow it by a slope.
    """

    def __init__(self, z: Array, weight: Array, steps: list[Array | None], rng: np.random.Generator) -> None:
        self.z, self.weight, self.steps = z, weight / weight.sum(), steps
        places = [
            _quantiles(column, rng) if own is None else own for column, own in zip(z.T, steps, strict=True)
        ]
        self.edges = np.full((len(places), max(map(len, places))), np.inf)
        self.bins = np.empty(z.shape, dtype=np.intp)
        for rank, own in enumerate(places):
            self.edges[rank, : len(own)], self.bins[:, rank] = own, np.searchsorted(own, z[:, rank], "right")
            if steps[rank] is not None:
                self.edges[rank, : len(own)], z[:, rank] = np.arange(len(own)) + 0.5, self.bins[:, rank]

    def tree(self, rank: int) -> _Node:
        rows, prior = np.arange(len(self.z)), np.zeros(SLOPES + self.z.shape[1])
        if (steps := self.steps[rank]) is not None:
            return self._levels(rows, rank, steps, 0)
        prior[SCALE] = 1.0
        root = self._node(rows, rank, prior, -np.inf, np.inf, np.nan)
        self._split(root, rank, np.nan, DEEPEST, 0)
        return root

    def _node(self, rows: Array, rank: int, parent: Array, low: float, high: float, cut: float) -> _Node:
        """A leaf; of a gate, unless `cut` is NaN."""
        if cut == cut:
            return _Node(rows, low, high, *fits.fit_gate(self.z, self.weight, rows, rank, parent, cut))
        return _Node(rows, low, high, *fits.fit_leaf(self.z, self.weight, rows, rank, parent, low, high))

    def _sides(self, node: _Node, rank: int, axis: int, threshold: float, cut: float) -> tuple[_Node, _Node]:
        upper = self.z[node.rows, axis] >= threshold
        top, bottom = (threshold, threshold) if axis == rank else (node.high, node.low)
        return (
            self._node(node.rows[~upper], rank, node.entry, node.low, top, cut),
            self._node(node.rows[upper], rank, node.entry, bottom, node.high, cut),
        )

    def _gate(self, node: _Node, rank: int, threshold: float) -> _Node:
        even = np.zeros(len(node.entry))
        even[OFFSET] = 0.5
        if not len(node.rows):
            return _Node(node.rows, node.low, node.high, even, 0.0, 0.0, 0.0)
        return self._node(node.rows, rank, even, node.low, node.high, threshold)

    def _levels(self, rows: Array, rank: int, steps: Array, first: int) -> _Node:
        """The tree of a switch's levels from the `first` on, which the `steps` part."""
        node = _Node(rows, -np.inf, np.inf, np.zeros(SLOPES + self.z.shape[1]), 0.0, 0.0, 0.0)
        node.entry[OFFSET], node.entry[SCALE], middle = first, LEVEL, len(steps) // 2
        if len(steps):
            cut = first + middle + 0.5
            upper = self.z[rows, rank] >= cut
            node.entry[AXIS], node.entry[THRESHOLD] = rank, steps[middle]
            node.gate = self._gate(node, rank, cut)
            self._split(node.gate, rank, cut, DEEPEST, 0)
            node.children = (
                self._levels(rows[~upper], rank, steps[:middle], first),
                self._levels(rows[upper], rank, steps[middle + 1 :], first + middle + 1),
            )
        return node

    def _split(self, node: _Node, rank: int, cut: float, depth: int, fruitless: int) -> float:
        """Give the node the best subtree found, if that beats it, and return the better score."""
        if not depth or fruitless == FRUITLESS_CUTS or node.mass <= 2 * fits.LEAST_POINTS * node.unit:
            return node.score
        points, best = (self.z, self.weight, self.bins, self.edges, node.rows), None
        for axis, threshold in fits.best_cuts(*points, rank, node.entry, node.low, node.high, cut).tolist():
            if axis >= 0:
                sides = self._sides(node, rank, int(axis), threshold, cut)
                gate = self._gate(node, rank, threshold) if axis == rank else None
                cost = (_CUT_COST if self.steps[int(axis)] is None else STEP_COST) * node.unit
                score = sides[0].score + sides[1].score + (gate.score if gate else 0.0) - cost
                if best is None or score > best[0]:
                    best = score, cost, axis, threshold, sides, gate
        if best is None:
            return node.score
        score, cost, axis, threshold, sides, gate = best
        fruitless = 0 if score > node.score else fruitless + 1
        score = sum(self._split(side, rank, cut, depth - 1, fruitless) for side in sides) - cost
        if gate:
            score += (
                self._split(gate, rank, threshold, DEEPEST, 0)
                if score + gate.score > node.score
                else gate.score
            )
        if score > node.score:
            node.entry[AXIS], node.entry[THRESHOLD], node.children, node.gate = axis, threshold, sides, gate
        return max(score, node.score)


def _quantiles(column: Array, rng: np.random.Generator) -> Array:
    """Places between neighbouring points, at evenly spaced ranks."""
    ranked = np.sort(column)
    at = ((np.arange(_PLACES) + rng.random()) / _PLACES * (len(ranked) - 1)).astype(int)
    return np.unique((ranked[at] + ranked[np.minimum(at + 1, len(ranked) - 1)]) / 2)
