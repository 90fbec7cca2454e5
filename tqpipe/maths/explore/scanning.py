"""Finding the axes along which the likelihood has many peaks, and how finely they need scanning.

How finely an axis must be scanned is measured, not guessed: by Rice's formula, the number of independent
cells along it is the integral of the likelihood's typical slope over its typical swing. The scan's points
follow that density, so a period is searched evenly in frequency, whatever its prior.
"""

from dataclasses import dataclass, field
from itertools import combinations
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri

from tqpipe.arrays import Array
from tqpipe.maths.explore.ascent import Peak
from tqpipe.maths.explore.switches import level
from tqpipe.maths.explore.terrain import Terrain
from tqpipe.maths.stats.sobol import sobol_points
from tqpipe.problem.space import open_unit

# An axis is rough if a line of so many points across it shows this many peaks, each of this prominence.
_TEST_POINTS, _ROUGH_PEAKS, PROMINENCE = 28, 3, 0.02
# Cells are counted in so many bands of an axis, from so many pairs of points in each, this far apart.
_BANDS, _PAIRS, _APART = 8, 10, 1e-5
_BAND_EDGES = np.linspace(0, 1, _BANDS + 1)
# An axis whose cells there are no calls to count is taken to have as many as those pairs could tell.
UNCOUNTED_CELLS = _BANDS * round(1 / _APART)
# If over this share of the pairs are level, the axis is a staircase, and further pairs lie that far apart.
_MOSTLY_LEVEL, _APART_IF_STEPPED = 0.9, 0.005
# A band's count is good to about this factor.
_COUNT_NOISE = 1.5
# Two axes are scanned together if spoiling both costs under this share more than spoiling one.
# That can be told only if the peak stands this many swings above the rest.
_JOINT, _CLEAR = 0.3, 1.5
# Axes with so few cells each are not: the sampler meets their pairs, and many together make a huge scan.
_FEW_CELLS = 2 * _BANDS
# Others that seem separate are crossed, if there are this many calls a cell. A peak's basin spans several.
_LEAST_CROSSED = 0.3
# A signal stands this many swings above the highest peak that noise would make.
_TOWERING = 4.0
# A line keeps the other axes still, so that its values can be compared. A sweep has so many lines,
# or fewer where those complete the scan.
LINE_POINTS, MOST_LINES, FEWEST_LINES = 128, 8, 3
# A line's swing is read from this quantile, which has this normal score, so that one tall peak cannot set it.
UPPER, UPPER_SCORE = 0.93, 1.5
# Peaks within this of the highest, in log, are its rivals. A sweep climbs only a few of those, so however
# dense it is, it then counts as no more than this coverage, or than that many points.
_RIVAL, _COVERAGE_A_SWEEP, _POINTS_A_SWEEP = 8.0, 2.0, 250
# Without a rival, one sweep may count for any coverage. The figure is finite, so that none counts for 0.
_UNRIVALLED = 1e9
# A scan is complete at this many points a cell, and this many in all, which the scans of one model share.
AMPLE_COVERAGE, _FEWEST_POINTS = 12.0, 1000


