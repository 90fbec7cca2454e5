"""One sweep of a scan: lines across the rough axes, and a race of climbs from the points that stand out."""

from collections.abc import Callable, Iterator

import numpy as np

from tqpipe.arrays import Array
from tqpipe.maths.explore.ascent import FIRST_WIDTH, Asks, Peak, along, climb, measure_shape, measure_widths
from tqpipe.maths.explore.scanning import (
    AMPLE_COVERAGE,
    FEWEST_LINES,
    LINE_POINTS,
    MOST_LINES,
    PROMINENCE,
    UPPER,
    UPPER_SCORE,
    Scan,
    levelled,
)
from tqpipe.maths.explore.terrain import Terrain
from tqpipe.maths.stats.sobol import sobol_points

# So many leads have their other axes refitted, before the best of them climb along all axes.
_LEADS = 20
# That step takes a call an axis, and about this many more.
STEP_CALLS = 3
# Successive halving (Jamieson and Talwalkar 2016): so many climbs take so many more steps.
_HEATS = ((10, 2), (4, 4), (2, 25))
# Climbs within this of the leader go on too, up to so many.
_AS_HIGH, _MOST_AS_HIGH = 1.0, 6
# A climb from a scan takes the peak to be this share of a cell wide.
_PEAK_CELLS = 1 / 3
# A dip is a lead as well, since a component in antiphase makes one; but it counts for a little less.
_DIP = 0.85
# A cell near an earlier climb's is tried again only if it stands this many more swings out.
NEAR_CELLS, _CLEARER = 1.5, 0.5
# Besides peaks already known, the lines start from this many recent ones, which vary in phase and size.
_BASES = 12
# The first lines start from so many strangers too, which have climbed for so many steps.
_STRANGERS, _STRANGER_STEPS = 5, 2
# A sweep with fewer calls than this, and so many an axis, could not climb what it finds.
_FEWEST_CALLS, _FEWEST_CALLS_AN_AXIS = 400, 16


def can_sweep(terrain: Terrain, limit: int) -> bool:
    return limit - terrain.spent >= _FEWEST_CALLS + _FEWEST_CALLS_AN_AXIS * terrain.space.ndim


def widths_at(terrain: Terrain, peak: Peak, limit: int, guess: Array | float = FIRST_WIDTH) -> Array:
    """The width along each axis, with the others held still."""
    start = Peak(peak.point, peak.height, guess * np.eye(len(peak.point)))
    return np.diag((terrain.finish(measure_widths(start), limit) or start).axes)


def sweep(
    terrain: Terrain,
    scan: Scan,
    widths: Array,
    limit: int,
    rng: np.random.Generator,
    familiar: Callable[[Array, float], bool] = lambda *_: False,
) -> list[Peak]:
    """Scan some more lines, and climb from the points that stand out. Returns the tops, the highest first.

    A climb that reaches `familiar` ground leaves its place to another.
    """
    lacking = max(AMPLE_COVERAGE * scan.n_cells, scan.fewest) - scan.points
    lines = min(
        max(int(np.ceil(min(lacking / LINE_POINTS, MOST_LINES))), FEWEST_LINES),
        (limit - terrain.spent) // (2 * LINE_POINTS),
    )
    if len(scan.bases) == 1:
        scan.bases += _strangers(terrain, scan, widths, limit, rng)
    even = sobol_points(lines * LINE_POINTS, len(scan.axes), rng)
    turns = np.resize(rng.permutation(len(scan.bases)), lines)
    z = np.repeat(np.array(scan.bases)[turns], LINE_POINTS, axis=0)
    z[:, scan.axes], cell_widths = scan.scores(even)
    heights = terrain.heights(z)
    scan.points, scan.sweeps = scan.points + len(z), scan.sweeps + 1
    rows = list(_leads(scan, even * scan.cells.sum(axis=1), heights, z))
    leads = starts(scan, z[rows], heights[rows], widths, cell_widths[rows])
    return _race(terrain, scan, _refitted(terrain, scan, leads, widths, limit), limit, familiar)


def comb(
    terrain: Terrain, scan: Scan, widths: Array, limit: int, familiar: Callable[[Array, float], bool]
) -> list[Peak]:
    """Like a sweep, but with a lead in every cell of one axis. No peak then depends on a line to show it."""
    count = round(scan.n_cells)
    z = np.tile(scan.bases[0], (count, 1))
    if limit - terrain.spent < count * (len(widths) + STEP_CALLS):
        return []
    z[:, scan.axes], cell_widths = scan.scores((np.arange(count)[:, None] + 0.5) / count)
    leads = _refitted(terrain, scan, starts(scan, z, terrain.heights(z), widths, cell_widths), widths, limit)
    row = sorted(leads, key=lambda lead: lead.point[scan.axes[0]])
    rises = np.diff([lead.height for lead in row], prepend=-1e300, append=-1e300)
    crests = [row[index] for index in np.flatnonzero((rises[:-1] > 0) & (rises[1:] <= 0))]
    return _race(terrain, scan, sorted(crests, key=lambda lead: -lead.height), limit, familiar)


def starts(scan: Scan, z: Array, heights: Array, widths: Array, cell_widths: Array) -> list[Peak]:
    axes = np.tile(widths, (len(z), 1))
    axes[:, scan.axes] = _PEAK_CELLS * cell_widths
    return [Peak(z[row], heights[row], np.diag(axes[row])) for row in np.flatnonzero(heights > -np.inf)]


