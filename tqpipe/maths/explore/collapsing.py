"""When the linear axes are integrated out, and with what calls: to search, and then in place of trees."""

import numpy as np

from tqpipe.maths.charts.group import Group
from tqpipe.maths.explore.brief import Brief
from tqpipe.maths.explore.chart_rounds import ChartRounds
from tqpipe.maths.explore.linear import LinearAxes
from tqpipe.maths.explore.scouting import Scout
from tqpipe.maths.fitting.polish import MANY_CHARTS
from tqpipe.maths.partition.adaptive import Sample
from tqpipe.maths.partition.collapse import Collapse
from tqpipe.maths.partition.nursery import Nursery
from tqpipe.maths.partition.rounds import Grown

# Charts that misfit their first fresh points by less than this are on no twisted sheet.
_WORTH_A_SEARCH = 0.08
# Draws from the prior cannot search more hard axes than this, nor rough ones with more cells.
_MOST_HARD_AXES, _MOST_CELLS = 4, 100
# A point costs more calls with each linear axis. Past this many, the estimate would have too few points.
_MOST_LINEAR_AXES = 5
# The search has this share of the calls, or up to that share for the fewest points that are of use.
_SEARCH_SHARE, _MOST_SEARCH_SHARE, _FEWEST_POINTS = 0.3, 0.6, 150
# The search has so many rounds, and the calls left make as many more. Each has between these many points.
_ROUNDS, _ROUND_POINTS = 6, (75, 800)
# With this share of its points effective in so many rounds in a row, calls do more good in the estimate.
_EFFICIENT, _CALM = 0.45, 2


def collapsible(scout: Scout, brief: Brief) -> LinearAxes | None:
    """The linear axes, if it would pay to integrate them out. They are sought once, and only if it could."""
    ndim, cells = scout.space.ndim, np.prod([scan.n_cells for scan in scout.scans])
    allowed = brief.scout and brief.scan and not (brief.rounds or brief.most_leaves)
    if not allowed or scout.stepped or cells > _MOST_CELLS or ndim > _MOST_HARD_AXES + _MOST_LINEAR_AXES:
        return None
    linear = scout.linear_axes(brief.calls)
    suits = 0 < len(linear.axes) <= _MOST_LINEAR_AXES and 0 < ndim - len(linear.axes) <= _MOST_HARD_AXES
    return linear if suits and _FEWEST_POINTS * linear.cost <= _MOST_SEARCH_SHARE * brief.calls else None


def collapse_is_due(rounds: ChartRounds) -> bool:
    """Whether the last round was poor, and no collapsed search has been tried."""
    if rounds.collapse_tried:
        return False
    if rounds.done == 1:
        return rounds.foreseen > _WORTH_A_SEARCH
    # Pieces along a sheet can match all the points so far, and yet keep meeting mass at its ends.
    return len(rounds.scout.fitted.charts) >= MANY_CHARTS and rounds.expanding


def search_collapsed(rounds: ChartRounds, group: Group, brief: Brief) -> None:
    """Search the whole prior, and let the charts be judged on what that finds."""
    scout = rounds.scout
    if not (linear := collapsible(scout, brief)):
        return
    rounds.collapse_tried = True
    calls = max(int(_SEARCH_SHARE * brief.calls), _FEWEST_POINTS * linear.cost)
    size = _round_calls(calls, linear)
    count = min(calls, brief.calls + brief.overtime - scout.terrain.spent) // size
    if count < 2 or not rounds.cloud.effective_size:
        return
    collapse = Collapse(scout.terrain, linear, rounds.cloud, group, scout.rng)
    while collapse.sound and collapse.done < min(count, _ROUNDS):
        collapse.draw(size)
    if collapse.sound:
        rounds.take_over(collapse)


def grow_collapsed(collapse: Collapse, group: Group, brief: Brief) -> Grown:
    """Carry the search on until it settles. Trees over all the axes are then grown too, as the surrogate."""
    terrain, calm = collapse.terrain, 0
    size = _round_calls(brief.calls - terrain.spent, collapse.linear)
    while (
        collapse.sound
        and calm < _CALM
        and terrain.spent + size <= brief.calls + collapse.rising * brief.overtime // 2
    ):
        collapse.draw(size)
        calm = calm + 1 if collapse.efficiency > _EFFICIENT and not collapse.rising else 0
    cloud, sample = collapse.cloud(), Sample.empty(terrain.space.boxed, group, {})
    sample.hint(*terrain.lifted(cloud.position, cloud.log_target), cloud.log_target - cloud.log_source)
    cold, hot = Nursery(sample, None, collapse.rng).for_round(0)
    marginal = collapse.proposal() if collapse.sound else None
    figures = collapse.log_mass, collapse.done, collapse.rising
    return Grown([cold], [hot], cloud, *figures, ahead=True, needless=False, marginal=marginal)


def _round_calls(calls: int, linear: LinearAxes) -> int:
    return int(np.clip(calls // _ROUNDS // linear.cost, *_ROUND_POINTS)) * linear.cost