@dataclass
class Scan:
    """Axes that are scanned together. `cells` (axes, bands) counts the independent cells of each.

    A `partial` scan is one axis of a set that had too many cells to be scanned together.
    `runners_up` are the climbs that each heat left behind, and that the next sweep may take up.
    `shape` is that of the first base's peak along the other axes.
    """

    axes: list[int]
    cells: Array
    points: int = 0
    sweeps: int = 0
    recaptures: int = 0
    partial: bool = False
    fewest: float = _FEWEST_POINTS
    bases: list[Array] = field(default_factory=list)
    tried: list[tuple[Array, float]] = field(default_factory=list)
    summits: list[Peak] = field(default_factory=list)
    runners_up: dict[int, list[Peak]] = field(default_factory=dict)
    shape: Array | None = None

    @classmethod
    def even(cls, axis: int, cells: int, base: Array) -> Self:
        """A scan of one axis, in so many cells of equal prior mass."""
        return cls([axis], np.full((1, _BANDS), cells / _BANDS), bases=[base])

    @classmethod
    def plane(cls, scans: "list[Scan]", base: Array) -> Self | None:
        """A scan of all these axes together, if there are two and they have enough cells to need it."""
        axes = [axis for scan in scans for axis in scan.axes]
        if len(axes) != 2 or max(scan.n_cells for scan in scans) <= _FEW_CELLS:
            return None
        return cls(axes, np.concatenate([scan.cells for scan in scans]), bases=[base])

    @property
    def n_cells(self) -> float:
        return float(np.prod(self.cells.sum(axis=1)))

    @property
    def coverage(self) -> float:
        """About how many times the scan would have met any peak that matters.

        Several axes together have too many cells to fill, so finding the top again and again counts too.
        """
        return float(max(min(self.points / self.n_cells, self.sweeps * self._most_a_sweep), self.recaptures))

    @property
    def _most_a_sweep(self) -> float:
        heights = sorted(peak.height for peak in self.summits)
        rivalled = len(heights) > 1 and heights[-2] > heights[-1] - _RIVAL
        return max(_COVERAGE_A_SWEEP, _POINTS_A_SWEEP / self.n_cells) if rivalled else _UNRIVALLED

    def lacking(self, coverage: float) -> float:
        """About how many more calls would reach this coverage."""
        sweeps = np.ceil(coverage / self._most_a_sweep) - self.sweeps
        return float(max(coverage * self.n_cells - self.points, sweeps * 2 * FEWEST_LINES * LINE_POINTS, 0))

    @property
    def missed(self) -> float:
        """The chance of having missed a peak as heavy as all that were found."""
        return float(np.exp(-self.coverage))

    @property
    def _edges(self) -> Array:
        """The cells before each edge of the bands."""
        return np.cumsum(np.pad(self.cells, ((0, 0), (1, 0))), axis=1)

    @property
    def complete(self) -> bool:
        return self.coverage >= AMPLE_COVERAGE and self.points >= self.fewest

    def singly(self, partial: bool = True) -> list["Scan"]:
        pairs = zip(self.axes, self.cells, strict=True)
        return [Scan([axis], cells[None], bases=self.bases[:1], partial=partial) for axis, cells in pairs]

    def restart(self, base: Array) -> None:
        self.points, self.recaptures, self.bases, self.tried, self.summits = 0, 0, [base], [], []
        self.sweeps, self.runners_up, self.shape = 0, {}, None

    def cell_of(self, z: Array) -> Array:
        """A point's place along each of the axes, counted in cells."""
        return np.array(
            [np.interp(u, _BAND_EDGES, own) for u, own in zip(ndtr(z[self.axes]), self._edges, strict=True)]
        )

    def scores(self, even: Array) -> tuple[Array, Array]:
        """Normal scores for points of the unit cube that are spread evenly by cell, and a cell's width."""
        u = np.column_stack(
            [np.interp(c * e[-1], e, _BAND_EDGES) for c, e in zip(even.T, self._edges, strict=True)]
        )
        band = np.minimum(u * _BANDS, _BANDS - 1).astype(int)
        z = ndtri(open_unit(u))
        width = np.sqrt(2 * np.pi) * np.exp(z**2 / 2) / _BANDS / self.cells[np.arange(len(self.axes)), band]
        return z, np.minimum(width, 1.0)


