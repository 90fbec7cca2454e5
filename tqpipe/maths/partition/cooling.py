"""Tempering by importance sampling from chains of trees, for likelihoods that change in steps.

Metropolis moves mix badly where several switches or change points must suit each other, and the particles
end on a few poor combinations. A chain learns each switch from every point so far, under every symmetry.
"""

import numpy as np

from tqpipe.maths.charts.group import Group
from tqpipe.maths.charts.scored import PriorChart, ScoredChart
from tqpipe.maths.explore.terrain import Terrain
from tqpipe.maths.partition.adaptive import Sample, capped, efficiency
from tqpipe.maths.partition.nursery import COLD_TAILS
from tqpipe.maths.stats.sobol import sobol_points
from tqpipe.maths.stats.weights import effective_size

# The calls are meant to last this many rounds. A chain learns more from another round than from one beyond
# the largest size, and nothing from one under the least: a number, and so many more an axis.
_ROUNDS, _LARGEST_ROUND, _LEAST_ROUND = 14, 2500, (100, 12)
# With fewer rounds than this, the power seldom reaches 1.
_FEWEST_ROUNDS = 7
# Each power leaves the points worth this share of a round, and so many an axis.
_KEPT_SHARE, _KEPT_AN_AXIS = 0.15, 4
# Cooling ends once so many rounds at the posterior have had this share of effective points. A poorer round
# counts as this part of one, since the refinement makes better use of further calls.
_CALM, _EFFICIENT, _POOR_PART = 2, 0.35, 0.5
# The pace is judged on the last few powers, and their growth in log is taken to be at least this.
_PACED_ON, _LEAST_GROWTH = 2, 0.2
# Powers are sought from the first of these up, by bisection in log, to a few percent.
_LEAST_POWER, _BISECTIONS = 1e-30, 12


def fewest_calls(ndim: int) -> int:
    return _FEWEST_ROUNDS * _least_round(ndim)


def cool(terrain: Terrain, sample: Sample, hard_axes: list[int], limit: int, rng: np.random.Generator) -> int:
    """Fill an empty sample, raising its power from 0 towards 1. Returns the number of powers taken."""
    ndim, least = terrain.space.ndim, _least_round(terrain.space.ndim)
    size = int(np.clip((limit - terrain.spent) // _ROUNDS, least, _LARGEST_ROUND))
    source: ScoredChart = PriorChart(sample.boxed, Group.generated(ndim))
    sample.power, powers, calm = 0.0, list[float](), 0.0
    while calm < _CALM and (left := limit - terrain.spent) >= least:
        size = left if left < size + least else size
        if len(sample.z) >= _KEPT_AN_AXIS * ndim:
            source = sample.chain(rng, hard_axes, 1.0, np.array(COLD_TAILS))
        z = source.scores_from_cube(sobol_points(size, ndim, rng))
        heights = terrain.heights(z)
        log_density = sample.add([(source, size)], z, heights)
        if sample.power == 1:
            calm += 1 if efficiency(heights, log_density, log_density) > _EFFICIENT else _POOR_PART
        if len(sample.z):
            sample.power = _next_power(sample, max(_KEPT_SHARE * size, _KEPT_AN_AXIS * ndim))
            powers.append(sample.power)
        if len(powers) > _PACED_ON:
            # Powers grow about geometrically, which tells how many rounds are left to share the calls.
            growth = max(np.log(powers[-1] / powers[-1 - _PACED_ON]) / _PACED_ON, _LEAST_GROWTH)
            rounds = _CALM - np.log(sample.power) / growth
            size = min(size, max(int((limit - terrain.spent) / rounds), least))
    return len(set(powers))


def _least_round(ndim: int) -> int:
    return _LEAST_ROUND[0] + _LEAST_ROUND[1] * ndim


def _next_power(sample: Sample, size: float) -> float:
    """The highest power at which the points count as `size`. It never falls."""

    def enough(log_power: float) -> bool:
        return effective_size(capped(sample.log_weight_at(np.exp(log_power)))) >= size

    low, high = np.log(max(sample.power, _LEAST_POWER)), 0.0
    if enough(high):
        return 1.0
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if enough(middle) else (low, middle)
    return float(np.exp(low))
