"""The search of a short run: climbs from many starts, and cheap tests for a rough function."""

import copy
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

import numpy as np
from scipy.special import chdtri

from tqpipe.arrays import Array, normalised
from tqpipe.maths.charts.layers import Unbox
from tqpipe.maths.emulation.climbing import climb, climb_like
from tqpipe.maths.emulation.peak import Peak, measured
from tqpipe.maths.emulation.surface import Asks, OutOfCalls, Surface, log_stretch
from tqpipe.maths.emulation.trails import Trail, no_valley, valley_depth
from tqpipe.maths.stats.sobol import sobol_points
from tqpipe.maths.stats.weights import effective_size

# With this many climbs, a mode whose basin is a third of the prior is missed by one search in a hundred.
ENOUGH_CLIMBS = 12
# What a climb gains on its way in says nothing of what is left. That is taken to be this first share of the
# calls if they would usually finish a climb, and less in proportion if they are fewer.
_EARLY_SHARE = 0.4
# Even the best prior draw is extreme along some axis, so shrinking it towards the prior's median by one of
# these factors shortens a climb. That also sends every seed to the same peak, so it is done only where the
# calls would not last for the usual number of steps.
_SHRINKING, _USUAL_STEPS, _STEPS_AN_AXIS = np.array([[0.2], [0.55]]), 8, 2
# The tests come after this many, which may yet change the top.
_CLIMBS_BEFORE_TESTS = 4
# While new peaks turn up, the search goes on for this many climbs after the last, up to a limit.
_CLIMBS_A_PEAK, _MOST_CLIMBS = 6, 60
# Prior draws to start from: this share of the calls, and at most this many for each parameter.
_SCATTER_SHARE, _SCATTER_AN_AXIS = 0.07, 12
# The posterior is broad if their weights are worth this many points, plus this share of them.
_BROAD_POINTS, _BROAD_SHARE = 3, 0.05
# A peak with less than this log share of the mass cannot matter, and at most this many are kept.
_LOG_NEGLIGIBLE, _MOST_MODES = -9.0, 8
# Smooth models often have a far lower peak or two where the data count as noise. More mean roughness.
MOST_MINOR_PEAKS = 2
# A climb has joined a mode within this many times the squared radius that holds all but that share of a
# normal, provided that it has fallen by this share of the normal's fall.
_FAMILIAR, _FAMILIAR_TAIL, _LEAST_FALL = 2.0, 1e-3, 0.25
# Points on the line through the top along each axis, and the dip in log likelihood that makes a valley.
_TRANSECT_POINTS, _VALLEY = 10, 1.0
# A spike near the top shows in draws from these powers of the posterior, as a rise of this much.
_COLD_POWERS, _SPIKE = (4.0, 40.0), 0.3
# A spike is taken to be this share of the mode's width until it is measured.
_SPIKE_WIDTH = 0.1
# Those draws, and the prior draws that calls to spare may go on, for each of d + 2.
_COLD_DRAWS, _PROBES = 35, 80
# Climbs start from this many of the latter. All that ends by this share of the search's calls.
_PROBE_CLIMBS, _PROBING_SHARE = 2, 0.75
# A climb is begun only with calls for this many steps, each with a line search of about this many calls.
_FEWEST_STEPS, _LINE_CALLS = 5, 3
_FUNNEL = "a funnel, whose top holds little mass"