def _race(
    terrain: Terrain, scan: Scan, field: list[Peak], limit: int, familiar: Callable[[Array, float], bool]
) -> list[Peak]:
    """Climb from the leads in heats, and leave the scan its new bases, summits and runners-up."""
    for heat, (count, steps) in enumerate(_HEATS):
        if heat:
            field = _distinct(
                scan, sorted(field + scan.runners_up.get(heat, []), key=lambda peak: -peak.height)
            )
            # No copy of the leader is left behind, since the scan may end with this sweep.
            count = max(count, sum(own.height > field[0].height - _AS_HIGH for own in field[:_MOST_AS_HIGH]))
            scan.runners_up[heat] = field[count : 2 * count]
        climbs = [climb(own.point, own.height, familiar, steps, axes=own.axes) for own in field[:count]]
        field = sorted(filter(None, terrain.run(climbs, limit)), key=lambda peak: -peak.height)
        if heat == 1:
            tops = [peak.point for peak in _distinct(scan, field)]
            scan.bases = [scan.bases[0], *tops, *scan.bases[1:]][:_BASES]
    # Several axes together are covered by finding the top again, so there it is never passed over.
    scan.summits += field if len(scan.axes) == 1 else []
    return field


def _refitted(terrain: Terrain, scan: Scan, leads: list[Peak], widths: Array, limit: int) -> list[Peak]:
    """The leads after one Newton step along the other axes, the highest first.

    A climb along all axes would slide off a peak whose amplitude or phase is unlike its line's.
    """
    others, base = np.setdiff1d(np.arange(len(widths)), scan.axes), scan.bases[0]
    if not (len(others) and leads):
        return leads
    if scan.shape is None:
        start = Peak(base[others], float(terrain.heights(base[None])[0]), np.diag(widths[others]))
        scan.shape = (terrain.finish(along(measure_shape(start), base, others), limit) or start).axes
    steps = [_stepped(lead, others, scan.shape) for lead in leads]
    return sorted(terrain.run(steps, limit), key=lambda peak: -peak.height)


def _stepped(lead: Peak, others: Array, shape: Array) -> Asks[Peak]:
    step = climb(lead.point[others], lead.height, lambda *_: False, 1, axes=shape)
    top = yield from along(step, lead.point, others)
    if top is None:
        return lead
    point, axes = lead.point.copy(), lead.axes.copy()
    point[others], axes[np.ix_(others, others)] = top.point, shape
    return Peak(point, top.height, axes)


def _distinct(scan: Scan, field: list[Peak]) -> list[Peak]:
    """Without climbs that have joined a higher one or an earlier summit, and would crowd out new peaks."""
    kept, taken = [], [(own.height, scan.cell_of(own.point)) for own in scan.summits]
    for peak in field:
        cell = scan.cell_of(peak.point)
        higher = [place for height, place in taken if height > peak.height - PROMINENCE]
        if not any(np.abs(place - cell).max() < NEAR_CELLS for place in higher):
            kept.append(peak)
            taken.append((peak.height, cell))
    return kept


def _strangers(
    terrain: Terrain, scan: Scan, widths: Array, limit: int, rng: np.random.Generator
) -> list[Array]:
    """Bases whose other axes are fitted at random places of the scan.

    A line is blind to a peak that is a quarter turn out of phase with its base, and the peaks that it does
    find share that phase. These owe nothing to it.
    """
    if limit - terrain.spent < _STRANGERS + 2 * LINE_POINTS:
        return []
    z, axes = np.tile(scan.bases[0], (_STRANGERS, 1)), widths.copy()
    z[:, scan.axes], cell_widths = scan.scores(rng.random((_STRANGERS, len(scan.axes))))
    axes[scan.axes] = _PEAK_CELLS * cell_widths.min(axis=0)
    climbs = [
        climb(point, height, lambda *_: False, _STRANGER_STEPS, axes=np.diag(axes))
        for point, height in zip(z, terrain.heights(z), strict=True)
        if height > -np.inf
    ]
    return [
        peak.point for peak in filter(None, terrain.run(climbs, (terrain.spent + limit) // 2 - _STRANGERS))
    ]


def _leads(scan: Scan, cell: Array, heights: Array, z: Array) -> Iterator[int]:
    """The rows that stand out most from their own lines, in cells not yet tried."""
    lines = levelled(heights, z).reshape(-1, LINE_POINTS)
    excess = lines - np.median(lines, axis=1, keepdims=True)
    # Each side has its own swing, since a likelihood often falls much farther than it rises.
    up, down = (
        np.quantile(sign * excess, UPPER, axis=1, keepdims=True) / UPPER_SCORE + 1e-9 for sign in (1, -1)
    )
    # Peaks and dips are kept apart by a further coordinate, so that a climb from a dip bars no peak.
    cell = np.column_stack([cell, NEAR_CELLS * np.sign(excess).ravel()])
    excess = np.where(heights > -np.inf, np.maximum(excess / up, -_DIP * excess / down).ravel(), -np.inf)
    taken = 0
    for row in np.argsort(-excess)[: len(excess) // 8]:
        if excess[row] <= 0 or taken == _LEADS:
            return
        if scan.tried:
            places, clarity = map(np.array, zip(*scan.tried, strict=True))
            if np.any(
                (np.abs(places - cell[row]).max(axis=1) < NEAR_CELLS) & (excess[row] < clarity + _CLEARER)
            ):
                continue
        scan.tried.append((cell[row], excess[row]))
        taken += 1
        yield int(row)
