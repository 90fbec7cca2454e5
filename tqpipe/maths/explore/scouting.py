"""Looking for mass that the charts do not cover, by climbing from the points they explain worst."""

import numpy as np

from tqpipe.arrays import Array
from tqpipe.maths.charts.chart import Chart
from tqpipe.maths.charts.mixture import Mixture
from tqpipe.maths.charts.proposal import draw
from tqpipe.maths.explore.ascent import LONGEST_STEP, Asks, Peak, climb
from tqpipe.maths.explore.atlas import CLIMB_STEPS, Find
from tqpipe.maths.explore.combinations import Switches, Tally
from tqpipe.maths.explore.leads import FOREIGN, SURPRISE, Leads
from tqpipe.maths.explore.levels import Levels, search_levels
from tqpipe.maths.explore.neighbours import across_seams, along_axes, along_ridges
from tqpipe.maths.explore.scanner import LOG_WORTH_A_VISIT, Scanner
from tqpipe.maths.explore.scanning import rough_scans
from tqpipe.maths.explore.skirts import Skirts, aimed_probes, hidden_twins
from tqpipe.maths.explore.sweeps import widths_at
from tqpipe.maths.explore.switches import find_switches
from tqpipe.maths.explore.symmetries import find_symmetries
from tqpipe.maths.explore.terrain import Terrain
from tqpipe.maths.fitting.cloud import Cloud, moments, whitener
from tqpipe.maths.stats.sobol import sobol_points

# The search ends after this many climbs in a row find nothing new.
_PATIENCE = 80
# After a find, the search goes on until it is this many times as long. A find in its last part is recent.
_PERSISTENCE, _RECENT = 1.7, 0.15
# Probes are the prior's draws, and the charts' own: shrunk to show spikes, or spread to show neighbours.
_COLD_SHARE, _COLD_SCALES = 0.3, (0.08, 0.6)
_HOT_SHARE, _HOT_SCALES = 0.2, (3.0, 60.0)
# The heaviest chart is probed along the axes too, if the calls would pay for its other probes so many times.
_ROOM_FOR_AXES = 4
# On a curved ridge many steps gain little, so the climb to the summit bears this many in a row.
_SUMMIT_PATIENCE = 10
# A mode whose basin fewer probes than this fell in was found by luck. So many probes are enough to tell.
LUCKY_PROBES, _PROBES_JUDGED = 8, 60_000
# With this share of places left where a twin could hide, further probes are of little use.
_WELL_PROBED = 0.005
# A climb that gains this much began far below the top, and may have stopped short of it.
_FAR_BELOW = 1e3
# A symmetry is tried at so many draws of the posterior, and of the prior.
_WITNESSES, _PRIOR_WITNESSES = 3, 16
# On plateaus a false one may pass, so it is sure only if most witnesses differ within so many digits.
_DIGITS = 6
# The search for symmetries gets a third of a survey's calls, or this many if there are.
_SYMMETRY_CALLS = 400
# The usual calls of a climb, in units of d + 3: the first guess for a lead, and the plan for a neighbour.
_LEAD_COST, _NEIGHBOUR_COST = 12.0, 20
# With this many arrivals, a basin of a third is missed once in eleven. On plateaus few climbs ever arrive.
FEWEST_ARRIVALS, _MOST_PRIOR_CLIMBS = 6, 16
# Along a scanned axis with up to this many cells, some of those climbs still arrive.
_MOST_CLIMBED_CELLS = 300
# At most this many climbs go side by side, since those cannot learn from each other.
_MOST_ABREAST, _FEW_CLIMBS = 32, 2
# New charts get this many hot probes an axis. One in so many of the calls left may go on those; on images.
_NEW_PROBES_AN_AXIS, _ONE_IN_FOR_PROBES, _ONE_IN_FOR_IMAGES = 40, 8, 20
# Draws of a chart, which cost no calls, as a number and so many an axis: to show its ridges.
_RIDGE_DRAWS = (256, 8)


