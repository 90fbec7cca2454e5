"""Which trees and chains of trees are grown: for each round, and for the estimate.

Those for a flattened likelihood reach beyond the mass that is known. A heat of h means the power
1 / (1 + h / sqrt(d)), which overlaps the posterior about equally well in any dimension.
"""

import numpy as np

from tqpipe.arrays import Array
from tqpipe.maths.charts.scored import ScoredChart
from tqpipe.maths.partition.adaptive import Sample, capped

Heats = tuple[float, ...]

# A round has a tree and a chain, which take turns to be the hot one, and these heats take turns too.
_ROUND_HEATS = (5.0, 1.5)
# The final ones differ by kind, chance and heat, so that each covers what another's cuts neglect.
_COLD_TREES, _HOT_TREES, _COLD_CHAINS, _HOT_CHAINS = (0.0, 0.0, 0.4), (1.0, 2.0), (0.0, 0.2), (0.8, 1.5, 3.0)
# Chains lead once they fit fresh points better than trees by this much, in mean log density: a factor of 1.5
# in efficiency. A point's own gain counts up to the second figure, lest one decide.
_CLEAR_LEAD, _MOST_GAIN = 0.4, 5.0
# A cold chain widens this share of each axis's draws by this factor, and follows values up to this score.
COLD_TAILS = (0.05, 2.5, 5.0)
# A hot chain explores by its tails more than by heat, of which it takes this part. It widens about one axis
# of a draw, by this factor, and later axes follow up to this score: so a single draw travels along a ridge.
_CHAIN_HEAT, _HOT_WIDTH, _HOT_FOLLOWED = 0.3, 5.0, 100.0


class Nursery:
    """Trees and chains share the work, until chains take a clear lead and do nearly all of it.

    Among several switches they lead from the start, since a tree needs a leaf for each combination.
    A limit on the leaves asks for single trees of that size, so it rules out chains.
    """

    def __init__(self, sample: Sample, most_leaves: int | None, rng: np.random.Generator) -> None:
        self.sample, self.most_leaves, self.rng = sample, most_leaves, rng
        self._hard_axes, self._trees = list[int](), 0
        self._latest: dict[str, ScoredChart] = {}
        self.chains_lead = self._switched = len(sample.switches) > 1 and not most_leaves

    def for_round(self, done: int) -> tuple[ScoredChart, ScoredChart]:
        """A cold one and a hot one."""
        heat = _ROUND_HEATS[done // 2 % 2]
        if done % 2 or self.chains_lead:
            self._latest["chain"] = cold = self._chain(0.0, hot=False)
            return cold, self._chain(heat, hot=True) if self.chains_lead else self._tree(heat)
        self._latest["tree"] = cold = self._tree(0.0)
        return cold, self._chain(heat, hot=True)

    def judge(self, z: Array, log_weight: Array) -> None:
        """Compare the latest cold tree and cold chain, on a round's points that neither was grown on."""
        kept = log_weight > -np.inf
        if len(self._latest) == 2 and kept.any() and not (self.chains_lead or self.most_leaves):
            chain, tree = (self._latest[kind].log_density_of_scores(z[kept]) for kind in ("chain", "tree"))
            gain = np.clip(np.maximum(chain, -1e300) - np.maximum(tree, -1e300), -_MOST_GAIN, _MOST_GAIN)
            self.chains_lead = bool(capped(log_weight[kept]) @ gain > _CLEAR_LEAD)

    def for_estimate(self) -> tuple[list[ScoredChart], list[ScoredChart]]:
        """The cold ones, led by a tree, and the hot ones."""
        return self._set(_COLD_TREES, _COLD_CHAINS, hot=False), self._set(_HOT_TREES, _HOT_CHAINS, hot=True)

    def _set(self, of_trees: Heats, of_chains: Heats, hot: bool) -> list[ScoredChart]:
        if self._switched:
            of_trees = () if hot else of_trees[:1]  # One tree tells the modes apart, and is plotted.
        elif self.chains_lead:
            of_trees, of_chains = of_trees[:1], of_chains + of_trees[1:]
        return [*map(self._tree, of_trees), *(self._chain(heat, hot) for heat in of_chains)]

    def _power(self, heat: float) -> float:
        return float(1 / (1 + heat / np.sqrt(len(self.sample.boxed))))

    def _tree(self, heat: float) -> ScoredChart:
        # Two in four seek sharp steps, so that cold and hot ones both do.
        tree = self.sample.tree(
            self.rng, self.most_leaves, self._power(heat), sharp=self._trees % 4 in (0, 3)
        )
        self._hard_axes, self._trees = tree.hard_axes(), self._trees + 1
        return tree

    def _chain(self, heat: float, hot: bool) -> ScoredChart:
        if self.most_leaves:
            return self._tree(heat)
        tails = (1 / max(len(self.sample.boxed), 3), _HOT_WIDTH, _HOT_FOLLOWED) if hot else COLD_TAILS
        return self.sample.chain(self.rng, self._hard_axes, self._power(_CHAIN_HEAT * heat), np.array(tails))
