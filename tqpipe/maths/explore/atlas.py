"""The charts of the peaks found so far: what they explain, and which new peaks and copies get one."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import compress, product

import numpy as np
from scipy.special import chdtri

from tqpipe.arrays import Array
from tqpipe.maths.charts.chart import Chart, Shared
from tqpipe.maths.charts.group import Group, Symmetry, image_of, images_under
from tqpipe.maths.charts.mixture import Mixture
from tqpipe.maths.explore.ascent import Peak, climb, measure_shape, measure_widths
from tqpipe.maths.explore.extents import Extents
from tqpipe.maths.explore.leads import SURPRISE
from tqpipe.maths.explore.scanning import Scan
from tqpipe.maths.explore.terrain import Terrain
from tqpipe.maths.fitting.cloud import Cloud
from tqpipe.maths.stats.sobol import sobol_points

# Peaks this far below the known mass, in log, cannot matter; and these are noticeable.
_LOG_NEGLIGIBLE, _LOG_NOTICEABLE = -14.0, -7.0
# A scan meets peaks without end. Past this many charts, only the heavier ones get their own.
_CROWDED, _LOG_NEGLIGIBLE_IF_CROWDED = 16, -5.0
# Copies with less than this share in all change no conclusion.
_MATERIAL_SHARE = 0.01
# A group of symmetries is listed in full, so it has six labels at most.
MOST_COPIES = 720
# A chart with more layers than this is bent. With that log share, it is copied to an image where the charts
# lack over this part of so many of its draws; but only up to so many charts, since trees serve more better.
_AFFINE_LAYERS, _LOG_WORTH_COPYING, _LACKING, _COPY_DRAWS, _MOST_WITH_COPIES = 2, -2.5, 0.3, 32, 16
# A point is typical of a chart unless so small a share of the chart's draws lie farther out.
_ATYPICAL = 1e-3
# The most steps of a climb, as a number and so many more an axis: the nearer it starts, the fewer it needs.
CLIMB_STEPS = {"summit": (60, 10), "lead": (30, 5), "neighbour": (10, 2), "image": (30, 0)}
# A climb that goes on from a light peak bears this many small gains in a row. If it rises by that much, the
# first had stalled.
_RIDGE_PATIENCE, _STALLED = 6, 1.0
# A point may be on the slope of a mode that matters if it is less than this far below the top, and so much
# more an axis.
_DEPTH, _DEPTH_AN_AXIS = 25.0, 2.0
# A chart with the first share has been visited if the points in it carry the second part of that.
_REAL_SHARE, _VISITED_PART = 0.05, 0.1


@dataclass
class Find:
    """A peak that a climb found. It is `foreseen` if a known mode pointed to it, and `late` near the end.

    `probes` counts those that had been made by then.
    """

    point: Array
    foreseen: bool
    probes: int
    late: bool = False


class Atlas:
    """Holds the surrogate and its log mass, and adds a chart for each new peak."""

    def __init__(self, fitted: Mixture, log_mass: float, terrain: Terrain) -> None:
        self.fitted, self.log_mass = fitted, log_mass
        self.terrain, self.space = terrain, terrain.space
        self.finds: list[Find] = []
        self.symmetries: list[Symmetry] = []
        self._symmetries_are_sure = False
        self.scans: list[Scan] = []
        self._top = Peak(np.zeros(self.space.ndim), -np.inf, np.eye(self.space.ndim))
        self._top_is_light = False
        self._probes = np.empty((0, self.space.ndim))
        self._cleared: set[bytes] = set()
        self._typical = chdtri(self.space.ndim, _ATYPICAL)
        self._extents = Extents(self.space, self._typical)

    def orbit(self) -> int:
        """The number of copies that the known symmetries make of the heaviest mode."""
        return len(Group.generated(self.space.ndim, filter(self.moves_mass, self.symmetries), MOST_COPIES))

    def moves_mass(self, symmetry: Symmetry) -> bool:
        """Whether the symmetry takes the heaviest chart's centre out of that chart."""
        heaviest = int(np.argmax(self.fitted.log_weights))
        image = self._images(self.centres()[[heaviest]], [symmetry])
        return not self.fitted.charts[heaviest].distance(image)[0] < self._typical

    def lacks_copies(self) -> bool:
        """Whether the copies that have no chart could hold a material share of the mass."""
        copies = len(Group.generated(self.space.ndim, self.symmetries, MOST_COPIES))
        return len(self.uncharted_images(max(np.log(_MATERIAL_SHARE / copies), _LOG_NOTICEABLE))) > 0

    def uncharted_images(self, log_least: float = _LOG_NOTICEABLE) -> Array:
        """Where the symmetries put copies of the charts with over this log share, and there is none."""
        centres = self.centres()[self.fitted.log_weights > log_least]
        return np.asarray(self._images(centres, self.symmetries)[self._uncharted(centres)])

    def _uncharted(self, centres: Array) -> Array:
        images = self._images(centres, self.symmetries)
        expected = np.tile(self.fitted.log_density(centres), len(self.symmetries))
        cleared = np.array([image.tobytes() in self._cleared for image in images], dtype=bool)
        thin = self.fitted.log_density(images) < expected - 2 * SURPRISE
        return np.asarray(thin & ~self._is_typical(images) & ~cleared)

    def _is_typical(self, position: Array) -> Array:
        return np.asarray(
            np.any([chart.distance(position) < self._typical for chart in self.fitted.charts], axis=0)
        )

    def _add(self, chart: Chart, log_mass: float) -> None:
        self.fitted = Mixture.joined([self.fitted, Mixture.of([chart])], [self.log_mass, log_mass])
        self.log_mass = float(np.logaddexp(self.log_mass, log_mass))

    def unvisited(self, known: Mixture, cloud: Cloud) -> int:
        """How many charts that are not among the `known` ones claim real mass where the points show none."""
        return sum(
            bool(cloud.weight @ (chart.distance(cloud.position) < self._typical) < _VISITED_PART * share)
            for chart, share in zip(self.fitted.charts, np.exp(self.fitted.log_weights), strict=True)
            if share > _REAL_SHARE and not any(chart is own for own in known.charts)
        )

    def copy_peaks(self) -> None:
        """Copy the charts to the images that lack one. Among many peaks, climbs there would cost too much."""
        log_masses = self.fitted.log_weights + self.log_mass
        for chart, centre, log_mass in zip(self.fitted.charts, self.centres(), log_masses, strict=True):
            lacking = self._uncharted(centre[None]) & self._symmetries_are_sure
            for symmetry in compress(self.symmetries, lacking):
                if image := image_of(chart, symmetry, self.space.boxed):
                    self._add(image, log_mass)

    def chart_images(self, calls: int) -> None:
        """Give charts to the copies that lack them."""
        limit = self.terrain.spent + calls
        self._copy_bent_charts()
        for _ in range(MOST_COPIES):
            image = self.uncharted_images()[:1]
            z = self.space.to_normal(image)
            if not len(z) or self.terrain.spent + 1 >= limit:
                return
            if (height := self.terrain.heights(z)[0]) == -np.inf:
                self._cleared.add(image.tobytes())  # The chart's centre lies beyond a wall.
                continue
            ascent = climb(z[0], height, lambda *_: False, self._count(CLIMB_STEPS["image"]))
            if not ((peak := self.terrain.finish(ascent, limit)) and self._adopt(peak, limit)):
                return

    def _copy_bent_charts(self) -> None:
        """A normal at the peak would be a poor chart for the copy of a shell or a curved ridge."""
        if not self._symmetries_are_sure:
            return
        cube = sobol_points(_COPY_DRAWS, self.space.ndim, np.random.default_rng(0))
        for index, symmetry in product(range(len(self.fitted.charts)), self.symmetries):
            chart, log_share = self.fitted.charts[index], self.fitted.log_weights[index]
            if len(self.fitted.charts) >= _MOST_WITH_COPIES or len(chart.layers) <= _AFFINE_LAYERS:
                continue
            if log_share > _LOG_WORTH_COPYING and (image := image_of(chart, symmetry, self.space.boxed)):
                position = image.from_cube(cube)
                needed = image.log_density(position) + log_share - SURPRISE
                if (lacking := np.mean(self.fitted.log_density(position) < needed)) > _LACKING:
                    self.fitted = Mixture.joined([self.fitted, Mixture.of([image])], [0.0, log_share])
                    self.log_mass += float(np.log1p(lacking * np.exp(log_share)))

    def centres(self) -> Array:
        origin = np.zeros((self.space.ndim, 1))
        return np.concatenate([chart.from_normal(origin) for chart in self.fitted.charts])

    def _count(self, rule: tuple[int, int]) -> int:
        return rule[0] + rule[1] * self.space.ndim

    def _explained(self, z: Array, height: float, members: Iterable[int]) -> tuple[bool, bool]:
        """Whether these charts account for this height, and whether the point is typical of one."""
        position, shared, fitted = self.space.from_normal(z[None]), Shared(), self.fitted
        log_density, typical = -np.inf, False
        needed = height - SURPRISE - self.log_mass - self.space.log_stretch(z[None])[0]
        for index in members:
            scores, own = fitted.charts[index].to_normal(position, shared)
            log_density = np.logaddexp(log_density, own[0] + fitted.log_weights[index])
            with np.errstate(over="ignore", invalid="ignore"):
                typical = typical or bool(np.vdot(scores, scores) < self._typical)
            if typical and log_density > needed:
                break
        return bool(log_density > needed), typical

    def _familiar(self, z: Array, height: float) -> bool:
        near = self._extents.near(self.fitted.charts, z)
        return len(near) > 0 and all(self._explained(z, height, near))

    def _adopt(
        self, peak: Peak, limit: int, scanned: bool = False, foreseen: bool = False, resumed: bool = False
    ) -> bool:
        """Give a peak a chart, if it is new and heavy enough; say whether it adds noticeable mass."""
        if highest := peak.height > self._top.height:
            self._top = peak
        explained, nested = self._explained(peak.point, peak.height, range(len(self.fitted.charts)))
        if explained:
            return False
        crowded = bool(self.scans) and len(self.fitted.charts) > _CROWDED
        least = self.log_mass + (_LOG_NEGLIGIBLE_IF_CROWDED if crowded else _LOG_NEGLIGIBLE)
        peak = self.terrain.finish(measure_widths(peak), limit) or peak
        light = peak.log_mass < self.log_mass + _LOG_NOTICEABLE
        # Light peaks, each above the last, are mostly a funnel's neck, which has no top.
        neck = highest and self._top_is_light
        self._top_is_light = light if highest else self._top_is_light
        if light and not (resumed or scanned or nested or neck) and self._near_the_top(peak.height):
            # The climb may only have stalled, part of the way up a thin ridge.
            steps = self._count(CLIMB_STEPS["summit"])
            ascent = climb(peak.point, peak.height, self._familiar, steps, _RIDGE_PATIENCE, peak.axes)
            if (onward := self.terrain.finish(ascent, limit)) and onward.height > peak.height + _STALLED:
                return self._adopt(onward, limit, foreseen=foreseen, resumed=True)
        # Widths alone can understate a correlated peak's mass, so they are judged with some slack.
        if not peak.log_mass > least - self.space.ndim:
            return False
        peak = self.terrain.finish(measure_shape(peak), limit) or peak
        if not peak.log_mass > least or (chart := peak.chart(self.space)) is None:
            return False
        copy = any(chart.distance(self._images(self.centres(), self.symmetries)) < self._typical)
        self._add(chart, peak.log_mass)
        self.fitted = self.fitted.without_negligible()
        noticeable = peak.log_mass > self.log_mass + _LOG_NOTICEABLE
        if noticeable and not copy and not scanned:
            self.finds.append(Find(peak.point, nested or foreseen, len(self._probes)))
        return noticeable

    def _near_the_top(self, height: Array | float) -> Array:
        return np.asarray(height > self._top.height - _DEPTH - _DEPTH_AN_AXIS * self.space.ndim)

    def _images(self, position: Array, symmetries: Iterable[Symmetry]) -> Array:
        return self.space.from_normal(images_under(symmetries, self.space.to_normal(position)))
