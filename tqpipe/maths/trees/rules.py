"""Container rules: the integral over every leaf of a forest, in one batch and in log space."""

import numpy as np

from tqpipe.arrays import Array, log_of
from tqpipe.errors import SettingError, suggest
from tqpipe.maths.trees.estimates import LeafIntegrals, require_calls, scaled_by_leaf, with_points
from tqpipe.maths.trees.forest import Forest
from tqpipe.maths.trees.gaussian_process import integrate_by_gp
from tqpipe.maths.trees.own_rule import ContainerRule, integrate_by_own_rule
from tqpipe.maths.trees.refine import Evaluate

__all__ = ["RULES", "ContainerRule", "LeafIntegrals", "integrate_leaves"]

RULES = ("random", "mean", "median", "midpoint", "gp")


def integrate_leaves(
    rule: str | ContainerRule,
    forest: Forest,
    root: Array,
    u: Array,
    log_y: Array,
    evaluate: Evaluate,
    *,
    calls: int,
    points_per_leaf: int | None = None,
    rng: np.random.Generator,
) -> LeafIntegrals:
    """Integrate every leaf with at most `calls` new calls; `root`, `u` and `log_y` are the known points.

    Without `points_per_leaf`, rules that take fresh points share the calls evenly. The mean, median and
    midpoint rules have no standard error: their points are not a uniform sample of the leaf.
    """
    n_leaves = len(forest.leaves)
    if rule in ("mean", "median"):
        return _from_known_points(rule, forest, root, u, log_y, evaluate, calls)
    if rule == "midpoint":
        require_calls("midpoint", calls, n_leaves, 1)
        leaf = np.arange(n_leaves)
        middle = _midpoints(forest, leaf)
        log_integral = forest.log_volumes() + evaluate(forest.leaf_roots, middle)
        return LeafIntegrals(log_integral, np.full(n_leaves, np.nan), leaf, middle, log_integral)
    if rule not in RULES and not callable(rule):
        raise SettingError(f"There is no rule {rule!r}. {suggest(rule, RULES)}", "rule")
    each = points_per_leaf or max(1, calls // n_leaves)
    require_calls(rule if isinstance(rule, str) else "given", calls, n_leaves, each)
    if callable(rule):
        return integrate_by_own_rule(rule, forest, log_y, evaluate, calls, each, rng)
    if rule == "gp":
        return integrate_by_gp(forest, evaluate, calls, each, rng)
    count = np.full(n_leaves, each)
    if points_per_leaf is None:
        count[np.argsort(-forest.log_volumes(), kind="stable")[: calls % n_leaves]] += 1
    return _from_random_points(forest, evaluate, count, rng)


def _from_random_points(
    forest: Forest, evaluate: Evaluate, count: Array, rng: np.random.Generator
) -> LeafIntegrals:
    leaf = np.repeat(np.arange(len(count)), count)
    u = forest.place(leaf, rng.random((len(leaf), forest.ndim)), rng)
    log_y = evaluate(forest.leaf_roots[leaf], u)
    y, log_unit = scaled_by_leaf(leaf, log_y, len(count))
    mean = np.bincount(leaf, y) / count
    variance = np.bincount(leaf, (y - mean[leaf]) ** 2) / np.where(count > 1, count - 1, np.nan)
    log_volume = forest.log_volumes()
    return LeafIntegrals(
        log_volume + log_unit + log_of(mean),
        log_volume + log_unit + 0.5 * log_of(variance / count),
        leaf,
        u,
        log_y + (log_volume - np.log(count))[leaf],
    )


def _from_known_points(
    rule: str, forest: Forest, root: Array, u: Array, log_y: Array, evaluate: Evaluate, calls: int
) -> LeafIntegrals:
    n_leaves = len(forest.leaves)
    leaf = forest.locate(root, u)
    empty = np.flatnonzero(np.bincount(leaf, minlength=n_leaves) == 0)
    if len(empty):
        # A leaf with no point would count as zero, so it gets its midpoint.
        require_calls(rule, calls, len(empty), 1)
        middle = _midpoints(forest, empty)
        log_y = np.append(log_y, evaluate(forest.leaf_roots[empty], middle))
        leaf, u = np.append(leaf, empty), np.vstack([u, middle])
    count = np.bincount(leaf)
    if rule == "mean":
        y, log_unit = scaled_by_leaf(leaf, log_y, n_leaves)
        log_height = log_unit + log_of(np.bincount(leaf, y) / count)
    else:
        ranked, first = log_y[np.lexsort((log_y, leaf))], np.cumsum(count) - count
        log_height = np.logaddexp(ranked[first + (count - 1) // 2], ranked[first + count // 2]) - np.log(2)
    return with_points(forest.log_volumes() + log_height, np.full(n_leaves, np.nan), leaf, u, log_y)


def _midpoints(forest: Forest, leaf: Array) -> Array:
    return np.array([forest.cells[index].centroid for index in leaf])
