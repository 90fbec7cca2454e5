"""Rounds of growing trees and drawing from them, until they cover the posterior."""

from dataclasses import dataclass, replace
from statistics import harmonic_mean

import numpy as np

from tqpipe.arrays import Array
from tqpipe.maths.charts.group import Group
from tqpipe.maths.charts.mixture import Mixture
from tqpipe.maths.charts.proposal import Proposal, draw
from tqpipe.maths.charts.scored import ScoredChart
from tqpipe.maths.explore.scouting import Scout
from tqpipe.maths.fitting.cloud import Cloud
from tqpipe.maths.fitting.search import pieces_of
from tqpipe.maths.partition.adaptive import GROWN_ON, Sample, efficiency
from tqpipe.maths.partition.hops import hint_levels, hop
from tqpipe.maths.partition.nursery import Nursery
from tqpipe.maths.stats.sobol import sobol_points
from tqpipe.problem.space import Space

# The calls are spread over this many rounds, and overtime may add more. So does a large budget, since a
# tree learns little more from a round beyond this size.
ROUNDS, LARGEST_ROUND = 8, 2 * GROWN_ON
# With this share of a round's points effective, further calls do more good in the estimate itself.
# That must hold for several rounds in a row.
_EFFICIENT, _CALM = 0.35, 3
# The trees keep improving, so they are judged on fewer of the last rounds than the charts are. They give up
# once the charts are ahead, with this share of effective points.
_TREES_JUDGED_ON, _CHARTS_JUDGED_ON, _HARD_TO_BEAT = 2, 4, 0.5
# Along a rough axis, charts leave out faint peaks that their efficiency hardly shows. So there the variance
# of their weights, 1 / efficiency - 1, counts this many times over.
_ROUGH_HANDICAP = 10
# After this many rounds the scout gets a surrogate of so many normal pieces, fitted to so many points.
_VISIT_AFTER, _PIECES, _PIECE_POINTS = 2, 8, 1500
_TWINS_SHARE = 0.05
# A round that raises the mass by this much, in log, shows that some is still being found.
_RISE = 0.05
# A point with this share of all the weight is climbed from.
_LONE_SHARE = 0.2
# Hops take as many calls as a round: after the first so many, and while they find that share uncovered.
_FEWEST_HOPPED, _WORTH_HOPPING = 2, 0.02


@dataclass(frozen=True)
class Grown:
    """`ahead` says that the trees are the better proposal, by how each would serve the last rounds' points.

    They are `needless` if the charts served well, and so have been shown to cover every copy.
    With a `marginal` proposal over the hard axes, the estimate uses that, and they are only the surrogate.
    """

    cold: list[ScoredChart]
    hot: list[ScoredChart]
    cloud: Cloud
    log_mass: float
    rounds: int
    rising: bool
    ahead: bool
    needless: bool
    marginal: Proposal | None = None


