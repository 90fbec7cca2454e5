"""Growing a tree of normal charts on weighted points, and pruning it by Akaike's criterion.

The cuts fall on the axes along which one normal chart fails, so growing the tree also finds the hard axes.
"""

from dataclasses import dataclass

import numpy as np

from tqpipe.arrays import Array, normalised
from tqpipe.maths.charts.group import Group
from tqpipe.maths.charts.tree import Leaves, TreeChart
from tqpipe.maths.partition import kernel

# A leaf needs this many effective points an axis, and so many more, to have a shape of its own.
_POINTS_AN_AXIS, _POINTS = 1.0, 8
# Light leaves get more than their share of the draws, since their mass is the least certain.
EVENNESS = 0.2
# Cuts are sought among at most this many of a node's points.
_SEARCHED_POINTS = 1500
# Each axis is tried at about this many places, and at gaps of this share of its range.
_PLACES, _GAP = 16, 0.04
# Growth along a branch ends after this many cuts in a row that do not pay by themselves.
FRUITLESS_CUTS = 2
DEEPEST = 24
# Akaike's penalty is raised by this factor, since thin cover costs an integral more than it costs a fit.
_CAUTION = 1.2
# A cut, as the best of many, is charged like this many numbers.
# One at a known step is the best of few.
_CUT_COST, STEP_COST = 10.0, 2.0
# Each side of a cut is credited with this many effective points, so that neither is starved.
_CREDIT = 2.0


@dataclass
class _Node:
    """`score` is the weighted log density expected at fresh points."""

    leaf: tuple[Array, ...]
    mass: float
    score: float
    covariance: Array
    axis: int = 0
    threshold: float = 0.0
    children: tuple["_Node", ...] = ()
    doubt: float = 0.0
    share: float = 1.0


def grow_tree(
    z: Array,
    weight: Array,
    boxed: Array,
    group: Group,
    rng: np.random.Generator,
    most_leaves: int | None,
    sharp: bool = True,
    switches: dict[int, Array] | None = None,
) -> TreeChart:
    """A tree for points (n, d) in normal scores, already folded into one copy under `group`.

    `switches` gives the steps of axes along which the likelihood is otherwise level. They are cut only there.
    """
    ndim = z.shape[1]
    grower = _Grower(z, weight / weight.sum(), rng, sharp, switches or {})
    rows = np.flatnonzero(weight > 0)
    root = grower.node(rows, np.full(ndim, -np.inf), np.full(ndim, np.inf), np.eye(ndim))
    grower.split(root, rows, DEEPEST if most_leaves is None else min(DEEPEST, int(np.log2(most_leaves))), 0)
    nodes, left, leaves = [root], [], list[_Node]()
    for node in nodes:
        left.append(len(nodes) if node.children else -1 - len(leaves))
        nodes += node.children
        for child in node.children:
            child.share = node.share * (child.mass / node.mass + node.doubt) / (1 + 2 * node.doubt)
        if not node.children:
            leaves.append(node)
    return TreeChart(
        boxed,
        group,
        np.array(left),
        np.array([node.axis for node in nodes]),
        np.array([node.threshold for node in nodes]),
        np.log(normalised((1 - EVENNESS) * np.log([node.share for node in leaves]))),
        Leaves(*map(np.array, zip(*(node.leaf for node in leaves), strict=True))),
    )


def _unvisited(parent: _Node, axis: int, low: Array, high: Array) -> _Node:
    """The side of a step where no point fell. It has its parent's shape, and the prior along that axis."""
    order, offset, slopes, scale = (own.copy() for own in parent.leaf[2:])
    offset[axis], slopes[axis], slopes[:, axis], scale[axis] = 0.0, 0.0, 0.0, 1.0
    offset += parent.leaf[4][:, axis] * parent.leaf[3][axis]
    return _Node((low, high, order, offset, slopes, scale), 0.0, 0.0, parent.covariance)


