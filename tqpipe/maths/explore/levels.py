"""Climbs over the levels of switches, such as whole numbers, along which there is no slope to follow.

Where several must change at once, tempering sticks at a poor combination or keeps only some of the good ones,
and the trees grown there never leave them. So climbs start from the prior, and take each switch's best level
in turn; and the heaviest combinations are crossed.
"""

from dataclasses import dataclass, field

import numpy as np

from tqpipe.arrays import Array
from tqpipe.maths.explore.ascent import Asks, Peak
from tqpipe.maths.explore.combinations import Combination, Switches, Tally, Top
from tqpipe.maths.explore.newton import refit
from tqpipe.maths.explore.terrain import Terrain

# A climb sweeps the switches and refits the rest this many times at most, or until it gains less than that.
_PASSES, _SMALL_GAIN = 4, 0.5
# A top that lies this far below the best, in log, is a trap, and shows that the sampler's may be one too.
_TRAP = 10.0
# With no trap, this many climbs are enough. Among traps the search is sound from the second number, which
# misses a basin of a tenth once in 24, and it ends at the third.
_FEWEST_CLIMBS, _SOUND_CLIMBS, _MOST_CLIMBS = 8, 30, 45
# With calls to spare it goes on to this many, which miss a basin of a fiftieth of the prior once in five.
_AMPLE_CLIMBS = 160
# At most this many climbs go side by side, which shares the cost of a batch of calls.
_MOST_ABREAST = 16
# Tops that the sampler missed and one climb alone met tell the mass of those never met (Good 1953). The
# search goes on until they have under this share, and for this many times the climbs that found one so heavy.
_MOST_UNMET, _PERSISTENCE = 0.02, 2
# A search of ample length is sound if its finds have under this share in all. The error allows for more.
_LIGHT_FINDS = 0.15
# The later climbs start from a prior widened by this factor, since the sampler loses most in its tails.
_WIDENING = 1.5
# A climb tries this many pairs of moves at most: all those of a dozen switches that are on or off.
_MOST_PAIRS = 66
# Of each batch of crosses, at most this many are refitted, the highest.
_MOST_REFITS = 8


@dataclass(frozen=True)
class Levels:
    """`peaks` are the tops that the sampler missed. The search is `sound` if it was long enough.

    Others like them, which it never met, may hold the share `unmet` of the mass.
    """

    peaks: list[Peak] = field(default_factory=list)
    sound: bool = True
    unmet: float = 0.0


def search_levels(
    terrain: Terrain, top: Array, tally: Tally, usual: int, limit: int, rng: np.random.Generator
) -> Levels:
    """Climb from the sampler's `top`, and then in turn from the prior and from about the best top.

    The climbs go on until `usual` calls are spent, and up to `limit` while more are needed.
    """
    starts, switches, paired, ample = top[None], tally.switches, False, False
    smooth = ~np.isin(np.arange(len(top)), switches.axes)
    while (terrain.spent < usual and len(tally.scores) < _AMPLE_CLIMBS) or not _enough(tally, _MOST_CLIMBS):
        before = terrain.spent
        if not (ended := terrain.run([_climb(start, switches, paired, rng) for start in starts], limit)):
            break
        cost = (terrain.spent - before) / len(ended)
        for own in ended:
            tally.add(own, climbed=True)
        # If single changes have led the sampler everywhere, it has no use for crosses.
        while (_trapped(tally) or tally.missed()) and (points := tally.new_crosses()):
            for own in sum(terrain.run([_tops_among(np.array(points), tally)], limit), list[Top]()):
                tally.add(own, climbed=False)
        ample = ample or _enough(tally, _SOUND_CLIMBS) or len(tally.scores) > _MOST_CLIMBS
        # Moves in pairs about double a climb's cost, so they wait until a sound search is assured.
        lacking = 0 if ample else _MOST_CLIMBS - len(tally.scores)
        paired = paired or (
            len(tally.scores) >= _FEWEST_CLIMBS and terrain.spent + 2 * cost * lacking < limit
        )
        abreast = int(np.clip((limit - terrain.spent) / cost / 2, 1, min(len(tally.scores), _MOST_ABREAST)))
        starts = rng.standard_normal((abreast, len(top)))
        starts[:, smooth] *= _WIDENING if paired else 1.0
        # The best combination may lie far out in the prior, with the best so far on the way to it.
        starts[1 - len(tally.scores) % 2 :: 2] += tally.best.peak.point
    missed = tally.missed()
    sound = _enough(tally, _SOUND_CLIMBS) or (ample and sum(missed.values()) < _LIGHT_FINDS)
    return Levels([tally.tops[key].peak for key in missed], sound, _unmet(tally))


