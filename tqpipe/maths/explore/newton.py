"""A cheap refit of the smooth axes, for searches that move the others."""

from typing import NamedTuple

import numpy as np

from tqpipe.arrays import Array
from tqpipe.maths.explore.ascent import LONGEST_STEP, Asks

# Differences are taken over this normal score, which seldom spans a step and still shows a curvature.
_NUDGE = 1e-4
# Even at its top, a smooth axis changes the height by more than this, relatively.
_ROUNDING = 1e-13
# Steps that ignore the correlations can overshoot, so these lengths are tried. The whole one may cross the
# prior, as a level must when it takes over another's data; the shorter is limited as a climb's is.
LENGTHS, _LONGEST = np.array([1.0, 0.5]), np.array([[3 * LONGEST_STEP], [LONGEST_STEP]])


class Landing(NamedTuple):
    """The top over the smooth axes, with their `widths`; those of the other axes are zero."""

    point: Array
    height: float
    widths: Array


def refit(z: Array, axes: Array) -> Asks[Landing]:
    """One Newton step on each of `axes` that is not level at the point. A wall beside it stops them all."""
    nudges, widths, step = _NUDGE * np.eye(len(z))[axes], np.zeros(len(z)), np.zeros(len(z))
    points = np.concatenate([z[None], z + nudges, z - nudges])
    values = yield points
    if not np.isfinite(values).all():
        return Landing(z, float(values[0]), widths)
    log_likelihood = values + 0.5 * np.sum(points**2, axis=1)
    rise = np.abs(log_likelihood[1:] - log_likelihood[0]).reshape(2, -1).min(axis=0)
    moves = rise > _ROUNDING * (1 + abs(values[0]))
    up, down = np.split(values[1:] - values[0], 2)
    curvature = np.maximum(-(up + down) / _NUDGE**2, 1.0)
    step[axes] = moves * (up - down) / (2 * _NUDGE * curvature)
    widths[axes] = moves / np.sqrt(curvature)
    tried = np.r_[[z], z + np.clip(LENGTHS[:, None] * step, -_LONGEST, _LONGEST)]
    heights = np.r_[values[0], (yield tried[1:])]
    return Landing(tried[np.argmax(heights)], float(heights.max()), widths)
