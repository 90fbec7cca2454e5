"""Run the compiled MinSSE and KD kernel over a forest, on threads."""

import os
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from typing import NamedTuple

import numba
import numpy as np

from tqpipe.arrays import Array, log_of
from tqpipe.maths.trees import kernel
from tqpipe.maths.trees.forest import LEAF, Forest, members
from tqpipe.maths.trees.splits import Limits

_CACHE_SIZED = 16_384  # a subtree this small is copied out, so that it grows inside the processor's cache
_WORTH_A_THREAD = 2_000
_STACK = 66


class _Node(NamedTuple):
    start: int
    end: int
    link: int
    depth: int
    log_unit: float


def grow_axial(
    root: Array,
    u: Array,
    values: Array,
    n_roots: int,
    limits: Limits,
    *,
    kd: bool,
    log: bool,
    threads: int | None,
) -> tuple[Forest, Array]:
    """The forest, and the log of each node's claim to be split. Logs must have a maximum of zero."""
    if threads is None:
        threads = _available_threads()
    growth = _Growth(root, u, values, n_roots, limits, kd, log, threads)
    todo = growth.roots()
    if threads == 1 or len(u) < 2 * _WORTH_A_THREAD:
        for axis in range(u.shape[1]):
            growth.sort(axis)
        while todo:
            todo += growth.advance(todo.pop())
        return growth.forest()
    # Plain threads around code that releases the interpreter lock: unlike OpenMP, they survive a fork.
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(growth.sort, range(u.shape[1])))
        running = {pool.submit(growth.advance, node) for node in todo}
        while running:
            done, running = wait(running, return_when=FIRST_COMPLETED)
            running |= {pool.submit(growth.advance, node) for future in done for node in future.result()}
    return growth.forest()


def _available_threads() -> int:
    """Pool workers are told through OMP_NUM_THREADS to keep to their share of the cores."""
    cores = int(numba.config.NUMBA_NUM_THREADS)
    share = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(cores, int(share))) if share.isdecimal() else cores


class _Growth:
    """The arrays that all threads share. Each node owns its points and its slice of the rest."""

    def __init__(
        self,
        root: Array,
        u: Array,
        values: Array,
        n_roots: int,
        limits: Limits,
        kd: bool,
        log: bool,
        threads: int,
    ) -> None:
        n, ndim = u.shape
        self.u, self.kd, self.limits = u, kd, limits
        self.groups = members(root, n_roots)
        self.logs = values if log else np.empty(0)
        size = 1.0 if log else float(np.abs(values).max()) or 1.0
        self.y = np.exp(values) if log else values / size
        self.log_unit = float(np.log(size))
        self.order = np.empty((ndim, n), dtype=np.uint32)
        self.goes_right = np.empty(n, dtype=np.uint8)
        self.whole = np.full((n, 3), LEAF, dtype=np.int64)
        self.real = np.empty((n, 2))
        self.small = (
            min(_CACHE_SIZED, max(_WORTH_A_THREAD, n // (4 * threads))) if threads > 1 else _CACHE_SIZED
        )
        self.label = np.empty(n, dtype=np.uint32)

    def roots(self) -> list[_Node]:
        ends = np.cumsum([len(rows) for rows in self.groups]).tolist()
        return [
            _Node(end - len(rows), end, -1 - root, 0, self.log_unit)
            for root, (rows, end) in enumerate(zip(self.groups, ends, strict=True))
        ]

    def sort(self, axis: int) -> None:
        column = self.u[:, axis]
        self.order[axis] = np.concatenate([rows[np.argsort(column[rows])] for rows in self.groups])

    def advance(self, node: _Node) -> list[_Node]:
        """Split a large node once, or a small one to the end; returns the nodes that remain."""
        start, end = node.start, node.end
        n = end - start
        once = n > self.small
        if once:
            offset, data = 0, (self.u, self.logs, self.y, self.order, self.goes_right)
        else:
            points = self.order[0, start:end]
            self.label[points] = np.arange(n)
            logs = self.logs.take(points) if len(self.logs) else self.logs
            order = self.label.take(self.order[:, start:end])
            offset = start
            data = (
                self.u.take(points, axis=0),
                logs,
                self.y.take(points),
                order,
                np.empty(n, dtype=np.uint8),
            )
        pending, log_unit = np.empty((_STACK, 4), dtype=np.int64), np.full(_STACK, node.log_unit)
        pending[0] = start - offset, end - offset, node.link, node.depth
        limits = self.limits
        count = kernel.grow(
            *data,
            pending,
            log_unit,
            offset,
            self.whole[offset:],
            self.real[offset:],
            once,
            self.kd,
            limits.max_points,
            limits.min_leaf_points,
            limits.max_depth,
            float(log_of(np.array(limits.min_variance))),
            np.empty(n + 1, dtype=np.uint32),
            np.empty(n),
        )
        return [_Node._make([*pending[i].tolist(), log_unit[i]]) for i in range(count)]

    def forest(self) -> tuple[Forest, Array]:
        """Number the splits by depth, then by row; split k has children n_roots + 2k and the next."""
        n_roots = len(self.groups)
        slots = np.flatnonzero(self.whole[:, kernel.AXIS] != LEAF)
        depth = self.whole[slots, kernel.DEPTH]
        by_depth = np.argsort(depth.astype(np.min_scalar_type(depth.max(initial=0))), kind="stable")
        slots = slots[by_depth]
        whole, real = self.whole.take(slots, axis=0), self.real.take(slots, axis=0)
        first_child = np.zeros(len(self.whole), dtype=np.int64)
        first_child[slots] = children = n_roots + 2 * np.arange(len(slots))
        link = whole[:, kernel.LINK]
        node = np.where(link < 0, -1 - link, first_child[np.maximum(link, 0) >> 1] + (link & 1))

        size = n_roots + 2 * len(slots)
        left, right, axis = np.full((3, size), LEAF)
        threshold, log_gain = np.full((2, size), np.nan)
        left[node], right[node], axis[node] = children, children + 1, whole[:, kernel.AXIS]
        threshold[node], log_gain[node] = real[:, kernel.THRESHOLD], real[:, kernel.LOG_GAIN]
        split_root = np.searchsorted([top.end for top in self.roots()], slots, side="right")
        root = np.concatenate([np.arange(n_roots), np.repeat(split_root, 2)])
        return Forest(left, right, axis, threshold, root, self.u.shape[1]), log_gain