def rough_scans(
    terrain: Terrain, bases: Array, calls: int, rng: np.random.Generator
) -> tuple[list[Scan], list[int]]:
    """A scan for each set of rough axes, and the axes that have steps. The best of `bases` is first."""
    ndim, limit = bases.shape[1], terrain.spent + calls
    bases = bases[: max(calls // (3 * ndim * _TEST_POINTS), 1)]
    if calls < ndim * _TEST_POINTS:
        return [], []
    lines: dict[int, tuple[Array, Array]] = {}
    scans, stepped = [], set()
    for axis in range(ndim):
        for index, base in enumerate(bases):
            if index and terrain.spent + (ndim - axis) * _TEST_POINTS > limit:
                break
            u = _strata(_TEST_POINTS, rng)
            values = _along(terrain, base, [axis], u[:, None])
            stepped |= {axis} if _has_steps(values) else set()
            if _count_peaks(values) >= _ROUGH_PEAKS:
                affordable = terrain.spent + 3 * _BANDS * _PAIRS + ndim * _TEST_POINTS <= limit
                cells = (
                    _cells(terrain, base, axis, rng)
                    if affordable
                    else np.full(_BANDS, UNCOUNTED_CELLS / _BANDS)
                )
                scans.append(Scan([axis], cells[None], bases=[bases[0]]))
                if index == 0:
                    lines[axis] = u, values
                break
    # The axis that costs the most to spoil comes first in each pair.
    for pair in combinations(sorted(lines, key=lambda axis: np.median(lines[axis][1])), 2):
        first, second = (next(scan for scan in scans if axis in scan.axes) for axis in pair)
        affordable = terrain.spent + _TEST_POINTS < limit
        fine = max(first.n_cells, second.n_cells) > _FEW_CELLS
        if first is not second and fine and affordable and _joint(terrain, bases[0], pair, lines, rng):
            first.axes, first.cells = first.axes + second.axes, np.r_[first.cells, second.cells]
            scans = [scan for scan in scans if scan is not second]
    for scan in scans:
        scan.fewest /= len(scans)
    return scans, sorted(stepped)


def _joint(
    terrain: Terrain,
    base: Array,
    pair: tuple[int, int],
    lines: dict[int, tuple[Array, Array]],
    rng: np.random.Generator,
) -> bool:
    """Whether the peak needs both axes right at once, so that spoiling the second too costs little more."""
    (u, first), (_, second) = lines[pair[0]], lines[pair[1]]
    both = _along(terrain, base, list(pair), np.column_stack([u, rng.permutation(u)]))
    alone = _along(terrain, base, [], np.empty((1, 0)))[0] - np.median(second)
    return bool(np.median(first - both) < _JOINT * alone and alone > _CLEAR * np.std(second))


def crossed(scans: list[Scan], calls: int) -> list[Scan]:
    """Scans of two axes at once, for the pairs of separate scans that these calls could roughly cover.

    A line keeps the other rough axis still, so it passes by a rival peak that needs both to move.
    """
    pairs = [
        Scan(first.axes + second.axes, np.r_[first.cells, second.cells], bases=first.bases[:1])
        for first, second in combinations(scans, 2)
        if max(first.n_cells, second.n_cells) > _FEW_CELLS
    ]
    return [pair for pair in pairs if _LEAST_CROSSED * pair.n_cells < calls / len(pairs)]


def towers(terrain: Terrain, scan: Scan, top: Peak, rng: np.random.Generator) -> bool:
    """Whether the top is far higher than the best of so many cells could be by chance, and so is a signal."""
    values = _along(terrain, top.point, scan.axes, sobol_points(2 * _TEST_POINTS, len(scan.axes), rng))
    middle, upper = np.quantile(values, [0.5, UPPER])
    by_chance = np.sqrt(2 * np.log(scan.n_cells))
    height = top.height + 0.5 * top.point @ top.point
    return bool(upper > middle and height - middle > (by_chance + _TOWERING) * (upper - middle) / UPPER_SCORE)


def _strata(count: int, rng: np.random.Generator) -> Array:
    return (np.arange(count) + rng.random(count)) / count


def _along(terrain: Terrain, base: Array, axes: list[int], u: Array) -> Array:
    """Log likelihoods at `base` with `axes` moved to the prior's quantiles `u`."""
    z = np.tile(base, (len(u), 1))
    z[:, axes] = ndtri(open_unit(u))
    return levelled(terrain.heights(z), z)


def levelled(heights: Array, z: Array) -> Array:
    """Without the prior's slope, and with zeros raised to the lowest other value."""
    values = heights + 0.5 * np.sum(z**2, axis=1)
    return np.asarray(np.maximum(values, values[values > -np.inf].min(initial=max(values.max(), -1e300))))


def _has_steps(values: Array) -> bool:
    """Whether the values rest on two levels or more. One may be only a floor."""
    flat = level(values[1:], values[:-1])
    return bool(flat.any() and np.ptp(values[1:][flat]) > PROMINENCE)


def _count_peaks(values: Array) -> int:
    rises = np.diff(values)
    signs = np.sign(rises[np.abs(rises) > PROMINENCE + 1e-6 * np.abs(values[1:])])
    return int(np.sum(np.diff(signs) < 0))


def _cells(terrain: Terrain, base: Array, axis: int, rng: np.random.Generator) -> Array:
    u = _strata(_BANDS * _PAIRS, rng) * (1 - _APART_IF_STEPPED)

    # One batch gives the points of zero likelihood one floor, and so no false slope.
    here, near = _along(terrain, base, [axis], np.r_[u, u + _APART][:, None]).reshape(2, _BANDS, _PAIRS)
    # A mean size, not a mean square, so that one step or one tall peak does not set the count.
    slope = np.sort(np.abs(near - here), axis=1)[:, :-1].mean(axis=1) / _APART
    swing = np.sort(np.abs(here - np.median(here, axis=1, keepdims=True)), axis=1)[:, :-1].mean(axis=1)
    swing = np.maximum(swing, 0.5 * np.median(swing)) + 1e-12
    rate = slope / swing
    if np.mean(level(here, near)) > _MOSTLY_LEVEL:
        # A staircase has no slope. Like a random walk, it forgets its value as its squared steps add up.
        variance = np.maximum(here.var(axis=1), here.var() / 2) + 1e-12
        far = _along(terrain, base, [axis], (u + _APART_IF_STEPPED)[:, None]).reshape(_BANDS, _PAIRS)
        steps = np.maximum(far, here.min()) - np.maximum(here, far.min())
        rate = np.mean(steps**2, axis=1) / (2 * variance * _APART_IF_STEPPED)
    return evened(np.maximum(rate / _BANDS, 1.0))


def evened(cells: Array) -> Array:
    """Counts by band, moved to their trend. One that is low by chance would leave a gap in the scan."""
    bands = np.arange(len(cells))
    trend = np.exp(np.polyval(np.polyfit(bands, np.log(cells), 2), bands))
    return np.asarray(np.maximum(np.maximum(trend, cells / _COUNT_NOISE), 1.0))
