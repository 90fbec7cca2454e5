"""Following up the lone heavy points of a batch.

Such a point has met mass that the proposal barely covers. Its weight cannot tell a lucky hit on a light
fringe from the foot of a whole mode, so a climb and some draws around it decide. The balance heuristic then
weighs old and new points together. The point also stands for other fringes that stay unseen, so it keeps a
truncated weight (Ionides 2008), and the change is part of the error.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tqpipe.arrays import Array, log_sum, normalised
from tqpipe.maths.charts.chart import Chart
from tqpipe.maths.charts.mixture import Mixture
from tqpipe.maths.charts.proposal import Proposal, draw
from tqpipe.maths.explore.ascent import FIRST_WIDTH, Asks, Peak, climb, measure_shape, measure_widths
from tqpipe.maths.explore.terrain import Terrain
from tqpipe.maths.quadrature.batch import Batch, mean_with_error, unseen_tail
from tqpipe.maths.stats.weights import effective_size
from tqpipe.problem.space import Space

# A point is lone if it has over this share of the estimate, which it keeps. So few are followed up.
_LONE_SHARE, _MOST_LONE = 0.015, 3
# The others must count as this many. With fewer, heavy points are the rule, and the proposal is at fault.
_SOUND_BULK = 1000
# A noisy integrand has few points over few axes, so that many do. Its draws have these widths.
_SOUND_NOISY_BULK, _PARTS_OF_A_GAP = 300, (0.3, 0.1)
# A climb is on covered ground once a point there would have this share.
_COVERED_SHARE = 0.001
# The climbs may take this share of the calls, and so many steps.
_CLIMBING_SHARE, _STEPS = 0.75, 30


def followed_up(
    batch: Batch,
    position: Array,
    log_target: Array,
    proposal: Proposal,
    evaluate: Callable[[Array], Array],
    space: Space,
    calls: int,
    rng: np.random.Generator,
    noisy: bool = False,
) -> Batch:
    """The batch of a positive integrand, whose points these are, after up to `calls` more.

    If it grows, that is by the points of the last call to `evaluate`. A `noisy` integrand cannot be climbed,
    so the draws lie within the gap between the lone point and its neighbours.
    """
    if not len(lone := _lone_rows(batch, _SOUND_NOISY_BULK if noisy else _SOUND_BULK)):
        return batch

    def log_proposed(points: Array) -> Array:
        return np.asarray(proposal.mixture.log_density(points) + np.log(len(position)))

    def covered(z: Array, height: float) -> bool:
        log_weight = height - space.log_stretch(z[None]) - log_proposed(space.from_normal(z[None]))
        return bool(log_weight[0] < batch.log_scale + np.log(_COVERED_SHARE))

    terrain, charts = Terrain(evaluate, space), list[Chart]()
    for z, height in zip(*terrain.lifted(position[lone], log_target[lone]), strict=True):
        if noisy:
            log_density = log_proposed(space.from_normal(z[None])) + space.log_stretch(z[None])
            gap = min(np.exp(-log_density[0] / len(z)), 1.0) * np.eye(len(z))
            found = [[Peak(z, height, part * gap) for part in _PARTS_OF_A_GAP]]
        else:
            found = terrain.run([_surroundings(z, height, covered)], int(_CLIMBING_SHARE * calls))
        charts += filter(None, (peak.chart(space) for peaks in found for peak in peaks))
    scrambles = len(batch.by_scramble)
    if not charts:
        return batch
    local, count = Proposal.around(Mixture.of(charts), space).mixture, (calls - terrain.spent) // scrambles
    added = np.concatenate([draw(local, count, space.ndim, rng) for _ in range(scrambles)])
    everywhere = np.concatenate([position, added])
    old = log_proposed(everywhere)
    both = np.logaddexp(old, local.log_density(everywhere) + np.log(len(added)))
    with np.errstate(invalid="ignore"):
        log_weight = np.r_[batch.log_weight + old[: len(position)], evaluate(added)] - both
    log_weight[lone] = np.maximum(log_weight[lone], batch.log_scale + np.log(_LONE_SHARE))
    assert batch.scramble is not None
    joined = replace(
        batch,
        leaf=np.r_[batch.leaf, np.full(len(added), batch.leaf[lone[0]])],
        scramble=np.r_[batch.scramble, np.repeat(np.arange(scrambles), count)],
        log_weight=np.where(np.isfinite(log_weight), log_weight, -np.inf),
        log_fitted=np.r_[batch.log_fitted, proposal.fitted.log_density(added)],
    )
    return _summed_again(joined, batch, bool(proposal.trees))


def _lone_rows(batch: Batch, bulk: int) -> Array:
    if batch.log_scale == -np.inf:
        return np.empty(0, dtype=int)
    share = normalised(batch.log_weight)
    heaviest = np.argsort(-share)[:_MOST_LONE]
    lone = heaviest[share[heaviest] > _LONE_SHARE]
    return np.asarray(lone if effective_size(np.delete(share, lone)) >= bulk else lone[:0])


def _surroundings(z: Array, height: float, covered: Callable[[Array, float], bool]) -> Asks[list[Peak]]:
    """The widths at a point, and the peak that it leads to unless that is covered."""
    here = yield from measure_widths(Peak(z, height, FIRST_WIDTH * np.eye(len(z))))
    top = yield from climb(z, height, covered, _STEPS, axes=here.axes)
    if top is None:
        return [here]
    top = yield from measure_widths(top)
    return [here, (yield from measure_shape(top))]


def _summed_again(joined: Batch, before: Batch, trees: bool) -> Batch:
    """The estimate from the new weights. An error this large has no use for a control variate."""
    assert joined.scramble is not None
    log_scale, scrambles, old = float(log_sum(joined.log_weight)), len(joined.by_scramble), len(before.leaf)
    weight = np.exp(joined.log_weight - log_scale)
    leaves = int(joined.leaf.max()) + 1
    sums = np.bincount(joined.scramble * leaves + joined.leaf, scrambles * weight, scrambles * leaves)
    sums = sums.reshape(scrambles, 1, leaves)
    value, scatter = mean_with_error(sums)
    removed = np.exp(before.log_scale - log_scale) - weight[:old].sum()
    error = np.sqrt(
        scatter**2 + unseen_tail(weight, trees, followed=True) ** 2 + max(removed, weight[old:].sum()) ** 2
    )
    return replace(joined, log_scale=log_scale, value=value, error=error, by_scramble=sums.sum(axis=2))
