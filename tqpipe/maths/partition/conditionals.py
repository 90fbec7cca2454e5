"""The compiled loops that read a chain of trees: its density, and the normals that its draws come from.

A table holds the nodes of all the trees. Each tree serves one axis, and its `rank` is that axis's turn. It
cuts earlier axes to tell cases apart, and its own to tell modes and steps apart. A cut of its own axis has
a gate: a further tree, whose leaves hold the chance of the upper side as their offset. `given` has a row
for each rank, and a column for each point.
"""

import math

import numpy as np

from tqpipe.arrays import Array
from tqpipe.maths.partition.kernel import STRAY_AXES, between, held
from tqpipe.maths.trees.kernel import compiled

# The columns of the table. A leaf's axis is -1, and its slopes on the earlier axes come last. Its optimism is
# how much better it fits the points that it was grown on than fresh ones, in mean log density.
AXIS, LEFT, GATE, THRESHOLD, OPTIMISM, OFFSET, SCALE, SLOPES = range(8)
# This scale marks a level of a switch. It keeps the prior, and later axes see only its number, the offset.
LEVEL = -1.0
# The entries of `tails`: each axis's share of widened draws, their width, and the score past which later
# axes do not follow a value.
SHARE, WIDTH, FOLLOWED = range(3)
_ROOT_TWO_PI = math.sqrt(2 * math.pi)
# A normal's density this many scales out is nothing beside the prior's part.
_NO_DENSITY = 9.0


@compiled
def _parted(rows: Array, column: Array, threshold: float) -> int:
    """Put the rows below the threshold first, and count them. It has no branch, as none could be foreseen."""
    count = 0
    for at in range(len(rows)):
        row = rows[at]
        rows[at] = rows[count]
        rows[count] = row
        count += column[row] < threshold
    return count


@compiled
def _read_gate(rows: Array, given: Array, root: int, nodes: Array, upper: Array) -> None:
    """Give each of the rows its chance of the `upper` side."""
    waiting = [(root, 0, len(rows))]
    while waiting:
        node, start, end = waiting.pop()
        if nodes[node, AXIS] < 0:
            for row in rows[start:end]:
                upper[row] = nodes[node, OFFSET]
        elif start < end:
            middle = start + _parted(rows[start:end], given[int(nodes[node, AXIS])], nodes[node, THRESHOLD])
            waiting.append((int(nodes[node, LEFT]), start, middle))
            waiting.append((int(nodes[node, LEFT]) + 1, middle, end))


@compiled
def _read_normal(
    rows: Array, given: Array, rank: int, leaf: Array, low: float, high: float, tails: Array, densities: Array
) -> None:
    """Multiply the rows' densities by the leaf's. A value that is not followed gives way to its mean."""
    means, scale, wide = np.full(len(rows), leaf[OFFSET]), leaf[SCALE], tails[WIDTH]
    for earlier in range(rank):
        if leaf[SLOPES + earlier]:
            for at in range(len(rows)):
                means[at] += leaf[SLOPES + earlier] * given[earlier, rows[at]]
    # The heights of the core and the tail, at the last mean.
    last, core, tail = np.nan, 0.0, 0.0
    for at in range(len(rows)):
        row, mean, density = rows[at], held(means[at], scale, low, high), 0.0
        score = (given[rank, row] - mean) / scale
        if not abs(score) < tails[FOLLOWED]:
            given[rank, row] = mean
        if abs(score) < _NO_DENSITY * wide:
            if mean != last:
                start, end, last = (low - mean) / scale, (high - mean) / scale, mean
                core = (1 - tails[SHARE]) / (between(start, end) * scale * _ROOT_TWO_PI)
                tail = tails[SHARE] / (between(start / wide, end / wide) * wide * scale * _ROOT_TWO_PI)
            density = tail * math.exp(-0.5 * (score / wide) ** 2)
            if abs(score) < _NO_DENSITY:
                density += core * math.exp(-0.5 * score**2)
        densities[row] *= density


@compiled
def conditional(given: Array, prior: Array, rank: int, nodes: Array, tails: Array) -> Array:
    """One axis's fitted density at `given[rank]`, which is left as later axes are to see it.

    `prior` is the prior's density there. The rows go down the tree together, which is much the quickest.
    """
    values, count = given[rank], len(prior)
    rows, densities, upper = np.arange(count).astype(np.uint32), np.ones(count), np.empty(count)
    waiting = [(rank, 0, count, -np.inf, np.inf)]
    while waiting:
        node, start, end, low, high = waiting.pop()
        own, axis, threshold = rows[start:end], int(nodes[node, AXIS]), nodes[node, THRESHOLD]
        if axis < 0 and nodes[node, SCALE] == LEVEL:
            inside = between(low, high)
            for row in own:
                densities[row], values[row] = densities[row] * prior[row] / inside, nodes[node, OFFSET]
        elif axis < 0:
            _read_normal(own, given, rank, nodes[node], low, high, tails, densities)
        elif start < end:
            if axis == rank:
                _read_gate(own, given, int(nodes[node, GATE]), nodes, upper)
                for row in own:
                    densities[row] *= abs((values[row] < threshold) - upper[row])
            middle, left = start + _parted(own, given[axis], threshold), int(nodes[node, LEFT])
            waiting.append((left, start, middle, low, threshold if axis == rank else high))
            waiting.append((left + 1, middle, end, threshold if axis == rank else low, high))
    return densities


@compiled
def _descend(nodes: Array, start: float, given: Array, row: int, rank: int) -> int:
    """The first node from `start` on that is a leaf, or cuts the tree's own axis."""
    node = int(start)
    while 0 <= nodes[node, AXIS] < rank:
        node = int(nodes[node, LEFT]) + (given[int(nodes[node, AXIS]), row] >= nodes[node, THRESHOLD])
    return node


@compiled
def pick_normals(u: Array, given: Array, rank: int, nodes: Array, tails: Array) -> Array:
    """The normal that each point draws this axis from: its mean, scale and bounds, and the rest of `u`."""
    picked, stray = np.empty((5, len(u))), STRAY_AXES / len(given)
    for row, own in enumerate(u):
        low, high, mean, scale = -np.inf, np.inf, 0.0, 1.0
        strays, own = _passed(own, stray)
        if not strays:
            node = _descend(nodes, float(rank), given, row, rank)
            while nodes[node, AXIS] == rank:
                below, own = _passed(
                    own, 1 - nodes[_descend(nodes, nodes[node, GATE], given, row, rank), OFFSET]
                )
                if below:
                    high = nodes[node, THRESHOLD]
                else:
                    low = nodes[node, THRESHOLD]
                node = _descend(nodes, nodes[node, LEFT] + (not below), given, row, rank)
            if nodes[node, SCALE] != LEVEL:
                in_tail, own = _passed(own, tails[SHARE])
                mean = nodes[node, OFFSET]
                for earlier in range(rank):
                    mean += nodes[node, SLOPES + earlier] * given[earlier, row]
                mean = held(mean, nodes[node, SCALE], low, high)
                scale = nodes[node, SCALE] * (tails[WIDTH] if in_tail else 1.0)
        for column, value in enumerate((mean, scale, low, high, own)):
            picked[column, row] = value
    return picked


@compiled
def _passed(u: float, chance: float) -> tuple[bool, float]:
    """Whether `u` is below `chance`, and its place within its side."""
    return (True, u / chance) if u < chance else (False, (u - chance) / (1 - chance))
