"""The searches along and across the axes on which the likelihood has many peaks."""

import numpy as np

from tqpipe.arrays import Array
from tqpipe.maths.charts.group import images_under
from tqpipe.maths.charts.mixture import Mixture
from tqpipe.maths.charts.proposal import draw
from tqpipe.maths.explore.ascent import FIRST_WIDTH, Peak, climb
from tqpipe.maths.explore.atlas import CLIMB_STEPS, Atlas
from tqpipe.maths.explore.crossing import crests, map_density, qualified, recombined
from tqpipe.maths.explore.leads import SURPRISE
from tqpipe.maths.explore.linear import LinearAxes, find_linear_axes
from tqpipe.maths.explore.scanning import Scan, crossed, towers
from tqpipe.maths.explore.sweeps import NEAR_CELLS, can_sweep, comb, sweep, widths_at
from tqpipe.maths.explore.terrain import Terrain

# Modes with this log share have their neighbourhoods visited.
LOG_WORTH_A_VISIT = -4.0
# A peak that raises the log mass by this much changes the ground that other scans were made on.
NEW_GROUND = 2.0
# A comb has this many cells: several to the basin of each of up to about ten copies.
_COMB_CELLS = 32
# So many of the heaviest charts are recombined, at a cost of under half the cube of that number.
_PARENTS = 8
# So many climbs from crests or crosses go side by side. Those that end this far below the top get no chart.
_CROSSES_ABREAST, _LOWEST_CROSS = 6, 8.0
# A map that leaves no other axis to vary climbs from more leads than so many sweeps of each scan do.
_SWEEPS_A_MAP = 2
# So many draws are enough for one to lie inside the prior.
_BASE_DRAWS = 3


