"""Adaptive multiple importance sampling (Cornuet et al. 2012) with trees as the proposals.

Every point so far is weighted by the balance heuristic (Veach and Guibas 1995) and helps to grow the next
tree. The points only shape the trees; the estimate comes later, from fresh ones.
"""

from dataclasses import dataclass

import numpy as np

from tqpipe.arrays import Array, log_sum, normalised
from tqpipe.maths.charts.chain import ChainChart
from tqpipe.maths.charts.group import Group
from tqpipe.maths.charts.scored import ScoredChart
from tqpipe.maths.charts.tree import TreeChart
from tqpipe.maths.fitting.cloud import CAPS_TRIED
from tqpipe.maths.partition.chaining import grow_chain
from tqpipe.maths.partition.growth import grow_tree
from tqpipe.maths.stats.weights import effective_size, thinned

# A tree is grown on this many points, or this share of very many. They are kept by this power of their
# weight, to favour the tails.
GROWN_ON, _GROWN_ON_SHARE, _THINNING_POWER = 5000, 0.06, 0.6
# The largest weights are capped until the points count as this many an axis, or this share of very many.
# Else a few heavy points keep the tree small, and a small tree keeps them heavy.
_POINTS_AN_AXIS, _LEAST_WORTH = 15, 0.012
# The very largest are always capped, or they alone would decide how many leaves the points can bear.
CAPPED = 12
# A point this far below the total, in log weight, will never matter, since weights only fall.
LOG_NEGLIGIBLE = -20.0


@dataclass
class Sample:
    """Points in normal scores, with the log integrand there, and the trees that they were drawn from.

    `log_proposed` is the sum of the trees' densities, each times its number of draws. Hints are points that
    came some other way; `log_worth` is the most weight that one may have, and is infinite for a draw.
    The weights are for the likelihood raised to `power`.
    """

    boxed: Array
    group: Group
    switches: dict[int, Array]
    z: Array
    height: Array
    log_proposed: Array
    log_worth: Array
    proposals: list[tuple[ScoredChart, int]]
    power: float = 1.0

    @classmethod
    def empty(cls, boxed: Array, group: Group, switches: dict[int, Array]) -> "Sample":
        none = np.empty(0)
        return cls(boxed, group, switches, np.empty((0, len(boxed))), none, none, none, [])

    def hint(self, z: Array, height: Array, log_worth: Array | float, own: Array | float = -np.inf) -> None:
        """Add points that count only until the trees cover their ground. `own` adds to `log_proposed`."""
        self.z, self.height = np.concatenate([self.z, z]), np.r_[self.height, height]
        self.log_proposed = np.r_[self.log_proposed, np.logaddexp(self.log_proposed_at(z), own)]
        self.log_worth = np.r_[self.log_worth, np.broadcast_to(log_worth, len(z))]

    def add(self, proposals: list[tuple[ScoredChart, int]], z: Array, height: Array) -> Array:
        """Add a round of draws, so many from each tree, and return the log density of that round."""
        self.log_proposed = np.logaddexp(self.log_proposed, _log_proposed(proposals, self.z))
        own = _log_proposed(proposals, z)
        # A bound on each weight spares the earlier trees the points that missed.
        least = self.log_mass(hints=True) + LOG_NEGLIGIBLE
        matters = (_tempered(z, height, self.power) > least + own) & (own > -np.inf)
        self.hint(z[matters], height[matters], np.inf, own[matters])
        self.proposals += proposals
        kept = self.log_weight >= self.log_mass(hints=True) + LOG_NEGLIGIBLE
        for name in ("z", "height", "log_proposed", "log_worth"):
            setattr(self, name, getattr(self, name)[kept])
        return own

    def log_proposed_at(self, z: Array) -> Array:
        return _log_proposed(self.proposals, z)

    @property
    def log_weight(self) -> Array:
        return self.log_weight_at(self.power)

    def log_weight_at(self, power: float) -> Array:
        height = _tempered(self.z, self.height, power)
        return np.asarray(-np.logaddexp(-self.log_worth, self.log_proposed - height))

    @property
    def drawn(self) -> Array:
        return np.asarray(self.log_worth == np.inf)

    def log_mass(self, hints: bool = False) -> float:
        return float(log_sum(self.log_weight[self.drawn | hints]))

    def tree(self, rng: np.random.Generator, most_leaves: int | None, power: float, sharp: bool) -> TreeChart:
        """A tree for the posterior with the likelihood raised to a further `power`."""
        z, weight = self._training_set(power, rng)
        return grow_tree(
            z, weight, self.boxed, self.group.anchored(z, weight), rng, most_leaves, sharp, self.switches
        )

    def chain(self, rng: np.random.Generator, hard_axes: list[int], power: float, tails: Array) -> ChainChart:
        """Likewise a chain of trees. The hard axes are drawn first, since given them the rest is simple.

        Sorted axes lead, in rising or falling order, since each then depends mostly on the one before.
        """
        z, weight = self._training_set(power, rng)
        order = rng.permutation(len(self.boxed))
        order = order[np.argsort(~np.isin(order, [*hard_axes, *self.switches]), kind="stable")]
        if len(ranked := self.group.sortable):
            ranked = ranked[np.argsort(rng.choice([-1, 1]) * weight @ z[:, ranked])]
            order = np.r_[ranked, order[~np.isin(order, ranked)]]
        return grow_chain(
            z, weight, self.boxed, self.group.anchored(z, weight), rng, order, tails, self.switches
        )

    def _training_set(self, power: float, rng: np.random.Generator) -> tuple[Array, Array]:
        log_likelihood = self.height + 0.5 * np.sum(self.z**2, axis=1)
        worth = max(_POINTS_AN_AXIS * len(self.boxed), _LEAST_WORTH * len(self.z))
        weight = capped(self.log_weight + (power - 1) * self.power * log_likelihood, worth)
        rows, chance = thinned(
            weight**_THINNING_POWER, max(GROWN_ON, int(_GROWN_ON_SHARE * len(self.z))), rng
        )
        z, weight = self.z[rows], weight[rows] / chance
        return self.group.folded(z, weight, z[rng.choice(len(z), p=weight / weight.sum())]), weight


