"""When trees take over from the charts, and with what calls."""

import numpy as np

from tqpipe.maths.charts.group import Group
from tqpipe.maths.explore.atlas import MOST_COPIES
from tqpipe.maths.explore.brief import Brief
from tqpipe.maths.explore.chart_rounds import POOR, QUICKLY_REFITTED, ChartRounds
from tqpipe.maths.explore.collapsing import grow_collapsed
from tqpipe.maths.explore.scouting import Scout
from tqpipe.maths.partition.rounds import LARGEST_ROUND, ROUNDS, Grown, grow_trees

# Neither charts nor trees gain from more rounds than this.
MOST_ROUNDS = 20
# Trees take over from charts whose misfit on fresh points is above this. Where there are rough axes or
# steps, a POOR first round decides, and with copies a hopeless one. Elsewhere charts promise more digits, so
# they get several rounds, and more for as long as the misfit falls by this factor.
_FOR_TREES, _HOPELESS, _PATIENT_ROUNDS, _STALLED = 0.08, 1.5, 5, 0.75
# From this many axes, trees do poorly on one smooth ridge, and charts need more points to find its shape.
# They then get that many rounds, which may use the overtime and come before any further search.
_MANY_AXES, _ROUNDS_IN_MANY_AXES = 9, 12
# Before trees take over, the charts are mostly refitted; and they stay if their misfit is then below this.
MATCHED = 0.02
# A refit that cuts the last one's misfit to this share has found the shape, and earns another round.
_BREAKTHROUGH = 0.25
# In so few dimensions, a chart for every copy is quickly fitted.
_CHEAP_AXES = 3
# A leaf's chart has too many numbers past this dimension; and a round needs this many calls an axis.
MOST_TREE_AXES, TREE_CALLS_AN_AXIS = 30, 20
# Trees that have not settled gain more from further points than the estimate does: they get this share of
# the overtime.
_TREE_OVERTIME = 0.6
# If the copies lie on each other, a group is worth its cost up to four labels.
_MOST_IDLE_COPIES = 24


class Trial:
    """The charts' record. `foreseen` has their misfit on each round's fresh points, and `refitted` after."""

    def __init__(self, rounds: ChartRounds, size: int, halfway: float) -> None:
        scout = rounds.scout
        self.rounds, self.size, self.halfway = rounds, size, halfway
        self.rugged = bool(scout.scans or scout.stepped)
        self.copied = any(map(scout.moves_mass, scout.symmetries)) and scout.space.ndim > _CHEAP_AXES
        self.patient = scout.space.ndim >= _MANY_AXES and not (self.rugged or self.copied)
        self.foreseen, self.refitted = list[float](), list[float]()

    @property
    def learning(self) -> bool:
        """Whether the charts are poor so far, but likelier than trees to come right."""
        rounds = self.rounds
        return self.patient and 0 < rounds.done < _ROUNDS_IN_MANY_AXES and rounds.foreseen > _FOR_TREES

    def refit(self, brief: Brief, copies_left: bool) -> bool:
        """Refit the charts to the round just drawn; or return False, if trees are called for."""
        rounds, scout = self.rounds, self.rounds.scout
        if rounds.collapse:
            # Its points show all that the charts lack, so one refit decides.
            rounds.refit(afresh=rounds.foreseen > POOR)
            return rounds.misfit < _FOR_TREES
        failing = self._failing(brief, copies_left) and self._trees_can_grow(brief)
        self.foreseen.append(rounds.foreseen)
        only_copies = copies_left and rounds.foreseen < _FOR_TREES
        crowded = (self.rugged or self.copied) and len(scout.fitted.charts) > QUICKLY_REFITTED
        if failing and (only_copies or scout.stepped or crowded):
            return False
        afresh = failing and min(self.refitted[-1:], default=rounds.foreseen) > _FOR_TREES
        rounds.refit(afresh, eager=self.learning)
        self.refitted.append(rounds.misfit)
        # Charts that match every point so far lack only reach, which further rounds give them.
        return not (failing and min(self.refitted[-2:]) > MATCHED)

    def _failing(self, brief: Brief, copies_left: bool) -> bool:
        done, misfit = self.rounds.done, self.rounds.foreseen
        if len(self.refitted) > 1 and self.refitted[-1] < _BREAKTHROUGH * self.refitted[-2]:
            return False
        if done > 1 and self.learning:
            return False
        if copies_left and done > 2:
            return True
        if done == 1:
            most = POOR if self.rugged else _HOPELESS if self.copied else np.inf
            return misfit > most or bool(brief.earlier.get("leaves"))
        if self.rounds.scout.scans or self.copied:
            return misfit > _FOR_TREES
        if self.rugged:
            return misfit > POOR  # A step costs smooth charts some misfit, but hides no mass from them.
        overdue = done >= _PATIENT_ROUNDS or (done > 2 and self.rounds.scout.terrain.spent > self.halfway)
        return overdue and misfit > max(_FOR_TREES, _STALLED * min(self.foreseen[-2:]))

    def _trees_can_grow(self, brief: Brief) -> bool:
        rounds = self.rounds
        allowed = _trees_allowed(rounds, brief)
        return allowed and rounds.cloud.effective_size > 0 and _tree_rounds(rounds, self.size, brief)[1] >= 2


