"""Boxes around the charts' typical sets, which spare a climb from asking every chart at every step."""

import numpy as np

from tqpipe.arrays import Array
from tqpipe.maths.charts.chart import Chart
from tqpipe.problem.space import Space

# A box holds this many points of the set's rim, and is then widened by this share on each side.
_RIM_POINTS, _MARGIN = 256, 0.5
# In more dimensions than this, random points fall far short of a rim's extremes, so every chart is asked.
# Near this limit a box can cut off a set's tips, where a climb then merely goes on a little longer.
_MOST_AXES = 16


class Extents:
    """A typical set reaches to the squared radius `typical` in its chart's normal scores."""

    def __init__(self, space: Space, typical: float) -> None:
        directions = np.random.default_rng(0).standard_normal((space.ndim, _RIM_POINTS))
        self._space, self._rim = space, np.sqrt(typical) * directions / np.linalg.norm(directions, axis=0)
        self._charts: tuple[Chart, ...] = ()
        self._boxes = np.empty((0, 2, space.ndim))

    def near(self, charts: tuple[Chart, ...], z: Array) -> Array:
        """The charts that a point, in the prior's normal scores, could be typical of."""
        if len(z) > _MOST_AXES:
            return np.arange(len(charts))
        if charts is not self._charts:
            known = dict(zip(map(id, self._charts), self._boxes, strict=True))
            self._boxes = np.array([known[id(own)] if id(own) in known else self._box(own) for own in charts])
            self._charts = charts
        # A box with an end that overflowed rules nothing out.
        return np.flatnonzero(~((z < self._boxes[:, 0]) | (z > self._boxes[:, 1])).any(axis=1))

    def _box(self, chart: Chart) -> Array:
        rim = self._space.to_normal(chart.from_normal(self._rim))
        with np.errstate(all="ignore"):
            margin = _MARGIN * np.ptp(rim, axis=0)
            return np.array([rim.min(axis=0) - margin, rim.max(axis=0) + margin])
