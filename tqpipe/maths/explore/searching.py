"""The order and the calls of the scout's searches: before, amid and after the refits of the charts."""

import numpy as np

from tqpipe.arrays import Array
from tqpipe.maths.explore.brief import Brief
from tqpipe.maths.explore.chart_rounds import ChartRounds
from tqpipe.maths.explore.collapsing import collapsible
from tqpipe.maths.explore.modes import unseen_copies
from tqpipe.maths.explore.scanner import NEW_GROUND
from tqpipe.maths.explore.scouting import Scout
from tqpipe.maths.fitting.cloud import Cloud
from tqpipe.maths.fitting.islands import count_modes, island_shares

# Shares of the calls. Each kind of search has a usual share, and a larger one while it is paying.
_SCOUT_SHARE, _MOST_SCOUT_SHARE = 0.3, 0.6
_SCAN_SHARE, _MOST_SCAN_SHARE = 0.45, 0.75
_LEVELS_SHARE, _MOST_LEVELS_SHARE = 0.2, 0.45
_SURVEY_SHARE, _VISIT_SHARE, _CROSS_SHARE, _COMB_SHARE, _CLIMBS_SHARE = 0.2, 0.08, 0.15, 0.2, 0.2
# A map of two rough axes is far surer than their sweeps, and may have this share of the scans' calls.
# It leaves the probes little to find, so they get that part of theirs.
_MAP_SHARE, _SCOUT_PART_IF_MAPPED = 0.7, 0.3
# With fewer calls, a comb would take those of the charts' only round.
_FEWEST_FOR_A_COMB = 3000
# With this much more mass than the sampler found, in log, a visit to the neighbours may go into overtime.
_MOST_MISSED = 1.0
# A survey wants this many calls an axis.
_SURVEY_CALLS_AN_AXIS = 100
# Climbs from the prior do little among the many peaks of a rough axis, so there they get this part; and
# that part among several switches, which have climbs of their own.
_SCOUT_PART_IF_ROUGH, _SCOUT_PART_IF_SWITCHED = 0.35, 0.6
# On a twisted sheet they find one stretch after another, so they get this part if a collapse can follow.
_SCOUT_PART_IF_COLLAPSED = 0.4
# A scan rules out further peaks once it would have met each about this many times.
SOUND_COVERAGE = 5.0
# Among modes of equal share, climbs go on until one more would have been missed with at most this chance.
# Among up to four of them, that takes so many.
_SOUND_UNSEEN_COPIES, _SOUND_ARRIVALS = 0.12, 17
# Below this error of log Z, spare calls search rather than polish; and below that one, once a mode has
# turned up that the sampler missed.
_PRECISE_ENOUGH, _PRECISE_AFTER_A_FIND = 7e-4, 3e-3
# The estimate then lends up to this many calls an axis, for probes. These shares go across the prior,
# and the rest into the modes' cores, where few draws ever fall.
_LENT_AN_AXIS, _AFAR, _AFAR_AFTER_A_FIND = 600, 0.5, 0.9
# Among separate modes it lends more, but keeps this part of its own calls for the posterior's draws.
_KEPT_PART = 0.25
# With calls for so many rounds left, it spares those of one, however imprecise it will be.
_ROUNDS_TO_SPARE_ONE = 10
# However coarse a scan is, the estimate is still wanted to half of this.
_MOST_UNSEEN = 0.02
# The share of a second search that goes on probes, not climbs: with precision to spare, and among many modes.
_PROBE_IF_PRECISE, _PROBE_AMONG_MODES = 0.85, 0.8
# The last search seldom has a lead to climb from, and can take more calls for one that pays.
_PROBE_AFAR = 0.92
# Among separate modes, a second search keeps this part of the spare calls. The last one aims them better.
_PART_AMONG_MODES = 1 / 3


