"""ActiveRefine's plan: search for missed mass, refit the charts, and grow trees where charts cannot fit."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tqpipe.arrays import Array
from tqpipe.maths.charts.group import Group
from tqpipe.maths.charts.proposal import Proposal, draw
from tqpipe.maths.explore.chart_rounds import POOR, ChartRounds
from tqpipe.maths.explore.modes import unseen_copies
from tqpipe.maths.explore.outcome import Refined, summed_up
from tqpipe.maths.explore.scouting import NEW_GROUND, Scout
from tqpipe.maths.explore.switches import find_switches
from tqpipe.maths.explore.tempering import anneal
from tqpipe.maths.explore.terrain import Terrain
from tqpipe.maths.fitting.cloud import Cloud
from tqpipe.maths.fitting.islands import count_modes, fit_mixture, island_shares
from tqpipe.maths.partition.rounds import LARGEST_ROUND, ROUNDS, Grown, grow_trees
from tqpipe.problem.space import Space

# Shares of the calls. Each kind of search has a usual share, and a larger one while it is paying.
_TEMPERING_SHARE, _SURVEY_SHARE = 0.55, 0.2
_SCOUT_SHARE, _MOST_SCOUT_SHARE = 0.3, 0.6
_SCAN_SHARE, _MOST_SCAN_SHARE = 0.45, 0.75
_VISIT_SHARE = 0.08
# Tempering is of no use on fewer calls an axis than the first, and a survey wants the second.
_TEMPERING_CALLS_AN_AXIS, _SURVEY_CALLS_AN_AXIS = 800, 100
# Climbs from the prior do little among the many peaks of a rough axis, so there they get this part.
_SCOUT_PART_IF_ROUGH = 0.35
# A round takes this share at most, and usually less: enough for a chart's numbers.
_ROUND_SHARE, _USUAL_ROUND_SHARE, _ROUND_CALLS = 0.12, 1 / 24, 1000
_MOST_ROUNDS = 20
# A scan rules out further peaks once it would have met each about this many times.
SOUND_COVERAGE = 5.0
# Among modes of equal share, climbs go on until one more would have been missed with at most this chance.
_SOUND_UNSEEN_COPIES = 0.12
# Trees take over from charts whose misfit on fresh points is above this. Where there are rough axes or
# steps, a POOR first round decides, and with copies a hopeless one. Elsewhere charts promise more digits, so
# they get several rounds, and more for as long as the misfit falls by this factor.
_FOR_TREES, _HOPELESS, _PATIENT_ROUNDS, _STALLED = 0.08, 1.5, 5, 0.75
# Before trees take over, so few charts are refitted; and they stay if their misfit is then below this.
_QUICKLY_REFITTED, _MATCHED = 8, 0.02
# A refit that cuts the last one's misfit to this share has found the shape, and earns another round.
_BREAKTHROUGH = 0.25
# In so few dimensions, a chart for every copy is quickly fitted.
_CHEAP_AXES = 3
# A leaf's chart has too many numbers past this dimension; and a round needs this many calls an axis.
_MOST_TREE_AXES, _TREE_CALLS_AN_AXIS = 30, 20
# Trees that have not settled gain more from further points than the estimate does: they get this share of
# the overtime.
_TREE_OVERTIME = 0.6
# Every density costs a pass over the group: six labels at most, or four if the copies lie on each other.
_MOST_COPIES, _MOST_IDLE_COPIES = 720, 24
# Below this error of log Z, spare calls search rather than polish.
_PRECISE_ENOUGH = 7e-4
# The estimate then lends up to this many calls an axis, to probe the modes' cores, where few draws ever fall.
_CORE_PROBES_AN_AXIS = 300
# However coarse a scan is, the estimate is still wanted to half of this.
_MOST_UNSEEN = 0.02
# The draws are judged as if they were at least this many points an axis, and so many more, lest one decide.
_JUDGED_AN_AXIS, _JUDGED = 10, 20
# The share of a second search that goes on probes, not climbs: with precision to spare, and among many modes.
_PROBE_IF_PRECISE, _PROBE_AMONG_MODES = 0.85, 0.8


@dataclass(frozen=True)
class Brief:
    """What refinement may spend and do.

    `calls` is the cap, and `overtime` more may go on work that is still finding mass. `afterwards` is what
    the estimate will have if all of `calls` are spent; with none given, spare calls are handed back.
    If the charts' misfit at the draws exceeds `resample_above`, the draws are first tempered onwards.
    A `thin` sampler had too few calls to be trusted with finding the modes.
    `earlier` is the summary of a refinement that this one carries on.
    """

    calls: int
    overtime: int = 0
    afterwards: int = 0
    rounds: int | None = None
    batch: int | None = None
    scout: bool = True
    scan: bool = True
    bend: bool = True
    thin: bool = False
    most_leaves: int | None = None
    resample_above: float = np.inf
    earlier: Mapping[str, Any] = field(default_factory=dict)

    def extended(self, calls: int) -> "Brief":
        """With so many calls of the overtime taken up, and so lost to the estimate."""
        return replace(
            self, calls=self.calls + calls, overtime=self.overtime - calls, afterwards=self.afterwards - calls
        )


def refine_proposal(
    proposal: Proposal,
    draws: Cloud,
    known: tuple[Array, Array],
    log_target: Callable[[Array], Array],
    space: Space,
    rng: np.random.Generator,
    brief: Brief,
) -> Refined:
    """`known` holds the positions and log targets of all points so far, from which the search takes leads."""
    terrain, fitted = Terrain(log_target, space), proposal.smooth
    # Searching must leave the calls for the rounds that were asked for.
    calls = brief.calls - (brief.batch or 0) * (brief.rounds or 1)
    spread = draws.flattened(_JUDGED_AN_AXIS * space.ndim + _JUDGED)
    astray = spread.misfit(fitted.log_density(spread.position))[0] > brief.resample_above
    if proposal.trees and calls > ROUNDS * _TREE_CALLS_AN_AXIS * space.ndim:
        # Earlier trees know more than the sampler's draws do.
        position = draw(proposal.mixture, int(_ROUND_SHARE * calls), space.ndim, rng)
        values = terrain.evaluate(position)
        kept = (position[values > -np.inf], values[values > -np.inf])
        if len(kept[1]):
            draws = Cloud(*kept, proposal.mixture.log_density(kept[0]))
            known = (np.concatenate([known[0], kept[0]]), np.concatenate([known[1], kept[1]]))
    elif astray and calls > _TEMPERING_CALLS_AN_AXIS * space.ndim:
        run = anneal(terrain.evaluate, space, int(_TEMPERING_SHARE * calls), rng, start=spread)
        if len(run.position):
            tempered = (run.position, run.log_target, np.ones(len(run.position)))
            fitted, draws = fit_mixture(*tempered, space, rng, brief.bend), Cloud.of_draws(*tempered)
    log_mass = draws.log_mass((proposal.fitted if proposal.trees else fitted).log_density(draws.position))
    log_mass = log_mass if np.isfinite(log_mass) else float(draws.log_target.max())
    scout, start = Scout(fitted, log_mass, terrain, rng), terrain.spent
    if brief.scout:
        _search(scout, known, calls - start, brief)
    rounds = ChartRounds(scout, draws, log_mass, brief.bend)
    if brief.rounds:
        size = brief.batch or (brief.calls - terrain.spent) // brief.rounds
    else:
        usual = max(_ROUND_CALLS, _USUAL_ROUND_SHARE * (calls - start), 3 * space.ndim**2)
        size = brief.batch or int(min(_ROUND_SHARE * (calls - start), usual))
    grown = None
    if not _fit_charts(rounds, size, brief):
        grown = _grow_trees(rounds, size, brief)
    return summed_up(rounds, grown, draws, float(log_mass))


def _search(scout: Scout, known: tuple[Array, Array], calls: int, brief: Brief) -> None:
    terrain, start = scout.terrain, scout.terrain.spent
    scout.summit(*known, int(_SCOUT_SHARE * calls))
    survey = max(_SURVEY_SHARE * calls, min(_SURVEY_CALLS_AN_AXIS * scout.space.ndim, calls / 2))
    trail = scout.survey(int(min(survey, calls - (terrain.spent - start))), brief.scan)
    known = (
        np.concatenate([own for own, _ in [known, *trail]]),
        np.concatenate([own for _, own in [known, *trail]]),
    )
    for scan in scout.scans:
        # An earlier scan still counts if it was made on the same ground.
        if brief.earlier.get("log_mass", -np.inf) > scout.log_mass - NEW_GROUND:
            scan.points = sum(own["points"] for own in brief.earlier["scans"] if own["axes"] == scan.axes)
    left = calls - (terrain.spent - start)
    share = _SCOUT_PART_IF_ROUGH * calls if scout.scans else calls
    usual, most = (max(own * share - (calls - left) // 2, 0) for own in (_SCOUT_SHARE, _MOST_SCOUT_SHARE))
    end_of_scans = terrain.spent + int(_MOST_SCAN_SHARE * (left + brief.overtime))
    scout.scan(int(_SCAN_SHARE * left), end_of_scans - terrain.spent - int(usual), SOUND_COVERAGE)
    scout.explore(
        *known, int(usual), int(max(min(most, end_of_scans - terrain.spent), usual) if scout.scans else most)
    )
    scout.visit_neighbours(
        min(int(_VISIT_SHARE * calls), calls + brief.overtime // 2 - (terrain.spent - start))
    )
    scout.scan(0, end_of_scans - terrain.spent, SOUND_COVERAGE)


def _fit_charts(rounds: ChartRounds, size: int, brief: Brief) -> bool:
    """Refit until the charts settle or the calls end; but return False as soon as trees are called for."""
    scout, terrain, ndim = rounds.scout, rounds.scout.terrain, rounds.scout.space.ndim
    rugged, copied = bool(scout.scans or scout.stepped), any(map(scout.moves_mass, scout.symmetries))
    copied = copied and ndim > _CHEAP_AXES
    halfway, misfits, copies_left = (terrain.spent + brief.calls) / 2, list[float](), False
    refitted, searched, found = list[float](), False, False
    may_grow = brief.most_leaves != 1 and ndim <= _MOST_TREE_AXES
    while rounds.done < (brief.rounds or _MOST_ROUNDS) and (brief.rounds or rounds.calm < 2):
        overtime = brief.overtime if rounds.rising or found or (scout.scans and not rounds.done) else 0
        if not 0 < size <= brief.calls + overtime - terrain.spent:
            break
        position, values = rounds.draw(size)
        if rounds.done == 1:
            failing = rounds.foreseen > (POOR if rugged else _HOPELESS if copied else np.inf)
            failing = failing or bool(brief.earlier.get("leaves"))
        elif rugged or copied:
            failing = rounds.foreseen > _FOR_TREES
        else:
            overdue = rounds.done >= _PATIENT_ROUNDS or (rounds.done > 2 and terrain.spent > halfway)
            failing = overdue and rounds.foreseen > max(_FOR_TREES, _STALLED * min(misfits[-2:]))
        failing = failing or (copies_left and rounds.done > 2)
        failing = failing and not (len(refitted) > 1 and refitted[-1] < _BREAKTHROUGH * refitted[-2])
        misfits.append(rounds.foreseen)
        failing = failing and may_grow and rounds.cloud.effective_size > 0
        failing = failing and _tree_rounds(rounds, size, brief)[1] >= 2
        if failing and (copies_left or scout.stepped or len(scout.fitted.charts) > _QUICKLY_REFITTED):
            return False
        rounds.refit(afresh=failing and min(refitted[-1:], default=rounds.foreseen) > POOR)
        refitted.append(rounds.misfit)
        # Charts that match every point so far lack only reach, which further rounds give them.
        if failing and min(refitted[-2:]) > _MATCHED:
            return False
        charts = len(scout.fitted.charts)
        if brief.scout and not searched and _ready_to_search(rounds, terrain.spent > halfway, brief):
            spare = brief.calls - terrain.spent - size * (brief.rounds - 2 if brief.rounds else 0)
            brief, searched = _search_again(rounds, position, values, max(spare, 0), size, brief), True
        if brief.scout and not brief.rounds:
            scout.chart_images(min(size, brief.calls - terrain.spent))
            copies_left = len(scout.uncharted_images()) > 0
        found = len(scout.fitted.charts) > charts
        if found or copies_left:
            rounds.calm = 0
    return True


def _ready_to_search(rounds: ChartRounds, late: bool, brief: Brief) -> bool:
    """While one mode's charts are still growing, all looks unexplained, and they need the calls more."""
    if rounds.done < 2:
        return False
    settled = bool(rounds.calm or late or brief.rounds or rounds.scout.scans)
    return settled or (not rounds.rising and _among_modes(rounds))