@dataclass
class Survey:
    """What a search has found and done.

    `modes` are heaviest first, and `signs` are those of roughness. `starts` are unused positions, each
    followed by its log target, and `trails` are the steps of the finished climbs, in the same form. A
    `broad` posterior fills much of the prior.
    """

    modes: list[Peak] = field(default_factory=list)
    minor: list[Peak] = field(default_factory=list)
    starts: list[list[float]] = field(default_factory=list)
    trails: list[list[float]] = field(default_factory=list)
    climbs: int = 0
    probes: int = 0
    transected: bool = False
    cooled: bool = False
    confirmed: bool = False
    broad: bool = False
    signs: list[str] = field(default_factory=list)

    @property
    def complete(self) -> bool:
        return self.climbs >= ENOUGH_CLIMBS and self.transected and self.cooled

    @property
    def wary(self) -> bool:
        """Only the first climb watches for a funnel; not in a broad posterior, which relies on no top."""
        return not (self.climbs or self.broad)

    @property
    def roughness(self) -> list[str]:
        """Every sign, in words."""
        peaks = len(self.modes) + len(self.minor)
        many = len(self.modes) > 1 or len(self.minor) > MOST_MINOR_PEAKS
        return [f"{peaks} separate peaks", *self.signs] if many else self.signs

    @property
    def guesses(self) -> list[Peak]:
        """Normals to start an emulator from. The top of a broad posterior may be far from its bulk."""
        top = self.modes[0]
        prior = replace(top, z=np.zeros(len(top.z)), axes=np.eye(len(top.z)))
        return [prior] if self.broad and len(self.modes) == 1 else [mode.unbent() for mode in self.modes]

    def note(self, trail: Trail) -> None:
        self.trails += trail.rows
        self.signs += [_FUNNEL] if trail.in_funnel else []

    def shortfall(self, position: Array, log_target: Array) -> float:
        """How far log Z may be off for an unfinished climb, given the run's points in their order.

        Its last steps say little, as a climb crawls before it turns a corner. So it may gain as much again
        as all the later calls did; and one more allows for a width that was not measured.
        """
        top = self.modes[0]
        if top.arrived:
            return 0.0
        best = np.maximum.accumulate(_heights(top, position, log_target))
        best = best[best > -np.inf]
        usual = _usual_steps(len(top.z)) * (_LINE_CALLS + len(top.z))
        early = _EARLY_SHARE * min(len(best) / usual, 1.0)
        return 1 + float(best[-1] - best[int(early * len(best))])

    def is_overtopped(self, position: Array, log_target: Array) -> bool:
        """Whether any of these points stands clearly above every peak."""
        top = max([*self.modes, *self.minor], key=lambda peak: peak.height)
        return bool(_heights(top, position, log_target).max() > top.height + _SPIKE)

    def to_json(self) -> dict[str, Any]:
        def plain(peak: Peak) -> list[Any]:
            arrays = (peak.frame.shift, peak.z, peak.axes)
            return [
                *(array.tolist() for array in arrays),
                peak.height,
                peak.arrived,
                peak.measured,
            ]

        peaks = {name: [plain(peak) for peak in getattr(self, name)] for name in ("modes", "minor")}
        return asdict(replace(self, modes=[], minor=[])) | peaks

    @classmethod
    def from_json(cls, stored: dict[str, Any], boxed: Array) -> Self:
        def peak(
            shift: Any, z: Any, axes: Any, height: float, arrived: bool, measured: bool, *_: Any
        ) -> Peak:
            return Peak(Unbox(boxed, np.array(shift)), np.array(z), height, np.array(axes), arrived, measured)

        modes, minor = ([peak(*own) for own in stored[name]] for name in ("modes", "minor"))
        return replace(cls(**copy.deepcopy(stored)), modes=modes, minor=minor)


def _heights(peak: Peak, position: Array, log_target: Array) -> Array:
    return log_target + log_stretch(peak.frame, peak.frame.forward(position.T)[0].T)


