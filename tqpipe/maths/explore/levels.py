"""Climbs over the levels of switches, such as whole numbers, along which there is no slope to follow.

Where several must change at once, tempering sticks at a poor combination or keeps only some of the good ones,
and the trees grown there never leave them. So climbs start from the prior, and take each switch's best level
in turn; and the heaviest combinations are crossed.
"""

from dataclasses import dataclass

import numpy as np

from tqpipe.arrays import Array
from tqpipe.maths.explore.ascent import Asks, Peak
from tqpipe.maths.explore.combinations import Switches, Tally, Top
from tqpipe.maths.explore.newton import refit
from tqpipe.maths.explore.terrain import Terrain

# A climb sweeps the switches and refits the rest this many times at most, or until it gains less than that.
_PASSES, _SMALL_GAIN = 4, 0.5
# A top that lies this far below the best, in log, is a trap, and shows that the sampler's may be one too.
_TRAP = 10.0
# With no trap, this many climbs are enough. Among traps the search is sound from the second number, which
# misses a basin of a tenth once in 24, and it ends at the third.
_FEWEST_CLIMBS, _SOUND_CLIMBS, _MOST_CLIMBS = 8, 30, 45
# Tops that the sampler missed and one climb alone met tell the mass of those never met (Good 1953). The
# search goes on until they have under this share, and for this many times the climbs that found one so heavy.
_MOST_UNMET, _PERSISTENCE = 0.02, 2
# Of each batch of crosses, at most this many are refitted, the highest.
_MOST_REFITS = 8


@dataclass(frozen=True)
class Levels:
    """`peaks` are the tops that the sampler missed. The search is `sound` if it was long enough."""

    peaks: list[Peak]
    sound: bool


def search_levels(terrain: Terrain, top: Array, tally: Tally, limit: int, rng: np.random.Generator) -> Levels:
    """Climb from the sampler's `top`, and then in turn from the prior and from about the best top."""
    start, switches = top, tally.switches
    while not _enough(tally, _MOST_CLIMBS) and (ended := terrain.run([_climb(start, switches, rng)], limit)):
        tally.add(ended[0], climbed=True)
        # Without traps single changes lead everywhere, so the sampler has no use for crosses.
        while _trapped(tally) and (points := tally.new_crosses()):
            for own in sum(terrain.run([_tops_among(np.array(points), tally)], limit), list[Top]()):
                tally.add(own, climbed=False)
        # The best combination may lie far out in the prior, with the best so far on the way to it.
        start = (tally.best.peak.point if len(tally.scores) % 2 else 0.0) + rng.standard_normal(len(top))
    return Levels([tally.tops[key].peak for key in tally.missed()], _enough(tally, _SOUND_CLIMBS))


def _trapped(tally: Tally) -> bool:
    return any(-np.inf < score < tally.best.score - _TRAP for score in tally.scores)


def _enough(tally: Tally, among_traps: int) -> bool:
    lone = {key: share for key, share in tally.missed().items() if key not in tally.crossed}
    unmet = sum(share for key, share in lone.items() if tally.arrivals[key] == 1)
    last = max((tally.first_met[key] for key in lone if lone[key] > _MOST_UNMET), default=0)
    least = max(among_traps if _trapped(tally) else _FEWEST_CLIMBS, _PERSISTENCE * last)
    return len(tally.scores) > least and unmet < _MOST_UNMET


def _climb(z: Array, switches: Switches, rng: np.random.Generator) -> Asks[Top]:
    score = -np.inf
    for _ in range(_PASSES):
        for axis in rng.permutation(switches.axes).tolist():
            tried = np.tile(z, (len(switches.middles[axis]), 1))
            tried[:, axis] = switches.middles[axis]
            z = tried[np.argmax((yield tried) + switches.gains[axis])]
        top = yield from _refitted(z, switches)
        before, score, z = score, top.score, top.peak.point
        if not score > before + _SMALL_GAIN:
            break
    return top


def _tops_among(points: Array, tally: Tally) -> Asks[list[Top]]:
    scores = (yield points) + np.array([tally.switches.gains_at(z).sum() for z in points])
    tops = []
    for row in np.argsort(-scores)[:_MOST_REFITS]:
        if scores[row] > tally.best.score - _TRAP:
            tops.append((yield from _refitted(points[row], tally.switches)))
    return tops


def _refitted(z: Array, switches: Switches) -> Asks[Top]:
    z, height, widths = yield from refit(z, np.setdiff1d(np.arange(len(z)), switches.axes))
    gains, widths = switches.gains_at(z), np.where(widths > 0, widths, 1.0)
    widths[switches.axes] = np.minimum(np.exp(gains), 1.0)
    return Top(height + gains.sum(), Peak(z, height, np.diag(widths)))