def _among_modes(rounds: ChartRounds) -> bool:
    return count_modes(rounds.scout.fitted, rounds.cloud) > (1 if rounds.scout.finds else 2)


def _search_again(
    rounds: ChartRounds, position: Array, values: Array, spare: int, size: int, brief: Brief
) -> Brief:
    """Sharper charts show better what they miss. Returns the brief, with any overtime used as calls."""
    scout, start = rounds.scout, rounds.scout.terrain.spent
    scout.visit_neighbours(min(spare // 4, size))
    while brief.thin and not scout.searched and scout.climb_from_prior(start + spare + brief.overtime - size):
        pass
    if (over := scout.terrain.spent - start - spare) > 0:
        brief, spare = brief.extended(over), spare + over
    if not brief.rounds and not all(scan.complete for scan in scout.scans):
        # What a scan may have missed is part of the error, so digits beyond that are of no use.
        unseen = min(sum(np.exp(-scan.coverage) for scan in scout.scans), _MOST_UNSEEN)
        lent = _unneeded(rounds, brief, unseen / 2) // 2
        calls = lent + (spare - 2 * size) // 2
        scout.scan(calls, calls, SOUND_COVERAGE)
        brief, spare = brief.extended(lent), spare + lent
    spare = max(spare - (scout.terrain.spent - start), 0)
    if unneeded := _unneeded(rounds, brief, 0.0):
        lent = min(unneeded, _CORE_PROBES_AN_AXIS * scout.space.ndim)
        brief = brief.extended(lent)
        calls = max(spare - 2 * size, 0)
        scout.explore(position, values, calls, spare, probe=_PROBE_IF_PRECISE, in_cores=lent)
    elif _among_modes(rounds):
        # Among many modes, a missed one is the likeliest error.
        scout.explore(position, values, spare // 2, 2 * spare // 3, probe=_PROBE_AMONG_MODES)
    else:
        scout.explore(position, values, min(spare, size // 2), spare // 2, probe=0)
    limit = brief.calls + brief.overtime - 2 * size
    scout.scan(0, limit - scout.terrain.spent, SOUND_COVERAGE)
    while not scout.scans and not brief.rounds and brief.overtime:
        doubt = unseen_copies(island_shares(scout.fitted, rounds.cloud), scout.arrivals)
        if doubt < _SOUND_UNSEEN_COPIES or not scout.climb_from_prior(limit):
            break
    return brief


def _unneeded(rounds: ChartRounds, brief: Brief, error: float) -> int:
    """The overtime that the estimate can spare, and still reach this error or else the precision aimed at."""
    needed = 2 * rounds.misfit / max(error, _PRECISE_ENOUGH) ** 2
    return 0 if rounds.rising else int(np.clip(brief.afterwards - needed, 0, brief.overtime))


def _tree_rounds(rounds: ChartRounds, size: int, brief: Brief) -> tuple[int, int]:
    """The size and number of the trees' rounds. They go into overtime, and further after a long scan."""
    left = brief.calls - rounds.scout.terrain.spent
    if brief.rounds:
        return (
            size,
            brief.rounds - rounds.done if size >= _TREE_CALLS_AN_AXIS * rounds.scout.space.ndim else 0,
        )
    left += min(max(brief.overtime - left, int(_TREE_OVERTIME * brief.overtime)), brief.overtime)
    size = brief.batch or max(
        min(left // ROUNDS, LARGEST_ROUND), _TREE_CALLS_AN_AXIS * rounds.scout.space.ndim
    )
    return size, min(left // size, _MOST_ROUNDS) if size > 1 else 0


def _grow_trees(rounds: ChartRounds, size: int, brief: Brief) -> Grown:
    scout, switches = rounds.scout, dict[int, Array]()
    size, count = _tree_rounds(rounds, size, brief)
    if scout.stepped and not brief.rounds:
        cloud = rounds.cloud
        rows = np.array([np.argmax(cloud.log_target), scout.rng.choice(len(cloud), p=cloud.weight)])
        bases = scout.space.to_normal(cloud.position[rows])
        switches = find_switches(scout.terrain, bases, scout.stepped, scout.terrain.spent + size)
        size, count = _tree_rounds(rounds, size, brief)
    group = Group.generated(scout.space.ndim, filter(scout.moves_mass, scout.symmetries), _MOST_COPIES)
    swaps = [(order, sign) for order, sign in scout.symmetries if sign.min() > 0]
    return grow_trees(
        scout,
        rounds.cloud,
        group.widened(swaps, _MOST_IDLE_COPIES),
        switches,
        size=size,
        rounds=count,
        limit=scout.terrain.spent + size * count if brief.rounds else brief.calls + brief.overtime,
        settle=not brief.rounds,
        visit=brief.scout and not brief.rounds,
        most_leaves=brief.most_leaves,
    )
