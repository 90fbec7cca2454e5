"""The integrand as the search sees it: metered, and over the prior's normal scores."""

from collections.abc import Callable

import numpy as np

from tqpipe.arrays import Array
from tqpipe.maths.explore.ascent import Asks, Peak, T, in_lockstep
from tqpipe.problem.space import Space

# On a boxed axis, normal scores beyond these round to the bounds themselves.
_LOWEST, _HIGHEST = -32.0, 8.0


class Terrain:
    """In normal scores a peak on a bound becomes an ordinary one.

    `spent` counts the points asked for, and `trail` keeps their positions and log targets, batch by batch.
    """

    def __init__(self, log_target: Callable[[Array], Array], space: Space) -> None:
        self._log_target, self.space, self.spent = log_target, space, 0
        self.trail: list[tuple[Array, Array]] = []

    def evaluate(self, position: Array) -> Array:
        log_target = self._log_target(position)
        self.spent += len(position)
        self.trail.append((position, log_target))
        return log_target

    def joined(self, known: tuple[Array, Array], since: int = 0) -> tuple[Array, Array]:
        """Some `known` points, and those of the trail from this batch on."""
        position, log_target = map(np.concatenate, zip(known, *self.trail[since:], strict=True))
        return position, log_target

    def heights(self, z: Array) -> Array:
        """The log integrand over normal scores."""
        boxed, heights = z[:, self.space.boxed], np.full(len(z), -np.inf)
        near = np.all((boxed < _HIGHEST) & (boxed > _LOWEST), axis=1)
        heights[near] = self.evaluate(self.space.from_normal(z[near])) + self.space.log_stretch(z[near])
        self.spent += int(np.sum(~near))
        return heights

    def lifted(self, position: Array, log_target: Array) -> tuple[Array, Array]:
        """The normal scores and heights of points already evaluated."""
        z = self.space.to_normal(position)
        return z, log_target + self.space.log_stretch(z)

    def run(self, routines: list[Asks[T]], limit: int) -> list[T]:
        """What those routines give that finish before `spent` reaches `limit`."""
        return in_lockstep(routines, self.heights, limit - self.spent)[0]

    def finish(self, routine: Asks[Peak] | Asks[Peak | None], limit: int) -> Peak | None:
        """The peak that one routine gives, if the calls last."""
        return next(iter(self.run([routine], limit)), None)