def _trapped(tally: Tally) -> bool:
    return any(-np.inf < score < tally.best.score - _TRAP for score in tally.scores)


def _lone(tally: Tally) -> dict[Combination, float]:
    """The missed tops that only a climb leads to. Crosses list theirs in full."""
    return {key: share for key, share in tally.missed().items() if key not in tally.crossed}


def _unmet(tally: Tally) -> float:
    return sum(share for key, share in _lone(tally).items() if tally.arrivals[key] == 1)


def _enough(tally: Tally, among_traps: int) -> bool:
    lone = _lone(tally)
    last = max((tally.first_met[key] for key in lone if lone[key] > _MOST_UNMET), default=0)
    least = max(among_traps if _trapped(tally) else _FEWEST_CLIMBS, _PERSISTENCE * last)
    return len(tally.scores) > least and _unmet(tally) < _MOST_UNMET


def _climb(z: Array, switches: Switches, paired: bool, rng: np.random.Generator) -> Asks[Top]:
    score = -np.inf
    for done in range(_PASSES):
        for axis in rng.permutation(switches.axes).tolist():
            tried = np.tile(z, (len(switches.middles[axis]), 1))
            tried[:, axis] = switches.middles[axis]
            z = tried[np.argmax((yield tried) + switches.gains[axis])]
        if paired and not done:
            z = yield from _after_pairs(z, switches, rng)
        top = yield from _refitted(z, switches)
        before, score, z = score, top.score, top.peak.point
        if not score > before + _SMALL_GAIN:
            break
    return top


def _after_pairs(z: Array, switches: Switches, rng: np.random.Generator) -> Asks[Array]:
    """Move pairs of switches by a level each, where that gains. One often has to make up for the other."""
    key, unit = np.array(switches.combinations(z[None])[0]), np.eye(len(switches.axes), dtype=int)
    singles = np.array([move for move in (*unit, *-unit) if switches.allow(tuple(key + move))])
    pairs = (singles[:, None] + singles)[np.triu_indices(len(singles), 1)]
    pairs = rng.permutation(pairs[pairs.any(axis=1)])[:_MOST_PAIRS]
    scores = yield from _scores(switches.set(z, key + np.r_[[0 * key], pairs]), switches)
    # Pairs that share no switch mostly gain together too.
    moves = [0 * key]
    for row in np.argsort(-scores[1:])[: np.sum(scores > scores[0])]:
        if not any(moves[-1] * pairs[row]):
            moves.append(moves[-1] + pairs[row])
    points = switches.set(z, key + np.array(moves))
    best = np.argmax((yield from _scores(points, switches))) if len(moves) > 2 else -1
    return np.asarray(points[best])


def _scores(points: Array, switches: Switches) -> Asks[Array]:
    return np.asarray((yield points) + switches.gains_at(points).sum(axis=1))


def _tops_among(points: Array, tally: Tally) -> Asks[list[Top]]:
    scores = yield from _scores(points, tally.switches)
    tops = []
    for row in np.argsort(-scores)[:_MOST_REFITS]:
        if scores[row] > tally.best.score - _TRAP:
            tops.append((yield from _refitted(points[row], tally.switches)))
    return tops


def _refitted(z: Array, switches: Switches) -> Asks[Top]:
    z, height, widths = yield from refit(z, np.setdiff1d(np.arange(len(z)), switches.axes))
    gains, widths = switches.gains_at(z[None])[0], np.where(widths > 0, widths, 1.0)
    widths[switches.axes] = np.minimum(np.exp(gains), 1.0)
    return Top(height + gains.sum(), Peak(z, height, np.diag(widths)))
