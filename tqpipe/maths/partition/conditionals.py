"""The compiled loops that read a chain of trees: its density, and the normals that its draws come from.

A table holds the nodes of all the trees. Each tree serves one axis, and its `rank` is that axis's turn. It
cuts earlier axes to tell cases apart, and its own to tell modes and steps apart. A cut of its own axis has
a gate: a further tree, whose leaves hold the chance of the upper side as their offset.
"""

import math

import numpy as np

from tqpipe.arrays import Array
from tqpipe.maths.partition.kernel import FARTHEST_MEAN, STRAY_AXES, between
from tqpipe.maths.trees.kernel import compiled

# The columns of the table. A leaf's axis is -1, and its slopes on the earlier axes come last. Its optimism is
# how much better it fits the points that it was grown on than fresh ones, in mean log density.
AXIS, LEFT, GATE, THRESHOLD, OPTIMISM, OFFSET, SCALE, SLOPES = range(8)
# The entries of `tails`: each axis's share of widened draws, their width, and the score past which later
# axes do not follow a value.
SHARE, WIDTH, FOLLOWED = range(3)
_ROOT_TWO_PI = math.sqrt(2 * math.pi)
# A normal's density this many scales out is nothing beside the prior's part.
_NO_DENSITY = 9.0


@compiled
def leaf_mean(nodes: Array, node: int, given: Array, row: int, rank: int, low: float, high: float) -> float:
    mean, reach = nodes[node, OFFSET], FARTHEST_MEAN * nodes[node, SCALE]
    for earlier in range(rank):
        mean += nodes[node, SLOPES + earlier] * given[row, earlier]
    return float(min(max(mean, low - reach), high + reach))


@compiled
def _descend(nodes: Array, start: float, given: Array, row: int, rank: int) -> int:
    """The first node from `start` on that is a leaf, or cuts the tree's own axis."""
    node = int(start)
    while 0 <= nodes[node, AXIS] < rank:
        node = int(nodes[node, LEFT]) + (given[row, int(nodes[node, AXIS])] >= nodes[node, THRESHOLD])
    return node


@compiled
def conditional(values: Array, given: Array, rank: int, root: float, nodes: Array, tails: Array) -> Array:
    """One axis's fitted density. Each value joins `given`; or its leaf's mean does, if it is not followed."""
    # Each leaf's last mean, and the heights of its core and tail there, which seldom change by point.
    densities, kept = np.zeros(len(values)), np.full((len(nodes), 3), np.nan)
    for row, value in enumerate(values):
        low, high, share, node = -np.inf, np.inf, 1.0, _descend(nodes, root, given, row, rank)
        while nodes[node, AXIS] == rank:
            upper = nodes[_descend(nodes, nodes[node, GATE], given, row, rank), OFFSET]
            above = value >= nodes[node, THRESHOLD]
            if above:
                low, share = nodes[node, THRESHOLD], share * upper
            else:
                high, share = nodes[node, THRESHOLD], share * (1 - upper)
            node = _descend(nodes, nodes[node, LEFT] + above, given, row, rank)
        mean, scale = leaf_mean(nodes, node, given, row, rank, low, high), nodes[node, SCALE]
        given[row, rank] = value if abs(value - mean) < tails[FOLLOWED] * scale else mean
        score, wide = (value - mean) / scale, tails[WIDTH]
        if abs(score) < _NO_DENSITY * wide:
            if kept[node, 0] != mean:
                start, end, kept[node, 0] = (low - mean) / scale, (high - mean) / scale, mean
                kept[node, 1] = (1 - tails[SHARE]) / between(start, end)
                kept[node, 2] = tails[SHARE] / between(start / wide, end / wide) / wide
            core = kept[node, 1] * math.exp(-0.5 * score**2) if abs(score) < _NO_DENSITY else 0.0
            densities[row] = share * (core + kept[node, 2] * math.exp(-0.5 * (score / wide) ** 2))
            densities[row] /= scale * _ROOT_TWO_PI
    return densities


@compiled
def pick_normals(u: Array, given: Array, rank: int, root: float, nodes: Array, tails: Array) -> Array:
    """The normal that each point draws this axis from: its mean, scale and bounds, and the rest of `u`."""
    picked, stray = np.empty((5, len(u))), STRAY_AXES / given.shape[1]
    for row, own in enumerate(u):
        low, high, mean, scale = -np.inf, np.inf, 0.0, 1.0
        strays, own = _passed(own, stray)
        if not strays:
            node = _descend(nodes, root, given, row, rank)
            while nodes[node, AXIS] == rank:
                below, own = _passed(
                    own, 1 - nodes[_descend(nodes, nodes[node, GATE], given, row, rank), OFFSET]
                )
                if below:
                    high = nodes[node, THRESHOLD]
                else:
                    low = nodes[node, THRESHOLD]
                node = _descend(nodes, nodes[node, LEFT] + (not below), given, row, rank)
            in_tail, own = _passed(own, tails[SHARE])
            mean = leaf_mean(nodes, node, given, row, rank, low, high)
            scale = nodes[node, SCALE] * (tails[WIDTH] if in_tail else 1.0)
        for column, value in enumerate((mean, scale, low, high, own)):
            picked[column, row] = value
    return picked


@compiled
def _passed(u: float, chance: float) -> tuple[bool, float]:
    """Whether `u` is below `chance`, and its place within its side."""
    return (True, u / chance) if u < chance else (False, (u - chance) / (1 - chance))