def grow_trees(
    scout: Scout,
    hints: Cloud,
    group: Group,
    switches: dict[int, Array],
    *,
    size: int,
    rounds: int,
    limit: int,
    settle: bool,
    visit: bool,
    most_leaves: int | None,
) -> Grown:
    """Start from `hints`. Rounds end early if they may `settle`, and go on to `limit` while mass rises.

    With `visit`, the scout looks for the neighbours of what the first rounds have mapped, and hops are made.
    """
    terrain, space, rng, charts = scout.terrain, scout.space, scout.rng, scout.fitted
    sample = Sample.empty(space.boxed, group, switches)
    log_mass, end = scout.log_mass, terrain.spent + size * rounds
    hints = hints[hints.weight > 0]
    sample.hint(*terrain.lifted(hints.position, hints.log_target), np.log(hints.weight) + log_mass)
    if visit:
        hint_levels(terrain, sample, scout.levels.peaks, max(min(size // 4, limit - end), 0), rng)
        end = terrain.spent + size * rounds

    nursery = Nursery(sample, most_leaves, rng)
    done, calm, rising, needless, hopping = 0, 0, False, False, visit
    of_trees, of_charts = list[float](), list[float]()
    while not done or terrain.spent + size <= (limit if rising else end) and not (settle and calm >= _CALM):
        trees = list(zip(nursery.for_round(done), (size - size // 2, size // 2), strict=True))
        z = np.concatenate([tree.scores_from_cube(sobol_points(n, space.ndim, rng)) for tree, n in trees])
        heights = terrain.heights(z)
        log_density = sample.add(trees, z, heights) - np.log(size)
        before, log_mass, done = log_mass, sample.log_mass(), done + 1
        rising = log_mass > before + _RISE
        weight = np.where(log_density > -np.inf, heights - np.maximum(log_density, -1e300), -np.inf)
        weight -= np.log(size * done)
        nursery.judge(z, weight)
        of_trees.append(efficiency(heights, log_density, log_density))
        calm = calm + 1 if of_trees[-1] > _EFFICIENT and not rising else 0
        z = np.nan_to_num(z)  # A lost draw has no height, so any place will do for it.
        log_charts = charts.log_density(space.from_normal(z)) + space.log_stretch(z)
        # A little of the trees stands in for the charts' defensive twins.
        log_charts = np.logaddexp(log_charts, log_density + np.log(_TWINS_SHARE))
        of_charts.append(efficiency(heights, log_density, log_charts))
        # The harmonic mean of efficiencies pools their variances.
        pooled = harmonic_mean(of_charts[-_CHARTS_JUDGED_ON:])
        own, handicap = harmonic_mean(of_trees[-_TREES_JUDGED_ON:]), _ROUGH_HANDICAP if scout.scans else 1
        ahead = handicap * own * (1 - pooled) > pooled * (1 - own)
        needless = done >= _TREES_JUDGED_ON and not ahead and pooled > _HARD_TO_BEAT
        # Along a rough axis, later rounds often meet mass that the first ones and the charts both lack.
        if settle and needless and not scout.scans:
            break
        if visit and done == _VISIT_AFTER and terrain.spent + 3 * size <= limit:
            calm = 0 if _visit(scout, sample, size, None) else min(calm, 1)
        # Trees do not follow a single heavy point, though it may be the foot of a whole mode.
        lone = int(np.argmax(weight))
        if visit and weight[lone] > log_mass + np.log(_LONE_SHARE) and terrain.spent + 2 * size <= limit:
            rising = _visit(scout, sample, size, (z[lone], heights[lone])) or rising
        if hopping and terrain.spent + 2 * size <= limit:
            hopping = hop(terrain, sample, size, rng) > _WORTH_HOPPING or done < _FEWEST_HOPPED
    scout.fitted = charts
    return Grown(*nursery.for_estimate(), _cloud(sample, space), log_mass, done, rising, ahead, needless)


def _visit(scout: Scout, sample: Sample, size: int, lead: tuple[Array, float] | None) -> bool:
    """Let the scout work from the sample's own shape, and take in draws from any peaks that it finds.

    It climbs from the `lead`, a point and its height, or else looks for neighbours.
    """
    space, rng, cloud = scout.space, scout.rng, _cloud(sample, scout.space)
    cloud = cloud.flattened(_PIECE_POINTS / 10).thinned(_PIECE_POINTS, cloud.weight, rng)
    z = space.to_normal(cloud.position)
    z = sample.group.folded(z, cloud.weight, z[np.argmax(cloud.weight)])
    known = pieces_of(replace(cloud, position=space.from_normal(z)), space, rng, _PIECES)
    scout.fitted, scout.log_mass = known, sample.log_mass(hints=not sample.drawn.any())
    if lead:
        scout.follow(*lead, size // 2)
    else:
        scout.visit_neighbours(size)
    new = [chart for chart in scout.fitted.charts if not any(chart is old for old in known.charts)]
    if new:
        position = draw(Mixture.of(new), size // 3, space.ndim, rng)
        position = position[space.contains(position)]
        values = scout.terrain.evaluate(position)
        log_worth = values - Mixture.of(new).log_density(position) - np.log(size // 3)
        kept = np.isfinite(log_worth)
        sample.hint(*scout.terrain.lifted(position[kept], values[kept]), log_worth[kept])
    return bool(new)


def _cloud(sample: Sample, space: Space) -> Cloud:
    kept = sample.drawn if sample.drawn.any() else ~sample.drawn
    log_target = sample.height[kept] - space.log_stretch(sample.z[kept])
    return Cloud(space.from_normal(sample.z[kept]), log_target, log_target - sample.log_weight[kept], True)
