"""Trees that say where calls are worth spending, only as deep as held-out points support.

The leaves are strata, and calls go by volume × spread, which is Neyman's (1934) allocation.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tqpipe.arrays import Array, normalised
from tqpipe.maths.charts.proposal import Proposal
from tqpipe.maths.fitting.cloud import Cloud
from tqpipe.maths.trees.forest import Forest

# The share of the calls that follows volume alone, so that no leaf is starved.
FLOOR = 0.3
# Each doubling of the leaves breaks up the Sobol nets, so it must cut the variance by this factor.
_LEAST_GAIN = 1.15
# Trees of up to about 2^this leaves are tried.
_MOST_DOUBLINGS = 8
# A leaf needs this many known points: a dozen to judge its spread by, after halving and resampling.
_POINTS_A_LEAF = 48
# Trees grow on unweighted points, kept by rejection. Weights above this quantile are kept for certain.
_CERTAIN_QUANTILE = 0.8
# Log ratios are capped, so that one point cannot decide the whole tree.
_MOST_LOG_RATIO = 10
# Each leaf's spread is shrunk towards the overall one by this many points' worth.
_PRIOR_POINTS = 3
# Below this relative variance a tree has nothing to add.
_SETTLED = 1e-4

# Charts, cube points, values and the most leaves, to a forest.
Grow = Callable[[Array, Array, Array, int], Forest]


@dataclass(frozen=True)
class _Residuals:
    """Points in the cubes, weighted to be uniform, and the size there of what the surrogate misses."""

    chart: Array
    u: Array
    size: Array
    weight: Array

    def __getitem__(self, rows: Array) -> "_Residuals":
        return _Residuals(self.chart[rows], self.u[rows], self.size[rows], self.weight[rows])


def volume_shares(proposal: Proposal, forest: Forest) -> Array:
    return normalised(forest.log_volumes() + proposal.mixture.log_weights[forest.leaf_roots])


def plan_leaves(
    proposal: Proposal, cloud: Cloud, grow: Grow, most_leaves: int, rng: np.random.Generator
) -> tuple[Forest, Array]:
    """A forest over the proposal's charts, and each leaf's share of the calls, which has a floor."""
    forest = Forest.stumps(len(proposal.mixture.charts), cloud.position.shape[1])
    points = _residuals(proposal, cloud, rng)
    if points is None or points.weight @ points.size**2 < _SETTLED:
        return forest, volume_shares(proposal, forest)
    half = rng.random(len(points.size)) < 0.5
    folds = [(points[half], points[~half]), (points[~half], points[half])]

    def grown(train: _Residuals, leaves: int) -> Forest:
        rows = rng.random(len(train.size)) * np.quantile(train.weight, _CERTAIN_QUANTILE) < train.weight
        return grow(train.chart[rows], train.u[rows], train.size[rows], leaves)

    best, least = 0, float(points.weight @ points.size**2)
    for doublings in range(_MOST_DOUBLINGS):
        leaves = forest.n_roots + 2 ** (doublings + 1) - 2
        if leaves > min(most_leaves, len(points.size) / _POINTS_A_LEAF):
            break
        cost = sum(_variance(proposal, grown(train, leaves), train, test) for train, test in folds)
        if cost * _LEAST_GAIN ** (doublings + 1) < least:
            best, least = leaves, cost * _LEAST_GAIN ** (doublings + 1)
    forest = grown(points, best) if best else forest
    return forest, _shares(proposal, forest, points)


def _residuals(proposal: Proposal, cloud: Cloud, rng: np.random.Generator) -> _Residuals | None:
    log_proposal = proposal.mixture.log_density(cloud.position)
    cloud, log_proposal = cloud[log_proposal > -np.inf], log_proposal[log_proposal > -np.inf]
    if cloud.effective_size < _POINTS_A_LEAF:
        return None
    log_fitted = proposal.fitted.log_density(cloud.position)
    ratio = np.exp(np.minimum(cloud.log_target - cloud.log_mass(log_fitted) - log_proposal, _MOST_LOG_RATIO))
    size = np.abs(ratio - np.exp(log_fitted - log_proposal))
    weight = normalised(log_proposal - cloud.log_source)
    return _Residuals(*proposal.mixture.to_cube(cloud.position, rng), size, weight)


def _shares(proposal: Proposal, forest: Forest, points: _Residuals) -> Array:
    leaf, volume = forest.locate(points.chart, points.u), volume_shares(proposal, forest)
    weight, square = points.weight / points.weight.sum(), points.size**2
    doubt = _PRIOR_POINTS * np.sum(weight**2)
    sums = np.bincount(leaf, weight * square, len(volume)) + doubt * (weight @ square) + 1e-300
    wanted = volume * np.sqrt(sums / (np.bincount(leaf, weight, len(volume)) + doubt))
    return np.asarray(FLOOR * volume + (1 - FLOOR) * wanted / wanted.sum())


def _variance(proposal: Proposal, forest: Forest, train: _Residuals, test: _Residuals) -> float:
    """The test points' part in the variance, if calls were shared as the training points advise."""
    thinness = volume_shares(proposal, forest) / _shares(proposal, forest, train)
    return float(test.weight @ (test.size**2 * thinness[forest.locate(test.chart, test.u)]))