class Scanner(Atlas):
    """An atlas that scans its rough axes, singly and in pairs. `stepped` lists the axes that have steps."""

    def __init__(self, fitted: Mixture, log_mass: float, terrain: Terrain, rng: np.random.Generator) -> None:
        super().__init__(fitted, log_mass, terrain)
        self.rng = rng
        self.stepped: list[int] = []
        self.combed: set[int] = set()
        self._linear: LinearAxes | None = None

    def linear_axes(self, limit: int) -> LinearAxes:
        """They are sought only once."""
        self._linear = self._linear or find_linear_axes(self.terrain, self._two_bases(), limit)
        return self._linear

    def scan(self, calls: int, most_calls: int, coverage: float) -> None:
        """Scan the rough axes with `calls`, or with up to `most_calls` if that can reach `coverage`."""
        start, widths = self.terrain.spent, None
        while pending := [scan for scan in self.scans if not scan.complete]:
            spent, scan = self.terrain.spent - start, min(pending, key=lambda scan: scan.coverage)
            lacking = sum(own.lacking(coverage) for own in pending)
            limit = start + (most_calls if 0 < lacking < most_calls - spent else calls)
            if not can_sweep(self.terrain, limit):
                return
            if (
                len(scan.axes) > 1
                and lacking > most_calls - spent
                and towers(self.terrain, scan, self._top, self.rng)
            ):
                self.scans = [own for own in self.scans if own is not scan] + scan.singly()
                continue
            widths = widths_at(self.terrain, self._top, limit) if widths is None else widths
            known, top = self.log_mass, self._top.height
            for peak in sweep(self.terrain, scan, widths, limit, self.rng):
                summit = peak.height > self._top.height - SURPRISE
                scan.recaptures += len(scan.axes) > 1 and summit and self._familiar(peak.point, peak.height)
                self._adopt(peak, limit, scanned=True)
            if self._on_new_ground(known, top):
                widths, scan.recaptures, scan.bases[0] = None, 0, self._top.point
                self._restart_scans(scan)

    def cross_scans(self, calls: int) -> None:
        """Scan pairs of rough axes together, to about a point a cell. This counts for no coverage."""
        limit, pairs = self.terrain.spent + calls, crossed(self.scans, calls)
        widths = widths_at(self.terrain, self._top, limit) if pairs else np.empty(0)
        known, top = self.log_mass, self._top.height
        while pending := [pair for pair in pairs if pair.points < pair.n_cells]:
            if not can_sweep(self.terrain, limit):
                break
            pair = min(pending, key=lambda pair: pair.points)
            for peak in sweep(self.terrain, pair, widths, limit, self.rng, self._familiar):
                self._adopt(peak, limit, scanned=True)
        if self._on_new_ground(known, top):
            self._restart_scans(None)

    def map_plane(self, calls: int) -> bool:
        """Map two rough axes with the linear ones integrated out, and climb from every crest that is new.

        Says whether the model and the calls allowed that. Each axis then has a scan of its own.
        """
        limit, known, top = self.terrain.spent + calls, self.log_mass, self._top.height
        if (
            self.stepped
            or not (plane := Scan.plane(self.scans, self._top.point))
            or calls < plane.n_cells / 2
        ):
            return False
        linear = self.linear_axes(limit)
        if not (density := map_density(plane, linear, self.symmetries, limit - self.terrain.spent)):
            return False
        centres, widths = self.space.to_normal(self.centres()), widths_at(self.terrain, self._top, limit)
        leads = crests(self.terrain, plane, linear, density, self.symmetries, centres, widths, self.rng)
        self._climb_crosses(qualified(self.terrain, leads, top, limit, self._familiar), limit)
        self.copy_peaks()
        self.scans = plane.singly(partial=False) if len(self.scans) == 1 else self.scans
        if self._on_new_ground(known, top):
            self._restart_scans(None)
        if len(linear.axes) + len(plane.axes) == self.space.ndim:
            for scan in self.scans:
                scan.points += int(density * plane.n_cells / 2)
                scan.sweeps += _SWEEPS_A_MAP
        return True

    def recombine(self, calls: int) -> None:
        """Try the combinations of the heavy modes' differences, and again with any modes that this finds."""
        limit, tried, found = self.terrain.spent + calls, set[bytes](), True
        while found:
            heaviest = np.argsort(-self.fitted.log_weights)[:_PARENTS]
            parents = self.centres()[heaviest[self.fitted.log_weights[heaviest] > LOG_WORTH_A_VISIT]]
            z = recombined(self.space.to_normal(parents))
            new = np.array([own.tobytes() not in tried for own in z], dtype=bool)
            # Half of the calls are kept for the climbs.
            z = z[new & ~self._is_typical(self.space.from_normal(z))][
                : max(limit - self.terrain.spent, 0) // 2
            ]
            if not len(z):
                return
            tried |= {own.tobytes() for own in z}
            heights, axes = self.terrain.heights(z), FIRST_WIDTH * np.eye(self.space.ndim)
            rows = [row for row in np.argsort(-heights) if heights[row] > self._top.height - _LOWEST_CROSS]
            found = self._climb_crosses([Peak(z[row], heights[row], axes) for row in rows], limit)

    def comb_between_modes(self, limit: int, axis: int | None = None) -> None:
        """Seek more modes along an axis: by default that on which the heavy charts lie most widths apart."""
        centres = self.space.to_normal(self.centres()[self.fitted.log_weights > LOG_WORTH_A_VISIT])
        if axis is None and len(centres) <= self.orbit():
            return
        widths = widths_at(self.terrain, self._top, limit)
        axis = int(np.argmax(np.ptp(centres, axis=0) / widths)) if axis is None else axis
        scan = Scan.even(axis, _COMB_CELLS, self._top.point)
        start = self.terrain.spent
        for peak in comb(self.terrain, scan, widths, limit, self._familiar):
            self._adopt(peak, limit, foreseen=True)
        self.combed |= {axis} if self.terrain.spent > start else set()

    def met_by_scans(self, z: Array) -> Array:
        """Which of these peaks a scan has climbed to as well, or to a copy of it."""
        summits = np.reshape([own.point for scan in self.scans for own in scan.summits], (-1, z.shape[1]))
        summits = np.concatenate([summits, images_under(self.symmetries, summits)])
        apart = [
            np.abs(scan.cell_of(z.T)[:, :, None] - scan.cell_of(summits.T)[:, None]) for scan in self.scans
        ]
        return np.asarray((np.concatenate(apart).max(axis=0) < NEAR_CELLS).any(axis=1))

    def _climb_crosses(self, leads: list[Peak], limit: int) -> bool:
        """Climb from the leads in turn. Says whether that added any mass."""
        steps, found = self._count(CLIMB_STEPS["neighbour"]), False
        for first in range(0, len(leads), _CROSSES_ABREAST):
            batch = leads[first : first + _CROSSES_ABREAST]
            climbs = [climb(own.point, own.height, self._familiar, steps, axes=own.axes) for own in batch]
            for peak in sorted(filter(None, self.terrain.run(climbs, limit)), key=lambda peak: -peak.height):
                if peak.height > self._top.height - _LOWEST_CROSS:
                    found |= self._adopt(peak, limit, scanned=bool(self.scans), foreseen=True)
        return found

    def _on_new_ground(self, log_mass: float, top: float) -> bool:
        """Whether the mass has leapt since it was `log_mass`; or the top, which other scans start from."""
        higher = len(self.scans) > 1 and self._top.height > top + NEW_GROUND
        return higher or self.log_mass > log_mass + NEW_GROUND

    def _restart_scans(self, spared: Scan | None) -> None:
        for scan in self.scans:
            if scan is not spared:
                scan.restart(self._top.point)

    def _two_bases(self) -> Array:
        """The top, and a draw of the posterior."""
        drawn = self.space.to_normal(self._drawn(_BASE_DRAWS))
        return np.concatenate([[self._top.point], drawn, [self._top.point]])[:2]

    def _drawn(self, count: int) -> Array:
        """Positions from the charts, the light ones getting more than their share."""
        position = draw(
            Mixture.of(self.fitted.charts, self.fitted.log_weights / 2), count, self.space.ndim, self.rng
        )
        return position[self.space.contains(position)]