def begin(
    surface: Surface, start: Array | None, rng: np.random.Generator, unless_broad: bool = False
) -> Survey:
    """Draw from the prior, and climb from the best point. There is no mode if all values were zero.

    With `unless_broad`, no climb is made on a broad posterior.
    """
    prior, survey = surface.prior, Survey()
    size = max(2, min(int(_SCATTER_SHARE * surface.left), _SCATTER_AN_AXIS * (prior.ndim + 2)))
    if start is not None:
        surface(start[None])
    while size := min(size, surface.left):
        surface(prior.from_unit(sobol_points(size, prior.ndim, rng)))
        if surface.known[1].max(initial=-np.inf) > -np.inf:
            break
    position, values = surface.known
    heights = values + prior.log_stretch(prior.to_normal(position))
    # High points lead to the top soonest, and random ones to narrow modes that the high ones pass by.
    ranked = np.argsort(-heights, kind="stable")[: np.sum(values > -np.inf)]
    rows = list(dict.fromkeys(np.column_stack([ranked, rng.permutation(ranked)]).ravel()))[:_MOST_CLIMBS]
    if rows:
        survey.starts = np.column_stack([position[rows], values[rows]]).tolist()
        worth = effective_size(normalised(values - prior.log_reference(position)))
        survey.broad = bool(worth > _BROAD_POINTS + _BROAD_SHARE * len(values))
        if survey.broad and unless_broad:
            return survey
        if len(_SHRINKING) < surface.left < _usual_steps(prior.ndim) * _step_calls(surface):
            survey.starts[0] = _shrunk(surface, position[rows[0]], values[rows[0]])
        _climb_from_starts(survey, surface, 1, rng)
    return survey


def _shrunk(surface: Surface, position: Array, log_target: float) -> list[float]:
    """The highest of a start and its shrunken copies, followed by its log target."""
    prior = surface.prior
    nearer = prior.from_normal(_SHRINKING * prior.to_normal(position))
    tried, values = np.vstack([position, nearer]), np.r_[log_target, surface(nearer)]
    best = np.argmax(values + prior.log_stretch(prior.to_normal(tried)))
    return [*tried[best].tolist(), float(values[best])]


def _usual_steps(ndim: int) -> int:
    return _USUAL_STEPS + _STEPS_AN_AXIS * ndim


def _step_calls(surface: Surface) -> int:
    return _LINE_CALLS + (1 if surface.with_gradient else surface.prior.ndim)


def carry_on(survey: Survey, surface: Surface, overtime: int, rng: np.random.Generator) -> None:
    """Climb and test for as long as the surface's calls last, or until the search is complete.

    If the highest climb is then unfinished or unmeasured, it may have `overtime` more calls.
    """
    _finish(survey, surface)
    # Every climb would go down the same neck, so the calls are better spent on the emulator.
    if _FUNNEL not in survey.signs:
        _search(survey, surface, rng)
    surface.limit += overtime
    _finish(survey, surface)


def _finish(survey: Survey, surface: Surface) -> None:
    """Take up the climbs, and the measuring, that ran out of calls."""
    for peak in [peak for peak in survey.modes if not peak.measured]:
        survey.modes = [other for other in survey.modes if other is not peak]
        if not peak.arrived:
            trail = Trail(wary=survey.wary)
            [peak] = surface.run([climb(surface, peak, trail, survey.confirmed)])
            survey.note(trail)
            survey.climbs += peak.arrived
        if not any(_belongs(peak, other) for other in survey.modes):
            _adopt(survey, surface, peak)


def _search(survey: Survey, surface: Surface, rng: np.random.Generator) -> None:
    ndim, step = surface.prior.ndim, _step_calls(surface)
    cost, cold = 2.0 * _FEWEST_STEPS * step, _COLD_DRAWS * (ndim + 2)
    while True:
        if survey.climbs >= _CLIMBS_BEFORE_TESTS and not survey.transected:
            _confirm(survey, surface)
            _transect(survey, surface, rng)
        if survey.climbs >= ENOUGH_CLIMBS and not survey.cooled and cold <= surface.left:
            _cool(survey, surface, cold, rng)
        peaks = len(survey.modes) + len(survey.minor)
        wanted = ENOUGH_CLIMBS + (_CLIMBS_A_PEAK * peaks if survey.roughness else 0)
        count = min(min(wanted, _MOST_CLIMBS) - survey.climbs, max(1, int(surface.left / cost / 2)))
        count = min(count, max(survey.climbs, 1))  # A climb can merge only into those that ended before it.
        if count < 1 or surface.left < _FEWEST_STEPS * step:
            break
        before = surface.spent
        _climb_from_starts(survey, surface, count, rng)
        cost = max((surface.spent - before) / count, step)
    room = int(_PROBING_SHARE * surface.limit - _PROBE_CLIMBS * cost) - surface.spent
    spare = min(room, _PROBES * (ndim + 2) - survey.probes)
    if survey.complete and spare > _PROBE_CLIMBS:
        _probe(survey, surface, spare, rng)


