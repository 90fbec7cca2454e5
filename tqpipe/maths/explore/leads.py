"""Evaluated points to climb from, ranked in several ways that take turns."""

from collections.abc import Callable

import numpy as np

from tqpipe.arrays import Array

# How far, in log units, the integrand must exceed the surrogate to count as unexplained; and to be foreign.
SURPRISE, FOREIGN = 2.0, 4.0
# A skirt foretells a value that it misses by less than this part of its depth.
_FORETOLD = 0.2
# Each ranking keeps this many.
_KEPT = 1000

# How far the log targets at some positions lie above a surrogate's.
Surprise = Callable[[Array, Array], Array]


class Leads:
    """`near` is the surprise under the charts. Probes far from them have one from `afar` too."""

    def __init__(self, near: Surprise, afar: Surprise, ndim: int, rng: np.random.Generator) -> None:
        self._near, self._afar, self._rng, self._turn = near, afar, rng, 0
        self.position, self.log_target = np.empty((0, ndim)), np.empty(0)
        self.from_prior, self._far = np.empty((2, 0), dtype=bool)
        # Both surprises of the first so many leads. They hold for as long as the surrogate stays.
        self._surprises = np.empty((2, 0))

    def rejudge(self) -> None:
        """To be called when the surrogate has changed."""
        self._surprises = np.empty((2, 0))

    def restart(self) -> None:
        """Draws from the prior stay, since a mode that one of them shows may not have had its turn."""
        self._turn = 0
        self.rejudge()
        self._keep(self.from_prior)

    def add(self, position: Array, log_target: Array, from_prior: bool = False, afar: bool = False) -> None:
        rows = np.flatnonzero(log_target > -np.inf)
        if len(rows) > 2 * _KEPT:
            points, values = position[rows], log_target[rows]
            surprise, depth = self._near(points, values), self._depth(values)
            # Where a chart has a wall, huge surprises beyond it would crowd out a high peak that it blurs.
            highest = np.where(surprise > SURPRISE, values, -np.inf)
            rankings = [surprise, surprise + values, surprise / depth, highest]
            rankings += [self._afar(points, values) / depth] if afar else []
            rows = rows[np.unique([np.argsort(-score)[:_KEPT] for score in rankings])]
        self.position = np.concatenate([self.position, position[rows]])
        self.log_target = np.concatenate([self.log_target, log_target[rows]])
        self.from_prior = np.concatenate([self.from_prior, np.full(len(rows), from_prior)])
        self._far = np.concatenate([self._far, np.full(len(rows), afar)])

    def take(self, count: int, at_random: bool) -> tuple[Array, Array, Array]:
        """Hand over the next few: their positions, their log targets, and whether each is from the prior."""
        (surprise, afar), depth = self._judged(), self._depth(self.log_target)
        unexplained, other_basin = surprise > SURPRISE, (afar / depth, afar > SURPRISE)
        rankings = [
            (self.log_target, surprise > 3 * FOREIGN),
            other_basin,
            (surprise / depth, unexplained),
            (self.log_target, unexplained),
            other_basin,
            (surprise, unexplained),
        ]
        if at_random:
            rankings += [(self._rng.random(len(surprise)), self.from_prior)] * 2
        left, rows = np.ones(len(surprise), dtype=bool), list[int]()
        for _ in range(count * len(rankings)):
            score, allowed = rankings[self._turn % len(rankings)]
            self._turn += 1
            if np.any(allowed & left):
                rows.append(int(np.argmax(np.where(allowed & left, score, -np.inf))))
                left[rows[-1]] = False
            if len(rows) == count:
                break
        taken = self.position[rows], self.log_target[rows], self.from_prior[rows]
        self._keep(left)
        return taken

    def foretold(self) -> int:
        """The draws from the prior, if the skirts foretell them all: then each one's basin needs no climb."""
        position, log_target = self.position[self.from_prior], self.log_target[self.from_prior]
        missed_by = np.abs(self._afar(position, log_target)) / self._depth(log_target)
        return len(position) if np.all(missed_by < _FORETOLD) else 0

    def _judged(self) -> Array:
        if (new := self._surprises.shape[1]) < len(self.position):
            position, log_target, far = self.position[new:], self.log_target[new:], self._far[new:]
            afar = np.zeros(len(position))
            afar[far] = self._afar(position[far], log_target[far])
            self._surprises = np.c_[self._surprises, np.array([self._near(position, log_target), afar])]
        return self._surprises

    def _keep(self, rows: Array) -> None:
        self._surprises = self._surprises[:, rows[: self._surprises.shape[1]]]
        self.position, self.log_target = self.position[rows], self.log_target[rows]
        self.from_prior, self._far = self.from_prior[rows], self._far[rows]

    def _depth(self, log_target: Array) -> Array:
        """Far out, a small error in a surrogate makes a large surprise; so it is also divided by this."""
        top = max(log_target.max(initial=-np.inf), self.log_target.max(initial=-np.inf))
        return np.asarray(top - log_target + self.position.shape[1])
