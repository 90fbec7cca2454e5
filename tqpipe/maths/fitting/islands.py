"""Fitting a whole mixture, one island (a set of overlapping charts) at a time."""

from typing import Literal

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import chdtri

from tqpipe.arrays import Array, log_sum, normalised
from tqpipe.maths.charts.mixture import Mixture
from tqpipe.maths.fitting.cloud import Cloud
from tqpipe.maths.fitting.polish import MANY_CHARTS
from tqpipe.maths.fitting.search import FAILED_FIT, best_charts, fewest_points, pieces_of, refreshed
from tqpipe.problem.space import Space

Effort = Literal["weigh", "polish", "affine", "draft", "search"]

# Weights are truncated until the points are worth this many for each axis and this many more, but at most
# this share of their number. Fewer would give a chart that fits a handful of points.
_WORTH_AN_AXIS, _SPARE_WORTH, _MOST_WORTH_SHARE = 4, 20, 1 / 3
# A fit takes this many points, since its time grows with them and its error hardly falls. Many axes need
# more: this many for each to cluster, and that many times their square to fit.
_FIT_POINTS, _CLUSTERED_AN_AXIS, _FITTED_A_SQUARE = 3000, 30, 2
# Every chart of an island costs time at every point. So many charts in few dimensions take just this many
# an axis, and this many at least.
_POINTS_AN_AXIS_IF_MANY, _FEWEST_IF_MANY = 500, 2000
# With a chart already near its optimum, this many steps keep up with new points.
_POLISH_STEPS = 4
# An island counts as a mode from this share of the mass.
_NOTICEABLE = 1e-3
# Two charts are joined if this share of one's points lie within all but that share of the other.
_OVERLAP, _OUTLYING = 0.03, 1e-4


def fit_mixture(
    position: Array,
    log_target: Array,
    weight: Array,
    space: Space,
    rng: np.random.Generator,
    effort: Effort = "search",
) -> Mixture:
    """Charts for weighted posterior draws whose unnormalised log density is known."""
    cloud = Cloud.of_draws(position, log_target, weight)
    cloud = cloud.flattened(_WORTH_AN_AXIS * space.ndim + _SPARE_WORTH)
    return refit(first_pieces(cloud, space, rng), cloud, space, rng, effort)


def first_pieces(cloud: Cloud, space: Space, rng: np.random.Generator) -> Mixture:
    """Affine charts on clusters of the points, for `refit` to start from."""
    cloud = cloud.flattened(_WORTH_AN_AXIS * space.ndim + _SPARE_WORTH)
    few = cloud.thinned(max(_FIT_POINTS, _CLUSTERED_AN_AXIS * space.ndim), cloud.weight, rng)
    return pieces_of(few, space, rng)


def refit(mixture: Mixture, cloud: Cloud, space: Space, rng: np.random.Generator, effort: Effort) -> Mixture:
    """Better charts for each island, and island weights that come from the values, not from counts."""
    shares, log_density, island_of = _islands(mixture, cloud)
    home = island_of[np.argmax(shares, axis=0)]
    parts, log_masses = [], []
    for island in range(island_of.max() + 1):
        part, rows = mixture.subset(np.flatnonzero(island_of == island)), home == island
        own = cloud[rows]
        if own.effective_size == 0:
            continue
        if effort != "weigh" and np.sum(own.log_target > -np.inf) > fewest_points(space):
            part = _refit_island(part, own, log_density[rows], space, rng, effort)
        parts.append(part)
        log_mass = own.log_mass(part.log_density(own.position))
        log_masses.append(log_mass if np.isfinite(log_mass) else float(log_sum(own.log_target)))
    return Mixture.joined(parts, log_masses).without_negligible()


def count_modes(mixture: Mixture, cloud: Cloud) -> int:
    """The number of islands with a noticeable share of the mass."""
    return int(np.sum(island_shares(mixture, cloud) > _NOTICEABLE))


def island_shares(mixture: Mixture, cloud: Cloud) -> Array:
    return np.bincount(_islands(mixture, cloud)[2], np.exp(mixture.log_weights))


def _refit_island(
    part: Mixture, cloud: Cloud, log_density: Array, space: Space, rng: np.random.Generator, effort: Effort
) -> Mixture:
    cloud = cloud.flattened(min(_WORTH_AN_AXIS * space.ndim + _SPARE_WORTH, _MOST_WORTH_SHARE * len(cloud)))
    importance = cloud.weight
    if np.any(log_density > -np.inf):
        importance = importance + normalised(log_density - cloud.log_source)
    size = max(_FIT_POINTS, _FITTED_A_SQUARE * space.ndim**2)
    if len(part.charts) >= MANY_CHARTS:
        size = min(size, max(_POINTS_AN_AXIS_IF_MANY * space.ndim, _FEWEST_IF_MANY))
    # Square roots favour the tails, which decide the variance of the integral.
    cloud = cloud.thinned(size, np.sqrt(importance), rng)
    try:
        if effort == "polish":
            return refreshed(part, cloud, _POLISH_STEPS)
        return best_charts(cloud, space, rng, part, bend=effort != "affine", draft=effort == "draft")
    except FAILED_FIT:
        # Any charts give an unbiased estimate, so points too degenerate to refit need not end a costly run.
        return part


def _islands(mixture: Mixture, cloud: Cloud) -> tuple[Array, Array, Array]:
    """The charts' shares of each point, the log density there, and each chart's island.

    Two charts are joined if some of one's points would be no outliers in the other.
    """
    distances = np.empty((len(mixture.charts), len(cloud)))
    shares, log_density = mixture.shares(cloud.position, distances)
    near, own = distances < chdtri(cloud.position.shape[1], _OUTLYING), shares * cloud.weight
    island_of = connected_components(own @ near.T > _OVERLAP * own.sum(axis=1)[:, None])[1]
    return shares, log_density, np.asarray(island_of)
