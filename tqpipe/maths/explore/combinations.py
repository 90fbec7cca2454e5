"""The combinations of the switches' levels: those that the sampler drew, and those that a search reached."""

from collections import Counter
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from tqpipe.arrays import Array, log_sum
from tqpipe.maths.explore.ascent import Peak

# A top that lies this far above the sampler's, in log, beats it.
_HIGHER = 3.0
# The sampler missed a top with this share of the mass, if its draws give that combination under this part.
_TELLING_SHARE, _DRAWN_PART = 0.005, 0.1
# So many of the heaviest combinations are crossed, at a cost of under half the cube of that number.
_PARENTS = 8

Combination = tuple[int, ...]


class Top(NamedTuple):
    """`score` is the peak's height with each switch's level counted by its prior mass."""

    score: float
    peak: Peak


class Switches:
    """The `middles` of each switch's levels, and the `gains` that turn a height there into a score."""

    def __init__(self, steps: dict[int, Array]) -> None:
        self.axes, self._steps = list(steps), steps
        self.middles, self.gains = dict[int, Array](), dict[int, Array]()
        for axis, own in steps.items():
            edges = np.r_[0, ndtr(own), 1]
            self.middles[axis] = ndtri(edges[:-1] + np.diff(edges) / 2)
            self.gains[axis] = np.log(np.diff(edges)) + 0.5 * self.middles[axis] ** 2

    def combinations(self, z: Array) -> list[Combination]:
        return list(map(tuple, self._levels(z).T.tolist()))

    def allow(self, key: Combination) -> bool:
        return all(0 <= level <= len(self._steps[axis]) for axis, level in zip(self.axes, key, strict=True))

    def set(self, z: Array, keys: Array) -> Array:
        """Copies of one point, with the switches at each row of `keys`."""
        points = np.tile(z, (len(keys), 1))
        for axis, levels in zip(self.axes, keys.T, strict=True):
            points[:, axis] = self.middles[axis][levels]
        return points

    def gains_at(self, z: Array) -> Array:
        """A row for each point, and a column for each switch."""
        return np.array(
            [own[levels] for own, levels in zip(self.gains.values(), self._levels(z), strict=True)]
        ).T

    def _levels(self, z: Array) -> Array:
        return np.array([steps.searchsorted(z[:, axis]) for axis, steps in self._steps.items()])


class Tally:
    """The sampler's draws (`z`, `weight`) stand for `log_mass`. The first climb starts from their top."""

    def __init__(self, switches: Switches, z: Array, weight: Array, log_mass: float) -> None:
        self.switches, self._log_mass = switches, log_mass
        self.tops, self.scores = dict[Combination, Top](), list[float]()
        self.arrivals, self.first_met = Counter[Combination](), dict[Combination, int]()
        self.crossed = set[Combination]()
        self._drawn, self._moments = dict[Combination, float](), dict[Combination, Array]()
        for key, share, point in zip(switches.combinations(z), weight.tolist(), z, strict=True):
            self._drawn[key] = self._drawn.get(key, 0.0) + share
            self._moments[key] = self._moments.get(key, 0.0) + share * point

    @property
    def best(self) -> Top:
        return max(self.tops.values(), key=lambda top: top.score)

    def add(self, top: Top, climbed: bool) -> None:
        key = self.switches.combinations(top.peak.point[None])[0]
        if key not in self.tops or top.score > self.tops[key].score:
            self.tops[key] = top
        if climbed:
            self.scores.append(top.score)
            self.arrivals[key] += 1
        self.first_met.setdefault(key, len(self.scores))

    def missed(self) -> dict[Combination, float]:
        """The tops that the sampler lacks, with their shares, the heaviest first."""
        return {
            key: share
            for key, share in self._shares().items()
            if self._drawn.get(key, 0.0) < _DRAWN_PART * share
            or self.tops[key].score > self.scores[0] + _HIGHER
        }

    def new_crosses(self) -> list[Array]:
        """Points a + b - c of heavy combinations, as in differential evolution, that are still unknown.

        Whole numbers that are tied by a sum lie on a lattice, where a step that suits one suits the others.
        """
        shares, parents = self._shares(), dict[Combination, Array]()
        drawn = {key: share for key, share in self._drawn.items() if share > _TELLING_SHARE}
        for key in sorted(drawn | shares, key=lambda key: -(drawn | shares)[key])[:_PARENTS]:
            parents[key] = self.tops[key].peak.point if key in shares else self._moments[key] / drawn[key]
        points = list[Array]()
        for a, b in combinations_with_replacement(parents, 2):
            for c in (own for own in parents if own not in (a, b)):
                key = tuple(i + j - k for i, j, k in zip(a, b, c, strict=True))
                if key not in self.crossed and self.switches.allow(key):
                    self.crossed.add(key)
                    if key not in drawn and key not in self.tops:
                        points.extend(
                            self.switches.set(parents[a] + parents[b] - parents[c], np.array([key]))
                        )
        return points

    def _shares(self) -> dict[Combination, float]:
        logs = {key: top.peak.log_mass for key, top in self.tops.items() if top.score > -np.inf}
        total = max(self._log_mass, float(log_sum(np.array([-np.inf, *logs.values()]))))
        shares = {key: float(np.exp(logs[key] - total)) for key in sorted(logs, key=lambda key: -logs[key])}
        return {key: share for key, share in shares.items() if share > _TELLING_SHARE}
