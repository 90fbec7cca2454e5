"""Where a known mode suggests that another may lie. Each function gives groups of positions to try."""

import numpy as np

from tqpipe.arrays import Array
from tqpipe.maths.stats.sobol import sobol_points
from tqpipe.problem.space import Space

# Mass within this share of one bound is a reason to look at the other, with so many probes.
_AT_A_BOUND, _SEAM_PROBES = 0.08, 4
# A ridge is probed at this many places along each axis.
_RIDGE_PROBES = 8


def across_seams(drawn: Array, space: Space) -> list[Array]:
    """A mode's draws that lie against a bound, carried to the opposite one, in case it is an angle."""
    groups = []
    for axis in np.flatnonzero(space.boxed):
        for gap in (drawn[:, axis], 1 - drawn[:, axis]):
            rows = np.argsort(gap)[:_SEAM_PROBES]
            groups.append(drawn[rows[gap[rows] < _AT_A_BOUND]])
            groups[-1][:, axis] = 1 - groups[-1][:, axis]
    return groups


def along_ridges(drawn: Array, space: Space, rng: np.random.Generator) -> list[Array]:
    """Each axis moved across its prior, with the others following it as they do in a mode's draws."""
    centre, covariance = drawn.mean(axis=0), np.atleast_2d(np.cov(drawn.T))
    steps, groups = space.from_unit(sobol_points(_RIDGE_PROBES, space.ndim, rng)) - centre, []
    for axis, pulls in enumerate(covariance):
        position = centre + steps[:, [axis]] * pulls / (pulls[axis] + 1e-300)
        # A ridge that leaves by a bound may come back by the other, once, if the axis is an angle.
        position = position[np.all((np.abs(position - 0.5) < 1.5) | ~space.boxed, axis=1)]
        groups.append(np.where(space.boxed, position % 1.0, position))
    return groups


def along_axes(drawn: Array, space: Space, rng: np.random.Generator) -> list[Array]:
    """Each axis moved across its prior alone. Over a gap, the others need not follow as they do in a mode."""
    places = space.from_unit(sobol_points(_RIDGE_PROBES, space.ndim, rng))
    return [np.where(moved, places, drawn.mean(axis=0)) for moved in np.eye(space.ndim, dtype=bool)]
