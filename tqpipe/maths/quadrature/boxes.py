"""Single charts that fill the whole box, where Sobol points keep their full order."""

import numpy as np

from tqpipe.arrays import Array, normalised
from tqpipe.maths.charts.chart import Chart
from tqpipe.maths.charts.grid import Grid
from tqpipe.maths.charts.mixture import Mixture
from tqpipe.maths.charts.proposal import Proposal
from tqpipe.maths.fitting.cloud import Cloud
from tqpipe.maths.quadrature.allocation import volume_shares
from tqpipe.maths.quadrature.batch import Integrand, integrate_batch
from tqpipe.maths.trees.forest import Forest
from tqpipe.problem.space import Space

# Enough cells on an axis to follow a peak, and few enough that each holds many known points.
_CELLS = 24
# Sweeps of the grid's fit, and its least density, which bounds the weights where no point was seen.
_SWEEPS, _LEAST_HEIGHT = 25, 0.02
# Three entrants need four points in each of eight scrambles; the fitted one, some points in each chart.
_FEWEST_PILOT_CALLS, _FEWEST_CALLS_A_CHART = 96, 4
# A chart is out of the running if the known points show mass this much denser than its own.
_MOST_RATIO = 40.0
# Errors fall fastest with more points in the plain box, so the others must win the pilot by these factors.
_STRETCHED_HANDICAP, _FITTED_HANDICAP = 1.5, 2.5


def best_proposal(
    proposal: Proposal, cloud: Cloud, integrand: Integrand, space: Space, calls: int, rng: np.random.Generator
) -> Proposal:
    """`proposal`, the plain box or a stretched one: whichever errs least in a pilot of `calls` in all."""
    cloud = cloud[space.contains(cloud.position)]
    if not space.boxed.all() or calls < _FEWEST_PILOT_CALLS or not cloud.effective_size:
        return proposal
    stretched = Mixture.of([Chart((_fitted_grid(cloud), *Chart.of_prior(space).layers))])
    boxes = [(Proposal.of_prior(space), 1.0), (Proposal(stretched, stretched), _STRETCHED_HANDICAP)]
    entrants = [(box, handicap) for box, handicap in boxes if _reaches(box, cloud, proposal)]
    if not entrants:
        return proposal
    size, scores = 2 ** int(np.log2(calls / (len(entrants) + 1))), []
    if size >= _FEWEST_CALLS_A_CHART * len(proposal.mixture.charts):
        entrants.append((proposal, _FITTED_HANDICAP))
    for entrant, handicap in entrants:
        forest = Forest.stumps(len(entrant.mixture.charts), space.ndim)
        pilot = integrate_batch(entrant, forest, volume_shares(entrant, forest), integrand, space, size, rng)
        scores.append(pilot.log_scale + np.log(handicap * pilot.error + 1e-300).mean())
    return entrants[int(np.argmin(scores))][0]


def _reaches(box: Proposal, cloud: Cloud, proposal: Proposal) -> bool:
    """A pilot that misses a peak reports a small error, so the known peaks are checked first."""
    log_mass = cloud.log_mass(proposal.mixture.log_density(cloud.position))
    ratio = np.exp(np.minimum(cloud.log_target - log_mass - box.mixture.log_density(cloud.position), 50))
    return bool(cloud.weight @ ratio < _MOST_RATIO)


def _fitted_grid(cloud: Cloud) -> Grid:
    """Iterative proportional fitting to the known values, which is exact for a product of factors."""
    points, levels = cloud.position.T, np.linspace(0, 1, _CELLS + 1)
    quantiles = np.array(
        [np.quantile(row, levels, weights=cloud.weight, method="inverted_cdf") for row in points]
    )
    fine = np.linspace(0, 1, 2001)
    # Half the knots follow the mass, and half are spread evenly.
    knots = np.array(
        [np.interp(levels, (fine + np.interp(fine, own, levels)) / 2, fine) for own in quantiles]
    )
    knots[:, 0], knots[:, -1] = 0.0, 1.0
    heights, log_factors = np.ones(knots.shape), np.zeros(points.shape)
    places = [np.interp(row, own, np.arange(_CELLS + 1)) for row, own in zip(points, knots, strict=True)]
    cells = np.minimum(places, _CELLS - 1).astype(int)

    def by_knot(axis: int, mass: Array) -> Array:
        cell, right = cells[axis], mass * (places[axis] - cells[axis])
        return np.bincount(cell, mass - right, _CELLS + 1) + np.bincount(cell + 1, right, _CELLS + 1)

    for _ in range(_SWEEPS):
        for axis in range(len(points)):
            held = normalised(log_factors.sum(axis=0) - cloud.log_source)
            heights[axis] *= (by_knot(axis, cloud.weight) + 1e-6) / (by_knot(axis, held) + 1e-6)
            heights[axis] = np.maximum(
                heights[axis] / np.trapezoid(heights[axis], knots[axis]), _LEAST_HEIGHT
            )
            log_factors[axis] = np.log(np.interp(points[axis], knots[axis], heights[axis]))
    return Grid(knots, heights / np.reshape(np.trapezoid(heights, knots), (-1, 1)))
