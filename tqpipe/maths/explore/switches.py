"""Finding the axes that act as switches, and the exact places where they switch.

A tree that guesses such a place from its points leaves a sliver of one side in the other's leaf, and the
sliver makes heavy weights. Bisection settles it in a few dozen calls.
"""

import numpy as np

from tqpipe.arrays import Array
from tqpipe.maths.explore.ascent import Asks
from tqpipe.maths.explore.terrain import Terrain

# An axis with more steps than this is left to the trees' own search, like a continuous one.
MOST_STEPS = 12
# A step is bracketed to these widths in normal scores. The first shows most of those that move, for few
# calls; and no point is likely ever to fall within the second.
_BRACKETS = (0.05, 1e-6)
# The prior has too little mass beyond this score for a step there to be sought.
_REACH = 4.0
# Values are on one level if they agree to this, relatively.
_ROUNDING = 1e-9
# A nudge of this normal score seldom spans a step, and changes a smooth likelihood by more than rounding.
_NUDGE = 1e-4
# A smooth axis that changed the value by less than this, relatively, could pass for level when nudged.
_LEAST_JUMP = 10 * _ROUNDING / _NUDGE
# Some of these scores lie on another level, unless that has under a twentieth of the prior.
_ACROSS = np.array([-1.7, 0.1, 1.7])


def level(first: Array, second: Array) -> Array:
    """Whether log likelihoods are the same but for rounding."""
    with np.errstate(invalid="ignore"):
        return np.asarray((first == second) | (np.abs(first - second) < _ROUNDING * (1 + np.abs(first))))


def stepped_axes(terrain: Terrain, discrete: Array, rng: np.random.Generator) -> list[int]:
    """The axes that are level wherever they are nudged, and yet change across the prior.

    Those known to be `discrete` count as such. If all the axes are level, the probe is only on a plateau.
    """
    base = rng.standard_normal(terrain.space.ndim)

    def moved(axes: Array, scores: Array) -> Array:
        z = np.tile(base, (len(axes), 1))
        z[np.arange(len(axes)), axes] = scores
        return np.asarray(terrain.heights(z) + 0.5 * np.sum(z**2, axis=1))

    axes = np.r_[0, np.flatnonzero(~discrete)]
    values = moved(axes, base[axes] + _NUDGE * (np.arange(len(axes)) > 0))
    flat = axes[1:][level(values[1:], values[:1])]
    stepped = discrete.copy()
    if 0 < len(flat) < len(base):
        scores = np.r_[_ACROSS, _ACROSS + _NUDGE]
        across = moved(np.repeat(flat, len(scores)), np.tile(scores, len(flat))).reshape(len(flat), 2, -1)
        with np.errstate(invalid="ignore"):
            jumps = np.abs(across[:, 0] - values[0]) > _LEAST_JUMP * (1 + abs(values[0]))
        stepped[flat] = jumps.any(axis=1) & level(across[:, 0], across[:, 1]).all(axis=1)
    return np.flatnonzero(stepped).tolist()


def find_switches(terrain: Terrain, bases: Array, axes: list[int], limit: int) -> dict[int, Array]:
    """The steps of each of `axes` that is level between a few steps, at the same places from both `bases`."""
    found = terrain.run([_steps(bases, axis) for axis in axes], limit)
    return {axis: steps for axis, steps in sorted(found, key=lambda own: own[0]) if len(steps)}


def _steps(bases: Array, axis: int) -> Asks[tuple[int, Array]]:
    def along(base: Array, scores: Array) -> Asks[Array]:
        z = np.tile(base, (len(scores), 1))
        z[:, axis] = scores
        return np.asarray((yield z) + 0.5 * scores**2)

    scores = np.linspace(-_REACH, _REACH, MOST_STEPS)
    values = yield from along(bases[0], scores)
    for bracket in _BRACKETS:
        while True:
            below = np.flatnonzero(~level(values[:-1], values[1:]))
            if not 0 < len(below) <= MOST_STEPS:
                return axis, np.empty(0)
            wide = below[scores[below + 1] - scores[below] > bracket]
            if not len(wide):
                break
            middle = (scores[wide] + scores[wide + 1]) / 2
            values = np.insert(values, wide + 1, (yield from along(bases[0], middle)))
            scores = np.insert(scores, wide + 1, middle)
        # A step that moves with the other axes, as a ball's edge does, is no use to a cut.
        sides = np.column_stack([np.r_[-_REACH, scores[below + 1]], np.r_[scores[below], _REACH]])
        ends = (yield from along(bases[1], sides.ravel())).reshape(-1, 2)
        if not level(*ends.T).all() or level(ends[:-1, 1], ends[1:, 0]).all():
            return axis, np.empty(0)
    return axis, (scores[below] + scores[below + 1]) / 2