class Scout(Scanner):
    """The searches that bring an atlas its peaks."""

    def __init__(self, fitted: Mixture, log_mass: float, terrain: Terrain, rng: np.random.Generator) -> None:
        super().__init__(fitted, log_mass, terrain, rng)
        # `arrivals` counts those of the finished `prior_climbs` that reached a mode that matters.
        self.climbs = self.prior_climbs = self.arrivals = 0
        self.switches: dict[int, Array] = {}
        self._bisected: set[int] = set()
        self.levels = Levels()
        self._blind = np.empty(0, dtype=bool)
        # The points that were held against the skirts, and so would have shown a mode beside them.
        self._watched = np.empty((0, self.space.ndim))
        self._skirts = Skirts()
        self._leads = Leads(self.surprise, self._surprise_afar, self.space.ndim, rng)

    def summit(self, position: Array, log_target: Array, calls: int) -> None:
        """Climb from the best point to the very top, since a sampler can stall far down a curved ridge."""
        ndim, limit = self.space.ndim, self.terrain.spent + calls
        z, heights = self.terrain.lifted(position, log_target)
        best = int(np.argmax(heights))
        self._top = Peak(z[best], float(heights[best]), np.eye(ndim))
        steps, peak, axes = min(calls // (2 * ndim + 8), self._count(CLIMB_STEPS["summit"])), self._top, None
        while steps > ndim:
            start = peak
            ascent = climb(peak.point, peak.height, lambda *_: False, steps, _SUMMIT_PATIENCE, axes)
            peak = self.terrain.finish(ascent, limit) or peak
            if not peak.height - start.height > _FAR_BELOW:
                break
            # After so long a way up, the climb's sense of scale is stale.
            axes = np.diag(widths_at(self.terrain, peak, limit, np.linalg.norm(peak.axes, axis=1)))
        self._adopt(peak, limit, resumed=True)

    def survey(self, calls: int, rough: bool) -> None:
        """Find the symmetries, and the `rough` axes too."""
        limit, ndim = self.terrain.spent + calls, self.space.ndim
        drawn = self.space.to_normal(draw(self.fitted, _WITNESSES, ndim, self.rng))
        if rough:
            bases = np.array([self._top.point, drawn[0]])
            self.scans, stepped = rough_scans(self.terrain, bases, calls, self.rng)
            self.stepped = sorted({*stepped, *self.stepped})
        witnesses = np.concatenate(
            [[self._top.point], drawn, self.rng.standard_normal((_PRIOR_WITNESSES, ndim))]
        )
        calls = min(limit - self.terrain.spent, max(calls // 3, _SYMMETRY_CALLS))
        batch = len(self.terrain.trail)
        self.symmetries = find_symmetries(self.terrain.heights, witnesses, calls, self.rng)
        if self.symmetries:
            position, log_target = self.terrain.trail[batch]
            levels = np.unique(np.round(log_target - self.space.log_reference(position), _DIGITS))
            self._symmetries_are_sure = len(levels) > len(witnesses) / 2
        self._copy_bent_charts()

    def place_switches(self, calls: int) -> None:
        """Find which stepped axes are switches, and where they switch. No axis is tried twice."""
        if axes := sorted(set(self.stepped) - set(self.switches) - self._bisected):
            limit, self._bisected = self.terrain.spent + calls, self._bisected | set(axes)
            self.switches = self.switches | find_switches(self.terrain, self._two_bases(), axes, limit)

    def try_levels(self, draws: Cloud, calls: int, most_calls: int) -> None:
        """Among several switches, seek the combinations of levels that the sampler's `draws` lack."""
        usual, limit = self.terrain.spent + calls, self.terrain.spent + most_calls
        self.place_switches(most_calls)
        if len(self.switches) > 1:
            z = self.space.to_normal(draws.position)
            tally = Tally(Switches(self.switches), z, draws.weight, self.log_mass)
            self.levels = search_levels(self.terrain, self._top.point, tally, usual, limit, self.rng)
            for peak in self.levels.peaks:
                # Differences across a step would spoil the widths that it has, so none are afforded.
                self._adopt(peak, self.terrain.spent, scanned=True)

    def explore(
        self,
        position: Array,
        log_target: Array,
        calls: int,
        most_calls: int,
        probe: float = 0.5,
        in_cores: int = 0,
        afar: int = 0,
        aimed: bool = False,
    ) -> None:
        """Spend about `calls`, or up to `most_calls` while peaks keep turning up.

        The given points are leads, and the share `probe` of the calls goes on more. Further calls are
        shared alike, but the probes of those `in_cores` all lie within the modes, and those `afar` anywhere.
        Probes of the prior may be `aimed` at the places where a narrow mode would be hardest to see. The
        given points are then all those so far, and count as probes too.
        """
        ndim, terrain, start, known = self.space.ndim, self.terrain, self.terrain.spent, self.log_mass
        top = self._top.height
        self._leads.restart()
        self._leads.add(position, log_target, afar=aimed)
        self._watched = position if aimed else self._watched
        if in_cores:
            self._lead(self._rescaled(int(probe * in_cores), _COLD_SCALES))
        if (probes := int(probe * (calls + afar))) > 0:
            cold, hot = int(_COLD_SHARE * probe * calls), int(_HOT_SHARE * probe * calls)
            if aimed:
                from_prior = aimed_probes(
                    self._skirts.of(self.fitted), probes - cold - hot, self.space, self.rng
                )
            else:
                from_prior = self.space.from_unit(sobol_points(probes - cold - hot, ndim, self.rng))
            self._lead(self._probed(from_prior, blind=True), from_prior=True)
            self._watched = np.concatenate([self._watched, from_prior])
            self._lead(self._rescaled(cold, _COLD_SCALES))
            self._lead(self._probed(self._rescaled(hot, _HOT_SCALES)))
        calls, most_calls = calls + in_cores + afar, most_calls + in_cores + afar
        horizon, cost, searched = calls, _LEAD_COST * (ndim + 3), 0
        climbs, last_find, found_at = 0, 0, [0] * len(self.finds)
        while (left := min(horizon, most_calls) - (terrain.spent - start)) > 4 * (ndim + 2):
            if searched < len(self.fitted.charts) and probe:
                if searched:
                    hot = min(left // _ONE_IN_FOR_PROBES, _NEW_PROBES_AN_AXIS * ndim)
                    self._lead(self._probed(self._rescaled(hot, _HOT_SCALES)))
                searched = len(self.fitted.charts)
                self._lead(self.rng.permutation(self.uncharted_images())[: left // _ONE_IN_FOR_IMAGES])
            abreast = int(np.clip(left / cost / 2, 1, max(4, min(climbs, _MOST_ABREAST))))
            starts, values, blind = self._leads.take(abreast, probe > 0)
            if not len(starts) or climbs - last_find > _PATIENCE:
                break
            before, (z, heights) = terrain.spent, terrain.lifted(starts, values)
            routines = [self._ascent(*own) for own in zip(z, heights.tolist(), blind.tolist(), strict=True)]
            peaks = terrain.run(routines, start + most_calls)
            cost, climbs = max((terrain.spent - before) / len(starts), ndim + 2), climbs + len(starts)
            fitted = self.fitted
            for peak in sorted(filter(None, peaks), key=lambda peak: -peak.height):
                if self._adopt(peak, start + most_calls):
                    last_find = climbs
                    horizon = max(horizon, int(_PERSISTENCE * (terrain.spent - start)))
            if self.fitted is not fitted:
                self._leads.rejudge()
            found_at += [climbs] * (len(self.finds) - len(found_at))
        self.climbs += climbs
        for find, at in zip(self.finds, found_at, strict=True):
            # An earlier search's find is no longer late once this one has gone on for a while.
            find.late = (
                at > (1 - _RECENT) * climbs and probe > 0
                if at
                else find.late and climbs < _RECENT * self.climbs
            )
        if self._on_new_ground(known, top):
            self._restart_scans(None)

    def visit_neighbours(self, calls: int) -> None:
        """Probe across the seams and along the ridges of each heavy chart, and of those that this finds."""
        ndim, terrain = self.space.ndim, self.terrain
        limit, visited = terrain.spent + calls, list[Chart]()
        while waiting := [
            self.fitted.charts[index]
            for index in np.argsort(-self.fitted.log_weights)
            if self.fitted.log_weights[index] > LOG_WORTH_A_VISIT
            and not any(self.fitted.charts[index] is chart for chart in visited)
        ]:
            visited.append(waiting[0])
            drawn = waiting[0].from_cube(sobol_points(self._count(_RIDGE_DRAWS), ndim, self.rng))
            if len(drawn := drawn[self.space.contains(drawn)]) < 2:
                continue
            groups = [*across_seams(drawn, self.space), *along_ridges(drawn, self.space, self.rng)]
            if len(visited) == 1 and terrain.spent + _ROOM_FOR_AXES * sum(map(len, groups)) < limit:
                groups += along_axes(drawn, self.space, self.rng)
            position, group = (
                np.concatenate(groups),
                np.repeat(np.arange(len(groups)), list(map(len, groups))),
            )
            inside = self.space.contains(position)
            position, group = position[inside], group[inside]
            if terrain.spent + len(position) + 10 * ndim > limit:
                return
            values = terrain.evaluate(position)
            z, heights = terrain.lifted(position, values)
            rows = np.flatnonzero(self._near_the_top(heights) & (self.surprise(position, values) > FOREIGN))
            rows = rows[np.argsort(-heights[rows])]
            rows = rows[np.sort(np.unique(group[rows], return_index=True)[1])]
            # The chart's own shape is the best guess at a neighbour's.
            axes = np.linalg.inv(whitener(moments(self.space.to_normal(drawn).T, np.ones(len(drawn)))[1]))
            rows = rows[: max((limit - terrain.spent) // (_NEIGHBOUR_COST * (ndim + 3)), 1)]
            climbs = [
                climb(z[row], heights[row], self._familiar, self._count(CLIMB_STEPS["neighbour"]), axes=axes)
                for row in rows
            ]
            for peak in sorted(filter(None, terrain.run(climbs, limit)), key=lambda peak: -peak.height):
                self._adopt(peak, limit, foreseen=True)

    def follow(self, z: Array, height: float, calls: int) -> None:
        """Climb from a point, and adopt the peak if it is new."""
        limit = self.terrain.spent + calls
        if peak := self.terrain.finish(self._ascent(z, height, False), limit):
            self._adopt(peak, limit, foreseen=True)

    def climb_from_prior(self, limit: int) -> bool:
        """Make a few more climbs from prior draws, and say whether there were calls for any to finish."""
        ndim, finished = self.space.ndim, self.prior_climbs
        if limit - self.terrain.spent < _FEW_CLIMBS * _LEAD_COST * (ndim + 3) / 2:
            return False
        starts: list[tuple[Array, float]] = []
        while not starts and self.terrain.spent + _FEW_CLIMBS < limit:
            z = self.rng.standard_normal((_FEW_CLIMBS, ndim))
            starts = [
                own for own in zip(z, self.terrain.heights(z).tolist(), strict=True) if own[1] > -np.inf
            ]
        climbs = [self._ascent(point, height, True) for point, height in starts]
        for peak in filter(None, self.terrain.run(climbs, limit)):
            self._adopt(peak, limit)
        self.climbs += len(climbs)
        return self.prior_climbs > finished

    @property
    def searched(self) -> bool:
        """Whether enough climbs have come from the prior to meet a second mode with a fair basin."""
        return self.arrivals >= FEWEST_ARRIVALS or self.prior_climbs >= _MOST_PRIOR_CLIMBS

    @property
    def aliased(self) -> bool:
        """Whether a scan has so many cells that climbs from the prior would only end on its aliases."""
        return any(scan.n_cells > _MOST_CLIMBED_CELLS for scan in self.scans)

    def surprise(self, position: Array, log_target: Array) -> Array:
        return self._surprise_under(self.fitted, position, log_target)

    def lucky(self, find: Find) -> bool:
        """Whether few probes lay where the find's skirt is the highest, and so could have shown it."""
        # Later probes from the charts include the find's own, which could not have shown it.
        probes = self._probes[self._blind | (np.arange(len(self._probes)) < find.probes)]
        step = len(probes) // _PROBES_JUDGED + 1
        position = np.concatenate([self.space.from_normal(find.point[None]), probes[::step]])
        owner = np.argmax(self._skirts.of(self.fitted).shares(position)[0], axis=0)
        return not find.foreseen and step * np.sum(owner[1:] == owner[0]) < LUCKY_PROBES

    def hidden_twins(self, modes: list[Array]) -> float:
        """How likely a further, narrower mode is to have gone unseen. `modes` lists each one's charts."""
        skirts = self._skirts.of(self.fitted)
        return hidden_twins(skirts, modes, self._watched, self.arrivals, self.space, self.rng)

    def well_probed(self, position: Array) -> bool:
        """Whether these points would show a narrower twin of any heavy chart, nearly wherever it lay."""
        heavy = list(np.flatnonzero(self.fitted.log_weights > LOG_WORTH_A_VISIT)[:, None])
        skirts = self._skirts.of(self.fitted)
        h = hidden_twins(skirts, heavy, position, self.arrivals, self.space, self.rng)
        return h < _WELL_PROBED

    def assigned(self) -> int:
        """How many draws from the prior are known to lie in the basin of a mode that matters."""
        return self.arrivals + self._leads.foretold()

    def _surprise_afar(self, position: Array, log_target: Array) -> Array:
        return self._surprise_under(self._skirts.of(self.fitted), position, log_target)

    def _surprise_under(self, surrogate: Mixture, position: Array, log_target: Array) -> Array:
        return np.asarray(log_target - self.log_mass - np.maximum(surrogate.log_density(position), -1e300))

    def _lead(self, position: Array, from_prior: bool = False) -> None:
        self._leads.add(position, self.terrain.evaluate(position), from_prior, afar=from_prior)

    def _ascent(self, z: Array, height: float, from_prior: bool) -> Asks[Peak | None]:
        peak = yield from climb(z, height, self._familiar, self._count(CLIMB_STEPS["lead"]))
        self.prior_climbs += from_prior
        self.arrivals += from_prior and (peak is None or peak.height > self._top.height - SURPRISE)
        return peak

    def _probed(self, position: Array, blind: bool = False) -> Array:
        """Note some probes; `blind` ones owe nothing to the charts."""
        self._blind = np.r_[self._blind, np.full(len(position), blind)]
        self._probes = np.concatenate([self._probes, position])
        return position

    def _rescaled(self, count: int, scales: tuple[float, float]) -> Array:
        """Draws moved towards or away from their chart's centre, as for a colder or hotter posterior."""
        position = self._drawn(count)
        owner = np.argmax(self.fitted.log_chart_densities(position), axis=0)
        centre, scale = (
            self.space.to_normal(self.centres())[owner],
            self.rng.uniform(np.log(scales[0]), np.log(scales[1]), len(owner)),
        )
        step = np.exp(scale)[:, None] * (self.space.to_normal(position) - centre)
        step /= np.maximum(np.abs(step).max(axis=1, keepdims=True, initial=0) / LONGEST_STEP, 1)
        position = self.space.from_normal(centre + step)
        return position[self.space.contains(position)]
