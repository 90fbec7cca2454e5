"""Leads to the peaks that need several axes to move at once, which no line along one of them shows."""

from collections.abc import Callable, Sequence
from itertools import combinations

import numpy as np
from scipy.spatial import KDTree

from tqpipe.arrays import Array
from tqpipe.maths.charts.group import Symmetry, images_under
from tqpipe.maths.explore.ascent import Peak, climb
from tqpipe.maths.explore.linear import LinearAxes
from tqpipe.maths.explore.scanning import Scan
from tqpipe.maths.explore.sweeps import NEAR_CELLS, STEP_CALLS, starts
from tqpipe.maths.explore.terrain import Terrain
from tqpipe.maths.stats.sobol import sobol_points

# A map has between these many points a cell; a peak's basin spans several. That share of the calls climbs.
_LEAST_MAPPED, _MOST_MAPPED, _CLIMBING_SHARE = 0.2, 0.7, 0.45
# A crest is higher than so many of its nearest points. With more, a narrow peak's foot is often passed over.
_NEIGHBOURS = 2
# After so many more steps, a climb goes on only if it is within this of the top, in log.
_HEATS = ((3, 20.0), (4, 10.0))


def recombined(parents: Array) -> Array:
    """For each three modes, the third with the changes that lead from it to both of the others.

    Where parts of a model have their alternatives independently, every such combination is a mode too.
    """
    children = [
        np.where(np.abs(first - common) > np.abs(second - common), first, second)
        for index, common in enumerate(parents)
        for first, second in combinations(np.delete(parents, index, axis=0), 2)
    ]
    return np.unique(np.reshape(children, (-1, parents.shape[1])), axis=0)


def map_density(pair: Scan, linear: LinearAxes, symmetries: Sequence[Symmetry], calls: int) -> float:
    """The points a cell that these calls afford a map of the pair, or 0 if that is too few to be of use."""
    cells = pair.n_cells / (2 if _exchanged(pair, symmetries) else 1)
    density = min((1 - _CLIMBING_SHARE) * calls / linear.cost / cells, _MOST_MAPPED)
    apart = len(linear.axes) and not np.isin(pair.axes, linear.axes).any()
    return density if apart and density > _LEAST_MAPPED else 0.0


def crests(
    terrain: Terrain,
    pair: Scan,
    linear: LinearAxes,
    density: float,
    symmetries: Sequence[Symmetry],
    known: Array,
    widths: Array,
    rng: np.random.Generator,
) -> list[Peak]:
    """The tops of a map of two rough axes, with the linear ones integrated out; the highest first.

    Unlike a sweep, a map shows a peak whatever its amplitudes. Crests beside the `known` peaks are left out.
    """
    z = np.tile(pair.bases[0], (int(density * pair.n_cells), 1))
    z[:, pair.axes], cell_widths = pair.scores(sobol_points(len(z), 2, rng))
    kept = (z[:, pair.axes[0]] < z[:, pair.axes[1]]) | (not _exchanged(pair, symmetries))
    solved = linear.solve(terrain, np.delete(z[kept], linear.axes, axis=1), rng)
    cell = pair.cell_of(solved.z.T).T
    nearest = KDTree(cell).query(cell, min(_NEIGHBOURS + 1, len(cell)))[1].reshape(len(cell), -1)
    known = np.concatenate([known, images_under(symmetries, known)])
    new = KDTree(pair.cell_of(known.T).T).query(cell, p=np.inf)[0] > NEAR_CELLS
    # With the cell's size, the marginal is the mass there.
    mass = solved.marginal + np.log(cell_widths[kept]).sum(axis=1)
    rows = np.flatnonzero(new & (mass >= mass[nearest].max(axis=1)))
    rows = rows[np.argsort(-mass[rows])]
    return starts(pair, solved.z[rows], solved.height[rows], widths, cell_widths[kept][rows])


def qualified(
    terrain: Terrain, leads: list[Peak], top: float, limit: int, familiar: Callable[[Array, float], bool]
) -> list[Peak]:
    """The leads that a few steps bring near the `top`, the highest first. A crest's height says little."""
    for steps, depth in _HEATS:
        # Half of the calls are kept for the later heats.
        leads = leads[: max(limit - terrain.spent, 0) // (2 * steps * (terrain.space.ndim + STEP_CALLS))]
        climbs = [climb(own.point, own.height, familiar, steps, axes=own.axes) for own in leads]
        leads = sorted(filter(None, terrain.run(climbs, limit)), key=lambda peak: -peak.height)
        leads = [own for own in leads if own.height > top - depth]
    return leads


def _exchanged(pair: Scan, symmetries: Sequence[Symmetry]) -> bool:
    """Whether a symmetry swaps the two axes, so that half of their plane stands for the whole."""
    return any(
        order[pair.axes].tolist() == pair.axes[::-1] and np.all(sign[pair.axes] > 0)
        for order, sign in symmetries
    )
