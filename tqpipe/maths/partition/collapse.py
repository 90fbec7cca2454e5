"""Adaptive importance sampling over the hard axes alone, with the linear ones integrated out.

Where terms of a model can stand in for each other, the posterior is a thin, twisted sheet, and trees creep
along it slowly. Seen over the hard axes alone it is broad, so a few hundred points show all of it.
"""

import numpy as np

from tqpipe.arrays import Array, log_sum, normalised
from tqpipe.maths.charts.chart import Chart
from tqpipe.maths.charts.group import Group
from tqpipe.maths.charts.mixture import Mixture
from tqpipe.maths.charts.patches import PatchChart
from tqpipe.maths.charts.proposal import Proposal
from tqpipe.maths.charts.scored import PriorChart, ScoredChart
from tqpipe.maths.explore.linear import REACH, LinearAxes, Solved
from tqpipe.maths.explore.terrain import Terrain
from tqpipe.maths.fitting.cloud import Cloud
from tqpipe.maths.partition.adaptive import LOG_NEGLIGIBLE, Sample, efficiency
from tqpipe.maths.partition.growth import grow_tree
from tqpipe.maths.partition.nursery import Nursery
from tqpipe.maths.partition.patching import place_patches
from tqpipe.maths.stats.sobol import sobol_points

# The prior's share of the first round, of the second, and of every later one.
_PRIOR_SHARES = (0.6, 0.25, 0.1)
# The rest of a round goes to the tree of what was known before, a cold tree, a hot one, and patches.
_ROUND_SHARES = (0.15, 0.3, 0.2, 0.35)
# The estimate's shares for the cold trees, the hot ones, the known tree, patches and the prior.
_FINAL_SHARES = (0.55, 0.15, 0.05, 0.18, 0.07)
# A crest's share among the patches, in a round and in the estimate.
_SEARCHED_CREST, _FINAL_CREST = 0.12, 0.02
# The known points are capped until they count as so many, and thinned to that many by this power of weight.
_KNOWN_WORTH, _KNOWN_POINTS, _THINNING_POWER = 100, 1500, 0.6
# Fewer points than this grow no tree.
_FEWEST_POINTS = 20
# A round that raises the mass by this much, in log, shows that some is still being found.
_RISE = 0.1
# A draw within this of the highest, in log, would bring the next round's patches to its mode.
_HIT_DEPTH = 8.0
# The quadratics may fail at this share of the points, and that share of the mass may lie at a table's end.
_MOST_UNSOUND, _MOST_AT_THE_ENDS = 0.02, 0.002


