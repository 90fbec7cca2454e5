"""Placing patches on the points that trees cover worst, and on crests that may be a narrow mode's foot."""

import numpy as np
from scipy.spatial import KDTree

from tqpipe.arrays import Array, log_sum, normalised
from tqpipe.maths.charts.group import Group
from tqpipe.maths.charts.patches import PatchChart
from tqpipe.maths.fitting.cloud import whitener

# So many points get a patch for each power of the likelihood, and these shares. The hot ones reach up slopes.
_WORST, _SHARES_BY_POWER = 24, {1.0: 0.6, 0.4: 0.4}
# A patch is shaped by this many neighbours for each of d + 1. A crest tops that many an axis.
_NEIGHBOURS, _TOPPED = 4, 2
# It stands this far above them, and its unseen top is hoped to be higher by that part of the drop.
_LEAST_DROP, _HOPE = 2.0, 0.3
# So many crests get a patch, if they are hoped to reach this log share.
_CRESTS, _LOG_HOPELESS = 8, -20.0
# A neighbour shapes a patch by this power of its relative height, and by that much however low it is.
_PULL_POWER, _LEAST_PULL = 0.5, 0.05
# A patch has this part of its neighbours' variance, and at least that part of the posterior's width.
_VARIANCE_PART, _LEAST_WIDTH = 0.7, 1e-4
# Lower points all count as this far down, which keeps the drops finite.
_DEEPEST = 1e4


def place_patches(
    z: Array,
    height: Array,
    log_weight: Array,
    log_covered: Array,
    boxed: Array,
    group: Group,
    crest_share: float,
) -> PatchChart:
    """`log_covered` is the density of the rest of the proposal. A `crest_share` of 1 matches all others."""
    ndim, weight = len(boxed), normalised(log_weight)
    z = group.folded(z, weight, z[np.argmax(weight)])
    spread = np.sqrt(weight @ (z - weight @ z) ** 2) + 1e-9
    near = KDTree(z / spread).query(z / spread, min(_NEIGHBOURS * (ndim + 1), len(z)))[1][:, 1:]
    height, share = np.maximum(height, height.max() - _DEEPEST), np.zeros(len(z))
    drop, log_likelihood = height[:, None] - height[near], height + 0.5 * np.sum(z**2, axis=1)
    for power, part in _SHARES_BY_POWER.items():
        # Each point's part in the variance of the weights. Draws are best shared by its square root.
        log_variance = log_weight + height - log_covered + 2 * (power - 1) * log_likelihood
        worst = np.argsort(-log_variance)[:_WORST]
        share[worst] += part * normalised(log_variance[worst] / 2)
    share[_crests(drop[:, : _TOPPED * ndim], log_weight - log_sum(log_weight))] += crest_share
    rows = np.flatnonzero(share)
    steps, pull = (
        z[near[rows]] - z[rows, None],
        np.exp(-_PULL_POWER * np.maximum(drop[rows], 0)) + _LEAST_PULL,
    )
    pull *= _VARIANCE_PART / (1 + pull.sum(axis=1, keepdims=True))
    covariance = (steps * pull[..., None]).swapaxes(1, 2) @ steps + np.diag((_LEAST_WIDTH * spread) ** 2)
    return PatchChart(
        boxed, group.anchored(z, weight), share[rows] / share.sum(), z[rows], whitener(covariance)
    )


def _crests(drop: Array, log_share: Array) -> Array:
    usual = np.median(drop, axis=1)
    hoped = log_share + _HOPE * usual
    rows = np.flatnonzero((drop.min(axis=1) > 0) & (usual > _LEAST_DROP) & (hoped > _LOG_HOPELESS))
    return np.asarray(rows[np.argsort(-hoped[rows])[:_CRESTS]])