class _Grower:
    def __init__(
        self, z: Array, weight: Array, rng: np.random.Generator, sharp: bool, switches: dict[int, Array]
    ) -> None:
        self.z, self.weight, self.rng, self.sharp, self.switches = z, weight, rng, sharp, switches
        self.least = _POINTS_AN_AXIS * (z.shape[1] - len(switches)) + _POINTS
        self._step_axes = np.array([axis for axis, own in switches.items() for _ in own], dtype=int)
        self._steps = np.concatenate([np.empty(0), *switches.values()])
        self._is_switch = np.isin(np.arange(z.shape[1]), list(switches))

    def _steps_within(self, low: Array, high: Array) -> tuple[Array, Array]:
        """The axes and places of the steps inside a box."""
        inside = (low[self._step_axes] < self._steps) & (self._steps < high[self._step_axes])
        return self._step_axes[inside], self._steps[inside]

    def _idle(self, low: Array, high: Array) -> Array:
        """The switches that a box holds to one level."""
        idle = self._is_switch.copy()
        idle[self._steps_within(low, high)[0]] = False
        return idle

    def split(self, node: _Node, rows: Array, depth: int, fruitless: int) -> float:
        """Give the node the best subtree found, if that beats it, and return the better score."""
        weight = self.weight[rows] / node.mass
        if depth == 0 or not len(rows) or 1 / (weight @ weight) < 1.5 * self.least:
            return node.score
        cut = self._clean_cut(rows, node) or self._best_cut(rows, weight, node)
        if cut is None:
            return node.score
        axis, threshold = cut
        low, high, on_left = *node.leaf[:2], self.z[rows, axis] < threshold
        on_axis = np.arange(len(low)) == axis
        sides = (rows[on_left], rows[~on_left])
        boxes = (low, np.where(on_axis, threshold, high)), (np.where(on_axis, threshold, low), high)
        children = tuple(
            self.node(own, *box, node.covariance) if len(own) else _unvisited(node, axis, *box)
            for own, box in zip(sides, boxes, strict=True)
        )
        cost = (STEP_COST if axis in self.switches else _CUT_COST) * node.mass * float(weight @ weight)
        score = sum(child.score for child in children) - cost
        fruitless = 0 if score > node.score else fruitless + 1
        if fruitless < FRUITLESS_CUTS:
            score = sum(self.split(*own, depth - 1, fruitless) for own in zip(children, sides, strict=True))
            score -= cost
        if score > node.score:
            node.axis, node.threshold, node.children = axis, threshold, children
            node.doubt = _CREDIT * float(weight @ weight)
        return max(score, node.score)

    def node(self, rows: Array, low: Array, high: Array, inherited: Array) -> _Node:
        """With too few points for a shape of its own, a leaf keeps the covariance that it `inherited`."""
        z, mass = self.z[rows], float(self.weight[rows].sum())
        weight, ndim = self.weight[rows] / mass, z.shape[1]
        size, mean = 1 / float(weight @ weight), weight @ z
        centred, own_shape = z - mean, size >= self.least
        covariance = (centred.T * weight) @ centred if own_shape else inherited
        # The axes that the box confines most are drawn first, so that the others can follow them.
        room = np.minimum(mean - low, high - mean) / np.sqrt(np.diag(covariance) + 1e-300)
        order = np.argsort(room, kind="stable")
        *chart, numbers, score = kernel.fit_leaf(
            z, weight, mean, covariance, max(size, self.least), order, low, high, self._idle(low, high)
        )
        optimism = _CAUTION * (numbers + 2) / size if own_shape else min(ndim / size, 2)
        return _Node((low, high, order, *chart), mass, mass * (score + np.log(mass) - optimism), covariance)

    def _clean_cut(self, rows: Array, node: _Node) -> tuple[int, float] | None:
        """The step nearest the points that has all of them on one side."""
        axes, places = self._steps_within(*node.leaf[:2])
        for axis in dict.fromkeys(axes.tolist()):
            scores, steps = self.z[rows, axis], places[axes == axis]
            for step in (*steps[steps <= scores.min()][-1:], *steps[steps > scores.max()][:1]):
                return axis, float(step)
        return None

    def _best_cut(self, rows: Array, weight: Array, node: _Node) -> tuple[int, float] | None:
        """A coarse search along every axis, and then a full one around the best place, which finds steps."""
        if len(rows) > _SEARCHED_POINTS:
            chance = np.minimum(_SEARCHED_POINTS * (weight + 1 / len(rows)) / 2, 1.0)
            kept = self.rng.random(len(rows)) < chance
            rows, weight = rows[kept], normalised(np.log(weight / chance)[kept])
        live = np.flatnonzero(~self._idle(*node.leaf[:2]))
        if not len(live):
            return None
        raw = np.ascontiguousarray(self.z[rows][:, live])
        centre, spread = weight @ raw, np.sqrt(np.diag(node.covariance)[live] + 1e-300)
        z, low, high = ((own - centre) / spread for own in (raw, node.leaf[0][live], node.leaf[1][live]))
        ranks, axes, places = np.argsort(z.T.copy()), np.arange(len(low)), np.arange(len(z) - 1)
        gaps, step = np.diff(z[ranks, axes[:, None]]), len(z) // _PLACES + 1
        tried = (places % step == self.rng.integers(step)) | (gaps > _GAP * gaps.sum(axis=1, keepdims=True))
        tried[:, [0, -1]] = True
        for axis in np.flatnonzero(self._is_switch[live]).tolist():
            tried[axis] = (
                np.diff(np.searchsorted(self.switches[live[axis]], raw[ranks[axis], axis], "right")) > 0
            )
        losses = kernel.cut_losses(
            z, weight, axes, ranks, tried & (gaps > 0), low, high, self.least, self.sharp
        )
        axis, place = divmod(int(np.argmin(losses)), len(places))
        if losses[axis, place] == np.inf:
            return None
        if (steps := self.switches.get(live[axis])) is not None:
            return int(live[axis]), float(
                steps[np.searchsorted(steps, raw[ranks[axis, place], axis], "right")]
            )
        only, tried = slice(axis, axis + 1), (np.abs(places - place) < step) & (gaps[[axis]] > 0)
        place = int(
            np.argmin(
                kernel.cut_losses(
                    z, weight, axes[only], ranks[only], tried, low, high, self.least, self.sharp
                )
            )
        )
        below, above = raw[ranks[axis, place : place + 2], axis]
        return int(live[axis]), float(max((below + above) / 2, np.nextafter(below, np.inf)))