def search(
    scout: Scout, draws: Cloud, known: tuple[Array, Array], calls: int, brief: Brief, twisted: bool
) -> None:
    """The first search. The posterior may be `twisted`, if the charts misfit the `draws`."""
    terrain, start = scout.terrain, scout.terrain.spent
    scout.summit(*known, int(_SCOUT_SHARE * calls))
    survey = max(_SURVEY_SHARE * calls, min(_SURVEY_CALLS_AN_AXIS * scout.space.ndim, calls / 2))
    batches = len(terrain.trail)
    scout.survey(int(min(survey, calls - (terrain.spent - start))), brief.scan)
    known = terrain.joined(known, since=batches)
    for scan in scout.scans:
        # An earlier scan still counts if it was made on the same ground.
        if brief.earlier.get("log_mass", -np.inf) > scout.log_mass - NEW_GROUND:
            scan.points = sum(own["points"] for own in brief.earlier["scans"] if own["axes"] == scan.axes)
            scan.sweeps = int(scan.points > 0)  # Its rivals are not kept, so its points alone count.
    if len(scout.stepped) > 1:
        most_for_levels = int(min(_MOST_LEVELS_SHARE * calls, calls - (terrain.spent - start)))
        scout.try_levels(draws, int(_LEVELS_SHARE * calls), most_for_levels)
    left = calls - (terrain.spent - start)
    switched = len(scout.switches) > 1
    share = calls * (_SCOUT_PART_IF_ROUGH if scout.scans else _SCOUT_PART_IF_SWITCHED if switched else 1)
    usual, most = (max(own * share - (calls - left) // 2, 0) for own in (_SCOUT_SHARE, _MOST_SCOUT_SHARE))
    end_of_scans = terrain.spent + int(_MOST_SCAN_SHARE * (left + brief.overtime))
    if mapped := scout.map_plane(int(_MAP_SHARE * (end_of_scans - terrain.spent))):
        usual = most = _SCOUT_PART_IF_MAPPED * usual
    for_scans = end_of_scans - terrain.spent
    scout.scan(min(int(_SCAN_SHARE * left), for_scans), for_scans - int(usual), SOUND_COVERAGE)
    if twisted and collapsible(scout, brief):
        usual = most = _SCOUT_PART_IF_COLLAPSED * usual
    scout.explore(
        *known, int(usual), int(max(min(most, end_of_scans - terrain.spent), usual) if scout.scans else most)
    )
    end_of_visits = start + calls + brief.overtime // 2
    if not scout.stepped and calls >= _FEWEST_FOR_A_COMB:
        scout.comb_between_modes(min(terrain.spent + int(_COMB_SHARE * calls), end_of_visits))
    if not switched:  # The charts' shapes then tell little, and the trees' rounds make a visit of their own.
        scout.visit_neighbours(min(int(_VISIT_SHARE * calls), end_of_visits - terrain.spent))
    if scout.scans or (scout.finds and not scout.stepped):
        scout.recombine(min(int(_VISIT_SHARE * calls), end_of_visits - terrain.spent))
    if not mapped:
        scout.cross_scans(min(int(_CROSS_SHARE * calls), end_of_scans - terrain.spent))
    scout.scan(0, end_of_scans - terrain.spent, SOUND_COVERAGE)
    if scout.scans and not (scout.aliased or scout.stepped):
        # A scan keeps near the top on the other axes, so it misses a mode that differs in those too.
        limit = min(terrain.spent + int(_CLIMBS_SHARE * calls), start + int(_MOST_SCAN_SHARE * calls))
        while not scout.searched and scout.climb_from_prior(limit):
            pass


def ready_to_search(rounds: ChartRounds, late: bool, brief: Brief) -> bool:
    """While one mode's charts are still growing, all looks unexplained, and they need the calls more."""
    if rounds.done < 2:
        return False
    settled = bool(rounds.calm or late or brief.rounds or rounds.scout.scans)
    return settled or (not rounds.rising and _among_modes(rounds))


def _among_modes(rounds: ChartRounds) -> bool:
    return count_modes(rounds.scout.fitted, rounds.cloud) > (1 if rounds.scout.finds else 2)


def search_again(
    rounds: ChartRounds, position: Array, values: Array, spare: int, size: int, brief: Brief
) -> Brief:
    """Sharper charts show better what they miss. Returns the brief, with any overtime used as calls."""
    scout, start = rounds.scout, rounds.scout.terrain.spent
    # A scan may have used some of the overtime already.
    end = min(start + spare, brief.calls) + brief.overtime - size
    # The first visit was made from poor charts if the sampler had missed most of the mass.
    misled = scout.log_mass > rounds.history.log_mass + _MOST_MISSED
    scout.visit_neighbours(min(max(spare // 4, end - start if misled else 0), size))
    while brief.thin and not scout.searched and scout.climb_from_prior(end):
        pass
    if (over := scout.terrain.spent - start - spare) > 0:
        brief, spare = brief.extended(over), spare + over
    if not brief.rounds and not all(scan.complete for scan in scout.scans):
        lent = _scan_further(rounds, brief, (spare - 2 * size) // 2)
        brief, spare = brief.extended(lent), spare + lent
    spare = max(spare - (scout.terrain.spent - start), 0)
    if unneeded := _unneeded(rounds, brief, 0.0):
        lent = min(unneeded, _LENT_AN_AXIS * scout.space.ndim)
        brief = brief.extended(lent)
        part = _PART_AMONG_MODES if _probes_serve(scout) and _among_modes(rounds) else 1
        calls = int(part * max(spare - 2 * size, 0))
        # Once a mode has turned up that the sampler missed, another is likelier than a spike.
        afar = int(lent * (_AFAR_AFTER_A_FIND if scout.finds else _AFAR))
        scout.explore(
            position, values, calls, spare, probe=_PROBE_IF_PRECISE, in_cores=lent - afar, afar=afar
        )
    elif _among_modes(rounds):
        # Among many modes, a missed one is the likeliest error.
        scout.explore(position, values, spare // 2, 2 * spare // 3, probe=_PROBE_AMONG_MODES)
    else:
        scout.explore(position, values, min(spare, size // 2), spare // 2, probe=0)
    limit = brief.calls + brief.overtime - 2 * size
    scout.scan(0, limit - scout.terrain.spent, SOUND_COVERAGE)
    while not (scout.scans or scout.switches or brief.rounds) and (brief.overtime or brief.pilot):
        doubt = unseen_copies(island_shares(scout.fitted, rounds.cloud), scout.assigned(), scout.orbit())
        if doubt < _SOUND_UNSEEN_COPIES or not scout.climb_from_prior(limit + brief.pilot):
            break
    return brief


def search_afar(rounds: ChartRounds, known: tuple[Array, Array], size: int, brief: Brief) -> bool:
    """Among separate modes, the calls that the estimate can spare probe the whole prior for another.

    Returns whether that found one. The calls for a last round of `size` are left.
    """
    scout, charts = rounds.scout, len(rounds.scout.fitted.charts)
    if not _probes_serve(scout) or count_modes(scout.fitted, rounds.cloud) < 2:
        return False
    needed = rounds.calls_for(_PRECISE_AFTER_A_FIND if scout.finds else _PRECISE_ENOUGH)
    own = brief.afterwards - brief.overtime
    kept = min(max(own, needed), max(_KEPT_PART * own, rounds.calls_for(_PRECISE_ENOUGH)))
    calls = int(brief.calls + brief.afterwards - kept - scout.terrain.spent - size)
    if brief.calls + brief.afterwards - scout.terrain.spent > _ROUNDS_TO_SPARE_ONE * size:
        calls = max(calls, size)
    if calls < size / 2:
        return False
    known = scout.terrain.joined(known)
    if scout.well_probed(known[0]):
        calls = min(calls, size)
    scout.explore(*known, 0, 0, _PROBE_AFAR, afar=calls, aimed=True)
    return len(scout.fitted.charts) > charts


def search_for_copies(scout: Scout, doubt: float, brief: Brief, axis: int | None = None) -> bool:
    """Search on, if modes have turned out to have equal shares. Says whether that showed anything.

    A comb goes along `axis`, if there is one.
    """
    before = scout.prior_climbs, len(scout.combed)
    if doubt > _SOUND_UNSEEN_COPIES and brief.scout and brief.overtime:
        limit = min(scout.terrain.spent + int(_CLIMBS_SHARE * brief.calls), brief.calls + brief.overtime)
        if axis is not None:
            scout.comb_between_modes(limit, axis)
        while not scout.scans and scout.assigned() < _SOUND_ARRIVALS and scout.climb_from_prior(limit):
            pass
    return (scout.prior_climbs, len(scout.combed)) != before


def _probes_serve(scout: Scout) -> bool:
    """Skirts say nothing along a rough axis, or across a step."""
    return not (scout.scans or scout.stepped)


def _scan_further(rounds: ChartRounds, brief: Brief, calls: int) -> int:
    """What a scan may have missed is part of the error, so it borrows the calls for digits beyond that.

    Returns the number borrowed.
    """
    unseen = min(sum(scan.missed for scan in rounds.scout.scans), _MOST_UNSEEN)
    lent = _unneeded(rounds, brief, unseen / 2) // 2
    rounds.scout.scan(calls + lent, calls + lent, SOUND_COVERAGE)
    return lent


def _unneeded(rounds: ChartRounds, brief: Brief, error: float) -> int:
    """The overtime that the estimate can spare, and still reach this error or else the precision aimed at."""
    needed = rounds.calls_for(max(error, _PRECISE_ENOUGH))
    return 0 if rounds.rising else int(np.clip(brief.afterwards - needed, 0, brief.overtime))