class Collapse:
    """A tree of the `known` posterior has a part in every round, so that no narrow mode is lost.

    `efficiency` is the last round's. The rounds are `sound` while the linear axes prove to be so everywhere.
    """

    def __init__(
        self, terrain: Terrain, linear: LinearAxes, known: Cloud, group: Group, rng: np.random.Generator
    ) -> None:
        self.terrain, self.linear, self.rng = terrain, linear, rng
        self.hard = np.delete(np.arange(terrain.space.ndim), linear.axes)
        self._sample = Sample.empty(terrain.space.boxed[self.hard], group.restricted(self.hard), {})
        boxed, group = self._sample.boxed, self._sample.group
        self._prior = PriorChart(boxed, Group.generated(len(boxed)))
        self._nursery = Nursery(self._sample, None, rng)
        known = known.flattened(_KNOWN_WORTH)
        known = known.thinned(_KNOWN_POINTS, known.weight**_THINNING_POWER, rng)
        z, weight = terrain.space.to_normal(known.position)[:, self.hard], known.weight
        z = group.folded(z, weight, z[np.argmax(weight)])
        self._known = grow_tree(z, weight, boxed, group.anchored(z, weight), rng, None)
        self._rounds: list[Solved] = []
        self._blind: list[Array] = []
        self.efficiency, self.log_mass, self.rising, self.sound = 0.0, -np.inf, False, True

    @property
    def done(self) -> int:
        return len(self._rounds)

    def draw(self, calls: int) -> None:
        """One more round, of at most so many calls."""
        charts: list[ScoredChart] = [self._known]
        if len(self._sample.z) > _FEWEST_POINTS:
            trees = list(self._nursery.for_round(self.done))
            charts += [*trees, self._patches(trees, _SEARCHED_CREST)]
        blind, rest = _PRIOR_SHARES[min(self.done, 2)], np.array(_ROUND_SHARES[: len(charts)])
        counts = (np.r_[blind, (1 - blind) * rest / rest.sum()] * (calls // self.linear.cost)).astype(int)
        sources = [own for own in zip([self._prior, *charts], counts.tolist(), strict=True) if own[1]]
        z = np.concatenate(
            [own.scores_from_cube(sobol_points(n, len(self.hard), self.rng)) for own, n in sources]
        )
        finite = np.isfinite(z).all(axis=1)
        z = z[finite]
        self._blind.append(np.flatnonzero(finite) < counts[0])
        self._rounds.append(solved := self.linear.solve(self.terrain, z, self.rng))
        log_density = self._sample.add(sources, z, solved.marginal)
        self.efficiency = efficiency(solved.marginal, log_density, log_density)
        before, self.log_mass = self.log_mass, self._sample.log_mass()
        self.rising = self.log_mass > before + _RISE
        at_the_ends = np.abs(solved.z[:, self.linear.axes]).max(axis=1) > REACH - 1
        self.sound = bool(
            self.efficiency > 0
            and np.mean(~solved.sound) < _MOST_UNSOUND
            and normalised(solved.marginal - log_density) @ (at_the_ends | ~solved.sound) < _MOST_AT_THE_ENDS
        )

    def cloud(self) -> Cloud:
        """The points so far, over all the axes."""
        (z, height, _, _), log_weight = self._weighted()
        kept, space = log_weight > self.log_mass + LOG_NEGLIGIBLE, self.terrain.space
        log_target = height[kept] - space.log_stretch(z[kept])
        return Cloud(space.from_normal(z[kept]), log_target, log_target - log_weight[kept])

    def blind_hits(self) -> Array:
        """The positions of the draws from the prior that came near the top, with the linear axes solved."""
        solved = self._solved()
        hit = np.concatenate(self._blind) & (solved.marginal > solved.marginal.max() - _HIT_DEPTH)
        return self.terrain.space.from_normal(solved.z[hit])

    def proposal(self) -> Proposal:
        """The estimate's, over the hard axes."""
        cold, hot = self._nursery.for_estimate()
        patches, prior = self._patches(cold + hot[:1], _FINAL_CREST), Chart.of_prior(self._prior.space)
        parts = [
            Mixture.of(cold),
            Mixture.of(hot),
            *(Mixture.of([own]) for own in (self._known, patches, prior)),
        ]
        return Proposal(Mixture.joined(parts, np.log(_FINAL_SHARES).tolist()), parts[0], defensive=True)

    def _solved(self) -> Solved:
        return Solved(*map(np.concatenate, zip(*self._rounds, strict=True)))

    def _weighted(self) -> tuple[Solved, Array]:
        solved = self._solved()
        return solved, solved.marginal - self._sample.log_proposed_at(solved.z[:, self.hard])

    def _patches(self, trees: list[ScoredChart], crest_share: float) -> PatchChart:
        solved, log_weight = self._weighted()
        z, sample = solved.z[:, self.hard], self._sample
        log_trees = log_sum(np.array([own.log_density_of_scores(z) for own in trees]), axis=0) - np.log(
            len(trees)
        )
        log_covered = np.logaddexp(log_trees, self._prior.log_copy(z) + np.log(_FINAL_SHARES[-1]))
        return place_patches(
            z, solved.marginal, log_weight, log_covered, sample.boxed, sample.group, crest_share
        )
