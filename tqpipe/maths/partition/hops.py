"""Hops along staircases: axes, such as change points, on which the likelihood is level between many steps.

No climb moves along one. And taking a spare change point past another needs several levels to move at once,
which no tree's tail would guess. So one is drawn afresh from the prior, and the smooth axes are refitted to
suit it. This is basin hopping (Wales and Doye 1997) from posterior draws, and it only gives the trees hints.
"""

import numpy as np

from tqpipe.arrays import Array, log_sum, normalised
from tqpipe.maths.explore.ascent import FIRST_WIDTH, Asks, Peak
from tqpipe.maths.explore.newton import LENGTHS, Landing, refit
from tqpipe.maths.explore.terrain import Terrain
from tqpipe.maths.partition.adaptive import Sample

# The refit of a start is shared by this many hops. Hints take about as many calls as that many more.
_HOPS_A_START, _HINTS_AS_HOPS = 5, 1
# No landing stands for more than one in this many of the posterior, and one with a smaller share is dropped.
_FEWEST_LANDINGS, _LEAST_SHARE = 20, 0.0025
# The rounds have not covered a landing if a point there would weigh this part of what it stands for.
_UNCOVERED = 0.35
# Such a landing gets this many hints, which is enough for a leaf.
_HINTS = 30


def hop(terrain: Terrain, sample: Sample, calls: int, rng: np.random.Generator) -> float:
    """Spend up to `calls`, and return the share of the mass that turned out not to be covered."""
    axes, limit = np.arange(terrain.space.ndim), terrain.spent + calls
    tops = terrain.run([refit(sample.z[np.argmax(sample.height)], axes)], limit)
    smooth = np.flatnonzero(tops[0].widths) if tops else axes
    stairs = np.setdiff1d(axes, [*smooth, *sample.switches])
    # With one staircase, its scan or the trees' strays try every place.
    if len(stairs) < 2 or not len(smooth):
        return 0.0
    count = calls // ((2 * len(smooth) + 1 + len(LENGTHS)) * (1 + _HOPS_A_START + _HINTS_AS_HOPS))
    starts = sample.z[rng.choice(len(sample.z), count, p=normalised(sample.log_weight))]
    routines = [
        _hops(start, np.resize(rng.permutation(stairs), _HOPS_A_START), smooth, rng) for start in starts
    ]
    landed = [own for several in terrain.run(routines, limit) for own in several]
    total, uncovered = max(sum(chance for chance, _ in landed), _FEWEST_LANDINGS), 0.0
    landed = sorted((own for own in landed if own[0] > _LEAST_SHARE * total), key=lambda own: -own[0])
    if not landed:
        return 0.0
    log_mass, noise = sample.log_mass(hints=True), rng.standard_normal((len(landed), len(axes)))
    points, heights, widths = (np.array(own) for own in zip(*(own for _, own in landed), strict=True))
    heights -= 0.5 * np.sum(noise[:, smooth] ** 2, axis=1)
    log_weights = heights - sample.log_proposed_at(points + widths * noise)
    for (chance, landing), log_weight in zip(landed, log_weights, strict=True):
        log_worth = log_mass + np.log(chance / total)
        if log_weight > log_worth + np.log(_UNCOVERED):
            uncovered += chance / total
            if terrain.spent + _HINTS <= limit:
                _hint(terrain, sample, landing, log_worth, rng)
    return uncovered


def hint_levels(
    terrain: Terrain, sample: Sample, peaks: list[Peak], calls: int, rng: np.random.Generator
) -> None:
    """Show the trees these combinations of levels, since few draws of a peak's chart keep all its levels."""
    smooth = ~np.isin(np.arange(terrain.space.ndim), list(sample.switches))
    for peak in peaks[: calls // _HINTS]:
        _hint(
            terrain, sample, Landing(peak.point, peak.height, smooth * np.diag(peak.axes)), peak.log_mass, rng
        )


def _hops(
    start: Array, axes: Array, smooth: Array, rng: np.random.Generator
) -> Asks[list[tuple[float, Landing]]]:
    """Each landing, after the chance that Metropolis would accept it with the smooth axes integrated out."""
    base, landed = (yield from refit(start, smooth)), []
    for axis in axes:
        z = base.point.copy()
        z[axis] = rng.standard_normal()
        landing = yield from refit(z, smooth)
        if landing.widths[smooth].all() and base.widths[smooth].all():
            log_odds = landing.height - base.height + 0.5 * (z[axis] ** 2 - base.point[axis] ** 2)
            log_odds += np.log(landing.widths[smooth] / base.widths[smooth]).sum()
            landed.append((float(np.exp(min(log_odds, 0.0))), landing))
    return landed


def _hint(
    terrain: Terrain, sample: Sample, landing: Landing, log_worth: float, rng: np.random.Generator
) -> None:
    """Points about a landing, which share its worth by how well they keep its height."""
    noise, smooth = rng.standard_normal((_HINTS, len(landing.point))), landing.widths > 0
    z = landing.point + np.where(smooth, landing.widths, FIRST_WIDTH) * noise
    heights = terrain.heights(z)
    logs = np.minimum(heights + 0.5 * np.sum(noise[:, smooth] ** 2, axis=1), landing.height)
    if (kept := heights > -np.inf).any():
        sample.hint(z[kept], heights[kept], log_worth + logs[kept] - log_sum(logs))
