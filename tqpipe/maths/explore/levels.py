"""Climbs over the levels of switches, such as whole numbers, along which there is no slope to follow.

Where several must change at once with the smooth axes, tempering sticks at a poor combination, and the trees
grown there never leave it. So climbs start from the prior, and take each switch's best level in turn.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from tqpipe.arrays import Array
from tqpipe.maths.explore.ascent import Asks, Peak
from tqpipe.maths.explore.newton import refit
from tqpipe.maths.explore.terrain import Terrain

# A climb sweeps the switches and refits the rest this many times at most, or until it gains less than that.
_PASSES, _SMALL_GAIN = 4, 0.5
# Tops within the first of these of the best, in log, get charts. One that lies the second below it is a trap,
# and shows that the sampler's top may be one too.
_NEAR, _TRAP = 3.0, 10.0
# With no trap, this many climbs are enough. Among traps the search is sound from the second number, which
# misses a basin of a tenth once in 24, and it ends at the third.
_FEWEST_CLIMBS, _SOUND_CLIMBS, _MOST_CLIMBS = 8, 30, 45


@dataclass(frozen=True)
class Levels:
    """`peaks` are the best tops, if they beat the sampler's. The search is `sound` if it was long enough."""

    peaks: list[Peak]
    sound: bool


def search_levels(
    terrain: Terrain, top: Array, switches: dict[int, Array], limit: int, rng: np.random.Generator
) -> Levels:
    """Climb from the sampler's `top`, and then in turn from the prior and from about the best top."""
    found, trapped = terrain.run([_climb(top, switches, rng)], limit), False
    while found and len(found) <= (_MOST_CLIMBS if trapped else _FEWEST_CLIMBS):
        # The best combination may lie far out in the prior, with the best so far on the way to it.
        centre = max(found, key=lambda own: own[0])[1].point if len(found) % 2 else 0.0
        if not (ended := terrain.run([_climb(centre + rng.standard_normal(len(top)), switches, rng)], limit)):
            break
        found += ended
        scores = [score for score, _ in found if score > -np.inf]
        trapped = bool(scores) and max(scores) - min(scores) > _TRAP
    ranked = sorted(found, key=lambda own: -own[0])
    beaten = bool(found) and ranked[0][0] > found[0][0] + _NEAR
    peaks = [peak for score, peak in ranked if beaten and score > ranked[0][0] - _NEAR]
    return Levels(peaks, len(found) > (_SOUND_CLIMBS if trapped else _FEWEST_CLIMBS))


def _climb(z: Array, switches: dict[int, Array], rng: np.random.Generator) -> Asks[tuple[float, Peak]]:
    """The top, after its score: the height with each switch's level counted by its prior mass."""
    smooth, score = np.setdiff1d(np.arange(len(z)), list(switches)), -np.inf
    widths, log_shares = np.ones(len(z)), np.zeros(len(z))
    for _ in range(_PASSES):
        for axis in rng.permutation(list(switches)).tolist():
            edges = np.r_[0, ndtr(switches[axis]), 1]
            tried, shares = np.tile(z, (len(edges) - 1, 1)), np.diff(edges)
            tried[:, axis] = middles = ndtri(edges[:-1] + shares / 2)
            gains = np.log(shares) + 0.5 * middles**2
            chosen = int(np.argmax((yield tried) + gains))
            z, log_shares[axis] = tried[chosen], gains[chosen]
            widths[axis] = min(np.exp(gains[chosen]), 1.0)
        z, height, own = yield from refit(z, smooth)
        widths[smooth] = np.where(own[smooth] > 0, own[smooth], 1.0)
        before, score = score, height + log_shares.sum()
        if not score > before + _SMALL_GAIN:
            break
    return score, Peak(z, height, np.diag(widths))