def _tempered(z: Array, height: Array, power: float) -> Array:
    """The heights with the likelihood raised to `power`; a likelihood of zero stays so."""
    if power == 1:
        return height
    log_prior, possible = -0.5 * np.sum(z**2, axis=1), height > -np.inf
    return np.where(possible, log_prior + power * np.where(possible, height - log_prior, 0.0), -np.inf)


def capped(log_weight: Array, size: float = CAPPED) -> Array:
    """Weights with the largest cut down, as far as it takes for them to count as `size` points."""
    ranked = np.sort(log_weight)[::-1]
    for rank in np.unique(
        np.geomspace(min(CAPPED, len(ranked)), min(size, len(ranked)), CAPS_TRIED).astype(int)
    ):
        weight = normalised(np.minimum(log_weight, ranked[rank - 1]))
        if effective_size(weight) >= size:
            break
    return weight


def efficiency(heights: Array, log_source: Array, log_proposal: Array) -> float:
    """The effective share of a proposal's points, judged on points from another source."""
    kept = (heights > -np.inf) & (log_source > -np.inf)
    if not kept.any():
        return 0.0
    logs = heights[kept] - log_source[kept]
    return float(
        np.exp(2 * log_sum(logs) - log_sum(logs + heights[kept] - log_proposal[kept])) / len(heights)
    )


def _log_proposed(proposals: list[tuple[ScoredChart, int]], z: Array) -> Array:
    logs = [tree.log_density_of_scores(z) + np.log(size) for tree, size in proposals]
    return np.asarray(log_sum(np.reshape(logs, (len(logs), len(z))), axis=0))
