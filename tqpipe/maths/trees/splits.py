"""Split rules written in Python, and the builder that applies any of them."""

from collections import deque
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from tqpipe.arrays import Array, log_of
from tqpipe.errors import SettingError
from tqpipe.maths.trees.cells import Cut, check_oblique_dimension
from tqpipe.maths.trees.forest import Forest, members

_TIED = 1 - 1e-10  # gains this near the best are equal to it but for rounding


class SplitRule(Protocol):
    """Chooses where to cut one container; the builder does the rest.

    `u` is (n, d), in the unit cube, and `values` are the integrand there, up to a positive factor. The
    answer is `(axis, threshold)`, `(normal, threshold)`, or None to leave the container whole. Points
    with `u[axis] < threshold`, or `u @ normal < threshold`, go left.
    """

    def __call__(
        self, u: Array, values: Array, rng: np.random.Generator, /
    ) -> tuple[int | Array, float] | None: ...


@dataclass(frozen=True)
class Limits:
    """When a container is left whole."""

    max_points: int
    min_variance: float
    max_depth: int
    min_leaf_points: int


@dataclass(frozen=True)
class ObliqueSplit:
    """The best, by squared error, of a pool of half-planes: random directions, each at a random gap."""

    pool: int
    min_leaf_points: int = 1

    def __call__(self, u: Array, values: Array, rng: np.random.Generator, /) -> Cut | None:
        if values.min() == values.max():
            return None
        normals = rng.standard_normal((self.pool, u.shape[1]))
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        # Measured from one of the points, copies of a point keep exactly one height.
        heights = np.einsum("nd,pd->np", u - u[0], normals)
        ranked, gain = _cut_gains(heights, values, self.min_leaf_points)
        gap = np.where(gain >= 0, rng.random(gain.shape), -1).argmax(axis=0)
        offered = gain[gap, np.arange(self.pool)]
        best = int(np.argmax(offered >= offered.max() * _TIED))
        if offered[best] < 0:
            return None
        threshold = ranked[gap[best] : gap[best] + 2, best].mean() + u[0] @ normals[best]
        if u.shape[1] == 1:
            return Cut(0, float(threshold / normals[best, 0]))
        return Cut(normals[best], float(threshold))


def minsse_cut(u: Array, values: Array) -> Cut | None:
    """One MinSSE cut, as the compiled kernel chooses it: among equal gains, the widest gap."""
    ranked, gain = _cut_gains(u, values, 1)
    widths = np.where(gain >= gain.max() * _TIED, ranked[1:] - ranked[:-1], 0)
    gap, axis = divmod(int(widths.argmax()), u.shape[1])
    return _midway(axis, ranked[gap, axis], ranked[gap + 1, axis])


def cut_between(one: Array, other: Array) -> Cut | None:
    """The cut that parts two points across their widest gap."""
    axis = int(np.abs(one - other).argmax())
    return _midway(axis, *sorted((one[axis], other[axis])))


def _midway(axis: int, below: float, above: float) -> Cut | None:
    middle = 0.5 * (below + above)
    return Cut(axis, float(middle if middle > below else above)) if below < above else None


def _cut_gains(heights: Array, values: Array, min_leaf_points: int) -> tuple[Array, Array]:
    """Each column sorted, and the squared error that a cut in each gap removes (-1 where none can go)."""
    n = len(values)
    order = heights.argsort(axis=0)
    ranked = np.take_along_axis(heights, order, axis=0)
    n_left = np.arange(1, n)[:, None]
    gain = (values - values.mean())[order[:-1]].cumsum(axis=0) ** 2 * (n / (n_left * (n - n_left)))
    allowed = (ranked[1:] > ranked[:-1]) & (np.minimum(n_left, n - n_left) >= min_leaf_points)
    return ranked, np.where(allowed, gain, -1.0)


def linear(log_values: Array) -> tuple[Array, float]:
    """Values in units of the largest, and the log of that unit."""
    top = float(log_values.max(initial=-np.inf))
    unit = top if top > -np.inf else 0.0
    return np.exp(log_values - unit), unit


def grow_by_rule(
    root: Array,
    u: Array,
    values: Array,
    n_roots: int,
    limits: Limits,
    *,
    rule: SplitRule,
    log: bool,
    rng: np.random.Generator,
) -> tuple[Forest, Array]:
    """The forest, and the log of the squared error that each node's split removes."""
    pending = deque((node, 0, rows) for node, rows in enumerate(members(root, n_roots)))
    cuts: dict[int, Cut] = {}
    log_gains = []
    while pending:
        node, depth, rows = pending.popleft()
        if len(rows) <= max(limits.max_points, 2 * limits.min_leaf_points - 1) or depth >= limits.max_depth:
            continue
        y, log_unit = linear(values[rows]) if log else (values[rows], 0.0)
        if y.var() * np.exp(2 * log_unit) < limits.min_variance:
            continue
        cut = _checked(rule(u[rows], y.copy(), rng), u.shape[1])
        if cut is None:
            continue
        left = cut.goes_left(u[rows])
        n_left, n_right = int(left.sum()), int((~left).sum())
        if min(n_left, n_right) < limits.min_leaf_points:
            continue
        child = n_roots + 2 * len(cuts)
        pending += [(child, depth + 1, rows[left]), (child + 1, depth + 1, rows[~left])]
        cuts[node] = cut
        gain = (y[left].mean() - y[~left].mean()) ** 2 * n_left * n_right / len(rows)
        log_gains.append(log_of(gain) + 2 * log_unit)
    log_gain = np.full(n_roots + 2 * len(cuts), np.nan)
    log_gain[list(cuts)] = log_gains
    return Forest.stumps(n_roots, u.shape[1]).extended(cuts), log_gain


def _checked(answer: Any, ndim: int) -> Cut | None:
    if answer is None:
        return None
    try:
        direction, threshold = np.asarray(answer[0]), float(answer[1])
        if len(answer) == 2 and np.isfinite(threshold):
            if direction.shape == () and direction.dtype.kind in "iu" and 0 <= direction < ndim:
                return Cut(int(direction), threshold)
            if direction.shape == (ndim,) and 0 < (length := np.linalg.norm(direction)) < np.inf:
                check_oblique_dimension(ndim)
                if ndim == 1:
                    return Cut(0, float(threshold / direction[0]))
                return Cut(direction / length, float(threshold / length))
    except (TypeError, ValueError, LookupError):
        pass
    raise SettingError(
        f"The split rule returned {answer!r}. It must return None, (axis, threshold) with an axis from 0 to "
        f"{ndim - 1}, or (normal, threshold) with a non-zero normal of {ndim} numbers.",
        "split",
    )
