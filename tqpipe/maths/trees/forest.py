"""Binary trees as parallel arrays, each tree a partition of the unit cube."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from tqpipe.arrays import Array, log_of
from tqpipe.maths.trees.cells import Box, Cell, Cut, Polytope, within

LEAF = -1


@dataclass(frozen=True, eq=False)
class Forest:
    """Nodes 0..n_roots-1 are the roots, and children come after their parents.

    A point goes left where `u[axis] < threshold`. A forest with oblique cuts has a `normal` for every
    node, and the test is `u @ normal < threshold`. Leaves are numbered in the order of their nodes.
    """

    left: Array
    right: Array
    axis: Array
    threshold: Array
    root: Array
    ndim: int
    normal: Array | None = None

    @classmethod
    def stumps(cls, n_roots: int, ndim: int) -> "Forest":
        """Roots that are not split."""
        left, right, axis = np.full((3, n_roots), LEAF)
        return cls(left, right, axis, np.full(n_roots, np.nan), np.arange(n_roots), ndim)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], ndim: int) -> "Forest":
        """The inverse of `to_arrays`."""
        left, right, axis, threshold, root = (
            np.asarray(arrays[name]) for name in ("left", "right", "axis", "threshold", "root")
        )
        normal = np.asarray(arrays["normal"]) if "normal" in arrays else None
        return cls(left, right, axis, threshold, root, ndim, normal)

    def to_arrays(self) -> dict[str, Array]:
        """Arrays along the nodes; `normal` is (node, axis), and present only with oblique cuts."""
        names = ("left", "right", "axis", "threshold", "root", "normal")
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    @property
    def n_roots(self) -> int:
        return int(self.root.max()) + 1

    @cached_property
    def leaves(self) -> Array:
        """The node of each leaf."""
        return np.flatnonzero(self.left == LEAF)

    @property
    def leaf_roots(self) -> Array:
        return np.asarray(self.root[self.leaves])

    def log_volumes(self) -> Array:
        """Exact volumes, which sum to one in each tree."""
        if self.normal is not None:
            return np.array([cell.log_volume for cell in self.cells])
        low, high = self.boxes()
        return np.asarray(log_of(high - low).sum(axis=1))

    def boxes(self) -> tuple[Array, Array]:
        """Low and high corners, (leaf, axis); for oblique leaves, of their bounding boxes."""
        return self._boxes

    @cached_property
    def cells(self) -> list[Cell]:
        """Each leaf as a shape of its own."""
        if self.normal is None:
            return [Box(low, high) for low, high in zip(*self.boxes(), strict=True)]
        cells: dict[int, Cell] = dict.fromkeys(range(self.n_roots), Polytope.cube(self.ndim))
        for node in np.flatnonzero(self.left != LEAF).tolist():
            children = cells.pop(node).divided(Cut(self.normal[node], self.threshold[node]))
            cells[self.left[node]], cells[self.right[node]] = children
        return [cells[node] for node in self.leaves]

    def locate(self, root: Array, u: Array) -> Array:
        """The leaf that holds each point."""
        node = np.array(root, dtype=np.intp)
        moving = np.flatnonzero(self.left[node] != LEAF)
        while len(moving):
            at = node[moving]
            if self.normal is None:
                height = u[moving, self.axis[at]]
            else:
                height = np.einsum("ij,ij->i", u[moving], self.normal[at])
            node[moving] = at = np.where(height < self.threshold[at], self.left[at], self.right[at])
            moving = moving[self.left[at] != LEAF]
        return np.asarray((np.cumsum(self.left == LEAF) - 1)[node])

    def place(self, leaf: Array, unit: Array, rng: np.random.Generator) -> Array:
        """Turn uniform points of the unit cube into uniform points of the given leaves."""
        if self.normal is None:
            low, high = self.boxes()
            return within(low[leaf], high[leaf], unit)
        u = np.empty_like(unit)
        for cell, rows in zip(self.cells, members(leaf, len(self.leaves)), strict=True):
            if len(rows):
                u[rows] = cell.place(unit[rows], rng)
        return u

    def pruned(self, keep_split: Array) -> "Forest":
        """Without the splits where `keep_split` is false, and all below them. Nodes keep their order."""
        splits = np.asarray(keep_split, dtype=bool) & (self.left != LEAF)
        kept = np.zeros(len(splits), dtype=bool)
        for nodes in self.levels(splits):
            kept[nodes] = True
        number = np.cumsum(kept) - 1
        splits = splits[kept]
        oblique = self.normal is not None and splits.any()
        return Forest(
            np.where(splits, number[self.left[kept]], LEAF),
            np.where(splits, number[self.right[kept]], LEAF),
            np.where(splits, self.axis[kept], LEAF),
            np.where(splits, self.threshold[kept], np.nan),
            self.root[kept],
            self.ndim,
            self.normal[kept] * splits[:, None] if oblique and self.normal is not None else None,
        )

    def grouped(self, amount: Array, most: float) -> Array:
        """Number each leaf by the largest subtree around it whose leaves' `amount` sums to at most `most`."""
        splits = [nodes[self.left[nodes] != LEAF] for nodes in self.levels()]
        total, owner = np.zeros(len(self.left)), np.arange(len(self.left))
        total[self.leaves] = amount
        for nodes in reversed(splits):
            total[nodes] = total[self.left[nodes]] + total[self.right[nodes]]
        for nodes in splits:
            whole = nodes[total[nodes] <= most]
            owner[self.left[whole]] = owner[self.right[whole]] = owner[whole]
        return np.unique(owner[self.leaves], return_inverse=True)[1]

    def extended(self, cuts: Mapping[int, Cut]) -> "Forest":
        """With leaves split in the given order. Each cut appends two nodes, which later cuts may name."""
        old, new = len(self.left), 2 * len(cuts)
        left, right, axis, root = (
            np.append(array, np.full(new, LEAF)) for array in (self.left, self.right, self.axis, self.root)
        )
        threshold = np.append(self.threshold, np.full(new, np.nan))
        normal = None
        if self.normal is not None or not all(isinstance(cut.direction, int) for cut in cuts.values()):
            normal = np.zeros((old + new, self.ndim))
            normal[:old] = np.eye(self.ndim + 1, self.ndim)[self.axis] if self.normal is None else self.normal
        for child, (node, cut) in zip(range(old, old + new, 2), cuts.items(), strict=True):
            left[node], right[node], threshold[node] = child, child + 1, cut.threshold
            root[child : child + 2] = root[node]
            if isinstance(cut.direction, int):
                axis[node] = cut.direction
            if normal is not None:
                normal[node] = cut.normal(self.ndim)
        return Forest(left, right, axis, threshold, root, self.ndim, normal)

    def levels(self, splits: Array | None = None) -> Iterator[Array]:
        """The nodes at each depth: the left children of the level above, then its right children."""
        splits = self.left != LEAF if splits is None else splits
        nodes = np.arange(self.n_roots)
        while len(nodes):
            yield nodes
            parents = nodes[splits[nodes]]
            nodes = np.concatenate([self.left[parents], self.right[parents]])

    @cached_property
    def _boxes(self) -> tuple[Array, Array]:
        if self.normal is not None:
            return np.array([cell.low for cell in self.cells]), np.array([cell.high for cell in self.cells])
        splits = self.left != LEAF
        number = np.cumsum(~splits) - 1
        corners = np.empty((2, len(self.leaves), self.ndim))
        level = np.stack([np.zeros((self.n_roots, self.ndim)), np.ones((self.n_roots, self.ndim))])
        for nodes in self.levels(splits):
            inner = splits[nodes]
            corners[:, number[nodes[~inner]]] = level[:, ~inner]
            parents, rows = nodes[inner], np.arange(inner.sum())
            level = np.tile(level[:, inner], (1, 2, 1))
            level[1, rows, self.axis[parents]] = self.threshold[parents]
            level[0, rows + len(rows), self.axis[parents]] = self.threshold[parents]
        corners.flags.writeable = False
        return corners[0], corners[1]


def members(group: Array, n_groups: int) -> list[Array]:
    """The rows that belong to each group."""
    rows, ends = np.argsort(group, kind="stable"), np.cumsum(np.bincount(group, minlength=n_groups))
    return [rows[start:end] for start, end in pairwise([0, *ends.tolist()])]