def _trees_allowed(rounds: ChartRounds, brief: Brief) -> bool:
    return brief.most_leaves != 1 and rounds.scout.space.ndim <= MOST_TREE_AXES


def trees_overdue(rounds: ChartRounds, brief: Brief) -> bool:
    """Whether charts that were kept to the end are so poor that more calls would have brought trees."""
    return _trees_allowed(rounds, brief) and not brief.rounds and bool(POOR < rounds.misfit < np.inf)


def _tree_rounds(rounds: ChartRounds, size: int, brief: Brief) -> tuple[int, int]:
    """The size and number of the trees' rounds. They go into overtime, and further after a long scan."""
    left = brief.calls - rounds.scout.terrain.spent
    if brief.rounds:
        return (
            size,
            brief.rounds - rounds.done if size >= TREE_CALLS_AN_AXIS * rounds.scout.space.ndim else 0,
        )
    left += min(max(brief.overtime - left, int(_TREE_OVERTIME * brief.overtime)), brief.overtime)
    size = brief.batch or max(
        min(left // ROUNDS, LARGEST_ROUND), TREE_CALLS_AN_AXIS * rounds.scout.space.ndim
    )
    return size, min(left // size, MOST_ROUNDS) if size > 1 else 0


def hand_over(rounds: ChartRounds, size: int, brief: Brief) -> Grown:
    scout = rounds.scout
    # A sheet that charts nearly match is mild, and trees over all the axes get more points from their calls.
    if rounds.collapse and (rounds.misfit > POOR or _tree_rounds(rounds, size, brief)[1] < ROUNDS // 2):
        return grow_collapsed(rounds.collapse, group_of(scout), brief)
    if not brief.rounds:
        scout.place_switches(_tree_rounds(rounds, size, brief)[0])
    size, count = _tree_rounds(rounds, size, brief)
    return grow_trees(
        scout,
        rounds.cloud,
        group_of(scout),
        scout.switches,
        size=size,
        rounds=count,
        limit=scout.terrain.spent + size * count if brief.rounds else brief.calls + brief.overtime,
        settle=not brief.rounds,
        visit=brief.scout and not brief.rounds,
        most_leaves=brief.most_leaves,
    )


def group_of(scout: Scout) -> Group:
    """The symmetries that move the mass, with all those that exchange the same axes; then any other swaps.

    Along stepped axes one poor chart may span all the copies, so a symmetry of those is taken to move it.
    """
    axes, stepped = np.arange(scout.space.ndim), scout.stepped
    moving = [own for own in scout.symmetries if np.any(own[0][stepped] != stepped) or scout.moves_mass(own)]
    swaps = [(order, sign) for order, sign in scout.symmetries if sign.min() > 0]
    group = Group.generated(len(axes), moving, MOST_COPIES)
    for _ in swaps:
        # One chart may span two labels' copies, though the posterior as a whole keeps them apart.
        exchanged = np.any(group.order != axes, axis=0)
        group = group.widened([own for own in swaps if exchanged[own[0] != axes].any()], MOST_COPIES)
    return group.widened(swaps, _MOST_IDLE_COPIES)
