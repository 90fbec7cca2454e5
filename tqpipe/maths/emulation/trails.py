"""The ground that earlier climbs covered, so that a long ridge is followed to its top only once.

This is the idea of multi-level single linkage (Rinnooy Kan and Timmer 1987), with the hill-valley test
(Ursem 1999) in place of its critical distance.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from tqpipe.arrays import Array
from tqpipe.maths.emulation.funnels import bulk_behind
from tqpipe.maths.emulation.peak import Peak, rises
from tqpipe.maths.emulation.surface import Asks, Surface, log_stretch

# A climb makes this many steps of its own first. Most have chosen their peak by then, and one that has not
# reached it is on a ridge.
OWN_STEPS = 5
# The shares of the way at which a valley is sought: the middle first, where a curved ridge mostly fails.
_WAY = (np.array([0.5]), np.array([0.1, 0.25, 0.75]))
# The least depth of a valley, in log units.
_SADDLE = 0.1


@dataclass
class Trail:
    """One climb's view: whether a point is on a known peak's slopes, and the `earlier` climbs' steps.

    Those are rows of a position followed by its log target. This climb's go into `steps`. A `wary` one
    watches for a funnel, and ends in its bulk if it finds one.
    """

    familiar: Callable[[Peak], bool] = lambda _: False
    earlier: list[list[float]] = field(default_factory=list)
    wary: bool = False
    steps: list[Peak] = field(default_factory=list)
    in_funnel: bool = False

    @property
    def rows(self) -> list[list[float]]:
        return [[*step.position.tolist(), step.log_target] for step in self.steps]

    def is_known(self, end: Peak) -> bool:
        return end.merged or self.familiar(end)

    def ending(self, surface: Surface, point: Peak) -> Asks[Peak | None]:
        """Note a step, and return the climb's end if it need go no further."""
        self.steps.append(point)
        if self.wary and (bulk := (yield from bulk_behind(surface, self.steps))):
            self.in_funnel = True
            return replace(bulk, arrived=True, measured=True)
        if (yield from self._merges(surface, point)):
            return replace(point, arrived=True, merged=True)
        return None

    def _merges(self, surface: Surface, point: Peak) -> Asks[bool]:
        """Whether no valley parts the point from the nearest higher step of an earlier climb."""
        if len(self.steps) < OWN_STEPS or not self.earlier or self.familiar(point):
            return False
        rows = np.array(self.earlier)
        z = point.frame.forward(rows[:, :-1].T)[0].T
        gains = rows[:, -1] + log_stretch(point.frame, z) - point.height
        distance = np.where(gains > _SADDLE, point.distance(z), np.inf)
        nearest = int(np.argmin(distance))
        if distance[nearest] == np.inf:
            return False
        return (yield from no_valley(surface, point, z[nearest], float(gains[nearest])))


def no_valley(surface: Surface, low: Peak, z: Array, gain: float) -> Asks[bool]:
    """Whether the straight way from `low` to `z`, which is `gain` higher, has no dip."""
    found = {0.0: 0.0, 1.0: gain}
    for shares in _WAY:
        found.update(zip(shares, (yield from rises(surface, low, np.outer(shares, z - low.z))), strict=True))
        if valley_depth(np.array([found[share] for share in sorted(found)])) > _SADDLE:
            return False
    return True


def valley_depth(heights: Array) -> float:
    """The most that a point of a line lies below the highest points on both its sides."""
    heights = np.maximum(heights, heights.max() - 1e100)
    rims = np.minimum(np.maximum.accumulate(heights), np.maximum.accumulate(heights[::-1])[::-1])
    return float(np.max(rims - heights))
