"""ActiveRefine's plan: search for missed mass, refit the charts, and grow trees where charts cannot fit."""

from collections.abc import Callable
from functools import partial

import numpy as np

from tqpipe.arrays import Array
from tqpipe.maths.charts.proposal import Proposal, draw
from tqpipe.maths.explore.brief import Brief
from tqpipe.maths.explore.chart_rounds import POOR, ChartRounds
from tqpipe.maths.explore.collapsing import collapse_is_due, search_collapsed
from tqpipe.maths.explore.handover import (
    MOST_ROUNDS,
    TREE_CALLS_AN_AXIS,
    Trial,
    group_of,
    hand_over,
    trees_overdue,
)
from tqpipe.maths.explore.outcome import Refined, summed_up
from tqpipe.maths.explore.scouting import Scout
from tqpipe.maths.explore.searching import (
    ready_to_search,
    search,
    search_afar,
    search_again,
    search_for_copies,
)
from tqpipe.maths.explore.tempering import anneal
from tqpipe.maths.explore.terrain import Terrain
from tqpipe.maths.fitting.cloud import Cloud
from tqpipe.maths.fitting.islands import fit_mixture
from tqpipe.maths.partition.rounds import ROUNDS
from tqpipe.problem.space import Space

# Draws that are astray are tempered on with this share, which is of no use under that many calls an axis.
_TEMPERING_SHARE, _TEMPERING_CALLS_AN_AXIS = 0.55, 800
# A round takes this share at most, and usually less: enough for a chart's numbers.
_ROUND_SHARE, _USUAL_ROUND_SHARE, _ROUND_CALLS = 0.12, 1 / 24, 1000
# The draws are judged as if they were at least this many points an axis, and so many more, lest one decide.
_JUDGED_AN_AXIS, _JUDGED = 10, 20
# Charts that misfit those draws by this much may lie on a thin, twisted sheet.
_MAY_BE_TWISTED = 0.01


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
    misfit = spread.misfit(fitted.log_density(spread.position))[0]
    twisted = misfit > _MAY_BE_TWISTED
    if proposal.trees and calls > ROUNDS * TREE_CALLS_AN_AXIS * space.ndim:
        # Earlier trees know more than the sampler's draws do.
        position = draw(proposal.mixture, int(_ROUND_SHARE * calls), space.ndim, rng)
        values = terrain.evaluate(position)
        kept = (position[values > -np.inf], values[values > -np.inf])
        if len(kept[1]):
            draws = Cloud(*kept, proposal.mixture.log_density(kept[0]))
            known = (np.concatenate([known[0], kept[0]]), np.concatenate([known[1], kept[1]]))
    elif misfit > brief.resample_above and calls > _TEMPERING_CALLS_AN_AXIS * space.ndim:
        run = anneal(terrain.evaluate, space, int(_TEMPERING_SHARE * calls), rng, start=spread)
        if len(run.position):
            tempered = (run.position, run.log_target, np.ones(len(run.position)))
            fitted = fit_mixture(*tempered, space, rng, "search" if brief.bend else "affine")
            draws = Cloud.of_draws(*tempered)
    log_mass = draws.log_mass((proposal.fitted if proposal.trees else fitted).log_density(draws.position))
    log_mass = log_mass if np.isfinite(log_mass) else float(draws.log_target.max())
    if brief.log_mass is not None and not brief.earlier:
        # Charts fit steps badly and misjudge the draws' mass, so the sampler's own value is better.
        log_mass = brief.log_mass
    scout, start = Scout(fitted, log_mass, terrain, rng), terrain.spent
    scout.stepped, scout.switches = list(brief.stepped), dict(brief.switches)
    if brief.scout:
        search(scout, draws, known, calls - start, brief, twisted)
    rounds = ChartRounds(scout, draws, log_mass, brief)
    if brief.rounds:
        size = brief.batch or (brief.calls - terrain.spent) // brief.rounds
    else:
        usual = max(_ROUND_CALLS, _USUAL_ROUND_SHARE * (calls - start), 3 * space.ndim**2)
        size = brief.batch or int(min(_ROUND_SHARE * (calls - start), usual))
    grown = None if _fit_charts(rounds, known, size, brief, twisted) else hand_over(rounds, size, brief)
    outcome = partial(
        summed_up, rounds, grown, draws, float(log_mass), not grown and trees_overdue(rounds, brief)
    )
    refined = outcome()
    charted = scout.fitted
    if search_for_copies(scout, refined.summary["unseen_copies"], brief, refined.comb_axis):
        return outcome(late_modes=0 if refined.comb_axis is None else scout.unvisited(charted, refined.cloud))
    return refined


def _fit_charts(
    rounds: ChartRounds, known: tuple[Array, Array], size: int, brief: Brief, twisted: bool
) -> bool:
    """Refit until the charts settle or the calls end; but return False as soon as trees are called for."""
    scout, terrain = rounds.scout, rounds.scout.terrain
    trial = Trial(rounds, size, halfway=(terrain.spent + brief.calls) / 2)
    searched = found = copies_left = False
    while rounds.done < (brief.rounds or MOST_ROUNDS) and (brief.rounds or rounds.calm < 2):
        # Scans, and climbs in many dimensions, can take the calls of the only round.
        first = not rounds.done and (scout.scans or trial.patient)
        pressing = rounds.rising or found or trial.learning or first
        overtime = brief.overtime if pressing else 0
        if not 0 < size <= brief.calls + overtime - terrain.spent:
            break
        position, values = rounds.draw(size)
        if (twisted or len(scout.fitted.charts) > 1) and collapse_is_due(rounds):
            search_collapsed(rounds, group_of(scout), brief)
        if not trial.refit(brief, copies_left):
            return False
        if trial.learning and rounds.misfit > POOR:
            continue  # All looks unexplained to such charts, their own mirror images too.
        charts = len(scout.fitted.charts)
        if brief.scout and not searched and ready_to_search(rounds, terrain.spent > trial.halfway, brief):
            spare = brief.calls - terrain.spent - size * (brief.rounds - 2 if brief.rounds else 0)
            brief, searched = search_again(rounds, position, values, max(spare, 0), size, brief), True
        if brief.scout and not brief.rounds:
            scout.chart_images(min(size, brief.calls - terrain.spent))
            copies_left = len(scout.uncharted_images()) > 0
        found = len(scout.fitted.charts) > charts
        if found or copies_left:
            rounds.calm = 0
    if brief.scout and brief.afterwards and rounds.done and search_afar(rounds, known, size, brief):
        rounds.draw(size)
        rounds.refit()
    rounds.last_search()
    return True
