"""Fitting a whole mixture, one island (a set of overlapping charts) at a time."""

from typing import Literal

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import chdtri

from tqpipe.arrays import Array, log_sum, normalised
from tqpipe.maths.charts.mixture import Mixture
from tqpipe.maths.fitting.cloud import Cloud
from tqpipe.maths.fitting.search import best_charts, pieces_of, refreshed
from tqpipe.problem.space import Space

Effort = Literal["polish", "affine", "search"]


def fit_mixture(
    position: Array,
    log_target: Array,
    weight: Array,
    space: Space,
    rng: np.random.Generator,
    bend: bool = True,
) -> Mixture:
    """Charts for weighted posterior draws whose unnormalised log density is known."""
    cloud = Cloud.of_draws(position, log_target, weight)
    cloud = cloud.flattened(4 * space.ndim + 20)
    few = cloud.thinned(max(3000, 30 * space.ndim), cloud.weight, rng)
    return refit(pieces_of(few, space, rng), cloud, space, rng, "search" if bend else "affine")


def refit(mixture: Mixture, cloud: Cloud, space: Space, rng: np.random.Generator, effort: Effort) -> Mixture:
    """Better charts for each island, and island weights that come from the values, not from counts."""
    shares, log_density = mixture.shares(cloud.position)
    island_of = _islands(mixture, cloud, shares)
    home = island_of[np.argmax(shares, axis=0)]
    parts, log_masses = [], []
    for island in range(island_of.max() + 1):
        part, rows = mixture.subset(np.flatnonzero(island_of == island)), home == island
        own = cloud[rows]
        if own.effective_size == 0:
            continue
        if np.sum(own.log_target > -np.inf) > 2 * space.ndim + 8:
            part = _refit_island(part, own, log_density[rows], space, rng, effort)
        parts.append(part)
        log_mass = own.log_mass(part.log_density(own.position))
        log_masses.append(log_mass if np.isfinite(log_mass) else float(log_sum(own.log_target)))
    return Mixture.joined(parts, log_masses).without_negligible()


def count_modes(mixture: Mixture, cloud: Cloud) -> int:
    """The number of islands with a noticeable share of the mass."""
    island_of = _islands(mixture, cloud, mixture.shares(cloud.position)[0])
    return int(np.sum(np.bincount(island_of, np.exp(mixture.log_weights)) > 1e-3))


def _refit_island(
    part: Mixture, cloud: Cloud, log_density: Array, space: Space, rng: np.random.Generator, effort: Effort
) -> Mixture:
    cloud = cloud.flattened(min(4 * space.ndim + 20, len(cloud) / 3))
    importance = cloud.weight
    if np.any(log_density > -np.inf):
        importance = importance + normalised(log_density - cloud.log_source)
    # Square roots favour the tails, which decide the variance of the integral.
    cloud = cloud.thinned(max(3000, 2 * space.ndim**2), np.sqrt(importance), rng)
    try:
        if effort == "polish":
            return refreshed(part, cloud, 4)
        return best_charts(cloud, space, rng, part, bend=effort == "search")
    except np.linalg.LinAlgError:
        # Any charts give an unbiased estimate, so points too degenerate to refit need not end a costly run.
        return part


def _islands(mixture: Mixture, cloud: Cloud, shares: Array) -> Array:
    """Label the charts so that two are joined if some of one's points would be no outliers in the other."""
    if len(shares) == 1:
        return np.zeros(1, dtype=int)
    reach = chdtri(cloud.position.shape[1], 1e-4)
    near = [chart.distance(cloud.position) < reach for chart in mixture.charts]
    own = shares * cloud.weight
    return np.asarray(connected_components(own @ np.transpose(near) > 0.03 * own.sum(axis=1)[:, None])[1])