def _climb_from_starts(survey: Survey, surface: Surface, count: int, rng: np.random.Generator) -> None:
    rows = np.reshape(survey.starts[:count], (-1, surface.prior.ndim + 1))
    position, values, survey.starts = rows[:, :-1], rows[:, -1], survey.starts[count:]
    if len(rows) < count:
        fresh = surface.prior.from_unit(rng.random((count - len(rows), surface.prior.ndim)))
        position, values = np.concatenate([position, fresh]), np.concatenate([values, surface(fresh)])
    starts = [Peak.at(position[row], values[row], surface.prior) for row in np.flatnonzero(values > -np.inf)]
    survey.climbs += _climb_from(survey, surface, starts, survey.modes[0] if survey.modes else None)


def _climb_from(survey: Survey, surface: Surface, starts: list[Peak], like: Peak | None = None) -> int:
    """Climb, take up any new peaks, and return the number of climbs that reached their end."""

    def familiar(point: Peak) -> bool:
        return any(_belongs(point, peak) for peak in (*survey.modes, *survey.minor))

    strict = bool(survey.modes)
    trails = [Trail(familiar, survey.trails, wary=survey.wary) for _ in starts]
    ends = surface.run(
        [
            climb_like(surface, start, like, trail) if like else climb(surface, start, trail, strict)
            for start, trail in zip(starts, trails, strict=True)
        ]
    )
    if strict and any(end.arrived and not trails[0].is_known(end) for end in ends):
        _confirm(survey, surface)
    for end, trail in sorted(zip(ends, trails, strict=True), key=lambda pair: -pair[0].height):
        if end.arrived or not survey.modes or end.height > survey.modes[0].height:
            if not trail.is_known(end):
                _adopt(survey, surface, end)
            survey.note(trail)
    return sum(end.arrived for end in ends)


def _confirm(survey: Survey, surface: Surface) -> None:
    """Repeat the first climb strictly. It was hasty, and may have stopped short of the top."""
    if survey.confirmed:
        return
    hasty = survey.modes[0]
    [end] = surface.run([climb(surface, hasty, trail := Trail())])
    survey.note(trail)
    survey.confirmed = end.arrived
    if end.height > hasty.height + _SPIKE:
        del survey.modes[0]
        _adopt(survey, surface, replace(end, measured=False))
    else:
        survey.modes[0] = replace(hasty, z=end.z, height=end.height)


def _belongs(point: Peak, peak: Peak) -> bool:
    """Whether the point is on the peak's own slopes: near it, and not much higher than they would be."""
    peak = peak.reframed(Unbox(point.frame.probit, peak.frame.shift))
    point = point.reframed(peak.frame)
    square = peak.distance(point.z)
    drop = peak.height - point.height
    return bool(
        square < _FAMILIAR * chdtri(len(peak.z), _FAMILIAR_TAIL) and drop > _LEAST_FALL * square / 2 - _SPIKE
    )


def _adopt(survey: Survey, surface: Surface, peak: Peak) -> None:
    prior, peak = surface.prior, peak.sound()
    if prior.periodic.any():
        peak = peak.reframed(Peak.at(peak.position, 0.0, prior).frame)
    if survey.modes and peak.height < survey.modes[0].height and _joined(surface, peak, survey.modes[0]):
        return
    # The climb's own widths are rough, so a peak is ruled out unmeasured only if it is far lower.
    high = not survey.modes or peak.height > survey.modes[0].height + _LOG_NEGLIGIBLE - prior.ndim
    if (
        peak.arrived
        and not peak.measured
        and (high or peak.log_mass > survey.modes[0].log_mass + _LOG_NEGLIGIBLE)
    ):
        [peak] = surface.run([measured(surface, peak, correlations=high)])
    peaks = [peak.sound(), *(old for old in survey.modes if not _belongs(old, peak))]
    peaks.sort(key=lambda own: -own.log_mass)
    kept = min(_MOST_MODES, sum(own.log_mass >= peaks[0].log_mass + _LOG_NEGLIGIBLE for own in peaks))
    survey.modes, survey.minor = peaks[:kept], survey.minor + peaks[kept:]


