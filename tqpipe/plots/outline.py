"""Where a tree's cuts meet a plane, whatever the chart between them.

The plane is a mesh of triangles, and the chart is taken as linear within each. That serves curved charts,
oblique cuts and slices of any dimension alike, and is exact for a linear chart however small the leaves.
"""

import numpy as np

from tqpipe.arrays import Array
from tqpipe.maths.trees.forest import LEAF, Forest


def triangles(rows: int, columns: int) -> Array:
    """The corners of two triangles for each cell of a grid whose points are numbered row by row."""
    first = np.arange(rows * columns).reshape(rows, columns)[:-1, :-1].reshape(-1, 1)
    return np.concatenate([first + [0, 1, columns], first + [columns + 1, columns, 1]])


def cut_segments(forest: Forest, root: int, mesh: Array, plane: Array, u: Array, margin: Array) -> Array:
    """One tree's cuts as segments (n, 2 ends, 2), kept to where `margin` is positive.

    At each point of the mesh, `plane` gives the coordinates to draw in, and `u` those in the tree's cube.
    """
    node, corners = _crossings(forest, root, mesh[(margin[mesh] > 0).any(axis=1)], u)
    heights = _heights(forest, node, u, corners)
    # The cut enters and leaves by the two sides that meet at the corner which it cuts off.
    below = heights < 0
    lone = np.argmax(below == (below.sum(axis=1) == 1)[:, None], axis=1)
    order = (lone[:, None] + np.arange(3)) % 3
    corners, heights = np.take_along_axis(corners, order, 1), np.take_along_axis(heights, order, 1)
    along = heights[:, :1] / (heights[:, :1] - heights[:, 1:])

    def at_ends(values: Array) -> Array:
        return np.asarray(values[:, :1] + along * (values[:, 1:] - values[:, :1]))

    span = _narrowed(np.tile([0.0, 1.0], (len(node), 1)), at_ends(margin[corners]))
    parents = _parents(forest)
    while (inner := parents[node] != LEAF).any():
        parent = np.where(inner, parents[node], node)
        side = np.where(forest.left[parent] == node, -1, 1)[:, None]
        room = side * at_ends(_heights(forest, parent, u, corners))
        span, node = _narrowed(span, np.where(inner[:, None], room, 1.0)), parent
    ends = np.stack([at_ends(column[corners]) for column in plane.T], axis=-1)
    segments = ends[:, :1] + span[..., None] * (ends[:, 1:] - ends[:, :1])
    return np.asarray(segments[span[:, 0] < span[:, 1]])


def _crossings(forest: Forest, root: int, corners: Array, u: Array) -> tuple[Array, Array]:
    """Send the triangles down the tree; return each node with each triangle that its cut crosses."""
    node = np.full(len(corners), root)
    found = [(node[:0], corners[:0])]
    while (splits := forest.left[node] != LEAF).any():
        node, corners = node[splits], corners[splits]
        below = _heights(forest, node, u, corners) < 0
        left, right = below.any(axis=1), ~below.all(axis=1)
        found.append((node[left & right], corners[left & right]))
        node = np.concatenate([forest.left[node[left]], forest.right[node[right]]])
        corners = np.concatenate([corners[left], corners[right]])
    nodes, crossed = zip(*found, strict=True)
    return np.concatenate(nodes), np.concatenate(crossed)


def _heights(forest: Forest, node: Array, u: Array, corners: Array) -> Array:
    """How far each corner lies to the right of its node's cut."""
    if forest.normal is None:
        heights = u[corners, forest.axis[node, None]]
    else:
        heights = np.einsum("ncd,nd->nc", u[corners], forest.normal[node])
    return np.asarray(heights - forest.threshold[node, None])


def _narrowed(span: Array, room: Array) -> Array:
    """The part of each span (from, to) where a linear function, `room` at 0 and at 1, is not negative."""
    start, end = room.T
    zero = np.divide(start, start - end, out=np.zeros(len(room)), where=start != end)
    low = np.where(start < 0, np.where(end < 0, 1.0, zero), 0.0)
    high = np.where(end < 0, np.where(start < 0, 0.0, zero), 1.0)
    return np.column_stack([np.maximum(span[:, 0], low), np.minimum(span[:, 1], high)])


def _parents(forest: Forest) -> Array:
    parents = np.full(len(forest.left), LEAF)
    splits = np.flatnonzero(forest.left != LEAF)
    parents[forest.left[splits]] = parents[forest.right[splits]] = splits
    return parents