def _joined(surface: Surface, low: Peak, high: Peak) -> bool:
    """With no dip on the way to a higher peak, a climb only stalled."""

    def tested() -> Asks[bool]:
        try:
            return (yield from no_valley(surface, low, high.z, high.height - low.height))
        except OutOfCalls:
            return False

    return not surface.prior.periodic.any() and surface.run([tested()])[0]


def _transect(survey: Survey, surface: Surface, rng: np.random.Generator) -> None:
    """Cross the prior along each axis through the top. A smooth likelihood falls away on both sides."""
    prior, top = surface.prior, survey.modes[0]
    if surface.left < _TRANSECT_POINTS * prior.ndim + 1:
        return
    survey.transected, axes = True, np.arange(prior.ndim)
    unit = (np.arange(_TRANSECT_POINTS)[:, None] + rng.random(prior.ndim)) / _TRANSECT_POINTS
    levels = prior.to_normal(prior.from_unit(unit)).T
    z = np.tile(top.z, (prior.ndim, _TRANSECT_POINTS, 1))
    z[axes, :, axes] = levels
    position = top.frame.inverse(np.vstack([top.z, *z]).T).T
    values = surface(position)
    logs = values - np.where(values > -np.inf, prior.log_density(position), 0.0)
    leads = []
    for axis, line in enumerate(logs[1:].reshape(prior.ndim, -1)):
        place = int(np.searchsorted(levels[axis], top.z[axis]))
        whole = np.maximum(np.insert(line, place, logs[0]), logs[0] - 1e100)
        if valley_depth(whole) > _VALLEY:
            survey.signs.append(f"valleys along {prior.names[axis]!r}")
        elif np.any(line == logs[0]) and np.abs(np.diff(whole)).max() > _VALLEY:
            survey.signs.append(f"steps along {prior.names[axis]!r}")
        else:
            continue
        leads.append(1 + axis * _TRANSECT_POINTS + int(np.argmax(line)))
    _climb_from(
        survey,
        surface,
        [Peak.at(position[row], values[row], prior) for row in leads if values[row] > -np.inf],
    )


def _probe(survey: Survey, surface: Surface, count: int, rng: np.random.Generator) -> None:
    """Climb from the prior draws that are highest for their distance, as they are near a small mode."""
    prior, top = surface.prior, survey.modes[0].unbent()
    survey.probes += count
    z = top.frame.forward(prior.from_unit(sobol_points(count, prior.ndim, rng)).T)[0].T
    [heights] = surface.run([surface.heights(top.frame, z)])
    fall = 0.5 * top.distance(z)
    rows = np.argsort((top.height - heights + prior.ndim) / (fall + prior.ndim))[:_PROBE_CLIMBS]
    frame = survey.modes[0].frame
    starts = [replace(top, z=z[row], height=float(heights[row])).reframed(frame) for row in rows]
    survey.climbs += _climb_from(
        survey, surface, [own for own in starts if own.height > -np.inf], survey.modes[0]
    )


def _cool(survey: Survey, surface: Surface, count: int, rng: np.random.Generator) -> None:
    """Draw close to the top, where posterior draws never go in many dimensions, and a spike may stand."""
    prior, top = surface.prior, survey.modes[0]
    survey.cooled = True
    powers = np.geomspace(*_COLD_POWERS, count)[:, None]
    z = top.z + rng.standard_normal((count, prior.ndim)) / np.sqrt(powers) @ top.axes.T
    [heights] = surface.run([surface.heights(top.frame, z)])
    best = int(np.argmax(heights))
    if heights[best] > top.height + _SPIKE:
        _climb_from(
            survey, surface, [Peak(top.frame, z[best], float(heights[best]), _SPIKE_WIDTH * top.axes)]
        )
        if len(survey.modes) == 1 and top.arrived:
            survey.signs.append("a rise where the climbs had found the top")
